"""Example quotes, made up from a tariff's tables so that none is a policyholder's row."""

import numpy as np
import pandas as pd

from bayesmoe.data.columns import dates
from bayesmoe.data.columns.bad_rows import skipping_bad_rows
from bayesmoe.data.columns.covariates import from_numbers
from bayesmoe.errors import already_checked
from bayesmoe.numerics.arrays import Array
from bayesmoe.tariffs.factors import Factor
from bayesmoe.tariffs.schedule import Schedule
from bayesmoe.tariffs.tables import Table

#: Quotes that are drawn for each one wanted, since another table may refuse some.
_TRIES = 5
#: The range of a number that has no bands is cut into this many, so that its examples vary.
_STRETCHES = 5
_POWERS_OF_TEN = range(15, -16, -1)  # float64 holds about 15 digits


def example_quotes(schedule: Schedule, count: int) -> pd.DataFrame:
    """Quotes from cheap to dear. Each table's rows are drawn on their own, by exposure."""
    rng = np.random.default_rng(0)
    size = _TRIES * count
    tables = [table for peril in schedule.perils.values() for table in peril.tables]
    columns: dict[str, list[object]] = {}
    # A nested table comes first, so that a level keeps its parent; and a two-way one comes last.
    for table in sorted(tables, key=lambda own: (not own.layout.is_nested, own.layout.is_crossed)):
        for factor, rows in zip(table.factors, _drawn_rows(table, size, rng).T):
            if factor.column not in columns:
                columns[factor.column] = [_value_in(factor, row, rng) for row in rows]
    for factor in schedule.inputs:
        columns.setdefault(factor.column, [_value_in(factor, 0, rng) for _ in range(size)])
    for name in schedule.covered.values():
        columns.setdefault(name, np.resize([1, 1, 0], size).tolist())

    def price(rows: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame({"rate": schedule.rates(rows)}, rows.index)

    quotes = pd.DataFrame(columns, range(size if columns else 1), dtype=object).drop_duplicates()
    with already_checked():
        rates = skipping_bad_rows(price, quotes)["rate"]
    from_cheap_to_dear = rates[rates > 0].head(count).sort_values().index
    return quotes.loc[from_cheap_to_dear].reset_index(drop=True)


def _drawn_rows(table: Table, size: int, rng: np.random.Generator) -> Array:
    """Some of a table's listed rows, each as the row of every factor, (size, factors)."""
    combinations = table.layout.combinations
    is_listed = np.all(combinations < [factor.listed for factor in table.factors], axis=1)
    chances: Array = is_listed * np.nan_to_num(table.details["exposure"])
    if not chances.any():
        chances = is_listed if is_listed.any() else np.ones(len(combinations))
    return rng.choice(combinations, size, p=chances / chances.sum())


def _value_in(factor: Factor, row: int, rng: np.random.Generator) -> object:
    """A row's level, or a round number in its band and in the fitted range."""
    if row >= factor.listed:
        return None
    if factor.levels is not None:
        return factor.levels[row]
    quantity = factor.with_all_bands
    low, high = quantity.low, quantity.high
    if low is None or high is None:  # as in a tariff of version 1
        low, high = min(factor.cuts, default=1) - 1, max(factor.cuts, default=1)
    edges = np.array([low, *factor.cuts, np.nextafter(high, np.inf)])
    if not factor.cuts:
        edges = np.linspace(edges[0], edges[-1], _STRETCHES + 1)
        row = int(rng.integers(_STRETCHES))
    return _roundest(edges[row], edges[row + 1], quantity.kind)


def _roundest(start: float, stop: float, kind: str) -> object:
    """The roundest number, date or duration from `start` up to, but not including, `stop`."""
    first, beyond = pd.Series(from_numbers(np.array([start, stop]), kind))
    if kind == "date":
        day = first.ceil("D")
        steps = (pd.offsets.YearBegin(), pd.offsets.MonthBegin())
        candidates = [*(step.rollforward(day) for step in steps), day]
    elif kind == "duration":
        days = _roundest(start * dates.DAYS_PER_YEAR, stop * dates.DAYS_PER_YEAR, "number")
        candidates = [pd.Timedelta(days=days)]
    else:
        multiples = ((np.ceil(first / 10.0**power), power) for power in _POWERS_OF_TEN)
        candidates = [float(f"{multiple:.0f}e{power}") + 0.0 for multiple, power in multiples]
    return next((value for value in candidates if first <= value < beyond), first)
