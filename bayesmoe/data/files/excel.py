"""From the bytes of an Excel workbook to a grid of text.

It is read by openpyxl and not by the faster calamine, which gives an empty cell both for an error
and for a formula with no stored value, and drops the leading zeros that a code's format shows.
"""

import io
import re
import zipfile
from collections.abc import Iterator
from datetime import datetime, timedelta

import pandas as pd
from openpyxl import Workbook
from openpyxl.cell.read_only import ReadOnlyCell

from bayesmoe.data.files.cells import (
    BLANKS,
    FileRows,
    StoredFloat,
    TextGrid,
    below_header,
    filled_cells,
)
from bayesmoe.data.files.with_openpyxl import open_workbook, unescaped_text
from bayesmoe.errors import DataError, did_you_mean


def _rows(workbook: Workbook, title: str) -> Iterator[tuple[ReadOnlyCell, ...]]:
    """All of a sheet's rows, whatever size the file states for it."""
    sheet = workbook[title]
    sheet.reset_dimensions()
    return sheet.iter_rows()


def _cell_text(cell: ReadOnlyCell) -> str:
    """A cell's value as a CSV file would hold it."""
    value = cell.value
    if isinstance(value, datetime):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, timedelta):
        return str(pd.Timedelta(value))
    if isinstance(value, int) and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))  # a code that is shown with leading zeros
    if isinstance(value, float):
        return StoredFloat(value)
    return unescaped_text(str(value)).strip(BLANKS)


def _has_formulas(content: bytes) -> bool:
    """Whether any sheet has a formula, by a search of the XML that needs no parsing."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        sheets = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
        return any(re.search(rb"<(\w+:)?f[ >/]", xml) for xml in sheets)


def _require_stored_values(content: bytes, title: str) -> None:
    """Refuse a sheet with formulas that were never worked out.

    A program that writes formulas leaves their values for a spreadsheet to work out.
    """
    if not _has_formulas(content):
        return
    written_rows = _rows(open_workbook(content, read_only=True, formulas=True), title)
    stored_rows = _rows(open_workbook(content, read_only=True), title)
    lacking = []
    for written_row, stored_row in zip(written_rows, stored_rows):
        for written, stored in zip(written_row, stored_row):
            if written.data_type != "f" or stored.value is not None:
                continue
            # Empty text is no value either, but its type says that it was worked out.
            if stored.data_type not in ("s", "str"):
                lacking.append(written.coordinate)
    if lacking:
        raise DataError(
            f"{len(lacking):,} of its formulas have no stored value (first: {lacking[0]}). Open it "
            "in a spreadsheet program and save it again."
        )


def _filled_cells(rows: Iterator[tuple[ReadOnlyCell, ...]]) -> FileRows:
    """The text of a sheet, without the rows and the columns that have none."""
    by_row = {}
    for number, row in enumerate(rows, 1):
        texts = {at: _cell_text(cell) for at, cell in enumerate(row) if cell.value is not None}
        if any(texts.values()):
            by_row[number] = texts
    columns = sorted({at for texts in by_row.values() for at, text in texts.items() if text})
    return FileRows(list(by_row), [[own.get(at, "") for at in columns] for own in by_row.values()])


def _read_sheets(content: bytes, wanted: str | None) -> dict[str, FileRows]:
    """The text of the `wanted` sheet, or of every sheet if that is `None`, by title."""
    sheets = {}
    try:
        workbook = open_workbook(content, read_only=True)
        for sheet in workbook.worksheets:
            if wanted in (None, sheet.title):
                sheets[sheet.title] = _filled_cells(_rows(workbook, sheet.title))
    except Exception as error:  # openpyxl passes on whatever zipfile and the XML parser raise
        raise DataError(f"it is damaged, or no Excel workbook ({error}).") from None
    if not sheets:
        raise DataError(f"it has no sheet {wanted!r}.{did_you_mean(wanted, workbook.sheetnames)}")
    return sheets


def _is_table(rows: FileRows) -> bool:
    """Whether at least two rows have at least two cells of text."""
    return sum(filled_cells(row) > 1 for row in rows.cells) > 1


def _choose_sheet(sheets: dict[str, FileRows]) -> str:
    """The title of the only sheet with a table, or failing that, of the only one with any text."""
    filled = [title for title, rows in sheets.items() if rows]
    if not filled:
        raise DataError("it is empty.")
    tables = [title for title in filled if _is_table(sheets[title])]
    candidates = tables or filled
    if len(candidates) > 1:
        raise DataError(f"it has the sheets {', '.join(candidates)}. Choose one with `sheet`.")
    return candidates[0]


def excel_grid(content: bytes, sheet: str | None, header: int | None) -> TextGrid:
    """The cells below the header of the named sheet, or of the only one that holds a table."""
    sheets = _read_sheets(content, sheet)
    title = _choose_sheet(sheets)
    _require_stored_values(content, title)
    return below_header(sheets[title], header)
