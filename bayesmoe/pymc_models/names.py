"""The name of every variable, `pm.Data` and dimension of one part of a PyMC model.

PyMC keeps all three in one namespace, and many of the names come from a user's columns. So they
are given out here, in a fixed order, and one that is taken or that PyMC rejects gains a prime:
a covariate called `row` is the `pm.Data` called `row'`. They depend on the layout alone, so a
model, its new rows and its trace all agree on them.
"""

from dataclasses import dataclass

from bayesmoe.likelihood.description.response import Key, columns_of, label_of
from bayesmoe.likelihood.parameters.layout import Layout, ScaledGroup
from bayesmoe.likelihood.parameters.predictor import Predictor
from bayesmoe.likelihood.parameters.prior import LogPrior
from bayesmoe.likelihood.parameters.scale_prior import ScalePrior
from bayesmoe.numerics.arrays import Array

#: The dimensions that every trace has.
_TRACE_DIMENSIONS = ("chain", "draw")
#: PyMC takes a name with this ending for a transformed variable's, and keeps it out of a trace.
TRANSFORMED_ENDING = "__"
_REJECTED_ENDINGS = (TRANSFORMED_ENDING, ":")


@dataclass(frozen=True)
class GroupNames:
    """The free variables of a group with a learnt scale."""

    coefficients: str
    scale: str


@dataclass(frozen=True)
class ParameterNames:
    """The deterministic that shows a predictor in the data's units, and its dimensions.

    An expert's parameter that is constant has no dimension of terms.
    """

    variable: str
    class_dimension: str
    term_dimension: str | None


@dataclass(frozen=True)
class ResponseNames:
    """A response's observed variable, and its `pm.Data`. What the response lacks is `None`.

    Attributes:
        recorded: The value, or one end of its interval.
        kind: What each row says of the value. See `inputs.py`.
        given: For each column that gives an expert's parameter, the name of its `pm.Data`.
    """

    observed: str
    recorded: str
    kind: str
    upper: str | None
    window_start: str | None
    window_stop: str | None
    exposure: str | None
    averaged: str | None
    given: dict[str, str]


def predictors_on_rows(layout: Layout) -> list[Predictor]:
    """The predictors that the likelihood reads. With one class, the gate is not among them."""
    return [layout.gate, *layout.predictors] if layout.classes > 1 else layout.predictors


class PartNames:
    """The names in one part of a model. Each begins with the part's `prefix`.

    Attributes:
        likelihood: The `Potential` of a part that is not symbolic.
        free_prefix: What the name of every free variable begins with.
        statements: Each statement of the prior, by the name of its free variable.
        chances: By a kind of group, the variable of its chance to be present.
        weight: The `pm.Data` of the rows' weights.
        cells: By a term's label, the `pm.Data` of each row's cell, or of an offset's values.
        matrices: By the label of ordinary terms that transform columns, their matrix's `pm.Data`.
        covariates: By a column that ordinary terms read as it is, its `pm.Data`.
    """

    def __init__(self, layout: Layout, prefix: str = "") -> None:
        self.layout = layout
        self._prefix = prefix
        self._taken = set(_TRACE_DIMENSIONS)
        self._column_dimensions: dict[str, str] = {}

        self.class_dimension = self._claim("latent_class")
        self.row_dimension = self._claim("row")
        # A part that has this variable has none that is named after a column, so it needs no claim.
        self.likelihood = f"{prefix}likelihood"
        self.free_prefix = f"{prefix}raw."
        self.statements = {
            self._claim(f"raw.{statement.name}"): statement
            for statement in LogPrior(layout).statements
        }
        self.groups = {scaled: self._claim_group(scaled) for scaled in layout.scaled}
        kinds = ScalePrior([scaled.group for scaled in layout.scaled]).betas
        self.chances = {kind: self._claim(f"raw.present.{kind}") for kind in kinds}
        shown = [layout.gate, *layout.predictors] if layout.gate.index.size else layout.predictors
        self.parameters = {predictor: self._claim_parameter(predictor) for predictor in shown}

        self.weight = self._claim("row.weight")
        self.responses = {key: self._claim_response(key) for key in layout.model.responses}
        self.cells: dict[str, str] = {}
        self.matrices: dict[str, str] = {}
        self.covariates: dict[str, str] = {}
        for predictor in predictors_on_rows(layout):
            self._claim_inputs(predictor)

    def live_groups(self, theta: Array) -> dict[ScaledGroup, GroupNames]:
        """The groups that have free variables: all but the ones dropped at θ."""
        return {scaled: names for scaled, names in self.groups.items() if not scaled.dropped(theta)}

    def dimensions_of(self, data_name: str) -> tuple[str, ...]:
        """The dimensions of a `pm.Data`: the rows, and then a matrix's columns."""
        if data_name in self._column_dimensions:
            return self.row_dimension, self._column_dimensions[data_name]
        return (self.row_dimension,)

    def _claim(self, wanted: str) -> str:
        """Takes the nearest name to `wanted`, after the prefix, that is free and allowed."""
        # PyMC reads a slash and a double colon as nesting.
        name = self._prefix + wanted.replace("/", "∕").replace("::", ":")
        while name in self._taken or name.endswith(_REJECTED_ENDINGS):
            name += "'"
        self._taken.add(name)
        return name

    def _claim_beside(self, name: str, suffix: str) -> str:
        """Takes a name that extends one that was claimed before."""
        return self._claim(name.removeprefix(self._prefix) + suffix)

    def _claim_matrix(self, wanted: str) -> str:
        """Takes the name of a `pm.Data` of (rows, columns), and that of its second dimension."""
        name = self._claim(wanted)
        self._column_dimensions[name] = self._claim_beside(name, "_column")
        return name

    def _claim_group(self, scaled: ScaledGroup) -> GroupNames:
        coefficients = self._claim(f"raw.{scaled.placed.name}.{scaled.group.name}")
        return GroupNames(coefficients, self._claim_beside(coefficients, ".scale"))

    def _claim_parameter(self, predictor: Predictor) -> ParameterNames:
        variable = self._claim(predictor.label)
        class_dimension = self.class_dimension
        if len(predictor.index) < self.layout.classes:
            class_dimension = self._claim_beside(variable, "_class")
        term_dimension = None
        if predictor is self.layout.gate or not predictor.constant:
            term_dimension = self._claim_beside(variable, "_term")
        return ParameterNames(variable, class_dimension, term_dimension)

    def _claim_response(self, key: Key) -> ResponseNames:
        response = self.layout.model.responses[key]
        label = label_of(key)
        claim_values = self._claim_matrix if len(columns_of(key)) > 1 else self._claim
        truncated = response.is_truncated
        given = dict.fromkeys(
            column for expert in response.listed for column in expert.given_columns.values()
        )

        def claim_option(column: str | None, role: str) -> str | None:
            return self._claim_condition(column, f"{label}.{role}") if column else None

        return ResponseNames(
            observed=self._claim(label),
            recorded=claim_values(f"{label}.recorded"),
            kind=self._claim(f"{label}.kind"),
            upper=self._claim(f"{label}.upper") if response.incomplete else None,
            window_start=self._claim(f"{label}.from") if truncated else None,
            window_stop=self._claim(f"{label}.to") if truncated else None,
            exposure=claim_option(response.exposure, "exposure"),
            averaged=claim_option(response.averaged, "averaged"),
            given={name: self._claim_condition(name, f"{label}.column {name}") for name in given},
        )

    def _claim_condition(self, column: str, qualified: str) -> str:
        """Names an exposure or the like after its column, unless that has another use too."""
        model = self.layout.model
        users = [response for response in model.responses.values() if column in response.columns]
        if len(users) > 1 or column in model.outcome_columns or column in model.rating_factors:
            return self._claim(qualified)
        return self._claim(column)

    def _claim_inputs(self, predictor: Predictor) -> None:
        """Names what a predictor reads of the rows, but for what another has read before it."""
        for placed in predictor.terms[1:]:
            if placed.term.label not in self.cells:
                self.cells[placed.term.label] = self._claim(placed.term.label)
        design = predictor.design
        if design.readers is not None:
            for column in design.columns:
                if column not in self.covariates:
                    self.covariates[column] = self._claim_covariate(column)
        elif design.label not in self.matrices:
            self.matrices[design.label] = self._claim_matrix(f"{design.label}.matrix")

    def _claim_covariate(self, column: str) -> str:
        """A column that is modelled too leaves its own name to its observed variable."""
        model = self.layout.model
        modelled = column in model.outcome_columns or column in model.covariate_columns
        return self._claim(f"{column}.covariate" if modelled else column)
