"""One-column experts: from a density and its tails to any interval, and to every moment."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import integrate

from bayesmoe.arrays import Array, Tensor
from bayesmoe.errors import ModelError
from bayesmoe.experts.base import Expert
from bayesmoe.experts.distribution import cumulants_from_moments
from bayesmoe.experts.special import log_add, log_subtract

_LOG_HALF = np.log(0.5)
_MOST_TERMS = 2**24


class Univariate(Expert, abstract=True):
    """The `log_*` formulas here take any finite value, in or out of the support."""

    def log_at_most(self, y: Tensor) -> Tensor:
        """log P(Y ≤ y)."""
        raise NotImplementedError

    def log_at_least(self, y: Tensor) -> Tensor:
        """log P(Y ≥ y)."""
        raise NotImplementedError

    def log_above(self, y: Tensor) -> Tensor:
        """log P(Y > y)."""
        return self.log_at_least(pt.floor(y) + 1 if self.discrete else y)

    def log_below(self, y: Tensor) -> Tensor:
        """log P(Y < y)."""
        return self.log_at_most(pt.ceil(y) - 1 if self.discrete else y)

    def log_between(self, low: Tensor, high: Tensor) -> Tensor:
        """log P(low ≤ Y ≤ high)."""
        return log_subtract(*self._nearer_tail(low, high))

    def _nearer_tail(self, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        """Two log areas that differ by the interval, from the side where they are small."""
        at_most = self.log_at_most(high)
        left = at_most < _LOG_HALF
        return (
            pt.switch(left, at_most, self.log_at_least(low)),
            pt.switch(left, self.log_below(low), self.log_above(high)),
        )

    def moment(self, k: int) -> Array:
        """E[Yᵏ], or `inf` where it does not exist."""
        return sum(self.moment_split(k, np.float64(1.0)))

    def moment_split(self, k: int, cut: Array) -> tuple[Array, Array]:
        """E[Yᵏ; Y ≤ cut] and E[Yᵏ; Y > cut]."""
        raise NotImplementedError

    def cumulants(self, order: int) -> list[Array]:
        with np.errstate(all="ignore"):
            return cumulants_from_moments([self.moment(k) for k in range(1, order + 1)])

    @np.errstate(all="ignore")
    def limited_moment(self, k: int, limit: Array) -> Array:
        return self.moment_split(k, limit)[0] + limit**k * np.exp(self.evaluate("log_above", limit))

    @np.errstate(all="ignore")
    def stop_loss(self, retention: Array) -> Array:
        beyond = retention * np.exp(self.evaluate("log_above", retention))
        return np.maximum(self.moment_split(1, retention)[1] - beyond, 0.0)


class Elementary(Univariate, abstract=True):
    """An expert written as three PyTensor formulas, each needed only inside the support."""

    def log_density(self, y: Tensor) -> Tensor:
        """The log density, or log mass."""
        raise NotImplementedError

    def log_cdf(self, y: Tensor) -> Tensor:
        """log P(Y ≤ y)."""
        return pt.log1mexp(self.log_sf(y))

    def log_sf(self, y: Tensor) -> Tensor:
        """log P(Y > y)."""
        raise NotImplementedError

    def _inside(self, formula: Any, y: Tensor, outside: float) -> Tensor:
        if self.signed:
            return formula(y)
        inside = y >= 0 if self.discrete else y > 0
        return pt.switch(inside, formula(pt.switch(inside, y, 1.0)), outside)

    def log_exactly(self, *y: Tensor) -> Tensor:
        return self._inside(self.log_density, y[0], -np.inf)

    def log_at_most(self, y: Tensor) -> Tensor:
        return self._inside(self.log_cdf, pt.floor(y) if self.discrete else y, -np.inf)

    def log_at_least(self, y: Tensor) -> Tensor:
        return self._inside(self.log_sf, pt.ceil(y) - 1 if self.discrete else y, 0.0)


class AmountExpert(Elementary, abstract=True):
    """A continuous expert on the positive numbers.

    A subclass declares its `Parameter`s and writes `log_density`, `log_sf` and `guess`. Closed
    forms for `log_cdf`, `moment`, `moment_split` and `random` replace the numerical defaults.
    A heavy tail needs `moment`, to say which moments are infinite.
    """

    support = "positive numbers"

    def covers(self, y: Array) -> Array:
        return np.isfinite(y) & (self.signed | (y > 0))

    def log_between(self, low: Tensor, high: Tensor) -> Tensor:
        # The two tail areas of a narrow interval cancel, so integrate the density instead.
        larger, smaller = self._nearer_tail(low, high)
        half = (high - low) / 2
        narrow = (larger - smaller < 1e-3) & (half < (np.inf if self.signed else 1e-2 * low))
        nodes = [self.log_exactly(low + half * (1 + side * 3**-0.5)) for side in (-1, 1)]
        by_tails = log_subtract(larger, pt.switch(narrow, larger - 1, smaller))
        return pt.switch(narrow, log_add(*nodes) + pt.log(half), by_tails)

    def moment_split(self, k: int, cut: Array) -> tuple[Array, Array]:
        below = self._integral(k, 0.0, cut)
        if type(self).moment is Univariate.moment:
            return below, self._integral(k, cut, np.inf)
        return below, np.maximum(self.moment(k) - below, 0.0)

    @np.errstate(all="ignore")
    def _integral(self, k: int, low: Array, high: Array) -> Array:
        """∫ yᵏ f(y) dy in log y, split at the median so that nodes crowd where the mass is."""

        def integrand(x: Array, *values: Array) -> Array:
            logs = self.bind(dict(zip(self.settings, values))).evaluate("log_exactly", np.exp(x))
            return np.nan_to_num(np.exp((k + 1) * x + logs), nan=0.0)

        start, stop = (np.log(np.clip(end, 1e-300, 1e300)) for end in (low, high))
        middle = np.clip(np.log(self.quantile(0.5)), start, stop)
        values = tuple(np.asarray(value, float) for value in self.settings.values())
        return sum(
            integrate.tanhsinh(integrand, a, b, args=values, minlevel=4, rtol=1e-11).integral
            for a, b in ((start, middle), (middle, stop))
        )


class CountExpert(Elementary, abstract=True):
    """An expert on 0, 1, 2, ….

    A subclass declares its `Parameter`s, names the one that exposure multiplies as `timed`, and
    writes `log_density`, `log_sf` and `guess`. Moments default to sums over the masses.
    """

    discrete = True
    support = "whole numbers from 0"

    def covers(self, y: Array) -> Array:
        return is_count(y)

    def moment_split(self, k: int, cut: Array) -> tuple[Array, Array]:
        return summed_moment(self, k, cut)


def is_count(y: Array) -> Array:
    """Which values are whole and not negative."""
    return np.isfinite(y) & (y >= 0) & (y == np.floor(y))


def summed_moment(expert: Expert, k: int, cut: Array, stop: int | None = None) -> tuple[Any, Any]:
    """`moment_split` of a count, summed until its mass is spent, or up to `stop`."""
    shape = np.broadcast_shapes(np.shape(cut), *map(np.shape, expert.settings.values()))
    widest = max(1, 2**20 // max(1, int(np.prod(shape))))
    below = above = total = np.zeros(shape)
    start = 0
    while start < (stop or _MOST_TERMS):
        end = min(start + min(max(8, start // 2), widest), stop or _MOST_TERMS)
        counts = np.arange(start, end, dtype=float).reshape(-1, *[1] * len(shape))
        mass = np.exp(expert.evaluate("log_exactly", counts))
        terms, start = mass * counts**k, end
        below = below + np.where(counts <= cut, terms, 0.0).sum(0)
        above = above + np.where(counts > cut, terms, 0.0).sum(0)
        total = total + mass.sum(0)
        if start == stop or np.all((total > 1 - 1e-6) & (terms[-1] <= 1e-15 * (below + above))):
            return below, above
        if np.isnan(total).any():
            break
    raise ModelError(f"The moments of {expert.name} cannot be summed at these parameters.")
