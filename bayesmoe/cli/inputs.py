"""Reading the tables that a command names."""

from dataclasses import asdict

import pandas as pd

from bayesmoe.cli.flags import ReadingFlags
from bayesmoe.data.files.reading import FileTable, read
from bayesmoe.data.files.writing import require_table_format


def read_rows(path: str, reading: ReadingFlags) -> pd.DataFrame:
    """A file's values, indexed by the rows' numbers in it."""
    return read(path, **asdict(reading)).values


def read_rows_if_named(path: str | None, reading: ReadingFlags) -> pd.DataFrame | None:
    """As `read_rows`, for a file that may be left out."""
    return read_rows(path, reading) if path else None


def read_quotes(path: str, reading: ReadingFlags, out: str | None) -> FileTable:
    """A table to be written again with more columns. An `out` that cannot hold it is refused."""
    quotes = read(path, **asdict(reading), with_text=True)
    if out:
        require_table_format(out, len(quotes.values))
    return quotes
