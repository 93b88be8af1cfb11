"""Distributions on a lattice, and their sums by FFT. Policies' totals and books both use this."""

import numpy as np
from scipy import fft

from bayesmoe.arrays import Array
from bayesmoe.experts.distribution import Distribution

_MOST_COUNTS = 2**17
_DAMPING = 11.0  # e⁻²² of what lies past the end wraps round, and rounding grows by only e¹¹


def leading(values: Array) -> Array:
    """A grid on an axis before (draws, classes, rows)."""
    return values.reshape(-1, 1, 1, 1)


def count_masses(count: Distribution, most: float = np.inf) -> Array:
    """P(N = 0), P(N = 1), … until the mass is spent, or up to `most`."""
    size = 4
    while size < min(most, _MOST_COUNTS) and np.min(count.cdf(np.float64(size - 1))) < 1 - 1e-13:
        size *= 2
    return np.diff(count.cdf(leading(np.arange(-1.0, size))), axis=0)


class OnLattice(Distribution):
    """A distribution that works out its own masses."""

    def masses(self, step: Array, points: int) -> Array:
        """See `lattice_masses`."""
        raise NotImplementedError

    def transform(self, step: Array, points: int, lowest: int | None) -> Array:
        """See `transformed`."""
        raise NotImplementedError


def lattice_masses(loss: Distribution, step: Array, points: int) -> Array:
    """The masses at 0, step, 2·step, …. Each value is shared so that the mean is kept."""
    if isinstance(loss, OnLattice):
        return loss.masses(step, points)
    if (
        not loss.discrete
        or np.ndim(step)
        or (step > 1 and np.min(loss.cdf(np.float64(_MOST_COUNTS))) < 1 - 1e-13)
    ):
        means = loss.limited_moment(1, step * leading(np.arange(points + 1.0)))
        return -np.diff(np.diff(means, axis=0) / step, axis=0, prepend=1.0)
    counts = count_masses(loss, step * points + 1)[: int(np.ceil(step * points))]
    place, over = np.divmod(np.arange(len(counts)) / step, 1)
    masses = np.zeros((points + 1, *counts.shape[1:]))
    np.add.at(masses, place.astype(int), counts * leading(1 - over))
    np.add.at(masses, place.astype(int) + 1, counts * leading(over))
    return masses[:points]


def _damping(points: int, like: Array) -> Array:
    return np.exp(-_DAMPING * np.arange(points) / points).reshape(-1, *[1] * (like.ndim - 1))


def transformed(loss: Distribution, step: Array, points: int, lowest: int | None = None) -> Array:
    """The masses' generating function, with the tail damped, at its `lowest` frequencies."""
    if isinstance(loss, OnLattice):
        return loss.transform(step, points, lowest)
    masses = lattice_masses(loss, step, points)
    return fft.rfft(masses * _damping(points, masses), 2 * points, axis=0)[:lowest]


def log_shift(points: int, offset: int) -> Array:
    """What to add to a log transform so that its masses begin `offset` points up."""
    return (
        offset * _DAMPING / points
        + 1j * np.pi * (offset * np.arange(points + 1) % (2 * points)) / points
    )


def masses_of(transform: Array) -> Array:
    """The inverse of `transformed`."""
    points = len(transform) - 1
    return fft.irfft(transform, axis=0)[:points] / _damping(points, transform)
