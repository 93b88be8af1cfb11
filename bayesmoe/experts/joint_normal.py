"""Jointly normal and lognormal columns, with a full covariance.

Columns i and j are counted from 0 here, and from 1 in the names of parameters.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, Self

import numpy as np
import pytensor.tensor as pt

from bayesmoe.errors import ModelError
from bayesmoe.experts.amounts import LogNormal, Normal
from bayesmoe.experts.joint import JointExpert, present_columns
from bayesmoe.experts.parameters import Parameter, Shared, Value
from bayesmoe.experts.special import LOG_ROOT_TWO_PI
from bayesmoe.experts.univariate import Univariate
from bayesmoe.numerics.arrays import Array, Tensor

#: The rows of a matrix's lower triangle, with its diagonal.
type LowerTriangle = list[list[Value]]

#: Guessed correlations are shrunk by this, so that collinear columns start from a valid matrix.
_GUESS_SHRINKAGE = 0.99


def _rho(i: int, j: int) -> str:
    """The name of the correlation of two columns."""
    return f"rho{min(i, j) + 1}_{max(i, j) + 1}"


def _later_correlations(size: int) -> list[str]:
    """The correlations that leave out the first column. Only they differ from the partial ones."""
    return [_rho(i, j) for i, j in combinations(range(1, size), 2)]


def _determining(i: int, j: int) -> set[str]:
    """The parameters on which the correlation of columns i < j depends."""
    return {_rho(*pair) for pair in combinations([*range(i + 1), j], 2)}


def _dot(first: Sequence[Value], second: Sequence[Value] | Array) -> Value:
    """The sum of the products of two rows, as far as the shorter goes."""
    return sum(left * right for left, right in zip(first, second))


def _cholesky(matrix: LowerTriangle) -> LowerTriangle:
    factor: LowerTriangle = []
    for entries in matrix:
        row: list[Value] = []
        for entry, earlier_row in zip(entries, factor):
            row.append((entry - _dot(row, earlier_row)) / earlier_row[-1])
        row.append((entries[-1] - _dot(row, row)) ** 0.5)
        factor.append(row)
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
    #: The correlations that are held as they are, and not as partial ones.
    direct: frozenset[str] = frozenset()

    @property
    def _pairs(self) -> list[tuple[int, int]]:
        return list(combinations(range(self.size), 2))

    def measured(self, period: float, papers: bool) -> Self:
        direct = frozenset(
            name
            for name in _later_correlations(self.size)
            if isinstance(self.settings[name], float | Shared)
        )
        if papers or not direct:
            return self
        changed = self.bind({})
        changed.direct = direct
        return changed

    def for_values(self, values: Mapping[str, Value]) -> tuple[Self, dict[str, Value]]:
        resolved, held = super().for_values(values)
        resolved.direct = frozenset(_later_correlations(resolved.size))
        return resolved, held

    def parameters_for(self, size: int) -> dict[str, Parameter]:
        numbers = range(1, size + 1)
        means = {f"mu{number}": Parameter("identity", unit=f"sigma{number}") for number in numbers}
        deviations = {f"sigma{number}": Parameter(width=1.5, spread=1) for number in numbers}
        correlations = {
            _rho(i, j): Parameter("tanh", width=1, spread=-1)
            for i, j in combinations(range(size), 2)
        }
        return means | deviations | correlations

    def covers(self, y: Array) -> Array:
        return self.margin().covers(y)

    def _mu(self, column: int) -> Value:
        return self.settings[f"mu{column + 1}"]

    def _sigma(self, column: int) -> Value:
        return self.settings[f"sigma{column + 1}"]

    def _factor(self) -> LowerTriangle:
        """The Cholesky factor of the correlation matrix."""
        factor: LowerTriangle = []
        for i in range(self.size):
            row: list[Value] = []
            unexplained = 1.0  # the standard deviation of column i, given the columns before j
            for j in range(i):
                partial = self.settings[_rho(i, j)]
                if _rho(i, j) in self.direct:
                    partial = (partial - _dot(row, factor[j])) / (unexplained * factor[j][j])
                row.append(partial * unexplained)
                unexplained = unexplained * (1 - partial * partial) ** 0.5
            factor.append([*row, unexplained])
        return factor

    def correlation(self, i: int, j: int) -> Value:
        """The correlation of two normal columns, or of the logarithms of two lognormal ones."""
        if i == j:
            return 1.0
        factor = self._factor()
        return _dot(factor[i], factor[j])

    def _normal_covariance(self, i: int, j: int) -> Array:
        return self.correlation(i, j) * self._sigma(i) * self._sigma(j)

    def log_exactly(self, *y: Tensor) -> Tensor:
        present = present_columns(y)
        if len(present) == self.size:
            factor = self._factor()
        else:
            factor = _cholesky(
                [[self.correlation(i, j) for j in present if j <= i] for i in present]
            )
        logs = 0.0
        whitened: list[Tensor] = []
        for column, row in zip(present, factor):
            sigma = self._sigma(column)
            residual = (y[column] - self._mu(column)) / sigma - _dot(row, whitened)
            whitened.append(residual / row[-1])
            logs -= 0.5 * pt.sqr(whitened[-1]) + (pt.log(sigma * row[-1]) + LOG_ROOT_TWO_PI)
        return logs

    def guess(self, y: Array, weights: Array) -> dict[str, float]:
        values: dict[str, float] = {}
        for number, column in enumerate(y, start=1):
            for name, value in Normal().guess(column, weights).items():
                values[f"{name}{number}"] = value
        covariance = np.cov(y, aweights=weights, bias=True)
        for i, j in self._pairs:
            scale = values[f"sigma{i + 1}"] * values[f"sigma{j + 1}"]
            values[_rho(i, j)] = _GUESS_SHRINKAGE * covariance[i, j] / scale
        return self.blank().unpublished(values)

    def published(self, values: dict[str, Array]) -> dict[str, Array]:
        """With correlations for partial ones, wherever `values` determine them."""
        uncorrelated = {_rho(i, j): 0.0 for i, j in self._pairs}
        bound = self.bind(uncorrelated | values)
        correlations = {
            _rho(i, j): bound.correlation(i, j)
            for i, j in self._pairs
            if _determining(i, j) <= values.keys()
        }
        return values | correlations

    def unpublished(self, values: dict[str, Any]) -> dict[str, Any]:
        given = self.fixed_values | values
        constants = {name: value for name, value in given.items() if np.isscalar(value)}
        held = dict(values)
        for i, j in self._pairs:
            if not _determining(i, j) <= constants.keys():
                continue
            columns = [*range(i + 1), j]
            matrix = np.array([[constants.get(_rho(a, b), 1.0) for b in columns] for a in columns])
            if np.linalg.eigvalsh(matrix)[0] <= 0:
                raise ModelError(
                    f"The correlations of {self.name} are not those of any distribution."
                )
            name = _rho(i, j)
            if i > 0 and name in values and name not in self.direct:
                last_row = np.linalg.cholesky(matrix)[-1]
                held[name] = last_row[i] / np.linalg.norm(last_row[i:])
        return held

    def total(self, columns: Sequence[int]) -> list[Univariate]:
        variance = sum(self._normal_covariance(i, j) for i in columns for j in columns)
        mu = sum(self._mu(column) for column in columns)
        return [self.margin().bind({"mu": mu, "sigma": np.sqrt(variance)})]

    def covariance(self, first: int, second: int) -> Array:
        return self._normal_covariance(first, second)

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        noise = rng.standard_normal((self.size, *size))
        columns = [
            self._mu(column) + self._sigma(column) * _dot(row, noise)
            for column, row in enumerate(self._factor())
        ]
        return np.array(columns)


class MultivariateLogNormal(MultivariateNormal):
    """Columns whose logarithms are `MultivariateNormal`, with the same parameters."""

    margin = LogNormal
    signed = False
    support = "positive numbers"

    def log_exactly(self, *y: Tensor) -> Tensor:
        logs = [None if value is None else pt.log(value) for value in y]
        log_jacobian = sum(value for value in logs if value is not None)
        return super().log_exactly(*logs) - log_jacobian

    def guess(self, y: Array, weights: Array) -> dict[str, float]:
        return super().guess(np.log(y), weights)

    def total(self, columns: Sequence[int]) -> list[Univariate]:
        if len(columns) > 1:
            raise ModelError(
                "A sum of jointly lognormal columns has no closed form. Forecast each column, "
                "or add up the columns of `simulate`."
            )
        return super().total(columns)

    def _mean(self, column: int) -> Array:
        (margin,) = self.total([column])
        return margin.moment(1)

    def covariance(self, first: int, second: int) -> Array:
        means = self._mean(first) * self._mean(second)
        return means * np.expm1(self._normal_covariance(first, second))

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        return np.exp(super().random(rng, size))
