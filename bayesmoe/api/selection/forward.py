"""The forward search of Hu, Murphy and O'Hagan, and the steps that it can take."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import count

from bayesmoe.api.models import LRMoE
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
from bayesmoe.data.claims.experience import Path
from bayesmoe.data.claims.reading import PolicyKey, Reading, Setting
from bayesmoe.data.columns.checked import UserTable, require_columns
from bayesmoe.errors import ModelError, require_count
from bayesmoe.estimates.nodes.estimate import Estimate
from bayesmoe.experts import MultivariateGamma, Shared
from bayesmoe.formulas.terms import parse
from bayesmoe.likelihood.description.description import (
    Description,
    for_any_classes,
    formula_of,
    mixtures_of,
    require_model,
    with_mixture,
)
from bayesmoe.likelihood.description.model import Model
from bayesmoe.likelihood.description.response import Key, label_of
from bayesmoe.numerics.parallel import Executor, each
from bayesmoe.numerics.progress import progress
from bayesmoe.numerics.seeds import Seed

_USUAL_MOST_CLASSES = 6  # as far as `select` goes by default
_LEAST_IMPROVEMENT = 1e-3  # in the criterion: less is within the optimiser's tolerance

#: A step in words, and the mixture that it leads to.
type _Move = tuple[str, Description]


@dataclass(frozen=True)
class _Scope:
    """The terms that may enter the gate's formula, and that of each (response, parameter)."""

    gate: list[str]
    parameters: dict[tuple[Key, str], list[str]]
    most_classes: int

    @property
    def columns(self) -> list[str]:
        """The columns that those terms read."""
        terms = [*self.gate, *(term for listed in self.parameters.values() for term in listed)]
        return list(dict.fromkeys(name for term in terms for name in parse(term).columns))


@dataclass(frozen=True)
class _Regression:
    """How a parameter is estimated: by a formula, for each class or `shared` by all."""

    formula: str = "1"
    shared: bool = False

    @property
    def setting(self) -> str | Shared | None:
        """What an expert takes for it."""
        if self.shared:
            return Shared(self.formula)
        return None if self.formula == "1" else self.formula

    def with_term(self, term: str) -> "_Regression":
        return replace(self, formula=_with_term(self.formula, term))

    def with_sharing_toggled(self) -> "_Regression":
        return replace(self, shared=not self.shared)

    def just_offsets(self) -> "_Regression":
        """With no term to estimate. An offset has no coefficient, so the search keeps it."""
        offsets = [str(call) for call in parse(self.formula).calls if call.function == "offset"]
        return _Regression(" + ".join(offsets) or "1")


def _start_and_scope(
    mixture: Description, terms: Sequence[str] | str | None, most_classes: int
) -> tuple[Description, _Scope]:
    """Where a search starts, and what it may add. See `stepwise` for `terms`."""
    if not mixture.exchangeable:
        raise ModelError("A stepwise search needs the same experts in every class.")
    formulas = {
        (key, name): formula
        for key, name, parameter, formula in mixture.estimated()
        if parameter.link != "integer"
    }
    if terms is None:
        start = mixture.replace(classes=1, gate="1")
        for key, name in formulas:
            start = _with_regressions(start, key, [name], _Regression.just_offsets)
        largest = {place: parse(formula).written_terms() for place, formula in formulas.items()}
        return start, _Scope(parse(mixture.gate).written_terms(), largest, most_classes)
    listed = parse(terms if isinstance(terms, str) else " + ".join(terms)).written_terms()
    regressable = [(key, name) for key, name in formulas if key in mixture.outcomes]
    in_experts = {} if isinstance(mixture, LRMoE) else dict.fromkeys(regressable, listed)
    return mixture, _Scope([] if mixture.covariates else listed, in_experts, most_classes)


def _moves_from(mixture: Description, scope: _Scope) -> Iterator[_Move]:
    """Every mixture that is one step away."""
    if mixture.classes < scope.most_classes:
        yield "add a class", mixture.replace(classes=mixture.classes + 1)
    if mixture.classes > 1:
        present = parse(mixture.gate).written_terms()
        for term in scope.gate:
            if term not in present:
                gate = _with_term(mixture.gate, term)
                yield f"add {term} to the gate", mixture.replace(gate=gate)
    for key, response in mixture.responses.items():
        yield from _expert_moves(mixture, scope, key)
        if isinstance(response.listed[0], MultivariateGamma) and mixture.classes > 1:
            yield from _type_moves(mixture, key)


def _expert_moves(mixture: Description, scope: _Scope, key: Key) -> Iterator[_Move]:
    """Each term added to one parameter of a response, to all its shapes, or to all of them."""
    present = _written_terms(mixture, key)
    open_names = [name for name in present if scope.parameters.get((key, name))]
    groups = [*([name] for name in open_names), _shapes(mixture, key), open_names]
    for names in dict.fromkeys(tuple(group) for group in groups if group):
        for term in scope.parameters.get((key, names[0]), []):
            allowed = all(term in scope.parameters[key, name] for name in names)
            if allowed and not any(term in present[name] for name in names):
                add_term = partial(_Regression.with_term, term=term)
                extended = _with_regressions(mixture, key, names, add_term)
                yield f"add {term} to {', '.join(names)} of {label_of(key)}", extended


def _type_moves(mixture: Description, key: Key) -> Iterator[_Move]:
    """A joint gamma with its shapes or its rate shared or freed, or with other class weights."""
    settings = mixture.responses[key].listed[0].settings
    shapes = _shapes(mixture, key)
    for names, others in ((shapes, ["beta"]), (["beta"], shapes)):
        others_differ = not any(isinstance(settings[name], Shared | float) for name in others)
        if names and others_differ:
            verb = "free" if isinstance(settings[names[0]], Shared) else "share"
            toggled = _with_regressions(mixture, key, names, _Regression.with_sharing_toggled)
            yield f"{verb} {', '.join(names)}", toggled
    if mixture.gate == "0":
        yield "free the weights", mixture.replace(gate="1")
    elif mixture.gate == "1":
        yield "equalise the weights", mixture.replace(gate="0")


def _written_terms(mixture: Description, key: Key) -> dict[str, list[str]]:
    """The terms in the formula of each estimated parameter of one response."""
    return {
        estimated.name: parse(estimated.formula).written_terms()
        for estimated in mixture.estimated()
        if estimated.key == key
    }


def _shapes(mixture: Description, key: Key) -> list[str]:
    """The names of a joint gamma's estimated shapes."""
    return [name for name in _written_terms(mixture, key) if name.startswith("alpha")]


def _with_term(formula: str, term: str) -> str:
    return term if formula in ("0", "1") else f"{formula} + {term}"


def _with_regressions(
    mixture: Description,
    key: Key,
    names: Sequence[str],
    change: Callable[[_Regression], _Regression],
) -> Description:
    """The mixture with a `change` to how some parameters of one response are estimated."""
    response = mixture.responses[key]
    expert = response.listed[0]
    settings = {}
    for name in names:
        setting = expert.settings[name]
        formula = formula_of(expert.parameters[name], setting) or "1"
        settings[name] = change(_Regression(formula, isinstance(setting, Shared))).setting
    changed = replace(response, experts=expert.bind(settings))
    return mixture.replace(responses=for_any_classes(mixture) | {key: changed})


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


def _steps_from(fit: Estimate, scopes: dict[Path, _Scope]) -> list[_SearchStep]:
    """Every move of each of a fit's mixtures. Each starts from the fit."""
    steps = []
    for path, mixture in mixtures_of(fit.model).items():
        for words, moved in _moves_from(mixture, scopes[path]):
            model = with_mixture(fit.model, path, moved)
            steps.append(_SearchStep(words, Candidate(model, path, fit.leaves()[path], fit)))
    return steps


def _search(
    start: Model, scopes: dict[Path, _Scope], judge: Judge, executor: Executor, log: SearchLog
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
    **reading: Setting,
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
        reading: The other keywords of `Reading`.
    """
    model = require_model(model).to_read(Reading.of(key, **reading), claims is not None)
    if max_classes is not None:
        require_count("`max_classes`", max_classes)
    start = model
    scopes = {}
    for path, mixture in mixtures_of(model).items():
        most_classes = max_classes or max(_USUAL_MOST_CLASSES, mixture.classes)
        smallest, scopes[path] = _start_and_scope(mixture, terms, most_classes)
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
