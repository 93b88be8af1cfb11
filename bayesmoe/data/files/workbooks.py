"""Excel's files: opening and saving a workbook by openpyxl, and reading a sheet as a grid of text.

It is read by openpyxl and not by the faster calamine, which gives an empty cell both for an error
and for a formula with no stored value, and drops the leading zeros that a code's format shows.
"""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from datetime import datetime, time, timedelta
from decimal import Decimal
from hashlib import sha256
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
from openpyxl import Workbook
from openpyxl.cell.cell import KNOWN_TYPES, Cell, WriteOnlyCell
from openpyxl.cell.read_only import ReadOnlyCell
from openpyxl.drawing.spreadsheet_drawing import SpreadsheetDrawing
from openpyxl.worksheet._writer import WorksheetWriter
from openpyxl.worksheet.worksheet import Worksheet
from openpyxl.writer.excel import ExcelWriter

from bayesmoe.data.columns.checked import MOST_DIGITS
from bayesmoe.data.files.cells import (
    BLANKS,
    FileRows,
    StoredFloat,
    TextGrid,
    below_header,
    filled_cells,
)
from bayesmoe.errors import DataError, did_you_mean

#: Excel's limit on the characters in a cell.
_LONGEST_TEXT = 32_767

_ESCAPE = re.compile(r"_x([0-9A-Fa-f]{4})_")
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]")
#: What would read as an escape, by its own last underscore or by the first of the next escape.
_STARTS_AN_ESCAPE = re.compile(rf"_(?=x[0-9A-Fa-f]{{4}}(_|{_NOT_IN_XML.pattern}))")
#: The part of a workbook that holds its digest, and what stands there until that is known.
_PROPERTIES, _DIGEST_PLACE = "docProps/core.xml", "digest to come"
#: The start of a name in Strict Open XML, and of the usual one that means the same.
_STRICT_NAME = re.compile(rb"(?<==[\"'])http://purl\.oclc\.org/ooxml/(\w+)/")
_USUAL_NAME = rb"http://schemas.openxmlformats.org/\1/2006/"
#: A cell that has a format but holds nothing, or a range of merged cells.
_EMPTY_CELLS = re.compile(rb"<(?:\w+:)?(?:c r=|mergeCell )[^>]*(?:/>|></(?:\w+:)?c>)")


def _as_openpyxl_expects(content: bytes) -> bytes:
    """A workbook's bytes with the same values, spelt so that openpyxl reads them all.

    It finds no sheet under the names of Strict Open XML. It also deletes `x005F_` from shared text,
    which would turn a literal `_x0041_` into an escape; in lower case it means the same, and stays.
    Empty cells go, since it would fill in every row and column up to the furthest.
    """
    respelt = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(respelt, "w") as target:
        for name in source.namelist():
            part = source.read(name)
            if name.endswith((".xml", ".rels")):
                part = _STRICT_NAME.sub(_USUAL_NAME, part).replace(b"_x005F_", b"_x005f_")
            if "worksheets/" in name:
                part = _EMPTY_CELLS.sub(b"", part)
            target.writestr(name, part)
    return respelt.getvalue()


def open_workbook(content: bytes, *, read_only: bool = False, formulas: bool = False) -> Workbook:
    """The workbook, with its text still escaped. Without `formulas`, cells hold stored values."""
    readable = io.BytesIO(_as_openpyxl_expects(content))
    return openpyxl.load_workbook(readable, read_only=read_only, data_only=not formulas)


class _InMemoryWriter(ExcelWriter):
    """openpyxl's own writes each sheet to a temporary file, and prints tracebacks if that fails."""

    def write_worksheet(self, ws: Worksheet) -> None:
        if self.workbook.write_only:  # its rows are in such a file already
            return super().write_worksheet(ws)
        writer = WorksheetWriter(ws, io.BytesIO())
        writer.write()
        drawing = SpreadsheetDrawing()
        drawing.charts = ws._charts  # noqa: SLF001
        ws._drawing, ws._rels = drawing, writer._rels  # noqa: SLF001
        self._archive.writestr(ws.path[1:], writer.read())
        self.manifest.append(ws)


def _digest(archive: zipfile.ZipFile) -> bytes:
    """The SHA-256 of all of a workbook but the part that holds it."""
    parts = (archive.read(name) for name in archive.namelist() if name != _PROPERTIES)
    return sha256(b"".join(parts)).hexdigest().encode()


def save_workbook(workbook: Workbook, path: Path, replaceable: bool = True) -> None:
    """Write a workbook. A `replaceable` one has a digest, which shows that nobody has edited it."""
    workbook.properties.identifier = _DIGEST_PLACE if replaceable else None
    saved = io.BytesIO()
    with zipfile.ZipFile(saved, "w") as archive:
        _InMemoryWriter(workbook, archive).write_data()
    with zipfile.ZipFile(saved) as source:
        digest = _digest(source)
        marked = io.BytesIO()
        with zipfile.ZipFile(marked, "w", zipfile.ZIP_DEFLATED) as target:
            for name in source.namelist():
                part = source.read(name)
                if name == _PROPERTIES:
                    part = part.replace(_DIGEST_PLACE.encode(), digest)
                target.writestr(name, part)
    path.write_bytes(marked.getvalue())


def is_replaceable(path: Path) -> bool:
    """Whether a workbook is just as `save_workbook` wrote it, and holds nobody's edits."""
    try:
        with zipfile.ZipFile(path) as archive:
            return _digest(archive) in archive.read(_PROPERTIES)
    except (zipfile.BadZipFile, zlib.error, KeyError, EOFError):
        return False


def filled_rows(sheet: Worksheet) -> list[tuple[Cell, ...]]:
    """A sheet's cells, without the rows and the columns that hold nothing."""
    cells = sheet._cells  # noqa: SLF001  (`iter_rows` would make every cell up to the furthest)
    filled = [place for place, cell in cells.items() if cell.value is not None]
    rows, columns = (sorted({place[axis] for place in filled}) for axis in (0, 1))
    return [tuple(sheet.cell(row, column) for column in columns) for row in rows]


def safe_cell(sheet: Worksheet | None, value: object) -> object:
    """What to append to a sheet for a value, so that it is neither changed nor run as a formula.

    Text becomes a cell that is marked as text. So does what Excel cannot hold: infinity, integers
    of over 15 digits, and types such as a UUID. Excel has no time zones, so those are dropped.
    """
    if pd.isna(value) is True:
        return None
    if isinstance(value, datetime | time):
        return value.replace(tzinfo=None)
    if not isinstance(value, str | bytes) and not _is_beyond_excel(value):
        return value
    text = escaped_text(str(value))
    if len(text) > _LONGEST_TEXT:
        raise DataError(f"Excel holds {_LONGEST_TEXT:,} characters a cell: {text[:30]!r} has more.")
    cell = WriteOnlyCell(sheet, text)
    cell.data_type = "s"
    return cell


def _is_beyond_excel(value: object) -> bool:
    if isinstance(value, int | np.integer | Decimal):
        return abs(float(value)) >= 10**MOST_DIGITS
    return not isinstance(value, KNOWN_TYPES) or value in (np.inf, -np.inf)


def escaped_text(text: str) -> str:
    """Text as a workbook's XML must spell it, where `_x000D_` stands for a carriage return."""
    kept_literal = _STARTS_AN_ESCAPE.sub("_x005F_", text)
    return _NOT_IN_XML.sub(lambda match: f"_x{ord(match[0]):04X}_", kept_literal)


def unescaped_text(text: str) -> str:
    """The inverse of `escaped_text`. Two escapes in a row may be the halves of one character."""
    if "_x" not in text:
        return text
    unescaped = _ESCAPE.sub(lambda match: chr(int(match[1], 16)), text)
    return unescaped.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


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


def _require_stored_values(content: bytes, title: str) -> None:
    """Refuse a sheet with formulas that were never calculated, as when a program wrote them."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        sheets = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
        if not any(re.search(rb"<(\w+:)?f[ >/]", xml) for xml in sheets):
            return  # there is no formula, so the XML need not be parsed again

    written_rows = _rows(open_workbook(content, read_only=True, formulas=True), title)
    stored_rows = _rows(open_workbook(content, read_only=True), title)
    lacking = []
    for written_row, stored_row in zip(written_rows, stored_rows):
        for written, stored in zip(written_row, stored_row):
            if written.data_type != "f" or stored.value is not None:
                continue
            # Empty text is no value either, but its type says that it was calculated.
            if stored.data_type not in ("s", "str"):
                lacking.append(written.coordinate)
    if lacking:
        raise DataError(
            f"{len(lacking):,} of its formulas have no stored value (first: {lacking[0]}). Open it "
            "in a spreadsheet program and save it again."
        )


def _sheet_text(rows: Iterator[tuple[ReadOnlyCell, ...]]) -> FileRows:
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
                sheets[sheet.title] = _sheet_text(_rows(workbook, sheet.title))
    except Exception as error:  # openpyxl passes on whatever zipfile and the XML parser raise
        raise DataError(f"it is damaged, or no Excel workbook ({error}).") from None
    if not sheets:
        raise DataError(f"it has no sheet {wanted!r}.{did_you_mean(wanted, workbook.sheetnames)}")
    return sheets


def _choose_sheet(sheets: dict[str, FileRows]) -> str:
    """The only sheet with a table (two rows of two cells), or else the only one with any text."""
    filled = [title for title, rows in sheets.items() if rows]
    if not filled:
        raise DataError("it is empty.")
    wide_rows = {own: sum(filled_cells(row) > 1 for row in sheets[own].cells) for own in filled}
    tables = [title for title in filled if wide_rows[title] > 1]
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
