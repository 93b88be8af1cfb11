"""θ to and from parameters in the data's own units."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from bayesmoe.arrays import Array
from bayesmoe.errors import ModelError, require_choice
from bayesmoe.likelihood.layout import Coefficients, Layout, Part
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


def in_data_units(coefficients: Coefficients, theta: Array) -> Array:
    """A regression's coefficients, (…, classes, terms), on its link scale."""
    design = coefficients.design
    scaled = coefficients.unit * theta[..., coefficients.index]
    return design.in_data_units(scaled) + coefficients.offset * design.intercept


def variables(layout: Layout, theta: Array) -> Iterator[Variable]:
    """Every parameter for θ (…, size). The gate is measured against the last class."""
    gate = in_data_units(layout.gate, theta)
    terms = layout.gate.design.terms
    yield Variable("gate", "", np.arange(layout.classes), terms, gate - gate[..., -1:, :])
    for part in layout.parts:
        shape, settings = (*theta.shape[:-1], len(part.classes)), part.expert.settings
        plain = {n: np.full(shape, v) for n, v in settings.items() if isinstance(v, float)}
        fixed = set(plain)
        for name, c in part.free.items():
            if c.design.constant:
                plain[name] = c.value(theta, None)[..., 0]
        plain = part.expert.published(plain) if plain else plain
        for name in dict.fromkeys([*(n for n in plain if n not in settings), *settings]):
            if name in plain:
                yield Variable(part.key, name, part.classes, None, plain[name], name not in fixed)
            elif name in part.free:
                c = part.free[name]
                yield Variable(
                    part.key, name, part.classes, c.design.terms, in_data_units(c, theta)
                )


def to_params(layout: Layout, theta: Array) -> Params:
    """One dict of plain Python per class."""
    params: Params = [
        {"gate": {}} | {key: {} for key in layout.model.responses} for _ in range(layout.classes)
    ]
    integers = {c.label for c in layout.coefficients if c.parameter.link == "integer"}
    for variable in variables(layout, theta):
        for j, value in zip(variable.classes, variable.values.tolist()):
            if variable.terms is not None:
                value = dict(zip(variable.terms, value))
            elif variable.label in integers and value % 1 == 0:
                value = int(value)
            params[j][variable.key].update({variable.name: value} if variable.name else value)
    return params


def from_params(layout: Layout, params: Sequence[Mapping[Any, Any]]) -> Array:
    """The inverse of `to_params`. A term left out is 0."""
    if not isinstance(params, Sequence) or len(params) != layout.classes:
        raise ModelError(f"`params` is a list with one dict for each of {layout.classes} classes.")
    theta = np.full(layout.size, np.nan)
    keys = list(layout.model.responses)
    for j, given in enumerate(params):
        for key in given:
            require_choice(
                "entry of `params`", key, dict.fromkeys(["gate", *keys, *map(label_of, keys)])
            )
        theta[layout.gate.index[j]] = _regression(layout.gate, given.get("gate", {}))
    for part in layout.parts:
        for row, j in enumerate(part.classes):
            given = params[j].get(part.key, params[j].get(label_of(part.key), {}))
            _set_expert(theta, part, row, part.expert.unpublished(dict(given)))
    return theta


def _set_expert(theta: Array, part: Part, row: int, given: dict[str, Any]) -> None:
    where = f"class {part.classes[row]} of {label_of(part.key)}"
    for name, value in given.items():
        require_choice(f"parameter in {where}:", name, part.expert.settings)
        if name not in part.free and value != part.expert.settings[name]:
            raise ModelError(f"The model fixes {name} at {part.expert.settings[name]} in {where}.")
    for name, c in part.free.items():
        index, value = c.index[row], given.get(name)
        if isinstance(value, Mapping):
            entries = _regression(c, value)
        elif value is None:
            if np.isnan(theta[index]).any():
                raise ModelError(f"`params` lacks {name} in {where}.")
            continue
        elif isinstance(value, Real) and c.parameter.admits(float(value)):
            entries = np.where(c.design.intercept, np.clip(c.entry(float(value)), -1e300, 1e300), 0)
        else:
            raise ModelError(f"{name} in {where} must be {c.parameter.domain}, not {value!r}.")
        if not np.isnan(theta[index]).all() and not np.allclose(theta[index], entries):
            raise ModelError(
                f"{c.label} is shared, but `params` gives the classes different values."
            )
        theta[index] = entries


def _regression(c: Coefficients, given: Mapping[str, float]) -> Array:
    for term, value in given.items():
        require_choice(f"term of {c.label}:", term, c.design.terms)
        if not np.isfinite(value):
            raise ModelError(f"The coefficient {term} of {c.label} is {value}.")
    values = np.array([given.get(term, 0.0) for term in c.design.terms], float)
    return c.design.in_standard_units(values - c.offset * c.design.intercept) / c.unit
