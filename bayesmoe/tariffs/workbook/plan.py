"""What each table's sheet calls its columns and rows."""

import re
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property

import numpy as np

from bayesmoe.data.columns import dates
from bayesmoe.data.columns.dates import DAYS_PER_YEAR
from bayesmoe.data.columns.levels import Level
from bayesmoe.tariffs.factors import Factor
from bayesmoe.tariffs.tables import Table

CALCULATOR, DETAILS, LOOKUP, STRUCTURE = "Calculator", "Two-way details", "Lookup", "Structure"
RELATIVITY = "relativity"
#: The edge of the first band.
LOWEST = "lowest"

#: Excel counts dates and durations in days, and has this number for 1 January 1970.
EXCEL_1970 = 25569

_SHEET_NAME_LENGTH = 28  # Excel allows 31 characters, and a number may have to follow
_RESERVED_NAMES = (CALCULATOR, DETAILS, LOOKUP, STRUCTURE, "History")  # the last is Excel's own
_EXACT_DIGITS = 15  # that a spreadsheet keeps of a number
_POWERS = {1: "", 2: "²", 3: "³"}


@dataclass(frozen=True, eq=False)
class SheetPlan:
    """A table's sheet is a list with a row of headings; or for two plain factors, a grid.

    A level is found by its label. A band is found by its edge, and its label is only for reading.
    A grid has its first factor down the side, and its second along the top.

    Attributes:
        version: That of the file's format. Version 1 has only lists, and no edges.
    """

    title: str
    table: Table
    version: int

    @property
    def is_grid(self) -> bool:
        is_two_way = self.table.layout.is_crossed and len(self.table.factors) == 2
        return self.version > 1 and is_two_way and not self.table.curve

    @cached_property
    def labels(self) -> list[str]:
        """The heading of each factor's labels. A grid has just that of its corner."""
        if self.is_grid:
            return [self.table.name]
        if self.version == 1:
            return self.table.layout.columns
        taken = {RELATIVITY, *self.table.details, *self.edges.values(), *self.anchors, *self.slopes}
        return [f"{name} (value)" if name in taken else name for name in self.table.layout.columns]

    @cached_property
    def edges(self) -> dict[int, str]:
        """The heading of where the bands begin, for the position of each banded factor."""
        if self.version == 1:
            return {}
        factors = enumerate(self.table.factors)
        return {side: f"{factor.column} from" for side, factor in factors if factor.is_banded}

    @property
    def curved_factors(self) -> list[Factor]:
        """The factors that any curve moves with."""
        curve = self.table.curve
        return [self.table.factors[side] for side in curve.sides] if curve else []

    @property
    def anchors(self) -> list[str]:
        """The headings of a curve's anchors."""
        return [f"{factor.column} at" for factor in self.curved_factors]

    @property
    def slopes(self) -> list[str]:
        """The headings of a curve's slopes."""
        curve = self.table.curve
        if curve is None:
            return []
        names = [
            f"log {factor.column}" if logarithmic else factor.column
            for factor, logarithmic in zip(self.curved_factors, curve.logarithmic)
        ]
        headings = []
        for powers in curve.powers.tolist():
            terms = [f"{name}{_POWERS[power]}" for name, power in zip(names, powers) if power]
            headings.append(f"slope in {' × '.join(terms)}")
        return headings


def base_rate_label(peril: str) -> str:
    """What the calculator calls a peril's base rate. The peril's name may be empty."""
    return f"Base rate: {peril}" if peril else "Base rate"


def sheet_title(name: str, taken: list[str]) -> str:
    """A name like this one that Excel allows, with a number after it if it is taken."""
    stem = re.sub(r"_x[0-9A-Fa-f]{4}_|[\\/*?:\[\]'\x00-\x1f]", "_", name)[:_SHEET_NAME_LENGTH]
    unavailable = {title.casefold() for title in [*taken, *_RESERVED_NAMES, ""]}
    candidate = stem
    number = 1
    while candidate.casefold() in unavailable:
        number += 1
        candidate = f"{stem} {number}"
    return candidate


def in_sheet_units(value: float, kind: str) -> float | datetime:
    """A factor's number as a cell holds it: a date as a date, and a duration in days."""
    if kind == "date":
        return dates.timestamps_at(np.array([value]))[0].tz_localize(None).to_pydatetime()
    return value * DAYS_PER_YEAR if kind == "duration" else value


def as_serial(value: float, kind: str) -> float:
    """`in_sheet_units`, with a date as Excel's number for it."""
    if kind == "date":
        return (value - 1970) * DAYS_PER_YEAR + EXCEL_1970
    return value * DAYS_PER_YEAR if kind == "duration" else value


def label_cells(factor: Factor) -> list[Level]:
    """The label of each of a factor's rows. An integer stays a number, to sort as one."""
    cells: list[Level] = list(factor.titles)
    for row, level in enumerate(factor.levels or []):
        if type(level) is int and abs(level) < 10**_EXACT_DIGITS:
            cells[row] = level
    return cells


def edge_cells(factor: Factor) -> list[str | float | datetime]:
    """What each of a banded factor's rows has as its edge."""
    edges = [in_sheet_units(cut, factor.quantity.kind) for cut in factor.cuts]
    return [LOWEST, *edges, *factor.titles[factor.listed :]]
