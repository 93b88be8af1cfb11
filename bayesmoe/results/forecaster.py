"""What every result can do, whether it holds one set of parameters or many draws."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array
from bayesmoe.data.columns import as_frame, frequency_weights, is_partitioned
from bayesmoe.data.files import PathLike
from bayesmoe.data.lenient import skipping_bad_rows
from bayesmoe.distributions.totals import Aggregate
from bayesmoe.errors import DataError, ModelError, require_choice
from bayesmoe.forecast import book, dependence, effects, simulation
from bayesmoe.forecast.ensemble import Ensemble, Summary
from bayesmoe.forecast.goodness import Observed
from bayesmoe.forecast.measures import Forecast
from bayesmoe.forecast.members import Question
from bayesmoe.forecast.targets import target_of
from bayesmoe.parallel import remotely
from bayesmoe.plots import Plots
from bayesmoe.portfolio.portfolio import Portfolio
from bayesmoe.results.rating import Rating
from bayesmoe.results.saving import save
from bayesmoe.results.training import Training
from bayesmoe.seeds import stream
from bayesmoe.vectorised import normalise

_CHECK_DRAWS = 20  # goodness of fit pools this many draws, which is plenty for an average


def _priced(ensemble: Ensemble, question: Any, terms: Any, rows: pd.DataFrame) -> Any:
    return _forecast(ensemble, rows, *question).premium(*terms)


def _forecast(
    ensemble: Ensemble,
    rows: pd.DataFrame,
    response: Any,
    given: Any,
    exposure: Any,
    predictive: bool,
    per_claim: tuple[Any, Any],
) -> Forecast:
    target, (deductible, limit) = target_of(ensemble.model, response), per_claim
    layers = (
        {}
        if limit is None and np.isscalar(deductible) and deductible == 0
        else {"claim": per_claim}
    )
    if layers and not isinstance(target, Aggregate):
        raise ModelError(
            "A deductible or limit per claim needs the number of claims and their size: pass "
            "Aggregate(count, severity). For this response itself, use `deductible` and `limit`."
        )
    forecast = Forecast(ensemble, rows, target, given, exposure, predictive, _layers=layers)
    forecast._book().warn_of_gaps()  # and bad rows are refused now
    return forecast


class Forecaster(Rating):
    """The methods that `Fit`, `Posterior` and `Stack` share.

    Where `data` may be left out, it defaults to the rows that were fitted, unless loaded.
    """

    _ensemble: Ensemble
    _training: Training | None

    @property
    def model(self) -> Any:
        """The model that was fitted."""
        return self._ensemble.model

    def _trained(self, data: Any = None, weights: str | None = None) -> Training:
        if data is not None:
            return Training.read(self._ensemble.members[0].layout, data, weights)
        if self._training is None:
            raise DataError("This result holds no observed rows, so pass them as `data`.")
        return self._training

    def _groups(self) -> dict[str, Any]:
        """What a file holds for ArviZ."""
        return {}

    def _described(self, group: str, groups: dict[str, Any]) -> dict[str, Any]:
        """The result's JSON. Its arrays go into `groups`, under `group`."""
        raise NotImplementedError

    def _weights_in(self, frame: pd.DataFrame, weights: str | None = None) -> str | None:
        return weights or self._ensemble.members[0].layout.schema.weights_in(frame)

    def _weighted(self, data: Any, weights: str | None = None) -> tuple[pd.DataFrame, Array]:
        """Some rows, by default the fitted ones, and how many policies each stands for."""
        if data is None:
            return self._trained().frame, self._trained().rows.weights
        frame = as_frame(data)
        return frame, frequency_weights(frame, self._weights_in(frame, weights))

    def _rows(self, data: Any) -> pd.DataFrame:
        return self._trained().expanded() if data is None else as_frame(data)

    def predict(
        self,
        data: Any,
        response: Any = None,
        given: Sequence[str] = (),
        exposure: float | str | None = None,
        *,
        predictive: bool = False,
        claim_deductible: Any = 0,
        claim_limit: Any = None,
    ) -> Forecast:
        """Each row's ground-up loss in a new period, from which to take any measure.

        Args:
            data: The rows to forecast.
            response: A name; a list, for their sum; or an `Aggregate`. Optional if there is one.
            given: Response columns that hold each policy's history. They update its classes.
            exposure: The new period's length, as a number or a column. By default the row's own,
                or else 1.
            predictive: Take measures of the posterior predictive distribution, which holds the
                parameters' uncertainty inside it, in place of a mean and interval over draws.
            claim_deductible: A number or a column. Each claim X of an `Aggregate` then
                pays min(max(X − claim_deductible, 0), claim_limit).
            claim_limit: Likewise, the most paid on each claim.
        """
        rows, per_claim = as_frame(data).copy(deep=False), (claim_deductible, claim_limit)
        return _forecast(self._ensemble, rows, response, given, exposure, predictive, per_claim)

    def premium(
        self,
        data: Any,
        response: Any = None,
        principle: str = "pure",
        loading: float = 0,
        deductible: Any = 0,
        limit: Any = None,
        given: Sequence[str] = (),
        *,
        exposure: float | str | None = None,
        level: float = 0.99,
        interval: float = 0.95,
        draws: bool = False,
        predictive: bool = False,
        claim_deductible: Any = 0,
        claim_limit: Any = None,
        on_error: str = "raise",
    ) -> Any:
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
        question = (response, given, exposure, predictive, (claim_deductible, claim_limit))
        terms = (principle, loading, deductible, limit, level, interval, draws)
        price = partial(_priced, self._ensemble, question, terms)
        if on_error == "skip":
            if draws or any(map(np.ndim, (deductible, limit, claim_deductible, claim_limit))):
                raise ModelError(
                    "on_error='skip' takes amounts as numbers or columns, and gives no draws."
                )
            price = partial(skipping_bad_rows, price)
        if is_partitioned(data) and not draws:
            return data.map_partitions(partial(remotely, price), meta=price(data._meta))
        return price(as_frame(data))

    def portfolio(
        self,
        data: Any,
        response: Any = None,
        given: Sequence[str] = (),
        exposure: float | str | None = None,
        *,
        by: str | None = None,
        seed: int | None = 0,
        weights: str | None = None,
        claim_deductible: Any = 0,
        claim_limit: Any = None,
    ) -> Portfolio:
        """The distribution of the rows' total loss, and of each segment's in the column `by`.

        `weights` counts each row's policies. By default it is the fit's column, if the rows have
        it.
        """
        terms = {"claim_deductible": claim_deductible, "claim_limit": claim_limit}
        forecast = self.predict(data, response, given, exposure, **terms)
        return Portfolio(forecast, by, seed, self._weighted(forecast._frame, weights)[1])

    def log_density(self, data: Any, *, conditional: bool = False) -> pd.Series:
        """Each row's log-likelihood; from a posterior, its log predictive density.

        For a cluster-weighted model, `conditional=True` gives the responses' part alone, given the
        covariates. That is the figure to set against any other family.
        """
        rows = book.Book.observed(self._ensemble, data)
        chunks = rows.chunks(
            lambda span: normalise(book.log_density(rows, span, conditional), 0)[1]
        )
        values = np.concatenate([np.zeros(0), *chunks]) - np.log(len(self._ensemble))
        return pd.Series(rows.by_row(values), rows.index, name="log_density")

    def class_probabilities(self, data: Any, given: Sequence[str] = ()) -> pd.DataFrame:
        """Each row's probability of each class, given its covariates and the responses `given`."""
        return book.class_probabilities(book.Book(self._ensemble, data, Question(given=given)))

    def simulate(self, data: Any, seed: Any = None, *, ground_up: bool = False) -> pd.DataFrame:
        """The rows with their responses drawn. One draw of the parameters serves all rows.

        Values are uncensored, and fall inside each row's truncation window unless `ground_up`.
        If `data` is a number, that many whole rows are drawn, covariates too.
        """
        return simulation.simulate(self._ensemble, data, stream(seed, "simulate"), ground_up)

    def dependence(
        self,
        data: Any,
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
        return dependence.dependence(self._ensemble, data, responses, measure, overall, interval)

    def effect(
        self,
        data: Any,
        covariates: str | Sequence[str],
        measure: Any = "mean",
        response: Any = None,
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
        summary = Summary(self._ensemble.point, interval)
        values, labels = effects.effect_draws(
            self._ensemble, data, covariates, measure, response, kind
        )
        return summary.frame(summary(values), labels)

    def contrasts(
        self,
        data: Any,
        covariate: str,
        measure: Any = "mean",
        response: Any = None,
        *,
        kind: str = "partial",
        interval: float = 0.95,
    ) -> pd.DataFrame:
        """The difference in `effect` for each pair of levels, and its chance of being positive."""
        found = effects.effect_draws(self._ensemble, data, covariate, measure, response, kind)
        return effects.contrasts(*found, Summary(self._ensemble.point, interval))

    def _observed(self, data: Any, response: Any, seed: Any = 0) -> Observed:
        return Observed(self._ensemble.thinned(_CHECK_DRAWS), self._rows(data), response, seed)

    def count_table(
        self, data: Any = None, response: Any = None, most: int | None = None
    ) -> pd.DataFrame:
        """Observed against expected rows for each count, with each one's part of χ².

        The last row holds `most` and above; by default, it starts where five rows are expected.
        """
        frame, weights = self._weighted(data)
        seen = Observed(self._ensemble.thinned(_CHECK_DRAWS), frame, response, weights=weights)
        return seen.count_table(most)

    def residuals(self, data: Any = None, response: Any = None, seed: Any = None) -> pd.Series:
        """Randomised quantile residuals, which are standard normal if the model is right."""
        return self._observed(data, response, seed).residuals()

    @property
    def plot(self) -> Plots:
        """The pictures, such as `plot.qq()`."""
        return Plots(self)

    def save(self, path: PathLike) -> None:
        """Write one netCDF file, which holds no policy rows. `bayesmoe.load` reads it."""
        save(self, path)
