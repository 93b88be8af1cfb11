"""An expert as it is seen through a truncation window."""

from functools import cached_property

import numpy as np

from bayesmoe.experts import Expert
from bayesmoe.experts.distribution import Distribution
from bayesmoe.numerics.arrays import Array


class InWindow(Distribution):
    """Y given low ≤ Y ≤ high. It works in log space, so the window may lie far in a tail."""

    def __init__(self, expert: Expert, low: Array, high: Array) -> None:
        self.expert = expert
        self.low = low
        self.high = high
        self.discrete = expert.discrete
        self.signed = expert.signed

    def _log_up_to(self, y: Array) -> Array:
        """log P(low ≤ Y ≤ y), where either end may be infinite."""
        has_low = np.isfinite(self.low)
        has_high = np.isfinite(y)
        low = np.where(has_low, self.low, 0.0)
        high = np.where(has_high, y, 0.0)
        logs = np.where(has_low, self.expert.evaluate("log_at_least", low), 0.0)
        if np.any(has_high & ~has_low):
            logs = np.where(has_high, self.expert.evaluate("log_at_most", high), logs)
        if np.any(has_high & has_low):
            between = self.expert.evaluate("log_between", low, np.maximum(high, low))
            logs = np.where(has_high & has_low, between, logs)
        return np.where((y < self.low) | (y == -np.inf), -np.inf, logs)

    @cached_property
    def log_mass(self) -> Array:
        """log P(low ≤ Y ≤ high)."""
        return self._log_up_to(self.high)

    @np.errstate(invalid="ignore")
    def cdf(self, y: Array) -> Array:
        log_share = self._log_up_to(np.minimum(y, self.high)) - self.log_mass
        return np.nan_to_num(np.exp(log_share), nan=1.0)  # NaN where the window holds no mass

    def probability(self, low: Array, high: Array) -> Array:
        """P(low ≤ Y ≤ high) inside the window, or the density where those ends are one value."""
        exact = low == high
        start = np.maximum(low, self.low)
        stop = np.where(exact, np.inf, np.minimum(high, self.high))
        log_between = InWindow(self.expert, start, stop).log_mass
        log_chance = np.where(exact, self.expert.evaluate("log_exactly", low), log_between)
        return np.exp(log_chance - self.log_mass)

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        values = self.expert.random(rng, size)
        outside = (values < self.low) | (values > self.high)
        if not outside.any():
            return values
        # Inverting the cdf is slower than the expert's sampler, but always lands in the window.
        return np.where(outside, super().random(rng, size), values)
