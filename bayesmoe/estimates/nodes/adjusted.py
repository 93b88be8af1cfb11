"""The node that `at` and `averaged` put over an estimate: its scenarios, draws and estimate."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
import pandas as pd
from scipy import special

from bayesmoe.data.claims.experience import Experience, Path
from bayesmoe.data.columns.bad_rows import Gaps
from bayesmoe.data.columns.checked import (
    UserTable,
    column,
    column_label,
    factorized,
    has_column,
    with_columns,
)
from bayesmoe.data.columns.levels import Level
from bayesmoe.errors import ModelError, already_checked
from bayesmoe.estimates.nodes.estimate import (
    Branch,
    DrawPicker,
    Estimate,
    MixtureEstimate,
    from_plain,
)
from bayesmoe.estimates.nodes.saved import Groups, Plain, SavedFile
from bayesmoe.estimates.nodes.stack import StackEstimate
from bayesmoe.experts.distributions.mixture import Mixture
from bayesmoe.forecasts.conditional import Conditional, counting, expected_claims, mixed
from bayesmoe.forecasts.cover import ForecastRequest, RowLayer, terms_of
from bayesmoe.forecasts.draws import Draws, ModelDraws
from bayesmoe.forecasts.targets import Target, names_of
from bayesmoe.inference.sampling.diagnostics import Diagnostics
from bayesmoe.likelihood.description.model import Model
from bayesmoe.numerics.arrays import Array

_MOST_CROSSED = 1024  # bounds the time, since each scenario costs a whole forecast
#: Bounds the memory: all scenarios' experts are held at once, so past this many the batches shrink.
_SCENARIOS_AT_FULL_SIZE = 8


@dataclass(frozen=True, eq=False)
class Scenarios:
    """Some combinations of values, each with a share. The fields are plain JSON.

    Attributes:
        values: For each column, its value in every scenario.
        notes: What was done to make them, in words.
    """

    values: dict[str, list[Level | None]]
    shares: list[float]
    notes: list[str]

    def __len__(self) -> int:
        return len(self.shares)

    @cached_property
    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self.values)

    def set_in(self, frame: pd.DataFrame, chosen: Array | int) -> pd.DataFrame:
        """The rows under one scenario, or each row under its own."""
        chosen = np.broadcast_to(chosen, len(frame))
        return with_columns(
            frame, {name: self.table[name].array.take(chosen) for name in self.values}
        )

    def crossed(self, other: "Scenarios") -> "Scenarios":
        """The Cartesian product with scenarios of other columns."""
        if len(self) * len(other) > _MOST_CROSSED:
            raise ModelError(
                f"Averaged one after the other, {' and '.join([*self.values, *other.values])} have "
                f"{len(self) * len(other):,} combinations. Round them, or average them in one call."
            )
        mine, theirs = np.divmod(np.arange(len(self) * len(other)), len(other))
        values = {name: [values[at] for at in mine] for name, values in self.values.items()}
        values |= {name: [values[at] for at in theirs] for name, values in other.values.items()}
        shares = np.outer(self.shares, other.shares).ravel().tolist()
        return Scenarios(values, shares, [*self.notes, *other.notes])


@dataclass(eq=False)
class AveragedConditional(Conditional):
    """The mixture over several scenarios (Fung, Badescu and Lin 2019, Proposition 4.3).

    Rows × scenarios may not fit in memory, so it keeps the table, and reads it a chunk at a time.

    Attributes:
        checked: The model on the rows under the first scenario; and for a size, its count's.
    """

    draws: "AdjustedDraws"
    frame: pd.DataFrame
    request: ForecastRequest
    per_claim: RowLayer | None
    per_period: RowLayer | None
    checked: list[Conditional]

    def __post_init__(self) -> None:
        self.given = self.checked[0].given
        self.classes = self.checked[0].classes

    @property
    def width(self) -> int:
        return self.classes * -(-len(self.draws.scenarios) // _SCENARIOS_AT_FULL_SIZE)

    def __len__(self) -> int:
        return len(self.frame)

    def arrays(self) -> list[Array]:
        # Rows that are alike under one scenario are so under all, but for entangled columns.
        entangled = [name for name in self.draws.entangled if has_column(self.frame, name)]
        codes = [factorized(column(self.frame, name), name)[0] for name in entangled]
        return [*(array for each in self.checked for array in each.arrays()), *codes]

    def take(self, index: Array | slice) -> Self:
        return replace(
            self,
            frame=self.frame.iloc[index],
            per_claim=self.per_claim and self.per_claim.take(index),
            per_period=self.per_period and self.per_period.take(index),
            checked=[each.take(index) for each in self.checked],
        )

    def gaps(self) -> Gaps:
        gaps = self.checked[0].gaps()
        return {
            key: mask for key, mask in gaps.items() if key[0] not in self.draws.scenarios.values
        }

    def varies(self, target: Target) -> bool:
        return True

    @cached_property
    def _copied(self) -> Array:
        """The rows' positions, once for each scenario."""
        return np.tile(np.arange(len(self)), len(self.draws.scenarios))

    @already_checked()
    def _under_each_scenario(self, request: ForecastRequest) -> list[Conditional]:
        count = len(self.draws.scenarios)
        chosen = np.arange(count).repeat(len(self))
        copies = self.draws.scenarios.set_in(self.frame.iloc[self._copied], chosen)
        all_at_once = self.draws.inner.conditional(copies, request)
        return [all_at_once.take(slice(k * len(self), (k + 1) * len(self))) for k in range(count)]

    @cached_property
    def cases(self) -> list[Conditional]:
        """The model on these rows, under each scenario."""
        cover = replace(
            self.request.cover,
            per_claim=terms_of(self.per_claim, self._copied),
            per_period=terms_of(self.per_period, self._copied),
        )
        return self._under_each_scenario(replace(self.request, cover=cover))

    @property
    def scenarios(self) -> list[tuple[float, Conditional]]:
        return list(zip(self.draws.scenarios.shares, self.cases))

    @cached_property
    def _counted_cases(self) -> list[Conditional]:
        of_counts = counting(self.draws.model, self.request)
        return self._under_each_scenario(of_counts) if of_counts else []

    def _log_weights(self, theta: Array) -> Array:
        """Each scenario's log share plus any history's log-likelihood, (scenarios, draws, rows)."""
        logs = np.log(self.draws.scenarios.shares)[:, None, None]
        if not self.request.given_names:
            return logs
        return logs + np.array(
            [case.log_history(theta) for case in self._counted_cases or self.cases]
        )

    def _weights(self, theta: Array) -> list[Array]:
        """Each scenario's posterior probability, (draws or 1, 1, rows or 1)."""
        return list(special.softmax(self._log_weights(theta), axis=0)[:, :, None])

    def log_history(self, theta: Array) -> Array:
        return special.logsumexp(self._log_weights(theta), axis=0)

    def class_probabilities(self, theta: Array) -> Array:
        by_case = [case.class_probabilities(theta) for case in self.cases]
        weighted = (weight * found for weight, found in zip(self._weights(theta), by_case))
        return np.asarray(sum(weighted))

    def impossible(self, theta: Array) -> Array:
        return np.any([case.impossible(theta) for case in self.cases], axis=0)

    def forecast(self, theta: Array, target: Target) -> Mixture:
        losses = [case.forecast(theta, target) for case in self.cases]
        weights = self._weights(theta)
        of_counts = counting(self.draws.model, self.request)
        if of_counts:
            (count,) = names_of(of_counts.cover.target)
            claims = [expected_claims(case, theta, count) for case in self._counted_cases]
            weights = [weight * number for weight, number in zip(weights, claims)]
        return mixed(weights, losses)


@dataclass(frozen=True, eq=False)
class AdjustedDraws(ModelDraws):
    """The draws `theta` of a model, whose forecasts are mixed over the `scenarios`.

    Attributes:
        inner: What forecasts under one scenario. It is always given this `theta`, not its own.
        entangled: The columns that some term reads in one piece with one of the scenarios'.
    """

    inner: ModelDraws
    scenarios: Scenarios
    entangled: tuple[str, ...]

    @property
    def model(self) -> Model:
        return self.inner.model

    @property
    def unadjusted(self) -> ModelDraws:
        """The same draws, of the model that reads every column."""
        return replace(self.inner, theta=self.theta)

    @property
    def rating_factors(self) -> list[str]:
        return [name for name in self.model.rating_factors if name not in self.scenarios.values]

    def conditional(self, frame: pd.DataFrame, request: ForecastRequest) -> Conditional:
        cover = request.cover
        for name in self.scenarios.values:
            if name in cover.columns:
                raise ModelError(
                    f"{name} was set or averaged out, so it cannot be a deductible or a limit too. "
                    "Give a number, or the policies' own amounts in a column of another name."
                )
        first = self.inner.conditional(self.scenarios.set_in(frame, 0), request)
        if len(self.scenarios) == 1:
            return first
        checked = [first]
        of_counts = counting(self.model, request)
        if of_counts:
            checked.append(self.inner.conditional(self.scenarios.set_in(frame, 0), of_counts))
        read = [*self.model.columns, *([cover.exposure] if isinstance(cover.exposure, str) else [])]
        return AveragedConditional(
            self,
            frame.loc[:, frame.columns.isin([column_label(frame, name) for name in read])],
            request,
            RowLayer.read(cover.per_claim, frame, "claim_"),
            RowLayer.read(cover.per_period, frame, ""),
            checked,
        )

    def _under_drawn_scenarios(
        self, data: pd.DataFrame | int, rng: np.random.Generator
    ) -> pd.DataFrame:
        if not isinstance(data, pd.DataFrame):
            raise ModelError("After `at` or `averaged`, `simulate` takes rows, and not a number.")
        chosen = rng.choice(len(self.scenarios), len(data), p=self.scenarios.shares)
        return self.scenarios.set_in(data, chosen)

    def simulate(
        self, data: pd.DataFrame | int, rng: np.random.Generator, ground_up: bool
    ) -> pd.DataFrame:
        return self.unadjusted.simulate(self._under_drawn_scenarios(data, rng), rng, ground_up)

    def simulate_claims(
        self, frame: pd.DataFrame, rng: np.random.Generator, ground_up: bool
    ) -> pd.DataFrame:
        rows = self._under_drawn_scenarios(frame, rng)
        return self.unadjusted.simulate_claims(rows, rng, ground_up)


@dataclass(frozen=True, eq=False)
class AdjustedEstimate(Estimate, kinds=("adjusted",)):
    """Forecasts under `scenarios`. All that concerns the fit itself is the `inner` estimate's."""

    inner: Estimate
    scenarios: Scenarios

    def to_plain(self, group: str, arrays: Groups) -> Plain:
        inner = self.inner.to_plain(group, arrays)
        return {"kind": "adjusted", "scenarios": asdict(self.scenarios), "of": inner}

    @classmethod
    def from_plain(cls, plain: Plain, file: SavedFile) -> "AdjustedEstimate":
        return cls(from_plain(plain["of"], file), Scenarios(**plain["scenarios"]))

    def mixed_cases(self, policies: Experience) -> Iterator[tuple[float, Estimate, Experience]]:
        for position, share in enumerate(self.scenarios.shares):
            in_scenario = partial(self.scenarios.set_in, chosen=position)
            yield share, self.inner, policies.map_frames(in_scenario)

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
