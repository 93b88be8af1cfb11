"""The node that `at` and `averaged` put over an estimate."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from bayesmoe.data.claims.experience import Experience, Path
from bayesmoe.data.columns.checked import UserTable
from bayesmoe.estimates.nodes.estimate import Branch, DrawPicker, Estimate, MixtureEstimate
from bayesmoe.estimates.nodes.stack import StackEstimate
from bayesmoe.forecasts.adjusted_draws import AdjustedDraws
from bayesmoe.forecasts.draws import Draws
from bayesmoe.forecasts.scenarios import Scenarios
from bayesmoe.inference.sampling.diagnostics import Diagnostics
from bayesmoe.likelihood.description.model import Model


def adjusted(estimate: Estimate, scenarios: Scenarios) -> Estimate:
    """The estimate whose forecasts are under these scenarios, as well as under any that it had."""
    if isinstance(estimate, StackEstimate):
        members = {name: adjusted(member, scenarios) for name, member in estimate.parts.items()}
        return estimate.with_parts(members)
    if isinstance(estimate, AdjustedEstimate):
        return AdjustedEstimate(estimate.inner, estimate.scenarios.crossed(scenarios))
    return AdjustedEstimate(estimate, scenarios)


def adjusted_like(original: Estimate, estimate: Estimate) -> Estimate:
    """An estimate under the scenarios of the `original`, if that has any."""
    if isinstance(original, AdjustedEstimate):
        return adjusted(estimate, original.scenarios)
    return estimate


@dataclass(frozen=True, eq=False)
class AdjustedEstimate(Estimate):
    """It forecasts under `scenarios`. All that concerns the fit itself is the `inner` one's."""

    inner: Estimate
    scenarios: Scenarios

    @property
    def model(self) -> Model:
        return self.inner.model

    @property
    def parts(self) -> dict[str, Estimate]:
        return {name: adjusted(part, self.scenarios) for name, part in self.inner.parts.items()}

    @property
    def lead(self) -> Estimate:
        return self.inner

    @property
    def unadjusted(self) -> Estimate:
        return self.inner

    @property
    def notes(self) -> tuple[str, ...]:
        return (*self.inner.notes, *self.scenarios.notes)

    @cached_property
    def draws(self) -> Draws:
        (member,) = self.inner.draws.members
        entangled = [
            name
            for leaf in self.leaves().values()
            for axis in leaf.layout.schema.axes.values()
            if not self.scenarios.values.keys().isdisjoint(axis.columns)
            for name in axis.columns
            if name not in self.scenarios.values
        ]
        under_scenarios = AdjustedDraws(member.theta, member, self.scenarios, tuple(entangled))
        return replace(self.inner.draws, members=(under_scenarios,))

    @property
    def fitted_rows(self) -> Experience | None:
        return self.inner.fitted_rows

    @property
    def diagnostics(self) -> Diagnostics:
        return self.inner.diagnostics

    def leaves(self) -> dict[Path, MixtureEstimate]:
        return self.inner.leaves()

    def branches(self, experience: Experience) -> Iterator[Branch]:
        return self.inner.branches(experience)

    def split(self, policies: Experience, claims: UserTable | None) -> Experience:
        return self.inner.split(policies, claims)

    def rows_of(self, name: str, experience: Experience) -> Experience:
        return self.inner.rows_of(name, experience)

    def part_modelling(self, name: str, rows: Experience | None) -> tuple[Estimate, Experience]:
        return self.inner.part_modelling(name, rows)

    def with_leaves(self, leaves: dict[Path, MixtureEstimate]) -> Self:
        return replace(self, inner=self.inner.with_leaves(leaves))

    def with_rows(self, experience: Experience) -> Self:
        return replace(self, inner=self.inner.with_rows(experience))

    def with_draws(self, pick: DrawPicker) -> Self:
        return replace(self, inner=self.inner.with_draws(pick))
