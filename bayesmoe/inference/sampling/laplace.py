"""Draws from a normal approximation of the posterior, and the evidence on how good it is.

That evidence is each draw's importance ratio: the posterior's density over the normal's.
"""

import math

import numpy as np

from bayesmoe.errors import ModelError
from bayesmoe.inference.sampling.diagnostics import fails_by_tail_alone
from bayesmoe.inference.sampling.psis import pareto_k_of
from bayesmoe.inference.sampling.sample import Sample
from bayesmoe.inference.sampling.variational import NormalApproximation, closest_normal
from bayesmoe.inference.sampling.whitening import WhitenedPosterior
from bayesmoe.numerics.arrays import Array, batches

_CHECKED = 400  # draws whose ratios are worked out, if the likelihood can afford them
#: A Pareto k from 200 ratios is off by some 0.25. One that fails is measured on so many times more.
_FURTHER_CHECKS = 4
_LEAST_CHECKED = 50  # for a Pareto k, which is fitted to the largest fifth of the ratios
_ROUGH = 0.3  # the spread of the log ratios past which a rarer draw may be wild
# A draw is ruled out if its log ratio lies under the median by this much, and this many spreads.
_RULED_OUT, _RULED_OUT_SPREADS = 8.0, 6
_MOST_REDRAWS = 200
_BATCH = 200  # draws at a time, which bounds the working memory


def laplace(target: WhitenedPosterior, draws: int, chains: int, rng: np.random.Generator) -> Sample:
    """Normal draws, less any that the posterior rules out, with two checks on their ratios."""
    likelihood = target.objective.likelihood
    checked = likelihood.affordable(_CHECKED)
    normal = closest_normal(target, full_rank_affordable=checked == _CHECKED)
    count = draws * chains
    half = rng.normal(size=(math.ceil(count / 2), target.size))
    noise = np.vstack([half, -half])[:count]

    log_ratios = _log_ratios(target, normal, noise[:checked])
    median, spread = _median_and_spread(log_ratios)
    floor = median - max(_RULED_OUT, _RULED_OUT_SPREADS * spread)
    # Weighing every draw is slow, so it waits for a sign that some are wild.
    some_wild = not np.all(np.isfinite(log_ratios) & (log_ratios >= floor))
    cheap = not likelihood.heavy and likelihood.affordable(count) == count
    weigh_all = some_wild or (spread > _ROUGH and cheap)

    theta = _accepted_draws(target, normal, noise, floor if weigh_all else None, rng)
    theta = theta.reshape(chains, draws, -1)
    sample = _with_checks(theta, log_ratios[log_ratios >= floor])
    if not fails_by_tail_alone(sample.pareto_k, sample.overlap):
        return sample
    more_noise = rng.normal(size=(_FURTHER_CHECKS * len(log_ratios), target.size))
    log_ratios = np.append(log_ratios, _log_ratios(target, normal, more_noise))
    return _with_checks(theta, log_ratios[log_ratios >= floor])


def _log_ratios(target: WhitenedPosterior, normal: NormalApproximation, noise: Array) -> Array:
    """The log importance ratios, up to a constant, of the draws that this noise gives."""
    log_densities = [
        target.at_each(normal.at(noise[batch]))[0] for batch in batches(len(noise), _BATCH)
    ]
    return np.concatenate(log_densities) + (noise**2).sum(1) / 2


def _median_and_spread(log_ratios: Array) -> tuple[float, float]:
    """Of the finite ones. The spread is a standard deviation that the lower tail cannot touch."""
    finite = log_ratios[np.isfinite(log_ratios)]
    if not len(finite):
        return 0.0, 0.0
    median, one_deviation_up = np.quantile(finite, [0.5, 0.84])
    return median, one_deviation_up - median


def _accepted_draws(
    target: WhitenedPosterior,
    normal: NormalApproximation,
    noise: Array,
    floor: float | None,
    rng: np.random.Generator,
) -> Array:
    """θ (draws, entries) for each row of noise, drawn again for as long as it is ruled out.

    A log ratio under `floor` rules a draw out. Without a floor, only the prior's support does.
    """
    theta = np.empty((len(noise), len(target.mode)))
    pending = np.arange(len(noise))
    for _ in range(_MOST_REDRAWS):
        for batch in batches(len(pending), _BATCH):
            theta[pending[batch]] = target.theta(normal.at(noise[batch]))
        if floor is None:
            accepted = target.objective.prior.allows(theta[pending])
        else:
            accepted = _log_ratios(target, normal, noise) >= floor
        pending = pending[~accepted]
        if not len(pending):
            return theta
        noise = rng.normal(size=(len(pending), target.size))
    raise ModelError("The posterior rules out nearly all normal draws. Use method='nuts'.")


def _with_checks(theta: Array, log_ratios: Array) -> Sample:
    """The draws, with the Pareto k and the overlap of these ratios if there are enough."""
    if len(log_ratios) < _LEAST_CHECKED:
        return Sample(theta)
    weights = np.exp(log_ratios - log_ratios.max())
    overlap = float(weights.mean() ** 2 / np.mean(weights**2))
    if np.ptp(log_ratios) <= 1e-6:  # equal ratios have no tail to fit
        return Sample(theta, overlap=overlap)
    return Sample(theta, pareto_k=pareto_k_of(log_ratios), overlap=overlap)
