"""The forward search of Hu, Murphy and O'Hagan (section 3.3), for any model."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count
from typing import Unpack

from bayesmoe.api.models.verbs import observed
from bayesmoe.api.selection.candidates import (
    Candidate,
    Judge,
    Row,
    SearchLog,
    Selection,
    Trial,
    common_seed,
)
from bayesmoe.api.selection.moves import Scope, moves_from, start_and_scope
from bayesmoe.data.claims.experience import Path
from bayesmoe.data.columns.checked import UserTable, require_columns
from bayesmoe.errors import require_count
from bayesmoe.estimates.nodes.estimate import Estimate
from bayesmoe.likelihood.description.model import Model
from bayesmoe.likelihood.description.reading import PolicyKey, Reading, set_to_read
from bayesmoe.likelihood.description.tree import mixtures_of, require_model, with_mixture
from bayesmoe.numerics.parallel import Executor, each
from bayesmoe.numerics.progress import progress
from bayesmoe.numerics.seeds import Seed

_USUAL_MOST_CLASSES = 6
_LEAST_IMPROVEMENT = 1e-3  # in the criterion: less is the rounding of a search


@dataclass(frozen=True)
class _SearchStep:
    """A candidate, and in words how it differs from the model in hand."""

    words: str
    candidate: Candidate

    def described(self, number: int) -> Row:
        """Its first columns in the table."""
        path = self.candidate.changed
        row: Row = {"step": number, "part": ".".join(path)} if path else {"step": number}
        classes = mixtures_of(self.candidate.model)[path].classes
        return row | {"move": self.words, "classes": classes, "taken": False}


def _steps_from(fit: Estimate, scopes: dict[Path, Scope]) -> list[_SearchStep]:
    """Every move of each of a fit's mixtures. Each starts from the fit."""
    steps = []
    for path, mixture in mixtures_of(fit.model).items():
        for move in moves_from(mixture, scopes[path]):
            model = with_mixture(fit.model, path, move.mixture)
            steps.append(_SearchStep(move.words, Candidate(model, path, fit.leaves()[path], fit)))
    return steps


def _search(
    start: Model, scopes: dict[Path, Scope], judge: Judge, executor: Executor, log: SearchLog
) -> None:
    """Takes the best step while that improves the criterion, and logs all that it tries."""
    steps = [_SearchStep("start", Candidate(start, changed=next(iter(scopes))))]
    visited = [start]
    current: Trial | None = None
    for number in count():
        labels = range(len(log.trials), len(log.trials) + len(steps))
        trials = each(judge, [step.candidate for step in steps], executor, threaded=False)
        for label, step, trial in zip(labels, steps, trials):
            log.add(label, trial, step.described(number))
        if not labels:
            return
        label = min(labels, key=lambda tried: judge.value(log.trials[tried]))
        best = log.trials[label]
        improves = current is None or judge.value(best) < judge.value(current) - _LEAST_IMPROVEMENT
        if best.fit is None or not improves:
            return
        log.described[label]["taken"] = True
        current = best
        steps = [
            step for step in _steps_from(best.fit, scopes) if step.candidate.model not in visited
        ]
        visited.append(best.fit.model)


def stepwise(
    model: Model,
    data: UserTable,
    terms: Sequence[str] | str | None = None,
    criterion: str = "bic",
    *,
    max_classes: int | None = None,
    weights: str | None = None,
    method: str = "map",
    folds: int = 5,
    seed: Seed = None,
    executor: Executor = None,
    claims: UserTable | None = None,
    key: PolicyKey = None,
    **reading: Unpack[Reading],
) -> Selection:
    """Grow a model one step at a time, for as long as the criterion improves.

    A step adds a class, adds a term to the gate or to one or all parameters of an expert, or
    changes a bivariate gamma's type. In a model of several parts, it does so to one of them. Each
    candidate starts from the fit in hand. `table` lists every step tried, and marks those `taken`.

    Args:
        model: With `terms`, where the search starts. Without, the largest formulas that it may
            reach from one class and no covariates.
        data: The rows.
        terms: Terms that may enter any formula that the family allows.
        criterion: As in `select`.
        max_classes: By default 6, or the model's own number if that is more.
        weights: As in `fit`.
        method: As in `fit`.
        folds: For `"cv"`.
        seed: As in `fit`.
        executor: Fits each step's candidates side by side.
        claims: As in `FrequencySeverity.fit`.
        key: As there.
        reading: `totals`, `orphans`, `counts` and `non_positive`, as there.
    """
    model = set_to_read(require_model(model), claims is not None, key, reading)
    if max_classes is not None:
        require_count("`max_classes`", max_classes)
    start = model
    scopes = {}
    for path, mixture in mixtures_of(model).items():
        most_classes = max_classes or max(_USUAL_MOST_CLASSES, mixture.classes)
        smallest, scopes[path] = start_and_scope(mixture, terms, most_classes)
        start = with_mixture(start, path, smallest)
    experience = observed(start, data, claims, weights, key)
    for scope in scopes.values():
        require_columns(experience.frame, scope.columns)
    judge = Judge(experience, criterion, method, folds, common_seed(seed))
    judge.require_readable(start)
    log = SearchLog(criterion)
    try:
        with progress("Searching"):
            _search(start, scopes, judge, executor, log)
    except KeyboardInterrupt:
        return log.selection(interrupted=True)
    return log.selection(interrupted=False)
