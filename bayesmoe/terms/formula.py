"""A formula's text, split into its ordinary terms and those of their own kind, such as `s(age)`."""

import ast
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

from bayesmoe.errors import ModelError
from bayesmoe.terms.base import TERMS, Call
from bayesmoe.terms.expressions import QUOTED, source_of, syntax_tree
from bayesmoe.terms.ordinary import Ordinary, ordinary

LONGEST_FORMULA = 5000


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
        """Its ordinary terms."""
        return ordinary(self.plain)

    @property
    def empty(self) -> bool:
        """Whether it has no term, not even an intercept."""
        return not (self.calls or self.ordinary.terms)

    @property
    def columns(self) -> tuple[str, ...]:
        """Every column that it reads."""
        others = (name for call in self.calls for name in call.columns)
        return tuple(dict.fromkeys([*self.ordinary.columns, *others]))

    def written_terms(self) -> list[str]:
        """Its terms but the intercept, each spelt as it would be in a formula."""
        plain = [text for term, (text, _) in self.ordinary.terms.items() if term != "1"]
        return plain + [str(call) for call in self.calls]


def _blanked(text: str) -> str:
    """The text with whatever is quoted hidden, so that its signs are not taken for operators."""
    return QUOTED.sub(lambda match: "_" * len(match[0]), text)


def _split(text: str, signs: str) -> Iterator[str]:
    """Cuts before each of these signs that is outside all brackets."""
    depth, start = 0, 0
    for at, character in enumerate(_blanked(text)):
        depth += (character in "([{") - (character in ")]}")
        if character in signs and depth == 0:
            yield text[start:at]
            start = at
    yield text[start:]


def _pooled(inside: str) -> Call | None:
    left, *right = _split(inside, "|")
    if not right:
        return None
    if left.strip() != "1" or len(right) > 1:
        raise ValueError(f"({inside}) is not offered. Write (1 | g), and ti(x, g) for slopes by g")
    names = (own.lstrip("/").strip() for own in _split(right[0][1:], "/"))
    return Call("|", tuple(source_of(*syntax_tree(name)) for name in names))


def _call(text: str) -> Call | None:
    """The term of its own kind that a summand is, if it is one."""
    blank = _blanked(text)
    found = re.fullmatch(r"(\w*)\s*\((.*)\)", blank, re.DOTALL)
    if found and len(list(_split(text, ":*/^%"))) == 1:
        if not found[1]:
            return _pooled(text[1:-1])
        if found[1] in TERMS:
            tree, aliases = syntax_tree(text)
            if not isinstance(tree, ast.Call):
                raise ValueError(f"{text} is malformed")
            words = [a.value for a in tree.args if isinstance(a, ast.Constant)]
            options = {str(k.arg): ast.literal_eval(k.value) for k in tree.keywords}
            columns = [source_of(a, aliases) for a in tree.args if not isinstance(a, ast.Constant)]
            return Call(found[1], tuple(columns), tuple(words), tuple(options.items()))
    for name in set(re.findall(r"(?<![\w.])(\w+)\s*\(", blank)) & TERMS.keys():
        raise ValueError(
            f"{name}() is a term on its own, joined by +. For an interaction, use ti()"
        )
    return None


def _parse(text: str) -> Formula:
    plain, calls = [], list[Call]()
    for summand in _split(text, "+-"):
        call = _call(summand.lstrip("+-").strip())
        if call is None:
            plain.append(summand)
        elif summand.startswith("-"):
            raise ValueError(f"{call} cannot be subtracted")
        elif call in calls:
            raise ValueError(f"{call} is given twice")
        else:
            TERMS[call.function].check(call)
            calls.append(call)
    rest = "".join(plain).strip()
    formula = Formula(
        text if not calls else f"1 {rest}" if rest[:1] in "+-" else rest, tuple(calls)
    )
    if not formula.ordinary.terms and any(TERMS[call.function].learnt for call in calls):
        raise ValueError("its terms are measured from an intercept, so it needs one")
    return formula


_cached = cache(_parse)


def parse(text: str) -> Formula:
    """Check a formula. Raises `ModelError` if it is malformed, unsafe or past the limits."""
    if not isinstance(text, str) or not text.strip():
        raise ModelError(f"A formula is text such as 'age + region', or '1', not {text!r}.")
    if len(text) > LONGEST_FORMULA:
        raise ModelError(f"A formula may have {LONGEST_FORMULA:,} characters, not {len(text):,}.")
    try:
        return _cached(text)
    except (ValueError, TypeError, RecursionError, MemoryError) as error:
        reason = (str(error).splitlines() or ["it is malformed"])[0].rstrip(".")
        raise ModelError(f"The formula {text[:200]!r} is refused: {reason}.") from None


def joined(first: str, second: str) -> str:
    """The formula with the terms of both."""
    both = parse(first), parse(second)
    terms = dict.fromkeys(term for formula in both for term in formula.written_terms())
    return " + ".join(["1" if any(own.ordinary.intercept for own in both) else "0", *terms])
