"""`auto(a, b, …)`: a curve of each number, pooled levels of each factor, and all their pairs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from math import comb

from bayesmoe.formulas.axes import Learner
from bayesmoe.formulas.terms.base import TERMS, Call, Term
from bayesmoe.formulas.terms.curves import Smooth
from bayesmoe.formulas.terms.pooled import Pooled
from bayesmoe.formulas.terms.surfaces import Interaction

#: The most interactions that `auto` makes: those of 16 columns.
MOST_PAIRS = 120


def _wants_pairs(call: Call) -> bool:
    return bool(dict(call.options).get("pairs", True))


@dataclass(frozen=True, eq=False)
class Auto(Term, function="auto"):
    """Only a shorthand: it learns the terms that it stands for."""

    arity = (1, 100)

    @classmethod
    def check_options(cls, call: Call) -> None:
        known = all(name == "pairs" and value in (True, False) for name, value in call.options)
        if call.words or not known:
            raise ValueError(f"{call} takes columns, and then pairs=False or nothing")
        pairs = comb(len(call.arguments), 2)
        if _wants_pairs(call) and pairs > MOST_PAIRS:
            raise ValueError(
                f"auto makes {pairs} pairs of its {len(call.arguments)} columns, and may make "
                f"{MOST_PAIRS}. Write pairs=False, and add the pairs that matter with ti()"
            )

    @classmethod
    def learn(cls, call: Call, data: Learner) -> Sequence[Term]:
        terms: list[Term] = []
        for argument in call.arguments:
            function = "|" if data.is_factor(argument) else "s"
            (term,) = TERMS[function].learn(Call(function, (argument,)), data)
            assert isinstance(term, Pooled | Smooth)
            terms.append(replace(term, optional=True))
        if _wants_pairs(call):
            pairs = list(combinations(call.arguments, 2))
            for pair in pairs:
                (interaction,) = Interaction.learn(Call("ti", pair), data)
                assert isinstance(interaction, Interaction)
                terms.append(replace(interaction, among=len(pairs)))
        return terms
