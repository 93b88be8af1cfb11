"""Experts for amounts with a power tail, whose higher moments are infinite."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import special

from bayesmoe.arrays import Array, Tensor
from bayesmoe.experts.amounts import LogNormal
from bayesmoe.experts.parameters import Parameter
from bayesmoe.experts.special import log_one_minus_decay
from bayesmoe.experts.univariate import AmountExpert


@np.errstate(all="ignore")
def _incomplete_beta(a: Array, b: Array, x: Array, rest: Array) -> Array:
    """∫₀ˣ t^(a − 1) (1 − t)^(b − 1) dt for b ≤ 0, which SciPy lacks. `rest` is 1 − x."""

    def from_above(b: Array) -> Array:
        steps = np.floor(-b) + 1
        value = special.beta(a, b + steps) * special.betaincc(b + steps, a, rest)
        for n in range(int(np.max(steps)) - 1, -1, -1):
            value = np.where(
                n < steps, ((a + b + n) * value - x**a * rest ** (b + n)) / (b + n), value
            )
        return value

    # The recurrence divides by 0 at a whole b, so it is taken on both sides of one.
    gap = np.where(np.abs(b - np.rint(b)) < 5e-6, 1e-5, 0.0)
    large = (from_above(b - gap) + from_above(b + gap)) / 2 if np.any(gap) else from_above(b)
    return np.where(x < 0.5, x**a / a * special.hyp2f1(a, 1 - b, a + 1, np.minimum(x, 0.5)), large)


class _PowerTail(AmountExpert, abstract=True):
    """(1 + (y / scale)^(±c))^−k is one tail area: the upper for +, the lower for −."""

    sign = 1
    k: Any
    c: Any
    scale: Any

    def _exponent(self, y: Tensor) -> Tensor:
        return self.sign * self.c * (pt.log(y) - pt.log(self.scale))

    def _log_tail(self, y: Tensor) -> Tensor:
        return -self.k * pt.softplus(self._exponent(y))

    def _log_rest(self, y: Tensor) -> Tensor:
        x = self._exponent(y)
        log_softplus = pt.switch(x < -30, x, pt.log(pt.softplus(pt.maximum(x, -30))))
        return log_one_minus_decay(pt.log(self.k) + log_softplus)

    def log_density(self, y: Tensor) -> Tensor:
        hazard = pt.log(self.k * self.c) - pt.log(y) - pt.softplus(-self._exponent(y))
        return hazard + self._log_tail(y)

    def log_cdf(self, y: Tensor) -> Tensor:
        return self._log_rest(y) if self.sign > 0 else self._log_tail(y)

    def log_sf(self, y: Tensor) -> Tensor:
        return self._log_tail(y) if self.sign > 0 else self._log_rest(y)

    def guess(self, y: Array, weights: Array) -> dict[str, Any]:
        logs = LogNormal().guess(y, weights)
        return {"k": 1.0, "c": np.pi / np.sqrt(3) / logs["sigma"], "scale": np.exp(logs["mu"])}

    def _beta_shapes(self, k: int) -> tuple[Array, Array]:
        first, second = (1.0, self.k)[:: self.sign]
        return first + k / self.c, second - k / self.c

    def moment(self, k: int) -> Array:
        a, b = self._beta_shapes(k)
        return np.where(b > 0, self.scale**k * self.k * special.beta(a, b), np.inf)

    def moment_split(self, k: int, cut: Array) -> tuple[Array, Array]:
        a, b = self._beta_shapes(k)
        x, total = self.c * np.log(np.maximum(cut, 0) / self.scale), self.moment(k)
        lower, upper = special.expit(x), special.expit(-x)
        below = np.where(x < 0, special.betainc(a, b, lower), special.betaincc(b, a, upper))
        below, above = total * below, total * special.betainc(b, a, upper)
        if np.any(b <= 0):
            endless = self.scale**k * self.k * _incomplete_beta(a, np.minimum(b, 0), lower, upper)
            below = np.where(b > 0, below, endless)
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
    def k(self) -> Any:
        """The shape, under its name in the Burr family."""
        return self.shape

    def guess(self, y: Array, weights: Array) -> dict[str, Any]:
        return {"shape": 2.0, "scale": np.e * super().guess(y, weights)["scale"]}
