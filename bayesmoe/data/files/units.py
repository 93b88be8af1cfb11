"""Telling a row of units under the header from a first row of data that has words for numbers.

In doubt the row stays, since a fit then names its cell, whereas a claim that is left out is lost.
"""

import re

import numpy as np
import pyarrow.compute as pc

from bayesmoe.data.files.notation import FileColumn, TextColumn
from bayesmoe.numerics.arrays import Array

#: A first row may hold units if most of this many rows below it have numbers where it has words.
_ROWS_BELOW = 8
_DASHES = ("-", "–")
#: A currency, a percentage, a length of time or a measure, alone or among other words.
_UNIT = re.compile(
    r"[€$£¥%]|\b[kmt]?(eur|euros?|usd|gbp|chf|cad|aud|sek|nok|dkk|pln|czk|jpy|cny|inr|brl|zar)\b"
    r"|\b(years?|yrs?|months?|days?|jahre|ans|années|años|anni|jaar|km|kg|kw|hp|cc|count)\b",
    re.IGNORECASE,
)
#: A digit of an amount or a key, as in `1200 EUR` or `P1`, but not that of `m2`.
_DATA_DIGIT = re.compile(r"(?<!m)\d")


def units_in_first_row(columns: list[FileColumn], numbers: dict[FileColumn, Array]) -> list[str]:
    """The first row's words above numbers if it is a row of units, and else none.

    Args:
        columns: All of the table's.
        numbers: Each row's value in the columns that are mostly numbers, or NaN.
    """
    if not all(np.isnan(values[0]) for values in numbers.values()):
        return []
    first_row = [column.text_at(0) for column in columns]
    if len(columns) > 1 and set(first_row) <= {"", *_DASHES}:  # it says that none has a unit
        return [text for text in first_row if text]
    with_numbers_below = [
        column
        for column, values in numbers.items()
        if len(values) > 2 and np.isnan(values[1 : 1 + _ROWS_BELOW]).mean() < 0.5
    ]
    words = [column.text_at(0) for column in with_numbers_below if _is_filled(column)]
    if not words or any(map(_DATA_DIGIT.search, words)):
        return []
    other_filled = [column for column in columns if column not in numbers and _is_filled(column)]
    if any(map(_starts_with_data, other_filled)):
        return []
    has_only_these_words = len(columns) > 1 and not other_filled
    return words if has_only_these_words or any(map(_UNIT.search, words)) else []


def _is_filled(column: FileColumn) -> bool:
    """Whether the first row has more than a blank, a dash or a word such as `NA`."""
    return column.text_at(0) not in ("", *_DASHES)


def _starts_with_data(column: FileColumn) -> bool:
    """Whether a column of text starts with a key, a date, or a level that later rows have too."""
    assert isinstance(column, TextColumn)
    first = column.text_at(0)
    is_first = np.asarray(pc.equal(column.cells, first))
    return any(map(str.isdigit, first)) or is_first[column.codes].sum() > 1
