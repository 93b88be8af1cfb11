"""θ to and from parameters in the data's own units."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress, islice
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.data.columns.rows import Key
from bayesmoe.errors import ModelError, require_choice
from bayesmoe.likelihood.description.response import label_of
from bayesmoe.likelihood.parameters.layout import Layout
from bayesmoe.likelihood.parameters.predictor import (
    DROPPED,
    Component,
    PlacedTerm,
    Predictor,
    is_dropped,
)
from bayesmoe.numerics.arrays import Array

#: For each class: the gate's coefficients by term, and for each response its parameters by name.
#: A parameter is a number, or if it is regressed its coefficients by term.
type Params = list[dict[Key, dict[str, Any]]]

#: Stands in for the infinite logit of a probability of 0 or 1, so that θ stays finite. The
#: largest float is 1.8e308.
_LARGEST_ENTRY = 1e300
#: The most names that an error offers in place of an unknown one. A pooled term has thousands.
_MOST_CHOICES = 200
_SCALE = "[scale of "  # in the name of a term's scale, which all classes share


@dataclass(frozen=True)
class Variable:
    """A parameter as users see it.

    Attributes:
        key: Its response, or `"gate"`.
        name: Its name in the expert. The gate has none.
        classes: The classes that have it.
        terms: The names of its coefficients, if it is regressed.
        values: (…, classes), or (…, classes, terms) if it is regressed.
        estimated: False if the model fixes the parameter.
    """

    key: Key
    name: str
    classes: Array
    terms: list[str] | None
    values: Array
    estimated: bool = True

    @property
    def label(self) -> str:
        """`gate`, or such as `amount.mu`."""
        return f"{label_of(self.key)}.{self.name}" if self.name else label_of(self.key)

    def against(self, reference: int) -> "Variable":
        """The gate's coefficients less those of one class, which is then left out."""
        is_coefficient = [_SCALE not in term for term in self.terms or ()]
        differences = self.values - np.where(is_coefficient, self.values[..., [reference], :], 0.0)
        others = self.classes != reference
        return replace(self, classes=self.classes[others], values=differences[..., others, :])


def _name_prefix(predictor: Predictor, placed: PlacedTerm) -> str:
    """Tells a shared term's names apart, where each class has the same term for itself too."""
    uses = sum(other.term is placed.term for other in predictor.terms)
    return "shared " if placed.common and uses > 1 else ""


def _coefficient_names(predictor: Predictor, placed: PlacedTerm) -> list[str]:
    prefix = _name_prefix(predictor, placed)
    return [prefix + name for name in placed.term.names]


def _scale_names(predictor: Predictor, placed: PlacedTerm) -> list[str]:
    label = _name_prefix(predictor, placed) + placed.term.label
    return [f"{label}{_SCALE}{group.name}]" for group in placed.scaled_groups]


def in_data_units(predictor: Predictor, theta: Array) -> Array:
    """The ordinary terms' coefficients, (…, classes, terms), on the link scale."""
    standardised = predictor.unit * theta[..., predictor.index] + predictor.origin
    return predictor.design.in_data_units(standardised)


def variables(layout: Layout, theta: Array, whole: bool = False) -> Iterator[Variable]:
    """Every parameter for θ (…, size). The gate's ordinary terms are set against the last class.

    A regression shows its ordinary coefficients, any trend, and the scales that are sampled. If
    `whole`, it shows every scale and every coefficient.
    """
    terms, values = _regression(layout.gate, theta, whole)
    yield Variable("gate", "", np.arange(layout.classes), terms, values)
    for component in layout.components:
        yield from _expert_variables(component, theta, whole)


def _expert_variables(component: Component, theta: Array, whole: bool) -> Iterator[Variable]:
    """A component's parameters, in the form that its expert publishes them."""
    settings = component.expert.settings
    shape = (*theta.shape[:-1], len(component.classes))
    constants = {
        name: np.full(shape, setting)
        for name, setting in settings.items()
        if isinstance(setting, float)
    }
    fixed = {"period", *constants} - component.free.keys()
    for name, predictor in component.free.items():
        if predictor.constant:
            constants[name] = predictor.value(theta, [])[..., 0]
    published = component.expert.published(constants)

    derived = [name for name in published if name not in settings]
    for name in [*derived, *settings]:
        if name in published:
            values = np.broadcast_to(published[name], shape)
            yield Variable(component.key, name, component.classes, None, values, name not in fixed)
        elif name in component.free:
            terms, values = _regression(component.free[name], theta, whole)
            yield Variable(component.key, name, component.classes, terms, values)


def _regression(predictor: Predictor, theta: Array, whole: bool) -> tuple[list[str], Array]:
    """A regression's names, and its values (…, classes, names). See `variables` for `whole`."""
    ordinary = in_data_units(predictor, theta)
    if predictor.is_gate:
        ordinary = ordinary - ordinary[..., -1:, :]
    names = list(predictor.design.terms)
    values = [ordinary]
    for placed in predictor.other_terms:
        shown = np.array([whole or group.uncertain for group in placed.scaled_groups], bool)
        log_scales = theta[..., None, placed.scales[shown]]
        scales = np.where(is_dropped(log_scales), 0.0, predictor.unit * np.exp(log_scales))
        names += compress(_scale_names(predictor, placed), shown)
        values.append(np.repeat(scales, len(predictor.index), axis=-2))
        if whole or placed.term.listed:
            names += _coefficient_names(predictor, placed)
            values.append(predictor.unit * placed.by_class(theta))
    return names, np.concatenate(values, -1)


def to_params(layout: Layout, theta: Array) -> Params:
    """θ as plain Python, with one dict for each class."""
    keys: list[Key] = ["gate", *layout.model.responses]
    params: Params = [{key: {} for key in keys} for _ in range(layout.classes)]
    integers = {predictor.label for predictor in layout.predictors if predictor.integer}
    for variable in variables(layout, theta, whole=True):
        for position, value in zip(variable.classes, variable.values.tolist()):
            if variable.terms is not None:
                value = dict(zip(variable.terms, value))
            elif variable.label in integers and value % 1 == 0:
                value = int(value)
            if variable.name:
                params[position][variable.key][variable.name] = value
            else:
                params[position][variable.key].update(value)
    return params


def period_of(params: Any, key: Key) -> float:
    """The exposure to which a user's unchecked `params` refer a response's `zero`."""
    try:
        return float(params[0].get(key, {}).get("period", 1.0))
    except (LookupError, TypeError, AttributeError):
        return 1.0  # `from_params` says what is wrong


def from_params(layout: Layout, params: Sequence[Mapping[Any, Any]]) -> Array:
    """The inverse of `to_params`, which checks a user's values. A term left out is 0."""
    if not isinstance(params, Sequence) or len(params) != layout.classes:
        raise ModelError(f"`params` is a list with one dict for each of {layout.classes} classes.")
    # NaN marks the entries that no class has set yet.
    theta = np.full(layout.size, np.nan)
    keys = list(layout.model.responses)
    choices = dict.fromkeys(["gate", *keys, *map(label_of, keys)])
    gates = [of_class.get("gate", {}) for of_class in params]
    for of_class, gate, entries in zip(params, gates, layout.gate.index):
        for key in of_class:
            require_choice("entry of `params`", key, choices)
        theta[entries] = _ordinary_entries(layout.gate, gate)
    _set_other_terms(theta, layout.gate, gates)

    for component in layout.components:
        # A response's parameters may be under its key or under its label.
        key, label = component.key, label_of(component.key)
        experts = [params[j].get(key, params[j].get(label, {})) for j in component.classes]
        for row, given in enumerate(experts):
            _set_expert(theta, component, row, component.expert.unpublished(dict(given)))
        for name, predictor in component.free.items():
            _set_other_terms(theta, predictor, [given.get(name) for given in experts])
    return theta


def _set_expert(theta: Array, component: Component, row: int, given: dict[str, Any]) -> None:
    """Writes to θ the constants and ordinary coefficients of the component's class `row`."""
    where = f"class {component.classes[row]} of {label_of(component.key)}"
    settings = component.expert.settings
    for name, value in given.items():
        require_choice(f"parameter in {where}:", name, settings)
        if name not in component.free and value != settings[name]:
            raise ModelError(f"The model fixes {name} at {settings[name]} in {where}.")

    for name, predictor in component.free.items():
        index = predictor.index[row]
        already_set = ~np.isnan(theta[index])
        value = given.get(name)
        if value is None:
            if not already_set.all():
                raise ModelError(f"`params` lacks {name} in {where}.")
            continue
        if isinstance(value, Mapping):
            entries = _ordinary_entries(predictor, value)
        elif isinstance(value, Real) and predictor.parameter.admits(float(value)):
            # Every row gets this value, before any offset.
            level = predictor.entry(float(value)) + predictor.mean_offset / predictor.unit
            level = np.clip(level, -_LARGEST_ENTRY, _LARGEST_ENTRY)
            entries = level * np.array(predictor.design.ones)
        else:
            domain = predictor.parameter.domain
            raise ModelError(f"{name} in {where} must be {domain}, not {value!r}.")
        if not np.allclose(theta[index][already_set], entries[already_set]):
            raise ModelError(
                f"{predictor.label} is shared, but `params` gives the classes different values."
            )
        theta[index] = entries


def _ordinary_entries(predictor: Predictor, given: Mapping[str, float]) -> Array:
    """One class's ordinary entries of θ, from its coefficients by name, which are checked."""
    design = predictor.design
    known = dict.fromkeys(design.terms)
    for placed in predictor.other_terms:
        known |= dict.fromkeys(_coefficient_names(predictor, placed))
        known |= dict.fromkeys(_scale_names(predictor, placed))
    for term, value in given.items():
        if term not in known:
            require_choice(f"term of {predictor.label}:", term, list(islice(known, _MOST_CHOICES)))
        if not np.isfinite(value):
            raise ModelError(f"The coefficient {term} of {predictor.label} is {value}.")
    coefficients = np.array([given.get(term, 0.0) for term in design.terms], float)
    return (design.in_standard_units(coefficients) - predictor.origin) / predictor.unit


def _set_other_terms(theta: Array, predictor: Predictor, by_class: list[Any]) -> None:
    """Writes to θ the terms that are not ordinary, from what each class gives of the predictor.

    Scales are read from the first class. One that is left out is at its start.
    """
    by_class = [given if isinstance(given, Mapping) else {} for given in by_class]
    for placed in predictor.other_terms:
        names = _coefficient_names(predictor, placed)
        coefficients = [[given.get(name, 0.0) for name in names] for given in by_class]
        placed.assign(theta, np.array(coefficients) / predictor.unit)
        scales = [
            by_class[0].get(name, group.start * predictor.unit)
            for name, group in zip(_scale_names(predictor, placed), placed.scaled_groups)
        ]
        with np.errstate(divide="ignore"):
            log_scales = np.log(np.abs(scales) / predictor.unit)
        theta[placed.scales] = np.maximum(log_scales, DROPPED)


def flattened(
    layout: Layout, theta: Array, reference: int | None = None
) -> tuple[Array, pd.MultiIndex]:
    """θ (…, entries) in the data's units, (…, parameters); and each one's name, class and term.

    The gate is measured against the `reference` class, by default the last, which is left out.
    """
    leading_shape = theta.shape[:-1]
    blocks = [np.zeros((*leading_shape, 0))]
    labels = []
    for variable in variables(layout, theta):
        if not variable.estimated:
            continue
        if variable.key == "gate" and not variable.name:
            variable = variable.against(layout.classes - 1 if reference is None else reference)
        if variable.terms is None:
            terms, by_term = [""], variable.values[..., None]
        else:
            terms, by_term = variable.terms, variable.values
        blocks.append(by_term.reshape(*leading_shape, -1))
        labels += [(variable.label, int(j), term) for j in variable.classes for term in terms]
    index = pd.MultiIndex.from_tuples(labels, names=["parameter", "class", "term"])
    return np.concatenate(blocks, -1), index
