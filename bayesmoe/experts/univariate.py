"""One-column experts: from a density and its tails to any interval, and to every moment."""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from scipy import integrate

from bayesmoe.errors import ModelError
from bayesmoe.experts.base import Expert
from bayesmoe.experts.distribution import cumulants_from_moments
from bayesmoe.experts.special import log_add, log_subtract
from bayesmoe.numerics.arrays import Array, ArrayOrScalar, Tensor, add_up

#: Stands for an amount that is 0 or has underflowed, where its logarithm must be finite.
SMALLEST_AMOUNT = 1e-300
_LOG_HALF = np.log(0.5)
#: An interval is narrow if its two log tail areas differ by less than the first, and half its width
#: is under the second as a share of its distance from 0, where a density may have a pole.
_NARROW_LOG_GAP = 1e-3
_NARROW_SHARE = 1e-2
#: The nodes of two-point Gauss-Legendre quadrature on (−1, 1) are ± this.
_GAUSS_NODE = 3**-0.5
#: Integrals over log y stop at these values of y, inside the range of floats.
_INTEGRATED_RANGE = (SMALLEST_AMOUNT, 1e300)
#: These bound the time and the memory (8 MB an array) of a sum over counts. Its first batch is
#: short, since most claim counts are small.
_MOST_TERMS = 2**24
_MOST_VALUES = 2**20
_FIRST_BATCH = 8
#: The sum has converged once this mass is left, and its last term is this share of it (rounding).
_MASS_LEFT = 1e-6
_NEGLIGIBLE_SHARE = 1e-15


class Univariate(Expert, abstract=True):
    """An expert for one column of numbers.

    Its `log_*` formulas take any finite value, in or out of the support.
    """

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
        """The log tail areas with and without [low, high], on the side where they are small."""
        at_most = self.log_at_most(high)
        on_left = at_most < _LOG_HALF
        larger = pt.switch(on_left, at_most, self.log_at_least(low))
        smaller = pt.switch(on_left, self.log_below(low), self.log_above(high))
        return larger, smaller

    def moment(self, k: int) -> Array:
        """E[Yᵏ], or `inf` where it does not exist."""
        return add_up(self.moment_split(k, np.float64(1.0)))

    def moment_split(self, k: int, cut: ArrayOrScalar) -> tuple[Array, Array]:
        """E[Yᵏ; Y ≤ cut] and E[Yᵏ; Y > cut]."""
        raise NotImplementedError

    @np.errstate(all="ignore")
    def cumulants(self, order: int) -> list[Array]:
        return cumulants_from_moments([self.moment(k) for k in range(1, order + 1)])

    @np.errstate(all="ignore")
    def limited_moment(self, k: int, limit: Array) -> Array:
        below, _ = self.moment_split(k, limit)
        return below + limit**k * np.exp(self.evaluate("log_above", limit))

    @np.errstate(all="ignore")
    def stop_loss(self, retention: Array) -> Array:
        retained = retention * np.exp(self.evaluate("log_above", retention))
        _, above = self.moment_split(1, retention)
        return np.maximum(above - retained, 0.0)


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

    def _inside(self, formula: Callable[[Tensor], Tensor], y: Tensor, outside: float) -> Tensor:
        """`formula(y)` in the support, and `outside` below it, where the formula is given a 1."""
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
        half_width = (high - low) / 2
        widest = np.inf if self.signed else _NARROW_SHARE * low
        narrow = (larger - smaller < _NARROW_LOG_GAP) & (half_width < widest)
        left = self.log_exactly(low + half_width * (1 - _GAUSS_NODE))
        right = self.log_exactly(low + half_width * (1 + _GAUSS_NODE))
        by_density = log_add(left, right) + pt.log(half_width)
        # Where it is not used, this branch gets areas that differ, to keep its derivative finite.
        by_tails = log_subtract(larger, pt.switch(narrow, larger - 1, smaller))
        return pt.switch(narrow, by_density, by_tails)

    def moment_split(self, k: int, cut: ArrayOrScalar) -> tuple[Array, Array]:
        below = self._integral(k, 0.0, cut)
        has_closed_form = type(self).moment is not Univariate.moment
        if has_closed_form:
            return below, np.maximum(self.moment(k) - below, 0.0)
        return below, self._integral(k, cut, np.inf)

    @np.errstate(all="ignore")
    def _integral(self, k: int, low: ArrayOrScalar, high: ArrayOrScalar) -> Array:
        """∫ yᵏ f(y) dy in log y, split at the median so that nodes crowd where the mass is."""
        parameters = tuple(np.asarray(value, float) for value in self.settings.values())

        def integrand(log_y: Array, *values: Array) -> Array:
            logs = self.bind_in_order(values).evaluate("log_exactly", np.exp(log_y))
            return np.nan_to_num(np.exp((k + 1) * log_y + logs), nan=0.0)

        def piece(start: Array, stop: Array) -> Array:
            # A least level keeps a coarse grid that misses the peak from passing for converged.
            return integrate.tanhsinh(
                integrand, start, stop, args=parameters, minlevel=4, rtol=1e-11
            ).integral

        log_low = np.log(np.clip(low, *_INTEGRATED_RANGE))
        log_high = np.log(np.clip(high, *_INTEGRATED_RANGE))
        middle = np.clip(np.log(self.quantile(0.5)), log_low, log_high)
        return piece(log_low, middle) + piece(middle, log_high)


class CountExpert(Elementary, abstract=True):
    """An expert on 0, 1, 2, ….

    A subclass declares its `Parameter`s, names the one that exposure multiplies as `timed`, and
    writes `log_density`, `log_sf` and `guess`. Moments default to sums over the masses.
    """

    discrete = True
    support = "whole numbers from 0"

    def covers(self, y: Array) -> Array:
        return is_count(y)

    def moment_split(self, k: int, cut: ArrayOrScalar) -> tuple[Array, Array]:
        return summed_moment(self, k, cut)


def is_count(y: Array) -> Array:
    """Which values are non-negative integers."""
    return np.isfinite(y) & (y >= 0) & (y == np.floor(y))


def summed_moment(
    expert: Expert, k: int, cut: ArrayOrScalar, stop: int | None = None
) -> tuple[Array, Array]:
    """`moment_split` of a count, summed until its mass is spent or the counts reach `stop`."""
    shape = np.broadcast_shapes(np.shape(cut), *map(np.shape, expert.settings.values()))
    below = above = total_mass = np.zeros(shape)
    longest_batch = max(1, _MOST_VALUES // max(1, total_mass.size))
    most_terms = stop or _MOST_TERMS
    start = 0
    while start < most_terms and not np.isnan(total_mass).any():
        # Each batch is half as long as all those before it.
        length = min(max(_FIRST_BATCH, start // 2), longest_batch)
        end = min(start + length, most_terms)
        counts = np.arange(start, end, dtype=float).reshape(-1, *[1] * len(shape))
        mass = np.exp(expert.evaluate("log_exactly", counts))
        terms = mass * counts**k
        below = below + np.where(counts <= cut, terms, 0.0).sum(0)
        above = above + np.where(counts > cut, terms, 0.0).sum(0)
        total_mass = total_mass + mass.sum(0)
        negligible = terms[-1] <= _NEGLIGIBLE_SHARE * (below + above)
        if end == stop or np.all(negligible & (total_mass > 1 - _MASS_LEFT)):
            return below, above
        start = end
    raise ModelError(f"The moments of {expert.name} cannot be summed at these parameters.")
