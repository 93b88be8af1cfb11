"""What every result can do, whether it holds one set of parameters or many draws."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.data.columns import as_frame, is_partitioned
from bayesmoe.data.files import PathLike
from bayesmoe.errors import DataError
from bayesmoe.forecast import book, dependence, effects, simulation
from bayesmoe.forecast.ensemble import Ensemble, Summary
from bayesmoe.forecast.goodness import Observed
from bayesmoe.forecast.measures import Forecast
from bayesmoe.forecast.portfolio import Portfolio
from bayesmoe.forecast.scene import target_of
from bayesmoe.parallel import remotely
from bayesmoe.plots import Plots
from bayesmoe.results.training import Training
from bayesmoe.seeds import stream
from bayesmoe.vectorised import normalise

_CHECK_DRAWS = 20  # goodness of fit pools this many draws, which is plenty for an average


def _premium(ensemble: Ensemble, question: Any, terms: Any, rows: pd.DataFrame) -> Any:
    return Forecast(ensemble, rows, *question).premium(*terms)


class Forecaster:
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
        """
        target = target_of(self.model, response)
        forecast = Forecast(
            self._ensemble, as_frame(data).copy(deep=False), target, given, exposure, predictive
        )
        forecast._book()  # so that bad rows are refused now
        return forecast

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
        """
        question = (target_of(self.model, response), given, exposure, predictive)
        terms = (principle, loading, deductible, limit, level, interval, draws)
        price = partial(_premium, self._ensemble, question, terms)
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
    ) -> Portfolio:
        """The distribution of the rows' total loss, and of each segment's in the column `by`."""
        return Portfolio(self.predict(data, response, given, exposure), by, seed)

    def log_density(self, data: Any, *, conditional: bool = False) -> pd.Series:
        """Each row's log-likelihood; from a posterior, its log predictive density.

        For a cluster-weighted model, `conditional=True` gives the responses' part alone, given the
        covariates. That is the figure to set against any other family.
        """
        rows = book.Book(self._ensemble, data, given=self.model.outcomes)
        chunks = rows.chunks(
            lambda span: normalise(book.log_density(rows, span, conditional), 0)[1]
        )
        values = np.concatenate([np.zeros(0), *chunks]) - np.log(len(self._ensemble))
        return pd.Series(rows.by_row(values), rows.index, name="log_density")

    def class_probabilities(self, data: Any, given: Sequence[str] = ()) -> pd.DataFrame:
        """Each row's probability of each class, given its covariates and the responses `given`."""
        return book.class_probabilities(book.Book(self._ensemble, data, given=given))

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
            covariates: One with over 12 values is taken at the medians of 12 quantile bands.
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
        return self._observed(data, response).count_table(most)

    def residuals(self, data: Any = None, response: Any = None, seed: Any = None) -> pd.Series:
        """Randomised quantile residuals, which are standard normal if the model is right."""
        return self._observed(data, response, seed).residuals()

    @property
    def plot(self) -> Plots:
        """The pictures, such as `plot.qq()`."""
        return Plots(self)

    def report(self, path: PathLike, data: Any = None, weights: str | None = None) -> None:
        """Write one self-contained HTML page on the model, its fit and its premiums."""
        from bayesmoe.results.report import write_report

        write_report(self, path, self._trained(data, weights))

    def save(self, path: PathLike) -> None:
        """Write one netCDF file, which holds no policy rows. `bayesmoe.load` reads it."""
        from bayesmoe.results.storage import save

        save(self, path)
