"""A term on some rows: forward to their linear predictor, and back to its coefficients."""

from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import ClassVar, Protocol

import numpy as np

from bayesmoe.data.columns.rows import CovariateKey
from bayesmoe.numerics.arrays import Array
from bayesmoe.numerics.compiling import compiled
from bayesmoe.numerics.replay import Recorded, opaque

#: Sorted rows hit one cell in runs, so each cell has this many tallies, which rows take by turns
#: to keep the additions independent. It must be a power of two.
_TALLIES = 4


def product(coefficients: Array, terms: Array) -> Array:
    """(…, terms) times (terms, rows), as one matrix product."""
    if len(terms) == 1:  # NumPy's matrix product is five times slower on this shape
        return coefficients * terms[0]
    leading = coefficients.shape[:-1]
    flat = coefficients.reshape(prod(leading), len(terms))
    return (flat @ terms).reshape(*leading, terms.shape[1])


# In these loops, an index is made unsigned so that numba does not test it for being negative.


@compiled
def _add_by_cell(totals: Array, effects: Array, index: Array) -> None:
    """Adds to `totals` (sets, rows) the `effects` (sets, cells) of each row's cell."""
    for set_number in range(len(totals)):
        by_row = totals[set_number]
        by_cell = effects[set_number]
        for row in range(len(index)):
            by_row[row] += by_cell[np.uint32(index[row])]


@compiled
def _sum_by_cell(values: Array, index: Array, cell_count: int) -> Array:
    """`values` (sets, rows) added up by each row's cell, (sets, cells)."""
    tallies = np.zeros((len(values), cell_count, _TALLIES))
    for set_number in range(len(values)):
        by_row = values[set_number]
        by_cell = tallies[set_number]
        for row in range(len(index)):
            by_cell[np.uint32(index[row]), row & (_TALLIES - 1)] += by_row[row]
    return tallies.sum(2)


@compiled
def cross_tabulate(weights: Array, first: Array, second: Array, table: Array) -> None:
    """Adds `weights` (rows, kinds) to `table` (first's cells, second's cells, kinds).

    `first` and `second` hold each row's cell in two terms.
    """
    kinds = weights.shape[1]
    width = table.shape[1]
    flat = table.reshape(-1)
    if kinds == 1:
        for row in range(len(first)):
            flat[np.uint64(first[row] * width + second[row])] += weights[row, 0]
        return
    for row in range(len(first)):
        start = np.uint64((first[row] * width + second[row]) * kinds)
        for kind in range(kinds):
            flat[start + np.uint64(kind)] += weights[row, kind]


class CellIndex:
    """Each row's `index` into some cells. It carries values from cells to rows, and back."""

    def __init__(self, index: Array, cell_count: int) -> None:
        self.index = index
        self.cell_count = cell_count

    def gather(self, by_cell: Array) -> Array:
        """Each row's value, (…, rows), from each cell's, (…, cells)."""
        return by_cell[..., self.index]

    def gather_onto(self, by_cell: Array, onto: Array | None) -> Array:
        """`gather`, added to `onto`. An `onto` of the result's shape is overwritten."""
        if isinstance(by_cell, Recorded):  # a recording cannot see into a compiled loop
            by_row = self.gather(by_cell)
            return by_row if onto is None else onto + by_row
        leading = by_cell.shape[:-1]
        shape = (*leading, len(self.index))
        if onto is None:
            return self._add_in_place(by_cell, np.zeros(shape))
        if onto.shape == (*leading, 1):
            onto = np.repeat(onto, len(self.index), -1)
        if onto.shape == shape and onto.flags.c_contiguous:
            return self._add_in_place(by_cell, onto)
        return onto + self._add_in_place(by_cell, np.zeros(shape))

    def _add_in_place(self, by_cell: Array, totals: Array) -> Array:
        """Adds each row's value to the contiguous `totals`, (…, rows), and returns `totals`."""
        sets = prod(totals.shape[:-1])
        effects = np.ascontiguousarray(by_cell).reshape(sets, -1)
        _add_by_cell(totals.reshape(sets, len(self.index)), effects, self.index)
        return totals

    @opaque
    def sums(self, values: Array) -> Array:
        """Values (count, rows) added up by cell, (count, cells)."""
        return _sum_by_cell(np.ascontiguousarray(values), self.index, self.cell_count)


@dataclass(frozen=True)
class Moments:
    """Weighted sums over rows of the terms x, about `Linear.centre`. They add across parts.

    Attributes:
        weight: Σ w.
        total: Σ w x, (terms,).
        products: Σ w x xᵀ, (terms, terms).
        low, high: The least and the greatest of each term.
    """

    weight: float
    total: Array
    products: Array
    low: Array
    high: Array

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(
            weight=self.weight + other.weight,
            total=self.total + other.total,
            products=self.products + other.products,
            low=np.minimum(self.low, other.low),
            high=np.maximum(self.high, other.high),
        )


class Encoded:
    """The products of a term with some rows. Coefficients are (…, sets, size)."""

    def forward(self, coefficients: Array, unit: float = 1.0, onto: Array | None = None) -> Array:
        """Its effect in `unit`s, (…, sets, rows), added to `onto`, which it may overwrite."""
        raise NotImplementedError

    def backward(self, coefficients: Array, slopes: Array) -> Array:
        """The gradient in the coefficients, (sets, size), from that in the effect (sets, rows)."""
        raise NotImplementedError


class Dense(Encoded):
    """A `matrix` (size, rows), where one row may stand for all; and a `shift` of each row."""

    def __init__(self, matrix: Array, shift: Array | None = None) -> None:
        self.matrix = matrix
        self.shift = shift

    def forward(self, coefficients: Array, unit: float = 1.0, onto: Array | None = None) -> Array:
        if unit != 1:
            coefficients = unit * coefficients
        effect = product(coefficients, self.matrix)
        if self.shift is not None:
            effect = effect + self.shift
        return effect if onto is None else onto + effect

    def backward(self, coefficients: Array, slopes: Array) -> Array:
        if self.matrix.shape[1] == 1:
            slopes = slopes.sum(1, keepdims=True)
        return slopes @ self.matrix.T

    def moments(self, weights: Array) -> Moments:
        """The moments of its terms, under a weight for each row."""
        matrix = self.matrix
        return Moments(
            weight=weights.sum(),
            total=matrix @ weights,
            products=(matrix * weights) @ matrix.T,
            low=matrix.min(1),
            high=matrix.max(1),
        )


class Grouped(Dense):
    """A matrix that keeps some of its terms once for each cell, and the others for each row.

    The whole matrix is made only on demand.

    Args:
        in_table: A mask of the terms that are kept for each cell.
        table: Those terms, (terms, cells).
        index: Each row's cell.
        rest: The other terms, (terms, rows).
    """

    def __init__(self, in_table: Array, table: Array, index: Array, rest: Array) -> None:
        self.table = table
        self.rest = rest
        self.cells = CellIndex(index, table.shape[1])
        self.table_terms = np.flatnonzero(in_table)
        self.rest_terms = np.flatnonzero(~in_table)
        #: Puts the table's terms, followed by the rest, back in their order in the matrix.
        self.order = np.argsort(np.concatenate([self.table_terms, self.rest_terms]))

    @cached_property
    def matrix(self) -> Array:  # type: ignore[override]  # mypy takes it for read-only
        return np.vstack([self.table.take(self.cells.index, axis=1), self.rest])[self.order]

    def forward(self, coefficients: Array, unit: float = 1.0, onto: Array | None = None) -> Array:
        effect = self.cells.gather(product(unit * coefficients[..., self.table_terms], self.table))
        if len(self.rest_terms):
            effect = effect + product(unit * coefficients[..., self.rest_terms], self.rest)
        return effect if onto is None else onto + effect

    def backward(self, coefficients: Array, slopes: Array) -> Array:
        of_table = self.cells.sums(slopes) @ self.table.T
        of_rest = slopes @ self.rest.T
        return np.concatenate([of_table, of_rest], 1)[:, self.order]

    def moments(self, weights: Array) -> Moments:
        (cell_weights,) = self.cells.sums(weights[None])
        of_table = Dense(self.table).moments(cell_weights)
        of_rest = Dense(self.rest).moments(weights)
        cross = self.cells.sums(self.rest * weights) @ self.table.T
        products = np.block([[of_table.products, cross.T], [cross, of_rest.products]])
        return Moments(
            weight=of_rest.weight,
            total=np.concatenate([of_table.total, of_rest.total])[self.order],
            products=products[np.ix_(self.order, self.order)],
            low=np.concatenate([of_table.low, of_rest.low])[self.order],
            high=np.concatenate([of_table.high, of_rest.high])[self.order],
        )


class TermOfCells(Protocol):
    """What `Cells` needs of a `Term`, where each of these is described."""

    linear: ClassVar[bool]

    @property
    def keys(self) -> tuple[CovariateKey, ...]: ...

    @property
    def cell_count(self) -> int: ...

    @property
    def basis(self) -> Array | None: ...

    def effects(self, coefficients: Array) -> Array: ...

    def jacobian(self, coefficients: Array) -> Array: ...


class Cells(CellIndex, Encoded):
    """Each row's `index` into the cells of a `term`."""

    def __init__(self, term: TermOfCells, index: Array) -> None:
        super().__init__(index, term.cell_count)
        self.term = term

    def forward(self, coefficients: Array, unit: float = 1.0, onto: Array | None = None) -> Array:
        return self.gather_onto(unit * self.term.effects(coefficients), onto)

    def backward(self, coefficients: Array, slopes: Array) -> Array:
        cell_slopes = self.sums(slopes)
        if self.term.basis is None:
            return cell_slopes
        if self.term.linear:
            return cell_slopes @ self.term.basis
        return self._through_jacobian(cell_slopes, coefficients)

    @opaque
    def _through_jacobian(self, cell_slopes: Array, coefficients: Array) -> Array:
        """The gradient in the coefficients of a term that is not linear."""
        gradient = np.einsum("sc,sck->k", cell_slopes, self.term.jacobian(coefficients))
        return gradient.reshape(coefficients.shape)
