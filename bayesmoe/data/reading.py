"""Reading tables as people really save them."""

import gzip
import io
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array
from bayesmoe.data import cells
from bayesmoe.data.columns import FROM_FILE, counted, is_text, numbers
from bayesmoe.data.encodings import decode
from bayesmoe.data.files import PathLike
from bayesmoe.data.notation import Column
from bayesmoe.data.totals import total_rows
from bayesmoe.errors import DataError, warn
from bayesmoe.parallel import each

LARGE = 1_000_000  # bytes, past which Arrow's parser is worth trying
_ORDERS = {None: None, "day-first": True, "month-first": False}


@dataclass(frozen=True)
class Table:
    """A file's typed `values`, indexed by the rows' numbers in the file."""

    values: pd.DataFrame
    _text: Callable[[], pd.DataFrame]

    @cached_property
    def text(self) -> pd.DataFrame:
        """Its text, with only the number format made plain."""
        return self._text()

    def beside(self, more: pd.DataFrame) -> "Table":
        """The table with more columns."""
        return Table(self.values.join(more), lambda: self.text.join(more))


def _without_totals(rows: Array, columns: list[Array], shape: Callable[[int], Array]) -> Array:
    """Which rows are no totals. `shape(row)` says which of a row's cells are empty or words."""

    def odd(row: int) -> bool:
        usual = np.mean([shape(k) for k in range(max(0, row - 8), row)], axis=0) < 0.5
        return bool(np.any(shape(row) & usual))

    kept = np.ones(len(rows), bool)
    kept[total_rows(columns, odd)] = False
    if not kept.all():
        warn(
            "Left out as totals, since they add up the rows above them: "
            f"{counted(pd.Index(rows), ~kept)}."
        )
    return kept


def _evidence(columns: list[Column], decimal: str | None, separator: str) -> set[str]:
    """The decimal marks that some column leaves no doubt of."""
    evidence = {column.marks[0] for column in columns if len(column.marks) == 1}
    if decimal or not (
        evidence or separator == ";" or any(c.marks and c.example(",") for c in columns)
    ):
        return {decimal or "."}
    return evidence


def _data_rows(rows: Array, columns: list[Column], evidence: set[str]) -> Array:
    """Which rows are neither totals nor a row of units."""
    marks = [
        max(".,", key=lambda mark: (own.fits[mark].sum(), mark in evidence)) for own in columns
    ]
    numeric = [(own, mark) for own, mark in zip(columns, marks) if own.is_numeric(mark)]
    values, kept = [own.numbers(mark) for own, mark in numeric], np.ones(len(rows), bool)

    def cell(own: Column, row: int) -> int:
        return row if isinstance(own.codes, slice) else own.codes[row]

    def shape(row: int) -> Array:
        return np.array(
            [own.blank[cell(own, row)] for own in columns] + [np.isnan(x[row]) for x in values]
        )

    steady = [
        own for (own, _), x in zip(numeric, values) if len(x) > 2 and np.isnan(x[1:9]).mean() < 0.5
    ]
    if (
        steady
        and all(np.isnan(x[0]) for x in values)
        and not all(own.missing[cell(own, 0)] for own in steady)
    ):
        units = ", ".join(filter(None, (own.cells[cell(own, 0)].as_py() for own in steady)))
        warn(f"Row {rows[0]} has no number, so it is left out as a row of units: {units}.")
        kept[0] = False
    return kept & _without_totals(rows, values, shape)


def _kept(rows: Array, columns: list[Column], kept: Array) -> tuple[Array, list[Column]]:
    return (rows, columns) if kept.all() else (rows[kept], [own.take(kept) for own in columns])


def _typed(grid: cells.Grid, decimal: str | None, separator: str, day_first: bool | None) -> Table:
    rows, columns = grid[0], list(each(lambda own: Column(*own), grid[1]))
    filled = np.zeros(len(rows), bool)
    for own in sorted(columns, key=lambda own: own.blank.any()):
        filled = filled if filled.all() else filled | ~own.blank[own.codes]
    rows, columns = _kept(rows, columns, filled)
    evidence = _evidence(columns, decimal, separator)
    rows, columns = _kept(rows, columns, _data_rows(rows, columns, evidence))
    named = {
        own.name or f"Unnamed: {k}": own
        for k, own in enumerate(columns)
        if own.name or not own.blank.all()
    }
    evidence, index = _evidence(columns, decimal, separator), pd.Index(rows)
    marks = {name: decimal or own.decimal(evidence) for name, own in named.items()}
    if errors := [
        f"{name} in {counted(index, own.errors[own.codes])}"
        for name, own in named.items()
        if own.errors.any()
    ]:
        warn(f"Cells that hold a spreadsheet's error are read as missing: {'; '.join(errors)}.")

    def table(read: Callable[[str], pd.Series]) -> pd.DataFrame:
        return pd.DataFrame(dict(zip(named, each(read, named))), copy=False).set_axis(index)

    values = table(lambda name: named[name].values(marks[name], day_first))
    return Table(values, lambda: table(lambda name: named[name].plain_text(marks[name])))


def _parquet(content: bytes) -> Table:
    try:
        frame = pd.read_parquet(io.BytesIO(content))
    except (ValueError, OSError) as error:
        raise DataError(f"it is damaged or cut off ({error}).") from None
    frame = frame.reset_index(drop=not any(frame.index.names))
    frame.index += 1
    values = [
        numbers(frame, name)
        for name in frame
        if not is_text(frame[name]) and frame[name].dtype.kind != "c"
    ]
    kept = _without_totals(
        frame.index.to_numpy(), values, lambda row: frame.iloc[row].isna().to_numpy()
    )
    return Table(frame := frame if kept.all() else frame[kept], lambda: frame)


def _text_grid(
    content: bytes, encoding: str | None, separator: str | None, header: int | None
) -> Any:
    if len(content) > LARGE:
        if encoding or b"\0" in content or not content.isascii():
            content, encoding = decode(content, encoding).encode(), "utf-8"
        if found := cells.large_grid(content, separator, header):
            return found
    records, separator = cells.split(decode(content, encoding), separator)
    return cells.grid(records, header), separator


def read(
    path: PathLike,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    sheet: str | None = None,
    dates: str | None = None,
) -> Table:
    """See `read_table`."""
    try:
        if decimal not in (None, ".", ","):
            raise DataError(f"`decimal` is '.' or ',', not {decimal!r}.")
        if dates not in _ORDERS:
            raise DataError(f"`dates` is 'day-first' or 'month-first', not {dates!r}.")
        content = Path(path).read_bytes()
        content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
        if content.startswith(b"\xd0\xcf\x11\xe0"):
            raise DataError("it is an old or encrypted Excel file. Save it as .xlsx or CSV.")
        if content.startswith(b"PAR1"):
            table = _parquet(content)
        elif content.startswith(b"PK\x03\x04"):
            table = _typed(
                cells.grid(cells.worksheet(content, sheet), header), decimal, "", _ORDERS[dates]
            )
        else:
            grid, separator = _text_grid(content, encoding, separator, header)
            del content
            table = _typed(grid, decimal, str(separator), _ORDERS[dates])
    except (DataError, OSError, EOFError, zlib.error) as error:
        reason = f"{error.strerror}." if getattr(error, "strerror", None) else error  # type: ignore[union-attr]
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
    units, with a warning. Codes with leading zeros stay
    text, and so does `NA` in a column of text. Models match the table's headers and levels in any
    letter case. An ambiguous file raises `DataError`, naming the option that settles it.

    Args:
        path: The file. Its content, not its name, decides the format.
        encoding: Such as `"cp1252"`.
        separator: The character between cells.
        decimal: `"."` or `","`.
        header: The number of the row with the column names, from 1.
        sheet: The worksheet's name.
        dates: `"day-first"` or `"month-first"`, for dates such as 03/04/2024.
    """
    return read(path, encoding, separator, decimal, header, sheet, dates).values.reset_index(
        drop=True
    )
