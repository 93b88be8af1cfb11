"""The compound Poisson-gamma total (Tweedie 1984), by the series of Dunn and Smyth (2005)."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import special

from bayesmoe.arrays import Array, Tensor, mean_and_variance
from bayesmoe.experts.base import Expert
from bayesmoe.experts.distribution import moments_from_cumulants
from bayesmoe.experts.parameters import Parameter
from bayesmoe.experts.program import Primitive
from bayesmoe.experts.special import log_add, log_gamma_cdf, log_gamma_sf, numerical_slope
from bayesmoe.experts.univariate import Univariate

_NEGLIGIBLE = -37.0  # the log of a term, over the largest, that no longer changes a float
_MOST_TERMS = 2000  # on each side: enough for a power of 1.0001
_NATIVE_TERMS = 48


def _terms(log_term: Callable[[Array], Array], peak: Array, shape: Array) -> Iterator[Any]:
    """Numbers of claims j around a log-concave series' `peak`, each with the log of its part.

    The terms are smooth in j, so a stride of half their width sums them to every digit.
    """
    centre = np.maximum(np.rint(np.nan_to_num(peak, posinf=1e15)), 1)
    stride = np.maximum(np.floor(np.sqrt(centre / (1 + shape)) / 2), 1)
    top = log_term(centre) + np.log(stride)
    yield centre, top
    for side in (1, -1):
        for step in range(1, _MOST_TERMS):
            j = centre + side * step * stride
            logs = np.where(j >= 1, log_term(np.maximum(j, 1)) + np.log(stride), -np.inf)
            if not np.any(logs > top + _NEGLIGIBLE):
                break
            top = np.maximum(top, logs)
            yield np.maximum(j, 1), logs


def _peak(z: Any, shape: Any, maths: Any = np) -> Any:
    return maths.exp((z - shape * maths.log(shape)) / (1 + shape))


def _log_series(z: Array, shape: Array) -> tuple[Array, Array, Array]:
    """log Σ exp(j z) / (j! Γ(j · shape)), and its derivatives in both."""

    def log_term(j: Array) -> Array:
        return j * z - special.gammaln(j + 1) - special.gammaln(j * shape)

    first, total, claims, shapes = None, 0.0, 0.0, 0.0
    for j, logs in _terms(log_term, _peak(z, shape), shape):
        first = logs if first is None else first
        part = np.exp(logs - first)
        total, claims = total + part, claims + part * j
        shapes = shapes - part * j * special.psi(j * shape)
    return first + np.log(total), claims / total, shapes / total


def _native_series(z: Tensor, shape: Tensor) -> Tensor:
    from pytensor.gradient import disconnected_grad

    z, shape = z[..., None], shape[..., None]
    centre = disconnected_grad(pt.maximum(pt.round(_peak(z, shape, pt)), 1))
    stride = disconnected_grad(pt.maximum(pt.floor(pt.sqrt(centre / (1 + shape)) / 1.25), 1))
    j = pt.maximum(centre - _NATIVE_TERMS // 2 * stride, 1) + stride * np.arange(_NATIVE_TERMS + 8)
    return pt.logsumexp(j * z - pt.gammaln(j + 1) - pt.gammaln(j * shape) + pt.log(stride), -1)


def _log_part(upper: bool, k: int, claims: Array, shape: Array, x: Array) -> Array:
    """log E[Xᵏ; 0 < X ≤ x], or E[Xᵏ; X > x], for a total X of gammas with scale 1."""
    tail = (log_gamma_sf if upper else log_gamma_cdf).function

    def log_term(j: Array) -> Array:
        mass = j * np.log(claims) - claims - special.gammaln(j + 1)
        return mass + np.log(special.poch(j * shape, k)) + tail(j * shape + k, x + 0 * j)

    likeliest = _peak(np.log(claims) + shape * np.log(x), shape)
    total = -np.inf
    for _, logs in _terms(
        log_term, (np.maximum if upper else np.minimum)(claims, likeliest), shape
    ):
        total = np.logaddexp(total, logs)
    return total


def _tail(upper: bool) -> Primitive:
    function = partial(_log_part, upper, 0)
    return Primitive(function, lambda _, *x: [numerical_slope(function, i, *x) for i in range(3)])


_series, _log_lower, _log_upper = (
    Primitive(_log_series, native=_native_series),
    _tail(False),
    _tail(True),
)


class Tweedie(Univariate):
    """A Poisson number of gamma claims, with variance `dispersion` × `mean`^`power`.

    Exposure multiplies the number of claims, so `dispersion` is that of one unit of it.
    """

    mean = Parameter()
    dispersion = Parameter(width=5)
    power = Parameter("power", width=1.5)
    timed = "mean"
    support = "0 and positive numbers"
    massed = True

    @property
    def _compound(self) -> tuple[Any, Any, Any]:
        """The expected number of claims, and their shape and scale."""
        rest, more = 2 - self.power, self.power - 1
        claims = self.mean**rest / (self.dispersion * rest)
        return claims, rest / more, self.dispersion * more * self.mean**more

    def covers(self, y: Array) -> Array:
        return np.isfinite(y) & (y >= 0)

    def exposed(self, years: Array) -> Expert:
        dispersion = self.dispersion * years ** (1 - self.power)
        return self.bind({"mean": self.mean * years, "dispersion": dispersion})

    def guess(self, y: Array, weights: Array) -> dict[str, Any]:
        if not weights @ y > 0:
            return {"mean": 1e-3, "dispersion": 1.0, "power": 1.5}
        mean, variance = mean_and_variance(y, weights)
        none = weights @ (y == 0) / weights.sum()
        claims = -np.log(none) if none > 0 else 2 * mean**2 / variance
        return {"mean": mean, "dispersion": 2 * mean**0.5 / claims, "power": 1.5}

    def log_exactly(self, *y: Tensor) -> Tensor:
        (claims, shape, scale), positive = self._compound, y[0] > 0
        size = pt.switch(positive, y[0], 1.0)
        z = pt.switch(positive, pt.log(claims) + shape * pt.log(size / scale), -100.0)
        density = _series(z, shape) - size / scale - pt.log(size)
        return pt.switch(positive, density, pt.switch(pt.eq(y[0], 0), 0.0, -np.inf)) - claims

    def _positive(self, tail: Primitive, y: Tensor) -> Tensor:
        claims, shape, scale = self._compound
        return tail(claims, shape, pt.switch(y > 0, y / scale, 1.0))

    def log_below(self, y: Tensor) -> Tensor:
        return pt.switch(y > 0, log_add(-self._compound[0], self._positive(_log_lower, y)), -np.inf)

    def log_at_most(self, y: Tensor) -> Tensor:
        return pt.switch(pt.eq(y, 0), -self._compound[0], self.log_below(y))

    def log_at_least(self, y: Tensor) -> Tensor:
        return pt.switch(y > 0, self._positive(_log_upper, y), 0.0)

    def log_above(self, y: Tensor) -> Tensor:
        return pt.switch(pt.eq(y, 0), pt.log1mexp(-self._compound[0]), self.log_at_least(y))

    def cumulants(self, order: int) -> list[Array]:
        claims, shape, scale = self._compound
        return [claims * scale**k * special.poch(shape, k) for k in range(1, order + 1)]

    def moment(self, k: int) -> Array:
        return moments_from_cumulants(self.cumulants(k))[-1]

    @np.errstate(all="ignore")
    def moment_split(self, k: int, cut: Array) -> tuple[Array, Array]:
        claims, shape, scale = self._compound
        x = np.maximum(cut / scale, 1e-300)
        below, above = (
            scale**k * np.exp(_log_part(side, k, claims, shape, x)) for side in (False, True)
        )
        return below, above

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        claims, shape, scale = self._compound
        return rng.gamma(rng.poisson(claims, size) * shape, scale)
