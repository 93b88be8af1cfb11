"""Finding a table's rows of totals and subtotals, by their sums.

A row may equal the sum of those above it by chance. So the evidence is counted in digits: a sum
that could have had any of 10⁴ values, and has the right one, agrees in 4 digits. A row needs fewer
if it also looks like a total, by its place or by its gaps.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array
from bayesmoe.data.columns import describe_rows
from bayesmoe.errors import warn

#: Given a row's position, a mask of its gaps: cells that are empty, or words in place of numbers.
type Gaps = Callable[[int], Array]

#: A total needs two rows above it.
_LEAST_ROWS = 3
#: A row's gaps are compared with those of this many rows above it.
_NEIGHBOURS = 8
#: About this many values show how many decimal places a column has, up to `_MOST_PLACES`.
_SAMPLE = 1000
_MOST_PLACES = 9
#: The relative error that is allowed for a sum in floating point.
_TOLERANCE = 1e-9
#: The next total is sought in this many rows, and then in ever more, so that a file with many
#: subtotals is not scanned to its end for each.
_FIRST_SPAN = 256
_SPAN_GROWTH = 32

#: A closing row that sums this many values is a total, however few its digits.
_CONVINCING_TERMS = 8
#: The digits that a row with odd gaps needs, if it sums several values or repeats a single one.
_DIGITS_WITH_GAPS = 2
_DIGITS_WITH_GAPS_OF_ONE_TERM = 4
#: The digits that a row without odd gaps needs, if it is a closing row or any other.
_DIGITS_CLOSING = 4
_DIGITS_ELSEWHERE = 6
#: What such a row needs besides, for each reason to doubt it.
_DIGITS_PER_DOUBT = 2


def _rounding_unit(values: Array) -> float:
    """The last decimal place that a column is written to, such as 0.01, or 0 for whole numbers."""
    sample = values[:: len(values) // _SAMPLE + 1]
    last = np.nan_to_num(values[-1], posinf=0, neginf=0)
    sample = np.append(sample[np.isfinite(sample)], last)
    for places in range(_MOST_PLACES):
        if np.allclose(sample, sample.round(places), rtol=1e-13, atol=0):
            return 10.0**-places if places > 0 else 0.0
    return 10.0**-_MOST_PLACES


def _slack(unit: float, count: Array, total: Array) -> Array:
    """How far a total may be from the sum of `count` values, when all are rounded to `unit`."""
    return unit * (1 + np.sqrt(count)) / 2 + _TOLERANCE * np.abs(total)


def _agreeing_digits(terms: Array, total: float, unit: float, slack: float) -> float:
    """log₁₀ of how many values a total of this size could have had, and been told apart."""
    if unit > 0:
        step = unit
    elif len(terms) > 1:  # sums of multiples of 500 can only be multiples of 500
        step = float(np.gcd.reduce(np.append(terms, total).astype(np.int64)))
    else:
        step = 1.0
    resolution = max(2 * slack, step, _TOLERANCE)
    return max(0.0, np.log10(abs(total) / resolution))


@np.errstate(invalid="ignore")
def _could_be_totals(values: Array, unit: float) -> Array:
    """The positions of the values that are not 0, and are about the sum of all before them."""
    if len(values) > _FIRST_SPAN and np.fmin.reduce(values) >= 0:
        # Once a sum of positive values has passed the largest of them, no row can equal it.
        out_of_reach = 1.01 * np.fmax.reduce(values) + 1
        length = _FIRST_SPAN
        while length < len(values) and np.nansum(values[:length]) <= out_of_reach:
            length *= 4
        values = values[: length + 1]
    sums_before = np.nancumsum(values) - values
    is_near = np.abs(sums_before - values) <= _slack(unit, np.arange(len(values)), values)
    return np.flatnonzero(is_near & (values != 0))


@dataclass
class _Agreement:
    """How well a row agrees with the sums of some rows above it.

    Attributes:
        digits: The digits in which it agrees, over all columns.
        terms: The most values other than 0 that any agreeing column adds up.
        contradicted: Whether some column has a number that is neither the sum nor 0.
    """

    digits: float = 0.0
    terms: int = 0
    contradicted: bool = False

    def suffices_with_gaps(self, closing: bool) -> bool:
        """Whether this makes a total of a row that has odd gaps."""
        if self.terms == 0:
            return False
        needed = _DIGITS_WITH_GAPS if self.terms > 1 else _DIGITS_WITH_GAPS_OF_ONE_TERM
        if self.contradicted:
            needed *= 2
        if closing:
            needed -= 1
        return self.digits >= needed

    def suffices_without_gaps(self, closing: bool) -> bool:
        """Whether this makes a total of a row that looks like any other."""
        if self.terms <= 1:
            return False
        needed = _DIGITS_CLOSING if closing else _DIGITS_ELSEWHERE
        if self.contradicted:
            needed += _DIGITS_PER_DOUBT
        if self.terms == 2:
            needed += _DIGITS_PER_DOUBT
        return self.digits >= needed


class _TotalSearch:
    """One pass down a table's columns of numbers. Rows are named by their positions."""

    def __init__(self, columns: list[Array], gaps: Gaps) -> None:
        self.columns = columns
        self.gaps = gaps
        self.units = [_rounding_unit(values) for values in columns]
        self.row_count = len(columns[0])
        self.totals: list[int] = []

    def _has_odd_gaps(self, row: int) -> bool:
        """Whether a row has a gap where most of the rows just above it have none."""
        above = [self.gaps(neighbour) for neighbour in range(max(0, row - _NEIGHBOURS), row)]
        usually_filled = np.mean(above, axis=0) < 0.5
        return bool(np.any(self.gaps(row) & usually_filled))

    def _agreement(self, row: int, start: int) -> _Agreement:
        """Compare a row with the sums of the rows since `start` that are not totals themselves."""
        skipped = [total - start for total in self.totals if total >= start]
        agreement = _Agreement()
        for values, unit in zip(self.columns, self.units):
            total = values[row]
            if total == 0 or np.isnan(total):
                continue
            terms = np.nan_to_num(np.delete(values[start:row], skipped))
            slack = _slack(unit, len(terms), total)
            if abs(terms.sum() - total) <= slack:
                nonzero = np.count_nonzero(terms)
                agreement.terms = max(agreement.terms, nonzero)
                if nonzero > 1 or len(terms) == 1:
                    agreement.digits += _agreeing_digits(terms, total, unit, slack)
            else:
                agreement.contradicted = True
        return agreement

    def _is_total(self, row: int, start: int) -> bool:
        """Whether a row sums those since `start`, with too many digits for chance."""
        agreement = self._agreement(row, start)
        # A closing row is where a total is expected: at the end, or straight after a subtotal.
        closing = row == self.row_count - 1 or row - 1 in self.totals
        if closing and agreement.terms >= _CONVINCING_TERMS:
            return True
        if self._has_odd_gaps(row):
            return agreement.suffices_with_gaps(closing)
        return agreement.suffices_without_gaps(closing)

    def _candidates(self, start: int, stop: int) -> list[int]:
        """The rows before `stop` where some column is about the sum of its rows since `start`."""
        is_candidate = np.zeros(stop - start, bool)
        for values, unit in zip(self.columns, self.units):
            is_candidate[_could_be_totals(values[start:stop], unit)] = True
        return (start + np.flatnonzero(is_candidate)).tolist()

    def _next_subtotal(self, start: int) -> int | None:
        """The first row that sums the rows since `start`, if any does."""
        span = _FIRST_SPAN
        stop = start
        while stop < self.row_count:
            stop = min(start + span, self.row_count)
            for row in self._candidates(start, stop):
                if self._is_total(row, start):
                    return row
            span *= _SPAN_GROWTH
        return None

    def _first_block_summed(self, row: int, block_starts: list[int]) -> int | None:
        """If a row that follows a subtotal sums the last few blocks, the index of their first."""
        if row == self.row_count:
            return None
        if not self._has_odd_gaps(row) and row != self.row_count - 1:
            return None
        for block in reversed(range(len(block_starts))):
            if self._is_total(row, block_starts[block]):
                return block
        return None

    def run(self) -> list[int]:
        """Each subtotal, any totals of subtotals straight after it, and a final grand total."""
        block_starts = [0]
        while (subtotal := self._next_subtotal(block_starts[-1])) is not None:
            self.totals.append(subtotal)
            row = subtotal + 1
            while (block := self._first_block_summed(row, block_starts)) is not None:
                self.totals.append(row)
                del block_starts[block + 1 :]  # the blocks that it sums become one
                row += 1
            block_starts.append(row)
        last = self.row_count - 1
        if self.totals and block_starts[-1] <= last and self._is_total(last, 0):
            self.totals.append(last)
        return self.totals


def without_totals(row_numbers: Array, columns: list[Array], gaps: Gaps) -> Array:
    """A mask of the rows that do not add up those above them. Warns of the rows that do.

    Args:
        row_numbers: Each row's number in its file, for the warning.
        columns: The table's columns of numbers, with NaN where a row has none.
        gaps: Gives the mask of a row's gaps.
    """
    kept = np.ones(len(row_numbers), bool)
    if columns and len(row_numbers) >= _LEAST_ROWS:
        kept[_TotalSearch(columns, gaps).run()] = False
    if not kept.all():
        warn(
            "Left out as totals, since they add up the rows above them: "
            f"{describe_rows(pd.Index(row_numbers), ~kept)}."
        )
    return kept
