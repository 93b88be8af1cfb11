"""The choices of `init`."""

from collections.abc import Callable

import numpy as np

from bayesmoe.arrays import Array
from bayesmoe.data.rows import Rows
from bayesmoe.errors import ModelError
from bayesmoe.inference import starts
from bayesmoe.inference.search import StartSearch, cold_starts
from bayesmoe.likelihood.layout import Layout


def _random(search: StartSearch, rows: Rows, count: int) -> list[Array]:
    return [starts.random_start(search.layout, search.rows, search.rng) for _ in range(count)]


def _clustered_moments(search: StartSearch, rows: Rows, count: int) -> list[Array]:
    """Tseung et al.'s clusterised method of moments."""
    return [starts.matched_moments(search.layout, search.rows, s) for s in search.clusters(count)]


def _bernoulli_poisson(search: StartSearch, rows: Rows, count: int) -> list[Array]:
    """Počuča et al.'s start: a mixture without inflation, then a Bernoulli model of its zeros."""
    layout, model = search.layout, search.layout.model
    inflated = {key: response.inflated(model.classes) for key, response in model.responses.items()}
    if not any(inflated.values()):
        raise ModelError("init='bernoulli_poisson' is for models with a zero-inflated count.")
    responses = {
        key: r.deflated(model.classes, inflated[key]) for key, r in model.responses.items()
    }
    priors = {name: prior for name, prior in model.priors.items() if ".zero" not in name}
    plain = Layout(model.replace(responses=responses, priors=priors), layout.schema)
    counts, objective = StartSearch(plain, search.rows, search.rng), search.objective(model.classes)
    shares = (counts.shares(model.classes, point) for point in counts.explore()[:count])
    return [starts.from_shares(objective, own).theta for own in shares]


#: Each takes a sample of the rows, all the rows, and the number of starts wanted.
INITS: dict[str, Callable[[StartSearch, Rows, int], list[Array]]] = {
    "auto": cold_starts,
    "random": _random,
    "cmm": _clustered_moments,
    "bernoulli_poisson": _bernoulli_poisson,
}


def warm_starts(layout: Layout, rows: Rows, shares: Array, rng: np.random.Generator) -> list[Array]:
    """Starts from another fit's class probabilities, (its classes, rows)."""
    search = StartSearch(layout, rows, rng)
    return [point.theta for point in search.extend(shares.take(search.positions, axis=1))]
