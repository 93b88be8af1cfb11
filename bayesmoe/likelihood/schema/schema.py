"""What a model learns from its data before fitting: types, terms and the responses' scales."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.data.columns import checked
from bayesmoe.data.columns.bad_rows import Gaps
from bayesmoe.data.columns.covariates import Quantity
from bayesmoe.data.columns.levels import level_positions
from bayesmoe.data.columns.rows import CovariateKey, Key, Observations, Rows
from bayesmoe.errors import ModelError, Problems
from bayesmoe.experts import Expert
from bayesmoe.formulas.axes import Axis, NumericColumns, axis_from_plain
from bayesmoe.formulas.terms import Term, parse
from bayesmoe.formulas.terms.base import Sketch, term_from_plain
from bayesmoe.formulas.terms.linear import Linear
from bayesmoe.formulas.terms.offset import Offset
from bayesmoe.formulas.terms.products import Moments
from bayesmoe.likelihood.description.description import Description
from bayesmoe.likelihood.description.response import columns_of, label_of
from bayesmoe.likelihood.schema.observations import observe
from bayesmoe.numerics.arrays import Array


@dataclass(frozen=True)
class Schema:
    """What `learn_schema` learnt. A schema checks and encodes tables, but holds no rows.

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
        policyholder: The column that the rows of one policyholder share.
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
    policyholder: str | None = None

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
        return self.weights if checked.has_column(frame, self.weights) else None

    def linear_of(self, formula: str) -> Linear:
        return self.linear[parse(formula).plain]

    def terms_of(self, formula: str) -> list[Term]:
        """A formula's other terms, in order, without any that duplicates another.

        A term that `auto` or nesting implies yields to any other with its role on its cells. One
        that is written out yields only to an earlier one of its own type.
        """
        calls = [str(call) for call in parse(formula).calls]
        terms = [term for call in calls for term in self.terms[call]]
        written = [term for call in calls for term in self.terms[call] if term.label == call]
        implied = [term for call in calls for term in self.terms[call] if term.label != call]

        kept: list[Term] = []
        for term in written:
            if not any(_overlap(term, other) and type(term) is type(other) for other in kept):
                kept.append(term)
        for term in implied:
            if not any(_overlap(term, other) for other in kept):
                kept.append(term)
        return [term for term in terms if any(term is other for other in kept)]

    @property
    def axes(self) -> dict[str, Axis]:
        return self._axes_of(self.terms)

    def _axes_of(self, calls: Iterable[str]) -> dict[str, Axis]:
        """The axes of the terms that these calls stand for, by name."""
        terms = [term for call in calls for term in self.terms[call]]
        return {axis.name: axis for term in terms for axis in term.axes}

    def sketched(self, gate: str) -> "Schema":
        """The schema with each learnt term replaced by its `Sketch`, or left out if it has none.

        An offset stays, unless it is in the formula `gate`, where it needs the classes in order.
        """
        in_gate = {str(call) for call in parse(gate).calls}
        sketched: dict[str, list[Term]] = {}
        for call, terms in self.terms.items():
            sketched[call] = []
            for term in terms:
                if term.learnt:
                    if term.sketch:
                        sketched[call].append(Sketch(term.label, term.axes, term))
                elif term.sketch or call not in in_gate:
                    sketched[call].append(term)
        return replace(self, terms=sketched)

    def read_covariate(self, name: str, numbers: NumericColumns) -> Array:
        """A column that ordinary terms read: its numbers, or the positions of its levels."""
        frame = numbers.frame
        if name in self.levels:
            values = level_positions(frame, name, self.levels[name])
            missing = values < 0
            problem = f"{name} is missing"
            alternative = f"(1 | {name})"
        else:
            values = numbers[name]
            missing = ~np.isfinite(values)
            problem = f"{name} is missing or infinite"
            alternative = f"s({name})"
        advice = f"Fill in or remove those rows. In {alternative}, missing is a value of its own."
        checked.refuse(frame.index, missing, problem, advice)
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
                if name in self.quantities:
                    self.quantities[name].read(frame, name)  # which checks its range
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
        """The checked rows of a table. Raises a `DataError` that lists all that is wrong.

        Args:
            observed: The responses to read, with the covariates that they and the gate need.
            forecast: Other responses, of which only the covariates are read.
            weights: Each row's frequency weight, by default 1.
            selected: Whether a row lies in its truncation window even where its value is missing.
        """
        observed = list(observed)
        wanted = {*observed, *forecast}
        formulas = [model.gate]
        formulas += [entry.formula for entry in model.estimated() if entry.key in wanted]
        rows = Rows(np.ones(len(frame)) if weights is None else weights)
        with Problems() as problems:
            self._read_covariates(formulas, frame, rows, problems)
            for key in observed:
                with problems.noted():
                    rows.responses[key] = self.read_response(model, frame, key, selected)
        return rows

    def _read_covariates(
        self, formulas: list[str], frame: pd.DataFrame, rows: Rows, problems: Problems
    ) -> None:
        """Adds to `rows` the columns and the axes that these formulas read."""
        designs = dict.fromkeys(self.linear_of(formula) for formula in formulas)
        names = dict.fromkeys(name for design in designs for name in design.columns)
        # A version 1 file knows no ranges, and must not learn any from new rows.
        quantities = {name: Quantity() for name in names} | self.quantities
        terms = [*self.linear.values(), *(term for own in self.terms.values() for term in own)]
        rated = {name for term in terms if not isinstance(term, Offset) for name in term.columns}
        only_in_offsets = {name for term in terms for name in term.columns} - rated
        for name in only_in_offsets & quantities.keys():
            quantities[name] = replace(quantities[name], exempt=True)

        numbers = NumericColumns(frame, quantities)
        for name in names:
            with problems.noted():
                rows.covariates[name] = self.read_covariate(name, numbers)
        for design in designs:
            if rows.covariates.keys() >= set(design.columns):
                with problems.noted():
                    design.require_finite(rows, frame.index)
        calls = {str(call) for formula in formulas for call in parse(formula).calls}
        for axis in self._axes_of(sorted(calls)).values():
            with problems.noted():
                rows.covariates[axis.key] = axis.read(frame, numbers)

    def check_values(self, frame: pd.DataFrame) -> None:
        """Refuses a table of just some covariates, if forecasts would refuse any of its values."""
        numbers = NumericColumns(frame, dict(self.quantities))
        for design in self.linear.values():
            for name in set(design.columns) & set(frame.columns):
                self.read_covariate(name, numbers)
        for axis in self.axes.values():
            if set(axis.columns) <= set(frame.columns):
                axis.read(frame, numbers)

    def with_count(self, rows: Rows, name: str, value: int) -> Rows:
        """The rows as if the count `name`, which formulas read, had this value in all of them.

        A count that is a factor takes its largest level up to the value, or else its first level.
        """
        if name in self.levels:
            up_to_value = [level for level in self.levels[name] if float(level) <= value]
            value = max(up_to_value, key=float, default=self.levels[name][0])
        one_row = pd.DataFrame({name: [value]})
        numbers = NumericColumns(one_row, {name: Quantity()})
        changed: dict[CovariateKey, Array] = {}
        if name in rows.covariates:
            changed[name] = self.read_covariate(name, numbers)
        for axis in self.axes.values():
            if name not in axis.columns:
                continue
            if len(axis.columns) > 1:
                raise ModelError(
                    f"{axis.title} mixes the count {name} with other columns, so it cannot be "
                    "forecast over a new count."
                )
            changed[axis.key] = axis.read(one_row, numbers)
        repeated = {key: values.repeat(len(rows)) for key, values in changed.items()}
        return replace(rows, covariates=rows.covariates | repeated)

    def gaps(self, rows: Rows) -> Gaps:
        """The gaps that each axis can have in these rows, whether or not any row has them."""
        return {
            (axis.title, kind): mask
            for axis in self.axes.values()
            if axis.key in rows.covariates
            for kind, mask in axis.gaps(rows.covariates[axis.key]).items()
        }

    def to_plain(self) -> dict[str, Any]:
        """The schema as JSON. Terms may share axes, so those are listed once, beside them."""
        return vars(self) | {
            "linear": {text: design.to_plain() for text, design in self.linear.items()},
            "terms": {
                call: [term.to_plain() for term in terms] for call, terms in self.terms.items()
            },
            "axes": [axis.to_plain() for axis in self.axes.values()],
            "quantities": {name: asdict(quantity) for name, quantity in self.quantities.items()},
        }

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Schema":
        """The inverse of `to_plain`."""
        values = dict(plain)
        axes = {axis.name: axis for axis in map(axis_from_plain, values.pop("axes"))}
        values["linear"] = {
            text: term_from_plain(design, axes) for text, design in plain["linear"].items()
        }
        values["terms"] = {
            call: [term_from_plain(term, axes) for term in terms]
            for call, terms in plain["terms"].items()
        }
        values["quantities"] = {
            name: Quantity(**quantity) for name, quantity in plain["quantities"].items()
        }
        return cls(**values)


def _overlap(first: Term, second: Term) -> bool:
    """Whether two terms have one role on the same cells."""
    return first.role == second.role and set(first.keys) == set(second.keys)
