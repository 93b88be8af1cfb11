"""Draws from a normal approximation: Laplace's at the mode, refined by variational steps.

A normal at the mode overprices, since premiums are convex in θ. This one is moved and reshaped
until the expected gradient and curvature match its own: the variational fit (Opper and Archambeau
2009). The fit is also narrower where the posterior is flat on one side and a wall on the other.

The draws are checked by their importance ratios: the posterior's density over the normal's.
"""

import math
from dataclasses import dataclass

import numpy as np

from bayesmoe.errors import ModelError
from bayesmoe.inference.sampling.diagnostics import fails_by_tail_alone
from bayesmoe.inference.sampling.psis import pareto_k_of
from bayesmoe.inference.sampling.sample import Sample
from bayesmoe.inference.sampling.whitening import Rewhitened, WhitenedPosterior, inverse_root
from bayesmoe.numerics.arrays import Array, batches

_LARGEST_FULL_RANK = 60  # parameters, past which only each coordinate's own width is refitted
_PAIRS = 60  # of opposite draws, which cancel all of the gradient that is linear
_CHEAP_PAIRS = 240  # unless the book is large
_MOST_STEPS = 12  # which bounds the time: each takes a gradient at every draw
_REWHITENING_STEPS = 3  # which is near enough for a sampler
_SHORTEST_STEP = 0.02  # as a share of the natural gradient
_TOLERANCE, _TOLERANCE_PER_PARAMETER = 0.005, 5e-4  # on a step's gain in the evidence lower bound
_SHRINKAGE = 0.7  # of the widths, while some draws are impossible

# One step multiplies a precision by no less and no more than these, since it rests on few draws.
_PRECISION_RATIOS = (0.5, 16)
_DIAGONAL_PRECISION_RATIOS = (0.7, 16)

_CHECKED = 400  # draws whose ratios are worked out, if the likelihood can afford them
#: A Pareto k from 200 ratios is off by some 0.25. One that fails is measured on so many times more.
_FURTHER_CHECKS = 4
_LEAST_CHECKED = 50  # for a Pareto k, which is fitted to the largest fifth of the ratios
_ROUGH = 0.3  # the spread of the log ratios past which a rarer draw may be wild
# A draw is ruled out if its log ratio lies under the median by this much, and this many spreads.
_RULED_OUT, _RULED_OUT_SPREADS = 8.0, 6
# Under this much, and this many spreads, it is kept in proportion to its ratio (rejection control:
# Liu, Chen and Wong 1998). Else a tail's shape that the data all but exclude could leave no mean.
_THINNED, _THINNED_SPREADS = 1.0, 2
_MOST_REDRAWS = 200  # which ends the loop where nearly all draws are ruled out
_BATCH = 200  # draws at a time, which bounds the working memory


@dataclass(frozen=True)
class _Normal:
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

    def stepped(self, noise: Array, gradients: Array, length: float) -> "_Normal":
        """After a natural-gradient step, given the posterior's `gradients` at `self.at(noise)`.

        In units of the noise, this normal's own gradient is −noise. The posterior's gradient less
        this one moves the mean, and its covariance with the noise changes the precision.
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
        mean = _Normal(self.mean, factor).at(move)
        return _Normal(mean, factor)


def _closest_normal(target: WhitenedPosterior, full_rank_affordable: bool) -> _Normal:
    """Maximises the evidence lower bound, E[log posterior] + entropy, on one fixed set of draws.

    Where a prior has hard edges, it is the normal at the mode.
    """
    size = target.size
    if full_rank_affordable and size <= _LARGEST_FULL_RANK:
        pairs = _PAIRS if target.objective.likelihood.is_large else _CHEAP_PAIRS
        noise = _paired_noise(max(2 * size, pairs), size, full_rank=True)
        normal = _Normal(np.zeros(size), np.eye(size))
    else:
        noise = _paired_noise(target.objective.likelihood.affordable(_PAIRS), size, full_rank=False)
        normal = _Normal(np.zeros(size), np.ones(size))
    return _ascended(target, normal, noise, _MOST_STEPS)


def rewhitened(target: WhitenedPosterior) -> WhitenedPosterior:
    """The posterior, whitened by a normal that is closer to it than the one at its mode.

    Weak classes stretch it along a few directions that the curvature at the mode does not show.
    """
    noise = _paired_noise(2 * target.size, target.size, full_rank=True)
    at_mode = _Normal(np.zeros(target.size), np.eye(target.size))
    normal = _ascended(target, at_mode, noise, _REWHITENING_STEPS)
    return Rewhitened(target, normal.mean, normal.factor)


def _ascended(target: WhitenedPosterior, normal: _Normal, noise: Array, most_steps: int) -> _Normal:
    """A normal after some natural-gradient steps, or as it is if a prior rules out any draw."""
    if not target.objective.prior.allows(target.theta(noise)).all():
        return normal

    values, gradients = target.at_each(noise)
    tolerance = _TOLERANCE + _TOLERANCE_PER_PARAMETER * target.size
    length = 1.0
    for _ in range(most_steps):
        if np.isfinite(values).all():
            trial = normal.stepped(noise, gradients, length)
        else:
            trial = _Normal(normal.mean, _SHRINKAGE * normal.factor)
        trial_values, trial_gradients = target.at_each(trial.at(noise))
        with np.errstate(invalid="ignore"):
            gain = trial_values.mean() + trial.entropy - values.mean() - normal.entropy
        if gain < 0:
            length /= 3
        else:
            normal, values, gradients = trial, trial_values, trial_gradients
            length = min(1.0, 2 * length)
        if abs(gain) < tolerance or length < _SHORTEST_STEP:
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


def laplace(target: WhitenedPosterior, draws: int, chains: int, rng: np.random.Generator) -> Sample:
    """Normal draws, less any that the posterior rules out, with two checks on their ratios."""
    likelihood = target.objective.likelihood
    checked = likelihood.affordable(_CHECKED)
    normal = _closest_normal(target, full_rank_affordable=checked == _CHECKED)
    count = draws * chains
    half = rng.normal(size=(math.ceil(count / 2), target.size))
    noise = np.vstack([half, -half])[:count]

    log_ratios = _log_ratios(target, normal, noise[:checked])
    median, spread = _median_and_spread(log_ratios)
    floor = median - max(_RULED_OUT, _RULED_OUT_SPREADS * spread)
    # Weighing every draw is slow, so it waits for a sign that some are wild.
    some_wild = not np.all(np.isfinite(log_ratios) & (log_ratios >= floor))
    cheap = not likelihood.is_large and likelihood.affordable(count) == count
    control = median - max(_THINNED, _THINNED_SPREADS * spread)
    weigh_all = some_wild or (cheap and (spread > _ROUGH or log_ratios.min() < control))

    theta = _accepted_draws(target, normal, noise, control if weigh_all else None, rng)
    theta = theta.reshape(chains, draws, -1)
    sample = _with_checks(theta, log_ratios[log_ratios >= floor])
    if not fails_by_tail_alone(sample.pareto_k, sample.overlap):
        return sample
    more_noise = rng.normal(size=(_FURTHER_CHECKS * len(log_ratios), target.size))
    log_ratios = np.append(log_ratios, _log_ratios(target, normal, more_noise))
    return _with_checks(theta, log_ratios[log_ratios >= floor])


def _log_ratios(target: WhitenedPosterior, normal: _Normal, noise: Array) -> Array:
    """The log importance ratios, up to a constant, of the draws that this noise gives."""
    log_densities = [
        target.at_each(normal.at(noise[batch]))[0] for batch in batches(len(noise), _BATCH)
    ]
    return np.concatenate(log_densities) + (noise**2).sum(1) / 2


def _median_and_spread(log_ratios: Array) -> tuple[float, float]:
    """Of the finite ratios. The spread is a standard deviation that ignores the lower tail."""
    finite = log_ratios[np.isfinite(log_ratios)]
    if not len(finite):
        return 0.0, 0.0
    median, one_deviation_up = np.quantile(finite, [0.5, 0.84])
    return median, one_deviation_up - median


def _accepted_draws(
    target: WhitenedPosterior,
    normal: _Normal,
    noise: Array,
    control: float | None,
    rng: np.random.Generator,
) -> Array:
    """θ (draws, entries) for each row of noise, drawn again for as long as it is rejected.

    That grows likelier as its log ratio falls under `control`. Without one, only a draw outside the
    prior's support is.
    """
    theta = np.empty((len(noise), len(target.mode)))
    pending = np.arange(len(noise))
    for _ in range(_MOST_REDRAWS):
        for batch in batches(len(pending), _BATCH):
            theta[pending[batch]] = target.theta(normal.at(noise[batch]))
        if control is None:
            accepted = target.objective.prior.allows(theta[pending])
        else:
            shortfalls = control - _log_ratios(target, normal, noise)
            accepted = shortfalls < rng.exponential(size=len(noise))
        pending = pending[~accepted]
        if not len(pending):
            return theta
        noise = rng.normal(size=(len(pending), target.size))
    raise ModelError("The posterior rules out nearly all normal draws. Use `method='nuts'`.")


def _with_checks(theta: Array, log_ratios: Array) -> Sample:
    """The draws, with the Pareto k and the overlap of these ratios if there are enough."""
    if len(log_ratios) < _LEAST_CHECKED:
        return Sample(theta)
    weights = np.exp(log_ratios - log_ratios.max())
    overlap = float(weights.mean() ** 2 / np.mean(weights**2))
    if np.ptp(log_ratios) <= 1e-6:  # equal ratios have no tail to fit
        return Sample(theta, overlap=overlap)
    return Sample(theta, pareto_k=pareto_k_of(log_ratios), overlap=overlap)
