"""A tariff as a workbook: a calculator of live formulas, and a sheet with a chart for each table.

The sheet `Keys` lists each factor's levels or cuts for the formulas. `Structure` holds the JSON,
which `read` completes with the base and the relativities as they stand in the cells.
"""

import io
import json
import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import count, product, zip_longest
from pathlib import Path
from typing import Any

import openpyxl
from openpyxl.chart import BarChart, LineChart, Reference
from openpyxl.styles import Font, PatternFill
from openpyxl.utils import get_column_letter as letter
from openpyxl.worksheet.worksheet import Worksheet

from bayesmoe.data.sheets import safe_cell
from bayesmoe.tariff import formulas
from bayesmoe.tariff.factors import COLUMNS, Factor, factors_from_json, table_name

_EXAMPLE_QUOTES = 20
#: The calculator's row of its first quote, below the heading.
_FIRST_QUOTE_ROW = 8
#: Above this base rate, premiums are shown as money, and otherwise with four decimals.
_LEAST_MONEY = 10
#: The shading of cells that a user may edit.
_INPUT_FILL = PatternFill("solid", fgColor="FFF7DB")

_MOST_CHARTED_ROWS = 150
_CHART_WIDTH_CM = 20
_CHART_HEIGHT_CM = 10
#: The cells that a chart of that size covers.
_CHART_COLUMNS = 12
_CHART_ROWS = 23
#: The colours of the relativity, and of the two ends of its interval.
_CHART_COLOURS = ("1F5FA8", "AAB4BE", "AAB4BE")
_LINE_WIDTH = 15_000  # in Excel's units, 12,700 to the point

#: The characters of JSON in each cell of `Structure`. Excel holds 32,767.
_CELL_LENGTH = 30_000
#: Excel allows 31 characters, and a number may have to follow.
_SHEET_NAME_LENGTH = 28
#: The hidden sheets, and the name that Excel keeps for itself.
_RESERVED_NAMES = ("Keys", "Structure", "History")


@dataclass(frozen=True)
class _WrittenTable:
    """A table that has its sheet: its factors, and the range of cells of its relativities."""

    factors: tuple[Factor, ...]
    relativities: str


def _append(sheet: Worksheet, values: Iterable[object], bold: bool = False) -> None:
    """Add a row of values, none of which is taken for a formula."""
    sheet.append([safe_cell(sheet, value) for value in values])
    if bold:
        for cell in sheet[sheet.max_row]:
            cell.font = Font(bold=True)


def _row_titles(factors: tuple[Factor, ...]) -> list[tuple[str, ...]]:
    """For each row of a table, the title of each factor's level or band."""
    return list(product(*(factor.titles for factor in factors)))


def _sheet_name(name: str, taken: list[str]) -> str:
    """A name like this one that Excel allows, with a number after it if it is taken."""
    stem = re.sub(r"[\\/*?:\[\]'\x00-\x1f]", "_", name)[:_SHEET_NAME_LENGTH]
    unavailable = {title.casefold() for title in [*taken, *_RESERVED_NAMES]}
    candidate = stem
    number = 1
    while candidate.casefold() in unavailable:
        number += 1
        candidate = f"{stem} {number}"
    return candidate


def _add_chart(sheet: Worksheet, factors: tuple[Factor, ...], rows: int) -> None:
    """Draw a table beside its cells: as lines with their interval for bands, or else as bars."""
    title_columns = len(factors)
    last_row = min(rows, _MOST_CHARTED_ROWS) + 1
    if len(factors) == 1 and factors[0].levels is None:
        chart = LineChart()
        last_column = title_columns + 1 + COLUMNS.index("upper")
    else:
        chart = BarChart()
        last_column = title_columns + 1
    values = Reference(sheet, title_columns + 1, 1, last_column, last_row)
    chart.add_data(values, titles_from_data=True)
    chart.set_categories(Reference(sheet, 1, 2, title_columns, last_row))
    for series, colour in zip(chart.series, _CHART_COLOURS):
        series.smooth = False
        series.graphicalProperties.solidFill = colour
        series.graphicalProperties.line.solidFill = colour
        series.graphicalProperties.line.width = _LINE_WIDTH
    chart.title = re.sub(r"[\x00-\x1f]", " ", table_name(factors))
    chart.legend = None
    chart.width = _CHART_WIDTH_CM
    chart.height = _CHART_HEIGHT_CM
    chart.x_axis.delete = False
    chart.y_axis.delete = False
    chart.y_axis.scaling.min = 0

    chart_column = title_columns + len(COLUMNS) + 2
    sheet.add_chart(chart, f"{letter(chart_column)}2")
    sheet.print_area = f"A1:{letter(chart_column + _CHART_COLUMNS)}{max(rows + 1, _CHART_ROWS)}"


def _format_table(sheet: Worksheet, title_columns: int) -> None:
    """Set a table's widths and number formats, and shade its relativities as open to edits."""
    for number in range(1, title_columns + 1):
        sheet.column_dimensions[letter(number)].width = 22
    for number, name in enumerate(COLUMNS, title_columns + 1):
        sheet.column_dimensions[letter(number)].width = 11
        for (cell,) in sheet.iter_rows(min_row=2, min_col=number, max_col=number):
            cell.number_format = "#,##0" if name == "exposure" else "0.000"
            if name == "relativity":
                cell.fill = _INPUT_FILL
    sheet.freeze_panes = "A2"


def _write_table(workbook: openpyxl.Workbook, table: dict[str, Any]) -> _WrittenTable:
    """Give a table a sheet, whose title is noted in the table's JSON so that `read` finds it."""
    factors = factors_from_json(table["factors"])
    sheet = workbook.create_sheet(_sheet_name(table_name(factors), workbook.sheetnames))
    table["sheet"] = sheet.title
    _append(sheet, [*(factor.column for factor in factors), *COLUMNS], bold=True)
    for row, titles in enumerate(_row_titles(factors)):
        _append(sheet, [*titles, *(table[name][row] for name in COLUMNS)])
    rows = len(table["relativity"])
    _format_table(sheet, len(factors))
    _add_chart(sheet, factors, rows)
    column = letter(len(factors) + 1)
    return _WrittenTable(factors, f"'{sheet.title}'!${column}$2:${column}${rows + 1}")


def _write_heading(sheet: Worksheet, plain: dict[str, Any]) -> None:
    """The calculator's rows above its quotes. The base rate, in B2, is open to edits."""
    advice = (
        "Type a quote into a shaded row. Rates are per unit of exposure. #N/A marks a value that "
        "no table has."
    )
    _append(sheet, [f"Tariff of {plain['title']}"], bold=True)
    _append(sheet, ["Base rate", plain["base"]])
    _append(sheet, ["Its interval", *plain["base_interval"]])
    _append(sheet, ["Fidelity", plain["fidelity"]])
    _append(sheet, [advice])
    _append(sheet, [" "])
    sheet["B2"].fill = _INPUT_FILL
    sheet["B4"].number_format = "0.0%"


def _quote_formulas(inputs: list[Factor], tables: list[_WrittenTable], row: int) -> list[str]:
    """The formulas to the right of a quote's inputs: its premium, and each table's relativity."""
    cells = {factor.column: f"${letter(number)}{row}" for number, factor in enumerate(inputs, 1)}
    key_columns = map(letter, count(1))  # in the order of `_write_keys`
    relativities = []
    for table in tables:
        rows = [
            formulas.row_formula(factor, next(key_columns), cells[factor.column])
            for factor in table.factors
        ]
        relativities.append(formulas.relativity_formula(table.factors, table.relativities, rows))
    first_column = len(inputs) + 2
    multipliers = [f"{letter(first_column + offset)}{row}" for offset in range(len(tables))]
    premium = "*".join(["=$B$2", *multipliers])
    return [premium, *relativities]


def _input_format(factor: Factor) -> str:
    """The number format of a quote's cell. Levels are text, so that 007 keeps its zeros."""
    if factor.levels:
        return "@"
    return "yyyy-mm-dd" if factor.kind == "date" else "General"


def _format_quote(
    sheet: Worksheet, row: int, inputs: list[Factor], table_count: int, base: float
) -> None:
    """Shade a quote's inputs, and set the formats of those, its premium and its relativities."""
    for number, factor in enumerate(inputs, 1):
        cell = sheet.cell(row, number)
        cell.fill = _INPUT_FILL
        cell.number_format = _input_format(factor)
    premium = sheet.cell(row, len(inputs) + 1)
    premium.number_format = "#,##0.00" if base > _LEAST_MONEY else "0.0000"
    premium.font = Font(bold=True)
    for offset in range(1, table_count + 1):
        relativity = premium.offset(column=offset)
        relativity.number_format = "0.0000"
        relativity.font = Font(bold=False)


def _write_calculator(sheet: Worksheet, plain: dict[str, Any], tables: list[_WrittenTable]) -> None:
    """A heading and example quotes. Each table of a single factor gives them an input."""
    inputs = [table.factors[0] for table in tables if len(table.factors) == 1]
    names = [
        *(factor.column for factor in inputs),
        "premium",
        *(f"× {table_name(table.factors)}" for table in tables),
    ]
    _write_heading(sheet, plain)
    _append(sheet, names, bold=True)
    for number in range(1, len(names) + 1):
        sheet.column_dimensions[letter(number)].width = 16
    for quote in range(_EXAMPLE_QUOTES):
        row = _FIRST_QUOTE_ROW + quote
        examples = [safe_cell(sheet, formulas.example_value(factor, quote)) for factor in inputs]
        sheet.append([*examples, *_quote_formulas(inputs, tables, row)])
        _format_quote(sheet, row, inputs, len(tables), plain["base"])


def _write_keys(sheet: Worksheet, tables: list[_WrittenTable]) -> None:
    """A column for each factor of each table, with its name above its keys."""
    columns = [
        [factor.column, *formulas.keys(factor)] for table in tables for factor in table.factors
    ]
    for row in zip_longest(*columns):
        _append(sheet, row)
    sheet.sheet_state = "hidden"


def _write_structure(sheet: Worksheet, plain: dict[str, Any]) -> None:
    """The tariff's JSON, in pieces. Bars around each keep any spaces at its ends."""
    text = json.dumps(plain, separators=(",", ":"))
    for start in range(0, len(text), _CELL_LENGTH):
        _append(sheet, [f"|{text[start : start + _CELL_LENGTH]}|"])
    sheet.sheet_state = "hidden"


def write(plain: dict[str, Any], path: Path) -> None:
    """Write the workbook of the tariff whose JSON is `plain`."""
    workbook = openpyxl.Workbook()
    calculator = workbook.active
    calculator.title = "Calculator"
    tables = [_write_table(workbook, table) for table in plain["tables"]]
    _write_calculator(calculator, plain, tables)
    _write_keys(workbook.create_sheet("Keys"), tables)
    _write_structure(workbook.create_sheet("Structure"), plain)
    for sheet in workbook.worksheets:  # each prints one page wide, and as long as it needs
        sheet.page_setup.orientation = "landscape"
        sheet.page_setup.fitToHeight = 0
        sheet.sheet_properties.pageSetUpPr.fitToPage = True
    workbook.save(path)


def _read_relativities(workbook: openpyxl.Workbook, table: dict[str, Any]) -> list[object]:
    """What stands in a table's cells of relativities. Its rows must still have their titles."""
    factors = factors_from_json(table["factors"])
    title_columns = len(factors)
    rows = list(workbook[table["sheet"]].values)[1 : len(table["relativity"]) + 1]
    written = [
        [safe_cell(None, title).value for title in titles] for titles in _row_titles(factors)
    ]
    present = [[title or "" for title in row[:title_columns]] for row in rows]
    if present != written:
        raise ValueError(f"the rows of {table['sheet']} were moved or renamed")
    return [row[title_columns] for row in rows]


def read(content: bytes) -> dict[str, Any]:
    """The JSON of the tariff in a workbook, with any edits to its base and relativities."""
    try:
        workbook = openpyxl.load_workbook(io.BytesIO(content), data_only=True)
    except Exception as error:  # openpyxl passes on whatever zipfile and the XML parser raise
        raise ValueError(error) from None
    pieces = [row[0][1:-1] for row in workbook["Structure"].values]
    plain = json.loads("".join(pieces))
    plain["base"] = workbook["Calculator"]["B2"].value
    for table in plain["tables"]:
        table["relativity"] = _read_relativities(workbook, table)
    return plain
