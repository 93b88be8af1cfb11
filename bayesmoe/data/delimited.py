"""From the text of a CSV file to a grid: by Python's parser, or if it is regular, by Arrow's."""

import csv
import io
import re
from itertools import chain, islice

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from bayesmoe.data.cells import (
    BLANKS,
    HEAD_ROWS,
    FileRows,
    TextGrid,
    below_header,
    column_names,
    header_position,
    usual,
)
from bayesmoe.errors import DataError

#: The bytes from which the form of a file is worked out.
_HEAD_BYTES = 200_000
#: The bytes that Arrow parses at a time.
_BLOCK_BYTES = 2**23
#: With fewer rows in its head than this, a file's form is too uncertain to hand to Arrow.
_LEAST_HEAD_ROWS = 3
_SEPARATORS = "\t;,|"
#: A first line such as `sep=;`, by which a file tells Excel its separator.
_DECLARATION = re.compile(r'"?sep=(?P<separator>.)"?[;,]*(?=[\r\n])', re.IGNORECASE)
#: A cell that is no column's name: a number, or text with another separator in it.
_NO_NAME = re.compile(r"^[-\d.]+$|[;\t|]")


def _parse(text: str, separator: str, most_rows: int | None = None) -> FileRows:
    """The text's rows, or its first `most_rows`, with blanks stripped from each cell."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    stripped = ([cell.strip(BLANKS) for cell in row] for row in islice(reader, most_rows))
    try:
        return FileRows.without_empty(stripped)
    except csv.Error as error:
        raise DataError(f"line {reader.line_num} is malformed ({error}).") from None


def _usual_width(rows: FileRows) -> int:
    """The commonest number of cells in a row."""
    return usual(map(len, rows.cells)) if rows else 0


def _regularity(rows: FileRows) -> float:
    """The share of rows with the usual width, or 0 if the first of those could be no header."""
    width = _usual_width(rows)
    if width <= 1:
        return 0.0
    regular = [row for row in rows.cells if len(row) == width]
    if any(_NO_NAME.search(cell) for cell in regular[0]):
        return 0.0
    return len(regular) / len(rows)


def _guess_separator(text: str) -> str:
    """The separator that splits the top of the text into the most regular table."""
    head = text[:_HEAD_BYTES]
    parsed = {separator: _parse(head, separator, HEAD_ROWS) for separator in _SEPARATORS}
    scores = {separator: _regularity(rows) for separator, rows in parsed.items()}
    best = max(scores, key=lambda separator: scores[separator])
    if scores[best] > 0:
        return best
    # There is one column, or no header, so a comma may be a decimal one.
    for separator in "\t;|":
        if _usual_width(parsed[separator]) > 1:
            return separator
    return "\t"


def _has_line_end(cell: str) -> bool:
    return "\n" in cell or "\r" in cell


def _split(text: str, separator: str | None) -> tuple[FileRows, str]:
    """The rows that are not empty, and the separator: as given, as declared, or as guessed."""
    declaration = _DECLARATION.match(text)
    if declaration:
        separator = separator or declaration["separator"]
        text = text[declaration.end() :]
    if not text.strip(BLANKS + _SEPARATORS):
        raise DataError("it is empty.")
    if separator is None:
        separator = _guess_separator(text)
    separator = separator.replace("\\t", "\t")
    if len(separator) != 1:
        raise DataError(f"`separator` is one character, not {separator!r}.")
    rows = _parse(text, separator)
    if not rows:  # every cell is a pair of quotation marks
        raise DataError("it is empty.")
    last_cell = rows.cells[-1][-1]
    if _has_line_end(last_cell) and text.count('"') % 2:
        raise DataError(f"row {rows.numbers[-1]} opens a quotation mark that is never closed.")
    return rows, separator


def csv_grid(text: str, separator: str | None, header: int | None) -> TextGrid:
    """The cells below the header. A `separator` or `header` of `None` is worked out."""
    rows, separator = _split(text, separator)
    return below_header(rows, header, separator)


def _arrow_types(sample: list[list[str]], width: int) -> dict[str, pa.DataType]:
    """Each column's type, by its position as text: a dictionary if the sample's cells repeat."""
    types = {}
    for column in range(width):
        distinct = {row[column] for row in sample if column < len(row)}
        repeats = len(distinct) < len(sample) / 2
        types[str(column)] = pa.dictionary(pa.int32(), pa.string()) if repeats else pa.string()
    return types


def large_csv_grid(content: bytes, separator: str | None, header: int | None) -> TextGrid | None:
    """`csv_grid` of UTF-8 by Arrow's parser, or `None` if the file is too irregular for that."""
    last_line_end = max(content.rfind(end, 0, _HEAD_BYTES) for end in (b"\n", b"\r"))
    head = content[: last_line_end + 1].decode()
    if len(head.strip(BLANKS + _SEPARATORS).splitlines()) < _LEAST_HEAD_ROWS:
        return None
    if head.count('"') % 2:
        return None  # the head ends inside a cell
    has_quotes = b'"' in content
    if has_quotes and (b' "' in content or content.count(b'"') % 2):
        return None  # Arrow neither skips a space before a quotation mark, nor refuses an open one

    rows, separator = _split(head, separator)
    if len(rows) < max(_LEAST_HEAD_ROWS, header or 0):
        return None
    position = header_position(rows, header)
    names = column_names(rows.cells[position])
    if len(rows.cells[position]) != len(names):
        return None  # the header ends in empty cells
    skipped_cells = chain.from_iterable(rows.cells[: position + 1])
    if any(map(_has_line_end, skipped_cells)):
        return None  # Arrow skips lines, not rows

    header_number = rows.numbers[position]
    types = _arrow_types(rows.cells[position + 1 :], len(names))
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(content),
            arrow_csv.ReadOptions(
                skip_rows=header_number, column_names=list(types), block_size=_BLOCK_BYTES
            ),
            arrow_csv.ParseOptions(
                delimiter=separator, newlines_in_values=has_quotes, ignore_empty_lines=False
            ),
            arrow_csv.ConvertOptions(check_utf8=False, column_types=types),
        )
    except pa.ArrowInvalid:
        return None
    return TextGrid(np.arange(len(table)) + header_number + 1, names, table.columns, separator)
