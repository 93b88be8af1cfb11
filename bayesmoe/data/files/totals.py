"""Finding a table's rows of totals and subtotals.

A total adds up other rows, and could not be a policy. A sum may also match by chance, so the
evidence is counted in digits: a match that has one chance in 10⁴ gives 4. The less a row looks like
its neighbours, the fewer digits it needs. A row with a key, or with their levels, is a policy.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesmoe.data.columns.checked import describe_rows
from bayesmoe.errors import DataError, warn
from bayesmoe.numerics.arrays import Array

#: What spreadsheets call a total, in the commoner languages.
TOTAL_WORD = r"(?i)\b((sub|sous-)?tota(ls?|le|al|ux)|sum|summe|(gesamt)?ergebnis|gesamt(summe)?)\b"
_SUMMARY_WORD = re.compile(rf"{TOTAL_WORD}|\b(average|mean|moyenne|mittelwert)\b")
#: A whole number, or other text with a digit. A decimal fraction is no key.
_KEY = re.compile(r"(?![-+]?\d*[.,]\d*$).*\d")

#: The digits that a row needs if it looks like any other, and how many fewer for each way in which
#: it does not. A row that differs in all three ways of `_Appearance` needs only to add up.
_DIGITS, _DIGITS_PER_ODDITY = 6, 2
#: A row is compared with up to this many on either side: enough to meet the usual levels.
_NEIGHBOURS = 100
#: Subtotals are sought to this depth, counting the grand total. Each level adds a chance match.
_MOST_LEVELS = 4
#: About this many values show the step in which a column is written, such as 0.01 or 500.
_SAMPLE = 1000
#: Their digits on either side of the point. Both sides together fit a 64-bit integer.
_MOST_PLACES = 9
#: The relative error allowed for a sum in floating point: ε for each of several million terms.
_TOLERANCE = 1e-9
#: The sizes of a total's terms add up to at most this many times it, even with recoveries. So the
#: search of a column ends where they pass that many times its largest number.
_MOST_TURNOVER = 3


@dataclass(frozen=True)
class Column:
    """One column of a table.

    Attributes:
        text_at: Gives the text in a row, by its position. It is empty for a missing value.
        numbers: If it is a column of numbers, each row's, or NaN.
        blank, named_total: Masks of the rows that are empty, or hold a `TOTAL_WORD`, if any are.
    """

    text_at: Callable[[int], str]
    numbers: Array | None
    blank: Array | None = None
    named_total: Array | None = None


class _Sums(NamedTuple):
    """Of some rows, in each column of numbers: the sum, the absolute sum, and the nonzero terms."""

    total: Array
    size: Array
    terms: Array

    def plus(self, other: "_Sums") -> "_Sums":
        return _Sums(*map(np.add, self, other))


@dataclass
class _Appearance:
    """How a row's cells that are no sums compare with those of its neighbours.

    Attributes:
        labels: Its words that no row just above it has, such as "Total".
        has_gap: Whether it lacks a number or a text that most of them have.
        has_key: Whether it has a key like theirs. It is `None` if they have none.
        levels: For each of their factors, whether it has the level of a row just above it.
    """

    labels: tuple[str, ...] = ()
    has_gap: bool = False
    has_key: bool | None = None
    levels: tuple[bool, ...] = ()

    @classmethod
    def of(cls, columns: list[Column], row: int, above: Array, below: Array) -> "_Appearance":
        """The first column whose cells mostly differ, and all have digits, is taken for the key."""
        found = cls()
        for column in columns:
            text = column.text_at(row)
            earlier, later = (list(filter(None, map(column.text_at, at))) for at in (above, below))
            is_word = bool(text) and (column.numbers is None or np.isnan(column.numbers[row]))
            if is_word and text not in earlier:
                found.labels += (text,)
            if 2 * len(earlier) <= len(above):
                continue
            found.has_gap |= not text or (is_word and column.numbers is not None)
            mostly_differ = 2 * len({*earlier, *later}) > len(earlier) + len(later)
            if found.has_key is None and mostly_differ and all(map(_KEY.match, earlier)):
                lengths = {len(key) for key in earlier + later}
                found.has_key = bool(_KEY.match(text)) and len(text) in lengths
            elif column.numbers is None:
                found.levels += (text in earlier,)
        return found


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
    """The search of one table. Rows are named by position, and `is_total` marks those found."""

    def __init__(self, columns: Sequence[Column], row_numbers: Array) -> None:
        self.columns = columns
        self.row_numbers = row_numbers
        self.is_total = np.zeros(len(row_numbers), bool)
        self.numeric = [at for at, column in enumerate(columns) if column.numbers is not None]
        self.numbers = [column.numbers for column in columns if column.numbers is not None]
        self.steps, self.roundings = np.transpose([_step(values) for values in self.numbers])
        largest = [max(np.fmax.reduce(values), -np.fmin.reduce(values)) for values in self.numbers]
        self.reaches = _MOST_TURNOVER * np.array(largest, float)

    def _sums(self, rows: slice | Array) -> _Sums:
        parts = [values[rows] for values in self.numbers]
        sums = [[np.nansum(own), np.nansum(np.abs(own)), np.sum(np.abs(own) > 0)] for own in parts]
        return _Sums(*np.array(sums, float).T)

    def _numbers_in(self, row: int) -> Array:
        """A row's numbers, with 0 for any that is missing."""
        return np.nan_to_num([values[row] for values in self.numbers], posinf=0, neginf=0)

    @np.errstate(divide="ignore", invalid="ignore")
    def _evidence(self, stated: Array, sums: _Sums) -> tuple[Array, float]:
        """Which `stated` numbers equal their `sums`, and the digits of evidence in all.

        A match counts for the values that it could be told from, and for how many typical terms it
        is worth. So terms that cancel, or a single one, count for little. A number that is no sum
        costs a digit, so that many columns make no evidence out of chance.
        """
        slack = _slack(self.roundings, sums.terms, stated)
        agrees = (np.abs(stated - sums.total) <= slack) & (stated != 0) & (sums.terms > 0)
        distinguishable = np.abs(stated) / np.maximum(self.steps, 2 * slack)
        digits = np.log10(distinguishable * np.abs(stated) * sums.terms / sums.size)
        digits = np.where(sums.terms > 1, digits, np.clip(digits, 0, _DIGITS_PER_ODDITY))
        return agrees, digits[agrees].sum() - np.sum(stated[~agrees] != 0) if agrees.any() else -1

    def _appearance(self, row: int, summed: Array) -> _Appearance:
        """How a row looks, where the mask `summed` marks the columns of numbers that hold sums."""
        near = np.arange(max(row - _NEIGHBOURS, 0), min(row + _NEIGHBOURS, len(self.is_total)))
        near = near[~self.is_total[near]]
        above, below = near[near < row], near[near > row]
        skipped = set(np.array(self.numeric)[summed])
        others = [column for at, column in enumerate(self.columns) if at not in skipped]
        return _Appearance.of(others, row, above if len(above) else below, below)

    def find_marked(self) -> bool:
        """Finds totals wherever they stand, if a word or a gap marks them all, and says if so.

        Together they then add up to the other rows, once for each level of totals.
        """
        named = [column.named_total for column in self.columns if column.named_total is not None]
        masks = [np.any(named, axis=0)] if named else []
        masks += [column.blank for column in self.columns if column.blank is not None]
        for marked in masks:
            if not 0 < marked.sum() < (~marked).sum():
                continue
            stated, sums = self._sums(marked).total, self._sums(~marked)
            for levels in range(1, _MOST_LEVELS + 1):
                agrees, digits = self._evidence(stated / levels, sums)
                if digits >= _DIGITS - _DIGITS_PER_ODDITY:
                    self.is_total = marked
                    if not self._appearance(int(marked.argmax()), agrees).has_key:
                        return True
                    self.is_total = np.zeros(len(marked), bool)
        return False

    def _is_total(self, row: int, sums: _Sums) -> bool:
        """Whether a row is the total of the rows that have these `sums`. A doubt is an error."""
        agrees, digits = self._evidence(self._numbers_in(row), sums)
        if digits < 0:
            return False
        looks = self._appearance(row, agrees)
        is_duplicate = sums.terms[agrees].max() == 1 and not (looks.labels and looks.has_gap)
        oddities = sum([bool(looks.labels), looks.has_gap, looks.has_key is False])
        if looks.has_key or is_duplicate or digits < _DIGITS - _DIGITS_PER_ODDITY * oddities:
            return False
        has_levels = bool(looks.levels) and all(looks.levels)
        if has_levels and looks.has_gap and digits >= _DIGITS:
            raise DataError(
                f"row {self.row_numbers[row]} adds up the rows above it, but has a level as they "
                "do. If it is a total, delete it. If it is not, fill in its empty cells."
            )
        return not has_levels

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

    def find_below_their_rows(self) -> None:
        """Finds each row that sums those since the last total, and then any totals of totals."""
        count = len(self.is_total)
        start = 0
        blocks: list[_Sums] = []  # for each total that no later one sums, its rows' sums
        while True:
            spans = ((row, self._sums(slice(start, row))) for row in self._candidates(start))
            found = next((span for span in spans if self._is_total(*span)), None)
            if found is None:
                return
            start, sums = found
            self.is_total[start] = True
            blocks.append(sums)
            while (start := start + 1) < count and self._joins_blocks(start, blocks):
                self.is_total[start] = True

    def _joins_blocks(self, row: int, blocks: list[_Sums]) -> bool:
        """Whether a row is the total of the last few `blocks`, which then become one."""
        stated = self._numbers_in(row)
        sums = _Sums(*np.zeros((3, len(stated))))
        for first in reversed(range(len(blocks))):
            sums = sums.plus(blocks[first])
            if self._is_total(row, sums):
                blocks[first:] = [sums]
                return True
            if np.all(sums.size > _MOST_TURNOVER * np.abs(stated)):
                break
        return False

    def check_last_row(self) -> None:
        """A last row with a label, and no key or level, is the grand total or else an error.

        That is unless it could be a policy: no word calls it a total, and it is not the largest.
        """
        last = len(self.is_total) - 1
        stated = self._numbers_in(last)
        looks = self._appearance(last, np.zeros(len(stated), bool))
        if self.is_total[last] or not looks.labels or any(looks.levels):
            return
        sums = self._sums(np.flatnonzero(~self.is_total[:last]))
        if self._is_total(last, sums):
            self.is_total[last] = True
            return
        is_named = any(map(_SUMMARY_WORD.search, looks.labels))
        is_huge = looks.has_gap and np.any((stated > sums.total / 2) & (sums.terms > _NEIGHBOURS))
        if (is_named or is_huge) and not looks.has_key:
            raise DataError(
                f"row {self.row_numbers[last]}, {looks.labels[0]!r}, looks like a summary, but is "
                "not the sum of the rows above it. Check that none of those is missing or a "
                "subtotal, and delete it."
            )


def without_totals(row_numbers: Array, columns: Sequence[Column]) -> Array:
    """A mask of the rows that are no totals. The warning of the others has their `row_numbers`."""
    if len(row_numbers) < 3 or all(column.numbers is None for column in columns):
        return np.ones(len(row_numbers), bool)
    search = _TotalSearch(columns, row_numbers)
    if not search.find_marked():
        search.find_below_their_rows()
    search.check_last_row()
    if search.is_total.any():
        rows = describe_rows(pd.Index(row_numbers), search.is_total)
        warn(f"Left out as totals, since they add up other rows: {rows}.")
    return ~search.is_total
