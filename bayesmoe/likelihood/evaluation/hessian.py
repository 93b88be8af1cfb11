"""The Hessian of a shard's log-likelihood: by row in the linear predictors, and then in θ.

The curvatures are first added up by the cells of two terms, so a term's functions are applied to a
table of its cells, and never to the rows.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import combinations_with_replacement, product

import numpy as np
from scipy import sparse

from bayesmoe.data.columns.rows import Rows
from bayesmoe.formulas.terms import Term
from bayesmoe.formulas.terms.products import Cells, Dense, Encoded, cross_tabulate
from bayesmoe.likelihood.evaluation.information import Information
from bayesmoe.likelihood.evaluation.shard import Shard
from bayesmoe.likelihood.evaluation.tables import DensitySlopes, ExpertTable
from bayesmoe.likelihood.parameters.layout import Layout
from bayesmoe.likelihood.parameters.predictor import PlacedTerm, Predictor
from bayesmoe.numerics.arrays import Array, ArrayOrScalar

#: The place of an entry of θ that the information does not cover.
_NOWHERE = -1


@dataclass(frozen=True, eq=False)
class CoefficientBlock:
    """Some sets of a term's coefficients, which move its cells by the same functions.

    Attributes:
        functions: Each coefficient's effect on each cell, (cells, coefficients). It is `None` for a
            dense term, and where each cell's effect is its coefficient.
        loading: Each class's mix of the sets, (classes, sets).
        places: (sets, coefficients), in `Information.entries` or in its flattened `levels`.
        eliminated: Whether the coefficients are in `levels`.
    """

    encoded: Encoded
    functions: Array | None
    loading: Array
    places: Array
    eliminated: bool

    @property
    def cells(self) -> Cells:
        """`encoded`, of a term that is not dense."""
        assert isinstance(self.encoded, Cells)
        return self.encoded

    def by_coefficient(self, table: Array) -> Array:
        """A table (…, cells, columns) as (…, coefficients, columns)."""
        return table if self.functions is None else self.functions.T @ table


class Tally:
    """Adds the curvature of some `rows` at θ to an `Information`."""

    def __init__(self, information: Information, theta: Array, rows: Rows) -> None:
        self._information = information
        self._theta = theta
        self._rows = rows
        self._encoded: dict[Term, Encoded] = {}
        self._place = np.full(len(theta), _NOWHERE)
        self._place[information.entries] = np.arange(len(information.entries))
        self._place[information.levels.ravel()] = np.arange(information.levels.size)
        self._eliminated = np.zeros(len(theta), bool)
        self._eliminated[information.levels] = True

    def blocks(self, predictor: Predictor) -> list[CoefficientBlock]:
        """The blocks of those coefficients of a predictor that the information covers."""
        classes = len(predictor.index)
        return [block for placed in predictor.terms for block in self._blocks_of(placed, classes)]

    def _blocks_of(self, placed: PlacedTerm, classes: int) -> list[CoefficientBlock]:
        """One block for a linear term. Otherwise one for each set, since their slopes differ."""
        covered = (self._place[placed.entries] != _NOWHERE).all(0)
        if not covered.any():
            return []
        term = placed.term
        if term not in self._encoded:
            self._encoded[term] = term.encode(self._rows)
        encoded = self._encoded[term]
        loading = np.eye(classes) if placed.loading is None else placed.loading
        places = self._place[placed.entries[:, covered]]
        eliminated = bool(self._eliminated[placed.entries[0, 0]])
        if isinstance(encoded, Dense):
            return [CoefficientBlock(encoded, None, loading, places, eliminated)]

        if term.linear:
            functions = None if term.basis is None else np.ascontiguousarray(term.basis[:, covered])
            return [CoefficientBlock(encoded, functions, loading, places, eliminated)]

        # Each set's effect may move with the coefficients of all sets.
        jacobian = term.jacobian(self._theta[placed.entries])
        by_set = np.ascontiguousarray(jacobian[..., np.tile(covered, len(places))])
        all_places = places.reshape(1, -1)
        return [
            CoefficientBlock(encoded, functions, loading[:, [at]], all_places, eliminated)
            for at, functions in enumerate(by_set)
        ]

    def add(
        self, first: list[CoefficientBlock], second: list[CoefficientBlock], curvature: Array
    ) -> None:
        """Adds the information between the blocks of two predictors, or of one with itself.

        `curvature` is minus each row's second derivative in them, times the row's weight, as
        (first's classes, second's classes, rows).
        """
        pairs = (
            combinations_with_replacement(first, 2) if first is second else product(first, second)
        )
        # Most terms of a predictor have the same loading, and so the same weights.
        known: dict[tuple[bytes, bytes, tuple[int, ...], bool], Array] = {}
        for left, right in pairs:
            # The eliminated term's parts are held with its levels as their rows.
            flipped = right.eliminated and not left.eliminated
            key = (left.loading.tobytes(), right.loading.tobytes(), left.loading.shape, flipped)
            if key not in known:
                known[key] = _between_sets(curvature, left.loading, right.loading, flipped)
            weights = known[key]  # (rows, pairs of sets)
            if flipped:
                left, right = right, left

            if left.eliminated and right.eliminated:
                self._add_within_levels(left, right, weights)
            elif left.eliminated and right.places[0, 0] >= self._information.first_pooled:
                self._add_scattered(left, right, weights)
            else:
                self._add_tabulated(left, right, weights)

    def _add_within_levels(
        self, left: CoefficientBlock, right: CoefficientBlock, weights: Array
    ) -> None:
        """Two uses of the eliminated term, in which each level meets only itself."""
        # The first level's places are the positions of the sets.
        left_sets = left.places[:, 0]
        right_sets = right.places[:, 0]
        sums = left.cells.sums(weights.T).T.reshape(-1, len(left_sets), len(right_sets))
        self._information.blocks[:, left_sets[:, None], right_sets] += sums
        if left is not right:
            self._information.blocks[:, right_sets[:, None], left_sets] += sums.swapaxes(1, 2)

    def _add_scattered(
        self, left: CoefficientBlock, right: CoefficientBlock, weights: Array
    ) -> None:
        """The eliminated term with another pooled one. Each row meets one level of each."""
        information = self._information
        left_places, right_places = np.broadcast_arrays(
            left.places.T[left.cells.index][:, :, None],
            right.places.T[right.cells.index][:, None, :],
        )
        positions = (left_places.ravel(), right_places.ravel() - information.first_pooled)
        shape = information.scattered.shape
        information.scattered += sparse.csr_array((weights.ravel(), positions), shape)

    def _add_tabulated(
        self, left: CoefficientBlock, right: CoefficientBlock, weights: Array
    ) -> None:
        """Any other two blocks, whose part is dense."""
        set_counts = (len(left.places), len(right.places))
        tables = _tabulate(left, right, weights)
        tables = tables.reshape(*set_counts, *tables.shape[1:])
        target = self._information.cross if left.eliminated else self._information.dense
        mirrored = left is not right and not left.eliminated
        for left_set, right_set in np.ndindex(*set_counts):
            table = tables[left_set, right_set]
            target[_grid(left.places[left_set], right.places[right_set])] += table
            if mirrored:
                target[_grid(right.places[right_set], left.places[left_set])] += table.T


def _between_sets(curvature: Array, left: Array, right: Array, flipped: bool) -> Array:
    """A curvature between classes as one between the sets of two loadings, (rows, pairs of sets).

    The pairs run through the right sets fastest, or if `flipped` through the left.
    """
    mixing = np.einsum("js,kt->jkts" if flipped else "js,kt->jkst", left, right)
    by_row = curvature.reshape(-1, curvature.shape[-1]).T
    return np.ascontiguousarray(by_row @ mixing.reshape(by_row.shape[1], -1))


def _as_slice(places: Array) -> slice | None:
    """The slice that picks these places, if they rise in even steps."""
    steps = np.diff(places)
    step = steps[0] if len(steps) else 1
    if step <= 0 or np.any(steps != step):
        return None
    return slice(places[0], places[-1] + 1, step)


def _grid(rows: Array, columns: Array) -> tuple[Array | slice, ...]:
    """An index for these rows and columns of a matrix: slices if it can be, which are faster."""
    down, across = _as_slice(rows), _as_slice(columns)
    return np.ix_(rows, columns) if down is None or across is None else (down, across)


def _tabulate(left: CoefficientBlock, right: CoefficientBlock, weights: Array) -> Array:
    """Σ over the rows of weight · left's function · right's function.

    `weights` are (rows, kinds), and the result is (kinds, left's coefficients, right's).
    """
    if isinstance(right.encoded, Dense):
        matrix = right.encoded.matrix
        matrix = np.broadcast_to(matrix, (len(matrix), len(weights)))
        if isinstance(left.encoded, Dense):
            return np.array([(left.encoded.matrix * kind) @ matrix.T for kind in weights.T])
        by_cell = np.array([left.cells.sums(matrix * kind).T for kind in weights.T])
        return left.by_coefficient(by_cell)
    if isinstance(left.encoded, Dense):
        return _tabulate(right, left, weights).swapaxes(1, 2)
    return left.by_coefficient(_tabulate_cells(left.cells, right, weights))


def _tabulate_cells(cells: Cells, right: CoefficientBlock, weights: Array) -> Array:
    """Σ weight · right's function in each of the `cells`, (kinds, cells, right's coefficients)."""
    if cells.term is right.cells.term:
        sums = cells.sums(weights.T)[:, :, None]
        return sums * (np.eye(sums.shape[1]) if right.functions is None else right.functions)
    table = np.zeros((cells.term.cell_count, right.cells.term.cell_count, weights.shape[1]))
    cross_tabulate(weights, cells.index, right.cells.index, table)
    table = np.ascontiguousarray(table.transpose(2, 0, 1))
    return table if right.functions is None else table @ right.functions


@np.errstate(all="ignore")
def add_information(shard: Shard, theta: Array, information: Information, blend: float) -> None:
    """Adds minus the shard's Hessian at θ to `information`.

    A share `blend` of it is replaced by the outer products of the rows' gradients.
    """
    layout = shard.layout
    logs, kept = shard.fill(theta, slopes=True)
    numerator = _LogSum(layout, shard.joint(logs)[0], zip(shard.densities, kept))
    denominator = None
    if layout.classes > 1 or shard.windows:
        windows = zip(shard.windows, kept[shard.gate_stop :])
        denominator = _LogSum(layout, shard.reference(logs)[0], windows)

    tally = Tally(information, theta, shard.rows)
    blocks = {predictor: tally.blocks(predictor) for predictor in layout.active_predictors}
    predictors = [predictor for predictor in blocks if blocks[predictor]]
    scores = {}
    if blend:
        for predictor in predictors:
            scores[predictor] = numerator.slope(predictor)
            if denominator is not None:
                scores[predictor] -= denominator.slope(predictor)

    for left, right in combinations_with_replacement(predictors, 2):
        curvature = (blend - 1) * numerator.curvature(left, right)
        if denominator is not None:
            curvature += (1 - blend) * denominator.curvature(left, right)
        if blend:
            curvature += blend * scores[left][:, None] * scores[right]
        tally.add(blocks[left], blocks[right], curvature * shard.weights)


class _LogSum:
    """The log of each row's numerator or denominator, log Σⱼ exp(logitⱼ + experts' factorsⱼ).

    `shares` are each class's share of the sum, (classes, rows), which in the numerator are the
    responsibilities. `tables` are the experts' tables in the sum, each with what its `fill` kept.
    """

    def __init__(
        self,
        layout: Layout,
        shares: Array,
        tables: Iterable[tuple[ExpertTable, list[DensitySlopes]]],
    ) -> None:
        self.shares = np.nan_to_num(shares)
        self.classes = {layout.gate: np.arange(layout.classes)}
        for component in layout.components:
            self.classes |= dict.fromkeys(component.free.values(), component.classes)

        # The log terms' derivatives in one linear predictor and in two, each (classes, rows).
        self.first: dict[Predictor, ArrayOrScalar] = {layout.gate: 1.0}
        self.second: dict[tuple[Predictor, Predictor], ArrayOrScalar] = {}
        for table, kept in tables:
            first, second = table.row_derivatives(kept)
            for predictor, slopes in first.items():
                self.first[predictor] = self.first.get(predictor, 0.0) + slopes
            for pair, curvatures in second.items():
                self.second[pair] = self.second.get(pair, 0.0) + curvatures

    def slope(self, predictor: Predictor) -> Array:
        """The derivative in a linear predictor, (the predictor's classes, rows)."""
        return self.shares[self.classes[predictor]] * self.first.get(predictor, 0.0)

    def curvature(self, left: Predictor, right: Predictor) -> Array:
        """The second derivative in two predictors, (left's classes, right's classes, rows).

        With shares p and log terms f, in a of class j and b of class k it is

            [j = k] · pⱼ · (∂²fⱼ/∂a∂b + ∂fⱼ/∂a · ∂fⱼ/∂b)  −  pⱼ ∂fⱼ/∂a · pₖ ∂fₖ/∂b
        """
        shape = (len(self.classes[left]), self.shares.shape[1])
        second = np.broadcast_to(self.second.get((left, right), 0.0), shape)
        if len(self.shares) == 1:
            return second[None]
        first = np.broadcast_to(self.first.get(left, 0.0), shape)
        right_slope = self.slope(right)
        result = -self.slope(left)[:, None] * right_slope
        common = np.intersect1d(self.classes[left], self.classes[right], return_indices=True)
        for j, in_left, in_right in zip(*common):
            within = self.shares[j] * second[in_left] + first[in_left] * right_slope[in_right]
            result[in_left, in_right] += within
        return result
