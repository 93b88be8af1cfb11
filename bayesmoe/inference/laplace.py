"""A normal approximation of the posterior, and the evidence on how good it is.

A normal at the mode overprices, since premiums are convex in θ. This one is moved and reshaped
until the expected gradient and curvature match its own: the variational fit (Opper and Archambeau
2009). That also narrows it where the posterior is flat on one side and a wall on the other.
"""

from dataclasses import dataclass

import numpy as np

from bayesmoe.arrays import Array, batches
from bayesmoe.errors import ModelError
from bayesmoe.inference.sampling import Sample
from bayesmoe.inference.whitening import Whitened, inverse_root

_FULL_RANK = 60  # parameters, past which only each coordinate's own width is refitted
_PAIRS = 60  # of opposite draws, which cancel all of the gradient that is linear
_STEPS = 12
_CHECKED = 400
_LEAST_CHECKED = 50  # for a Pareto k, which is fitted to the largest fifth of the ratios
_ROUGH = 0.3  # the spread of the log ratios past which a rarer draw may be wild
_RULED_OUT = 8.0  # how far under the typical log ratio a draw must lie, at the least


@dataclass(frozen=True)
class Normal:
    """z = mean + factor · noise, where `factor` is a matrix or its diagonal."""

    mean: Array
    factor: Array

    def at(self, noise: Array) -> Array:
        """z for standard normal noise, (draws, size)."""
        return self.mean + (noise @ self.factor.T if self.factor.ndim == 2 else noise * self.factor)

    @property
    def entropy(self) -> float:
        """Up to a constant."""
        matrix = self.factor.ndim == 2
        return np.linalg.slogdet(self.factor)[1] if matrix else np.log(self.factor).sum()

    def stepped(self, noise: Array, slopes: Array, length: float) -> "Normal":
        """A natural-gradient step, given the gradients at these draws."""
        if self.factor.ndim == 1:
            residuals = slopes * self.factor + noise
            change = np.clip(1 - length * np.mean(residuals * noise, 0), 0.7, 16) ** -0.5
            move = change * residuals.mean(0)
        else:
            residuals = slopes @ self.factor + noise
            excess = residuals.T @ noise / len(noise)
            change = inverse_root(np.eye(len(excess)) - length * (excess + excess.T) / 2, 0.5, 16)
            move = change @ residuals.mean(0)
        factor = self.factor @ change if change.ndim == 2 else self.factor * change
        move *= length / max(1.0, np.abs(move).max())
        return Normal(Normal(self.mean, factor).at(move), factor)


def fitted_normal(target: Whitened) -> Normal:
    """The normal closest to the posterior. Where a prior has hard edges, the one at the mode."""
    size, likelihood = target.size, target.objective.likelihood
    full = size <= _FULL_RANK and likelihood.affordable(_CHECKED) == _CHECKED
    pairs = (
        max(2 * size, _PAIRS if likelihood.heavy else 4 * _PAIRS)
        if full
        else likelihood.affordable(_PAIRS)
    )
    noise = np.random.default_rng(0).normal(size=(pairs, size))
    # With exact second moments, a posterior that is normal is left just as it is.
    noise = (
        noise @ inverse_root(noise.T @ noise / pairs, 1e-9)
        if full
        else noise / np.sqrt(np.mean(noise**2, 0))
    )
    noise = np.vstack([noise, -noise])
    normal = Normal(np.zeros(size), np.eye(size) if full else np.ones(size))
    if not target.objective.prior.allows(target.theta(noise)).all():
        return normal
    values, slopes = target.at_each(noise)
    length = 1.0
    for _ in range(_STEPS):
        if np.isfinite(values).all():
            trial = normal.stepped(noise, slopes, length)
        else:
            trial = Normal(normal.mean, 0.7 * normal.factor)
        found = target.at_each(trial.at(noise))
        with np.errstate(invalid="ignore"):
            gain = found[0].mean() + trial.entropy - values.mean() - normal.entropy
        if gain < 0:
            length /= 3
        else:
            normal, (values, slopes), length = trial, found, min(1.0, 2 * length)
        if abs(gain) < 0.005 + 5e-4 * size or length < 0.02:
            break
    return normal


def laplace(target: Whitened, draws: int, chains: int, rng: np.random.Generator) -> Sample:
    """Normal draws, less any that the posterior rules out, with two checks on their ratios."""
    from arviz_stats.base import array_stats

    normal, count = fitted_normal(target), draws * chains

    def log_ratios(noise: Array) -> Array:
        logs = [target.at_each(normal.at(noise[span]))[0] for span in batches(len(noise), 200)]
        return np.concatenate(logs) + (noise**2).sum(1) / 2

    noise = rng.normal(size=(-(-count // 2), target.size))
    noise = np.vstack([noise, -noise])[:count]
    ratios = log_ratios(noise[: target.objective.likelihood.affordable(_CHECKED)])
    possible = np.isfinite(ratios)
    middle, upper = np.quantile(ratios[possible], [0.5, 0.84]) if possible.any() else (0.0, 0.0)
    floor = middle - max(_RULED_OUT, 6 * (upper - middle))
    # Weighing every draw is slow, so it waits for a sign that some are wild.
    wild = bool(np.any(ratios[possible] < floor)) or not possible.all()
    wild |= (
        upper - middle > _ROUGH
        and not target.objective.likelihood.heavy
        and target.objective.likelihood.affordable(count) == count
    )
    theta, pending = np.empty((count, len(target.mode))), np.arange(count)
    for _ in range(200):
        for span in batches(len(pending), 200):
            theta[pending[span]] = target.theta(normal.at(noise[span]))
        good = log_ratios(noise) >= floor if wild else target.objective.prior.allows(theta[pending])
        if not len(pending := pending[~good]):
            break
        noise = rng.normal(size=(len(pending), target.size))
    else:
        raise ModelError("The posterior rules out nearly all normal draws. Use method='nuts'.")
    shaped, ratios = theta.reshape(chains, draws, -1), ratios[ratios >= floor]
    if len(ratios) < _LEAST_CHECKED:
        return Sample(shaped)
    weights = np.exp(ratios - ratios.max())
    overlap = float(weights.mean() ** 2 / np.mean(weights**2))
    k = float(array_stats.psislw(-ratios)[1]) if np.ptp(ratios) > 1e-6 else None
    return Sample(shaped, pareto_k=k, overlap=overlap)
