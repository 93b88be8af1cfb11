"""A linear predictor: its terms, and where their coefficients sit in θ."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayesmoe.arrays import Array
from bayesmoe.data.rows import CovariateKey, Rows
from bayesmoe.experts import Parameter
from bayesmoe.experts.parameters import LINKS, Link
from bayesmoe.terms import Group, Term
from bayesmoe.terms.linear import Linear
from bayesmoe.terms.products import Encoded

#: The log scale of a group that the evidence does not support. Its coefficients are held at 0.
DROPPED = -30.0


@dataclass(frozen=True, eq=False)
class PlacedTerm:
    """A term with its slice of θ.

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

    def groups(self) -> Iterator[tuple[Group, Array, int | None]]:
        """Each group, its entries (sets, size), and the entry of its log scale if it has one."""
        start, scales = 0, iter(self.scales.tolist())
        for group in self.term.groups:
            entries = self.entries[:, start : start + group.size]
            yield group, entries, None if group.prior else next(scales)
            start += group.size

    def dropped(self, theta: Array) -> bool:
        """Whether nothing is left of it."""
        all_scaled = self.term.learnt and len(self.scales) == len(self.term.groups)
        return all_scaled and bool((theta[..., self.scales] <= DROPPED).all())

    def forward(self, theta: Array, encoded: Encoded, unit: float, onto: Array = None) -> Array:
        """Its effect on some rows, (…, classes or 1, rows), added to `onto`."""
        coefficients = theta[..., self.entries]
        if self.loading is None or self.common:
            return encoded.forward(coefficients, unit, onto)
        if self.term.linear and self.term.size:
            return encoded.forward(self.loading @ coefficients, unit, onto)
        effect = self.loading @ encoded.forward(coefficients, unit)
        return effect if onto is None else onto + effect

    def backward(self, theta: Array, encoded: Encoded, slopes: Array, gradient: Array) -> None:
        """Adds the gradient in θ, from that in its effect per unit, (classes, rows)."""
        if self.loading is not None and len(self.loading) > 1:
            slopes = self.loading.T @ slopes
        pulled = encoded.backward(theta[self.entries], slopes)
        if self.repeats:
            np.add.at(gradient, self.entries, pulled)
        else:
            gradient[self.entries] += pulled

    @cached_property
    def common(self) -> bool:
        """Whether it has one set, which all classes take as it is."""
        return (
            self.loading is not None
            and self.loading.shape[1] == 1
            and bool(np.all(self.loading == 1))
        )

    @cached_property
    def repeats(self) -> bool:
        """Whether some classes share some of its entries."""
        return len(np.unique(self.entries)) < self.entries.size

    @cached_property
    def symmetric(self) -> bool:
        """Whether it treats all classes alike, so that they can swap labels."""
        return self.loading is None or self.common or np.allclose(self.loading.sum(0), 0)

    def by_class(self, theta: Array) -> Array:
        """Each class's coefficients, (…, classes, size). If not `symmetric`, its own step's."""
        coefficients = theta[..., self.entries]
        return coefficients if self.loading is None else self._spread @ coefficients

    def assign(self, theta: Array, values: Array) -> None:
        """The inverse of `by_class`, in place."""
        sets = values if self.loading is None else np.linalg.pinv(self._spread) @ values
        theta[..., self.entries] = sets

    @cached_property
    def _spread(self) -> Array:
        loading: Array = self.loading
        return loading if self.symmetric else np.eye(*loading.shape, -1)


@dataclass(frozen=True, eq=False)
class Predictor:
    """One estimated parameter, or the gate's logits, for some classes.

    Its linear predictor is the sum of its terms' effects, in `unit`s, measured from `centre`. The
    first term holds the ordinary ones, with a set for each class, in which shared entries repeat.
    """

    label: str
    parameter: Parameter
    terms: tuple[PlacedTerm, ...]
    centre: float = 0.0
    unit: float = 1.0
    pooled: float = 1.0

    @cached_property
    def link(self) -> Link:
        """The parameter's link."""
        return LINKS[self.parameter.link]

    @cached_property
    def design(self) -> Linear:
        """The ordinary terms."""
        term: Any = self.terms[0].term
        return term

    @cached_property
    def index(self) -> Array:
        """The entries of the ordinary terms, (classes, terms)."""
        return self.terms[0].entries

    @cached_property
    def intercepts(self) -> Array:
        """Each class's intercept's entry, if there is one."""
        return self.index[:, self.design.intercept].ravel()

    @cached_property
    def constant(self) -> bool:
        """Whether it is just an intercept."""
        return self.design.constant and len(self.terms) == 1

    @cached_property
    def keys(self) -> list[CovariateKey]:
        """The columns of `Rows` that it reads."""
        return list(dict.fromkeys(key for own in self.terms for key in own.term.keys))

    @cached_property
    def origin(self) -> Array:
        """The ordinary terms' standardised coefficients where θ is 0."""
        level = self.centre - sum(own.term.level for own in self.terms)
        return np.array(self.design.ones) * level * (self.label != "gate")

    def encode(self, rows: Rows) -> list[Encoded]:
        """Each term on these rows."""
        return [own.term.encode(rows) for own in self.terms]

    def linear(self, theta: Array, encoded: list[Any]) -> Array:
        """The linear predictor, (…, classes, rows or 1), for θ (…, size)."""
        coefficients = self.unit * theta[..., self.index] + self.origin
        if self.constant:
            return coefficients
        total, common = encoded[0].forward(coefficients), None
        for own, rows in zip(self.terms[1:], encoded[1:]):
            if own.dropped(theta):
                continue
            if own.common and total.shape[-2] > 1:
                common = own.forward(theta, rows, self.unit, common)
            else:
                total = own.forward(theta, rows, self.unit, total)
        return total if common is None else total + common

    def value(self, theta: Array, encoded: list[Any]) -> Array:
        """The parameter, (…, classes, rows or 1)."""
        return self.link.inverse(self.linear(theta, encoded))

    def typical(self, theta: Array) -> Array:
        """The parameter at the average of every term, (…, classes, 1)."""
        ones = np.array(self.design.ones)
        shares = ones / (ones @ ones or 1.0)
        return self.link.inverse(self.centre + self.unit * theta[..., self.index] @ shares[:, None])

    def pull(self, theta: Array, encoded: list[Any], slopes: Array, gradient: Array) -> None:
        """Adds the gradient in θ, from that in the linear predictor per unit, (classes, rows)."""
        summed = None
        for own, rows in zip(self.terms, encoded):
            if own.entries.size and not own.dropped(theta):
                if own.common and len(slopes) > 1:
                    summed = slopes.sum(0, keepdims=True) if summed is None else summed
                    gradient[own.entries] += rows.backward(theta[own.entries], summed)
                else:
                    own.backward(theta, rows, slopes, gradient)

    def entry(self, value: Array) -> Array:
        """The intercept that gives the parameter this value."""
        with np.errstate(divide="ignore"):
            return (self.link.forward(value) - self.centre) / self.unit
