"""From starts to the optimum: ECM, a race of the starts, and the polish by BFGS.

ECM is expectation / conditional maximisation (Meng and Rubin 1993). A race takes a few steps from
every start, and more from the best few.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from bayesmoe.errors import ModelError
from bayesmoe.inference.optimising.bfgs import (
    CONVERGED,
    Iterate,
    bfgs,
    dense_inverse_information,
    remaining_gain,
    restarted_bfgs,
)
from bayesmoe.inference.optimising.modes import (
    DISTINCT,
    best_distinct,
    neighbours,
    off_ties,
    ordered,
)
from bayesmoe.inference.optimising.objective import Objective
from bayesmoe.inference.optimising.shapes import LARGEST_SHAPE, search_shapes
from bayesmoe.likelihood.description.response import label_of
from bayesmoe.likelihood.evaluation.likelihood import Likelihood, subsample
from bayesmoe.numerics.arrays import Array
from bayesmoe.numerics.parallel import Executor, each
from bayesmoe.numerics.progress import progress

# Caps that only bound the time of a fit that does not converge.
_MOST_ECM_ITERATIONS, _MOST_BFGS_STEPS = 5000, 3000
_BETWEEN_CHECKS = 10  # ECM iterations, since a check of the gradient costs an information matrix
_POLISHED = 1e-7  # the gain that is left, well under what counts as converged

# These trade time against the chance of missing the best mode.
MOST_MODES = 4  # how many a fit keeps
_MOST_ROWS = 20_000  # to race on, where tables are as long as the data
_RERUN_ON_ALL_ROWS = 2  # modes of such a sample
_START_FINALISTS, _NEIGHBOUR_FINALISTS = 4, 2  # short runs that go on to a long one
_ECM_HEAT, _ECM_FINALISTS = 20, 2  # the iterations that rank the starts, and how many go on
_NEIGHBOUR_ROUNDS = 3
_MOST_SEARCHES = 5

_DISTINCT_FINALISTS = 0.05  # the gap in the objective under which two short runs count as one
_AGREEING = 2.0  # in the objective: one parameter's worth, by AIC
_SPIKE = np.log(300)  # how far removing the priors may raise a density before it is a collapse

_NO_POSSIBLE_START = (
    "The data has probability 0 at every start. Check that the fixed parameters and the priors "
    "allow the values that were observed."
)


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


def _converged_ecm(objective: Objective, start: Iterate) -> Iterate:
    """ECM until the gradient has vanished, no step gains, or the iterations run out.

    Aitken's estimate is too hopeful where ECM crawls, so the gradient decides.
    """
    iterate = start
    for _ in range(_MOST_ECM_ITERATIONS // _BETWEEN_CHECKS):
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
    inverse = dense_inverse_information(q_function, theta)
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


@dataclass(frozen=True)
class _TaskRunner:
    """Runs a fit's independent tasks, and calls `tick` as each ends."""

    executor: Executor
    threaded: bool
    tick: Callable[[], None]

    def map[T, R](self, task: Callable[[T], R], items: Sequence[T]) -> list[R]:
        results = []
        for result in each(task, items, self.executor, self.threaded):
            self.tick()
            results.append(result)
        return results


class _Race:
    """Runs the starts `thetas`, and then the neighbours of each new winner.

    Its `modes` are the best that were reached, best first, and not yet polished.
    """

    def __init__(self, objective: Objective, thetas: Sequence[Array], runner: _TaskRunner) -> None:
        self._objective = objective
        self._thetas = thetas
        self._runner = runner
        self._raced = _on_affordable_rows(objective)
        self._short_runs = self._run_short(self._raced, thetas)

        self.modes: list[Iterate] = []
        self._run_finalists(self._short_runs, _START_FINALISTS)
        if self.modes[0].value > -np.inf:
            self._try_neighbours()
        if self._raced is not objective:
            winners = [mode.theta for mode in self.modes[:_RERUN_ON_ALL_ROWS]]
            self.modes = best_distinct(self._run_short(objective, winners), _RERUN_ON_ALL_ROWS)

    def losers(self) -> list[Iterate]:
        """The starts' distinct short runs on all the rows, less any that are among `modes`."""
        short_runs = self._short_runs
        if self._raced is not self._objective:
            short_runs = self._run_short(self._objective, self._thetas)
        known = np.array([mode.value for mode in self.modes])
        return [
            iterate
            for iterate in best_distinct(short_runs, len(short_runs))
            if np.abs(known - iterate.value).min() > DISTINCT
        ]

    def _try_neighbours(self) -> None:
        """Races the winner's neighbours, for as long as one of them wins."""
        layout = self._objective.layout
        for _ in range(_NEIGHBOUR_ROUNDS):
            winner = self.modes[0]
            thetas = neighbours(layout, layout.centred(winner.theta))
            # They are too close to a mode to need ECM.
            short_runs = self._run_short(self._raced, thetas, ecm_iterations=0)
            self._run_finalists(short_runs, _NEIGHBOUR_FINALISTS)
            if not self.modes[0].value > winner.value + DISTINCT:
                break

    def _run_short(
        self, objective: Objective, thetas: Sequence[Array], ecm_iterations: int = 2
    ) -> list[Iterate]:
        return self._runner.map(partial(_short_run, objective, ecm_iterations), thetas)

    def _run_finalists(self, short_runs: list[Iterate], count: int) -> None:
        """Takes the best `count` short runs further, and ranks them among the `modes`."""
        finalists = best_distinct(off_ties(self._raced, short_runs), count, _DISTINCT_FINALISTS)
        long_runs = self._runner.map(partial(_long_run, self._raced), finalists)
        self.modes = best_distinct(off_ties(self._raced, self.modes + long_runs), MOST_MODES)


def _on_affordable_rows(objective: Objective) -> Objective:
    """The objective itself, or the same on a sample if its rows are many and seldom repeat."""
    likelihood = objective.likelihood.local
    if len(likelihood.shards) == 1 or len(likelihood.rows) <= _MOST_ROWS:
        return objective
    rows = subsample(objective.layout, likelihood.rows, _MOST_ROWS, np.random.default_rng(0))
    return replace(objective, likelihood=Likelihood(objective.layout, rows))


def _short_run(objective: Objective, ecm_iterations: int, theta: Array) -> Iterate:
    """Far enough from a start to rank it."""
    iterate = ecm(objective, Iterate(objective.prior.feasible(theta)), ecm_iterations)
    return restarted_bfgs(objective, iterate, steps=40, tolerance=0.05)


def _long_run(objective: Objective, iterate: Iterate) -> Iterate:
    """Far enough to tell one mode from another."""
    iterate = restarted_bfgs(objective, iterate, steps=175)
    return search_shapes(objective, iterate, steps=4)


@dataclass(frozen=True)
class Optimum:
    """What a fit found.

    Attributes:
        point: The best mode.
        gain: What one more Newton step promises there.
        modes: θ at the other modes.
        degenerate: How many maxima of the likelihood were set aside, for a class that collapsed.
        effective: For each term that learns its shape, its effective number of parameters.
        shortfalls: If several searches were made and no two ended here, how far under it the
            others did.
    """

    point: Iterate
    gain: float
    modes: tuple[Array, ...] = ()
    degenerate: int = 0
    effective: dict[str, float] = field(default_factory=dict)
    shortfalls: tuple[float, ...] = ()

    @classmethod
    def of(cls, objective: Objective, modes: Sequence[Iterate]) -> "Optimum":
        """Orders the classes of each mode, and measures the gradient at the first."""
        best, *others = (ordered(objective.layout, mode.theta) for mode in modes)
        return cls(replace(modes[0], theta=best), remaining_gain(objective, best), tuple(others))

    @property
    def converged(self) -> bool:
        """Whether the gradient has vanished."""
        return self.gain < CONVERGED


def polish(objective: Objective, start: Iterate, tolerance: float = _POLISHED) -> Iterate:
    """BFGS to the top, by turns with the ±1 search on shapes until that finds nothing."""
    while True:
        top = restarted_bfgs(objective, start, _MOST_BFGS_STEPS, tolerance)
        start = search_shapes(objective, top, steps=10)
        if start is top:
            return top


def maximise(objective: Objective, thetas: Sequence[Array], executor: Executor = None) -> Optimum:
    """Races the starts `thetas` under the priors, and polishes the best.

    For an unpenalised objective the priors are then removed at each mode. Where that lets a class
    collapse onto a few values, the likelihood has no maximum there, and the mode is set aside.
    """
    if objective.layout.classes == 1 and objective.likelihood.is_large and len(thetas) == 1:
        # A large sample's optimum is all but there, and nothing collapses.
        mode = polish(objective, Iterate(objective.prior.feasible(thetas[0])))
        if mode.value > -np.inf:
            return Optimum.of(objective, [mode])
    with progress("Racing the starts") as tick:
        runner = _TaskRunner(executor, objective.likelihood.threads_pay, tick)
        race = _Race(replace(objective, penalised=True), thetas, runner)
        best, *others = race.modes
        if best.value == -np.inf:
            raise ModelError(_NO_POSSIBLE_START)
        if objective.penalised:
            return Optimum.of(objective, [polish(objective, best), *others])
        without_priors = partial(_maximise_likelihood, objective)
        maxima = runner.map(without_priors, race.modes)
        if all(maximum.collapsed for maximum in maxima):  # ties can crowd out every sound mode
            maxima += runner.map(without_priors, race.losers())
    return _best_not_degenerate(objective, maxima)


def until_two_agree(search: Callable[[], Optimum]) -> Optimum:
    """The best of some searches, which go on until a second one reaches the best objective."""
    found = [search()]
    shortfalls: tuple[float, ...] = ()
    for _ in range(_MOST_SEARCHES - 1):
        try:
            found.append(search())
        except ModelError:  # every optimum of this one was degenerate, but an earlier one stands
            continue
        found.sort(key=lambda optimum: -optimum.point.value)
        shortfalls = tuple(found[0].point.value - other.point.value for other in found[1:])
        if shortfalls[0] < _AGREEING:
            shortfalls = ()
            break
    _, *other_winners = best_distinct([optimum.point for optimum in found], MOST_MODES)
    modes = (*(winner.theta for winner in other_winners), *found[0].modes)
    return replace(found[0], modes=modes[: MOST_MODES - 1], shortfalls=shortfalls)


def by_ecm_alone(
    objective: Objective, thetas: Sequence[Array], executor: Executor = None
) -> Optimum:
    """The papers' fit: some ECM iterations from each start, and to convergence from the best."""
    if objective.penalised:
        thetas = [objective.prior.feasible(theta) for theta in thetas]
    with progress("Running ECM") as tick:
        runner = _TaskRunner(executor, objective.likelihood.threads_pay, tick)
        starts = [Iterate(theta) for theta in thetas]
        heats = runner.map(partial(ecm, objective, iterations=_ECM_HEAT), starts)
        ranked = best_distinct(off_ties(objective, heats), len(heats))
        if ranked[0].value == -np.inf:
            raise ModelError(_NO_POSSIBLE_START)
        if objective.penalised:
            ends = runner.map(partial(_converged_ecm, objective), ranked[:_ECM_FINALISTS])
            return Optimum.of(objective, best_distinct(ends, MOST_MODES))
        without_priors = partial(_ecm_of_likelihood, objective)
        maxima = runner.map(without_priors, ranked[:_ECM_FINALISTS])
        if all(maximum.collapsed for maximum in maxima):
            maxima += runner.map(without_priors, ranked[_ECM_FINALISTS:])
    return _best_not_degenerate(objective, maxima)


def from_one_start(objective: Objective, theta: Array) -> Optimum:
    """ECM and the polish from a given θ, with no search."""
    if objective.penalised:
        theta = objective.prior.feasible(theta)
    iterate = ecm(objective, Iterate(theta), iterations=20)
    if iterate.value == -np.inf:
        raise ModelError("The data has probability 0 at `init`.")
    if objective.penalised:
        return Optimum.of(objective, [polish(objective, iterate)])
    iterate = restarted_bfgs(objective, iterate, steps=25)
    posterior_mode = restarted_bfgs(replace(objective, penalised=True), iterate, steps=100)
    maximum = _maximise_likelihood(objective, posterior_mode, start=iterate)
    return _best_not_degenerate(objective, [maximum])


def on_cluster(objective: Objective, sampled: Optimum) -> Optimum:
    """Polishes a sample's optimum on all the rows. The sample has already fixed the shapes."""
    mode = restarted_bfgs(objective, Iterate(sampled.point.theta), _MOST_BFGS_STEPS, tolerance=1e-6)
    optimum = Optimum.of(objective, [mode])
    return replace(optimum, degenerate=sampled.degenerate, shortfalls=sampled.shortfalls)


@dataclass(frozen=True)
class _LikelihoodMaximum:
    """Where maximising the likelihood led, and the responses on which a class `collapsed`."""

    iterate: Iterate
    collapsed: list[str]


def _maximise_likelihood(
    objective: Objective, posterior_mode: Iterate, start: Iterate | None = None
) -> _LikelihoodMaximum:
    """From `start`, or else from the mode under the priors, against which a collapse is judged."""
    if start is None:
        start = ecm(objective, Iterate(posterior_mode.theta), iterations=2)
    peaks = objective.likelihood.local.peak(posterior_mode.theta)
    iterate = restarted_bfgs(objective, start, steps=25, tolerance=_POLISHED)
    collapsed = _collapsed(objective, iterate.theta, peaks)
    if not collapsed:  # the polish would chase a collapse without end
        iterate = polish(objective, iterate)
        collapsed = _collapsed(objective, iterate.theta, peaks)
    return _LikelihoodMaximum(iterate, collapsed)


def _ecm_of_likelihood(objective: Objective, start: Iterate) -> _LikelihoodMaximum:
    """ECM to convergence. A collapse is judged against the nearest mode under the priors."""
    feasible = Iterate(objective.prior.feasible(start.theta))
    posterior_mode = restarted_bfgs(replace(objective, penalised=True), feasible, steps=100)
    peaks = objective.likelihood.local.peak(posterior_mode.theta)
    if collapsed := _collapsed(objective, start.theta, peaks):
        return _LikelihoodMaximum(start, collapsed)
    end = _converged_ecm(objective, start)
    return _LikelihoodMaximum(end, _collapsed(objective, end.theta, peaks))


def _collapsed(objective: Objective, theta: Array, peaks_with_priors: Array) -> list[str]:
    """The amounts whose highest log density at θ is far above its value under the priors.

    An integer shape cannot grow so far, so it counts as collapsed where its search stops.
    """
    layout = objective.layout
    bounded = objective.likelihood.local.peak(theta) < peaks_with_priors + _SPIKE
    collapsed = []
    for (key, response), is_bounded in zip(layout.model.responses.items(), bounded):
        has_largest_shape = any(
            predictor.integer and theta[predictor.index].max() >= LARGEST_SHAPE
            for component in layout.components_of(key)
            for predictor in component.free.values()
        )
        if (has_largest_shape or not is_bounded) and not response.listed[0].discrete:
            collapsed.append(label_of(key))
    return collapsed


def _best_not_degenerate(objective: Objective, maxima: Sequence[_LikelihoodMaximum]) -> Optimum:
    """The optimum among the maxima in which nothing collapsed."""
    proper = [maximum.iterate for maximum in maxima if not maximum.collapsed]
    if not proper:
        names = ", ".join(maxima[0].collapsed)
        raise ModelError(
            f"The maximum likelihood is degenerate: a class collapses onto tied values of {names}, "
            "where the likelihood grows without bound. Use `method='map'`, or fewer classes."
        )
    optimum = Optimum.of(objective, best_distinct(proper, MOST_MODES))
    return replace(optimum, degenerate=len(maxima) - len(proper))
