"""An expert as it is seen through a truncation window."""

from functools import cached_property

import numpy as np

from bayesmoe.arrays import Array
from bayesmoe.experts import Expert
from bayesmoe.experts.distribution import Distribution


class InWindow(Distribution):
    """Y given low ≤ Y ≤ high. It works in log space, so the window may lie far in a tail."""

    def __init__(self, expert: Expert, low: Array, high: Array) -> None:
        self.expert, self.low, self.high = expert, low, high
        self.discrete, self.signed = expert.discrete, expert.signed

    def _log_up_to(self, y: Array) -> Array:
        """log P(low ≤ Y ≤ y), where either end may be infinite."""
        has_low, has_high = np.isfinite(self.low), np.isfinite(y)
        low, high = np.where(has_low, self.low, 0.0), np.where(has_high, y, 0.0)
        logs = np.where(has_low, self.expert.evaluate("log_at_least", low), 0.0)
        if np.any(has_high & ~has_low):
            logs = np.where(has_high, self.expert.evaluate("log_at_most", high), logs)
        if np.any(has_high & has_low):
            between = self.expert.evaluate("log_between", low, np.maximum(high, low))
            logs = np.where(has_high & has_low, between, logs)
        return np.where((y < self.low) | (y == -np.inf), -np.inf, logs)

    @cached_property
    def log_seen(self) -> Array:
        """log P(low ≤ Y ≤ high)."""
        return self._log_up_to(self.high)

    @np.errstate(invalid="ignore")
    def cdf(self, y: Array) -> Array:
        return np.nan_to_num(
            np.exp(self._log_up_to(np.minimum(y, self.high)) - self.log_seen), nan=1.0
        )

    def chance(self, low: Array, high: Array) -> Array:
        """P(low ≤ Y ≤ high) inside the window, or the density where those ends are one value."""
        exact, start = low == high, np.maximum(low, self.low)
        logs = InWindow(
            self.expert, start, np.where(exact, np.inf, np.minimum(high, self.high))
        ).log_seen
        return np.exp(
            np.where(exact, self.expert.evaluate("log_exactly", low), logs) - self.log_seen
        )

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        values = self.expert.random(rng, size)
        outside = (values < self.low) | (values > self.high)
        return np.where(outside, super().random(rng, size), values) if outside.any() else values
