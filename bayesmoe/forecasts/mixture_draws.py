"""Draws of one mixture of experts, and simulating its responses from them."""

from collections.abc import Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import cast

import numpy as np
import pandas as pd

from bayesmoe.data.columns.checked import column_label, has_column, numbers
from bayesmoe.data.columns.rows import Rows
from bayesmoe.errors import ModelError, already_checked
from bayesmoe.experts.distributions.mixture import Truncated
from bayesmoe.forecasts.cover import ForecastRequest
from bayesmoe.forecasts.distinct_rows import DistinctRows, class_probabilities
from bayesmoe.forecasts.draws import Draws, ModelDraws
from bayesmoe.forecasts.one_mixture import MixtureConditional, read_conditional
from bayesmoe.forecasts.targets import count_behind
from bayesmoe.likelihood.description.description import Description
from bayesmoe.likelihood.description.model import Model
from bayesmoe.likelihood.description.response import Key, columns_of, label_of
from bayesmoe.likelihood.parameters.layout import Layout
from bayesmoe.likelihood.schema.observations import conditions, window
from bayesmoe.numerics.arrays import Array
from bayesmoe.numerics.vectorised import normalise

#: The two ends of each row's truncation window.
type Window = tuple[Array, Array]


def blank_rows(model: Model, count: int) -> pd.DataFrame:
    """That many rows with an exposure of 1, for a model that can draw all its other columns."""
    responses = model.responses.values()
    drawn = {name for key in model.responses for name in columns_of(key)}
    ones = {name for response in responses for name in (response.exposure, response.averaged)}
    written = {name for response in responses for name in (response.censored, response.upper)}
    lacking = [name for name in model.columns if name not in drawn | ones | written]
    if lacking or count < 0:
        raise ModelError(
            f"The model has no distribution for {', '.join(lacking) or 'a negative count'}, so it "
            "cannot draw whole rows. Pass rows that hold the covariates."
        )
    names = sorted(name for name in ones - drawn if name)
    return pd.DataFrame(dict.fromkeys(names, 1.0), index=range(count))


@dataclass(frozen=True, eq=False)
class Simulation:
    """One replicate: a single `theta`, (1, entries), serves every row.

    Values fall inside each row's truncation window, unless `ground_up`.
    """

    layout: Layout
    theta: Array
    rng: np.random.Generator
    ground_up: bool

    def draw(self, frame: pd.DataFrame, keys: list[Key], probabilities: Array) -> pd.DataFrame:
        """A copy of the rows with the responses `keys` drawn, given each class's probability."""
        frame = frame.copy()
        if not len(frame):
            return frame.assign(**{name: np.zeros(0) for key in keys for name in columns_of(key)})
        responses = self.layout.model.responses
        truncated = [key for key in keys if responses[key].is_truncated and not self.ground_up]
        windows = {key: window(frame, responses[key]) for key in truncated}
        classes = self._draw_classes(frame, probabilities, windows)
        for key in _in_drawing_order(self.layout.model, keys):
            values = self._draw_response(frame, key, classes, windows.get(key))
            self._write(frame, key, values)
        return frame

    def _draw_classes(
        self, frame: pd.DataFrame, probabilities: Array, windows: dict[Key, Window]
    ) -> Array:
        """Each row's class, given that its responses fell inside their truncation windows."""
        with np.errstate(divide="ignore"):
            logs = np.log(probabilities)
        for key, ends in windows.items():
            if self.layout.model.responses[key].claims:  # its window hides claims, not policies
                continue
            conditional = self._conditional(frame, key)
            for classes in self.layout.alike:
                expert = conditional.expert(self.theta, key, classes)
                logs[classes] += Truncated(expert, *ends).log_mass[0]
        shares = normalise(logs, 0)[0]
        if np.isnan(shares).any():
            raise ModelError("The model gives a truncation window probability 0.")
        passed = (shares.cumsum(0) < self.rng.random(len(frame))).sum(0)
        return np.minimum(passed, self.layout.classes - 1)

    def _conditional(self, frame: pd.DataFrame, key: Key) -> MixtureConditional:
        """The model conditional on the columns that one response reads."""
        model = self.layout.model
        with already_checked():  # drawn, not mistyped
            rows = self.layout.schema.read(model, frame, (), [key])
        known = {key: conditions(frame, model.responses[key])}
        return MixtureConditional(self.layout, rows, conditions=known)

    def _draw_response(
        self, frame: pd.DataFrame, key: Key, classes: Array, ends: Window | None
    ) -> Array:
        """One response's values, (columns, rows), from each row's class."""
        response = self.layout.model.responses[key]
        values = np.empty((len(columns_of(key)), len(frame)))
        for j in np.unique(classes):
            rows = np.flatnonzero(classes == j)
            conditional = self._conditional(frame.iloc[rows], key)
            expert = conditional.expert(self.theta, key, np.array([j]))
            source = Truncated(expert, ends[0][rows], ends[1][rows]) if ends else expert
            drawn = source.random(self.rng, (1, 1, len(rows))).reshape(len(values), -1)
            exposure = conditional.conditions_of(key).exposure
            values[:, rows] = drawn if exposure is None else np.where(exposure > 0, drawn, 0.0)
        count = response.claims or response.averaged
        if count and has_column(frame, count):
            can_be_zero = all(expert.covers(np.zeros(1))[0] for expert in response.listed)
            values[:, numbers(frame, count) == 0] = 0.0 if can_be_zero else np.nan
        return values

    def _write(self, frame: pd.DataFrame, key: Key, values: Array) -> None:
        """Puts a response's values (columns, rows) into `frame`, as uncensored."""
        response = self.layout.model.responses[key]
        levels = self.layout.schema.outcomes.get(label_of(key))
        for name, column in zip(columns_of(key), values):
            if response.listed[0].discrete and np.isfinite(column).all():
                column = column.astype(np.int64)
            frame[column_label(frame, name) or name] = (
                pd.Index(levels).take(column) if levels else column
            )
        if response.censored:
            frame[response.censored] = False
        if response.upper:
            frame[response.upper] = values[0]


def _in_drawing_order(model: Description, keys: list[Key]) -> list[Key]:
    """The responses, each after those that its formulas or its averaging read."""
    key_of_column = {name: key for key in keys for name in columns_of(key)}
    needs = {}
    for key in keys:
        response = model.responses[key]
        read = [response.averaged, response.claims, *model.read_by(key)]
        needs[key] = [key_of_column[name] for name in read if name in key_of_column]
    try:
        return list(TopologicalSorter(needs).static_order())
    except CycleError:
        raise ModelError("The responses are regressed on each other in a circle.") from None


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
        probabilities = np.zeros((self.layout.classes, 0))
        if data:
            unconditional = MixtureConditional(self.layout, Rows(np.ones(len(frame))))
            probabilities = unconditional.class_probabilities(self.theta[:1])[0]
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
    assert all(isinstance(member, MixtureDraws) for member in draws.members)
    rows = DistinctRows.read(draws, frame, request, extras, weights)
    return cast(DistinctRows[MixtureConditional], rows)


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
