"""Learning scales from the Laplace evidence (MacKay's evidence framework).

The likelihood is taken as quadratic, so that many sweeps over the scales cost one pass over the
rows. Given the others, a group's evidence is a closed form in its scale.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from bayesmoe.errors import ModelError
from bayesmoe.experts import Tweedie
from bayesmoe.inference.optimising.objective import Objective
from bayesmoe.inference.optimising.replicates import unreplicated
from bayesmoe.inference.optimising.root import CovarianceRoot
from bayesmoe.inference.optimising.scales import (
    COARSE_LOG_SCALES,
    LOG_SCALES,
    GroupEvidence,
    ScalePosterior,
)
from bayesmoe.likelihood.evaluation.information import Information
from bayesmoe.likelihood.parameters.layout import Layout, ScaledGroup
from bayesmoe.likelihood.parameters.predictor import DROPPED
from bayesmoe.numerics.arrays import Array

_LONGEST_STEP = 1.2  # in a log scale and one sweep, so that overlapping groups share an effect
# A group fades in between these multiples of the least worth, or these probabilities of being
# present. If it were kept whole or not at all, one claim could move a small book's prices by half.
_FADING_WORTH = (0.6, 2.5)
_FADING_CHANCE = (0.6, 0.9)

# Until the scales have roughly converged, only a group that is worth next to nothing is dropped.
# Worth and gains are in log evidence. The caps on the sweeps bound a round's time.
_WORTHLESS = 1e-3
_ROUGH_TOLERANCE, _MOST_ROUGH_SWEEPS = 1.0, 8
_TOLERANCE, _MOST_SWEEPS = 0.05, 12


class QuadraticModel:
    """The log posterior near `origin` as a quadratic, whose scales can be changed.

    `gradient` is the objective's at `origin`, without the priors whose scales are learnt.

    Attributes:
        theta: The current scales, with the quadratic's mode under them.
        root: A square root of the covariance under those scales.
        barred: The entries of the scales that the rows are too few to learn.
    """

    def __init__(
        self, objective: Objective, information: Information, origin: Array, gradient: Array
    ) -> None:
        self.information = information
        self.theta = origin.copy()
        self.barred = {scaled.at for scaled in unreplicated(objective)}
        self._prior = objective.prior
        self._fixed_curvature = self._prior.curvature(origin, objective.share)
        self._fixed_curvature[self._prior.shrunk] = 0.0
        self._gradient_at_zero = (
            gradient + information.times(origin) + self._fixed_curvature * origin
        )
        self._factorise()

    def _factorise(self) -> None:
        """Finds the mode and the covariance under the current scales."""
        self.theta, self.root, _ = self.under([], np.zeros(0))
        self._covariance = self.root.dense_covariance()
        self._variances = self.root.variances(self._covariance)

    def _ridge(self, theta: Array) -> Array:
        """The prior's precision for each entry, under θ's scales."""
        ridge = self._fixed_curvature.copy()
        ridge[self._prior.shrunk] = np.exp(-2 * theta[self._prior.scale_at])
        return ridge

    def under(self, entries: list[int], log_scales: Array) -> tuple[Array, CovarianceRoot, float]:
        """With other log scales in some entries: the mode, its `root`, and its log density."""
        shrunk = self._prior.shrunk
        theta = self.theta.copy()
        theta[entries] = log_scales
        free = self._prior.layout.free(theta)
        root = CovarianceRoot(self.information, self._ridge(theta), free)
        theta[free] = root.solve(self._gradient_at_zero)[free]
        theta[shrunk] *= free[shrunk]  # a dropped group's coefficients are 0
        at_zero = theta.copy()
        at_zero[shrunk] = 0.0
        top = self._gradient_at_zero[free] @ theta[free] / 2 + self._prior.of_shrunk(at_zero)[0]
        return theta, root, float(top)

    def marginal(self, entries: Array) -> tuple[Array, Array]:
        """The likelihood's precision in some entries, and its gradient where they are 0.

        All other free entries are integrated out, under their priors.
        """
        others = self._prior.layout.free(self.theta)
        others[entries] = False
        root = CovarianceRoot(self.information, self._ridge(self.theta), others)
        columns = self.information.columns(entries, len(self.theta))
        shared = root.transposed_times(columns)
        through_others = root.transposed_times(self._gradient_at_zero) @ shared
        return columns[entries] - shared.T @ shared, self._gradient_at_zero[
            entries
        ] - through_others

    def rescale(self, entries: list[int], log_scales: Array) -> None:
        """Sets the log scales at these entries of θ."""
        self.theta[entries] = log_scales
        self._factorise()

    def evidence(self, scaled: ScaledGroup) -> GroupEvidence:
        """One group's evidence, given the others' scales."""
        means = self.theta[scaled.entries]
        log_scale = self.theta[scaled.at]
        if not self.information.is_exact(scaled):
            return GroupEvidence.of(self._variances[scaled.entries], means, log_scale)
        variances, directions = linalg.eigh(self._covariance_of(scaled.entries))
        return GroupEvidence.of(variances, means @ directions, log_scale)

    def _covariance_of(self, entries: Array) -> Array:
        """A copy of the covariance of some entries of θ, outside the eliminated term."""
        position_of = np.zeros(len(self.theta), int)
        position_of[self.root.entries] = np.arange(self.root.size)
        positions = position_of[entries]
        return self._covariance.take(positions, 0).take(positions, 1)

    def learn(self, least_worth: float, is_fresh: bool) -> float:
        """Sweeps until the scales converge. Returns the largest sweep's gain in log evidence.

        A group is dropped unless it raises the log evidence by about `least_worth`, or is likely to
        be present all the same. If any scale `is_fresh`, none is dropped before all have moved.
        """
        gains = []
        for _ in range(_MOST_ROUGH_SWEEPS if is_fresh else 0):
            gains.append(self._sweep(min(least_worth, _WORTHLESS)))
            if not gains[-1] > _ROUGH_TOLERANCE:
                break
        while len(gains) < _MOST_SWEEPS:
            gain = self._sweep(least_worth)
            if not gain > _TOLERANCE:
                break
            gains.append(gain)
        return max(gains, default=0.0)

    def _sweep(self, least_worth: float) -> float:
        """Moves the scale of each group that is not dropped. Returns the gain in log evidence."""
        live = [scaled for scaled in self._prior.layout.scaled if self.theta[scaled.at] > DROPPED]
        exact = []
        gain = 0.0
        for scaled in live:
            if self.information.is_exact(scaled):
                exact.append(scaled)
            else:
                gain += self._move_scale(scaled, self.evidence(scaled), least_worth)

        # The posterior of the exact groups that are still to move, with the next one first.
        entries = np.concatenate([np.zeros(0, int), *(scaled.entries for scaled in exact)])
        means = self.theta[entries]
        covariance = self._covariance_of(entries)
        for scaled in exact:
            size = len(scaled.entries)
            old = self.theta[scaled.at]
            variances, directions = linalg.eigh(covariance[:size, :size])
            centres = means[:size] @ directions
            evidence = GroupEvidence.of(variances, centres, old)
            widest = _widest_log_scale(variances, old)
            gain += self._move_scale(scaled, evidence, least_worth, widest)

            # Woodbury's identity passes the change in prior precision on to the later groups.
            change = np.exp(-2 * self.theta[scaled.at]) - np.exp(-2 * old)
            cross = covariance[size:, :size] @ directions
            weighted = cross * (change / (1 + change * variances))
            means = means[size:] - weighted @ centres
            covariance = covariance[size:, size:]
            covariance -= weighted @ cross.T
        self._factorise()
        return gain

    def _move_scale(
        self,
        scaled: ScaledGroup,
        evidence: GroupEvidence,
        least_worth: float,
        widest: float = np.inf,
    ) -> float:
        """Moves one log scale, not up past `widest`, or drops its group. Returns the gain."""
        old = self.theta[scaled.at]
        lowest = old - _LONGEST_STEP
        highest = max(old, min(old + _LONGEST_STEP, widest))
        likeliest = evidence.best(lowest, highest)
        worth = max(float(evidence(likeliest)), evidence(COARSE_LOG_SCALES).max())
        if scaled.at in self.barred:
            new = DROPPED
        elif scaled.placed.term.role == "shock":  # a few periods cannot do without the prior
            prior_width = scaled.group.scale_prior.parameters["sigma"]
            under_prior = evidence.best(lowest, highest, prior_width)
            new = under_prior if worth >= least_worth else DROPPED
        elif scaled.group.uncertain:
            new = likeliest if worth >= least_worth else DROPPED
        else:
            posterior = ScalePosterior.of(evidence, scaled.group)
            by_worth = np.interp(worth / least_worth, _FADING_WORTH, (0, 1))
            by_chance = np.interp(posterior.chances.sum(), _FADING_CHANCE, (0, 1))
            share = float(max(by_worth, by_chance))  # how far the group has faded in
            new = np.clip(posterior.typical(share), lowest, highest) if share else DROPPED
        if new < LOG_SCALES[1]:
            new = DROPPED
        self.theta[scaled.at] = new
        return float(abs(evidence(new) - evidence(old)))

    def effective(self) -> Array:
        """The effective degrees of freedom of each entry with a learnt scale, from 0 to 1."""
        shrunk = self._prior.shrunk
        left_to_prior = (self._variances * self._ridge(self.theta))[shrunk]
        live = self.theta[self._prior.scale_at] > DROPPED
        effective = np.zeros(len(self.theta))
        effective[shrunk] = (1 - left_to_prior).clip(0) * live
        return effective


def _widest_log_scale(variances: Array, log_scale: float) -> float:
    """The log scale whose precision is twice the likelihood's upward curvature, if it has any.

    A mixture's likelihood may curve upwards, and the prior must go on outweighing that. `variances`
    are the posterior's along independent directions, under `log_scale`.
    """
    upward = np.max(np.exp(-2 * log_scale) * (1 - 1e-6) - 1 / variances)
    return -0.5 * np.log(2 * upward) if upward > 0 else np.inf


def _widths(layout: Layout) -> Array:
    """The entries of θ that set how wide the experts are, such as a lognormal's σ.

    A quadratic must not tie them to the coefficients. It would have a width shrink without end as
    the terms fit more closely, and so find overwhelming evidence for noise in a few rows.
    """
    entries = [
        predictor.index.ravel()
        for predictor in layout.predictors
        if predictor.parameter.spread or predictor.parameter is Tweedie.dispersion
    ]
    return np.concatenate([np.zeros(0, int), *entries])


def information_at(objective: Objective, theta: Array, blend: float) -> Information:
    """The curvature of a `QuadraticModel` in θ's free entries, under one of the `BLENDS`."""
    layout = objective.layout
    information = objective.likelihood.information(theta, layout.free(theta), blend)
    widths = _widths(layout)
    intercepts = np.concatenate([each.intercepts for each in (layout.gate, *layout.predictors)])
    information.set_apart(widths, but_for=np.setdiff1d(intercepts, widths))
    return information


def expand[R](
    objective: Objective, theta: Array, work: Callable[[QuadraticModel], R], blends: list[float]
) -> tuple[QuadraticModel, R]:
    """The quadratic model at θ after some `work` on it, and the work's result.

    It uses the first of `blends` (see `BLENDS`) that keeps the curvature positive definite
    throughout. Blends that fail are taken off the list.
    """
    gradient = objective(theta)[1] - objective.prior.of_shrunk(theta)[1]
    while blends:
        information = information_at(objective, theta, blends[0])
        try:
            model = QuadraticModel(objective, information, theta, gradient)
            return model, work(model)
        except linalg.LinAlgError:
            blends.pop(0)
    raise ModelError("The likelihood's curvature is not finite, so no scale can be learnt.")
