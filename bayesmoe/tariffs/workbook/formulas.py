"""The formulas by which a spreadsheet finds a quote's relativity on a table's sheet.

It takes three steps, each in a cell of the quote's row. For an age of 27, the key is the greatest
edge that it reaches, 25. The row is the one whose edge is that. The relativity is in that row,
under its heading. `array*array` is "and" along a whole column.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from math import isfinite

from openpyxl.utils import get_column_letter as letter
from openpyxl.worksheet.formula import ArrayFormula
from openpyxl.worksheet.worksheet import Worksheet

from bayesmoe.data.columns.dates import DAYS_PER_YEAR
from bayesmoe.tariffs.factors import NO_VALUE, OTHER, Factor
from bayesmoe.tariffs.translation import Language
from bayesmoe.tariffs.workbook.plan import (
    EXCEL_1970,
    LOOKUP,
    LOWEST,
    RELATIVITY,
    SheetPlan,
    as_serial,
)
from bayesmoe.tariffs.workbook.sheets import append

# The formulas look this far beyond a table, for whatever is typed there.
_SPARE_ROWS, _SPARE_COLUMNS = 500, 40
_PADDED_LENGTH = 40  # of a decimal that is filled up with zeros

#: Puts an array formula in a working cell of a quote's row, and gives that cell's address.
type Working = Callable[[str], str]


class Spreadsheet(Language):
    """Arithmetic as a formula spells it."""

    nothing = "NA()"

    def number(self, value: float) -> str:
        text = repr(float(value)).upper().removesuffix(".0")
        return f"({text})" if value < 0 else text

    def choice(self, condition: str, if_true: str, otherwise: str) -> str:
        return f"IF({condition},{if_true},{otherwise})"

    def floor(self, value: str) -> str:
        return f"INT({value})"


def number_formula(factor: Factor, cell: str) -> str:
    """The number typed in a cell: empty if it is missing, and an error if it is refused."""
    language = Spreadsheet()
    number = f'IF(LOWER({cell})="true",1,IF(LOWER({cell})="false",0,{cell}+0))'
    for sign, end in zip((">=", "<="), factor.ends):
        if isfinite(end):
            bound = language.number(as_serial(end, factor.quantity.kind))
            number = language.only_if(f"{cell}+0{sign}{bound}", number)
    return f'IF({cell}="","",{number})'


def in_years(factor: Factor, cell: str) -> str:
    """The number in a cell, with Excel's days turned into the model's years."""
    if factor.quantity.kind == "date":
        return f"(1970+({cell}-{EXCEL_1970})/{DAYS_PER_YEAR})"
    return f"({cell}/{DAYS_PER_YEAR})" if factor.quantity.kind == "duration" else cell


@dataclass(frozen=True)
class _Line:
    """A column or a row of a sheet, led by a heading. `places` is the array 1, 2, … along it."""

    cells: str
    places: str

    def holds(self, key: str) -> str:
        """An array that is 1 where it holds just this."""
        return f'EXACT({self.cells}&"",{key}&"")*({self.places}>1)'


def _only_place(matches: str, if_none: str = "NA()") -> str:
    """The place of the one 1 in an array. Two are an error, since either might be meant."""
    return f"IF(SUM({matches})=0,{if_none},IF(SUM({matches})=1,MATCH(1,{matches},0),NA()))"


def _padded(text: str) -> str:
    """A decimal with zeros after it, under which 250, 250.0 and 250.00 are equal."""
    point = f'IF(ISNUMBER(FIND(".",{text})),"",".")'
    return f'LEFT({text}&{point}&REPT("0",{_PADDED_LENGTH}),{_PADDED_LENGTH})'


def _without_blanks(text: str) -> str:
    return f'SUBSTITUTE(SUBSTITUTE(CLEAN({text}&"")," ",""),"\u00a0","")'


def _level_key(factor: Factor, line: _Line, cell: str, working: Working) -> str:
    """The label of a typed level. Its case, blanks, and zeros before and after it are free."""
    typed = _without_blanks(cell)
    if any(isinstance(level, bool) for level in factor.levels or []):
        typed = f'IF({typed}="1","true",IF({typed}="0","false",{typed}))'
    labels = _without_blanks(line.cells)
    length = max(map(len, factor.titles)) + _PADDED_LENGTH
    both = (f'LOWER(RIGHT(REPT("0",{length})&{text},{length}))' for text in (labels, typed))
    is_alike = f"EXACT({','.join(both)})"
    if any(re.fullmatch(r"-?\d+(\.\d+)?", title) for title in factor.titles):
        is_decimal = f'ISNUMBER(VALUE(SUBSTITUTE({typed},".","",1)))*(RIGHT({typed})<>".")'
        is_alike = f"({is_alike}+{is_decimal}*EXACT({_padded(labels)},{_padded(typed)})>0)"
    alike = f'{is_alike}*({line.cells}&""<>"")*({line.places}>1)'

    missing, other = (f'"{factor.marker(marker)}"' for marker in (NO_VALUE, OTHER))
    if_empty = f"IF(SUM({line.holds(missing)})>0,{missing},{other})"
    first = working(f'IF(SUM({alike})=0,{other},INDEX({line.cells},MATCH(1,{alike},0))&"")')
    # A label may stand in several rows, but a quote that is like two labels is an error.
    if_not_exact = f"IF(SUM({alike})>SUM({line.holds(first)}),NA(),{first})"
    return f'IF({typed}="",{if_empty},IF(SUM({line.holds(cell)})>0,{cell}&"",{if_not_exact}))'


def _band_key(line: _Line, cell: str) -> str:
    """The edge of a number's band. It is an error if any edge is text that stands for no band."""
    edges = line.cells
    strays = f'ISTEXT({edges})*({edges}<>"{LOWEST}")*({edges}<>"{NO_VALUE}")*({line.places}>1)'
    reached = f"ISNUMBER({edges})*({edges}<={cell})"
    edge = f'IF(SUM({reached})=0,"{LOWEST}",MAX(IF({reached},{edges})))'
    return f'IF({cell}="","{NO_VALUE}",IF(SUM({strays})>0,NA(),{edge}))'


class TableFormulas:
    """The formulas of one written table. The sheet `lookup` gets a row to find each heading."""

    def __init__(self, plan: SheetPlan, sheet: Worksheet, lookup: Worksheet) -> None:
        self.plan = plan
        self._lookup = lookup
        name = f"'{plan.title}'"
        last_row = sheet.max_row + _SPARE_ROWS
        last_column = letter(sheet.max_column + _SPARE_COLUMNS)
        self._block = f"{name}!$A$1:${last_column}${last_row}"
        self._top = f"{name}!$A$1:${last_column}$1"
        self._places_down = f"(ROW({name}!$A$1:$A${last_row})-MIN(ROW({self._top}))+1)"
        self._places_across = f"(COLUMN({self._top})-MIN(COLUMN({self._top}))+1)"
        self._found: dict[str, str] = {}

    def _place_of(self, heading: str, among: str | None = None) -> str:
        """The address of a cell that holds a heading's place: in the top row, or `among` others."""
        if heading not in self._found:
            append(self._lookup, [self.plan.title, heading])
            row = self._lookup.max_row
            place = _only_place(f"EXACT({among or self._top},B{row})*1")
            self._lookup[f"C{row}"] = ArrayFormula(f"C{row}", f"={place}")
            self._found[heading] = f"{LOOKUP}!$C${row}"
        return self._found[heading]

    def _column(self, heading: str) -> _Line:
        return _Line(f"INDEX({self._block},0,{self._place_of(heading)})", self._places_down)

    def _line_of_keys(self, side: int) -> _Line:
        """Where a factor's levels or edges stand."""
        plan = self.plan
        if not (plan.is_grid and side == 1):
            return self._column(plan.edges.get(side) or plan.labels[side])
        if side not in plan.edges:
            return _Line(self._top, self._places_across)
        row = self._place_of(plan.edges[side], self._column(plan.labels[0]).cells)
        return _Line(f"INDEX({self._block},{row},0)", self._places_across)

    def relativity(self, inputs: dict[str, str], working: Working) -> str:
        """A quote's relativity. `inputs` has the cell of each column's level, or checked number."""
        factors = self.plan.table.factors
        lines = [self._line_of_keys(side) for side in range(len(factors))]
        matches = []
        for factor, line in zip(factors, lines):
            cell = inputs[factor.column]
            if factor.is_banded:
                key = _band_key(line, cell)
            else:
                key = _level_key(factor, line, cell, working)
            matches.append(line.holds(working(key)))
        if self.plan.is_grid:
            row, column = (working(_only_place(of_side)) for of_side in matches)
        else:
            row = working(_only_place("*".join(matches), self._row_of_parent(lines, matches)))
            column = self._place_of(RELATIVITY)
        # A relativity may have been typed as text, such as 1,25 or 125%.
        typed = f'SUBSTITUTE(INDEX({self._block},{row},{column})&"",",",".")'
        value = f'_xlfn.NUMBERVALUE({typed},".",",")'
        return f"IF({value}>0,{value},NA()){self._curve(inputs, row, working)}"

    def _row_of_parent(self, lines: list[_Line], matches: list[str]) -> str:
        """The row of a combination that is not listed: in a nested table, one for others."""
        table = self.plan.table
        if not table.layout.is_nested:
            return "NA()"
        others = [
            line.holds(f'"{factor.marker(OTHER)}"') for factor, line in zip(table.factors, lines)
        ]
        return _only_place("*".join([*matches[:-1], others[-1]]), _only_place("*".join(others)))

    def _curve(self, inputs: dict[str, str], row: str, working: Working) -> str:
        """The factor by which any curve multiplies a row's relativity, with its sign."""
        plan, curve, language = self.plan, self.plan.table.curve, Spreadsheet()
        if curve is None:
            return ""

        def under(heading: str) -> str:
            cell = f"INDEX({self._block},{row},{self._place_of(heading)})"
            return language.only_if(f"ISNUMBER({cell})", cell)

        distances = []
        sides = zip(plan.curved_factors, plan.anchors, curve.logarithmic, curve.limits)
        for factor, heading, logarithmic, limits in sides:
            cell = inputs[factor.column]
            number, anchor = in_years(factor, cell), in_years(factor, under(heading))
            if limits:
                number = language.clipped(number, *map(language.number, limits))
            distance = f"LN({number}/{anchor})" if logarithmic else f"{number}-{anchor}"
            distances.append(working(f'IF({cell}="",0,{distance})'))
        terms = []
        for heading, powers in zip(plan.slopes, curve.powers.tolist()):
            raised = [f"{distance}^{power}" for distance, power in zip(distances, powers) if power]
            terms.append("*".join([under(heading), *raised]))
        return f"*EXP({'+'.join(terms)})"
