"""Draws of one mixture of experts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesmoe.data.columns.rows import Rows
from bayesmoe.errors import ModelError
from bayesmoe.forecasts.distinct_rows import DistinctRows, class_probabilities
from bayesmoe.forecasts.draws import Draws, ModelDraws
from bayesmoe.forecasts.one_mixture import MixtureConditional
from bayesmoe.forecasts.reading import read_conditional
from bayesmoe.forecasts.request import ForecastRequest
from bayesmoe.forecasts.simulation import Simulation, blank_rows
from bayesmoe.forecasts.targets import count_behind
from bayesmoe.likelihood.description.description import Description
from bayesmoe.likelihood.description.response import Key, columns_of
from bayesmoe.likelihood.parameters.layout import Layout
from bayesmoe.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class MixtureDraws(ModelDraws):
    """Each θ is laid out as `layout` says."""

    layout: Layout

    @property
    def model(self) -> Description:
        return self.layout.model

    def conditional(self, frame: pd.DataFrame, request: ForecastRequest) -> MixtureConditional:
        return read_conditional(self.layout, frame, request)

    def simulate(
        self, data: pd.DataFrame | int, rng: np.random.Generator, ground_up: bool
    ) -> pd.DataFrame:
        simulation = Simulation(self.layout, self.theta[:1], rng, ground_up)
        if isinstance(data, pd.DataFrame):
            return simulation.draw(data, self.model.outcomes, self._probabilities(data, ()))
        frame = blank_rows(self.model, data)
        unconditional = MixtureConditional(self.layout, Rows(np.ones(len(frame))))
        probabilities = unconditional.class_probabilities(self.theta[:1])[0] if data else None
        return simulation.draw(frame, [*self.model.covariates, *self.model.outcomes], probabilities)

    def simulate_sizes(
        self, frame: pd.DataFrame, key: Key, rng: np.random.Generator
    ) -> pd.DataFrame:
        """The rows with one per-claim response drawn, given the claims that they have recorded."""
        count = count_behind(self.model, columns_of(key)[0])
        probabilities = self._probabilities(frame, [count] if count else [])
        simulation = Simulation(self.layout, self.theta[:1], rng, ground_up=False)
        return simulation.draw(frame, [key], probabilities)

    def simulate_claims(
        self, frame: pd.DataFrame, rng: np.random.Generator, ground_up: bool
    ) -> pd.DataFrame:
        raise ModelError(
            "Single claims need a FrequencySeverity model. This one draws a row's responses, "
            "which `simulate` gives."
        )

    def _probabilities(self, frame: pd.DataFrame, given: Sequence[Key]) -> Array:
        """The class probabilities under the first θ, (classes, rows)."""
        first = Draws((MixtureDraws(self.theta[:1], self.layout),))
        rows = DistinctRows.read(first, frame, ForecastRequest(given=given))
        return class_probabilities(rows).to_numpy().T


def read_mixtures(
    draws: Draws,
    frame: pd.DataFrame,
    request: ForecastRequest,
    extras: Sequence[Array] = (),
    weights: Array | None = None,
) -> DistinctRows[MixtureConditional]:
    """As `DistinctRows.read`, for draws whose every member is of a single mixture."""
    conditionals = []
    for member in draws.members:
        assert isinstance(member, MixtureDraws)
        conditionals.append(member.conditional(frame, request))
    return DistinctRows.merging(draws, conditionals, frame.index, extras, weights)


def read_observed(draws: Draws, frame: pd.DataFrame) -> DistinctRows[MixtureConditional]:
    """Rows with all their responses, as a fit of a single mixture would read them."""
    request = ForecastRequest(given=draws.model.outcomes, selected=True)
    return read_mixtures(draws, frame, request)


def log_likelihoods(
    rows: DistinctRows[MixtureConditional], span: slice, given_covariates: bool
) -> Array:
    """The log-likelihoods (draws, rows) of a chunk of what `read_observed` gave.

    With `given_covariates`, a cluster-weighted model leaves out its covariates' own density.
    """

    def pointwise(conditional: MixtureConditional, theta: Array) -> Array:
        given = conditional.layout.model.covariates if given_covariates else ()
        return conditional.shard.pointwise(theta, given)

    return rows.over_draws(pointwise, span)
