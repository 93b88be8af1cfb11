"""The distribution of a book's total loss under each draw, by FFT or by simulation."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from bayesmoe.arrays import Array, batches
from bayesmoe.errors import ModelError
from bayesmoe.forecast.distinct_rows import DistinctRows
from bayesmoe.forecast.targets import Target
from bayesmoe.parallel import each, serial_blas
from bayesmoe.portfolio.strata import Strata

BATCHES = 8
_FEWEST_POINTS, _MOST_POINTS = 2**12, 2**17
_ROUNDING = 1e-3  # the share of the total's variance that the lattice may add
_SIMULATED_VALUES = 1e8
#: The expected number of losses past which a total is near enough smooth to be shifted.
SMOOTH = 20


@dataclass(frozen=True)
class Curve:
    """P(total > x) under one draw, linear between the points `x`; and the total's mean."""

    x: Array
    survival: Array
    mean: float

    def moved(self, shift: float, stretch: float, mean: float) -> "Curve":
        """That of shift + stretch · total."""
        return Curve(shift + stretch * self.x, self.survival, mean)

    def above(self, x: Array) -> Array:
        """P(total > x)."""
        return np.interp(x, self.x, self.survival, left=1.0)

    @cached_property
    def _areas(self) -> Array:
        return np.r_[0, np.cumsum(np.diff(self.x) * (self.survival[1:] + self.survival[:-1]) / 2)]

    def beyond(self, x: Array) -> Array:
        """E[max(total − x, 0)]."""
        return np.maximum(
            self.mean - np.minimum(x, self.x[0]) - np.interp(x, self.x, self._areas), 0.0
        )


@dataclass(frozen=True)
class Tails:
    """The total under many draws. Each is one of the `curves`, moved by its own `shift`."""

    curves: list[Curve]
    nearest: Array
    shifts: Array
    discrete: bool
    #: The lattice's step, or 0 where it holds every value that the total can take.
    step: float

    def take(self, draws: Array | slice) -> "Tails":
        """Under some of the draws."""
        return Tails(self.curves, self.nearest[draws], self.shifts[draws], self.discrete, self.step)

    def _mean(self, measure: str, x: Array) -> Array:
        x = np.asarray(x)[..., None]
        own = (
            getattr(self.curves[k], measure)(x - self.shifts[self.nearest == k])
            for k in np.unique(self.nearest)
        )
        return sum(values.sum(-1) for values in own) / len(self.nearest)

    def above(self, x: Array) -> Array:
        """P(total > x), with the draws pooled."""
        return self._mean("above", x)

    @property
    def ends(self) -> tuple[float, float]:
        """The range that the curves cover."""
        used = [self.curves[k].x for k in np.unique(self.nearest)]
        return min(x[0] for x in used) + self.shifts.min(), max(
            x[-1] for x in used
        ) + self.shifts.max()

    def measure(self, level: float, tail: bool) -> float:
        """The VaR, or with `tail` the CTE, with the draws pooled."""
        low, high = self.ends
        for _ in range(5):
            grid = np.linspace(low, high, 65)
            reached = self.above(grid) <= 1 - level
            k = int(reached.argmax()) if reached.any() else 64
            low, high = grid[max(k - 1, 0)], grid[k]
        quantile = float(np.rint(high)) + 0.0 if self.discrete else float(high)
        return float(high + self._mean("beyond", high) / (1 - level)) if tail else quantile

    def known(self, level: float, tail: bool) -> float:
        """The mean over the draws of each one's own measure."""
        used, counts = np.unique(self.nearest, return_counts=True)
        alone = (
            Tails(self.curves, np.array([k]), np.zeros(1), self.discrete, self.step) for k in used
        )
        return float(
            np.average([own.measure(level, tail) for own in alone], weights=counts)
            + self.shifts.mean()
        )


def by_simulation(book: DistinctRows, target: Target, rng: np.random.Generator) -> list[Curve]:
    """Simulates every policy. A fit is repeated, so that its batches show the error."""
    if np.any(book.counts % 1):
        raise ModelError("The total of a response that can be negative needs whole-number weights.")
    copies, repeats = (
        np.repeat(np.arange(len(book)), book.counts.astype(int)),
        BATCHES if book.draws.point else 1,
    )
    classes = book.classes
    affordable = min(_SIMULATED_VALUES / (len(copies) * classes), 400_000)
    count, curves = max(4, int(affordable / (repeats * len(book.draws)))), []
    for scene, thetas in book.at(copies):
        for loss in (scene.forecast(theta, target) for theta in thetas[:, None]):
            spans = batches(count * repeats, 500_000 // len(copies))
            drawn = [loss.random(rng, (s.stop - s.start, 1, 1, len(copies))).sum(-1) for s in spans]
            for own in np.sort(np.concatenate(drawn).reshape(repeats, count)):
                curves.append(
                    Curve(
                        np.repeat(own, 2),
                        np.repeat(np.linspace(1, 0, count + 1), 2)[1:-1],
                        own.mean(),
                    )
                )
    return curves


def _curve(stop: float, fineness: float, work: tuple[Strata, Array]) -> tuple[Curve, float]:
    strata, (mean, variance, largest) = work
    start = max(0.0, mean - 10 * np.sqrt(variance) - 10 * largest)
    wanted = np.sqrt(6 * _ROUNDING * variance / max(strata.exceeding(0.0), 1.0)) + 1e-300
    wanted = min(wanted, 1.0) if strata.policy.discrete else wanted
    points = int(
        2 ** np.ceil(np.log2(np.clip((stop - start) / wanted, _FEWEST_POINTS, _MOST_POINTS)))
    )
    step = (stop - start) / (points * fineness)
    if strata.policy.discrete:
        step = 1.0 if stop - start < points else np.ceil(step)
    points = int(2 ** np.ceil(np.log2((stop - start) / step + 4 * strata.policy.discrete) - 1e-9))
    offset = int(start // step)
    survival = np.minimum.accumulate(
        np.clip(1 - strata.masses(step, points, offset).cumsum(), 0, 1)
    )
    x, some = step * (offset + np.arange(points) + 0.5), 1.0 if offset else 1 - strata.none()
    if strata.policy.discrete and step == 1:  # level from each whole number to the next
        return Curve(
            np.repeat(x, 2) + np.tile([-0.5, 0.5 - 1e-9], points), np.repeat(survival, 2), mean
        ), 0.0
    return Curve(np.r_[step * offset, x], np.r_[some, np.minimum(survival, some)], mean), step


def by_transform(draws: list[Strata], level: float, fineness: float) -> tuple[list[Curve], float]:
    """Multiplies the policies' generating functions, on a window that holds the quantile.

    Returns each draw's curve and the largest step.
    """
    cap = draws[len(draws) // 2].largest((1 - level) / 4)
    capped = np.array([own.moments(cap) for own in draws])
    reach = 6 * np.sqrt(capped[:, 1]) + cap
    for _ in range(6):
        work = partial(_curve, np.max(capped[:, 0] + reach), fineness)
        with serial_blas():
            curves, steps = zip(*each(work, zip(draws, capped)))
        if np.mean([own.survival[-1] for own in curves]) < 0.7 * (1 - level):
            return list(curves), max(steps)
        reach *= 4
    raise ModelError(f"The level {level} is further out than the total can be resolved.")
