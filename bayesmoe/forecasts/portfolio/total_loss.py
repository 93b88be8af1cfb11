"""The moments and the distribution of the total loss of a book, and of each of its segments."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from bayesmoe.errors import DataError
from bayesmoe.experts.distribution import Distribution
from bayesmoe.experts.distributions.mixture import Mixture
from bayesmoe.forecasts.conditional import Conditional
from bayesmoe.forecasts.distinct_rows import DistinctRows
from bayesmoe.forecasts.portfolio.convolution import (
    BATCHES,
    by_simulation,
    by_transform,
    unresolved,
)
from bayesmoe.forecasts.portfolio.strata import Strata, stratified
from bayesmoe.forecasts.portfolio.survival import PooledCurves, RiskMeasure, SurvivalCurve
from bayesmoe.forecasts.row_losses import RowLosses
from bayesmoe.forecasts.summary import Summary
from bayesmoe.numerics.arrays import Array
from bayesmoe.numerics.seeds import Seed

_STRATA = 96
_LATTICES = 1500  # strata × draws whose experts are put on a lattice: some seconds' work
_FEWEST_DRAWS = 24
_MOST_DRAWS = 192
_FURTHEST = 1 - 1e-8  # past this level, rounding in the FFT shows
_SMOOTH = 20  # the expected number of losses past which a total is smooth enough to be shifted
_RISK_LOADING = 2.5  # draws are ranked by the mean plus this many standard deviations
_END_MARGIN = 1e-9  # keeps a lone draw from dividing by a range of 0


@dataclass(frozen=True)
class Risk:
    """A measure of one total. `Portfolio` says what the attributes mean."""

    estimate: float
    process: float
    error: float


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
        self._seed = np.random.default_rng(seed).integers(2**32)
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
        """The mean of the variance plus the variance of the mean, (segments and whole)."""
        return self.variances.mean(0) + np.nan_to_num(self.means.var(0), nan=np.inf)

    def risk(self, measure: RiskMeasure, level: float, segment: int) -> Risk:
        """The VaR or the CTE of one total."""
        pooled = self.distribution(segment, level)
        if measure is PooledCurves.cte and np.isinf(self.means[:, segment]).any():
            return Risk(np.inf, np.inf, 0.0)
        estimate = measure(pooled, level)
        process = estimate if self.losses.draws.point else pooled.given_parameters(measure, level)
        rougher = measure(self.distribution(segment, level, coarse=True), level)
        error = pooled.step + abs(estimate - rougher) + _monte_carlo_error(pooled, measure, level)
        return Risk(estimate, process, error)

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

    def _first_loss(self, rows: DistinctRows[Conditional]) -> Mixture:
        """The first row's loss under the first draw, which shows what kind of loss all are."""
        conditional, theta = rows.at(slice(1))[0]
        return conditional.forecast(theta[:1], self.losses.cover.target)

    def _affordable_draws(self, rows: DistinctRows[Conditional], most_strata: int) -> int:
        """How many draws can have a curve. Strata with the same experts share a lattice."""
        varies = rows.conditionals[0].varies(self.losses.cover.target)
        lattices = min(most_strata, len(rows)) if varies else 1
        return int(np.clip(_LATTICES // lattices, _FEWEST_DRAWS, _MOST_DRAWS))

    def _find_distribution(self, segment: int, level: float, coarse: bool) -> PooledCurves:
        """See `distribution`. Only a few draws get a curve, and they stand in for the rest."""
        target = self.losses.cover.target
        means = self.means[:, segment]
        variances = self.variances[:, segment]
        coarseness = 2 if coarse else 1
        most_strata = _STRATA // coarseness

        under_all_draws = self._rows(segment, np.arange(len(means)))
        bands = self._affordable_draws(under_all_draws, most_strata) // coarseness
        chosen, nearest = _representative_draws(means, variances, bands)
        rows = self._rows(segment, chosen)
        loss = self._first_loss(under_all_draws)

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

    The bounds allow both for chance and for the uncertainty of the parameters.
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

    Strata that are the book `exact`ly need no moving.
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


def _monte_carlo_error(pooled: PooledCurves, measure: RiskMeasure, level: float) -> float:
    """The standard error of a measure, from batches of the draws. It is 0 if they are too few."""
    if len(pooled) < BATCHES:
        return 0.0
    by_batch = [
        measure(pooled.take(batch), level)
        for batch in np.array_split(np.arange(len(pooled)), BATCHES)
    ]
    return np.std(by_batch, ddof=1) / np.sqrt(BATCHES)
