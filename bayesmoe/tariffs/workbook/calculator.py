"""The calculator: the base rate, and a row of live formulas for each example quote."""

from dataclasses import dataclass
from itertools import count

import numpy as np
import pandas as pd
from openpyxl.cell import Cell
from openpyxl.utils import get_column_letter as letter
from openpyxl.worksheet.formula import ArrayFormula
from openpyxl.worksheet.worksheet import Worksheet

from bayesmoe.data.columns.covariates import as_numbers
from bayesmoe.errors import already_checked
from bayesmoe.tariffs.examples import example_quotes
from bayesmoe.tariffs.factors import Factor
from bayesmoe.tariffs.files import Contents
from bayesmoe.tariffs.schedule import PerilSchedule
from bayesmoe.tariffs.workbook.formulas import Spreadsheet, TableFormulas, in_years, number_formula
from bayesmoe.tariffs.workbook.plan import base_rate_label, in_sheet_units
from bayesmoe.tariffs.workbook.sheets import BOLD, INPUT_FILL, RIGHT, append

_LEAST_MONEY = 10  # a base rate from which premiums are shown with two decimals
_LEAST_WIDTH = 14  # of a column, in characters
_EXAMPLES = 20  # quotes, which fit on one screen
_ADVICE = (
    "These quotes are made up. Type over a shaded row, or copy a whole row for more. Rates are per "
    "unit of exposure. An error marks a value that no table has."
)
_ADVICE_ON_TABLES = (
    "The tables may be sorted and annotated. Edit a relativity, add a level under the others, or "
    "move a band by the edge under its heading “from”."
)


@dataclass(frozen=True, eq=False)
class _Peril:
    """One peril's part of the calculator. In a tariff without perils, the only one has no name.

    Attributes:
        cover: Any column that says where it is insured.
        base_cell: The address of its base rate.
    """

    name: str
    cover: str | None
    schedule: PerilSchedule
    tables: list[TableFormulas]
    base_cell: str

    @property
    def headings(self) -> list[str]:
        """The headings of its relativities and multipliers."""
        names = [table.name for table in self.schedule.tables]
        names += [f"exp({multiplier.offset})" for multiplier in self.schedule.multipliers]
        return [f"{self.name} × {name}".lstrip() for name in names]


def _write_heading(sheet: Worksheet, contents: Contents) -> dict[str, str]:
    """The rows above the quotes. Returns the address of each peril's base rate."""
    append(sheet, [f"Tariff of {contents.title}"], bold=True)
    cells = {}
    for name, peril in contents.perils.items():
        append(sheet, [base_rate_label(name), peril.schedule.base])
        row = sheet.max_row
        append(sheet, ["Its interval", *peril.base_interval])
        sheet[f"B{row}"].fill = INPUT_FILL
        for cell in (f"B{row}", f"B{row + 1}", f"C{row + 1}"):
            sheet[cell].number_format = _money_format(peril.schedule.base)
        cells[name] = f"$B${row}"
    append(sheet, ["Fidelity", contents.fidelity])
    sheet[f"B{sheet.max_row}"].number_format = "0.0%"
    append(sheet, [_ADVICE])
    append(sheet, [_ADVICE_ON_TABLES])
    return cells


def _money_format(typical: float) -> str:
    """Two decimals for money, and four significant digits for a small rate."""
    if typical > _LEAST_MONEY:
        return "#,##0.00"
    return f"0.{'0' * int(np.clip(3 - np.floor(np.log10(typical)), 3, 12))}"


def _typed_values(factor: Factor, quotes: pd.DataFrame) -> list[object]:
    """A column of the quotes, as a user would type it."""
    if not factor.is_banded:
        return [None if value is None else str(value) for value in quotes[factor.column]]
    kind = factor.quantity.kind
    numbers = as_numbers(quotes, factor.column, kind).tolist()
    return [None if np.isnan(number) else in_sheet_units(number, kind) for number in numbers]


def _input_format(factor: Factor) -> str:
    """The number format of a quote's cell. Levels are text, so that 007 keeps its zeros."""
    if not factor.is_banded:
        return "@"
    return "yyyy-mm-dd" if factor.quantity.kind == "date" else "General"


class _QuoteRow:
    """One row: the inputs, the premium, any perils', each multiplier, and then hidden working."""

    def __init__(self, sheet: Worksheet, row: int, shown_columns: int, premium_format: str) -> None:
        self.sheet = sheet
        self.row = row
        self.premium_format = premium_format
        self._next_shown = count(1)
        self._next_hidden = count(shown_columns + 1)

    def _next_cell(self, number_format: str) -> Cell:
        cell = self.sheet.cell(self.row, next(self._next_shown))
        cell.number_format = number_format
        return cell

    def working(self, formula: str) -> str:
        """Puts an array formula into the next hidden cell, and gives its address."""
        column = letter(next(self._next_hidden))
        address = f"{column}{self.row}"
        self.sheet[address] = ArrayFormula(address, f"={formula}")
        self.sheet.column_dimensions[column].hidden = True
        return address

    def write(self, inputs: list[Factor], perils: list[_Peril]) -> None:
        """Formats the inputs, and writes all the formulas."""
        typed = {}
        for factor in inputs:
            cell = self._next_cell(_input_format(factor))
            cell.fill, cell.alignment = INPUT_FILL, RIGHT
            typed[factor.column] = cell.coordinate
        premium = self._next_cell(self.premium_format)
        premium.font = BOLD
        of_perils = [premium]
        if perils[0].name:
            of_perils = [self._next_cell(self.premium_format) for _ in perils]
            premium.value = "=" + "+".join(cell.coordinate for cell in of_perils)
        for cell, peril in zip(of_perils, perils):
            cell.value = f"={self._rate(peril, typed)}"

    def _rate(self, peril: _Peril, typed: dict[str, str]) -> str:
        """Writes a peril's multipliers, from the cells that are `typed`. Gives its rate."""
        factors = peril.schedule.inputs
        inputs = {factor.column: typed[factor.column] for factor in factors}
        for factor in factors:
            if factor.is_banded:
                inputs[factor.column] = self.working(number_formula(factor, typed[factor.column]))
        multipliers = [table.relativity(inputs, self.working) for table in peril.tables]
        # Adding 0 makes an error of a missing number.
        numbers = {
            factor.column: in_years(factor, f"({inputs[factor.column]}+0)") for factor in factors
        }
        multipliers += [
            Spreadsheet().exponential(each.offset, numbers) for each in peril.schedule.multipliers
        ]

        is_covered = None
        if peril.cover:
            flag = self.working(number_formula(Factor(peril.cover), typed[peril.cover]))
            is_covered = f"{flag}+0>0"
        terms = [f"IF(ISNUMBER({peril.base_cell}),{peril.base_cell},NA())"]
        for formula in multipliers:
            cell = self._next_cell("#,##0.000")
            cell.value = f'=IF({is_covered},{formula},"")' if is_covered else f"={formula}"
            terms.append(cell.coordinate)
        rate = "*".join(terms)
        return f"IF({is_covered},{rate},0)" if is_covered else rate


def write_calculator(
    sheet: Worksheet, contents: Contents, tables: dict[str, list[TableFormulas]]
) -> None:
    """A heading, and the example quotes with their formulas. `tables` are by peril."""
    base_cells = _write_heading(sheet, contents)
    covered, schedule = contents.covered, contents.schedule
    perils = [
        _Peril(name, covered.get(name), part.schedule, tables[name], base_cells[name])
        for name, part in contents.perils.items()
    ]
    inputs = schedule.inputs
    rated = [factor.column for factor in inputs]
    inputs += [Factor(name) for name in dict.fromkeys(covered.values()) if name not in rated]
    names = [factor.column for factor in inputs]
    names += ["premium", *(peril.name for peril in perils if peril.name)]
    names += [heading for peril in perils for heading in peril.headings]
    append(sheet, names, bold=True)
    for cell, name in zip(sheet[sheet.max_row], names):
        cell.alignment = RIGHT
        sheet.column_dimensions[cell.column_letter].width = max(len(name) + 3, _LEAST_WIDTH)
    labels = sheet.column_dimensions["A"]
    labels.width = max(labels.width, *(len(base_rate_label(peril.name)) + 1 for peril in perils))

    quotes = example_quotes(schedule, _EXAMPLES)
    columns = [_typed_values(factor, quotes) for factor in inputs]
    with already_checked():
        premium_format = _money_format(float(np.median(schedule.rates(quotes))))
    first_row = sheet.max_row + 1
    for position in range(len(quotes)):
        append(sheet, [values[position] for values in columns])
    for position in range(len(quotes)):
        _QuoteRow(sheet, first_row + position, len(names), premium_format).write(inputs, perils)
