"""Special functions in log space, as differentiable tensors that keep their digits in the tails."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pytensor.tensor as pt
from scipy import special

from bayesmoe.arrays import Array, Tensor
from bayesmoe.experts import native
from bayesmoe.experts.program import Primitive

LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
_UNDERFLOW = -600.0  # below this log, SciPy's tail areas give way to continued fractions
_DEPTH = 60  # ample so far out, where the fractions converge in a few terms


def _no_partials(value: Tensor, *inputs: Tensor) -> list[None]:
    return [None] * len(inputs)


def _difference(function: Callable[..., Array], position: int, *inputs: Array) -> Array:
    x = inputs[position]
    step = 2e-5 * np.minimum(x, np.sqrt(x))
    up, down = (function(*inputs[:position], x + h, *inputs[position + 1 :]) for h in (step, -step))
    return (up - down) / (2 * step)


def numerical_slope(function: Callable[..., Array], position: int, *inputs: Tensor) -> Tensor:
    """The derivative in a positive argument that has no closed form, good to about 1e-9."""
    return Primitive(partial(_difference, function, position), _no_partials)(*inputs)


def _patched(logs: Array, where: Array, function: Callable[..., Array], *inputs: Array) -> Array:
    if np.any(where):
        logs = np.array(logs)
        logs[where] = function(*(np.broadcast_to(x, logs.shape)[where] for x in inputs))
    return logs


def _far_gamma_cdf(a: Array, x: Array) -> Array:
    return a * np.log(x) - x - special.gammaln(a + 1) + np.log(special.hyp1f1(1, a + 1, x))


def _far_gamma_sf(a: Array, x: Array) -> Array:
    tail = np.zeros_like(x)
    for n in range(_DEPTH, 0, -1):
        tail = n * (n - a) / (x + 2 * n + 1 - a - tail)
    return a * np.log(x) - x - special.gammaln(a) - np.log(x + 1 - a - tail)


def _log_gamma_cdf(a: Array, x: Array) -> Array:
    logs = np.log(special.gammainc(a, x))
    return _patched(logs, logs < _UNDERFLOW, _far_gamma_cdf, a, x)


def gamma_sf(a: Array, x: Array) -> Array:
    """`gammaincc`, which SciPy takes 40 times as long over when both arguments are about 1."""
    near = (x <= 1.1) & (a > 0.05)
    lower = special.gammainc(a, np.where(near, x, 0.0))
    return special.gammaincc(a, np.where(near, 0.0, x)) - lower


def _log_gamma_sf(a: Array, x: Array) -> Array:
    logs = np.log(gamma_sf(a, x))
    return _patched(logs, (logs < _UNDERFLOW) & (x > a + 1) & (x < np.inf), _far_gamma_sf, a, x)


def _gamma_tail(function: Callable[..., Array], sign: int, own: Callable[..., Tensor]) -> Primitive:
    def partials(value: Tensor, a: Tensor, x: Tensor) -> list[Tensor]:
        log_density = (a - 1) * pt.log(x) - x - pt.gammaln(a)
        return [numerical_slope(function, 0, a, x), sign * pt.exp(log_density - value)]

    return Primitive(function, partials, own)


def _far_beta_cdf(a: Array, b: Array, odds: Array) -> Array:
    x, tail = odds / (1 + odds), np.zeros_like(odds)
    for m in range(_DEPTH, -1, -1):
        tail = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1)) / (1 + tail)
        if m:
            tail = m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m)) / (1 + tail)
    front = -a * np.log1p(1 / odds) - b * np.log1p(odds) - np.log(a) - special.betaln(a, b)
    return front - np.log1p(tail)


def _log_beta_cdf(a: Array, b: Array, odds: Array) -> Array:
    logs = np.log(special.betainc(a, b, odds / (1 + odds)))
    near_one = np.broadcast_to(odds > 1e3, logs.shape)
    logs = _patched(
        logs, near_one, lambda a, b, o: np.log(special.betaincc(b, a, 1 / (1 + o))), a, b, odds
    )
    return _patched(logs, logs < _UNDERFLOW, _far_beta_cdf, a, b, odds)


def _beta_partials(value: Tensor, a: Tensor, b: Tensor, odds: Tensor) -> list[Tensor]:
    log_density = (a - 1) * pt.log(odds) - (a + b) * pt.log1p(odds)
    log_density += log_rising(b, a) - pt.gammaln(a)
    shapes = [numerical_slope(_log_beta_cdf, i, a, b, odds) for i in (0, 1)]
    return [*shapes, pt.exp(log_density - value)]


def _stirling_rising(x: Array, n: Array) -> Array:
    return (x - 0.5) * np.log1p(n / x) + n * np.log(x + n) - n - n / (12 * x * (x + n))


def _log_rising(x: Array, n: Array) -> Array:
    logs = special.gammaln(x + n) - special.gammaln(x)
    return _patched(logs, np.broadcast_to(x > 1e4, logs.shape), _stirling_rising, x, n)


def _log_add(a: Array, b: Array) -> Array:
    """`np.logaddexp`, from the ufuncs that NumPy vectorises."""
    return np.maximum(a, b) + np.log1p(np.exp(np.fmin(-np.abs(a - b), 0.0)))


#: log P(G ≤ x) and log P(G > x) for G ~ Gamma(a, 1), as functions of (a, x).
log_gamma_cdf = _gamma_tail(_log_gamma_cdf, 1, native.log_gamma_cdf)
log_gamma_sf = _gamma_tail(_log_gamma_sf, -1, native.log_gamma_sf)
#: log P(B ≤ odds / (1 + odds)) for B ~ Beta(a, b). Its complement is at (b, a, 1 / odds).
log_beta_cdf = Primitive(_log_beta_cdf, _beta_partials, native.log_beta_cdf)
#: log Γ(x + n) − log Γ(x), accurate for huge x.
log_rising = Primitive(
    _log_rising, lambda _, x, n: [pt.psi(x + n) - pt.psi(x), pt.psi(x + n)], native.log_rising
)
#: log Φ(z).
log_normal_cdf = Primitive(
    special.log_ndtr,
    lambda value, z: [pt.exp(-0.5 * z * z - LOG_ROOT_TWO_PI - value)],
    native.log_normal_cdf,
)
#: log(eᵃ + eᵇ).
log_add = Primitive(
    _log_add, lambda value, a, b: [pt.exp(a - value), pt.exp(b - value)], native.log_add
)


def log_subtract(a: Tensor, b: Tensor) -> Tensor:
    """log(eᵃ − eᵇ), for a ≥ b."""
    return a + pt.log1mexp(pt.switch(b < a, b - a, 0.0))


def log_one_minus_decay(log_x: Tensor) -> Tensor:
    """log(1 − e⁻ˣ) from log x, also where x underflows."""
    return pt.switch(log_x < -30, log_x, pt.log1mexp(-pt.exp(pt.clip(log_x, -30, 6))))
