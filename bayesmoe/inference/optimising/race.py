"""The race of the starts: a short run from each, and a long run from the best few."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bayesmoe.inference.optimising.bfgs import Iterate, restarted_bfgs
from bayesmoe.inference.optimising.ecm import ecm
from bayesmoe.inference.optimising.modes import DISTINCT, best_distinct, neighbours, off_ties
from bayesmoe.inference.optimising.objective import Objective
from bayesmoe.inference.optimising.shapes import search_shapes
from bayesmoe.likelihood.evaluation.likelihood import Likelihood, subsample
from bayesmoe.numerics.arrays import Array
from bayesmoe.numerics.parallel import Executor, each

#: How many modes a fit keeps.
MOST_MODES = 4
_MOST_ROWS = 20_000  # to race on, where tables are as long as the data
_RERUN_ON_ALL_ROWS = 2  # modes of such a sample
_START_FINALISTS, _NEIGHBOUR_FINALISTS = 4, 2  # short runs that go on to a long one
_DISTINCT_FINALISTS = 0.05  # the gap in the objective under which two short runs count as one
_NEIGHBOUR_ROUNDS = 3


@dataclass(frozen=True)
class TaskRunner:
    """Runs a fit's independent tasks, and calls `tick` as each ends. See `each` for the rest."""

    executor: Executor
    threaded: bool
    tick: Callable[[], None]

    def map[T, R](self, task: Callable[[T], R], items: Sequence[T]) -> list[R]:
        """Each item's result, in order."""
        results = []
        for result in each(task, items, self.executor, self.threaded):
            self.tick()
            results.append(result)
        return results


class Race:
    """Runs the starts `thetas`, and then the neighbours of each new winner.

    Attributes:
        modes: The best that were reached, best first, and not yet polished.
    """

    def __init__(self, objective: Objective, thetas: Sequence[Array], runner: TaskRunner) -> None:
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
        """The starts' distinct short runs on all the rows, less those that are among `modes`."""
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
        """Races the winner's neighbours, for as long as that gives a new winner."""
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
        """Takes the best `count` of these further, and ranks them among the `modes`."""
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
