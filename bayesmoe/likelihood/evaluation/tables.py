"""The tables of logits and log densities, by class and distinct row, that the kernel multiplies.

A table holds a log factor for each class and each *distinct* row, so that rows which are alike in
all that it reads cost one evaluation. See "The kernel" in docs/architecture.md.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from bayesmoe.data.columns.rows import CovariateKey, Key, Rows
from bayesmoe.formulas.terms.products import Dense, Encoded
from bayesmoe.likelihood.evaluation.densities import NOTHING, ComponentDensity, observation_kinds
from bayesmoe.likelihood.parameters.layout import Layout
from bayesmoe.likelihood.parameters.predictor import PlacedTerm, Predictor
from bayesmoe.numerics.arrays import Array, distinct

#: The forward-difference step in a linear predictor, in units of θ, that takes second derivatives
#: from the first. Its truncation error is of order 1e-6, and its rounding error of order 1e-10.
_STEP = 1e-6

#: The largest table that a group of terms should make, so that it stays in cache. With up to eight
#: classes, the kernel's factors and shares of such a table take 256 kB each.
_CACHED_ROWS = 4096

#: The covariates that one term reads.
type Source = tuple[CovariateKey, ...]


class LogTable[Kept](ABC):
    """Log factors (classes, distinct rows) as a function of θ, with the chain rule back to θ.

    `Kept` is what `fill` hands to the other methods, so that they need not work it out again. The
    *shares* that they take are the derivatives of a log-likelihood in the log factors.

    Attributes:
        index: Each row's place among the distinct ones.
        size: The number of distinct rows.
    """

    index: Array
    size: int

    @abstractmethod
    def fill(self, theta: Array, out: Array, slopes: bool = False) -> Kept:
        """Writes the log factors for θ (…, entries) to `out` (…, classes, size).

        The result is of use only with `slopes`, which needs a single θ.
        """

    @abstractmethod
    def pull(self, kept: Kept, shares: Array, gradient: Array) -> None:
        """Adds to the `gradient` in θ, given the shares of the distinct rows (classes, size)."""

    @abstractmethod
    def score(self, kept: Kept, shares: Array, scores: Array) -> None:
        """Adds each row's gradient to `scores` (entries, rows), given its shares (classes, rows).

        Every term must be dense.
        """


def _dense_matrix(encoded: Encoded) -> Array:
    """The matrix (coefficients, rows or 1) of a term that is not held by its cells."""
    assert isinstance(encoded, Dense)
    return encoded.matrix


def _add_scores(
    placed: PlacedTerm, encoded: Encoded, slopes: Array, places: Array, scores: Array
) -> None:
    """Adds each row's gradient in a dense term's coefficients to `scores` (entries, rows).

    `encoded` is the term on a table's distinct rows, and `places` are each row's among those.
    `slopes` are each row's gradient in the term's effect, (classes, rows).
    """
    matrix = _dense_matrix(encoded)
    if matrix.shape[1] > 1:
        matrix = matrix.take(places, axis=1)
    if placed.loading is not None:
        slopes = placed.loading.T @ slopes
    for entries, slope in zip(placed.entries, slopes):
        scores[entries] += slope * matrix


@dataclass
class DensitySlopes:
    """A density at one θ, as `ExpertTable.fill` keeps it for the chain rule."""

    density: ComponentDensity
    theta: Array
    values: dict[str, Array]  # of each estimated parameter, (classes, rows or 1)
    slopes: list[Array]  # see `ComponentDensity.derivatives`

    def by_parameter(self) -> Iterator[tuple[Predictor, list[Encoded], Array]]:
        """Each smooth parameter's predictor, its terms on the rows, and the slope in it."""
        for (name, predictor), slope in zip(self.density.smooth.items(), self.slopes):
            yield predictor, self.density.encoded[name], slope


class _DenseTerm(NamedTuple):
    """A term of one of an expert's parameters, on a density's rows."""

    parameter: int  # its position among the expert's parameters
    slope: Array  # of the log density in that parameter, (classes, rows)
    entries: Array  # in θ, (classes, coefficients)
    matrix: Array  # (coefficients, rows or 1)


class ExpertTable(LogTable[list[DensitySlopes]]):
    """One response's log densities, or with `window` the log probabilities of its windows.

    With a `sign` of −1 its factors divide, which is how a claim's window conditions each class on
    its own. The distinct rows are sorted by their kind, and those that say nothing come first.
    """

    def __init__(
        self, layout: Layout, key: Key, rows: Rows, window: bool = False, sign: float = 1.0
    ) -> None:
        self.key = key
        self.sign = sign
        components = layout.components_of(key)
        seen = rows.responses[key]
        if window:
            assert seen.window_start is not None
            seen = replace(seen, values=(seen.window_start,), upper=seen.window_stop)
        seen = replace(seen, window_start=None, window_stop=None, void=None)
        covariates = {name: rows.covariates[name] for part in components for name in part.keys}

        codes, kinds = observation_kinds(seen)
        columns = [*seen.arrays(), *covariates.values()]
        informative = codes != NOTHING
        if not informative.all():
            # Rows that say nothing are all alike.
            columns = [np.where(informative, column, 0) for column in columns]
        self.index, first = distinct([codes, *columns], len(codes))
        self.size = len(first)

        self.densities: list[ComponentDensity] = []
        self._silent = slice(0, 0)
        stop = 0
        for code, count in enumerate(np.bincount(codes[first]).tolist()):
            span = slice(stop, stop + count)
            stop += count
            if code == NOTHING:
                self._silent = span
            elif count:
                kind_rows = Rows(rows.weights, covariates).take(first[span])
                kind_seen = seen.take(first[span])
                for component in components:
                    density = ComponentDensity(component, span, kind_rows, kinds[code], kind_seen)
                    self.densities.append(density)

    def fill(self, theta: Array, out: Array, slopes: bool = False) -> list[DensitySlopes]:
        out[..., self._silent] = 0.0
        kept = []
        for density in self.densities:
            values = density.component.values(theta, density.encoded)
            if slopes:
                logs, derivatives = density.derivatives(values, self.sign)
                kept.append(DensitySlopes(density, theta, values, derivatives))
            else:
                logs = density.logs(values)
            if self.sign < 0:
                # A class that cannot be seen has no density there either.
                logs = np.where(logs > -np.inf, -logs, 0.0)
            out[..., density.classes, density.span] = logs
        return kept

    def pull(self, kept: list[DensitySlopes], shares: Array, gradient: Array) -> None:
        for point in kept:
            density_shares = shares[point.density.classes, point.density.span]
            for predictor, encoded, slope in point.by_parameter():
                if predictor.constant:
                    np.add.at(gradient, predictor.intercepts, np.vecdot(density_shares, slope))
                else:
                    predictor.pull(point.theta, encoded, density_shares * slope, gradient)

    def score(self, kept: list[DensitySlopes], shares: Array, scores: Array) -> None:
        for point in kept:
            span = point.density.span
            inside = (self.index >= span.start) & (self.index < span.stop)
            places = np.where(inside, self.index - span.start, 0)
            density_shares = shares[point.density.classes] * inside
            for predictor, encoded_terms, slope in point.by_parameter():
                weighted = density_shares * slope.take(places, axis=1)
                for placed, encoded in zip(predictor.terms, encoded_terms):
                    _add_scores(placed, encoded, weighted, places, scores)

    def inform(self, kept: list[DensitySlopes], shares: Array, information: Array) -> None:
        """Adds the experts' complete-data information, as if the classes were known.

        That is the outer product of the gradients, unless an expert knows its own. `shares` are
        (classes, size), and `information` is (entries, entries). Every term must be dense.
        """
        if self.sign < 0:
            return
        for point in kept:
            density_shares = shares[point.density.classes, point.density.span]
            row_count = density_shares.shape[1]
            latent = point.density.component.expert.bind(point.values).latent_information()
            for left, right in product(_dense_terms(point), repeat=2):
                if latent is None:
                    per_row = left.slope * right.slope
                else:
                    per_row = latent[left.parameter, right.parameter]
                weights = density_shares * per_row
                right_matrix = np.broadcast_to(right.matrix, (len(right.matrix), row_count))
                block = (weights[:, None] * left.matrix) @ right_matrix.T
                np.add.at(information, (left.entries[:, :, None], right.entries[:, None, :]), block)

    def row_derivatives(
        self, kept: list[DensitySlopes]
    ) -> tuple[dict[Predictor, Array], dict[tuple[Predictor, Predictor], Array]]:
        """Every row's first and second derivatives in the linear predictors, per unit of θ."""
        first: dict[Predictor, Array] = {}
        second: dict[tuple[Predictor, Predictor], Array] = {}
        for point in kept:
            density = point.density
            predictors = list(density.smooth.values())
            for (name, predictor), slope in zip(density.smooth.items(), point.slopes):
                self._write(first, predictor, density.span, slope)
                linear = predictor.linear(point.theta, density.encoded[name])
                stepped = predictor.link.inverse(linear + _STEP * predictor.unit)
                _, moved = density.derivatives(point.values | {name: stepped}, self.sign)
                for other, after, before in zip(predictors, moved, point.slopes):
                    curvature = (after - before) / _STEP
                    self._write(second, (predictor, other), density.span, curvature)
        return self._by_row(first), self._by_row(second)

    def _write[K](self, arrays: dict[K, Array], key: K, span: slice, values: Array) -> None:
        """Sets a stretch of the array (classes, size) under `key`, which begins as zeros."""
        if key not in arrays:
            arrays[key] = np.zeros((len(values), self.size))
        arrays[key][:, span] = values

    def _by_row[K](self, arrays: dict[K, Array]) -> dict[K, Array]:
        """Arrays (classes, size) as (classes, rows), with 0 for NaN."""
        return {key: np.nan_to_num(array).take(self.index, axis=1) for key, array in arrays.items()}


def _dense_terms(point: DensitySlopes) -> list[_DenseTerm]:
    """Every term of every smooth parameter of a density."""
    component = point.density.component
    names = list(component.expert.settings)
    terms = []
    for (name, predictor), slope in zip(point.density.smooth.items(), point.slopes):
        for placed, encoded in zip(predictor.terms, point.density.encoded[name]):
            shape = (len(component.classes), placed.entries.shape[1])
            entries = np.broadcast_to(placed.entries, shape)
            terms.append(_DenseTerm(names.index(name), slope, entries, _dense_matrix(encoded)))
    return terms


class GateTable(LogTable[Array]):
    """The logits from one group of the gate's terms. All that `fill` keeps is θ."""

    def __init__(self, index: Array, size: int, terms: list[tuple[PlacedTerm, Encoded]]) -> None:
        self.index = index
        self.size = size
        self.terms = terms

    def fill(self, theta: Array, out: Array, slopes: bool = False) -> Array:
        logits = None
        for placed, encoded in self.terms:
            if not placed.dropped(theta):
                logits = placed.forward(theta, encoded, 1.0, logits)
        out[...] = 0.0 if logits is None else logits
        return theta

    def pull(self, theta: Array, shares: Array, gradient: Array) -> None:
        for placed, encoded in self.terms:
            if not placed.dropped(theta):
                placed.backward(theta, encoded, shares, gradient)

    def score(self, theta: Array, shares: Array, scores: Array) -> None:
        for placed, encoded in self.terms:
            _add_scores(placed, encoded, shares, self.index, scores)


def gate_tables(layout: Layout, rows: Rows) -> list[GateTable]:
    """Tables that add up to the gate's logits. There is always at least one."""
    if layout.classes == 1:
        return [GateTable(np.zeros(len(rows), np.intp), 1, [])]
    gate = layout.gate
    sources = [*gate.design.sources, *(placed.term.keys for placed in gate.other_terms)]
    groups = _grouped(sources, rows) or [[]]
    return [_table_of(gate, rows, group) for group in groups]


@dataclass
class _SourceGroup:
    """Sources that share a table, its number of distinct rows, and each row's place among them."""

    sources: list[Source]
    index: Array
    size: int

    def absorb(self, other: "_SourceGroup") -> bool:
        """Takes in the other group if their joint table stays in cache, and says whether it did."""
        index, first = distinct([self.index, other.index], len(self.index))
        if len(first) > _CACHED_ROWS:
            return False
        self.sources += other.sources
        self.index = index
        self.size = len(first)
        return True


def _grouped(sources: list[Source], rows: Rows) -> list[list[Source]]:
    """Packs the sources into few tables that stay in cache, and one long table for the rest.

    The source with the most distinct rows goes first, and each joins the first table with room.
    """
    singles = []
    for source in dict.fromkeys(sources):
        index, first = rows.groups(source)
        singles.append(_SourceGroup([source], index, len(first)))

    cached: list[_SourceGroup] = []
    too_long: list[Source] = []
    for single in sorted(singles, key=lambda group: -group.size):
        if single.size > _CACHED_ROWS:
            too_long += single.sources
            continue
        for group in cached:
            if group.absorb(single):
                break
        else:
            cached.append(single)

    groups = [group.sources for group in cached]
    if too_long:
        groups.append(too_long)
    return groups


def _table_of(gate: Predictor, rows: Rows, sources: list[Source]) -> GateTable:
    """The table of the gate's terms that read one of these sources."""
    index, first = rows.groups(dict.fromkeys(key for source in sources for key in source))
    distinct_rows = rows.take(first)
    terms: list[tuple[PlacedTerm, Encoded]] = []
    columns = np.flatnonzero([source in sources for source in gate.design.sources])
    if len(columns):
        ordinary = PlacedTerm.ordinary("gate", gate.design, gate.index[:, columns])
        terms.append((ordinary, Dense(gate.design.matrix(distinct_rows, columns))))
    for placed in gate.other_terms:
        if placed.term.keys in sources:
            terms.append((placed, placed.term.encode(distinct_rows)))
    return GateTable(index, len(first), terms)
