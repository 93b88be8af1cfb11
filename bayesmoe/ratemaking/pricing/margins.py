"""Fitting a tariff's tables to premiums: by marginal totals, or by least squares of log rates.

Each table in turn is scaled to its rows' totals: Bailey's method of marginal totals.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import splu

from bayesmoe.errors import warn
from bayesmoe.numerics.arrays import Array
from bayesmoe.ratemaking.pricing.reading_off import TableLogs
from bayesmoe.tariffs.tables import Quotes, TableLayout

_CONVERGED = 1e-9  # the largest change of a log relativity in an iteration
_MOST_ITERATIONS, _FEWEST_ITERATIONS = 1000, 20  # between them, as many as `_MOST_LOOKUPS` allows
_TOLERATED_GAP = 0.005  # the share by which a row's total may miss the model's, unremarked
_FURTHEST_SHIFT = 100.0  # brackets a change in the log base rate, far short of overflow
_MOST_LOOKUPS = 1e9  # iterations × tables × policies: some seconds

# Ridges, as shares of a row's weight. Where tables overlap, they let the one with fewer rows take
# the effect: a parent before its children, and one-way tables before two-way ones.
_ONE_WAY_RIDGE = 1e-12  # times the number of the table's rows
_TWO_WAY_RIDGE = 1e-5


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
    """The tariff's own numbers, fitted from a `start`; and the last iteration's largest change.

    A policy's premium under the tariff is its `units`, times the base and its relativities. A row
    without policies keeps its place beside the rest of its table.
    """
    fitted = TableLogs([values.copy() for values in start.tables], start.base.copy())
    logs, base = [values[0] for values in fitted.tables], fitted.base[0]  # views, changed in place
    charged = units * np.exp(fitted.at([margin.rows for margin in margins]))
    wanted = [np.bincount(margin.rows, premiums, len(margin.layout)) for margin in margins]
    affordable = _MOST_LOOKUPS / (len(premiums) * max(len(margins), 1))
    for _ in range(int(np.clip(affordable, _FEWEST_ITERATIONS, _MOST_ITERATIONS))):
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
        if largest < _CONVERGED:
            break
    return fitted, float(largest)


def warn_unless_converged(gap: float) -> None:
    """`gap` is the last change that `fitted_to_totals` made."""
    if gap > _TOLERATED_GAP:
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

    return optimize.brentq(excess, -_FURTHEST_SHIFT, _FURTHEST_SHIFT, xtol=_CONVERGED / 1000)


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


class Projection:
    """The regression of some policies' log rates on their rows of some tables.

    Its coefficients are every table's log relativities, and last the log of the base rate.

    Attributes:
        design: (policies, coefficients), with a 1 for each coefficient that a policy's rate has.
        weighted_design: `design` times each policy's weight.
    """

    def __init__(self, layouts: list[TableLayout], quotes: Quotes, weights: Array) -> None:
        sizes = [len(rows) for rows in layouts]
        self._starts = np.cumsum([0, *sizes])
        entries = [start + rows.rows(quotes) for start, rows in zip(self._starts, layouts)]
        of_base = np.full(len(quotes), self._starts[-1])
        by_policy = np.column_stack([*entries, of_base]).astype(np.int32)
        firsts = np.arange(0, by_policy.size + 1, len(layouts) + 1)
        self.design = sparse.csr_array(
            (np.ones(by_policy.size), by_policy.ravel(), firsts),
            (len(quotes), self._starts[-1] + 1),
        )
        self.weighted_design = sparse.csr_array(self.design.multiply(weights[:, None]))

        totals = self.weighted_design.sum(0)
        shares = [
            _ONE_WAY_RIDGE * len(rows) if len(rows.factors) == 1 else _TWO_WAY_RIDGE
            for rows in layouts
        ]
        ridge = np.where(totals > 0, np.append(np.repeat(shares, sizes), 0.0) * totals, 1.0)
        normal = (self.design.T @ self.weighted_design + sparse.diags_array(ridge)).tocsr()

        # The heaviest row of each one-way table stays at 0. The largest tables are eliminated
        # first, since their rows of the normal equations are the sparsest.
        heaviest = [
            start + int(of_table.argmax())
            for start, rows, of_table in zip(self._starts, layouts, self.by_table(totals))
            if len(rows.factors) == 1
        ]
        order = np.argsort(-np.append(np.repeat(sizes, sizes), 0), kind="stable")
        self._free = order[~np.isin(order, heaviest)]
        self._factorised = splu(
            normal[self._free][:, self._free].tocsc(), "NATURAL", diag_pivot_thresh=0.0
        )

    def solve(self, sums: Array) -> Array:
        """The coefficients, from log rates times `weighted_design`. Both are (…, coefficients)."""
        coefficients = np.zeros(sums.shape)
        coefficients[..., self._free] = self._factorised.solve(sums[..., self._free].T).T
        return coefficients

    def coefficients(self, logs: Array) -> Array:
        """The weighted least squares fit to the policies' log rates."""
        return self.solve(logs @ self.weighted_design)

    def residuals(self, logs: Array) -> Array:
        return logs - self.design @ self.coefficients(logs)

    def by_table(self, coefficients: Array) -> list[Array]:
        """Coefficients (…, all) as those of each table, and then that of the base rate."""
        return np.split(coefficients, self._starts[1:], axis=-1)


def sum_of_squares(values: Array, weights: Array) -> float:
    """The weighted sum of the squared distances of values from their weighted mean."""
    return weights @ (values - np.average(values, weights=weights)) ** 2
