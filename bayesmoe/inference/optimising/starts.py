"""The θ that a sharing of the rows among the classes implies. `shares` are (classes, rows)."""

from dataclasses import replace

import numpy as np

from bayesmoe.data.columns.rows import Rows
from bayesmoe.inference.optimising.bfgs import Iterate, bfgs, inverse_information
from bayesmoe.inference.optimising.objective import Objective
from bayesmoe.inference.optimising.shapes import with_shape
from bayesmoe.likelihood.parameters.layout import Layout
from bayesmoe.likelihood.parameters.predictor import Predictor
from bayesmoe.likelihood.schema.guesses import guess
from bayesmoe.numerics.arrays import Array

_FARTHEST_START = 12  # in the units of θ, since a class of one value has infinite estimates
_LARGEST_STARTING_SHAPE = 10_000
_SPREAD_EVENLY = 1e-3  # of each row, so that no class is ruled out and Q has a maximum
_RANDOM_NOISE = 0.5  # the standard deviation of a random start's intercepts
_LARGEST_RANDOM_SHAPE = 10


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

    theta = weighted_guesses / np.maximum(total_sizes, 1e-300)
    theta[layout.gate.index[:, layout.gate.design.intercept]] = np.log(sizes)[:, None]
    theta[layout.integers] = np.clip(np.rint(theta[layout.integers]), 1, _LARGEST_STARTING_SHAPE)
    return layout.centred(theta)


def _starting_intercept(predictor: Predictor, value: float | None) -> float:
    """The finite intercept that gives a parameter this value, or else a neutral one."""
    link = predictor.parameter.link
    if value is None:
        value = 0.5 if link == "logit" else predictor.pooled
    intercept = predictor.entry(value)
    if link != "integer":
        intercept = np.clip(intercept, -_FARTHEST_START, _FARTHEST_START)
    return np.nan_to_num(intercept)


def from_shares(objective: Objective, shares: Array) -> Iterate:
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
    for entry in np.flatnonzero(layout.integers):
        shape = rng.integers(1, _LARGEST_RANDOM_SHAPE + 1)
        theta, _ = with_shape(layout, theta, entry, shape)
    return theta
