"""Fixed nodes for integrals over (0, 1) whose integrand is singular at both ends."""

from dataclasses import dataclass

import numpy as np

from bayesmoe.numerics.arrays import Array

#: A vector loop takes this many nodes at once, and any left over one by one.
_LANES = 16
#: The nodes in a unit of t are √(the first + the second × sharpness), as a peak's width is about
#: 1 / √sharpness.
_LEAST_SQUARED_DENSITY = 7
_SQUARED_DENSITY_PER_SHARPNESS = 1.3
#: How far in t the even spacing goes on past the integrand's features: more costs nodes.
_MARGIN = 2
#: The nodes end where the integrand has fallen by e to this power, about 1e-12.
_LOG_DECAY = 27


@dataclass(frozen=True, slots=True)
class UnitNodes:
    """Nodes v in (0, 1), as log v and log(1 − v), and the logs of their weights."""

    log_v: Array
    log_complement: Array
    log_weights: Array


def unit_nodes(
    sharpness: float, reach: tuple[float, float], powers: tuple[float, float]
) -> UnitNodes:
    """The nodes for ∫ g(v) dv / (v (1 − v)), to about 1e-10.

    The trapezoidal rule in t = logit v. Nodes are evenly spaced from −reach[0] to reach[1], where g
    has its features, closely enough for a peak of log-curvature `sharpness`. Beyond, they spread
    exponentially until g, which falls like v^powers[0] and (1 − v)^powers[1], has died away.
    That is, u is evenly spaced and t = u − exp(low − u) + exp(u − high).
    """
    longest_step = 1 / np.sqrt(_LEAST_SQUARED_DENSITY + _SQUARED_DENSITY_PER_SHARPNESS * sharpness)
    low = -reach[0] - _MARGIN
    high = reach[1] + _MARGIN
    left_tail = np.log1p(_LOG_DECAY / powers[0])
    right_tail = np.log1p(_LOG_DECAY / powers[1])
    span = high + right_tail - low + left_tail
    count = _LANES * int(np.ceil((span / longest_step + 1) / _LANES))
    u, step = np.linspace(low - left_tail, high + right_tail, count, retstep=True)
    left_stretch = np.exp(low - u)
    right_stretch = np.exp(u - high)
    t = u - left_stretch + right_stretch
    return UnitNodes(
        log_v=-np.logaddexp(0, -t),
        log_complement=-np.logaddexp(0, t),
        log_weights=np.log(step * (1 + left_stretch + right_stretch)),
    )
