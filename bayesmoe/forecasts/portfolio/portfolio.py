"""The total loss of a book of policies: its moments, distribution and risk measures."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from bayesmoe.data.columns.checked import column, factorized
from bayesmoe.errors import DataError, ModelError, require_level
from bayesmoe.experts.distribution import Distribution
from bayesmoe.forecasts.conditional import Conditional
from bayesmoe.forecasts.distinct_rows import DistinctRows
from bayesmoe.forecasts.measures import Forecast, Principle, losses_of
from bayesmoe.forecasts.portfolio.convolution import (
    BATCHES,
    PooledCurves,
    RiskMeasure,
    SurvivalCurve,
    by_simulation,
    by_transform,
    unresolved,
)
from bayesmoe.forecasts.portfolio.strata import TINY, Strata, stratified
from bayesmoe.forecasts.row_losses import RowLosses
from bayesmoe.forecasts.summary import Summary
from bayesmoe.numerics.arrays import Array, ArrayOrScalar
from bayesmoe.numerics.seeds import Seed

# These balance the error of a total's distribution against the time to find it.
_STRATA = 96
_LATTICES = 1500  # strata × draws whose experts are put on a lattice: some seconds' work
_FEWEST_DRAWS = 24
_MOST_DRAWS = 192
_MOST_SEGMENTS = 5000  # each has a distribution of its own under every draw

_FURTHEST = 1 - 1e-8  # past this level, rounding in the FFT shows
_SMOOTH = 20  # the expected number of losses past which a total is smooth enough to be shifted
_RISK_LOADING = 2.5  # draws are ranked by mean + this many standard deviations: a normal's 99.4%
_END_MARGIN = 1e-9  # keeps a lone draw from dividing by a range of 0

_SHOWN_POINTS = 2**14  # of the survival function
_SHOWN_LEVEL = 0.9999  # its grid reaches at least this quantile
_SHOWN_BATCHES = 64  # so that points × draws are never held at once
#: An integer total's survival function is read this far past each integer, clear of the step down.
_PAST_THE_STEP = 0.5 - 1e-6


class TotalLoss:
    """The weighted sum of some rows' losses, in each segment and in the whole book.

    Wherever a method takes a `segment`, it is one of the `codes`, or `whole`.

    Attributes:
        weights: The number of policies that each row stands for.
        codes: Each row's segment, from 0. They are all 0 in a book that is not split.
        whole: The number that stands for the whole book: one past the last segment's, or 0.
    """

    def __init__(
        self, losses: RowLosses, weights: Array, seed: Seed, codes: Array | None = None
    ) -> None:
        self._seed = int(np.random.default_rng(seed).integers(2**32))
        if not len(losses.frame):
            raise DataError("A portfolio needs at least one row.")
        self.losses = losses
        self.weights = weights
        self.codes = np.zeros(len(losses.frame), int) if codes is None else codes
        self.whole = 0 if codes is None else int(codes.max()) + 1
        self._distributions: dict[tuple[int, float, bool], PooledCurves] = {}

    @cached_property
    def _moments(self) -> Array:
        """The exact mean and variance under each draw: (draws, 2, segments and whole)."""
        evaluation = self.losses.evaluate(_mean_and_variance, moments_only=True)
        sums = evaluation.sums(self.codes, max(self.whole, 1), self.weights)
        if not self.whole:
            return sums
        return np.concatenate([sums, sums.sum(-1, keepdims=True)], -1)

    @property
    def means(self) -> Array:
        """The exact mean under each draw, (draws, segments and whole)."""
        return self._moments[:, 0]

    @property
    def variances(self) -> Array:
        """The exact variance under each draw, (draws, segments and whole)."""
        return self._moments[:, 1]

    @np.errstate(invalid="ignore")
    def predictive_variance(self) -> Array:
        """By the law of total variance over the draws, (segments and whole)."""
        return self.variances.mean(0) + np.nan_to_num(self.means.var(0), nan=np.inf)

    def risk(self, measure: RiskMeasure, level: float, segment: int) -> tuple[float, float, float]:
        """The VaR or the CTE of one total: `estimate`, `process` and `error`, as in `Portfolio`."""
        pooled = self.distribution(segment, level)
        if measure is PooledCurves.cte and np.isinf(self.means[:, segment]).any():
            return np.inf, np.inf, 0.0
        estimate = measure(pooled, level)
        process = estimate if self.losses.draws.point else pooled.given_parameters(measure, level)

        coarse = measure(self.distribution(segment, level, coarse=True), level)
        error = pooled.step + abs(estimate - coarse)
        if len(pooled) >= BATCHES:  # add the Monte Carlo standard error, by batch means
            batches = np.array_split(np.arange(len(pooled)), BATCHES)
            by_batch = [measure(pooled.take(batch), level) for batch in batches]
            error += np.std(by_batch, ddof=1) / np.sqrt(BATCHES)
        return estimate, process, error

    def distribution(self, segment: int, level: float, coarse: bool = False) -> PooledCurves:
        """One total's distribution, as far out as its quantile at `level`.

        With `coarse`, it is found on half the strata, half the lattice and half the draws.
        """
        if level > _FURTHEST:
            raise unresolved(level)
        key = (segment, level, coarse)
        if key not in self._distributions:
            self._distributions[key] = self._find_distribution(segment, level, coarse)
        return self._distributions[key]

    def _rows(self, segment: int, draws: Array) -> DistinctRows[Conditional]:
        """A segment's rows that have any weight, under the draws at some positions."""
        kept = self.weights > 0
        if segment != self.whole:
            kept = kept & (self.codes == segment)
        return self.losses.rows.subset(draws, kept, self.weights)

    def _find_distribution(self, segment: int, level: float, coarse: bool) -> PooledCurves:
        """See `distribution`. Only a few draws get a curve, and they stand in for the rest."""
        target = self.losses.cover.target
        means = self.means[:, segment]
        variances = self.variances[:, segment]
        coarseness = 2 if coarse else 1
        most_strata = _STRATA // coarseness

        under_all_draws = self._rows(segment, np.arange(len(means)))
        experts_vary = under_all_draws.conditionals[0].varies(target)
        # Strata with the same experts share a lattice.
        lattices = min(most_strata, len(under_all_draws)) if experts_vary else 1
        affordable_draws = int(np.clip(_LATTICES // lattices, _FEWEST_DRAWS, _MOST_DRAWS))
        chosen, nearest = _representative_draws(means, variances, affordable_draws // coarseness)
        rows = self._rows(segment, chosen)

        # The first row's loss under the first draw shows whether all are signed, or discrete.
        conditional, theta = under_all_draws.at(slice(1))[0]
        loss = conditional.forecast(theta[:1], target)
        if loss.signed:
            rng = np.random.default_rng([self._seed, segment, coarse])
            curves = by_simulation(rows, target, rng)
            if rows.draws.point:
                nearest = np.arange(len(curves))
            return PooledCurves(curves, nearest, np.zeros(len(nearest)), loss.discrete, step=0.0)

        by_draw, exact = stratified(rows, target, most_strata)
        rough_curves, step = by_transform(by_draw, level, fineness=1 / coarseness)
        curves = [
            _matched(curve, strata, means[draw], variances[draw], exact)
            for curve, strata, draw in zip(rough_curves, by_draw, chosen)
        ]
        shifts = np.zeros(len(means))
        if np.isfinite(variances).all() and _is_smooth(by_draw[len(by_draw) // 2]):
            shifts = means - means[chosen][nearest]
        return PooledCurves(curves, nearest, shifts, loss.discrete, step)


def predictive_interval(
    losses: RowLosses, weights: Array, interval: float
) -> tuple[float, float, float]:
    """The mean of the rows' weighted total, and the bounds that hold the central `interval` of it.

    The bounds allow for both process risk and parameter risk.
    """
    total = TotalLoss(losses, weights, seed=0)
    lower, upper = Summary(False, interval).levels
    mean = total.means.mean(0)[total.whole]
    pooled = total.distribution(total.whole, upper)
    return mean, pooled.quantile(lower), pooled.quantile(upper)


def _mean_and_variance(loss: Distribution) -> Array:
    """A `Measure` with those two values, (draws, 2, rows)."""
    return np.concatenate(np.broadcast_arrays(*loss.cumulants(2)), axis=-2)


def _representative_draws(means: Array, variances: Array, bands: int) -> tuple[Array, Array]:
    """The positions of some chosen draws, and for every draw which of those is near it in risk.

    Draws are ranked by risk and cut into about that many `bands`, whose middle draws are chosen.
    The bands are of equal width in normal scores, so those in the tails hold the fewest draws.
    """
    risk = np.nan_to_num(means + _RISK_LOADING * np.sqrt(variances))
    order = np.argsort(risk, kind="stable")
    scores = special.ndtri((np.argsort(order) + 0.5) / len(order))
    cells = np.floor(scores / (np.ptp(scores) + _END_MARGIN) * bands)
    _, band, sizes = np.unique(cells, return_inverse=True, return_counts=True)
    starts = sizes.cumsum() - sizes
    middles = order[starts + sizes // 2]
    return np.unique(middles[band], return_inverse=True)


def _is_smooth(strata: Strata) -> bool:
    """Whether the total is made of so many losses that its curve may be shifted."""
    return strata.exceeding(0.0) >= _SMOOTH


def _matched(
    curve: SurvivalCurve, strata: Strata, mean: float, variance: float, exact: bool
) -> SurvivalCurve:
    """The strata's curve, moved to have the book's `mean`, and if it is smooth its `variance`.

    With `exact`, the strata are the book itself, and need no moving.
    """
    rough = strata.moments()
    if exact or not 0 < rough.mean < np.inf or np.isinf(mean):
        return curve.moved(0.0, 1.0, mean)
    if not _is_smooth(strata):
        return curve.moved(0.0, mean / rough.mean, mean)
    stretch = 1.0
    if 0 < rough.variance + variance < np.inf:
        stretch = np.sqrt(variance / rough.variance)
    return curve.moved(mean - stretch * rough.mean, stretch, mean)


def require_few_segments(frame: pd.DataFrame, by: str | None) -> None:
    count = 0 if by is None else len(factorized(column(frame, by), by)[1])
    if count > _MOST_SEGMENTS:
        raise DataError(
            f"{by} has {count:,} values, and a portfolio may have {_MOST_SEGMENTS:,} segments. "
            "Group them, or use `predict` for each policy's own measures."
        )


@dataclass(frozen=True)
class _TwoMoments(Distribution):
    """A loss of which only the mean and the variance are known, each of shape ()."""

    mean: Array
    variance: Array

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

    def _table(self, estimate: Array, process: Array, error: ArrayOrScalar = 0.0) -> pd.DataFrame:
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
        estimate, process, error = np.array(risks).T
        return self._table(estimate, process, error)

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
            estimate, _, _ = total.risk(measure, level, total.whole)
            return (1 + loading) * estimate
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
