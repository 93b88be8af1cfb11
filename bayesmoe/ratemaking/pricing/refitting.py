"""Refitting a tariff within a committee's limits, and what those cost."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from bayesmoe.numerics.arrays import Array
from bayesmoe.ratemaking.pricing.limits import Limits, RangedTable, base_row
from bayesmoe.ratemaking.pricing.margins import Margin, fitted_to_totals, warn_if_unsettled
from bayesmoe.ratemaking.pricing.policies import Policies
from bayesmoe.ratemaking.pricing.reading_off import TableLogs
from bayesmoe.tariffs.accuracy import CostOfLimits
from bayesmoe.tariffs.quotes import Quotes
from bayesmoe.tariffs.schedule import Schedule
from bayesmoe.tariffs.tables import Table, TableLayout


def within_limits(
    free: Schedule, limits: Limits, directions: Mapping[str, int], book: Policies, rates: Array
) -> Schedule:
    """The tariff that is closest to the model's `rates` by Poisson deviance, within the limits."""
    ranged = [
        _as_steps(each) if each.is_limited else each for each in limits.ranges(free, directions)
    ]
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

    logs = TableLogs(
        [np.log(table.relativities)[None] for table in start.tables], np.log([[start.base]])
    )
    units = (
        book.exposure
        * start.rates(book.frame)
        / np.exp(logs.at([margin.rows for margin in margins]))
    )
    fitted, gap = fitted_to_totals(margins, logs, book.exposure * rates, units)
    warn_if_unsettled(gap)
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


def _as_steps(ranged: RangedTable) -> RangedTable:
    """A table without any curve, which could leave its ranges between the rows."""
    table = ranged.table
    if table.curve is None:
        return ranged
    factors = tuple(replace(factor, follows=False) for factor in table.factors)
    steps = replace(table, layout=replace(table.layout, factors=factors), curve=None)
    return replace(ranged, table=steps)


def _with_one_row_held(ranged: RangedTable, exposure: Array, direction: int) -> RangedTable:
    """A table whose base row, or else another that is within its range, keeps its relativity.

    Otherwise all the free rows and the base rate could move together, and undo any limit.
    """
    values = ranged.table.relativities
    is_within = (ranged.least <= values) & (values <= ranged.most)
    if not is_within.any():
        return ranged
    row = base_row(ranged.table, exposure, is_within)
    held = ranged.within([row], values[row], values[row])
    return held.monotone(direction) if direction else held


def _moved(ranged: RangedTable, relativities: Array, exposure: Array) -> Table:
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


def cost_of_limits(free: Schedule, limited: Schedule, book: Policies, rates: Array) -> CostOfLimits:
    """How much further from the model the limits take a tariff, with both at the model's total."""
    needed = book.exposure * rates
    before, charged = (book.exposure * schedule.rates(book.frame) for schedule in (free, limited))
    before *= needed.sum() / before.sum()
    charged *= needed.sum() / charged.sum()
    added = 2 * np.sum(special.kl_div(needed, charged) - special.kl_div(needed, before))

    quotes = Quotes(book.frame)
    by_table = {}
    for table in limited.tables:
        if len(table.factors) == 1:
            rows = table.layout.rows(quotes)
            columns = {"exposure": book.exposure, "model": needed, "tariff": charged}
            sums = {
                name: np.bincount(rows, values, len(table.layout))
                for name, values in columns.items()
            }
            by_table[table.name] = pd.DataFrame(sums, table.factors[0].titles).query("exposure > 0")
    empty = pd.DataFrame(
        columns=["exposure", "model", "tariff"],
        index=pd.MultiIndex.from_arrays([[], []]),
        dtype=float,
    )
    subsidies = (pd.concat(by_table) if by_table else empty).rename_axis(["table", "row"])
    subsidies["pays over"] = subsidies["tariff"] - subsidies["model"]
    return CostOfLimits(float(added), subsidies)
