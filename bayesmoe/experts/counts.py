"""Experts for claim counts."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import special

from bayesmoe.arrays import Array, Tensor
from bayesmoe.experts.base import Expert
from bayesmoe.experts.parameters import Parameter
from bayesmoe.experts.poisson_terms import log_poisson_terms
from bayesmoe.experts.program import is_native
from bayesmoe.experts.special import log_beta_cdf, log_gamma_cdf, log_gamma_sf, log_rising
from bayesmoe.experts.univariate import CountExpert


def mean_and_dispersion(y: Array, weights: Array) -> tuple[float, float]:
    """A count's mean, kept above 0, and its variance over that mean, kept moderate."""
    mean = max(np.average(y, weights=weights), 0.1 / max(weights.sum(), 1))
    return mean, np.clip(np.average((y - mean) ** 2, weights=weights) / mean, 0.05, 50)


def _from_factorial(k: int, factorial_moment: Any) -> Array:
    return sum(special.stirling2(k, n, exact=True) * factorial_moment(n) for n in range(1, k + 1))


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

    def guess(self, y: Array, weights: Array) -> dict[str, Any]:
        return {"mean": mean_and_dispersion(y, weights)[0]}

    def thinned(self, share: Array) -> Expert:
        return self.exposed(share)

    def moment(self, k: int) -> Array:
        return _from_factorial(k, lambda n: self.mean**n)

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        return rng.poisson(self.mean, size)


class NegativeBinomial(CountExpert):
    """Negative binomial, with variance `mean` + `mean`² / `shape`."""

    mean = Parameter()
    shape = Parameter()
    timed = "mean"

    def log_density(self, y: Tensor) -> Tensor:
        odds = self.mean / self.shape
        ways = log_rising(self.shape, y) - pt.gammaln(y + 1)
        return ways + y * pt.log(odds) - (self.shape + y) * pt.log1p(odds)

    def log_cdf(self, y: Tensor) -> Tensor:
        return log_beta_cdf(self.shape, y + 1, self.shape / self.mean)

    def log_sf(self, y: Tensor) -> Tensor:
        return log_beta_cdf(y + 1, self.shape, self.mean / self.shape)

    def guess(self, y: Array, weights: Array) -> dict[str, Any]:
        mean, dispersion = mean_and_dispersion(y, weights)
        return {"mean": mean, "shape": max(mean / max(dispersion - 1, mean / 20), 0.1)}

    def thinned(self, share: Array) -> Expert:
        return self.exposed(share)

    def moment(self, k: int) -> Array:
        odds = self.mean / self.shape
        return _from_factorial(k, lambda n: special.poch(self.shape, n) * odds**n)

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
        ways = pt.gammaln(self.trials + 1) - pt.gammaln(y + 1) - pt.gammaln(failures + 1)
        logs = ways + y * pt.log(self.p) + failures * pt.log1p(-self.p)
        return pt.switch(y <= self.trials, logs, -np.inf)

    def log_cdf(self, y: Tensor) -> Tensor:
        logs = log_beta_cdf(pt.maximum(self.trials - y, 1), y + 1, (1 - self.p) / self.p)
        return pt.switch(y < self.trials, logs, 0.0)

    def log_sf(self, y: Tensor) -> Tensor:
        logs = log_beta_cdf(y + 1, pt.maximum(self.trials - y, 1), self.p / (1 - self.p))
        return pt.switch(y < self.trials, logs, -np.inf)

    def guess(self, y: Array, weights: Array) -> dict[str, Any]:
        return {"p": np.clip(weights @ y / max(np.sum(weights * self.trials), 1e-300), 1e-3, 0.999)}

    def moment(self, k: int) -> Array:
        return _from_factorial(k, lambda n: special.perm(self.trials, n) * self.p**n)

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        return rng.binomial(np.asarray(self.trials, int), self.p, size)


class GammaCount(CountExpert):
    """Renewals with gamma waits: P(N ≥ k) = gammainc(k · `shape`, `rate`)."""

    shape = Parameter(width=1.5)
    rate = Parameter()
    timed = "rate"

    def log_density(self, y: Tensor) -> Tensor:
        return self.log_between(y, y)

    def log_cdf(self, y: Tensor) -> Tensor:
        return log_gamma_sf((y + 1) * self.shape, self.rate)

    def log_sf(self, y: Tensor) -> Tensor:
        return log_gamma_cdf((y + 1) * self.shape, self.rate)

    def guess(self, y: Array, weights: Array) -> dict[str, Any]:
        mean, dispersion = mean_and_dispersion(y, weights)
        shape = self._shape_for(dispersion) if mean > 1 else 1.0
        return {"shape": shape, "rate": max(mean * shape + (shape - 1) / 2, mean * shape / 2)}

    def _shape_for(self, dispersion: float) -> float:
        return 1 / dispersion


class ErlangCount(GammaCount):
    """A gamma count whose `shape` is a whole number. Its mass is a sum of `shape` Poisson terms."""

    shape = Parameter("integer", width=4)

    def log_density(self, y: Tensor) -> Tensor:
        if is_native():
            return super().log_density(y)
        first = y * self.shape
        return log_poisson_terms(pt.log(self.rate), 1.0, first, first + self.shape - 1) - self.rate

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
        return log_poisson_terms(pt.log(self.rate), self.dispersion, low, high)

    def log_density(self, y: Tensor) -> Tensor:
        term = y * pt.log(self.rate) - self.dispersion * pt.gammaln(y + 1)
        return term - self._log_range(0.0, np.inf)

    def log_cdf(self, y: Tensor) -> Tensor:
        return self._log_range(0.0, y) - self._log_range(0.0, np.inf)

    def log_sf(self, y: Tensor) -> Tensor:
        return self._log_range(y + 1, np.inf) - self._log_range(0.0, np.inf)

    def guess(self, y: Array, weights: Array) -> dict[str, Any]:
        mean, dispersion = mean_and_dispersion(y, weights)
        power = np.clip(1 / dispersion, 0.1, 5) if mean > 1 else 1.0
        return {"rate": max(mean + (1 - 1 / power) / 2, mean / 2) ** power, "dispersion": power}
