"""Sums of independent losses: exact moments, and a distribution by FFT on a lattice."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product
from math import comb

import numpy as np

from bayesmoe.errors import ModelError
from bayesmoe.experts.distribution import Distribution, times
from bayesmoe.experts.distributions.lattice import (
    OnLattice,
    count_masses,
    has_mass_above,
    leading,
    masses_of,
    transformed,
)
from bayesmoe.experts.distributions.mixture import Mixture
from bayesmoe.numerics.arrays import Array, ArrayOrScalar, add_up

_POINTS = 4096  # a power of two for the FFT, which keeps a step under 0.05% of the value looked up
# Rounding adds variance with every claim, so a compound total has `_POINTS` for every 16 claims
# that it expects, up to 32 times as many.
_CLAIMS_PER_LATTICE = 16
_MOST_REFINEMENT = 32
#: Up to this many of a count's masses, summing them is as quick as a complex power.
_LONGEST_SUM = 32

_HEADROOM = 1.001  # keeps a value that is looked up clear of the lattice's last cell
# Small values share the lattice that ends here.
_LEAST_COUNT_END = 8
_LEAST_AMOUNT_END = 2.0**-20
_LARGEST_AMOUNT = 1e300  # whose next power of two is still a float

_FEWEST_POINTS = 32  # of the lattices for a limited mean
_AGREEMENT = 1e-3  # of two lattices, which leaves their extrapolation good to about 1e-5
# They may also differ by rounding: by these shares of the limited mean and of the limit.
_ROUNDING_OF_MEAN = 1e-8
_ROUNDING_OF_LIMIT = 1e-11

#: Gives a distribution's generating function, at points that are the same for any distribution.
type Generating = Callable[[Distribution], Array]


@dataclass(frozen=True)
class Aggregate:
    """As a `response`: the total of `count` claims, each distributed as `severity`."""

    count: str
    severity: str


@dataclass(frozen=True)
class _PartialMoments:
    """E[Yᵖ; Y ≤ y] at each point y of a lattice with this `step`, for the powers p = 0, 1, 2."""

    step: float
    by_power: list[Array]

    def position(self, y: Array) -> Array:
        """An amount in steps, kept within the lattice."""
        return np.clip(y / self.step, 0, len(self.by_power[0]) - 1)

    def at(self, position: Array, power: int) -> Array:
        """Each distribution's entry at the floor of its position."""
        table = self.by_power[power]
        distributions = np.arange(table[0].size).reshape(table.shape[1:])
        return table.reshape(len(table), -1)[np.asarray(position).astype(int), distributions]

    def smooth_cdf(self, position: Array, at_zero: Array) -> Array:
        """P(Y ≤ y), with each mass spread evenly over the cell about its point.

        The first cell is half as wide, and rises from P(Y = 0), which is `at_zero`.
        """
        below = self.at(position - 0.5, 0)
        above = self.at(position + 0.5, 0)
        in_first_cell = at_zero + 2 * position * (above - at_zero)
        in_later_cell = below + (position - 0.5) % 1 * (above - below)
        return np.where(position < 0.5, in_first_cell, in_later_cell)


class Total(OnLattice):
    """A total that is made of independent `parts`.

    A value y is looked up on a lattice that ends at the next power of two. The step is thus under
    y / 2000 at any scale, and a total of counts is exact up to 4,096.
    """

    def __init__(self, parts: list[Distribution]) -> None:
        self.parts = parts
        self.discrete = all(part.discrete for part in parts)
        self.signed = any(part.signed for part in parts)
        self._lattices: dict[tuple[float, int], _PartialMoments] = {}

    def _generating(self, of_part: Generating) -> Array:
        """The total's generating function, from a function that gives a part's."""
        raise NotImplementedError

    @property
    def _is_smooth(self) -> bool:
        """Whether all that is added up is continuous."""
        raise NotImplementedError

    def points_needed(self) -> Array | np.int64:
        """How many points each distribution's lattice needs."""
        return np.int64(_POINTS)

    @cached_property
    def _at_zero(self) -> Array:
        """P(Y = 0), which is the generating function at 0."""
        return self._generating(lambda part: part.cdf(np.float64(0.0)))

    def masses(self, step: ArrayOrScalar, points: int) -> Array:
        return masses_of(self.transform(step, points, None))

    def transform(self, step: ArrayOrScalar, points: int, lowest: int | None) -> Array:
        if self.signed:
            raise ModelError(
                "A total of responses that can be negative has moments only. For its "
                "distribution, add up the columns of `simulate`."
            )
        return self._generating(lambda part: transformed(part, step, points, lowest))

    def _lattice(self, end: float, points: int) -> _PartialMoments:
        """The partial moments on a lattice up to `end`. Counts need no step below 1."""
        if self.discrete:
            points = int(min(end, points))
        if (end, points) not in self._lattices:
            step = end / points
            masses = self.masses(step, points)
            amounts = np.arange(points) * step
            by_power = [np.cumsum(masses * leading(amounts**power), 0) for power in (0, 1, 2)]
            self._lattices[end, points] = _PartialMoments(step, by_power)
        return self._lattices[end, points]

    def _look_up(self, y: Array, read: Callable[[_PartialMoments, Array], Array]) -> Array:
        """What `read` finds at each y's position, on the lattice that suits it. 0 where y < 0."""
        least_end = _LEAST_COUNT_END if self.discrete else _LEAST_AMOUNT_END
        ends = 2.0 ** np.ceil(np.log2(np.maximum(y * _HEADROOM, least_end)))
        needed_points = self.points_needed()
        result = np.zeros(())
        for end, points in product(np.unique(ends), np.unique(needed_points)):
            lattice = self._lattice(end, int(points))
            suited = (ends == end) & (needed_points == points) & (y >= 0)
            result = np.where(suited, read(lattice, lattice.position(y)), result)
        return result

    def _partial_moment(self, power: int, y: Array) -> Array:
        """E[Yᵖ; Y ≤ y] on the lattice, where p is the `power`."""
        return self._look_up(y, lambda lattice, position: lattice.at(position, power))

    def cdf(self, y: ArrayOrScalar) -> Array:
        def read(lattice: _PartialMoments, position: Array) -> Array:
            if self.discrete and lattice.step == 1:
                return lattice.at(position, 0)
            return lattice.smooth_cdf(position, self._at_zero)

        if np.all(y == 0) and not self.signed:
            return self._at_zero + np.zeros(np.shape(y))
        return np.clip(self._look_up(np.minimum(y, _LARGEST_AMOUNT), read), 0, 1)

    def limited_moment(self, k: int, limit: Array) -> Array:
        is_grid = np.ndim(limit) > 3  # an axis of limits before (draws, classes, rows)
        if k > 1 or is_grid or not self._is_smooth:
            chance_above = np.maximum(1 - self._partial_moment(0, limit), 0)
            return self._partial_moment(k, limit) + limit**k * chance_above
        if not np.any(limit) and not self.signed:
            return 0.0 * limit
        return self._extrapolated_limited_mean(limit)

    def _lattice_limited_mean(self, limit: Array, points: int) -> Array:
        """The limited mean, on a lattice that ends at each distribution's limit."""
        masses = self.masses(np.where(limit > 0, limit, 1.0) / points, points)
        shortfalls = 1 - np.arange(points) / points  # as shares of the limit
        return limit * (1 - np.tensordot(shortfalls, masses, 1))

    def _extrapolated_limited_mean(self, limit: Array) -> Array:
        """The limited mean, by Richardson extrapolation from the first lattices that agree.

        The error falls with the square of the step, so two coarse lattices beat one fine one.
        """
        mean = self.cumulants(1)[0]
        most_points = 2 * self.points_needed()
        points = _FEWEST_POINTS
        coarse = self._lattice_limited_mean(limit, points)
        result = np.array(np.nan)  # until it has converged
        while np.isnan(result).any() and points < np.max(most_points):
            points *= 2
            fine = self._lattice_limited_mean(limit, points)
            smaller_side = np.minimum(fine, np.abs(mean - fine))  # below or above the limit
            rounding = _ROUNDING_OF_MEAN * fine + _ROUNDING_OF_LIMIT * limit
            agree = np.abs(fine - coarse) <= _AGREEMENT * smaller_side + rounding
            converged = np.isnan(result) & (agree | (points == most_points))
            result = np.where(converged, (4 * fine - coarse) / 3, result)
            coarse = fine
        return np.minimum(result, mean)


def _points_for(loss: Distribution) -> Array | np.int64:
    """How many points a lattice needs for any total that is within a loss."""
    if isinstance(loss, Total):
        return loss.points_needed()
    if not isinstance(loss, Mixture):
        return np.int64(_POINTS)
    points = [_points_for(component) for _, component in loss.components]
    if loss.axes:  # its classes are summed over, so the neediest decides
        points = [np.max(each, -2, keepdims=True) if np.ndim(each) > 1 else each for each in points]
    return reduce(np.maximum, points)


class Sum(Total):
    """The sum of independent parts."""

    def cumulants(self, order: int) -> list[Array]:
        by_part = [part.cumulants(order) for part in self.parts]
        return [add_up(of_one_order) for of_one_order in zip(*by_part)]

    @property
    def _is_smooth(self) -> bool:
        return not any(part.discrete for part in self.parts)

    def points_needed(self) -> Array | np.int64:
        return reduce(np.maximum, map(_points_for, self.parts))

    def _generating(self, of_part: Generating) -> Array:
        total = np.ones(())
        for part in self.parts:
            total = total * of_part(part)
        return total

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        return add_up(part.random(rng, size) for part in self.parts)


def _bell_polynomials(x: list[Array]) -> list[list[ArrayOrScalar]]:
    """The partial Bell polynomials B(n, k) of x₁, x₂, …, as `[n][k]` for 0 ≤ k ≤ n ≤ len(x).

    B(n, k) = Σᵢ C(n − 1, i) xᵢ₊₁ B(n − 1 − i, k − 1), over i from 0 to n − k.
    """
    bell: list[list[ArrayOrScalar]] = [[1.0]]
    for n in range(1, len(x) + 1):
        row: list[ArrayOrScalar] = [0.0]
        for k in range(1, n + 1):
            terms = (comb(n - 1, i) * x[i] * bell[n - 1 - i][k - 1] for i in range(n - k + 1))
            row.append(sum(terms))
        bell.append(row)
    return bell


class Compound(Total):
    """The sum of a random number of independent amounts. `parts` are that count and an amount."""

    def __init__(self, parts: list[Distribution]) -> None:
        super().__init__(parts)
        self.count, self.amount = parts

    @np.errstate(invalid="ignore")
    def cumulants(self, order: int) -> list[Array]:
        of_count = self.count.cumulants(order)
        of_amount = self.amount.cumulants(order)
        if order == 1:
            return [times(of_count[0], of_amount[0])]
        # Faà di Bruno's formula: the n-th is Σₖ (the count's k-th) · B(n, k) of the amount's.
        cumulants = []
        for bell in _bell_polynomials(of_amount)[1:]:
            cumulant = sum(factor * polynomial for factor, polynomial in zip(of_count, bell[1:]))
            cumulant = np.where(np.isnan(cumulant), np.inf, cumulant)
            cumulants.append(np.where(of_count[0] == 0, 0.0, cumulant))
        return cumulants

    @cached_property
    def _may_be_many(self) -> bool:
        return has_mass_above(self.count, _LONGEST_SUM - 1)

    @cached_property
    def _count_masses(self) -> Array:
        return count_masses(self.count)

    @property
    def _is_smooth(self) -> bool:
        return not self.amount.discrete

    def points_needed(self) -> Array | np.int64:
        expected_claims = self.count.cumulants(1)[0]
        refinement = np.clip(expected_claims / _CLAIMS_PER_LATTICE, 1, _MOST_REFINEMENT)
        return _POINTS * 2 ** np.ceil(np.log2(refinement))

    def _generating(self, of_part: Generating) -> Array:
        of_amount = of_part(self.amount)
        if self._may_be_many:
            closed_form = self.count.generating(of_amount)
            if closed_form is not None:
                return closed_form
        total = np.zeros(())
        for mass in self._count_masses[::-1]:  # Horner's rule
            total = total * of_amount + mass
        return total

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        counts = self.count.random(rng, size)
        total = np.zeros(size)
        for claim in range(int(counts.max(initial=0))):
            total += np.where(counts > claim, self.amount.random(rng, size), 0.0)
        return total
