"""The polish: BFGS that starts from the approximate information.

SciPy's BFGS costs a cubic step per iteration, cannot cap its steps or back away from an impossible
point, and its L-BFGS takes no starting matrix. Mixtures need all of these.

Everything here maximises, and steps are taken in `Coordinates`. An `inverse` stands for the inverse
of minus the Hessian, so the Newton step is inverse · gradient, and it promises a gain of half the
`slope`, gradient · inverse · gradient. A `tolerance` is such a gain, in units of log-likelihood.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from bayesmoe.inference.optimising.coordinates import Coordinates
from bayesmoe.inference.optimising.objective import Objective
from bayesmoe.inference.optimising.root import CovarianceRoot
from bayesmoe.numerics.arrays import Array

#: A fit has converged when a Newton step promises less than this.
#: Such a step is √(2 · 10⁻⁴) = 0.014 standard errors long.
CONVERGED = 1e-4
_FIRST_ROUND = 25  # steps before the first restart, which costs an information matrix

# The line search, with the usual constants of Wolfe's conditions (Nocedal and Wright 2006).
_SUFFICIENT_GAIN = 1e-4  # the share of what the slope promises that a step must gain
_FLATTENED = 0.9  # the share of the slope under which a step is long enough
_MOST_TRIALS = 25  # enough to shorten a step at least 2²⁴-fold
_EXPANSION = 4  # of a step that is too short
_BACKTRACKING = (0.1, 0.5)  # the least and the most that is kept of a step that fails
_LONGEST_MOVE = 2.0  # of any entry in one step, unless half its size is more
_ROUNDING = 1e-14  # of the objective, relative to its size

# The check on the curvature.
_MOST_PROBES = 20  # which cost a gradient each
_PROBE_LENGTH = 1e-6  # in the entry that moves most
_UNDERSTATED = 100  # times, past which the curvature is corrected


@dataclass(frozen=True)
class Iterate:
    """θ, its objective, and the stage and objective of each step that led there.

    The value of a start that has not been evaluated is −∞.
    """

    theta: Array
    value: float = -np.inf
    history: tuple[tuple[str, float], ...] = field(default=(), repr=False)

    def moved_to(
        self, theta: Array, value: float, stage: str, values: Sequence[float]
    ) -> "Iterate":
        """The iterate that a `stage` reached from this one, by steps with these `values`."""
        steps = tuple((stage, step_value) for step_value in values)
        return Iterate(theta, value, self.history + steps)


class _ImplicitInverse:
    """An `inverse` too large to hold: J F Fᵀ Jᵀ, plus the updates that BFGS has made.

    F is a `CovarianceRoot` in θ, and J is ∂u/∂θ.
    """

    def __init__(self, root: CovarianceRoot, jacobian: sparse.csr_array) -> None:
        self._root = root
        self._jacobian = jacobian
        self._left = self._right = np.zeros((0, root.theta_size))

    def __matmul__(self, gradient: Array) -> Array:
        initial = self._jacobian @ self._root.solve(self._jacobian.T @ gradient)
        return initial + (self._right @ gradient) @ self._left

    def add(self, left: Array, right: Array) -> None:
        """Adds leftᵀ · right. A shallow copy is left as it was."""
        self._left = np.vstack([self._left, left])
        self._right = np.vstack([self._right, right])


type _Inverse = Array | _ImplicitInverse


def inverse_information(objective: Objective, theta: Array) -> _Inverse:
    """An `inverse` to start from, which is 0 outside the free entries."""
    if objective.root or objective.layout.has_learnt_terms:
        root = objective.factorised(theta)
        return _ImplicitInverse(root, Coordinates(objective.layout).inverse_jacobian(theta))
    return dense_inverse_information(objective, theta)


def dense_inverse_information(objective: Objective, theta: Array) -> Array:
    """The same as a matrix, for a model without learnt terms."""
    coordinates = Coordinates(objective.layout)
    information = coordinates.pull_back_information(theta, objective.information(theta))
    continuous = ~objective.layout.integers
    block = np.ix_(continuous, continuous)
    inverse = np.zeros((len(theta), len(theta)))
    inverse[block] = _positive_inverse(information[block])
    return inverse


def _positive_inverse(matrix: Array) -> Array:
    """A positive definite inverse of a symmetric matrix, whatever the scales of its entries."""
    root_diagonal = np.sqrt(np.abs(np.diag(matrix))) + 1e-150
    scales = np.outer(root_diagonal, root_diagonal)
    scaled = np.nan_to_num(matrix / scales)
    try:
        inverse = linalg.cho_solve(linalg.cho_factor(scaled), np.eye(len(scaled)))
    except linalg.LinAlgError:
        # The flat directions stay in it, or a slope along one would pass for convergence.
        values, vectors = np.linalg.eigh(scaled)
        inverse = (vectors / np.maximum(np.abs(values), 1e-10)) @ vectors.T
    return inverse / scales


def _update(inverse: _Inverse, step: Array, gradient_fall: Array) -> None:
    """BFGS's update of `inverse` in place, for a step over which the gradient fell by so much."""
    curvature = step @ gradient_fall
    if not curvature > 0:
        return
    # The update is step · partnerᵀ + partner · stepᵀ.
    predicted_step = inverse @ gradient_fall / curvature
    partner = step * (0.5 * (1 + gradient_fall @ predicted_step) / curvature) - predicted_step
    left = np.array([step, partner])
    right = np.array([partner, step])
    if isinstance(inverse, _ImplicitInverse):
        inverse.add(left, right)
    else:
        inverse += left.T @ right


class _Evaluation(NamedTuple):
    """A point as both u and θ, with the objective there and its gradient in u."""

    u: Array
    theta: Array
    value: float
    gradient: Array


class _ObjectiveInCoordinates:
    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._coordinates = Coordinates(objective.layout)

    def at(self, u: Array) -> _Evaluation:
        theta = self._coordinates.theta(u)
        value, gradient = self._objective(theta)
        return _Evaluation(u, theta, value, self._coordinates.pull_back(u, theta, gradient))

    def at_theta(self, theta: Array) -> _Evaluation:
        return self.at(self._coordinates.of(theta))

    def correct_curvature(self, here: _Evaluation, inverse: _Inverse, tolerance: float) -> None:
        """Updates `inverse` along the Newton step, for as long as it understates the curvature.

        The information is made of the rows' residuals. A class on tied values has none, so it looks
        flat where it is in fact the steepest.
        """
        for _ in range(_MOST_PROBES):
            direction = inverse @ here.gradient
            slope = here.gradient @ direction
            if not slope > 2 * tolerance:
                return
            length = min(1.0, _PROBE_LENGTH / np.abs(direction).max())
            there = self.at(here.u + length * direction)
            fall = here.gradient - there.gradient
            if not (there.value > -np.inf and direction @ fall > _UNDERSTATED * length * slope):
                return
            _update(inverse, length * direction, fall)

    def line_search(
        self, here: _Evaluation, direction: Array, slope: float
    ) -> tuple[float, _Evaluation] | None:
        """A length along `direction` that gains enough, and the point there, if one is found."""
        allowed_moves = np.maximum(_LONGEST_MOVE, np.abs(here.u) / 2)
        longest = 1 / np.max(np.abs(direction) / allowed_moves)
        length = min(1.0, longest)
        best = None
        best_value = -np.inf
        for _ in range(_MOST_TRIALS):
            trial = self.at(here.u + length * direction)
            gain = trial.value - here.value
            if gain > _SUFFICIENT_GAIN * length * slope and trial.value > best_value:
                best = (length, trial)
                best_value = trial.value
                if trial.gradient @ direction < _FLATTENED * slope or length >= longest:
                    break
                length = min(_EXPANSION * length, longest)
            elif best is not None or length * slope < _ROUNDING * abs(here.value):
                break
            else:
                top_of_parabola = 0.5 / (1 - gain / (length * slope))
                length *= np.clip(top_of_parabola, *_BACKTRACKING)
        return best


@np.errstate(all="ignore")
def bfgs(
    objective: Objective,
    start: Iterate,
    inverse: _Inverse,
    steps: int,
    tolerance: float,
    check_curvature: bool = False,
) -> tuple[Iterate, bool]:
    """At most `steps` uphill steps. Also says whether it stopped for want of further gain."""
    function = _ObjectiveInCoordinates(objective)
    here = function.at_theta(start.theta)
    inverse = copy(inverse)
    if check_curvature:
        function.correct_curvature(here, inverse, tolerance)
    values: list[float] = []
    while len(values) < steps and here.value > -np.inf:
        direction = inverse @ here.gradient
        slope = here.gradient @ direction
        if not slope > 2 * tolerance:
            break
        found = function.line_search(here, direction, slope)
        if found is None:
            break
        length, there = found
        _update(inverse, length * direction, here.gradient - there.gradient)
        here = there
        values.append(here.value)
    return start.moved_to(here.theta, here.value, "polish", values), len(values) < steps


def restarted_bfgs(
    objective: Objective, start: Iterate, steps: int, tolerance: float = 1e-3
) -> Iterate:
    """At most `steps` of BFGS in ever longer rounds, each from the information at its own start.

    With a `tolerance` that means convergence, it ends only on a round that gains no more than that.
    """
    to_convergence = tolerance <= CONVERGED
    iterate = start
    round_steps = _FIRST_ROUND
    while steps > 0:
        inverse = inverse_information(objective, iterate.theta)
        before = iterate.value
        iterate, stopped = bfgs(
            objective, iterate, inverse, min(round_steps, steps), tolerance, to_convergence
        )
        if not stopped:
            objective = replace(objective, root=None)  # θ has moved too far for it
        elif not (to_convergence and iterate.value > before + tolerance):
            break
        steps -= round_steps
        round_steps *= 2
    return iterate


@np.errstate(all="ignore")
def remaining_gain(objective: Objective, theta: Array) -> float:
    """What one more Newton step promises: the gradient's size, free of all units."""
    function = _ObjectiveInCoordinates(objective)
    here = function.at_theta(theta)
    inverse = inverse_information(objective, theta)
    if here.value == -np.inf:
        return np.inf
    function.correct_curvature(here, inverse, CONVERGED)
    return float(here.gradient @ (inverse @ here.gradient) / 2)
