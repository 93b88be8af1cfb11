"""The search for starts, and the other choices of `init`.

Mixtures are grown a class at a time on a sample of the rows, by splitting a class or adding one.
`shares` are responsibilities, (classes, rows of the sample).
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain, combinations, islice

import numpy as np
from scipy import special

from bayesmoe.data.columns.rows import Rows
from bayesmoe.errors import ModelError
from bayesmoe.inference.optimising import starts
from bayesmoe.inference.optimising.bfgs import Iterate, restarted_bfgs
from bayesmoe.inference.optimising.coordinates import Coordinates
from bayesmoe.inference.optimising.modes import DISTINCT, best_distinct, best_unlike, off_ties
from bayesmoe.inference.optimising.objective import Objective
from bayesmoe.inference.optimising.shapes import search_shapes
from bayesmoe.likelihood.evaluation.likelihood import Likelihood, sample_positions
from bayesmoe.likelihood.parameters.layout import Layout
from bayesmoe.numerics.arrays import Array

_SAMPLE = 4000  # rows: the French modes rank on these as on the whole book
_BEAM = 3  # mixtures kept at each size, since the best seldom grows from the best
_SHORTLIST = 5  # proposals that are taken further, to choose the beam from
_FEWEST_AMOUNTS = 200  # distinct values, under which a bump is just a value
_CLUSTERED_COVARIATES = 3  # few, so that they do not outweigh the responses in k-means
_SPREAD_BY_SIZE = 0.1  # of each row of a cluster, so that every class has some of every row
_TINY_SHARE = 1e-12  # so that every row keeps a class when others are taken away

# Proposals of each kind, which cost a short fit each. Those in all are divided among the classes.
_CLUSTERINGS = 6
_NEWCOMERS = 6
_SPLITS_IN_ALL = 6
_REMAKES_IN_ALL = 12
_LEAST_PER_CLASS = 2

# How many starts come from k-means, and how many are grown. Each costs a run on all the rows.
_CLUSTERED_WITHOUT_GATE, _CLUSTERED_WITH_GATE = 4, 2
_GROWN_WITH_GATE = 3
_MOST_CLAIMS = 30_000  # distinct rows of amounts, up to which a sample is grown with the gate too
# Standard deviations on the logit scale, of a class's whole gate and of its chance of a zero.
_GATE_NOISE, _ZERO_NOISE = 1.5, 2.0
_FEW_ZEROS = 3.0  # how far the log odds of a zero fall in a class that gives its zeros up


class StartSearch:
    """A sample of the rows, on which many starts can be tried.

    Attributes:
        positions: Where the sample's `rows` are among all.
        whole: Whether the sample has all the rows.
        amounts: The features of the continuous outcomes.
    """

    def __init__(self, layout: Layout, rows: Rows, rng: np.random.Generator) -> None:
        self.layout = layout
        self.rng = rng
        self.whole = len(rows) <= _SAMPLE
        self.positions, weights = sample_positions(layout, rows, _SAMPLE, rng)
        self.rows = rows.take(self.positions, weights)
        self._responses = starts.response_features(layout, self.rows)
        self._covariates = starts.gate_features(layout, self.rows)
        # Counts pile up on every integer, and a class has no business on a covariate's ties.
        outcomes = self._responses[: len(layout.model.outcome_columns)]
        self.amounts = outcomes[[len(np.unique(values)) > _FEWEST_AMOUNTS for values in outcomes]]
        self._objectives: dict[int, Objective] = {}

    def objective(self, classes: int) -> Objective:
        """The log posterior on the sample, for a model like this with that many classes."""
        if classes not in self._objectives:
            layout = self.layout
            if classes != layout.classes:
                layout = Layout(layout.model.replace(classes=classes), layout.schema)
            self._objectives[classes] = Objective.of(Likelihood(layout, self.rows, whole=True))
        return self._objectives[classes]

    def shares(self, classes: int, mixture: Iterate) -> Array:
        """The responsibilities under a mixture of that many classes."""
        pilot = self.objective(classes).likelihood.pilot
        return np.nan_to_num(pilot.responsibilities(mixture.theta))

    def explore(self) -> list[Iterate]:
        """The best mixtures found on the sample, best first.

        Where classes have different experts, no smaller model leads to this one. So the search
        starts from clusters, and rearranges the classes for as long as it pays.
        """
        if self.layout.model.exchangeable:
            return self._with_flat_rates_moved(self._grow_from(np.ones((1, len(self.rows)))))
        classes = self.layout.classes
        beam = self.best_from(classes, self.clusters(_CLUSTERINGS))
        for _ in range(classes):
            best = beam[0]
            rearranged = self.best_from(classes, self._rearrangements(best))
            beam = best_distinct(beam + rearranged, _BEAM)
            if not beam[0].value > best.value + DISTINCT:
                break
        return beam

    def extend(self, shares: Array) -> list[Iterate]:
        """The best mixtures grown from another fit's shares, or from its largest classes'."""
        classes = self.layout.classes
        if len(shares) < classes and not self.layout.model.exchangeable:
            return self.explore()
        largest = np.argsort(-shares @ self.rows.weights)[:classes]
        kept = shares[np.sort(largest)] + _TINY_SHARE
        return self._grow_from(kept / kept.sum(0))

    def best_from(
        self, classes: int, proposals: Iterable[Array], keep: int = _BEAM
    ) -> list[Iterate]:
        """The best mixtures from proposed shares: a few steps from each, and more from the best."""
        objective = self.objective(classes)
        mixtures = [
            restarted_bfgs(objective, starts.m_step(objective, shares), steps=12, tolerance=0.05)
            for shares in proposals
        ]
        shortlist = best_unlike(objective.layout, off_ties(objective, mixtures), _SHORTLIST)
        mixtures = [
            restarted_bfgs(objective, mixture, steps=60, tolerance=0.01) for mixture in shortlist
        ]
        beam = best_unlike(objective.layout, off_ties(objective, mixtures), keep)
        return [search_shapes(objective, mixture, steps=4) for mixture in beam]

    def clusters(self, count: int) -> Iterator[Array]:
        """Shares from k-means on the responses, every other time with some of the gate's terms."""
        weights = self.rows.weights
        for attempt in range(count):
            shuffled = self.rng.permutation(len(self._covariates))
            chosen = shuffled[: _CLUSTERED_COVARIATES if attempt % 2 else 0]
            features = np.vstack([self._responses, self._covariates[chosen]])
            members = starts.k_means(features, weights, self.layout.classes, self.rng)
            sizes = members @ weights / weights.sum()
            yield (1 - _SPREAD_BY_SIZE) * members + _SPREAD_BY_SIZE * sizes[:, None]

    def _grow_from(self, shares: Array) -> list[Iterate]:
        """A beam search from these shares, adding a class at a time up to the model's number."""
        beam = self.best_from(len(shares), [shares])
        for classes in range(len(shares), self.layout.classes):
            proposals = [
                self._with_one_more(self.shares(classes, mixture), self._scores(classes, mixture))
                for mixture in beam
            ]
            # More are kept at the full size, since a gate may change their order.
            keep = _SHORTLIST if classes + 1 == self.layout.classes else _BEAM
            beam = self.best_from(classes + 1, chain.from_iterable(proposals), keep)
        return beam

    def _with_flat_rates_moved(self, beam: list[Iterate]) -> list[Iterate]:
        """The beam after moving a class onto a tied value, for as long as that pays.

        A class that was grown early may span two flat rates, where it would now do better on one.
        """
        classes = self.layout.classes
        for _ in range(classes if classes > 2 else 0):
            best = beam[0]
            proposals = list(self._moved_onto_flat_rates(self.shares(classes, best)))
            if not proposals:
                break
            moved = self.best_from(classes, proposals)
            beam = best_unlike(self.layout, beam + moved, _SHORTLIST)
            if not beam[0].value > best.value + DISTINCT:
                break
        return beam

    def _moved_onto_flat_rates(self, shares: Array) -> Iterator[Array]:
        """Shares in which the largest class takes another's rows, and that one a tied value."""
        weights = self.rows.weights
        largest = int(np.argmax(shares @ weights))
        for label in range(len(shares)):
            if label == largest:
                continue
            both = shares[largest] + shares[label]
            for part in starts.flat_rates(self.amounts, weights, both):
                moved = shares.copy()
                moved[label], moved[largest] = both * part, both * (1 - part)
                yield moved

    def _with_one_more(self, shares: Array, scores: list[Array]) -> Iterator[Array]:
        """Shares with a further class, last: part of an old one, or a newcomer."""
        weights = self.rows.weights
        splits_per_class = max(_LEAST_PER_CLASS, _SPLITS_IN_ALL // len(shares))
        for label, class_shares in enumerate(shares):
            signals = np.vstack([scores[label], self._covariates])
            splits = starts.splits(class_shares, signals, weights, self.rng)
            bumps = starts.bumps(self.amounts, class_shares * weights)
            flat_rates = starts.flat_rates(self.amounts, weights, class_shares)
            for part in chain(islice(splits, splits_per_class), bumps, flat_rates):
                grown = np.vstack([shares, class_shares * part])
                grown[label] *= 1 - part
                yield grown
        newcomers = starts.newcomers(self._responses, weights, self.rng)
        for newcomer in islice(newcomers, _NEWCOMERS):
            yield np.vstack([shares * (1 - newcomer), newcomer])

    def _rearrangements(self, mixture: Iterate) -> Iterator[Array]:
        """Shares with two unlike classes swapped, or with one class given up and made anew."""
        classes = self.layout.classes
        shares = self.shares(classes, mixture)
        for first, second in combinations(range(classes), 2):
            if not any(first in group and second in group for group in self.layout.alike):
                swapped = shares.copy()
                swapped[[first, second]] = shares[[second, first]]
                yield swapped

        scores = self._scores(classes, mixture)
        remakes_per_class = max(_LEAST_PER_CLASS, _REMAKES_IN_ALL // classes)
        for label in range(classes):
            others = np.delete(shares, label, 0) + _TINY_SHARE
            others_scores = scores[:label] + scores[label + 1 :]
            proposals = list(self._with_one_more(others / others.sum(0), others_scores))
            for chosen in self.rng.permutation(len(proposals))[:remakes_per_class]:
                proposal = proposals[chosen]
                yield np.insert(proposal[:-1], label, proposal[-1], axis=0)

    def _scores(self, classes: int, mixture: Iterate) -> list[Array]:
        """For each class, the rows' scores in its experts' intercepts, (parameters, rows).

        For a mean this is the residual, and for a width it tells the middle from the tails.
        The probability of a zero is left out.
        """
        likelihood = self.objective(classes).likelihood.local
        layout = likelihood.layout
        shard = likelihood.shards[0]
        scores = np.zeros((layout.size, len(shard.weights)))
        with np.errstate(all="ignore"):
            _, tapes = shard.fill(mixture.theta, slopes=True)
            for table, tape in zip(shard.densities, tapes):
                table.score(tape, np.ones((classes, 1)), scores)

        wanted = np.zeros(layout.size, bool)
        for predictor in layout.predictors:
            wanted[predictor.intercepts] = True
        for component in layout.components:
            if zero := component.free.get(component.expert.atom or ""):
                wanted[zero.intercepts] = False
        return [np.nan_to_num(scores[entries[wanted[entries]]]) for entries in layout.of_class]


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
    is_of_claims = len(search.amounts) > 0 and len(rows) <= _MOST_CLAIMS
    if count > 1 and (search.whole or is_of_claims):
        thetas += [mixture.theta for mixture in search.explore()[:_GROWN_WITH_GATE]]
    for shares in search.clusters(_CLUSTERED_WITH_GATE):
        thetas.append(starts.m_step(search.objective(layout.classes), shares).theta)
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
    return [starts.random_start(search.layout, search.rows, search.rng) for _ in range(count)]


def _clustered_moments(search: StartSearch, rows: Rows, count: int) -> list[Array]:
    """Tseung et al.'s clusterised method of moments."""
    clusterings = search.clusters(count)
    return [starts.matched_moments(search.layout, search.rows, shares) for shares in clusterings]


def _bernoulli_poisson(search: StartSearch, rows: Rows, count: int) -> list[Array]:
    """Počuča et al.'s start: a mixture without inflation, then a Bernoulli model of its zeros."""
    model = search.layout.model
    classes = model.classes
    inflated = {key: response.inflated(classes) for key, response in model.responses.items()}
    if not any(inflated.values()):
        raise ModelError("init='bernoulli_poisson' is for models with a zero-inflated count.")
    responses = {
        key: response.deflated(classes, inflated[key]) for key, response in model.responses.items()
    }
    priors = {name: prior for name, prior in model.priors.items() if ".zero" not in name}
    layout = Layout(model.replace(responses=responses, priors=priors), search.layout.schema)

    uninflated = StartSearch(layout, search.rows, search.rng)
    return [
        starts.m_step(search.objective(classes), uninflated.shares(classes, mixture)).theta
        for mixture in uninflated.explore()[:count]
    ]


#: Each takes a search on a sample of the rows, all the rows, and the most starts that are wanted.
INITS: dict[str, Callable[[StartSearch, Rows, int], list[Array]]] = {
    "auto": _automatic,
    "random": _random,
    "cmm": _clustered_moments,
    "bernoulli_poisson": _bernoulli_poisson,
}


def warm_starts(layout: Layout, rows: Rows, shares: Array, rng: np.random.Generator) -> list[Array]:
    """Starts from another fit's responsibilities, (its classes, rows)."""
    search = StartSearch(layout, rows, rng)
    return [mixture.theta for mixture in search.extend(shares.take(search.positions, axis=1))]
