"""The choices of `init`: each gives values of θ that are worth racing on all the rows."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

from bayesmoe.data.columns.rows import Rows
from bayesmoe.errors import ModelError
from bayesmoe.inference.optimising.coordinates import Coordinates
from bayesmoe.inference.optimising.modes import best_distinct
from bayesmoe.inference.optimising.search import StartSearch
from bayesmoe.inference.optimising.starts import from_shares, matched_moments, random_start
from bayesmoe.likelihood.parameters.layout import Layout
from bayesmoe.numerics.arrays import Array

# How many starts come from k-means, beside those that are grown.
_CLUSTERED_WITHOUT_GATE, _CLUSTERED_WITH_GATE = 4, 2
_GROWN_WITH_GATE = 3  # starts
_MOST_CLAIMS = 30_000  # distinct rows of amounts, up to which a sample is grown with the gate too
# Standard deviations on the logit scale, of a class's whole gate and of its chance of a zero.
_GATE_NOISE, _ZERO_NOISE = 1.5, 2.0
_FEW_ZEROS = 3.0  # how far the log odds of a zero fall in a class that gives its zeros up


def _automatic(search: StartSearch, rows: Rows, count: int) -> list[Array]:
    """Grown mixtures and clusters; and with a gate, variations on them to make up the `count`.

    Mixtures are grown without the gate, since rows then merge, and on a small book with it too.
    """
    layout = search.layout
    if layout.classes == 1:
        return [search.explore()[0].theta]
    if not layout.gate.keys:
        grown = search.explore()
        clustered = search.best_from(layout.classes, search.clusters(_CLUSTERED_WITHOUT_GATE))
        return [mixture.theta for mixture in best_distinct(grown + clustered, count)]

    ungated = _grown_without_gate(layout, rows, search.rng)
    thetas = ungated[:1]
    is_of_claims = search.has_amounts and len(rows) <= _MOST_CLAIMS
    if count > 1 and (search.whole or is_of_claims):
        thetas += [mixture.theta for mixture in search.explore()[:_GROWN_WITH_GATE]]
    for shares in search.clusters(_CLUSTERED_WITH_GATE):
        thetas.append(from_shares(search.objective(layout.classes), shares).theta)
    for theta in ungated[1:]:
        thetas.append(next(_with_one_holder_of_zeros(layout, theta), theta))
    thetas += _with_one_holder_of_zeros(layout, ungated[0])
    for turn in range(count - len(thetas)):
        thetas.append(_varied(layout, ungated[turn % len(ungated)], search.rng))
    return thetas[:count]


def _grown_without_gate(layout: Layout, rows: Rows, rng: np.random.Generator) -> list[Array]:
    """The best mixtures with constant class probabilities, as values of this layout's θ."""
    priors = {
        name: prior for name, prior in layout.model.priors.items() if name.split(".")[0] != "gate"
    }
    ungated = Layout(layout.model.replace(gate="1", priors=priors), layout.schema)
    read_by_experts = {key for component in ungated.components for key in component.keys}
    merged, _ = rows.without(set(layout.gate.keys) - read_by_experts).merged()

    thetas = []
    for mixture in StartSearch(ungated, merged, rng).explore():
        gate_intercepts, experts = np.split(mixture.theta, [layout.classes])
        theta = np.zeros(layout.size)
        theta[~layout.in_gate] = experts
        theta[layout.gate.index[:, layout.gate.design.intercept]] = gate_intercepts[:, None]
        thetas.append(theta)
    return thetas


def _with_one_holder_of_zeros(layout: Layout, theta: Array) -> Iterator[Array]:
    """θ with all the zeros in each class in turn, where claims say nothing of which has them.

    Which class that is can decide which experts are best, so it cannot be left to chance. The class
    with the fewest claims comes first, since its gate is the freest to fit the zeros.
    """
    coordinates = Coordinates(layout)
    zeros = coordinates.paired_zeros
    if len(set(zeros)) < 2:
        return
    log_claims = coordinates.log_claims(theta)
    log_zeros = special.logsumexp(log_claims + theta[zeros])
    for holder in np.argsort(log_claims):
        logits = np.where(
            zeros == zeros[holder], log_zeros - log_claims[holder], theta[zeros] - _FEW_ZEROS
        )
        yield coordinates.with_zeros(theta, zeros, logits)


def _varied(layout: Layout, theta: Array, rng: np.random.Generator) -> Array:
    """θ with random zeros where claims say nothing of them, and otherwise with a random gate."""
    coordinates = Coordinates(layout)
    if len(coordinates.paired_zeros):
        zeros = coordinates.zeros
        logits = rng.normal(theta[zeros].mean(), _ZERO_NOISE, len(zeros))
        return coordinates.with_zeros(theta, zeros, logits)
    gate_terms = layout.in_gate.sum() / layout.classes or 1
    noise = rng.normal(0, _GATE_NOISE, layout.size) / np.sqrt(gate_terms)
    return np.where(layout.in_gate, theta + noise, theta)


def _random(search: StartSearch, rows: Rows, count: int) -> list[Array]:
    return [random_start(search.layout, search.rows, search.rng) for _ in range(count)]


def _clustered_moments(search: StartSearch, rows: Rows, count: int) -> list[Array]:
    """Tseung et al.'s clusterised method of moments."""
    return [
        matched_moments(search.layout, search.rows, shares) for shares in search.clusters(count)
    ]


def _bernoulli_poisson(search: StartSearch, rows: Rows, count: int) -> list[Array]:
    """Počuča et al.'s start: a mixture without inflation, then a Bernoulli model of its zeros."""
    classes = search.layout.classes
    uninflated = StartSearch(_without_inflation(search.layout), search.rows, search.rng)
    return [
        from_shares(search.objective(classes), uninflated.shares(classes, mixture)).theta
        for mixture in uninflated.explore()[:count]
    ]


def _without_inflation(layout: Layout) -> Layout:
    """The layout of the same model with plain counts for its zero-inflated ones."""
    model = layout.model
    inflated = {key: response.inflated(model.classes) for key, response in model.responses.items()}
    if not any(inflated.values()):
        raise ModelError("init='bernoulli_poisson' is for models with a zero-inflated count.")
    responses = {
        key: response.deflated(model.classes, inflated[key])
        for key, response in model.responses.items()
    }
    priors = {name: prior for name, prior in model.priors.items() if ".zero" not in name}
    return Layout(model.replace(responses=responses, priors=priors), layout.schema)


#: Each takes a search on a sample of the rows, all the rows, and the most starts that are wanted.
INITS: dict[str, Callable[[StartSearch, Rows, int], list[Array]]] = {
    "auto": _automatic,
    "random": _random,
    "cmm": _clustered_moments,
    "bernoulli_poisson": _bernoulli_poisson,
}


def warm_starts(layout: Layout, rows: Rows, shares: Array, rng: np.random.Generator) -> list[Array]:
    """Starts from another fit's class probabilities, (its classes, rows)."""
    search = StartSearch(layout, rows, rng)
    return [mixture.theta for mixture in search.extend(shares.take(search.positions, axis=1))]
