"""A factor's axis: its levels, or the combinations of those of several nested factors."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.data.columns.checked import column
from bayesmoe.data.columns.levels import MISSING, UNSEEN, LevelLookup, distinct_levels
from bayesmoe.errors import DataError
from bayesmoe.formulas.axes.base import Axis, Numbers, evaluated, plain_column
from bayesmoe.numerics.arrays import Array, distinct

#: A pooled factor with more levels than this would exhaust memory.
MOST_POOLED_LEVELS = 250_000


def require_few_pooled(name: str, count: int) -> None:
    """Refuse a pooled factor of `count` levels, if that is too many."""
    if count > MOST_POOLED_LEVELS:
        raise DataError(
            f"(1 | {name}) has {count:,} levels, and may have {MOST_POOLED_LEVELS:,}. If it "
            "identifies policies, leave it out of the model; otherwise group its levels."
        )


def _level_table(argument: str, frame: pd.DataFrame, numbers: Numbers) -> pd.DataFrame:
    """A table whose one column, named by the argument, holds each row's level."""
    name = plain_column(argument)
    values = column(frame, name).array if name else evaluated(argument, frame, numbers)
    return pd.DataFrame({argument: values}, frame.index, copy=False)


def _paths_of(positions: list[Array], rows: Array) -> list[list[int]]:
    """For each of some rows, its position in the levels of every factor."""
    return np.array(positions).T[rows].tolist()


@dataclass(frozen=True, eq=False)
class Levels(Axis):
    """The combinations of some factors that were fitted, and a last cell for all others.

    Attributes:
        levels: Each factor's levels.
        paths: For each cell, its place in each factor's levels, or −1 where that is missing.
        shares: Each cell's share of the fitted rows.
    """

    levels: list[list[Any]]
    paths: list[list[int]]
    shares: list[float]

    @classmethod
    def learn(
        cls, arguments: list[str], frame: pd.DataFrame, numbers: Numbers, weights: Array
    ) -> "Levels":
        """The combinations of these arguments that some weighted rows have."""
        levels = []
        positions = []
        for argument in arguments:
            table = _level_table(argument, frame, numbers)
            require_few_pooled(argument, table[argument].nunique())
            factor_levels = distinct_levels(table[argument], argument)
            levels.append(factor_levels)
            positions.append(LevelLookup(factor_levels)(table, argument))
        cells, first_rows = distinct(positions, len(frame))
        require_few_pooled("/".join(arguments), len(first_rows))
        shares = np.append(np.bincount(cells, weights), 0) / weights.sum()
        return cls(arguments, levels, _paths_of(positions, first_rows), shares.tolist())

    @property
    def size(self) -> int:
        return len(self.shares)

    @cached_property
    def labels(self) -> pd.Index:
        # A missing value's position is −1, which picks its name from the end.
        names_by_factor = [[*levels, "(missing)"] for levels in self.levels]
        labels = []
        for path in self.paths:
            names = [choices[position] for choices, position in zip(names_by_factor, path)]
            labels.append(names[0] if len(names) == 1 else "/".join(map(str, names)))
        return pd.Index([*labels, "(unseen)"], dtype=object, name=self.title)

    @property
    def factors(self) -> list[str]:
        """The columns whose values are its levels as they are."""
        columns = map(plain_column, self.arguments)
        return [name for name in columns if name]

    @cached_property
    def _lookups(self) -> list[LevelLookup]:
        return [LevelLookup(levels) for levels in self.levels]

    @cached_property
    def _cell_by_path(self) -> dict[tuple[int, ...], int]:
        return {tuple(path): cell for cell, path in enumerate(self.paths)}

    def read(self, frame: pd.DataFrame, numbers: Numbers) -> Array:
        positions = [
            lookup(_level_table(argument, frame, numbers), argument)
            for lookup, argument in zip(self._lookups, self.arguments)
        ]
        group, first_rows = distinct(positions, len(frame))
        cell_by_path = self._cell_by_path
        unseen = self.size - 1
        cells = [cell_by_path.get(tuple(path), unseen) for path in _paths_of(positions, first_rows)]
        return np.array(cells, np.int32)[group]

    @cached_property
    def _is_missing(self) -> Array:
        """For each cell, whether its innermost factor is missing."""
        innermost = [path[-1] for path in self.paths]
        return np.array([*innermost, UNSEEN]) == MISSING

    def gaps(self, cells: Array) -> dict[str, Array]:
        return {"missing": self._is_missing[cells], "unseen": cells == self.size - 1}

    def coarse(self, most: int) -> list[int]:
        """Each cell's place among that many commonest levels, with all the others after them."""
        commonest_first = np.argsort(-np.array(self.shares), kind="stable")
        ranks = np.argsort(commonest_first)
        return np.minimum(ranks, min(most, self.size - 1)).tolist()
