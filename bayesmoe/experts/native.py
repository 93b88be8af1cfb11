"""The special functions in PyTensor's own operations, for PyMC's backends.

Where a tail area underflows, the leading terms of its expansion take over.
"""

import numpy as np
import pytensor.tensor as pt

from bayesmoe.arrays import Tensor

_TINY = 1e-280


def _log_or(area: Tensor, far: Tensor) -> Tensor:
    return pt.switch(area > _TINY, pt.log(pt.maximum(area, _TINY)), far)


def log_gamma_cdf(a: Tensor, x: Tensor) -> Tensor:
    """log P(G ≤ x) for G ~ Gamma(a, 1)."""
    far = a * pt.log(x) - x - pt.gammaln(a + 1) - pt.log1p(-pt.minimum(x, a) / (a + 1))
    return _log_or(pt.gammainc(a, x), far)


def log_gamma_sf(a: Tensor, x: Tensor) -> Tensor:
    """log P(G > x)."""
    far = a * pt.log(x) - x - pt.gammaln(a) - pt.log1p(pt.maximum(x - a, 0))
    return _log_or(pt.gammaincc(a, x), far)


def log_beta_cdf(a: Tensor, b: Tensor, odds: Tensor) -> Tensor:
    """log P(B ≤ odds / (1 + odds)) for B ~ Beta(a, b)."""
    far = (
        -a * pt.log1p(1 / odds) - b * pt.log1p(odds) - pt.log(a) + log_rising(a, b) - pt.gammaln(b)
    )
    return _log_or(pt.betainc(a, b, odds / (1 + odds)), far)


def log_rising(x: Tensor, n: Tensor) -> Tensor:
    """log Γ(x + n) − log Γ(x)."""
    stirling = (x - 0.5) * pt.log1p(n / x) + n * pt.log(x + n) - n - n / (12 * x * (x + n))
    return pt.switch(x > 1e4, stirling, pt.gammaln(x + n) - pt.gammaln(x))


def log_normal_cdf(z: Tensor) -> Tensor:
    """log Φ(z)."""
    left, right = pt.minimum(z, -1.0), pt.maximum(z, -1.0)
    far = pt.log(pt.erfcx(-left / np.sqrt(2)) / 2) - left**2 / 2
    return pt.switch(z < -1, far, pt.log1p(-pt.erfc(right / np.sqrt(2)) / 2))


def log_add(a: Tensor, b: Tensor) -> Tensor:
    """log(eᵃ + eᵇ), with no NaN in its gradient where both are −inf."""
    none = pt.isinf(a) & pt.isinf(b)
    return pt.switch(none, -np.inf, pt.logaddexp(pt.switch(none, 0.0, a), b))
