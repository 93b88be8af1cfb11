"""What a model's terms read of each column, over all its parts."""

import ast
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from bayesmoe.data.columns.covariates import Quantity
from bayesmoe.data.columns.levels import Level, spelling
from bayesmoe.estimates.nodes.estimate import Estimate, MixtureEstimate
from bayesmoe.estimates.nodes.stack import StackEstimate
from bayesmoe.experts.distributions.totals import Aggregate
from bayesmoe.forecasts.targets import Target, names_of
from bayesmoe.formulas.axes import Bands, Levels, band_of
from bayesmoe.formulas.expressions import Expression, expression, function_of
from bayesmoe.formulas.terms import Term
from bayesmoe.formulas.terms.curves import Monotone
from bayesmoe.formulas.terms.offset import Offset
from bayesmoe.formulas.terms.ordinary import ordinary
from bayesmoe.formulas.terms.surfaces import Grid
from bayesmoe.likelihood.description.response import Key, columns_of
from bayesmoe.likelihood.parameters.layout import locations
from bayesmoe.numerics.arrays import Array

#: Gives some numbers of one column a state each. Where that changes, a term jumps or turns.
type Switch = Callable[[Array], Array]

_STEPPED = ("floor", "ceil", "round", "digitize")


@dataclass(frozen=True, eq=False)
class Crossing:
    """Some columns that a term reads together.

    Attributes:
        grids: The terms with cells of their own on these columns.
        is_ordinary: Whether some other term reads them, and so may tell any two values apart.
    """

    columns: tuple[str, ...]
    grids: list[Grid]
    is_ordinary: bool


class ModelTerms:
    """The terms of an estimate, and of every member of a stack, by the columns that they read."""

    def __init__(self, estimate: Estimate) -> None:
        members = estimate.drawn.values() if isinstance(estimate, StackEstimate) else [estimate]
        self._lead = estimate.lead
        self._leaves = [leaf for member in members for leaf in member.leaves().values()]
        self._schemas = [leaf.layout.schema for leaf in self._leaves]
        self._axes = [axis for schema in self._schemas for axis in schema.axes.values()]
        self._designs = [design for schema in self._schemas for design in schema.linear.values()]
        self._ordinary_columns = {name for design in self._designs for name in design.columns}
        # The pooled axes whose arguments are all plain columns.
        self._pooled = [
            axis
            for axis in self._axes
            if isinstance(axis, Levels) and len(axis.factors) == len(axis.arguments)
        ]
        self._order = estimate.draws.rating_factors

    @cached_property
    def _kept_terms(self) -> list[Term]:
        """The terms other than ordinary ones, unless the mode dropped them."""
        return [
            placed.term
            for leaf in self._leaves
            for _, placed in leaf.layout.placed
            if not placed.dropped(leaf.mode)
        ]

    def levels(self, name: str) -> list[Level]:
        """The levels that any term knows of a column. One that is read as a number has none."""
        known = []
        for schema in self._schemas:
            known += [*schema.levels.get(name, []), *schema.outcomes.get(name, [])]
        for axis in self._pooled:
            if name in axis.factors:
                known += axis.levels[axis.factors.index(name)]
        for design in self._designs:
            for text, factor in ordinary(design.label).factors.items():
                if name in factor.factors and name not in design.levels:
                    known += design.categories.get(text, [])
        words = {spelling(level) for level in known if isinstance(level, str)}
        return [
            level
            for level in dict.fromkeys(known)
            if isinstance(level, str) or spelling(level) not in words
        ]

    def had_missing(self, name: str) -> bool:
        """Whether some term has a fitted effect for where the column is missing."""
        for axis in self._pooled:
            if name in axis.factors and any(
                path[axis.factors.index(name)] < 0 for path in axis.paths
            ):
                return True
        return any(axis.had_missing for axis in self.bands(name))

    def quantity(self, name: str) -> Quantity | None:
        """A number's kind, and the widest range that any part was fitted to."""
        known = [schema.quantities[name] for schema in self._schemas if name in schema.quantities]
        lows = [quantity.low for quantity in known if quantity.low is not None]
        highs = [quantity.high for quantity in known if quantity.high is not None]
        return Quantity(known[0].kind, min(lows), max(highs)) if lows and highs else None

    def bands(self, name: str) -> list[Bands]:
        """The axes that band a column, or some arithmetic on it alone."""
        return [axis for axis in self._axes if isinstance(axis, Bands) and axis.columns == (name,)]

    def is_stepped(self, name: str) -> bool:
        """Whether all that reads a number puts it into bands."""
        bands = self.bands(name)
        others = [axis for axis in self._axes if name in axis.columns and axis not in bands]
        is_covariate = any(name in leaf.model.covariate_columns for leaf in self._leaves)
        return bool(bands) and not (others or is_covariate or name in self._ordinary_columns)

    def is_only_offset(self, name: str) -> bool:
        """Whether no term but an offset reads a column."""
        terms = [placed.term for leaf in self._leaves for _, placed in leaf.layout.placed]
        readers = [term for term in terms if name in term.columns]
        are_offsets = [
            isinstance(term, Offset) and self._are_read(term.columns) for term in readers
        ]
        return bool(readers) and name not in self._ordinary_columns and all(are_offsets)

    def _are_read(self, columns: Iterable[str]) -> bool:
        """Whether forecasts read all these, which they do not after `at` or `averaged`."""
        return set(columns) <= set(self._order)

    def is_monotone(self, name: str) -> bool:
        """Whether a monotone term reads the column."""
        return any(
            isinstance(term, Monotone) and term.columns == (name,) for term in self._kept_terms
        )

    def switches(self, name: str) -> list[Switch]:
        """Wherever one of these changes, arithmetic on the column jumps or turns a corner."""
        parsed = [
            factor for design in self._designs for factor in ordinary(design.label).factors.values()
        ]
        parsed += [
            expression(argument)
            for axis in self._axes
            if not isinstance(axis, Bands)
            for argument in axis.arguments
        ]
        return [switch for each in parsed for switch in _switches_in(each, name)]

    @cached_property
    def nestings(self) -> list[Levels]:
        """The axes of nested factors, the shallowest first."""
        nested = [axis for axis in self._pooled if len(axis.factors) > 1]
        nested = [axis for axis in nested if self._are_read(axis.columns)]
        return sorted(nested, key=lambda axis: len(axis.factors))

    def needs_parent(self, name: str) -> bool:
        """Whether a factor is read only under a parent."""
        axes = [axis for axis in self._axes if name in axis.columns]
        is_child = all(axis in self.nestings and axis.columns[0] != name for axis in axes)
        return bool(axes) and is_child and name not in self._ordinary_columns

    def crossings(self) -> list[Crossing]:
        """Each set of several columns that a kept term reads, but for nested factors."""
        grids: dict[tuple[str, ...], list[Grid]] = {}
        others = [source for design in self._designs for source in design.sources]
        for term in self._kept_terms:
            if isinstance(term, Grid) and len(self._ordered(term.columns)) == len(term.axes):
                grids.setdefault(self._ordered(term.columns), []).append(term)
            elif not (isinstance(term, Offset) or term.axes[0] in self.nestings):
                others.append(term.columns)
        ordinary_sets = dict.fromkeys(map(self._ordered, others))
        return [
            Crossing(columns, grids.get(columns, []), columns in ordinary_sets)
            for columns in sorted({**ordinary_sets, **grids}, key=len)
            if len(columns) > 1
        ]

    def _ordered(self, columns: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(name for name in self._order if name in columns)

    def offsets(self, target: Target) -> list[str]:
        """The offsets of a target: a count's and a size's, or those all summands have."""
        by_response = [
            [
                offset
                for offset in _offsets_of(leaf, key)
                if self._are_read(expression(offset).columns)
            ]
            for leaf in self._lead.leaves().values()
            for key in leaf.model.outcomes
            if set(columns_of(key)) & set(names_of(target))
        ]
        if isinstance(target, Aggregate):
            return [offset for offsets in by_response for offset in offsets]
        first, *others = by_response
        return [offset for offset in first if all(offset in offsets for offsets in others)]


def _offsets_of(leaf: MixtureEstimate, key: Key) -> list[str]:
    """The offsets that scale one response in every class."""
    counts: Counter[str] = Counter()
    for predictor in locations(leaf.layout, key):
        if predictor.parameter.link == "log" or predictor.parameter.logarithmic:
            terms = [placed.term for placed in predictor.other_terms]
            counts.update(term.axes[0].arguments[0] for term in terms if isinstance(term, Offset))
    experts = len(leaf.layout.components_of(key))
    return [offset for offset, count in counts.items() if count == experts]


def cells_of(axis: Bands, values: Array) -> Array:
    """The band into which an axis puts each of some numbers of its column."""
    (name,) = axis.columns
    return band_of(axis.cuts, expression(axis.arguments[0]).evaluate({name: values}))


def _switches_in(parsed: Expression, name: str) -> Iterator[Switch]:
    """A switch for each comparison, rounding, corner and `cut` that reads just this column."""
    for node in ast.walk(parsed.tree):
        if not isinstance(node, ast.Compare | ast.Call | ast.BinOp):
            continue
        if parsed.columns_in(node) == (name,):
            switch: Callable[[Array], Any] = partial(_state, parsed, node, name)
            try:
                is_switch = switch(np.ones(1)) is not None
            except TypeError:  # it holds a function that was learnt, such as `scale`
                continue
            if is_switch:
                yield switch


def _state(parsed: Expression, node: ast.expr, name: str, values: Array) -> Array | None:
    """Which branch a node takes at some values of its column, or `None` if it has only one."""

    def value_of(part: ast.expr) -> Array:
        return Expression(part, parsed.aliases).evaluate({name: values})

    function = function_of(node).removeprefix("np.")
    if isinstance(node, ast.Compare) or function in _STEPPED:
        return value_of(node)
    if isinstance(node, ast.BinOp):
        is_stepped = isinstance(node.op, ast.FloorDiv | ast.Mod)
        return value_of(node.left) // value_of(node.right) if is_stepped else None
    assert isinstance(node, ast.Call)
    if function in ("minimum", "maximum", "clip", "abs"):
        return np.sign(value_of(node) - value_of(node.args[0]))
    if function == "cut":
        first, breaks = [*node.args, *(option.value for option in node.keywords)]
        return band_of(value_of(breaks), value_of(first))
    return None
