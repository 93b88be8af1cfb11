"""The total loss of a book of policies, as users hold it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesmoe.data.columns.checked import column, factorized
from bayesmoe.errors import DataError, ModelError, require_level
from bayesmoe.experts.distribution import Distribution
from bayesmoe.forecasts.measures import Forecast, losses_of
from bayesmoe.forecasts.portfolio.strata import TINY
from bayesmoe.forecasts.portfolio.survival import PooledCurves, RiskMeasure
from bayesmoe.forecasts.portfolio.total_loss import TotalLoss
from bayesmoe.forecasts.premiums import Principle
from bayesmoe.numerics.arrays import Array
from bayesmoe.numerics.seeds import Seed

_SHOWN_POINTS = 2**14  # of the survival function
_SHOWN_LEVEL = 0.9999  # it reaches at least this quantile
_SHOWN_BATCHES = 64  # so that points × draws are never held at once
# For a total of whole numbers it is read this far past each, clear of the step down.
_PAST_THE_STEP = 0.5 - 1e-6


#: Each has a distribution of its own under every draw.
_MOST_SEGMENTS = 5000


def require_few_segments(frame: pd.DataFrame, by: str | None) -> None:
    """Refuse a column that would cut a book into too many segments."""
    count = 0 if by is None else len(factorized(column(frame, by), by)[1])
    if count > _MOST_SEGMENTS:
        raise DataError(
            f"{by} has {count:,} values, and a portfolio may have {_MOST_SEGMENTS:,} segments. "
            "Group them, or use `predict` for each policy's own measures."
        )


@dataclass(frozen=True)
class _TwoMoments(Distribution):
    """A loss of which only the mean and the variance are known."""

    mean: float
    variance: float

    def cumulants(self, order: int) -> list[Array]:
        return [self.mean, self.variance][:order]


class Portfolio:
    """The book's total loss, with parameter risk, as `portfolio` returns it.

    A measure returns a DataFrame with a row for each segment and one for the `"total"`:

    - `estimate`: the measure of the predictive distribution, which holds both kinds of risk;
    - `process`: what it would be if the parameters were known, averaged over the draws;
    - `parameter`: the rest;
    - `error`: the numerical error of `estimate`.
    """

    def __init__(self, forecast: Forecast, by: str | None, seed: Seed, weights: Array) -> None:
        losses = losses_of(forecast)
        codes = None
        segments = []
        if by is not None and len(losses.frame):
            codes, segments = pd.factorize(
                column(losses.frame, by), sort=True, use_na_sentinel=False
            )
        self._forecast = forecast
        self._total = TotalLoss(losses, weights, seed, codes)
        self._index = pd.Index([*segments, "total"], name=by)

    def __repr__(self) -> str:
        return f"Portfolio of {self._total.weights.sum():,.0f} policies"

    def _table(self, estimate: Array, process: Array, error: Array = 0.0) -> pd.DataFrame:
        """A measure's table, from its values for each segment and the whole book."""
        with np.errstate(invalid="ignore"):  # where both are infinite
            parameter = np.where(estimate == process, 0.0, estimate - process)
        columns = {"estimate": estimate, "process": process, "parameter": parameter, "error": error}
        return pd.DataFrame(columns, self._index)

    def mean(self) -> pd.DataFrame:
        """The expected total."""
        mean = self._total.means.mean(0)
        return self._table(mean, mean)

    def variance(self) -> pd.DataFrame:
        """The variance: the mean of the variance given the parameters, plus that of the mean."""
        process = self._total.variances.mean(0)
        return self._table(self._total.predictive_variance(), process)

    def std(self) -> pd.DataFrame:
        """The standard deviation."""
        process = self._total.variances.mean(0)
        return self._table(np.sqrt(self._total.predictive_variance()), np.sqrt(process))

    def _risk_table(self, measure: RiskMeasure, level: float) -> pd.DataFrame:
        require_level("`level`", level)
        risks = [self._total.risk(measure, level, segment) for segment in range(len(self._index))]
        return self._table(
            estimate=np.array([risk.estimate for risk in risks]),
            process=np.array([risk.process for risk in risks]),
            error=np.array([risk.error for risk in risks]),
        )

    def quantile(self, level: float) -> pd.DataFrame:
        """The value at risk."""
        return self._risk_table(PooledCurves.quantile, level)

    def cte(self, level: float) -> pd.DataFrame:
        """The conditional tail expectation."""
        return self._risk_table(PooledCurves.cte, level)

    def survival(self) -> pd.Series:
        """P(total > x), indexed by x."""
        pooled = self._total.distribution(self._total.whole, _SHOWN_LEVEL)
        low, high = pooled.ends
        step = (high - low) / _SHOWN_POINTS
        past = 0.0
        if pooled.discrete:
            low = np.floor(low)
            step = np.ceil(step)
            past = _PAST_THE_STEP
        grid = np.arange(low, high, max(step, TINY))
        values = [pooled.sf(amounts + past) for amounts in np.array_split(grid, _SHOWN_BATCHES)]
        return pd.Series(np.concatenate(values), grid, name="survival")

    def summary(self, level: float = 0.995) -> pd.DataFrame:
        """The mean, standard deviation, VaR and CTE together."""
        measures = {
            "mean": self.mean(),
            "std": self.std(),
            f"VaR {level:.1%}": self.quantile(level),
            f"CTE {level:.1%}": self.cte(level),
        }
        table = pd.concat(measures, names=["measure"])
        return table.droplevel(1) if len(self._index) == 1 else table

    def premium(self, principle: str = "pure", loading: float = 0, level: float = 0.99) -> float:
        """The whole book's premium under a principle. See `Fit.premium`."""
        chosen = Principle.named(principle, loading, level)
        total = self._total
        if chosen.needs_quantiles:
            measure = PooledCurves.cte if chosen.name == "cte" else PooledCurves.quantile
            return (1 + loading) * total.risk(measure, level, total.whole).estimate
        mean = total.means.mean(0)[total.whole]
        variance = total.predictive_variance()[total.whole]
        return float(chosen.premium(_TwoMoments(mean, variance)))

    def allocate(
        self, principle: str = "pure", loading: float = 0, level: float = 0.99
    ) -> pd.DataFrame:
        """The book's premium, shared among the policies in proportion to their pure premiums."""
        premium = self.premium(principle, loading, level)
        pure = self._forecast.mean()[["estimate"]]
        pure_total = pure["estimate"] @ self._total.weights
        if not 0 < pure_total < np.inf:
            raise ModelError(
                "The book's pure premium is 0 or infinite, so nothing can be shared by it."
            )
        return pure * (premium / pure_total)
