"""The description of several perils, each as a count and its claims' size."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from bayesmoe.data.claims.experience import Experience
from bayesmoe.data.claims.matching import Matching, match_claims
from bayesmoe.data.claims.perils import covering
from bayesmoe.data.columns.checked import numbers, refuse
from bayesmoe.data.columns.levels import loose_spelling, spelling
from bayesmoe.errors import DataError, ModelError, require_choice
from bayesmoe.likelihood.description.model import Model
from bayesmoe.likelihood.description.pair import CountAndSize, Pair
from bayesmoe.likelihood.description.response import Key, Response
from bayesmoe.numerics.arrays import Array

# What the sums are called where the perils' own columns have different names.
_ALL_CLAIMS, _ALL_AMOUNTS = "All claims", "All amounts"
#: Each holds its own rows of the policies. A package of covers has a few dozen at most.
_MOST_PERILS = 100


@dataclass(frozen=True, repr=False)
class PerilSum(CountAndSize):
    """Independent pairs, by the name of their peril. As a whole it is a count and a size too.

    Its count is that of all perils' claims, and its size that of a claim of any.

    Attributes:
        by: The column of the claims that names the peril.
        covered: For some perils, the column of the policies that says where each is insured.
    """

    perils: Mapping[str, Pair]
    by: str | None = None
    covered: Mapping[str, str] | None = None

    totals = True

    def __post_init__(self) -> None:
        self._spell_names()
        for name, pair in self.perils.items():
            if not isinstance(pair, Pair):
                raise ModelError(
                    f"The model of {name} is a FrequencySeverity or an AutoModel, not a "
                    f"{type(pair).__name__}."
                )
        pairs = {name: self._knowing_its_peril(name, pair) for name, pair in self.perils.items()}
        object.__setattr__(self, "perils", pairs)
        if len({pair.responses[pair.count].exposure for pair in pairs.values()}) > 1:
            raise ModelError("Give every peril's frequency the same column of `exposure`.")

    def _spell_names(self) -> None:
        """Checks the arguments, and makes text of the perils' names, which may be codes."""
        if not (isinstance(self.perils, Mapping) and self.perils):
            raise ModelError("The perils are a dict such as {'Theft': model, 'Glass': model}.")
        covered = self.covered or {}
        is_dict = isinstance(covered, Mapping)
        if not (is_dict and all(isinstance(name, str) for name in covered.values())):
            raise ModelError("`covered` names a column for a peril, as in {'Theft': 'HasTheft'}.")
        if not isinstance(self.by, str | None):
            raise ModelError(f"The claims' column of perils has a name; {self.by!r} is none.")
        perils = {spelling(name): model for name, model in self.perils.items()}
        if len(perils) > _MOST_PERILS:
            raise DataError(
                f"{self.by or 'The model'} has {len(perils):,} perils, and may have "
                f"{_MOST_PERILS}. Each gets a model of its own, so group them, or name another "
                "column."
            )
        _require_unlike(list(perils))
        for name in covered:
            require_choice("peril in `covered`", spelling(name), perils)
        object.__setattr__(self, "perils", perils)
        object.__setattr__(self, "covered", {spelling(name): covered[name] for name in covered})

    def _knowing_its_peril(self, name: str, pair: Pair) -> Pair:
        """So that a part's result, given the whole book's claims, takes only its own."""
        covered = self.cover_columns.get(name)
        return replace(
            pair, matching=replace(pair.matching, by=self.by, peril=name, covered=covered)
        )

    def __hash__(self) -> int:
        return hash(tuple(self.perils.items()))

    def __repr__(self) -> str:
        lines = []
        for name, model in self.perils.items():
            where = f", where {self.cover_columns[name]}" if name in self.cover_columns else ""
            lines.append(f"== {name}{where}\n{model}")
        return "\n".join(lines)

    @property
    def cover_columns(self) -> dict[str, str]:
        """`covered`, which may be empty."""
        return dict(self.covered or {})

    @property
    def parts(self) -> dict[str, Model]:
        return dict(self.perils)

    @property
    def _pairs(self) -> list[Pair]:
        return [pair for pair in self.parts.values() if isinstance(pair, Pair)]

    @property
    def matching(self) -> Matching:  # type: ignore[override]
        """How claims find their policies, which is the same for every peril."""
        return self._pairs[0].matching

    @property
    def count(self) -> str:
        names = {pair.count for pair in self._pairs}
        return names.pop() if len(names) == 1 else _ALL_CLAIMS

    @property
    def amount(self) -> str:
        names = {pair.amount for pair in self._pairs}
        return names.pop() if len(names) == 1 else _ALL_AMOUNTS

    @property
    def size(self) -> Response:
        """That of the peril whose claims are seen least fully."""
        sizes = [pair.size for pair in self._pairs]
        return max(
            sizes, key=lambda size: (size.is_truncated, size.incomplete, bool(size.averaged))
        )

    @property
    def responses(self) -> dict[Key, Response]:
        counts = [pair.responses[pair.count] for pair in self._pairs]
        count = max(counts, key=lambda response: response.incomplete)
        averaged = self.count if self.size.averaged else None
        size = replace(self.size, per_claim=self.count, averaged=averaged)
        return {self.count: count, self.amount: size}

    @property
    def rating_factors(self) -> list[str]:
        return list(dict.fromkeys(name for pair in self._pairs for name in pair.rating_factors))

    @property
    def columns(self) -> list[str]:
        of_perils = [name for pair in self._pairs for name in pair.columns]
        return list(dict.fromkeys([*of_perils, *self.cover_columns.values(), *self.responses]))  # type: ignore[list-item]

    def read_by(self, key: Key) -> list[str]:
        """Any count that a size is regressed on is its own peril's, and so is left out."""
        return self.rating_factors

    def replace(self, **changes: Pair) -> Self:
        """A model like this one, with other models for some perils."""
        for name in changes:
            require_choice("peril", name, self.perils)
        return replace(self, perils={**self.perils, **changes})

    def with_part(self, name: str, part: Model) -> Self:
        assert isinstance(part, Pair)
        return replace(self, perils={**self.perils, name: part})

    def covering(self, name: str, policies: pd.DataFrame) -> Array:
        """Which policies cover a peril."""
        return covering(policies, self.cover_columns.get(name))

    def rows_of(self, name: str, policies: Experience) -> Experience:
        """The policies that cover a peril."""
        if policies.parts:
            return policies.parts[name]
        return policies.as_part().where(self.covering(name, policies.frame))

    def split(self, policies: Experience, claims: pd.DataFrame | None) -> Experience:
        """The policies with the count and the total of all their claims, and each peril's rows."""
        policies = replace(policies, parts={})
        if claims is None:
            parts = {name: self._from_own_columns(name, policies) for name in self.perils}
            notes = tuple(note for part in parts.values() for note in part.notes)
        else:
            self._require_readable_claims()
            sought = [pair.sought for pair in self._pairs]
            matches = match_claims(policies.frame, claims, sought, self.by)
            policies = policies.grouped_by(self.matching.key[0])
            notes = tuple(matches[0].notes)
            parts = {}
            for (name, pair), found in zip(self.perils.items(), matches):
                rows = self.rows_of(name, policies)
                parts[name] = pair.with_claims(rows, found.among(rows.owner))
        parts = {name: replace(part, notes=()) for name, part in parts.items()}
        whole = policies.with_columns(self._sums(parts, len(policies)))
        return replace(whole, parts=parts, notes=notes)

    def _require_readable_claims(self) -> None:
        if self.by is None:
            raise ModelError("Name the column of the claims that holds their peril, as `by`.")
        if self.amount == _ALL_AMOUNTS:
            raise ModelError("The claims have one column of amounts, so name it in every severity.")

    def _from_own_columns(self, name: str, policies: Experience) -> Experience:
        """A peril's rows, from one table in which each peril has a count and an amount."""
        columns = [column for pair in self._pairs for column in (pair.count, pair.amount)]
        if len(set(columns)) < len(columns):
            raise DataError("These policies do not say which peril a loss is of. Pass `claims`.")
        pair = self.perils[name]
        is_stray = ~self.covering(name, policies.frame) & (numbers(policies.frame, pair.count) > 0)
        problem = f"{pair.count} is not 0 although {name} is not covered"
        refuse(policies.frame.index, is_stray, problem, "Correct the cover, or the count.")
        return pair.split(self.rows_of(name, policies), None)

    def _sums(self, parts: dict[str, Experience], policy_count: int) -> dict[str, Array]:
        """Each policy's count and total, over the perils' rows."""
        counts = np.zeros(policy_count)
        totals = np.zeros(policy_count)
        for name, rows in parts.items():
            pair = self.perils[name]
            counts[rows.owner] += numbers(rows.frame, pair.count)
            totals[rows.owner] += pair.total_losses(rows.frame)
        return {self.count: counts, self.amount: totals}


def _require_unlike(names: list[str]) -> None:
    """Refuses two spellings of one peril, which would each get a model and a cover."""
    seen: dict[str, str] = {}
    for name in names:
        other = seen.setdefault(loose_spelling(name), name)
        if other != name:
            raise DataError(
                f"The perils {other!r} and {name!r} differ only in case, blanks or leading zeros. "
                "Spell each peril in one way."
            )
