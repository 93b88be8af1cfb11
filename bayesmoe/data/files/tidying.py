"""From a grid of text to a table: which rows are data, and which decimal mark each column has.

In doubt the row stays, since a fit then names its cell, whereas a claim that is left out is lost.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from bayesmoe.data.columns.checked import describe_rows
from bayesmoe.data.files.cells import TextGrid
from bayesmoe.data.files.notation import FileColumn, TextColumn, column_of
from bayesmoe.data.files.totals import without_totals
from bayesmoe.errors import warn
from bayesmoe.numerics.arrays import Array
from bayesmoe.numerics.parallel import each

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


@dataclass(frozen=True)
class TidyGrid:
    """A file's rows of data: their numbers in the file, and each column and its decimal mark."""

    index: pd.Index
    columns: dict[str, FileColumn]
    marks: dict[str, str]

    def _frame(self, convert: Callable[[str], pd.Series]) -> pd.DataFrame:
        """The table of `convert(name)` for each column, worked out on threads."""
        converted = dict(zip(self.columns, each(convert, self.columns)))
        return pd.DataFrame(converted, copy=False).set_axis(self.index)

    def values(self, day_first: bool | None) -> pd.DataFrame:
        """The table with each column in its type."""
        return self._frame(lambda name: self.columns[name].values(self.marks[name], day_first))

    def plain_text(self) -> pd.DataFrame:
        """The table as text, with only the notation of numbers changed."""
        return self._frame(lambda name: self.columns[name].plain_text(self.marks[name]))


def _file_marks(columns: list[FileColumn], decimal: str | None, separator: str | None) -> set[str]:
    """The decimal marks that the file is known to use. Empty if there is reason for doubt.

    They are the stated `decimal`, or else those that some column leaves no doubt of, or else the
    point, if nothing hints at a decimal comma.
    """
    if decimal:
        return {decimal}
    certain = {column.marks[0] for column in columns if len(column.marks) == 1}
    if certain:
        return certain
    has_comma = any(
        isinstance(column, TextColumn) and column.marks and column.first_cell_with(",")
        for column in columns
    )
    # Where commas are free to be decimal ones, the notation is its author's, and may be any.
    return {"."} if separator == "," and not has_comma else set()


def _filled_rows(columns: list[FileColumn], row_count: int) -> Array:
    """A mask of the rows that have any text."""
    filled = np.zeros(row_count, bool)
    for column in columns:
        filled |= ~column.blank_rows
        if filled.all():
            break
    return filled


def _data_rows(row_numbers: Array, columns: list[FileColumn], file_marks: set[str]) -> Array:
    """A mask of the rows that are neither totals nor a row of units. Warns of those that are."""
    found = each(lambda column: column.numbers_if_numeric(file_marks), columns)
    numbers = {column: values for column, values in zip(columns, found) if values is not None}
    kept = without_totals(row_numbers, [own.for_totals(numbers.get(own)) for own in columns])
    units = units_in_first_row(columns, numbers) if len(kept) else []
    if units:
        listed = ", ".join(units)
        warn(f"Row {row_numbers[0]} has no number, so it is left out as a row of units: {listed}.")
        kept[0] = False
    return kept


def _take(
    row_numbers: Array, columns: list[FileColumn], kept: Array
) -> tuple[Array, list[FileColumn]]:
    """The numbers and the columns of the rows that the mask `kept` marks."""
    if kept.all():
        return row_numbers, columns
    return row_numbers[kept], [column.take(kept) for column in columns]


def _by_name(columns: list[FileColumn]) -> dict[str, FileColumn]:
    """The columns by name. One without a name is named as in pandas, or dropped if it is empty."""
    named = {}
    for position, column in enumerate(columns):
        if column.name:
            named[column.name] = column
        elif not column.blank_rows.all():
            named[f"Unnamed: {position}"] = column
    return named


def _warn_of_error_cells(index: pd.Index, columns: dict[str, FileColumn]) -> None:
    places = [
        f"{name} in {describe_rows(index, column.is_error[column.codes])}"
        for name, column in columns.items()
        if isinstance(column, TextColumn) and column.is_error.any()
    ]
    if places:
        warn(f"Cells that hold a spreadsheet's error are read as missing: {'; '.join(places)}.")


def tidy(grid: TextGrid, decimal: str | None) -> TidyGrid:
    """Drop a grid's empty rows, units and totals, and settle any `decimal` mark not given."""
    row_numbers = grid.row_numbers
    stored = grid.stored or [None] * len(grid.names)
    described = zip(grid.names, grid.columns, stored)
    columns = list(each(lambda parts: column_of(*parts, decimal), described))
    row_numbers, columns = _take(row_numbers, columns, _filled_rows(columns, len(row_numbers)))
    is_data = _data_rows(row_numbers, columns, _file_marks(columns, decimal, grid.separator))
    row_numbers, columns = _take(row_numbers, columns, is_data)

    # Without the words of units and totals, more columns may show their mark.
    file_marks = _file_marks(columns, decimal, grid.separator)
    named = _by_name(columns)
    marks = {name: decimal or column.decimal_mark(file_marks) for name, column in named.items()}
    index = pd.Index(row_numbers)
    _warn_of_error_cells(index, named)
    return TidyGrid(index, named, marks)
