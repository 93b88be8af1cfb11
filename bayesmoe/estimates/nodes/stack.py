"""The node that pools the draws of several posteriors."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from bayesmoe.data.claims.experience import Experience, matching_order
from bayesmoe.data.columns.checked import UserTable, column, has_column
from bayesmoe.errors import ModelError
from bayesmoe.estimates.nodes.estimate import Estimate, from_plain
from bayesmoe.estimates.nodes.saved import Groups, Plain, SavedFile
from bayesmoe.estimates.nodes.training import informative
from bayesmoe.forecasts.draws import Draws
from bayesmoe.inference.sampling.diagnostics import Diagnostics
from bayesmoe.likelihood.description.model import CountAndSize, Model
from bayesmoe.numerics.arrays import Array

#: A member with less weight than this barely moves a forecast, so it has no say in a verdict.
LEAST_WEIGHT = 0.01


def shared_columns(estimates: Sequence[Estimate], rows: Sequence[Experience]) -> list[str]:
    """The columns that all these estimates read of their `rows`, by which rows can be matched."""
    models = [estimate.model for estimate in estimates]
    shared = [
        name
        for name in models[0].columns
        if all(name in model.columns for model in models)
        and all(has_column(held.frame, name) for held in rows)
    ]
    totals = {model.amount for model in models if isinstance(model, CountAndSize) and model.totals}
    return [name for name in shared if name not in totals]  # others may hold means there


@dataclass(frozen=True, eq=False)
class StackEstimate(Estimate, kinds=("stack",)):
    """Each of its `members` has a share of the draws in proportion to its stacking weight."""

    names: tuple[Hashable, ...]
    members: tuple[Estimate, ...]
    weights: Array

    def to_plain(self, group: str, arrays: Groups) -> Plain:
        members = [
            {"name": name if isinstance(name, int) else str(name)}
            | member.to_plain(f"{group}_{position}", arrays)
            for position, (name, member) in enumerate(zip(self.names, self.members))
        ]
        return {"kind": "stack", "weights": self.weights.tolist(), "members": members}

    @classmethod
    def from_plain(cls, plain: Plain, file: SavedFile) -> "StackEstimate":
        names = tuple(member["name"] for member in plain["members"])
        members = tuple(from_plain(member, file) for member in plain["members"])
        return cls(names, members, np.array(plain["weights"]))

    def mixed_cases(self, policies: Experience) -> Iterable[tuple[float, Estimate, Experience]]:
        return [
            (len(member.draws) / len(self.draws), member, self.rows_of(name, policies))
            for name, member in self.drawn.items()
        ]

    @property
    def parts(self) -> dict[str, Estimate]:
        return {str(position): member for position, member in enumerate(self.members)}

    @cached_property
    def drawn(self) -> dict[str, Estimate]:
        """The `parts` that have any share of the draws, each thinned to its share."""
        total = min(len(member.draws) for member in self.members)
        counts = np.diff(np.rint(np.cumsum(self.weights) * total), prepend=0).astype(int)
        return {
            name: member.thinned(count)
            for (name, member), count in zip(self.parts.items(), counts)
            if count
        }

    @cached_property
    def draws(self) -> Draws:
        pooled = [draws for member in self.drawn.values() for draws in member.draws.members]
        return Draws(tuple(pooled))

    @property
    def model(self) -> Model:
        return self.draws.model

    @property
    def _heaviest(self) -> Estimate:
        return self.members[int(np.argmax(self.weights))]

    @property
    def lead(self) -> Estimate:
        return self._heaviest.lead

    @property
    def unadjusted(self) -> Estimate:
        if all(member.unadjusted is member for member in self.members):
            return self
        return replace(self, members=tuple(member.unadjusted for member in self.members))

    @property
    def notes(self) -> tuple[str, ...]:
        return self._heaviest.notes

    def at_mode(self) -> Estimate:
        return self._heaviest.at_mode()

    @cached_property
    def diagnostics(self) -> Diagnostics:
        faults = [
            f"{name}: {problem}"
            for name, member, weight in zip(self.names, self.members, self.weights)
            if weight >= LEAST_WEIGHT
            for problem in member.diagnostics.premium_problems
        ]
        shown = ", ".join(f"{name} {weight:.2f}" for name, weight in zip(self.names, self.weights))
        parameters = self.lead.diagnostics.parameters
        return Diagnostics("stack", parameters, faults=tuple(faults), notes=(f"Weights: {shown}.",))

    @cached_property
    def fitted_rows(self) -> Experience | None:
        if any(member.fitted_rows is None for member in self.members):
            return None
        rows = {
            name: informative(member.model, member.require_rows())
            for name, member in self.parts.items()
        }
        reference = rows[next(iter(self.drawn))]
        columns = shared_columns(self.members, list(rows.values()))
        for name, unordered in rows.items():
            rows[name] = unordered.take(matching_order(reference, unordered, columns))
        return self._joined(rows)

    def split(self, policies: Experience, claims: UserTable | None) -> Experience:
        return self._joined(
            {name: member.split(policies, claims) for name, member in self.parts.items()}
        )

    def _joined(self, rows: dict[str, Experience]) -> Experience:
        """The same policies as each member holds them, as one table with every member's columns."""
        whole = rows[next(iter(self.drawn))]
        for name, member in self.parts.items():
            frame = rows[name].frame
            for needed in member.model.columns:
                if has_column(frame, needed) and not has_column(whole.frame, needed):
                    whole = whole.with_columns({needed: column(frame, needed).array})
        owner = np.arange(len(whole))
        parts = {name: replace(part, owner=owner) for name, part in rows.items()}
        return replace(whole, parts=parts)

    def rows_of(self, name: str, experience: Experience) -> Experience:
        return experience.parts[name] if experience.parts else experience.as_part()

    def part_modelling(self, name: str, rows: Experience | None) -> tuple[Estimate, Experience]:
        holders = {}
        shares = {}
        for part, member in self.parts.items():
            of_member = None if rows is None else self.rows_of(part, rows)
            holders[part], shares[part] = member.part_modelling(name, of_member)
        if len({len(share) for share in shares.values()}) > 1:
            raise ModelError(
                f"Some of this stack's members have a row of {name} for each policy, and others "
                "for each claim. Check each of `posteriors` on its own."
            )
        stack = self.with_parts(holders)
        return stack, stack.require_rows() if rows is None else self._joined(shares)

    def part(self, name: str) -> Estimate:
        return replace(self, members=tuple(member.part(name) for member in self.members))

    def rows_of_part(self, name: str, experience: Experience) -> Experience:
        return self.members[0].rows_of_part(name, self.rows_of("0", experience))

    def with_parts(self, parts: dict[str, Estimate]) -> Self:
        return replace(self, members=tuple(parts.values()))
