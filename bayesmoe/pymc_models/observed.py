"""The responses as observed variables, with the classes summed out.

By the chain rule, each response is a mixture whose weights are the class probabilities given the
responses before it. So their densities multiply to ours, and their draws share a class.
"""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesmoe.data.columns.rows import Observations, Rows
from bayesmoe.experts import Expert
from bayesmoe.experts.program import Primitive
from bayesmoe.experts.random_variables import call_back_quietly
from bayesmoe.likelihood.description.description import Description
from bayesmoe.likelihood.description.response import Key, columns_of
from bayesmoe.likelihood.parameters.layout import Component
from bayesmoe.likelihood.schema.observations import adjusted
from bayesmoe.numerics.arrays import Tensor
from bayesmoe.pymc_models.inputs import EXACTLY, Inputs, interval_kinds
from bayesmoe.pymc_models.mixtures import (
    JointMixture,
    MixtureArguments,
    ResponseMixture,
    SafeEnds,
    UnivariateMixture,
    safe_ends,
)
from bayesmoe.pymc_models.names import PartNames
from bayesmoe.pymc_models.predictors import value_on_rows
from bayesmoe.pymc_models.variables import SymbolicTheta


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


def _windows(inputs: Inputs, key: Key) -> SafeEnds:
    """The kinds of truncation window that a response's rows have."""
    names = inputs.names.responses[key]
    if names.window_start is None or names.window_stop is None:
        return {}
    start = inputs.arrays[names.window_start]
    stop = inputs.arrays[names.window_stop]
    return safe_ends(interval_kinds(np.isfinite(start), np.isfinite(stop)), start, stop)


def _mixture(inputs: Inputs, key: Key, experts: list[Expert]) -> ResponseMixture:
    """A response's distribution, with a branch for each kind of row that it begins with."""
    names = inputs.names.responses[key]
    components = inputs.names.layout.components_of(key)
    order = np.argsort(np.concatenate([component.classes for component in components]))
    windows = _windows(inputs, key)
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


def _in_chain_order(model: Description) -> list[Key]:
    """The responses in the order of the chain rule.

    Covariates come first, so that each response's log-likelihood is given them. Censored and
    truncated responses come last.
    """
    responses = model.responses
    return sorted(
        responses, key=lambda key: (key not in model.covariates, responses[key].incomplete)
    )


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
    """Adds a part's data to the current model, and a variable for each response. Returns those."""
    call_back_quietly(Primitive)
    model = names.layout.model
    inputs = Inputs(names, rows)
    responses = [_symbolic_response(inputs, key, theta) for key in _in_chain_order(model)]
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
