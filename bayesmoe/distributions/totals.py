"""Sums of independent losses: exact moments, and a distribution by FFT on a lattice."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import comb

import numpy as np

from bayesmoe.arrays import Array
from bayesmoe.distributions.lattice import (
    OnLattice,
    count_masses,
    leading,
    masses_of,
    transformed,
)
from bayesmoe.errors import ModelError
from bayesmoe.experts.distribution import Distribution, times

POINTS = 4096
_FEWEST_POINTS = 32
_AGREEMENT = 1e-3  # of two lattices, which leaves their extrapolation good to about 1e-5


@dataclass(frozen=True)
class Aggregate:
    """As a `response`: the total of `count` claims, each distributed as `severity`."""

    count: str
    severity: str


def _at(table: Array, position: Array) -> Array:
    """Each distribution's entry of `table` at the floor of its own position."""
    elements = np.arange(table[0].size).reshape(table.shape[1:])
    return table.reshape(len(table), -1)[np.asarray(position).astype(int), elements]


class Total(OnLattice):
    """A value y is looked up on a lattice that ends at the next power of two.

    The step is thus under y / 2000 at any scale, and a total of counts is exact up to 4,096.
    """

    def __init__(self, parts: list[Distribution]) -> None:
        self.parts = parts
        self.discrete = all(part.discrete for part in parts)
        self.signed = any(part.signed for part in parts)
        self._lattices: dict[tuple[float, int], tuple[float, Array]] = {}

    def _combine(self, transform: Array) -> Array:
        """The total's generating function, from a function that gives a part's."""
        raise NotImplementedError

    @cached_property
    def _at_zero(self) -> Array:
        return self._combine(lambda part: part.cdf(np.float64(0.0)))

    def _points(self) -> Array:
        """How fine a lattice each distribution needs."""
        return np.int64(POINTS)

    def masses(self, step: Array, points: int) -> Array:
        return masses_of(self.transform(step, points, None))

    def transform(self, step: Array, points: int, lowest: int | None) -> Array:
        if self.signed:
            raise ModelError(
                "A total of responses that can be negative has moments only. For its "
                "distribution, add up the columns of `simulate`."
            )
        return self._combine(lambda part: transformed(part, step, points, lowest))

    def _lattice(self, top: float, points: int) -> tuple[float, Array]:
        """The step, and E[Yᵖ; Y ≤ y] at each point for p = 0, 1 and 2."""
        points = int(min(top, points)) if self.discrete else points
        if (top, points) not in self._lattices:
            masses, values = self.masses(top / points, points), np.arange(points) * top / points
            sums = [np.cumsum(masses * leading(values**power), 0) for power in range(3)]
            self._lattices[top, points] = top / points, sums
        return self._lattices[top, points]

    def _lookup(self, y: Array, power: int, smooth: bool = False) -> Array:
        """E[Yᵖ; Y ≤ y] on the lattice. With `smooth`, each mass is spread over its own cell."""
        tops = 2.0 ** np.ceil(np.log2(np.maximum(y * 1.001, 8 if self.discrete else 2.0**-20)))
        result, sizes = np.float64(0.0), self._points()
        for top, size in product(np.unique(tops), np.unique(sizes)):
            step, sums = self._lattice(top, int(size))
            x = np.clip(y / step, 0, len(sums[0]) - 1)
            value = _at(sums[power], x)
            if smooth and not (self.discrete and step == 1):
                below, above, zero = _at(sums[0], x - 0.5), _at(sums[0], x + 0.5), self._at_zero
                inner = below + (x - 0.5) % 1 * (above - below)
                value = np.where(x < 0.5, zero + 2 * x * (above - zero), inner)
            result = np.where((tops == top) & (sizes == size) & (y >= 0), value, result)
        return result

    def cdf(self, y: Array) -> Array:
        if np.all(y == 0) and not self.signed:
            return self._at_zero + 0 * y
        return np.clip(self._lookup(np.minimum(y, 1e300), 0, smooth=True), 0, 1)

    def _capped(self, limit: Array, points: int) -> Array:
        """The limited mean, on a lattice that ends at each distribution's own limit."""
        masses = self.masses(np.where(limit > 0, limit, 1.0) / points, points)
        return limit * (1 - np.tensordot(1 - np.arange(points) / points, masses, 1))

    def limited_moment(self, k: int, limit: Array) -> Array:
        if k > 1 or np.ndim(limit) > 3 or not self._smooth:
            return self._lookup(limit, k) + limit**k * np.maximum(1 - self._lookup(limit, 0), 0)
        if not np.any(limit) and not self.signed:
            return 0.0 * limit
        # The error falls with the square of the step, so two coarse lattices beat one fine one.
        whole, points, result = self.cumulants(1)[0], _FEWEST_POINTS, np.nan
        coarse, most = self._capped(limit, points), 2 * self._points()
        while np.isnan(result).any() and points < np.max(most):
            points *= 2
            fine = self._capped(limit, points)
            room = _AGREEMENT * np.minimum(fine, np.abs(whole - fine)) + 1e-8 * fine + 1e-11 * limit
            settled = np.isnan(result) & ((np.abs(fine - coarse) <= room) | (points == most))
            result, coarse = np.where(settled, (4 * fine - coarse) / 3, result), fine
        return np.minimum(result, whole)

    @property
    def _smooth(self) -> bool:
        return not any(part.discrete for part in self.parts)


class Sum(Total):
    """The sum of independent parts."""

    def cumulants(self, order: int) -> list[Array]:
        return [sum(column) for column in zip(*(part.cumulants(order) for part in self.parts))]

    def _combine(self, transform: Array) -> Array:
        total = 1.0
        for part in self.parts:
            total = total * transform(part)
        return total

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        return sum(part.random(rng, size) for part in self.parts)


class Compound(Total):
    """The sum of N independent amounts. `parts` are N and the amount."""

    @np.errstate(invalid="ignore")
    def cumulants(self, order: int) -> list[Array]:
        counts, amounts = (part.cumulants(order) for part in self.parts)
        if order == 1:
            return [times(counts[0], amounts[0])]
        # Faà di Bruno's formula, with bell[n][k] the Bell polynomials of the amount's cumulants.
        bell: list[list[Array]] = [[1.0]]
        for n in range(1, order + 1):
            terms = [
                sum(comb(n - 1, i) * amounts[i] * bell[n - 1 - i][k - 1] for i in range(n - k + 1))
                for k in range(1, n + 1)
            ]
            bell.append([0.0, *terms])
        totals = [sum(c * b for c, b in zip(counts, row[1:])) for row in bell[1:]]
        return [np.where(counts[0] == 0, 0.0, np.where(np.isnan(t), np.inf, t)) for t in totals]

    @cached_property
    def _counts(self) -> Array:
        return count_masses(self.parts[0])

    @property
    def _smooth(self) -> bool:
        return not self.parts[1].discrete

    def _points(self) -> Array:
        """Rounding adds variance with every claim, so many claims need a finer lattice."""
        claims = np.clip(self.parts[0].cumulants(1)[0] / 16, 1, 32)
        return POINTS * 2 ** np.ceil(np.log2(claims))

    def _combine(self, transform: Array) -> Array:
        amount, total = transform(self.parts[1]), 0.0
        for mass in self._counts[::-1]:
            total = total * amount + mass
        return total

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        counts, total = self.parts[0].random(rng, size), np.zeros(size)
        for n in range(int(counts.max(initial=0))):
            total += np.where(counts > n, self.parts[1].random(rng, size), 0.0)
        return total
