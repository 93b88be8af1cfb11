"""Where each parameter of a model sits in the one vector, θ, that is fitted and sampled.

θ has no units: an entry is a coefficient of a standardised term, on the link scale, measured from
the pooled estimate. The gate has a column for every class, and only their differences matter.
"""

from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from bayesmoe.arrays import Array
from bayesmoe.data.columns import Rows
from bayesmoe.data.design import Design
from bayesmoe.experts import Expert, Parameter, Shared
from bayesmoe.experts.parameters import LINKS, Link
from bayesmoe.likelihood.schema import Schema
from bayesmoe.spec.description import Description, formula_of
from bayesmoe.spec.response import Key, label_of


@dataclass(frozen=True, eq=False)
class Coefficients:
    """One estimated parameter, for some classes: link⁻¹(offset + unit · θ[index] · terms).

    `index` is (classes, terms). A shared parameter repeats one row.
    """

    label: str
    parameter: Parameter
    design: Design
    index: Array
    offset: float = 0.0
    unit: float = 1.0
    pooled: float = 1.0

    @property
    def link(self) -> Link:
        """The parameter's link."""
        return LINKS[self.parameter.link]

    def value(self, theta: Array, terms: Array) -> Array:
        """The parameter, (…, classes, rows), for θ (…, size) and terms (terms, rows)."""
        coefficients = self.unit * theta[..., self.index]
        linear = coefficients if self.design.constant else product(coefficients, terms)
        return self.link.inverse(linear + self.offset)

    def entry(self, value: Array) -> Array:
        """The intercept that gives the parameter this value."""
        with np.errstate(divide="ignore"):
            return (self.link.forward(value) - self.offset) / self.unit


def product(coefficients: Array, terms: Array) -> Array:
    """(…, terms) times (terms, rows), as one matrix product."""
    if len(terms) == 1:  # NumPy's matrix product is five times slower on this shape
        return coefficients * terms[0]
    flat = coefficients.reshape(prod(coefficients.shape[:-1]), len(terms))
    return (flat @ terms).reshape(*coefficients.shape[:-1], terms.shape[1])


@dataclass(frozen=True, eq=False)
class Part:
    """The classes that have one expert for one response."""

    key: Key
    classes: Array
    expert: Expert
    free: dict[str, Coefficients]

    def terms(self, rows: Rows) -> dict[str, Array]:
        """Each estimated parameter's standardised terms."""
        designs = {c.design.formula: c.design for c in self.free.values()}
        matrices = {formula: design.matrix(rows) for formula, design in designs.items()}
        return {name: matrices[c.design.formula] for name, c in self.free.items()}

    def values(self, theta: Array, terms: dict[str, Array]) -> dict[str, Array]:
        """Each estimated parameter, (…, classes, rows or 1)."""
        return {name: c.value(theta, terms[name]) for name, c in self.free.items()}

    def typical(self, theta: Array) -> Expert:
        """The expert at the average of every term, with parameters (…, classes, 1)."""
        centre = {name: c.design.intercept[:, None] * 1.0 for name, c in self.free.items()}
        given = {n: 1.0 for n, v in self.expert.settings.items() if isinstance(v, str)}
        return self.expert.bind(given | self.values(theta, centre))

    @property
    def columns(self) -> list[str]:
        """The covariates that its parameters read."""
        return list(dict.fromkeys(n for c in self.free.values() for n in c.design.columns))


class Layout:
    """A model and its schema, laid out as θ."""

    def __init__(self, model: Description, schema: Schema) -> None:
        self.model, self.schema, self.classes, self.size = model, schema, model.classes, 0
        design = schema.designs[model.gate]
        index = self._reserve(self.classes, design)
        self.gate = Coefficients("gate", Parameter("identity"), design, index)
        self._shared: dict[tuple[str, str, str], Coefficients] = {}
        self.parts = [
            self._part(
                key, expert, [j for j in range(self.classes) if response.expert(j) == expert]
            )
            for key, response in model.responses.items()
            for expert in dict.fromkeys(response.listed)
        ]

    def _reserve(self, rows: int, design: Design) -> Array:
        start, self.size = self.size, self.size + rows * len(design.terms)
        return np.arange(start, self.size).reshape(rows, len(design.terms))

    def _part(self, key: Key, expert: Expert, classes: list[int]) -> Part:
        expert, free = self.schema.resolve(key, expert), {}
        pooled = self.schema.pooled.get(label_of(key), {}).get(expert.name, {})
        for name, parameter in expert.parameters.items():
            formula = formula_of(parameter, expert.settings[name])
            if formula is None:
                continue
            label, design = f"{label_of(key)}.{name}", self.schema.designs[formula]
            shared = isinstance(expert.settings[name], Shared)
            first = self._shared.get((label, formula, parameter.link)) if shared else None
            if first is None:
                centred = name in pooled and parameter.link not in ("logit", "integer")
                offset = LINKS[parameter.link].forward(pooled[name]) if centred else 0.0
                first = Coefficients(
                    label,
                    parameter,
                    design,
                    self._reserve(1 if shared else len(classes), design),
                    float(offset) * design.intercept.any(),
                    pooled.get(parameter.unit or "", 1.0),
                    pooled.get(name, 1.0),
                )
            if shared:
                self._shared[label, formula, parameter.link] = first
                first = Coefficients(**vars(first) | {"index": first.index[[0] * len(classes)]})
            free[name] = first
        return Part(key, np.array(classes), expert, free)

    def parts_of(self, key: Key) -> list[Part]:
        """The parts of one response."""
        return [part for part in self.parts if part.key == key]

    @cached_property
    def coefficients(self) -> list[Coefficients]:
        """The experts' estimated parameters."""
        return [c for part in self.parts for c in part.free.values()]

    def _mask(self, chosen: list[Coefficients]) -> Array:
        mask = np.zeros(self.size, bool)
        for coefficients in chosen:
            mask[coefficients.index] = True
        return mask

    @cached_property
    def integers(self) -> Array:
        """Which entries are whole numbers."""
        return self._mask([c for c in self.coefficients if c.parameter.link == "integer"])

    @cached_property
    def in_gate(self) -> Array:
        """Which entries belong to the gate."""
        return self._mask([self.gate])

    @property
    def n_params(self) -> int:
        """The number of free parameters."""
        return self.size - len(self.gate.design.terms)

    @cached_property
    def of_class(self) -> list[Array]:
        """For each class, the entries that it uses."""
        entries = [[row] for row in self.gate.index]
        for part in self.parts:
            for coefficients in part.free.values():
                for j, row in zip(part.classes, coefficients.index):
                    entries[j].append(row)
        return [np.concatenate(rows) for rows in entries]

    @cached_property
    def alike(self) -> list[Array]:
        """The groups of classes that have the same experts, and so can swap labels."""
        groups: dict[tuple[Expert, ...], list[int]] = {}
        for j in range(self.classes):
            experts = tuple(response.expert(j) for response in self.model.responses.values())
            groups.setdefault(experts, []).append(j)
        return [np.array(group) for group in groups.values()]

    def permuted(self, theta: Array, order: Array) -> Array:
        """θ with class `order[j]` as class `j`."""
        result = theta.copy()
        for j, source in enumerate(order):
            result[self.of_class[j]] = theta[self.of_class[source]]
        return result

    def centred(self, theta: Array) -> Array:
        """θ with each gate term adding up to 0 over the classes."""
        result = theta.copy()
        gate = result[..., : self.gate.index.size].reshape(
            *theta.shape[:-1], *self.gate.index.shape
        )
        gate -= np.add.reduce(gate, -2, keepdims=True) / self.classes
        return result

    @cached_property
    def basis(self) -> Array:
        """Orthonormal columns that span the identified, continuous directions of θ."""
        contrasts = np.linalg.svd(np.eye(self.classes) - 1 / self.classes)[0][:, :-1]
        gate = np.kron(contrasts, np.eye(len(self.gate.design.terms)))
        padded = np.vstack([gate, np.zeros((self.size - len(gate), gate.shape[1]))])
        return np.hstack([padded, np.eye(self.size)[:, ~self.in_gate & ~self.integers]])
