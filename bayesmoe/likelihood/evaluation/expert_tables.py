"""A response's log densities, or its log chances of being seen, on its distinct rows."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from bayesmoe.data.columns.rows import Key, Observations, Rows
from bayesmoe.formulas.terms.products import Encoded
from bayesmoe.likelihood.evaluation.densities import NOTHING, ComponentDensity, observation_kinds
from bayesmoe.likelihood.evaluation.tables import LogTable, add_scores, dense_matrix
from bayesmoe.likelihood.parameters.layout import Layout
from bayesmoe.likelihood.parameters.predictor import Predictor
from bayesmoe.numerics.arrays import Array, distinct

#: The step in a linear predictor, in units of θ, that takes second derivatives from the first.
_STEP = 1e-6


@dataclass
class DensitySlopes:
    """A density at one θ, as `ExpertTable.fill` keeps it for the chain rule.

    Attributes:
        density: The component, on a stretch of the table.
        theta: Where it was evaluated.
        values: Each estimated parameter there, (classes, rows or 1).
        slopes: See `ComponentDensity.derivatives`.
    """

    density: ComponentDensity
    theta: Array
    values: dict[str, Array]
    slopes: list[Array]

    def by_parameter(self) -> Iterator[tuple[Predictor, list[Encoded], Array]]:
        """Each smooth parameter's predictor, its terms on the rows, and the slope in it."""
        for (name, predictor), slope in zip(self.density.smooth.items(), self.slopes):
            yield predictor, self.density.encoded[name], slope


@dataclass
class RowDerivatives:
    """Derivatives of log factors in one linear predictor, and in two, each (classes, rows)."""

    first: dict[Predictor, Array] = field(default_factory=dict)
    second: dict[tuple[Predictor, Predictor], Array] = field(default_factory=dict)

    def add(self, other: "RowDerivatives") -> None:
        """Adds those of another factor of the same rows."""
        for predictor, slopes in other.first.items():
            self.first[predictor] = self.first.get(predictor, 0.0) + slopes
        for pair, curvatures in other.second.items():
            self.second[pair] = self.second.get(pair, 0.0) + curvatures


class _DenseTerm(NamedTuple):
    """A term of one of an expert's parameters, on a density's rows."""

    parameter: int  # its position among the expert's parameters
    slope: Array  # of the log density in that parameter, (classes, rows)
    entries: Array  # in θ, (classes, coefficients)
    matrix: Array  # (coefficients, rows or 1)


class ExpertTable(LogTable[list[DensitySlopes]]):
    """One response's log densities, or with `window` the log chances of its truncation windows.

    With a `sign` of −1 its factors divide, which is how a claim's window conditions each class on
    its own. The distinct rows are sorted by their kind, and those that say nothing come first.
    """

    def __init__(
        self, layout: Layout, key: Key, rows: Rows, window: bool = False, sign: float = 1.0
    ) -> None:
        self.key = key
        self.sign = sign
        components = layout.components_of(key)
        seen = _tabulated(rows.responses[key], window)
        covariates = {name: rows.covariates[name] for part in components for name in part.keys}
        codes, kinds = observation_kinds(seen)
        self.index, first = _distinct_rows(codes, [*seen.arrays(), *covariates.values()])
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
                    add_scores(placed, encoded, weighted, places, scores)

    def inform(self, kept: list[DensitySlopes], shares: Array, information: Array) -> None:
        """Adds the information that the experts would have if the classes were known.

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

    def row_derivatives(self, kept: list[DensitySlopes]) -> RowDerivatives:
        """Every row's first and second derivatives in the linear predictors, per unit of θ."""
        found = RowDerivatives()
        for point in kept:
            density = point.density
            predictors = list(density.smooth.values())
            for (name, predictor), slope in zip(density.smooth.items(), point.slopes):
                self._write(found.first, predictor, density.span, slope)
                linear = predictor.linear(point.theta, density.encoded[name])
                stepped = predictor.link.inverse(linear + _STEP * predictor.unit)
                _, moved = density.derivatives(point.values | {name: stepped}, self.sign)
                for other, after, before in zip(predictors, moved, point.slopes):
                    curvature = (after - before) / _STEP
                    self._write(found.second, (predictor, other), density.span, curvature)
        return RowDerivatives(self._by_row(found.first), self._by_row(found.second))

    def _write[K](self, arrays: dict[K, Array], key: K, span: slice, values: Array) -> None:
        """Sets a stretch of the array (classes, size) under `key`, which begins as zeros."""
        if key not in arrays:
            arrays[key] = np.zeros((len(values), self.size))
        arrays[key][:, span] = values

    def _by_row[K](self, arrays: dict[K, Array]) -> dict[K, Array]:
        """Arrays (classes, size) as (classes, rows), with 0 for NaN."""
        return {key: np.nan_to_num(array).take(self.index, axis=1) for key, array in arrays.items()}


def _tabulated(seen: Observations, window: bool) -> Observations:
    """The observations that a table reads. With `window`, the window is the interval."""
    if window:
        seen = replace(seen, values=(seen.window_start,), upper=seen.window_stop)
    return replace(seen, window_start=None, window_stop=None, void=None)


def _distinct_rows(codes: Array, columns: list[Array]) -> tuple[Array, Array]:
    """Each row's place among the distinct ones, sorted by their kind, and the first of each."""
    informative = codes != NOTHING
    if not informative.all():
        # Rows that say nothing are all alike.
        columns = [np.where(informative, column, 0) for column in columns]
    return distinct([codes, *columns], len(codes))


def _dense_terms(point: DensitySlopes) -> list[_DenseTerm]:
    """Every term of every smooth parameter of a density."""
    component = point.density.component
    names = list(component.expert.settings)
    terms = []
    for (name, predictor), slope in zip(point.density.smooth.items(), point.slopes):
        for placed, encoded in zip(predictor.terms, point.density.encoded[name]):
            shape = (len(component.classes), placed.entries.shape[1])
            entries = np.broadcast_to(placed.entries, shape)
            terms.append(_DenseTerm(names.index(name), slope, entries, dense_matrix(encoded)))
    return terms
