"""Where openpyxl alone would change a user's values: in opening a workbook, and in a cell."""

import io
import re
import zipfile
import zlib
from datetime import datetime, time
from decimal import Decimal
from hashlib import sha256
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
from openpyxl.cell.cell import KNOWN_TYPES, Cell, WriteOnlyCell
from openpyxl.drawing.spreadsheet_drawing import SpreadsheetDrawing
from openpyxl.worksheet._writer import WorksheetWriter
from openpyxl.worksheet.worksheet import Worksheet
from openpyxl.writer.excel import ExcelWriter

from bayesmoe.data.columns.checked import MOST_DIGITS
from bayesmoe.errors import DataError

#: The characters that Excel keeps of a text.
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


def open_workbook(
    content: bytes, *, read_only: bool = False, formulas: bool = False
) -> openpyxl.Workbook:
    """The workbook, with its text still escaped.

    A formula's cell holds its stored value, unless `formulas` is set.
    """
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


def save_workbook(workbook: openpyxl.Workbook, path: Path, replaceable: bool = True) -> None:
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
                is_properties = name == _PROPERTIES
                target.writestr(
                    name, part.replace(_DIGEST_PLACE.encode(), digest) if is_properties else part
                )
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
