"""Experts for amounts with a power tail, whose higher moments are infinite."""

import numpy as np
import pytensor.tensor as pt
from scipy import special

from bayesmoe.experts.amounts import LogNormal
from bayesmoe.experts.parameters import Parameter, Value
from bayesmoe.experts.special import LOG_TINY, log_one_minus_decay
from bayesmoe.experts.univariate import AmountExpert
from bayesmoe.numerics.arrays import Array, Tensor

#: The recurrence in b divides by 0 at a whole b. Within half this of one, it is averaged over this
#: distance on both sides.
_POLE_GAP = 1e-5


def _incomplete_beta_by_recurrence(a: Array, b: Array, x: Array, complement: Array) -> Array:
    """`_incomplete_beta` for a b that is not whole, stepping down from the first b + n above 0."""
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
        """With k = 1, log Y is logistic. Matches its mean and deviation."""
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

    def moment_split(self, k: int, cut: Array) -> tuple[Array, Array]:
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
