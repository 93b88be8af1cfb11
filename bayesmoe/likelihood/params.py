"""θ to and from parameters in the data's own units."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from numbers import Real
from typing import Any

import numpy as np

from bayesmoe.arrays import Array
from bayesmoe.errors import ModelError, require_choice
from bayesmoe.likelihood.layout import Component, Layout
from bayesmoe.likelihood.predictor import DROPPED, PlacedTerm, Predictor
from bayesmoe.spec.response import Key, label_of

type Params = list[dict[Any, Any]]


@dataclass(frozen=True)
class Variable:
    """A parameter as users see it: (…, classes), or (…, classes, terms) if it is regressed."""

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


def in_data_units(p: Predictor, theta: Array) -> Array:
    """The ordinary terms' coefficients, (…, classes, terms), on the link scale."""
    return p.design.in_data_units(p.unit * theta[..., p.index] + p.origin)


def _names(p: Predictor, own: PlacedTerm) -> tuple[list[str], list[str]]:
    """The names of a term's coefficients, and of its scales."""
    twice = own.common and sum(other.term is own.term for other in p.terms) > 1
    scales = [f"{own.term.label}[scale of {g.name}]" for g in own.term.groups if not g.prior]
    return [f"{'shared ' * twice}{n}" for n in own.term.names], [
        f"{'shared ' * twice}{n}" for n in scales
    ]


def _regression(p: Predictor, theta: Array, whole: bool) -> tuple[list[str], Array]:
    """The ordinary coefficients and the scales that are sampled; or if `whole`, everything."""
    names, values = list(p.design.terms), [in_data_units(p, theta)]
    if p.label == "gate":
        values = [values[0] - values[0][..., -1:, :]]
    for own in p.terms[1:]:
        coefficients, scales = _names(p, own)
        shown = [whole or group.uncertain for group in own.term.groups if not group.prior]
        scales = list(compress(scales, shown))
        logs = np.repeat(theta[..., None, own.scales[np.array(shown, bool)]], len(p.index), -2)
        names, values = names + scales, [*values, p.unit * np.exp(logs) * (logs > DROPPED)]
        if whole:
            names, values = names + coefficients, [*values, p.unit * own.by_class(theta)]
    return names, np.concatenate(values, -1)


def variables(layout: Layout, theta: Array, whole: bool = False) -> Iterator[Variable]:
    """Every parameter for θ (…, size). The gate's ordinary terms are set against the last class."""
    yield Variable("gate", "", np.arange(layout.classes), *_regression(layout.gate, theta, whole))
    for component in layout.components:
        key, classes, settings = component.key, component.classes, component.expert.settings
        shape = (*theta.shape[:-1], len(classes))
        plain = {n: np.full(shape, v) for n, v in settings.items() if isinstance(v, float)}
        fixed = {"period", *plain} - component.free.keys()
        plain |= {n: p.value(theta, [])[..., 0] for n, p in component.free.items() if p.constant}
        plain = component.expert.published(plain)
        for name in dict.fromkeys([*(n for n in plain if n not in settings), *settings]):
            if name in plain:
                values = np.broadcast_to(plain[name], shape)
                yield Variable(key, name, classes, None, values, name not in fixed)
            elif name in component.free:
                yield Variable(key, name, classes, *_regression(component.free[name], theta, whole))


def to_params(layout: Layout, theta: Array) -> Params:
    """One dict of plain Python per class."""
    params: Params = [
        {"gate": {}} | {key: {} for key in layout.model.responses} for _ in range(layout.classes)
    ]
    integers = {p.label for p in layout.predictors if p.parameter.link == "integer"}
    for variable in variables(layout, theta, whole=True):
        for j, value in zip(variable.classes, variable.values.tolist()):
            if variable.terms is not None:
                value = dict(zip(variable.terms, value))
            elif variable.label in integers and value % 1 == 0:
                value = int(value)
            params[j][variable.key].update({variable.name: value} if variable.name else value)
    return params


def period_of(params: Any, key: Key) -> float:
    """The exposure to which `params` refer a response's `zero`."""
    try:
        return float(params[0].get(key, {}).get("period", 1.0))
    except (LookupError, TypeError, AttributeError):
        return 1.0  # `from_params` says what is wrong


def from_params(layout: Layout, params: Sequence[Mapping[Any, Any]]) -> Array:
    """The inverse of `to_params`. A term left out is 0."""
    if not isinstance(params, Sequence) or len(params) != layout.classes:
        raise ModelError(f"`params` is a list with one dict for each of {layout.classes} classes.")
    theta = np.full(layout.size, np.nan)
    keys = list(layout.model.responses)
    gates = [given.get("gate", {}) for given in params]
    for j, given in enumerate(params):
        for key in given:
            require_choice(
                "entry of `params`", key, dict.fromkeys(["gate", *keys, *map(label_of, keys)])
            )
        theta[layout.gate.index[j]] = _ordinary(layout.gate, gates[j])
    _set_learnt(theta, layout.gate, gates)
    for component in layout.components:
        key = component.key
        listed = [params[j].get(key, params[j].get(label_of(key), {})) for j in component.classes]
        for row, given in enumerate(listed):
            _set_expert(theta, component, row, component.expert.unpublished(dict(given)))
        for name, p in component.free.items():
            _set_learnt(theta, p, [own.get(name) for own in listed])
    return theta


def _set_expert(theta: Array, component: Component, row: int, given: dict[str, Any]) -> None:
    where = f"class {component.classes[row]} of {label_of(component.key)}"
    settings = component.expert.settings
    for name, value in given.items():
        require_choice(f"parameter in {where}:", name, settings)
        if name not in component.free and value != settings[name]:
            raise ModelError(f"The model fixes {name} at {settings[name]} in {where}.")
    for name, p in component.free.items():
        index, value = p.index[row], given.get(name)
        if isinstance(value, Mapping):
            entries = _ordinary(p, value)
        elif value is None:
            if np.isnan(theta[index]).any():
                raise ModelError(f"`params` lacks {name} in {where}.")
            continue
        elif isinstance(value, Real) and p.parameter.admits(float(value)):
            level = p.entry(float(value)) + sum(own.term.level for own in p.terms) / p.unit
            entries = np.clip(level, -1e300, 1e300) * np.array(p.design.ones)
        else:
            raise ModelError(f"{name} in {where} must be {p.parameter.domain}, not {value!r}.")
        known = ~np.isnan(theta[index])
        if not np.allclose(theta[index][known], entries[known]):
            raise ModelError(
                f"{p.label} is shared, but `params` gives the classes different values."
            )
        theta[index] = entries


def _ordinary(p: Predictor, given: Mapping[str, float]) -> Array:
    learnt = (name for own in p.terms[1:] for names in _names(p, own) for name in names)
    known = dict.fromkeys([*p.design.terms, *learnt])
    for term, value in given.items():
        if term not in known:
            require_choice(f"term of {p.label}:", term, list(known)[:200])
        if not np.isfinite(value):
            raise ModelError(f"The coefficient {term} of {p.label} is {value}.")
    values = np.array([given.get(term, 0.0) for term in p.design.terms], float)
    return (p.design.in_standard_units(values) - p.origin) / p.unit


def _set_learnt(theta: Array, p: Predictor, listed: list[Any]) -> None:
    listed = [given if isinstance(given, Mapping) else {} for given in listed]
    for own in p.terms[1:]:
        coefficients, scales = _names(p, own)
        own.assign(
            theta, np.array([[g.get(n, 0.0) for n in coefficients] for g in listed]) / p.unit
        )
        groups = (group for group in own.term.groups if not group.prior)
        values = [listed[0].get(name, g.start * p.unit) for name, g in zip(scales, groups)]
        with np.errstate(divide="ignore"):
            theta[own.scales] = np.maximum(np.log(np.abs(values) / p.unit), DROPPED)
