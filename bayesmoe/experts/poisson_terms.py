"""Sums of the terms rateᵏ / k!^dispersion over a range of k, in log space."""

from math import exp, lgamma, log

import numpy as np

from bayesmoe.arrays import Array
from bayesmoe.experts.program import Primitive
from bayesmoe.vectorised import compiled

_MOST_TERMS = 200_000


@compiled
def _sum_ranges(log_rate: Array, dispersion: Array, low: Array, high: Array) -> Array:
    """Walks out from each range's largest term. Rows: log sum, mean of k, mean of −log k!."""
    out = np.full((3, len(low)), np.nan)
    for i in range(len(low)):
        peak = min(max(np.floor(exp(log_rate[i] / dispersion[i])), low[i]), high[i])
        if not peak < 1e12:
            continue
        total, counts, factorials, steps = 1.0, 0.0, 0.0, 0
        for side in (1.0, -1.0):
            k, factorial, term = peak, 0.0, 1.0
            while low[i] <= k + side <= high[i] and term > 1e-18 and steps < _MOST_TERMS:
                factorial += side * log(max(k, k + side))
                k += side
                term = exp((k - peak) * log_rate[i] - dispersion[i] * factorial)
                total += term
                counts += term * (k - peak)
                factorials += term * factorial
                steps += 1
        if steps < _MOST_TERMS:
            out[0, i] = peak * log_rate[i] - dispersion[i] * lgamma(peak + 1) + log(total)
            out[1, i] = peak + counts / total
            out[2, i] = -lgamma(peak + 1) - factorials / total
    return out


def _log_sum(*inputs: Array) -> list[Array]:
    arrays = np.broadcast_arrays(*inputs)
    sums = _sum_ranges(*(np.array(x, float).ravel() for x in arrays))
    return [*sums.reshape(3, *arrays[0].shape), 0.0, 0.0]


#: log Σ exp(k · log_rate) / k!^dispersion, as a function of (log_rate, dispersion, low, high).
log_poisson_terms = Primitive(_log_sum)
