"""Pareto-smoothed importance sampling (Vehtari et al. 2024) for many rows at once.

This is ArviZ's algorithm, and is tested against it. ArviZ loops over the rows in Python, which
takes minutes on a portfolio.
"""

import numpy as np

from bayesmoe.arrays import Array
from bayesmoe.vectorised import normalise


def _pareto_fit(excess: Array) -> tuple[Array, Array]:
    """Zhang and Stephens' estimate of shape and scale, from sorted excesses (rows, tail)."""
    n = excess.shape[1]
    count = 30 + int(n**0.5)
    grid = (1 - np.sqrt(count / (np.arange(count) + 0.5)))[:, None]
    rates = grid / (3 * excess[:, int(n / 4 + 0.5) - 1]) + 1 / excess[:, -1]
    shapes = np.array([np.log1p(-rate[:, None] * excess).mean(1) for rate in rates])
    rate = (normalise(n * (np.log(-rates / shapes) - shapes - 1), 0)[0] * rates).sum(0)
    shape = np.log1p(-rate[:, None] * excess).mean(1)
    return (n * shape + 5) / (n + 10), -shape / rate


@np.errstate(all="ignore")
def leave_one_out(log_likelihood: Array, efficiency: float = 1.0) -> tuple[Array, Array]:
    """Each row's left-out log predictive density and Pareto k, from (draws, rows).

    `efficiency` is the effective sample size over the number of draws.
    """
    draws = len(log_likelihood)
    n = int(min(3 * np.sqrt(draws / efficiency), draws / 5))
    ratios = np.ascontiguousarray(-log_likelihood.T)
    ratios.sort(axis=1)
    top = ratios[:, -1]
    weights = np.exp(ratios - top[:, None])
    cutoff, tail = weights[:, [-n - 1]], weights[:, -n:]
    k, scale = _pareto_fit(tail - cutoff)
    levels = np.log1p(-(np.arange(n) + 0.5) / n)
    smooth = np.minimum(cutoff + (scale / k)[:, None] * np.expm1(-k[:, None] * levels), 1.0)
    smooth = np.where(np.isfinite(k)[:, None], smooth, tail)
    # An unsmoothed weight is the inverse of its likelihood, so each of those draws adds 1.
    numerator = draws - n + np.where(smooth == tail, 1.0, smooth / tail).sum(1)
    elpd = np.log(numerator) - np.log(weights[:, :-n].sum(1) + smooth.sum(1)) - top
    flat = cutoff[:, 0] > 1 - 1e-9
    return elpd, np.where(flat, 0.0, np.nan_to_num(k, nan=np.inf, posinf=np.inf))
