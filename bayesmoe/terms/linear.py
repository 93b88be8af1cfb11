"""A formula's ordinary terms as one term, whose functions are standardised columns."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from bayesmoe.arrays import Array, batches
from bayesmoe.data.columns import refuse
from bayesmoe.data.rows import CovariateKey, Rows
from bayesmoe.errors import DataError, warn
from bayesmoe.priors import LEVEL_EFFECT, NUMERIC_SLOPE
from bayesmoe.terms.base import Group, Term
from bayesmoe.terms.ordinary import MOST_TERMS, BadValues, Ordinary, ordinary
from bayesmoe.terms.products import Dense, Grouped, Moments

_BLOCK = 100_000
# Dummies are kept once per combination of levels where there are this many of them, and of rows for
# each combination. A row's index then costs less to read than its dummies do.
_GROUPED = 8
_LEAST_GROUPED_ROWS = 20_000  # a shorter matrix stays in cache
_MOST_STATE_ROWS = 2_000_000


def _to_json(value: Any) -> Any:
    """formulaic's state, with its arrays and number-keyed dicts tagged to come back as such."""
    if isinstance(value, dict):
        return {"items": [[_to_json(k), _to_json(v)] for k, v in value.items()]}
    if isinstance(value, np.ndarray):
        return {"array": value.tolist()}
    if isinstance(value, list | tuple):
        return [_to_json(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _from_json(value: Any) -> Any:
    if isinstance(value, dict) and "array" in value:
        return np.array(value["array"])
    if isinstance(value, dict):
        return {k: _from_json(v) for k, v in value["items"]}
    return value


@dataclass(frozen=True, eq=False)
class Linear(Term):
    """Its `label` is the text of the ordinary terms.

    Attributes:
        levels: The levels of each column of text. `Rows` holds such a column as positions.
        transforms, categories: What was learnt: knots, centring, and the levels of `C(...)`.
        terms: The names of the matrix's columns.
        origins: The formula's term that each comes from.
        centre, scale: The matrix holds (term − centre) / scale. A term with two values, such as a
            level's dummy, is scaled by their gap, and any other by its standard deviation.
        numeric: Which terms have more than two values.
        ones: The coefficients that come closest to 1 in every row: just the intercept, if any.
        aliased: How many coefficients only the prior determines, since crossed cells are empty.
    """

    levels: dict[str, list[Any]]
    transforms: Any
    categories: dict[str, list[Any]]
    terms: list[str]
    origins: list[str]
    centre: list[float]
    scale: list[float]
    numeric: list[bool]
    ones: list[float]
    aliased: int = 0

    learnt = False

    @classmethod
    def of(cls, text: str, rows: Rows, levels: dict[str, list[Any]]) -> "Linear":
        """The terms of `text` on these rows, not yet standardised."""
        parsed, state, categories = ordinary(text), dict[str, Any](), {}
        own = {name: levels[name] for name in parsed.columns if name in levels}
        terms, origins = ["Intercept"] * parsed.intercept, ["1"] * parsed.intercept
        if parsed.columns:
            chosen = _sample(rows, parsed)
            values = parsed.values(_data(chosen, parsed.columns, own), state)
            _require_few_terms(text, parsed, values)
            spec = parsed.matrix(values, len(chosen), {}).model_spec
            categories = {
                factor: pd.Index(learnt["categories"]).tolist()
                for factor, (kind, learnt) in spec.encoder_state.items()
                if kind is Factor.Kind.CATEGORICAL
            }
            terms = list(spec.column_names)
            origins = [str(term) for term, at in spec.term_indices.items() for _ in at]
        zeros, units = [0.0] * len(terms), [1.0] * len(terms)
        blank: Any = (zeros, units, [False] * len(terms), [float(t == "1") for t in origins])
        linear = cls(text, (), own, _to_json(state), categories, terms, origins, *blank)
        first = np.nan_to_num(linear.raw(rows.take(slice(1)))[:, 0], posinf=0, neginf=0)
        return replace(linear, centre=first.tolist())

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
        return [ordinary(self.label).terms[origin][1] for origin in self.origins]

    @cached_property
    def groups(self) -> list[Group]:
        """One for each term. The predictor has its own prior for those that set its level."""
        priors = (NUMERIC_SLOPE if numeric else LEVEL_EFFECT for numeric in self.numeric)
        return [Group(name, 1, prior) for name, prior in zip(self.terms, priors)]

    @cached_property
    def constant(self) -> bool:
        """Whether it is just an intercept."""
        return self.origins == ["1"]

    @cached_property
    def intercept(self) -> Array:
        """Which term, if any, is the intercept."""
        return np.array([origin == "1" for origin in self.origins], bool)

    @cached_property
    def readers(self) -> list["Reader"] | None:
        """For terms that are just columns or dummies, which then skip formulaic."""
        readers = {"Intercept": Reader(None, None)}
        for name in self.columns:
            if name not in self.levels:
                readers.setdefault(name, Reader(name, None))
            for code, level in enumerate(self.levels.get(name, ())):
                readers[f"{name}[T.{level}]"] = Reader(name, code)
        bare = all(own.bare for own in ordinary(self.label).factors.values())
        return (
            [readers[t] for t in self.terms] if bare and set(self.terms) <= set(readers) else None
        )

    def raw(self, rows: Rows, terms: Array | slice = slice(None)) -> Array:
        """These terms in the data's own units, (terms, rows)."""
        if self.readers is not None:
            chosen = np.arange(len(self.terms))[terms]
            return np.array([self.readers[k](rows) for k in chosen], float).reshape(-1, len(rows))
        parsed = ordinary(self.label)
        values = parsed.values(_data(rows, self.columns, self.levels), _from_json(self.transforms))
        matrix = parsed.matrix(values, len(rows), self.categories)
        if list(matrix.model_spec.column_names) != self.terms:
            raise DataError(f"The formula {self.label!r} gives other terms than it was fit with.")
        return np.asarray(matrix, float).T[terms]

    def matrix(self, rows: Rows, terms: Array | slice = slice(None)) -> Array:
        """These standardised terms, (terms, rows). Without covariates, one row stands for all."""
        if not self.columns:
            return np.ones((len(self.terms), 1))[terms]
        centre, scale = (np.array(x)[terms, None] for x in (self.centre, self.scale))
        matrix = np.empty((len(centre), len(rows)))
        for block in batches(len(rows), _BLOCK):
            np.subtract(self.raw(rows.take(block), terms), centre, out=matrix[:, block])
        matrix /= scale
        return matrix

    def encode(self, rows: Rows) -> Dense:
        return self._grouped(rows) or Dense(self.matrix(rows))

    def _grouped(self, rows: Rows) -> Grouped | None:
        if len(rows) < _LEAST_GROUPED_ROWS or self.readers is None:
            return None
        dummies = np.array([set(own) <= set(self.levels) for own in self.sources])
        if dummies.sum() < _GROUPED:
            return None
        index, first = rows.groups(self.levels)
        if len(rows) < _GROUPED * len(first):
            return None
        table = self.matrix(rows.take(first), dummies)
        return Grouped(dummies, table, index, self.matrix(rows, ~dummies))

    def gate_loading(self, classes: int) -> None:
        return None

    def require_finite(self, rows: Rows, labels: pd.Index) -> None:
        """Refuse rows on which a term is not a finite number, or cannot be worked out."""
        if self.readers is not None or not len(rows):
            return
        group, first = rows.groups(self.columns)
        bad = np.zeros((len(self.terms), len(first)), bool)
        for block in batches(len(first), _BLOCK):
            try:
                bad[:, block] = ~np.isfinite(self.raw(rows.take(first[block])))
            except BadValues as error:
                mask, problem, advice = error.args
                refuse(labels, np.isin(group, block.start + np.flatnonzero(mask)), problem, advice)
        for term in np.flatnonzero(bad.any(1)):
            problem = f"The term {self.terms[term]} is not a finite number"
            refuse(labels, bad[term][group], problem, f"Check {', '.join(self.sources[term])}.")

    def moments(self, rows: Rows) -> Moments:
        """What `standardised` needs to know of these rows."""
        group, first = rows.groups(self.columns)
        weights, parts = np.bincount(group, rows.weights), []
        unscaled, centre = replace(self, scale=[1.0] * len(self.terms)), np.c_[self.centre]
        for block in batches(len(first), _BLOCK):
            chosen = rows.take(first[block])
            encoded = unscaled._grouped(chosen) or Dense(self.raw(chosen) - centre)
            parts.append(encoded.moments(weights[block]))
        return sum(parts[1:], parts[0])

    def standardised(self, moments: Moments, fitted: Rows | None) -> "Linear":
        """The term with its centres and scales. On `fitted` rows, it must have full rank."""
        shift = moments.total / moments.weight
        covariance = moments.products / moments.weight - np.outer(shift, shift)
        mean, variance, gap = self.centre + shift, np.diag(covariance), moments.high - moments.low
        flat = gap <= 1e-12 * np.abs(mean)
        numeric = ~flat & (variance < (1 - 1e-9) * (shift - moments.low) * (moments.high - shift))
        scale = np.where(numeric, np.sqrt(np.abs(variance)), np.where(flat, 1.0, gap))
        centre = np.where(self.intercept | ~self.intercept.any(), 0.0, mean)
        average = (mean - centre) / scale
        products = covariance / np.outer(scale, scale) + np.outer(average, average)
        constant = flat & ~self.intercept & self.intercept.any()
        aliased = 0 if fitted is None else self._aliased(products, constant, fitted)
        ones = self.intercept if self.intercept.any() else np.linalg.lstsq(products, average)[0]
        return replace(
            self,
            centre=centre.tolist(),
            scale=scale.tolist(),
            numeric=numeric.tolist(),
            aliased=aliased,
            ones=(np.round(1.0 * ones, 12) + 0.0).tolist(),
        )

    def _aliased(self, products: Array, flat: Array, rows: Rows) -> int:
        """The rank that empty cells cost. Any other loss of rank is refused."""
        for name in (name for name, levels in self.levels.items() if len(levels) == 1):
            raise DataError(f"{name} is constant, so remove it from {self.label!r}.")
        size = np.sqrt(np.maximum(np.diag(products), 1e-300))
        values, vectors = np.linalg.eigh(products / np.outer(size, size))
        tangled = (np.abs(vectors[:, values < 1e-11]) > 1e-4).any(1)
        lost = int(np.sum(values < 1e-11))
        empty = list(self._empty_cells(rows)) if lost else []
        if 0 < lost <= len(empty):
            warn(
                f"{self.label!r} has no rows with {empty[0]} (empty cells: {len(empty)}), so only "
                "the priors say what such a row costs. Merge levels, or pool the cells with ti()."
            )
            return lost
        for bad, problem, advice in (
            (flat, "is constant", "Remove it."),
            (tangled, "are collinear", "Remove one of them."),
        ):
            if bad.any():
                named = ", ".join(np.array(self.terms)[bad])
                raise DataError(f"In the formula {self.label!r}, {named} {problem}. {advice}")
        return 0

    def _empty_cells(self, rows: Rows) -> Iterator[str]:
        """The crossings of factors that have no rows."""
        for origin, names in dict(zip(self.origins, self.sources)).items():
            if ":" in origin and len(names) > 1:
                factors = [name for name in names if name in self.levels]
                seen = np.zeros([len(self.levels[name]) for name in factors], bool)
                seen[tuple(rows.covariates[name] for name in factors)] = True
                for cell in np.argwhere(~seen) if factors else ():
                    yield ", ".join(f"{n}={self.levels[n][k]}" for n, k in zip(factors, cell))

    def in_data_units(self, coefficients: Array) -> Array:
        """Coefficients (…, terms) of the standardised terms, as those of the terms themselves."""
        slopes = coefficients / np.array(self.scale)
        return slopes - (slopes @ np.array(self.centre))[..., None] * self.intercept

    def in_standard_units(self, coefficients: Array) -> Array:
        """The inverse of `in_data_units`."""
        shift = np.where(self.intercept, 0.0, coefficients) @ np.array(self.centre)
        return coefficients * self.scale + shift[..., None] * self.intercept


@dataclass(frozen=True)
class Reader:
    column: str | None
    level: int | None

    def __call__(self, rows: Rows) -> Array:
        if self.column is None:
            return np.ones(len(rows))
        values = rows.covariates[self.column]
        return values if self.level is None else values == self.level


def _data(rows: Rows, names: tuple[str, ...], levels: dict[str, list[Any]]) -> dict[str, pd.Series]:
    return {
        name: pd.Series(
            pd.Categorical.from_codes(rows.covariates[name], levels[name])
            if name in levels
            else rows.covariates[name],
            name=name,
        )
        for name in names
    }


def _sample(rows: Rows, parsed: Ordinary) -> Rows:
    """The rows to learn from. Knots and centring see a row of weight 3 as three rows."""
    if all(
        own.bare for own in parsed.factors.values()
    ):  # the levels say all that there is to learn
        return rows.take(slice(1))
    group, first = rows.groups(parsed.columns)
    if not parsed.stateful:
        return rows.take(first)
    weights = np.bincount(group, rows.weights)
    weights *= min(1, _MOST_STATE_ROWS / weights.sum())
    return rows.take(np.repeat(first, np.maximum(np.rint(weights), 1).astype(int)))


def _require_few_terms(text: str, parsed: Ordinary, values: dict[str, Any]) -> None:
    """Counts the terms factor by factor, so that no huge interaction is ever built."""

    def width(factor: Any) -> int:
        own = values.get(factor.expr, 1.0)
        declared = "C" in getattr(parsed.factors.get(factor.expr), "functions", ())
        own = getattr(own, "__wrapped__", own)
        if isinstance(own, dict) or np.ndim(own) == 2:
            return len(own) if isinstance(own, dict) else int(own.shape[1])
        own = pd.Series(own)
        if own.dtype == "category":
            return len(own.cat.categories)
        return own.nunique() if declared or not pd.api.types.is_numeric_dtype(own) else 1

    terms = sum(prod(map(width, term.factors)) for term in parsed.formula)
    if terms > MOST_TERMS:
        raise DataError(
            f"The formula {text!r} has {terms:,} terms, and may have {MOST_TERMS:,}. "
            "Group some levels, or drop an interaction."
        )
