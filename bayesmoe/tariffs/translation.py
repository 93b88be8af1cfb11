"""An offset's arithmetic, spelt in another language: a spreadsheet's, or a database's."""

import ast
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

from bayesmoe.errors import ModelError
from bayesmoe.formulas.expressions import expression, function_of

_COMPARISONS = {
    ast.Eq: "=",
    ast.NotEq: "<>",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
}
_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*"}
_SAME_NAME = ("exp", "abs", "sin", "cos")
_LOG_BASES = {"log2": 2, "log10": 10}


class Language(ABC):
    """Spells arithmetic as text. What has no value, such as the logarithm of 0, is `nothing`."""

    nothing: str
    logarithm = "LN"

    @abstractmethod
    def number(self, value: float) -> str:
        """A constant."""

    @abstractmethod
    def choice(self, condition: str, if_true: str, otherwise: str) -> str:
        """One of two values."""

    @abstractmethod
    def floor(self, value: str) -> str:
        """The greatest integer up to a value."""

    def only_if(self, condition: str, value: str) -> str:
        return self.choice(condition, value, self.nothing)

    def clipped(self, value: str, low: str, high: str) -> str:
        return self.choice(f"{value} < {low}", low, self.choice(f"{value} > {high}", high, value))

    def exponential(self, offset: str, columns: Mapping[str, str]) -> str:
        """exp(offset), where `columns` spells each column's number."""
        parsed = expression(offset)
        tree = parsed.tree
        names = {
            node.id: columns[parsed.column_of(node)]
            for node in ast.walk(tree)
            if isinstance(node, ast.Name) and parsed.column_of(node) in parsed.columns
        }
        translator = _Translator(self, names, offset)
        if isinstance(tree, ast.Call) and function_of(tree) in ("log", "np.log"):
            return translator.positive(translator.value(tree.args[0]))
        return f"EXP({translator.value(tree)})"


@dataclass(frozen=True)
class _Translator:
    """Spells the nodes of one `offset`, whose identifiers have these `names` in the language."""

    language: Language
    names: dict[str, str]
    offset: str

    def positive(self, value: str) -> str:
        return self.language.only_if(f"{value} > 0", value)

    def value(self, node: ast.expr) -> str:
        """A node as a number. Truth is 1, and falsehood 0."""
        language = self.language
        if isinstance(node, ast.Name):
            return self.names[node.id]
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
            return language.number(float(node.value))
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
            operand = self.value(node.operand)
            return f"(0 - {operand})" if isinstance(node.op, ast.USub) else operand
        if isinstance(node, ast.BinOp):
            return self._operation(node)
        if isinstance(node, ast.Compare) and len(node.ops) == 1:
            left, right = self.value(node.left), self.value(node.comparators[0])
            condition = f"{left} {_COMPARISONS[type(node.ops[0])]} {right}"
            return language.choice(condition, language.number(1), language.number(0))
        if isinstance(node, ast.Call) and not node.keywords:
            return self._call(node)
        raise self._unknown(node)

    def _operation(self, node: ast.BinOp) -> str:
        left, right = self.value(node.left), self.value(node.right)
        if type(node.op) in _OPERATORS:
            return f"({left} {_OPERATORS[type(node.op)]} {right})"
        if isinstance(node.op, ast.Pow):
            is_integer = isinstance(node.right, ast.Constant) and isinstance(node.right.value, int)
            base = left if is_integer else self.language.only_if(f"{left} >= 0", left)
            return f"POWER({base}, {right})"
        quotient = f"({left} / {self.language.only_if(f'{right} <> 0', right)})"
        if isinstance(node.op, ast.Div):
            return quotient
        if isinstance(node.op, ast.FloorDiv):
            return self.language.floor(quotient)
        raise self._unknown(node)

    def _call(self, node: ast.Call) -> str:
        language = self.language
        function = function_of(node).removeprefix("np.")
        first, *others = map(self.value, node.args)
        if function in _SAME_NAME:
            return f"{function.upper()}({first})"
        if function in _LOG_BASES:
            return f"({self._log(first)} / {language.number(math.log(_LOG_BASES[function]))})"
        match function:
            case "I":
                return first
            case "log":
                return self._log(first)
            case "log1p":
                return self._log(f"(1 + {first})")
            case "sqrt":
                return f"SQRT({language.only_if(f'{first} >= 0', first)})"
            case "square":
                return f"({first} * {first})"
            case "floor":
                return language.floor(first)
            case "ceil":
                return f"(0 - {language.floor(f'(0 - {first})')})"
            case "minimum":
                return language.choice(f"{first} > {others[0]}", others[0], first)
            case "maximum":
                return language.choice(f"{first} < {others[0]}", others[0], first)
            case "clip":
                return language.clipped(first, *others)
            case "where":
                return language.choice(f"{first} <> 0", *others)
        raise self._unknown(node)

    def _log(self, value: str) -> str:
        return f"{self.language.logarithm}({self.positive(value)})"

    def _unknown(self, node: ast.expr) -> ModelError:
        return ModelError(
            f"A workbook or a query cannot work out {ast.unparse(node)}, in offset({self.offset}). "
            "Make that a column of the data, or save the tariff as JSON."
        )
