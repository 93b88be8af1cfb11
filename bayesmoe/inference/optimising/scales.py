"""One group's evidence as a function of its scale, and the posterior of that scale."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from bayesmoe.formulas.terms import Group
from bayesmoe.likelihood.parameters.scale_prior import log_slab
from bayesmoe.numerics.arrays import Array, ArrayOrScalar

#: The log scales that are tried: from an effect of 0.01% to one that no prior restrains.
LOG_SCALES = np.linspace(-9.0, 3.0, 121)
COARSE_LOG_SCALES = LOG_SCALES[::5]
_NEGLIGIBLE = 14  # how far under its top a log density leaves no mass to speak of: e⁻¹⁴ < 10⁻⁶
_GRID_POINTS = 40  # of the quadrature over a scale, which is done for each group in every sweep
_UPPER_QUANTILE = 0.99  # of a present group's scale, past which none is taken to stand for all


def where_mass_is(log_density: Callable[[Array], Array], coarse: Array, points: int) -> Array:
    """A grid of that many points, which spans just where a `coarse` one finds any mass."""
    logs = log_density(coarse)
    with_mass = np.flatnonzero(logs > logs.max() - _NEGLIGIBLE)
    lowest = coarse[max(with_mass[0] - 1, 0)]
    highest = coarse[min(with_mass[-1] + 1, len(coarse) - 1)]
    return np.linspace(lowest, highest, points)


@dataclass(frozen=True)
class GroupEvidence:
    """What the data say of a group, along directions in which they say it independently.

    Along each, the log-likelihood of a coefficient b is score · b − precision · b² / 2.
    """

    precisions: Array
    scores: Array

    @classmethod
    def of(cls, variances: Array, means: Array, log_scale: float) -> "GroupEvidence":
        """From the posterior under one scale."""
        precisions = np.maximum(1 / variances - np.exp(-2 * log_scale), 0.0)
        return cls(precisions, means / variances)

    def __call__(self, log_scales: ArrayOrScalar) -> Array:
        """The log Bayes factor of each log scale, against no group at all."""
        variance = np.exp(2 * np.asarray(log_scales))[..., None]
        ratio = variance * self.precisions
        return 0.5 * np.sum(variance * self.scores**2 / (1 + ratio) - np.log1p(ratio), -1)

    def effective(self, log_scales: ArrayOrScalar) -> Array:
        """The effective number of parameters at each log scale: the directions' credibilities."""
        ratio = np.exp(2 * np.asarray(log_scales))[..., None] * self.precisions
        return np.sum(ratio / (1 + ratio), -1)

    def best(self, low: float, high: float, prior_width: float = np.inf) -> float:
        """The log of the likeliest scale in a range, under a half-normal prior of that width."""
        low, high = np.clip([low, high], LOG_SCALES[0], LOG_SCALES[-1])
        found = optimize.minimize_scalar(
            lambda log_scale: (np.exp(log_scale) / prior_width) ** 2 / 2 - self(log_scale),
            bounds=(low, high),
            method="bounded",
            options={"xatol": 1e-3},
        )
        return float(found.x)


@dataclass(frozen=True)
class ScalePosterior:
    """A group is either absent, or present with one of some `log_scales`.

    `chances` are the probabilities of the log scales. What they leave of 1 is that of its absence.
    """

    evidence: GroupEvidence
    log_scales: Array
    chances: Array

    @classmethod
    def of(cls, evidence: GroupEvidence, group: Group) -> "ScalePosterior":
        """Under the prior that `Group` describes."""

        def log_joint(log_scales: Array) -> Array:
            return evidence(log_scales) + log_slab(group, log_scales)

        grid = where_mass_is(log_joint, COARSE_LOG_SCALES, _GRID_POINTS)
        logs = log_joint(grid)
        log_bayes_factor = special.logsumexp(logs) + np.log(grid[1] - grid[0])
        log_odds = log_bayes_factor + special.logit(group.present)
        return cls(evidence, grid, np.exp(special.log_expit(log_odds) + special.log_softmax(logs)))

    def typical(self, share: float) -> float:
        """The log scale at which the group has that share of its mean effective parameters."""
        wanted = share * (self.chances @ self.evidence.effective(self.log_scales))
        cumulative = self.chances.cumsum()
        upper = np.searchsorted(cumulative, _UPPER_QUANTILE * cumulative[-1])
        lowest, highest = LOG_SCALES[0], self.log_scales[upper]
        if not wanted > self.evidence.effective(lowest):
            return lowest
        if not wanted < self.evidence.effective(highest):
            return highest
        return optimize.brentq(
            lambda log_scale: self.evidence.effective(log_scale) - wanted,
            lowest,
            highest,
            xtol=1e-3,
        )
