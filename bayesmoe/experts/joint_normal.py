"""Jointly normal and lognormal columns, with a full covariance."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayesmoe.arrays import Array, Tensor
from bayesmoe.errors import ModelError
from bayesmoe.experts.amounts import LogNormal, Normal
from bayesmoe.experts.base import Expert
from bayesmoe.experts.joint import JointExpert
from bayesmoe.experts.parameters import Parameter, Shared
from bayesmoe.experts.special import LOG_ROOT_TWO_PI

type Matrix = list[list[Any]]  # lower triangle, of arrays or tensors alike


def _rho(i: int, j: int) -> str:
    return f"rho{min(i, j) + 1}_{max(i, j) + 1}"


def _needed(i: int, j: int) -> set[str]:
    """The parameters on which the correlation of columns i < j depends."""
    return {_rho(*pair) for pair in combinations([*range(i + 1), j], 2)}


def _cholesky(matrix: Matrix) -> Matrix:
    factor: Matrix = []
    for i, row in enumerate(matrix):
        factor.append([])
        for j, entry in enumerate(row):
            rest = entry - sum(factor[i][k] * factor[j][k] for k in range(j))
            factor[i].append(rest**0.5 if i == j else rest / factor[j][j])
    return factor


class MultivariateNormal(JointExpert):
    """Normal columns with means `mu1`, …, deviations `sigma1`, … and correlations `rho1_2`, ….

    Inside, an estimated `rho` is a partial correlation given the earlier columns, so that any
    values make a valid matrix. One that is fixed or shared is the correlation itself. Results show
    correlations, except for the coefficients of a regressed one.
    """

    margin: type[Normal] | type[LogNormal] = Normal
    signed = True
    support = "finite numbers"
    #: The correlations that are held as they are.
    direct: frozenset[str] = frozenset()

    def measured(self, period: float, papers: bool) -> Expert:
        later = [_rho(i, j) for i, j in combinations(range(1, self.size), 2)]
        changed = self.bind({})
        changed.direct = frozenset(
            name for name in later if isinstance(self.settings[name], float | Shared)
        )
        return changed if changed.direct and not papers else self

    def for_values(self, values: Mapping[str, Any]) -> tuple[Expert, dict[str, Any]]:
        resolved: Any = super().for_values(values)[0]
        resolved.direct = frozenset(_rho(i, j) for i, j in combinations(range(1, resolved.size), 2))
        return resolved, dict(values)

    def parameters_for(self, size: int) -> dict[str, Parameter]:
        numbers = range(1, size + 1)
        means = {f"mu{k}": Parameter("identity", unit=f"sigma{k}") for k in numbers}
        sigmas = {f"sigma{k}": Parameter(width=1.5, spread=1) for k in numbers}
        pairs = combinations(range(size), 2)
        return means | sigmas | {_rho(*p): Parameter("tanh", width=1, spread=-1) for p in pairs}

    def covers(self, y: Array) -> Array:
        return self.margin().covers(y)

    def _column(self, k: int) -> tuple[Any, Any]:
        return self.settings[f"mu{k + 1}"], self.settings[f"sigma{k + 1}"]

    def _factor(self) -> Matrix:
        """The Cholesky factor of the correlation matrix."""
        factor: Matrix = []
        for i in range(self.size):
            row, left = list[Any](), 1.0
            for j in range(i):
                rho = self.settings[_rho(i, j)]
                if _rho(i, j) in self.direct:
                    rho = (rho - sum(a * b for a, b in zip(row, factor[j]))) / (left * factor[j][j])
                row.append(rho * left)
                left = left * (1 - rho * rho) ** 0.5
            factor.append([*row, left])
        return factor

    def _correlation(self, i: int, j: int) -> Any:
        factor = self._factor()
        return 1.0 if i == j else sum(a * b for a, b in zip(factor[i], factor[j]))

    def log_exactly(self, *y: Tensor) -> Tensor:
        seen = [k for k, value in enumerate(y) if value is not None]
        factor = self._factor()
        if len(seen) < self.size:
            factor = _cholesky([[self._correlation(i, j) for j in seen if j <= i] for i in seen])
        logs, whitened = 0.0, list[Tensor]()
        for k, row in zip(seen, factor):
            mu, sigma = self._column(k)
            z = (y[k] - mu) / sigma - sum(a * b for a, b in zip(row, whitened))
            whitened.append(z / row[-1])
            logs -= 0.5 * pt.sqr(whitened[-1]) + (pt.log(sigma * row[-1]) + LOG_ROOT_TWO_PI)
        return logs

    def guess(self, y: Array, weights: Array) -> dict[str, Any]:
        values: dict[str, Any] = {}
        for k, column in enumerate(y):
            values |= {f"{name}{k + 1}": v for name, v in Normal().guess(column, weights).items()}
        covariance = np.cov(y, aweights=weights, bias=True)
        for i, j in combinations(range(self.size), 2):
            scale = values[f"sigma{i + 1}"] * values[f"sigma{j + 1}"]
            values[_rho(i, j)] = 0.99 * covariance[i, j] / scale
        return self.blank().unpublished(values)

    def published(self, values: dict[str, Array]) -> dict[str, Array]:
        pairs = list(combinations(range(self.size), 2))
        known = [pair for pair in pairs if _needed(*pair) <= values.keys()]
        bound = self.bind({_rho(*pair): 0.0 for pair in pairs} | values)
        return values | {_rho(*pair): bound._correlation(*pair) for pair in known}

    def unpublished(self, values: dict[str, Any]) -> dict[str, Any]:
        fixed = {name: value for name, value in self.settings.items() if isinstance(value, float)}
        given = {name: v for name, v in (fixed | values).items() if np.isscalar(v)}
        result = dict(values)
        for i, j in combinations(range(self.size), 2):
            if _needed(i, j) <= given.keys():
                at = [*range(i + 1), j]
                matrix = [[given.get(_rho(a, b), 1.0) for b in at] for a in at]
                if np.linalg.eigvalsh(matrix)[0] <= 0:
                    raise ModelError(
                        f"The correlations of {self.name} are not those of any distribution."
                    )
                if i and _rho(i, j) in values and _rho(i, j) not in self.direct:
                    row = np.linalg.cholesky(matrix)[-1]
                    result[_rho(i, j)] = row[i] / np.linalg.norm(row[i:])
        return result

    def total(self, columns: Sequence[int]) -> list[Expert]:
        variance = sum(MultivariateNormal.covariance(self, i, j) for i in columns for j in columns)
        mu = sum(self._column(k)[0] for k in columns)
        return [self.margin().bind({"mu": mu, "sigma": np.sqrt(variance)})]

    def covariance(self, first: int, second: int) -> Array:
        return self._correlation(first, second) * self._column(first)[1] * self._column(second)[1]

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        noise = rng.standard_normal((self.size, *size))
        scores = [sum(a * z for a, z in zip(row, noise)) for row in self._factor()]
        return np.array([self._column(k)[0] + self._column(k)[1] * z for k, z in enumerate(scores)])


class MultivariateLogNormal(MultivariateNormal):
    """Columns whose logarithms are `MultivariateNormal`, with the same parameters."""

    margin = LogNormal
    signed = False
    support = "positive numbers"

    def log_exactly(self, *y: Tensor) -> Tensor:
        logs = [None if value is None else pt.log(value) for value in y]
        return super().log_exactly(*logs) - sum(value for value in logs if value is not None)

    def guess(self, y: Array, weights: Array) -> dict[str, Any]:
        return super().guess(np.log(y), weights)

    def total(self, columns: Sequence[int]) -> list[Expert]:
        if len(columns) > 1:
            raise ModelError(
                "A sum of jointly lognormal columns has no closed form. Forecast each column, "
                "or add up the columns of `simulate`."
            )
        return super().total(columns)

    def covariance(self, first: int, second: int) -> Array:
        means = [self.total([k])[0].cumulants(1)[0] for k in (first, second)]
        return means[0] * means[1] * np.expm1(super().covariance(first, second))

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        return np.exp(super().random(rng, size))
