"""A formula's ordinary terms as one term: the standardised columns of their design matrix."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.data.columns.checked import refuse
from bayesmoe.data.columns.rows import CovariateKey, Rows
from bayesmoe.errors import DataError, warn
from bayesmoe.formulas.expressions import Value
from bayesmoe.formulas.priors import LEVEL_EFFECT, NUMERIC_SLOPE
from bayesmoe.formulas.terms.base import Group, Term
from bayesmoe.formulas.terms.ordinary import (
    MOST_TERMS,
    BadValues,
    Ordinary,
    ordinary,
    states_from_json,
    states_to_json,
)
from bayesmoe.formulas.terms.products import Dense, Grouped, Moments
from bayesmoe.formulas.terms.with_formulaic import State, column_names, levels_in, unwrapped
from bayesmoe.numerics.arrays import Array, batches

#: The levels of some factors, by name.
type LevelsByName = dict[str, list[Any]]

#: Weighted rows are repeated to learn knots and centring from. Past this many, the weights are
#: scaled down first, to bound the memory.
_MOST_REPEATED_ROWS = 2_000_000

#: A term whose range is within this share of its mean is constant but for rounding.
_CONSTANT_RANGE = 1e-12
#: A term whose variance is within this share of the most that its range allows has two values.
_TWO_VALUED_SLACK = 1e-9
#: An eigenvalue of the terms' cosines below this is 0 but for rounding.
_NULL_EIGENVALUE = 1e-11
#: A term with more than this weight in a null direction takes part in it.
_NULL_WEIGHT = 1e-4
#: Stands in for a mean square of 0, so that nothing is divided by it.
_LEAST_SQUARE = 1e-300
#: The decimals to which least squares' coefficients are kept, so that rounding errors are 0.
_DECIMALS = 12

#: The most rows whose terms are evaluated at once, which bounds the memory of the steps between.
_BATCH_ROWS = 100_000
# Dummies are kept once per combination of levels where there are this many of them, and this many
# rows for each combination. A row's index then costs less to read than its dummies do.
_LEAST_GROUPED_DUMMIES = 8
_LEAST_ROWS_PER_GROUP = 8
#: A matrix with fewer rows stays in cache, so it is not grouped.
_LEAST_GROUPED_ROWS = 20_000


@dataclass(frozen=True)
class Reader:
    """Reads a term that needs no formulaic: the intercept, a column, or one level's dummy.

    Attributes:
        column: The column that it reads. The intercept has none.
        level: For a dummy, its position among the column's levels.
    """

    column: str | None = None
    level: int | None = None

    def __call__(self, rows: Rows) -> Array:
        if self.column is None:
            return np.ones(len(rows))
        values = rows.covariates[self.column]
        return values if self.level is None else values == self.level


def _series_of(rows: Rows, columns: tuple[str, ...], levels: LevelsByName) -> dict[str, pd.Series]:
    """Some covariates as expressions read them: a factor by its levels, not their positions."""
    series = {}
    for name in columns:
        values = rows.covariates[name]
        if name in levels:
            values = pd.Categorical.from_codes(values, levels[name])
        series[name] = pd.Series(values, name=name)
    return series


def _rows_to_learn_from(parsed: Ordinary, rows: Rows) -> Rows:
    """The fewest rows that determine the terms. Knots and centring count a row by its weight."""
    if parsed.bare:  # the levels say all that there is to learn
        return rows.take(slice(1))
    group, first_rows = rows.groups(parsed.columns)
    if not parsed.stateful:
        return rows.take(first_rows)
    weights = np.bincount(group, rows.weights)
    weights *= min(1, _MOST_REPEATED_ROWS / weights.sum())
    repeats = np.maximum(np.rint(weights), 1).astype(int)
    return rows.take(np.repeat(first_rows, repeats))


def _width(values: Value, declared: bool) -> int:
    """The most columns that a factor with these values adds. `declared` is whether it calls `C`."""
    values = unwrapped(values)
    if isinstance(values, dict):
        return len(values)
    if np.ndim(values) == 2:
        return int(values.shape[1])
    series = pd.Series(values)
    if series.dtype == "category":
        return len(series.cat.categories)
    if declared or not pd.api.types.is_numeric_dtype(series):
        return series.nunique()
    return 1


def _require_few_terms(text: str, parsed: Ordinary, values: dict[str, Value]) -> None:
    """Counts the terms factor by factor, so that no huge interaction is ever built."""
    widths = {
        name: _width(values[name], declared="C" in factor.functions)
        for name, factor in parsed.factors.items()
    }
    count = 0
    for term in parsed.formula:
        count += prod(widths.get(factor.expr, 1) for factor in term.factors)  # a number is 1 wide
    if count > MOST_TERMS:
        raise DataError(
            f"The formula {text!r} has {count:,} terms, and may have {MOST_TERMS:,}. "
            "Group some levels, or drop an interaction."
        )


@dataclass(frozen=True, eq=False)
class Linear(Term):
    """The ordinary terms of a formula, whose text is its `label`.

    Attributes:
        levels: The levels of each column of text. `Rows` holds such a column as positions.
        transforms: The knots and centring that were learnt, as JSON.
        categories: The levels of each expression that is a factor, such as `C(...)`.
        terms: The names of the matrix's columns.
        origins: The formula's term that each comes from.
        centre, scale: The matrix holds (term − centre) / scale. A term with two values, such as a
            level's dummy, is scaled by their gap, and any other by its standard deviation.
        numeric: Which terms have more than two values.
        ones: The coefficients that come closest to 1 in every row: just the intercept, if any.
        aliased: How many coefficients only the prior determines, since crossed cells are empty.
    """

    levels: LevelsByName
    transforms: Any
    categories: LevelsByName
    terms: list[str]
    origins: list[str]
    centre: list[float]
    scale: list[float]
    numeric: list[bool]
    ones: list[float]
    aliased: int = 0

    learnt = False

    @classmethod
    def of(cls, text: str, rows: Rows, levels: LevelsByName) -> "Linear":
        """The terms of `text` on these rows, not yet standardised.

        They are centred on the first row, so that their `moments` lose no digits to a large mean.
        """
        parsed = ordinary(text)
        read_levels = {name: levels[name] for name in parsed.columns if name in levels}
        states: dict[str, State] = {}
        if parsed.columns:
            sample = _rows_to_learn_from(parsed, rows)
            values = parsed.values(_series_of(sample, parsed.columns, read_levels), states)
            _require_few_terms(text, parsed, values)
            spec = parsed.matrix(values, len(sample), {}).model_spec
            terms = column_names(spec)
            origins = [str(term) for term, indices in spec.term_indices.items() for _ in indices]
            categories = levels_in(spec)
        else:
            terms, origins = (["Intercept"], ["1"]) if parsed.intercept else ([], [])
            categories = {}

        uncentred = cls(
            label=text,
            axes=(),
            levels=read_levels,
            transforms=states_to_json(states),
            categories=categories,
            terms=terms,
            origins=origins,
            centre=[0.0] * len(terms),
            scale=[1.0] * len(terms),
            numeric=[False] * len(terms),
            ones=[float(origin == "1") for origin in origins],
        )
        first_row = uncentred.raw(rows.take(slice(1)))[:, 0]
        return replace(uncentred, centre=np.nan_to_num(first_row, posinf=0, neginf=0).tolist())

    @property
    def columns(self) -> tuple[str, ...]:
        return ordinary(self.label).columns

    @property
    def keys(self) -> tuple[CovariateKey, ...]:
        return self.columns

    @property
    def names(self) -> list[str]:
        return self.terms

    @cached_property
    def sources(self) -> list[tuple[str, ...]]:
        """The data's columns that each term reads."""
        written = ordinary(self.label).terms
        return [written[origin].columns for origin in self.origins]

    @cached_property
    def groups(self) -> list[Group]:
        """One for each term. The predictor has its own prior for those that set its level."""
        return [
            Group(name, 1, NUMERIC_SLOPE if numeric else LEVEL_EFFECT)
            for name, numeric in zip(self.terms, self.numeric)
        ]

    @cached_property
    def constant(self) -> bool:
        """Whether it is just an intercept."""
        return self.origins == ["1"]

    @cached_property
    def intercept(self) -> Array:
        """A mask of the term, if any, that is the intercept."""
        return np.array([origin == "1" for origin in self.origins], bool)

    @cached_property
    def readers(self) -> list[Reader] | None:
        """One for each term, if all are just columns or dummies. They then skip formulaic."""
        if not ordinary(self.label).bare:
            return None
        readers = {"Intercept": Reader()}
        for column in self.columns:
            if column in self.levels:
                for position, level in enumerate(self.levels[column]):
                    readers[f"{column}[T.{level}]"] = Reader(column, position)
            else:
                readers.setdefault(column, Reader(column))
        if not readers.keys() >= set(self.terms):
            return None
        return [readers[term] for term in self.terms]

    def raw(self, rows: Rows, terms: Array | slice = slice(None)) -> Array:
        """These terms in the data's own units, (terms, rows)."""
        if self.readers is not None:
            chosen = np.arange(len(self.terms))[terms]
            values = [self.readers[term](rows) for term in chosen]
            return np.array(values, float).reshape(-1, len(rows))
        parsed = ordinary(self.label)
        data = _series_of(rows, self.columns, self.levels)
        factors = parsed.values(data, states_from_json(self.transforms))
        matrix = parsed.matrix(factors, len(rows), self.categories)
        places = {name: at for at, name in enumerate(column_names(matrix.model_spec))}
        if not places.keys() >= set(self.terms):
            raise DataError(f"The formula {self.label!r} gives other terms than it was fit with.")
        return np.asarray(matrix, float).T[np.array([places[name] for name in self.terms])[terms]]

    def matrix(self, rows: Rows, terms: Array | slice = slice(None)) -> Array:
        """These standardised terms, (terms, rows). Without covariates, one row stands for all."""
        if not self.columns:
            return np.ones((len(self.terms), 1))[terms]
        centre = np.array(self.centre)[terms, None]
        matrix = np.empty((len(centre), len(rows)))
        for batch in batches(len(rows), _BATCH_ROWS):
            np.subtract(self.raw(rows.take(batch), terms), centre, out=matrix[:, batch])
        matrix /= np.array(self.scale)[terms, None]
        return matrix

    def encode(self, rows: Rows) -> Dense:
        grouped = self.grouped(rows)
        return Dense(self.matrix(rows)) if grouped is None else grouped

    def grouped(self, rows: Rows) -> Grouped | None:
        """The matrix with its dummies kept once per combination of levels, if that is faster."""
        if len(rows) < _LEAST_GROUPED_ROWS or self.readers is None:
            return None
        # The intercept reads no column, and so goes with the dummies.
        dummies = np.array([set(columns) <= set(self.levels) for columns in self.sources])
        if dummies.sum() < _LEAST_GROUPED_DUMMIES:
            return None
        group, first_rows = rows.groups(self.levels)
        if len(rows) < _LEAST_ROWS_PER_GROUP * len(first_rows):
            return None
        table = self.matrix(rows.take(first_rows), dummies)
        return Grouped(dummies, table, group, self.matrix(rows, ~dummies))

    def gate_loading(self, classes: int) -> None:
        return None

    def require_finite(self, rows: Rows, labels: pd.Index) -> None:
        """Refuse rows on which a term is not a finite number, or cannot be evaluated."""
        if self.readers is not None or not len(rows):
            return
        group, first_rows = rows.groups(self.columns)
        not_finite = np.zeros((len(self.terms), len(first_rows)), bool)
        for batch in batches(len(first_rows), _BATCH_ROWS):
            try:
                not_finite[:, batch] = ~np.isfinite(self.raw(rows.take(first_rows[batch])))
            except BadValues as error:
                bad_groups = batch.start + np.flatnonzero(error.mask)
                refuse(labels, np.isin(group, bad_groups), error.problem, error.advice)
        if not_finite.any():
            term = np.argmax(not_finite.any(1))
            problem = f"The term {self.terms[term]} is not a finite number"
            advice = f"Check {', '.join(self.sources[term])}."
            refuse(labels, not_finite[term][group], problem, advice)

    def moments(self, rows: Rows) -> Moments:
        """What `standardised` needs to know of these rows: the moments of term − centre."""
        group, first_rows = rows.groups(self.columns)
        weights = np.bincount(group, rows.weights)
        unscaled = replace(self, scale=[1.0] * len(self.terms))
        centre = np.array(self.centre)[:, None]
        by_batch = []
        for batch in batches(len(first_rows), _BATCH_ROWS):
            distinct_rows = rows.take(first_rows[batch])
            encoded: Dense | None = unscaled.grouped(distinct_rows)
            if encoded is None:
                encoded = Dense(self.raw(distinct_rows) - centre)
            by_batch.append(encoded.moments(weights[batch]))
        return sum(by_batch[1:], start=by_batch[0])

    def standardised(self, moments: Moments, fitted: Rows | None) -> "Linear":
        """The term with its centres and scales. On `fitted` rows, it must have full rank."""
        shift = moments.total / moments.weight
        mean = self.centre + shift
        covariance = moments.products / moments.weight - np.outer(shift, shift)
        variance = np.diag(covariance)
        gap = moments.high - moments.low

        constant = gap <= _CONSTANT_RANGE * np.abs(mean)
        # variance ≤ (mean − low)(high − mean), with equality just where all values are at the ends.
        most_variance = (shift - moments.low) * (moments.high - shift)
        numeric = ~constant & (variance < (1 - _TWO_VALUED_SLACK) * most_variance)
        scale = np.select([numeric, constant], [np.sqrt(np.abs(variance)), 1.0], gap)
        has_intercept = self.intercept.any()  # without one, no term is centred
        centre = np.where(self.intercept, 0.0, mean) if has_intercept else np.zeros(len(mean))

        # The means of z and of z zᵀ over the rows, where z is the standardised terms.
        means = (mean - centre) / scale
        gram = covariance / np.outer(scale, scale) + np.outer(means, means)
        aliased = 0 if fitted is None else self._aliased_count(gram, constant, fitted)
        if has_intercept:
            ones = self.intercept.astype(float)
        else:
            least_squares: Array = np.linalg.lstsq(gram, means)[0]
            ones = least_squares.round(_DECIMALS) + 0.0  # adding 0 turns −0 into 0
        return replace(
            self,
            centre=centre.tolist(),
            scale=scale.tolist(),
            numeric=numeric.tolist(),
            ones=ones.tolist(),
            aliased=aliased,
        )

    def _aliased_count(self, gram: Array, constant: Array, rows: Rows) -> int:
        """The rank deficiency that empty cells cause. Any other is refused.

        `gram` is the standardised terms' Gram matrix, and `constant` masks those with one value.
        """
        for name, levels in self.levels.items():
            if len(levels) == 1:
                raise DataError(f"{name} is constant, so remove it from {self.label!r}.")

        norms = np.sqrt(np.maximum(np.diag(gram), _LEAST_SQUARE))
        eigenvalues, eigenvectors = np.linalg.eigh(gram / np.outer(norms, norms))
        null_directions = eigenvectors[:, eigenvalues < _NULL_EIGENVALUE]
        deficiency = null_directions.shape[1]
        if deficiency:
            empty = self._empty_cells(rows)
            if deficiency <= len(empty):
                warn(
                    f"{self.label!r} has no rows with {empty[0]} (empty cells: {len(empty)}), so "
                    "only the priors say what such a row costs. Merge levels, or pool the cells "
                    "with ti()."
                )
                return deficiency

        if self.intercept.any():
            self._refuse_terms(constant & ~self.intercept, "is constant. Remove it.")
        collinear = (np.abs(null_directions) > _NULL_WEIGHT).any(1)
        self._refuse_terms(collinear, "are collinear. Remove one of them.")
        return 0

    def _refuse_terms(self, mask: Array, complaint: str) -> None:
        if mask.any():
            named = ", ".join(np.array(self.terms)[mask])
            raise DataError(f"In the formula {self.label!r}, {named} {complaint}")

    def _empty_cells(self, rows: Rows) -> list[str]:
        """The crossings of factors that have no rows, each spelt as `region=east, fuel=diesel`."""
        empty = []
        for origin, columns in dict(zip(self.origins, self.sources)).items():
            factors = [name for name in columns if name in self.levels]
            is_crossing = ":" in origin and len(columns) > 1
            if not (is_crossing and factors):
                continue
            seen = np.zeros([len(self.levels[name]) for name in factors], bool)
            seen[tuple(rows.covariates[name] for name in factors)] = True
            for cell in np.argwhere(~seen):
                spelt = (f"{name}={self.levels[name][level]}" for name, level in zip(factors, cell))
                empty.append(", ".join(spelt))
        return empty

    def in_data_units(self, coefficients: Array) -> Array:
        """Coefficients (…, terms) of the standardised terms, as those of the terms themselves."""
        slopes = coefficients / np.array(self.scale)
        at_centre = slopes @ np.array(self.centre)
        return slopes - at_centre[..., None] * self.intercept

    def in_standard_units(self, coefficients: Array) -> Array:
        """The inverse of `in_data_units`."""
        at_centre = np.where(self.intercept, 0.0, coefficients) @ np.array(self.centre)
        return coefficients * self.scale + at_centre[..., None] * self.intercept
