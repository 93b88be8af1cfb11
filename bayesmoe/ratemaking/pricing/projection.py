"""Weighted least squares of log rates onto a tariff's tables."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from bayesmoe.numerics.arrays import Array
from bayesmoe.tariffs.quotes import Quotes
from bayesmoe.tariffs.tables import TableLayout

# Ridges, as shares of a row's weight. Where tables overlap, they let the one with fewer rows take
# the effect: a parent before its children, and one-way tables before two-way ones.
_ONE_WAY_RIDGE = 1e-12  # times the number of the table's rows
_TWO_WAY_RIDGE = 1e-5


class Projection:
    """The regression of some policies' log rates on their rows of some tables.

    Its coefficients are every table's log relativities, and last the log of the base rate.

    Attributes:
        design: (policies, coefficients), with a 1 for each coefficient that a policy's rate has.
        weighted_design: That, times each policy's weight.
    """

    def __init__(self, layouts: list[TableLayout], quotes: Quotes, weights: Array) -> None:
        sizes = [len(rows) for rows in layouts]
        self._starts = np.cumsum([0, *sizes])
        entries = [start + rows.rows(quotes) for start, rows in zip(self._starts, layouts)]
        self.design = _design(
            [*entries, np.full(len(quotes), self._starts[-1])], self._starts[-1] + 1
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
        """Those that come closest to the policies' `logs`."""
        return self.solve(logs @ self.weighted_design)

    def residuals(self, logs: Array) -> Array:
        """What those leave of them."""
        return logs - self.design @ self.coefficients(logs)

    def by_table(self, coefficients: Array) -> list[Array]:
        """Coefficients (…, all) as those of each table, and then that of the base rate."""
        return np.split(coefficients, self._starts[1:], axis=-1)


def _design(entries: list[Array], size: int) -> sparse.csr_array:
    """The matrix (policies, size) with a 1 at each policy's entry in each of some lists."""
    by_policy = np.column_stack(entries).astype(np.int32)
    starts = np.arange(0, by_policy.size + 1, len(entries))
    return sparse.csr_array(
        (np.ones(by_policy.size), by_policy.ravel(), starts), (len(by_policy), size)
    )


def sum_of_squares(values: Array, weights: Array) -> float:
    """The weighted sum of the squared distances of values from their weighted mean."""
    return weights @ (values - np.average(values, weights=weights)) ** 2
