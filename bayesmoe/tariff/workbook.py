"""A tariff as a workbook: a calculator of live formulas, and a sheet with a chart for each table.

The sheet `Keys` lists each factor's levels or cuts for the formulas. `Structure` holds the JSON,
which `read` completes with the base and the relativities as they stand in the cells.
"""

import io
import json
import re
from itertools import product, zip_longest
from pathlib import Path
from typing import Any

import openpyxl
from openpyxl.chart import BarChart, LineChart, Reference
from openpyxl.styles import Font, PatternFill
from openpyxl.utils import get_column_letter as letter

from bayesmoe.data.levels import spelling
from bayesmoe.data.sheets import inert
from bayesmoe.tariff.factors import Factor, table_name

_QUOTES = 20
_FIRST_QUOTE = 8  # the calculator's row
_CHARTED_ROWS = 150
_CHART_COLUMNS, _CHART_ROWS = 12, 23  # the cells that a chart of 20 by 10 cm covers
_CELL_LENGTH = 30_000  # Excel holds 32,767 characters
_INPUT = PatternFill("solid", fgColor="FFF7DB")
#: From Excel's days to the years that bands are in.
_IN_YEARS = {"date": "(1970+({}-25569)/365.25)", "duration": "({}/365.25)"}


def _append(sheet: Any, values: Any, bold: bool = False) -> None:
    sheet.append([inert(sheet, value) for value in values])
    for cell in sheet[sheet.max_row] if bold else ():
        cell.font = Font(bold=True)


def _sheet_name(name: str, taken: list[str]) -> str:
    plain = re.sub(r"[\\/*?:\[\]'\x00-\x1f]", "_", name)[:28]
    options = (plain + f" {k}" * (k > 1) for k in range(1, 1000))
    return next(
        own for own in options if own.casefold() not in map(str.casefold, [*taken, "History"])
    )


def _chart(sheet: Any, name: str, factors: list[Factor], rows: int) -> None:
    side, last = len(factors), min(rows, _CHARTED_ROWS) + 1
    chart = LineChart() if factors[0].levels is None and side == 1 else BarChart()
    chart.add_data(
        Reference(sheet, side + 1, 1, side + (3 if isinstance(chart, LineChart) else 1), last),
        titles_from_data=True,
    )
    chart.set_categories(Reference(sheet, 1, 2, side, last))
    for series, colour in zip(chart.series, ("1F5FA8", "AAB4BE", "AAB4BE")):
        series.smooth, series.graphicalProperties.solidFill = False, colour
        series.graphicalProperties.line.solidFill, series.graphicalProperties.line.width = (
            colour,
            15_000,
        )
    chart.title, chart.legend, chart.width, chart.height = (
        re.sub(r"[\x00-\x1f]", " ", name),
        None,
        20,
        10,
    )
    chart.x_axis.delete = chart.y_axis.delete = False
    chart.y_axis.scaling.min = 0
    sheet.add_chart(chart, f"{letter(side + 6)}2")
    sheet.print_area = f"A1:{letter(side + 6 + _CHART_COLUMNS)}{max(rows + 1, _CHART_ROWS)}"


def _table_sheet(book: Any, table: dict[str, Any], factors: list[Factor]) -> str:
    """Returns the range of its relativities."""
    name, side, rows = table_name(tuple(factors)), len(factors), len(table["relativity"])
    sheet = book.create_sheet(_sheet_name(name, [*book.sheetnames, "Keys", "Structure"]))
    columns = ("relativity", "lower", "upper", "exposure")
    _append(sheet, [*(own.column for own in factors), *columns], bold=True)
    values: list[Any]
    for labels, *values in zip(product(*(own.titles for own in factors)), *map(table.get, columns)):
        _append(sheet, [*labels, *values])
    for k, cells in enumerate(sheet.iter_cols(min_row=2)):
        sheet.column_dimensions[letter(k + 1)].width = 22 if k < side else 11
        for cell in cells if k >= side else ():
            cell.number_format = "#,##0" if k == side + 3 else "0.000"
            cell.fill = _INPUT if k == side else PatternFill()
    sheet.freeze_panes, table["sheet"] = "A2", sheet.title
    _chart(sheet, name, factors, rows)
    return f"'{sheet.title}'!${letter(side + 1)}$2:${letter(side + 1)}${rows + 1}"


def _keys(factor: Factor) -> list[Any]:
    if factor.levels is None:
        return factor.cuts
    return [str(own).upper() if isinstance(own, bool) else spelling(own) for own in factor.levels]


def _position(factor: Factor, column: int, cell: str) -> str:
    """A formula for the factor's row, from 1. It is #N/A where the tariff has none."""
    keys = f"Keys!${letter(column)}$2:${letter(column)}${len(_keys(factor)) + 1}"
    if factor.levels is None:
        value = _IN_YEARS.get(factor.quantity.get("kind", ""), "{}").format(cell)
        band = f"1+SUMPRODUCT(--({keys}<={value}))" if factor.cuts else "1"
        found = f"IF(ISNUMBER({cell}),{band},NA())"
    else:
        place = f'SUMPRODUCT(EXACT({keys},{cell}&"")*(ROW({keys})-1))'
        found = f"IF({place}=0,{len(factor) if factor.other else 'NA()'},{place})"
    return (
        f'IF({cell}="",{factor.listed + 1 if factor.missing or factor.other else "NA()"},{found})'
    )


def _example(factor: Factor, k: int) -> Any:
    options = _keys(factor) or [factor.quantity.get("low") or 0]
    value = options[(7 * k + len(options) // 2) % len(options)]
    days = {
        "date": lambda x: round((x - 1970) * 365.25 + 25569),
        "duration": lambda x: round(x * 365.25),
    }
    return days.get(factor.quantity.get("kind", ""), lambda x: x)(value)


def _calculator(
    sheet: Any, plain: dict[str, Any], tables: list[list[Factor]], ranges: list[str]
) -> None:
    inputs = {own[0].column: own[0] for own in tables if len(own) == 1}
    _append(sheet, [f"Tariff of {plain['title']}"], bold=True)
    _append(sheet, ["Base rate", plain["base"]])
    _append(sheet, ["Its interval", *plain["base_interval"]])
    _append(sheet, ["Fidelity", plain["fidelity"]])
    _append(
        sheet,
        [
            "Type a quote into a shaded row. Rates are per unit of exposure. #N/A marks a value "
            "that no table has."
        ],
    )
    _append(sheet, [" "])
    _append(
        sheet, [*inputs, "premium", *(f"× {table_name(tuple(own))}" for own in tables)], bold=True
    )
    for k in range(_QUOTES):
        row, keys, parts = _FIRST_QUOTE + k, iter(range(1, 10_000)), []
        cells = {name: f"${letter(n + 1)}{row}" for n, name in enumerate(inputs)}
        for factors, relativities in zip(tables, ranges):
            places = [_position(own, next(keys), cells[own.column]) for own in factors]
            place = (
                places[0] if len(places) == 1 else f"({places[0]}-1)*{len(factors[1])}+{places[1]}"
            )
            parts.append(f"=INDEX({relativities},{place})")
        whole = "*".join(
            ["=$B$2", *(f"{letter(len(inputs) + 2 + n)}{row}" for n in range(len(parts)))]
        )
        sheet.append([*(inert(sheet, _example(own, k)) for own in inputs.values()), whole, *parts])
        for n, cell in enumerate(sheet[row][: len(inputs) + 1 + len(parts)]):
            sheet.column_dimensions[letter(n + 1)].width = 16
            if n < len(inputs):
                own = list(inputs.values())[n]
                cell.fill = _INPUT
                cell.number_format = (
                    "@"
                    if own.levels
                    else "yyyy-mm-dd"
                    if own.quantity.get("kind") == "date"
                    else "General"
                )
            else:
                cell.number_format = (
                    "#,##0.00" if n == len(inputs) and plain["base"] > 10 else "0.0000"
                )
                cell.font = Font(bold=n == len(inputs))
    sheet["B2"].fill, sheet["B4"].number_format = _INPUT, "0.0%"


def write(plain: dict[str, Any], path: Path) -> None:
    """From a tariff's JSON."""
    book = openpyxl.Workbook()
    calculator, tables = (
        book.active,
        [[Factor(**own) for own in t["factors"]] for t in plain["tables"]],
    )
    calculator.title = "Calculator"
    ranges = [_table_sheet(book, *own) for own in zip(plain["tables"], tables)]
    _calculator(calculator, plain, tables, ranges)
    keys, structure = book.create_sheet("Keys"), book.create_sheet("Structure")
    for row in zip_longest(*([own.column, *_keys(own)] for factors in tables for own in factors)):
        _append(keys, row)
    text = json.dumps(plain, separators=(",", ":"))
    for start in range(0, len(text), _CELL_LENGTH):
        _append(structure, [f"|{text[start : start + _CELL_LENGTH]}|"])
    keys.sheet_state = structure.sheet_state = "hidden"
    for sheet in book.worksheets:
        sheet.page_setup.orientation, sheet.page_setup.fitToHeight = "landscape", 0
        sheet.sheet_properties.pageSetUpPr.fitToPage = True
    book.save(path)


def read(content: bytes) -> dict[str, Any]:
    """The tariff's JSON."""
    try:
        book = openpyxl.load_workbook(io.BytesIO(content), data_only=True)
    except Exception as error:  # openpyxl passes on whatever zipfile and the XML parser raise
        raise ValueError(error) from None
    plain = json.loads("".join(row[0][1:-1] for row in book["Structure"].values))
    plain["base"] = book["Calculator"]["B2"].value
    for table in plain["tables"]:
        factors = [Factor(**own) for own in table["factors"]]
        rows = list(book[table["sheet"]].values)[1 : len(table["relativity"]) + 1]
        listed = [
            tuple(inert(None, label).value for label in own)
            for own in product(*(f.titles for f in factors))
        ]
        if [tuple(own or "" for own in row[: len(factors)]) for row in rows] != listed:
            raise ValueError(f"the rows of {table['sheet']} were moved or renamed")
        table["relativity"] = [row[len(factors)] for row in rows]
    return plain
