"""Experts for amounts: first those whose moments all exist, and then those with a power tail."""

from typing import Self

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from scipy import special

from bayesmoe.experts.distribution import moments_from_cumulants
from bayesmoe.experts.parameters import Parameter, Value
from bayesmoe.experts.special import (
    LOG_ROOT_TWO_PI,
    LOG_TINY,
    gamma_sf,
    log_add,
    log_gamma_cdf,
    log_gamma_sf,
    log_normal_cdf,
    log_one_minus_decay,
    log_subtract,
)
from bayesmoe.experts.univariate import SMALLEST_AMOUNT, AmountExpert
from bayesmoe.numerics.arrays import Array, ArrayOrScalar, Tensor, mean_and_variance

#: A sample whose variance of logs is below the first, or whose log of the mean is within the second
#: of its other means' logs, is constant but for rounding.
_NO_LOG_VARIANCE = 1e-20
_NO_GAP_OF_MEANS = 1e-12
#: The coefficient of variation that is guessed for such a sample, and the gamma shape that has it.
_DEFAULT_VARIATION = 0.1
_DEFAULT_SHAPE = 100
#: A cut at 0 is moved up to this, so that a mean's square over it is finite.
_LEAST_CUT = 1e-100
#: The recurrence in b divides by 0 at an integer b. Within half this of one, it is averaged over
#: this distance on both sides. Near ∛ε, that balances rounding against truncation.
_POLE_GAP = 1e-5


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

    def guess(self, y: Array, weights: Array) -> dict[str, float]:
        mean, variance = mean_and_variance(y, weights)
        return {"mu": mean, "sigma": np.sqrt(variance)}

    def averaged(self, claims: ArrayOrScalar) -> Self:
        return self.bind({"sigma": self.sigma / claims**0.5})

    def cumulants(self, order: int) -> list[Array]:
        higher = [np.zeros_like(self.mu) for _ in range(order - 2)]
        return [self.mu, self.sigma**2, *higher][:order]

    def moment(self, k: int) -> Array:
        return moments_from_cumulants(self.cumulants(k))[-1]

    def moment_split(self, k: int, cut: ArrayOrScalar) -> tuple[Array, Array]:
        return self._partial_moment(k, cut, sign=1), self._partial_moment(k, cut, sign=-1)

    def _partial_moment(self, k: int, cut: ArrayOrScalar, sign: int) -> Array:
        """Mₖ = E[Yᵏ; Y ≤ cut] for a `sign` of 1, and E[Yᵏ; Y > cut] for −1.

        By parts, Mₙ₊₁ = μ Mₙ + n σ² Mₙ₋₁ − sign · cutⁿ σ φ(z), where z is the cut's z-score.
        """
        z = (cut - self.mu) / self.sigma
        at_cut = self.sigma * np.exp(-z * z / 2 - LOG_ROOT_TWO_PI)
        previous = 0.0
        current = special.ndtr(sign * z)
        for n in range(k):
            following = self.mu * current + n * self.sigma**2 * previous - sign * cut**n * at_cut
            previous, current = current, following
        return current

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        return rng.normal(self.mu, self.sigma, size)


class LogNormal(AmountExpert):
    """log Y is normal, with mean `mu` and standard deviation `sigma`."""

    mu = Parameter("identity", unit="sigma", logarithmic=True)
    sigma = Parameter(width=1.5, spread=1)
    #: Whether `averaged` is the geometric mean, as in the papers.
    geometric = False

    @property
    def _logarithm(self) -> Normal:
        """The distribution of log Y."""
        return Normal().bind(self.settings)

    def log_density(self, y: Tensor) -> Tensor:
        return self._logarithm.log_density(pt.log(y)) - pt.log(y)

    def log_cdf(self, y: Tensor) -> Tensor:
        return self._logarithm.log_cdf(pt.log(y))

    def log_sf(self, y: Tensor) -> Tensor:
        return self._logarithm.log_sf(pt.log(y))

    def guess(self, y: Array, weights: Array) -> dict[str, float]:
        mu = np.average(np.log(y), weights=weights)
        variance = np.average((np.log(y) - mu) ** 2, weights=weights)
        sigma = np.sqrt(variance) if variance > _NO_LOG_VARIANCE else _DEFAULT_VARIATION
        return {"mu": mu, "sigma": sigma}

    def measured(self, period: float, papers: bool) -> Self:
        if not papers:
            return self
        changed = self.bind({})
        changed.geometric = True
        return changed

    def averaged(self, claims: ArrayOrScalar) -> Self:
        """The lognormal with the mean and variance of the claims' mean (Fenton and Wilkinson)."""
        if self.geometric:
            return self.bind(self._logarithm.averaged(claims).settings)
        maths = pt if isinstance(self.sigma, Variable) else np
        variance = maths.log1p(maths.expm1(self.sigma**2) / claims)
        return self.bind({"mu": self.mu + (self.sigma**2 - variance) / 2, "sigma": variance**0.5})

    def moment(self, k: int) -> Array:
        return np.exp(k * self.mu + (k * self.sigma) ** 2 / 2)

    def moment_split(self, k: int, cut: ArrayOrScalar) -> tuple[Array, Array]:
        z = (np.log(np.maximum(cut, 0)) - self.mu) / self.sigma - k * self.sigma
        moment = self.moment(k)
        return moment * special.ndtr(z), moment * special.ndtr(-z)

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        return rng.lognormal(self.mu, self.sigma, size)


def _gamma_split(total: Array, shape: Array, x: Array) -> tuple[Array, Array]:
    """`total` in the shares that a gamma of that shape and scale 1 has below and above x."""
    return total * special.gammainc(shape, x), total * gamma_sf(shape, x)


class Gamma(AmountExpert):
    """Gamma, with variance `mean`² / `shape`."""

    mean = Parameter()
    shape: Value = Parameter(spread=-2)

    def log_density(self, y: Tensor) -> Tensor:
        rate = self.shape / self.mean
        constant = self.shape * pt.log(rate) - pt.gammaln(self.shape)
        return constant + (self.shape - 1) * pt.log(y) - rate * y

    def log_cdf(self, y: Tensor) -> Tensor:
        return log_gamma_cdf(self.shape, y * self.shape / self.mean)

    def log_sf(self, y: Tensor) -> Tensor:
        return log_gamma_sf(self.shape, y * self.shape / self.mean)

    def guess(self, y: Array, weights: Array) -> dict[str, float]:
        """Minka's (2002) approximation to the maximum-likelihood shape."""
        mean = np.average(y, weights=weights)
        gap = np.log(mean) - np.average(np.log(y), weights=weights)
        if not gap > _NO_GAP_OF_MEANS:
            return {"mean": mean, "shape": _DEFAULT_SHAPE}
        return {"mean": mean, "shape": (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)}

    def averaged(self, claims: ArrayOrScalar) -> "Gamma":
        return Gamma().bind({"mean": self.mean, "shape": self.shape * claims})

    def moment(self, k: int) -> Array:
        return (self.mean / self.shape) ** k * special.poch(self.shape, k)

    def moment_split(self, k: int, cut: ArrayOrScalar) -> tuple[Array, Array]:
        scaled_cut = np.maximum(cut, 0) * self.shape / self.mean
        return _gamma_split(self.moment(k), self.shape + k, scaled_cut)

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        return np.maximum(rng.gamma(self.shape, self.mean / self.shape, size), SMALLEST_AMOUNT)


class Erlang(Gamma):
    """A gamma whose `shape` is an integer."""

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

    def _cdf_terms(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """z and the log of the reflected term r, where the cdf is Φ(z) + r."""
        root = pt.sqrt(self.shape / y)
        log_reflected = 2 * self.shape / self.mean + log_normal_cdf(-root * (y / self.mean + 1))
        return root * (y / self.mean - 1), log_reflected

    def log_cdf(self, y: Tensor) -> Tensor:
        z, log_reflected = self._cdf_terms(y)
        return log_add(log_normal_cdf(z), log_reflected)

    def log_sf(self, y: Tensor) -> Tensor:
        z, log_reflected = self._cdf_terms(y)
        return log_subtract(log_normal_cdf(-z), log_reflected)

    def guess(self, y: Array, weights: Array) -> dict[str, float]:
        """The maximum-likelihood estimate, from the ratio of the mean to the harmonic mean."""
        mean = np.average(y, weights=weights)
        excess = np.average(mean / y, weights=weights) - 1
        if not excess > _NO_GAP_OF_MEANS:
            excess = 1 / _DEFAULT_SHAPE
        return {"mean": mean, "shape": mean / excess}

    def averaged(self, claims: ArrayOrScalar) -> Self:
        return self.bind({"shape": self.shape * claims})

    def moment(self, k: int) -> Array:
        """meanᵏ Σᵢ (k − 1 + i)! / (i! (k − 1 − i)!) · (mean / (2 shape))ⁱ, over i < k."""
        ratio = self.mean / (2 * self.shape)
        terms = (special.poch(k - i, 2 * i) / special.factorial(i) * ratio**i for i in range(k))
        return self.mean**k * sum(terms)

    def moment_split(self, k: int, cut: ArrayOrScalar) -> tuple[Array, Array]:
        if k > 1:
            return super().moment_split(k, cut)
        # Size-biased, Y is distributed as mean² / Y.
        mirror = self.mean**2 / np.maximum(cut, _LEAST_CUT)
        share_below = np.exp(self.evaluate("log_at_least", mirror))
        share_above = np.exp(self.evaluate("log_at_most", mirror))
        return self.mean * share_below, self.mean * share_above

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        return rng.wald(self.mean, self.shape, size)


class Weibull(AmountExpert):
    """Weibull: S(y) = exp(−(y / `scale`)^`shape`)."""

    shape = Parameter(width=1.5, spread=-1)
    scale = Parameter()

    def _log_hazard(self, y: Tensor) -> Tensor:
        """The log of the cumulative hazard, −log S(y)."""
        return self.shape * (pt.log(y) - pt.log(self.scale))

    def log_density(self, y: Tensor) -> Tensor:
        return pt.log(self.shape) - pt.log(y) + self._log_hazard(y) + self.log_sf(y)

    def log_cdf(self, y: Tensor) -> Tensor:
        return log_one_minus_decay(self._log_hazard(y))

    def log_sf(self, y: Tensor) -> Tensor:
        return -pt.exp(self._log_hazard(y))

    def guess(self, y: Array, weights: Array) -> dict[str, float]:
        """Matches the mean and standard deviation of log Y, which is Gumbel."""
        lognormal = LogNormal().guess(y, weights)
        shape = np.pi / np.sqrt(6) / lognormal["sigma"]
        return {"shape": shape, "scale": np.exp(lognormal["mu"] + np.euler_gamma / shape)}

    def moment(self, k: int) -> Array:
        return self.scale**k * special.gamma(1 + k / self.shape)

    def moment_split(self, k: int, cut: ArrayOrScalar) -> tuple[Array, Array]:
        hazard = (np.maximum(cut, 0) / self.scale) ** self.shape
        return _gamma_split(self.moment(k), 1 + k / self.shape, hazard)

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        return self.scale * rng.weibull(self.shape, size)


def _incomplete_beta_by_recurrence(a: Array, b: Array, x: Array, complement: Array) -> Array:
    """`_incomplete_beta` for a non-integer b, stepping down from the first b + n above 0."""
    steps = np.floor(-b) + 1
    value = special.beta(a, b + steps) * special.betaincc(b + steps, a, complement)
    for n in reversed(range(int(np.max(steps)))):
        stepped = ((a + b + n) * value - x**a * complement ** (b + n)) / (b + n)
        value = np.where(n < steps, stepped, value)
    return value


@np.errstate(all="ignore")
def _incomplete_beta(a: Array, b: Array, x: Array, complement: Array) -> Array:
    """∫₀ˣ t^(a − 1) (1 − t)^(b − 1) dt for b ≤ 0, which SciPy lacks. `complement` is 1 − x."""
    gap = np.where(np.abs(b - np.rint(b)) < _POLE_GAP / 2, _POLE_GAP, 0.0)
    for_large_x = _incomplete_beta_by_recurrence(a, b - gap, x, complement)
    if np.any(gap):
        for_large_x = (for_large_x + _incomplete_beta_by_recurrence(a, b + gap, x, complement)) / 2
    for_small_x = x**a / a * special.hyp2f1(a, 1 - b, a + 1, np.minimum(x, 0.5))
    return np.where(x < 0.5, for_small_x, for_large_x)


class _PowerTail(AmountExpert, abstract=True):
    """(1 + (y / scale)^(±c))^−k is one tail area: the upper for a `sign` of +, the lower for −.

    `self.k` is that parameter, and an argument `k` is the order of a moment.
    """

    sign = 1
    k: Value
    c: Value
    scale: Value

    def _exponent(self, y: Tensor) -> Tensor:
        """The log of (y / scale)^(±c)."""
        return self.sign * self.c * (pt.log(y) - pt.log(self.scale))

    def _log_tail(self, y: Tensor) -> Tensor:
        """The log of the tail area that has the closed form."""
        return -self.k * pt.softplus(self._exponent(y))

    def _log_other_tail(self, y: Tensor) -> Tensor:
        """The log of 1 less that area, also where the area rounds to 1."""
        exponent = self._exponent(y)
        softplus = pt.softplus(pt.maximum(exponent, LOG_TINY))
        log_softplus = pt.switch(exponent < LOG_TINY, exponent, pt.log(softplus))
        return log_one_minus_decay(pt.log(self.k) + log_softplus)

    def log_density(self, y: Tensor) -> Tensor:
        log_hazard = pt.log(self.k * self.c) - pt.log(y) - pt.softplus(-self._exponent(y))
        return log_hazard + self._log_tail(y)

    def log_cdf(self, y: Tensor) -> Tensor:
        return self._log_other_tail(y) if self.sign > 0 else self._log_tail(y)

    def log_sf(self, y: Tensor) -> Tensor:
        return self._log_tail(y) if self.sign > 0 else self._log_other_tail(y)

    def guess(self, y: Array, weights: Array) -> dict[str, float]:
        """With k = 1, log Y is logistic. Matches its mean and standard deviation."""
        lognormal = LogNormal().guess(y, weights)
        c = np.pi / np.sqrt(3) / lognormal["sigma"]
        return {"k": 1.0, "c": c, "scale": np.exp(lognormal["mu"])}

    def _beta_shapes(self, k: int) -> tuple[Array, Array]:
        """The a and b for which E[Yᵏ] is scaleᵏ · `self.k` · B(a, b). It is infinite if b ≤ 0."""
        if self.sign > 0:
            return 1.0 + k / self.c, self.k - k / self.c
        return self.k + k / self.c, 1.0 - k / self.c

    def moment(self, k: int) -> Array:
        a, b = self._beta_shapes(k)
        return np.where(b > 0, self.scale**k * self.k * special.beta(a, b), np.inf)

    def moment_split(self, k: int, cut: ArrayOrScalar) -> tuple[Array, Array]:
        a, b = self._beta_shapes(k)
        moment = self.moment(k)
        # The cut as a point x of the beta distribution, and 1 − x to its own precision.
        log_odds = self.c * np.log(np.maximum(cut, 0) / self.scale)
        x = special.expit(log_odds)
        complement = special.expit(-log_odds)
        share_below = np.where(
            log_odds < 0, special.betainc(a, b, x), special.betaincc(b, a, complement)
        )
        below = moment * share_below
        above = moment * special.betainc(b, a, complement)
        if np.any(b <= 0):
            integral = _incomplete_beta(a, np.minimum(b, 0), x, complement)
            below = np.where(b > 0, below, self.scale**k * self.k * integral)
        return below, np.where(b > 0, above, np.inf)

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        return self.scale * np.expm1(rng.exponential(size=size) / self.k) ** (self.sign / self.c)


class Burr(_PowerTail):
    """Burr XII: S(y) = (1 + (y / `scale`)^`c`)^−`k`."""

    k = Parameter(width=1.5, spread=-1)
    c = Parameter(width=1.5, spread=-1)
    scale = Parameter()


class InverseBurr(Burr):
    """Inverse Burr, or Dagum: F(y) = (1 + (y / `scale`)^−`c`)^−`k`."""

    sign = -1


class Lomax(_PowerTail):
    """Pareto type II: S(y) = (1 + y / `scale`)^−`shape`."""

    shape = Parameter(width=1.5)
    scale = Parameter()
    c = 1.0

    @property
    def k(self) -> Value:
        """The shape, under its name in the Burr family."""
        return self.shape

    def guess(self, y: Array, weights: Array) -> dict[str, float]:
        """With a shape of 2, the mean of log Y is log(scale) − 1."""
        return {"shape": 2.0, "scale": np.e * super().guess(y, weights)["scale"]}
