"""One side of a table: how a column's values find their row, and what each row is called."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property
from itertools import pairwise
from numbers import Real

import numpy as np
import pandas as pd

from bayesmoe.data.columns import dates
from bayesmoe.data.columns.covariates import Quantity
from bayesmoe.data.columns.levels import MISSING, UNSEEN, Level, LevelLookup, spelling
from bayesmoe.formulas.axes import band_of
from bayesmoe.numerics.arrays import Array

#: The label of the row for a missing value.
NO_VALUE = "(missing)"
#: The label of the row for every level that is not listed.
OTHER = "(other)"
#: A band that holds what is over some number begins at this share above it. A spreadsheet takes
#: closer numbers as equal.
_JUST_OVER = 1e-12
_LEAST_STEP = 1e-100  # the same, above 0
_FEWEST_DIGITS, _MOST_DIGITS = 3, 17  # 17 tell any two float64s apart
_LARGEST_YEAR = 9999  # smaller numbers have no comma, so that years read as years
# A value or a band's edge with no more digits was probably typed, so its title keeps them all.
_TYPED_DIGITS, _DIGITS_OF_AN_EDGE = 5, 9
_LARGE_UNITS = {1e9: "bn", 1e6: "M"}
_MOST_NAMED_VALUES = 200  # past which a band's least and greatest say no more than its cuts


def just_over(value: float) -> float:
    """The least number that counts as greater than `value`."""
    return value + max(abs(value) * _JUST_OVER, _LEAST_STEP)


def _number_text(value: float) -> str:
    """A number with all its digits, and round millions and billions by a letter."""
    if not np.isfinite(value):
        return str(value)
    for size, letters in _LARGE_UNITS.items():
        if abs(value) >= size and value == float(f"{value:.{_TYPED_DIGITS}g}"):
            return f"{value / size:,.12g}{letters}"
    if abs(value) > _LARGEST_YEAR:
        return f"{value:,.12g}"
    return np.format_float_positional(value, trim="-")


def value_texts(
    values: Sequence[float] | Array, kind: str, typed: int = _TYPED_DIGITS
) -> list[str]:
    """Numbers, dates or durations as text, with as few digits as tell them apart.

    A number of no more than `typed` digits keeps them all.
    """
    if kind == "date":
        return list(dates.timestamps_at(np.asarray(values)).ceil("D").strftime("%Y-%m-%d"))
    if kind == "duration":
        days = dates.durations_of(np.asarray(values)) / pd.Timedelta(days=1)
        return [f"{text} days" for text in value_texts(days, "number")]
    needed = len({_rounded(value, _MOST_DIGITS, typed) for value in values})
    for digits in range(_FEWEST_DIGITS, _MOST_DIGITS):
        texts = [_number_text(_rounded(value, digits, typed)) for value in values]
        if len(set(texts)) >= needed:
            break
    return texts


def cell_text(value: object) -> str:
    """Any value of a policy, as text."""
    if pd.isna(value) is True:
        return NO_VALUE
    if isinstance(value, float | np.floating) and np.isfinite(value):
        return value_texts([float(value)], "number")[0]
    return spelling(value) if isinstance(value, date | np.datetime64) else str(value)


def _rounded(value: float, digits: int, typed_digits: int) -> float:
    """A number as it was typed, if that took few digits; and otherwise rounded to `digits`."""
    typed = float(f"{value:.{typed_digits}g}")
    if np.isinf(value) or abs(typed - value) <= 2 * _JUST_OVER * abs(value) + 2 * _LEAST_STEP:
        return typed if abs(typed) > 2 * _LEAST_STEP else 0.0
    if abs(value) <= _LARGEST_YEAR:
        digits = max(digits, len(str(int(abs(value)))))
    return float(f"{value:.{digits}g}")


def _is_just_over(cut: float) -> bool:
    rounded = float(f"{cut:.10g}") if abs(cut) > 2 * _LEAST_STEP else 0.0
    return cut == just_over(rounded)


def titles_by_cuts(cuts: Sequence[float], kind: str, typed: int = _DIGITS_OF_AN_EDGE) -> list[str]:
    """Each band by its ends, such as `25 to under 30`."""
    if not len(cuts):
        return ["all"]
    under = "before" if kind == "date" else "under"
    onwards = "and later" if kind == "date" else "and over"
    texts = value_texts(cuts, kind, typed)
    is_over = [_is_just_over(cut) for cut in cuts]
    starts = [f"over {text}" if over else text for text, over in zip(texts, is_over)]
    ends = [text if over else f"{under} {text}" for text, over in zip(texts, is_over)]
    first = f"up to {ends[0]}" if is_over[0] else ends[0]
    last = starts[-1] if is_over[-1] else f"{starts[-1]} {onwards}"
    return [first, *(f"{start} to {end}" for start, end in zip(starts, ends[1:])), last]


def titles_by_values(cuts: Sequence[float], kind: str, values: Array) -> list[str]:
    """Each band by the sorted, distinct `values` that it holds, such as `25` or `25 to 29`."""
    titles = titles_by_cuts(cuts, kind, _TYPED_DIGITS)
    if not len(cuts):
        return titles
    if len(values) > _MOST_NAMED_VALUES:
        are_whole = kind == "number" and not np.any(values % 1)
        return titles_by_cuts(np.ceil(cuts).tolist(), kind, _TYPED_DIGITS) if are_whole else titles
    limits = np.searchsorted(band_of(cuts, values), np.arange(len(cuts) + 2))
    held = {}
    for band, (first, stop) in enumerate(pairwise(limits)):
        if stop > first:
            held[band] = values[first], values[stop - 1]
    ends = sorted({value for pair in held.values() for value in pair})
    text_of = dict(zip(ends, value_texts(ends, kind)))
    for band, (least, greatest) in held.items():
        titles[band] = " to ".join(dict.fromkeys([text_of[least], text_of[greatest]]))
    return titles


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
