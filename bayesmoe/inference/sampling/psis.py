"""Pareto-smoothed importance sampling (Vehtari et al. 2024) for many rows at once.

This is ArviZ's algorithm, and is tested against it. ArviZ loops over the rows in Python, which
takes minutes on a portfolio. The constants are the papers'.
"""

import numpy as np

from bayesmoe.numerics.arrays import Array
from bayesmoe.numerics.vectorised import normalise

# The estimate of k is shrunk towards this, with the weight of that many draws.
_PRIOR_K, _PRIOR_DRAWS = 0.5, 10


@np.errstate(all="ignore")
def leave_one_out(log_likelihood: Array, efficiency: float = 1.0) -> tuple[Array, Array]:
    """Each row's left-out log predictive density and Pareto k, from (draws, rows).

    `efficiency` is the effective sample size over the number of draws.
    """
    draws = len(log_likelihood)
    tail_size = int(min(3 * np.sqrt(draws / efficiency), draws / 5))
    log_ratios = np.ascontiguousarray(-log_likelihood.T)
    log_ratios.sort(axis=1)
    largest = log_ratios[:, -1]
    weights = np.exp(log_ratios - largest[:, None])
    body = weights[:, :-tail_size]
    tail = weights[:, -tail_size:]
    cutoff = weights[:, [-tail_size - 1]]
    smoothed, pareto_k = _smoothed_tail(tail, cutoff)

    # The density is Σ weight · likelihood / Σ weight. An unsmoothed weight is the inverse of its
    # likelihood, so each of those draws adds 1 to the numerator.
    numerator = draws - tail_size + np.where(smoothed == tail, 1.0, smoothed / tail).sum(1)
    elpd = np.log(numerator) - np.log(body.sum(1) + smoothed.sum(1)) - largest
    equal_weights = cutoff[:, 0] > 1 - 1e-9
    return elpd, np.where(equal_weights, 0.0, np.nan_to_num(pareto_k, nan=np.inf, posinf=np.inf))


def pareto_k_of(log_ratios: Array) -> float:
    """The Pareto k of one set of log importance ratios, (draws,)."""
    # Those for leaving out a row are minus its log-likelihoods.
    _, pareto_k = leave_one_out(-log_ratios[:, None])
    return float(pareto_k[0])


def _smoothed_tail(tail: Array, cutoff: Array) -> tuple[Array, Array]:
    """Sorted weights (rows, tail) replaced by the quantiles of a generalised Pareto, and its k.

    No weight passes the largest, 1. A row whose fit fails is left as it is.
    """
    size = tail.shape[1]
    shape, scale = _fit_generalised_pareto(tail - cutoff)
    log_survival = np.log1p(-(np.arange(size) + 0.5) / size)
    quantiles = cutoff + (scale / shape)[:, None] * np.expm1(-shape[:, None] * log_survival)
    return np.where(np.isfinite(shape)[:, None], np.minimum(quantiles, 1.0), tail), shape


def _fit_generalised_pareto(excesses: Array) -> tuple[Array, Array]:
    """Zhang and Stephens' estimate of shape and scale, from sorted excesses (rows, tail).

    It averages a grid of rates, −shape / scale, by their profile likelihood.
    """
    size = excesses.shape[1]
    grid_size = 30 + int(size**0.5)
    grid = 1 - np.sqrt(grid_size / (np.arange(grid_size) + 0.5))
    lower_quartile = excesses[:, int(size / 4 + 0.5) - 1]
    rates = grid[:, None] / (3 * lower_quartile) + 1 / excesses[:, -1]

    def shape_at(rate: Array) -> Array:
        return np.log1p(-rate[:, None] * excesses).mean(1)

    shapes = np.array([shape_at(rate) for rate in rates])
    weights, _ = normalise(size * (np.log(-rates / shapes) - shapes - 1), 0)
    rate = (weights * rates).sum(0)
    shape = shape_at(rate)
    return (size * shape + _PRIOR_K * _PRIOR_DRAWS) / (size + _PRIOR_DRAWS), -shape / rate
