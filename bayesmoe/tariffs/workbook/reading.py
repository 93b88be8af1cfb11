"""Loading a workbook whose visible sheets people have sorted, annotated and edited."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from enum import Enum
from functools import lru_cache
from itertools import pairwise

import numpy as np
import openpyxl
import pandas as pd
from openpyxl.cell.cell import Cell
from openpyxl.worksheet.worksheet import Worksheet

from bayesmoe.data.columns import dates
from bayesmoe.data.columns.dates import DAYS_PER_YEAR
from bayesmoe.data.columns.levels import Level, as_level
from bayesmoe.data.files.workbooks import filled_rows, open_workbook, unescaped_text
from bayesmoe.errors import ModelError
from bayesmoe.numerics.arrays import Array
from bayesmoe.tariffs import files
from bayesmoe.tariffs.factors import NO_VALUE, OTHER, Factor
from bayesmoe.tariffs.files import Contents, PerilContents, Plain
from bayesmoe.tariffs.schedule import PerilSchedule
from bayesmoe.tariffs.tables import Curve, Table, TableLayout
from bayesmoe.tariffs.workbook.plan import (
    CALCULATOR,
    LOWEST,
    RELATIVITY,
    STRUCTURE,
    SheetPlan,
    base_rate_label,
)

_TYPED_NUMBER = re.compile(r"(?P<number>[-+]?(\d+[.,]?\d*|[.,]\d+))\s*(?P<percent>%?)")

#: A spreadsheet keeps 15 digits of a number, and a moment to the second. Within those, an edge is
#: the one that was saved.
_ROUNDING = 2e-14
_SECOND = 1 / (DAYS_PER_YEAR * 86_400)

#: A row or a column of a sheet.
type _Cells = tuple[Cell, ...]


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
    tables = [_edited_table(_sheet(workbook, plan.title), plan) for plan in plans]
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
        texts = [_as_shown(cell.value) for cell in cells]
        if _as_shown(name) not in texts:
            continue
        label, *after = cells[texts.index(_as_shown(name)) :]
        numbers = [cell for cell in after if _number_in(cell) is not None]
        if len(numbers) > 1:
            raise _fault(numbers[1], "holds a second number beside the base rate. Move it away.")
        cell = numbers[0] if numbers else label.offset(column=1)
        if not (numbers and isinstance(cell.value, int | float) and cell.value > 0):
            held = "is empty" if _is_blank(cell) else f"holds {cell.value!r}"
            raise _fault(cell, f"{held}. The base rate is a positive number, and not text.")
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


def _fault(cell: Cell, problem: str) -> ModelError:
    """An error that names a cell and its sheet."""
    return ModelError(f"In the sheet {cell.parent.title!r}, cell {cell.coordinate} {problem}")


def _is_blank(cell: Cell) -> bool:
    return cell.value is None or (isinstance(cell.value, str) and not cell.value.strip())


def _as_shown(text: object) -> str:
    """Text in a form that saving it, by any spreadsheet, leaves as it is."""
    # Twice, since a literal `_x0041_` is escaped in a cell, though not in the label that it holds.
    unescaped = unescaped_text(unescaped_text(str(text)))
    return re.sub(r"\r\n?|[\x00-\x08\x0a-\x1f\ufffd]", "\n", unescaped)


def _number_in(cell: Cell) -> float | None:
    """A cell's number, which may be text such as `1,25` or `125%`."""
    if isinstance(cell.value, int | float) and not isinstance(cell.value, bool):
        return float(cell.value)
    typed = _TYPED_NUMBER.fullmatch(cell.value.strip()) if isinstance(cell.value, str) else None
    if not typed:
        return None
    return float(typed["number"].replace(",", ".")) / (100 if typed["percent"] else 1)


@dataclass(frozen=True)
class _KeyCells:
    """The cells that say which of a factor's rows something is in. Only a band has an `edge`."""

    label: Cell
    edge: Cell | None

    @property
    def is_blank(self) -> bool:
        return _is_blank(self.label) and (self.edge is None or _is_blank(self.edge))

    def names_row_of(self, factor: Factor) -> bool:
        """Whether they hold an edge, or one of a factor's labels. Such a line is no note."""
        has_edge = self.edge is not None and isinstance(self.edge.value, int | float | datetime)
        return has_edge or _as_shown(self.label.value) in _shown_titles(factor)


@lru_cache(maxsize=4)
def _shown_titles(factor: Factor) -> set[str]:
    return set(map(_as_shown, factor.titles))


@dataclass(frozen=True)
class _Entry:
    """A row of a table as it stands on its sheet: `keys` for each factor, and a curve's cells."""

    keys: list[_KeyCells]
    relativity: Cell
    anchors: Sequence[Cell] = ()
    slopes: Sequence[Cell] = ()


def _place_of(heading: str, cells: _Cells, may_repeat: bool = False) -> int:
    """Where a heading stands among some cells."""
    places = [
        place for place, cell in enumerate(cells) if _as_shown(cell.value) == _as_shown(heading)
    ]
    if not places:
        raise _fault(
            cells[0], f"begins the headings, and {heading!r} is not among them. Put it back."
        )
    if len(places) > 1 and not may_repeat:
        raise _fault(cells[places[1]], f"repeats the heading {heading!r}. Rename the copy.")
    return places[0]


def _entries_of(sheet: Worksheet, plan: SheetPlan) -> list[_Entry]:
    """The table's rows, in the sheet's order. A line with no number in it is taken for a note."""
    wanted = {_as_shown(plan.labels[0]), *([] if plan.is_grid else [RELATIVITY])}
    rows = filled_rows(sheet)
    # A title above the table may repeat a heading, but stands alone in its row.
    for number, cells in enumerate(rows):
        texts = [_as_shown(cell.value) for cell in cells if not _is_blank(cell)]
        if len(texts) > 1 and wanted <= set(texts):
            read = _of_grid if plan.is_grid else _of_list
            return read(cells, rows[number + 1 :], plan)
    listed = " and ".join(sorted(map(repr, wanted)))
    raise _fault(
        sheet["A1"], f"began a row with the headings {listed}, which is gone. Put it back."
    )


def _of_list(headings: _Cells, rows: list[_Cells], plan: SheetPlan) -> list[_Entry]:
    labels = [_place_of(heading, headings, may_repeat=plan.version == 1) for heading in plan.labels]
    edges = {side: _place_of(heading, headings) for side, heading in plan.edges.items()}
    after_labels = max(labels) + 1 if RELATIVITY in plan.labels else 0
    relativity = after_labels + _place_of(RELATIVITY, headings[after_labels:])
    anchors = [_place_of(heading, headings) for heading in plan.anchors]
    slopes = [_place_of(heading, headings) for heading in plan.slopes]
    entries = []
    for cells in rows:
        keys = [
            _KeyCells(cells[place], cells[edges[side]] if side in edges else None)
            for side, place in enumerate(labels)
        ]
        is_known = keys[0].names_row_of(plan.table.factors[0])
        is_labelled_value = not (keys[0].is_blank or _is_blank(cells[relativity]))
        if is_known or is_labelled_value or _number_in(cells[relativity]) is not None:
            of_anchors, of_slopes = [cells[at] for at in anchors], [cells[at] for at in slopes]
            entries.append(_Entry(keys, cells[relativity], of_anchors, of_slopes))
    return entries


def _of_grid(headings: _Cells, rows: list[_Cells], plan: SheetPlan) -> list[_Entry]:
    label_place = _place_of(plan.labels[0], headings)
    edge_place = _place_of(plan.edges[0], headings) if 0 in plan.edges else None
    edges_across = None
    if 1 in plan.edges:
        down_the_side = tuple(cells[label_place] for cells in [headings, *rows])
        edges_across = rows.pop(_place_of(plan.edges[1], down_the_side) - 1)

    def is_line(keys: _KeyCells, factor: Factor, cells: list[Cell]) -> bool:
        return keys.names_row_of(factor) or any(_number_in(cell) is not None for cell in cells)

    down_factor, across_factor = plan.table.factors
    columns = {}
    for place in sorted(set(range(len(headings))) - {label_place, edge_place}):
        across = _KeyCells(headings[place], edges_across[place] if edges_across else None)
        if is_line(across, across_factor, [cells[place] for cells in rows]):
            columns[place] = across
    entries = []
    for cells in rows:
        down = _KeyCells(cells[label_place], None if edge_place is None else cells[edge_place])
        if is_line(down, down_factor, [cells[place] for place in columns]):
            entries += [_Entry([down, across], cells[place]) for place, across in columns.items()]
    return entries


class _Marker(Enum):
    MISSING = NO_VALUE
    OTHER = OTHER


#: What names one of a factor's rows: its level, where its band begins, or a marker.
type _Key = Level | _Marker


def _keys_of(factor: Factor) -> list[_Key]:
    """The key of each of a factor's rows."""
    keys: list[_Key] = [-np.inf, *factor.cuts] if factor.levels is None else [*factor.levels]
    return keys + factor.extras(_Marker.MISSING, _Marker.OTHER)


def _value_in(cell: Cell, kind: str) -> float:
    """An edge or an anchor, in the model's units."""
    if kind == "date":
        if not isinstance(cell.value, datetime):
            raise _fault(cell, f"holds {cell.value!r}, where a date belongs.")
        return float(dates.calendar_years(pd.DatetimeIndex([cell.value], tz="UTC"))[0])
    number = _plain_number(cell)
    return number / DAYS_PER_YEAR if kind == "duration" else number


def _plain_number(cell: Cell) -> float:
    """A number that was not typed as text, where 1,250 could be meant in two ways."""
    if isinstance(cell.value, bool) or not isinstance(cell.value, int | float):
        held = "is empty" if _is_blank(cell) else f"holds {cell.value!r}"
        raise _fault(cell, f"{held}, where a number belongs.")
    return float(cell.value)


def _relativity_in(cell: Cell) -> float:
    number = _number_in(cell)
    if _is_blank(cell):
        raise _fault(cell, "has no relativity. If it holds a formula, open and save the workbook.")
    if number is None or not number > 0:
        raise _fault(
            cell, f"holds {cell.value!r}. A relativity is a positive number, such as 1.25."
        )
    return number


class _Side:
    """Reads the keys of one saved `factor` from a sheet."""

    def __init__(self, factor: Factor) -> None:
        self.factor = factor
        self.saved = _keys_of(factor)
        markers = {factor.marker(marker.value): marker for marker in _Marker}
        self._by_text = markers | dict(zip(factor.titles, self.saved))
        self._by_shown = {_as_shown(title): key for title, key in self._by_text.items()}

    def _labelled(self, cell: Cell) -> _Key | None:
        """The key that has this label, if any has."""
        if cell.value is None:
            return self._by_text.get(self.factor.marker("(empty)"))
        text = cell.value if isinstance(cell.value, str) else str(as_level(cell.value))
        for spelling in (unescaped_text(text), text):  # version 1 wrote no escapes
            if spelling in self._by_text:
                return self._by_text[spelling]
        return self._by_shown.get(_as_shown(text))

    def key(self, cells: _KeyCells) -> _Key:
        """The row that some cells name."""
        if cells.edge is not None:
            return self._edge(cells.edge)
        known = self._labelled(cells.label)
        if known is not None:
            return known
        if cells.is_blank:
            raise _fault(
                cells.label, f"is empty, so its numbers belong to no {self.factor.column}."
            )
        if self.factor.is_banded:
            raise _fault(
                cells.label, "names no band. To change bands, save the tariff again first."
            )
        value = cells.label.value
        return unescaped_text(value).strip() if isinstance(value, str) else as_level(value)

    def _edge(self, cell: Cell) -> _Key:
        if cell.value == LOWEST:
            return -np.inf
        if cell.value == NO_VALUE:
            return _Marker.MISSING
        kind = self.factor.quantity.kind
        edge = _value_in(cell, kind)
        gaps = np.abs(np.array(self.factor.cuts) - edge)
        tolerance = _ROUNDING * abs(edge) if kind == "number" else _SECOND
        return self.factor.cuts[gaps.argmin()] if gaps.min(initial=np.inf) <= tolerance else edge

    def edited(self, found: list[tuple[_Key, _KeyCells]], sheet: str) -> Factor:
        """The factor with the rows that were found. Bands may go, but no other row."""
        factor = self.factor
        keys = dict.fromkeys(key for key, _ in found)
        if factor.is_banded and found and found[0][1].edge and -np.inf not in keys:
            first = min((cells.edge for _, cells in found if cells.edge), key=lambda cell: cell.row)
            raise _fault(
                first, f"is an edge, and none is {LOWEST!r}. Write that for the first band."
            )
        for key, title in zip(self.saved, factor.titles):
            may_go = factor.is_banded and isinstance(key, float) and key > -np.inf
            if key not in keys and not (may_go and found and found[0][1].edge):
                raise ModelError(
                    f"The sheet {sheet!r} has lost its line for {title!r}. Put it back."
                )
        listed = [key for key in keys if not isinstance(key, _Marker)]
        missing, other = _Marker.MISSING in keys, _Marker.OTHER in keys
        if factor.levels is not None:
            added = [level for level in listed if level not in factor.lookup.exact]
            return replace(factor, levels=[*factor.levels, *added], missing=missing, other=other)
        cuts = sorted(map(float, listed))[1:]
        if cuts != factor.cuts:
            return replace(factor, cuts=cuts, band_titles=[], missing=missing)
        self._require_own_labels(found)
        return replace(factor, missing=missing)

    def _require_own_labels(self, found: list[tuple[_Key, _KeyCells]]) -> None:
        """Where no edge has moved, another label means an edit or a sort that did not take."""
        title_of = dict(zip(self.saved, self.factor.titles))
        for key, cells in found:
            title = title_of.get(key)
            if cells.edge and title and _as_shown(cells.label.value) != _as_shown(title):
                raise _fault(
                    cells.label,
                    f"says {cells.label.value!r}, but its edge in {cells.edge.coordinate} is that "
                    f"of {title!r}. A band is moved by its edge, and sorted with it.",
                )


def _placed(plan: SheetPlan, entries: list[_Entry]) -> tuple[TableLayout, list[_Entry], Array]:
    """A table's new rows; and for each, its entry on the sheet, and its saved row or else −1.

    Each row must be on the sheet exactly once.
    """
    saved = plan.table.layout
    sides = [_Side(factor) for factor in saved.factors]
    by_keys: dict[tuple[_Key, ...], _Entry] = {}
    for entry in entries:
        keys = tuple(side.key(cells) for side, cells in zip(sides, entry.keys))
        if keys in by_keys:
            earlier = by_keys[keys].relativity.coordinate
            raise _fault(entry.relativity, f"is for the same row as {earlier}. Remove one of them.")
        by_keys[keys] = entry
    factors = tuple(
        side.edited([(keys[at], entry.keys[at]) for keys, entry in by_keys.items()], plan.title)
        for at, side in enumerate(sides)
    )
    keys_by_side = [_keys_of(factor) for factor in factors]
    saved_keys = _keys_of_rows(saved, [side.saved for side in sides])
    rows = TableLayout(factors)
    if saved.is_nested:
        row_of = [{key: row for row, key in enumerate(keys)} for keys in keys_by_side]
        listed = dict.fromkeys([*saved_keys, *by_keys])
        rows = TableLayout(factors, [[of[key] for of, key in zip(row_of, keys)] for keys in listed])

    wanted = _keys_of_rows(rows, keys_by_side)
    for keys, titles in zip(wanted, rows.titles):
        if keys not in by_keys:
            raise ModelError(
                f"The sheet {plan.title!r} has no line for {', '.join(titles)}. Add it."
            )
    saved_row = {keys: row for row, keys in enumerate(saved_keys)}
    has_same_bands = all(new.cuts == old.cuts for new, old in zip(factors, saved.factors))
    saved_rows = [saved_row.get(keys, -1) if has_same_bands else -1 for keys in wanted]
    return rows, [by_keys[keys] for keys in wanted], np.array(saved_rows)


def _keys_of_rows(rows: TableLayout, keys_by_side: list[list[_Key]]) -> list[tuple[_Key, ...]]:
    return [
        tuple(keys[row] for keys, row in zip(keys_by_side, combination))
        for combination in rows.combinations.tolist()
    ]


def _curve(plan: SheetPlan, entries: list[_Entry]) -> Curve | None:
    """Any curve, with the anchors and slopes that stand on the sheet."""
    if plan.table.curve is None:
        return None
    kinds = [factor.quantity.kind for factor in plan.curved_factors]
    anchors = [list(map(_value_in, entry.anchors, kinds)) for entry in entries]
    slopes = [list(map(_plain_number, entry.slopes)) for entry in entries]
    return replace(plan.table.curve, anchors=np.array(anchors), slopes=np.array(slopes))


def _edited_table(sheet: Worksheet, plan: SheetPlan) -> Table:
    """The table as it stands on its sheet. A new row has no interval, and no known exposure."""
    saved = plan.table
    rows, entries, saved_rows = _placed(plan, _entries_of(sheet, plan))
    relativities = np.array([_relativity_in(entry.relativity) for entry in entries])
    details = {name: np.append(own, np.nan)[saved_rows] for name, own in saved.details.items()}
    was_spare, is_spare = saved.relativities[~saved.layout.is_shown], relativities[~rows.is_shown]
    if was_spare.shape == is_spare.shape and not np.allclose(was_spare, is_spare, _ROUNDING, 0):
        rows = replace(rows, factors=tuple(replace(factor, spare=False) for factor in rows.factors))
    return Table(rows, relativities, _curve(plan, entries), details)
