"""A book as copies of a few of its policies, and the distribution of their total."""

import heapq
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from bayesmoe.arrays import Array
from bayesmoe.distributions import lattice
from bayesmoe.distributions.mixture import Mixture
from bayesmoe.experts.distribution import Distribution, moments_from_cumulants, times
from bayesmoe.forecast.conditional import Conditional
from bayesmoe.forecast.distinct_rows import DistinctRows
from bayesmoe.forecast.targets import Target

#: Keeps a logarithm or a quotient finite where a value is 0.
TINY = 1e-300
_ROUGH_POINTS = 512  # for the moments that only place the lattice
_LOWEST = 256
_FEW, _ROWS = 32, 1024  # for the features that only sort policies into strata


def _capped(loss: Distribution, cap: float, points: int) -> list[Array]:
    """E[min(Y, cap)] and E[min(Y, cap)²], roughly."""
    masses = lattice.lattice_masses(loss, cap / points, points)
    values, beyond = np.arange(points) * cap / points, 1 - masses.sum(0)
    return [np.tensordot(values**k, masses, 1) + cap**k * beyond for k in (1, 2)]


def _features(book: DistinctRows, target: Target) -> tuple[Array, Array]:
    """Each policy's log mean and log root mean square, (2, rows), and its share of the book's."""

    def loss(rows: Array | slice) -> Mixture:
        scene, theta = book.at(rows)[0]
        return scene.forecast(theta[[len(theta) // 2]], target)

    def by_row(measure: Callable[[Mixture], list[Array]]) -> Array:
        def work(span: slice) -> Array:
            size = span.stop - span.start
            return np.array([np.broadcast_to(np.ravel(own), size) for own in measure(loss(span))])

        return np.hstack(list(book.chunks(work, _ROWS)))

    moments, counts = by_row(lambda own: moments_from_cumulants(own.cumulants(2))), book.counts
    if not np.isfinite(moments[0]).all():  # then the mean under a high cap tells policies apart
        some = np.linspace(0, len(book) - 1, _FEW).astype(int)
        cap = Strata(loss(some), np.ones(_FEW)).large_loss(0.01)
        moments[0] = np.maximum(by_row(lambda own: _capped(own, cap, _FEW))[0], 0.0)
    if not np.isfinite(moments[1]).all():
        chance = by_row(lambda own: [1 - own.cdf(np.float64(0.0))])[0]
        moments[1] = moments[0] ** 2 / np.maximum(chance, 1e-300)
    values = moments + 1e-300
    return np.log(values) / [[1], [2]], counts * (values / (values @ counts)[:, None]).sum(0)


def _split(features: Array, shares: Array, most: int) -> list[Array]:
    """Halves the stratum whose policies differ most, by their share, until there are `most`."""

    def entry(rows: Array) -> tuple[float, int, Array, Array]:
        gaps = features[:, rows] - np.average(features[:, rows], 1, shares[rows] + 1e-300)[:, None]
        spreads = gaps**2 @ shares[rows]
        return -spreads.sum(), int(rows[0]), rows, gaps[spreads.argmax()] > 0

    heap = [entry(np.arange(len(shares)))]
    while len(heap) < most and heap[0][0] < -1e-12:
        _, first, rows, upper = heapq.heappop(heap)
        halves = [entry(rows[side]) for side in (upper, ~upper) if side.any()]
        for half in halves if len(halves) == 2 else [(0.0, first, rows, upper)]:
            heapq.heappush(heap, half)
    return [rows for _, _, rows, _ in heap]


@dataclass(frozen=True)
class TotalMoments:
    """The mean and variance of a total, and the largest mean of any one policy in it."""

    mean: float
    variance: float
    largest_mean: float


@dataclass(frozen=True)
class Strata:
    """Under one draw: each stratum's typical `policy`, and how many copies of it there are."""

    policy: Mixture
    copies: Array

    def moments(self, cap: float = np.inf) -> TotalMoments:
        """The total's mean and variance with each policy capped, and the largest policy's mean."""
        mean, variance = self.policy.cumulants(2)
        if np.isfinite(cap) and not np.all(variance < cap * mean):  # the tail dominates: cut it off
            mean, square = _capped(self.policy, cap, _ROUGH_POINTS)
            variance = np.clip(square - mean**2, 0.0, variance)
        return TotalMoments(
            times(self.copies, mean).sum(), times(self.copies, variance).sum(), np.max(mean)
        )

    def exceeding(self, y: float) -> float:
        """The expected number of policies with a loss above y."""
        return float(np.sum((1 - self.policy.cdf(np.float64(y))) * self.copies))

    def large_loss(self, chance: float) -> float:
        """A loss that any policy exceeds with at most this chance, or this share of all losses."""
        chance, size = chance * min(1.0, self.exceeding(0.0)), 1.0
        while size > 1e-12 and self.exceeding(size) <= chance:
            size /= 16
        while size < 1e290 and self.exceeding(size) > chance:
            size *= 2
        return size

    @np.errstate(divide="ignore")
    def chance_of_no_loss(self) -> float:
        """The chance of no loss at all."""
        return float(np.exp(times(self.copies, np.log(self.policy.cdf(np.float64(0.0)))).sum()))

    def masses(self, step: float, points: int, offset: int) -> Array:
        """The total's, from `offset` steps up. A policy's loss past the lattice is left out."""
        lowest, transform = _LOWEST, np.zeros(points + 1, complex)
        while True:  # in a large book, all but the lowest frequencies vanish
            own = lattice.transformed(self.policy, step, points, lowest)[:, 0, 0]
            logs = np.log(own + 1e-300) @ self.copies
            if lowest > points or np.all(logs[lowest // 2 :].real < logs[0].real - 40):
                break
            lowest *= 8
        transform[: len(logs)] = np.exp(logs + lattice.log_shift(points, offset)[: len(logs)])
        return lattice.masses_of(transform)


def _class_weights(target: Target, scene: Conditional, theta: Array) -> Array:
    return np.concatenate([w for w, _ in scene.forecast(theta, target).components], axis=1)


def stratified(book: DistinctRows, target: Target, most: int) -> tuple[list[Strata], bool]:
    """The book's strata under each of its draws, and whether they are the book exactly.

    Dominant policies end up alone. Where only the classes' weights differ from row to row, a
    stratum takes their average.
    """
    counts = book.counts
    groups = list(np.arange(len(book))[:, None])
    if len(book) > most:
        features, shares = _features(book, target)
        groups = _split(features, shares, most)
        middles = [
            np.log(np.average(np.exp(features[:, g]), 1, counts[g]) + 1e-300) for g in groups
        ]
        typical = [
            g[np.abs(features[:, g] - m[:, None]).sum(0).argmin()] for g, m in zip(groups, middles)
        ]
    else:
        typical = groups
    sizes, codes = np.array([counts[rows].sum() for rows in groups]), np.zeros(len(book), int)
    for k, rows in enumerate(groups):
        codes[rows] = k
    # Copies must be whole, so what rounding takes from one stratum goes to the next.
    copies, found = np.diff(np.rint(np.r_[0, sizes.cumsum()])), []
    average = book.membership(
        codes[book.group],
        len(groups),
        book.weights / sizes[codes[book.group]],
    )
    for k, (scene, thetas) in enumerate(book.at(np.ravel(typical))):
        own, policies = book.of_member(k), [scene.forecast(theta[None], target) for theta in thetas]
        if len(book) > most and not own.at(slice(None))[0][0].varies(target):
            means = own.sums(
                partial(own.over_draws, partial(_class_weights, target)), average, 2048
            )
            ends = np.cumsum([w.shape[1] for w, _ in policies[0].components])[:-1]
            policies = [
                Mixture(
                    [(w, c) for w, (_, c) in zip(np.split(mean[None], ends, 1), policy.components)]
                )
                for mean, policy in zip(means, policies)
            ]
        found += [Strata(policy, copies) for policy in policies]
    return found, len(book) <= most and np.array_equal(copies, sizes)
