"""The columns of the ordinary terms' matrix: learning which there are, and reading them."""

from dataclasses import dataclass, field
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.data.columns.rows import Rows
from bayesmoe.errors import DataError
from bayesmoe.formulas.expressions import Value
from bayesmoe.formulas.terms.ordinary import MOST_TERMS, Ordinary, ordinary
from bayesmoe.formulas.terms.with_formulaic import State, column_names, levels_in, unwrapped
from bayesmoe.numerics.arrays import Array

#: The levels of some factors, by name.
type LevelsByName = dict[str, list[Any]]

#: Weighted rows are repeated to learn knots and centring from. Past this many, the weights are
#: scaled down first, to bound the memory.
_MOST_REPEATED_ROWS = 2_000_000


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


def readers_of(parsed: Ordinary, terms: list[str], levels: LevelsByName) -> list[Reader] | None:
    """A reader for each of the matrix's `terms`, or `None` if any of them needs formulaic."""
    if not parsed.bare:
        return None
    readers = {"Intercept": Reader()}
    for column in parsed.columns:
        if column in levels:
            for position, level in enumerate(levels[column]):
                readers[f"{column}[T.{level}]"] = Reader(column, position)
        else:
            readers.setdefault(column, Reader(column))
    if not readers.keys() >= set(terms):
        return None
    return [readers[term] for term in terms]


def series_of(rows: Rows, columns: tuple[str, ...], levels: LevelsByName) -> dict[str, pd.Series]:
    """Some covariates as expressions read them: a factor by its levels, not their positions."""
    series = {}
    for name in columns:
        values = rows.covariates[name]
        if name in levels:
            values = pd.Categorical.from_codes(values, levels[name])
        series[name] = pd.Series(values, name=name)
    return series


@dataclass(frozen=True)
class MatrixColumns:
    """What ordinary terms learn from the rows about their matrix.

    Attributes:
        terms: The names of its columns.
        origins: The formula's term that each comes from.
        states: What each call such as a spline's learnt.
        categories: The levels of each expression that is a factor.
    """

    terms: list[str]
    origins: list[str]
    states: dict[str, State] = field(default_factory=dict)
    categories: LevelsByName = field(default_factory=dict)


def learn_columns(text: str, rows: Rows, levels: LevelsByName) -> MatrixColumns:
    """The columns that the ordinary terms of `text` come to on these rows."""
    parsed = ordinary(text)
    if not parsed.columns:
        return MatrixColumns(["Intercept"], ["1"]) if parsed.intercept else MatrixColumns([], [])
    sample = _rows_to_learn_from(parsed, rows)
    states: dict[str, State] = {}
    values = parsed.values(series_of(sample, parsed.columns, levels), states)
    _require_few_terms(text, parsed, values)
    spec = parsed.matrix(values, len(sample), {}).model_spec
    origins = [str(term) for term, positions in spec.term_indices.items() for _ in positions]
    return MatrixColumns(column_names(spec), origins, states, levels_in(spec))


def _rows_to_learn_from(parsed: Ordinary, rows: Rows) -> Rows:
    """As few rows as teach the terms all. Knots and centring see a row of weight 3 as three."""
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
