"""A book as copies of a few of its policies, and the distribution of their total."""

import heapq
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from bayesmoe.experts.distribution import Distribution, moments_from_cumulants, times
from bayesmoe.experts.distributions import lattice
from bayesmoe.experts.distributions.mixture import Mixture
from bayesmoe.forecasts.conditional import Conditional
from bayesmoe.forecasts.distinct_rows import DistinctRows
from bayesmoe.forecasts.targets import Target
from bayesmoe.numerics.arrays import Array

#: Keeps a logarithm or a quotient finite where a value is 0.
TINY = 1e-300
_ZERO = np.float64(0.0)

_ROUGH_POINTS = 512  # for the moments that only place the lattice
# The search for a large loss keeps between these amounts, which leave room before overflow.
_SMALLEST_LOSS = 1e-12
_LARGEST_LOSS = 1e290
_SEARCH_SHRINKAGE = 16
# A total's transform is tried at a few frequencies, and at more until the upper half has vanished.
_FEWEST_FREQUENCIES = 256
_FREQUENCY_GROWTH = 8
_LOG_VANISHED = -40  # e⁻⁴⁰ is below the rounding of a float

# The features only sort policies into strata, so they can be rough.
_FEATURE_POINTS = 32  # in the lattice of a capped mean
_POLICIES_FOR_CAP = 32
_CHANCE_ABOVE_CAP = 0.01
_NO_SPREAD = 1e-12  # policies that differ by no more are alike but for rounding
# The rows in a chunk, which bound the memory.
_FEATURE_CHUNK = 1024
_WEIGHT_CHUNK = 2048


@dataclass(frozen=True)
class TotalMoments:
    """The mean and variance of a total, and the largest mean of any one policy in it."""

    mean: float
    variance: float
    largest_mean: float


@dataclass(frozen=True)
class Strata:
    """A book under one draw.

    Attributes:
        policy: The loss of each stratum's typical policy, (1, 1, strata).
        copies: How many policies each stratum holds.
    """

    policy: Mixture
    copies: Array

    def moments(self, cap: float = np.inf) -> TotalMoments:
        """The total's moments. If the tail dominates them, each policy's loss is cut at `cap`."""
        mean, variance = self.policy.cumulants(2)
        if np.isfinite(cap) and not np.all(variance < cap * mean):
            mean, square = _capped_moments(self.policy, cap, _ROUGH_POINTS)
            variance = np.clip(square - mean**2, 0.0, variance)
        return TotalMoments(
            mean=times(self.copies, mean).sum(),
            variance=times(self.copies, variance).sum(),
            largest_mean=np.max(mean),
        )

    def exceeding(self, amount: float) -> float:
        """The expected number of policies with a loss above the amount."""
        return float(np.sum((1 - self.policy.cdf(np.float64(amount))) * self.copies))

    def large_loss(self, chance: float) -> float:
        """A power of two that some policy's loss exceeds with at most this chance.

        Where less than one loss is expected, the chance is conditional on there being one.
        """
        allowed = chance * min(1.0, self.exceeding(0.0))
        amount = 1.0
        while amount > _SMALLEST_LOSS and self.exceeding(amount) <= allowed:
            amount /= _SEARCH_SHRINKAGE
        while amount < _LARGEST_LOSS and self.exceeding(amount) > allowed:
            amount *= 2
        return amount

    @np.errstate(divide="ignore")
    def chance_of_no_loss(self) -> float:
        """P(total = 0)."""
        return float(np.exp(times(self.copies, np.log(self.policy.cdf(_ZERO))).sum()))

    def masses(self, step: float, points: int, offset: int) -> Array:
        """The total's masses at `points` points, from `offset` steps up.

        A policy's loss past the lattice is left out.
        """
        logs = self._log_transform(step, points)
        transform = np.zeros(points + 1, complex)
        transform[: len(logs)] = np.exp(logs + lattice.log_shift(points, offset)[: len(logs)])
        return lattice.masses_of(transform)

    def _log_transform(self, step: float, points: int) -> Array:
        """The log of the total's transform, up to a frequency at which it has vanished.

        In a large book, all but the lowest frequencies do.
        """
        lowest = _FEWEST_FREQUENCIES
        while True:
            by_stratum = lattice.transformed(self.policy, step, points, lowest)[:, 0, 0]
            logs = np.log(by_stratum + TINY) @ self.copies
            if lowest > points or np.all(logs[lowest // 2 :].real < logs[0].real + _LOG_VANISHED):
                return logs
            lowest *= _FREQUENCY_GROWTH


def stratified(
    rows: DistinctRows[Conditional], target: Target, most: int
) -> tuple[list[Strata], bool]:
    """At `most` that many strata under each of the draws, and whether they are the book exactly.

    Dominant policies end up alone. Where only the classes' weights differ from row to row, a
    stratum takes their average.
    """
    merged = len(rows) > most
    counts = rows.counts
    if merged:
        moments = _rough_moments(rows, target)
        features = np.log(moments) / [[1], [2]]  # the log mean and the log root mean square
        shares = counts * (moments / (moments @ counts)[:, None]).sum(0)
        groups = _split(features, shares, most)
        typical = np.array([_typical_row(features, counts, group) for group in groups])
    else:
        typical = np.arange(len(rows))
        groups = list(typical[:, None])
    sizes = np.array([counts[group].sum() for group in groups])
    # Copies must be integers, so what rounding takes from one stratum goes to the next.
    copies = np.diff(np.rint(np.r_[0, sizes.cumsum()]))

    by_draw = []
    for member, (conditional, thetas) in enumerate(rows.at(typical)):
        policies = [conditional.forecast(theta[None], target) for theta in thetas]
        if merged and not rows.conditionals[member].varies(target):
            weights = _mean_class_weights(rows.of_member(member), target, groups, sizes)
            policies = list(map(_reweighted, policies, weights))
        by_draw += [Strata(policy, copies) for policy in policies]
    return by_draw, not merged and np.array_equal(copies, sizes)


def _capped_moments(loss: Distribution, cap: float, points: int) -> list[Array]:
    """E[min(Y, cap)] and E[min(Y, cap)²], roughly, from a lattice of that many points."""
    masses = lattice.lattice_masses(loss, cap / points, points)
    amounts = np.arange(points) * cap / points
    at_cap = 1 - masses.sum(0)
    return [np.tensordot(amounts**power, masses, 1) + cap**power * at_cap for power in (1, 2)]


def _rough_moments(rows: DistinctRows[Conditional], target: Target) -> Array:
    """Each policy's mean and mean square under one draw, (2, rows), or finite stand-ins."""

    def loss_of(chosen: Array | slice) -> Mixture:
        conditional, theta = rows.at(chosen)[0]
        return conditional.forecast(theta[[len(theta) // 2]], target)

    def by_row(measures: Callable[[Mixture], list[Array]]) -> Array:
        def of_chunk(span: slice) -> Array:
            size = span.stop - span.start
            found = measures(loss_of(span))
            return np.array([np.broadcast_to(np.ravel(values), size) for values in found])

        return np.hstack(list(rows.chunks(of_chunk, _FEATURE_CHUNK)))

    mean, square = by_row(lambda loss: moments_from_cumulants(loss.cumulants(2)))
    if not np.isfinite(mean).all():  # then the mean under a high cap tells policies apart
        some = np.linspace(0, len(rows) - 1, _POLICIES_FOR_CAP).astype(int)
        cap = Strata(loss_of(some), np.ones(len(some))).large_loss(_CHANCE_ABOVE_CAP)
        capped_mean, _ = by_row(lambda loss: _capped_moments(loss, cap, _FEATURE_POINTS))
        mean = np.maximum(capped_mean, 0.0)
    if not np.isfinite(square).all():  # then take each loss that occurs to be of one size
        (chance_of_loss,) = by_row(lambda loss: [1 - loss.cdf(_ZERO)])
        square = mean**2 / np.maximum(chance_of_loss, TINY)
    return np.array([mean, square]) + TINY


@dataclass(frozen=True, order=True)
class _Candidate:
    """A stratum that may be halved. The one whose policies differ most sorts first.

    Attributes:
        negative_spread: Minus the sum of its rows' squared distances from their mean, by share.
        first_row: Breaks ties.
        upper: Which of its `rows` are above the mean in the feature that varies most.
    """

    negative_spread: float
    first_row: int
    rows: Array = field(compare=False)
    upper: Array = field(compare=False)


def _split(features: Array, shares: Array, most: int) -> list[Array]:
    """Each stratum's rows, by halving the most varied stratum until there are `most`.

    `features` are (2, rows), and `shares` say how much of the book's loss each row carries.
    """

    def candidate(rows: Array) -> _Candidate:
        centre = np.average(features[:, rows], 1, shares[rows] + TINY)
        gaps = features[:, rows] - centre[:, None]
        spreads = gaps**2 @ shares[rows]
        return _Candidate(-spreads.sum(), int(rows[0]), rows, gaps[spreads.argmax()] > 0)

    heap = [candidate(np.arange(len(shares)))]
    while len(heap) < most and heap[0].negative_spread < -_NO_SPREAD:
        widest = heapq.heappop(heap)
        if widest.upper.all() or not widest.upper.any():  # it cannot be halved
            heapq.heappush(heap, replace(widest, negative_spread=0.0))
        else:
            heapq.heappush(heap, candidate(widest.rows[widest.upper]))
            heapq.heappush(heap, candidate(widest.rows[~widest.upper]))
    return [stratum.rows for stratum in heap]


def _typical_row(features: Array, counts: Array, group: Array) -> int:
    """The row of a stratum whose log `features` are nearest to the log of the stratum's mean."""
    middle = np.log(np.average(np.exp(features[:, group]), 1, counts[group]) + TINY)
    distances = np.abs(features[:, group] - middle[:, None]).sum(0)
    return group[distances.argmin()]


def _mean_class_weights(
    rows: DistinctRows[Conditional], target: Target, groups: list[Array], sizes: Array
) -> Array:
    """The weights of the loss's classes, averaged over each stratum: (draws, classes, strata).

    `groups` hold each stratum's distinct rows, and `sizes` its total weight.
    """

    def class_weights(conditional: Conditional, theta: Array) -> Array:
        components = conditional.forecast(theta, target).components
        return np.concatenate([weights for weights, _ in components], axis=1)

    stratum_of_distinct = np.zeros(len(rows), int)
    for stratum, group in enumerate(groups):
        stratum_of_distinct[group] = stratum
    codes = rows.by_row(stratum_of_distinct)
    average = rows.membership(codes, len(groups), rows.weights / sizes[codes])
    return rows.sums(partial(rows.over_draws, class_weights), average, _WEIGHT_CHUNK)


def _reweighted(policy: Mixture, class_weights: Array) -> Mixture:
    """A mixture under one draw, with other weights (classes, strata) for its classes."""
    ends = np.cumsum([weights.shape[1] for weights, _ in policy.components])
    by_component = np.split(class_weights[None], ends[:-1], axis=1)
    parts = [part for _, part in policy.components]
    return Mixture(list(zip(by_component, parts)))
