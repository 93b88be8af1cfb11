"""The forward search of Hu, Murphy and O'Hagan (section 3.3), for any family."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from bayesmoe.data.columns import as_frame, column
from bayesmoe.errors import ModelError, require_count
from bayesmoe.experts import MultivariateGamma, Shared
from bayesmoe.models import LRMoE
from bayesmoe.parallel import each
from bayesmoe.progress import progress
from bayesmoe.results.training import Training
from bayesmoe.selection.candidates import Judge, Selection, seed_of
from bayesmoe.spec.description import formula_of
from bayesmoe.spec.response import Key, label_of
from bayesmoe.terms import parse

#: For `None` (the gate) and each (response, parameter), the terms that may enter its formula.
type Scope = dict[tuple[Key, str] | None, list[str]]


def _with_term(formula: str, term: str) -> str:
    return term if formula in ("0", "1") else f"{formula} + {term}"


def _extended(term: str, formula: str, shared: bool) -> tuple[str, bool]:
    return _with_term(formula, term), shared


def _changed(model: Any, key: Key, names: Sequence[str], change: Callable[[str, bool], Any]) -> Any:
    """The model with `change(formula, shared)` in place of these parameters' settings."""
    response = model.responses[key]
    expert, settings = response.listed[0], {}
    for name in names:
        old = expert.settings[name]
        formula, shared = change(
            formula_of(expert.parameters[name], old) or "1", isinstance(old, Shared)
        )
        settings[name] = Shared(formula) if shared else None if formula == "1" else formula
    return model.replace(
        responses=model.replace().responses
        | {key: replace(response, experts=expert.bind(settings))}
    )


def _scope(model: Any, terms: Sequence[str] | str | None) -> tuple[Any, Scope]:
    """The model to start from, and what may be added to it."""
    formulas = {(key, name): f for key, name, p, f in model.estimated() if p.link != "integer"}
    if terms is not None:
        listed = parse(terms if isinstance(terms, str) else " + ".join(terms)).written_terms()
        open_parts = (
            []
            if isinstance(model, LRMoE)
            else [part for part in formulas if part[0] in model.outcomes]
        )
        return model, dict.fromkeys([None] * (not model.covariates) + open_parts, listed)
    scope: Scope = {part: parse(formula).written_terms() for part, formula in formulas.items()}
    start = model.replace(classes=1, gate="1")
    for key, name in formulas:
        start = _changed(start, key, [name], lambda formula, shared: ("1", False))
    return start, scope | {None: parse(model.gate).written_terms()}


def _moves(model: Any, scope: Scope, most: int) -> Iterator[tuple[str, Any]]:
    """Every model one step away, with the step in words."""
    if model.classes < most:
        yield "add a class", model.replace(classes=model.classes + 1)
    present = parse(model.gate).written_terms()
    for term in (t for t in scope.get(None, []) if t not in present and model.classes > 1):
        yield f"add {term} to the gate", model.replace(gate=_with_term(model.gate, term))
    formulas = {(key, name): parse(f).written_terms() for key, name, _, f in model.estimated()}
    for key in model.responses:
        names = [name for own, name in formulas if own == key and scope.get((key, name))]
        shapes = [name for own, name in formulas if own == key and name.startswith("alpha")]
        groups = dict.fromkeys(map(tuple, [*([name] for name in names), shapes, names]))
        for group in filter(None, groups):
            for term in scope.get((key, group[0]), []):
                if all(term in scope[key, n] and term not in formulas[key, n] for n in group):
                    changed = _changed(model, key, group, partial(_extended, term))
                    yield f"add {term} to {', '.join(group)} of {label_of(key)}", changed
        if isinstance(model.responses[key].listed[0], MultivariateGamma) and model.classes > 1:
            yield from _other_types(model, key, shapes)


def _other_types(model: Any, key: Key, shapes: list[str]) -> Iterator[tuple[str, Any]]:
    settings = model.responses[key].listed[0].settings
    for group, others in ((shapes, ["beta"]), (["beta"], shapes)):
        if group and not any(isinstance(settings[name], Shared | float) for name in others):
            verb = "free" if isinstance(settings[group[0]], Shared) else "share"
            yield f"{verb} {', '.join(group)}", _changed(model, key, group, lambda f, s: (f, not s))
    if model.gate in ("0", "1"):
        yield (
            ("free" if model.gate == "0" else "equalise") + " the weights",
            model.replace(gate="10"[int(model.gate)]),
        )


def stepwise(
    model: Any,
    data: Any,
    terms: Sequence[str] | str | None = None,
    criterion: str = "bic",
    *,
    max_classes: int | None = None,
    weights: str | None = None,
    method: str = "map",
    folds: int = 5,
    seed: Any = None,
    executor: Any = None,
) -> Selection:
    """Grow a model one step at a time, for as long as the criterion improves.

    A step adds a class, adds a term to the gate or to one or all parameters of an expert, or
    changes a bivariate gamma's type. Each candidate starts from the fit in hand. `table` lists
    every step tried, and marks those `taken`.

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
    """
    judge = Judge(as_frame(data), criterion, weights, method, folds, seed_of(seed))
    most = max(6, model.classes) if max_classes is None else max_classes
    require_count("`max_classes`", most)
    if not model.exchangeable:
        raise ModelError("A stepwise search needs the same experts in every class.")
    start, scope = _scope(model, terms)
    for name in (n for own in scope.values() for term in own for n in parse(term).columns):
        column(judge.data, name)
    Training.learn(start, judge.data, weights)
    selection, current, moves, tried = Selection(criterion), None, [("start", start)], {start}
    try:
        with progress("Searching"):
            for step in range(1000):
                first = len(selection._rows)
                tasks = [(own, current and current.fit) for _, own in moves]
                trials = []
                for (move, own), trial in zip(moves, each(judge, tasks, executor, threaded=False)):
                    selection._add(
                        len(selection._rows),
                        trial,
                        step=step,
                        move=move,
                        classes=own.classes,
                        taken=False,
                    )
                    trials.append(trial)
                best = min(trials, key=judge.value, default=None)
                if (
                    not best
                    or not best.fit
                    or (current and judge.value(best) >= judge.value(current) - 1e-3)
                ):
                    break
                selection._rows[first + trials.index(best)]["taken"], current = True, best
                moves = [
                    move for move in _moves(best.fit.model, scope, most) if move[1] not in tried
                ]
                tried.add(best.fit.model)
    except KeyboardInterrupt:
        selection.interrupted = True
    return selection._concluded()
