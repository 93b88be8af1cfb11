"""A table after the door: checked columns as plain arrays."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np

from bayesmoe.arrays import Array, distinct


@dataclass(frozen=True)
class Rows:
    """Checked columns as plain arrays, with the rows' frequency weights."""

    columns: dict[Hashable, Array]
    weights: Array

    def __len__(self) -> int:
        return len(self.weights)

    def take(self, index: Array | slice, weights: Array | None = None) -> "Rows":
        """Some of the rows, with their own weights or new ones."""
        taken = {name: values[index] for name, values in self.columns.items()}
        return Rows(taken, self.weights[index] if weights is None else weights)

    def groups(self, names: Iterable[Hashable]) -> tuple[Array, Array]:
        """Each row's group of rows that are equal in these columns, and each group's first row."""
        return distinct([self.columns[name] for name in names], len(self))

    def merged(self) -> tuple["Rows", Array]:
        """The distinct rows with their total weights, and where each row went."""
        group, first = self.groups(self.columns)
        return self.take(first, np.bincount(group, self.weights, len(first))), group

    def without(self, names: Iterable[Hashable]) -> "Rows":
        """The rows without these columns."""
        dropped = set(names)
        return Rows({k: v for k, v in self.columns.items() if k not in dropped}, self.weights)
