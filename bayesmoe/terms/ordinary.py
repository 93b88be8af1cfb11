"""The ordinary terms of a formula, which formulaic parses and multiplies out.

formulaic runs none of their code. Each factor is worked out here, and handed to it as a column.
"""

import ast
import keyword
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec, SimpleFormula
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS

from bayesmoe.arrays import Array
from bayesmoe.data.levels import require_few_levels
from bayesmoe.errors import DataError
from bayesmoe.terms.expressions import (
    CONTRASTS,
    QUOTED,
    STATEFUL,
    Expression,
    expression,
    function_of,
    written,
)

MOST_TERMS = 1000
_MARK = "\u2060"  # hides a keyword from formulaic's parser, which would read it as Python


class BadValues(Exception):
    """Some rows cannot be turned into terms: a mask of them, the problem, and what to do."""


@dataclass(frozen=True, eq=False)
class Ordinary:
    """Ordinary terms that are known to be safe.

    Attributes:
        formula: formulaic's, in which every factor is a column named by its expression.
        factors: Each of those expressions.
        terms: For each term, its spelling in a formula and the columns that it reads.
    """

    formula: Any
    factors: dict[str, Expression]
    terms: dict[str, tuple[str, tuple[str, ...]]]

    @property
    def intercept(self) -> bool:
        """Whether there is one."""
        return "1" in self.terms

    @property
    def columns(self) -> tuple[str, ...]:
        """Every column that they read."""
        return tuple(dict.fromkeys(name for _, names in self.terms.values() for name in names))

    @property
    def declared(self) -> set[str]:
        """The columns that are declared to be factors, with `C(column)`."""
        return {name for own in self.factors.values() for name in own.factors}

    @property
    def stateful(self) -> bool:
        """Whether they learn anything, such as knots, from the data."""
        return any(own.functions.intersection(STATEFUL) for own in self.factors.values())

    def only_as_factor(self, name: str) -> bool:
        """Whether a column is read through `C(name)` alone."""
        return all(name in own.factors for own in self.factors.values() if name in own.columns)

    def values(self, data: Mapping[str, Any], state: dict[str, Any]) -> dict[str, Any]:
        """Each factor's values. Knots and the like are taken from `state`, or learnt into it."""
        values = {}
        for text, own in self.factors.items():
            try:
                values[text] = own.evaluate(data, partial(self._call, own, state))
            except DataError:
                raise
            except (ValueError, TypeError, ArithmeticError, LookupError, AttributeError) as error:
                raise _failure(text, own, data, error) from None
        return values

    def _call(
        self, source: Expression, state: dict[str, Any], node: ast.Call, given: Any, named: Any
    ) -> Any:
        function, name = function_of(node), ", ".join(source.columns_in(node))
        if function in CONTRASTS:
            return _contrast(function)(*given, **named)
        if function == "cut":
            return _cut(*given, **named)
        if function == "C":
            require_few_levels(name, len(pd.unique(pd.Series(given[0]))))
            named = {key: _contrast(value) for key, value in named.items()}
            return TRANSFORMS["C"](given[0], *map(_contrast, given[1:]), **named)
        # Identical calls share their state; those on names that differ only in signs do not.
        key = ast.unparse(node)
        rivals = {c for f in self.factors.values() for a, c in f.aliases.items() if a in key}
        own = state.setdefault(
            key if rivals <= set(source.columns_in(node)) else f"{key} {name}", {}
        )
        if function in ("cr", "cs", "cc") and self.intercept and "constraints" not in named:
            named["constraints"] = "center"  # their columns would otherwise add up to 1
        if function == "bs":
            _require_inside(name, given[0], own, named)
            if not own:
                own.update(_untied_knots(given, named))
        return TRANSFORMS[function](*given, **named, _state=own)

    def matrix(self, values: dict[str, Any], rows: int, categories: Mapping[str, Any]) -> Any:
        """formulaic's model matrix of the factors' `values`, with the `categories` given."""
        for text, levels in categories.items():
            seen = pd.Series(getattr(values[text], "__wrapped__", values[text]))
            problem = f"The term {text} fails on this data: it has a level that the fit never saw"
            if (bad := ~seen.isin(levels).to_numpy()).any():
                raise BadValues(bad, problem, f"Check {', '.join(self.factors[text].columns)}.")
        known = {
            text: (Factor.Kind.CATEGORICAL, {"categories": levels})
            for text, levels in categories.items()
        }
        spec = ModelSpec(formula=self.formula, encoder_state=known)
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)
                return spec.get_model_matrix(
                    pd.DataFrame(index=range(rows)),
                    context=values,
                    output="numpy",
                    na_action="ignore",
                )
        except Exception as error:  # formulaic passes on whatever pandas and NumPy raise
            listed = " + ".join(text for text, _ in self.terms.values())
            raise DataError(
                f"The terms {listed} cannot be made from {', '.join(self.columns)} "
                f"({_first_line(error)}). Each must give one number or level per row."
            ) from None


def _first_line(error: BaseException) -> str:
    return (str(error.__cause__ or error).splitlines() or ["it is malformed"])[0].rstrip(".")


def _failure(text: str, own: Expression, data: Mapping[str, Any], error: Exception) -> DataError:
    words = [name for name in own.columns if data[name].dtype == "category"]
    if words and isinstance(error, TypeError | ValueError) and "C" not in own.functions:
        return DataError(
            f"The term {text} needs numbers, but {', '.join(words)} holds text or categories. "
            "Convert it to numbers, or use it as a factor."
        )
    return DataError(
        f"The term {text} fails on {', '.join(own.columns) or 'its constants'} "
        f"({_first_line(error)}). Check its arguments, and that the column has enough distinct "
        "values for them."
    )


def _contrast(name: Any) -> Any:
    if not (isinstance(name, str) and name in CONTRASTS):
        return name
    first, *rest = name.split(".")
    return reduce(getattr, rest, TRANSFORMS[first])


def _cut(values: Any, breaks: list[float]) -> Any:
    """Bands that start at each break, with one more below the first."""
    names = [f"<{breaks[0]}", *(f"{a}-{b}" for a, b in pairwise(breaks)), f"{breaks[-1]}+"]
    return pd.cut(pd.Series(values), [-np.inf, *breaks, np.inf], right=False, labels=names)


def _require_inside(name: str, x: Array, state: dict[str, Any], named: dict[str, Any]) -> None:
    if state and named.get("extrapolation", "raise") == "raise":
        low, high = state["lower_bound"], state["upper_bound"]
        if (bad := np.asarray((x < low) | (x > high))).any():
            advice = "To price there, fit it with extrapolation='extend', or use s()."
            raise BadValues(
                bad, f"{name} is outside its spline's range {low:g} to {high:g}", advice
            )


def _untied_knots(given: list[Any], named: dict[str, Any]) -> dict[str, Any]:
    """A B-spline's state. Where ties put knots on its ends, the distinct values set them."""
    state: dict[str, Any] = {}
    TRANSFORMS["bs"](*given, **named, _state=state)
    knots, degree = state["knots"], named.get("degree", 3)
    inner = knots[degree : len(knots) - degree]
    ends_tied = inner[0] == inner[1] or inner[-2] == inner[-1]
    if "knots" not in named and (ends_tied or max(map(inner.count, inner)) > degree + 1):
        state = {}
        TRANSFORMS["bs"](np.unique(given[0]), *given[1:], **named, _state=state)
    return state


def _expansion(node: Any) -> float:
    """An upper bound on the number of terms, found before formulaic multiplies them out."""
    if not hasattr(node, "operator"):
        return 1
    sizes, symbol = [_expansion(argument) for argument in node.args], node.operator.symbol
    if symbol in ("**", "^"):
        power = getattr(node.args[1], "token", "")
        return min(max(sizes[0], 2), 1e6) ** min(int(power), 20) if power.isdigit() else 1e9
    if symbol in ("*", ":"):
        return sizes[0] * sizes[1] + (sum(sizes) if symbol == "*" else 0)
    return sum(sizes)


def _formula(text: str) -> Any:
    def hidden(match: Any) -> str:
        name = match[0][1:-1]
        return f"`{_MARK}{name}`" if match[0][0] == "`" and keyword.iskeyword(name) else match[0]

    marked = QUOTED.sub(hidden, text)
    try:
        if _expansion(DefaultFormulaParser().get_ast(marked)) > 20 * MOST_TERMS:
            raise ValueError(f"it expands to more than {MOST_TERMS:,} terms")
        formula = Formula(marked)
    except SyntaxError:
        raise ValueError("it is malformed. Put an awkward column's name in backticks") from None
    except Exception as error:  # formulaic's parser raises many kinds on malformed text
        raise ValueError(_first_line(error)) from None
    if not isinstance(formula, SimpleFormula):
        raise ValueError("give only the right-hand side, without ~, and with | only in (1 | g)")
    return formula


@cache
def ordinary(text: str) -> Ordinary:
    """Checks ordinary terms. Raises `ValueError` if they are malformed, unsafe or too many."""
    factors, terms, rebuilt = {}, {}, []
    for term in _formula(text):
        own, spelt, columns = [], [], list[str]()
        for factor in term.factors:
            name, method = factor.expr.replace(_MARK, ""), factor.eval_method.value
            if method == "literal":
                own.append(factor)
                spelt.append(name)
                continue
            source = written(name) if method == "lookup" else name
            key = f"`{name}`" if name in ("Intercept", "1") else name
            factors[key] = expression(source)
            if not factors[key].columns:
                raise ValueError(f"{name} reads no column")
            own.append(Factor(key, eval_method="lookup"))
            called = method == "lookup" or function_of(factors[key].tree)
            spelt.append(source if called else f"{{{source}}}")
            columns += factors[key].columns
        rebuilt.append(Term(own))
        terms[str(rebuilt[-1])] = (":".join(spelt), tuple(dict.fromkeys(columns)))
    return Ordinary(Formula(rebuilt, _ordering="none"), factors, terms)
