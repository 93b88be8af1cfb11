"""What every result forecasts, whether it holds one set of parameters or many draws."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from bayesmoe.api.results.result import Result
from bayesmoe.data.claims.experience import Experience
from bayesmoe.data.columns.bad_rows import skipping_bad_rows
from bayesmoe.data.columns.checked import UserTable, as_frame, is_partitioned, without_rows
from bayesmoe.data.columns.covariates import quoting
from bayesmoe.errors import ModelError, require_choice
from bayesmoe.estimates.checks.densities import log_density
from bayesmoe.estimates.checks.goodness import GoodnessOfFit, one_count, one_response
from bayesmoe.forecasts import dependence, effects
from bayesmoe.forecasts.cover import Amount, Cover, ForecastRequest, LayerTerms
from bayesmoe.forecasts.distinct_rows import DistinctRows, class_probabilities
from bayesmoe.forecasts.draws import Draws
from bayesmoe.forecasts.measures import Forecast, Measured, Principle
from bayesmoe.forecasts.portfolio.portfolio import Portfolio, require_few_segments
from bayesmoe.forecasts.row_losses import RowLosses
from bayesmoe.forecasts.summary import Summary
from bayesmoe.forecasts.targets import ResponseName, target_of
from bayesmoe.numerics.parallel import remotely
from bayesmoe.numerics.seeds import Seed


@dataclass(frozen=True, eq=False)
class _Pricer:
    """Prices any rows under one cover. It holds no fitted rows, so it can travel to a cluster."""

    draws: Draws
    cover: Cover
    given: Sequence[str]
    predictive: bool
    principle: Principle
    interval: float
    every_draw: bool
    extrapolate: bool

    def __call__(self, frame: pd.DataFrame) -> Measured:
        losses = RowLosses(self.draws, frame, self.cover, self.given, self.predictive)
        with quoting(self.extrapolate):
            losses.check()
        return Forecast(losses).premium_by(self.principle, self.interval, self.every_draw)


class Forecasting(Result):
    """The verbs that forecast some rows, or set the forecasts against what was recorded."""

    def predict(
        self,
        data: UserTable,
        response: ResponseName = None,
        given: Sequence[str] = (),
        exposure: float | str | None = None,
        *,
        predictive: bool = False,
        claim_deductible: Amount = 0,
        claim_limit: Amount | None = None,
        extrapolate: bool = False,
    ) -> Forecast:
        """Each row's ground-up loss in a new period, from which to take any measure.

        Args:
            data: The rows to forecast.
            response: A name; a list, for their sum; or an `Aggregate`. By default the only
                response, or the total of a `FrequencySeverity`.
            given: Response columns that hold each policy's history. They update its classes.
            exposure: The new period's length, as a number or a column. By default the row's own,
                or else 1.
            predictive: Take measures of the posterior predictive distribution, which holds the
                parameters' uncertainty inside it, in place of a mean and interval over draws.
            claim_deductible: A number or a column. Each claim X of an `Aggregate` then
                pays min(max(X − claim_deductible, 0), claim_limit).
            claim_limit: Likewise, the most paid on each claim.
            extrapolate: Price a number that lies further outside the fitted range than that is
                wide. By default it makes a bad row, unless it is a trend's or an offset's.
        """
        per_claim = LayerTerms(claim_deductible, claim_limit)
        cover = Cover(target_of(self.model, response), exposure, per_claim)
        frame = as_frame(data).copy(deep=False)
        losses = RowLosses(self._estimate.draws, frame, cover, given, predictive)
        with quoting(extrapolate):
            losses.check()
        return Forecast(losses)

    def premium(
        self,
        data: UserTable,
        response: ResponseName = None,
        principle: str = "pure",
        loading: float = 0,
        deductible: Amount = 0,
        limit: Amount | None = None,
        given: Sequence[str] = (),
        *,
        exposure: float | str | None = None,
        level: float = 0.99,
        interval: float = 0.95,
        draws: bool = False,
        predictive: bool = False,
        claim_deductible: Amount = 0,
        claim_limit: Amount | None = None,
        on_error: str = "raise",
        extrapolate: bool = False,
    ) -> Measured:
        """The premium of each row for the payment Z = min(max(Y − deductible, 0), limit).

        | `principle` | Premium |
        |---|---|
        | `"pure"` | E Z |
        | `"expected_value"` | (1 + loading) E Z |
        | `"variance"` | E Z + loading · Var Z |
        | `"standard_deviation"` | E Z + loading · √Var Z |
        | `"value_at_risk"` | (1 + loading) · the quantile at `level` |
        | `"cte"` | (1 + loading) · the mean of the quantiles above `level` |

        `deductible` and `limit` are numbers or columns. Returns `estimate`, and from a posterior
        `lower` and `upper`. A Dask DataFrame gives one, lazily. See `predict` for the rest.
        With `on_error="skip"`, a bad row gets no price, and a `reason` in a further column.
        """
        require_choice("`on_error`", on_error, ("raise", "skip"))
        per_claim = LayerTerms(claim_deductible, claim_limit)
        per_period = LayerTerms(deductible, limit)
        cover = Cover(target_of(self.model, response), exposure, per_claim, per_period)
        chosen = Principle.named(principle, loading, level)
        pricer = _Pricer(
            self._estimate.draws, cover, given, predictive, chosen, interval, draws, extrapolate
        )
        if on_error == "skip" and (
            draws or not (per_claim.follows_rows and per_period.follows_rows)
        ):
            raise ModelError(
                "on_error='skip' takes amounts as numbers or columns, and gives no draws."
            )
        price = partial(skipping_bad_rows, pricer) if on_error == "skip" else pricer
        if is_partitioned(data) and not draws:
            return data.map_partitions(partial(remotely, price), meta=price(without_rows(data)))
        return price(as_frame(data))

    def portfolio(
        self,
        data: UserTable,
        response: ResponseName = None,
        given: Sequence[str] = (),
        exposure: float | str | None = None,
        *,
        by: str | None = None,
        seed: int | None = 0,
        weights: str | None = None,
        claim_deductible: Amount = 0,
        claim_limit: Amount | None = None,
        extrapolate: bool = False,
    ) -> Portfolio:
        """The distribution of the rows' total loss, and of each segment's in the column `by`.

        `weights` counts each row's policies. By default it is the fit's column, if the rows have
        it.
        """
        rows = self._estimate.user_rows(as_frame(data), weights)
        require_few_segments(rows.frame, by)
        forecast = self.predict(
            rows.frame,
            response,
            given,
            exposure,
            claim_deductible=claim_deductible,
            claim_limit=claim_limit,
            extrapolate=extrapolate,
        )
        return Portfolio(forecast, by, seed, rows.weights)

    def log_density(
        self, data: UserTable, claims: UserTable | None = None, *, conditional: bool = False
    ) -> pd.Series:
        """Each row's log-likelihood, claims included; from a posterior, its log predictive one.

        For a cluster-weighted model, `conditional=True` gives the responses' part alone, given the
        covariates. That is the figure to set against any other family.
        """
        policies = self._estimate.split(Experience.of(data), claims)
        logs = log_density(self._estimate, policies, conditional)
        return pd.Series(logs, policies.frame.index, name="log_density")

    def class_probabilities(self, data: UserTable, given: Sequence[str] = ()) -> pd.DataFrame:
        """Each row's probability of each class, given its covariates and the responses `given`.

        A policy's classes are its frequency's. Those of a claim are in `parts["severity"]`.
        """
        request = ForecastRequest(given=given)
        return class_probabilities(DistinctRows.read(self._estimate.draws, as_frame(data), request))

    def simulate(
        self, data: UserTable | int, seed: Seed = None, *, ground_up: bool = False
    ) -> pd.DataFrame:
        """The rows with their responses drawn. One draw of the parameters serves all rows.

        Values are uncensored, and fall inside each row's truncation window unless `ground_up`.
        If `data` is a number, that many whole rows are drawn, covariates too. A
        `FrequencySeverity` gives each policy's count and amount, as `join` would.
        """
        rows = int(data) if isinstance(data, int | np.integer) else as_frame(data)
        return self._estimate.draws.simulate(rows, seed, ground_up)

    def simulate_claims(
        self, data: UserTable, seed: Seed = None, *, ground_up: bool = False
    ) -> pd.DataFrame:
        """A row per claim, under its policy's label. `simulate` sums these, given that seed."""
        return self._estimate.draws.simulate_claims(as_frame(data), seed, ground_up)

    def dependence(
        self,
        data: UserTable,
        responses: Sequence[str] | None = None,
        measure: str = "correlation",
        *,
        overall: bool = False,
        interval: float = 0.95,
    ) -> pd.DataFrame:
        """The `"covariance"`, `"correlation"`, `"kendall"` or `"spearman"` of two responses.

        It is given each row's covariates, or with `overall` it is over all the rows. The rank
        measures count a tie as neither concordant nor discordant.
        """
        draws = self._estimate.draws
        return dependence.dependence(draws, as_frame(data), responses, measure, overall, interval)

    def effect(
        self,
        data: UserTable,
        covariates: str | Sequence[str],
        measure: effects.EffectMeasure = "mean",
        response: ResponseName = None,
        *,
        kind: str = "partial",
        interval: float = 0.95,
    ) -> pd.DataFrame:
        """The average of a measure over the rows, for each value of one or two covariates.

        Args:
            data: The rows to average over.
            covariates: A number is taken at up to 80 values across its range; at 12, if it is the
                second or `kind` is `"observed"`.
            measure: A moment's name, or a function such as `lambda loss: loss.quantile(0.99)`.
            response: As in `predict`.
            kind: `"partial"` sets the first covariate to each value in a sample of 1,000 rows,
                and holds the rest. `"observed"` averages the rows that have the value.
            interval: The share of the draws between `lower` and `upper`.
        """
        summary = Summary(self._estimate.is_point, interval)
        values, labels = effects.effect_draws(
            self._estimate.draws, as_frame(data), covariates, measure, response, kind
        )
        return summary.table(values, labels)

    def contrasts(
        self,
        data: UserTable,
        covariate: str,
        measure: effects.EffectMeasure = "mean",
        response: ResponseName = None,
        *,
        kind: str = "partial",
        interval: float = 0.95,
    ) -> pd.DataFrame:
        """The difference in `effect` for each pair of levels, and its chance of being positive."""
        summary = Summary(self._estimate.is_point, interval)
        effects.require_few_contrasts(as_frame(data), covariate)
        values, labels = effects.effect_draws(
            self._estimate.draws, as_frame(data), covariate, measure, response, kind
        )
        return effects.contrasts(values, labels, summary)

    def count_table(
        self,
        data: UserTable | None = None,
        response: ResponseName = None,
        most: int | None = None,
        *,
        claims: UserTable | None = None,
    ) -> pd.DataFrame:
        """Observed against expected rows for each count, with each one's part of χ².

        The last row holds `most` and above; by default, it starts where five rows are expected.
        """
        name = one_count(self.model, response)
        check = GoodnessOfFit.of(self._estimate, name, data, claims, expanded=False)
        return check.count_table(most)

    def residuals(
        self,
        data: UserTable | None = None,
        response: ResponseName = None,
        seed: Seed = None,
        *,
        claims: UserTable | None = None,
    ) -> pd.Series:
        """Randomised quantile residuals, which are standard normal if the model is right.

        Of the fitted rows, one of weight 3 gets three. Those of a severity are of its claims.
        """
        name = one_response(self.model, response)
        check = GoodnessOfFit.of(self._estimate, name, data, claims, data is None, seed)
        return check.residuals()
