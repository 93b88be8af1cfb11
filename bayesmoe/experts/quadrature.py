"""Fixed nodes for integrals over (0, 1) whose integrand is singular at both ends."""

import numpy as np

from bayesmoe.arrays import Array

_LANES = 16  # a vector loop takes this many nodes at once, and any left over one by one


def unit_nodes(
    sharpness: float, reach: tuple[float, float], powers: tuple[float, float]
) -> tuple[Array, Array, Array]:
    """log v, log(1 − v) and log weight, for ∫ g(v) dv / (v (1 − v)) to about 1e-10.

    The trapezoid rule in t = logit v. Nodes are evenly spaced from −reach[0] to reach[1], where g
    has its features, closely enough for a peak of log-curvature `sharpness`. Beyond, they spread
    exponentially until g, which falls like v^powers[0] and (1 − v)^powers[1], has died away.
    """
    step = 1 / np.sqrt(7 + 1.3 * sharpness)
    low, high = -reach[0] - 2, reach[1] + 2
    left, right = (np.log1p(27 / power) for power in powers)
    span = high + right - low + left
    u, step = np.linspace(
        low - left, high + right, _LANES * int(np.ceil((span / step + 1) / _LANES)), retstep=True
    )
    below, above = np.exp(low - u), np.exp(u - high)
    t = u - below + above
    return -np.logaddexp(0, -t), -np.logaddexp(0, t), np.log(step * (1 + below + above))
