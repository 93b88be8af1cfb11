"""From starts to the optimum: ECM, a race, and the polish."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from bayesmoe.arrays import Array
from bayesmoe.errors import ModelError
from bayesmoe.inference.climb import CONVERGED, Point, climb, remaining_gain
from bayesmoe.inference.ecm import ecm
from bayesmoe.inference.objective import Objective
from bayesmoe.inference.search import best_distinct, neighbours, off_ties
from bayesmoe.inference.shapes import search_shapes
from bayesmoe.likelihood.layout import Layout
from bayesmoe.likelihood.likelihood import Likelihood, subsample
from bayesmoe.parallel import each
from bayesmoe.progress import progress
from bayesmoe.spec.response import label_of

_ARENA = 20_000  # rows to race on, where tables are as long as the data
_MOST_STEPS = 3000
_SPIKE = np.log(300)  # how far lifting the priors may raise a density before it is a collapse


@dataclass(frozen=True)
class Optimum:
    """The best point, what one more step promises there, and the other modes that were found."""

    point: Point
    gain: float
    modes: tuple[Array, ...] = ()
    degenerate: int = 0
    #: For each term that learns its shape, its effective parameters under learnt scales.
    effective: dict[str, float] = field(default_factory=dict)

    @property
    def converged(self) -> bool:
        """Whether the gradient has vanished."""
        return self.gain < CONVERGED


def _first_leg(objective: Objective, theta: Array, iterations: int = 2) -> Point:
    point = ecm(objective, Point(objective.prior.feasible(theta), -np.inf), iterations)
    return climb(objective, point, 40, 0.05)


def _second_leg(objective: Objective, point: Point) -> Point:
    return search_shapes(objective, climb(objective, point, 175), steps=4)


def polish(objective: Objective, point: Point, tolerance: float = 1e-7) -> Point:
    """Climbs to the top, with the ±1 search on shapes until that too finds nothing."""
    point = climb(objective, point, _MOST_STEPS, tolerance)
    while (moved := search_shapes(objective, point, steps=10)) is not point:
        point = climb(objective, moved, _MOST_STEPS, tolerance)
    return point


def _race(
    objective: Objective, thetas: Sequence[Array], run: Callable[..., list[Point]]
) -> list[Point]:
    likelihood, arena = objective.likelihood, objective
    if len(likelihood.shards) > 1 and len(likelihood.rows) > _ARENA:
        rows = subsample(objective.layout, likelihood.rows, _ARENA, np.random.default_rng(0))
        arena = replace(objective, likelihood=Likelihood(objective.layout, rows))
    points: list[Point] = []
    # The starts, and then the neighbours of each new winner, which are too close to need ECM.
    for finalists, iterations in [(4, 2)] + 3 * [(2, 0)]:
        first_leg = partial(_first_leg, arena, iterations=iterations)
        racers = best_distinct(off_ties(arena, run(first_leg, thetas)), finalists, apart=0.05)
        record = points[0].value if points else -np.inf
        points = best_distinct(
            off_ties(arena, points + run(partial(_second_leg, arena), racers)), 4
        )
        thetas = list(neighbours(objective.layout, objective.layout.centred(points[0].theta)))
        if not points[0].value > record + 0.5:
            break
    if arena is not objective:
        points = best_distinct(
            run(partial(_first_leg, objective), [p.theta for p in points[:2]]), 2
        )
    return points


def maximise(objective: Objective, thetas: Sequence[Array], executor: Any = None) -> Optimum:
    """Races the starts under the priors and polishes the best.

    For an unpenalised objective the priors are then lifted from each mode. Where that lets a class
    collapse onto a few values, the likelihood has no maximum there, and the mode is set aside.
    """
    bounded = replace(objective, penalised=True)
    if objective.layout.classes == 1 and objective.likelihood.heavy and len(thetas) == 1:
        point = polish(objective, Point(objective.prior.feasible(thetas[0]), -np.inf))
        if (
            point.value > -np.inf
        ):  # a large sample's optimum is all but there, and nothing collapses
            return conclude(objective, [point])
    with progress("Racing the starts") as tick:

        def run(task: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
            return [tick() or p for p in each(task, items, executor, objective.likelihood.heavy)]

        points = _race(bounded, thetas, run)
        if points[0].value == -np.inf:
            raise ModelError(
                "The data has probability 0 at every start. Check that the fixed parameters and "
                "the priors allow the values that were observed."
            )
        if objective.penalised:
            return conclude(objective, [polish(objective, points[0]), *points[1:]])
        lifted = run(partial(_lift, objective), points)
        if all(collapsed for _, collapsed in lifted):  # ties can crowd out every sound mode
            others = best_distinct(run(partial(_first_leg, bounded), thetas), len(thetas))
            known = [point.value for point in points]
            others = [p for p in others if np.abs(np.subtract(known, p.value)).min() > 0.5]
            lifted += run(partial(_lift, objective), others)
    return _sound(objective, lifted)


def from_one_start(objective: Objective, theta: Array) -> Optimum:
    """ECM and the polish from a given θ, with no search."""
    if objective.penalised:
        theta = objective.prior.feasible(theta)
    point = ecm(objective, Point(theta, -np.inf), iterations=20)
    if point.value == -np.inf:
        raise ModelError("The data has probability 0 at `init`.")
    if objective.penalised:
        return conclude(objective, [polish(objective, point)])
    point = climb(objective, point, 25)
    bounded = climb(replace(objective, penalised=True), point, 100)
    return _sound(objective, [_lift(objective, bounded, point)])


def _collapsed(objective: Objective, bounded: Array, lifted: Point) -> list[str]:
    """The amounts whose density is far higher without the priors than with them."""
    peak, responses = objective.likelihood.peak, objective.layout.model.responses
    spikes = ~(peak(lifted.theta) < bounded + _SPIKE)
    return [
        label_of(key)
        for (key, response), spike in zip(responses.items(), spikes)
        if spike and not response.listed[0].discrete
    ]


def _lift(
    objective: Objective, bounded: Point, start: Point | None = None
) -> tuple[Point, list[str]]:
    """The likelihood's maximum, from a mode under the priors or `start`, and what collapsed."""
    start = start or ecm(objective, Point(bounded.theta, -np.inf), iterations=2)
    point, peaks = climb(objective, start, 25, 1e-7), objective.likelihood.peak(bounded.theta)
    if collapsed := _collapsed(objective, peaks, point):  # the polish would chase it without end
        return point, collapsed
    point = polish(objective, point)
    return point, _collapsed(objective, peaks, point)


def _sound(objective: Objective, lifted: Sequence[tuple[Point, list[str]]]) -> Optimum:
    sound = [point for point, collapsed in lifted if not collapsed]
    if not sound:
        names = ", ".join(lifted[0][1])
        raise ModelError(
            f"The maximum likelihood is degenerate: a class collapses onto tied values of {names}, "
            "where the likelihood grows without bound. Use method='map', or fewer classes."
        )
    return replace(
        conclude(objective, best_distinct(sound, 4)), degenerate=len(lifted) - len(sound)
    )


def on_cluster(objective: Objective, sampled: Optimum) -> Optimum:
    """Polishes a sample's optimum on all the rows. The sample has already settled the shapes."""
    point = climb(objective, Point(sampled.point.theta, -np.inf), _MOST_STEPS, 1e-6)
    return replace(conclude(objective, [point]), degenerate=sampled.degenerate)


def conclude(objective: Objective, points: Sequence[Point]) -> Optimum:
    """Orders the classes of each mode, and measures the gradient at the first."""
    best, *others = (ordered(objective.layout, point.theta) for point in points)
    gain = remaining_gain(objective, best)
    return Optimum(replace(points[0], theta=best), gain, tuple(others))


def ordered(layout: Layout, theta: Array) -> Array:
    """θ with like classes in order of the first response's mean, at the average covariates."""
    means, order = np.zeros(layout.classes), np.arange(layout.classes)
    for component in layout.components_of(layout.model.outcomes[0]):
        expert: Any = component.typical(theta)
        if not expert.categorical:
            first = expert.total([0])[0] if expert.joint else expert
            means[component.classes] = np.ravel(first.cumulants(1)[0])
    for group in layout.swappable:
        order[group] = group[np.argsort(means[group], kind="stable")]
    return layout.centred(layout.permuted(theta, order))
