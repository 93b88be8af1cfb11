"""The distribution of a book's total loss under each draw, by convolution."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from bayesmoe.errors import ModelError
from bayesmoe.forecasts.conditional import Conditional
from bayesmoe.forecasts.distinct_rows import DistinctRows
from bayesmoe.forecasts.portfolio.strata import TINY, Strata, TotalMoments
from bayesmoe.forecasts.targets import Target
from bayesmoe.numerics.arrays import Array, ArrayOrScalar, batches
from bayesmoe.numerics.parallel import each, serial_blas

# The search for a quantile narrows its range to one of 64 cells, five times: to 2⁻³⁰ of it.
_SEARCH_CELLS = 64
_SEARCH_ROUNDS = 5

#: The number of batches of draws whose spread shows the Monte Carlo error.
BATCHES = 8

# These bound the time and the memory of a simulation.
_SIMULATED_VALUES = 1e8  # totals × policies × classes, over all draws
_VALUES_AT_ONCE = 500_000  # totals × policies in one array
_MOST_TOTALS = 400_000  # over all draws
_FEWEST_TOTALS = 4  # in one curve

# The size of a lattice balances its discretisation error against the time of the FFT.
_FEWEST_POINTS = 2**12
_MOST_POINTS = 2**17
_ROUNDING = 1e-3  # the share of the total's variance that the lattice may add
_SPARE_POINTS = 4  # of a lattice of integers, whose start is rounded down
_SLACK = 1e-9  # keeps rounding from carrying a value past an integer

# The lattice starts this many standard deviations, and means of the largest policy, below the mean.
_REACH_BELOW = 10
# It first ends this many standard deviations, and one large loss, above the mean.
_REACH_ABOVE = 6
_LARGE_LOSS_SHARE = 0.25  # the chance of a still larger loss, as a share of 1 − level
_SHARE_PAST_END = 0.7  # the chance of a total past the end must be under this share of 1 − level
_WIDENING = 4  # of the reach above the mean, until that holds
_MOST_ATTEMPTS = 6  # so the reach may grow 4⁵, or about a thousand, times


@dataclass(frozen=True)
class SurvivalCurve:
    """The distribution of a total under one draw.

    Attributes:
        amounts: In rising order.
        survival: P(total > amount) at each of them. It is linear in between.
        mean: The total's mean, which includes what lies past the last amount.
    """

    amounts: Array
    survival: Array
    mean: float

    def moved(self, shift: float, stretch: float, mean: float) -> "SurvivalCurve":
        """The curve of shift + stretch · total, with the `mean` that is given."""
        return SurvivalCurve(shift + stretch * self.amounts, self.survival, mean)

    def sf(self, amount: Array) -> Array:
        """P(total > amount)."""
        return np.interp(amount, self.amounts, self.survival, left=1.0)

    @cached_property
    def _areas(self) -> Array:
        """The area under the curve from the first amount up to each."""
        trapezoids = np.diff(self.amounts) * (self.survival[1:] + self.survival[:-1]) / 2
        return np.r_[0, np.cumsum(trapezoids)]

    def stop_loss(self, retention: Array) -> Array:
        """E[max(total − retention, 0)]."""
        certain = np.minimum(retention, self.amounts[0])
        area = np.interp(retention, self.amounts, self._areas)
        return np.maximum(self.mean - certain - area, 0.0)


@dataclass(frozen=True)
class PooledCurves:
    """The distribution of a total under many equally likely draws, which share a few `curves`.

    Attributes:
        nearest: For each draw, the position of the curve that stands in for it.
        shifts: For each draw, the amount by which its curve is moved up.
        discrete: Whether the total takes only integer values.
        step: The lattice's step, or 0 where no value of the total was rounded to a lattice.
    """

    curves: list[SurvivalCurve]
    nearest: Array
    shifts: Array
    discrete: bool
    step: float

    def __len__(self) -> int:
        return len(self.nearest)

    def take(self, draws: Array) -> "PooledCurves":
        """The same under the draws at some positions."""
        return replace(self, nearest=self.nearest[draws], shifts=self.shifts[draws])

    def _over_draws(
        self, measure: Callable[[SurvivalCurve, Array], Array], amount: ArrayOrScalar
    ) -> Array:
        """The mean over draws of a measure of each one's shifted curve, shaped like `amount`."""
        amount = np.asarray(amount)[..., None]
        total = np.zeros(())
        for position in np.unique(self.nearest):
            shifts = self.shifts[self.nearest == position]
            total = total + measure(self.curves[position], amount - shifts).sum(-1)
        return total / len(self)

    def sf(self, amount: Array) -> Array:
        """P(total > amount), with the draws pooled."""
        return self._over_draws(SurvivalCurve.sf, amount)

    @property
    def ends(self) -> tuple[float, float]:
        """The range of amounts that the curves cover."""
        used = [self.curves[position] for position in np.unique(self.nearest)]
        low = min(curve.amounts[0] for curve in used) + self.shifts.min()
        high = max(curve.amounts[-1] for curve in used) + self.shifts.max()
        return low, high

    def _crossing(self, level: float) -> float:
        """The least amount at which `sf` is down to 1 − level, or else the curves' upper end."""
        low, high = self.ends
        for _ in range(_SEARCH_ROUNDS):
            grid = np.linspace(low, high, _SEARCH_CELLS + 1)
            reached = self.sf(grid) <= 1 - level
            first = int(reached.argmax()) if reached.any() else _SEARCH_CELLS
            low = grid[max(first - 1, 0)]
            high = grid[first]
        return high

    def quantile(self, level: float) -> float:
        """The value at risk, with the draws pooled."""
        amount = self._crossing(level)
        if self.discrete:
            return float(np.rint(amount)) + 0.0  # which turns −0 into 0
        return float(amount)

    def cte(self, level: float) -> float:
        """The conditional tail expectation, with the draws pooled."""
        amount = self._crossing(level)
        return float(amount + self._over_draws(SurvivalCurve.stop_loss, amount) / (1 - level))

    def given_parameters(self, measure: "RiskMeasure", level: float) -> float:
        """The mean over the draws of the measure under each one alone."""
        used, counts = np.unique(self.nearest, return_counts=True)
        unshifted = [
            measure(replace(self, nearest=np.array([position]), shifts=np.zeros(1)), level)
            for position in used
        ]
        return float(np.average(unshifted, weights=counts) + self.shifts.mean())


#: `PooledCurves.quantile` or `PooledCurves.cte`.
type RiskMeasure = Callable[[PooledCurves, float], float]


def unresolved(level: float) -> ModelError:
    """The error for a level whose quantile no lattice can find."""
    return ModelError(f"The level {level} is further out than the total can be resolved.")


def by_simulation(
    rows: DistinctRows[Conditional], target: Target, rng: np.random.Generator
) -> list[SurvivalCurve]:
    """Each draw's curve, from simulating every policy.

    A fit's one draw gets `BATCHES` curves, so that their spread shows the error.
    """
    if np.any(rows.counts % 1):
        raise ModelError("The total of a response that can be negative needs whole-number weights.")
    policies = np.repeat(np.arange(len(rows)), rows.counts.astype(int))
    repeats = BATCHES if rows.draws.point else 1
    affordable = min(_SIMULATED_VALUES / (len(policies) * rows.width), _MOST_TOTALS)
    per_curve = max(_FEWEST_TOTALS, int(affordable / (repeats * len(rows.draws))))
    curves: list[SurvivalCurve] = []
    for conditional, thetas in rows.at(policies):
        for theta in thetas:
            loss = conditional.forecast(theta[None], target)
            totals = [
                loss.random(rng, (batch.stop - batch.start, 1, 1, len(policies))).sum(-1)
                for batch in batches(repeats * per_curve, _VALUES_AT_ONCE // len(policies))
            ]
            curves.extend(map(_empirical_curve, np.concatenate(totals).reshape(repeats, per_curve)))
    return curves


def _empirical_curve(totals: Array) -> SurvivalCurve:
    """The empirical survival function of the totals."""
    ordered = np.sort(totals)
    heights = np.linspace(1, 0, len(ordered) + 1)
    return SurvivalCurve(np.repeat(ordered, 2), np.repeat(heights, 2)[1:-1], ordered.mean())


def by_transform(
    by_draw: list[Strata], level: float, fineness: float
) -> tuple[list[SurvivalCurve], float]:
    """Each draw's curve, and the largest step of their lattices.

    The FFT multiplies the policies' generating functions, on a window that holds the quantile at
    `level`. The lattices have `fineness` times the usual number of points.
    """
    large_loss = by_draw[len(by_draw) // 2].large_loss(_LARGE_LOSS_SHARE * (1 - level))
    capped = [strata.moments(cap=large_loss) for strata in by_draw]
    means = np.array([moments.mean for moments in capped])
    reach = _REACH_ABOVE * np.sqrt([moments.variance for moments in capped]) + large_loss
    for _ in range(_MOST_ATTEMPTS):
        work = partial(_lattice_curve, stop=np.max(means + reach), fineness=fineness)
        with serial_blas():
            curves, steps = zip(*each(work, zip(by_draw, capped)))
        past_end = np.mean([curve.survival[-1] for curve in curves])
        if past_end < _SHARE_PAST_END * (1 - level):
            return list(curves), max(steps)
        reach *= _WIDENING
    raise unresolved(level)


def _lattice_size(
    strata: Strata, variance: float, width: float, fineness: float
) -> tuple[float, int]:
    """The step and the number of points, a power of two, of a lattice that spans `width`."""
    discrete = strata.policy.discrete
    # Sharing a loss between two points adds about step² / 6 to the variance.
    losses = max(strata.exceeding(0.0), 1.0)
    wanted_step = np.sqrt(6 * _ROUNDING * variance / losses) + TINY
    if discrete:
        wanted_step = min(wanted_step, 1.0)
    wanted_points = np.clip(width / wanted_step, _FEWEST_POINTS, _MOST_POINTS)
    usual_points = int(2 ** np.ceil(np.log2(wanted_points)))
    step = width / (usual_points * fineness)
    spare = 0
    if discrete:
        step = 1.0 if width < usual_points else np.ceil(step)
        spare = _SPARE_POINTS
    return step, int(2 ** np.ceil(np.log2(width / step + spare) - _SLACK))


def _lattice_curve(
    draw: tuple[Strata, TotalMoments], stop: float, fineness: float
) -> tuple[SurvivalCurve, float]:
    """One draw's curve up to `stop`, and its lattice's step, or 0 if that rounds nothing."""
    strata, moments = draw
    spread = np.sqrt(moments.variance)
    start = max(0.0, moments.mean - _REACH_BELOW * spread - _REACH_BELOW * moments.largest_mean)
    step, points = _lattice_size(strata, moments.variance, stop - start, fineness)
    offset = int(start // step)
    survival = np.clip(1 - strata.masses(step, points, offset).cumsum(), 0, 1)
    survival = np.minimum.accumulate(survival)
    midpoints = step * (offset + np.arange(points) + 0.5)
    if strata.policy.discrete and step == 1:  # level from each integer to the next
        amounts = np.repeat(midpoints, 2) + np.tile([-0.5, 0.5 - _SLACK], points)
        return SurvivalCurve(amounts, np.repeat(survival, 2), moments.mean), 0.0
    at_start = 1.0 if offset else 1 - strata.chance_of_no_loss()
    amounts = np.r_[step * offset, midpoints]
    survival = np.r_[at_start, np.minimum(survival, at_start)]
    return SurvivalCurve(amounts, survival, moments.mean), step
