"""The expert for a column of levels."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pytensor.tensor as pt

from bayesmoe.errors import ModelError
from bayesmoe.experts.base import Expert
from bayesmoe.experts.parameters import Parameter, Value
from bayesmoe.numerics.arrays import Array, Tensor, add_up

#: Added to each level's count in a guess, as by Jeffreys' prior, so that log odds are finite.
_PSEUDO_COUNT = 0.5
#: How far from 1 the sum of a user's probabilities may be: room for rounded decimals.
_SUM_TOLERANCE = 1e-6


class Categorical(Expert):
    """A probability `p[level]` for each level in the data, fitted as odds against the first.

    Its formulas take, and its draws are, the positions of levels.
    """

    discrete = True
    categorical = True
    support = "the levels seen in fitting"
    levels: tuple[Hashable, ...] = ()

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {f"p[{level}]": Parameter() for level in self.levels[1:]}

    @property
    def _first_name(self) -> str:
        """The name of the first level's probability, which is published but not fitted."""
        return f"p[{self.levels[0]}]"

    @property
    def _odds(self) -> list[Value]:
        """The odds of every level against the first."""
        return [1.0, *self.settings.values()]

    def resolve(self, columns: Sequence[str], levels: Sequence[Hashable] | None) -> Self:
        resolved = super().resolve(columns, levels).bind({})
        resolved.levels = tuple(levels or ())
        resolved.settings = dict.fromkeys(resolved.parameters)
        return resolved

    def log_exactly(self, *y: Tensor) -> Tensor:
        (position,) = y
        later_odds = self._odds[1:]
        log_odds = sum(
            pt.eq(position, level) * pt.log(odds) for level, odds in enumerate(later_odds, start=1)
        )
        is_level = (position >= 0) & (position <= len(later_odds))
        return pt.switch(is_level, log_odds - pt.log1p(sum(later_odds)), -np.inf)

    def log_at_most(self, y: Tensor) -> Tensor:
        reached = sum((y >= level) * odds for level, odds in enumerate(self._odds))
        return pt.log(reached / sum(self._odds))

    def guess(self, y: Array, weights: Array) -> dict[str, float]:
        counts = np.bincount(y.astype(int), weights, len(self.levels)) + _PSEUDO_COUNT
        return dict(zip(self.parameters, counts[1:] / counts[0]))

    def published(self, values: dict[str, Array]) -> dict[str, Array]:
        total = 1 + add_up(values.values())
        later = {name: odds / total for name, odds in values.items()}
        return {self._first_name: 1 / total} | later

    def unpublished(self, values: dict[str, Any]) -> dict[str, Any]:
        later = {name: chance for name, chance in values.items() if name != self._first_name}
        first = values.get(self._first_name, 1 - sum(later.values()))
        if first <= 0 or abs(first + sum(later.values()) - 1) > _SUM_TOLERANCE:
            raise ModelError("Categorical's probabilities must be positive and add up to 1.")
        return {name: chance / first for name, chance in later.items()}

    def for_values(self, values: Mapping[str, Value]) -> tuple[Self, dict[str, Value]]:
        if values.keys() != {"p"}:
            raise ModelError(
                "Categorical takes `p`, with a probability per level on its last axis."
            )
        chances = pt.as_tensor(values["p"])
        first_row = chances[(0,) * (chances.ndim - 1)]
        resolved = self.resolve([""], range(pt.get_vector_length(first_row)))
        odds = {
            name: chances[..., level] / chances[..., 0]
            for level, name in enumerate(resolved.parameters, start=1)
        }
        return resolved, odds

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        """The Gumbel-max trick: the level whose log odds plus Gumbel noise are largest."""
        return np.argmax([np.log(odds) + rng.gumbel(size=size) for odds in self._odds], axis=0)
