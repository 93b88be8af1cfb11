"""Experts for claim counts."""

from collections.abc import Callable
from math import exp, lgamma, log
from typing import Self

import numpy as np
import pytensor.tensor as pt
from scipy import special

from bayesmoe.experts.parameters import Parameter
from bayesmoe.experts.program import Primitive, is_native
from bayesmoe.experts.special import log_beta_cdf, log_gamma_cdf, log_gamma_sf, log_rising
from bayesmoe.experts.univariate import CountExpert
from bayesmoe.numerics.arrays import Array, ArrayOrScalar, Tensor, add_up
from bayesmoe.numerics.compiling import compiled

#: A sum that needs more terms than the first, or peaks at a k beyond the second, is NaN. They bound
#: the time spent on the absurd parameters that an optimiser may try.
_MOST_TERMS = 200_000
_FURTHEST_PEAK = 1e12
#: A term of this share of the largest changes no float.
_NEGLIGIBLE = 1e-18

#: A sample with no claims is guessed at as if it had this many in all, so that its log is finite.
_LEAST_CLAIMS = 0.1
#: Limits that keep a guess, which is only a start, away from degenerate distributions.
_GUESSED_DISPERSIONS = (0.05, 50)
_LEAST_GUESSED_SHAPE = 0.1
_LARGEST_GUESSED_SHAPE = 20
_GUESSED_PROBABILITIES = (1e-3, 0.999)
_GUESSED_POWERS = (0.1, 5)
#: Stands for no trials at all, as a divisor.
_LEAST_TRIALS = 1e-300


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


def _log_sum(*inputs: Array) -> list[ArrayOrScalar]:
    """`_sum_ranges` on arrays that broadcast, and then the derivatives in the ends, which are 0."""
    arrays = np.broadcast_arrays(*inputs)
    sums = _sum_ranges(*(np.array(array, float).ravel() for array in arrays))
    return [*sums.reshape(3, *arrays[0].shape), 0.0, 0.0]


#: log Σ exp(k · log_rate) / k!^dispersion, as a function of (log_rate, dispersion, low, high).
log_poisson_terms = Primitive(_log_sum)


def mean_and_dispersion(y: Array, weights: Array) -> tuple[float, float]:
    """A count's mean, kept above 0, and its dispersion index, variance / mean, clipped."""
    mean = max(np.average(y, weights=weights), _LEAST_CLAIMS / max(weights.sum(), 1))
    variance = np.average((y - mean) ** 2, weights=weights)
    return mean, np.clip(variance / mean, *_GUESSED_DISPERSIONS)


def _raw_moment(k: int, factorial_moment: Callable[[int], Array]) -> Array:
    """E[Yᵏ], from the factorial moments E[Y (Y − 1) … (Y − n + 1)]."""
    orders = range(1, k + 1)
    return add_up(special.stirling2(k, n, exact=True) * factorial_moment(n) for n in orders)


class Poisson(CountExpert):
    """Poisson, with the given `mean`."""

    mean = Parameter()
    timed = "mean"

    def log_density(self, y: Tensor) -> Tensor:
        return y * pt.log(self.mean) - self.mean - pt.gammaln(y + 1)

    def log_cdf(self, y: Tensor) -> Tensor:
        return log_gamma_sf(y + 1, self.mean)

    def log_sf(self, y: Tensor) -> Tensor:
        return log_gamma_cdf(y + 1, self.mean)

    def guess(self, y: Array, weights: Array) -> dict[str, float]:
        mean, _ = mean_and_dispersion(y, weights)
        return {"mean": mean}

    def thinned(self, share: ArrayOrScalar) -> Self:
        return self.exposed(share)

    def moment(self, k: int) -> Array:
        return _raw_moment(k, lambda n: self.mean**n)

    def generating(self, z: Array) -> Array:
        return np.exp(self.mean * (z - 1))

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        return rng.poisson(self.mean, size)


class NegativeBinomial(CountExpert):
    """Negative binomial, with variance `mean` + `mean`² / `shape`."""

    mean = Parameter()
    shape = Parameter(reciprocal=True)
    timed = "mean"

    def log_density(self, y: Tensor) -> Tensor:
        odds = self.mean / self.shape
        log_ways = log_rising(self.shape, y) - pt.gammaln(y + 1)
        return log_ways + y * pt.log(odds) - (self.shape + y) * pt.log1p(odds)

    def log_cdf(self, y: Tensor) -> Tensor:
        return log_beta_cdf(self.shape, y + 1, self.shape / self.mean)

    def log_sf(self, y: Tensor) -> Tensor:
        return log_beta_cdf(y + 1, self.shape, self.mean / self.shape)

    def guess(self, y: Array, weights: Array) -> dict[str, float]:
        mean, dispersion = mean_and_dispersion(y, weights)
        overdispersion = max(dispersion - 1, mean / _LARGEST_GUESSED_SHAPE)
        return {"mean": mean, "shape": max(mean / overdispersion, _LEAST_GUESSED_SHAPE)}

    def thinned(self, share: ArrayOrScalar) -> Self:
        return self.exposed(share)

    def moment(self, k: int) -> Array:
        odds = self.mean / self.shape
        return _raw_moment(k, lambda n: special.poch(self.shape, n) * odds**n)

    def generating(self, z: Array) -> Array:
        # NumPy's log1p loses the digits of a small complex number.
        return np.exp(-self.shape * special.log1p(self.mean / self.shape * (1 - z)))

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        return rng.poisson(rng.gamma(self.shape, self.mean / self.shape, size))


class Binomial(CountExpert):
    """Successes of probability `p` in `trials`, which is given as a number or a column."""

    trials = Parameter("integer", given=True)
    p = Parameter("logit")
    support = "whole numbers from 0 to `trials`"

    def covers(self, y: Array) -> Array:
        return super().covers(y) & (y <= self.trials)

    def log_density(self, y: Tensor) -> Tensor:
        failures = pt.maximum(self.trials - y, 0)
        log_ways = pt.gammaln(self.trials + 1) - pt.gammaln(y + 1) - pt.gammaln(failures + 1)
        logs = log_ways + y * pt.log(self.p) + failures * pt.log1p(-self.p)
        return pt.switch(y <= self.trials, logs, -np.inf)

    def log_cdf(self, y: Tensor) -> Tensor:
        logs = log_beta_cdf(pt.maximum(self.trials - y, 1), y + 1, (1 - self.p) / self.p)
        return pt.switch(y < self.trials, logs, 0.0)

    def log_sf(self, y: Tensor) -> Tensor:
        logs = log_beta_cdf(y + 1, pt.maximum(self.trials - y, 1), self.p / (1 - self.p))
        return pt.switch(y < self.trials, logs, -np.inf)

    def guess(self, y: Array, weights: Array) -> dict[str, float]:
        trials = max(np.sum(weights * self.trials), _LEAST_TRIALS)
        return {"p": np.clip(weights @ y / trials, *_GUESSED_PROBABILITIES)}

    def moment(self, k: int) -> Array:
        return _raw_moment(k, lambda n: special.perm(self.trials, n) * self.p**n)

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        return rng.binomial(np.asarray(self.trials, int), self.p, size)


class GammaCount(CountExpert):
    """A renewal count with gamma waiting times: P(N ≥ k) = gammainc(k · `shape`, `rate`)."""

    shape = Parameter(width=1.5)
    rate = Parameter()
    timed = "rate"

    def log_density(self, y: Tensor) -> Tensor:
        return self.log_between(y, y)

    def log_cdf(self, y: Tensor) -> Tensor:
        return log_gamma_sf((y + 1) * self.shape, self.rate)

    def log_sf(self, y: Tensor) -> Tensor:
        return log_gamma_cdf((y + 1) * self.shape, self.rate)

    def guess(self, y: Array, weights: Array) -> dict[str, float]:
        """Matches the moments that hold over many renewals. Over few, starts at Poisson."""
        mean, dispersion = mean_and_dispersion(y, weights)
        shape = self._shape_for(dispersion) if mean > 1 else 1.0
        rate = mean * shape + (shape - 1) / 2
        return {"shape": shape, "rate": max(rate, mean * shape / 2)}

    def _shape_for(self, dispersion: float) -> float:
        """The shape at which a long count has this dispersion index."""
        return 1 / dispersion


class ErlangCount(GammaCount):
    """A gamma count whose `shape` is an integer. Its mass is a sum of `shape` Poisson terms."""

    shape = Parameter("integer", width=4)

    def log_density(self, y: Tensor) -> Tensor:
        if is_native():
            return super().log_density(y)
        first = y * self.shape
        last = first + self.shape - 1
        return log_poisson_terms(pt.log(self.rate), 1.0, first, last) - self.rate

    def _shape_for(self, dispersion: float) -> float:
        return max(1, round(1 / dispersion))

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        return rng.poisson(self.rate, size) // self.shape


class ConwayMaxwellPoisson(CountExpert):
    """Mass proportional to `rate`^y / y!^`dispersion`."""

    rate = Parameter(width=5)
    dispersion = Parameter(width=1)
    timed = "rate"

    def _log_range(self, low: Tensor, high: Tensor) -> Tensor:
        """The log of the sum of the masses from `low` to `high`, before they are normalised."""
        return log_poisson_terms(pt.log(self.rate), self.dispersion, low, high)

    def log_density(self, y: Tensor) -> Tensor:
        term = y * pt.log(self.rate) - self.dispersion * pt.gammaln(y + 1)
        return term - self._log_range(0.0, np.inf)

    def log_cdf(self, y: Tensor) -> Tensor:
        return self._log_range(0.0, y) - self._log_range(0.0, np.inf)

    def log_sf(self, y: Tensor) -> Tensor:
        return self._log_range(y + 1, np.inf) - self._log_range(0.0, np.inf)

    def guess(self, y: Array, weights: Array) -> dict[str, float]:
        """For a large mean, rate^(1 / dispersion) is about mean + (1 − 1 / dispersion) / 2."""
        mean, dispersion = mean_and_dispersion(y, weights)
        power = np.clip(1 / dispersion, *_GUESSED_POWERS) if mean > 1 else 1.0
        root_of_rate = max(mean + (1 - 1 / power) / 2, mean / 2)
        return {"rate": root_of_rate**power, "dispersion": power}
