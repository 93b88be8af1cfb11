"""Loading a workbook, with all that was edited on its visible sheets."""

import json
from dataclasses import replace
from itertools import pairwise

import openpyxl
from openpyxl.worksheet.worksheet import Worksheet

from bayesmoe.data.files.workbooks import filled_rows, open_workbook
from bayesmoe.errors import ModelError
from bayesmoe.tariffs import files
from bayesmoe.tariffs.factors import Factor
from bayesmoe.tariffs.files import Contents, PerilContents, Plain
from bayesmoe.tariffs.schedule import PerilSchedule
from bayesmoe.tariffs.tables import Table, TableLayout
from bayesmoe.tariffs.workbook.editing import (
    as_shown,
    edited_table,
    entries_of,
    fault,
    is_blank,
    number_in,
)
from bayesmoe.tariffs.workbook.plan import CALCULATOR, STRUCTURE, SheetPlan, base_rate_label


def read(content: bytes) -> Contents:
    """What a tariff's workbook holds."""
    try:
        workbook = open_workbook(content)
    except Exception as error:  # openpyxl passes on whatever zipfile and the XML parser raise
        raise ValueError(error) from None
    plain = json.loads("".join(row[0][1:-1] for row in workbook[STRUCTURE].values))
    saved = files.from_plain(plain)
    perils = {name: _with_edits(own, name, workbook, plain) for name, own in saved.perils.items()}
    return replace(saved, perils=perils)


def _with_edits(
    saved: PerilContents, peril: str, workbook: openpyxl.Workbook, plain: Plain
) -> PerilContents:
    """One peril's tariff as the sheets have it. `plain` is the whole workbook's JSON."""
    version = plain["format_version"]
    plans = [
        SheetPlan(entry["sheet"], _as_in_version_1(table) if version == 1 else table, version)
        for entry, table in zip(files.plain_tables(plain, peril), saved.schedule.tables)
    ]
    tables = [edited_table(plan, entries_of(_sheet(workbook, plan.title), plan)) for plan in plans]
    base = _base_rate(_sheet(workbook, CALCULATOR), base_rate_label(peril))
    schedule = PerilSchedule(base, tuple(tables), saved.schedule.multipliers)
    _require_same_levels(schedule, plans)
    return replace(saved, schedule=schedule)


def _sheet(workbook: openpyxl.Workbook, title: str) -> Worksheet:
    if title not in workbook.sheetnames:
        raise ModelError(f"The sheet {title!r} was removed or renamed. Put it back.")
    return workbook[title]


def _base_rate(sheet: Worksheet, name: str) -> float:
    """The one number to the right of its label."""
    for cells in filled_rows(sheet):
        texts = [as_shown(cell.value) for cell in cells]
        if as_shown(name) not in texts:
            continue
        label, *after = cells[texts.index(as_shown(name)) :]
        numbers = [cell for cell in after if number_in(cell) is not None]
        if len(numbers) > 1:
            raise fault(numbers[1], "holds a second number beside the base rate. Move it away.")
        cell = numbers[0] if numbers else label.offset(column=1)
        if not (numbers and isinstance(cell.value, int | float) and cell.value > 0):
            held = "is empty" if is_blank(cell) else f"holds {cell.value!r}"
            raise fault(cell, f"{held}. The base rate is a positive number, and not text.")
        return float(cell.value)
    raise ModelError(f"The sheet {sheet.title!r} has lost its label {name!r}. Put it back.")


def _require_same_levels(schedule: PerilSchedule, plans: list[SheetPlan]) -> None:
    """A new level must be in its own table, and in each crossed one that has no row for others."""
    inputs = {factor.column: factor for factor in schedule.inputs}
    for table, plan in zip(schedule.tables, plans):
        for factor in table.factors if table.layout.is_crossed else ():
            if factor.is_banded:
                continue
            known = inputs[factor.column].lookup.exact
            strays = [level for level in factor.lookup.exact if level not in known]
            lacking = [level for level in known if level not in factor.lookup.exact]
            if strays:
                raise ModelError(
                    f"The sheet {plan.title!r} has numbers under {strays[0]!r}, which is no level "
                    f"of {factor.column}. Add it to that table, or move them to a sheet of notes."
                )
            if lacking and not factor.other:
                raise ModelError(
                    f"{factor.column} has the new level {lacking[0]!r}, and the sheet "
                    f"{plan.title!r} has no line for it. Add one."
                )


def _as_in_version_1(table: Table) -> Table:
    """The table with the labels that its bands had in that format, by which they are found."""

    def labelled(factor: Factor) -> Factor:
        cuts = [f"{cut:.10g}" for cut in factor.cuts]
        if not cuts:
            return factor
        inner = [f"{low} to under {high}" for low, high in pairwise(cuts)]
        return replace(factor, band_titles=[f"under {cuts[0]}", *inner, f"{cuts[-1]} and over"])

    return replace(table, layout=TableLayout(tuple(map(labelled, table.factors))))
