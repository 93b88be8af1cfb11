"""Draws of a model in which some columns are set, or are averaged over, and not read."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy import special

from bayesmoe.data.columns.bad_rows import Gaps
from bayesmoe.data.columns.checked import column, column_label, factorized, has_column
from bayesmoe.errors import ModelError, already_checked
from bayesmoe.experts.distributions.mixture import Mixture
from bayesmoe.forecasts.conditional import Conditional, counting, expected_claims, mixed
from bayesmoe.forecasts.cover import ForecastRequest, RowLayer, terms_of
from bayesmoe.forecasts.draws import ModelDraws
from bayesmoe.forecasts.scenarios import Scenarios
from bayesmoe.forecasts.targets import Target, names_of
from bayesmoe.likelihood.description.model import Model
from bayesmoe.numerics.arrays import Array

#: Batches of draws shrink once there are more scenarios than this, whose experts are held at once.
_SCENARIOS_AT_FULL_SIZE = 8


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


@dataclass(eq=False)
class AveragedConditional(Conditional):
    """The mixture over several scenarios (Fung, Badescu and Lin 2019, Proposition 4.3).

    Rows × scenarios may not fit in memory, so it keeps the table, and reads it a chunk at a time.

    Attributes:
        checked: The model on the rows under the first scenario; and for a size, its count's.
    """

    draws: AdjustedDraws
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

    @cached_property
    def _counted_cases(self) -> list[Conditional]:
        of_counts = counting(self.draws.model, self.request)
        return self._under_each_scenario(of_counts) if of_counts else []

    def _log_weights(self, theta: Array) -> Array:
        """Each scenario's log share, plus that of any history, (scenarios, draws, rows)."""
        logs = np.log(self.draws.scenarios.shares)[:, None, None]
        if not self.request.given_names:
            return logs
        return logs + np.array(
            [case.log_history(theta) for case in self._counted_cases or self.cases]
        )

    def _weights(self, theta: Array) -> list[Array]:
        """Each scenario's probability, (draws or 1, 1, rows or 1)."""
        return list(special.softmax(self._log_weights(theta), axis=0)[:, :, None])

    def log_history(self, theta: Array) -> Array:
        return special.logsumexp(self._log_weights(theta), axis=0)

    def class_probabilities(self, theta: Array) -> Array:
        by_case = [case.class_probabilities(theta) for case in self.cases]
        return sum(weight * found for weight, found in zip(self._weights(theta), by_case))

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
