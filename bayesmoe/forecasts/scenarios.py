"""The values that `at` and `averaged` put in place of some columns."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayesmoe.data.columns.checked import with_columns
from bayesmoe.data.columns.levels import Level
from bayesmoe.errors import ModelError
from bayesmoe.numerics.arrays import Array

_MOST_CROSSED = 1024  # each costs a whole forecast


@dataclass(frozen=True, eq=False)
class Scenarios:
    """Some combinations of values, each with a share. The fields are plain JSON.

    Attributes:
        values: For each column, its value in every scenario.
        notes: What was done to make them, in words.
    """

    values: dict[str, list[Level | None]]
    shares: list[float]
    notes: list[str]

    def __len__(self) -> int:
        return len(self.shares)

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each."""
        return pd.DataFrame(self.values)

    def set_in(self, frame: pd.DataFrame, chosen: Array | int) -> pd.DataFrame:
        """The rows under one scenario, or under one for each."""
        chosen = np.broadcast_to(chosen, len(frame))
        return with_columns(
            frame, {name: self.table[name].array.take(chosen) for name in self.values}
        )

    def crossed(self, other: "Scenarios") -> "Scenarios":
        """Each of these with each of some others, which are of other columns."""
        if len(self) * len(other) > _MOST_CROSSED:
            raise ModelError(
                f"Averaged one after the other, {' and '.join([*self.values, *other.values])} have "
                f"{len(self) * len(other):,} combinations. Round them, or average them in one call."
            )
        mine, theirs = np.divmod(np.arange(len(self) * len(other)), len(other))
        values = {name: [values[at] for at in mine] for name, values in self.values.items()}
        values |= {name: [values[at] for at in theirs] for name, values in other.values.items()}
        shares = np.outer(self.shares, other.shares).ravel().tolist()
        return Scenarios(values, shares, [*self.notes, *other.notes])
