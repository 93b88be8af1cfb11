"""Hands out the entries of θ to a model's terms, one stretch after another."""

from dataclasses import dataclass

import numpy as np

from bayesmoe.data.columns.rows import Key
from bayesmoe.experts import Expert, Parameter, Shared
from bayesmoe.experts.parameters import LINKS
from bayesmoe.formulas.terms import Term, parse
from bayesmoe.likelihood.description.description import Description
from bayesmoe.likelihood.description.estimated import formula_of
from bayesmoe.likelihood.description.response import label_of
from bayesmoe.likelihood.parameters.component import Component
from bayesmoe.likelihood.parameters.predictor import PlacedTerm, Predictor
from bayesmoe.likelihood.schema.schema import Schema
from bayesmoe.numerics.arrays import Array


@dataclass(frozen=True)
class _Units:
    """What frees a parameter's entries of the data's units. See `Predictor` for each."""

    centre: float
    unit: float
    pooled: float

    @classmethod
    def of(cls, name: str, parameter: Parameter, pooled: dict[str, float]) -> "_Units":
        """Those of one parameter, given the pooled estimates of all its expert's."""
        centre = 0.0
        # Probabilities and whole numbers have no unit to be freed of.
        if name in pooled and parameter.link not in ("logit", "integer"):
            centre = float(LINKS[parameter.link].forward(pooled[name]))
        unit = pooled.get(parameter.unit, 1.0) if parameter.unit else 1.0
        return cls(centre, unit, pooled.get(name, 1.0))


class Placement:
    """Places the gate and then each component, and counts the entries that they take.

    Attributes:
        size: The entries that are taken so far.
        slices: Every stretch of them, by the name that saved files know it by.
    """

    def __init__(self, model: Description, schema: Schema) -> None:
        self._model = model
        self._schema = schema
        self.size = 0
        self.slices: dict[str, Array] = {}
        self._units: dict[str, _Units] = {}

    def gate(self) -> Predictor:
        """Places the gate. With one class it has only its ordinary terms."""
        classes = self._model.classes
        design = self._schema.linear_of(self._model.gate)
        terms = [PlacedTerm.ordinary("gate", design, self._reserve("gate", classes, design.size))]
        if classes > 1:
            for term in self._schema.terms_of(self._model.gate):
                loading: Array = term.gate_loading(classes)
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
            units = self._units.setdefault(terms[0].name, _Units.of(name, parameter, pooled))
            free[name] = Predictor(label, parameter, terms, units.centre, units.unit, units.pooled)
        return Component(key, np.array(classes), expert, free)

    def _terms(
        self, formula: str, parts: Shared, per_class_name: str, shared_name: str, classes: int
    ) -> tuple[PlacedTerm, ...]:
        """Places the terms of one parameter.

        Args:
            formula: Its whole formula.
            parts: The part of that which the classes share, and the part that each has for itself.
                An ordinary term that is in both is per class.
            per_class_name: Names the entries that each class has for itself.
            shared_name: Names those that they share.
            classes: The number of classes that have this expert.
        """
        per_class_formula = parts.own or "0"
        design = self._schema.linear_of(formula)
        per_class = np.isin(design.origins, list(parse(per_class_formula).ordinary.terms))
        entries = np.empty((classes, design.size), int)
        if not per_class.all():
            entries[:, ~per_class] = self._reserve(shared_name, 1, (~per_class).sum())
        if per_class.any():
            entries[:, per_class] = self._reserve(per_class_name, classes, per_class.sum())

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
