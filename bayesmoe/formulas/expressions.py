"""Arithmetic on columns, as it stands inside a formula: parsed, checked, and evaluated safely.

Formulas also arrive in flags and files, so an expression may hold only columns, constants,
arithmetic and the functions listed here. A name is a function where it is called, and a column
everywhere else, so any column's name works.
"""

import ast
import keyword
import operator
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any

import numpy as np

from bayesmoe.numerics.arrays import Array

#: Quoted text, or a column's name in backticks.
QUOTED = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`[^`]*`""")
#: Quoted text, or an identifier that is not called.
_QUOTED_OR_IDENTIFIER = re.compile(rf"{QUOTED.pattern}|[^\W\d]\w*(?![\w(])")

#: NumPy's functions that a formula may call, with or without `np.`.
ELEMENTWISE = (
    *("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "square", "sin", "cos", "tanh"),
    *("minimum", "maximum", "clip", "floor", "ceil", "round", "where", "digitize"),
)
#: formulaic's functions that turn one column into several.
BASES = ("poly", "bs", "cr", "cs", "cc")
#: formulaic's functions that learn something, such as knots, from the fitted rows.
STATEFUL = ("center", "scale", "standardize", *BASES)
#: The codings of a factor that `C` may be given.
CONTRASTS = ("contr.treatment", "contr.sum", "contr.helmert", "contr.diff", "Treatment", "Sum")
FUNCTIONS = (*ELEMENTWISE, *STATEFUL, "I", "C", "cut", *CONTRASTS)

#: The largest degree or df of a basis, so that a formula cannot ask for a huge matrix.
_MOST_BASES = 50
#: How many inputs the functions take that are no ufuncs, and so do not say it themselves.
_INPUT_COUNTS = {"round": 2, "clip": 3, "where": 3, "digitize": 3}

_OPERATORS: dict[type, Callable[..., Array]] = {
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
_ALLOWED_NODES = (
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.Name, ast.Call, ast.keyword),
    *(ast.List, ast.Tuple, ast.Load, *_OPERATORS),
)

#: The value of a part of an expression: a column, a user's constant, or an object of formulaic's.
type Value = Any
#: Applies a function that is not elementwise, given its call and its evaluated arguments.
type Caller = Callable[[ast.Call, list[Value], dict[str, Value]], Value]


def _is_identifier(word: str) -> bool:
    return word.isidentifier() and not keyword.iskeyword(word)


def written(name: str) -> str:
    """A column's name as a formula spells it: in backticks, unless it is an identifier."""
    return name if _is_identifier(name) else f"`{name}`"


def function_of(node: ast.AST) -> str:
    """The name of the function that a node calls. It is empty if the node is no call."""
    return ast.unparse(node.func) if isinstance(node, ast.Call) else ""


def _alias_for(column: str, aliases: Mapping[str, str], bare_words: set[str]) -> str:
    """An identifier like the column's name, which stands for nothing else in the text."""
    alias = "".join(letter if f"_{letter}".isidentifier() else "_" for letter in column)
    if not _is_identifier(alias):
        alias = f"_{alias}"
    while aliases.get(alias, column) != column or (alias in bare_words and alias != column):
        alias += "_"
    return alias


def syntax_tree(text: str) -> tuple[ast.expr, dict[str, str]]:
    """Python's tree of `text`, and the column for each identifier that replaced backticks."""
    aliases: dict[str, str] = {}
    bare_words = set(re.findall(r"\w+", QUOTED.sub("", text)))

    def without_backticks(match: re.Match[str]) -> str:
        quoted = match[0]
        if not quoted.startswith("`"):
            return quoted
        column = quoted[1:-1]
        alias = _alias_for(column, aliases, bare_words)
        aliases[alias] = column
        return f" {alias} "

    source = QUOTED.sub(without_backticks, text).strip()
    try:
        tree = ast.parse(source, mode="eval").body
    except SyntaxError:
        keywords = sorted(filter(keyword.iskeyword, bare_words))
        hint = "it is malformed"
        if keywords:
            hint = f"write a column such as {keywords[0]} in backticks"
        raise ValueError(f"{text!r} cannot be read: {hint}") from None
    # Python folds some letters in identifiers, such as the º of nº, but columns keep theirs.
    for word in filter(_is_identifier, [*bare_words, *aliases]):
        folded = unicodedata.normalize("NFKC", word)
        if folded != word:
            aliases[folded] = aliases.get(word, word)
    return tree, aliases


def source_of(node: ast.AST, aliases: Mapping[str, str]) -> str:
    """The text of any node of a `syntax_tree`, with the columns' names in place of `aliases`."""

    def restored(match: re.Match[str]) -> str:
        word = match[0]
        return written(aliases[word]) if word in aliases else word

    return _QUOTED_OR_IDENTIFIER.sub(restored, ast.unparse(node))


def _contrasts(call: ast.Call) -> list[ast.expr]:
    """The arguments of `C` that name a contrast, and so are no columns."""
    if function_of(call) != "C":
        return []
    options = [*call.args[1:], *(option.value for option in call.keywords)]
    names = [node for node in options if isinstance(node, ast.Name | ast.Attribute)]
    return [node for node in names if ast.unparse(node) in CONTRASTS]


def _operands(node: ast.AST) -> Iterator[ast.AST]:
    """A node's children, but for the names of functions and of contrasts."""
    skipped = [node.func, *_contrasts(node)] if isinstance(node, ast.Call) else []
    for child in ast.iter_child_nodes(node):
        content = child.value if isinstance(child, ast.keyword) else child
        if content not in skipped:
            yield child


def _walk(node: ast.AST) -> Iterator[ast.AST]:
    """A node and its operands at every depth. Each `ast.Name` among them is a column."""
    yield node
    for child in _operands(node):
        yield from _walk(child)


def _is_number(node: ast.AST) -> bool:
    """Whether an expression is a number or a column, so that arithmetic on it stays small."""
    if function_of(node) == "I":
        return all(map(_is_number, _operands(node)))
    if isinstance(node, ast.Constant):
        return not isinstance(node.value, str | bytes)
    return not isinstance(node, ast.List | ast.Tuple)


def _is_forbidden_keyword(node: ast.AST) -> bool:
    """Whether it is `**options`, a private option, or NumPy's `out`, which overwrites a column."""
    if not isinstance(node, ast.keyword):
        return False
    return node.arg is None or node.arg.startswith(("_", "out"))


def _check_call(call: ast.Call) -> None:
    """Refuses a function that is not listed, and a basis that is too large."""
    function = function_of(call)
    if function not in FUNCTIONS and function.removeprefix("np.") not in ELEMENTWISE:
        raise ValueError(f"{function!r} is not one of its functions: {', '.join(FUNCTIONS)}")
    if function not in BASES:
        return
    named_sizes = [option.value for option in call.keywords if option.arg in ("df", "degree")]
    for node in [*call.args[1:], *named_sizes]:
        size = node.value if isinstance(node, ast.Constant) else None
        if not isinstance(size, int) or size > _MOST_BASES:
            raise ValueError(f"{function} takes a degree or df of at most {_MOST_BASES}")


def _check_arithmetic(node: ast.BinOp) -> None:
    """Refuses what could grow without bound, such as `9**9**9` or `[0] * 10000000000`."""
    on_numbers = _is_number(node.left) and _is_number(node.right)
    columns = (part for part in _walk(node) if isinstance(part, ast.Name))
    constant_power = isinstance(node.op, ast.Pow) and not any(columns)
    if constant_power or not on_numbers:
        raise ValueError(f"{ast.unparse(node)!r} is not arithmetic on a column")


@dataclass(frozen=True, eq=False)
class Expression:
    """A checked expression. `expression(text)` makes one.

    Attributes:
        aliases: The column that an identifier of the `tree` stands for, where the two differ.
    """

    tree: ast.expr
    aliases: dict[str, str]

    def column_of(self, node: ast.Name) -> str:
        return self.aliases.get(node.id, node.id)

    def columns_in(self, node: ast.AST) -> tuple[str, ...]:
        """The columns that one of its nodes reads, each once, in order."""
        identifiers = (part for part in _walk(node) if isinstance(part, ast.Name))
        return tuple(dict.fromkeys(map(self.column_of, identifiers)))

    @property
    def columns(self) -> tuple[str, ...]:
        return self.columns_in(self.tree)

    @property
    def bare(self) -> str | None:
        """The column's name, if the expression is just one column."""
        return self.column_of(self.tree) if isinstance(self.tree, ast.Name) else None

    def _calls(self) -> list[ast.Call]:
        return [node for node in _walk(self.tree) if isinstance(node, ast.Call)]

    @property
    def functions(self) -> set[str]:
        """The functions that it calls, without `np.`."""
        return {function_of(call).removeprefix("np.") for call in self._calls()}

    @property
    def factors(self) -> set[str]:
        """The columns that it declares to be factors, with `C(column)`."""
        declared = [
            call.args[0] for call in self._calls() if function_of(call) == "C" and call.args
        ]
        return {self.column_of(node) for node in declared if isinstance(node, ast.Name)}

    def evaluate(self, data: Mapping[str, Array], caller: Caller | None = None) -> Value:
        """Its value on some columns. Any function that is not elementwise goes through `caller`."""
        with np.errstate(all="ignore"):
            return _Evaluator(self, data, caller).value(self.tree)


@dataclass(frozen=True)
class _Evaluator:
    """Evaluates the nodes of an expression on the columns in `data`."""

    expression: Expression
    data: Mapping[str, Array]
    caller: Caller | None

    def value(self, node: ast.expr) -> Value:
        if isinstance(node, ast.Constant):
            return node.value
        if isinstance(node, ast.Name):
            return self.data[self.expression.column_of(node)]
        if isinstance(node, ast.List | ast.Tuple):
            return [self.value(item) for item in node.elts]
        if isinstance(node, ast.UnaryOp):
            return _OPERATORS[type(node.op)](self.value(node.operand))
        if isinstance(node, ast.BinOp):
            return _OPERATORS[type(node.op)](self.value(node.left), self.value(node.right))
        if isinstance(node, ast.Compare):  # a chain such as `18 <= age < 25`, row by row
            sides = [self.value(side) for side in (node.left, *node.comparators)]
            links = zip(node.ops, sides, sides[1:])
            outcomes = (_OPERATORS[type(sign)](left, right) for sign, left, right in links)
            return reduce(np.logical_and, outcomes)
        assert isinstance(node, ast.Call), "no other node passes the check"
        return self._call(node)

    def _argument(self, node: ast.expr, call: ast.Call) -> Value:
        """The value of an argument of a call. That of a contrast is its name."""
        return ast.unparse(node) if node in _contrasts(call) else self.value(node)

    def _call(self, call: ast.Call) -> Value:
        function = function_of(call)
        arguments = [self._argument(node, call) for node in call.args]
        options = {str(option.arg): self._argument(option.value, call) for option in call.keywords}
        if function == "I":
            (inner,) = arguments
            return inner
        if function.removeprefix("np.") in ELEMENTWISE:
            return _elementwise(function, arguments, options)
        if self.caller is None:
            raise TypeError(f"{function} is for ordinary terms only")
        return self.caller(call, arguments, options)


def _elementwise(function: str, arguments: list[Value], options: dict[str, Value]) -> Value:
    """Calls one of NumPy's functions, by its name in a formula."""
    name = function.removeprefix("np.")
    numpy_function = getattr(np, name)
    is_ufunc = isinstance(numpy_function, np.ufunc)
    input_count = numpy_function.nin if is_ufunc else _INPUT_COUNTS[name]
    if len(arguments) > input_count:
        raise TypeError(f"{function} has too many arguments")  # one would be `out`
    return numpy_function(*arguments, **options)


@cache
def expression(text: str) -> Expression:
    """Checks an expression. Raises `ValueError` if it is malformed or unsafe."""
    tree, aliases = syntax_tree(text)
    for node in _walk(tree):
        if not isinstance(node, _ALLOWED_NODES) or _is_forbidden_keyword(node):
            raise ValueError(f"{ast.unparse(node) or type(node).__name__!r} is not allowed")
        if isinstance(node, ast.Call):
            _check_call(node)
        elif isinstance(node, ast.BinOp):
            _check_arithmetic(node)
    return Expression(tree, aliases)


def columns_read(texts: Iterable[str]) -> tuple[str, ...]:
    """The columns that some expressions read, each once, in order."""
    return tuple(dict.fromkeys(name for text in texts for name in expression(text).columns))
