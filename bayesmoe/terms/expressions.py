"""Arithmetic on columns, as it stands inside a formula: checked, then worked out without `eval`.

Formulas also arrive in flags and files, so an expression may hold only columns, constants,
arithmetic and the functions listed here. A name is a function where it is called, and a column
everywhere else, so any column's name works.
"""

import ast
import keyword
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any

import numpy as np

ELEMENTWISE = (
    *("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "square", "sin", "cos", "tanh"),
    *("minimum", "maximum", "clip", "floor", "ceil", "round", "where", "digitize"),
)
BASES = ("poly", "bs", "cr", "cs", "cc")
STATEFUL = ("center", "scale", "standardize", *BASES)
CONTRASTS = ("contr.treatment", "contr.sum", "contr.helmert", "contr.diff", "Treatment", "Sum")
FUNCTIONS = (*ELEMENTWISE, *STATEFUL, "I", "C", "cut", *CONTRASTS)
_MOST_BASES = 50
#: Quoted text, or a column's name in backticks.
QUOTED = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`[^`]*`""")
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Invert: np.logical_not,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_SYNTAX = (
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.Name, ast.Call, ast.keyword),
    *(ast.List, ast.Tuple, ast.Load, *_OPERATORS),
)

#: Applies a function that is not elementwise, given its call and its evaluated arguments.
type Caller = Callable[[ast.Call, list[Any], dict[str, Any]], Any]


def written(name: str) -> str:
    """A column's name as a formula spells it."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def function_of(node: ast.AST) -> str:
    """The function that a node calls, or nothing."""
    return ast.unparse(node.func) if isinstance(node, ast.Call) else ""


def _is_contrast(node: ast.AST) -> bool:
    return isinstance(node, ast.Name | ast.Attribute) and ast.unparse(node) in CONTRASTS


def _contrasts(call: ast.Call) -> list[ast.expr]:
    """The arguments of `C` that name a contrast, and so are no columns."""
    given = [*call.args[1:], *(k.value for k in call.keywords)]
    return [node for node in given if function_of(call) == "C" and _is_contrast(node)]


def _operands(node: ast.AST) -> Iterator[ast.AST]:
    skipped = [node.func, *_contrasts(node)] if isinstance(node, ast.Call) else []
    for child in ast.iter_child_nodes(node):
        if child not in skipped and getattr(child, "value", None) not in skipped:
            yield child


def _walk(node: ast.AST) -> Iterator[ast.AST]:
    yield node
    for child in _operands(node):
        yield from _walk(child)


def _reads_data(node: ast.AST) -> bool:
    return any(isinstance(own, ast.Name) for own in _walk(node))


def _is_number(node: ast.AST) -> bool:
    """Whether an expression is a number or a column, so that arithmetic on it stays small."""
    if function_of(node) == "I":
        return all(map(_is_number, _operands(node)))
    return not isinstance(node, ast.List | ast.Tuple) and not isinstance(
        getattr(node, "value", 0), str | bytes
    )


def _check(node: ast.AST) -> None:
    private = isinstance(node, ast.keyword) and (node.arg or "_").startswith(("_", "out"))
    if not isinstance(node, _SYNTAX) or private:
        raise ValueError(f"{ast.unparse(node) or type(node).__name__!r} is not allowed")
    if isinstance(node, ast.Call):
        function = function_of(node)
        if function not in FUNCTIONS and function.removeprefix("np.") not in ELEMENTWISE:
            raise ValueError(f"{function!r} is not one of its functions: {', '.join(FUNCTIONS)}")
        sizes = node.args[1:] + [k.value for k in node.keywords if k.arg in ("df", "degree")]
        for size in sizes if function in BASES else ():
            value = getattr(size, "value", None)
            if not (isinstance(value, int) and value <= _MOST_BASES):
                raise ValueError(f"{function} takes a degree or df of at most {_MOST_BASES}")
    elif isinstance(node, ast.BinOp):
        constant_power = isinstance(node.op, ast.Pow) and not _reads_data(node)
        if not (_is_number(node.left) and _is_number(node.right)) or constant_power:
            raise ValueError(f"{ast.unparse(node)!r} is not arithmetic on a column")


def syntax_tree(text: str) -> tuple[ast.expr, dict[str, str]]:
    """Python's tree of `text`, and the column for each identifier that replaced backticks."""
    aliases: dict[str, str] = {}
    taken = set(re.findall(r"\w+", QUOTED.sub("", text)))

    def identifier(match: re.Match[str]) -> str:
        if match[0][0] != "`":
            return match[0]
        name = match[0][1:-1]
        alias = "".join(c if f"_{c}".isidentifier() else "_" for c in name)
        alias = alias if alias.isidentifier() and not keyword.iskeyword(alias) else f"_{alias}"
        while aliases.get(alias, name) != name or (alias in taken and alias != name):
            alias += "_"
        aliases[alias] = name
        return f" {alias} "

    source = QUOTED.sub(identifier, text).strip()
    try:
        tree = ast.parse(source, mode="eval").body
    except SyntaxError:
        words = [word for word in sorted(taken) if keyword.iskeyword(word)]
        hint = f"write a column such as {words[0]} in backticks" if words else "it is malformed"
        raise ValueError(f"{text!r} cannot be read: {hint}") from None
    # Python folds some letters in identifiers, such as the ² of m², but columns keep theirs.
    for word in [*taken, *aliases]:
        if word.isidentifier() and not keyword.iskeyword(word):
            folded = getattr(ast.parse(word, mode="eval").body, "id", word)
            aliases |= {folded: aliases.get(word, word)} if folded != word else {}
    return tree, aliases


def source_of(node: ast.AST, aliases: Mapping[str, str]) -> str:
    """The inverse of `syntax_tree`, for any node of it."""
    pattern = re.compile(rf"{QUOTED.pattern}|[^\W\d]\w*(?![\w(])")
    text = ast.unparse(node)
    return pattern.sub(lambda m: written(aliases[m[0]]) if m[0] in aliases else m[0], text)


@dataclass(frozen=True, eq=False)
class Expression:
    """A checked expression. `expression(text)` makes one."""

    tree: ast.expr
    aliases: dict[str, str]

    def _column(self, node: Any) -> str:
        return self.aliases.get(node.id, node.id)

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that it reads."""
        names = (node for node in _walk(self.tree) if isinstance(node, ast.Name))
        return tuple(dict.fromkeys(map(self._column, names)))

    @property
    def bare(self) -> str | None:
        """The column, if it is nothing more."""
        return self._column(self.tree) if isinstance(self.tree, ast.Name) else None

    @property
    def functions(self) -> set[str]:
        """The functions that it calls."""
        return {function_of(node).removeprefix("np.") for node in _walk(self.tree)} - {""}

    @property
    def factors(self) -> set[str]:
        """The columns that it declares to be factors, with `C(column)`."""
        calls: list[Any] = [node for node in _walk(self.tree) if function_of(node) == "C"]
        inner = (call.args[0] for call in calls if call.args)
        return {self._column(node) for node in inner if isinstance(node, ast.Name)}

    def columns_in(self, node: ast.AST) -> tuple[str, ...]:
        """The columns that one of its nodes reads."""
        return Expression(node, self.aliases).columns  # type: ignore[arg-type]

    def evaluate(self, data: Mapping[str, Any], caller: Caller | None = None) -> Any:
        """Its values. Any function that is not elementwise goes through `caller`."""

        def value(node: Any) -> Any:
            if isinstance(node, ast.Constant):
                return node.value
            if isinstance(node, ast.Name):
                return data[self._column(node)]
            if isinstance(node, ast.List | ast.Tuple):
                return [value(item) for item in node.elts]
            if isinstance(node, ast.UnaryOp):
                return _OPERATORS[type(node.op)](value(node.operand))
            if isinstance(node, ast.BinOp):
                return _OPERATORS[type(node.op)](value(node.left), value(node.right))
            if isinstance(node, ast.Compare):
                sides = [value(side) for side in (node.left, *node.comparators)]
                tests = zip(node.ops, sides, sides[1:])
                return reduce(np.logical_and, (_OPERATORS[type(op)](a, b) for op, a, b in tests))
            return called(node)

        def called(node: ast.Call) -> Any:
            def argument(own: ast.expr) -> Any:
                return ast.unparse(own) if own in _contrasts(node) else value(own)

            function, arguments = function_of(node), [argument(own) for own in node.args]
            named = {str(own.arg): argument(own.value) for own in node.keywords}
            if function == "I":
                (inner,) = arguments
                return inner
            if function.removeprefix("np.") in ELEMENTWISE:
                apply = getattr(np, function.removeprefix("np."))
                if len(arguments) > getattr(apply, "nin", 2 if "round" in function else 3):
                    raise TypeError(f"{function} has too many arguments")  # one would be `out`
                return apply(*arguments, **named)
            if caller is None:
                raise TypeError(f"{function} is for ordinary terms only")
            return caller(node, arguments, named)

        with np.errstate(all="ignore"):
            return value(self.tree)


@cache
def expression(text: str) -> Expression:
    """Checks an expression. Raises `ValueError` if it is malformed or unsafe."""
    tree, aliases = syntax_tree(text)
    for node in _walk(tree):
        _check(node)
    return Expression(tree, aliases)
