"""Moves on integer shapes that hold a class's mean where it was."""

import numpy as np

from bayesmoe.inference.optimising.bfgs import Iterate, bfgs, inverse_information
from bayesmoe.inference.optimising.objective import Objective
from bayesmoe.likelihood.description.response import label_of
from bayesmoe.likelihood.parameters.layout import Component, Layout
from bayesmoe.likelihood.parameters.predictor import Predictor
from bayesmoe.numerics.arrays import Array

#: The search for a shape stops here. One that gets so far would have grown without end.
LARGEST_SHAPE = 100_000
_LEAST_GAIN = 1e-6  # in the objective, so that rounding cannot pass for a gain

# Newton's method on a class's log mean, in its log rate. The mean need only be roughly kept.
_MOST_NEWTON_STEPS, _MEAN_TOLERANCE = 30, 1e-3
_DIFFERENCE = 1e-5  # of the finite difference that gives the slope
_LEAST_SLOPE = 0.1  # so that a mean that barely responds does not throw the rate far


def with_shape(layout: Layout, theta: Array, entry: int, shape: float) -> tuple[Array, Array]:
    """θ with a new shape at `entry`, and the rates that keep the means of the counts.

    Also returns how much each entry's scale stretches, if the means are to stay as uncertain.
    """
    moved = theta.copy()
    moved[entry] = shape
    stretch = np.ones(len(theta))
    for component in layout.components:
        rate = _compensating_rate(component, entry)
        if rate is None:
            continue
        wanted, slopes_before = _log_means(layout, component, theta, rate)
        for _ in range(_MOST_NEWTON_STEPS):
            log_means, slopes = _log_means(layout, component, moved, rate)
            moved[rate.intercepts] += np.clip((wanted - log_means) / slopes, -1, 1)
            if np.abs(wanted - log_means).max() < _MEAN_TOLERANCE:
                break
        stretch[rate.index] = (slopes_before / slopes)[:, None]
    return moved, stretch


def _compensating_rate(component: Component, entry: int) -> Predictor | None:
    """The rate of a count whose shape is at `entry`, if each class has an intercept for it."""
    rate = component.free.get(component.expert.rate_parameter or "")
    if rate is None or not component.expert.discrete:
        return None
    if not any(entry in predictor.index for predictor in component.free.values()):
        return None
    if len(np.unique(rate.intercepts)) < len(component.classes):
        return None
    return rate


def _log_means(
    layout: Layout, component: Component, theta: Array, rate: Predictor
) -> tuple[Array, Array]:
    """Each class's log mean for a typical row, and its derivative in the rate's intercept."""
    thetas = np.array([theta, theta])
    thetas[1, rate.intercepts] += _DIFFERENCE
    exposure = layout.schema.exposures.get(label_of(component.key), 1.0)
    means = component.typical(thetas).exposed(exposure).cumulants(1)[0][..., 0]
    here, nudged = np.log(means + 1e-300)
    return here, np.maximum((nudged - here) / _DIFFERENCE, _LEAST_SLOPE)


def search_shapes(objective: Objective, start: Iterate, steps: int) -> Iterate:
    """The ±1 search: moves each shape while a move pays, after `steps` steps on the other entries.

    It returns `start` itself if no move pays.
    """
    iterate = start
    for entry in np.flatnonzero(objective.layout.integers).tolist():
        before = iterate
        iterate = _walk(objective, before, entry, +1, steps)
        if iterate is before:
            iterate = _walk(objective, before, entry, -1, steps)
    return iterate


def _walk(objective: Objective, iterate: Iterate, entry: int, side: int, steps: int) -> Iterate:
    """Moves one shape up or down until a move of 1 does not pay.

    A move that pays is tried again at twice the length, so a large shape is reached quickly.
    """
    stride = 1
    while True:
        trial = _try_shape(objective, iterate, entry, iterate.theta[entry] + side * stride, steps)
        if trial.value > iterate.value + _LEAST_GAIN:
            iterate = iterate.moved_to(trial.theta, trial.value, "shapes", [trial.value])
            stride *= 2
        elif stride > 1:
            stride = 1
        else:
            return iterate


def _try_shape(
    objective: Objective, iterate: Iterate, entry: int, shape: float, steps: int
) -> Iterate:
    """Where `steps` of BFGS lead with this shape. A shape out of range changes nothing."""
    if not 1 <= shape <= LARGEST_SHAPE:
        return iterate
    theta, _ = with_shape(objective.layout, iterate.theta, entry, shape)
    trial = Iterate(theta, objective(theta)[0])
    if not steps or trial.value == -np.inf:
        return trial
    inverse = inverse_information(objective, theta)
    return bfgs(objective, trial, inverse, steps, tolerance=1e-3)[0]
