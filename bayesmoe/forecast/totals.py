"""Sums of independent losses: exact moments, and a distribution by FFT on a lattice."""

from dataclasses import dataclass
from functools import cached_property
from math import comb

import numpy as np
from scipy import fft

from bayesmoe.arrays import Array
from bayesmoe.errors import ModelError
from bayesmoe.experts.distribution import Distribution

POINTS = 4096
_MOST_COUNTS = 2**17


@dataclass(frozen=True)
class Aggregate:
    """As a `response`: the total of `count` claims, each distributed as `severity`."""

    count: str
    severity: str


def _column(values: Array) -> Array:
    """A grid on an axis before (draws, classes, rows)."""
    return values.reshape(-1, 1, 1, 1)


def _at(table: Array, position: Array) -> Array:
    """Each distribution's entry of `table` at the floor of its own position."""
    elements = np.arange(table[0].size).reshape(table.shape[1:])
    return table.reshape(len(table), -1)[np.asarray(position).astype(int), elements]


def count_masses(count: Distribution, most: float) -> Array:
    """P(N = 0), P(N = 1), … until the mass is spent, or up to `most`."""
    size = 4
    while size < min(most, _MOST_COUNTS) and np.min(count.cdf(np.float64(size - 1))) < 1 - 1e-13:
        size *= 2
    return np.diff(count.cdf(_column(np.arange(-1.0, size))), axis=0)


def lattice_masses(loss: Distribution, step: float, points: int) -> Array:
    """The masses at 0, step, 2·step, …. Each value is shared so that the mean is kept."""
    if isinstance(loss, Total):
        return loss.masses(step, points)
    if not loss.discrete or (step > 1 and np.min(loss.cdf(np.float64(_MOST_COUNTS))) < 1 - 1e-13):
        means = loss.limited_moment(1, _column(step * np.arange(points + 1.0)))
        return -np.diff(np.diff(means, axis=0) / step, axis=0, prepend=1.0)
    counts = count_masses(loss, step * points + 1)[: int(np.ceil(step * points))]
    place, over = np.divmod(np.arange(len(counts)) / step, 1)
    masses = np.zeros((points + 1, *counts.shape[1:]))
    np.add.at(masses, place.astype(int), counts * _column(1 - over))
    np.add.at(masses, place.astype(int) + 1, counts * _column(over))
    return masses[:points]


class Total(Distribution):
    """A value y is looked up on a lattice that ends at the next power of two.

    The step is thus under y / 2000 at any scale, and a total of counts is exact up to 4,096.
    """

    def __init__(self, parts: list[Distribution]) -> None:
        self.parts = parts
        self.discrete = all(part.discrete for part in parts)
        self.signed = any(part.signed for part in parts)
        self._lattices: dict[float, tuple[float, Array]] = {}

    def _combine(self, transform: Array) -> Array:
        """The total's generating function, from a function that gives a part's."""
        raise NotImplementedError

    @cached_property
    def _at_zero(self) -> Array:
        return self._combine(lambda part: part.cdf(np.float64(0.0)))

    def _points(self) -> int:
        return POINTS

    def masses(self, step: float, points: int) -> Array:
        """See `lattice_masses`."""
        if self.signed:
            raise ModelError(
                "A total of responses that can be negative has moments only. For its "
                "distribution, add up the columns of `simulate`."
            )
        # Damping the masses keeps what lies past the end from wrapping round to the start.
        damping = _column(np.exp(-11.0 * np.arange(points) / points))
        total = self._combine(
            lambda part: fft.rfft(lattice_masses(part, step, points) * damping, 2 * points, axis=0)
        )
        return fft.irfft(total, axis=0)[:points] / damping

    def _lattice(self, top: float) -> tuple[float, Array]:
        """The step, and E[Yᵖ; Y ≤ y] at each point for p = 0, 1 and 2."""
        if top not in self._lattices:
            points = int(min(top, self._points())) if self.discrete else self._points()
            masses, values = self.masses(top / points, points), np.arange(points) * top / points
            sums = [np.cumsum(masses * _column(values**power), 0) for power in range(3)]
            self._lattices[top] = top / points, sums
        return self._lattices[top]

    def _lookup(self, y: Array, power: int, smooth: bool = False) -> Array:
        """E[Yᵖ; Y ≤ y] on the lattice. With `smooth`, each mass is spread over its own cell."""
        tops = 2.0 ** np.ceil(np.log2(np.maximum(y * 1.001, 8 if self.discrete else 2.0**-20)))
        result = np.float64(0.0)
        for top in np.unique(tops):
            step, sums = self._lattice(top)
            x = np.clip(y / step, 0, len(sums[0]) - 1)
            value = _at(sums[power], x)
            if smooth and not (self.discrete and step == 1):
                below, above, zero = _at(sums[0], x - 0.5), _at(sums[0], x + 0.5), self._at_zero
                inner = below + (x - 0.5) % 1 * (above - below)
                value = np.where(x < 0.5, zero + 2 * x * (above - zero), inner)
            result = np.where((tops == top) & (y >= 0), value, result)
        return result

    def cdf(self, y: Array) -> Array:
        if np.all(y == 0) and not self.signed:
            return self._at_zero + 0 * y
        return np.clip(self._lookup(np.minimum(y, 1e300), 0, smooth=True), 0, 1)

    def limited_moment(self, k: int, limit: Array) -> Array:
        return self._lookup(limit, k) + limit**k * np.maximum(1 - self._lookup(limit, 0), 0)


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

    def _points(self) -> int:
        """Rounding adds variance with every claim, so many claims need a finer lattice."""
        claims = np.clip(np.max(self.parts[0].cumulants(1)[0]) / 16, 1, 32)
        return int(POINTS * 2 ** np.ceil(np.log2(claims)))

    def _combine(self, transform: Array) -> Array:
        amount, total = transform(self.parts[1]), 0.0
        for mass in count_masses(self.parts[0], np.inf)[::-1]:
            total = total * amount + mass
        return total

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        counts, total = self.parts[0].random(rng, size), np.zeros(size)
        for n in range(int(counts.max(initial=0))):
            total += np.where(counts > n, self.parts[1].random(rng, size), 0.0)
        return total
