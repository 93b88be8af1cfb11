"""A term on some rows: forward to their linear predictor, and back to its coefficients."""

from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from bayesmoe.arrays import Array
from bayesmoe.replay import Recorded, opaque
from bayesmoe.vectorised import compiled


def product(coefficients: Array, terms: Array) -> Array:
    """(…, terms) times (terms, rows), as one matrix product."""
    if len(terms) == 1:  # NumPy's matrix product is five times slower on this shape
        return coefficients * terms[0]
    flat = coefficients.reshape(prod(coefficients.shape[:-1]), len(terms))
    return (flat @ terms).reshape(*coefficients.shape[:-1], terms.shape[1])


@compiled
def _add_by_cell(out: Array, effects: Array, index: Array) -> None:
    for k in range(len(out)):
        own, table = out[k], effects[k]
        for row in range(len(index)):
            own[row] += table[np.uint32(index[row])]


@compiled
def _sum_by_cell(values: Array, index: Array, cells: int) -> Array:
    # Sorted rows hit one cell in runs, so four tallies keep the additions independent.
    sums = np.zeros((len(values), cells, 4))
    for k in range(len(values)):
        own, tally = values[k], sums[k]
        for row in range(len(index)):
            tally[np.uint32(index[row]), row & 3] += own[row]
    return sums.sum(2)


@compiled
def cross_tabulate(weights: Array, first: Array, second: Array, table: Array) -> None:
    """Adds `weights` (rows, kinds) to `table` (first's cells, second's cells, kinds)."""
    kinds, width, flat = weights.shape[1], table.shape[1], table.reshape(-1)
    if kinds == 1:
        for row in range(len(first)):
            flat[np.uint64(first[row] * width + second[row])] += weights[row, 0]
        return
    for row in range(len(first)):
        at = np.uint64((first[row] * width + second[row]) * kinds)
        for k in range(kinds):
            flat[at + np.uint64(k)] += weights[row, k]


@dataclass(frozen=True)
class Moments:
    """Weighted sums over rows of the terms, about `Linear.centre`. They add across parts."""

    weight: float
    total: Array
    products: Array
    low: Array
    high: Array

    def __add__(self, other: "Moments") -> "Moments":
        sums = (self.weight + other.weight, self.total + other.total)
        ends = (np.minimum(self.low, other.low), np.maximum(self.high, other.high))
        return Moments(*sums, self.products + other.products, *ends)


class Encoded:
    """The products of a term with some rows. Coefficients are (…, sets, size)."""

    def forward(self, coefficients: Array, unit: float = 1.0, onto: Array = None) -> Array:
        """Its effect in `unit`s, (…, sets, rows), added to `onto`, which it may overwrite."""
        raise NotImplementedError

    def backward(self, coefficients: Array, slopes: Array) -> Array:
        """The gradient in the coefficients, (sets, size), from that in the effect (sets, rows)."""
        raise NotImplementedError


class Dense(Encoded):
    """A matrix (coefficients, rows), where one row may stand for all; and a `shift` of each row."""

    def __init__(self, matrix: Array, shift: Array | None = None) -> None:
        self.matrix, self.shift = matrix, shift

    def forward(self, coefficients: Array, unit: float = 1.0, onto: Array = None) -> Array:
        effect = product(coefficients if unit == 1 else unit * coefficients, self.matrix)
        effect = effect if self.shift is None else effect + self.shift
        return effect if onto is None else onto + effect

    def backward(self, coefficients: Array, slopes: Array) -> Array:
        if self.matrix.shape[1] == 1:
            slopes = slopes.sum(1, keepdims=True)
        return slopes @ self.matrix.T

    def moments(self, weights: Array) -> Moments:
        """Of the matrix's rows, under these weights of its columns."""
        x = self.matrix
        return Moments(weights.sum(), x @ weights, (x * weights) @ x.T, x.min(1), x.max(1))


class Grouped(Dense):
    """A matrix whose `shared` terms are a `table` that each row has an `index` into.

    `rest` holds the other terms. The whole matrix is made only for those who ask for it.
    """

    def __init__(self, shared: Array, table: Array, index: Array, rest: Array) -> None:
        self.shared, self.others = np.flatnonzero(shared), np.flatnonzero(~shared)
        self.order = np.argsort(np.r_[self.shared, self.others])
        self.table, self.index, self.rest = table, index, rest

    @cached_property
    def matrix(self) -> Array:
        return np.vstack([self.table.take(self.index, axis=1), self.rest])[self.order]

    @opaque
    def _sums(self, values: Array) -> Array:
        return _sum_by_cell(np.ascontiguousarray(values), self.index, self.table.shape[1])

    def forward(self, coefficients: Array, unit: float = 1.0, onto: Array = None) -> Array:
        effect = product(unit * coefficients[..., self.shared], self.table)[..., self.index]
        if len(self.others):
            effect = effect + product(unit * coefficients[..., self.others], self.rest)
        return effect if onto is None else onto + effect

    def backward(self, coefficients: Array, slopes: Array) -> Array:
        parts = [self._sums(slopes) @ self.table.T, slopes @ self.rest.T]
        return np.concatenate(parts, 1)[:, self.order]

    def moments(self, weights: Array) -> Moments:
        a = Dense(self.table).moments(self._sums(weights[None])[0])
        b, order = Dense(self.rest).moments(weights), self.order
        cross = self._sums(self.rest * weights) @ self.table.T
        products = np.block([[a.products, cross.T], [cross, b.products]])[np.ix_(order, order)]
        total, low, high = np.hstack([(m.total, m.low, m.high) for m in (a, b)])[:, order]
        return Moments(b.weight, total, products, low, high)


class Cells(Encoded):
    """Each row's `index` into the cells of a `term`."""

    def __init__(self, term: Any, index: Array) -> None:
        self.term, self.index = term, index

    def forward(self, coefficients: Array, unit: float = 1.0, onto: Array = None) -> Array:
        if isinstance(coefficients, Recorded):
            effect = (unit * self.term.effects(coefficients))[..., self.index]
            return effect if onto is None else onto + effect
        effects = np.ascontiguousarray(unit * self.term.effects(coefficients))
        shape = (*effects.shape[:-1], len(self.index))
        if onto is not None and onto.shape == (*shape[:-1], 1):
            onto = np.repeat(onto, shape[-1], -1)
        inside = onto is not None and onto.shape == shape and onto.flags.c_contiguous
        out: Array = onto if inside else np.zeros(shape)
        sets = prod(shape[:-1])
        _add_by_cell(out.reshape(sets, shape[-1]), effects.reshape(sets, -1), self.index)
        return out if inside or onto is None else onto + out

    @opaque
    def sums(self, values: Array) -> Array:
        """Values (count, rows) added up by cell."""
        return _sum_by_cell(np.ascontiguousarray(values), self.index, self.term.cell_count)

    def backward(self, coefficients: Array, slopes: Array) -> Array:
        sums = self.sums(slopes)
        if self.term.basis is None:
            return sums
        if self.term.linear:
            return sums @ self.term.basis
        return self._through(sums, coefficients)

    @opaque
    def _through(self, sums: Array, coefficients: Array) -> Array:
        return np.array([own @ self.term.jacobian(at) for own, at in zip(sums, coefficients)])
