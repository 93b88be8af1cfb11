"""The special functions in PyTensor's own operations, for PyMC's backends.

Where a tail area underflows, the leading terms of its expansion take over.
"""

import numpy as np
import pytensor.tensor as pt

from bayesmoe.numerics.arrays import Tensor

#: A tail area below this is too near underflow to take the logarithm of.
_TINY = 1e-280
#: Above this x, log Γ(x + n) − log Γ(x) loses digits to cancellation, and Stirling's series serves.
STIRLING_FROM = 1e4


def _log_of_area(area: Tensor, log_if_tiny: Tensor) -> Tensor:
    return pt.switch(area > _TINY, pt.log(pt.maximum(area, _TINY)), log_if_tiny)


def log_gamma_cdf(a: Tensor, x: Tensor) -> Tensor:
    """log P(G ≤ x) for G ~ Gamma(a, 1)."""
    far = a * pt.log(x) - x - pt.gammaln(a + 1) - pt.log1p(-pt.minimum(x, a) / (a + 1))
    return _log_of_area(pt.gammainc(a, x), far)


def log_gamma_sf(a: Tensor, x: Tensor) -> Tensor:
    """log P(G > x) for G ~ Gamma(a, 1)."""
    far = a * pt.log(x) - x - pt.gammaln(a) - pt.log1p(pt.maximum(x - a, 0))
    return _log_of_area(pt.gammaincc(a, x), far)


def log_beta_cdf(a: Tensor, b: Tensor, odds: Tensor) -> Tensor:
    """log P(B ≤ odds / (1 + odds)) for B ~ Beta(a, b)."""
    log_powers = -a * pt.log1p(1 / odds) - b * pt.log1p(odds)
    far = log_powers - pt.log(a) + log_rising(a, b) - pt.gammaln(b)
    return _log_of_area(pt.betainc(a, b, odds / (1 + odds)), far)


def log_rising(x: Tensor, n: Tensor) -> Tensor:
    """log Γ(x + n) − log Γ(x)."""
    stirling = (x - 0.5) * pt.log1p(n / x) + n * pt.log(x + n) - n - n / (12 * x * (x + n))
    return pt.switch(x > STIRLING_FROM, stirling, pt.gammaln(x + n) - pt.gammaln(x))


def log_normal_cdf(z: Tensor) -> Tensor:
    """log Φ(z). Each branch is given only values on its own side of −1, where it is finite."""
    left = pt.minimum(z, -1.0)
    right = pt.maximum(z, -1.0)
    on_left = pt.log(pt.erfcx(-left / np.sqrt(2)) / 2) - left**2 / 2
    on_right = pt.log1p(-pt.erfc(right / np.sqrt(2)) / 2)
    return pt.switch(z < -1, on_left, on_right)


def log_add(a: Tensor, b: Tensor) -> Tensor:
    """log(eᵃ + eᵇ), with no NaN in its gradient where both are −inf."""
    both_zero = pt.isinf(a) & pt.isinf(b)
    return pt.switch(both_zero, -np.inf, pt.logaddexp(pt.switch(both_zero, 0.0, a), b))
