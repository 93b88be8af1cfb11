"""The scales under which a posterior is drawn, where they are not sampled themselves.

A fit settles on one scale for each group, and drops those that the evidence does not support. Draws
under just those scales would be too sure: of each scale, and of the absence of what was dropped. So
each group gets the scale under which it varies as much as it does over all that are plausible.
"""

from dataclasses import replace

import numpy as np

from bayesmoe.data.columns.rows import CovariateKey
from bayesmoe.formulas.terms import Group
from bayesmoe.inference.optimising.evidence import QuadraticModel, expand
from bayesmoe.inference.optimising.objective import BLENDS, Objective
from bayesmoe.inference.optimising.scales import ScalePosterior
from bayesmoe.inference.sampling.pooling import mode_under_scales
from bayesmoe.likelihood.parameters.layout import Layout, ScaledGroup
from bayesmoe.likelihood.parameters.predictor import DROPPED
from bayesmoe.numerics.arrays import Array

_TRIAL_LOG_SCALE = -6.0  # of a dropped group: so small that none takes from another's evidence
_LEAST_EFFECTIVE = 0.03  # parameters, under which a group would widen no interval to speak of
#: A column that shows no effect is less likely to have an intricate one, or a pair (Chipman 1996).
_FACTOR_ON_CHANCE = 1 / 3
#: An interaction mostly acts in one corner of its table, where it is larger than its scale says.
#: That matters while it has few effective parameters, and no longer once they resolve the corner.
_LOG_PAIR_WIDENING = np.log(2)
_FAINT_TO_RESOLVED = (5, 10)


def widened(objective: Objective, mode: Array) -> Array:
    """θ with those scales, and with the coefficients' mode under them."""
    groups = [scaled for scaled in objective.layout.scaled if not scaled.group.uncertain]
    if not groups:
        return mode
    scales = [scaled.at for scaled in groups]
    trial = mode.copy()
    trial[scales] = np.where(mode[scales] > DROPPED, mode[scales], _TRIAL_LOG_SCALE)

    with_effect = _axes_with_effect(objective.layout, mode)

    def rescale(model: QuadraticModel) -> None:
        model.rescale(
            scales, np.array([_wide_scale(model, scaled, mode, with_effect) for scaled in groups])
        )

    model, _ = expand(objective, trial, rescale, list(BLENDS))
    return mode_under_scales(objective, trial, scales, model)


def _axes_with_effect(layout: Layout, mode: Array) -> set[CovariateKey]:
    """Those of the terms that the fit kept any part of."""
    return {
        key for _, placed in layout.placed if not placed.dropped(mode) for key in placed.term.keys
    }


def _is_simplest(scaled: ScaledGroup) -> bool:
    """Whether it is a column's line or levels. Those stay, so every column has an interval."""
    term = scaled.placed.term
    return term.role != "interaction" and scaled.group == term.groups[0]


def _prior_for_draws(scaled: ScaledGroup, with_effect: set[CovariateKey]) -> Group:
    """The group, as less likely to be present if it builds on a column that shows no effect."""
    if _is_simplest(scaled) or with_effect.issuperset(scaled.placed.term.keys):
        return scaled.group
    return replace(scaled.group, present=scaled.group.present * _FACTOR_ON_CHANCE)


def _wide_scale(
    model: QuadraticModel, scaled: ScaledGroup, mode: Array, with_effect: set[CovariateKey]
) -> float:
    """One group's log scale. One that the fit dropped may stay `DROPPED`."""
    if scaled.at in model.barred:
        return np.log(scaled.group.start) if _is_simplest(scaled) else DROPPED
    evidence = model.evidence(scaled)
    posterior = ScalePosterior.of(evidence, _prior_for_draws(scaled, with_effect))
    log_scale = posterior.with_spread_about(mode[scaled.at])
    if scaled.dropped(mode):
        matters = _is_simplest(scaled) or evidence.effective(log_scale) >= _LEAST_EFFECTIVE
        return log_scale if matters else DROPPED
    log_scale = max(log_scale, mode[scaled.at])
    if scaled.placed.term.role == "interaction":
        effective = evidence.effective(mode[scaled.at])
        return log_scale + float(np.interp(effective, _FAINT_TO_RESOLVED, (_LOG_PAIR_WIDENING, 0)))
    return log_scale
