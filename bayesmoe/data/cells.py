"""From the bytes of a CSV or Excel file to a grid of text under its header."""

import codecs
import csv
import io
import re
from collections import Counter
from datetime import datetime
from itertools import islice
from typing import Any

import pandas as pd

from bayesmoe.errors import DataError, nearest

type Records = list[tuple[int, list[str]]]  # each row's number in the file, and its cells

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SEPARATORS = "\t;,|"
_BLANKS = " \t\r\n\u00a0\u202f\u200b\ufeff\x1a"


def _encoding(content: bytes) -> str:
    for mark, name in _MARKS:
        if content.startswith(mark):
            return name
    head = content[:2000]
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        return _legacy_encoding(content)
    return "utf-8"


def _legacy_encoding(content: bytes) -> str:
    """Accented Latin letters stand alone; in other scripts, whole words are beyond ASCII."""
    runs = re.findall(rb"[\x80-\xff]+", content[:2_000_000])
    if sum(map(len, runs)) > 2.5 * len(runs):
        from charset_normalizer import from_bytes

        if best := from_bytes(content).best():
            return best.encoding
    found = b"".join(runs)
    candidates = ("cp1252", "mac_roman", "cp850")
    common = "éèêëàâäáãçîïíôöóõùûüúñßåæøÉÈÎÄÖÜÅØ€£\u00a0–—’"
    return max(candidates, key=lambda name: sum(c in common for c in found.decode(name, "ignore")))


def decode(content: bytes, encoding: str | None) -> str:
    """A file's text."""
    try:
        text = content.decode(encoding or _encoding(content))
    except (UnicodeError, LookupError) as error:
        raise DataError(f"its text cannot be decoded ({error}). Name its `encoding`.") from None
    if "\0" in text:
        raise DataError("it is not CSV, Excel or Parquet. If it is text, name its `encoding`.")
    return text.lstrip("\ufeff")


def _records(text: str, separator: str, most: int | None = None) -> Records:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    try:
        cells = ([cell.strip(_BLANKS) for cell in row] for row in islice(reader, most))
        return [(number, row) for number, row in enumerate(cells, 1) if any(row)]
    except csv.Error as error:
        raise DataError(f"line {reader.line_num} is malformed ({error}).") from None


def _regularity(records: Records) -> tuple[float, bool]:
    """The share of rows with the usual number of cells, and whether a header has that many."""
    widths = Counter(len(row) for _, row in records)
    width, count = max(widths.items(), key=lambda item: (item[1], item[0]))
    first = next(row for _, row in records if len(row) == width)
    named = width > 1 and not any(re.search(r"^[-\d.]+$|[;\t|]", cell) for cell in first)
    return (count / len(records) if named else 0.0), width > 1


def split(text: str, separator: str | None) -> tuple[Records, str]:
    """The rows that are not empty, and the separator."""
    if declared := re.match(r'"?sep=(.)"?[;,]*(?=[\r\n])', text, re.IGNORECASE):
        separator, text = separator or declared[1], text[declared.end() :]
    if not text.strip(_BLANKS + _SEPARATORS):
        raise DataError("it is empty.")
    if separator is None:
        scores = {
            s: _regularity(_records(text[:200_000], s, 200) or [(0, [""])]) for s in _SEPARATORS
        }
        separator = max(scores, key=lambda s: scores[s][0])
        if not scores[separator][0]:  # one column, or no header: a comma may be a decimal one
            separator = next((s for s in "\t;|" if scores[s][1]), "\t")
    if len(separator := separator.replace("\\t", "\t")) != 1:
        raise DataError(f"`separator` is one character, not {separator!r}.")
    records = _records(text, separator)
    if "\n" in records[-1][1][-1] and text.count('"') % 2:
        raise DataError(f"row {records[-1][0]} opens a quotation mark that is never closed.")
    return records, separator


def _cell_text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, int) and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))
    if isinstance(value, float):  # an exponent marks it as a number in every locale
        return f"{value!r}e0" if re.fullmatch(r"-?\d{1,3}\.\d{3}", repr(value)) else repr(value)
    return "" if value is None else str(value).strip(_BLANKS)


def worksheet(content: bytes, sheet: str | None) -> Records:
    """The rows of the named sheet, or of the only one that holds a table."""
    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = {}
        for own in (own for own in book.worksheets if sheet in (None, own.title)):
            own.reset_dimensions()
            rows = ([_cell_text(cell) for cell in row] for row in own.iter_rows())
            sheets[own.title] = [(number, row) for number, row in enumerate(rows, 1) if any(row)]
    except Exception as error:  # openpyxl passes on whatever zipfile and the XML parser raise
        raise DataError(f"it is damaged, or no Excel workbook ({error}).") from None
    if not sheets:
        raise DataError(f"it has no sheet {sheet!r}.{nearest(sheet, book.sheetnames)}")
    filled = [name for name, rows in sheets.items() if rows]
    tables = [name for name in filled if sum(sum(map(bool, r)) > 1 for _, r in sheets[name]) > 1]
    if len(tables or filled) != 1:
        listed = f"it has the sheets {', '.join(tables or filled)}. Choose one with `sheet`."
        raise DataError(listed if filled else "it is empty.")
    records = sheets[(tables or filled)[0]]
    width = max(len(row) for _, row in records)
    return [(number, row + [""] * (width - len(row))) for number, row in records]


def _header_position(records: Records) -> int:
    """The first row about as full as the table's. A title above it has fewer cells."""
    filled = [sum(map(bool, row)) for _, row in records[:200]]
    usual = max(Counter(filled).items(), key=lambda item: (item[1], item[0]))[0]
    least = min(max(2, usual - 1), max(filled))
    width = Counter(len(row) for _, row in records[:200]).most_common(1)[0][0]
    fitting = (k for k, n in enumerate(filled) if n >= least and len(records[k][1]) >= width - 1)
    return next((k for k in fitting if not records[k][1][0].startswith("# ")), 0)


def grid(records: Records, header: int | None) -> pd.DataFrame:
    """The cells below the header, indexed by their row numbers in the file."""
    numbers = [number for number, _ in records]
    if header is not None and header not in numbers:
        raise DataError(f"row {header} is empty, so it cannot be the `header`.")
    position = _header_position(records) if header is None else numbers.index(header)
    names, body = records[position][1], records[position + 1 :]
    if header is None and all(re.fullmatch(r"[-\d.,]*", name) for name in names):
        raise DataError("it has no row of column names. If it has, give its number as `header`.")
    width = max(k for k, name in enumerate(names) if name) + 1
    for number, row in body:
        if len(row) < width or any(row[width:]):
            raise DataError(
                f"row {number} has {len(row)} cells where the header has {width}. The file may be "
                "cut off, or need another `separator` or `header`."
            )
    names = [" ".join(name.split()) for name in names[:width]]
    for name in {name for name in names if name and names.count(name) > 1}:
        raise DataError(f"it has two columns named {name!r}.")
    cells = pd.DataFrame(
        [row[:width] for _, row in body], numbers[position + 1 :], range(width), object
    )
    kept = [k for k, name in enumerate(names) if name or (cells[k] != "").any()]
    return cells[kept].set_axis([names[k] or f"Unnamed: {k}" for k in kept], axis=1)
