"""From a list of rating factors to formulas."""

import ast
from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import comb

from bayesmoe.errors import ModelError
from bayesmoe.formulas.expressions import function_of, syntax_tree, written
from bayesmoe.formulas.terms import parse
from bayesmoe.formulas.terms.auto import MOST_PAIRS
from bayesmoe.formulas.terms.formula import split_outside_brackets


@dataclass(frozen=True)
class Factors:
    """Rating factors, each spelt as in a formula.

    Attributes:
        learnt: Columns and `C` of columns, which go into `auto`.
        terms: Other terms, which are used as written.
        offsets: The `offset` terms, which scale the frequency and not the severity.
        notes: What the data said of how columns are to be read.
    """

    learnt: tuple[str, ...]
    terms: tuple[str, ...]
    offsets: tuple[str, ...]
    notes: tuple[str, ...] = ()

    @classmethod
    def read(cls, entries: Sequence[str], columns: Sequence[str]) -> "Factors":
        """From `factor_entries`. An entry among the `columns` is a column, however it is spelt."""
        learnt, terms, offsets = [], [], []
        for entry in entries:
            if entry in columns or not any(sign in entry for sign in "(`:*"):
                learnt.append(written(entry))
                continue
            calls = parse(entry).calls
            if any(call.function == "offset" for call in calls):
                offsets.append(entry)
            elif not calls and _is_column(entry):
                learnt.append(entry)
            else:
                terms.append(entry)
        return cls(tuple(learnt), tuple(terms), tuple(offsets))

    def of_period(self, pairs: bool = True) -> str:
        """The formula of a period's count or total, with pairs if wanted and not too many."""
        pairs = pairs and comb(len(self.learnt), 2) <= MOST_PAIRS
        return self._formula(pairs, self.offsets)

    def of_claim(self) -> str:
        """The formula of a claim's size. Claims are too few to show pairs."""
        return self._formula(pairs=False, offsets=())

    def without(self, columns: Sequence[str]) -> "Factors":
        """The factors less some of the `learnt` ones."""
        return replace(self, learnt=tuple(entry for entry in self.learnt if entry not in columns))

    def with_codes(self, column: str) -> "Factors":
        """The factors with one of the `learnt` columns as a factor, in its place."""
        learnt = (f"C({entry})" if entry == column else entry for entry in self.learnt)
        return replace(self, learnt=tuple(dict.fromkeys(learnt)))

    def _formula(self, pairs: bool, offsets: tuple[str, ...]) -> str:
        arguments = [*self.learnt] if pairs else [*self.learnt, "pairs=False"]
        auto = [f"auto({', '.join(arguments)})"] if self.learnt else []
        return " + ".join([*auto, *self.terms, *offsets]) or "1"


def _is_column(entry: str) -> bool:
    """Whether the entry is a name in backticks, or `C` of a name with no options."""
    try:
        tree, _ = syntax_tree(entry)
    except ValueError:  # such as Age:Zone, which is a formula but no expression
        return False
    if isinstance(tree, ast.Call):
        return function_of(tree) == "C" and len(tree.args) == 1 and not tree.keywords
    return isinstance(tree, ast.Name)


def factor_entries(factors: str | Sequence[str]) -> list[str]:
    """The entries of a list, or of text such as `"Age, s(Long, Lat)"`."""
    if isinstance(factors, str):
        factors = [piece.removeprefix(",") for piece in split_outside_brackets(factors, ",")]
    if not (isinstance(factors, Sequence) and all(isinstance(entry, str) for entry in factors)):
        raise ModelError(f"`factors` is text such as 'Age, C(Zone)', not {factors!r}.")
    entries = [entry.strip() for entry in factors if entry.strip()]
    if not entries:
        raise ModelError("Name some rating factors, such as 'Age, C(Zone)'.")
    for entry in entries:
        if entries.count(entry) > 1:
            raise ModelError(f"The factor {entry} is given twice.")
    return entries
