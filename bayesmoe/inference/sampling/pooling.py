"""Sampling the scales of pooled terms, without the funnel that ties levels to their scale.

The sampler works on the levels as they would be at the median scale, and on each scale's normal
score. The levels are then moved to that score's scale, as a normal posterior would move them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import interpolate, special

from bayesmoe.formulas.terms import Group
from bayesmoe.inference.optimising.bfgs import Iterate, restarted_bfgs
from bayesmoe.inference.optimising.evidence import QuadraticModel, expand
from bayesmoe.inference.optimising.objective import BLENDS, Objective
from bayesmoe.inference.optimising.root import CovarianceRoot
from bayesmoe.inference.optimising.scales import LOG_SCALES, GroupEvidence, where_mass_is
from bayesmoe.likelihood.parameters.layout import ScaledGroup
from bayesmoe.likelihood.parameters.predictor import DROPPED
from bayesmoe.likelihood.parameters.scale_prior import log_slab
from bayesmoe.numerics.arrays import Array
from bayesmoe.numerics.replay import opaque

_SCORES = np.linspace(-4, 4, 17)  # at which a scale's quantiles are taken
_FARTHEST_SCORE = 54  # out to which the outermost quantiles are continued in a straight line
_LEAST_SLOPE = 1e-4  # of a log scale in its score, so that the Jacobian is never 0
_FINE_GRID = 200  # log scales on which the CDF is summed: many for each of the `_SCORES`
_MOST_FOLLOWED = 3_000_000  # levels × entries of θ: a few milliseconds a gradient
_REVIVED = -4.0  # the log scale at which a dropped term's evidence is measured

#: The log scale at a normal score. A second argument asks for that derivative.
type _QuantileCurve = Callable[..., Array]


def _quantile_curve(group: Group, evidence: GroupEvidence) -> _QuantileCurve:
    """The log scale as a smooth function of its normal score, under the Laplace evidence."""

    def log_posterior(log_scales: Array) -> Array:
        return evidence(log_scales) + log_slab(group, log_scales)

    grid = where_mass_is(log_posterior, LOG_SCALES, _FINE_GRID)
    fine = log_posterior(grid)
    masses = np.exp(fine - fine.max())
    cdf = (masses.cumsum() - masses / 2) / masses.sum()
    quantiles = np.interp(special.ndtr(_SCORES), cdf, grid) + _LEAST_SLOPE * _SCORES

    steps_out = (_FARTHEST_SCORE - _SCORES[-1]) / (_SCORES[-1] - _SCORES[-2])
    far_low = quantiles[0] + steps_out * (quantiles[0] - quantiles[1])
    far_high = quantiles[-1] + steps_out * (quantiles[-1] - quantiles[-2])
    curve = interpolate.PchipInterpolator(
        [-_FARTHEST_SCORE, *_SCORES, _FARTHEST_SCORE], [far_low, *quantiles, far_high]
    )
    return opaque(curve.__call__)


@dataclass(frozen=True)
class _SampledScale:
    """A pooled term whose scale is sampled, along directions in which its levels are independent.

    If a new scale multiplies a direction's variance by r, its mean m becomes r · m, and a value
    m + gap becomes r · m + √r · gap.

    Attributes:
        precisions, means: The likelihood's precision along each direction, and the mode.
        directions: (levels, directions). Without, they are the levels themselves.
        response: How all of θ follows each direction, (entries, directions).
    """

    scaled: ScaledGroup
    log_scale_at: _QuantileCurve
    precisions: Array
    means: Array
    directions: Array | None = None
    response: Array | None = None

    @classmethod
    def of(
        cls,
        scaled: ScaledGroup,
        curve: _QuantileCurve,
        mode: Array,
        root: CovarianceRoot,
        entry_precisions: Array,
    ) -> "_SampledScale":
        """A large term's levels are taken one by one, with all else held."""
        levels = scaled.entries
        if len(levels) * len(mode) > _MOST_FOLLOWED:
            return cls(scaled, curve, entry_precisions[levels], mode[levels])
        unit_vectors = (np.eye(1, len(mode), level)[0] for level in levels)
        covariance = np.array([root.solve(vector) for vector in unit_vectors]).T
        variances, directions = np.linalg.eigh(covariance[levels])
        precisions = np.maximum(1 / variances - np.exp(-2 * mode[scaled.at]), 0.0)
        response = covariance @ directions / variances
        return cls(scaled, curve, precisions, mode[levels] @ directions, directions, response)

    def _variance_ratios(self, log_scale: Array) -> tuple[Array, Array]:
        """Each direction's r, and the derivative of log r in the log scale."""
        prior_precision = np.exp(-2 * log_scale)[..., None]
        at_median = np.exp(-2 * self.log_scale_at(0.0))
        precisions = self.precisions + prior_precision
        return (self.precisions + at_median) / precisions, 2 * prior_precision / precisions

    def _gaps(self, values: Array) -> Array:
        """How far values (…, entries) lie from the mode along each direction."""
        levels = values[..., self.scaled.entries]
        if self.directions is None:
            return levels - self.means
        return levels @ self.directions - self.means

    def moved(self, values: Array, score: Array) -> Array:
        """Values (…, entries) at the median scale, moved to the scale with this normal score."""
        log_scale = self.log_scale_at(score)
        ratios, _ = self._variance_ratios(log_scale)
        step = (ratios - 1) * self.means + (np.sqrt(ratios) - 1) * self._gaps(values)
        moved = values.copy()
        if self.response is None:
            moved[..., self.scaled.entries] += step
        else:
            moved += step @ self.response.T
        moved[..., self.scaled.at] = log_scale
        return moved

    def pull_back(self, values: Array, score: float, gradient: Array) -> tuple[float, Array]:
        """The chain rule through `moved`. `gradient`, in its result, becomes that in `values`.

        Returns the scale's log prior plus the log Jacobian, and the whole derivative in the score.
        """
        levels = self.scaled.entries
        log_scale = self.log_scale_at(score)
        slope = self.log_scale_at(score, 1)
        bend = self.log_scale_at(score, 2)
        ratios, log_ratio_slopes = self._variance_ratios(log_scale)
        log_prior = log_slab(self.scaled.group, log_scale)
        sigma = self.scaled.group.scale_prior.parameters["sigma"]
        in_log_scale = 1 - np.exp(2 * log_scale) / sigma**2  # the half-normal's

        in_steps = gradient[levels] if self.response is None else gradient @ self.response
        steps_in_log_ratios = ratios * self.means + np.sqrt(ratios) * self._gaps(values) / 2
        in_log_ratios = in_steps * steps_in_log_ratios + 0.5  # the half is the Jacobian's
        in_log_scale += gradient[self.scaled.at] + log_ratio_slopes @ in_log_ratios

        in_gaps = (np.sqrt(ratios) - 1) * in_steps
        gradient[levels] += in_gaps if self.directions is None else self.directions @ in_gaps
        gradient[self.scaled.at] = 0.0
        log_density = log_prior + np.log(ratios).sum() / 2 + np.log(slope)
        return log_density, in_log_scale * slope + bend / slope


class Pooling:
    """Moves the levels with their scale, as a normal posterior would.

    Attributes:
        mode: The mode with each uncertain scale at its median.
        root: A square root of the covariance there.
        precisions: The likelihood's precision for each entry, with all others held.
        groups: One for each uncertain scale.
    """

    def __init__(self, objective: Objective, theta: Array) -> None:
        uncertain = [scaled for scaled in objective.layout.scaled if scaled.group.uncertain]
        scales = [scaled.at for scaled in uncertain]
        theta = theta.copy()
        theta[scales] = np.where(theta[scales] > DROPPED, theta[scales], _REVIVED)

        def move_to_medians(model: QuadraticModel) -> list[_QuantileCurve]:
            curves = [_quantile_curve(scaled.group, model.evidence(scaled)) for scaled in uncertain]
            if curves:
                model.rescale(scales, np.array([curve(0.0) for curve in curves]))
            return curves

        model, curves = expand(objective, theta, move_to_medians, list(BLENDS))
        if uncertain:
            theta = _mode_under_scales(objective, theta, scales, model)
        self.mode = theta
        self.root = model.root
        self.precisions = np.maximum(model.information.diagonal(len(theta)), 0.0)
        self.groups = [
            _SampledScale.of(scaled, curve, self.mode, self.root, self.precisions)
            for scaled, curve in zip(uncertain, curves)
        ]

    def stages(self, at_medians: Array, scores: Array) -> list[Array]:
        """Values (…, entries) at the median scales, and after each scale is moved to its score."""
        stages = [at_medians]
        for position, group in enumerate(self.groups):
            stages.append(group.moved(stages[-1], scores[..., position]))
        return stages

    def pull(
        self, stages: list[Array], scores: Array, gradient: Array
    ) -> tuple[float, list[Array]]:
        """The chain rule through `stages`. `gradient`, in the last, becomes that in the first.

        Returns the scales' log priors plus log Jacobians, and each score's derivative, shaped (1,).
        """
        log_density = 0.0
        in_scores: list[Array] = []
        for position, group in reversed(list(enumerate(self.groups))):
            of_scale, in_score = group.pull_back(stages[position], scores[position], gradient)
            log_density = log_density + of_scale
            in_scores.insert(0, np.reshape(in_score, 1))
        return log_density, in_scores


def _mode_under_scales(
    objective: Objective, theta: Array, scales: list[int], model: QuadraticModel
) -> Array:
    """θ with the `model`'s values of these entries, and its coefficients refitted under them."""
    # Widths stay where the fit put them, since their joint mode with the levels is too narrow. So
    # the objective is tilted until it is level in all but the shrunken coefficients.
    _, gradient = objective(theta)
    gradient[objective.prior.shrunk] = 0.0
    theta = theta.copy()
    theta[scales] = model.theta[scales]
    tilted = replace(objective, root=model.root, tilt=-gradient * objective.layout.free(theta))
    moved = restarted_bfgs(tilted, Iterate(theta), steps=25, tolerance=0.01).theta
    # Given parameters may be far from a mode, where the tilt leads downhill without end.
    if objective(moved)[0] > objective(theta)[0] - len(theta):
        return moved
    return theta
