"""Reading tables as people really save them."""

import gzip
import io
import re
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from bayesmoe.data import cells
from bayesmoe.data.columns import FROM_FILE, MOST_LEVELS, folded
from bayesmoe.data.files import PathLike
from bayesmoe.errors import DataError

_MISSING = {"", "na", "n/a", "nan", "null", "#n/a", "none"}
_GAPS = " '’\u00a0\u202f\u2009"
_CURRENCY = re.compile(r"^([-+]?)[€$£]\s*|\s*[€$£]$")


def _pattern(decimal: str) -> re.Pattern[str]:
    group = f"[{_GAPS}{',' if decimal == '.' else '.'}]"
    whole = rf"[1-9]\d{{0,2}}(?:{group}\d{{2,3}})*{group}\d{{3}}|[1-9]\d{{0,14}}|0"
    point = re.escape(decimal)
    number = rf"(?:{whole})(?:{point}\d*)?|{point}\d+"
    return re.compile(
        rf"[-+]?(?:(?:{number})(?:e[-+]?\d+)?|inf(?:inity)?)", re.IGNORECASE | re.ASCII
    )


_NUMBER = {decimal: _pattern(decimal) for decimal in ".,"}


@dataclass(frozen=True)
class Table:
    """A file's typed `values`, and its `text` with only the number format made plain.

    Both are indexed by the rows' numbers in the file.
    """

    values: pd.DataFrame
    text: pd.DataFrame


class _Column:
    """Works on a column's distinct cells."""

    def __init__(self, name: str, column: pd.Series) -> None:
        self.name, self.index = name, column.index
        self.codes, self.cells = pd.factorize(column.to_numpy(object))
        self.bare = [_CURRENCY.sub(r"\1", cell).replace("−", "-") for cell in self.cells]
        self.missing = np.array([cell.lower() in _MISSING for cell in self.cells], bool)
        self.fits = {
            decimal: np.array([bool(pattern.fullmatch(cell)) for cell in self.bare], bool)
            for decimal, pattern in _NUMBER.items()
        }
        #: The decimal marks under which every cell is a number.
        self.marks = [m for m, fit in self.fits.items() if fit.any() and (fit | self.missing).all()]

    def _decimal(self, evidence: set[str]) -> str:
        """The column's own mark; or where both fit, as in 1,234, the rest of the file's."""
        if len(self.marks) == 1:
            return self.marks[0]
        if len(evidence) == 1:
            return next(iter(evidence))
        doubtful = [cell for cell in self.bare if "," in cell or "." in cell]
        if self.marks and doubtful:
            raise DataError(
                f"{doubtful[0]!r} in {self.name} could have a decimal mark or a thousands "
                "separator. Say which mark is `decimal`: '.' or ','."
            )
        return "."

    def read(self, evidence: set[str], forced: bool) -> tuple[pd.Series, pd.Series]:
        """The typed column, and its plain text."""
        decimal = next(iter(evidence)) if forced else self._decimal(evidence)
        fits, strip = (
            self.fits[decimal],
            str.maketrans(decimal, ".", _GAPS + ".,".replace(decimal, "")),
        )
        numeric = decimal in self.marks
        if not numeric and fits.sum() < 0.75 * len(fits):
            fits = np.zeros(len(fits), bool)
        plain = [b.translate(strip) if fit else c for b, c, fit in zip(self.bare, self.cells, fits)]
        text = pd.Series(np.array(plain, object)[self.codes], self.index, object)
        if numeric:
            values = np.array([float(cell) if fit else np.nan for cell, fit in zip(plain, fits)])
            whole = all(cell.lstrip("+-").isdigit() for cell in plain)
            return pd.Series(
                values.astype(np.int64 if whole else float)[self.codes], self.index
            ), text
        return self._words(plain), text

    def _words(self, plain: list[str]) -> pd.Series:
        keys = [folded(cell) for cell in plain]
        if keys and set(keys) <= {"true", "false"}:
            return pd.Series(np.array(keys)[self.codes] == "true", self.index)
        if len(set(keys)) <= MOST_LEVELS:  # a level takes its commonest spelling
            usual = {keys[k]: plain[k] for k in np.argsort(np.bincount(self.codes), kind="stable")}
            plain = [usual[key] for key in keys]
        words = np.array([cell or None for cell in plain], object)
        return pd.Series(words[self.codes], self.index).infer_objects()


def _typed(grid: pd.DataFrame, decimal: str | None, separator: str) -> Table:
    columns = [_Column(name, grid[name]) for name in grid]
    evidence = {column.marks[0] for column in columns if len(column.marks) == 1}
    commas = any("," in cell for column in columns if column.marks for cell in column.bare)
    if decimal or (not evidence and not commas and separator != ";"):
        evidence = {decimal or "."}
    read = {column.name: column.read(evidence, forced=bool(decimal)) for column in columns}
    values, text = (pd.DataFrame({n: pair[k] for n, pair in read.items()}) for k in (0, 1))
    return Table(values, text)


def _parquet(content: bytes) -> Table:
    try:
        frame = pd.read_parquet(io.BytesIO(content))
    except (ValueError, OSError) as error:
        raise DataError(f"it is damaged or cut off ({error}).") from None
    frame = frame.reset_index(drop=not any(frame.index.names))
    frame.index += 1
    return Table(frame, frame)


def read(
    path: PathLike,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    sheet: str | None = None,
) -> Table:
    """See `read_table`."""
    try:
        if decimal not in (None, ".", ","):
            raise DataError(f"`decimal` is '.' or ',', not {decimal!r}.")
        content = Path(path).read_bytes()
        content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
        if content.startswith(b"\xd0\xcf\x11\xe0"):
            raise DataError("it is an old or encrypted Excel file. Save it as .xlsx or CSV.")
        if content.startswith(b"PAR1"):
            table = _parquet(content)
        elif content.startswith(b"PK\x03\x04"):
            table = _typed(cells.grid(cells.worksheet(content, sheet), header), decimal, "")
        else:
            records, separator = cells.split(cells.decode(content, encoding), separator)
            table = _typed(cells.grid(records, header), decimal, separator)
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
) -> pd.DataFrame:
    """Read a CSV, Excel or Parquet file, working out how it was saved.

    Titles above the header, empty rows and stray spaces are dropped. Codes with leading zeros stay
    text, and so does `NA` in a column of text. Models match the table's headers and levels in any
    letter case. An ambiguous file raises `DataError`, naming the option that settles it.

    Args:
        path: The file. Its content, not its name, decides the format.
        encoding: Such as `"cp1252"`.
        separator: The character between cells.
        decimal: `"."` or `","`.
        header: The number of the row with the column names, from 1.
        sheet: The worksheet's name.
    """
    return read(path, encoding, separator, decimal, header, sheet).values.reset_index(drop=True)
