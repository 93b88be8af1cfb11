"""The one way in to the parts of formulaic that it does not export.

They may change in any minor version, so the version is bounded, and ruff refuses their import in
every other file. `ordinary.py` walks the parser's tree, and reads a spline's state.
"""

from collections.abc import Mapping
from functools import reduce
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor, Term, Token
from formulaic.transforms import TRANSFORMS

from bayesmoe.formulas.expressions import Value

__all__ = ["ASTNode", "Factor", "Term", "Token"]

#: Hides a word from formulaic, where it would give that a meaning of its own.
INVISIBLE_MARK = "\u2060"
#: What one call learnt from the fitted rows, such as its knots, in formulaic's own form.
type State = dict[str, Any]


def syntax_tree(text: str) -> ASTNode:
    """A formula as it is parsed, before its terms are multiplied out."""
    return DefaultFormulaParser().get_ast(text)


def function_named(name: str) -> Value:
    """One of the functions of formulaic's formulas, such as `C` or `contr.sum`."""
    first, *attributes = name.split(".")
    return reduce(getattr, attributes, TRANSFORMS[first])


def call_with_state(
    name: str, arguments: list[Value], options: dict[str, Value], state: State
) -> Value:
    """Calls a function that learns from its rows. An empty `state` is learnt, in place."""
    return function_named(name)(*arguments, **options, _state=state)


def unwrapped(values: Value) -> Value:
    """A factor's values, without the proxy that formulaic's functions put around them."""
    return getattr(values, "__wrapped__", values)


def shown_level(level: Value) -> Value:
    """A level as formulaic must be given it. It drops any that begins with two underscores."""
    return INVISIBLE_MARK + level if isinstance(level, str) and level.startswith("__") else level


def with_levels_shown(values: Value) -> Value:
    """A factor's values with each `shown_level`. Text from NumPy would be taken for numbers."""
    if type(values) is np.ndarray and values.dtype.kind in "UO":
        values = pd.Series(values, dtype="category")
    if type(values) is pd.Series and values.dtype == "category":
        return values.cat.rename_categories(shown_level)
    return values


def column_names(spec: formulaic.ModelSpec) -> list[str]:
    """The names of a matrix's columns, with the levels as the data has them."""
    return [name.replace(f"{INVISIBLE_MARK}__", "__") for name in spec.column_names]


def spec_with_levels(
    formula: formulaic.SimpleFormula, levels: Mapping[str, list[Value]]
) -> formulaic.ModelSpec:
    """The recipe of a model matrix in which some factors, by their text, have these `levels`."""
    state = {text: (Factor.Kind.CATEGORICAL, {"categories": levels[text]}) for text in levels}
    return formulaic.ModelSpec(formula=formula, encoder_state=state)


def levels_in(spec: formulaic.ModelSpec) -> dict[str, list[Value]]:
    """The levels of each factor that has any, by its text. The inverse of `spec_with_levels`."""
    return {
        text: pd.Index(learnt["categories"]).tolist()
        for text, (kind, learnt) in spec.encoder_state.items()
        if kind is Factor.Kind.CATEGORICAL
    }
