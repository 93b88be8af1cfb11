"""A body of ordinary losses below a threshold, and a tail of large ones above it."""

from math import comb
from numbers import Real
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayesmoe.arrays import Array, Tensor
from bayesmoe.errors import ModelError
from bayesmoe.experts.base import Expert
from bayesmoe.experts.univariate import AmountExpert, Univariate
from bayesmoe.experts.wrappers import Wrapper


class _Side(Wrapper, abstract=True):
    """One side of a `threshold`."""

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

    def averaged(self, claims: Array) -> Expert:
        raise ModelError(
            "A mean of several claims does not say which were large, so Spliced cannot be "
            "`averaged`. Fit it to a table with a row for each claim."
        )


class Below(_Side, abstract=True):
    """`expert`, given that it is at most `threshold`."""

    # At 0, three flat rates took a class each of freMTPL2's five, and which ones varied by seed.
    blur = 0.05

    @property
    def support(self) -> str:  # type: ignore[override]
        return f"positive numbers up to {self.threshold:g}"

    def covers(self, y: Array) -> Array:
        return self.expert.covers(y) & (y <= self.threshold)

    def _conditioned(self, possible: Tensor, logs: Tensor) -> Tensor:
        whole = self.expert.log_at_most(pt.constant(self.threshold, dtype="float64"))
        return pt.switch(possible, logs - whole, -np.inf)

    def log_exactly(self, *y: Tensor) -> Tensor:
        return self._conditioned(y[0] <= self.threshold, self.expert.log_exactly(*y))

    def log_at_most(self, y: Tensor) -> Tensor:
        return self._conditioned(y > 0, self.expert.log_at_most(pt.minimum(y, self.threshold)))

    def log_at_least(self, y: Tensor) -> Tensor:
        return self.log_between(y, pt.zeros_like(y) + self.threshold)

    def log_between(self, low: Tensor, high: Tensor) -> Tensor:
        inside = low < self.threshold
        ends = pt.switch(inside, low, 0.0), pt.minimum(high, self.threshold)
        return self._conditioned(inside, self.expert.log_between(*ends))

    def guess(self, y: Array, weights: Array) -> dict[str, Any]:
        return self.expert.guess(y, weights)

    def moment(self, k: int) -> Array:
        return self._up_to(k, np.float64(self.threshold))

    def _up_to(self, k: int, cut: Array) -> Array:
        return self.expert.moment_split(k, cut)[0] / self.expert.cdf(self.threshold)

    def moment_split(self, k: int, cut: Array) -> tuple[Array, Array]:
        below = self._up_to(k, np.minimum(cut, self.threshold))
        return below, np.maximum(self.moment(k) - below, 0.0)

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        values = self.expert.random(rng, size)
        for _ in range(8):  # redrawing is far cheaper than inverting, while most draws fit
            if np.all(values <= self.threshold):
                return values
            values = np.where(values > self.threshold, self.expert.random(rng, size), values)
        return np.where(values > self.threshold, super().random(rng, size), values)


class Above(_Side, abstract=True):
    """`threshold` plus `expert`."""

    @property
    def support(self) -> str:  # type: ignore[override]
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
        ends = low - self.threshold, pt.switch(reached, high - self.threshold, 1.0)
        return pt.switch(reached, self.expert.log_between(*ends), -np.inf)

    def guess(self, y: Array, weights: Array) -> dict[str, Any]:
        return self.expert.guess(y - self.threshold, weights)

    def _shifted(self, moments: list[Array]) -> Array:
        k = len(moments) - 1
        return sum(comb(k, n) * self.threshold ** (k - n) * m for n, m in enumerate(moments))

    def moment(self, k: int) -> Array:
        return self._shifted([1.0, *(self.expert.moment(n) for n in range(1, k + 1))])

    def moment_split(self, k: int, cut: Array) -> tuple[Array, Array]:
        excess = np.maximum(cut - self.threshold, 0.0)
        chances = self.expert.cdf(excess), np.exp(self.expert.evaluate("log_at_least", excess))
        splits = [chances, *(self.expert.moment_split(n, excess) for n in range(1, k + 1))]
        below, above = (self._shifted(list(side)) for side in zip(*splits))
        return below, above

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        return self.threshold + self.expert.random(rng, size)


class Spliced(tuple[Expert, ...]):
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
        return super().__new__(
            cls, [*[Below(body, threshold)] * (classes - 1), Above(tail, threshold)]
        )

    def __getnewargs__(self) -> tuple[Any, ...]:
        body, tail = self[0].arguments(), self[-1].arguments()
        return body["expert"], tail["expert"], tail["threshold"], len(self)

    @property
    def threshold(self) -> float:
        """Where the tail begins."""
        return self.__getnewargs__()[2]

    def sized(self, classes: int) -> "Spliced":
        """The same for a model with that many classes."""
        body, tail, threshold, _ = self.__getnewargs__()
        return Spliced(body, tail, threshold, classes)

    def __repr__(self) -> str:
        return f"Spliced({', '.join(map(repr, self.__getnewargs__()[:3]))})"
