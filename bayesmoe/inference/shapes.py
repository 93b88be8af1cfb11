"""Moves on whole-number shapes that hold a class's mean where it was."""

import numpy as np

from bayesmoe.arrays import Array
from bayesmoe.inference.climb import Point, bfgs, inverse_information
from bayesmoe.inference.objective import Objective
from bayesmoe.likelihood.layout import Component, Layout
from bayesmoe.spec.response import label_of


def _log_means(
    layout: Layout, component: Component, theta: Array, rates: Array
) -> tuple[Array, Array]:
    """Each class's log mean, and its derivative in θ[rates]."""
    nudged = np.array([theta, theta])
    nudged[1, rates] += 1e-5
    expert = component.typical(nudged).exposed(
        layout.schema.exposures.get(label_of(component.key), 1.0)
    )
    logs = np.log(expert.cumulants(1)[0][..., 0] + 1e-300)
    return logs[0], np.maximum((logs[1] - logs[0]) / 1e-5, 0.1)


def with_shape(layout: Layout, theta: Array, entry: int, shape: float) -> tuple[Array, Array]:
    """θ with a new shape, and the rates that keep the means.

    Also returns how much each entry's scale stretches, if the means are to stay as uncertain.
    """
    moved, stretch = theta.copy(), np.ones(len(theta))
    moved[entry] = shape
    for component in layout.components:
        rate = component.free.get(component.expert.rate_parameter or "")
        if (
            rate is None
            or not component.expert.discrete
            or not any(entry in c.index for c in component.free.values())
        ):
            continue
        rates = rate.intercepts
        if len(np.unique(rates)) < len(component.classes):
            continue
        target, before = _log_means(layout, component, theta, rates)
        for _ in range(30):
            means, slopes = _log_means(layout, component, moved, rates)
            moved[rates] += np.clip((target - means) / slopes, -1, 1)
            if np.abs(target - means).max() < 1e-3:
                break
        stretch[rate.index] = (before / slopes)[:, None]
    return moved, stretch


def search_shapes(objective: Objective, point: Point, steps: int) -> Point:
    """The ±1 search: moves each shape while that pays, after `steps` steps on the other entries.

    A move that pays is tried again at twice the length, so a large shape is reached quickly.
    """
    layout = objective.layout
    for entry in np.flatnonzero(layout.integers):
        for side in (1, -1):
            stride, first = 1, point
            while stride:
                trial = _attempt(objective, point, entry, point.theta[entry] + side * stride, steps)
                if trial.value > point.value + 1e-6:
                    point = point.then(trial.theta, trial.value, "shapes", [trial.value])
                    stride *= 2
                else:
                    stride = 1 if stride > 1 else 0
            if point is not first:
                break
    return point


def _attempt(objective: Objective, point: Point, entry: int, shape: float, steps: int) -> Point:
    if not 1 <= shape <= 100_000:
        return point
    theta = with_shape(objective.layout, point.theta, entry, shape)[0]
    trial = Point(theta, objective(theta)[0])
    if not steps or trial.value == -np.inf:
        return trial
    inverse = inverse_information(objective, theta)
    return bfgs(objective, trial, inverse, steps, 1e-3)[0]
