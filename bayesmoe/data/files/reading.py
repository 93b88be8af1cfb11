"""Reading tables as people really save them."""

import gzip
import io
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
from pyarrow import parquet

from bayesmoe.data.columns.checked import FROM_FILE, as_frame, is_text, numbers
from bayesmoe.data.columns.levels import spelling
from bayesmoe.data.files.atomic import PathLike
from bayesmoe.data.files.cells import TextGrid
from bayesmoe.data.files.delimited import as_utf8, csv_grid, large_csv_grid
from bayesmoe.data.files.notation import DECIMAL_MARKS
from bayesmoe.data.files.tidying import tidy
from bayesmoe.data.files.totals import Column, without_totals
from bayesmoe.errors import DataError
from bayesmoe.numerics.arrays import Array

#: The bytes of CSV past which Arrow's parser is worth trying.
LARGE = 1_000_000
#: Whether a date starts with its day, for each setting of `dates`.
_DAY_FIRST = {None: None, "day-first": True, "month-first": False}

# The bytes that files of each format start with.
_GZIP = b"\x1f\x8b"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_EXCEL = b"PK\x03\x04"
_PARQUET = b"PAR1"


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
    is_pipe = Path(path).is_fifo()
    codes = (
        np.frombuffer(Path(path).read_bytes(), np.uint8) if is_pipe else np.fromfile(path, np.uint8)
    )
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
        # In nanoseconds, which are the default for Spark's moments, the year 9999 would overflow.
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
            tidied = tidy(grid, decimal)
            table = FileTable(tidied.values(_DAY_FIRST[dates]), tidied.plain_text)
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
