"""The functions of ordinary terms that are not elementwise: factors, bands and splines."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.data.columns.levels import require_few_levels
from bayesmoe.formulas.axes.expressions import CONTRASTS, Value
from bayesmoe.formulas.terms.with_formulaic import (
    State,
    call_with_state,
    function_named,
    with_levels_shown,
)
from bayesmoe.numerics.arrays import Array

_CUBIC_SPLINES = ("cr", "cs", "cc")
#: formulaic's degree of `bs`, unless one is given.
_DEFAULT_DEGREE = 3


def states_to_json(value: Any) -> Any:
    """Some `State`s as JSON. Arrays and dicts are tagged, since a dict's keys may be numbers."""
    if isinstance(value, dict):
        items = [[states_to_json(key), states_to_json(item)] for key, item in value.items()]
        return {"items": items}
    if isinstance(value, np.ndarray):
        return {"array": value.tolist()}
    if isinstance(value, list | tuple):
        return [states_to_json(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def states_from_json(value: Any) -> Any:
    """The inverse of `states_to_json`."""
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return np.array(value["array"])
    return {key: states_from_json(item) for key, item in value["items"]}


class BadValues(Exception):
    """Some rows cannot be turned into terms.

    Attributes:
        mask: True in those rows.
        problem, advice: What is wrong with them, and what to do.
    """

    def __init__(self, mask: Array, problem: str, advice: str) -> None:
        super().__init__(mask, problem, advice)
        self.mask = mask
        self.problem = problem
        self.advice = advice


def _contrast_if_named(value: Value) -> Value:
    return function_named(value) if isinstance(value, str) and value in CONTRASTS else value


def factor(columns: str, arguments: list[Value], options: dict[str, Value]) -> Value:
    """`C(values, contrast)`. An error names the values by their `columns`."""
    values = with_levels_shown(arguments[0])
    require_few_levels(columns, len(pd.unique(pd.Series(values))))
    codings = map(_contrast_if_named, arguments[1:])
    options = {name: _contrast_if_named(value) for name, value in options.items()}
    return function_named("C")(values, *codings, **options)


def _cut(values: Array, breaks: list[float]) -> pd.Series:
    """Bands that start at each break, with one more below the first."""
    between = (f"{low}-{high}" for low, high in pairwise(breaks))
    names = [f"<{breaks[0]}", *between, f"{breaks[-1]}+"]
    return pd.cut(pd.Series(values), [-np.inf, *breaks, np.inf], right=False, labels=names)


def bands(arguments: list[Value], options: dict[str, Value]) -> pd.Series:
    """`cut(values, breaks)`."""
    return _cut(*arguments, **options)


def stateful(
    function: str,
    columns: str,
    arguments: list[Value],
    options: dict[str, Value],
    state: State,
    beside_intercept: bool,
) -> Value:
    """A spline, polynomial or scaling of some `columns`. An empty `state` is learnt, in place."""
    if function in _CUBIC_SPLINES and beside_intercept:
        options = {"constraints": "center"} | options  # their columns would otherwise add up to 1
    values = arguments[0]
    if "knots" in options:
        options = options | {"knots": sorted(options["knots"])}  # formulaic takes them as they come
    if function == "cc" and not state and not np.any(values % 1):
        # Whole numbers count steps round the cycle. Else December would be January.
        options = {"upper_bound": values.max() + 1} | options
    if function == "bs":
        if not state:
            state.update(_b_spline_state(arguments, options))
        elif options.get("extrapolation", "raise") == "raise":
            _require_inside(columns, values, state["lower_bound"], state["upper_bound"])
    return call_with_state(function, arguments, options, state)


def _require_inside(columns: str, values: Array, low: float, high: float) -> None:
    outside = np.asarray((values < low) | (values > high))
    if outside.any():
        problem = f"{columns} is outside its spline's range {low:g} to {high:g}"
        advice = "To price there, fit it with extrapolation='extend', or use s()."
        raise BadValues(outside, problem, advice)


def _has_tied_knots(knots: list[float], degree: int) -> bool:
    """Whether an inner knot lies on an end, or more knots coincide than the degree allows."""
    unpadded = knots[degree : len(knots) - degree]
    on_an_end = unpadded[0] == unpadded[1] or unpadded[-2] == unpadded[-1]
    return on_an_end or max(map(unpadded.count, unpadded)) > degree + 1


def _b_spline_state(arguments: list[Value], options: dict[str, Value]) -> State:
    """A B-spline's knots and range. Where ties pile knots up, the distinct values set them."""
    state: State = {}
    call_with_state("bs", arguments, options, state)
    degree = options.get("degree", _DEFAULT_DEGREE)
    if "knots" not in options and _has_tied_knots(state["knots"], degree):
        state = {}
        call_with_state("bs", [np.unique(arguments[0]), *arguments[1:]], options, state)
    return state
