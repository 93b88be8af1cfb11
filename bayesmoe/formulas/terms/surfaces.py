"""Terms in two columns: the surface `s(x, y)`, and the interaction `ti(x, y)`."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesmoe.data.columns.rows import Rows
from bayesmoe.formulas.axes import Bands, Learner, Levels
from bayesmoe.formulas.priors import NUMERIC_SLOPE
from bayesmoe.formulas.terms.base import (
    Call,
    Group,
    Part,
    Term,
    centred,
    padded,
    waves,
    with_missing_cells,
)
from bayesmoe.numerics.arrays import Array

# An interaction is the product of two coarse bases, cut to its largest functions. These sizes keep
# the 36 pairs of nine covariates to a Cholesky factor of a tenth of a second.
_INTERACTION_BANDS = 16
_INTERACTION_LEVELS = 30
_INTERACTION_FUNCTIONS = 40
# The prior of one interaction: its typical scale, and the probability that it is there. Among n of
# them, each has these over √n, but no less than the second of each.
_INTERACTION_SCALES = (0.1, 0.03)
_INTERACTION_PRESENT = (0.9, 0.25)
#: A function with a smaller standard deviation is the constant that centring took out.
_LEAST_DEVIATION = 1e-6

# A surface is a map of 48 × 48 cells. Its finest waves span about a tenth of it.
_SURFACE_BANDS = 48
_BROAD_WAVES = 30
_FINE_WAVES = 300


def _line_shares(axis: Bands | Levels, lines: list[int]) -> Array:
    """Each line's share of the fitted rows, where `lines` gives each cell of the axis its line."""
    return np.bincount(lines, axis.shares)


def _line_labels(axis: Bands | Levels, lines: list[int]) -> pd.Index:
    """What each line holds: a level, or the mean value of its bands."""
    if isinstance(axis, Levels):
        levels = pd.Series(axis.labels).groupby(lines).first().tolist()
        return pd.Index([*levels[:-1], "(other)"], dtype=object, name=axis.title)
    totals = np.bincount(lines[:-1], np.multiply(axis.shares[:-1], axis.centres))
    means = totals / _line_shares(axis, lines)[:-1]
    return pd.Index([*means, np.nan], name=axis.title)


def _products(first: Array, second: Array, of_first: Array, of_second: Array) -> Array:
    """Products of functions along two axes, each (lines, functions), as (cells, products).

    Product i is of the first's function `of_first[i]` and the second's function `of_second[i]`.
    """
    on_grid = first[:, None, of_first] * second[None, :, of_second]
    return on_grid.reshape(len(first) * len(second), len(of_first))


@dataclass(frozen=True, eq=False)
class Grid(Term):
    """Cells that cross two axes. They are numbered along the second axis first.

    Attributes:
        merged: For each axis, the line of the grid into which each of its cells is merged.
    """

    axes: tuple[Bands | Levels, Bands | Levels]
    merged: list[list[int]]

    @property
    def shape(self) -> tuple[int, int]:
        """The number of lines along each axis. The last holds what is missing, rare or unseen."""
        return max(self.merged[0]) + 1, max(self.merged[1]) + 1

    @property
    def cell_count(self) -> int:
        return self.shape[0] * self.shape[1]

    def cells(self, rows: Rows) -> Array:
        first_line, second_line = (
            np.array(lines, np.int32).take(rows.covariates[axis.key])
            for lines, axis in zip(self.merged, self.axes)
        )
        return first_line * np.int32(self.shape[1]) + second_line

    def cell_labels(self) -> pd.Index:
        labels = [_line_labels(axis, lines) for axis, lines in zip(self.axes, self.merged)]
        return pd.MultiIndex.from_product(labels)


def _plane_waves(height: int, width: int) -> tuple[Array, Array]:
    """The slowest cosines over a grid, (cells, waves), and the frequency of each.

    The wave of k half periods along one axis and m along the other has frequency √(k² + m²).
    """
    first = np.column_stack([np.ones(height), waves(height, height)])
    second = np.column_stack([np.ones(width), waves(width, width)])
    k, m = np.indices((height, width)).reshape(2, -1)
    slowest_first = np.argsort(k * k + m * m, kind="stable")
    chosen = slowest_first[1 : _FINE_WAVES + 1]  # the first is the constant
    return _products(first, second, k[chosen], m[chosen]), np.hypot(k, m)[chosen]


@dataclass(frozen=True, eq=False)
class Surface(Grid):
    """A plane, broad waves and fine ones, the last two with a scale each.

    Attributes:
        averaged: Whether a row with just one of the numbers gets the mean over the other. If not,
            as in files of format 2, the one that it has is ignored.
    """

    averaged: bool = False

    @classmethod
    def over(cls, label: str, first: Bands, second: Bands) -> "Surface":
        merged = [first.coarse(_SURFACE_BANDS), second.coarse(_SURFACE_BANDS)]
        return cls(label, (first, second), merged, averaged=True)

    def parts(self) -> list[Part]:
        first_shares, second_shares = map(_line_shares, self.axes, self.merged)
        # The functions cover the cells where both numbers are known: all but each last line.
        known = np.zeros(self.shape, bool)
        known[:-1, :-1] = True
        known_shares = np.outer(first_shares[:-1], second_shares[:-1])
        height, width = known_shares.shape
        shares = known_shares.ravel() / known_shares.sum()

        positions = np.indices((height, width)).reshape(2, -1, 1)
        plane = np.hstack([centred(along_axis, shares) for along_axis in positions])
        cosines, frequencies = _plane_waves(height, width)
        broad = centred((cosines / frequencies**2)[:, :_BROAD_WAVES], shares)
        fine = centred(cosines / frequencies, shares)
        parts = [
            (Group("plane", 2, NUMERIC_SLOPE), plane),
            (Group("broad", broad.shape[1]), broad),
            (Group("fine", fine.shape[1]), fine),
        ]
        had_missing = first_shares[-1] > 0 or second_shares[-1] > 0
        extended = with_missing_cells(parts, known.ravel(), had_missing)
        if self.averaged:  # each last line is set, in place, to the mean along its axis
            for _, functions in extended[:-1]:
                grid = functions.reshape(*self.shape, functions.shape[1])
                grid[-1, :-1] = np.average(grid[:-1, :-1], axis=0, weights=known_shares.sum(1))
                grid[:-1, -1] = np.average(grid[:-1, :-1], axis=1, weights=known_shares.sum(0))
        return extended

    @property
    def sketch(self) -> int:
        return 2  # the plane


@dataclass(frozen=True)
class _Margin:
    """One column of an interaction.

    Attributes:
        lines: The line of the grid for each cell of the `axis`.
        functions: Centred and uncorrelated over the fitted rows, (lines, functions).
        variances: Of each function over those rows, the largest first.
    """

    axis: Bands | Levels
    lines: list[int]
    functions: Array
    variances: Array


def _margin(axis: Bands | Levels) -> _Margin:
    """The principal components of a random walk over a number, or of a factor's dummies.

    They are 0 on the last line if that is a number's missing cell, or if it had no rows.
    """
    is_number = isinstance(axis, Bands)
    lines = axis.coarse(_INTERACTION_BANDS if is_number else _INTERACTION_LEVELS)
    line_shares = _line_shares(axis, lines)
    covered = np.ones(len(line_shares), bool)
    if is_number or line_shares[-1] == 0:
        covered[-1] = False
    shares = line_shares[covered] / line_shares[covered].sum()

    count = len(shares)
    functions = centred(np.tri(count) if is_number else np.eye(count), shares)
    weighted = np.sqrt(shares)[:, None] * functions
    _, deviations, directions = np.linalg.svd(weighted, full_matrices=False)
    kept = deviations > _LEAST_DEVIATION
    components = padded(functions @ directions[kept].T, covered)
    return _Margin(axis, lines, components, deviations[kept] ** 2)


@dataclass(frozen=True, eq=False)
class Interaction(Grid, function="ti", stored_as="Pair"):
    """Products of the two columns' centred functions, so it holds neither's own effect.

    Attributes:
        margins: Each column's functions, (lines, functions).
        products: The pairs of those functions whose products vary most, the largest first.
        among: How many interactions `auto` made together with it.
    """

    margins: list[list[list[float]]]
    products: list[list[int]]
    among: int = 1

    arity = (2, 2)
    role = "interaction"

    @classmethod
    def learn(cls, call: Call, data: Learner) -> Sequence[Term]:
        first, second = (
            _margin(data.levels(name) if data.is_factor(name) else data.bands(name, call))
            for name in call.arguments
        )
        variances = np.outer(first.variances, second.variances)  # of the functions' products
        largest = np.argsort(-variances.ravel(), kind="stable")[:_INTERACTION_FUNCTIONS]
        interaction = cls(
            label=str(call),
            axes=(first.axis, second.axis),
            merged=[first.lines, second.lines],
            margins=[first.functions.tolist(), second.functions.tolist()],
            products=[list(divmod(position, variances.shape[1])) for position in largest.tolist()],
        )
        return [interaction]

    def parts(self) -> list[Part]:
        first, second = map(np.array, self.margins)
        of_first, of_second = np.array(self.products, int).reshape(-1, 2).T
        start, present = (
            max(alone / np.sqrt(self.among), least)
            for alone, least in (_INTERACTION_SCALES, _INTERACTION_PRESENT)
        )
        group = Group("pair", len(self.products), start=start, present=present, local=True)
        return [(group, _products(first, second, of_first, of_second))]
