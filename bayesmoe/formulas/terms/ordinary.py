"""The ordinary terms of a formula, which formulaic builds: columns, factors, bands and splines.

formulaic runs none of their code. Each factor is evaluated here, and handed to it as a column.
In this file a factor is formulaic's: one of the expressions whose product is a term.
"""

import ast
import keyword
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, partial
from itertools import pairwise
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd

from bayesmoe.data.columns.levels import require_few_levels
from bayesmoe.errors import DataError
from bayesmoe.formulas.expressions import (
    CONTRASTS,
    QUOTED,
    STATEFUL,
    Expression,
    Value,
    expression,
    function_of,
    written,
)
from bayesmoe.formulas.terms import with_formulaic
from bayesmoe.formulas.terms.with_formulaic import (
    State,
    call_with_state,
    function_named,
    shown_level,
    unwrapped,
    with_levels_shown,
)
from bayesmoe.numerics.arrays import Array

_CUBIC_SPLINES = ("cr", "cs", "cc")
#: formulaic's degree of `bs`, unless one is given.
_DEFAULT_DEGREE = 3

#: The most columns of a formula's matrix, which bounds its memory.
MOST_TERMS = 1000
#: The largest bound on a formula's terms that formulaic is asked to multiply out. The bound counts
#: repeated terms, so it is allowed well past `MOST_TERMS`.
_MOST_EXPANSION = 20 * MOST_TERMS
# A power's base and exponent are capped so that its bound stays a float. Either cap is already
# past `_MOST_EXPANSION`.
_LARGEST_BASE = 1e6
_LARGEST_EXPONENT = 20
#: The bound of a power whose exponent is no integer.
_UNBOUNDED = 1e9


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
    """The rows in `mask` cannot be turned into terms."""

    def __init__(self, mask: Array, problem: str, advice: str) -> None:
        super().__init__(mask, problem, advice)
        self.mask = mask
        self.problem = problem
        self.advice = advice


def _contrast_if_named(value: Value) -> Value:
    return function_named(value) if isinstance(value, str) and value in CONTRASTS else value


def _declared_factor(columns: str, arguments: list[Value], options: dict[str, Value]) -> Value:
    """`C(values, contrast)`. An error names the values by their `columns`."""
    values = with_levels_shown(arguments[0])
    require_few_levels(columns, len(pd.unique(pd.Series(values))))
    codings = map(_contrast_if_named, arguments[1:])
    options = {name: _contrast_if_named(value) for name, value in options.items()}
    return function_named("C")(values, *codings, **options)


def _cut(values: Array, breaks: list[float]) -> pd.Series:
    """`cut(values, breaks)`: bands that start at each break, with one more below the first."""
    between = (f"{low}-{high}" for low, high in pairwise(breaks))
    names = [f"<{breaks[0]}", *between, f"{breaks[-1]}+"]
    return pd.cut(pd.Series(values), [-np.inf, *breaks, np.inf], right=False, labels=names)


def _stateful(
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
        # Integers count steps round the cycle. Else December would be January.
        options = {"upper_bound": values.max() + 1} | options
    if function == "bs" and not state:
        state.update(_b_spline_state(arguments, options))
    elif function == "bs" and options.get("extrapolation", "raise") == "raise":
        low, high = state["lower_bound"], state["upper_bound"]
        outside = np.asarray((values < low) | (values > high))
        if outside.any():
            problem = f"{columns} is outside its spline's range {low:g} to {high:g}"
            advice = "To price there, fit it with extrapolation='extend', or use s()."
            raise BadValues(outside, problem, advice)
    return call_with_state(function, arguments, options, state)


def _b_spline_state(arguments: list[Value], options: dict[str, Value]) -> State:
    """A B-spline's knots and range. Where ties pile knots up, the distinct values set them."""
    state: State = {}
    call_with_state("bs", arguments, options, state)
    if "knots" in options:
        return state
    degree = options.get("degree", _DEFAULT_DEGREE)
    unpadded = state["knots"][degree : len(state["knots"]) - degree]
    inner_knot_on_an_end = unpadded[0] == unpadded[1] or unpadded[-2] == unpadded[-1]
    if inner_knot_on_an_end or max(map(unpadded.count, unpadded)) > degree + 1:
        state = {}
        call_with_state("bs", [np.unique(arguments[0]), *arguments[1:]], options, state)
    return state


class WrittenTerm(NamedTuple):
    """An ordinary term as a formula spells it, and the columns that it reads."""

    spelling: str
    columns: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Ordinary:
    """Ordinary terms that are known to be safe.

    Attributes:
        formula: formulaic's, in which every factor is a column named by its expression.
        factors: Each of those expressions.
        terms: Each term, by formulaic's name for it. The intercept's is "1".
    """

    formula: formulaic.SimpleFormula
    factors: dict[str, Expression]
    terms: dict[str, WrittenTerm]

    @property
    def intercept(self) -> bool:
        return "1" in self.terms

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for term in self.terms.values() for name in term.columns))

    @property
    def declared(self) -> set[str]:
        """The columns that are declared to hold levels, with `C(column)`."""
        return {name for factor in self.factors.values() for name in factor.factors}

    @property
    def stateful(self) -> bool:
        """Whether the terms learn anything, such as knots, from the data."""
        return any(factor.functions.intersection(STATEFUL) for factor in self.factors.values())

    @property
    def bare(self) -> bool:
        """Whether every factor is just a column."""
        return all(factor.bare for factor in self.factors.values())

    def only_as_factor(self, name: str) -> bool:
        """Whether a column is read through `C(name)` alone."""
        readers = (factor for factor in self.factors.values() if name in factor.columns)
        return all(name in factor.factors for factor in readers)

    def values(self, data: Mapping[str, pd.Series], states: dict[str, State]) -> dict[str, Value]:
        """Each factor's values. Knots and the like are taken from `states`, or learnt into it."""
        values = {}
        for text, factor in self.factors.items():
            try:
                own = factor.evaluate(data, partial(self._call, factor, states))
                values[text] = with_levels_shown(own)
            except DataError:
                raise
            except (ValueError, TypeError, ArithmeticError, LookupError, AttributeError) as error:
                raise _explained(error, text, factor, data) from None
        return values

    def _call(
        self,
        factor: Expression,
        states: dict[str, State],
        call: ast.Call,
        arguments: list[Value],
        options: dict[str, Value],
    ) -> Value:
        """The value of a call inside a factor, of a function that is not elementwise."""
        function = function_of(call)
        columns = ", ".join(factor.columns_in(call))
        if function in CONTRASTS:
            return function_named(function)(*arguments, **options)
        if function == "cut":
            return _cut(*arguments, **options)
        if function == "C":
            return _declared_factor(columns, arguments, options)
        state = states.setdefault(self._state_key(factor, call), {})
        return _stateful(function, columns, arguments, options, state, self.intercept)

    def _state_key(self, factor: Expression, call: ast.Call) -> str:
        """The name under which a call keeps what it learns.

        Identical calls share their state. Columns whose names differ only in signs may have one
        alias, so the key of a call on such a column also spells the column out.
        """
        text = ast.unparse(call)
        columns = factor.columns_in(call)
        for other in self.factors.values():
            for alias, column in other.aliases.items():
                if alias in text and column not in columns:
                    return f"{text} {', '.join(columns)}"
        return text

    def matrix(
        self, values: dict[str, Value], rows: int, categories: Mapping[str, list[Value]]
    ) -> formulaic.ModelMatrix:
        """The model matrix, (rows, terms), of the factors' `values`.

        `categories` holds the fitted levels of factors. Those that it lacks are learnt.
        """
        categories = {text: list(map(shown_level, own)) for text, own in categories.items()}
        for text, levels in categories.items():
            unknown = ~pd.Series(unwrapped(values[text])).isin(levels).to_numpy()
            if unknown.any():
                problem = (
                    f"The term {text} fails on this data: it has a level that the fit never saw"
                )
                raise BadValues(unknown, problem, f"Check {', '.join(self.factors[text].columns)}.")
        spec = with_formulaic.spec_with_levels(self.formula, categories)
        no_columns = pd.DataFrame(index=range(rows))
        try:
            with np.errstate(all="ignore"):
                return spec.get_model_matrix(
                    no_columns, context=values, output="numpy", na_action="ignore"
                )
        except Exception as error:  # formulaic passes on whatever pandas and NumPy raise
            listed = " + ".join(term.spelling for term in self.terms.values())
            raise DataError(
                f"The terms {listed} cannot be made from {', '.join(self.columns)} "
                f"({_root_cause(error)}). Each must give one number or level per row."
            ) from None


def first_line(error: BaseException) -> str:
    """The first line of an error's message, without its full stop, to quote in one of ours."""
    lines = str(error).splitlines()
    return lines[0].rstrip(".") if lines else "it is malformed"


def _root_cause(error: BaseException) -> str:
    """The first line of the error that formulaic wrapped, if it wrapped one."""
    return first_line(error.__cause__ or error)


def _explained(
    error: Exception, text: str, factor: Expression, data: Mapping[str, pd.Series]
) -> DataError:
    """The error to show a user, for one that was raised while a factor was evaluated."""
    text_columns = [name for name in factor.columns if data[name].dtype == "category"]
    if text_columns and isinstance(error, TypeError | ValueError) and "C" not in factor.functions:
        return DataError(
            f"The term {text} needs numbers, but {', '.join(text_columns)} holds text or "
            "categories. Convert it to numbers, or use it as a factor."
        )
    return DataError(
        f"The term {text} fails on {', '.join(factor.columns) or 'its constants'} "
        f"({_root_cause(error)}). Check its arguments, and that the column has enough distinct "
        "values for them."
    )


def _expansion(node: object) -> float:
    """An upper bound on the number of terms, found before formulaic multiplies them out."""
    if not isinstance(node, with_formulaic.ASTNode):
        return 1
    sizes = [_expansion(argument) for argument in node.args]
    symbol = node.operator.symbol
    if symbol in ("**", "^"):
        exponent = node.args[1]
        if not isinstance(exponent, with_formulaic.Token) or not exponent.token.isdigit():
            return _UNBOUNDED
        base = min(max(sizes[0], 2), _LARGEST_BASE)
        return base ** min(int(exponent.token), _LARGEST_EXPONENT)
    if symbol == ":":
        return sizes[0] * sizes[1]
    if symbol == "*":
        return sizes[0] * sizes[1] + sum(sizes)
    return sum(sizes)


def _marked_if_keyword(match: re.Match[str]) -> str:
    quoted = match[0]
    inside = quoted[1:-1]
    if quoted.startswith("`") and keyword.iskeyword(inside):
        return f"`{with_formulaic.INVISIBLE_MARK}{inside}`"
    return quoted


def _multiplied_out(text: str) -> formulaic.SimpleFormula:
    """formulaic's list of the terms in a text. None of their factors is checked yet."""
    marked = QUOTED.sub(_marked_if_keyword, text)
    try:
        if _expansion(with_formulaic.syntax_tree(marked)) > _MOST_EXPANSION:
            raise ValueError(f"it expands to more than {MOST_TERMS:,} terms")
        formula = formulaic.Formula(marked)
    except SyntaxError:
        raise ValueError("it is malformed. Put an awkward column's name in backticks") from None
    except Exception as error:  # formulaic's parser raises many kinds on malformed text
        raise ValueError(_root_cause(error)) from None
    if not isinstance(formula, formulaic.SimpleFormula):
        raise ValueError("give only the right-hand side, without ~, and with | only in (1 | g)")
    return formula


@dataclass(frozen=True)
class _CheckedFactor:
    """A factor that is known to be safe.

    Attributes:
        stand_in: What formulaic is given in its place: a number as it is, or else a column's name.
        spelling: Its text in a formula.
        expression: How to evaluate that column. A number has none.
    """

    stand_in: with_formulaic.Factor
    spelling: str
    expression: Expression | None


def _checked(factor: with_formulaic.Factor) -> _CheckedFactor:
    text = factor.expr.replace(with_formulaic.INVISIBLE_MARK, "")
    method = factor.eval_method.value
    if method == "literal":
        return _CheckedFactor(factor, text, None)
    is_column = method == "lookup"
    source = written(text) if is_column else text
    checked = expression(source)
    if not checked.columns:
        raise ValueError(f"{text} reads no column")
    # A column must not be taken for the intercept.
    name = f"`{text}`" if text in ("Intercept", "1") else text
    needs_braces = not is_column and not function_of(checked.tree)
    spelling = f"{{{source}}}" if needs_braces else source
    return _CheckedFactor(with_formulaic.Factor(name, eval_method="lookup"), spelling, checked)


@cache
def ordinary(text: str) -> Ordinary:
    """Checks ordinary terms. Raises `ValueError` if they are malformed, unsafe or too many."""
    expressions: dict[str, Expression] = {}
    terms: dict[str, WrittenTerm] = {}
    safe_terms = []
    for term in _multiplied_out(text):
        factors = [_checked(factor) for factor in term.factors]
        columns: list[str] = []
        for factor in factors:
            if factor.expression is not None:
                expressions[factor.stand_in.expr] = factor.expression
                columns += factor.expression.columns
        safe_term = with_formulaic.Term([factor.stand_in for factor in factors])
        safe_terms.append(safe_term)
        spelling = ":".join(factor.spelling for factor in factors)
        terms[str(safe_term)] = WrittenTerm(spelling, tuple(dict.fromkeys(columns)))
    return Ordinary(formulaic.Formula(safe_terms, _ordering="none"), expressions, terms)
