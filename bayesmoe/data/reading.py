"""Reading tables as people really save them."""

import gzip
import io
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import pandas as pd
from pyarrow import parquet

from bayesmoe.data.cells import TextGrid
from bayesmoe.data.columns import FROM_FILE, as_frame, is_text, numbers
from bayesmoe.data.delimited import csv_grid, large_csv_grid
from bayesmoe.data.encodings import decode
from bayesmoe.data.files import PathLike
from bayesmoe.data.notation import DECIMAL_MARKS
from bayesmoe.data.tidying import tidy
from bayesmoe.data.totals import without_totals
from bayesmoe.errors import DataError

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


def _content(path: PathLike) -> bytes:
    """A file's bytes, unpacked if it is gzipped."""
    content = Path(path).read_bytes()
    if content.startswith(_GZIP):
        content = gzip.decompress(content)
    if content.startswith(_OLD_EXCEL):
        raise DataError("it is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    return content


def _parquet_table(content: bytes) -> FileTable:
    """A Parquet file without its totals. A named index becomes columns, and rows count from 1."""
    try:
        frame = as_frame(parquet.read_table(io.BytesIO(content)))
    except (ValueError, OSError) as error:
        raise DataError(f"it is damaged or cut off ({error}).") from None
    frame = frame.reset_index(drop=not any(frame.index.names))
    frame.index += 1
    real_columns = [
        numbers(frame, name)
        for name in frame
        if not is_text(frame[name]) and frame[name].dtype.kind != "c"
    ]
    kept = without_totals(
        frame.index.to_numpy(), real_columns, gaps=lambda row: frame.iloc[row].isna().to_numpy()
    )
    if not kept.all():
        frame = frame[kept]
    return FileTable(frame, lambda: frame)


def _text_grid(
    content: bytes, encoding: str | None, separator: str | None, header: int | None
) -> TextGrid:
    """The cells of a CSV file: by Arrow's parser if it is large and regular, or else Python's."""
    if len(content) > LARGE:
        if encoding or b"\0" in content or not content.isascii():
            content = decode(content, encoding).encode()
        grid = large_csv_grid(content, separator, header)
        return csv_grid(content.decode(), separator, header) if grid is None else grid
    return csv_grid(decode(content, encoding), separator, header)


def read(
    path: PathLike,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    sheet: str | None = None,
    dates: str | None = None,
) -> FileTable:
    """As `read_table`, but keeping the file's text and the rows' numbers in it."""
    try:
        if decimal is not None and decimal not in DECIMAL_MARKS:
            raise DataError(f"`decimal` is '.' or ',', not {decimal!r}.")
        if dates not in _DAY_FIRST:
            raise DataError(f"`dates` is 'day-first' or 'month-first', not {dates!r}.")
        content = _content(path)
        if content.startswith(_PARQUET):
            table = _parquet_table(content)
        else:
            if content.startswith(_EXCEL):
                from bayesmoe.data.excel import excel_grid  # openpyxl is slow to import

                grid = excel_grid(content, sheet, header)
            else:
                grid = _text_grid(content, encoding, separator, header)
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
    Models match the table's headers and levels in any letter case. An ambiguous file raises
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
