"""Distributions on a lattice, and their sums by FFT. Policies' totals and books both use this.

A lattice is the amounts 0, step, 2·step, …, of which there are `points`. Masses are
(points, draws, classes, rows), and a transform has frequencies in place of the points.
"""

import numpy as np
from scipy import fft

from bayesmoe.experts.distribution import Distribution
from bayesmoe.numerics.arrays import Array, ArrayOrScalar

# A count's masses are listed for a number of values between these, doubled until they are spent.
# The larger bounds the memory.
_FEWEST_COUNTS = 4
_MOST_COUNTS = 2**17
_SPENT = 1e-13  # the mass that may be left out: a little above the rounding of a cdf
_FEWEST_POINTS, _REACH_GROWTH = 512, 4  # of the stretch of a lattice that holds a loss
_DIRECT = 8  # terms for each point, up to which a plain sum is quicker than the FFT
# Exponential tilting (Grübel and Hermesmeier 1999). At this rate the aliasing is e⁻²² of what lies
# past the end, and rounding grows by only e¹¹.
_DAMPING = 11.0


class OnLattice(Distribution):
    """A distribution that works out its masses from those of its parts."""

    def masses(self, step: ArrayOrScalar, points: int) -> Array:
        """See `lattice_masses`."""
        raise NotImplementedError

    def transform(self, step: ArrayOrScalar, points: int, lowest: int | None) -> Array:
        """See `transformed`."""
        raise NotImplementedError


def leading(values: Array) -> Array:
    """A grid on an axis before (draws, classes, rows)."""
    return values.reshape(-1, 1, 1, 1)


def has_mass_above(count: Distribution, value: int) -> bool:
    """Whether any of the counts exceeds the value with a probability that matters."""
    return np.min(count.cdf(np.float64(value))) < 1 - _SPENT


def count_masses(count: Distribution, most: float = np.inf) -> Array:
    """P(N = 0), P(N = 1), … until the mass is spent, or there are at least `most` of them."""
    size = _FEWEST_COUNTS
    while size < min(most, _MOST_COUNTS) and has_mass_above(count, size - 1):
        size *= 2
    return np.diff(count.cdf(leading(np.arange(-1.0, size))), axis=0)


def lattice_masses(loss: Distribution, step: ArrayOrScalar, points: int) -> Array:
    """The masses on a lattice, by mean-preserving discretisation: two points share each value.

    The `step` is one number, or one for each distribution.
    """
    if isinstance(loss, OnLattice):
        return loss.masses(step, points)
    if loss.discrete and not np.ndim(step):
        too_many_to_list = step > 1 and has_mass_above(loss, _MOST_COUNTS)
        if not too_many_to_list:
            return _masses_from_counts(loss, float(step), points)
    # Minus the second differences of the limited expected value E[min(Y, y)], over the step.
    limited_means = loss.limited_moment(1, step * leading(np.arange(points + 1.0)))
    mean_survival = np.diff(limited_means, axis=0) / step
    return -np.diff(mean_survival, axis=0, prepend=1.0)


def _masses_from_counts(count: Distribution, step: float, points: int) -> Array:
    """`lattice_masses`, by sharing out the mass of each integer."""
    end = step * points
    probabilities = count_masses(count, end + 1)[: int(np.ceil(end))]
    below, upper_share = np.divmod(np.arange(len(probabilities)) / step, 1)
    below = below.astype(int)
    masses = np.zeros((points + 1, *probabilities.shape[1:]))
    np.add.at(masses, below, probabilities * leading(1 - upper_share))
    np.add.at(masses, below + 1, probabilities * leading(upper_share))
    return masses[:points]


def _damping(points: int, ndim: int) -> Array:
    """The factor that tilts each point's mass, along the first of `ndim` axes."""
    factors = np.exp(-_DAMPING * np.arange(points) / points)
    return np.expand_dims(factors, tuple(range(1, ndim)))


def transformed(
    loss: Distribution, step: ArrayOrScalar, points: int, lowest: int | None = None
) -> Array:
    """The masses' generating function, with the tail damped, at its `lowest` frequencies.

    The masses are padded to twice their length, so there are `points` + 1 frequencies in all.
    """
    if isinstance(loss, OnLattice):
        return loss.transform(step, points, lowest)
    # Only the first points may hold any mass: a large book's lattice is far longer than a loss.
    reach = _FEWEST_POINTS
    while reach < points and np.min(loss.cdf(step * np.float64(reach - 1))) < 1:
        reach *= _REACH_GROWTH
    reach = min(reach, points)

    masses = lattice_masses(loss, step, reach)
    damped = masses * _damping(points, masses.ndim)[:reach]
    if lowest is None or lowest * reach > _DIRECT * points:
        return fft.rfft(damped, 2 * points, axis=0)[:lowest]
    phases = np.outer(np.arange(min(lowest, points + 1)), np.arange(reach))
    return np.tensordot(np.exp(-1j * np.pi * phases / points), damped, 1)


def log_shift(points: int, offset: int) -> Array:
    """What to add to a log transform so that its masses begin `offset` points up."""
    undamping = offset * _DAMPING / points
    phases = offset * np.arange(points + 1) % (2 * points)  # in integers, to keep the digits
    return undamping + 1j * np.pi * phases / points


def masses_of(transform: Array) -> Array:
    """The inverse of `transformed`."""
    points = len(transform) - 1
    return fft.irfft(transform, axis=0)[:points] / _damping(points, transform.ndim)
