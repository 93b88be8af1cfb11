"""Writing and formatting cells."""

from collections.abc import Iterable

from openpyxl.styles import Alignment, Font, PatternFill
from openpyxl.worksheet.worksheet import Worksheet

from bayesmoe.data.files.with_openpyxl import safe_cell

#: The shading of cells that a user may edit.
INPUT_FILL = PatternFill("solid", fgColor="FFF7DB")
BOLD = Font(name="Calibri", size=11, bold=True)
RIGHT = Alignment(horizontal="right")
LEFT = Alignment(horizontal="left")


def append(sheet: Worksheet, values: Iterable[object], bold: bool = False) -> None:
    """Add a row of values, none of which is taken for a formula."""
    sheet.append([safe_cell(sheet, value) for value in values])
    if bold:
        for cell in sheet[sheet.max_row]:
            cell.font = BOLD
