"""The responses as observed variables, with the classes summed out.

By the chain rule, each response is a mixture whose weights are the class probabilities given the
responses before it. So their densities multiply to ours, and their draws share a class.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesmoe.data.columns.rows import Observations, Rows
from bayesmoe.experts import Expert
from bayesmoe.experts.distributions.mixture import Truncated
from bayesmoe.experts.program import Primitive, natively
from bayesmoe.experts.random_variables import call_back_quietly
from bayesmoe.experts.univariate import Univariate
from bayesmoe.likelihood.description.response import Key, columns_of
from bayesmoe.likelihood.parameters.layout import Component
from bayesmoe.likelihood.schema.observations import adjusted
from bayesmoe.numerics.arrays import Array, Tensor
from bayesmoe.pymc_models.inputs import AT_LEAST, AT_MOST, BETWEEN, EXACTLY, Inputs, interval_kinds
from bayesmoe.pymc_models.names import PartNames
from bayesmoe.pymc_models.variables import SymbolicTheta, value_on_rows

#: For each kind of interval that the rows have, the lower and upper end of one such interval.
type SafeEnds = dict[int, tuple[float, float]]


@dataclass(frozen=True)
class MixtureArguments:
    """What a response's distribution in each class depends on: tensors, or in a draw, arrays.

    Attributes:
        kind, recorded, upper, window_start, window_stop: What each row says of the response.
            Those that the response lacks are zeros, and are not read.
        parameters: Every parameter of each expert in turn, (rows, the expert's classes).
    """

    kind: Tensor
    recorded: Tensor
    upper: Tensor
    window_start: Tensor
    window_stop: Tensor
    parameters: Sequence[Tensor]

    def listed(self) -> list[Tensor]:
        """One after another, as PyMC takes them."""
        of_rows = [self.kind, self.recorded, self.upper, self.window_start, self.window_stop]
        return [*of_rows, *self.parameters]

    @classmethod
    def from_list(cls, listed: Sequence[Tensor]) -> "MixtureArguments":
        """The inverse of `listed`."""
        kind, recorded, upper, window_start, window_stop, *parameters = listed
        return cls(kind, recorded, upper, window_start, window_stop, parameters)


def safe_ends(kinds: Array, low: Array, high: Array) -> SafeEnds:
    """The ends of the first interval of each kind. An infinite end, which is not read, is 0."""
    ends = {}
    for kind in (AT_LEAST, AT_MOST, BETWEEN):
        if np.any(kinds == kind):
            row = np.argmax(kinds == kind)
            ends[kind] = (np.nan_to_num(low[row], neginf=0), np.nan_to_num(high[row], posinf=0))
    return ends


def _log_chance(expert: Expert, kinds: Tensor, low: Tensor, high: Tensor, safe: SafeEnds) -> Tensor:
    """The log probability of each row's interval, (rows, the expert's classes), or 0 without one.

    A switch passes on the NaN gradient of a dead branch, so no branch may see an impossible value.
    Rows of another kind than the branch's are therefore given the `safe` ends.
    """
    univariate = cast(Univariate, expert)  # no other expert is censored or truncated
    log_chance = pt.zeros(())
    for kind, (safe_low, safe_high) in safe.items():
        of_kind = pt.eq(kinds, kind)[..., None]
        branch_low = pt.switch(of_kind, low[..., None], safe_low)
        branch_high = pt.switch(of_kind, high[..., None], safe_high)
        if kind == AT_LEAST:
            branch = univariate.log_at_least(branch_low)
        elif kind == AT_MOST:
            branch = univariate.log_at_most(branch_high)
        else:
            branch = univariate.log_between(branch_low, branch_high)
        log_chance = pt.switch(of_kind, branch, log_chance)
    return log_chance


def _first_parameter(expert: Expert) -> Tensor:
    """One of a bound expert's parameters, which all have the shape (rows, its classes)."""
    return next(iter(expert.settings.values()))


@dataclass(frozen=True)
class ResponseMixture:
    """The functions of one response's `pm.CustomDist`.

    That variable's inputs are the log class probabilities (rows, classes), the rows' weights, and
    then the `MixtureArguments`, listed.

    Attributes:
        experts: One for each component, with no values for its parameters.
        order: Each class's position among the experts' classes, when those are put end to end.
        windows: The kinds of truncation window that the rows have. It is empty without truncation.
    """

    experts: list[Expert]
    order: Array
    windows: SafeEnds

    def signature(self, value_shape: str) -> str:
        """The core shapes of the variable's inputs and output, given that of one row's value."""
        parameters = [
            f"(c{number})" for number, expert in enumerate(self.experts) for _ in expert.settings
        ]
        arguments = MixtureArguments("()", value_shape, "()", "()", "()", parameters)
        return f"{','.join(['(k)', '()', *arguments.listed()])}->{value_shape}"

    def _bound(self, arguments: MixtureArguments) -> list[Expert]:
        """The experts with their parameters' values."""
        values = iter(arguments.parameters)
        return [
            expert.bind({name: next(values) for name in expert.settings}) for expert in self.experts
        ]

    def _by_class(self, experts: list[Expert], by_expert: list[Tensor]) -> Tensor:
        """A value for each of the bound experts as one tensor, (rows, classes)."""
        broadcast = [
            value + pt.zeros_like(_first_parameter(expert))
            for expert, value in zip(experts, by_expert)
        ]
        return pt.concatenate(broadcast, -1)[..., self.order]

    def log_window_chances(self, arguments: MixtureArguments) -> Tensor:
        """Each class's log probability of the truncation window, (rows, classes)."""
        start = arguments.window_start
        stop = arguments.window_stop
        kinds = interval_kinds(~pt.isinf(start), ~pt.isinf(stop))
        experts = self._bound(arguments)
        with natively():
            chances = [_log_chance(expert, kinds, start, stop, self.windows) for expert in experts]
        return self._by_class(experts, chances)

    def _log_density(self, expert: Expert, y: Tensor, arguments: MixtureArguments) -> Tensor:
        """One bound expert's log density, before truncation, (rows, its classes)."""
        raise NotImplementedError

    def log_densities(self, y: Tensor, arguments: MixtureArguments) -> Tensor:
        """Each class's log density, (rows, classes).

        A value other than the one recorded is taken as exact.
        """
        y = pt.cast(y, "float64")
        experts = self._bound(arguments)
        with natively():
            by_expert = [self._log_density(expert, y, arguments) for expert in experts]
        log_densities = self._by_class(experts, by_expert)
        if self.windows:
            return log_densities - self.log_window_chances(arguments)
        return log_densities

    def logp(self, y: Tensor, log_shares: Tensor, weight: Tensor, *listed: Tensor) -> Tensor:
        """Each row's log density, times its weight."""
        by_class = log_shares + self.log_densities(y, MixtureArguments.from_list(listed))
        if len(self.order) == 1:
            return weight * by_class[..., 0]
        return weight * pt.logsumexp(by_class, -1)

    def random(
        self,
        log_shares: Array,
        _weight: Array,
        *listed: Array,
        rng: np.random.Generator,
        size: Sequence[int] | None = None,
    ) -> Array:
        """Uncensored values, inside their windows. A joint response's columns are the last axis."""
        arguments = MixtureArguments.from_list(listed)
        shape = log_shares.shape[:-1] if size is None else tuple(size)
        start = np.broadcast_to(arguments.window_start, shape)[..., None]
        stop = np.broadcast_to(arguments.window_stop, shape)[..., None]
        by_expert = []
        for expert in self._bound(arguments):
            class_count = np.shape(_first_parameter(expert))[-1]
            distribution = Truncated(expert, start, stop) if self.windows else expert
            by_expert.append(distribution.random(rng, (*shape, class_count)))
        # The largest of the log shares plus Gumbel noise is a draw of the class.
        noise = rng.gumbel(size=(*shape, len(self.order)))
        positions = self.order[np.argmax(log_shares + noise, -1)]
        chosen = np.arange(len(self.order)) == positions[..., None]
        values = (np.concatenate(by_expert, -1) * chosen).sum(-1)
        return np.moveaxis(values, 0, -1) if self.experts[0].joint else values


@dataclass(frozen=True)
class UnivariateMixture(ResponseMixture):
    """A response of one column, which may be censored.

    Attributes:
        intervals: The kinds of censoring that the rows have.
        safe_value: A value that has a density, to put in the rows that have no exact one.
    """

    intervals: SafeEnds
    safe_value: float

    def _log_density(self, expert: Expert, y: Tensor, arguments: MixtureArguments) -> Tensor:
        kinds = pt.switch(pt.eq(y, arguments.recorded), arguments.kind, EXACTLY)
        exact = pt.eq(kinds, EXACTLY)[..., None]
        of_value = expert.log_exactly(pt.switch(exact, y[..., None], self.safe_value))
        of_interval = _log_chance(expert, kinds, y, arguments.upper, self.intervals)
        return pt.switch(exact, of_value, of_interval)


@dataclass(frozen=True)
class JointMixture(ResponseMixture):
    """A response of several columns, any of which may be missing.

    Its `patterns` are the kinds of the rows: a bit for each column that has a value.
    """

    column_count: int
    patterns: frozenset[int]

    def _log_density(self, expert: Expert, y: Tensor, arguments: MixtureArguments) -> Tensor:
        complete = 2**self.column_count - 1
        kinds = pt.switch(pt.all(pt.eq(y, arguments.recorded), -1), arguments.kind, complete)
        log_density = pt.zeros(())  # that of a row with no value, whose pattern is 0
        for pattern in sorted({*self.patterns, complete} - {0}):
            columns = [
                y[..., column, None] if pattern & 2**column else None
                for column in range(self.column_count)
            ]
            of_pattern = pt.eq(kinds, pattern)[..., None]
            log_density = pt.switch(of_pattern, expert.log_exactly(*columns), log_density)
        return log_density


@dataclass(frozen=True)
class _SymbolicResponse:
    """A response's distribution, and the tensors that it is applied to."""

    key: Key
    mixture: ResponseMixture
    arguments: MixtureArguments


def _expert_on_rows(inputs: Inputs, component: Component, theta: SymbolicTheta) -> Expert:
    """A component's expert, with each row's parameters, exposure and number of claims."""
    names = inputs.names.responses[component.key]
    conditions = Observations(
        exposure=inputs.optional(names.exposure),
        averaged=inputs.optional(names.averaged),
        given={column: inputs.tensors[name] for column, name in names.given.items()},
    )
    estimated = {
        name: value_on_rows(inputs, predictor, theta) for name, predictor in component.free.items()
    }
    return adjusted(component.expert.bind(estimated), conditions)


def _mixture(inputs: Inputs, key: Key, experts: list[Expert]) -> ResponseMixture:
    """A response's distribution, with a branch for each kind of row that it begins with."""
    names = inputs.names.responses[key]
    components = inputs.names.layout.components_of(key)
    order = np.argsort(np.concatenate([component.classes for component in components]))
    windows = {}
    if names.window_start is not None and names.window_stop is not None:
        start = inputs.arrays[names.window_start]
        stop = inputs.arrays[names.window_stop]
        windows = safe_ends(interval_kinds(np.isfinite(start), np.isfinite(stop)), start, stop)

    kinds = inputs.arrays[names.kind]
    if experts[0].joint:
        patterns = frozenset(kinds.tolist())
        return JointMixture(experts, order, windows, len(columns_of(key)), patterns)
    recorded = inputs.arrays[names.recorded]
    upper = recorded if names.upper is None else inputs.arrays[names.upper]
    exact_values = recorded[kinds == EXACTLY]
    safe_value = exact_values[0] if len(exact_values) else 1.0
    return UnivariateMixture(experts, order, windows, safe_ends(kinds, recorded, upper), safe_value)


def _symbolic_response(inputs: Inputs, key: Key, theta: SymbolicTheta) -> _SymbolicResponse:
    names = inputs.names.responses[key]
    zero_by_row = pt.zeros_like(inputs.tensors[inputs.names.weight])
    experts = []
    parameters = []
    for component in inputs.names.layout.components_of(key):
        expert = _expert_on_rows(inputs, component, theta)
        experts.append(expert.blank())
        zero_by_class = np.zeros((len(component.classes), 1))
        for value in expert.settings.values():
            parameters.append((value + zero_by_class + zero_by_row).T)
    arguments = MixtureArguments(
        kind=inputs.tensors[names.kind],
        recorded=inputs.tensors[names.recorded],
        upper=inputs.optional(names.upper, zero_by_row),
        window_start=inputs.optional(names.window_start, zero_by_row),
        window_stop=inputs.optional(names.window_stop, zero_by_row),
        parameters=parameters,
    )
    return _SymbolicResponse(key, _mixture(inputs, key, experts), arguments)


def _class_logits(
    inputs: Inputs, responses: list[_SymbolicResponse], theta: SymbolicTheta
) -> Tensor:
    """The logits of the classes, (rows, classes), given only that each row was seen.

    A truncated response selects the rows, and so their classes, unless it is measured per claim.
    """
    layout = inputs.names.layout
    logits = pt.zeros_like(inputs.tensors[inputs.names.weight])[:, None]
    if layout.classes == 1:
        return logits
    logits = logits + value_on_rows(inputs, layout.gate, theta).T
    for response in responses:
        if response.mixture.windows and not layout.model.responses[response.key].claims:
            logits = logits + response.mixture.log_window_chances(response.arguments)
    return logits


def _add_variable(inputs: Inputs, response: _SymbolicResponse, log_shares: Tensor) -> Tensor:
    """Adds a response's observed variable, with these log class probabilities, (rows, classes)."""
    names = inputs.names.responses[response.key]
    mixture = response.mixture
    return pm.CustomDist(
        names.observed,
        log_shares,
        inputs.tensors[inputs.names.weight],
        *response.arguments.listed(),
        logp=mixture.logp,
        random=mixture.random,
        signature=mixture.signature("(n)" if isinstance(mixture, JointMixture) else "()"),
        observed=response.arguments.recorded,
        dims=inputs.names.dimensions_of(names.recorded),
    )


def add_observed_variables(names: PartNames, rows: Rows, theta: SymbolicTheta) -> list[Tensor]:
    """Adds a part's data to the current model. Returns the variable it adds for each response."""
    call_back_quietly(Primitive)
    model = names.layout.model
    inputs = Inputs(names, rows)
    # In the chain rule, covariates come first, so that each response's log-likelihood is given
    # them. Censored and truncated responses come last.
    keys = sorted(
        model.responses,
        key=lambda key: (key not in model.covariates, model.responses[key].incomplete),
    )
    responses = [_symbolic_response(inputs, key, theta) for key in keys]
    logits = _class_logits(inputs, responses, theta)
    if names.layout.classes == 1:
        return [_add_variable(inputs, response, logits) for response in responses]
    variables = []
    for response in responses:
        log_shares = pt.special.log_softmax(logits, axis=-1)
        variable = _add_variable(inputs, response, log_shares)
        variables.append(variable)
        # Regressions read a covariate as it was recorded, so the classes are given that too.
        value = response.arguments.recorded if response.key in model.covariates else variable
        logits = log_shares + response.mixture.log_densities(value, response.arguments)
    return variables
