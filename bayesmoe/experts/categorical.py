"""The expert for a column of levels."""

from collections.abc import Mapping, Sequence
from itertools import count
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayesmoe.arrays import Array, Tensor
from bayesmoe.errors import ModelError
from bayesmoe.experts.base import Expert
from bayesmoe.experts.parameters import Parameter


class Categorical(Expert):
    """A probability `p[level]` for each level in the data, fitted as odds against the first."""

    discrete = categorical = True
    support = "the levels seen in fitting"
    levels: tuple[Any, ...] = ()

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {f"p[{level}]": Parameter() for level in self.levels[1:]}

    def resolve(self, columns: Sequence[str], levels: Sequence[Any] | None) -> Expert:
        super().resolve(columns, levels)
        resolved = Categorical()
        resolved.levels = tuple(levels or ())
        resolved.settings = dict.fromkeys(resolved.parameters)
        return resolved

    def log_exactly(self, *y: Tensor) -> Tensor:
        odds = list(self.settings.values())
        chosen = sum(pt.eq(y[0], k + 1) * pt.log(value) for k, value in enumerate(odds))
        return pt.switch((y[0] >= 0) & (y[0] <= len(odds)), chosen - pt.log1p(sum(odds)), -np.inf)

    def guess(self, y: Array, weights: Array) -> dict[str, Any]:
        counts = np.bincount(y.astype(int), weights, len(self.levels)) + 0.5
        return dict(zip(self.parameters, counts[1:] / counts[0]))

    def published(self, values: dict[str, Array]) -> dict[str, Array]:
        total = 1 + sum(values.values())
        return {f"p[{self.levels[0]}]": 1 / total} | {n: v / total for n, v in values.items()}

    def unpublished(self, values: dict[str, Any]) -> dict[str, Any]:
        rest = {name: p for name, p in values.items() if name != f"p[{self.levels[0]}]"}
        first = values.get(f"p[{self.levels[0]}]", 1 - sum(rest.values()))
        if first <= 0 or abs(first + sum(rest.values()) - 1) > 1e-6:
            raise ModelError("Categorical's probabilities must be positive and add up to 1.")
        return {name: p / first for name, p in rest.items()}

    def for_values(self, values: Mapping[str, Any]) -> tuple[Expert, dict[str, Any]]:
        chances = values.get("p")
        if values.keys() != {"p"}:
            raise ModelError(
                "Categorical takes `p`, with a probability per level on its last axis."
            )
        chances = pt.as_tensor(chances)
        resolved = self.resolve(
            [""], range(pt.get_vector_length(chances[(0,) * (chances.ndim - 1)]))
        )
        odds = (chances[..., k] / chances[..., 0] for k in count(1))
        return resolved, dict(zip(resolved.parameters, odds))

    def log_at_most(self, y: Tensor) -> Tensor:
        """Of the levels' positions."""
        odds = [1.0, *self.settings.values()]
        return pt.log(sum((y >= k) * value for k, value in enumerate(odds)) / sum(odds))

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        odds = [1.0, *self.settings.values()]
        return np.argmax([np.log(value) + rng.gumbel(size=size) for value in odds], axis=0)
