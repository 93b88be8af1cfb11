"""Finding a table's cells on a sheet that people have sorted, moved and annotated."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache

from openpyxl.cell.cell import Cell
from openpyxl.worksheet.worksheet import Worksheet

from bayesmoe.data.files.with_openpyxl import filled_rows, unescaped_text
from bayesmoe.errors import ModelError
from bayesmoe.tariffs.factors import Factor
from bayesmoe.tariffs.workbook.plan import RELATIVITY, SheetPlan

_TYPED_NUMBER = re.compile(r"(?P<number>[-+]?(\d+[.,]?\d*|[.,]\d+))\s*(?P<percent>%?)")


def fault(cell: Cell, problem: str) -> ModelError:
    """The error for a cell, which names it and its sheet."""
    return ModelError(f"In the sheet {cell.parent.title!r}, cell {cell.coordinate} {problem}")


def is_blank(cell: Cell) -> bool:
    """Whether it shows nothing."""
    return cell.value is None or (isinstance(cell.value, str) and not cell.value.strip())


def as_shown(text: object) -> str:
    """Text in a form that saving it, by any spreadsheet, leaves as it is."""
    # Twice, since a literal `_x0041_` is escaped in a cell, though not in the label that it holds.
    unescaped = unescaped_text(unescaped_text(str(text)))
    return re.sub(r"\r\n?|[\x00-\x08\x0a-\x1f\ufffd]", "\n", unescaped)


def number_in(cell: Cell) -> float | None:
    """A cell's number, which may be text such as `1,25` or `125%`."""
    if isinstance(cell.value, int | float) and not isinstance(cell.value, bool):
        return float(cell.value)
    typed = _TYPED_NUMBER.fullmatch(cell.value.strip()) if isinstance(cell.value, str) else None
    if not typed:
        return None
    return float(typed["number"].replace(",", ".")) / (100 if typed["percent"] else 1)


@dataclass(frozen=True)
class KeyCells:
    """The cells that say which of a factor's rows something is in. Only a band has an `edge`."""

    label: Cell
    edge: Cell | None

    @property
    def is_blank(self) -> bool:
        """Whether they name no row."""
        return is_blank(self.label) and (self.edge is None or is_blank(self.edge))

    def names_row_of(self, factor: Factor) -> bool:
        """Whether they hold an edge, or one of a factor's labels. Such a line is no note."""
        has_edge = self.edge is not None and isinstance(self.edge.value, int | float | datetime)
        return has_edge or as_shown(self.label.value) in _shown_titles(factor)


@lru_cache(maxsize=4)
def _shown_titles(factor: Factor) -> set[str]:
    return set(map(as_shown, factor.titles))


@dataclass(frozen=True)
class Entry:
    """A row of a table as it stands on its sheet: `keys` for each factor, and a curve's cells."""

    keys: list[KeyCells]
    relativity: Cell
    anchors: Sequence[Cell] = ()
    slopes: Sequence[Cell] = ()


def _place_of(heading: str, cells: tuple[Cell, ...], may_repeat: bool = False) -> int:
    """Where a heading stands among some cells."""
    places = [
        place for place, cell in enumerate(cells) if as_shown(cell.value) == as_shown(heading)
    ]
    if not places:
        raise fault(
            cells[0], f"begins the headings, and {heading!r} is not among them. Put it back."
        )
    if len(places) > 1 and not may_repeat:
        raise fault(cells[places[1]], f"repeats the heading {heading!r}. Rename the copy.")
    return places[0]


def _from_headings(sheet: Worksheet, plan: SheetPlan) -> list[tuple[Cell, ...]]:
    """The sheet's rows, from that of the headings on."""
    wanted = {as_shown(plan.labels[0]), *([] if plan.is_grid else [RELATIVITY])}
    rows = filled_rows(sheet)
    # A title above the table may repeat a heading, but stands alone in its row.
    for number, cells in enumerate(rows):
        texts = [as_shown(cell.value) for cell in cells if not is_blank(cell)]
        if len(texts) > 1 and wanted <= set(texts):
            return rows[number:]
    listed = " and ".join(sorted(map(repr, wanted)))
    raise fault(sheet["A1"], f"began a row with the headings {listed}, which is gone. Put it back.")


def entries_of(sheet: Worksheet, plan: SheetPlan) -> list[Entry]:
    """The table's rows, in the sheet's order. A line with no number in it is taken for a note."""
    headings, *rows = _from_headings(sheet, plan)
    return _of_grid(headings, rows, plan) if plan.is_grid else _of_list(headings, rows, plan)


def _of_list(
    headings: tuple[Cell, ...], rows: list[tuple[Cell, ...]], plan: SheetPlan
) -> list[Entry]:
    labels = [_place_of(heading, headings, may_repeat=plan.version == 1) for heading in plan.labels]
    edges = {side: _place_of(heading, headings) for side, heading in plan.edges.items()}
    after_labels = max(labels) + 1 if RELATIVITY in plan.labels else 0
    relativity = after_labels + _place_of(RELATIVITY, headings[after_labels:])
    anchors = [_place_of(heading, headings) for heading in plan.anchors]
    slopes = [_place_of(heading, headings) for heading in plan.slopes]
    entries = []
    for cells in rows:
        keys = [
            KeyCells(cells[place], cells[edges[side]] if side in edges else None)
            for side, place in enumerate(labels)
        ]
        is_known = keys[0].names_row_of(plan.table.factors[0])
        is_labelled_value = not (keys[0].is_blank or is_blank(cells[relativity]))
        if is_known or is_labelled_value or number_in(cells[relativity]) is not None:
            entries.append(
                Entry(
                    keys,
                    cells[relativity],
                    [cells[at] for at in anchors],
                    [cells[at] for at in slopes],
                )
            )
    return entries


def _of_grid(
    headings: tuple[Cell, ...], rows: list[tuple[Cell, ...]], plan: SheetPlan
) -> list[Entry]:
    label_place = _place_of(plan.labels[0], headings)
    edge_place = _place_of(plan.edges[0], headings) if 0 in plan.edges else None
    edges_across = None
    if 1 in plan.edges:
        down_the_side = tuple(cells[label_place] for cells in [headings, *rows])
        edges_across = rows.pop(_place_of(plan.edges[1], down_the_side) - 1)

    def is_line(keys: KeyCells, factor: Factor, cells: list[Cell]) -> bool:
        return keys.names_row_of(factor) or any(number_in(cell) is not None for cell in cells)

    down_factor, across_factor = plan.table.factors
    columns = {}
    for place in sorted(set(range(len(headings))) - {label_place, edge_place}):
        across = KeyCells(headings[place], edges_across[place] if edges_across else None)
        if is_line(across, across_factor, [cells[place] for cells in rows]):
            columns[place] = across
    entries = []
    for cells in rows:
        down = KeyCells(cells[label_place], None if edge_place is None else cells[edge_place])
        if is_line(down, down_factor, [cells[place] for place in columns]):
            entries += [Entry([down, across], cells[place]) for place, across in columns.items()]
    return entries
