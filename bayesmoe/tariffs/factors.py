"""One side of a table: how a column's values find their row, by level or by band."""

from bisect import bisect_right
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd

from bayesmoe.data.columns.covariates import Quantity
from bayesmoe.data.columns.levels import MISSING, UNSEEN, Level, LevelLookup
from bayesmoe.formulas.axes import band_of
from bayesmoe.numerics.arrays import Array
from bayesmoe.tariffs.labels import NO_VALUE, OTHER, titles_by_cuts


@dataclass(frozen=True, eq=False)
class Factor:
    """Its rows are its levels or bands, then any for missing values, then any for other levels.

    Attributes:
        column: The column that it reads.
        levels: Its levels; or `None`, for a number that is banded.
        cuts: Where each band but the first begins.
        quantity: A number's kind and fitted range.
        missing: Whether it has a row for a missing value.
        other: Whether it has a row for every level that is not listed.
        spare: Whether `Tariff.tables` leaves out the row for a missing value, as none was seen.
        band_titles: What each band holds, if its cuts would say that less well.
        least, most: The numbers beyond which the model refuses, if it does.
        follows: Whether the tariff follows the model beyond the fitted range.
    """

    column: str
    levels: list[Level] | None = None
    cuts: list[float] = field(default_factory=list)
    quantity: Quantity = field(default_factory=Quantity)
    missing: bool = False
    other: bool = False
    spare: bool = False
    band_titles: list[str] = field(default_factory=list)
    least: float | None = None
    most: float | None = None
    follows: bool = True

    @property
    def is_banded(self) -> bool:
        """Whether it reads a number, a date or a duration."""
        return self.levels is None

    @property
    def listed(self) -> int:
        """The number of levels or bands."""
        return len(self.cuts) + 1 if self.levels is None else len(self.levels)

    @cached_property
    def with_all_bands(self) -> Quantity:
        """`quantity`, with a range that also holds any bands that were added beyond it."""
        return self.quantity.including(self.cuts)

    @property
    def ends(self) -> tuple[float, float]:
        """The least and the greatest number that is priced. Either may be infinite."""
        low, high = self.with_all_bands.reach
        least = low if self.least is None else max(low, self.least)
        return least, high if self.most is None else min(high, self.most)

    def __len__(self) -> int:
        """The number of rows."""
        return self.listed + int(self.missing) + int(self.other)

    @property
    def shown(self) -> int:
        """How many of its first rows `Tariff.tables` shows."""
        return len(self) - int(self.spare)

    @cached_property
    def rule(self) -> tuple[object, ...]:
        """All that decides a value's row. Factors with equal rules find the same rows."""
        return self.column, tuple(self.levels or self.cuts), self.missing, self.other

    def marker(self, label: str) -> str:
        """A label such as `OTHER`, in as many more brackets as tell it from every level."""
        while label in self.lookup.exact:
            label = f"({label})"
        return label

    def extras[T](self, for_missing: T, for_other: T) -> list[T]:
        """Something for each row after those listed, in their order."""
        wanted = [(for_missing, self.missing), (for_other, self.other)]
        return [value for value, has_row in wanted if has_row]

    @property
    def _markers(self) -> list[str]:
        """The labels of those rows."""
        return self.extras(self.marker(NO_VALUE), self.marker(OTHER))

    @cached_property
    def labels(self) -> list[object]:
        """Each row's level, interval or marker."""
        if self.levels is not None:
            return [*self.levels, *self._markers]
        bands = pd.IntervalIndex.from_breaks([-np.inf, *self.cuts, np.inf], closed="left")
        return [*bands, *self._markers]

    @cached_property
    def titles(self) -> list[str]:
        """Each row's label as text, such as `25 to under 30`."""
        if self.levels is not None:
            return [str(label) or self.marker("(empty)") for label in self.labels]
        bands = self.band_titles or titles_by_cuts(self.cuts, self.quantity.kind)
        return [*bands, *self._markers]

    @cached_property
    def lookup(self) -> LevelLookup:
        """Finds a value among its levels."""
        return LevelLookup(self.levels or [])

    @property
    def row_if_missing(self) -> int | None:
        """The row of a missing value: its own, or else that of other levels, if there is either."""
        return self.listed if self.missing or self.other else None

    def row_of(self, value: object) -> int | None:
        """The row of a listed level, or of a number in the fitted range, without pandas' overhead.

        Any other value gives `None`, and needs checking.
        """
        if self.levels is not None:
            return self.lookup.exact.get(value) if isinstance(value, str | Real) else None
        low, high = self.quantity.low, self.quantity.high
        if self.quantity.kind != "number" or low is None or high is None:
            return None
        if isinstance(value, int | float) and low <= value <= high:
            return bisect_right(self.cuts, value)
        return None

    def bands_of(self, values: Array) -> Array:
        """The band of each number, or `MISSING`."""
        return np.where(np.isnan(values), MISSING, band_of(self.cuts, values))

    def rows_at(self, positions: Array) -> Array:
        """The rows for some positions among those listed, which may be `MISSING` or `UNSEEN`."""
        rows = np.where(positions == MISSING, self.listed, positions)
        return np.where(positions == UNSEEN, len(self) - 1, rows)
