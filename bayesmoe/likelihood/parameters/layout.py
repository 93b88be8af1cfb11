"""Where each parameter of a model sits in the one vector θ.

θ has no units: an entry is a coefficient of a standardised term, on the link scale, measured from
the pooled estimate; or the log scale of a group of them. The gate's ordinary terms come first. They
have a set of coefficients for every class, and only their differences matter.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from bayesmoe.data.columns.rows import Key
from bayesmoe.experts import Expert, Parameter, Shared
from bayesmoe.experts.parameters import LINKS
from bayesmoe.formulas.terms import Group, Term, parse
from bayesmoe.likelihood.description.description import Description, formula_of
from bayesmoe.likelihood.description.response import label_of
from bayesmoe.likelihood.parameters.predictor import Component, PlacedTerm, Predictor, is_dropped
from bayesmoe.likelihood.schema.schema import Schema
from bayesmoe.numerics.arrays import Array

#: What experts call their location parameter. If an expert has several of these, the first counts.
_LOCATIONS = ("mean", "mu", "rate", "scale", "p")


def _units_of(name: str, parameter: Parameter, pooled: dict[str, float]) -> tuple[float, ...]:
    """A `Predictor`'s `centre`, `unit` and `pooled`, from the pooled estimates of its expert."""
    centre = 0.0
    # Probabilities and integers have no unit to be freed of.
    if name in pooled and parameter.link not in ("logit", "integer"):
        centre = float(LINKS[parameter.link].forward(pooled[name]))
    unit = pooled.get(parameter.unit, 1.0) if parameter.unit else 1.0
    return centre, unit, pooled.get(name, 1.0)


class _Placement:
    """Places the gate and then each component, which builds a `Layout`'s `size` and `slices`."""

    def __init__(self, model: Description, schema: Schema) -> None:
        self._model = model
        self._schema = schema
        self.size = 0
        self.slices: dict[str, Array] = {}
        self._units: dict[str, tuple[float, ...]] = {}

    def gate(self) -> Predictor:
        """Places the gate. With one class it has only its ordinary terms."""
        classes = self._model.classes
        design = self._schema.linear_of(self._model.gate)
        terms = [PlacedTerm.ordinary("gate", design, self._reserve("gate", classes, design.size))]
        if classes > 1:
            for term in self._schema.terms_of(self._model.gate):
                loading = term.gate_loading(classes)
                assert loading is not None  # only ordinary terms have a set for each class
                terms.append(self._place("gate", term, loading.shape[1], loading))
        return Predictor("gate", Parameter("identity"), tuple(terms))

    def components(self) -> list[Component]:
        """Places each distinct expert of each response."""
        components = []
        for key, response in self._model.responses.items():
            for expert in dict.fromkeys(response.listed):
                classes = [at for at in range(self._model.classes) if response.expert(at) == expert]
                components.append(self._component(key, expert, classes))
        return components

    def _component(self, key: Key, declared: Expert, classes: list[int]) -> Component:
        """Places the estimated parameters of the expert that these classes have."""
        expert = self._schema.resolve(self._model, key, declared)
        pooled = self._schema.pooled.get(label_of(key), {}).get(expert.name, {})
        free = {}
        for name, parameter in expert.parameters.items():
            setting = expert.settings[name]
            formula = formula_of(parameter, setting)
            if formula is None:
                continue
            label = f"{label_of(key)}.{name}"
            per_class_name = label
            shared_name = f"{label}.shared"
            if len(classes) < self._model.classes:
                # Unlike experts share a parameter only if its formula and its link agree.
                per_class_name += f".{classes[0]}"
                shared_name += f"({formula}, {parameter.link})"
            shared = setting if isinstance(setting, Shared) else Shared("0", own=formula)
            terms = self._terms(formula, shared, per_class_name, shared_name, len(classes))
            # Experts that share entries must read them alike, so the first one's units hold.
            units = self._units.setdefault(terms[0].name, _units_of(name, parameter, pooled))
            free[name] = Predictor(label, parameter, terms, *units)
        return Component(key, np.array(classes), expert, free)

    def _terms(
        self, formula: str, parts: Shared, per_class_name: str, shared_name: str, classes: int
    ) -> tuple[PlacedTerm, ...]:
        """Places the terms of one parameter.

        `parts` splits the `formula` into what the classes share and what each has for itself, whose
        entries go by the two names. An ordinary term that is in both parts is per class.
        """
        per_class_formula = parts.own or "0"
        design = self._schema.linear_of(formula)
        per_class = np.isin(design.origins, list(parse(per_class_formula).ordinary.terms))
        entries = np.empty((classes, design.size), int)
        if not per_class.all():
            entries[:, ~per_class] = self._reserve(shared_name, 1, int((~per_class).sum()))
        if per_class.any():
            entries[:, per_class] = self._reserve(per_class_name, classes, int(per_class.sum()))

        name = per_class_name if per_class.all() else shared_name
        terms = [PlacedTerm.ordinary(name, design, entries)]
        for term in self._schema.terms_of(parts.formula):
            terms.append(self._place(shared_name, term, 1, np.ones((classes, 1))))
        for term in self._schema.terms_of(per_class_formula):
            terms.append(self._place(per_class_name, term, classes, None))
        return tuple(terms)

    def _place(self, owner: str, term: Term, sets: int, loading: Array | None) -> PlacedTerm:
        """Places some sets of a term's coefficients, and then its log scales."""
        name = f"{owner}.{term.label}"
        entries = self._reserve(name, sets, term.size)
        scales = self._reserve(f"{name}.scale", sum(not group.prior for group in term.groups))
        return PlacedTerm(name, term, entries, loading, scales)

    def _reserve(self, name: str, *shape: int) -> Array:
        """The entries of that name, which are new unless some classes already share them."""
        if name not in self.slices:
            start = self.size
            self.size += int(np.prod(shape))
            self.slices[name] = np.arange(start, self.size).reshape(shape)
        return self.slices[name]


@dataclass(frozen=True, eq=False)
class ScaledGroup:
    """A group of coefficients that are Normal(0, scale²), where the scale is learnt."""

    predictor: Predictor
    placed: PlacedTerm
    group: Group
    entries: Array  # its coefficients in θ, one set after another
    at: int  # the entry of its log scale

    def dropped(self, theta: Array) -> bool:
        """Whether its coefficients are held at 0 in this θ."""
        return bool(is_dropped(theta[self.at]))


class Layout:
    """A model and its schema, laid out as θ.

    Attributes:
        gate: The predictor of the classes' logits.
        components: Each distinct expert of each response.
        size: The length of θ.
        slices: Every stretch of θ, by the name that saved files know it by.
    """

    def __init__(self, model: Description, schema: Schema) -> None:
        self.model = model
        self.schema = schema
        self.classes = model.classes
        placement = _Placement(model, schema)
        self.gate = placement.gate()
        self.components = placement.components()
        self.size = placement.size
        self.slices = placement.slices

    def components_of(self, key: Key) -> list[Component]:
        return [component for component in self.components if component.key == key]

    @cached_property
    def predictors(self) -> list[Predictor]:
        """The experts' estimated parameters."""
        return [predictor for part in self.components for predictor in part.free.values()]

    @property
    def active_predictors(self) -> list[Predictor]:
        """The experts' predictors, and the gate's if there is more than one class."""
        if self.classes == 1:
            return list(self.predictors)
        return [self.gate, *self.predictors]

    @cached_property
    def placed(self) -> list[tuple[Predictor, PlacedTerm]]:
        """Every term but the ordinary ones, with its predictor. A shared one is listed once."""
        by_name = {}
        for predictor in [self.gate, *self.predictors]:
            for placed in predictor.other_terms:
                by_name[placed.name] = (predictor, placed)
        return list(by_name.values())

    @cached_property
    def scaled(self) -> list[ScaledGroup]:
        """Every group that learns its scale."""
        return [
            ScaledGroup(predictor, placed, group, entries.ravel(), scale_at)
            for predictor, placed in self.placed
            for group, entries, scale_at in placed.groups()
            if scale_at is not None
        ]

    @cached_property
    def has_learnt_terms(self) -> bool:
        return any(placed.term.learnt for _, placed in self.placed)

    def _mask(self, stretches: Iterable[Array]) -> Array:
        mask = np.zeros(self.size, bool)
        for entries in stretches:
            mask[entries] = True
        return mask

    @cached_property
    def integers(self) -> Array:
        """A mask of the entries that are integer shapes."""
        return self._mask(predictor.index for predictor in self.predictors if predictor.integer)

    @cached_property
    def in_gate(self) -> Array:
        """A mask of the entries that belong to the gate."""
        coefficients = self._mask(placed.entries for placed in self.gate.terms)
        return coefficients | self._mask(placed.scales for placed in self.gate.terms)

    def free(self, theta: Array) -> Array:
        """A mask of the entries that an optimiser moves from θ.

        The others are held: integer shapes, log scales, and the coefficients of dropped groups.
        Where no term learns a scale, that leaves just the integer shapes.
        """
        free = ~self.integers
        for scaled in self.scaled:
            free[scaled.at] = False
            if scaled.dropped(theta):
                free[scaled.entries] = False
        return free

    @property
    def n_params(self) -> int:
        """The number of identified parameters that are under fixed priors."""
        # Of the gate's ordinary terms, only the differences from one class count.
        unidentified = self.gate.design.size + self.gate.design.aliased * (self.classes - 1)
        for predictor in self.predictors:
            distinct_sets = len(np.unique(predictor.index, axis=0))
            unidentified += predictor.design.aliased * distinct_sets
        learnt = sum(len(scaled.entries) for scaled in self.scaled) + len(self.scaled)
        return self.size - unidentified - learnt

    @cached_property
    def of_class(self) -> list[Array]:
        """For each class, its entries in the terms that have a set for each class."""
        sets = [[entries] for entries in self.gate.index]
        for component in self.components:
            terms = [placed for predictor in component.free.values() for placed in predictor.terms]
            for placed in terms:
                if placed.loading is None:
                    for position, entries in zip(component.classes, placed.entries):
                        sets[position].append(entries)
        return [np.concatenate(class_sets) for class_sets in sets]

    @cached_property
    def alike(self) -> list[Array]:
        """The groups of classes that have the same experts."""
        groups: dict[tuple[Expert, ...], list[int]] = {}
        for position in range(self.classes):
            experts = tuple(response.expert(position) for response in self.model.responses.values())
            groups.setdefault(experts, []).append(position)
        return [np.array(group) for group in groups.values()]

    @cached_property
    def exchangeable(self) -> list[Array]:
        """The groups of classes that can swap labels: none, if a gate's term tells them apart."""
        return self.alike if all(placed.symmetric for placed in self.gate.terms) else []

    def permuted(self, theta: Array, order: Array) -> Array:
        """A copy of θ with class `order[j]` as class `j`."""
        result = theta.copy()
        if np.all(order == np.arange(self.classes)):
            return result
        for target, source in enumerate(order):
            result[self.of_class[target]] = theta[self.of_class[source]]
        for placed in self.gate.other_terms:
            placed.assign(result, placed.by_class(theta)[order])
        return result

    def centred(self, theta: Array) -> Array:
        """A copy of θ (…, size) in which each ordinary term of the gate adds up to 0."""
        result = theta.copy()
        index = self.gate.index
        # This is a view, so the subtraction changes `result`.
        by_class = result[..., : index.size].reshape(*theta.shape[:-1], *index.shape)
        by_class -= np.add.reduce(by_class, -2, keepdims=True) / self.classes
        return result

    def directions(self, entries: Array) -> sparse.csr_array:
        """Orthonormal columns that span the identified directions of these entries.

        The gate's ordinary terms must come first among them.
        """
        contrasts = linalg.helmert(self.classes).T
        gate = np.kron(contrasts, np.eye(self.gate.design.size))
        rest = sparse.eye_array(len(entries) - len(gate))
        return sparse.block_diag([sparse.coo_array(gate), rest], format="csr")

    def carried(self, source: "Layout", theta: Array) -> Array:
        """A θ of another layout of this model as one of this layout, matched by name.

        A coefficient that the source lacks is 0, and a scale is at its start.
        """
        result = np.zeros(self.size)
        for scaled in self.scaled:
            result[scaled.at] = np.log(scaled.group.start)
        for name, entries in self.slices.items():
            source_entries = source.slices.get(name)
            if source_entries is None or not source_entries.size:
                continue
            lengths = np.minimum(entries.shape, source_entries.shape)
            overlap = tuple(slice(length) for length in lengths)
            result[entries[overlap]] = theta[source_entries[overlap]]
        return result


def locations(layout: Layout, key: Key) -> list[Predictor]:
    """The location parameter of each of a response's experts, where it is estimated."""
    found = []
    for component in layout.components_of(key):
        found += [component.free[name] for name in _LOCATIONS if name in component.free][:1]
    return found


def raising_step(layout: Layout, key: Key) -> Array:
    """The step in θ that adds one unit to the `locations`' linear predictors, in every row."""
    direction = np.zeros(layout.size)
    for predictor in locations(layout, key):
        direction[predictor.index] = predictor.design.ones
    return direction
