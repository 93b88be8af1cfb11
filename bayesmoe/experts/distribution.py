"""What forecasts ask of any distribution, with the numerics that follow from the rest."""

from collections.abc import Callable, Sequence
from math import comb

import numpy as np

from bayesmoe.numerics.arrays import Array, ArrayOrScalar, add_up

#: A search that passes this, near the largest float, reports `inf`.
_FURTHEST = 1e300
#: How fast a search widens. Counts are mostly small, and amounts may be of any order.
_COUNT_GROWTH = 2
_AMOUNT_GROWTH = 16


def _lower_order_part(cumulants: Sequence[Array], moments: Sequence[Array], n: int) -> Array:
    """mₙ₊₁ − κₙ₊₁ = Σₖ C(n, k) κₖ₊₁ mₙ₋ₖ over k < n, from the first n cumulants and moments."""
    return add_up(comb(n, k) * cumulants[k] * moments[n - k - 1] for k in range(n))


@np.errstate(all="ignore")
def cumulants_from_moments(moments: Sequence[Array]) -> list[Array]:
    """κ₁, κ₂, … from the raw moments m₁, m₂, …. One that does not exist is `inf`."""
    cumulants = list(moments[:1])
    for position, moment in enumerate(moments[1:], start=1):
        cumulant = moment - _lower_order_part(cumulants, moments, position)
        cumulants.append(np.where(np.isfinite(moment), cumulant, np.inf))
    return cumulants


@np.errstate(all="ignore")
def moments_from_cumulants(cumulants: Sequence[Array]) -> list[Array]:
    """The inverse of `cumulants_from_moments`."""
    moments: list[Array] = []
    for position, cumulant in enumerate(cumulants):
        moment = cumulant + _lower_order_part(cumulants, moments, position)
        moments.append(np.where(np.isfinite(cumulant), moment, np.inf))
    return moments


def times(weight: Array, value: Array) -> Array:
    """A product in which a weight of 0 cancels even an infinite value."""
    if np.isfinite(value).all():
        return weight * value
    with np.errstate(invalid="ignore"):
        return np.where(weight == 0, 0.0, weight * value)


class Distribution:
    """An array of distributions on the real line. Arguments broadcast against its parameters."""

    #: Whether it takes only integer values.
    discrete = False
    #: Whether it can be negative.
    signed = False

    def cumulants(self, order: int) -> list[Array]:
        """The first `order` cumulants: the mean, the variance, and so on."""
        raise NotImplementedError

    def cdf(self, y: ArrayOrScalar) -> Array:
        """P(Y ≤ y)."""
        raise NotImplementedError

    def limited_moment(self, k: int, limit: Array) -> Array:
        """E[min(Y, limit)ᵏ], for a finite limit."""
        raise NotImplementedError

    def generating(self, z: Array) -> Array | None:
        """A count's probability generating function E[zʸ], |z| ≤ 1, if it has a closed form."""
        return None

    def stop_loss(self, retention: Array) -> Array:
        """The stop-loss premium E[max(Y − retention, 0)], for a finite retention."""
        return np.maximum(self.cumulants(1)[0] - self.limited_moment(1, retention), 0.0)

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        """Draws of shape `size`."""
        return self.quantile(rng.random(size))

    def quantile(self, level: ArrayOrScalar) -> Array:
        """The least y with P(Y ≤ y) ≥ level."""
        return self.least(lambda y: self.cdf(y) >= level)

    def least(self, reached: Callable[[ArrayOrScalar], Array]) -> Array:
        """The least y at which the monotone condition `reached` holds.

        Bisects the bit patterns of floats, so it lands exactly on atoms and needs no tolerance.
        """
        at_zero = np.asarray(reached(np.float64(0.0)))
        sign = np.where(at_zero & self.signed, -1.0, 1.0)
        is_zero = at_zero & (not self.signed)

        def is_past(distance: Array) -> Array:
            """Whether the answer lies within that distance of 0."""
            return is_zero | (reached(sign * distance) == (sign > 0))

        growth = _COUNT_GROWTH if self.discrete else _AMOUNT_GROWTH
        high = np.ones(at_zero.shape)
        while not (bracketed := is_past(high) | (high > _FURTHEST)).all():
            high = np.where(bracketed, high, high * growth)
        low = np.where(high > 1, high / growth, 0.0)
        distance = _bisect(is_past, np.where(is_zero, high, low), high, self.discrete)
        found = np.where(high > _FURTHEST, np.inf, sign * distance)
        return np.where(is_zero, 0.0, found)


def _bisect(holds: Callable[[Array], Array], low: Array, high: Array, discrete: bool) -> Array:
    """The least float, or integer if `discrete`, in (low, high] at which a condition holds.

    Floats from 0 up are in the order of their bits read as integers, so both bisect integers.
    """

    def to_integers(floats: Array) -> Array:
        return floats.astype(np.int64) if discrete else floats.view(np.int64)

    def to_floats(integers: Array) -> Array:
        return integers.astype(float) if discrete else integers.view(float)

    below = to_integers(low)
    above = to_integers(high)
    while (above - below > 1).any():
        middle = np.asarray(above - (above - below) // 2)
        passed = holds(to_floats(middle))
        below = np.where(passed, below, middle)
        above = np.where(passed, middle, above)
    return to_floats(above)
