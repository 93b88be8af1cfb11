"""Terms in two columns: the surface `s(x, y)`, and the interaction `ti(x, y)`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array
from bayesmoe.data.rows import Rows
from bayesmoe.priors import MISSING_EFFECT, NUMERIC_SLOPE
from bayesmoe.terms.axes import Learner
from bayesmoe.terms.base import Call, Group, Term, centred

# A pair is the product of two coarse bases, cut to its largest functions. These sizes keep the
# 36 pairs of nine covariates to a Cholesky factor of a tenth of a second.
_PAIR_BANDS, _PAIR_LEVELS, _PAIR_FUNCTIONS = 16, 30, 40
# A map of 48 × 48 cells. Its finest waves span about a tenth of it.
_MAP_BANDS, _BROAD_WAVES, _FINE_WAVES = 48, 30, 300


def waves(count: int, most: int) -> Array:
    """Cosines over `count` cells, of 1, 2, … half periods: a random walk's main functions."""
    place = (np.arange(count) + 0.5) / max(count, 1)
    return np.cos(np.pi * np.outer(place, np.arange(1, min(count - 1, most) + 1)))


@dataclass(frozen=True, eq=False)
class Grid(Term):
    """Cells that cross two axes. `merged` gives each cell of an axis its line of the grid."""

    merged: list[list[int]]

    @property
    def shape(self) -> tuple[int, int]:
        """The lines along each axis. The last holds what is missing, rare or unseen."""
        return max(self.merged[0]) + 1, max(self.merged[1]) + 1

    @property
    def cell_count(self) -> int:
        return self.shape[0] * self.shape[1]

    def cells(self, rows: Rows) -> Array:
        first, second = (
            np.array(lines, np.int32).take(rows.covariates[axis.key])
            for lines, axis in zip(self.merged, self.axes)
        )
        return first * np.int32(self.shape[1]) + second

    def cell_labels(self) -> pd.Index:
        return pd.MultiIndex.from_product(list(map(_line_labels, self.axes, self.merged)))


def _line_shares(axis: Any, lines: list[int]) -> Array:
    return np.bincount(lines, axis.shares)


def _line_labels(axis: Any, lines: list[int]) -> pd.Index:
    if axis.labels.dtype == object:
        names = pd.Series(axis.labels).groupby(lines).first().tolist()
        return pd.Index([*names[:-1], "(other)"], dtype=object, name=axis.title)
    totals = np.bincount(lines, np.multiply(axis.shares, axis.labels.fillna(0)))
    return pd.Index([*(totals[:-1] / _line_shares(axis, lines)[:-1]), np.nan], name=axis.title)


@dataclass(frozen=True, eq=False)
class Surface(Grid):
    """A plane, broad waves and fine ones, the last two with a scale each."""

    @classmethod
    def over(cls, label: str, axes: tuple[Any, ...]) -> "Surface":
        """The surface over two numbers."""
        return cls(label, axes, [axis.coarse(_MAP_BANDS) for axis in axes])

    def parts(self) -> list[tuple[Group, Array]]:
        (rows, columns), lines = self.shape, list(map(_line_shares, self.axes, self.merged))
        inside = np.outer(np.arange(rows) < rows - 1, np.arange(columns) < columns - 1).ravel()
        shares = np.outer(lines[0][:-1], lines[1][:-1]).ravel()
        shares /= shares.sum()
        x, y = (np.c_[np.ones(n - 1), waves(n - 1, n)] for n in self.shape)
        k, m = (own.ravel() for own in np.indices((x.shape[1], y.shape[1])))
        order = np.argsort(k * k + m * m, kind="stable")[1 : _FINE_WAVES + 1]
        functions = (x[:, None, k[order]] * y[None, :, m[order]]).reshape(len(shares), -1)
        frequency = np.hypot(k, m)[order]
        slopes = np.indices((rows - 1, columns - 1)).reshape(2, -1, 1)
        plane = np.hstack([centred(own, shares) for own in slopes])
        broad = centred((functions / frequency**2)[:, :_BROAD_WAVES], shares)
        found = [
            (Group("plane", 2, NUMERIC_SLOPE), plane),
            (Group("broad", broad.shape[1]), broad),
            (Group("fine", len(order)), centred(functions / frequency, shares)),
        ]
        gaps = int(any(own[-1] > 0 for own in lines))
        spread = [(group, _onto(inside, own)) for group, own in found]
        return [*spread, (Group("missing", gaps, MISSING_EFFECT), 1.0 * ~inside[:, None][:, :gaps])]

    @property
    def sketch(self) -> int:
        return 2


def _onto(inside: Array, functions: Array) -> Array:
    spread = np.zeros((len(inside), functions.shape[1]))
    spread[inside] = functions
    return spread


def _margin(axis: Any, lines: list[int]) -> tuple[Array, Array]:
    """One column's functions over its lines, the largest first, and their variances."""
    shares, numeric = _line_shares(axis, lines), axis.labels.dtype != object
    count = len(shares) - int(numeric or shares[-1] == 0)
    own, each = shares[:count] / shares[:count].sum(), np.eye(count)
    root = centred(each.cumsum(0) if numeric else each, own)
    _, sizes, turn = np.linalg.svd(np.sqrt(own)[:, None] * root, full_matrices=False)
    kept = sizes > 1e-6
    return _onto(np.arange(len(shares)) < count, root @ turn[kept].T), sizes[kept] ** 2


@dataclass(frozen=True, eq=False)
class Pair(Grid, function="ti"):
    """Products of the two columns' centred functions, so it holds neither's own effect.

    Attributes:
        margins: Each column's functions, (lines, functions).
        products: The pairs of them that are used.
    """

    margins: list[list[list[float]]]
    products: list[list[int]]

    arity = (2, 2)
    role = "interaction"

    @classmethod
    def learn(cls, call: Call, data: Learner) -> Sequence[Term]:
        axes: list[Any] = [
            data.levels(own) if data.is_factor(own) else data.bands(own, call)
            for own in call.arguments
        ]
        lines = [a.coarse(_PAIR_LEVELS if a.labels.dtype == object else _PAIR_BANDS) for a in axes]
        (left, first), (right, second) = map(_margin, axes, lines)
        largest = np.argsort(-np.outer(first, second).ravel(), kind="stable")[:_PAIR_FUNCTIONS]
        products = np.column_stack(np.divmod(largest, max(len(second), 1))).tolist()
        return [cls(str(call), tuple(axes), lines, [left.tolist(), right.tolist()], products)]

    def parts(self) -> list[tuple[Group, Array]]:
        left, right = (np.array(own).reshape(len(own), -1) for own in self.margins)
        k, m = np.array(self.products, int).reshape(-1, 2).T
        functions = (left[:, None, k] * right[None, :, m]).reshape(self.cell_count, len(k))
        return [(Group("pair", len(k), start=0.03), functions)]
