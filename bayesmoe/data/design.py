"""A formula with what it learnt from the data, which turns rows into standardised terms."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor, Term

from bayesmoe.arrays import Array, batches
from bayesmoe.data.columns import Rows, refuse
from bayesmoe.data.formulas import CONTEXT, MOST_TERMS, parse
from bayesmoe.errors import DataError

_BLOCK = 100_000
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


@dataclass(frozen=True)
class Moments:
    """Weighted sums over rows of a design's terms, about `Design.centre`. They add across parts."""

    weight: float
    total: Array
    products: Array
    low: Array
    high: Array

    def __add__(self, other: "Moments") -> "Moments":
        sums = (self.weight + other.weight, self.total + other.total)
        ends = (np.minimum(self.low, other.low), np.maximum(self.high, other.high))
        return Moments(*sums, self.products + other.products, *ends)


@dataclass(frozen=True)
class Design:
    """All fields are plain JSON.

    Attributes:
        levels: The levels of each column of text. `Rows` holds such a column as positions.
        transforms, categories: formulaic's state: knots, centring, and the levels of `C(...)`.
        terms: The names of the matrix's columns.
        sources: The data's columns that each term reads.
        centre, scale: The matrix holds (term − centre) / scale. A term with two values, such as a
            level's dummy, is scaled by their gap, and any other by its standard deviation.
        numeric: Which terms have more than two values.
    """

    formula: str
    levels: dict[str, list[Any]]
    transforms: Any
    categories: dict[str, list[Any]]
    terms: list[str]
    sources: list[list[str]]
    centre: list[float]
    scale: list[float]
    numeric: list[bool]

    @classmethod
    def learn(cls, formula: str, rows: Rows, levels: dict[str, list[Any]]) -> "Design":
        """The design of `formula` on these rows, not yet standardised."""
        parsed = parse(formula)
        own = {name: levels[name] for name in parsed.columns if name in levels}
        if not parsed.columns:
            n = int("1" in parsed.terms)
            blank: Any = (["Intercept"] * n, [[]] * n, [0.0] * n, [1.0] * n, [False] * n)
            return cls(formula, {}, {"items": []}, {}, *blank)
        chosen = rows.groups(parsed.columns)[1]
        frame = _frame(rows, parsed.columns, own)
        _require_few_terms(formula, frame.iloc[chosen])
        spec = _evaluate(formula, ModelSpec(formula=parsed.formula), frame, _sample(rows, parsed))
        spec = spec.model_spec
        categories = {
            factor: pd.Index(state["categories"]).tolist()
            for factor, (kind, state) in spec.encoder_state.items()
            if kind is Factor.Kind.CATEGORICAL
        }
        sources = [list(parsed.terms[str(t)]) for t, at in spec.term_indices.items() for _ in at]
        terms, state = list(spec.column_names), _to_json(spec.transform_state)
        size = len(terms)
        blank = ([0.0] * size, [1.0] * size, [False] * size)
        design = cls(formula, own, state, categories, terms, sources, *blank)
        first = np.nan_to_num(design.raw(rows.take(slice(1)))[:, 0], posinf=0, neginf=0)
        return replace(design, centre=first.tolist())

    @property
    def columns(self) -> tuple[str, ...]:
        """The data's columns that it reads."""
        return parse(self.formula).columns

    @property
    def constant(self) -> bool:
        """Whether it is just an intercept."""
        return self.terms == ["Intercept"]

    @cached_property
    def intercept(self) -> Array:
        """Which term, if any, is the intercept."""
        return np.array([term == "Intercept" for term in self.terms], bool)

    @cached_property
    def _plain(self) -> list[Callable[[Rows], Array]] | None:
        """Readers for terms that are just columns or dummies, so a quote skips formulaic."""
        readers: dict[str, Callable[[Rows], Array]] = {"Intercept": lambda r: np.ones(len(r))}
        for name in self.columns:
            if name not in self.levels:
                readers[name] = _Reader(name, None)
            for code, level in enumerate(self.levels.get(name, ())):
                readers[f"{name}[T.{level}]"] = _Reader(name, code)
        return [readers[t] for t in self.terms] if readers.keys() >= set(self.terms) else None

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def raw(self, rows: Rows) -> Array:
        """The terms in the data's own units, (terms, rows)."""
        if self._plain is not None:
            return np.array([read(rows) for read in self._plain], float).reshape(-1, len(rows))
        spec = ModelSpec(
            formula=parse(self.formula).formula,
            transform_state=_from_json(self.transforms),
            encoder_state={
                factor: (Factor.Kind.CATEGORICAL, {"categories": levels})
                for factor, levels in self.categories.items()
            },
        )
        frame = _frame(rows, self.columns, self.levels)
        matrix = _evaluate(self.formula, spec, frame, slice(None))
        if list(matrix.model_spec.column_names) != self.terms:
            raise DataError(f"The formula {self.formula!r} gives other terms than it was fit with.")
        return np.asarray(matrix, float).T

    def matrix(self, rows: Rows, terms: Array | slice = slice(None)) -> Array:
        """These standardised terms, (terms, rows). A constant design has one row for all."""
        if self.constant:
            return np.ones((1, 1))
        centre, scale = (np.array(x)[terms, None] for x in (self.centre, self.scale))
        blocks = [self.raw(rows.take(block))[terms] for block in batches(len(rows), _BLOCK)]
        return np.ascontiguousarray((np.hstack(blocks) - centre) / scale)

    def check(self, rows: Rows, labels: pd.Index) -> None:
        """Refuse rows on which a term is not a finite number, or cannot be worked out."""
        if self._plain is not None or not len(rows):
            return
        group, first = rows.groups(self.columns)
        bad = np.hstack([self._faults(rows.take(first[b])) for b in batches(len(first), _BLOCK)])
        for term in np.flatnonzero(bad.any(1)):
            problem = f"The term {self.terms[term]} is not a finite number"
            refuse(labels, bad[term][group], problem, f"Check {', '.join(self.sources[term])}.")

    def _faults(self, rows: Rows) -> Array:
        with warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            return ~np.isfinite(self.raw(rows))

    def moments(self, rows: Rows) -> Moments:
        """What `standardised` needs to know of these rows."""
        group, first = rows.groups(self.columns)
        weights, parts = np.bincount(group, rows.weights), []
        for block in batches(len(first), _BLOCK):
            x, w = (
                self.raw(rows.take(first[block])) - np.array(self.centre)[:, None],
                weights[block],
            )
            parts.append(Moments(w.sum(), x @ w, (x * w) @ x.T, x.min(1), x.max(1)))
        return sum(parts[1:], parts[0])

    def standardised(self, moments: Moments, strict: bool) -> "Design":
        """The design with its centres and scales. If `strict`, it must have full rank."""
        shift = moments.total / moments.weight
        covariance = moments.products / moments.weight - np.outer(shift, shift)
        mean, variance, gap = self.centre + shift, np.diag(covariance), moments.high - moments.low
        flat = gap <= 1e-12 * np.abs(mean)
        numeric = ~flat & (variance < (1 - 1e-9) * (shift - moments.low) * (moments.high - shift))
        scale = np.where(numeric, np.sqrt(np.abs(variance)), np.where(flat, 1.0, gap))
        centre = np.where(self.intercept | ~self.intercept.any(), 0.0, mean)
        if strict:
            if self.intercept.any():
                self._refuse_terms(flat & ~self.intercept, "is constant", "Remove it.")
            for name in (name for name, levels in self.levels.items() if len(levels) == 1):
                raise DataError(f"{name} is constant, so remove it from {self.formula!r}.")
            offset = mean - centre
            self._require_full_rank(
                (covariance + np.outer(offset, offset)) / np.outer(scale, scale)
            )
        return replace(self, centre=centre.tolist(), scale=scale.tolist(), numeric=numeric.tolist())

    def _refuse_terms(self, bad: Array, problem: str, advice: str) -> None:
        if bad.any():
            named = ", ".join(np.array(self.terms)[bad])
            raise DataError(f"In the formula {self.formula!r}, {named} {problem}. {advice}")

    def _require_full_rank(self, products: Array) -> None:
        size = np.sqrt(np.maximum(np.diag(products), 1e-300))
        values, vectors = np.linalg.eigh(products / np.outer(size, size))
        tangled = (np.abs(vectors[:, values < 1e-11]) > 1e-4).any(1)
        self._refuse_terms(tangled, "are collinear", "Remove one of them.")

    def in_data_units(self, coefficients: Array) -> Array:
        """Coefficients (…, terms) of the standardised terms, as those of the terms themselves."""
        slopes = coefficients / self.scale
        return slopes - (slopes @ np.array(self.centre))[..., None] * self.intercept

    def in_standard_units(self, coefficients: Array) -> Array:
        """The inverse of `in_data_units`."""
        shift = np.where(self.intercept, 0.0, coefficients) @ np.array(self.centre)
        return coefficients * self.scale + shift[..., None] * self.intercept


@dataclass(frozen=True)
class _Reader:
    name: str
    code: int | None

    def __call__(self, rows: Rows) -> Array:
        values = rows.columns[self.name]
        return values if self.code is None else values == self.code


def _frame(rows: Rows, names: tuple[str, ...], levels: dict[str, list[Any]]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            name: pd.Categorical.from_codes(rows.columns[name], levels[name])
            if name in levels
            else rows.columns[name]
            for name in names
        }
    )


def _sample(rows: Rows, parsed: Any) -> Array:
    """The rows to learn from. Knots and centring see a row of weight 3 as three rows."""
    group, first = rows.groups(parsed.columns)
    if not parsed.stateful:
        return first
    weights = np.bincount(group, rows.weights)
    weights *= min(1, _MOST_STATE_ROWS / weights.sum())
    return np.repeat(first, np.maximum(np.rint(weights), 1).astype(int))


def _evaluate(formula: str, spec: Any, frame: pd.DataFrame, rows: Array | slice) -> Any:
    try:
        with np.errstate(all="ignore"):
            return spec.get_model_matrix(
                frame.iloc[rows].reset_index(drop=True),
                context=CONTEXT,
                output="numpy",
                na_action="ignore",
            )
    except (FormulaicError, DataMismatchWarning, ValueError, TypeError) as error:
        if isinstance(error.__cause__, DataError):
            raise error.__cause__ from None
        reason = str(error.__cause__ or error).splitlines()[0]
        if "extend" in reason:
            reason += " To price outside a spline's range, fit it with extrapolation='extend'."
        raise DataError(f"The formula {formula!r} fails on this data: {reason}") from None


def _require_few_terms(formula: str, frame: pd.DataFrame) -> None:
    """Counts the terms factor by factor, so that no huge interaction is ever built."""

    def width(factor: Any) -> int:
        if factor.eval_method.value == "python":
            spec = ModelSpec(formula=Formula([Term([factor])]))
            return int(_evaluate(formula, spec, frame, slice(None)).shape[1])
        is_factor = factor.expr in frame and frame[factor.expr].dtype == "category"
        return len(frame[factor.expr].cat.categories) if is_factor else 1

    terms = sum(prod(map(width, term.factors)) for term in parse(formula).formula)
    if terms > MOST_TERMS:
        raise DataError(
            f"The formula {formula!r} has {terms:,} terms, and may have {MOST_TERMS:,}. "
            "Group some levels, or drop an interaction."
        )
