"""Draws of the scales of learnt terms, with their spike at 0, by a blocked Gibbs sampler.

It runs on the quadratic model of the likelihood, so it takes no pass over the rows. Given the other
groups' coefficients, a group's evidence is a closed form in its scale. So its scale is drawn with
its own coefficients integrated out, and then they are drawn under that scale.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bayesmoe.inference.optimising.evidence import QuadraticModel
from bayesmoe.inference.optimising.scales import LOG_SCALES, where_mass_is
from bayesmoe.likelihood.parameters.layout import ScaledGroup
from bayesmoe.likelihood.parameters.predictor import DROPPED
from bayesmoe.likelihood.parameters.scale_prior import ScalePrior, log_slab
from bayesmoe.numerics.arrays import Array

#: The log scales that a present group may draw. It is then spread evenly over one step.
_GRID, _STEP = np.linspace(-7.5, 3.0, 71, retstep=True)
_FINE_GRID = 200  # log scales, for a large group, whose own is sharply determined
_BURN_IN = 30  # sweeps from the fit, which is already near the posterior's mass
_THINNING = 3  # sweeps to a draw, since a draw costs a factorisation and a sweep does not
#: A mixture's likelihood may curve upwards, by no more than a prior of this scale outweighs.
_STEADYING_SCALE = 0.5


@dataclass(frozen=True)
class _Block:
    """One group, along the eigenvectors of its own block of the precision.

    Attributes:
        span: Its place among the coefficients of all blocks.
        curvatures: The eigenvalues.
        rows: The precision between its directions and every block's.
        variances: Of its directions under each scale of the `_GRID`, (scales, directions).
        log_weights: Of each of those scales, but for the part that depends on the scores.
    """

    span: slice
    curvatures: Array
    rows: Array
    variances: Array
    log_weights: Array

    @classmethod
    def of(cls, scaled: ScaledGroup, span: slice, rotated: Array, widest: float) -> "_Block":
        curvatures = rotated.diagonal()[span].copy()
        ratios = np.exp(2 * _GRID)[:, None] * curvatures
        is_steady = (ratios.min(1) > -0.5) & (widest + _STEP >= _GRID)
        ratios[~is_steady] = 0.0
        log_prior = log_slab(scaled.group, _GRID) + np.log(_STEP)
        log_weights = np.where(is_steady, log_prior - np.log1p(ratios).sum(1) / 2, -np.inf)
        variances = np.exp(2 * _GRID)[:, None] / (1 + ratios)
        return cls(span, curvatures, rotated[span], variances, log_weights)


def scale_sets(
    model: QuadraticModel, groups: list[ScaledGroup], count: int, rng: np.random.Generator
) -> Array:
    """Draws (count, groups) of the log scales, which are `DROPPED` where a group is absent.

    A group too large for a block draws from its evidence given the others' scales in the `model`.
    """
    is_small = np.array([model.information.is_exact(scaled) for scaled in groups])
    log_scales = np.empty((count, len(groups)))
    small = [scaled for scaled, kept in zip(groups, is_small) if kept]
    if small:
        log_scales[:, is_small] = _sweeps(model, small, count, rng)
    for position in np.flatnonzero(~is_small):
        log_scales[:, position] = _independent_draws(groups[position], model, count, rng)
    return log_scales


def _independent_draws(
    scaled: ScaledGroup, model: QuadraticModel, count: int, rng: np.random.Generator
) -> Array:
    evidence = model.evidence(scaled)

    def log_posterior(log_scales: Array) -> Array:
        return evidence(log_scales) + log_slab(scaled.group, log_scales)

    grid = where_mass_is(
        log_posterior, LOG_SCALES[_widest(scaled, model) >= LOG_SCALES], _FINE_GRID
    )
    log_absent = ScalePrior([scaled.group]).log_odds_of_absence(0, np.zeros(1))
    logs = np.append(log_posterior(grid) + np.log(grid[1] - grid[0]), log_absent)
    return np.append(grid, DROPPED)[np.argmax(logs + rng.gumbel(size=(count, len(logs))), 1)]


def _widest(scaled: ScaledGroup, model: QuadraticModel) -> float:
    """The log scale up to which the quadratic's evidence for a group can be believed.

    Where cells have too few claims, it would take each claim for an effect. And a term that is not
    linear, as `mo` is not, is near its tangent only for steps of the usual size, or of the fit's.
    """
    usual = np.log(scaled.group.start)
    if scaled.at in model.barred:
        return usual
    return np.inf if scaled.placed.term.linear else max(model.theta[scaled.at], usual)


def _curving_downwards(precision: Array) -> Array:
    """The precision, with the sign of any upward curvature turned, lest the chain run off there."""
    try:
        linalg.cholesky(precision + np.eye(len(precision)) / _STEADYING_SCALE**2)
    except linalg.LinAlgError:
        values, vectors = linalg.eigh(precision, subset_by_value=(-np.inf, 0))
        return precision - 2 * (vectors * values) @ vectors.T
    return precision


def _sweeps(
    model: QuadraticModel, groups: list[ScaledGroup], count: int, rng: np.random.Generator
) -> Array:
    entries = np.concatenate([scaled.entries for scaled in groups])
    precision, residuals = model.marginal(entries)
    coefficients = model.theta[entries]
    residuals -= precision @ coefficients
    precision = _curving_downwards(precision)
    ends = np.cumsum([len(scaled.entries) for scaled in groups])
    spans = [slice(end - len(scaled.entries), end) for scaled, end in zip(groups, ends)]
    for span in spans:
        _, directions = linalg.eigh(precision[span, span])
        precision[span] = directions.T @ precision[span]
        precision[:, span] = precision[:, span] @ directions
        coefficients[span] = coefficients[span] @ directions
        residuals[span] = residuals[span] @ directions
    blocks = [
        _Block.of(scaled, span, precision, _widest(scaled, model))
        for scaled, span in zip(groups, spans)
    ]

    prior = ScalePrior([scaled.group for scaled in groups])
    present = np.array([float(not scaled.dropped(model.theta)) for scaled in groups])
    drawn = np.full((_BURN_IN + count * _THINNING, len(groups)), DROPPED)
    for log_scales in drawn:
        gumbels = rng.gumbel(size=(len(groups), len(_GRID) + 1))
        for position, (block, gumbel) in enumerate(zip(blocks, gumbels)):
            old = coefficients[block.span]
            scores = residuals[block.span] + block.curvatures * old
            logs = block.log_weights + block.variances @ scores**2 / 2 + gumbel[1:]
            best = logs.argmax()
            log_absent = prior.log_odds_of_absence(position, present)
            if logs[best] > log_absent + gumbel[0]:
                variances = block.variances[best]
                new = variances * scores + np.sqrt(variances) * rng.normal(size=len(old))
                log_scales[position] = _GRID[best] + _STEP * (rng.random() - 0.5)
            elif present[position]:
                new = np.zeros(len(old))
            else:
                continue
            residuals -= (new - old) @ block.rows
            coefficients[block.span] = new
            present[position] = log_scales[position] > DROPPED
    return drawn[_BURN_IN + _THINNING - 1 :: _THINNING]
