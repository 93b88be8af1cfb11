"""`(1 | g)` and `(1 | a/b)`: each level's effect, pooled towards 0 or towards its parent's."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from bayesmoe.formulas.axes import Learner, Levels
from bayesmoe.formulas.terms.base import Call, Group, Term

#: Few enough levels for the search to treat as an ordinary factor.
_SKETCHED_LEVELS = 30
#: Where the levels' standard deviation begins, before it is learnt.
_START_SCALE = 0.2


@dataclass(frozen=True, eq=False)
class Pooled(Term, function="|"):
    """A coefficient for each level, and one that no row informs for levels that were not seen.

    A nested term is one of these for each depth. A child belongs to its parent, so one name under
    two parents is two levels.

    Attributes:
        optional: Whether it may have no effect at all, as for a column of `auto`. Its scale is then
            learnt as a curve's are, and not sampled.
    """

    axes: tuple[Levels]
    optional: bool = False

    arity = (1, 4)

    @classmethod
    def learn(cls, call: Call, data: Learner) -> Sequence[Term]:
        terms = []
        for depth in range(1, len(call.arguments) + 1):
            factors = call.arguments[:depth]
            terms.append(cls(str(Call("|", factors)), (data.levels(*factors),)))
        return terms

    @cached_property
    def groups(self) -> list[Group]:
        return [
            Group(
                "levels",
                self.cell_count,
                start=_START_SCALE,
                uncertain=not self.optional,
                local=self.optional,
            )
        ]

    @cached_property
    def basis(self) -> None:
        return None

    @property
    def names(self) -> list[str]:
        return [f"{self.label}[{level}]" for level in self.cell_labels()]

    @property
    def sketch(self) -> int:
        return self.size if self.size <= _SKETCHED_LEVELS else 0
