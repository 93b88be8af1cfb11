"""Fitting a model whose terms learn their shape: by turns its scales, and its mode under them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg

from bayesmoe.arrays import Array
from bayesmoe.errors import ModelError
from bayesmoe.inference.climb import Point, climb
from bayesmoe.inference.evidence import WORTHWHILE, Quadratic
from bayesmoe.inference.fitting import Optimum, conclude, polish
from bayesmoe.inference.objective import BLENDS, Objective
from bayesmoe.likelihood.information import eliminated
from bayesmoe.likelihood.layout import Layout
from bayesmoe.likelihood.predictor import DROPPED, Predictor
from bayesmoe.progress import progress

_ROUNDS = 10
_SETTLED = 0.5  # the gain in log evidence under which another round changes no premium by 0.1%


def expand[R](
    objective: Objective, theta: Array, work: Callable[[Quadratic], R], blends: list[float]
) -> tuple[Quadratic, R]:
    """The quadratic model at θ after some `work`, under the first of `blends` that allows it.

    Those that fail are taken off the list.
    """
    slope = objective(theta)[1] - objective.prior.of_shrunk(theta)[1]
    while blends:
        information = objective.likelihood.information(
            theta, objective.layout.free(theta), blends[0]
        )
        try:
            model = Quadratic(objective.prior, information, theta, slope, objective.share)
            return model, work(model)
        except linalg.LinAlgError:
            blends.pop(0)
    raise ModelError("The likelihood's curvature is not finite, so no scale can be learnt.")


def _tilt(layout: Layout, effective: Array) -> Array:
    """What summing out the learnt coefficients adds to the gradient in each width, as in REML."""
    tilt = np.zeros(layout.size)
    for component in layout.components:
        means = [
            p
            for p in component.free.values()
            if not p.parameter.spread and p.parameter.link != "logit"
        ]
        own = [t for p in means for t in p.terms[1:] if len(t.entries) == len(component.classes)]
        used = sum(effective[term.entries].sum(1) for term in own)
        widths = [p for p in component.free.values() if p.parameter.spread and p.intercepts.size]
        for p in widths if own and not component.expert.joint else ():
            np.add.at(tilt, p.intercepts, used / p.parameter.spread / len(widths))
    return tilt


def _scatter(objective: Objective, theta: Array) -> dict[Predictor, float]:
    """The squared scores of each learnt predictor over its curvature, where they exceed it.

    The two agree under a right model. But a gamma's shape is set by the small claims, so without
    this its curves chase the large ones. Classes or a tail take up such scatter themselves.
    """
    layout = objective.layout
    learnt = {own.predictor for own in layout.scaled}
    means = [
        p
        for component in layout.components
        if any(own.parameter.spread for own in component.free.values())
        for p in component.free.values()
        if p in learnt and p.intercepts.size and not p.parameter.spread
    ]
    if layout.classes > 1 or not means:
        return {}
    at = np.concatenate([p.intercepts for p in means])
    free = np.isin(np.arange(layout.size), np.concatenate([p.index.ravel() for p in means]))
    curvature, squares = (
        objective.likelihood.information(theta, free, blend).diagonal(layout.size)[at]
        for blend in (0.0, 1.0)
    )
    return {p: s / c for p, s, c in zip(means, squares, curvature) if s > c > 0}


def _round(
    objective: Objective, point: Point, least: float, blends: list[float]
) -> tuple[Objective, Point, float]:
    """Learns the scales near a point, and climbs to the mode under them."""
    scatter = _scatter(objective, point.theta)
    model, gain = expand(objective, point.theta, lambda own: own.learn(least, scatter), blends)
    layout, effective = objective.layout, model.effective()
    objective = replace(
        objective, root=model.root, tilt=_tilt(layout, effective), effective=effective
    )
    stayed = np.where(layout.free(model.theta), point.theta, model.theta)
    start = max((model.theta, stayed), key=lambda theta: objective(theta)[0])
    return objective, climb(objective, point.then(start, -np.inf, "scales", []), 25, 0.01), gain


def learn_scales(objective: Objective, theta: Array, warm: bool = False) -> Optimum:
    """From a θ whose classes are found. Unless `warm`, its scales are at their starting values."""
    layout, blends = objective.layout, list(BLENDS)
    # The largest term comes in once the others are pruned, since it meets each in a long table.
    late = [own for own in layout.scaled if own.placed in eliminated(layout) and not warm]
    # Interactions start at 0, and can wait for the first round.
    paused = [own for own in layout.scaled if own.placed.term.role == "interaction" and not warm]
    theta = objective.prior.feasible(theta)
    for own in late + paused:
        theta[own.at], theta[own.entries] = DROPPED, 0.0
    with progress("Learning the scales") as tick:
        objective = replace(
            objective, root=expand(objective, theta, lambda _: tick(), blends)[0].root
        )
        point = climb(objective, Point(theta, -np.inf), 25, 0.1)
        point.theta[[own.at for own in paused]] = [np.log(own.group.start) for own in paused]
        if point.value == -np.inf:
            raise ModelError("The data has probability 0 where the fit starts.")
        for turn in range(_ROUNDS):
            blends = list(BLENDS) if turn == 1 else blends
            objective, point, gain = _round(
                objective, point, WORTHWHILE * (0.3 if turn == 0 else 1), blends
            )
            tick()
            if turn == 0:
                point.theta[[own.at for own in late]] = [np.log(own.group.start) for own in late]
            elif gain < _SETTLED:
                break
        optimum = conclude(objective, [polish(objective, point, 1e-6)])
    effective: Array = objective.effective
    counts = {own.name: float(effective[own.entries].sum()) for _, own in layout.placed}
    return replace(optimum, effective=counts)
