"""Ways to share the rows among the classes, and the θ that each sharing implies."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import ndimage, special

from bayesmoe.arrays import Array
from bayesmoe.data.rows import Rows
from bayesmoe.inference.climb import Point, bfgs, inverse_information
from bayesmoe.inference.objective import Objective
from bayesmoe.inference.shapes import with_shape
from bayesmoe.likelihood.layout import Layout
from bayesmoe.schema.guesses import guess, representative

_WIDTHS = (0.03, 0.2, 0.7)  # of a new class, in standard deviations of what it is placed on
_BUMP_WIDTHS = (0.03, 0.12)  # likewise: those of the French settlements, and of small claims
_BUMPY_FEATURES = 3


def _standardised(values: Array, weights: Array) -> Array:
    """Rows of `values` with mean 0 and variance 1. Those that are constant are dropped."""
    known = np.isfinite(values)
    w, x = known * weights + 1e-300, np.where(known, values, 0.0)
    x = x - np.average(x, 1, w)[:, None]
    spread = np.sqrt(np.average(x * x, 1, w))
    return np.where(known, x, np.nan)[spread > 1e-9] / spread[spread > 1e-9, None]


def response_features(layout: Layout, rows: Rows) -> Array:
    """The responses on even scales, (features, rows). An amount of 0 counts as unknown."""
    features = []
    for key, response in layout.model.responses.items():
        expert = response.listed[0]
        y = representative(rows.responses[key])
        with np.errstate(all="ignore"):
            plain = any(e.signed for e in response.listed) or expert.categorical
            features += list(y if plain else np.sqrt(y) if expert.discrete else np.log(y))
    return _standardised(np.array(features), rows.weights)


def gate_features(layout: Layout, rows: Rows) -> Array:
    """The gate's terms, (features, rows)."""
    terms = [own.matrix for own in layout.gate.encode(rows)]  # type: ignore[attr-defined]
    spread = [np.broadcast_to(own, (len(own), len(rows))) for own in terms]
    return _standardised(np.vstack(spread), rows.weights)


def k_means(features: Array, weights: Array, classes: int, rng: np.random.Generator) -> Array:
    """Weighted k-means from k-means++ seeds, as memberships (classes, rows).

    A row with no known feature is shared in proportion to the clusters' sizes.
    """
    known, x = np.isfinite(features), np.nan_to_num(features)
    w, distances = weights * known.any(0) + 1e-300, np.ones((1, len(weights)))
    centres = np.zeros((0, len(x)))
    for step in range(classes + 15):
        if step < classes:
            chance = w * (distances.min(0) + 1e-12)
            centres = np.vstack([centres, x[:, rng.choice(len(w), p=chance / chance.sum())]])
        distances = np.array([(known * (x - centre[:, None]) ** 2).sum(0) for centre in centres])
        members = np.arange(len(centres))[:, None] == distances.argmin(0)
        if step >= classes:
            centres = (members * w) @ x.T / ((members * w) @ known.T + 1e-300)
    return np.where(known.any(0), members, (members @ w)[:, None] / w.sum())


def matched_moments(layout: Layout, rows: Rows, shares: Array) -> Array:
    """Gate intercepts from the classes' sizes, slopes of 0, and experts from their moments."""
    theta = np.zeros(layout.size)
    sizes = shares @ rows.weights + 1e-6 * rows.weights.sum()
    theta[layout.gate.index[:, layout.gate.design.intercept]] = np.log(sizes)[:, None]
    total, count = np.zeros(layout.size), np.zeros(layout.size)
    for component in layout.components:
        seen = rows.responses[component.key]
        for row, j in enumerate(component.classes):
            weights = (shares[j] + 1e-9) * rows.weights
            values = guess(component.expert, seen, weights) or {}
            for name, c in component.free.items():
                entry, ones = c.index[row], np.array(c.design.ones)
                value = c.entry(values.get(name, 0.5 if c.parameter.link == "logit" else c.pooled))
                bounded = value if c.parameter.link == "integer" else np.clip(value, -12, 12)
                total[entry] += sizes[j] * np.nan_to_num(bounded) * ones
                count[entry] += sizes[j]
    theta += total / np.maximum(count, 1e-300)
    theta[layout.integers] = np.clip(np.rint(theta[layout.integers]), 1, 10_000)
    return layout.centred(theta)


def from_shares(objective: Objective, shares: Array) -> Point:
    """An M-step on given responsibilities (classes, rows), for a likelihood of one shard."""
    layout, likelihood = objective.layout, objective.likelihood
    theta = objective.prior.feasible(matched_moments(layout, likelihood.rows, shares))
    if any(c.keys for c in [layout.gate, *layout.predictors]):
        shard = likelihood.shards[0]
        possible = shard.responsibilities(theta) > 0
        shares = np.where(possible, 0.999 * shares + 1e-3 / len(shares), 0.0)
        bound = replace(objective, seen=[shard.tally(shares / shares.sum(0))])
        for _ in range(2):
            inverse = inverse_information(bound, theta)
            theta = bfgs(bound, Point(theta, -np.inf), inverse, 3, 0.1)[0].theta
    return Point(theta, -np.inf)


def random_start(layout: Layout, rows: Rows, rng: np.random.Generator) -> Array:
    """Fung, Badescu and Lin's start: no gate, pooled experts with noise, shapes from 1 to 10."""
    theta = matched_moments(layout, rows, np.ones((layout.classes, len(rows))))
    for c in layout.predictors:
        if c.parameter.link != "integer":
            entries = np.unique(c.index[:, c.design.intercept])
            theta[entries] += rng.normal(0, 0.5, len(entries)) * (layout.classes > 1)
    for entry in np.flatnonzero(layout.integers):
        theta = with_shape(layout, theta, entry, rng.integers(1, 11))[0]
    return theta


def residuals(objective: Objective, theta: Array) -> list[Array]:
    """For each class, the rows' gradients in its experts' intercepts, (parameters, rows).

    For a mean this is the residual, and for a width it tells the middle from the tails.
    """
    layout, shard = objective.layout, objective.likelihood.shards[0]
    scores = np.zeros((layout.size, len(shard.weights)))
    with np.errstate(all="ignore"):
        for table, tape in zip(shard.densities, shard.fill(theta, slopes=True)[1]):
            table.score(tape, np.ones((layout.classes, 1)), scores)
    wanted = np.zeros(layout.size, bool)
    for c in layout.predictors:
        wanted[c.intercepts] = True
    for component in layout.components:
        if zero := component.free.get(component.expert.atom or ""):
            wanted[zero.intercepts] = False
    return [np.nan_to_num(scores[entries[wanted[entries]]]) for entries in layout.of_class]


def splits(
    shares: Array, signals: Array, weights: Array, rng: np.random.Generator
) -> Iterator[Array]:
    """Ways to cut one class, with these `shares` of the rows, in two: the share of one half."""
    w = shares * weights
    spread = np.sqrt((signals**2) @ w / ((signals != 0) @ w + 1e-300))
    x = signals[spread > 0] / spread[spread > 0, None]
    if not len(x):
        x = rng.normal(size=(1, len(w)))
    principal = np.linalg.eigh((x * w) @ x.T)[1][:, -1]
    yield special.expit(3 * x[0])
    yield (
        special.expit(3 * principal * np.sign(principal[0] or 1) @ x)
        if len(x) > 2
        else _pick(x, rng)
    )
    while True:
        yield _pick(x, rng)


def _pick(x: Array, rng: np.random.Generator) -> Array:
    direction = rng.normal(size=len(x)) ** 3
    return special.expit(3 * direction / np.linalg.norm(direction) @ x + rng.normal())


def newcomers(features: Array, weights: Array, rng: np.random.Generator) -> Iterator[Array]:
    """The shares of new classes of several widths, each placed on a random row."""
    while True:
        for width in _WIDTHS:
            x = features if rng.random() < 0.5 else features[rng.permutation(len(features))[:1]]
            known = np.isfinite(x).any(0)
            if not known.any():
                yield rng.random(len(weights))
                continue
            centre = x[:, rng.choice(len(weights), p=weights * known / (weights @ known))]
            distance = np.nansum((x - centre[:, None]) ** 2, axis=0)
            near = 0.8 * np.exp(-distance / (2 * width ** (2 / len(x))))
            yield np.where(known, near, np.average(near[known], weights=weights[known]))


def bumps(features: Array, weights: Array) -> Iterator[Array]:
    """The shares of narrow new classes, where rows pile up most above their surroundings.

    Flat-rate settlements make such bumps, and a class placed at random seldom lands on one.
    """
    found = []
    for x in features[:_BUMPY_FEATURES]:
        counts, edges = np.histogram(np.nan_to_num(x, nan=9.0), 400, (-5, 5), weights=weights)
        for width in _BUMP_WIDTHS:
            near, wide = (ndimage.gaussian_filter1d(counts, n * width / 0.025) for n in (1, 4))
            gains = width * (special.rel_entr(near, wide + 1e-300) - near + wide) * (near > wide)
            found.append((gains.max(), x, edges[gains.argmax()] + 0.0125, width))
    for gain, x, centre, width in sorted(found, key=lambda own: -own[0])[:2]:
        known, near = np.isfinite(x), 0.8 * np.exp(-(((x - centre) / width) ** 2) / 2)
        if gain > 0:
            yield np.where(known, near, np.average(near[known], weights=weights[known] + 1e-300))
