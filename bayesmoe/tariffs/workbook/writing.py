"""Putting the workbook together."""

import json
from pathlib import Path

import openpyxl
from openpyxl.worksheet.worksheet import Worksheet

from bayesmoe.data.files.workbooks import save_workbook
from bayesmoe.tariffs import files
from bayesmoe.tariffs.files import Contents
from bayesmoe.tariffs.tables import Table
from bayesmoe.tariffs.workbook.calculator import write_calculator
from bayesmoe.tariffs.workbook.formulas import TableFormulas
from bayesmoe.tariffs.workbook.plan import (
    CALCULATOR,
    DETAILS,
    LOOKUP,
    STRUCTURE,
    SheetPlan,
    sheet_title,
)
from bayesmoe.tariffs.workbook.sheets import (
    append,
    detail_format,
    fit_widths,
    write_grid,
    write_list,
)

#: The characters of JSON in each cell of `Structure`. Excel holds 32,767.
_CELL_LENGTH = 30_000
_PERIL_IN_A_TITLE = 12  # characters, of the 31 that a sheet's title may have


def write(contents: Contents, path: Path) -> None:
    workbook = openpyxl.Workbook()
    calculator = workbook.active
    calculator.title = CALCULATOR
    plans = {
        peril: [_write_table(workbook, peril, table) for table in part.schedule.tables]
        for peril, part in contents.perils.items()
    }
    grids = {
        f"{peril} {plan.table.name}".strip(): plan.table
        for peril, of_peril in plans.items()
        for plan in of_peril
        if plan.is_grid
    }
    if grids:
        _write_details(workbook.create_sheet(DETAILS), grids)

    lookup = workbook.create_sheet(LOOKUP)
    formulas = {
        peril: [TableFormulas(plan, workbook[plan.title], lookup) for plan in of_peril]
        for peril, of_peril in plans.items()
    }
    write_calculator(calculator, contents, formulas)
    structure = workbook.create_sheet(STRUCTURE)
    _write_structure(structure, contents, plans)
    lookup.sheet_state = structure.sheet_state = "hidden"
    for sheet in workbook.worksheets:  # each prints one page wide, and as long as it needs
        sheet.page_setup.orientation = "landscape"
        sheet.page_setup.fitToHeight = 0
        sheet.sheet_properties.pageSetUpPr.fitToPage = True
    save_workbook(workbook, path, replaceable=not contents.has_edits)


def _write_table(workbook: openpyxl.Workbook, peril: str, table: Table) -> SheetPlan:
    """Adds a table's sheet. Any peril's name comes first in its title, and is cut to leave room."""
    name = f"{peril[:_PERIL_IN_A_TITLE]} {table.name}" if peril else table.name
    plan = SheetPlan(sheet_title(name, workbook.sheetnames), table, files.FORMAT_VERSION)
    write_sheet = write_grid if plan.is_grid else write_list
    write_sheet(workbook.create_sheet(plan.title), plan)
    return plan


def _write_details(sheet: Worksheet, grids: dict[str, Table]) -> None:
    """What grids have no room for, such as intervals. Nothing is priced or loaded from here."""
    names = list(next(iter(grids.values())).details)
    append(sheet, ["table", "down", "across", *names], bold=True)
    for title, table in grids.items():
        details = [table.details[name].tolist() for name in names]
        for titles, *values in zip(table.layout.titles, *details):
            append(sheet, [title, *titles, *values])
    for name, cells in zip(names, sheet.iter_cols(min_col=4, min_row=2)):
        for cell in cells:
            cell.number_format = detail_format(name)
    fit_widths(sheet)
    sheet.freeze_panes = "A2"


def _write_structure(
    sheet: Worksheet, contents: Contents, plans: dict[str, list[SheetPlan]]
) -> None:
    """The tariff's JSON with each table's sheet, in pieces. Bars keep any spaces at their ends."""
    plain = files.to_plain(contents)
    for peril, of_peril in plans.items():
        for table, plan in zip(files.plain_tables(plain, peril), of_peril):
            table["sheet"] = plan.title
    # A spreadsheet would take text such as _x0020_ for an escape of its own.
    text = json.dumps(plain, separators=(",", ":")).replace("_x", "\\u005fx")
    for start in range(0, len(text), _CELL_LENGTH):
        append(sheet, [f"|{text[start : start + _CELL_LENGTH]}|"])
