"""The polish: BFGS that starts from the approximate information.

SciPy's BFGS costs a cubic step per iteration, cannot cap its steps or back away from an impossible
point, and its L-BFGS takes no starting matrix. Mixtures need all of these.
"""

from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import linalg

from bayesmoe.arrays import Array
from bayesmoe.inference.objective import Coordinates, Objective
from bayesmoe.inference.root import Root

#: A fit has converged when a Newton step promises less than this, in units of log-likelihood.
CONVERGED = 1e-4
_PROBES = 20


@dataclass(frozen=True)
class Point:
    """θ, its objective, and the stage and objective of each step that led there."""

    theta: Array
    value: float
    history: tuple[tuple[str, float], ...] = field(default=(), repr=False)

    def then(self, theta: Array, value: float, stage: str, values: list[float]) -> "Point":
        """The point reached from this one."""
        return Point(theta, value, (*self.history, *((stage, v) for v in values)))


class Factored:
    """An inverse information too large to hold: a `Root`, and the updates that BFGS has made."""

    def __init__(self, root: Root, steps: Any) -> None:
        self.root, self.steps = root, steps
        self.left = self.right = np.zeros((0, root.length))

    def __matmul__(self, gradient: Array) -> Array:
        base = self.steps @ self.root.solve(self.steps.T @ gradient)
        return base + (self.right @ gradient) @ self.left

    def copy(self) -> "Factored":
        """One whose updates leave this as it is."""
        return copy(self)

    def add(self, left: Array, right: Array) -> None:
        """Adds leftᵀ · right."""
        self.left, self.right = np.vstack([self.left, left]), np.vstack([self.right, right])


def inverse_information(objective: Objective, theta: Array) -> Array:
    """The inverse of the information in `Coordinates`, and 0 outside the free entries."""
    coordinates, free = Coordinates(objective.layout), ~objective.layout.integers
    if objective.root or objective.layout.rich:
        return Factored(objective.factorised(theta), coordinates.steps(theta))
    u, block = coordinates.of(theta), np.ix_(free, free)
    half = coordinates.pull(u, theta, objective.information(theta))
    information = coordinates.pull(u, theta, half.T)[block]
    size = np.sqrt(np.abs(np.diag(information))) + 1e-150
    scaled = np.nan_to_num(information / np.outer(size, size))
    inverse = np.zeros((len(theta), len(theta)))
    try:
        inverse[block] = linalg.cho_solve(linalg.cho_factor(scaled), np.eye(len(size)))
    except linalg.LinAlgError:
        # The flat directions stay in it, or a slope along one would pass for convergence.
        values, vectors = np.linalg.eigh(scaled)
        inverse[block] = (vectors / np.maximum(np.abs(values), 1e-10)) @ vectors.T
    inverse[block] /= np.outer(size, size)
    return inverse


class _Surface:
    """An objective in `Coordinates`."""

    def __init__(self, objective: Objective) -> None:
        self.objective, self.coordinates = objective, Coordinates(objective.layout)

    def at(self, u: Array) -> tuple[Array, float, Array]:
        """θ, the value, and the gradient in u."""
        theta = self.coordinates.theta(u)
        value, gradient = self.objective(theta)
        return theta, value, self.coordinates.pull(u, theta, gradient)

    def correct(self, u: Array, gradient: Array, inverse: Array, tolerance: float) -> None:
        """Measures the curvature along the Newton step, for as long as `inverse` understates it.

        The information is made of the rows' residuals. A class on tied values has none, so it looks
        flat where it is in fact the steepest.
        """
        for _ in range(_PROBES):
            direction = inverse @ gradient
            slope = gradient @ direction
            if not slope > 2 * tolerance:
                return
            length = min(1.0, 1e-6 / np.abs(direction).max())
            _, value, there = self.at(u + length * direction)
            if not (value > -np.inf and direction @ (gradient - there) > 100 * length * slope):
                return
            _update(inverse, length * direction, gradient - there)


def _update(inverse: Array, step: Array, change: Array) -> None:
    """BFGS's update, for a `step` over which the gradient fell by `change`."""
    bend = step @ change
    if bend > 0:
        pushed = inverse @ change / bend
        other = step * (0.5 * (1 + change @ pushed) / bend) - pushed
        left, right = np.array([step, other]), np.array([other, step])
        if isinstance(inverse, Factored):
            inverse.add(left, right)
        else:
            inverse += left.T @ right


@np.errstate(all="ignore")
def bfgs(
    objective: Objective,
    start: Point,
    inverse: Array,
    steps: int,
    tolerance: float,
    final: bool = False,
) -> tuple[Point, bool]:
    """At most `steps` uphill steps. Also says whether it stopped for want of further gain.

    A `final` climb checks the curvature before it starts.
    """
    surface = _Surface(objective)
    u, inverse = surface.coordinates.of(start.theta), inverse.copy()
    theta, value, gradient = surface.at(u)
    if final:
        surface.correct(u, gradient, inverse, tolerance)
    values: list[float] = []
    while len(values) < steps and value > -np.inf:
        direction = inverse @ gradient
        slope = gradient @ direction
        if not slope > 2 * tolerance:
            break
        longest = 1 / np.max(np.abs(direction) / np.maximum(2.0, np.abs(u) / 2))
        length, best = min(1.0, longest), None
        for _ in range(25):
            trial = surface.at(u + length * direction)
            gain = trial[1] - value
            if gain > 1e-4 * length * slope and (best is None or trial[1] > best[2]):
                best = (length, *trial)
                if trial[2] @ direction < 0.9 * slope or length >= longest:
                    break
                length = min(4 * length, longest)
            elif best is not None or length * slope < 1e-14 * abs(value):  # lost in rounding
                break
            else:
                length *= np.clip(0.5 / (1 - gain / (length * slope)), 0.1, 0.5)
        if best is None:
            break
        step, change = best[0] * direction, gradient - best[3]
        u, (theta, value, gradient) = u + step, best[1:]
        values.append(value)
        _update(inverse, step, change)
    return start.then(theta, value, "polish", values), len(values) < steps


def climb(objective: Objective, start: Point, steps: int, tolerance: float = 1e-3) -> Point:
    """BFGS in ever longer rounds, each from the information at its own start."""
    point, length = start, 25
    final = tolerance <= CONVERGED
    while steps > 0:
        inverse = inverse_information(objective, point.theta)
        before = point.value
        point, stopped = bfgs(objective, point, inverse, min(length, steps), tolerance, final)
        if stopped and not (final and point.value > before + tolerance):
            break
        steps, length = steps - length, 2 * length
        objective = objective if stopped else replace(objective, root=None)
    return point


@np.errstate(all="ignore")
def remaining_gain(objective: Objective, theta: Array) -> float:
    """What one more Newton step promises: the gradient's size, free of all units."""
    surface = _Surface(objective)
    u = surface.coordinates.of(theta)
    _, value, gradient = surface.at(u)
    inverse = inverse_information(objective, theta)
    surface.correct(u, gradient, inverse, CONVERGED)
    return float(gradient @ (inverse @ gradient) / 2) if value > -np.inf else np.inf
