"""Writing cells, and a table's sheet as a list or as a grid."""

import re
from collections.abc import Iterable

import numpy as np
from openpyxl.chart import BarChart, LineChart, Reference, Series
from openpyxl.formatting.rule import ColorScaleRule
from openpyxl.styles import Alignment, Font, PatternFill
from openpyxl.utils import get_column_letter as letter
from openpyxl.worksheet.worksheet import Worksheet

from bayesmoe.data.files.workbooks import safe_cell
from bayesmoe.tariffs.factors import Factor
from bayesmoe.tariffs.workbook.plan import (
    RELATIVITY,
    SheetPlan,
    as_serial,
    edge_cells,
    in_sheet_units,
    label_cells,
)

#: The shading of cells that a user may edit.
INPUT_FILL = PatternFill("solid", fgColor="FFF7DB")
BOLD = Font(name="Calibri", size=11, bold=True)
RIGHT = Alignment(horizontal="right")
LEFT = Alignment(horizontal="left")

_RELATIVITY_FORMAT = "0.000"
_NARROWEST, _WIDEST = 11, 36  # columns, in characters
_MOST_CHARTED_ROWS, _MOST_CHARTED_LINES = 150, 8  # that can still be told apart
_CHART_WIDTH_CM, _CHART_HEIGHT_CM = 20, 10
_LINE_WIDTH = 15_000  # in Excel's units, 12,700 to the point
_FITTED_COLOUR, _INTERVAL_COLOUR = "1F5FA8", "AAB4BE"
_CHEAP_COLOUR, _DEAR_COLOUR = "9DC3E6", "F4B183"


def append(sheet: Worksheet, values: Iterable[object], bold: bool = False) -> None:
    """Add a row of values, none of which is taken for a formula."""
    sheet.append([safe_cell(sheet, value) for value in values])
    if bold:
        for cell in sheet[sheet.max_row]:
            cell.font = BOLD


def _edge_format(factor: Factor) -> str:
    """Edges that the model chose lie between values, so they are shown rounded."""
    if factor.quantity.kind == "date":
        return "yyyy-mm-dd hh:mm"
    cuts = [as_serial(cut, factor.quantity.kind) for cut in factor.cuts]
    if all(cut % 1 == 0 for cut in cuts):
        return "0"
    finest = min([*np.diff(cuts), *(abs(cut) for cut in cuts if cut)])
    decimals = int(np.clip(np.ceil(-np.log10(finest)) + 1, 0, 6))
    return f"0.{'0' * decimals}".removesuffix(".")


def detail_format(name: str) -> str:
    return "#,##0.0" if name == "exposure" else _RELATIVITY_FORMAT


def fit_widths(sheet: Worksheet) -> None:
    """Makes each column wide enough for its cells."""
    for number, values in enumerate(sheet.iter_cols(values_only=True), 1):
        lengths = [
            len(f"{value:,.2f}" if isinstance(value, float) else str(value)) for value in values
        ]
        width = np.clip(max(lengths, default=0) + 3, _NARROWEST, _WIDEST)
        sheet.column_dimensions[letter(number)].width = int(width)


def write_list(sheet: Worksheet, plan: SheetPlan) -> None:
    """A row for each of the table's: its labels, all that prices it, and then its details."""
    table = plan.table
    by_side = table.layout.combinations.T
    columns: dict[str, list[object]] = {}
    formats = {RELATIVITY: _RELATIVITY_FORMAT}
    for heading, factor, rows in zip(plan.labels, table.factors, by_side):
        columns[heading] = np.array(label_cells(factor), object)[rows].tolist()
    columns[RELATIVITY] = table.relativities.tolist()
    for side, heading in plan.edges.items():
        columns[heading] = np.array(edge_cells(table.factors[side]), object)[by_side[side]].tolist()
        formats[heading] = _edge_format(table.factors[side])
    editable = set(formats)
    if table.curve:
        curved = zip(plan.anchors, plan.curved_factors, table.curve.anchors.T)
        for heading, factor, anchors in curved:
            kind = factor.quantity.kind
            columns[heading] = [in_sheet_units(anchor, kind) for anchor in anchors.tolist()]
            formats[heading] = "yyyy-mm-dd" if kind == "date" else "General"
        columns |= dict(zip(plan.slopes, table.curve.slopes.T.tolist()))
        formats |= dict.fromkeys(plan.slopes, "0.00E+00")
    for name, values in table.details.items():
        columns[name] = values.tolist()
        formats[name] = detail_format(name)

    append(sheet, columns, bold=True)
    for row in zip(*columns.values()):
        append(sheet, row)
    for heading, (first, *cells) in zip(columns, sheet.iter_cols()):
        first.alignment = RIGHT if heading in formats else LEFT
        for cell in cells:
            cell.alignment = RIGHT if heading in formats else LEFT
            cell.number_format = formats.get(heading, "General")
            if heading in editable:
                cell.fill = INPUT_FILL
    fit_widths(sheet)
    sheet.freeze_panes = "A2"
    _chart_list(sheet, plan, list(columns))


def _chart_list(sheet: Worksheet, plan: SheetPlan, headings: list[str]) -> None:
    """Draws bands as a line within its interval, and anything else as bars."""
    factors = plan.table.factors
    is_curve = len(factors) == 1 and factors[0].is_banded
    rows = factors[0].listed if is_curve else len(plan.table.layout)
    last_row = min(rows, _MOST_CHARTED_ROWS) + 1
    chart = LineChart() if is_curve else BarChart()
    for name in [RELATIVITY, "lower", "upper"] if is_curve else [RELATIVITY]:
        column = headings.index(name) + 1
        chart.add_data(Reference(sheet, column, 1, column, last_row), titles_from_data=True)
        colour = _FITTED_COLOUR if name == RELATIVITY else _INTERVAL_COLOUR
        chart.series[-1].graphicalProperties.solidFill = colour
        chart.series[-1].graphicalProperties.line.solidFill = colour
    chart.set_categories(Reference(sheet, 1, 2, len(factors), last_row))
    chart.legend = None
    chart.y_axis.scaling.min = 0
    _place(chart, sheet, plan, f"{letter(len(headings) + 2)}2")


def _place(chart: LineChart | BarChart, sheet: Worksheet, plan: SheetPlan, cell: str) -> None:
    for series in chart.series:
        series.smooth = False
        series.graphicalProperties.line.width = _LINE_WIDTH
    chart.title = re.sub(r"[\x00-\x1f]", " ", plan.table.name)
    chart.title.overlay = False
    chart.width = _CHART_WIDTH_CM
    chart.height = _CHART_HEIGHT_CM
    chart.x_axis.delete = False
    chart.y_axis.delete = False
    sheet.add_chart(chart, cell)


def write_grid(sheet: Worksheet, plan: SheetPlan) -> None:
    """The labels and any edges of two factors, around their relativities."""
    down, across = plan.table.factors
    side_headings = [plan.edges[0]] if down.is_banded else []
    append(sheet, [*plan.labels, *side_headings, *label_cells(across)], bold=True)
    if across.is_banded:
        append(sheet, [plan.edges[1], *(None for _ in side_headings), *edge_cells(across)])
    first_row, first_column = sheet.max_row + 1, len(side_headings) + 2
    sides = [label_cells(down), edge_cells(down)] if down.is_banded else [label_cells(down)]
    for keys, values in zip(zip(*sides), plan.table.relativities.reshape(len(down), -1).tolist()):
        append(sheet, [*keys, *values])

    for cells in sheet.iter_rows():
        cells[0].font = BOLD
        cells[0].alignment = LEFT
        for cell in cells[1:]:
            cell.alignment = RIGHT
            is_down, is_across = cell.row >= first_row, cell.column >= first_column
            if is_down and is_across:
                cell.number_format = _RELATIVITY_FORMAT
            elif cell.row > 1 and (is_down or is_across):
                cell.number_format = _edge_format(down if is_down else across)
                cell.fill = INPUT_FILL
    corner = sheet.cell(first_row, first_column).coordinate
    colours = ColorScaleRule(
        "min", None, _CHEAP_COLOUR, "num", 1, "FFFFFF", "max", None, _DEAR_COLOUR
    )
    sheet.conditional_formatting.add(f"{corner}:{letter(sheet.max_column)}{sheet.max_row}", colours)
    fit_widths(sheet)
    sheet.freeze_panes = corner
    _chart_grid(sheet, plan, first_row, first_column)


def _chart_grid(sheet: Worksheet, plan: SheetPlan, first_row: int, first_column: int) -> None:
    """Draws a line down each of a few of the grid's columns, below it."""
    down, across = plan.table.factors
    last_row = first_row + min(down.listed, _MOST_CHARTED_ROWS) - 1
    chart = LineChart()
    spread = np.linspace(0, across.listed - 1, _MOST_CHARTED_LINES)
    for position in np.unique(spread.round().astype(int)):
        column = first_column + int(position)
        title = re.sub(r"[\x00-\x1f]", " ", across.titles[position])
        values = Reference(sheet, column, first_row, column, last_row)
        chart.series.append(Series(values, title=title))
    chart.set_categories(Reference(sheet, 1, first_row, 1, last_row))
    _place(chart, sheet, plan, f"A{sheet.max_row + 4}")
