"""The distribution of a book's total loss under each draw, by FFT or by simulation."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import fft

from bayesmoe.arrays import Array, batches
from bayesmoe.experts.distribution import Distribution, moments_from_cumulants, times
from bayesmoe.forecast.book import Book, checked_weights
from bayesmoe.forecast.mixture import Mixture
from bayesmoe.forecast.scene import Scene, Target
from bayesmoe.forecast.totals import lattice_masses
from bayesmoe.parallel import each, serial_blas

_POINTS = 2**15
_STRATA = 24
_SIMULATED_VALUES = 1e8
BATCHES = 8


@dataclass(frozen=True)
class Tails:
    """P(total > start + k · step) as (draws, points), and each draw's mean total.

    `blur` is the variance, relative to the total's, by which the method may be off.
    """

    start: float
    step: float
    survival: Array
    means: Array
    blur: float = 0.0
    exact: bool = False

    def measure(self, level: float, tail: bool, draws: Array | slice) -> float:
        """The VaR, or with `tail` the CTE, with these draws pooled. NaN beyond the lattice."""
        survival = self.survival[draws].mean(0, dtype=float)
        k = int(np.argmax(survival <= 1 - level))
        if survival[k] > 1 - level:
            return np.nan
        beyond = self.means[draws].mean() - self.start - self.step * survival[:k].sum()
        return self.start + k * self.step + (max(beyond, 0.0) / (1 - level) if tail else 0.0)


def simulations_affordable(book: Book) -> int:
    """How many totals can be simulated in some seconds."""
    classes = max(member.layout.classes for member in book.ensemble.members)
    return int(min(_SIMULATED_VALUES / (len(book.index) * classes), 400_000))


def by_simulation(book: Book, target: Target, rng: np.random.Generator) -> Tails:
    """Simulates every policy. A fit is repeated, so that its batches show the error."""
    repeats = BATCHES if book.ensemble.point else 1
    count, totals = max(4, simulations_affordable(book) // (repeats * len(book.ensemble))), []
    for scene, thetas in book.scenes(book.group):
        for theta in thetas[:, None]:
            loss, rows = (
                scene.mixture(theta, target, checked_weights(scene, theta)),
                len(scene.rows),
            )
            spans = batches(count * repeats, 500_000 // rows)
            drawn = [loss.random(rng, (s.stop - s.start, 1, 1, rows)).sum(-1) for s in spans]
            totals += np.split(np.concatenate(drawn).ravel(), repeats)
    ordered = np.sort(totals, axis=1)
    start, stop = ordered.min(), np.quantile(ordered, 1 - 1e-5, method="higher")
    step = max((stop - start) / (_POINTS - 2), 1e-300)
    step = np.ceil(step) if loss.discrete else step
    grid = start + step * np.arange(_POINTS)
    survival = [1 - np.searchsorted(own, grid + step / 2) / count for own in ordered]
    return Tails(start, step, np.array(survival, np.float32), ordered.mean(1), exact=step == 1)


def _class_means(loss: Mixture) -> Array:
    """(draws, classes, rows), in the order of the components. An infinite mean counts as 1."""
    means = [np.broadcast_to(own.cumulants(1)[0], w.shape) for w, own in loss.components]
    return np.nan_to_num(np.concatenate(means, axis=1), posinf=1.0)


class _Strata:
    """Policies of like mean, each stratum as copies of one policy with that stratum's class means.

    The total's mean is then exact, and its variance is compared with the exact one.
    """

    def __init__(self, book: Book, target: Target) -> None:
        self.target = target

        def weighted(scene: Scene, theta: Array) -> Array:
            loss = scene.mixture(theta, target, checked_weights(scene, theta))
            return np.concatenate([w for w, _ in loss.components], axis=1) * _class_means(loss)

        scene, theta = book.scenes(slice(None))[0]
        order = np.argsort(weighted(scene, theta[:1])[0].sum(0), kind="stable")
        position = np.cumsum(book.counts[order]) / len(book.index)
        bands = np.ceil(position * _STRATA) if len(book) > _STRATA else position
        _, starts, ranks, sizes = np.unique(bands, True, True, True)
        codes = ranks[np.argsort(order)][book.group]
        self.sizes = np.bincount(codes)
        average = book.membership(codes, len(starts), 1 / self.sizes[codes])
        self.draws: list[tuple[Scene, Array, Array]] = []
        for k, (scene, thetas) in enumerate(book.scenes(order[starts + sizes // 2])):
            own = book.member(k)
            means = own.sums(partial(own.over_draws, weighted), average, size=2048)
            self.draws += [(scene, theta[None], m[None]) for theta, m in zip(thetas, means)]

    def policy(self, draw: int) -> list[tuple[Array, Distribution]]:
        """Each stratum's weights for each group of like classes. The rest of the weight is on 0."""
        scene, theta, means = self.draws[draw]
        loss = scene.mixture(theta, self.target, checked_weights(scene, theta))
        typical = _class_means(loss)
        weights = np.divide(means, typical, out=np.zeros(means.shape), where=typical != 0)
        ends = np.cumsum([w.shape[1] for w, _ in loss.components])
        return [
            (w, own) for w, (_, own) in zip(np.split(weights, ends[:-1], axis=1), loss.components)
        ]

    def total(self, draw: int, cap: float) -> tuple[float, float]:
        """The total's mean and variance, with each policy's loss capped."""
        loss = Mixture(self.policy(draw))
        if np.isinf(cap):
            own = [(w, moments_from_cumulants(c.cumulants(2))) for w, c in loss.components]
            first, second = (sum(times(w, m[k]).sum(1) for w, m in own) for k in (0, 1))
        else:
            first, second = (loss.limited_moment(k, np.float64(cap)) for k in (1, 2))
        with np.errstate(invalid="ignore"):
            return float(np.sum(first * self.sizes)), float(
                np.sum((second - first**2) * self.sizes)
            )

    def exceeding(self, y: Array) -> Array:
        """The expected number of policies with a loss above y, under the middle draw."""
        policy = self.policy(len(self.draws) // 2)
        return sum(np.sum(times(w, 1 - own.cdf(y)) * self.sizes) for w, own in policy)


def by_transform(book: Book, target: Target, means: Array, variances: Array) -> Tails:
    """Multiplies the policies' generating functions, on a window that wraps round the total."""
    strata = _Strata(book, target)
    middle, claims = len(strata.draws) // 2, float(strata.exceeding(np.float64(0.0)))
    largest = 2.0**-10
    while strata.exceeding(np.float64(largest)) > 1e-4 * min(claims, 1) + 1e-9 * claims:
        largest *= 2
    capped = np.array([strata.total(draw, largest) for draw in range(0, len(means), 4)])
    margin = 10 * np.sqrt(max(np.median(capped[:, 1]), 0)) + np.ptp(capped[:, 0])
    discrete = all(own.discrete for _, own in strata.policy(0))
    step = (2 * largest + 4 * margin) / _POINTS
    step = np.ceil(step) if discrete else step
    offset = int(max(0, capped[:, 0].min() - margin) // step)

    def survival(draw: int) -> Array:
        change = 0.0
        for weights, own in strata.policy(draw):
            transform = fft.rfft(lattice_masses(own, step, _POINTS // 2)[:, 0], _POINTS, axis=0) - 1
            shared = transform.shape[-1] == 1
            change = change + (
                transform[..., 0] @ weights[0] if shared else (transform * weights[0]).sum(1)
            )
        with np.errstate(divide="ignore"):
            size, angle = (
                np.log(np.abs(1 + change)) @ strata.sizes,
                np.angle(1 + change) @ strata.sizes,
            )
        masses = np.roll(fft.irfft(np.exp(size + 1j * angle)), -offset)
        return (1 - np.cumsum(masses)).astype(np.float32)

    with serial_blas():
        tails = np.array(list(each(survival, range(len(means)))))
    mean, variance = strata.total(middle, largest)
    rounding = 0.0 if discrete and step == 1 else min(claims * step**2 / 4, mean * step)
    blur = rounding / max(variance, 1e-300)
    if 0 < variances[middle] < np.inf:
        blur += abs(strata.total(middle, np.inf)[1] / variances[middle] - 1)
    return Tails(offset * step, step, tails, means, blur, exact=discrete and step == 1)
