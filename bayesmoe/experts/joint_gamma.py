"""Gamma amounts that share a common shock (Hu, Murphy and O'Hagan)."""

from collections.abc import Hashable, Sequence
from functools import reduce
from typing import Self

import numpy as np
import pytensor.tensor as pt
from scipy import special

from bayesmoe.errors import ModelError
from bayesmoe.experts.amounts import Gamma
from bayesmoe.experts.common_shock import log_shock_integral
from bayesmoe.experts.joint import JointExpert, present_columns
from bayesmoe.experts.parameters import Parameter, Value
from bayesmoe.experts.univariate import SMALLEST_AMOUNT, Univariate
from bayesmoe.numerics.arrays import Array, Tensor

#: The most by which tied values are read as lying above the shock's reach, as a share of it.
_TIE_GAP = 1e-4
#: A guess of the shock's shape is kept between these shares of the least of the columns' shapes,
#: so that every part starts with a positive one.
_GUESSED_SHOCK_SHARES = (0.1, 0.8)


class MultivariateGamma(JointExpert):
    """(X₁ + X₀, …, X_d + X₀) for independent gamma variables of rate `beta`.

    `alpha1` to `alpha<d>` are the shapes of the columns' own parts, and `alpha<d + 1>` is that of
    the shock X₀. Where the smallest values tie and the density is near its pole, they are read as
    rounded: lying up to 0.01% above the shock's reach. See the manual's page on data.
    """

    support = "positive numbers"

    def parameters_for(self, size: int) -> dict[str, Parameter]:
        shapes = {
            f"alpha{number}": Parameter(width=1.5, spread=-2, additive=True)
            for number in range(1, size + 2)
        }
        return shapes | {"beta": Parameter(additive=True)}

    def _shapes(self, columns: Sequence[int]) -> list[Value]:
        """The shapes of the parts that these columns do not share."""
        return [self.settings[f"alpha{column + 1}"] for column in columns]

    @property
    def _shock_shape(self) -> Value:
        return self.settings[f"alpha{self.size + 1}"]

    @property
    def _rate(self) -> Value:
        return self.settings["beta"]

    def covers(self, y: Array) -> Array:
        return Gamma().covers(y)

    def log_exactly(self, *y: Tensor) -> Tensor:
        """The shock is at most the least value, and is integrated out as a share of that."""
        present = present_columns(y)
        values = [y[column] for column in present]
        if len(present) == 1:
            (margin,) = self.total(present)
            return margin.log_exactly(*values)
        shapes = self._shapes(present)
        shock = self._shock_shape
        least = reduce(pt.minimum, values)
        tilt = (len(present) - 1) * self._rate * least
        powers = [shape - 1 for shape in shapes]
        log_integral = log_shock_integral(shock, tilt, *_gaps(values, least, powers), *powers)
        total_shape = shock + sum(shapes)
        log_gammas = sum(pt.gammaln(shape) for shape in [shock, *shapes])
        log_constant = total_shape * pt.log(self._rate) - log_gammas
        log_scale = (total_shape - len(present)) * pt.log(least)
        return log_constant + log_scale - self._rate * sum(values) + log_integral

    def guess(self, y: Array, weights: Array) -> dict[str, float]:
        """The margins' geometric mean rate, and the shock that gives their mean covariance."""
        margins = [Gamma().guess(column, weights) for column in y]
        rate = np.exp(np.mean([np.log(margin["shape"] / margin["mean"]) for margin in margins]))
        shapes = rate * np.array([margin["mean"] for margin in margins])
        covariances = np.cov(y, aweights=weights, bias=True)[np.triu_indices(len(y), 1)]
        least, most = (share * shapes.min() for share in _GUESSED_SHOCK_SHARES)
        shock = np.clip(covariances.mean() * rate**2, least, most)
        return dict(zip(self.parameters, [*(shapes - shock), shock, rate]))

    def latent_information(self) -> Array:
        """That of the independent gamma parts, in their log shapes and then their log rate."""
        shapes = np.array(np.broadcast_arrays(*self._shapes(range(self.size)), self._shock_shape))
        information = np.zeros((len(shapes) + 1, len(shapes) + 1, *shapes.shape[1:]))
        for part, shape in enumerate(shapes):
            information[part, part] = shape**2 * special.polygamma(1, shape)
            information[part, -1] = information[-1, part] = -shape
        information[-1, -1] = shapes.sum(0)
        return information

    def total(self, columns: Sequence[int]) -> list[Univariate]:
        unshared = sum(self._shapes(columns))
        if len(columns) == 1:
            return [self._gamma(unshared + self._shock_shape)]
        return [self._gamma(unshared), self._gamma(self._shock_shape, multiple=len(columns))]

    def _gamma(self, shape: Value, multiple: int = 1) -> Gamma:
        """A multiple of a gamma variable of the common rate."""
        return Gamma().bind({"mean": multiple * shape / self._rate, "shape": shape})

    def covariance(self, first: int, second: int) -> Array:
        return self._shock_shape / self._rate**2

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        scale = 1 / self._rate
        parts = [rng.gamma(shape, scale, size) for shape in self._shapes(range(self.size))]
        shock = rng.gamma(self._shock_shape, scale, size)
        return np.maximum(np.array(parts) + shock, SMALLEST_AMOUNT)


def _gaps(values: list[Tensor], least: Tensor, powers: list[Tensor]) -> list[Tensor]:
    """How far each value is above the least, as a share of it, with ties moved off the pole."""
    is_least = [pt.cast(pt.eq(value, least), "float64") for value in values]
    is_tie = sum(is_least) > 1
    # At a tie the density is infinite once this exponent reaches 0. The gap opens smoothly from ½.
    exponent = 1 + sum(chosen * power for chosen, power in zip(is_least, powers))
    closeness = pt.tanh(pt.maximum(1 - 2 * exponent, 0.0)) * is_tie
    return [
        (value - least) / least + _TIE_GAP * chosen * closeness**3
        for value, chosen in zip(values, is_least)
    ]


class BivariateGamma(MultivariateGamma):
    """(X₁ + X₃, X₂ + X₃) for gammas of shapes `alpha1`, `alpha2`, `alpha3` and rate `beta`."""

    def parameters_for(self, size: int) -> dict[str, Parameter]:
        return super().parameters_for(2)

    def resolve(self, columns: Sequence[str], levels: Sequence[Hashable] | None) -> Self:
        if len(columns) != 2:
            raise ModelError(
                f"BivariateGamma covers two columns, not {tuple(columns)}. "
                "For more, use MultivariateGamma."
            )
        return self
