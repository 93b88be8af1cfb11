"""The scales under which a posterior is drawn, where they are not sampled themselves.

A fit settles on one scale for each group, and drops those that the evidence does not support. Draws
under just those scales would be too sure: of each scale, and of the absence of what was dropped. So
each group gets the scale under which it varies as much as it does over all that are plausible.
"""

import numpy as np

from bayesmoe.arrays import Array
from bayesmoe.inference.evidence import QuadraticModel, expand
from bayesmoe.inference.objective import BLENDS, Objective
from bayesmoe.inference.pooling import mode_under_scales
from bayesmoe.inference.scales import ScalePosterior
from bayesmoe.likelihood.layout import ScaledGroup
from bayesmoe.likelihood.predictor import DROPPED

_TRIAL_LOG_SCALE = -6.0  # of a dropped group: so small that none takes from another's evidence
_LEAST_EFFECTIVE = 0.03  # parameters, under which a group would widen no interval to speak of


def widened(objective: Objective, mode: Array) -> Array:
    """θ with those scales, and with the coefficients' mode under them."""
    groups = [scaled for scaled in objective.layout.scaled if not scaled.group.uncertain]
    if not groups:
        return mode
    scales = [scaled.at for scaled in groups]
    trial = mode.copy()
    trial[scales] = np.where(mode[scales] > DROPPED, mode[scales], _TRIAL_LOG_SCALE)

    def rescale(model: QuadraticModel) -> None:
        model.rescale(scales, np.array([_wide_scale(model, scaled, mode) for scaled in groups]))

    model, _ = expand(objective, trial, rescale, list(BLENDS))
    return mode_under_scales(objective, trial, scales, model)


def _wide_scale(model: QuadraticModel, scaled: ScaledGroup, mode: Array) -> float:
    """One group's log scale. One that the fit dropped may stay `DROPPED`."""
    evidence = model.evidence(scaled)
    log_scale = ScalePosterior.of(evidence, scaled.group).with_spread_about(mode[scaled.at])
    if scaled.dropped(mode) and evidence.effective(log_scale) < _LEAST_EFFECTIVE:
        return DROPPED
    return max(log_scale, mode[scaled.at])
