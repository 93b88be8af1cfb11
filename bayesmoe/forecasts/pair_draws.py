"""Draws of independent models of a count and of its claims' size, and how they forecast."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from bayesmoe.data.columns.bad_rows import Gaps
from bayesmoe.data.columns.checked import has_column, numbers, with_columns
from bayesmoe.data.columns.rows import Rows
from bayesmoe.errors import ModelError, Problems, already_checked, each_warning_once
from bayesmoe.experts import Expert
from bayesmoe.experts.distribution import Distribution
from bayesmoe.experts.distributions.mixture import Mixture
from bayesmoe.experts.distributions.totals import Aggregate
from bayesmoe.forecasts.cover import Cover, ForecastRequest, LayerTerms, RowLayer
from bayesmoe.forecasts.draws import Draws, ModelDraws
from bayesmoe.forecasts.measures import Forecast
from bayesmoe.forecasts.mixture_draws import MixtureDraws, blank_rows
from bayesmoe.forecasts.one_mixture import (
    MixtureConditional,
    paid,
    read_conditional,
    with_any_count,
)
from bayesmoe.forecasts.row_losses import RowLosses
from bayesmoe.forecasts.targets import Target, names_of, regressed_count
from bayesmoe.likelihood.description.pair import Pair
from bayesmoe.likelihood.description.response import Key
from bayesmoe.likelihood.parameters.layout import Layout
from bayesmoe.likelihood.schema.observations import window
from bayesmoe.numerics.arrays import Array


def _split_theta(theta: Array, frequency: Layout) -> tuple[Array, Array, Array]:
    """Draws of a pair's θ as the frequency's, the severity's, and the log factor on the count."""
    return theta[:, : frequency.size], theta[:, frequency.size : -1], theta[:, -1]


def reported_shares(pair: Pair, severity: Draws, policies: pd.DataFrame) -> Array:
    """The share of each policy's claims that fall in its window, (draws, policies)."""
    if pair.size.averaged:
        raise ModelError(
            "A mean of claims does not say which were reported. Pass the `claims` themselves."
        )
    low, high = window(policies, pair.size)
    sizes = Forecast(RowLosses(severity, policies, Cover((pair.amount,))))
    inside = sizes.cdf(high, draws=True) - sizes.cdf(np.nextafter(low, -np.inf), draws=True)
    return inside.to_numpy().reshape(len(severity), len(policies))


@dataclass(eq=False)
class PairConditional(MixtureConditional):
    """The frequency's mixture, each of whose classes has the whole mixture of `sizes`."""

    pair: Pair = field(kw_only=True)
    sizes: MixtureConditional = field(kw_only=True)

    @property
    def model(self) -> Pair:
        return self.pair

    def arrays(self) -> list[Array]:
        return [*super().arrays(), *self.sizes.arrays()]

    def take(self, index: Array | slice) -> Self:
        return replace(super().take(index), sizes=self.sizes.take(index))

    def gaps(self) -> Gaps:
        """Where both parts pool a column, the frequency's masks stand: it saw every level."""
        return self.sizes.gaps() | super().gaps()

    def varies(self, target: Target) -> bool:
        amount = self.pair.amount
        sizes_vary = bool(self.sizes.layout.gate.keys) or self.sizes.varies((amount,))
        return super().varies(target) or (sizes_vary and amount in names_of(target))

    def expert(self, theta: Array, key: Key, classes: Array) -> Expert:
        of_frequency, _, log_factor = _split_theta(theta, self.layout)
        count = super().expert(of_frequency, key, classes)
        return count.thinned(np.exp(log_factor[:, None, None])) if log_factor.any() else count

    def claim_size(self, theta: Array, total: Aggregate, classes: Array) -> Distribution:
        of_severity = _split_theta(theta, self.layout)[1]
        return self.sizes.forecast(of_severity, (total.severity,))

    def with_count(self, count: str, claims: int) -> Self:
        return replace(self, given=[], sizes=self.sizes.with_count(count, claims))

    def forecast(self, theta: Array, target: Target) -> Mixture:
        total = Aggregate(self.pair.count, self.pair.amount)
        if target != (total.severity,) or regressed_count(self.pair, total):
            return super().forecast(theta, target)
        size = paid(self.claim_size(theta, total, self.layout.alike[0]), self.per_period)
        return Mixture([(np.ones((len(theta), 1, len(self))), size)])


@dataclass(frozen=True, eq=False)
class PairDraws(ModelDraws):
    """Each θ is the frequency's, then the severity's, then the log of a factor on the count."""

    pair: Pair
    frequency: Layout
    severity: Layout
    severity_mode: Array

    @property
    def model(self) -> Pair:
        return self.pair

    @each_warning_once()
    def conditional(self, frame: pd.DataFrame, request: ForecastRequest) -> PairConditional:
        self._require_answerable(request)
        per_claim = RowLayer.read(request.cover.per_claim, frame, "claim_")
        per_period = RowLayer.read(request.cover.per_period, frame, "")
        with Problems() as problems:
            with problems.noted():
                counts = self._counts_conditional(frame, request)
            with problems.noted(), self._checking_sizes(request.cover.target):
                sizes = self._sizes_conditional(frame, request.cover.target)
        return PairConditional(
            counts.layout,
            counts.rows,
            counts.given,
            counts.conditions,
            per_claim,
            per_period,
            pair=self.pair,
            sizes=sizes,
        )

    def _checking_sizes(self, target: Target) -> AbstractContextManager[None]:
        """Leaves it to the frequency to warn of numbers out of range, if it reads them all.

        The range of the policies with claims is narrower, and would flag fitted policies.
        """
        numbers = self.severity.schema.quantities.keys()
        is_checked = target == self._total and numbers <= self.frequency.schema.quantities.keys()
        return already_checked() if is_checked else nullcontext()

    @property
    def _total(self) -> Aggregate:
        return Aggregate(self.pair.count, self.pair.amount)

    def _require_answerable(self, request: ForecastRequest) -> None:
        """Refuse what would need the two parts to depend on each other."""
        count, amount = names_of(self._total)
        targets = (self._total, (count,), (amount,), ())
        if amount in request.given_keys(self.pair) or request.cover.target not in targets:
            raise ModelError(
                f"Here {count} and {amount} are independent models. Forecast either or their "
                f"total, given at most {count}."
            )

    def _counts_conditional(
        self, frame: pd.DataFrame, request: ForecastRequest
    ) -> MixtureConditional:
        """The frequency conditional on the rows, of which a size alone may need nothing."""
        size_alone = request.cover.target == (self.pair.amount,)
        if size_alone and not regressed_count(self.pair, self._total):
            return MixtureConditional(self.frequency, Rows(np.ones(len(frame))))
        cover = replace(
            request.cover,
            target=(self.pair.count,),
            per_claim=LayerTerms(),
            per_period=LayerTerms(),
        )
        request = replace(request, cover=cover)
        if self.pair.size.is_truncated and request.given_keys(self.pair):
            return self._given_reported_count(frame, request)
        return read_conditional(self.frequency, frame, request)

    def _given_reported_count(
        self, frame: pd.DataFrame, request: ForecastRequest
    ) -> MixtureConditional:
        """The frequency given a history of the claims that were reported, as its fit read them."""
        count = self.pair.count
        exposure = self.frequency.model.responses[count].exposure
        if exposure and not self.pair.frequency.responses[count].exposure:
            frame = with_columns(frame, {exposure: 1.0})
        counts = read_conditional(self.frequency, frame, request)
        at_mode = Draws((MixtureDraws(self.severity_mode[None], self.severity),))
        shares = reported_shares(self.pair, at_mode, frame)[0]
        history = counts.rows.responses[count]
        reported = replace(history, exposure=history.exposure * shares)
        return replace(counts, rows=replace(counts.rows, responses={count: reported}))

    def _sizes_conditional(self, frame: pd.DataFrame, target: Target) -> MixtureConditional:
        """The severity of one claim conditional on the rows, if the target involves it."""
        amount = self.pair.amount
        if amount not in names_of(target):
            return MixtureConditional(self.severity, Rows(np.ones(len(frame))))
        if regressed_count(self.pair, self._total):
            frame = with_any_count(self.severity, frame, self.pair.count)
        sizes = read_conditional(self.severity, frame, ForecastRequest(Cover((amount,))))
        of_one_claim = replace(sizes.conditions[amount], averaged=None)
        return replace(sizes, conditions={amount: of_one_claim})

    def simulate(
        self, data: pd.DataFrame | int, rng: np.random.Generator, ground_up: bool
    ) -> pd.DataFrame:
        """The policies with a count and an amount drawn, as `Pair.split` would give them."""
        policies = data if isinstance(data, pd.DataFrame) else blank_rows(self.pair, data)
        claims, owner, counts = self._draw_claims(policies, rng, ground_up)
        totals = np.bincount(owner, numbers(claims, self.pair.amount), len(policies))
        if self.pair.size.averaged:
            totals = totals * counts
        amounts = totals if self.pair.totals else totals / np.where(counts > 0, counts, np.nan)
        return with_columns(policies, {self.pair.count: counts, self.pair.amount: amounts})

    def simulate_claims(
        self, frame: pd.DataFrame, rng: np.random.Generator, ground_up: bool
    ) -> pd.DataFrame:
        if self.pair.size.averaged:
            raise ModelError(
                "This severity is of each policy's mean claim, which `simulate` draws."
            )
        return self._draw_claims(frame, rng, ground_up)[0]

    def _draw_claims(
        self, policies: pd.DataFrame, rng: np.random.Generator, ground_up: bool
    ) -> tuple[pd.DataFrame, Array, Array]:
        """The severity's rows as drawn, each one's policy, and each policy's number of claims."""
        pair = self.pair
        of_frequency, of_severity, log_factor = _split_theta(self.theta[:1], self.frequency)
        exposed = self._with_exposure_times(policies, np.exp(log_factor[0]))
        drawn = MixtureDraws(of_frequency, self.frequency).simulate(exposed, rng, ground_up)
        counts = numbers(drawn, pair.count).astype(int)
        owner = np.repeat(np.arange(len(counts)), counts > 0 if pair.size.averaged else counts)
        claimants = with_columns(policies, {pair.count: counts}).iloc[owner]
        claims = MixtureDraws(of_severity, self.severity).simulate(claimants, rng, ground_up=True)
        if ground_up or not pair.size.is_truncated:
            return claims, owner, counts
        low, high = window(claims, pair.size)
        amounts = numbers(claims, pair.amount)
        reported = (amounts >= low) & (amounts <= high)
        return claims[reported], owner[reported], np.bincount(owner[reported], None, len(counts))

    def _with_exposure_times(self, policies: pd.DataFrame, factor: float) -> pd.DataFrame:
        """The policies with the count's exposure multiplied by `factor`."""
        name = self.frequency.model.responses[self.pair.count].exposure
        if factor == 1 or name is None:
            return policies
        years = numbers(policies, name) if has_column(policies, name) else 1.0
        return with_columns(policies, {name: factor * years})
