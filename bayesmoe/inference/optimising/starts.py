"""Partitions of the rows among the classes, and the θ that each gives as a start.

`features` are (features, rows), with mean 0 and variance 1, and NaN where a value is unknown.
`weights` are the rows'. A class's `shares` are its responsibilities for the rows, from 0 to 1.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import ndimage, special

from bayesmoe.data.columns.rows import Rows
from bayesmoe.formulas.terms.products import Dense
from bayesmoe.inference.optimising.bfgs import Iterate, bfgs, inverse_information
from bayesmoe.inference.optimising.objective import Objective
from bayesmoe.inference.optimising.shapes import with_shape
from bayesmoe.likelihood.parameters.layout import Layout
from bayesmoe.likelihood.parameters.predictor import Predictor
from bayesmoe.likelihood.schema.learning import guess, representative
from bayesmoe.numerics.arrays import Array, ArrayOrScalar

_TINY = 1e-300  # keeps a sum of weights from being 0
_LLOYD_ITERATIONS = 15  # of k-means, which need not converge, since it only gives a start
_SHARPNESS = 3  # of a split: the logit of one half's share, per standard deviation
_PEAK_SHARE = 0.8  # that a new class takes of the rows at its centre
_WIDTHS = (0.03, 0.2, 0.7)  # of a new class, in standard deviations of what it is placed on

_BUMP_WIDTHS = (0.03, 0.12)  # likewise: those of the French settlements, and of small claims
_SURROUNDINGS = 4  # times as wide as a bump
# How many features, bumps and tied values are tried. Each proposal costs a short fit.
_BUMPY_FEATURES = 3
_MOST_BUMPS = 2
_MOST_TIES = 3
_TIED_SHARE = 0.99  # that a new class takes of the rows on its value
_TIED_WIDTH = 0.003  # that it gets from a trace of the other rows, in standard deviations
_LEAST_REPEATS = 10  # times the median value's weight, for a value to count as tied
_LEAST_TIED = 0.005  # of a class's weight, for one value to be tried as a class
_BINS = 400  # of the histogram in which bumps are sought
_BINNED_RANGE = (-5, 5)  # in standard deviations
_BIN_WIDTH = (_BINNED_RANGE[1] - _BINNED_RANGE[0]) / _BINS

_FARTHEST_START = 12  # in the units of θ, since a class of one value has infinite estimates
_LARGEST_STARTING_SHAPE = 10_000  # likewise, and it leaves room under `LARGEST_SHAPE`
_SPREAD_EVENLY = 1e-3  # of each row, so that no class is ruled out and Q has a maximum
_RANDOM_NOISE = 0.5  # the standard deviation of a random start's intercepts
_LARGEST_RANDOM_SHAPE = 10  # the largest with which the Erlang-count LRMoE paper found fits stable


def response_features(layout: Layout, rows: Rows) -> Array:
    """The responses on even scales, as features. An amount of 0 counts as unknown."""
    features: list[Array] = []
    for key, response in layout.model.responses.items():
        values = representative(rows.responses[key])
        first = response.listed[0]
        with np.errstate(all="ignore"):
            if first.categorical or any(expert.signed for expert in response.listed):
                features.extend(values)
            elif first.discrete:
                features.extend(np.sqrt(values))
            else:
                features.extend(np.log(values))
    return _standardised(np.array(features), rows.weights)


def gate_features(layout: Layout, rows: Rows) -> Array:
    """The columns of the gate's design, as features."""
    matrices = [term.matrix for term in layout.gate.encode(rows) if isinstance(term, Dense)]
    for_each_row = [np.broadcast_to(matrix, (len(matrix), len(rows))) for matrix in matrices]
    return _standardised(np.vstack(for_each_row), rows.weights)


def _standardised(values: Array, weights: Array) -> Array:
    """Values (features, rows) as features. Constant features are dropped."""
    known = np.isfinite(values)
    known_weights = known * weights + _TINY
    filled = np.where(known, values, 0.0)
    centred = filled - np.average(filled, 1, known_weights)[:, None]
    deviations = np.sqrt(np.average(centred * centred, 1, known_weights))
    varies = deviations > 1e-9
    return np.where(known, centred, np.nan)[varies] / deviations[varies, None]


def k_means(features: Array, weights: Array, classes: int, rng: np.random.Generator) -> Array:
    """Weighted k-means from k-means++ seeds, as memberships (classes, rows).

    A row with no known feature is shared in proportion to the clusters' sizes.
    """
    known = np.isfinite(features)
    filled = np.nan_to_num(features)
    weights = weights * known.any(0) + _TINY

    def squared_distances(centres: Array | list[Array]) -> Array:
        return np.array([(known * (filled - centre[:, None]) ** 2).sum(0) for centre in centres])

    seeds = []
    to_nearest_seed = np.ones(len(weights))
    for _ in range(classes):
        chances = weights * (to_nearest_seed + 1e-12)
        seeds.append(filled[:, rng.choice(len(weights), p=chances / chances.sum())])
        to_nearest_seed = squared_distances(seeds).min(0)

    centres = np.array(seeds)
    for _ in range(_LLOYD_ITERATIONS):
        members = np.arange(classes)[:, None] == squared_distances(centres).argmin(0)
        member_weights = members * weights
        centres = member_weights @ filled.T / (member_weights @ known.T + _TINY)
    sizes = members @ weights
    return np.where(known.any(0), members, sizes[:, None] / weights.sum())


def splits(
    shares: Array, signals: Array, weights: Array, rng: np.random.Generator
) -> Iterator[Array]:
    """Endless ways to cut the class with these `shares` in two: the part that one half takes.

    `signals` (signals, rows) are what to cut along. The first cut follows the first signal, the
    second their principal component if there are over two, and the rest random directions.
    """
    weights = shares * weights
    sizes = np.sqrt((signals**2) @ weights / ((signals != 0) @ weights + _TINY))
    scaled = signals[sizes > 0] / sizes[sizes > 0, None]
    if not len(scaled):
        scaled = rng.normal(size=(1, len(weights)))
    yield special.expit(_SHARPNESS * scaled[0])
    if len(scaled) > 2:
        _, components = np.linalg.eigh((scaled * weights) @ scaled.T)
        principal = components[:, -1]
        if principal[0] < 0:  # LAPACK may give either sign
            principal = -principal
        yield special.expit(_SHARPNESS * principal @ scaled)
    while True:
        direction = rng.normal(size=len(scaled)) ** 3  # cubed, so that a few signals lead
        logits = _SHARPNESS * direction / np.linalg.norm(direction) @ scaled
        yield special.expit(logits + rng.normal())


def newcomers(features: Array, weights: Array, rng: np.random.Generator) -> Iterator[Array]:
    """The shares of endless new classes of several widths, each placed on a random row.

    Half are narrow in every feature, and half in just one.
    """
    while True:
        for width in _WIDTHS:
            chosen = features
            if rng.random() >= 0.5:
                chosen = features[rng.permutation(len(features))[:1]]
            known = np.isfinite(chosen).any(0)
            if not known.any():
                yield rng.random(len(weights))
                continue
            centre = chosen[:, rng.choice(len(weights), p=weights * known / (weights @ known))]
            squared_distances = np.nansum((chosen - centre[:, None]) ** 2, axis=0)
            variance = width ** (2 / len(chosen))  # so that the volume is the same in any dimension
            shares = _PEAK_SHARE * np.exp(-squared_distances / (2 * variance))
            yield _average_where_unknown(shares, known, weights)


def bumps(features: Array, weights: Array) -> Iterator[Array]:
    """The shares of narrow new classes, where rows pile up most above their surroundings.

    Flat-rate settlements make such bumps, and a class placed at random seldom lands on one.
    A bump's gain is the Poisson deviance of its counts from the counts around it.
    """
    found = []
    for feature in features[:_BUMPY_FEATURES]:
        known = np.nan_to_num(feature, nan=2.0 * _BINNED_RANGE[1])  # the unknown fall outside
        counts, edges = np.histogram(known, _BINS, _BINNED_RANGE, weights=weights)
        for width in _BUMP_WIDTHS:
            near = ndimage.gaussian_filter1d(counts, width / _BIN_WIDTH)
            around = ndimage.gaussian_filter1d(counts, _SURROUNDINGS * width / _BIN_WIDTH)
            deviances = special.rel_entr(near, around + _TINY) - near + around
            gains = np.where(near > around, width * deviances, 0.0)
            centre = edges[gains.argmax()] + _BIN_WIDTH / 2
            found.append((gains.max(), feature, centre, width))

    found.sort(key=lambda bump: -bump[0])
    for gain, feature, centre, width in found[:_MOST_BUMPS]:
        if gain > 0:
            shares = _PEAK_SHARE * np.exp(-(((feature - centre) / width) ** 2) / 2)
            yield _average_where_unknown(shares, np.isfinite(feature), weights + _TINY)


def flat_rates(features: Array, weights: Array, class_shares: Array) -> Iterator[Array]:
    """The shares of new classes on a class's commonest values, which are narrower than any bump."""
    for feature in features[:_BUMPY_FEATURES]:
        known = np.isfinite(feature)
        values, codes = np.unique(feature[known], return_inverse=True)
        in_book = np.bincount(codes, weights[known])
        is_repeated = in_book > _LEAST_REPEATS * np.median(in_book)
        totals = np.bincount(codes, (class_shares * weights)[known])
        for position in np.argsort(-totals, kind="stable")[:_MOST_TIES]:
            if is_repeated[position] and totals[position] > _LEAST_TIED * totals.sum():
                spill = _TIED_WIDTH**2 * totals[position] / totals.sum()
                shares = np.where(feature == values[position], _TIED_SHARE, spill)
                yield _average_where_unknown(shares, known, class_shares * weights + _TINY)


def _average_where_unknown(shares: Array, known: Array, weights: Array) -> Array:
    return np.where(known, shares, np.average(shares[known], weights=weights[known]))


def matched_moments(layout: Layout, rows: Rows, shares: Array) -> Array:
    """θ with gate intercepts from the classes' sizes, slopes of 0, and experts from their moments.

    An entry that several classes share is the average of their guesses, by their sizes.
    """
    sizes = shares @ rows.weights + 1e-6 * rows.weights.sum()
    weighted_guesses = np.zeros(layout.size)
    total_sizes = np.zeros(layout.size)
    for component in layout.components:
        observed = rows.responses[component.key]
        for position, label in enumerate(component.classes):
            weights = (shares[label] + 1e-9) * rows.weights
            guesses = guess(component.expert, observed, weights) or {}
            for name, predictor in component.free.items():
                entries = predictor.index[position]
                intercept = _starting_intercept(predictor, guesses.get(name))
                ones = np.array(predictor.design.ones)
                weighted_guesses[entries] += sizes[label] * intercept * ones
                total_sizes[entries] += sizes[label]

    theta = weighted_guesses / np.maximum(total_sizes, _TINY)
    theta[layout.gate.index[:, layout.gate.design.intercept]] = np.log(sizes)[:, None]
    theta[layout.integers] = np.clip(np.rint(theta[layout.integers]), 1, _LARGEST_STARTING_SHAPE)
    return layout.centred(theta)


def _starting_intercept(predictor: Predictor, value: ArrayOrScalar | None) -> ArrayOrScalar:
    """The finite intercept that gives a parameter this value, or else a neutral one."""
    link = predictor.parameter.link
    if value is None:
        value = 0.5 if link == "logit" else predictor.pooled
    intercept = predictor.entry(value)
    if link != "integer":
        intercept = np.clip(intercept, -_FARTHEST_START, _FARTHEST_START)
    return np.nan_to_num(intercept)


def m_step(objective: Objective, shares: Array) -> Iterate:
    """An M-step with `shares` as the responsibilities, for a likelihood of one shard."""
    layout = objective.layout
    likelihood = objective.likelihood.local
    theta = objective.prior.feasible(matched_moments(layout, likelihood.rows, shares))
    if not any(predictor.keys for predictor in [layout.gate, *layout.predictors]):
        return Iterate(theta)

    shard = likelihood.shards[0]
    softened = (1 - _SPREAD_EVENLY) * shares + _SPREAD_EVENLY / len(shares)
    possible = np.where(shard.responsibilities(theta) > 0, softened, 0.0)
    q_function = replace(objective, seen=[shard.tally(possible / possible.sum(0))])
    for _ in range(2):  # the second time, from the information at slopes that are roughly right
        inverse = inverse_information(q_function, theta)
        theta = bfgs(q_function, Iterate(theta), inverse, steps=3, tolerance=0.1)[0].theta
    return Iterate(theta)


def random_start(layout: Layout, rows: Rows, rng: np.random.Generator) -> Array:
    """Fung, Badescu and Lin's start: no gate, pooled experts with noise, shapes from 1 to 10."""
    theta = matched_moments(layout, rows, np.ones((layout.classes, len(rows))))
    for predictor in layout.predictors:
        if predictor.parameter.link != "integer":
            intercepts = np.unique(predictor.intercepts)
            noise = rng.normal(0, _RANDOM_NOISE, len(intercepts))
            if layout.classes > 1:
                theta[intercepts] += noise
    for entry in np.flatnonzero(layout.integers).tolist():
        shape = int(rng.integers(1, _LARGEST_RANDOM_SHAPE + 1))
        theta, _ = with_shape(layout, theta, entry, shape)
    return theta
