"""Where each parameter of a model sits in the one vector, θ, that is fitted and sampled.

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
from bayesmoe.experts import Expert
from bayesmoe.formulas.terms import Group
from bayesmoe.likelihood.description.description import Description
from bayesmoe.likelihood.parameters.component import Component
from bayesmoe.likelihood.parameters.placement import Placement
from bayesmoe.likelihood.parameters.predictor import PlacedTerm, Predictor, is_dropped
from bayesmoe.likelihood.schema.schema import Schema
from bayesmoe.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class ScaledGroup:
    """A group of coefficients that are Normal(0, scale²), where the scale is learnt.

    Attributes:
        predictor: The predictor that it is in.
        placed: Its term.
        group: The group.
        entries: Its coefficients in θ, one set after another.
        at: The entry of its log scale.
    """

    predictor: Predictor
    placed: PlacedTerm
    group: Group
    entries: Array
    at: int

    def dropped(self, theta: Array) -> bool:
        """Whether its coefficients are held at 0 in this θ."""
        return bool(is_dropped(theta[self.at]))


class Layout:
    """A model and its schema, laid out as θ.

    Attributes:
        classes: The number of classes.
        gate: The predictor of their logits.
        components: Each distinct expert of each response.
        size: The length of θ.
        slices: Every stretch of θ, by name.
    """

    def __init__(self, model: Description, schema: Schema) -> None:
        self.model = model
        self.schema = schema
        self.classes = model.classes
        placement = Placement(model, schema)
        self.gate = placement.gate()
        self.components = placement.components()
        self.size = placement.size
        self.slices = placement.slices

    def components_of(self, key: Key) -> list[Component]:
        """The components of one response."""
        return [component for component in self.components if component.key == key]

    @cached_property
    def predictors(self) -> list[Predictor]:
        """The experts' estimated parameters."""
        return [predictor for part in self.components for predictor in part.free.values()]

    @property
    def active_predictors(self) -> list[Predictor]:
        """Those that the likelihood depends on: the experts', and the gate if it has a choice."""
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
    def rich(self) -> bool:
        """Whether any term learns its shape."""
        return any(placed.term.learnt for _, placed in self.placed)

    def _mask(self, stretches: Iterable[Array]) -> Array:
        """A mask over θ that is true in these entries."""
        mask = np.zeros(self.size, bool)
        for entries in stretches:
            mask[entries] = True
        return mask

    @cached_property
    def integers(self) -> Array:
        """A mask of the entries that are whole numbers."""
        return self._mask(predictor.index for predictor in self.predictors if predictor.integer)

    @cached_property
    def in_gate(self) -> Array:
        """A mask of the entries that belong to the gate."""
        coefficients = self._mask(placed.entries for placed in self.gate.terms)
        return coefficients | self._mask(placed.scales for placed in self.gate.terms)

    def free(self, theta: Array) -> Array:
        """A mask of the entries that a climb from θ moves.

        The others are held: whole numbers, log scales, and the coefficients of dropped groups.
        Where no term learns a scale, that leaves just the whole numbers.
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
    def swappable(self) -> list[Array]:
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
