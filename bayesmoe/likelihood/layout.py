"""Where each parameter of a model sits in the one vector, θ, that is fitted and sampled.

θ has no units: an entry is a coefficient of a standardised term, on the link scale, measured from
the pooled estimate; or the log scale of a group of them. The gate's ordinary terms have a set of
coefficients for every class, and only their differences matter.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from bayesmoe.arrays import Array
from bayesmoe.data.rows import Rows
from bayesmoe.experts import Expert, Parameter, Shared
from bayesmoe.experts.parameters import LINKS
from bayesmoe.likelihood.predictor import DROPPED, PlacedTerm, Predictor
from bayesmoe.schema.schema import Schema
from bayesmoe.spec.description import Description, formula_of
from bayesmoe.spec.response import Key, label_of
from bayesmoe.terms import Group, Term, parse
from bayesmoe.terms.products import Encoded


@dataclass(frozen=True, eq=False)
class Component:
    """The classes that have one expert for one response, and its estimated parameters."""

    key: Key
    classes: Array
    expert: Expert
    free: dict[str, Predictor]

    def encode(self, rows: Rows) -> dict[str, list[Encoded]]:
        """Each estimated parameter's terms on these rows."""
        terms = {own.term: None for p in self.free.values() for own in p.terms}
        encoded = {term: term.encode(rows) for term in terms}
        return {name: [encoded[own.term] for own in p.terms] for name, p in self.free.items()}

    def values(self, theta: Array, encoded: dict[str, list[Encoded]]) -> dict[str, Array]:
        """Each estimated parameter, (…, classes, rows or 1)."""
        return {name: p.value(theta, encoded[name]) for name, p in self.free.items()}

    def typical(self, theta: Array) -> Expert:
        """The expert at the average of every term, with parameters (…, classes, 1)."""
        given = dict.fromkeys(self.expert.given_columns, 1.0)
        return self.expert.bind(given | {n: p.typical(theta) for n, p in self.free.items()})

    @property
    def keys(self) -> list[Any]:
        """The columns of `Rows` that its parameters read."""
        return list(dict.fromkeys(key for p in self.free.values() for key in p.keys))


@dataclass(frozen=True, eq=False)
class Scaled:
    """A group of coefficients that are Normal(0, scale²), with the log scale at θ[`at`]."""

    predictor: Predictor
    placed: PlacedTerm
    group: Group
    entries: Array
    at: int


class Layout:
    """A model and its schema, laid out as θ. `slices` names every stretch of it."""

    def __init__(self, model: Description, schema: Schema) -> None:
        self.model, self.schema, self.classes, self.size = model, schema, model.classes, 0
        self.slices: dict[str, Array] = {}
        self._origins: dict[str, tuple[float, float, float]] = {}
        self.gate = self._gate()
        self.components = [
            self._component(
                key, expert, [j for j in range(self.classes) if response.expert(j) == expert]
            )
            for key, response in model.responses.items()
            for expert in dict.fromkeys(response.listed)
        ]

    def _reserve(self, name: str, *shape: int) -> Array:
        """The entries of that name, which are new unless some classes already share them."""
        if name not in self.slices:
            start, self.size = self.size, self.size + int(np.prod(shape))
            self.slices[name] = np.arange(start, self.size).reshape(shape)
        return self.slices[name]

    def _place(self, owner: str, term: Term, sets: int, loading: Array | None) -> PlacedTerm:
        name, scales = f"{owner}.{term.label}", sum(not group.prior for group in term.groups)
        entries = self._reserve(name, sets, term.size)
        return PlacedTerm(name, term, entries, loading, self._reserve(f"{name}.scale", scales))

    def _gate(self) -> Predictor:
        linear = self.schema.linear_of(self.model.gate)
        entries = self._reserve("gate", self.classes, linear.size)
        terms = [PlacedTerm("gate", linear, entries, None, np.zeros(0, int))]
        for term in self.schema.terms_of(self.model.gate) if self.classes > 1 else ():
            loading: Array = term.gate_loading(self.classes)
            terms.append(self._place("gate", term, loading.shape[1], loading))
        return Predictor("gate", Parameter("identity"), tuple(terms))

    def _component(self, key: Key, given: Expert, classes: list[int]) -> Component:
        expert, free = self.schema.resolve(self.model, key, given), {}
        pooled = self.schema.pooled.get(label_of(key), {}).get(expert.name, {})
        for name, parameter in expert.parameters.items():
            if formula := formula_of(parameter, expert.settings[name]):
                label, setting = f"{label_of(key)}.{name}", expert.settings[name]
                unlike = len(classes) < self.classes
                own = f"{label}.{classes[0]}" if unlike else label
                shared = f"{label}.shared" + f"({formula}, {parameter.link})" * unlike
                terms = self._terms(setting, formula, own, shared, len(classes))
                centred = name in pooled and parameter.link not in ("logit", "integer")
                centre = LINKS[parameter.link].forward(pooled[name]) if centred else 0.0
                origin = float(centre), pooled.get(parameter.unit or "", 1.0), pooled.get(name, 1.0)
                origin = self._origins.setdefault(terms[0].name, origin)
                free[name] = Predictor(label, parameter, terms, *origin)
        return Component(key, np.array(classes), expert, free)

    def _terms(
        self, setting: Any, formula: str, own: str, shared: str, classes: int
    ) -> tuple[PlacedTerm, ...]:
        """The terms of a setting. An ordinary term that is both shared and own is own."""
        common, apart = (
            (setting.formula, setting.own or "0") if isinstance(setting, Shared) else ("0", formula)
        )
        linear = self.schema.linear_of(formula)
        mine = np.isin(linear.origins, list(parse(apart).ordinary.terms))
        entries = np.empty((classes, linear.size), int)
        for name, sets, chosen in ((shared, 1, ~mine), (own, classes, mine)):
            if chosen.any():
                entries[:, chosen] = self._reserve(name, sets, chosen.sum())
        ones = np.ones((classes, 1))
        return (
            PlacedTerm(own if mine.all() else shared, linear, entries, None, np.zeros(0, int)),
            *(self._place(shared, term, 1, ones) for term in self.schema.terms_of(common)),
            *(self._place(own, term, classes, None) for term in self.schema.terms_of(apart)),
        )

    def components_of(self, key: Key) -> list[Component]:
        """The components of one response."""
        return [component for component in self.components if component.key == key]

    @cached_property
    def predictors(self) -> list[Predictor]:
        """The experts' estimated parameters."""
        return [p for component in self.components for p in component.free.values()]

    @cached_property
    def placed(self) -> list[tuple[Predictor, PlacedTerm]]:
        """Every term but the ordinary ones, once, with its predictor."""
        found = {own.name: (p, own) for p in [self.gate, *self.predictors] for own in p.terms[1:]}
        return list(found.values())

    @cached_property
    def scaled(self) -> list[Scaled]:
        """Every group that learns its scale."""
        return [
            Scaled(predictor, own, group, entries.ravel(), at)
            for predictor, own in self.placed
            for group, entries, at in own.groups()
            if at is not None
        ]

    @cached_property
    def rich(self) -> bool:
        """Whether any term learns its shape."""
        return any(own.term.learnt for _, own in self.placed)

    def _mask(self, chosen: list[Array]) -> Array:
        mask = np.zeros(self.size, bool)
        for entries in chosen:
            mask[entries] = True
        return mask

    @cached_property
    def integers(self) -> Array:
        """Which entries are whole numbers."""
        return self._mask([p.index for p in self.predictors if p.parameter.link == "integer"])

    @cached_property
    def in_gate(self) -> Array:
        """Which entries belong to the gate."""
        return self._mask([x for own in self.gate.terms for x in (own.entries, own.scales)])

    def free(self, theta: Array) -> Array:
        """Which entries a climb moves: no whole number, scale or dropped coefficient."""
        held = [np.array(own.at) for own in self.scaled]
        held += [own.entries for own in self.scaled if theta[own.at] <= DROPPED]
        return ~(self.integers | self._mask(held))

    @property
    def n_params(self) -> int:
        """The number of free parameters under fixed priors."""
        aliased = sum(p.design.aliased * len(np.unique(p.index, axis=0)) for p in self.predictors)
        aliased += self.gate.design.aliased * (self.classes - 1) + self.gate.design.size
        return self.size - aliased - sum(len(own.entries) + 1 for own in self.scaled)

    @cached_property
    def of_class(self) -> list[Array]:
        """For each class, the entries of which it has a set."""
        entries = [[row] for row in self.gate.index]
        for component in self.components:
            for own in (own for p in component.free.values() for own in p.terms):
                for j, row in zip(component.classes, own.entries if own.loading is None else ()):
                    entries[j].append(row)
        return [np.concatenate(rows) for rows in entries]

    @cached_property
    def alike(self) -> list[Array]:
        """The groups of classes that have the same experts."""
        groups: dict[tuple[Expert, ...], list[int]] = {}
        for j in range(self.classes):
            experts = tuple(response.expert(j) for response in self.model.responses.values())
            groups.setdefault(experts, []).append(j)
        return [np.array(group) for group in groups.values()]

    @cached_property
    def swappable(self) -> list[Array]:
        """Those groups, unless a term of the gate tells the classes apart."""
        return self.alike if all(own.symmetric for own in self.gate.terms) else []

    def permuted(self, theta: Array, order: Array) -> Array:
        """θ with class `order[j]` as class `j`."""
        result = theta.copy()
        if np.any(order != np.arange(self.classes)):
            for j, source in enumerate(order):
                result[self.of_class[j]] = theta[self.of_class[source]]
            for own in self.gate.terms[1:]:
                own.assign(result, own.by_class(theta)[order])
        return result

    def centred(self, theta: Array) -> Array:
        """θ with each ordinary term of the gate adding up to 0 over the classes."""
        result = theta.copy()
        gate = result[..., : self.gate.index.size].reshape(
            *theta.shape[:-1], *self.gate.index.shape
        )
        gate -= np.add.reduce(gate, -2, keepdims=True) / self.classes
        return result

    def directions(self, entries: Array) -> Any:
        """Sparse orthonormal columns that span the identified directions of these entries.

        The gate's ordinary terms must come first among them.
        """
        contrasts = linalg.helmert(self.classes).T
        gate = np.kron(contrasts, np.eye(self.gate.design.size))
        rest = sparse.eye_array(len(entries) - len(gate))
        return sparse.block_diag([sparse.coo_array(gate), rest], format="csr")

    def carried(self, source: "Layout", theta: Array) -> Array:
        """θ from another layout of this model, by name. What that lacks is at its start."""
        result = np.zeros(self.size)
        for own in self.scaled:
            result[own.at] = np.log(own.group.start)
        for name, entries in self.slices.items():
            if name in source.slices and source.slices[name].size:
                shared = tuple(map(slice, np.minimum(entries.shape, source.slices[name].shape)))
                result[entries[shared]] = theta[source.slices[name][shared]]
        return result
