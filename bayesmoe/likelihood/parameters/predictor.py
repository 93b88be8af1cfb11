"""A linear predictor and its terms' places in θ, and the expert whose parameters it gives."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesmoe.data.columns.rows import CovariateKey, Key, Rows
from bayesmoe.experts import Expert, Parameter
from bayesmoe.experts.parameters import LINKS, Link
from bayesmoe.formulas.terms import Group, Term
from bayesmoe.formulas.terms.linear import Linear
from bayesmoe.formulas.terms.products import Encoded
from bayesmoe.numerics.arrays import Array, ArrayOrScalar

#: The log scale of a group that the evidence does not support. Its coefficients are held at 0.
#: The scale is then 1e-13, far below any that is learnt, and its precision is still finite.
DROPPED = -30.0


def is_dropped(log_scales: Array) -> Array:
    return log_scales <= DROPPED


class PlacedGroup(NamedTuple):
    """A group of a term's coefficients in θ."""

    group: Group
    entries: Array  # (sets, the group's size)
    scale_at: int | None  # the entry of its log scale, or `None` under a fixed prior


@dataclass(frozen=True, eq=False)
class PlacedTerm:
    """A term with its entries of θ.

    Attributes:
        name: Its name in a file and in results, which no other has.
        entries: Its sets of coefficients, (sets, size).
        loading: Each class's mix of the sets, (classes, sets). Without, each class has its own.
        scales: The entries that hold the log scale of each group that learns one.
    """

    name: str
    term: Term
    entries: Array
    loading: Array | None
    scales: Array

    @classmethod
    def ordinary(cls, name: str, design: Linear, entries: Array) -> "PlacedTerm":
        """A formula's ordinary terms, which have a set for each class and learn no scale."""
        return cls(name, design, entries, loading=None, scales=np.zeros(0, int))

    def groups(self) -> Iterator[PlacedGroup]:
        """Each group of its coefficients, in order."""
        scales = iter(self.scales.tolist())
        start = 0
        for group in self.term.groups:
            entries = self.entries[:, start : start + group.size]
            yield PlacedGroup(group, entries, None if group.prior else next(scales))
            start += group.size

    @property
    def scaled_groups(self) -> list[Group]:
        """The groups that learn their scale, in the order of `scales`."""
        return [group for group in self.term.groups if not group.prior]

    @property
    def pooled(self) -> bool:
        """Whether the term has a coefficient for each cell, under a learnt scale."""
        return self.term.learnt and self.term.basis is None

    @cached_property
    def common(self) -> bool:
        """Whether the term has one set, which all classes take as it is."""
        if self.loading is None:
            return False
        return self.loading.shape[1] == 1 and bool(np.all(self.loading == 1))

    @cached_property
    def repeats(self) -> bool:
        """Whether some classes share some of its entries."""
        return len(np.unique(self.entries)) < self.entries.size

    @cached_property
    def symmetric(self) -> bool:
        """Whether the term treats the classes as exchangeable, so that they can swap labels."""
        return self.loading is None or self.common or np.allclose(self.loading.sum(0), 0)

    @cached_property
    def _can_be_dropped(self) -> bool:
        """Whether every group has a learnt scale. One with a fixed prior always stays."""
        return self.term.learnt and len(self.scales) == len(self.term.groups)

    def dropped(self, theta: Array) -> bool:
        """Whether all its groups are dropped, in every θ of (…, size)."""
        return self._can_be_dropped and bool(is_dropped(theta[..., self.scales]).all())

    def forward(
        self, theta: Array, encoded: Encoded, unit: float, onto: Array | None = None
    ) -> Array:
        """Its effect on some rows in `unit`s, (…, classes or 1, rows), added to `onto`."""
        coefficients = theta[..., self.entries]
        if self.loading is None or self.common:
            return encoded.forward(coefficients, unit, onto)
        if self.term.linear and self.term.size:
            return encoded.forward(self.loading @ coefficients, unit, onto)
        effect = self.loading @ encoded.forward(coefficients, unit)
        return effect if onto is None else onto + effect

    def backward(self, theta: Array, encoded: Encoded, slopes: Array, gradient: Array) -> None:
        """Adds to the `gradient` in θ, from `slopes` in its effect per unit, (classes, rows)."""
        if self.loading is not None and len(self.loading) > 1:
            slopes = self.loading.T @ slopes
        in_coefficients = encoded.backward(theta[self.entries], slopes)
        if self.repeats:
            np.add.at(gradient, self.entries, in_coefficients)
        else:
            gradient[self.entries] += in_coefficients

    def by_class(self, theta: Array) -> Array:
        """Each class's coefficients, (…, classes, size).

        If the term is not `symmetric`, they are those of the step up from the class before.
        """
        coefficients = theta[..., self.entries]
        return coefficients if self.loading is None else self._sets_to_classes @ coefficients

    def assign(self, theta: Array, values: Array) -> None:
        """Writes to θ the sets for which `by_class` gives these values."""
        if self.loading is not None:
            values = np.linalg.pinv(self._sets_to_classes) @ values
        theta[..., self.entries] = values

    @cached_property
    def _sets_to_classes(self) -> Array:
        """The matrix (classes, sets) of `by_class`, for a term with a loading."""
        assert self.loading is not None
        if self.symmetric:
            return self.loading
        classes, sets = self.loading.shape
        return np.eye(classes, sets, k=-1)


@dataclass(frozen=True, eq=False)
class Predictor:
    """One estimated parameter, or the gate's logits, for some classes.

    Its linear predictor is the sum of its terms' effects, in `unit`s, measured from `centre`.

    Attributes:
        label: `gate`, or such as `amount.mu`.
        terms: The first holds all the ordinary ones. It has a set for each class, in which shared
            entries repeat.
        centre: The linear predictor where θ is 0.
        unit: How far one unit of θ moves the linear predictor.
        pooled: The parameter's estimate from all the rows as one class.
    """

    label: str
    parameter: Parameter
    terms: tuple[PlacedTerm, ...]
    centre: float = 0.0
    unit: float = 1.0
    pooled: float = 1.0

    @property
    def is_gate(self) -> bool:
        return self.label == "gate"

    @property
    def integer(self) -> bool:
        return self.parameter.link == "integer"

    @property
    def link(self) -> Link:
        return LINKS[self.parameter.link]

    @cached_property
    def design(self) -> Linear:
        """The ordinary terms."""
        design = self.terms[0].term
        assert isinstance(design, Linear)
        return design

    @cached_property
    def other_terms(self) -> tuple[PlacedTerm, ...]:
        """All terms but the ordinary ones."""
        return self.terms[1:]

    @cached_property
    def index(self) -> Array:
        """The entries of the ordinary terms, (classes, terms)."""
        return self.terms[0].entries

    @cached_property
    def intercepts(self) -> Array:
        """The entry of each class's intercept. It is empty if the formula has none."""
        return self.index[:, self.design.intercept].ravel()

    @cached_property
    def constant(self) -> bool:
        """Whether the predictor is just an intercept."""
        return self.design.constant and not self.other_terms

    @cached_property
    def keys(self) -> list[CovariateKey]:
        """The covariates that its terms read."""
        return list(dict.fromkeys(key for placed in self.terms for key in placed.term.keys))

    @property
    def mean_offset(self) -> float:
        """The mean over the fitted rows of what its terms add where θ is 0, as offsets do."""
        return sum(placed.term.level for placed in self.terms)

    @cached_property
    def origin(self) -> Array:
        """The ordinary terms' standardised coefficients where θ is 0."""
        level = 0.0 if self.is_gate else self.centre - self.mean_offset
        return np.array(self.design.ones) * level

    def encode(self, rows: Rows) -> list[Encoded]:
        return [placed.term.encode(rows) for placed in self.terms]

    def linear(self, theta: Array, encoded: list[Encoded]) -> Array:
        """The linear predictor, (…, classes, rows or 1), for θ (…, size)."""
        coefficients = self.unit * theta[..., self.index] + self.origin
        if self.constant:
            return coefficients
        total = encoded[0].forward(coefficients)
        # Terms that all classes share are summed on their own, and spread over the classes once.
        shared = None
        for placed, on_rows in zip(self.other_terms, encoded[1:]):
            if placed.dropped(theta):
                continue
            if placed.common and total.shape[-2] > 1:
                shared = placed.forward(theta, on_rows, self.unit, shared)
            else:
                total = placed.forward(theta, on_rows, self.unit, total)
        return total if shared is None else total + shared

    def value(self, theta: Array, encoded: list[Encoded]) -> Array:
        """The parameter, (…, classes, rows or 1)."""
        return self.link.inverse(self.linear(theta, encoded))

    def typical(self, theta: Array) -> Array:
        """The parameter at the average of every term, (…, classes, 1)."""
        # The level is the coefficients' projection on those that give every row a 1, if any do.
        ones = np.array(self.design.ones)
        projection = ones / (ones @ ones) if ones.any() else ones
        level = self.unit * theta[..., self.index] @ projection[:, None]
        return self.link.inverse(self.centre + level)

    def pull(self, theta: Array, encoded: list[Encoded], slopes: Array, gradient: Array) -> None:
        """Adds to the `gradient` in θ, from `slopes` in the predictor per unit, (classes, rows)."""
        over_classes = None
        for placed, on_rows in zip(self.terms, encoded):
            if not placed.entries.size or placed.dropped(theta):
                continue
            if placed.common and len(slopes) > 1:
                if over_classes is None:
                    over_classes = slopes.sum(0, keepdims=True)
                gradient[placed.entries] += on_rows.backward(theta[placed.entries], over_classes)
            else:
                placed.backward(theta, on_rows, slopes, gradient)

    def entry(self, value: ArrayOrScalar) -> Array:
        """The intercept, in θ, that gives the parameter this value."""
        with np.errstate(divide="ignore"):
            return (self.link.forward(value) - self.centre) / self.unit


@dataclass(frozen=True, eq=False)
class Component:
    """The classes that have one expert for one response.

    Attributes:
        classes: The positions of the classes, in order.
        expert: The expert, with what the schema learnt for it.
        free: Its estimated parameters, by name.
    """

    key: Key
    classes: Array
    expert: Expert
    free: dict[str, Predictor]

    @property
    def keys(self) -> list[CovariateKey]:
        """The covariates that its parameters read."""
        read = (key for predictor in self.free.values() for key in predictor.keys)
        return list(dict.fromkeys(read))

    def encode(self, rows: Rows) -> dict[str, list[Encoded]]:
        """Each estimated parameter's terms on these rows. One that several use is encoded once."""
        encoded: dict[Term, Encoded] = {}
        by_parameter = {}
        for name, predictor in self.free.items():
            for placed in predictor.terms:
                if placed.term not in encoded:
                    encoded[placed.term] = placed.term.encode(rows)
            by_parameter[name] = [encoded[placed.term] for placed in predictor.terms]
        return by_parameter

    def values(self, theta: Array, encoded: dict[str, list[Encoded]]) -> dict[str, Array]:
        """Each estimated parameter, (…, classes, rows or 1)."""
        return {
            name: predictor.value(theta, encoded[name]) for name, predictor in self.free.items()
        }

    def typical(self, theta: Array) -> Expert:
        """The expert at the average of every term, with parameters (…, classes, 1).

        A parameter that comes from a column is 1.
        """
        given = dict.fromkeys(self.expert.given_columns, 1.0)
        estimated = {name: predictor.typical(theta) for name, predictor in self.free.items()}
        return self.expert.bind(given | estimated)
