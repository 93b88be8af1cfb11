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
from bayesmoe.data.levels import MISSING, UNSEEN, Lookup

OTHER, NO_VALUE = "(other)", "(missing)"


@dataclass(frozen=True)
class Factor:
    """One side of a table. All fields are plain JSON.

    Attributes:
        column: The column that it reads.
        levels: Its levels; or `None`, for a number that is banded.
        cuts: Where each band but the first begins.
        quantity: A number's kind and fitted range.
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

    def __len__(self) -> int:
        return self.listed + self.missing + self.other

    @cached_property
    def labels(self) -> pd.Index:
        """What each row holds."""
        rest = [NO_VALUE] * self.missing + [OTHER] * self.other
        if self.levels is not None:
            return pd.Index([*self.levels, *rest], dtype=object, name=self.column)
        bands = pd.IntervalIndex.from_breaks(
            [-np.inf, *self.cuts, np.inf], "left", name=self.column
        )
        return pd.Index([*bands, *rest], dtype=object, name=self.column) if rest else bands

    @property
    def titles(self) -> list[str]:
        """The same in words."""
        if self.levels is not None:
            return list(map(str, self.labels))
        cuts = [f"{cut:.10g}" for cut in self.cuts]
        inner = [f"{low} to under {high}" for low, high in pairwise(cuts)]
        bands = [f"under {cuts[0]}", *inner, f"{cuts[-1]} and over"] if cuts else ["all"]
        return bands + [NO_VALUE] * self.missing

    @cached_property
    def _lookup(self) -> Lookup:
        return Lookup(self.levels or [])

    def row_of(self, value: Any) -> int | None:
        """One ordinary value's row, with none of pandas' overhead. Any other needs `rows`."""
        if self.levels is not None:
            return self._lookup.exact.get(value) if isinstance(value, str | Real) else None
        own = self.quantity
        usual = (
            own.get("kind") == "number"
            and isinstance(value, Real)
            and own["low"] <= value <= own["high"]
        )
        return bisect_right(self.cuts, float(value)) if usual else None

    def rows(self, frame: pd.DataFrame, numbers: dict[str, Array]) -> Array:
        """Each quote's row. `numbers` keeps the columns that are read, for other tables."""
        name = self.column
        if self.levels is None:
            if name not in numbers:
                numbers[name] = Quantity(**self.quantity).read(frame, name)
            refuse(frame.index, np.isinf(numbers[name]), f"{name} is infinite")
            found = np.where(
                np.isnan(numbers[name]), MISSING, np.searchsorted(self.cuts, numbers[name], "right")
            )
        else:
            found = self._lookup(frame, name)
        if not len(found) or found.min() >= 0:
            return found
        if not self.other:
            self._lookup.refuse_unseen(frame, name, found)
            refuse(
                frame.index,
                (found == MISSING) & (not self.missing),
                f"{name} is missing",
                "The tariff has no row for that.",
            )
        return np.where(
            found == UNSEEN, len(self) - 1, np.where(found == MISSING, self.listed, found)
        )


def table_name(factors: tuple[Factor, ...]) -> str:
    """Such as `Age`, or `Age × Power`."""
    return " × ".join(own.column for own in factors)


def table_index(factors: tuple[Factor, ...]) -> pd.Index:
    """The labels of a table's rows."""
    return (
        factors[0].labels
        if len(factors) == 1
        else pd.MultiIndex.from_product([own.labels.astype(object) for own in factors])
    )


def table_rows(
    factors: tuple[Factor, ...], frame: pd.DataFrame, numbers: dict[str, Array]
) -> Array:
    """Each quote's row of a table."""
    first = factors[0].rows(frame, numbers)
    return first if len(factors) == 1 else first * len(factors[1]) + factors[1].rows(frame, numbers)
