"""The search for starts. Starts decide a mixture's fit, so this is where the effort goes.

Mixtures are grown a class at a time on a sample of the rows, by splitting a class or adding one.
`shares` are responsibilities, (classes, rows of the sample).
"""

from collections.abc import Iterable, Iterator
from itertools import chain, combinations, islice

import numpy as np

from bayesmoe.data.columns.rows import Rows
from bayesmoe.inference.optimising import partitions
from bayesmoe.inference.optimising.bfgs import Iterate, restarted_bfgs
from bayesmoe.inference.optimising.modes import DISTINCT, best_distinct, best_unlike, off_ties
from bayesmoe.inference.optimising.objective import Objective
from bayesmoe.inference.optimising.shapes import search_shapes
from bayesmoe.inference.optimising.starts import from_shares
from bayesmoe.likelihood.evaluation.likelihood import Likelihood, sample_positions
from bayesmoe.likelihood.parameters.layout import Layout
from bayesmoe.numerics.arrays import Array

_SAMPLE = 4000  # rows: the French modes rank on these as on the whole book
_BEAM = 3  # mixtures kept at each size, since the best seldom grows from the best
_SHORTLIST = 5  # proposals that are taken further, to choose the beam from
_FEWEST_AMOUNTS = 200  # distinct values, under which a bump is just a value
_CLUSTERED_COVARIATES = 3
_SPREAD_BY_SIZE = 0.1  # of each row of a cluster, so that every class has some of every row
_TINY_SHARE = 1e-12  # so that every row keeps a class when others are taken away

# How many proposals of each kind are made. Those in all are divided among the classes.
_CLUSTERINGS = 6
_NEWCOMERS = 6
_SPLITS_IN_ALL = 6
_REMAKES_IN_ALL = 12
_LEAST_PER_CLASS = 2


class StartSearch:
    """A sample of the rows, on which many starts can be tried.

    Attributes:
        rows: The sample.
        positions: Where its rows are among all.
        whole: Whether it is all of them.
    """

    def __init__(self, layout: Layout, rows: Rows, rng: np.random.Generator) -> None:
        self.layout = layout
        self.rng = rng
        self.whole = len(rows) <= _SAMPLE
        self.positions, weights = sample_positions(layout, rows, _SAMPLE, rng)
        self.rows = rows.take(self.positions, weights)
        self._responses = partitions.response_features(layout, self.rows)
        self._covariates = partitions.gate_features(layout, self.rows)
        # Counts pile up on every whole number, and a class has no business on a covariate's ties.
        outcomes = self._responses[: len(layout.model.outcome_columns)]
        self._amounts = outcomes[[len(np.unique(values)) > _FEWEST_AMOUNTS for values in outcomes]]
        self._objectives: dict[int, Objective] = {}

    @property
    def has_amounts(self) -> bool:
        """Whether any outcome is continuous."""
        return len(self._amounts) > 0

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

        Where classes have different experts, no smaller model leads to this one. So that starts
        from clusters, and rearranges the classes for as long as it pays.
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
            restarted_bfgs(objective, from_shares(objective, shares), steps=12, tolerance=0.05)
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
            members = partitions.k_means(features, weights, self.layout.classes, self.rng)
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
            for part in partitions.flat_rates(self._amounts, weights, both):
                moved = shares.copy()
                moved[label], moved[largest] = both * part, both * (1 - part)
                yield moved

    def _with_one_more(self, shares: Array, scores: list[Array]) -> Iterator[Array]:
        """Shares with a further class, last: part of an old one, or a newcomer."""
        weights = self.rows.weights
        splits_per_class = max(_LEAST_PER_CLASS, _SPLITS_IN_ALL // len(shares))
        for label, class_shares in enumerate(shares):
            signals = np.vstack([scores[label], self._covariates])
            splits = partitions.splits(class_shares, signals, weights, self.rng)
            bumps = partitions.bumps(self._amounts, class_shares * weights)
            flat_rates = partitions.flat_rates(self._amounts, weights, class_shares)
            for part in chain(islice(splits, splits_per_class), bumps, flat_rates):
                grown = np.vstack([shares, class_shares * part])
                grown[label] *= 1 - part
                yield grown
        newcomers = partitions.newcomers(self._responses, weights, self.rng)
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
        """For each class, the rows' gradients in its experts' intercepts, (parameters, rows).

        For a mean this is the residual, and for a width it tells the middle from the tails.
        """
        likelihood = self.objective(classes).likelihood.local
        layout = likelihood.layout
        shard = likelihood.shards[0]
        scores = np.zeros((layout.size, len(shard.weights)))
        with np.errstate(all="ignore"):
            _, tapes = shard.fill(mixture.theta, slopes=True)
            for table, tape in zip(shard.densities, tapes):
                table.score(tape, np.ones((classes, 1)), scores)
        wanted = _intercepts_but_of_zeros(layout)
        return [np.nan_to_num(scores[entries[wanted[entries]]]) for entries in layout.of_class]


def _intercepts_but_of_zeros(layout: Layout) -> Array:
    """Which entries are the intercept of an expert's parameter other than its chance of a zero."""
    chosen = np.zeros(layout.size, bool)
    for predictor in layout.predictors:
        chosen[predictor.intercepts] = True
    for component in layout.components:
        if zero := component.free.get(component.expert.atom or ""):
            chosen[zero.intercepts] = False
    return chosen
