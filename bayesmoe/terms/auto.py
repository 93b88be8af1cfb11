"""`auto(a, b, …)`: a curve of each number, pooled levels of each factor, and all their pairs."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from math import comb

from bayesmoe.terms.axes import Learner
from bayesmoe.terms.base import TERMS, Call, Term

MOST_PAIRS = 120  # those of 16 columns


@dataclass(frozen=True, eq=False)
class Auto(Term, function="auto"):
    """Only a shorthand: it learns the terms that it stands for."""

    arity = (1, 100)

    @classmethod
    def check_options(cls, call: Call) -> None:
        if call.words or call.options not in ((), (("pairs", True),), (("pairs", False),)):
            raise ValueError(f"{call} takes columns, and then pairs=False or nothing")
        pairs = comb(len(call.arguments), 2) * dict(call.options).get("pairs", True)
        if pairs > MOST_PAIRS:
            raise ValueError(
                f"auto makes {pairs} pairs of its {len(call.arguments)} columns, and may make "
                f"{MOST_PAIRS}. Write pairs=False, and add the pairs that matter with ti()"
            )

    @classmethod
    def learn(cls, call: Call, data: Learner) -> Sequence[Term]:
        calls = [Call("|" if data.is_factor(own) else "s", (own,)) for own in call.arguments]
        if dict(call.options).get("pairs", True):
            calls += [Call("ti", pair) for pair in combinations(call.arguments, 2)]
        return [term for own in calls for term in TERMS[own.function].learn(own, data)]
