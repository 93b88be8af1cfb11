"""A formula's text, split into its ordinary terms and those of their own kind, such as `s(age)`."""

import ast
import re
from dataclasses import dataclass
from functools import cache

from bayesmoe.errors import ModelError
from bayesmoe.formulas.expressions import QUOTED, source_of, syntax_tree
from bayesmoe.formulas.terms.base import TERMS, Call
from bayesmoe.formulas.terms.ordinary import Ordinary, first_line, ordinary

#: The most characters of a formula, which bounds the work of checking one.
LONGEST_FORMULA = 5000
#: The most characters of a formula that an error quotes.
_LONGEST_QUOTE = 200

#: `function(…)`, or just `(…)`.
_BRACKETED = re.compile(r"(?P<function>\w*)\s*\(.*\)", re.DOTALL)
#: The name of a function that is called, unless it follows a dot.
_CALLED_NAME = re.compile(r"(?<![\w.])(\w+)\s*\(")
#: The operators that cross or nest ordinary terms.
_PRODUCT_SIGNS = ":*/^%"


@dataclass(frozen=True, eq=False)
class Formula:
    """A formula that is known to be safe.

    Attributes:
        plain: The text of its ordinary terms.
        calls: Its other terms, as written.
    """

    plain: str
    calls: tuple[Call, ...]

    @property
    def ordinary(self) -> Ordinary:
        return ordinary(self.plain)

    @property
    def empty(self) -> bool:
        """Whether it has no term, not even an intercept."""
        return not (self.calls or self.ordinary.terms)

    @property
    def columns(self) -> tuple[str, ...]:
        in_calls = (name for call in self.calls for name in call.columns)
        return tuple(dict.fromkeys([*self.ordinary.columns, *in_calls]))

    def written_terms(self) -> list[str]:
        """Its terms but the intercept, each spelt as it would be in a formula."""
        plain = [term.spelling for name, term in self.ordinary.terms.items() if name != "1"]
        return plain + [str(call) for call in self.calls]


def _blanked(text: str) -> str:
    """The text with whatever is quoted hidden, so that its signs are not taken for operators."""
    return QUOTED.sub(lambda match: "_" * len(match[0]), text)


def split_outside_brackets(text: str, signs: str) -> list[str]:
    """The text cut before each of these signs that is outside all brackets. The signs are kept."""
    pieces = []
    depth = 0
    start = 0
    for position, character in enumerate(_blanked(text)):
        if character in "([{":
            depth += 1
        elif character in ")]}":
            depth -= 1
        elif character in signs and depth == 0:
            pieces.append(text[start:position])
            start = position
    return [*pieces, text[start:]]


def _pooled_call(inside: str) -> Call | None:
    """The term `(1 | a/b)`, from the text inside its brackets. Without a bar, it is `None`."""
    left, *right = split_outside_brackets(inside, "|")
    if not right:
        return None
    if left.strip() != "1" or len(right) > 1:
        raise ValueError(f"({inside}) is not offered. Write (1 | g), and ti(x, g) for slopes by g")
    if len(split_outside_brackets(right[0], ":")) > 1:
        raise ValueError(f"({inside}) is not offered. Nest the factors with /, as in (1 | a/b)")
    nested = split_outside_brackets(right[0].removeprefix("|"), "/")
    factors = (piece.lstrip("/").strip() for piece in nested)
    return Call("|", tuple(source_of(*syntax_tree(factor)) for factor in factors))


def _function_call(function: str, text: str) -> Call:
    """A term such as `mo(years, "down")`, from its whole text."""
    tree, aliases = syntax_tree(text)
    if not isinstance(tree, ast.Call):
        raise ValueError(f"{text} is malformed")
    arguments = []
    words = []
    for node in tree.args:
        if isinstance(node, ast.Constant):
            words.append(node.value)
        else:
            arguments.append(source_of(node, aliases))
    options = {str(option.arg): ast.literal_eval(option.value) for option in tree.keywords}
    return Call(function, tuple(arguments), tuple(words), tuple(options.items()))


def _call_in(summand: str) -> Call | None:
    """The term of its own kind that a summand is, or `None` if it is ordinary."""
    blanked = _blanked(summand)
    bracketed = _BRACKETED.fullmatch(blanked)
    is_product = len(split_outside_brackets(summand, _PRODUCT_SIGNS)) > 1
    if bracketed and not is_product:
        function = bracketed["function"]
        if not function:
            return _pooled_call(summand[1:-1])
        if function in TERMS:
            return _function_call(function, summand)
    misplaced = [name for name in _CALLED_NAME.findall(blanked) if name in TERMS]
    if misplaced:
        raise ValueError(
            f"{misplaced[0]}() is a term on its own, joined by +. For an interaction, use ti()"
        )
    return None


@cache
def _parse(text: str) -> Formula:
    """The work of `parse`, which may raise any error of a parser."""
    ordinary_summands = []
    calls: list[Call] = []
    for summand in split_outside_brackets(text, "+-"):
        call = _call_in(summand.lstrip("+-").strip())
        if call is None:
            ordinary_summands.append(summand)
        elif summand.startswith("-"):
            raise ValueError(f"{call} cannot be subtracted")
        elif call in calls:
            raise ValueError(f"{call} is given twice")
        else:
            TERMS[call.function].check(call)
            calls.append(call)

    plain = text
    if calls:
        plain = "".join(ordinary_summands).strip()
        if not plain or plain.startswith(("+", "-")):
            plain = f"1 {plain}"
    if not ordinary(plain).terms and any(TERMS[call.function].learnt for call in calls):
        raise ValueError("its terms are measured from an intercept, so it needs one")
    return Formula(plain, tuple(calls))


def parse(text: str) -> Formula:
    """Check a formula. Raises `ModelError` if it is malformed, unsafe or past the limits."""
    if not isinstance(text, str) or not text.strip():
        raise ModelError(f"A formula is text such as 'age + region', or '1', not {text!r}.")
    if len(text) > LONGEST_FORMULA:
        raise ModelError(f"A formula may have {LONGEST_FORMULA:,} characters, not {len(text):,}.")
    try:
        return _parse(text)
    except (ValueError, TypeError, RecursionError, MemoryError) as error:
        quote = text[:_LONGEST_QUOTE]
        raise ModelError(f"The formula {quote!r} is refused: {first_line(error)}.") from None


def joined(first: str, second: str) -> str:
    """The formula with the terms of both."""
    formulas = [parse(first), parse(second)]
    terms = dict.fromkeys(term for formula in formulas for term in formula.written_terms())
    has_intercept = any(formula.ordinary.intercept for formula in formulas)
    return " + ".join(["1" if has_intercept else "0", *terms])
