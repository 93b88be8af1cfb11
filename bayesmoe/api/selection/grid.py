"""Selection over a grid of class counts, experts and types."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product

from bayesmoe.api.models.families import TYPES, BivariateGammaMoE, nested_in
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
from bayesmoe.data.columns.checked import UserTable
from bayesmoe.errors import ModelError, require_choice
from bayesmoe.estimates.nodes.estimate import MixtureEstimate
from bayesmoe.experts import Expert
from bayesmoe.likelihood.description.description import (
    Description,
    for_any_classes,
    mixtures_of,
    require_model,
    with_mixture,
)
from bayesmoe.likelihood.description.model import Model
from bayesmoe.likelihood.description.response import Key
from bayesmoe.numerics.parallel import Executor
from bayesmoe.numerics.progress import progress
from bayesmoe.numerics.seeds import Seed

#: The experts to try for one response. Each is an expert, or a list with one for each class.
type ExpertChoices = Sequence[Expert | Sequence[Expert]]


@dataclass(frozen=True)
class _Variant:
    """One point of the grid, for one mixture.

    Attributes:
        kind: The table's column that holds its `name`: `"type"` or `"experts"`.
        name: Empty where only the classes vary.
        build: Makes the mixture, and may refuse.
    """

    path: Path
    kind: str
    name: str
    classes: int
    build: Callable[[], Description]

    @property
    def label(self) -> Hashable:
        """Its label in the table: what tells it from the others, as a tuple if that is several."""
        names = [*self.path, self.name] if self.name else list(self.path)
        return (*names, self.classes) if names else self.classes

    @property
    def described(self) -> Row:
        """Its first columns in the table."""
        row: Row = {"part": ".".join(self.path)} if self.path else {}
        if self.name:
            row[self.kind] = self.name
        return row | {"classes": self.classes}


def _type_variants(
    model: Model, types: Sequence[str] | str, sizes: list[int]
) -> Iterator[_Variant]:
    """A bivariate gamma's types, each after those that are nested in it."""
    assert isinstance(model, BivariateGammaMoE)
    if isinstance(types, str):
        types = TYPES if types == "all" else [types]
    for name in types:
        require_choice("type", name, TYPES)
    for name in sorted(types, key=lambda name: len(nested_in(name))):
        has_one_class = len(name) == 2
        for size in [1] if has_one_class else [size for size in sizes if size > 1]:
            yield _Variant((), "type", name, size, partial(model.with_type, name, size))


def _expert_variants(
    path: Path, mixture: Description, choices: Mapping[Key, ExpertChoices], sizes: list[int]
) -> Iterator[_Variant]:
    """Every combination of the `choices` for this mixture's responses, smaller before larger."""
    keys = [key for key in choices if key in mixture.responses]
    for chosen in product(*(choices[key] for key in keys)):
        changes = {}
        if chosen:
            responses = for_any_classes(mixture)
            for key, experts in zip(keys, chosen):
                responses[key] = replace(responses[key], experts=experts)
            changes["responses"] = responses
        name = ", ".join(map(repr, chosen))
        for size in sizes:
            build = partial(mixture.replace, classes=size, **changes)
            yield _Variant(path, "experts", name, size, build)


def _variants(
    model: Model,
    classes: int | Iterable[int] | None,
    experts: ExpertChoices | Mapping[Key, ExpertChoices] | None,
    types: Sequence[str] | str | None,
) -> list[_Variant]:
    """The whole grid, mixture by mixture."""
    if types is not None and (experts is not None or not isinstance(model, BivariateGammaMoE)):
        raise ModelError("`types` is for a BivariateGammaMoE, and excludes `experts`.")
    if experts is not None and not isinstance(experts, Mapping):
        experts = {model.outcomes[0]: experts}
    for key in experts or {}:
        require_choice("response", key, model.responses)
    if classes is not None:
        classes = sorted(set(classes)) if isinstance(classes, Iterable) else [classes]
    variants: list[_Variant] = []
    for path, mixture in mixtures_of(model).items():
        sizes = [mixture.classes] if classes is None else list(classes)
        if types is None:
            variants += _expert_variants(path, mixture, experts or {}, sizes)
        else:
            variants += _type_variants(mixture, types, sizes)
    return variants


@dataclass
class _GridSearch:
    """Tries variants in turn. While one part varies, the others are the best trial's so far."""

    model: Model
    judge: Judge
    executor: Executor
    log: SearchLog
    #: The last fit of each mixture and name, from which the next larger one grows.
    smaller: dict[tuple[Path, str], MixtureEstimate] = field(default_factory=dict)

    def run(self, variant: _Variant) -> None:
        try:
            trial = self.judge(self._candidate(variant), self.executor)
        except ModelError as error:
            trial = Trial(None, {"error": str(error)})
        if variant.kind == "type":
            trial = self._above_nested(trial)
        if trial.fit:
            self.smaller[variant.path, variant.name] = trial.fit.leaves()[variant.path]
        self.log.add(variant.label, trial, variant.described)

    def _candidate(self, variant: _Variant) -> Candidate:
        best = min(self.log.trials.values(), key=self.judge.value, default=None)
        earlier = best.fit if best else None
        base = earlier.model if earlier else self.model
        model = with_mixture(base, variant.path, variant.build())
        smaller = self.smaller.get((variant.path, variant.name))
        return Candidate(model, variant.path, ("auto", smaller) if smaller else None, earlier)

    def _above_nested(self, trial: Trial) -> Trial:
        """The trial; or a better one, started from a nested type whose likelihood is higher."""
        if not trial.fit or self.judge.method != "mle":
            return trial
        model = trial.fit.model
        tried = self.log.trials.values()
        nested = [other for other in tried if other.fit and _nests(model, other.fit.model)]
        best = max([trial, *nested], key=_loglik)
        if best is trial:
            return trial
        restarted = self.judge(Candidate(model, init=best.fit))
        return restarted if restarted.fit and _loglik(restarted) > _loglik(trial) else trial


def _nests(model: Model, other: Model) -> bool:
    """Whether the bivariate gamma `other` is a special case of `model`."""
    assert isinstance(model, BivariateGammaMoE) and isinstance(other, BivariateGammaMoE)
    return other.type in nested_in(model.type) and other.classes <= model.classes


def _loglik(trial: Trial) -> float:
    return float(trial.scores["loglik"])


def select(
    model: Model,
    data: UserTable,
    classes: int | Iterable[int] | None = range(1, 7),
    criterion: str = "bic",
    *,
    experts: ExpertChoices | Mapping[Key, ExpertChoices] | None = None,
    types: Sequence[str] | str | None = None,
    weights: str | None = None,
    method: str = "map",
    folds: int = 5,
    seed: Seed = None,
    executor: Executor = None,
    claims: UserTable | None = None,
    key: PolicyKey = None,
    **reading: Setting,
) -> Selection:
    """Fit a model with each number of classes, and rank the fits.

    Each fit races its own cold starts against starts grown from the next smaller fit. A model of
    several parts has them varied in turn, each beside the best of the others so far. Ctrl-C returns
    the fits that have finished.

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
        claims: As in `FrequencySeverity.fit`.
        key: As there.
        reading: The other keywords of `Reading`.
    """
    model = require_model(model).to_read(Reading.of(key, **reading), claims is not None)
    experience = observed(model, data, claims, weights, key)
    judge = Judge(experience, criterion, method, folds, common_seed(seed))
    variants = _variants(model, classes, experts, types)
    if experts is None:  # else the model's own experts need not suit the data
        judge.require_readable(model)
    search = _GridSearch(model, judge, executor, SearchLog(criterion))
    try:
        with progress("Selecting", len(variants)) as tick:
            for variant in variants:
                search.run(variant)
                tick()
    except KeyboardInterrupt:
        return search.log.selection(interrupted=True)
    return search.log.selection(interrupted=False)
