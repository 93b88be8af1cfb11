"""Special functions in log space, as differentiable tensors that keep their digits in the tails.

Each has a form on arrays, and a native form in PyTensor's own operations, for PyMC's backends.
Where a native tail area underflows, the leading terms of its expansion take over.
Throughout, G ~ Gamma(a, 1) and B ~ Beta(a, b).
"""

from collections.abc import Callable, Container
from functools import partial
from types import ModuleType

import numpy as np
import pytensor.tensor as pt
from scipy import special

from bayesmoe.experts.operations import ArrayFunction
from bayesmoe.experts.parameters import Value
from bayesmoe.experts.program import Primitive, no_partials
from bayesmoe.numerics.arrays import Array, Tensor

LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
#: Where log x is below this, x is so small that 1 − e⁻ˣ and log(1 + x) are x to 13 digits.
LOG_TINY = -30
#: Where log x is above this, e⁻ˣ is under 1e-175, and nothing beside 1.
_LOG_LARGE = 6
#: Floats underflow near e⁻⁷⁰⁸. With a margin, SciPy's tail areas give way to continued fractions
#: below this log, and the native ones to their leading terms below this area.
_UNDERFLOW = -600.0
_TINY_AREA = 1e-280
#: The terms of a continued fraction: ample so far out in a tail, where it converges in a few.
_DEPTH = 60
#: A central difference's relative step. Near ∛ε, it balances rounding against truncation.
_STEP = 2e-5
#: Above these odds, odds / (1 + odds) has lost digits of its distance from 1.
_LONG_ODDS = 1e3
#: SciPy's `gammaincc` is slow up to this x. From this shape up, 1 − `gammainc` keeps its digits.
_SLOW_GAMMAINCC_UP_TO = 1.1
_LEAST_SUBTRACTED_SHAPE = 0.05
#: Above this x, log Γ(x + n) − log Γ(x) loses digits to cancellation, and Stirling's series serves.
_STIRLING_FROM = 1e4


def _central_difference(function: ArrayFunction, position: int, *inputs: Array) -> Array:
    """The derivative of `function` in its positive input at `position`."""
    x = inputs[position]
    before = inputs[:position]
    after = inputs[position + 1 :]
    # A distribution of large shape x changes over a distance of √x.
    step = _STEP * np.minimum(x, np.sqrt(x))
    return (function(*before, x + step, *after) - function(*before, x - step, *after)) / (2 * step)


def _numerical_slope(function: ArrayFunction, position: int, *inputs: Tensor) -> Tensor:
    """The derivative in a positive argument that has no closed form, good to about 1e-9."""
    return Primitive(partial(_central_difference, function, position), no_partials)(*inputs)


def with_numerical_partials(function: ArrayFunction, data: Container[int] = ()) -> Primitive:
    """`function` on tensors, differentiated numerically in all inputs but those at `data`."""

    def partials(value: Tensor, *inputs: Tensor) -> list[Tensor]:
        return [
            None if position in data else _numerical_slope(function, position, *inputs)
            for position in range(len(inputs))
        ]

    return Primitive(function, partials)


def _patched(logs: Array, where: Array, function: ArrayFunction, *inputs: Array) -> Array:
    """`logs`, with `function(*inputs)` in the places `where`. Only those places are computed."""
    if not np.any(where):
        return logs
    logs = np.array(logs)
    logs[where] = function(*(np.broadcast_to(x, logs.shape)[where] for x in inputs))
    return logs


def _log_of_area(area: Tensor, log_if_tiny: Tensor) -> Tensor:
    return pt.switch(area > _TINY_AREA, pt.log(pt.maximum(area, _TINY_AREA)), log_if_tiny)


def _far_gamma_cdf(a: Array, x: Array) -> Array:
    """log P(G ≤ x) for x far below a, by Kummer's function."""
    return a * np.log(x) - x - special.gammaln(a + 1) + np.log(special.hyp1f1(1, a + 1, x))


def _far_gamma_sf(a: Array, x: Array) -> Array:
    """log P(G > x) for x far above a, by Legendre's continued fraction."""
    fraction = np.zeros_like(x)
    for level in range(_DEPTH, 0, -1):
        fraction = level * (level - a) / (x + 2 * level + 1 - a - fraction)
    return a * np.log(x) - x - special.gammaln(a) - np.log(x + 1 - a - fraction)


def _log_gamma_cdf(a: Array, x: Array) -> Array:
    logs = np.log(special.gammainc(a, x))
    return _patched(logs, logs < _UNDERFLOW, _far_gamma_cdf, a, x)


def gamma_sf(a: Array, x: Array) -> Array:
    """P(G > x). SciPy's `gammaincc` takes 40 times as long when both arguments are about 1.

    There it is asked for P(G > 0), which is 1, and P(G ≤ x) is subtracted.
    """
    slow = (x <= _SLOW_GAMMAINCC_UP_TO) & (a > _LEAST_SUBTRACTED_SHAPE)
    lower = special.gammainc(a, np.where(slow, x, 0.0))
    return special.gammaincc(a, np.where(slow, 0.0, x)) - lower


def _log_gamma_sf(a: Array, x: Array) -> Array:
    logs = np.log(gamma_sf(a, x))
    far = (logs < _UNDERFLOW) & (x > a + 1) & (x < np.inf)
    return _patched(logs, far, _far_gamma_sf, a, x)


def _native_gamma_cdf(a: Tensor, x: Tensor) -> Tensor:
    far = a * pt.log(x) - x - pt.gammaln(a + 1) - pt.log1p(-pt.minimum(x, a) / (a + 1))
    return _log_of_area(pt.gammainc(a, x), far)


def _native_gamma_sf(a: Tensor, x: Tensor) -> Tensor:
    far = a * pt.log(x) - x - pt.gammaln(a) - pt.log1p(pt.maximum(x - a, 0))
    return _log_of_area(pt.gammaincc(a, x), far)


def _gamma_tail(log_area: ArrayFunction, sign: int, native: Callable[..., Tensor]) -> Primitive:
    """A log tail area of G as a function of (a, x). `sign` is that of its derivative in x."""

    def partials(value: Tensor, a: Tensor, x: Tensor) -> list[Tensor]:
        log_density = (a - 1) * pt.log(x) - x - pt.gammaln(a)
        return [_numerical_slope(log_area, 0, a, x), sign * pt.exp(log_density - value)]

    return Primitive(log_area, partials, native)


def _far_beta_cdf(a: Array, b: Array, odds: Array) -> Array:
    """log P(B ≤ x) for x = odds / (1 + odds) far below the mean, by its continued fraction.

    The fraction is 1 / (1 + d₁ / (1 + d₂ / …)), with the terms d₂ₘ₊₁ `odd` and d₂ₘ `even`.
    """
    x = odds / (1 + odds)
    fraction = np.zeros_like(odds)
    for m in range(_DEPTH, -1, -1):
        odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
        fraction = odd / (1 + fraction)
        if m > 0:
            even = m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m))
            fraction = even / (1 + fraction)
    log_factor = -a * np.log1p(1 / odds) - b * np.log1p(odds) - np.log(a) - special.betaln(a, b)
    return log_factor - np.log1p(fraction)


def _mirrored_beta_cdf(a: Array, b: Array, odds: Array) -> Array:
    """log P(B ≤ odds / (1 + odds)), from the distance of that point from 1."""
    return np.log(special.betaincc(b, a, 1 / (1 + odds)))


def _log_beta_cdf(a: Array, b: Array, odds: Array) -> Array:
    logs = np.log(special.betainc(a, b, odds / (1 + odds)))
    near_one = np.broadcast_to(odds > _LONG_ODDS, logs.shape)
    logs = _patched(logs, near_one, _mirrored_beta_cdf, a, b, odds)
    return _patched(logs, logs < _UNDERFLOW, _far_beta_cdf, a, b, odds)


def _native_beta_cdf(a: Tensor, b: Tensor, odds: Tensor) -> Tensor:
    log_powers = -a * pt.log1p(1 / odds) - b * pt.log1p(odds)
    far = log_powers - pt.log(a) + _native_rising(a, b) - pt.gammaln(b)
    return _log_of_area(pt.betainc(a, b, odds / (1 + odds)), far)


def _beta_partials(value: Tensor, a: Tensor, b: Tensor, odds: Tensor) -> list[Tensor]:
    log_density = (a - 1) * pt.log(odds) - (a + b) * pt.log1p(odds)
    log_density += log_rising(b, a) - pt.gammaln(a)
    return [
        _numerical_slope(_log_beta_cdf, 0, a, b, odds),
        _numerical_slope(_log_beta_cdf, 1, a, b, odds),
        pt.exp(log_density - value),
    ]


def _stirling_rising(x: Value, n: Value, maths: ModuleType = np) -> Value:
    """log Γ(x + n) − log Γ(x), by Stirling's series."""
    return (x - 0.5) * maths.log1p(n / x) + n * maths.log(x + n) - n - n / (12 * x * (x + n))


def _log_rising(x: Array, n: Array) -> Array:
    logs = special.gammaln(x + n) - special.gammaln(x)
    large = np.broadcast_to(x > _STIRLING_FROM, logs.shape)
    return _patched(logs, large, _stirling_rising, x, n)


def _native_rising(x: Tensor, n: Tensor) -> Tensor:
    stirling = _stirling_rising(x, n, pt)
    return pt.switch(x > _STIRLING_FROM, stirling, pt.gammaln(x + n) - pt.gammaln(x))


def _rising_partials(value: Tensor, x: Tensor, n: Tensor) -> list[Tensor]:
    return [pt.psi(x + n) - pt.psi(x), pt.psi(x + n)]


def _native_normal_cdf(z: Tensor) -> Tensor:
    """log Φ(z). Each branch is given only values on its own side of −1, where it is finite."""
    left = pt.minimum(z, -1.0)
    right = pt.maximum(z, -1.0)
    on_left = pt.log(pt.erfcx(-left / np.sqrt(2)) / 2) - left**2 / 2
    on_right = pt.log1p(-pt.erfc(right / np.sqrt(2)) / 2)
    return pt.switch(z < -1, on_left, on_right)


def _normal_partials(value: Tensor, z: Tensor) -> list[Tensor]:
    return [pt.exp(-0.5 * z * z - LOG_ROOT_TWO_PI - value)]


def _log_add(first: Array, second: Array) -> Array:
    """`np.logaddexp`, from the ufuncs that NumPy vectorises. `fmin` drops the NaN of inf − inf."""
    return np.maximum(first, second) + np.log1p(np.exp(np.fmin(-np.abs(first - second), 0.0)))


def _native_add(a: Tensor, b: Tensor) -> Tensor:
    """log(eᵃ + eᵇ), with no NaN in its gradient where both are −inf."""
    both_zero = pt.isinf(a) & pt.isinf(b)
    return pt.switch(both_zero, -np.inf, pt.logaddexp(pt.switch(both_zero, 0.0, a), b))


def _log_add_partials(value: Tensor, first: Tensor, second: Tensor) -> list[Tensor]:
    return [pt.exp(first - value), pt.exp(second - value)]


#: log P(G ≤ x) and log P(G > x), as functions of (a, x).
log_gamma_cdf = _gamma_tail(_log_gamma_cdf, 1, _native_gamma_cdf)
log_gamma_sf = _gamma_tail(_log_gamma_sf, -1, _native_gamma_sf)
#: log P(B ≤ odds / (1 + odds)), of (a, b, odds). Its complement is at (b, a, 1 / odds).
log_beta_cdf = Primitive(_log_beta_cdf, _beta_partials, _native_beta_cdf)
#: log Γ(x + n) − log Γ(x), of (x, n). It is accurate for huge x.
log_rising = Primitive(_log_rising, _rising_partials, _native_rising)
#: log Φ(z).
log_normal_cdf = Primitive(special.log_ndtr, _normal_partials, _native_normal_cdf)
#: The log of the sum of two numbers, from their logs.
log_add = Primitive(_log_add, _log_add_partials, _native_add)


def log_subtract(larger: Tensor, smaller: Tensor) -> Tensor:
    """The log of the difference of two numbers, from their logs."""
    return larger + pt.log1mexp(pt.switch(smaller < larger, smaller - larger, 0.0))


def log_one_minus_decay(log_x: Tensor) -> Tensor:
    """log(1 − e⁻ˣ) from log x, also where x underflows."""
    x = pt.exp(pt.clip(log_x, LOG_TINY, _LOG_LARGE))
    return pt.switch(log_x < LOG_TINY, log_x, pt.log1mexp(-x))
