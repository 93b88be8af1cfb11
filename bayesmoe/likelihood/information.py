"""The likelihood's curvature in every coefficient, from cross-tabulations of the terms' cells.

The largest pooled term is kept apart. Each of its levels meets only itself, so its own part is
block diagonal, and is eliminated when the matrix is factorised.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import sparse

from bayesmoe.arrays import Array
from bayesmoe.errors import DataError
from bayesmoe.likelihood.layout import Layout
from bayesmoe.likelihood.predictor import PlacedTerm, Predictor
from bayesmoe.terms.products import Cells, Dense, Encoded, cross_tabulate

_ELIMINATED = 400  # coefficients of a pooled term, past which a dense matrix costs more
MOST_DENSE = 12_000  # 1.2 GB a copy
_MOST_CROSSED = 400_000_000  # entries between the eliminated term and the curves: 3.2 GB


def eliminated(layout: Layout) -> list[PlacedTerm]:
    """The largest pooled term, wherever it is used."""
    uses: dict[Any, list[PlacedTerm]] = {}
    for _, own in layout.placed:
        if own.term.learnt and own.term.basis is None:
            uses.setdefault(own.term.keys, []).append(own)
    largest = max(uses.values(), key=lambda own: sum(p.entries.size for p in own), default=[])
    return largest if sum(own.entries.size for own in largest) > _ELIMINATED else []


def require_room(layout: Layout) -> None:
    """Refuse terms whose curvature would exhaust memory, before it is made."""
    apart = eliminated(layout)
    levels = sum(own.entries.size for own in apart)
    rest = sorted(
        (own for _, own in layout.placed if own not in apart), key=lambda p: p.entries.size
    )
    curves = sum(own.entries.size for own in rest if own.term.learnt and own.term.basis is not None)
    if rest and (layout.size - levels > MOST_DENSE or levels * curves > _MOST_CROSSED):
        room = min(MOST_DENSE, _MOST_CROSSED // max(levels, 1))
        raise DataError(
            f"Beside its largest pooled term, the model has {layout.size - levels:,} coefficients "
            f"over all classes, and may have {room:,}. Most are in {rest[-1].name}. Group its "
            "levels, use pairs=False, or let the classes share it with Shared()."
        )


@dataclass
class Information:
    """Minus the Hessian over some entries of θ.

    Attributes:
        entries: Those outside the eliminated term: the gate's ordinary terms first, and the levels
            of pooled terms last.
        dense: Their part, (entries, entries).
        levels: The eliminated term's entries, (levels, sets).
        blocks: Its own part, (levels, sets, sets).
        cross, scattered: Its part with the first `entries`, which is dense; and with the pooled
            ones, which is sparse. Both have a row for each of `levels`.
    """

    entries: Array
    dense: Array
    levels: Array
    blocks: Array
    cross: Array
    scattered: Any

    @classmethod
    def zero(cls, layout: Layout, free: Array) -> "Information":
        """Over the `free` entries."""
        apart = [own.entries for own in eliminated(layout) if free[own.entries].all()]
        levels = np.vstack(apart).T if apart else np.zeros((0, 0), int)
        pooled, rest = np.zeros(layout.size, bool), free.copy()
        for own in layout.scaled:
            pooled[own.entries] = own.placed.term.basis is None
        rest[levels] = False
        first, last = np.flatnonzero(rest & ~pooled), np.flatnonzero(rest & pooled)
        size = len(first) + len(last)
        return cls(
            np.r_[first, last],
            np.zeros((size, size)),
            levels,
            np.zeros((*levels.shape, levels.shape[1])),
            np.zeros((levels.size, len(first))),
            sparse.csr_array((levels.size, len(last))),
        )

    def times(self, step: Array) -> Array:
        """Its product with a step in θ."""
        result, split = np.zeros(len(step)), self.cross.shape[1]
        x, y = step[self.entries], step[self.levels]
        result[self.entries] = (
            self.dense @ x + np.r_[y.ravel() @ self.cross, self.scattered.T @ y.ravel()]
        )
        through = self.cross @ x[:split] + self.scattered @ x[split:]
        result[self.levels] = np.einsum("lst,lt->ls", self.blocks, y) + through.reshape(y.shape)
        return result

    def diagonal(self, length: int) -> Array:
        """For every entry of a θ of that length."""
        result = np.zeros(length)
        result[self.entries] = np.diag(self.dense)
        result[self.levels] = np.diagonal(self.blocks, axis1=1, axis2=2)
        return result

    def __add__(self, other: "Information") -> "Information":
        for name in ("dense", "blocks", "cross", "scattered"):
            setattr(self, name, getattr(self, name) + getattr(other, name))
        return self


@dataclass(frozen=True, eq=False)
class _Block:
    """Some coefficients of a term: their functions on the cells, and their places."""

    encoded: Any
    functions: Array | None
    loading: Array
    places: Array  # (sets, functions), in `entries` or in the flattened `levels`
    apart: bool


class Tally:
    """Adds rows to an `Information`."""

    def __init__(self, information: Information, theta: Array) -> None:
        self.information, self.theta = information, theta
        self.place, self.apart = np.full(len(theta), -1), np.zeros(len(theta), bool)
        self.place[information.entries] = np.arange(len(information.entries))
        self.place[information.levels.ravel()] = np.arange(information.levels.size)
        self.apart[information.levels] = True

    def blocks(self, predictor: Predictor, encode: Any) -> list[_Block]:
        """The blocks of a predictor, where `encode` puts a term on the rows."""
        return [block for own in predictor.terms for block in self._blocks(own, predictor, encode)]

    def _blocks(self, own: PlacedTerm, predictor: Predictor, encode: Any) -> Iterator[_Block]:
        used = (self.place[own.entries] >= 0).all(0)
        if not used.any():
            return
        encoded: Encoded = encode(own.term)
        loading = np.eye(len(predictor.index)) if own.loading is None else own.loading
        places, apart = self.place[own.entries[:, used]], bool(self.apart[own.entries[0, 0]])
        if isinstance(encoded, Dense):
            yield _Block(encoded, None, loading, places, apart)
            return
        for sets in (
            [slice(None)] if own.term.linear else map(slice, range(len(places)), range(1, 99))
        ):
            functions = own.term.jacobian(self.theta[own.entries[sets][0]])
            functions = None if functions is None else np.ascontiguousarray(functions[:, used])
            yield _Block(encoded, functions, loading[:, sets], places[sets], apart)

    def add(self, first: list[_Block], second: list[_Block], weights: Array) -> None:
        """Adds the blocks of two predictors, whose curvature is (classes, classes, rows)."""
        loaded: dict[Any, Array] = {}
        pairs = [(a, b) for a in first for b in second]
        for a, b in combinations_with_replacement(first, 2) if first is second else pairs:
            flipped = b.apart and not a.apart
            key = (a.loading.tobytes(), b.loading.tobytes(), a.loading.shape, flipped)
            if key not in loaded:
                mix = np.einsum("js,kt->jkts" if flipped else "js,kt->jkst", a.loading, b.loading)
                flat = weights.reshape(-1, weights.shape[-1]).T
                loaded[key] = np.ascontiguousarray(flat @ mix.reshape(flat.shape[1], -1))
            self._add(*((b, a) if flipped else (a, b)), loaded[key], a is b)

    def _add(self, a: _Block, b: _Block, weights: Array, same: bool) -> None:
        total, sets = self.information, (len(a.places), len(b.places))
        if a.apart and b.apart:
            sums = a.encoded.sums(weights.T).T.reshape(-1, *sets)
            s, t = a.places[:, 0], b.places[:, 0]
            total.blocks[:, s[:, None], t] += sums
            if not same:
                total.blocks[:, t[:, None], s] += sums.swapaxes(1, 2)
        elif a.apart and b.places[0, 0] >= total.cross.shape[1]:
            at = a.places.T[a.encoded.index][:, :, None], b.places.T[b.encoded.index][:, None]
            rows, columns = (own.ravel() for own in np.broadcast_arrays(*at))
            columns = columns - total.cross.shape[1]
            total.scattered += sparse.csr_array(
                (weights.ravel(), (rows, columns)), total.scattered.shape
            )
        else:
            table = _tabulate(a, b, weights)
            table = table.reshape(*sets, *table.shape[1:])
            target = total.cross if a.apart else total.dense
            for s, t in np.ndindex(*sets):
                target[_grid(a.places[s], b.places[t])] += table[s, t]
                if not (same or a.apart):
                    target[_grid(b.places[t], a.places[s])] += table[s, t].T


def _grid(rows: Array, columns: Array) -> Any:
    """An index for these rows and columns: slices if they are evenly spaced, which is faster."""
    steps = [np.diff(own) for own in (rows, columns)]
    if all(np.all(step == step[:1]) and np.all(step > 0) for step in steps):
        ends = zip((rows, columns), steps)
        return tuple(slice(own[0], own[-1] + 1, step[0] if len(step) else 1) for own, step in ends)
    return np.ix_(rows, columns)


def _tabulate(a: _Block, b: _Block, weights: Array) -> Array:
    """Σ weights · a's function · b's function, as (kinds of weight, a's, b's)."""
    x, z = a.encoded, b.encoded
    if isinstance(x, Dense) and isinstance(z, Cells):
        return _tabulate(b, a, weights).swapaxes(1, 2)
    if isinstance(z, Dense):
        right = np.broadcast_to(z.matrix, (len(z.matrix), len(weights)))
        if isinstance(x, Dense):
            return np.array([(x.matrix * own) @ right.T for own in weights.T])
        table = np.array([x.sums(right * own).T for own in weights.T])
    elif x.term.keys == z.term.keys and x.term is z.term:
        sums = x.sums(weights.T)[:, :, None]
        return _lifted(a, sums * (np.eye(sums.shape[1]) if b.functions is None else b.functions))
    else:
        table = np.zeros((x.term.cell_count, z.term.cell_count, weights.shape[1]))
        cross_tabulate(weights, x.index, z.index, table)
        table = np.ascontiguousarray(table.transpose(2, 0, 1))
        table = table if b.functions is None else table @ b.functions
    return _lifted(a, table)


def _lifted(block: _Block, table: Array) -> Array:
    return table if block.functions is None else block.functions.T @ table
