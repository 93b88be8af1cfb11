"""The papers' ECM algorithm, which never lowers its objective."""

import numpy as np

from bayesmoe.inference.climb import Point, bfgs, inverse_information
from bayesmoe.inference.objective import Objective
from bayesmoe.inference.shapes import search_shapes


def ecm(objective: Objective, start: Point, iterations: int, tolerance: float = 0.01) -> Point:
    """E-step, a Newton step for the gate, weighted updates of the experts, and ±1 on the shapes.

    Each conditional step is shortened until it raises Q. It stops when Aitken's estimate of what
    is left to gain falls below `tolerance`.
    """
    layout, theta = objective.layout, start.theta
    values = [objective(theta)[0]]
    for _ in range(iterations):
        if values[-1] == -np.inf or _nearly_done(values, tolerance):
            break
        bound = objective.expected(theta)
        # Q's information has no terms that link gate and experts, so one inverse serves both.
        inverse = inverse_information(bound, theta)
        point = Point(theta, -np.inf)
        for block, steps in ((layout.in_gate, 1), (~layout.in_gate, 2)):
            point = bfgs(bound, point, inverse * np.outer(block, block), steps, 1e-9)[0]
        point = search_shapes(bound, point, steps=0)
        value = objective(point.theta)[0]
        if not value >= values[-1]:  # only rounding can cause this
            break
        theta = point.theta
        values.append(value)
    return start.then(theta, values[-1], "ecm", values)


def _nearly_done(values: list[float], tolerance: float) -> bool:
    if len(values) < 3:
        return False
    earlier, last = np.diff(values[-3:])
    return bool(last <= 0 or (last < earlier and last / (1 - last / earlier) < tolerance))
