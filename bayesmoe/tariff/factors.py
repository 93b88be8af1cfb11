"""How a column's values find their row of a table: by level, or by band."""

from bisect import bisect_right
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array
from bayesmoe.data.columns import refuse
from bayesmoe.data.covariates import Quantity
from bayesmoe.data.levels import MISSING, UNSEEN, LevelLookup

#: The columns of each of a tariff's tables.
COLUMNS = ["relativity", "lower", "upper", "exposure"]
#: The label of the row for a missing value.
NO_VALUE = "(missing)"
#: The label of the row for every level that is not listed.
OTHER = "(other)"


@dataclass(frozen=True)
class Factor:
    """One side of a table. All fields are plain JSON.

    Attributes:
        column: The column that it reads.
        levels: Its levels; or `None`, for a number that is banded.
        cuts: Where each band but the first begins.
        quantity: A number's kind and fitted range, as the fields of a `Quantity`.
        missing: Whether a row follows for a missing value.
        other: Whether a last row takes every level that is not listed.
    """

    column: str
    levels: list[Any] | None = None
    cuts: list[float] = field(default_factory=list)
    quantity: dict[str, Any] = field(default_factory=dict)
    missing: bool = False
    other: bool = False

    @property
    def listed(self) -> int:
        """The number of levels or bands."""
        return len(self.cuts) + 1 if self.levels is None else len(self.levels)

    @property
    def kind(self) -> str | None:
        """`"number"`, `"date"` or `"duration"` for bands, and `None` for levels."""
        return self.quantity.get("kind")

    def __len__(self) -> int:
        """The number of rows: those listed, and any for missing values and for other levels."""
        return self.listed + int(self.missing) + int(self.other)

    @cached_property
    def labels(self) -> pd.Index:
        """Each row's level or interval, as the index of a table."""
        extra = []
        if self.missing:
            extra.append(NO_VALUE)
        if self.other:
            extra.append(OTHER)
        if self.levels is not None:
            return pd.Index([*self.levels, *extra], dtype=object, name=self.column)
        breaks = [-np.inf, *self.cuts, np.inf]
        bands = pd.IntervalIndex.from_breaks(breaks, closed="left", name=self.column)
        if not extra:
            return bands
        return pd.Index([*bands, *extra], dtype=object, name=self.column)

    @property
    def titles(self) -> list[str]:
        """Each row's label as text, such as `25 to under 30`."""
        if self.levels is not None:
            return list(map(str, self.labels))
        cuts = [f"{cut:.10g}" for cut in self.cuts]
        if cuts:
            inner = [f"{low} to under {high}" for low, high in pairwise(cuts)]
            titles = [f"under {cuts[0]}", *inner, f"{cuts[-1]} and over"]
        else:
            titles = ["all"]
        if self.missing:
            titles.append(NO_VALUE)
        return titles

    @cached_property
    def _lookup(self) -> LevelLookup:
        return LevelLookup(self.levels or [])

    def row_of(self, value: Any) -> int | None:
        """The row of a listed level, or of a number in the fitted range, without pandas' overhead.

        Any other value gives `None`, and needs `rows`.
        """
        if self.levels is not None:
            return self._lookup.exact.get(value) if isinstance(value, str | Real) else None
        if self.kind != "number" or not isinstance(value, Real):
            return None
        if self.quantity["low"] <= value <= self.quantity["high"]:
            return bisect_right(self.cuts, float(value))
        return None

    def _bands(self, frame: pd.DataFrame, numbers: dict[str, Array]) -> Array:
        """Each quote's band, or `MISSING`. `numbers` is as in `rows`."""
        if self.column not in numbers:
            numbers[self.column] = Quantity(**self.quantity).read(frame, self.column)
        values = numbers[self.column]
        refuse(frame.index, np.isinf(values), f"{self.column} is infinite")
        return np.where(np.isnan(values), MISSING, np.searchsorted(self.cuts, values, "right"))

    def _require_rows(self, frame: pd.DataFrame, positions: Array) -> None:
        """Refuse quotes whose position is `UNSEEN` or `MISSING`, unless a row takes those."""
        if self.other:
            return
        self._lookup.refuse_unseen(frame, self.column, positions)
        if not self.missing:
            advice = "The tariff has no row for that."
            refuse(frame.index, positions == MISSING, f"{self.column} is missing", advice)

    def rows(self, frame: pd.DataFrame, numbers: dict[str, Array]) -> Array:
        """Each quote's row.

        `numbers` keeps the columns that have been read as numbers, by name, so that other tables
        need not read them again.
        """
        if self.levels is None:
            positions = self._bands(frame, numbers)
        else:
            positions = self._lookup(frame, self.column)
        if len(positions) == 0 or positions.min() >= 0:
            return positions
        self._require_rows(frame, positions)
        # With no row for missing values, the row after those listed is the one for other levels.
        rows = np.where(positions == MISSING, self.listed, positions)
        return np.where(positions == UNSEEN, len(self) - 1, rows)


def factors_from_json(saved: list[dict[str, Any]]) -> tuple[Factor, ...]:
    """A table's factors, from the fields that were saved for each."""
    return tuple(Factor(**fields) for fields in saved)


def table_name(factors: tuple[Factor, ...]) -> str:
    """The name of the table of these factors, such as `Age`, or `Age × Power`."""
    return " × ".join(factor.column for factor in factors)


def table_index(factors: tuple[Factor, ...]) -> pd.Index:
    """The labels of a table's rows. Of two factors, the second changes faster."""
    if len(factors) == 1:
        return factors[0].labels
    return pd.MultiIndex.from_product([factor.labels.astype(object) for factor in factors])


def table_rows(
    factors: tuple[Factor, ...], frame: pd.DataFrame, numbers: dict[str, Array]
) -> Array:
    """Each quote's row of the table of one or two factors. `numbers` is as in `Factor.rows`."""
    if len(factors) == 1:
        return factors[0].rows(frame, numbers)
    first, second = factors
    return first.rows(frame, numbers) * len(second) + second.rows(frame, numbers)
