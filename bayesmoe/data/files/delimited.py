"""From the bytes of a CSV file to a grid: by Python's parser, or if it is regular, by Arrow's."""

import csv
import io
import re
from functools import partial
from itertools import chain, islice

import chardet
import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from bayesmoe.data.files.cells import (
    BLANKS,
    HEAD_ROWS,
    FileRows,
    TextGrid,
    below_header,
    column_names,
    header_position,
    usual,
)
from bayesmoe.data.files.notation import has_long_numbers, shows_decimal_point
from bayesmoe.errors import DataError, warn
from bayesmoe.numerics.arrays import Array, batches

#: The bytes from which a file's format is detected: room for `HEAD_ROWS` rows of 1,000 bytes.
_HEAD_BYTES = 200_000
#: The rows from which each column's type is guessed. A wrong guess costs only a second parse.
_SAMPLE_ROWS = 500
#: The bytes that Arrow parses at a time, which is its default.
_BLOCK_BYTES = 2**20
#: Without a header and two rows in its head, a file's format is too uncertain to hand to Arrow.
_LEAST_HEAD_ROWS = 3
_SEPARATORS = "\t;,|"
#: A first line such as `sep=;`, by which a file tells Excel its separator.
_DECLARATION = re.compile(r'"?sep=(?P<separator>.)"?[;,]*(?=[\r\n])', re.IGNORECASE)
_NUMERAL = re.compile(r"[-+\d.]*")
#: What a table may have been saved in: Unicode, and the usual Windows, Mac, DOS and Asian pages.
_ENCODINGS = (
    *("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"),
    *(f"cp{page}" for page in range(1250, 1258)),
    *("mac-roman", "cp850", "cp866", "koi8-r", "cp932", "gb18030", "big5", "cp949"),
)
_ACCENTED_WORD = re.compile(r"\w{0,20}[^\0-\x7f]+\w{0,20}")
#: What a disk leaves of a sector that was never written.
_LOST_SECTOR = bytes(512)
#: The bytes that are searched at once for leading zeros, so that they stay in cache.
_SEARCHED_BYTES = 2**18


def as_utf8(codes: Array, encoding: str | None) -> Array:
    """A file's bytes as those of its text in UTF-8. Without an `encoding`, chardet chooses one."""
    if not encoding and codes.view(np.int8).min(initial=1) > 0:
        return codes  # it is ASCII, so a large file need not be copied
    content = codes.tobytes()
    if _LOST_SECTOR in content:
        raise DataError("it is damaged, or is no table: a block of it is all zeros.")
    detected = partial(chardet.detect, include_encodings=_ENCODINGS, compat_names=False)
    chosen = encoding or detected(content, max_bytes=len(content))["encoding"]
    if chosen is None:
        raise DataError("it is not CSV, Excel or Parquet. If it is text, name its `encoding`.")
    try:
        text = content.decode(chosen).lstrip("\ufeff")
    except (UnicodeError, LookupError) as error:
        raise DataError(f"its text cannot be decoded ({error}). Name its `encoding`.") from None
    word = None if encoding or chosen.startswith("utf") else _ACCENTED_WORD.search(text)
    if word:
        warn(
            f"The file is not Unicode. It is read as {chosen}, which gives {word[0]!r}. If that is "
            "wrong, name its `encoding`."
        )
    return np.frombuffer(text.encode(), np.uint8)


def _parse(text: str, separator: str, most_rows: int | None = None) -> FileRows:
    """The rows with any text among the first `most_rows`, with blanks stripped from each cell."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    stripped = ([cell.strip(BLANKS) for cell in row] for row in islice(reader, most_rows))
    try:
        filled = {number: row for number, row in enumerate(stripped, 1) if any(row)}
    except csv.Error as error:
        raise DataError(f"line {reader.line_num} is malformed ({error}).") from None
    return FileRows(list(filled), list(filled.values()))


def _usual_width(rows: FileRows) -> int:
    return usual(map(len, rows.cells)) if rows else 0


def _regular_rows(rows: FileRows) -> int:
    """How many rows have the usual width. It is 0 if they are not split, or have no header."""
    width = _usual_width(rows)
    if width <= 1:
        return 0
    first_split = next(row for row in rows.cells if len(row) > 1)
    if all(map(_NUMERAL.fullmatch, first_split)):
        return 0
    return sum(len(row) == width for row in rows.cells)


def _guess_separator(text: str) -> str:
    """The separator that splits the top of the text into the most regular table."""
    head = text[:_HEAD_BYTES]
    parsed = {separator: _parse(head, separator, HEAD_ROWS) for separator in _SEPARATORS}
    scores = {separator: _regular_rows(rows) for separator, rows in parsed.items()}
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


def _split(text: str, separator: str | None, most_rows: int | None = None) -> tuple[FileRows, str]:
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
    rows = _parse(text, separator, most_rows)
    if not rows:  # every cell is a pair of quotation marks
        raise DataError("it is empty.")
    last_cell = rows.cells[-1][-1]
    if _has_line_end(last_cell) and text.count('"') % 2:
        raise DataError(f"row {rows.numbers[-1]} opens a quotation mark that is never closed.")
    return rows, separator


def csv_grid(text: str, separator: str | None, header: int | None) -> TextGrid:
    """The cells below the header. A `separator` or `header` of `None` is detected."""
    rows, separator = _split(text, separator)
    return below_header(rows, header, separator)


def _quotation_marks(codes: Array) -> tuple[int, bool]:
    """How many quotation marks the bytes hold, and whether any follows a space."""
    count, is_spaced = 0, False
    for span in batches(len(codes), _SEARCHED_BYTES):
        places = span.start + np.flatnonzero(codes[span] == ord('"'))
        count += len(places)
        is_spaced |= bool(np.any(codes[places - 1] == ord(" ")))
    return count, is_spaced


def _has_leading_zeros(codes: Array, separator: str) -> bool:
    """Whether any cell may be a code such as 007, of which Arrow would make the number 7."""
    for span in batches(len(codes), _SEARCHED_BYTES):
        window = codes[span.start : span.stop + 2]
        before, after = window[:-2], window[2:]
        found = window[1:-1] == ord("0")
        found &= after >= ord("0")
        if separator <= ",":  # as line ends, blanks and the quotation mark are
            found &= before <= ord(",")
        else:
            found &= (before <= ord('"')) | (before == ord(separator))
            found &= after != ord(separator)
        if found.any():
            return True
    return False


def _number_type(sample: list[str]) -> pa.DataType | None:
    """The type of a column whose first cells are plain numbers that can be read only one way."""
    if not any(sample) or not all(map(_NUMERAL.fullmatch, sample)):
        return None
    if shows_decimal_point(pa.array(sample)):
        return pa.float64()
    return None if any("." in cell for cell in sample) else pa.int64()


def large_csv_grid(
    codes: Array, separator: str | None, header: int | None, parse_numbers: bool
) -> TextGrid | None:
    """`csv_grid` of UTF-8 by Arrow's parser, or `None` if the file is too irregular for that.

    With `parse_numbers`, columns of plain numbers come as numbers, which is much quicker.
    """
    top = codes[:_HEAD_BYTES].tobytes()
    head = top[: max(top.rfind(b"\n"), top.rfind(b"\r")) + 1].decode()
    if len(head.strip(BLANKS + _SEPARATORS).splitlines()) < _LEAST_HEAD_ROWS:
        return None
    if head.count('"') % 2:
        return None  # the head ends inside a cell
    rows, separator = _split(head, separator, _SAMPLE_ROWS + (header or 0))
    if len(rows) < max(_LEAST_HEAD_ROWS, header or 0) or not separator.isascii():
        return None
    position = header_position(rows, header)
    names = column_names(rows.cells[position])
    if len(rows.cells[position]) != len(names):
        return None  # the header ends in empty cells
    skipped_cells = chain.from_iterable(rows.cells[: position + 1])
    if any(map(_has_line_end, skipped_cells)):
        return None  # Arrow skips lines, not rows

    header_number = rows.numbers[position]
    body_start = sum(map(len, top.splitlines(keepends=True)[:header_number]))
    quote_count, has_spaced_quote = _quotation_marks(codes[body_start:])
    if has_spaced_quote or quote_count % 2:
        return None  # Arrow neither skips a space before a quotation mark, nor refuses an open one

    body = [row for row in rows.cells[position + 1 :] if len(row) == len(names)]
    samples = {str(at): [row[at] for row in body] for at in range(len(names))}
    as_text = dict.fromkeys(samples, pa.large_string())  # in which pandas holds text

    def parse(types: dict[str, pa.DataType], labels: list[str]) -> dict[str, pa.ChunkedArray]:
        """Some columns. Arrow infers the type of any that is not among the `types`."""
        table = arrow_csv.read_csv(
            pa.BufferReader(codes),
            arrow_csv.ReadOptions(
                skip_rows=header_number, column_names=list(samples), block_size=_BLOCK_BYTES
            ),
            arrow_csv.ParseOptions(
                delimiter=separator, newlines_in_values=quote_count > 0, ignore_empty_lines=False
            ),
            arrow_csv.ConvertOptions(
                check_utf8=False, column_types=types, null_values=[""], include_columns=labels
            ),
        )
        return dict(zip(labels, table.columns))

    expected = {}
    if parse_numbers and not _has_leading_zeros(codes, separator):
        expected = {label: kind for label, own in samples.items() if (kind := _number_type(own))}
    try:
        columns = parse({at: as_text[at] for at in samples if at not in expected}, list(samples))
        surprising = [
            label
            for label, kind in expected.items()
            if columns[label].type != kind or has_long_numbers(columns[label])
        ]
        if surprising:
            columns |= parse(as_text, surprising)
    except pa.ArrowInvalid:
        return None
    row_numbers = np.arange(header_number + 1, header_number + 1 + len(columns["0"]))
    return TextGrid(row_numbers, names, list(columns.values()), separator)
