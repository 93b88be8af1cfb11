"""Finding a table's rows of totals and subtotals.

A total adds up the rows above it, and could not be a policy. A sum may also match by chance, so the
evidence is counted in digits: a match that has one chance in 10⁴ gives 4. The less a row looks like
those above it, the fewer digits it needs. A row with a key, or with their levels, is a policy.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array
from bayesmoe.data.columns import describe_rows
from bayesmoe.errors import DataError, warn

#: The digits that a row needs if it looks like any other, and how many fewer for each way in which
#: it does not. A row that differs in all three ways of `_Appearance` needs only to add up.
_DIGITS, _DIGITS_PER_ODDITY = 6, 2
#: A row is compared with up to this many above it.
_NEIGHBOURS = 100
#: About this many values show the step in which a column is written, such as 0.01 or 500.
_SAMPLE = 1000
_MOST_PLACES = 9
#: The relative error that is allowed for a sum in floating point.
_TOLERANCE = 1e-9
#: The sizes of a total's terms add up to at most this many times it, even with recoveries. So the
#: search of a column ends where they pass that many times its largest number.
_MOST_TURNOVER = 3
#: Text with a digit, but no decimal fraction.
_KEY = re.compile(r"(?![-+]?\d*[.,]\d*$).*\d")


@dataclass(frozen=True)
class Column:
    """One column of a table.

    Attributes:
        text_at: Gives the text in a row, by its position. It is empty for a missing value.
        numbers: If it is a column of numbers, each row's, or NaN.
    """

    text_at: Callable[[int], str]
    numbers: Array | None


@dataclass
class _Appearance:
    """How a row's other cells, which are no sums, compare with those of its neighbours.

    Attributes:
        has_label: It has a word that no neighbour has, such as "Total".
        has_gap: It lacks a number or a text that most of them have.
        lacks_key: They have keys, and it has none.
        has_key: It has a key, as they do.
        levels: For each of their factors, whether it has one of their levels.
    """

    has_label: bool = False
    has_gap: bool = False
    lacks_key: bool = False
    has_key: bool = False
    levels: tuple[bool, ...] = ()

    @classmethod
    def of(cls, columns: list[Column], row: int, neighbours: Array) -> "_Appearance":
        found = cls()
        for column in columns:
            text = column.text_at(row)
            others = [other for other in map(column.text_at, neighbours) if other]
            is_word = bool(text) and (column.numbers is None or np.isnan(column.numbers[row]))
            found.has_label |= is_word and text not in others
            if 2 * len(others) <= len(neighbours):
                continue
            found.has_gap |= not text or (is_word and column.numbers is not None)
            if all(map(_KEY.match, others)) and 2 * len(set(others)) > len(others):
                is_phrase = " " in text and not any(" " in other for other in others)
                found.has_key |= bool(_KEY.match(text)) and not is_phrase
                found.lacks_key = not found.has_key
            elif column.numbers is None:
                found.levels += (text in others,)
        return found

    @property
    def has_levels(self) -> bool:
        return bool(self.levels) and all(self.levels)

    @property
    def digits_needed(self) -> int:
        return _DIGITS - _DIGITS_PER_ODDITY * sum((self.has_label, self.has_gap, self.lacks_key))


def _step(values: Array) -> tuple[float, float]:
    """What a column's numbers are all multiples of, and what they may have been rounded to."""
    sample = np.append(values[:: len(values) // _SAMPLE + 1], values[-1])
    sample = sample[np.abs(sample) < 10**_MOST_PLACES]
    for places in range(_MOST_PLACES + 1):
        if np.allclose(sample, sample.round(places), rtol=1e-13, atol=0):
            break
    unit = 10.0**-places
    multiple = max(np.gcd.reduce(np.rint(sample / unit).astype(np.int64)), 1)
    return unit * multiple, unit if places else 0.0


def _slack(rounding: Array, terms: Array, total: Array) -> Array:
    """How far a total may be from the sum of that many rounded terms."""
    return rounding * (1 + np.sqrt(terms)) / 2 + _TOLERANCE * np.abs(total)


class _TotalSearch:
    """One pass down a table. Rows are named by their positions.

    Attributes:
        is_total: The rows that have been found so far.
    """

    def __init__(self, columns: Sequence[Column], row_numbers: Array) -> None:
        self.columns = columns
        self.row_numbers = row_numbers
        self.is_total = np.zeros(len(row_numbers), bool)
        self.numeric = [at for at, column in enumerate(columns) if column.numbers is not None]
        self.numbers: list[Array] = [columns[at].numbers for at in self.numeric]
        self.steps, self.roundings = np.hsplit(np.array(list(map(_step, self.numbers))), 2)
        self.reaches = [
            _MOST_TURNOVER * max(np.fmax.reduce(values), -np.fmin.reduce(values))
            for values in self.numbers
        ]

    def _values(self, row: int) -> Array:
        """A row's numbers, (columns, 1), with 0 for any that is missing."""
        values = np.array([values[[row]] for values in self.numbers], float)
        return np.where(np.isfinite(values), values, 0.0)

    def _sums(self, start: int, stop: int) -> Array:
        """Some rows' sum, sum of sizes, and number of terms other than 0, (3, columns, 1)."""
        parts = [values[start:stop] for values in self.numbers]
        sums = [[np.nansum(own), np.nansum(np.abs(own)), np.sum(np.abs(own) > 0)] for own in parts]
        return np.array(sums, float).T[..., None]

    @np.errstate(divide="ignore", invalid="ignore")
    def _evidence(self, values: Array, sums: Array) -> tuple[Array, Array]:
        """Which of a row's `values` equal each of some `sums`, and the digits of evidence.

        A match counts for the values that it could be told from, and for how many typical terms it
        is worth. So terms that cancel, or a single one, count for little. A number that is no sum
        costs a digit, so that many columns make no evidence out of chance.
        """
        total, size, terms = sums
        slack = _slack(self.roundings, terms, values)
        agrees = (np.abs(values - total) <= slack) & (values != 0) & (terms > 0)
        distinguishable = np.abs(values) / np.maximum(self.steps, 2 * slack)
        digits = np.log10(distinguishable * np.abs(values) * terms / size)
        digits = np.where(terms > 1, digits, np.clip(digits, 0, _DIGITS_PER_ODDITY))
        by_row = np.where(agrees, digits, -1.0 * (values != 0)).sum(0)
        return agrees, np.where(agrees.any(0), by_row, -np.inf)

    def _appearance(self, row: int, summed: Array) -> _Appearance:
        """That of a row in the columns that are not `summed`, which is a mask of the numeric."""
        near = np.arange(max(row - _NEIGHBOURS, 0), row or min(_NEIGHBOURS, len(self.is_total)))
        skipped = set(np.array(self.numeric)[summed])
        others = [column for at, column in enumerate(self.columns) if at not in skipped]
        return _Appearance.of(others, row, near[~self.is_total[near] & (near != row)])

    def _judge(self, row: int, sums: Array) -> bool:
        """Whether a row is the total of the rows that have these `sums`. If so, it is noted."""
        agrees, (digits,) = self._evidence(self._values(row), sums)
        if digits < 0:
            return False
        looks = self._appearance(row, agrees[:, 0])
        is_duplicate = sums[2][agrees].max() == 1 and not (looks.has_label and looks.has_gap)
        if looks.has_key or is_duplicate or digits < looks.digits_needed:
            return False
        if looks.has_levels and looks.has_gap and digits >= _DIGITS:
            raise DataError(
                f"row {self.row_numbers[row]} adds up the rows above it, but has a level as they "
                "do. If it is a total, delete it. If it is not, fill in its empty cells."
            )
        self.is_total[row] = not looks.has_levels
        return not looks.has_levels

    @np.errstate(invalid="ignore")
    def _candidates(self, start: int) -> list[int]:
        """The rows in which some column is about the sum of its rows from `start` on."""
        found = []
        for values, rounding, reach in zip(self.numbers, self.roundings, self.reaches):
            length = _NEIGHBOURS
            while start + length < len(values) and np.nansum(abs(values[start:][:length])) < reach:
                length *= 4
            span = values[start : start + length + 1]
            gaps = np.abs(np.nancumsum(span) - 2 * span)
            near = gaps <= _slack(rounding, np.arange(len(span)), span)
            found += (start + np.flatnonzero(near & (span != 0))).tolist()
        return sorted(set(found))

    def _next_total(self, start: int) -> int | None:
        """The first row that is the total of the rows from `start` up to it."""
        rows = self._candidates(start)
        return next((row for row in rows if self._judge(row, self._sums(start, row))), None)

    def run(self) -> None:
        """Finds each subtotal, the totals of those, and a grand total at either end."""
        count = len(self.is_total)
        starts_with_total = self._may_be_grand_total(0) and self._judge(0, self._sums(1, count))
        start = int(starts_with_total)
        blocks: list[Array] = []  # the sums of the rows under each total that no other sums yet
        while (row := self._next_total(start)) is not None:
            blocks.append(self._sums(start, row))
            start = row + 1
            while start < count and self._joins_last(blocks, start):
                start += 1
        if start < count and self._may_be_grand_total(count - 1):
            self._judge_last(sum(blocks, self._sums(start, count - 1)))

    def _joins_last(self, blocks: list[Array], row: int) -> bool:
        """Whether a row is the total of the last few `blocks`, which then become one."""
        sums = np.concatenate(blocks[::-1], axis=-1).cumsum(-1)
        for more in np.flatnonzero(self._evidence(self._values(row), sums)[1] >= 0):
            if self._judge(row, sums[..., [more]]):
                blocks[-1 - more :] = [sums[..., [more]]]
                return True
        return False

    def _may_be_grand_total(self, row: int) -> bool:
        """Whether a row at an end of the table has a label and a gap, and neither key nor level."""
        is_number = np.array([np.isfinite(values[row]) for values in self.numbers])
        looks = self._appearance(row, is_number)
        return looks.has_label and looks.has_gap and not (looks.has_key or any(looks.levels))

    def _judge_last(self, sums: Array) -> None:
        """Refuses a last row that looks like a total, and outweighs the rest, but is not theirs."""
        last = len(self.is_total) - 1
        total, _, terms = sums
        is_huge = (self._values(last) > total / 2) & (total > 0) & (terms >= _NEIGHBOURS)
        if not self._judge(last, sums) and is_huge.any():
            raise DataError(
                f"row {self.row_numbers[last]} looks like a total, but the rows above it do not "
                "add up to it. Check that none is missing, and delete it."
            )


def without_totals(row_numbers: Array, columns: Sequence[Column]) -> Array:
    """A mask of the rows that are no totals. The warning of the others has their `row_numbers`."""
    if len(row_numbers) < 3 or all(column.numbers is None for column in columns):
        return np.ones(len(row_numbers), bool)
    search = _TotalSearch(columns, row_numbers)
    search.run()
    if search.is_total.any():
        rows = describe_rows(pd.Index(row_numbers), search.is_total)
        warn(f"Left out as totals, since they add up other rows: {rows}.")
    return ~search.is_total
