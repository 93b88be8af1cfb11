"""Gamma amounts that share a common shock (Hu, Murphy and O'Hagan)."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import special

from bayesmoe.arrays import Array, Tensor
from bayesmoe.errors import ModelError
from bayesmoe.experts.amounts import Gamma
from bayesmoe.experts.base import Expert
from bayesmoe.experts.common_shock import log_shock_integral
from bayesmoe.experts.joint import JointExpert
from bayesmoe.experts.parameters import Parameter

_TIE_GAP = 1e-4


class MultivariateGamma(JointExpert):
    """(X₁ + X₀, …, X_d + X₀) for independent gamma variables of rate `beta`.

    `alpha1` to `alpha<d>` are the shapes of the columns' own parts, and `alpha<d + 1>` is that of
    the shock X₀. Where the smallest values tie and the density is near its pole, they are read as
    rounded: lying up to 0.01% above the shock's reach. See the manual's page on data.
    """

    support = "positive numbers"

    def parameters_for(self, size: int) -> dict[str, Parameter]:
        shapes = {
            f"alpha{k + 1}": Parameter(width=1.5, spread=-2, additive=True) for k in range(size + 1)
        }
        return shapes | {"beta": Parameter(additive=True)}

    def _parts(self) -> tuple[list[Any], Any, Any]:
        *own, shock, beta = self.settings.values()
        return own, shock, beta

    def covers(self, y: Array) -> Array:
        return Gamma().covers(y)

    def log_exactly(self, *y: Tensor) -> Tensor:
        own, shock, beta = self._parts()
        seen = [k for k, value in enumerate(y) if value is not None]
        if len(seen) == 1:
            return self.total(seen)[0].log_exactly(y[seen[0]])
        values, shapes = [y[k] for k in seen], [own[k] for k in seen]
        least = reduce(pt.minimum, values)
        tied = [pt.cast(pt.eq(value, least), "float64") for value in values]
        # At a tie the density is infinite once this exponent reaches 0.
        exponent = 1 + sum(tie * (shape - 1) for tie, shape in zip(tied, shapes))
        closeness = pt.tanh(pt.maximum(1 - 2 * exponent, 0.0)) * (sum(tied) > 1)
        gaps = [(v - least) / least + _TIE_GAP * tie * closeness**3 for v, tie in zip(values, tied)]
        tilt, total = (len(seen) - 1) * beta * least, shock + sum(shapes)
        integral = log_shock_integral(shock, tilt, *gaps, *(shape - 1 for shape in shapes))
        front = total * pt.log(beta) - sum(pt.gammaln(shape) for shape in [shock, *shapes])
        return front + (total - len(seen)) * pt.log(least) - beta * sum(values) + integral

    def guess(self, y: Array, weights: Array) -> dict[str, Any]:
        margins = [Gamma().guess(column, weights) for column in y]
        beta = np.exp(np.mean([np.log(m["shape"] / m["mean"]) for m in margins]))
        shapes = beta * np.array([m["mean"] for m in margins])
        covariance = np.cov(y, aweights=weights, bias=True)[np.triu_indices(len(y), 1)].mean()
        shock = np.clip(covariance * beta**2, 0.1 * shapes.min(), 0.8 * shapes.min())
        return dict(zip(self.parameters, [*(shapes - shock), shock, beta]))

    def latent_information(self) -> Array:
        own, shock, _ = self._parts()
        shapes = np.array(np.broadcast_arrays(*own, shock))
        information = np.zeros((len(shapes) + 1, len(shapes) + 1, *shapes.shape[1:]))
        for k, shape in enumerate(shapes):
            information[k, k] = shape**2 * special.polygamma(1, shape)
            information[k, -1] = information[-1, k] = -shape
        information[-1, -1] = shapes.sum(0)
        return information

    def total(self, columns: Sequence[int]) -> list[Expert]:
        own, shock, beta = self._parts()
        shape = sum(own[k] for k in columns)
        pieces = [(shape + shock, 1)] if len(columns) == 1 else [(shape, 1), (shock, len(columns))]
        return [Gamma().bind({"mean": times * a / beta, "shape": a}) for a, times in pieces]

    def covariance(self, first: int, second: int) -> Array:
        _, shock, beta = self._parts()
        return shock / beta**2

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        own, shock, beta = self._parts()
        parts = np.array([rng.gamma(shape, 1 / beta, size) for shape in own])
        return np.maximum(parts + rng.gamma(shock, 1 / beta, size), 1e-300)


class BivariateGamma(MultivariateGamma):
    """(X₁ + X₃, X₂ + X₃) for gammas of shapes `alpha1`, `alpha2`, `alpha3` and rate `beta`."""

    def parameters_for(self, size: int) -> dict[str, Parameter]:
        return super().parameters_for(2)

    def resolve(self, columns: Sequence[str], levels: Sequence[Any] | None) -> Expert:
        if len(columns) != 2:
            raise ModelError(
                f"BivariateGamma covers two columns, not {tuple(columns)}. "
                "For more, use MultivariateGamma."
            )
        return self
