"""The compound Poisson-gamma total (Tweedie 1984), by the series of Dunn and Smyth (2005).

Each series runs over the number of claims j. The density's is Σ exp(j z) / (j! Γ(j · shape)), where
z = log(expected claims) + shape · log(y / scale), for claims of that gamma shape and scale.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import Self

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from scipy import special

from bayesmoe.experts.distribution import moments_from_cumulants
from bayesmoe.experts.parameters import Parameter, Value
from bayesmoe.experts.program import Primitive
from bayesmoe.experts.special import log_add, log_gamma_cdf, log_gamma_sf, with_numerical_partials
from bayesmoe.experts.univariate import SMALLEST_AMOUNT, Univariate
from bayesmoe.numerics.arrays import Array, ArrayOrScalar, Tensor, mean_and_variance

#: The log of a term, over the largest, that does not change a float: e⁻³⁷ is under 2⁻⁵³.
_NEGLIGIBLE = -37.0
#: The terms on each side of the peak: enough for a power of 1.0001.
_MOST_TERMS = 2000
#: Stands for a peak at infinity. Floats still count in ones there.
_FURTHEST_PEAK = 1e15
#: The native series has a fixed number of terms: how many in all, below the peak, and to a width.
#: Every row pays for them all, so they trade time against reach.
_NATIVE_TERMS = 56
_NATIVE_TERMS_BELOW = 24
_NATIVE_TERMS_PER_WIDTH = 1.25
#: The z that the series gets where y is not positive. It is not used there, and so ends at once.
_UNUSED_Z = -100.0


def _centre_and_stride(peak: Array, shape: Array) -> tuple[Array, Array]:
    """Where a series is summed from, and the step between the numbers of claims that it takes.

    The terms are smooth in j, so a stride of half their width sums them to every digit.
    """
    centre = np.maximum(np.rint(np.nan_to_num(peak, posinf=_FURTHEST_PEAK)), 1)
    return centre, np.maximum(np.floor(np.sqrt(centre / (1 + shape)) / 2), 1)


def _terms(
    log_term: Callable[[Array], Array], peak: Array, shape: Array
) -> Iterator[tuple[Array, Array]]:
    """Numbers of claims j around a log-concave series' `peak`, each with the log of its part.

    The peak comes first.
    """
    centre, stride = _centre_and_stride(peak, shape)
    log_stride = np.log(stride)
    largest = log_term(centre) + log_stride
    yield centre, largest
    for direction in (1, -1):
        for step in range(1, _MOST_TERMS):
            j = centre + direction * step * stride
            at_least_one = np.maximum(j, 1)
            logs = np.where(j >= 1, log_term(at_least_one) + log_stride, -np.inf)
            if not np.any(logs > largest + _NEGLIGIBLE):
                break
            largest = np.maximum(largest, logs)
            yield at_least_one, logs


def _peak(z: Value, shape: Value, maths: ModuleType = np) -> Value:
    """About the j of the density's largest term, by Stirling's formula."""
    return maths.exp((z - shape * maths.log(shape)) / (1 + shape))


def _log_series(z: Array, shape: Array) -> tuple[ArrayOrScalar, ...]:
    """The log of the density's series, and its derivatives in z and in the shape."""

    def log_term(j: Array) -> Array:
        return j * z - special.gammaln(j + 1) - special.gammaln(j * shape)

    log_peak = None
    total: ArrayOrScalar = 0.0
    z_slope = shape_slope = total
    for j, logs in _terms(log_term, _peak(z, shape), shape):
        if log_peak is None:
            log_peak = logs
        part = np.exp(logs - log_peak)
        total = total + part
        z_slope = z_slope + part * j
        shape_slope = shape_slope - part * j * special.psi(j * shape)
    return log_peak + np.log(total), z_slope / total, shape_slope / total


def _native_series(z: Tensor, shape: Tensor) -> Tensor:
    """The log of the density's series in PyTensor's own operations, along a new last axis."""
    z = z[..., None]
    shape = shape[..., None]
    centre = disconnected_grad(pt.maximum(pt.round(_peak(z, shape, pt)), 1))
    width = pt.sqrt(centre / (1 + shape))
    stride = disconnected_grad(pt.maximum(pt.floor(width / _NATIVE_TERMS_PER_WIDTH), 1))
    first = pt.maximum(centre - _NATIVE_TERMS_BELOW * stride, 1)
    j = first + stride * np.arange(_NATIVE_TERMS)
    return pt.logsumexp(j * z - pt.gammaln(j + 1) - pt.gammaln(j * shape) + pt.log(stride), -1)


def _log_partial_moment(upper: bool, k: int, claims: Array, shape: Array, x: Array) -> Array:
    """log E[Xᵏ; X > x] if `upper`, and else log E[Xᵏ; 0 < X ≤ x].

    X is the total of a Poisson number, of mean `claims`, of gammas with that shape and scale 1.
    """
    broadcast = np.broadcast_arrays(claims, shape, x)
    claims, shape, x = (np.ravel(values) for values in broadcast)
    likeliest_at_x = _peak(np.log(claims) + shape * np.log(x), shape)
    if upper:
        log_tail = log_gamma_sf.function
        peak = np.maximum(claims, likeliest_at_x)
    else:
        log_tail = log_gamma_cdf.function
        peak = np.minimum(claims, likeliest_at_x)

    def log_term(j: Array, at: Array) -> Array:
        log_mass = j * np.log(claims[at]) - claims[at] - special.gammaln(j + 1)
        log_moment = np.log(special.poch(j * shape[at], k))
        return log_mass + log_moment + log_tail(j * shape[at] + k, x[at])

    # Each term costs an incomplete gamma function, so each series stops as soon as it can.
    centre, stride = _centre_and_stride(peak, shape)
    everywhere = np.arange(len(x))
    total = log_term(centre, everywhere)
    for direction in (1, -1):
        going = everywhere
        for step in range(1, _MOST_TERMS):
            j = centre[going] + direction * step * stride[going]
            going, j = going[j >= 1], j[j >= 1]
            if not len(going):
                break
            logs = log_term(j, going)
            total[going] = np.logaddexp(total[going], logs)
            going = going[logs > total[going] + _NEGLIGIBLE]
    return (total + np.log(stride)).reshape(broadcast[0].shape)


_series = Primitive(_log_series, native=_native_series)
#: log P(0 < X ≤ x) and log P(X > x), as functions of (claims, shape, x).
_log_lower = with_numerical_partials(partial(_log_partial_moment, False, 0))
_log_upper = with_numerical_partials(partial(_log_partial_moment, True, 0))


@dataclass(frozen=True, slots=True)
class _GammaClaims:
    """The expected `count` of a Tweedie's claims, and the `shape` and `scale` of each."""

    count: Value
    shape: Value
    scale: Value


class Tweedie(Univariate):
    """A Poisson number of gamma claims, with variance `dispersion` × `mean`^`power`.

    Exposure multiplies the number of claims, so `dispersion` is that of one unit of it.
    """

    mean = Parameter()
    dispersion = Parameter(width=5)
    power = Parameter("power", width=1.5)
    timed = "mean"
    support = "0 and positive numbers"
    has_zero_mass = True

    @property
    def _claims(self) -> _GammaClaims:
        below_two = 2 - self.power
        above_one = self.power - 1
        return _GammaClaims(
            count=self.mean**below_two / (self.dispersion * below_two),
            shape=below_two / above_one,
            scale=self.dispersion * above_one * self.mean**above_one,
        )

    def covers(self, y: Array) -> Array:
        return np.isfinite(y) & (y >= 0)

    def exposed(self, years: ArrayOrScalar) -> Self:
        dispersion = self.dispersion * years ** (1 - self.power)
        return self.bind({"mean": self.mean * years, "dispersion": dispersion})

    def guess(self, y: Array, weights: Array) -> dict[str, float]:
        """Exponential claims, as many as match the share of zeros, or with none the variance."""
        if not weights @ y > 0:
            return {"mean": 1e-3, "dispersion": 1.0, "power": 1.5}
        mean, variance = mean_and_variance(y, weights)
        zeros = weights @ (y == 0) / weights.sum()
        claims = -np.log(zeros) if zeros > 0 else 2 * mean**2 / variance
        return {"mean": mean, "dispersion": 2 * mean**0.5 / claims, "power": 1.5}

    def log_exactly(self, *y: Tensor) -> Tensor:
        claims = self._claims
        positive = y[0] > 0
        amount = pt.switch(positive, y[0], 1.0)
        z = pt.log(claims.count) + claims.shape * pt.log(amount / claims.scale)
        series = _series(pt.switch(positive, z, _UNUSED_Z), claims.shape)
        if_positive = series - amount / claims.scale - pt.log(amount)
        otherwise = pt.switch(pt.eq(y[0], 0), 0.0, -np.inf)
        return pt.switch(positive, if_positive, otherwise) - claims.count

    def _tail_at(self, tail: Primitive, y: Tensor) -> Tensor:
        """`_log_lower` or `_log_upper` at y. It means nothing unless y is positive."""
        claims = self._claims
        return tail(claims.count, claims.shape, pt.switch(y > 0, y / claims.scale, 1.0))

    def log_below(self, y: Tensor) -> Tensor:
        with_zero = log_add(-self._claims.count, self._tail_at(_log_lower, y))
        return pt.switch(y > 0, with_zero, -np.inf)

    def log_at_most(self, y: Tensor) -> Tensor:
        return pt.switch(pt.eq(y, 0), -self._claims.count, self.log_below(y))

    def log_at_least(self, y: Tensor) -> Tensor:
        return pt.switch(y > 0, self._tail_at(_log_upper, y), 0.0)

    def log_above(self, y: Tensor) -> Tensor:
        return pt.switch(pt.eq(y, 0), pt.log1mexp(-self._claims.count), self.log_at_least(y))

    def cumulants(self, order: int) -> list[Array]:
        claims = self._claims
        return [
            claims.count * claims.scale**k * special.poch(claims.shape, k)
            for k in range(1, order + 1)
        ]

    def moment(self, k: int) -> Array:
        return moments_from_cumulants(self.cumulants(k))[-1]

    @np.errstate(all="ignore")
    def moment_split(self, k: int, cut: ArrayOrScalar) -> tuple[Array, Array]:
        claims = self._claims
        scaled_cut = np.maximum(cut / claims.scale, SMALLEST_AMOUNT)

        def side(upper: bool) -> Array:
            logs = _log_partial_moment(upper, k, claims.count, claims.shape, scaled_cut)
            return claims.scale**k * np.exp(logs)

        return side(upper=False), side(upper=True)

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        claims = self._claims
        return rng.gamma(rng.poisson(claims.count, size) * claims.shape, claims.scale)
