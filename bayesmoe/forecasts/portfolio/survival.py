"""The survival function of a total loss: under one draw, and pooled over many."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesmoe.numerics.arrays import Array

# The search for a quantile narrows its range to one of 64 cells, five times: to 2⁻³⁰ of it.
_SEARCH_CELLS = 64
_SEARCH_ROUNDS = 5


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
        discrete: Whether the total takes only whole values.
        step: The lattice's step, or 0 where no value of the total was rounded to a lattice.
    """

    curves: list[SurvivalCurve]
    nearest: Array
    shifts: Array
    discrete: bool
    step: float

    def __len__(self) -> int:
        """The number of draws."""
        return len(self.nearest)

    def take(self, draws: Array) -> "PooledCurves":
        """The same under the draws at some positions."""
        return replace(self, nearest=self.nearest[draws], shifts=self.shifts[draws])

    def _over_draws(self, measure: Callable[[SurvivalCurve, Array], Array], amount: Array) -> Array:
        """The mean over draws of a measure of each one's shifted curve, shaped like `amount`."""
        amount = np.asarray(amount)[..., None]
        total = 0.0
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
