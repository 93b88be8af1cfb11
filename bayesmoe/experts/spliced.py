"""A body of ordinary losses below a threshold, and a tail of large ones above it."""

from collections.abc import Sequence
from math import comb
from numbers import Real
from typing import Any, NoReturn

import numpy as np
import pytensor.tensor as pt

from bayesmoe.errors import ModelError
from bayesmoe.experts.univariate import AmountExpert, Univariate
from bayesmoe.experts.wrappers import Wrapper
from bayesmoe.numerics.arrays import Array, ArrayOrScalar, Tensor, add_up

#: How often draws above the threshold are drawn again, before the rest come from the quantiles.
#: Redrawing is far cheaper than inverting, while most draws fit.
_REDRAWS = 8


class SplicedPart(Wrapper, abstract=True):
    """The expert of one class of `Spliced`, on one side of its `threshold`."""

    threshold: float

    def __init__(self, expert: Univariate, threshold: float) -> None:
        if not isinstance(expert, AmountExpert) or expert.signed:
            raise ModelError(f"Spliced takes experts for positive amounts, not {expert!r}.")
        if not (isinstance(threshold, Real) and 0 < float(threshold) < np.inf):
            raise ModelError(f"Spliced's threshold is a positive number, not {threshold!r}.")
        super().__init__(expert)
        self.threshold = float(threshold)

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"threshold": self.threshold}

    def averaged(self, claims: ArrayOrScalar) -> NoReturn:
        raise ModelError(
            "A mean of several claims does not say which were large, so Spliced cannot be "
            "`averaged`. Fit it to a table with a row for each claim."
        )


class Below(SplicedPart, abstract=True):
    """`expert`, truncated above at `threshold`."""

    # At 0, three flat rates took a class each of freMTPL2's five, and which ones varied by seed.
    blur = 0.05

    @property
    def support(self) -> str:
        return f"positive numbers up to {self.threshold:g}"

    def covers(self, y: Array) -> Array:
        return self.expert.covers(y) & (y <= self.threshold)

    def _conditioned(self, possible: Tensor, logs: Tensor) -> Tensor:
        """The inner expert's `logs` given the threshold, and −inf where not `possible`."""
        log_kept = self.expert.log_at_most(pt.constant(self.threshold, dtype="float64"))
        return pt.switch(possible, logs - log_kept, -np.inf)

    def log_exactly(self, *y: Tensor) -> Tensor:
        return self._conditioned(y[0] <= self.threshold, self.expert.log_exactly(*y))

    def log_at_most(self, y: Tensor) -> Tensor:
        return self._conditioned(y > 0, self.expert.log_at_most(pt.minimum(y, self.threshold)))

    def log_at_least(self, y: Tensor) -> Tensor:
        return self.log_between(y, pt.zeros_like(y) + self.threshold)

    def log_between(self, low: Tensor, high: Tensor) -> Tensor:
        inside = low < self.threshold
        inner_low = pt.switch(inside, low, 0.0)
        inner_high = pt.minimum(high, self.threshold)
        return self._conditioned(inside, self.expert.log_between(inner_low, inner_high))

    def guess(self, y: Array, weights: Array) -> dict[str, float]:
        return self.expert.guess(y, weights)

    def moment(self, k: int) -> Array:
        return self._moment_up_to(k, np.float64(self.threshold))

    def _moment_up_to(self, k: int, cut: ArrayOrScalar) -> Array:
        """E[Yᵏ; Y ≤ cut], for a cut that is at most the threshold."""
        below, _ = self.expert.moment_split(k, cut)
        return below / self.expert.cdf(self.threshold)

    def moment_split(self, k: int, cut: ArrayOrScalar) -> tuple[Array, Array]:
        below = self._moment_up_to(k, np.minimum(cut, self.threshold))
        return below, np.maximum(self.moment(k) - below, 0.0)

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        values = self.expert.random(rng, size)
        for _ in range(_REDRAWS):
            if np.all(values <= self.threshold):
                return values
            values = np.where(values > self.threshold, self.expert.random(rng, size), values)
        return np.where(values > self.threshold, super().random(rng, size), values)


class Above(SplicedPart, abstract=True):
    """`threshold` plus `expert`."""

    @property
    def support(self) -> str:
        return f"numbers above {self.threshold:g}"

    def covers(self, y: Array) -> Array:
        return self.expert.covers(y - self.threshold)

    def log_exactly(self, *y: Tensor) -> Tensor:
        return self.expert.log_exactly(y[0] - self.threshold)

    def log_at_most(self, y: Tensor) -> Tensor:
        return self.expert.log_at_most(y - self.threshold)

    def log_at_least(self, y: Tensor) -> Tensor:
        return self.expert.log_at_least(y - self.threshold)

    def log_between(self, low: Tensor, high: Tensor) -> Tensor:
        reached = high > self.threshold
        inner_high = pt.switch(reached, high - self.threshold, 1.0)
        logs = self.expert.log_between(low - self.threshold, inner_high)
        return pt.switch(reached, logs, -np.inf)

    def guess(self, y: Array, weights: Array) -> dict[str, float]:
        return self.expert.guess(y - self.threshold, weights)

    def _shifted(self, moments: Sequence[ArrayOrScalar]) -> Array:
        """E[(threshold + X)ᵏ], from E[Xⁿ] for n from 0 to k. Partial moments serve too."""
        k = len(moments) - 1
        return add_up(
            comb(k, n) * self.threshold ** (k - n) * moment for n, moment in enumerate(moments)
        )

    def moment(self, k: int) -> Array:
        return self._shifted([1.0, *(self.expert.moment(n) for n in range(1, k + 1))])

    def moment_split(self, k: int, cut: ArrayOrScalar) -> tuple[Array, Array]:
        excess = np.maximum(cut - self.threshold, 0.0)
        below = [self.expert.cdf(excess)]
        above = [np.exp(self.expert.evaluate("log_at_least", excess))]
        for order in range(1, k + 1):
            moment_below, moment_above = self.expert.moment_split(order, excess)
            below.append(moment_below)
            above.append(moment_above)
        return self._shifted(below), self._shifted(above)

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        return self.threshold + self.expert.random(rng, size)


class Spliced(tuple[SplicedPart, ...]):
    """Stands where a list of experts does, for amounts with large losses.

    The last class is `threshold` + `tail`. The others are `body`, given that it is at most
    `threshold`. So the gate says who has large losses.
    """

    def __new__(
        cls, body: Univariate, tail: Univariate, threshold: float, classes: int = 2
    ) -> "Spliced":
        if classes < 2:
            raise ModelError(
                "Spliced needs at least 2 classes: one for the body, one for the tail."
            )
        bodies = [Below(body, threshold)] * (classes - 1)
        return super().__new__(cls, [*bodies, Above(tail, threshold)])

    def __getnewargs__(self) -> tuple[Univariate, Univariate, float, int]:
        """The arguments of `__new__`, for copying and pickling."""
        return self.body, self.tail, self.threshold, len(self)

    @property
    def body(self) -> Univariate:
        """The expert of the ordinary losses, before truncation at the threshold."""
        return self[0].expert

    @property
    def tail(self) -> Univariate:
        """The expert of the large losses' excess over the threshold."""
        return self[-1].expert

    @property
    def threshold(self) -> float:
        """Where the tail begins."""
        return self[-1].threshold

    def sized(self, classes: int) -> "Spliced":
        """The same for a model with that many classes."""
        return Spliced(self.body, self.tail, self.threshold, classes)

    def __repr__(self) -> str:
        return f"Spliced({self.body!r}, {self.tail!r}, {self.threshold!r})"
