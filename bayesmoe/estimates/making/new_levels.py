"""Giving a level that no fitted row has the mean cost of the levels that were fitted.

Its prior would leave it an effect of 0, which is the typical level's cost and less than the mean.
And a normal's mean is too low where the effects are skewed, and infinite where two levels leave
their scale free. So the fitted levels' own effects stand in for the prior.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from bayesmoe.estimates.nodes.estimate import MixtureEstimate
from bayesmoe.formulas.axes import Levels
from bayesmoe.likelihood.parameters.effects import cell_effects
from bayesmoe.likelihood.parameters.predictor import PlacedTerm, Predictor, is_dropped
from bayesmoe.numerics.arrays import Array


def with_new_levels_priced(leaf: MixtureEstimate) -> MixtureEstimate:
    """The estimate with new levels' effects in its mode; or, if it has draws, in each draw."""
    theta = leaf.theta.reshape(-1, leaf.layout.size).copy()
    for predictor, placed in leaf.layout.placed:
        if placed.pooled and not placed.dropped(theta):
            _price_new_levels(theta, predictor, placed, _shares(leaf, placed))
    if leaf.sampling is None:
        return replace(leaf, mode=theta[0])
    return leaf.with_theta(theta.reshape(leaf.theta.shape))


def _shares(leaf: MixtureEstimate, placed: PlacedTerm) -> Array:
    """Each level's share of the fitted rows, by their exposure if they have one."""
    training = leaf.require_training()
    (axis,) = placed.term.axes
    if training.cluster and isinstance(axis, Levels):  # the rows in memory may lack some levels
        return np.array(axis.shares)
    rows = training.distinct
    periods = (seen.exposure for seen in rows.responses.values() if seen.exposure is not None)
    weights = np.bincount(
        placed.term.cells(rows), rows.weights * next(periods, 1.0), placed.term.size
    )
    return weights / weights.sum()


def _price_new_levels(
    theta: Array, predictor: Predictor, placed: PlacedTerm, shares: Array
) -> None:
    """Writes to θ (draws, entries) the coefficients of the levels whose share is 0."""
    effects = cell_effects(predictor, placed, theta)
    typical = predictor.link.forward(predictor.typical(theta.mean(0)))
    if effects.shape[1] < len(typical):
        typical = typical.mean(0, keepdims=True)
    new = _mean_effect(predictor, typical, effects, shares)
    if len(theta) > 1:
        # Each draw gets a fitted level, by systematic sampling from the cheapest to the dearest.
        order = np.argsort(effects[:, -1].mean(0))
        marks = (np.random.default_rng(0).permutation(len(effects)) + 0.5) / len(effects)
        levels = order[np.searchsorted(shares[order].cumsum(), marks)]
        # It takes that level's distance from the mean. Together the draws keep that mean.
        distances = effects[np.arange(len(theta)), :, levels] - new
        equal = np.full(len(theta), 1 / len(theta))
        new += distances - _mean_effect(
            predictor, typical + new.mean(0)[:, None], distances.T, equal
        )
    coefficients = new / predictor.unit
    if placed.loading is not None and not placed.common:
        coefficients = coefficients @ np.linalg.pinv(placed.loading).T
    coefficients[is_dropped(theta[:, placed.scales]).all(1)] = 0.0  # in draws that lack the term
    theta[:, placed.entries[:, shares == 0]] = coefficients[..., None]


def _mean_effect(predictor: Predictor, typical: Array, effects: Array, shares: Array) -> Array:
    """The one effect (…, classes) that costs the mean of some `effects`, (…, classes, levels).

    `typical` is the linear predictor that they are added to, (classes, 1).
    """
    if predictor.is_gate:
        logits = np.log(special.softmax(typical + effects, axis=-2) @ shares) - typical[:, 0]
        return logits - logits.mean(-1, keepdims=True)
    if predictor.parameter.link == "log" or predictor.parameter.logarithmic:
        return special.logsumexp(effects, axis=-1, b=shares)
    link = predictor.link
    return link.forward(link.inverse(typical + effects) @ shares) - typical[:, 0]
