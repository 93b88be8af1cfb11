"""Weighted least squares of log rates onto a tariff's tables."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

from bayesmoe.arrays import Array
from bayesmoe.tariff.factors import Factor, table_index, table_rows

#: The one or two factors that index a table.
type Sides = tuple[Factor, ...]

# Ridges, as shares of a row's exposure. Where tables overlap, they let the one with fewer rows take
# the effect: a parent before its children, and one-way tables before two-way ones.
_ONE_WAY_RIDGE = 1e-13  # times the number of the table's rows
_TWO_WAY_RIDGE = 1e-5


@dataclass(frozen=True, eq=False)
class PlacedTable:
    """One table in a `Projection`.

    Attributes:
        rows: Each policy's row of the table.
        exposure: The weight of the policies in each row.
        entries: Where its log relativities lie among the coefficients.
    """

    sides: Sides
    rows: Array
    exposure: Array
    entries: slice

    @property
    def size(self) -> int:
        """The number of its rows."""
        return len(self.exposure)

    @property
    def is_one_way(self) -> bool:
        """Whether it has a single factor."""
        return len(self.sides) == 1

    @property
    def base_entry(self) -> int:
        """The coefficient of its most exposed row, whose relativity is 1."""
        return self.entries.start + int(self.exposure.argmax())

    @property
    def ridge(self) -> Array:
        """The penalty on each row's squared coefficient. That of an empty row keeps it at 0."""
        share = _ONE_WAY_RIDGE * self.size if self.is_one_way else _TWO_WAY_RIDGE
        return np.where(self.exposure == 0, 1.0, share * self.exposure)


class Projection:
    """The regression of some policies' log rates on their rows of some tables.

    Its coefficients are every table's log relativities, and last the log of the base rate.

    Attributes:
        design: (policies, coefficients), with a 1 for each coefficient that a policy's rate has.
        weighted_design: That, times each policy's weight.
    """

    def __init__(self, tables: list[Sides], frame: pd.DataFrame, weights: Array) -> None:
        self.tables = _placed(tables, frame, weights)
        self.design = _design(self.tables, len(frame))
        self.weighted_design = sparse.csr_array(self.design.multiply(weights[:, None]))
        self._free = _free_entries(self.tables)

        ridge = np.concatenate([*(table.ridge for table in self.tables), [0.0]])
        normal = (self.design.T @ self.weighted_design + sparse.diags_array(ridge)).tocsr()
        of_free = normal[self._free][:, self._free].tocsc()
        self._factorised = splu(of_free, "NATURAL", diag_pivot_thresh=0.0)

    def solve(self, sums: Array) -> Array:
        """The coefficients, from log rates times `weighted_design`. Both are (…, coefficients)."""
        coefficients = np.zeros(sums.shape)
        coefficients[..., self._free] = self._factorised.solve(sums[..., self._free].T).T
        for table in self.tables:
            of_base = coefficients[..., table.base_entry, None].copy()
            coefficients[..., table.entries] -= of_base
            coefficients[..., -1:] += of_base
        return coefficients


def _placed(tables: list[Sides], frame: pd.DataFrame, weights: Array) -> list[PlacedTable]:
    """The tables with their coefficients laid end to end."""
    numbers: dict[str, Array] = {}
    placed = []
    start = 0
    for sides in tables:
        rows = table_rows(sides, frame, numbers)
        size = len(table_index(sides))
        exposure = np.bincount(rows, weights, size)
        placed.append(PlacedTable(sides, rows, exposure, slice(start, start + size)))
        start += size
    return placed


def _design(tables: list[PlacedTable], policies: int) -> sparse.csr_array:
    """The matrix with a 1 at each policy's row of every table, and at the base rate."""
    base_rate = sum(table.size for table in tables)
    of_tables = [table.entries.start + table.rows for table in tables]
    entries = np.column_stack([*of_tables, np.full(policies, base_rate)]).astype(np.int32)
    starts = np.arange(0, entries.size + 1, len(tables) + 1)
    ones = np.ones(entries.size)
    return sparse.csr_array((ones, entries.ravel(), starts), (policies, base_rate + 1))


def _free_entries(tables: list[PlacedTable]) -> Array:
    """The coefficients but the one-way tables' bases, in the order in which to eliminate them.

    The largest tables come first, since their rows of the normal equations are the sparsest.
    """
    sizes = [table.size for table in tables]
    size_of_table = np.append(np.repeat(sizes, sizes), 0)
    order = np.argsort(-size_of_table, kind="stable")
    bases = [table.base_entry for table in tables if table.is_one_way]
    return order[~np.isin(order, bases)]


def sum_of_squares(values: Array, weights: Array) -> float:
    """The weighted sum of the squared distances of values from their weighted mean."""
    return weights @ (values - np.average(values, weights=weights)) ** 2
