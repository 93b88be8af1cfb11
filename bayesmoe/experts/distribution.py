"""What forecasts ask of any distribution, with the numerics that follow from the rest."""

from collections.abc import Callable, Sequence
from math import comb

import numpy as np

from bayesmoe.arrays import Array


def cumulants_from_moments(moments: Sequence[Array]) -> list[Array]:
    """κ₁, κ₂, … from the raw moments m₁, m₂, …. One that does not exist is `inf`."""
    cumulants: list[Array] = []
    with np.errstate(all="ignore"):
        for n, moment in enumerate(moments):
            lower = sum(comb(n, k) * cumulants[k] * moments[n - k - 1] for k in range(n))
            cumulants.append(np.where(np.isfinite(moment), moment - lower, np.inf) if n else moment)
    return cumulants


def moments_from_cumulants(cumulants: Sequence[Array]) -> list[Array]:
    """The inverse of `cumulants_from_moments`."""
    moments: list[Array] = []
    with np.errstate(all="ignore"):
        for n, cumulant in enumerate(cumulants):
            lower = sum(comb(n, k) * cumulants[k] * moments[n - k - 1] for k in range(n))
            moments.append(np.where(np.isfinite(cumulant), cumulant + lower, np.inf))
    return moments


def times(weight: Array, value: Array) -> Array:
    """A product in which a weight of 0 cancels even an infinite value."""
    if np.isfinite(value).all():
        return weight * value
    with np.errstate(invalid="ignore"):
        return np.where(weight == 0, 0.0, weight * value)


class Distribution:
    """An array of distributions on the real line. Arguments broadcast against its parameters."""

    #: Whether it takes only whole values, and whether it can be negative.
    discrete = False
    signed = False

    def cumulants(self, order: int) -> list[Array]:
        """The first `order` cumulants: the mean, the variance, and so on."""
        raise NotImplementedError

    def cdf(self, y: Array) -> Array:
        """P(Y ≤ y)."""
        raise NotImplementedError

    def limited_moment(self, k: int, limit: Array) -> Array:
        """E[min(Y, limit)ᵏ], for a finite limit."""
        raise NotImplementedError

    def stop_loss(self, retention: Array) -> Array:
        """E[max(Y − retention, 0)], for a finite retention."""
        return np.maximum(self.cumulants(1)[0] - self.limited_moment(1, retention), 0.0)

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        """Draws of shape `size`."""
        return self.quantile(rng.random(size))

    def quantile(self, level: Array) -> Array:
        """The least y with P(Y ≤ y) ≥ level."""
        return self.least(lambda y: self.cdf(y) >= level)

    def least(self, reached: Callable[[Array], Array]) -> Array:
        """The least y at which the monotone condition `reached` holds.

        Bisects the bit patterns of floats, so it lands exactly on atoms and needs no tolerance.
        """
        at_zero = np.asarray(reached(np.float64(0.0)))
        sign = np.where(at_zero & self.signed, -1.0, 1.0)
        settled = at_zero & (not self.signed)

        def beyond(size: Array) -> Array:
            return settled | (reached(sign * size) == (sign > 0))

        high = np.ones(at_zero.shape)
        while not (found := beyond(high) | (high > 1e300)).all():
            high = np.where(found, high, high * (2 if self.discrete else 16))
        low = np.where(high > 1, high / (2 if self.discrete else 16), 0.0)
        whole = (lambda x: x.astype(np.int64)) if self.discrete else (lambda x: x.view(np.int64))
        real = (lambda n: n.astype(float)) if self.discrete else (lambda n: n.view(float))
        below, above = whole(np.where(settled, high, low)), whole(high)
        while (above - below > 1).any():
            middle = np.asarray(above - (above - below) // 2)
            passed = beyond(real(middle))
            below, above = np.where(passed, below, middle), np.where(passed, middle, above)
        return np.where(settled, 0.0, np.where(high > 1e300, np.inf, sign * real(above)))
