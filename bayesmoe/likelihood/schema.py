"""What a model learns from its data before fitting: levels, designs and the responses' scales."""

from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array
from bayesmoe.data import columns as checked
from bayesmoe.data.columns import Rows
from bayesmoe.data.design import Design, Moments
from bayesmoe.data.formulas import parse
from bayesmoe.errors import DataError
from bayesmoe.experts import Categorical, Expert
from bayesmoe.likelihood.observations import Fields, observe, representative
from bayesmoe.spec.description import Description
from bayesmoe.spec.response import Key, columns_of, label_of


def fields_of(rows: Rows, key: Key) -> Fields:
    """The fields of one response."""
    return {n[1]: v for n, v in rows.columns.items() if isinstance(n, tuple) and n[0] == key}


def guess(expert: Expert, fields: Fields, weights: Array, columns: int) -> dict[str, Any] | None:
    """The expert's rough parameters per unit of exposure, or `None` if it covers no row."""
    y = representative(fields, columns)
    expert = expert.bind({name: fields[name] for name in expert.settings if name in fields})
    y = np.floor(y) if expert.discrete else y
    usable = expert.covers(y).all(0) & (weights > 0)
    if not usable.any():
        return None
    w = weights[usable]
    given = {name: fields[name][usable] for name in expert.settings if name in fields}
    bound = expert.bind(expert.bind(given).guess(y[:, usable] if expert.joint else y[0, usable], w))
    if "exposure" in fields:
        bound = bound.exposed(1 / np.average(fields["exposure"][usable], weights=w))
    return {name: bound.settings[name] for name, p in expert.parameters.items() if not p.given}


def _largest_tie(fields: Fields, weights: Array, columns: int) -> float:
    """The largest share of the rows that have one non-zero value."""
    shares = [0.0]
    for y in representative(fields, columns):
        kept = np.isfinite(y) & (y != 0)
        if kept.any():
            totals = np.bincount(pd.factorize(y[kept])[0], weights[kept])
            shares.append(totals.max() / totals.sum())
    return float(max(shares))


@dataclass(frozen=True)
class Schema:
    """Holds no rows, and is plain JSON.

    Attributes:
        designs: Each formula's design.
        levels: The levels of each covariate that is a factor.
        outcomes: The levels of each column with a `Categorical` expert.
        pooled: For each response and expert, the parameters guessed from all rows as one class.
            Default priors are centred there, which frees them of units.
        ties: For each response, the largest share of its rows that are tied.
        exposures: For each response with an exposure, its mean.
    """

    designs: dict[str, Design]
    levels: dict[str, list[Any]]
    outcomes: dict[str, list[Any]]
    pooled: dict[str, dict[str, dict[str, float]]]
    ties: dict[str, float]
    exposures: dict[str, float]

    @classmethod
    def learn(
        cls,
        model: Description,
        frame: pd.DataFrame,
        weights: Array,
        fitting: bool = True,
        moments: Callable[["Schema"], list[Moments]] | None = None,
    ) -> tuple["Schema", Rows]:
        """The schema, and the rows as it reads them.

        Unless `fitting`, responses are optional, unused categories count as levels, and terms may
        be constant. `moments` supplies the designs' sums where `frame` is only a sample.
        """
        if not len(frame):
            raise DataError("The data has no rows, or none with a positive weight.")
        parsed = [parse(formula) for formula in model.formulas]
        declared = {name for formula in parsed for name in formula.factors}
        levels = {
            name: checked.levels_of(frame, name, not fitting, name in declared)
            for formula in parsed
            for name in formula.columns
            if checked.is_text(checked.column(frame, name)) or _only_a_factor(name, parsed)
        }
        outcomes = {
            label_of(key): checked.levels_of(frame, label_of(key), not fitting, True)
            for key, response in model.responses.items()
            if isinstance(response.listed[0], Categorical)
        }
        schema = cls({}, levels, outcomes, {}, {}, {})
        names = [name for formula in parsed for name in formula.columns]
        rows = Rows(schema._covariates(frame, names), weights)
        designs = {formula: Design.learn(formula, rows, levels) for formula in model.formulas}
        schema = replace(schema, designs=designs)
        present = [
            key
            for key in model.responses
            if fitting or all(checked.header(frame, c) is not None for c in columns_of(key))
        ]
        rows = schema.read(model, frame, present, model.responses, weights)
        sums = moments(schema) if moments else schema.moments(rows)
        for (formula, design), total in zip(designs.items(), sums):
            designs[formula] = design.standardised(total, fitting) if design.terms else design
        for key in present:
            schema._pool(model, key, rows, fitting)
        return schema, rows

    def moments(self, rows: Rows) -> list[Moments]:
        """The sums that standardise each design."""
        return [design.moments(rows) for design in self.designs.values()]

    def _pool(self, model: Description, key: Key, rows: Rows, fitting: bool) -> None:
        fields, columns, label = fields_of(rows, key), len(columns_of(key)), label_of(key)
        self.pooled[label], self.ties[label] = {}, _largest_tie(fields, rows.weights, columns)
        if "exposure" in fields:
            self.exposures[label] = float(np.average(fields["exposure"], weights=rows.weights))
        for expert in dict.fromkeys(model.responses[key].listed):
            values = guess(self.resolve(key, expert), fields, rows.weights, columns)
            if values is not None:
                self.pooled[label][expert.name] = {k: float(v) for k, v in values.items()}
        if fitting and not self.pooled[label]:
            raise DataError(f"{label} has no observed value to fit in any of {len(rows):,} rows.")

    def resolve(self, key: Key, expert: Expert) -> Expert:
        """The expert with the levels that were learnt for it."""
        return expert.resolve(columns_of(key), self.outcomes.get(label_of(key)))

    def _covariates(self, frame: pd.DataFrame, names: Iterable[str]) -> dict[Any, Array]:
        columns = {}
        for name in dict.fromkeys(names):
            if name in self.levels:
                columns[name] = checked.codes(frame, name, self.levels[name])
                advice = "Fill in or remove those rows, or make missing a level."
                checked.refuse(frame.index, columns[name] < 0, f"{name} is missing", advice)
            else:
                columns[name] = checked.finite(frame, name)
        return columns

    def read(
        self,
        model: Description,
        frame: pd.DataFrame,
        observed: Iterable[Key],
        forecast: Iterable[Key] = (),
        weights: Array | None = None,
    ) -> Rows:
        """The checked rows: `observed` responses, and covariates for those and for `forecast`."""
        observed = list(observed)
        wanted = {*observed, *forecast}
        formulas = [model.gate, *(entry[3] for entry in model.estimated() if entry[0] in wanted)]
        designs = [self.designs[formula] for formula in dict.fromkeys(formulas)]
        columns = self._covariates(frame, (name for d in designs for name in d.columns))
        rows = Rows(columns, np.ones(len(frame)) if weights is None else weights)
        for design in designs:
            design.check(rows, frame.index)
        for key in observed:
            fields = observe(frame, key, model.responses[key], self.outcomes.get(label_of(key)))
            for k, name in enumerate(columns_of(key) if key in model.covariates else ()):
                checked.refuse(frame.index, np.isnan(fields[k]), f"The covariate {name} is missing")
            columns.update({(key, field): values for field, values in fields.items()})
        return rows

    def to_plain(self) -> dict[str, Any]:
        """The schema as dicts and lists."""
        return asdict(self)

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Schema":
        """The inverse of `to_plain`."""
        designs = {text: Design(**design) for text, design in plain["designs"].items()}
        return replace(cls(**plain), designs=designs)


def _only_a_factor(name: str, formulas: list[Any]) -> bool:
    """Whether every term that reads a numeric column does so through `C(name)`."""
    terms = [term for f in formulas for term, names in f.terms.items() if name in names]
    return any(name in f.factors for f in formulas) and all(f"C({name}" in term for term in terms)
