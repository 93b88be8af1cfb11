"""Parsing a formula without running it, and the few functions that it may call.

formulaic evaluates the factors of a formula as Python. Formulas also arrive in flags and files,
so each is first held to columns, arithmetic and the functions listed here.
"""

import ast
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import sanitize_variable_names

from bayesmoe.data.columns import require_few_levels
from bayesmoe.errors import ModelError

MOST_TERMS = 1000
LONGEST_FORMULA = 5000
_MOST_BASES = 50

_ELEMENTWISE = (
    *("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "square", "sin", "cos", "tanh"),
    *("minimum", "maximum", "clip", "floor", "ceil", "round", "where", "digitize"),
)
_BASES = ("poly", "bs", "cr", "cs", "cc")
_STATEFUL = ("center", "scale", "standardize", *_BASES)
_CONTRASTS = ("contr.treatment", "contr.sum", "contr.helmert", "contr.diff", "Treatment", "Sum")
FUNCTIONS = (*_ELEMENTWISE, *_STATEFUL, "I", "C", "cut", *_CONTRASTS)
_SYNTAX = (
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.Name, ast.Call, ast.keyword, ast.List),
    *(ast.Tuple, ast.Load, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow),
    *(ast.BitAnd, ast.BitOr, ast.Invert, ast.UAdd, ast.USub),
    *(ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE),
)


def _factor(values: Any, *args: Any, **kwargs: Any) -> Any:
    require_few_levels(str(getattr(values, "name", None) or "A factor"), len(pd.unique(values)))
    return TRANSFORMS["C"](values, *args, **kwargs)


def _cut(values: Any, breaks: list[float]) -> Any:
    """Bands that start at each break, with one more below the first."""
    names = [f"<{breaks[0]}", *(f"{a}-{b}" for a, b in pairwise(breaks)), f"{breaks[-1]}+"]
    return pd.cut(values, [-np.inf, *breaks, np.inf], right=False, labels=names)


_NUMPY = {name: getattr(np, name) for name in _ELEMENTWISE}
#: What formulas see besides the data and formulaic's transforms.
CONTEXT = _NUMPY | {"np": SimpleNamespace(**_NUMPY), "C": _factor, "cut": _cut}


@dataclass(frozen=True)
class Parsed:
    """A formula known to be safe.

    Attributes:
        terms: The columns that each of its terms reads, such as `{"log(Density)": ("Density",)}`.
        factors: The columns that it declares to be factors, with `C(column)`.
        stateful: Whether it learns anything, such as knots, from the data.
    """

    formula: Any
    terms: dict[str, tuple[str, ...]]
    factors: frozenset[str]
    stateful: bool

    @property
    def columns(self) -> tuple[str, ...]:
        """Every column that it reads."""
        return tuple(dict.fromkeys(name for names in self.terms.values() for name in names))

    def written_terms(self) -> list[str]:
        """Its terms but the intercept, each spelt as it would be in a formula."""
        return [
            ":".join(
                f"`{f.expr}`" if f.eval_method.value == "lookup" and not f.expr.isidentifier()
                else f"{{{f.expr}}}" if f.eval_method.value == "python" and f.expr[-1] != ")"
                else f.expr
                for f in term.factors
            )
            for term in self.formula
            if str(term) != "1"
        ]  # fmt: skip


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


def _is_number(node: ast.AST) -> bool:
    """Whether an expression is a number or a column, so that arithmetic on it stays small."""
    return not isinstance(node, ast.List | ast.Tuple) and not isinstance(
        getattr(node, "value", 0), str | bytes
    )


def _reads_data(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        return any(map(_reads_data, node.args))
    return isinstance(node, ast.Name) or any(map(_reads_data, ast.iter_child_nodes(node)))


def _inspect(node: ast.AST, names: list[str], calls: list[ast.Call]) -> None:
    """Collects the columns and calls of an expression, and refuses all else."""
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Attribute) and ast.unparse(node) in _CONTRASTS:
        return
    if not isinstance(node, _SYNTAX) or (isinstance(node, ast.keyword) and _is_private(node.arg)):
        raise ValueError(f"{ast.unparse(node) or type(node).__name__!r} is not allowed")
    if isinstance(node, ast.Call):
        function = ast.unparse(node.func)
        if function not in FUNCTIONS and function.removeprefix("np.") not in _ELEMENTWISE:
            raise ValueError(f"{function!r} is not one of its functions: {', '.join(FUNCTIONS)}")
        sizes = node.args[1:] + [k.value for k in node.keywords if k.arg in ("df", "degree")]
        if function in _BASES and not all(_is_small(size) for size in sizes):
            raise ValueError(f"{function} takes a degree or df of at most {_MOST_BASES}")
        calls.append(node)
        children.remove(node.func)
    elif isinstance(node, ast.Name):
        names.append(node.id)
    elif isinstance(node, ast.BinOp):
        constant_power = isinstance(node.op, ast.Pow) and not _reads_data(node)
        if not (_is_number(node.left) and _is_number(node.right)) or constant_power:
            raise ValueError(f"{ast.unparse(node)!r} is not arithmetic on a column")
    for child in children:
        _inspect(child, names, calls)


def _is_private(keyword: str | None) -> bool:
    return keyword is None or keyword.startswith("_") or keyword == "out"


def _is_small(node: ast.AST) -> bool:
    value = node.value if isinstance(node, ast.Constant) else None
    return isinstance(value, int) and value <= _MOST_BASES


@cache
def parse(text: str) -> Parsed:
    """Check a formula. Raises `ModelError` if it is malformed, unsafe or past the limits."""
    if not isinstance(text, str) or not text.strip():
        raise ModelError(f"A formula is text such as 'age + region', or '1', not {text!r}.")
    if len(text) > LONGEST_FORMULA:
        raise ModelError(f"A formula may have {LONGEST_FORMULA:,} characters, not {len(text):,}.")
    try:
        return _parse(text)
    except (FormulaicError, SyntaxError, ValueError, RecursionError, LookupError) as error:
        reason = (str(error).splitlines() or ["it is malformed"])[0].rstrip(".")
        raise ModelError(f"The formula {text[:200]!r} is refused: {reason}.") from None


def _parse(text: str) -> Parsed:
    if _expansion(DefaultFormulaParser().get_ast(text)) > 20 * MOST_TERMS:
        raise ValueError(f"it expands to more than {MOST_TERMS:,} terms")
    formula = Formula(text, _ordering="none")
    if not isinstance(formula, SimpleFormula):
        raise ValueError("give only the right-hand side, without ~ or |")
    terms, factors, stateful = {}, set(), False
    for term in formula:
        columns = [f.expr for f in term.factors if f.eval_method.value == "lookup"]
        for factor in term.factors:
            if factor.eval_method.value == "python":
                aliases: dict[str, str] = {}
                names: list[str] = []
                calls: list[ast.Call] = []
                source = sanitize_variable_names(factor.expr, {}, aliases)
                _inspect(ast.parse(source, mode="eval").body, names, calls)
                columns += [aliases.get(name, name) for name in names if name not in _CONTRASTS]
                stateful |= any(ast.unparse(call.func) in _STATEFUL for call in calls)
                wrapped = (c.args[0] for c in calls if ast.unparse(c.func) == "C" and c.args)
                factors |= {aliases.get(x.id, x.id) for x in wrapped if isinstance(x, ast.Name)}
        terms[str(term)] = tuple(dict.fromkeys(columns))
    return Parsed(Formula(text), terms, frozenset(factors), stateful)
