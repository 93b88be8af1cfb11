"""Experts for amounts whose moments all exist."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import special

from bayesmoe.arrays import Array, Tensor, mean_and_variance
from bayesmoe.experts.base import Expert
from bayesmoe.experts.distribution import moments_from_cumulants
from bayesmoe.experts.parameters import Parameter
from bayesmoe.experts.program import is_symbolic
from bayesmoe.experts.special import (
    LOG_ROOT_TWO_PI,
    gamma_sf,
    log_add,
    log_gamma_cdf,
    log_gamma_sf,
    log_normal_cdf,
    log_one_minus_decay,
    log_subtract,
)
from bayesmoe.experts.univariate import AmountExpert


class Normal(AmountExpert):
    """Normal, with mean `mu` and standard deviation `sigma`."""

    mu = Parameter("identity", unit="sigma")
    sigma = Parameter(width=1.5, spread=1)
    signed = True
    support = "finite numbers"

    def log_density(self, y: Tensor) -> Tensor:
        z = (y - self.mu) * (1 / self.sigma)
        return -0.5 * pt.sqr(z) - (pt.log(self.sigma) + LOG_ROOT_TWO_PI)

    def log_cdf(self, y: Tensor) -> Tensor:
        return log_normal_cdf((y - self.mu) / self.sigma)

    def log_sf(self, y: Tensor) -> Tensor:
        return log_normal_cdf((self.mu - y) / self.sigma)

    def guess(self, y: Array, weights: Array) -> dict[str, Any]:
        mean, variance = mean_and_variance(y, weights)
        return {"mu": mean, "sigma": np.sqrt(variance)}

    def averaged(self, claims: Array) -> Expert:
        return self.bind({"sigma": self.sigma / claims**0.5})

    def cumulants(self, order: int) -> list[Array]:
        return [self.mu, self.sigma**2, *[np.zeros_like(self.mu)] * order][:order]

    def moment(self, k: int) -> Array:
        return moments_from_cumulants(self.cumulants(k))[-1]

    def moment_split(self, k: int, cut: Array) -> tuple[Array, Array]:
        z = (cut - self.mu) / self.sigma
        edge = self.sigma * np.exp(-z * z / 2 - LOG_ROOT_TWO_PI)
        sides = []
        for sign in (1, -1):
            older, last = 0.0, special.ndtr(sign * z)
            for n in range(k):
                older, last = (
                    last,
                    self.mu * last + n * self.sigma**2 * older - sign * cut**n * edge,
                )
            sides.append(last)
        return sides[0], sides[1]

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        return rng.normal(self.mu, self.sigma, size)


class LogNormal(AmountExpert):
    """log Y is normal, with mean `mu` and standard deviation `sigma`."""

    mu = Parameter("identity", unit="sigma")
    sigma = Parameter(width=1.5, spread=1)
    #: Whether `averaged` is the geometric mean, as in the papers.
    geometric = False

    @property
    def _log(self) -> Normal:
        return Normal().bind(self.settings)

    def log_density(self, y: Tensor) -> Tensor:
        return self._log.log_density(pt.log(y)) - pt.log(y)

    def log_cdf(self, y: Tensor) -> Tensor:
        return self._log.log_cdf(pt.log(y))

    def log_sf(self, y: Tensor) -> Tensor:
        return self._log.log_sf(pt.log(y))

    def guess(self, y: Array, weights: Array) -> dict[str, Any]:
        mu = np.average(np.log(y), weights=weights)
        variance = np.average((np.log(y) - mu) ** 2, weights=weights)
        return {"mu": mu, "sigma": np.sqrt(variance) if variance > 1e-20 else 0.1}

    def measured(self, period: float, papers: bool) -> Expert:
        changed = self.bind({})
        changed.geometric = papers
        return changed if papers else self

    def averaged(self, claims: Array) -> Expert:
        """The lognormal with the mean and variance of the claims' mean (Fenton and Wilkinson)."""
        if self.geometric:
            return self.bind(self._log.averaged(claims).settings)
        maths = pt if is_symbolic(self.sigma) else np
        variance = maths.log1p(maths.expm1(self.sigma**2) / claims)
        return self.bind({"mu": self.mu + (self.sigma**2 - variance) / 2, "sigma": variance**0.5})

    def moment(self, k: int) -> Array:
        return np.exp(k * self.mu + (k * self.sigma) ** 2 / 2)

    def moment_split(self, k: int, cut: Array) -> tuple[Array, Array]:
        z = (np.log(np.maximum(cut, 0)) - self.mu) / self.sigma - k * self.sigma
        return self.moment(k) * special.ndtr(z), self.moment(k) * special.ndtr(-z)

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        return rng.lognormal(self.mu, self.sigma, size)


def _gamma_split(total: Array, shape: Array, x: Array) -> tuple[Array, Array]:
    return total * special.gammainc(shape, x), total * gamma_sf(shape, x)


class Gamma(AmountExpert):
    """Gamma, with variance `mean`² / `shape`."""

    mean = Parameter()
    shape: Any = Parameter(spread=-2)

    def log_density(self, y: Tensor) -> Tensor:
        rate = self.shape / self.mean
        constant = self.shape * pt.log(rate) - pt.gammaln(self.shape)
        return constant + (self.shape - 1) * pt.log(y) - rate * y

    def log_cdf(self, y: Tensor) -> Tensor:
        return log_gamma_cdf(self.shape, y * self.shape / self.mean)

    def log_sf(self, y: Tensor) -> Tensor:
        return log_gamma_sf(self.shape, y * self.shape / self.mean)

    def guess(self, y: Array, weights: Array) -> dict[str, Any]:
        mean = np.average(y, weights=weights)
        gap = np.log(mean) - np.average(np.log(y), weights=weights)
        shape = (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap) if gap > 1e-12 else 100
        return {"mean": mean, "shape": shape}

    def averaged(self, claims: Array) -> Expert:
        return Gamma().bind({"mean": self.mean, "shape": self.shape * claims})

    def moment(self, k: int) -> Array:
        return (self.mean / self.shape) ** k * special.poch(self.shape, k)

    def moment_split(self, k: int, cut: Array) -> tuple[Array, Array]:
        x = np.maximum(cut, 0) * self.shape / self.mean
        return _gamma_split(self.moment(k), self.shape + k, x)

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        return np.maximum(rng.gamma(self.shape, self.mean / self.shape, size), 1e-300)


class Erlang(Gamma):
    """A gamma whose `shape` is a whole number."""

    shape = Parameter("integer", width=50)


class Exponential(Gamma):
    """Exponential, with the given `mean`."""

    shape = 1.0


class InverseGaussian(AmountExpert):
    """Inverse Gaussian, with variance `mean`³ / `shape`."""

    mean = Parameter()
    shape = Parameter(spread=-2)

    def log_density(self, y: Tensor) -> Tensor:
        exponent = self.shape * pt.sqr(y / self.mean - 1) / (2 * y)
        return 0.5 * pt.log(self.shape) - (1.5 * pt.log(y) + LOG_ROOT_TWO_PI) - exponent

    def _terms(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """z and log r, where the cdf is Φ(z) + r."""
        root = pt.sqrt(self.shape / y)
        reflected = 2 * self.shape / self.mean + log_normal_cdf(-root * (y / self.mean + 1))
        return root * (y / self.mean - 1), reflected

    def log_cdf(self, y: Tensor) -> Tensor:
        z, reflected = self._terms(y)
        return log_add(log_normal_cdf(z), reflected)

    def log_sf(self, y: Tensor) -> Tensor:
        z, reflected = self._terms(y)
        return log_subtract(log_normal_cdf(-z), reflected)

    def guess(self, y: Array, weights: Array) -> dict[str, Any]:
        mean = np.average(y, weights=weights)
        excess = np.average(mean / y, weights=weights) - 1
        return {"mean": mean, "shape": mean / (excess if excess > 1e-12 else 0.01)}

    def averaged(self, claims: Array) -> Expert:
        return self.bind({"shape": self.shape * claims})

    def moment(self, k: int) -> Array:
        ratio = self.mean / (2 * self.shape)
        terms = (special.poch(k - i, 2 * i) / special.factorial(i) * ratio**i for i in range(k))
        return self.mean**k * sum(terms)

    def moment_split(self, k: int, cut: Array) -> tuple[Array, Array]:
        if k > 1:
            return super().moment_split(k, cut)
        # Weighted by its size, Y is distributed as mean² / Y.
        mirror = self.mean**2 / np.maximum(cut, 1e-100)
        below, above = (self.evaluate(side, mirror) for side in ("log_at_least", "log_at_most"))
        return self.mean * np.exp(below), self.mean * np.exp(above)

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        return rng.wald(self.mean, self.shape, size)


class Weibull(AmountExpert):
    """Weibull: S(y) = exp(−(y / `scale`)^`shape`)."""

    shape = Parameter(width=1.5, spread=-1)
    scale = Parameter()

    def _log_hazard(self, y: Tensor) -> Tensor:
        return self.shape * (pt.log(y) - pt.log(self.scale))

    def log_density(self, y: Tensor) -> Tensor:
        return pt.log(self.shape) - pt.log(y) + self._log_hazard(y) + self.log_sf(y)

    def log_cdf(self, y: Tensor) -> Tensor:
        return log_one_minus_decay(self._log_hazard(y))

    def log_sf(self, y: Tensor) -> Tensor:
        return -pt.exp(self._log_hazard(y))

    def guess(self, y: Array, weights: Array) -> dict[str, Any]:
        logs = LogNormal().guess(y, weights)
        shape = np.pi / np.sqrt(6) / logs["sigma"]
        return {"shape": shape, "scale": np.exp(logs["mu"] + np.euler_gamma / shape)}

    def moment(self, k: int) -> Array:
        return self.scale**k * special.gamma(1 + k / self.shape)

    def moment_split(self, k: int, cut: Array) -> tuple[Array, Array]:
        hazard = (np.maximum(cut, 0) / self.scale) ** self.shape
        return _gamma_split(self.moment(k), 1 + k / self.shape, hazard)

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        return self.scale * rng.weibull(self.shape, size)
