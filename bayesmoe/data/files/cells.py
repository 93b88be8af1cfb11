"""From the rows of a CSV or Excel file to a grid of text under its header."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from bayesmoe.errors import DataError
from bayesmoe.numerics.arrays import Array

#: What is stripped from both ends of a cell: spaces of several kinds, and invisible marks.
BLANKS = " \t\r\n\u00a0\u202f\u200b\ufeff\x1a\x00"
#: The rows at the top of a file from which its separator and its header are detected: enough
#: for the table to outnumber any titles above it.
HEAD_ROWS = 200


class StoredFloat(str):
    """The text of a number that a file stores as one, so that its point is surely a decimal one."""


@dataclass(frozen=True)
class FileRows:
    """A file's rows that are not empty: the `cells` of each, and their `numbers` from 1."""

    numbers: list[int]
    cells: list[list[str]]

    def __len__(self) -> int:
        return len(self.numbers)


@dataclass(frozen=True)
class TextGrid:
    """The text below a file's header.

    Attributes:
        row_numbers: Each row's number in the file, from 1.
        names: Each column's name, which may be empty.
        columns: Each column's text; or its numbers, if the parser could be trusted with them.
        separator: The character between cells, or `None` for a worksheet.
        stored: For each column of a worksheet, a mask of the rows that hold a `StoredFloat`.
    """

    row_numbers: Array
    names: list[str]
    columns: list[pa.ChunkedArray]
    separator: str | None
    stored: list[Array] | None = None


def filled_cells(row: list[str]) -> int:
    return sum(map(bool, row))


def usual(sizes: Iterable[int]) -> int:
    """The commonest of some sizes, and the largest if several are as common."""
    counts = Counter(sizes)
    return max(counts, key=lambda size: (counts[size], size))


def _guess_header(rows: FileRows) -> int:
    """The position of the first row about as full as the table's. A title has fewer cells."""
    head = rows.cells[:HEAD_ROWS]
    filled = [filled_cells(row) for row in head]
    # A header may leave one column unnamed, but has two names if any row has two cells.
    least_filled = min(max(2, usual(filled) - 1), max(filled))
    [(usual_width, _)] = Counter(map(len, head)).most_common(1)
    for position, row in enumerate(head):
        is_comment = row[0].startswith("# ")
        if filled[position] >= least_filled and len(row) >= usual_width - 1 and not is_comment:
            return position
    return 0


def header_position(rows: FileRows, header: int | None) -> int:
    """The header's position among the rows. `header` is its number in the file, if it is known."""
    if header is not None:
        if header not in rows.numbers:
            raise DataError(f"row {header} is empty, so it cannot be the `header`.")
        return rows.numbers.index(header)
    position = _guess_header(rows)
    if all(re.fullmatch(r"[-\d.,]*", cell) for cell in rows.cells[position]):
        raise DataError("it has no row of column names. If it has, give its number as `header`.")
    return position


def column_names(header_cells: list[str]) -> list[str]:
    """A header's cells up to the last that has text, with single spaces between words."""
    last = max(position for position, cell in enumerate(header_cells) if cell)
    names = [" ".join(cell.split()) for cell in header_cells[: last + 1]]
    for name, count in Counter(names).items():
        if name and count > 1:
            raise DataError(f"it has two columns named {name!r}.")
    return names


def below_header(rows: FileRows, header: int | None, separator: str | None = None) -> TextGrid:
    """The cells below the header, which each row must fill and not overrun."""
    position = header_position(rows, header)
    names = column_names(rows.cells[position])
    width = len(names)
    numbers = rows.numbers[position + 1 :]
    body = rows.cells[position + 1 :]
    for number, row in zip(numbers, body):
        if len(row) < width or any(row[width:]):
            raise DataError(
                f"row {number} has {len(row)} cells where the header has {width}. The file may be "
                "cut off, or need another `separator` or `header`."
            )
    columns = [[row[column] for row in body] for column in range(width)]
    texts = [pa.chunked_array([cells], pa.string()) for cells in columns]
    stored = None
    if separator is None:  # a worksheet
        stored = [np.array([isinstance(one, StoredFloat) for one in own], bool) for own in columns]
    return TextGrid(np.array(numbers, int), names, texts, separator, stored)
