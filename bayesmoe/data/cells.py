"""From the bytes of a CSV or Excel file to a grid of text under its header."""

import csv
import io
import re
import zipfile
from collections import Counter
from datetime import datetime, timedelta
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from bayesmoe.arrays import Array
from bayesmoe.errors import DataError, nearest

type Records = list[tuple[int, list[str]]]  # each row's number in the file, and its cells
type Grid = tuple[Array, list[tuple[str, Any]]]  # those numbers, and each column's name and text

_HEAD = 200_000  # bytes from which the form of a file is worked out
_SEPARATORS = "\t;,|"
BLANKS = " \t\r\n\u00a0\u202f\u200b\ufeff\x1a"


def _records(text: str, separator: str, most: int | None = None) -> Records:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    try:
        cells = ([cell.strip(BLANKS) for cell in row] for row in islice(reader, most))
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
    if not text.strip(BLANKS + _SEPARATORS):
        raise DataError("it is empty.")
    if separator is None:
        scores = {
            s: _regularity(_records(text[:_HEAD], s, 200) or [(0, [""])]) for s in _SEPARATORS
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
    if isinstance(value, timedelta):
        return str(pd.Timedelta(value))
    if isinstance(value, int) and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))
    if isinstance(value, float):  # an exponent marks it as a number in every locale
        return f"{value!r}e0" if re.fullmatch(r"-?\d{1,3}\.\d{3}", repr(value)) else repr(value)
    return "" if value is None else str(value).strip(BLANKS)


def _require_values(content: bytes, title: str) -> None:
    """A program that writes formulas leaves their values for a spreadsheet to work out."""
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
        if not any(re.search(rb"<(\w+:)?f[ >/]", part) for part in parts):
            return
    sheets = [
        openpyxl.load_workbook(io.BytesIO(content), True, data_only=only)[title]
        for only in (False, True)
    ]
    for own in sheets:
        own.reset_dimensions()
    pairs = (pair for rows in zip(*(own.iter_rows() for own in sheets)) for pair in zip(*rows))
    # A formula that gives empty text has no value either, but its type says that it was worked out.
    lacking = [
        a.coordinate
        for a, b in pairs
        if a.data_type == "f" and b.value is None and b.data_type not in ("s", "str")
    ]
    if lacking:
        raise DataError(
            f"{len(lacking):,} of its formulas have no stored value (first: {lacking[0]}). Open it "
            "in a spreadsheet program and save it again."
        )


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
    records = sheets[title := (tables or filled)[0]]
    _require_values(content, title)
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


def heading(records: Records, header: int | None) -> tuple[int, list[str]]:
    """The header's position among the records, and its names."""
    numbers = [number for number, _ in records]
    if header is not None and header not in numbers:
        raise DataError(f"row {header} is empty, so it cannot be the `header`.")
    position = _header_position(records) if header is None else numbers.index(header)
    names = records[position][1]
    if header is None and all(re.fullmatch(r"[-\d.,]*", name) for name in names):
        raise DataError("it has no row of column names. If it has, give its number as `header`.")
    names = [
        " ".join(name.split()) for name in names[: max(k for k, n in enumerate(names) if n) + 1]
    ]
    for name in {name for name in names if name and names.count(name) > 1}:
        raise DataError(f"it has two columns named {name!r}.")
    return position, names


def grid(records: Records, header: int | None) -> Grid:
    """The cells below the header."""
    position, names = heading(records, header)
    body, width = records[position + 1 :], len(names)
    for number, row in body:
        if len(row) < width or any(row[width:]):
            raise DataError(
                f"row {number} has {len(row)} cells where the header has {width}. The file may be "
                "cut off, or need another `separator` or `header`."
            )
    columns = [pa.array([row[k] for _, row in body], pa.string()) for k in range(width)]
    return np.array([number for number, _ in body], int), list(zip(names, columns))


def large_grid(
    content: bytes, separator: str | None, header: int | None
) -> tuple[Grid, str] | None:
    """The same from UTF-8 by Arrow's parser, and the separator. `None` for an irregular file."""
    head = content[: content.rfind(b"\n", 0, _HEAD) + 1].decode()
    quoted = b'"' in content
    if head.count('"') % 2 or (quoted and (b' "' in content or content.count(b'"') % 2)):
        return None
    records, separator = split(head, separator)
    if (header or 0) > len(records) or len(records) < 3:
        return None
    position, names = heading(records, header)
    (skipped, first), body = records[position], [row for _, row in records[position + 1 :]]
    if len(first) != len(names) or any(
        "\n" in cell or "\r" in cell for _, row in records[: position + 1] for cell in row
    ):
        return None
    few = [2 * len({row[k] for row in body if k < len(row)}) < len(body) for k in range(len(names))]
    types = {
        str(k): pa.dictionary(pa.int32(), pa.string()) if own else pa.string()
        for k, own in enumerate(few)
    }
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(content),
            arrow_csv.ReadOptions(skip_rows=skipped, column_names=list(types), block_size=2**23),
            arrow_csv.ParseOptions(
                delimiter=separator, newlines_in_values=quoted, ignore_empty_lines=False
            ),
            arrow_csv.ConvertOptions(check_utf8=False, column_types=types),
        )
    except pa.ArrowInvalid:
        return None
    return (np.arange(len(table)) + skipped + 1, list(zip(names, table.columns))), separator
