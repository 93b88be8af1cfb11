"""The normal distribution that is closest to the posterior.

A normal at the mode overprices, since premiums are convex in θ. This one is moved and reshaped
until the expected gradient and curvature match its own: the variational fit (Opper and Archambeau
2009). That also narrows it where the posterior is flat on one side and a wall on the other.
"""

from dataclasses import dataclass

import numpy as np

from bayesmoe.inference.sampling.whitening import Rewhitened, WhitenedPosterior, inverse_root
from bayesmoe.numerics.arrays import Array

_LARGEST_FULL_RANK = 60  # parameters, past which only each coordinate's own width is refitted
_PAIRS = 60  # of opposite draws, which cancel all of the gradient that is linear
_CHEAP_PAIRS = 240  # where the likelihood is not heavy
_MOST_STEPS = 12
_REWHITENING_STEPS = 3  # which is near enough for a sampler
_SHORTEST_STEP = 0.02  # as a share of the natural gradient
_SETTLED, _SETTLED_PER_PARAMETER = 0.005, 5e-4  # a step's gain in the evidence lower bound
_SHRINKAGE = 0.7  # of the widths, while some draws are impossible

# One step multiplies a precision by no less and no more than these, since it rests on few draws.
_PRECISION_RATIOS = (0.5, 16)
_DIAGONAL_PRECISION_RATIOS = (0.7, 16)


@dataclass(frozen=True)
class NormalApproximation:
    """z = mean + factor · noise, where `factor` is a matrix or its diagonal."""

    mean: Array
    factor: Array

    @property
    def diagonal(self) -> bool:
        """Whether the entries of z are independent."""
        return self.factor.ndim == 1

    def at(self, noise: Array) -> Array:
        """z for standard normal noise, (draws, size)."""
        if self.diagonal:
            return self.mean + noise * self.factor
        return self.mean + noise @ self.factor.T

    @property
    def entropy(self) -> float:
        """Up to a constant."""
        if self.diagonal:
            return np.log(self.factor).sum()
        return np.linalg.slogdet(self.factor)[1]

    def stepped(self, noise: Array, gradients: Array, length: float) -> "NormalApproximation":
        """After a natural-gradient step, given the posterior's `gradients` at `self.at(noise)`.

        In units of the noise, this normal's own gradient is −noise. What the posterior's has beyond
        that moves the mean, and its covariance with the noise changes the precision.
        """
        if self.diagonal:
            residuals = gradients * self.factor + noise
            precision = 1 - length * np.mean(residuals * noise, 0)
            stretch = np.clip(precision, *_DIAGONAL_PRECISION_RATIOS) ** -0.5
            move = stretch * residuals.mean(0)
            factor = self.factor * stretch
        else:
            residuals = gradients @ self.factor + noise
            excess = residuals.T @ noise / len(noise)
            precision = np.eye(len(excess)) - length * (excess + excess.T) / 2
            stretch = inverse_root(precision, *_PRECISION_RATIOS)
            move = stretch @ residuals.mean(0)
            factor = self.factor @ stretch
        move *= length / max(1.0, np.abs(move).max())  # at most one standard deviation
        mean = NormalApproximation(self.mean, factor).at(move)
        return NormalApproximation(mean, factor)


def closest_normal(target: WhitenedPosterior, full_rank_affordable: bool) -> NormalApproximation:
    """Maximises the evidence lower bound, E[log posterior] + entropy, on one fixed set of draws.

    Where a prior has hard edges, it is the normal at the mode.
    """
    size = target.size
    if full_rank_affordable and size <= _LARGEST_FULL_RANK:
        pairs = _PAIRS if target.objective.likelihood.heavy else _CHEAP_PAIRS
        noise = _paired_noise(max(2 * size, pairs), size, full_rank=True)
        normal = NormalApproximation(np.zeros(size), np.eye(size))
    else:
        noise = _paired_noise(target.objective.likelihood.affordable(_PAIRS), size, full_rank=False)
        normal = NormalApproximation(np.zeros(size), np.ones(size))
    return _ascended(target, normal, noise, _MOST_STEPS)


def rewhitened(target: WhitenedPosterior) -> WhitenedPosterior:
    """The posterior, whitened by a normal that is closer to it than the one at its mode.

    Weak classes stretch it along a few directions that the curvature at the mode does not show.
    """
    noise = _paired_noise(2 * target.size, target.size, full_rank=True)
    at_mode = NormalApproximation(np.zeros(target.size), np.eye(target.size))
    normal = _ascended(target, at_mode, noise, _REWHITENING_STEPS)
    return Rewhitened(target, normal.mean, normal.factor)


def _ascended(
    target: WhitenedPosterior, normal: NormalApproximation, noise: Array, most_steps: int
) -> NormalApproximation:
    """A normal after some natural-gradient steps, or as it is if a prior rules out any draw."""
    if not target.objective.prior.allows(target.theta(noise)).all():
        return normal

    values, gradients = target.at_each(noise)
    length = 1.0
    for _ in range(most_steps):
        if np.isfinite(values).all():
            trial = normal.stepped(noise, gradients, length)
        else:
            trial = NormalApproximation(normal.mean, _SHRINKAGE * normal.factor)
        trial_values, trial_gradients = target.at_each(trial.at(noise))
        with np.errstate(invalid="ignore"):
            gain = trial_values.mean() + trial.entropy - values.mean() - normal.entropy
        if gain < 0:
            length /= 3
        else:
            normal, values, gradients = trial, trial_values, trial_gradients
            length = min(1.0, 2 * length)
        if abs(gain) < _SETTLED + _SETTLED_PER_PARAMETER * target.size or length < _SHORTEST_STEP:
            break
    return normal


def _paired_noise(pairs: int, size: int, full_rank: bool) -> Array:
    """Opposite standard normal draws (2 · pairs, size), with exact variances or covariance.

    With exact second moments, a posterior that is normal is left just as it is.
    """
    noise = np.random.default_rng(0).normal(size=(pairs, size))
    if full_rank:
        noise = noise @ inverse_root(noise.T @ noise / pairs, 1e-9)
    else:
        noise = noise / np.sqrt(np.mean(noise**2, 0))
    return np.vstack([noise, -noise])
