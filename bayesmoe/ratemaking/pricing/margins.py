"""Fitting tables to a model's premiums by Poisson deviance, which gives each row its total.

Each table in turn is scaled to its rows' totals: Bailey's method of marginal totals.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from bayesmoe.errors import warn
from bayesmoe.numerics.arrays import Array
from bayesmoe.ratemaking.pricing.reading_off import TableLogs
from bayesmoe.tariffs.tables import TableLayout

_SETTLED = 1e-9  # the largest change of a log relativity in a round
_MOST_ROUNDS, _FEWEST_ROUNDS = 1000, 20
_UNSETTLED = 0.005  # the share by which a row's total may miss the model's, unremarked
_FURTHEST_SHIFT = 100.0
_MOST_LOOKUPS = 1e9  # rounds × tables × policies: some seconds


@dataclass(frozen=True, eq=False)
class Margin:
    """One table: each policy's row in it, and 1 or −1 if its bands must rise or fall.

    Attributes:
        ends: Any least and greatest log relativity of each row, (2, rows).
    """

    layout: TableLayout
    rows: Array
    direction: int = 0
    ends: Array | None = None


def fitted_to_totals(
    margins: list[Margin], start: TableLogs, premiums: Array, units: Array
) -> tuple[TableLogs, float]:
    """The tariff's own numbers, fitted from a `start`; and the largest change in the last round.

    A policy's premium under the tariff is its `units`, times the base and its relativities. A row
    without policies keeps its place beside the rest of its table.
    """
    fitted = TableLogs([values.copy() for values in start.tables], start.base.copy())
    logs, base = [values[0] for values in fitted.tables], fitted.base[0]  # views, changed in place
    charged = units * np.exp(fitted.at([margin.rows for margin in margins]))
    wanted = [np.bincount(margin.rows, premiums, len(margin.layout)) for margin in margins]
    affordable = _MOST_LOOKUPS / (len(premiums) * max(len(margins), 1))
    for _ in range(int(np.clip(affordable, _FEWEST_ROUNDS, _MOST_ROUNDS))):
        overall = premiums.sum() / charged.sum()
        base += np.log(overall)
        charged *= overall
        largest = 0.0
        for margin, values, totals in zip(margins, logs, wanted):
            by_row = np.bincount(margin.rows, charged, len(values))
            new = values + _steps(margin, values, totals, by_row)
            shift = 0.0
            if margin.ends is not None:
                # Where rows cannot move, the base rate moves for them, and the others move back.
                shift = _shift_of_base(new, margin.ends, by_row / np.exp(values), totals.sum())
                new = np.clip(new - shift, *margin.ends)
            steps = new + shift - values  # of each row's log rates
            values[:] = new
            base += shift
            charged *= np.exp(steps)[margin.rows]
            largest = max(largest, np.abs(steps).max())
        if largest < _SETTLED:
            break
    return fitted, float(largest)


def warn_if_unsettled(gap: float) -> None:
    """Of the last change that `fitted_to_totals` made, if that was still large."""
    if gap > _UNSETTLED:
        warn(
            f"The tariff's tables overlap so much that a row's total is still {gap:.1%} from "
            "the model's. Allow fewer `pairs`, or see `tariff.errors`.",
            UserWarning,
        )


def _shift_of_base(free: Array, ends: Array, at_one: Array, total: float) -> float:
    """How far the log base rate moves, so that a table which is held within its `ends` has a total.

    `free` are the log relativities that it would have, and `at_one` its rows' totals under 1.
    """

    def excess(shift: float) -> float:
        return np.log(at_one @ np.exp(np.clip(free - shift, *ends) + shift) / total)

    return optimize.brentq(excess, -_FURTHEST_SHIFT, _FURTHEST_SHIFT, xtol=_SETTLED / 1000)


def _steps(margin: Margin, logs: Array, wanted: Array, charged: Array) -> Array:
    """The changes in a table's `logs` that take its rows' totals from `charged` to `wanted`."""
    has_policies = charged > 0
    steps = np.zeros(len(logs))
    steps[has_policies] = np.log(wanted[has_policies] / charged[has_policies])
    if margin.direction:
        # Bands that would turn back are pooled, and have the model's total together.
        bands = slice(margin.layout.factors[0].listed)
        at_one = (charged / np.exp(logs) + 1e-12 * charged.sum())[bands]
        free = np.exp(logs + steps)[bands]
        pooled = optimize.isotonic_regression(free, weights=at_one, increasing=margin.direction > 0)
        steps[bands] = np.log(pooled.x) - logs[bands]
    return steps
