"""Linear predictors as tensors: their coefficients in the data's units, and each row's value."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesmoe.formulas.terms.linear import Linear
from bayesmoe.likelihood.parameters.predictor import PlacedTerm, Predictor
from bayesmoe.numerics.arrays import Array, Tensor
from bayesmoe.pymc_models.inputs import Inputs
from bayesmoe.pymc_models.names import ParameterNames, PartNames
from bayesmoe.pymc_models.transforms import LINKS
from bayesmoe.pymc_models.variables import SymbolicTheta


def _coefficients(predictor: Predictor, theta: Tensor) -> Tensor:
    """The coefficients of the ordinary terms in the data's own units, (classes, terms)."""
    design = predictor.design
    standardised = predictor.unit * theta[predictor.index] + predictor.origin
    return standardised @ design.in_data_units(np.eye(design.size))


def _add_deterministic(
    names: ParameterNames, value: Tensor, classes: Array, terms: list[str]
) -> None:
    coords = {names.class_dimension: classes}
    if names.term_dimension is not None:
        coords[names.term_dimension] = terms
    pm.modelcontext(None).add_coords(coords)
    pm.Deterministic(names.variable, value, dims=tuple(coords))


def add_parameters(names: PartNames, theta: Tensor) -> None:
    """Adds a part's parameters in the data's own units to the current model, as deterministics.

    The gate is shown against its last class, a regression by its ordinary coefficients, and a
    constant parameter by its value.
    """
    layout = names.layout
    gate = layout.gate
    if gate in names.parameters:
        coefficients = _coefficients(gate, theta)
        against_last = coefficients - coefficients[-1]
        classes = np.arange(layout.classes)
        _add_deterministic(names.parameters[gate], against_last, classes, gate.design.terms)
    for component in layout.components:
        for predictor in component.free.values():
            value = _coefficients(predictor, theta)
            if predictor.constant:
                value = LINKS[predictor.parameter.link].inverse(value[:, 0])
            terms = predictor.design.terms
            _add_deterministic(names.parameters[predictor], value, component.classes, terms)


def _ordinary_effect(inputs: Inputs, design: Linear, coefficients: Tensor) -> Tensor:
    """The sum of the ordinary terms, (classes, rows or 1), for coefficients in the data's units."""
    names = inputs.names
    if design.readers is None:
        return coefficients @ inputs.tensors[names.matrices[design.label]].T
    total = coefficients[:, design.intercept].sum(1, keepdims=True)
    for column in design.columns:
        values = inputs.tensors[names.covariates[column]]
        term_of_level = {
            reader.level: term
            for term, reader in enumerate(design.readers)
            if reader.column == column
        }
        if column in design.levels:
            dummies = np.zeros((design.size, len(design.levels[column])))
            for level, term in term_of_level.items():
                dummies[term, level] = 1.0
            total = total + (coefficients @ dummies)[:, values]
        else:
            (term,) = term_of_level.values()
            total = total + coefficients[:, term, None] * values
    return total


def _term_effect(inputs: Inputs, placed: PlacedTerm, unit: float, theta: Tensor) -> Tensor:
    """The effect of a term other than the ordinary ones, (classes or 1, rows)."""
    cells = inputs.tensors[inputs.names.cells[placed.term.label]]
    effect = placed.term.symbolic_on_rows(theta[placed.entries], cells, unit)
    if placed.loading is None or placed.common:
        return effect
    return placed.loading @ effect


def value_on_rows(inputs: Inputs, predictor: Predictor, theta: SymbolicTheta) -> Tensor:
    """An expert's parameter, or the gate's logits, (classes, rows or 1)."""
    total = _ordinary_effect(inputs, predictor.design, _coefficients(predictor, theta.tensor))
    for placed in predictor.terms[1:]:
        if not placed.dropped(theta.start):
            total = total + _term_effect(inputs, placed, predictor.unit, theta.tensor)
    total = pt.specify_shape(total, (len(predictor.index), None))
    return LINKS[predictor.parameter.link].inverse(total)
