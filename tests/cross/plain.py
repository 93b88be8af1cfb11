"""Row-by-row SciPy versions of the experts, which share no code with the package."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import integrate, stats


@dataclass
class Plain:
    """`zero` on 0, and `factor` times a SciPy distribution up to `high`, moved by `shift`."""

    inner: object
    discrete: bool
    zero: float = 0.0
    factor: float = 1.0
    floored: bool = False
    high: float = np.inf
    shift: float = 0.0
    without_zero: bool = False

    def _up_to(self, y):
        y = np.floor(y) + 1 if self.floored else y
        return self.inner.cdf(np.minimum(y - self.shift, self.high)) / self.inner.cdf(self.high)

    def cdf(self, y):
        removed = self._up_to(0) * self.without_zero
        return self.zero * (y >= 0) + self.factor * np.maximum(self._up_to(y) - removed, 0)

    def below(self, y):
        return self.cdf(np.ceil(y) - 1 if self.discrete else y - 1e-300)

    def density(self, y):
        if self.discrete or (y == 0 and self.zero):
            return self.cdf(y) - self.below(y)
        return (
            self.factor
            * self.inner.pdf(y - self.shift)
            / self.inner.cdf(self.high)
            * (y <= self.high)
        )

    def between(self, low, high):
        return self.cdf(high) - self.below(low)


class CompoundGamma:
    """A Tweedie's positive part."""

    def __init__(self, claims, shape, scale):
        n = np.arange(1, 40)
        self.chances, self.sums = (
            stats.poisson.pmf(n, claims) / -np.expm1(-claims),
            stats.gamma(n * shape, scale=scale),
        )

    def cdf(self, y):
        return self.sums.cdf(np.asarray(y)[..., None]) @ self.chances

    def pdf(self, y):
        return self.sums.pdf(y) @ self.chances


def elementary(name, level, spread, years, last, threshold):
    """`level` is the mean or scale, and `spread` the shape or deviation."""
    if name == "tweedie":
        claims = years * level**0.6 / (0.6 * spread)
        inner = CompoundGamma(claims, 1.5, 0.4 * spread * level**0.4)
        return Plain(inner, False, np.exp(-claims), -np.expm1(-claims))
    if name == "spliced" and last:
        return Plain(stats.lomax(spread, scale=level), False, shift=threshold)
    inner = {
        "poisson": lambda: stats.poisson(level * years),
        "negative binomial": lambda: stats.nbinom(spread, spread / (spread + level * years)),
        "gamma": lambda: stats.gamma(spread, scale=level / spread),
        "weibull": lambda: stats.weibull_min(spread, scale=level),
        "lomax": lambda: stats.lomax(spread, scale=level),
        "lognormal": lambda: stats.lognorm(spread, scale=level),
        "spliced": lambda: stats.lognorm(spread, scale=level),
        "normal": lambda: stats.norm(level, spread),
    }[name]()
    return Plain(inner, hasattr(inner.dist, "pmf"), high=threshold if name == "spliced" else np.inf)


def wrapped(plain, wrapper, zero, years):
    if wrapper == "discretised":
        plain.discrete = plain.floored = True
    elif wrapper:
        hurdle = wrapper == "modified" or not plain.discrete
        zero = zero**years if hurdle else zero
        plain.without_zero = wrapper == "modified" and plain.discrete
        plain.zero, plain.factor = zero, (1 - zero) / (1 - plain.inner.cdf(0) * plain.without_zero)
    return plain


def layer(parts, weights, low, high, kinks):
    """∫ P(Y > y) dy, for a mixture."""

    def above(y):
        return 1 - sum(w * own.cdf(y) for w, own in zip(weights, parts))

    if parts[0].discrete:
        return above(np.arange(low, min(high, 3000))).sum()
    ends = np.unique(np.clip([low, *kinks, high], low, high))
    return sum(integrate.tanhsinh(above, a, b, rtol=1e-9).integral for a, b in pairwise(ends))
