"""Fitting: from rows and a choice of starts to the best point."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeGuard

import numpy as np

from bayesmoe.data.claims.experience import Experience, Path
from bayesmoe.errors import (
    ConvergenceWarning,
    ModelError,
    each_warning_once,
    require_choice,
    require_count,
    warn,
)
from bayesmoe.estimates.making.balancing import balanced, is_count_to_balance
from bayesmoe.estimates.making.discounting import (
    discounted_objective,
    first_discounts,
    refitted_for_scatter,
)
from bayesmoe.estimates.making.new_levels import with_new_levels_priced
from bayesmoe.estimates.making.scoring import at_optimum
from bayesmoe.estimates.nodes.estimate import Estimate, MixtureEstimate, grow
from bayesmoe.estimates.nodes.training import Training
from bayesmoe.inference.optimising.bfgs import CONVERGED, Iterate, remaining_gain
from bayesmoe.inference.optimising.learning import learn_scales
from bayesmoe.inference.optimising.maximising import (
    Optimum,
    by_ecm_alone,
    from_one_start,
    maximise,
    on_cluster,
    polish,
    until_two_agree,
)
from bayesmoe.inference.optimising.objective import Objective
from bayesmoe.inference.optimising.search import INITS, StartSearch, warm_starts
from bayesmoe.likelihood.description.description import Description
from bayesmoe.likelihood.description.model import Model
from bayesmoe.likelihood.description.response import label_of
from bayesmoe.likelihood.evaluation.information import require_room
from bayesmoe.likelihood.evaluation.likelihood import Likelihood, sample_positions
from bayesmoe.likelihood.parameters.layout import Layout
from bayesmoe.likelihood.parameters.params import Params, from_params, to_params
from bayesmoe.numerics.arrays import Array
from bayesmoe.numerics.parallel import Executor, serial_blas
from bayesmoe.numerics.progress import progress
from bayesmoe.numerics.seeds import Seed, recorded_seed

#: Where a fit starts: a method's name, params, an earlier estimate, several of those to compete,
#: or one of those for each part by its name.
type Init = str | Estimate | Sequence[Any] | Mapping[str, Init] | None

_USUAL_STARTS = 16  # trades time against the chance of missing the best mode
_SKETCHED_ROWS = 60_000  # at least half of them with claims: all that most books have
_SKETCHED_ROWS_OF_ONE_CLASS = 4000  # with no classes to find, the sketch only places the start
# An amount is a flat rate if it has this share of the rows, and at least this many: enough tied
# values for a class of their own.
_FLAT_RATE_SHARE, _FLAT_RATE_ROWS = 0.003, 10
_REFIT_TOLERANCE = 1e-5  # in log-likelihood: far below any difference between refits
_REFIT_CONVERGED = 100 * CONVERGED  # a refit stops sooner than a fit, so is judged more loosely
#: Given values, such as a probability of 0, may lie at infinity. exp(-700) does not yet underflow.
_THETA_RANGE = (-700, 1e5)


@dataclass(frozen=True)
class FitOptions:
    """The arguments of `MixtureOfExperts.fit` that steer its search."""

    method: str = "map"
    init: Init = None
    starts: int | None = None
    seed: Seed = None
    executor: Executor = None
    algorithm: str = "auto"

    def __post_init__(self) -> None:
        require_choice("method", self.method, ("map", "mle"))
        require_choice("algorithm", self.algorithm, ("auto", "ecm"))
        if self.starts is not None:
            require_count("`starts`", self.starts)


def finite_theta(theta: Array) -> Array:
    """θ within the range that a search or a sampler can start from."""
    return np.clip(theta, *_THETA_RANGE)


@dataclass(frozen=True)
class Refit:
    """The optimum near a start: its θ, the objective there, and whether the search converged."""

    theta: Array
    value: float
    converged: bool


def refit(likelihood: Likelihood, start: Array, penalised: bool) -> Refit:
    """Climbs from a θ that is near the optimum, as closely as a resample or a test needs."""
    objective = replace(Objective.of(likelihood), penalised=penalised)
    optimum = polish(objective, Iterate(start), tolerance=_REFIT_TOLERANCE)
    converged = remaining_gain(objective, optimum.theta) < _REFIT_CONVERGED
    return Refit(optimum.theta, optimum.value, converged)


@each_warning_once()
def fit_model(model: Model, experience: Experience, options: FitOptions) -> Estimate:
    """Fits each mixture of a model to its own rows."""
    if model.parts and isinstance(options.init, Mapping):
        for name in options.init:
            require_choice("part in `init`", name, model.parts)

    def fit_leaf(path: Path, mixture: Description, rows: Experience) -> MixtureEstimate:
        init = options.init
        for name in path:
            init = _init_of_part(init, name)
        return fit_mixture(Training.learn(mixture, rows), replace(options, init=init))

    return grow(model, experience, fit_leaf)


def _init_of_part(init: Init, name: str) -> Init:
    """What `init` says of one part: its own entry, or all of it where it names no parts."""
    if isinstance(init, Estimate):
        return init.lead.parts.get(name, init)
    if isinstance(init, Mapping):
        return init.get(name)
    if isinstance(init, list | tuple) and not _is_params(init):
        return tuple(_init_of_part(choice, name) for choice in init)
    return init


def _is_params(init: Init) -> TypeGuard[Params]:
    """Whether `init` is a list with a dict of parameters for each class."""
    if not isinstance(init, list | tuple) or not init:
        return False
    return all(isinstance(entry, Mapping) for entry in init)


def fit_mixture(training: Training, options: FitOptions) -> MixtureEstimate:
    """The best point of one mixture. It does not warn if the search has not converged."""
    layout = training.layout
    if layout.classes > len(training.distinct):
        raise ModelError(
            f"The model has {layout.classes} classes, but the data has only "
            f"{len(training.distinct)} distinct rows of {', '.join(layout.model.columns)}."
        )
    require_room(layout)
    with serial_blas():
        optimum, discounts = _optimum(training, options, np.random.default_rng(options.seed))
        if optimum.degenerate:
            warn(
                f"{optimum.degenerate} of the optima found were degenerate: a class collapsed onto "
                "tied values. The fit is the best of the others.",
                UserWarning,
            )
        if optimum.shortfalls:
            gaps = ", ".join(f"{gap:,.0f}" for gap in optimum.shortfalls)
            warn(
                f"The searches disagree: one found this mode, and the others ended {gaps} under it "
                "in the objective. A better one may exist. Try other seeds, or fewer classes.",
                ConvergenceWarning,
            )
        leaf = at_optimum(training, optimum, options.method, recorded_seed(options.seed))
        return discounted_and_balanced(leaf, discounts)


def discounted_and_balanced(
    leaf: MixtureEstimate, discounts: Array | None = None
) -> MixtureEstimate:
    """A fresh optimum, with what learnt terms need: discounts, a balance and new levels' prices.

    `discounts` are the quasi-likelihood weights under which the optimum was found.
    """
    leaf = with_new_levels_priced(refitted_for_scatter(leaf, discounts))
    if leaf.record.scatter and is_count_to_balance(leaf):
        return balanced(leaf).first_leaf()
    return leaf


def _optimum(
    training: Training, options: FitOptions, rng: np.random.Generator
) -> tuple[Optimum, Array | None]:
    """Searches directly; or where terms need the classes found first, on a sketch of the model.

    A sketch is a sample of the rows, with plain terms in place of the learnt ones. The second
    result is any quasi-likelihood weights that the rows were under.
    """
    layout = training.layout
    objective = discounted_objective(training, None, options.method)
    is_ordinary = not layout.has_learnt_terms and all(term.symmetric for term in layout.gate.terms)
    if options.algorithm == "ecm" and (training.cluster or not is_ordinary):
        raise ModelError(
            "algorithm='ecm' is for the papers' models: ordinary terms, and rows in memory. Leave "
            "it out for terms that learn their shape, and for a Dask table."
        )
    if is_ordinary:
        search = partial(_search, training, options, rng)
        optimum = until_two_agree(search) if _needs_second_opinion(training, options) else search()
        return (on_cluster(objective, optimum) if training.cluster else optimum), None

    plain = Layout(layout.model, layout.schema.sketched(layout.model.gate))
    size = _SKETCHED_ROWS if layout.model.classes > 1 else _SKETCHED_ROWS_OF_ONE_CLASS
    positions, weights = sample_positions(plain, training.distinct, size, rng)
    sketch = replace(training.of_distinct(positions, weights), layout=plain)
    given = _given_theta(layout, options.init)
    if given is not None:
        return learn_scales(objective, given, warm=True), None
    rough = _search(sketch, replace(options, method="map"), rng)
    best, *others = (layout.carried(plain, theta) for theta in (rough.point.theta, *rough.modes))
    discounts = first_discounts(training, best)
    objective = discounted_objective(training, discounts, options.method)
    return replace(learn_scales(objective, best), modes=tuple(others)), discounts


def _needs_second_opinion(training: Training, options: FitOptions) -> bool:
    """Whether the default search is of classes on amounts with flat rates, and is cheap to repeat.

    Each flat rate could have a class, so such a likelihood has many modes.
    """
    layout = training.layout
    is_default = options.init in (None, "auto") and not options.starts
    is_tied = any(
        layout.schema.ties.get(label_of(key), 0.0)
        > max(_FLAT_RATE_SHARE, _FLAT_RATE_ROWS / layout.schema.size)
        for key in layout.model.outcomes
        if not layout.model.responses[key].listed[0].discrete
    )
    return is_default and is_tied and layout.classes > 1 and not training.local.is_large


def _search(training: Training, options: FitOptions, rng: np.random.Generator) -> Optimum:
    """The best point on the rows in memory, from a given θ or from competing starts."""
    objective = replace(Objective.of(training.local), penalised=options.method == "map")
    init = "auto" if options.init is None else options.init
    given = _given_theta(training.layout, init)
    if given is not None and options.algorithm == "ecm":
        return by_ecm_alone(objective, [given])
    if given is not None:
        return from_one_start(objective, given)
    choices = list(init) if isinstance(init, list | tuple) and init else [init]
    count = options.starts or _USUAL_STARTS
    with progress("Searching for starts"):
        starts = [theta for choice in choices for theta in _starts(training, choice, count, rng)]
    if options.algorithm == "ecm":
        return by_ecm_alone(objective, starts, options.executor)
    return maximise(objective, starts, options.executor)


def _given_theta(layout: Layout, init: Init) -> Array | None:
    """θ, if `init` is params, or an earlier estimate whose params suit this layout."""
    if _is_params(init):
        return finite_theta(from_params(layout, init))
    if not isinstance(init, Estimate):
        return None
    earlier = _single_mixture(init)
    try:
        return finite_theta(from_params(layout, to_params(earlier.layout, earlier.mode)))
    except ModelError:
        return None


def _single_mixture(init: Estimate) -> MixtureEstimate:
    """The mode of an earlier estimate, which must be of one mixture to start another."""
    earlier = init.at_mode().lead
    if not isinstance(earlier, MixtureEstimate):
        raise ModelError("`init` has several parts, and this model one. Pass one of its `parts`.")
    return earlier


def _starts(training: Training, init: Init, count: int, rng: np.random.Generator) -> list[Array]:
    """The starting values of θ that one choice of `init` gives."""
    layout = training.layout
    rows = training.distinct
    if not isinstance(init, Estimate):
        require_choice("init (or pass params or a fit)", init, list(INITS))
        return INITS[str(init)](StartSearch(layout, rows, rng), rows, count)
    given = _given_theta(layout, init)
    if given is not None:
        return [given]
    earlier = _single_mixture(init)
    frame = training.of_distinct(np.arange(len(rows)), rows.weights).frame
    return warm_starts(layout, rows, earlier.responsibilities(frame), rng)
