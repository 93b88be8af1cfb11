"""The papers' ECM algorithm, which never lowers its objective."""

import numpy as np

from bayesmoe.inference.optimising.bfgs import (
    CONVERGED,
    Iterate,
    bfgs,
    inverse_information,
    remaining_gain,
)
from bayesmoe.inference.optimising.objective import Objective
from bayesmoe.inference.optimising.shapes import search_shapes
from bayesmoe.numerics.arrays import Array

_MOST_ITERATIONS = 5000
_BETWEEN_CHECKS = 10  # iterations


def ecm(objective: Objective, start: Iterate, iterations: int, tolerance: float = 0.01) -> Iterate:
    """At most `iterations` of an E-step and the conditional M-steps.

    It stops when Aitken's estimate of what is left to gain falls below `tolerance`.
    """
    theta = start.theta
    values = [objective(theta)[0]]
    for _ in range(iterations):
        if values[-1] == -np.inf or _aitken_converged(values, tolerance):
            break
        updated = _conditional_m_steps(objective.expected(theta), theta)
        value = objective(updated)[0]
        if not value >= values[-1]:  # only rounding can cause this
            break
        theta = updated
        values.append(value)
    return start.moved_to(theta, values[-1], "ecm", values[1:] if start.history else values)


def ecm_to_the_end(objective: Objective, start: Iterate) -> Iterate:
    """ECM until the gradient has vanished, no step gains, or `_MOST_ITERATIONS` have been made.

    Aitken's estimate is too hopeful where ECM crawls, so the gradient decides.
    """
    iterate = start
    for _ in range(_MOST_ITERATIONS // _BETWEEN_CHECKS):
        before = iterate.value
        iterate = ecm(objective, iterate, _BETWEEN_CHECKS, tolerance=0.0)
        if not iterate.value > before or remaining_gain(objective, iterate.theta) < CONVERGED / 10:
            break
    return iterate


def _conditional_m_steps(q_function: Objective, theta: Array) -> Array:
    """θ after a Newton step for the gate, two steps for the experts, and ±1 on the shapes.

    Each is shortened until it raises Q.
    """
    in_gate = q_function.layout.in_gate
    # Q's information has no terms that link gate and experts, so one inverse serves both.
    inverse = inverse_information(q_function, theta)
    of_gate = inverse * np.outer(in_gate, in_gate)
    of_experts = inverse * np.outer(~in_gate, ~in_gate)
    iterate, _ = bfgs(q_function, Iterate(theta), of_gate, steps=1, tolerance=1e-9)
    iterate, _ = bfgs(q_function, iterate, of_experts, steps=2, tolerance=1e-9)
    return search_shapes(q_function, iterate, steps=0).theta


def _aitken_converged(values: list[float], tolerance: float) -> bool:
    """Whether the last two gains, continued as a geometric series, add up to under `tolerance`."""
    if len(values) < 3:
        return False
    earlier, last = np.diff(values[-3:])
    if last <= 0:
        return True
    return bool(last < earlier and last / (1 - last / earlier) < tolerance)
