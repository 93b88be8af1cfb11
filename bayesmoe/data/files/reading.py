"""Reading a CSV, Excel or Parquet file: which rows are data, and what type each column has.

In doubt a row stays, since a fit then names its cell, whereas a claim that is left out is lost.
"""

import gzip
import io
import re
import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import repeat
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.compute as pc
from pyarrow import parquet

from bayesmoe.data.columns.checked import FROM_FILE, as_frame, describe_rows, is_text, numbers
from bayesmoe.data.columns.levels import spelling
from bayesmoe.data.files.atomic import PathLike
from bayesmoe.data.files.cells import TextGrid
from bayesmoe.data.files.delimited import as_utf8, csv_grid, large_csv_grid
from bayesmoe.data.files.notation import DECIMAL_MARKS, FileColumn, TextColumn, column_of
from bayesmoe.data.files.totals import Column, without_totals
from bayesmoe.errors import DataError, warn
from bayesmoe.numerics.arrays import Array
from bayesmoe.numerics.parallel import each

#: The bytes of CSV past which Arrow's speed is worth more than Python's tolerance of odd files.
LARGE = 1_000_000
#: Whether a date starts with its day, for each setting of `dates`.
_DAY_FIRST = {None: None, "day-first": True, "month-first": False}

# The bytes that files of each format start with.
_GZIP = b"\x1f\x8b"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_EXCEL = b"PK\x03\x04"
_PARQUET = b"PAR1"

#: A first row may hold units if most of this many rows below it have numbers where it has words.
#: Several are needed, since any one may have a gap.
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


@dataclass(frozen=True)
class FileTable:
    """A file's typed `values`, indexed by the rows' numbers in the file."""

    values: pd.DataFrame
    _make_text: Callable[[], pd.DataFrame]

    @cached_property
    def text(self) -> pd.DataFrame:
        """The same cells as the file wrote them, but with numbers in plain notation."""
        return self._make_text()

    def beside(self, more: pd.DataFrame) -> "FileTable":
        """The table with more columns, which have the same index."""
        return FileTable(self.values.join(more), lambda: self.text.join(more))


def _content(path: PathLike) -> Array:
    """A file's bytes, unpacked if it is gzipped. NumPy reads them six times as fast as Python."""
    if Path(path).is_fifo():
        codes = np.frombuffer(Path(path).read_bytes(), np.uint8)
    else:
        codes = np.fromfile(path, np.uint8)
    if _starts_with(codes, _GZIP):
        codes = np.frombuffer(gzip.decompress(codes), np.uint8)
    if _starts_with(codes, _OLD_EXCEL):
        raise DataError("it is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    return codes


def _starts_with(codes: Array, signature: bytes) -> bool:
    return codes[: len(signature)].tobytes() == signature


def _parquet_table(content: bytes) -> FileTable:
    """A Parquet file without its totals. A named index becomes columns, and rows count from 1."""
    try:
        # In nanoseconds, the default for Spark's timestamps, the year 9999 would overflow.
        frame = as_frame(parquet.read_table(io.BytesIO(content), coerce_int96_timestamp_unit="us"))
    except (ValueError, OSError) as error:
        raise DataError(f"it is damaged or cut off ({error}).") from None
    frame.index = pd.RangeIndex(1, len(frame) + 1)

    def described(values: pd.Series) -> Column:
        is_real = not is_text(values) and values.dtype.kind != "c"
        return Column(
            lambda row: "" if pd.isna(values.iloc[row]) is True else spelling(values.iloc[row]),
            numbers(frame, str(values.name)) if is_real else None,
        )

    kept = without_totals(frame.index.to_numpy(), [described(own) for _, own in frame.items()])
    if not kept.all():
        frame = frame[kept]
    return FileTable(frame, lambda: frame)


def _text_grid(
    content: Array, separator: str | None, header: int | None, parse_numbers: bool
) -> TextGrid:
    """The cells of CSV in UTF-8: by Arrow's parser if it is large and regular, or else Python's."""
    is_large = len(content) > LARGE
    grid = large_csv_grid(content, separator, header, parse_numbers) if is_large else None
    return grid or csv_grid(content.tobytes().decode(), separator, header)


def _units_in_first_row(columns: list[FileColumn], numbers: dict[FileColumn, Array]) -> list[str]:
    """The first row's words above numbers if it is a row of units, and else none.

    `numbers` has each row's value, or NaN, for the columns that are mostly numbers.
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


def _file_marks(columns: list[FileColumn], decimal: str | None, separator: str | None) -> set[str]:
    """The decimal marks that the file is known to use. Empty if there is reason for doubt.

    They are the stated `decimal`, or else the marks that some column leaves no doubt of, or else
    the point, if nothing hints at a decimal comma.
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
    filled = np.zeros(row_count, bool)
    for column in columns:
        filled |= ~column.blank_rows
        if filled.all():
            break
    return filled


def _data_rows(row_numbers: Array, columns: list[FileColumn], file_marks: set[str]) -> Array:
    """A mask of the rows that are neither totals nor a row of units. Warns of the others."""
    found = each(lambda column: column.numbers_if_numeric(file_marks), columns)
    numbers = {column: values for column, values in zip(columns, found) if values is not None}
    kept = without_totals(row_numbers, [own.for_totals(numbers.get(own)) for own in columns])
    units = _units_in_first_row(columns, numbers) if len(kept) else []
    if units:
        listed = ", ".join(units)
        warn(f"Row {row_numbers[0]} has no number, so it is left out as a row of units: {listed}.")
        kept[0] = False
    return kept


def _take(
    row_numbers: Array, columns: list[FileColumn], kept: Array
) -> tuple[Array, list[FileColumn]]:
    """The rows that the mask `kept` marks. If that is all of them, nothing is copied."""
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


def _tidy(grid: TextGrid, decimal: str | None, day_first: bool | None) -> FileTable:
    """The grid as a typed table, without its empty rows, units and totals."""
    row_numbers = grid.row_numbers
    stored: Iterable[Array | None] = grid.stored or repeat(None)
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
    errors = [
        f"{name} in {describe_rows(index, column.is_error[column.codes])}"
        for name, column in named.items()
        if isinstance(column, TextColumn) and column.is_error.any()
    ]
    if errors:
        warn(f"Cells that hold a spreadsheet's error are read as missing: {'; '.join(errors)}.")

    def frame(convert: Callable[[str], pd.Series]) -> pd.DataFrame:
        return pd.DataFrame(dict(zip(named, each(convert, named))), copy=False).set_axis(index)

    values = frame(lambda name: named[name].values(marks[name], day_first))
    return FileTable(values, lambda: frame(lambda name: named[name].plain_text(marks[name])))


def read(
    path: PathLike,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    sheet: str | None = None,
    dates: str | None = None,
    with_text: bool = False,
) -> FileTable:
    """As `read_table`, but keeping the rows' numbers in the file, and if asked its `text`."""
    try:
        if decimal is not None and decimal not in DECIMAL_MARKS:
            raise DataError(f"`decimal` is '.' or ',', not {decimal!r}.")
        if dates not in _DAY_FIRST:
            raise DataError(f"`dates` is 'day-first' or 'month-first', not {dates!r}.")
        content = _content(path)
        if _starts_with(content, _PARQUET):
            table = _parquet_table(content.tobytes())
        else:
            if _starts_with(content, _EXCEL):
                from bayesmoe.data.files.workbooks import excel_grid  # openpyxl is slow to import

                grid = excel_grid(content.tobytes(), sheet, header)
            else:
                parse_numbers = not with_text and decimal != ","
                grid = _text_grid(as_utf8(content, encoding), separator, header, parse_numbers)
            del content  # a large file's bytes need not stay in memory beside its table
            table = _tidy(grid, decimal, _DAY_FIRST[dates])
    except (DataError, OSError, EOFError, zlib.error) as error:
        reason = f"{error.strerror}." if isinstance(error, OSError) and error.strerror else error
        raise DataError(f"Cannot read {path}: {reason}") from None
    table.values.attrs[FROM_FILE] = True
    return table


def read_table(
    path: PathLike,
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    sheet: str | None = None,
    dates: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, Excel or Parquet file, working out how it was saved.

    Titles above the header, empty rows and stray spaces are dropped; so are rows of totals and of
    units, with a warning. Codes with leading zeros stay text, and so does `NA` in a column of text.
    Models match the table's headers in any letter case. An ambiguous file raises
    `DataError`, naming the option that settles it.

    Args:
        path: The file. Its content, not its name, decides the format.
        encoding: Such as `"cp1252"`.
        separator: The character between cells.
        decimal: `"."` or `","`.
        header: The number of the row with the column names, from 1.
        sheet: The worksheet's name.
        dates: `"day-first"` or `"month-first"`, for dates such as 03/04/2024.
    """
    table = read(path, encoding, separator, decimal, header, sheet, dates)
    return table.values.reset_index(drop=True)
