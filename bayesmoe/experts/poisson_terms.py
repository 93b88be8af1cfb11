"""Sums of the terms rateᵏ / k!^dispersion over a range of k, in log space."""

from math import exp, lgamma, log

import numpy as np

from bayesmoe.experts.program import Primitive
from bayesmoe.numerics.arrays import Array
from bayesmoe.numerics.compiling import compiled

#: A sum that needs more terms than the first, or peaks at a k beyond the second, is NaN.
_MOST_TERMS = 200_000
_FURTHEST_PEAK = 1e12
#: A term of this share of the largest changes no float.
_NEGLIGIBLE = 1e-18


@compiled
def _sum_ranges(log_rate: Array, dispersion: Array, low: Array, high: Array) -> Array:
    """Sum over each range low ≤ k ≤ high, walking out both ways from its largest term.

    Returns (3, ranges): the log of the sum, and its derivatives in `log_rate` and `dispersion`,
    which are the means of k and of −log k! under the terms.
    """
    out = np.full((3, len(low)), np.nan)
    for row in range(len(low)):
        mode = np.floor(exp(log_rate[row] / dispersion[row]))
        peak = min(max(mode, low[row]), high[row])
        if not peak < _FURTHEST_PEAK:
            continue
        # Terms, counts and factorials are all relative to the peak's.
        total = 1.0
        weighted_counts = 0.0
        weighted_log_factorials = 0.0
        steps = 0
        for direction in (1.0, -1.0):
            k = peak
            log_factorial = 0.0
            term = 1.0
            while low[row] <= k + direction <= high[row] and term > _NEGLIGIBLE:
                if steps == _MOST_TERMS:
                    break
                log_factorial += direction * log(max(k, k + direction))
                k += direction
                term = exp((k - peak) * log_rate[row] - dispersion[row] * log_factorial)
                total += term
                weighted_counts += term * (k - peak)
                weighted_log_factorials += term * log_factorial
                steps += 1
        if steps < _MOST_TERMS:
            out[0, row] = peak * log_rate[row] - dispersion[row] * lgamma(peak + 1) + log(total)
            out[1, row] = peak + weighted_counts / total
            out[2, row] = -lgamma(peak + 1) - weighted_log_factorials / total
    return out


def _log_sum(*inputs: Array) -> list[Array]:
    """`_sum_ranges` on arrays that broadcast, and then the derivatives in the ends, which are 0."""
    arrays = np.broadcast_arrays(*inputs)
    sums = _sum_ranges(*(np.array(array, float).ravel() for array in arrays))
    return [*sums.reshape(3, *arrays[0].shape), 0.0, 0.0]


#: log Σ exp(k · log_rate) / k!^dispersion, as a function of (log_rate, dispersion, low, high).
log_poisson_terms = Primitive(_log_sum)
