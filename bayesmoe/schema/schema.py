"""What a model learns from its data before fitting: types, terms and the responses' scales."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array
from bayesmoe.data import columns as checked
from bayesmoe.data.covariates import Quantity
from bayesmoe.data.levels import codes
from bayesmoe.data.rows import Observations, Rows
from bayesmoe.errors import ModelError, Problems, warn
from bayesmoe.experts import Expert
from bayesmoe.schema.observations import observe
from bayesmoe.spec.description import Description
from bayesmoe.spec.response import Key, columns_of, label_of
from bayesmoe.terms import Term, parse
from bayesmoe.terms.axes import Axis, NumbersOf, axis_from_plain
from bayesmoe.terms.base import term_from_plain
from bayesmoe.terms.linear import Linear
from bayesmoe.terms.products import Moments
from bayesmoe.terms.sketch import Sketch


@dataclass(frozen=True)
class Schema:
    """Holds no rows, and is plain JSON.

    Attributes:
        linear: The ordinary terms of each formula, by their text.
        terms: The terms that each other call stands for, by its text.
        levels: The levels of each column that ordinary terms read as a factor.
        quantities: The kind and range of each covariate that is read as a number.
        outcomes: The levels of each column with a `Categorical` expert.
        pooled: For each response and expert, the parameters guessed from all rows as one class.
            Default priors are centred there, which frees them of units.
        ties: For each response, the largest share of its rows that are tied.
        size: The rows' total weight.
        exposures: For each response with an exposure, its mean.
        periods: For each response whose `zero` is estimated, the exposure to which it refers.
        claimless: For each amount that is 0 just where a count is, that count.
        weights: The column of frequency weights.
    """

    linear: dict[str, Linear] = field(default_factory=dict)
    terms: dict[str, list[Term]] = field(default_factory=dict)
    levels: dict[str, list[Any]] = field(default_factory=dict)
    quantities: dict[str, Quantity] = field(default_factory=dict)
    outcomes: dict[str, list[Any]] = field(default_factory=dict)
    pooled: dict[str, dict[str, dict[str, float]]] = field(default_factory=dict)
    ties: dict[str, float] = field(default_factory=dict)
    size: float = 0.0
    exposures: dict[str, float] = field(default_factory=dict)
    periods: dict[str, float] = field(default_factory=dict)
    claimless: dict[str, str] = field(default_factory=dict)
    weights: str | None = None

    def moments(self, rows: Rows) -> list[Moments]:
        """The sums that standardise each formula's ordinary terms."""
        return [linear.moments(rows) for linear in self.linear.values()]

    def resolve(self, model: Description, key: Key, expert: Expert) -> Expert:
        """The expert with the levels and the period that were learnt for it."""
        resolved = expert.resolve(columns_of(key), self.outcomes.get(label_of(key)))
        papers = model.responses[key].convention == "papers"
        return resolved.measured(self.periods.get(label_of(key), 1.0), papers)

    def weights_in(self, frame: pd.DataFrame) -> str | None:
        """The fitted column of weights, if these rows have it."""
        return self.weights if checked.has(frame, self.weights) else None

    def linear_of(self, formula: str) -> Linear:
        """A formula's ordinary terms."""
        return self.linear[parse(formula).plain]

    def terms_of(self, formula: str) -> list[Term]:
        """Its other terms. One that `auto` or nesting implies yields to one on the same cells."""
        found = [
            (str(call), term) for call in parse(formula).calls for term in self.terms[str(call)]
        ]
        kept: dict[Any, Term] = {}
        for text, term in sorted(found, key=lambda pair: pair[0] != pair[1].label):
            cells = frozenset(term.keys), term.role
            if text == term.label or all(key[:2] != cells for key in kept):
                kept.setdefault((*cells, type(term)), term)
        return [term for _, term in found if any(term is own for own in kept.values())]

    @property
    def axes(self) -> dict[str, Axis]:
        """The axes of all terms, by name."""
        return {a.name: a for terms in self.terms.values() for term in terms for a in term.axes}

    def sketched(self, gate: str) -> "Schema":
        """With each rich term replaced by its `Sketch`, if it has one.

        An offset stays, unless it is in the `gate`, where it needs the classes in their order.
        """
        ordered = {str(call) for call in parse(gate).calls}
        terms = {
            text: [
                Sketch(term.label, term.axes, term) if term.learnt else term
                for term in own
                if term.sketch or not (term.learnt or text in ordered)
            ]
            for text, own in self.terms.items()
        }
        return replace(self, terms=terms)

    def read_covariate(self, name: str, numbers: NumbersOf) -> Array:
        """A column that ordinary terms read: its numbers, or the positions of its levels."""
        frame = numbers.frame
        if name in self.levels:
            values = codes(frame, name, self.levels[name])
            bad, problem, term = values < 0, f"{name} is missing", f"(1 | {name})"
        else:
            values = numbers[name]
            bad, problem, term = (
                ~np.isfinite(values),
                f"{name} is missing or infinite",
                f"s({name})",
            )
        advice = f"Fill in or remove those rows. In {term}, missing is a value of its own."
        checked.refuse(frame.index, bad, problem, advice)
        return values

    def read_response(
        self, model: Description, frame: pd.DataFrame, key: Key, selected: bool = True
    ) -> Observations:
        """The checked observations of a response. See `read` for `selected`."""
        levels = self.outcomes.get(label_of(key))
        seen = observe(frame, key, model.responses[key], levels, selected)
        if key in model.covariates:
            for name, values in zip(columns_of(key), seen.values):
                checked.refuse(frame.index, np.isnan(values), f"The covariate {name} is missing")
        return seen

    def read(
        self,
        model: Description,
        frame: pd.DataFrame,
        observed: Iterable[Key],
        forecast: Iterable[Key] = (),
        weights: Array | None = None,
        selected: bool = True,
    ) -> Rows:
        """The checked rows: `observed` responses, and covariates for those and for `forecast`.

        Rows that were `selected` by a truncation window lie in it even where a value is missing.
        """
        observed = list(observed)
        wanted = {*observed, *forecast}
        formulas = [model.gate, *(entry[3] for entry in model.estimated() if entry[0] in wanted)]
        linear = list(dict.fromkeys(map(self.linear_of, formulas)))
        calls = {str(call) for text in formulas for call in parse(text).calls}
        axes = {a.name: a for text in sorted(calls) for term in self.terms[text] for a in term.axes}
        rows = Rows(np.ones(len(frame)) if weights is None else weights)
        names = dict.fromkeys(name for own in linear for name in own.columns)
        # A version 1 file knows no ranges, and no new rows may teach it any.
        unknown = {name: Quantity() for name in names}
        numbers = NumbersOf(frame, unknown | self.quantities)
        with Problems() as problems:
            for name in names:
                with problems.noted():
                    rows.covariates[name] = self.read_covariate(name, numbers)
            for own in (own for own in linear if rows.covariates.keys() >= set(own.columns)):
                with problems.noted():
                    own.require_finite(rows, frame.index)
            for axis in axes.values():
                with problems.noted():
                    rows.covariates[axis.key] = axis.read(frame, numbers)
            for key in observed:
                with problems.noted():
                    rows.responses[key] = self.read_response(model, frame, key, selected)
        return rows

    def with_count(self, rows: Rows, name: str, value: int) -> Rows:
        """The rows as if a count that formulas read had this value.

        As a factor, a count past those that were fitted is the largest of them.
        """
        fitted = [own for own in self.levels.get(name, [value]) if float(own) <= value]
        frame = pd.DataFrame({name: [max(fitted, key=float) if fitted else self.levels[name][0]]})
        numbers, changed = NumbersOf(frame, {name: Quantity()}), dict[Any, Array]()
        if name in rows.covariates:
            changed[name] = self.read_covariate(name, numbers)
        for axis in (own for own in self.axes.values() if name in own.columns):
            if len(axis.columns) > 1:
                raise ModelError(
                    f"{axis.title} mixes the count {name} with other columns, so it cannot be "
                    "forecast over a new count."
                )
            changed[axis.key] = axis.read(frame, numbers)
        repeated = {key: values.repeat(len(rows)) for key, values in changed.items()}
        return replace(rows, covariates=rows.covariates | repeated)

    def gaps(self, rows: Rows) -> dict[tuple[str, str], Array]:
        """For each covariate of a rich term, the rows that are "missing" or "unseen" in it."""
        found = {
            (axis.title, kind): mask
            for axis in self.axes.values()
            if axis.key in rows.covariates
            for kind, mask in axis.gaps(rows.covariates[axis.key]).items()
        }
        return {name: mask for name, mask in found.items() if mask.any()}

    def warn_of_gaps(self, rows: Rows, labels: pd.Index) -> None:
        """Says how many new rows have a missing value or a new level."""
        meanings = {
            "missing": "is missing in {}, which is priced as a value of its own",
            "unseen": "has a level that the fit never saw in {}, which gets its parent's effect",
        }
        found = self.gaps(rows).items()
        if lines := [
            f"{n} {meanings[k].format(checked.counted(labels, m))}." for (n, k), m in found
        ]:
            warn(" ".join(lines))

    def to_plain(self) -> dict[str, Any]:
        """The schema as dicts and lists."""
        return vars(self) | {
            "linear": {text: own.to_plain() for text, own in self.linear.items()},
            "terms": {text: [t.to_plain() for t in own] for text, own in self.terms.items()},
            "axes": [axis.to_plain() for axis in self.axes.values()],
            "quantities": {name: asdict(own) for name, own in self.quantities.items()},
        }

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Schema":
        """The inverse of `to_plain`."""
        own = dict(plain)
        axes = {axis.name: axis for axis in map(axis_from_plain, own.pop("axes"))}
        own["linear"] = {text: term_from_plain(t, axes) for text, t in own["linear"].items()}
        own["terms"] = {k: [term_from_plain(t, axes) for t in v] for k, v in own["terms"].items()}
        own["quantities"] = {name: Quantity(**q) for name, q in own["quantities"].items()}
        return cls(**own)
