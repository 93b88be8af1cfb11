"""The node that adds up several perils."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from bayesmoe.data.claims.experience import Experience
from bayesmoe.errors import DataError, ModelError
from bayesmoe.estimates.nodes.estimate import DrawPicker, Estimate
from bayesmoe.estimates.nodes.pair import PartMaker
from bayesmoe.estimates.nodes.training import informative
from bayesmoe.forecasts.draws import Draws
from bayesmoe.forecasts.peril_draws import PerilDraws
from bayesmoe.inference.sampling.diagnostics import Diagnostics
from bayesmoe.likelihood.description.perils import PerilSum


@contextmanager
def naming_peril(name: str) -> Iterator[None]:
    """Puts a peril's name before any error of the work on it."""
    try:
        yield
    except (DataError, ModelError) as error:
        error.args = (f"{name}: {error}",)
        raise


@dataclass(frozen=True, eq=False)
class PerilEstimate(Estimate):
    """The perils' draws stand side by side. Given those, their losses are independent.

    Attributes:
        policy_count: The weight of the fitted policies that have any exposure.
        mismatches: Those between the policies and the claims, and how each was settled.
        experience: The rows that were fitted, unless it came from a file.
    """

    perils: PerilSum
    estimates: dict[str, Estimate]
    policy_count: float
    mismatches: tuple[str, ...] = ()
    experience: Experience | None = None

    @classmethod
    def grow(cls, perils: PerilSum, experience: Experience, make: PartMaker) -> "PerilEstimate":
        """The node over the parts that `make` gives, each on the policies that cover it."""
        estimates = {}
        for name, pair in perils.parts.items():
            with naming_peril(name):
                estimates[name] = make(name, pair, perils.rows_of(name, experience))
            perils = perils.with_part(name, estimates[name].model)
        if not experience.parts:
            return cls(perils, estimates, float(experience.weights.sum()))
        policy_count = float(informative(perils, replace(experience, parts={})).weights.sum())
        return cls(perils, estimates, policy_count, experience.notes, experience)

    @property
    def model(self) -> PerilSum:
        return self.perils

    @property
    def parts(self) -> dict[str, Estimate]:
        return self.estimates

    @property
    def fitted_rows(self) -> Experience | None:
        return self.experience

    @property
    def notes(self) -> tuple[str, ...]:
        of_parts = [f"{name}: {note}" for name, part in self.parts.items() for note in part.notes]
        return (*self.mismatches, *of_parts)

    @cached_property
    def draws(self) -> Draws:
        members = {name: part.draws.members[0] for name, part in self.parts.items()}
        theta = np.hstack([member.theta for member in members.values()])
        first = next(iter(self.parts.values())).draws
        return replace(first, members=(PerilDraws(theta, self.perils, members),))

    @property
    def diagnostics(self) -> Diagnostics:
        return Diagnostics.of_parts(
            {" ".join(path): leaf.diagnostics for path, leaf in self.leaves().items()}
        )

    def rows_of(self, name: str, experience: Experience) -> Experience:
        return self.perils.rows_of(name, experience)

    def part_modelling(self, name: str, rows: Experience | None) -> tuple[Estimate, Experience]:
        first = next(iter(self.parts))
        raise ModelError(f"Each peril has a model of its own. Check one, such as parts[{first!r}].")

    def with_parts(self, parts: dict[str, Estimate]) -> Self:
        return replace(self, estimates=parts)

    def with_rows(self, experience: Experience) -> Self:
        parts = {
            name: part.with_rows(self.rows_of(name, experience))
            for name, part in self.parts.items()
        }
        return replace(self, estimates=parts, experience=experience)

    def with_draws(self, pick: DrawPicker) -> Self:
        return self.with_parts({name: part.with_draws(pick) for name, part in self.parts.items()})
