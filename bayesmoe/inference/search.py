"""The cold start. Starts decide a mixture's fit, so this is where the effort goes.

Mixtures are grown a class at a time on a sample of the rows, by splitting a class or adding one,
and first without the gate, since rows then merge. The best are raced on all the data.
"""

from collections.abc import Iterable, Iterator
from itertools import chain, combinations, islice, product

import numpy as np
from scipy import special

from bayesmoe.arrays import Array
from bayesmoe.data.rows import Rows
from bayesmoe.inference import starts
from bayesmoe.inference.climb import Point, climb
from bayesmoe.inference.objective import Coordinates, Objective
from bayesmoe.inference.shapes import search_shapes
from bayesmoe.likelihood.layout import Layout
from bayesmoe.likelihood.likelihood import Likelihood, sample_positions
from bayesmoe.spec.description import Description

_SAMPLE = 4000  # rows: the French modes rank on these as on the whole book
_BEAM = 3  # mixtures kept at each size, since the best seldom grows from the best
_ALIKE = 0.3  # in θ: copies of a French mode lie within 0.15, and other modes beyond 0.6
_FEWEST_AMOUNTS = 200  # distinct values, under which a bump is just a value


def best_distinct(points: Iterable[Point], keep: int, apart: float = 0.5) -> list[Point]:
    """The best points whose objectives differ, and so are different modes."""
    kept: list[Point] = []
    for point in sorted(points, key=lambda p: -p.value):
        if not kept or -np.inf < point.value < kept[-1].value - apart:
            kept.append(point)
    return kept[:keep]


def off_ties(objective: Objective, points: list[Point]) -> list[Point]:
    """Those in which no class has closed on one value of a covariate, if there are any.

    Such a class gains as much as the prior lets it, and says nothing of the claims.
    """
    return [point for point in points if not objective.prior.on_a_tie(point.theta)] or points


def _unlike(layout: Layout, points: list[Point], keep: int) -> list[Point]:
    """The best points whose experts differ. Copies of one mode differ in value alone."""
    shaping = ~layout.in_gate
    shaping[Coordinates(layout).zeros] = False
    kept, copies, seen = list[Point](), list[Point](), list[Array]()
    for point in best_distinct(points, len(points), 0.1):
        own = np.sort(point.theta[shaping])
        alike = any(np.abs(own - other).max(initial=0) < _ALIKE for other in seen)
        (copies if alike else kept).append(point)
        seen += [own] * (not alike)
    return sorted((kept + copies)[:keep], key=lambda point: -point.value)


class StartSearch:
    """A sample of the rows, on which many starts can be tried."""

    def __init__(self, layout: Layout, rows: Rows, rng: np.random.Generator) -> None:
        self.layout, self.rng, self.whole = layout, rng, len(rows) <= _SAMPLE
        self.positions, weights = sample_positions(layout, rows, _SAMPLE, rng)
        self.rows = rows.take(self.positions, weights)
        self.features = starts.response_features(layout, self.rows)
        # Counts pile up on every whole number, and a class has no business on a covariate's ties.
        self.amounts = [
            k
            for k, x in enumerate(self.features[: len(layout.model.outcome_columns)])
            if len(np.unique(x)) > _FEWEST_AMOUNTS
        ]
        self.covariates = starts.gate_features(layout, self.rows)
        self._objectives: dict[int, Objective] = {}

    def objective(self, classes: int) -> Objective:
        """The log posterior on the sample, for a model like this with that many classes."""
        if classes not in self._objectives:
            layout = self.layout
            if classes != layout.classes:
                layout = Layout(layout.model.replace(classes=classes), layout.schema)
            self._objectives[classes] = Objective.of(Likelihood(layout, self.rows, whole=True))
        return self._objectives[classes]

    def shares(self, classes: int, point: Point) -> Array:
        """The responsibilities at a point."""
        return np.nan_to_num(self.objective(classes).likelihood.pilot.responsibilities(point.theta))

    def settle(self, classes: int, proposals: Iterable[Array]) -> list[Point]:
        """Climbs a little from every proposal, and further from the best."""
        objective = self.objective(classes)
        points = [climb(objective, starts.from_shares(objective, s), 12, 0.05) for s in proposals]
        points = _unlike(objective.layout, off_ties(objective, points), 5)
        points = off_ties(objective, [climb(objective, point, 60, 0.01) for point in points])
        return [
            search_shapes(objective, point, 4) for point in _unlike(objective.layout, points, _BEAM)
        ]

    def clusters(self, count: int) -> Iterator[Array]:
        """k-means clusters, of the responses and by turns with some of the gate's terms."""
        for attempt in range(count):
            chosen = self.rng.permutation(len(self.covariates))[: attempt % 2 * 3]
            features = np.vstack([self.features, self.covariates[chosen]])
            members = starts.k_means(features, self.rows.weights, self.layout.classes, self.rng)
            yield (
                0.9 * members
                + 0.1 * (members @ self.rows.weights / self.rows.weights.sum())[:, None]
            )

    def with_one_more(self, shares: Array, signals: list[Array]) -> Iterator[Array]:
        """Responsibilities with a further class, last: half of an old one, or a newcomer."""
        weights, rng = self.rows.weights, self.rng
        for j, own in enumerate(shares):
            halves = starts.splits(own, np.vstack([signals[j], self.covariates]), weights, rng)
            piles = starts.bumps(self.features[self.amounts], own * weights)
            for half in chain(islice(halves, max(2, 6 // len(shares))), piles):
                grown = np.vstack([shares, own * half])
                grown[j] *= 1 - half
                yield grown
        for share in islice(starts.newcomers(self.features, weights, rng), 6):
            yield np.vstack([shares * (1 - share), share])

    def grow(self, beam: list[Point], classes: int) -> list[Point]:
        """From mixtures of `classes` classes, adds one at a time up to the model's number."""
        for size in range(classes, self.layout.classes):
            smaller = self.objective(size)
            grown = [
                self.with_one_more(self.shares(size, p), starts.residuals(smaller, p.theta))
                for p in beam
            ]
            beam = self.settle(size + 1, (shares for each in grown for shares in each))
        return beam

    def rearranged(self, point: Point) -> Iterator[Array]:
        """Unlike classes swapped, and each class given up and made anew."""
        classes, layout = self.layout.classes, self.layout
        shares = self.shares(classes, point)
        signals = starts.residuals(self.objective(classes), point.theta)
        for a, b in combinations(range(classes), 2):
            if not any(a in group and b in group for group in layout.alike):
                yield shares[[b if j == a else a if j == b else j for j in range(classes)]]
        for j in range(classes):
            rest = np.delete(shares, j, 0) + 1e-12
            others = [signal for k, signal in enumerate(signals) if k != j]
            options = list(self.with_one_more(rest / rest.sum(0), others))
            for k in self.rng.permutation(len(options))[: max(2, 12 // classes)]:
                yield np.insert(options[k][:-1], j, options[k][-1], axis=0)

    def explore(self) -> list[Point]:
        """The best mixtures found on the sample."""
        classes = self.layout.classes
        if self.layout.model.exchangeable:
            return self.grow(self.settle(1, [np.ones((1, len(self.rows)))]), 1)
        beam = self.settle(classes, self.clusters(6))
        for _ in range(classes):
            before = beam[0].value
            beam = best_distinct(beam + self.settle(classes, self.rearranged(beam[0])), _BEAM)
            if not beam[0].value > before + 0.5:
                break
        return beam

    def extend(self, shares: Array) -> list[Point]:
        """The best mixtures that start from another fit's responsibilities."""
        classes = self.layout.classes
        if len(shares) < classes and not self.layout.model.exchangeable:
            return self.explore()
        shares = shares[np.sort(np.argsort(-shares @ self.rows.weights)[:classes])] + 1e-12
        return self.grow(self.settle(len(shares), [shares / shares.sum(0)]), len(shares))


def _without_gate(layout: Layout, rows: Rows) -> tuple[Layout, Rows]:
    priors = {k: v for k, v in layout.model.priors.items() if k.split(".")[0] != "gate"}
    model: Description = layout.model.replace(gate="1", priors=priors)
    plain = Layout(model, layout.schema)
    unused = set(layout.gate.keys).difference(*(own.keys for own in plain.components))
    return plain, rows.without(unused).merged()[0]


def _with_gate(layout: Layout, plain: Array) -> Array:
    theta = np.zeros(layout.size)
    theta[~layout.in_gate] = plain[layout.classes :]
    theta[layout.gate.index[:, layout.gate.design.intercept]] = plain[: layout.classes, None]
    return theta


def _varied(layout: Layout, theta: Array, rng: np.random.Generator) -> Array:
    """Claims say nothing of each class's zeros, so those are worth varying; else the gate is."""
    coordinates = Coordinates(layout)
    if not len(coordinates.partners):
        noise = rng.normal(0, 1.5, layout.size) / np.sqrt(
            layout.in_gate.sum() / layout.classes or 1
        )
        return theta + noise * layout.in_gate
    zeros = coordinates.zeros
    return _with_zeros(coordinates, theta, zeros, rng.normal(theta[zeros].mean(), 2.0, len(zeros)))


def neighbours(layout: Layout, theta: Array) -> Iterator[Array]:
    """θ with one class turned from few zeros to nearly all, or back; or with two trading places.

    At a mode, a few classes hold most of the zeros. Which ones is a choice that no climb can undo.
    Nor can it undo how two overlapping classes share their claims, so those are made equal.
    """
    coordinates = Coordinates(layout)
    yield from _closest_made_equal(layout, theta, coordinates.zeros) if layout.gate.keys else ()
    if len(set(coordinates.partners)) < 2 or not layout.gate.keys:
        return
    logits = theta[coordinates.partners]
    # A class that takes on zeros needs its share of all of them, however few its claims.
    claims = coordinates.of(theta)[coordinates.intercepts]
    zeros = special.logsumexp(claims + logits)
    high = logits > (logits.min() + logits.max()) / 2
    trades = islice(product(np.flatnonzero(~high), np.flatnonzero(high)), 2 * len(high))
    for chosen in map(list, [*([k] for k in range(len(high))), *trades]):
        ends = np.where(high[chosen], logits.min(), (zeros - claims)[chosen] - np.log(high.sum()))
        changed = _with_zeros(coordinates, theta, coordinates.partners[chosen], ends)
        rows = np.isin(layout.gate.index, coordinates.intercepts[chosen]).any(1)
        changed[layout.gate.index[rows][:, ~layout.gate.design.intercept]] = 0.0
        yield changed


def _closest_made_equal(layout: Layout, theta: Array, zeros: Array) -> Iterator[Array]:
    """θ with the same expert in the two likest classes, for the gate to tell apart afresh."""
    shaping = ~(layout.in_gate | layout.integers | np.isin(np.arange(layout.size), zeros))
    entries = [own[shaping[own]] for own in layout.of_class]
    pairs = [[entries[j] for j in two] for group in layout.alike for two in combinations(group, 2)]
    if pairs:
        closest = np.array(min(pairs, key=lambda two: np.abs(theta[two[0]] - theta[two[1]]).sum()))
        changed = theta.copy()
        changed[closest] = theta[closest].mean(0)
        yield changed


def _with_zeros(coordinates: Coordinates, theta: Array, entries: Array, logits: Array) -> Array:
    """θ with other zeros, and the same claims from each class."""
    changed, u = theta.copy(), coordinates.of(theta)
    changed[entries] = logits
    u[entries] = coordinates.of(changed)[entries]
    return coordinates.theta(u)


def cold_starts(search: StartSearch, rows: Rows, count: int) -> list[Array]:
    """At most `count` values of θ that are worth racing on all the `rows`."""
    layout, rng = search.layout, search.rng
    if layout.classes == 1:
        return [search.explore()[0].theta]
    if not layout.gate.keys:
        found = search.explore() + search.settle(layout.classes, search.clusters(4))
        return [point.theta for point in best_distinct(found, count)]
    plain = [
        _with_gate(layout, p.theta)
        for p in StartSearch(*_without_gate(layout, rows), rng).explore()
    ]
    gated = search.explore() if search.whole else []
    objective = search.objective(layout.classes)
    clustered = [starts.from_shares(objective, shares) for shares in search.clusters(2)]
    thetas = plain[:1] + [point.theta for point in gated + clustered] + plain[1:]
    thetas += [_varied(layout, plain[k % len(plain)], rng) for k in range(count - len(thetas))]
    return thetas[:count]
