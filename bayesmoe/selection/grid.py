"""Selection over a grid of class counts, experts and types."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

from bayesmoe.data.columns import as_frame
from bayesmoe.errors import ModelError, require_choice
from bayesmoe.models import BivariateGammaMoE
from bayesmoe.models.bivariate_gamma import TYPES, nested_in
from bayesmoe.progress import progress
from bayesmoe.results.fit import Fit
from bayesmoe.results.training import Training
from bayesmoe.selection.candidates import Judge, Selection, Trial, seed_of


def _variants(
    model: Any, experts: Any, types: Any, sizes: list[int]
) -> Iterator[tuple[str, int, Any]]:
    """(name, classes, a function that builds the model), smaller before larger."""
    if types is not None:
        if not isinstance(model, BivariateGammaMoE) or experts is not None:
            raise ModelError("`types` is for a BivariateGammaMoE, and excludes `experts`.")
        kinds = list(TYPES if types == "all" else [types] if isinstance(types, str) else types)
        for kind in kinds:
            require_choice("type", kind, TYPES)
        for kind in sorted(kinds, key=lambda kind: len(nested_in(kind))):
            for size in [1] if len(kind) == 2 else [size for size in sizes if size > 1]:
                yield kind, size, lambda kind=kind, size=size: model.with_type(kind, size)
        return
    choices = (
        dict(experts or {}) if isinstance(experts, Mapping | None) else {model.outcomes[0]: experts}
    )
    for key in choices:
        require_choice("response", key, model.responses)
    for chosen in product(*choices.values()):
        changed = {key: replace(model.responses[key], experts=e) for key, e in zip(choices, chosen)}
        changes = {"responses": model.replace().responses | changed} if changed else {}
        for size in sizes:
            yield (
                ", ".join(map(repr, chosen)),
                size,
                lambda c=changes, n=size: model.replace(classes=n, **c),
            )


def _above_nested(trial: Trial, judge: Judge, done: Iterable[Fit]) -> Trial:
    """A type that stopped below one nested in it is at a local maximum, so it starts from there."""
    if not trial.fit or judge.method != "mle":
        return trial
    model = trial.fit.model
    nested = [
        fit
        for fit in done
        if fit.model.type in nested_in(model.type) and fit.model.classes <= model.classes
    ]
    best = max([trial.fit, *nested], key=lambda fit: fit.loglik)
    rival = trial if best is trial.fit else judge((model, best))
    return rival if rival.fit and rival.fit.loglik > trial.fit.loglik else trial


def select(
    model: Any,
    data: Any,
    classes: int | Iterable[int] | None = range(1, 7),
    criterion: str = "bic",
    *,
    experts: Sequence[Any] | Mapping[Any, Sequence[Any]] | None = None,
    types: Sequence[str] | str | None = None,
    weights: str | None = None,
    method: str = "map",
    folds: int = 5,
    seed: Any = None,
    executor: Any = None,
) -> Selection:
    """Fit a model with each number of classes, and rank the fits.

    Each fit races its own cold starts against starts grown from the next smaller fit. Ctrl-C
    returns the fits that have finished.

    Args:
        model: The model to vary.
        data: The rows.
        classes: The numbers of classes to try. `None` keeps the model's.
        criterion: `"aic"`, `"bic"`, `"icl"`, `"loo"` (which samples every fit), or `"cv"`.
        experts: Experts to try for the first response, or a dict of such lists by response.
        types: For a `BivariateGammaMoE`, the types to try, or `"all"`.
        weights: As in `fit`.
        method: As in `fit`.
        folds: For `"cv"`.
        seed: As in `fit`.
        executor: As in `fit`.
    """
    judge = Judge(as_frame(data), criterion, weights, method, folds, seed_of(seed))
    classes = model.classes if classes is None else classes
    sizes = sorted(set(classes)) if isinstance(classes, Iterable) else [classes]
    variants, selection = list(_variants(model, experts, types, sizes)), Selection(criterion)
    if experts is None:  # bad data is an error, not six failed candidates
        Training.learn(model, judge.data, weights)
    smaller: dict[str, Any] = {}
    try:
        with progress("Selecting", len(variants)) as tick:
            for name, size, build in variants:
                try:
                    trial = judge(
                        (build(), ("auto", smaller[name]) if name in smaller else None), executor
                    )
                except ModelError as error:
                    trial = Trial(None, {"error": str(error)})
                if types:
                    trial = _above_nested(trial, judge, selection.fits.values())
                smaller |= {name: trial.fit} if trial.fit else {}
                variant = {"type" if types else "experts": name} if name else {}
                selection._add((name, size) if name else size, trial, **variant, classes=size)
                tick()
    except KeyboardInterrupt:
        selection.interrupted = True
    return selection._concluded()
