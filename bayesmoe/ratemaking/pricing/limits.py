"""A committee's limits on a tariff, and refitting it within them."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import pandas as pd
from scipy import special

from bayesmoe.errors import ModelError, did_you_mean, require_choice
from bayesmoe.numerics.arrays import Array, ArrayOrScalar
from bayesmoe.ratemaking.pricing.margins import Margin, fitted_to_totals, warn_unless_converged
from bayesmoe.ratemaking.pricing.policies import Policies
from bayesmoe.ratemaking.pricing.reading_off import TableLogs
from bayesmoe.tariffs.accuracy import CostOfLimits
from bayesmoe.tariffs.factors import Factor
from bayesmoe.tariffs.files import FixedRelativities
from bayesmoe.tariffs.schedule import PerilSchedule
from bayesmoe.tariffs.tables import Quotes, Table, TableLayout
from bayesmoe.tariffs.tariff import Tariff, peril_contents_of

#: Relativities to keep, by table and then by row; or a tariff whose edits are kept.
type Fixed = Mapping[str, Mapping[object, float]] | Tariff
#: By table, its least and its greatest relativity. Either may be `None`.
type Bounds = Mapping[str, tuple[float | None, float | None]]

_ROUNDING = 1e-9  # the share by which a relativity that was not edited may come back from a file


@dataclass(frozen=True, eq=False)
class _RangedTable:
    """A table in which each row's relativity must lie from `least` to `most`."""

    table: Table
    least: Array
    most: Array

    @classmethod
    def free(cls, table: Table) -> "_RangedTable":
        return cls(table, np.zeros(len(table.layout)), np.full(len(table.layout), np.inf))

    @property
    def is_limited(self) -> bool:
        return bool(np.any(self.least > 0) or np.any(self.most < np.inf))

    def within(
        self, rows: Array | list[int] | slice, least: ArrayOrScalar, most: ArrayOrScalar
    ) -> "_RangedTable":
        """With some rows' ranges narrowed to these."""
        lower, upper = self.least.copy(), self.most.copy()
        lower[rows] = np.maximum(lower[rows], least)
        upper[rows] = np.minimum(upper[rows], most)
        return replace(self, least=lower, most=upper)

    def monotone(self, direction: int) -> "_RangedTable":
        """With what each band's range means for the others, if they must rise (1) or fall (−1)."""
        bands = np.arange(self.table.factors[0].listed)[::direction]
        least = np.maximum.accumulate(self.least[bands])
        most = np.minimum.accumulate(self.most[bands[::-1]])[::-1]
        return self.within(bands, least, most)

    def require_room(self, cause: str) -> None:
        """Refuses a row whose range is empty, and names the `cause`."""
        is_empty = self.least > self.most * (1 + _ROUNDING)
        if is_empty.any():
            row = int(is_empty.argmax())
            title = ", ".join(self.table.layout.titles[row])
            raise ModelError(
                f"{cause} contradict each other: {self.table.name} {title!r} would have to be at "
                f"least {self.least[row]:g} and at most {self.most[row]:g}."
            )


@dataclass(frozen=True)
class Limits:
    """The arguments of `Fit.tariff` that a committee sets."""

    fixed: Fixed | None = None
    bounds: Bounds | None = None
    total: float | None = None

    def __post_init__(self) -> None:
        if self.total is not None:
            _require_positive("`total`", self.total)
        if not isinstance(self.fixed, Mapping | Tariff | None):
            raise ModelError("`fixed` is such as {'Zone': {'B': 1.1}}, or an edited tariff.")
        if not isinstance(self.bounds, Mapping | None):
            raise ModelError("`bounds` is such as {'Age': (0.7, 2.5)}.")
        if self.total is not None and self.base is not None:
            raise ModelError(
                "`total` and the base rate that was edited in `fixed` contradict each other. "
                "Leave one of them out."
            )

    def without_bounds_met_by_one(self, names: Collection[str]) -> "Limits":
        """Without the bounds on some tables that a table of ones would lie within."""
        bounds = dict(self.bounds or {})
        for name in set(names) & set(bounds):
            least, most = _checked_bounds(name, bounds[name])
            if least <= 1 <= most and name not in self.fixed_tables:
                del bounds[name]
        return replace(self, bounds=bounds)

    @property
    def fixed_tables(self) -> Collection[str]:
        """The tables that `fixed` names, or that a fixed tariff has."""
        return self.fixed.tables if isinstance(self.fixed, Tariff) else self.fixed or ()

    @property
    def base(self) -> float | None:
        """The base rate of a `fixed` tariff, if that was edited."""
        if not isinstance(self.fixed, Tariff) or self.fixed.parts:
            return None
        origin = peril_contents_of(self.fixed).origin
        is_edited = not np.isclose(self.fixed.base, origin.fitted.base, _ROUNDING, 0)
        return self.fixed.base if is_edited or origin.kept.base else None

    def kept(self, schedule: PerilSchedule) -> FixedRelativities:
        """What is `fixed` in a tariff that is made under these limits, for the next round."""
        rows = {}
        for each in replace(self, bounds=None).ranges(schedule, {}):
            titles = each.table.layout.titles
            rows[each.table.name] = [titles[row] for row in np.flatnonzero(each.least == each.most)]
        rows = {name: kept for name, kept in rows.items() if kept}
        return FixedRelativities(self.base is not None, rows)

    def ranges(self, schedule: PerilSchedule, directions: Mapping[str, int]) -> list[_RangedTable]:
        """A tariff's tables with their ranges. `directions` are those of the monotone ones."""
        tables = {table.name: _RangedTable.free(table) for table in schedule.tables}
        if isinstance(self.fixed, Tariff):
            tables |= _edited_tables(self.fixed, tables)
        else:
            for name, values in (self.fixed or {}).items():
                require_choice("table in `fixed`", name, tables)
                tables[name] = _with_fixed(tables[name], values)
        for name, ends in (self.bounds or {}).items():
            require_choice("table in `bounds`", name, tables)
            tables[name] = tables[name].within(slice(None), *_checked_bounds(name, ends))
            tables[name].require_room("`fixed` and `bounds`")
        for name, direction in directions.items():
            tables[name] = tables[name].monotone(direction)
            tables[name].require_room(f"`fixed` and mo({name})")
        return list(tables.values())


def _base_row(table: Table, exposure: Array, among: Array | bool = True) -> int:
    """The most exposed of some rows that is at 1, or if none is, the most exposed of them."""
    allowed = np.full(len(table.layout), among)
    at_one = allowed & np.isclose(table.relativities, 1, _ROUNDING, 0)
    rows = np.flatnonzero(at_one if at_one.any() else allowed)
    return int(rows[np.nan_to_num(exposure[rows]).argmax()])


def base_rows_of(fixed: Fixed | None) -> dict[str, list[str]]:
    """The titles of each table's base row in an edited tariff. Its edits are against those."""
    if not isinstance(fixed, Tariff) or fixed.parts:
        return {}
    return {
        table.name: table.layout.titles[_base_row(table, table.details["exposure"])]
        for table in peril_contents_of(fixed).origin.fitted.tables
    }


def _require_positive(what: str, value: object) -> None:
    if isinstance(value, bool) or not (isinstance(value, Real) and 0 < float(value) < np.inf):
        raise ModelError(f"{what} is a positive number, not {value!r}.")


def _checked_bounds(name: str, ends: tuple[float | None, float | None]) -> tuple[float, float]:
    try:
        least, most = ends
        least, most = float(least or 0), float(np.inf if most is None else most)
    except (TypeError, ValueError):
        least, most = np.nan, np.nan
    if not 0 <= least <= most or most == 0:
        raise ModelError(
            f"The `bounds` of {name} are its least and its greatest relativity, such as "
            f"(0.7, 2.5), not {ends!r}."
        )
    return least, most


def _row_of(factor: Factor, label: object) -> int:
    """A factor's row, by its level, by a number in its band, or by its label."""
    if (
        factor.is_banded
        and isinstance(label, Real)
        and (factor.missing or not np.isnan(float(label)))
    ):
        return int(factor.rows_at(factor.bands_of(np.array(float(label)))))
    for row, names in enumerate(zip(factor.labels, factor.titles)):
        if label in names:
            return row
    row = factor.lookup.position(label)
    if row < 0:
        hint = did_you_mean(label, factor.titles)
        raise ModelError(f"`fixed` names {label!r}, which is no row of {factor.column}.{hint}")
    return row


def _with_fixed(ranged: _RangedTable, values: Mapping[object, float]) -> _RangedTable:
    """A table with some rows fixed. A row of several factors is named by a tuple."""
    layout = ranged.table.layout
    if not isinstance(values, Mapping | pd.Series):
        raise ModelError(f"`fixed` takes the relativities of {layout.name} by row, as a dict.")
    for label, value in values.items():
        _require_positive(f"The fixed relativity of {layout.name} {label!r}", value)
        labels = label if isinstance(label, tuple) else (label,)
        combination = list(map(_row_of, layout.factors, labels))
        is_named = np.all(layout.combinations[:, : len(combination)] == combination, axis=1)
        if len(labels) != len(layout.factors) or not is_named.any():
            raise ModelError(f"`fixed` names {label!r}, which is no row of {layout.name}.")
        ranged = ranged.within(is_named, value, value)
        ranged.require_room("Two entries of `fixed`")
    return ranged


def _rules(table: Table) -> object:
    """All that decides a quote's row."""
    return [factor.rule for factor in table.factors], table.layout.paths


def _edited_tables(
    edited: Tariff, unlimited: Mapping[str, _RangedTable]
) -> dict[str, _RangedTable]:
    """The tables that were edited, in this round or an earlier one, with those rows fixed."""
    contents = peril_contents_of(edited)
    tables = {}
    for table, fitted in zip(contents.schedule.tables, contents.origin.fitted.tables):
        earlier = contents.origin.kept.rows.get(table.name, [])
        is_edited = _are_edited(table, fitted) | [each in earlier for each in table.layout.titles]
        if not is_edited.any():
            continue
        is_read = table.name in unlimited or set(table.layout.columns) <= set(unlimited)
        if not is_read:
            raise ModelError(f"`fixed` has edits of {table.name}, which this model does not read.")
        start = unlimited[table.name].table if table.name in unlimited else None
        if start is None or _rules(start) != _rules(table):  # its intervals are another tariff's
            unknown = np.full(len(table.layout), np.nan)
            start = replace(table, details=dict.fromkeys(table.details, unknown))
        values = table.relativities[is_edited]
        tables[table.name] = _RangedTable.free(start).within(is_edited, values, values)
    return tables


def _are_edited(table: Table, fitted: Table) -> Array:
    """Which of a table's rows are new, or are not as they were fitted. If bands moved, all are."""
    if any(new.cuts != old.cuts for new, old in zip(table.factors, fitted.factors)):
        return np.ones(len(table.layout), bool)
    before = dict(zip(map(tuple, fitted.layout.titles), fitted.relativities))
    old = np.array([before.get(tuple(titles), np.nan) for titles in table.layout.titles])
    return ~np.isclose(table.relativities, old, _ROUNDING, 0) & table.layout.is_shown


def within_limits(
    free: PerilSchedule, limits: Limits, directions: Mapping[str, int], book: Policies, rates: Array
) -> PerilSchedule:
    """The tariff that is closest to the model's `rates` by Poisson deviance, within the limits."""
    ranged = [_as_steps(each) for each in limits.ranges(free, directions)]
    limited = {each.table.name for each in ranged if each.is_limited}
    start = replace(free, tables=tuple(each.table for each in ranged))
    quotes = Quotes(book.frame)
    margins = []
    for each in ranged:
        layout = each.table.layout
        rows = layout.rows(quotes)
        if _keeps_its_shape(layout, limited):
            held = np.clip(each.table.relativities, each.least, each.most)
            each = each.within(slice(None), held, held)
        exposure = np.bincount(rows, book.exposure, len(layout))
        each = _with_one_row_held(each, exposure, directions.get(layout.name, 0))
        with np.errstate(divide="ignore"):
            ends = np.log([each.least, each.most])
        margins.append(Margin(layout, rows, directions.get(layout.name, 0), ends))

    of_tables = [np.log(table.relativities)[None] for table in start.tables]
    logs = TableLogs(of_tables, np.log([[start.base]]))
    by_rows = np.exp(logs.at([margin.rows for margin in margins]))
    units = book.exposure * start.rates(book.frame) / by_rows
    fitted, gap = fitted_to_totals(margins, logs, book.exposure * rates, units)
    warn_unless_converged(gap)
    tables = tuple(
        _moved(each, np.exp(values[0]), np.bincount(margin.rows, book.exposure, len(margin.layout)))
        for each, values, margin in zip(ranged, fitted.tables, margins)
    )
    at_one = replace(start, base=1.0, tables=tables)
    total = limits.total or book.exposure @ rates
    return replace(at_one, base=limits.base or total / (book.exposure @ at_one.rates(book.frame)))


def _keeps_its_shape(layout: TableLayout, limited: set[str]) -> bool:
    """Whether a table is only cut to its ranges, given the names of the `limited` ones.

    Refitted, a two-way table could undo a limit on its column. And a limited table's bands would
    leave its base band alone to pay for the limit, as a spike between its neighbours.
    """
    is_two_way_or_banded = len(layout.factors) > 1 or layout.factors[0].is_banded
    return is_two_way_or_banded and not limited.isdisjoint(layout.columns)


def _as_steps(ranged: _RangedTable) -> _RangedTable:
    """A limited table without its curve, which could leave its ranges between the rows."""
    table = ranged.table
    if table.curve is None or not ranged.is_limited:
        return ranged
    factors = tuple(replace(factor, follows=False) for factor in table.factors)
    steps = replace(table, layout=replace(table.layout, factors=factors), curve=None)
    return replace(ranged, table=steps)


def _with_one_row_held(ranged: _RangedTable, exposure: Array, direction: int) -> _RangedTable:
    """A table whose base row, or else another that is within its range, keeps its relativity.

    Otherwise all the free rows and the base rate could move together, and undo any limit.
    """
    values = ranged.table.relativities
    is_within = (ranged.least <= values) & (values <= ranged.most)
    if not is_within.any():
        return ranged
    row = _base_row(ranged.table, exposure, is_within)
    held = ranged.within([row], values[row], values[row])
    return held.monotone(direction) if direction else held


def _moved(ranged: _RangedTable, relativities: Array, exposure: Array) -> Table:
    """A table with new relativities. Its intervals move with them, and stay within the limits."""
    table = ranged.table
    relativities = np.clip(relativities, ranged.least, ranged.most)  # only rounding lies outside
    change = relativities / table.relativities
    details = table.details | {"exposure": exposure}
    for end in ("lower", "upper"):
        details[end] = np.clip(details[end] * change, ranged.least, ranged.most)
    if "frequency" in details:
        details["frequency"] = details["frequency"] * change
    return replace(table, relativities=relativities, details=details)


def cost_of_limits(
    free: PerilSchedule, limited: PerilSchedule, book: Policies, rates: Array
) -> CostOfLimits:
    """How much further from the model the limits take a tariff, with both at the model's total."""
    needed = book.exposure * rates
    before, charged = (book.exposure * schedule.rates(book.frame) for schedule in (free, limited))
    before *= needed.sum() / before.sum()
    charged *= needed.sum() / charged.sum()
    added = 2 * np.sum(special.kl_div(needed, charged) - special.kl_div(needed, before))

    quotes = Quotes(book.frame)
    columns = {"exposure": book.exposure, "model": needed, "tariff": charged}
    by_table = {}
    for table in limited.tables:
        if len(table.factors) == 1:
            rows, count = table.layout.rows(quotes), len(table.layout)
            sums = {name: np.bincount(rows, values, count) for name, values in columns.items()}
            by_table[table.name] = pd.DataFrame(sums, table.factors[0].titles).query("exposure > 0")
    no_rows = pd.MultiIndex.from_arrays([[], []])
    empty = pd.DataFrame(columns=list(columns), index=no_rows, dtype=float)
    subsidies = (pd.concat(by_table) if by_table else empty).rename_axis(["table", "row"])
    subsidies["pays over"] = subsidies["tariff"] - subsidies["model"]
    return CostOfLimits(float(added), subsidies)
