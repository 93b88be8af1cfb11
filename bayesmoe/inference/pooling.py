"""Sampling the scales of pooled terms, without the funnel that ties levels to their scale."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import interpolate, special

from bayesmoe.arrays import Array
from bayesmoe.inference.climb import Point, climb
from bayesmoe.inference.evidence import LOG_SCALES, Evidence, Quadratic
from bayesmoe.inference.learning import expand
from bayesmoe.inference.objective import BLENDS, Objective
from bayesmoe.inference.root import Root
from bayesmoe.likelihood.layout import Scaled
from bayesmoe.likelihood.predictor import DROPPED
from bayesmoe.likelihood.prior import LogPrior
from bayesmoe.replay import opaque

_SCORES = np.linspace(-4, 4, 17)  # at which a scale's quantiles are taken
_MOST_FOLLOWED = 3_000_000  # levels × entries of θ: a few milliseconds a gradient
_REVIVED = -4.0  # the log scale at which a dropped term's evidence is measured


def _quantiles(evidence: Evidence) -> Any:
    """The log scale as a smooth function of its normal score, under the Laplace evidence."""
    grid = LOG_SCALES
    for _ in range(2):  # the second grid spans just where the first found mass
        logs = evidence(grid) + LogPrior.of_scales(grid)[0]
        inside = np.flatnonzero(logs > logs.max() - 14)
        ends = grid[max(inside[0] - 1, 0)], grid[min(inside[-1] + 1, len(grid) - 1)]
        masses, points, grid = np.exp(logs - logs.max()), grid, np.linspace(*ends, 200)
    levels = (masses.cumsum() - masses / 2) / masses.sum()
    values = np.interp(special.ndtr(_SCORES), levels, points) + 1e-4 * _SCORES
    far = values[[0, -1]] + 100 * (values[[0, -1]] - values[[1, -2]])
    return opaque(
        interpolate.PchipInterpolator([-54, *_SCORES, 54], [far[0], *values, far[1]]).__call__
    )


@dataclass(frozen=True)
class _Group:
    """A pooled term, along directions in which its levels are independent.

    Attributes:
        precisions, means: What the rows say of each direction, and its mode.
        turn: Those directions, (levels, directions). Without, they are the levels.
        follow: How all of θ follows each direction, (entries, directions).
    """

    own: Scaled
    quantiles: Any
    precisions: Array
    means: Array
    turn: Array | None = None
    follow: Array | None = None

    @classmethod
    def of(cls, own: Scaled, quantiles: Any, theta: Array, root: Root, alone: Array) -> "_Group":
        """A large term's levels are taken one by one, with all else held."""
        entries = own.entries
        if len(entries) * len(theta) > _MOST_FOLLOWED:
            return cls(own, quantiles, alone[entries], theta[entries])
        covariance = np.array([root.solve(1.0 * (np.arange(len(theta)) == k)) for k in entries]).T
        variances, turn = np.linalg.eigh(covariance[entries])
        precisions = np.maximum(1 / variances - np.exp(-2 * theta[own.at]), 0.0)
        return cls(
            own, quantiles, precisions, theta[entries] @ turn, turn, covariance @ turn / variances
        )

    def _ratios(self, log_scale: Array) -> tuple[Array, Array]:
        """Each direction's variance over that at the median scale, and its log's derivative."""
        prior, usual = np.exp(-2 * log_scale)[..., None], np.exp(-2 * self.quantiles(0.0))
        total = self.precisions + prior
        return (self.precisions + usual) / total, 2 * prior / total

    def _gaps(self, values: Array) -> Array:
        own = values[..., self.own.entries]
        return (own if self.turn is None else own @ self.turn) - self.means

    def moved(self, values: Array, score: Array) -> Array:
        """Values (…, entries) at the median scale, moved to the scale with this normal score."""
        log_scale, result = self.quantiles(score), values.copy()
        ratios = self._ratios(log_scale)[0]
        step = (ratios - 1) * self.means + (np.sqrt(ratios) - 1) * self._gaps(values)
        if self.follow is None:
            result[..., self.own.entries] += step
        else:
            result += step @ self.follow.T
        result[..., self.own.at] = log_scale
        return result

    def pull(self, values: Array, score: float, gradient: Array) -> tuple[float, float]:
        """The scale's log prior with the log Jacobian of `moved`, and the gradient in the score.

        `gradient` becomes that in the `values`.
        """
        log_scale, first, second = (self.quantiles(score, n) for n in range(3))
        (ratios, change), entries = self._ratios(log_scale), self.own.entries
        logs, slope = LogPrior.of_scales(log_scale)
        along = gradient[entries] if self.follow is None else gradient @ self.follow
        moves = ratios * self.means + np.sqrt(ratios) * self._gaps(values) / 2
        slope += gradient[self.own.at] + change @ (along * moves + 0.5)
        extra = (np.sqrt(ratios) - 1) * along
        gradient[entries] += extra if self.turn is None else self.turn @ extra
        gradient[self.own.at] = 0.0
        return logs + np.log(ratios).sum() / 2 + np.log(first), slope * first + second / first


class Pooling:
    """Moves the levels with their scale, as a normal posterior would.

    Attributes:
        mode: The mode with each uncertain scale at its median.
        root: The curvature there.
        precisions: What the rows say of each entry, with all others held.
    """

    def __init__(self, objective: Objective, theta: Array) -> None:
        uncertain = [own for own in objective.layout.scaled if own.group.uncertain]
        theta, at = theta.copy(), [own.at for own in uncertain]
        theta[at] = np.where(theta[at] > DROPPED, theta[at], _REVIVED)

        def to_medians(model: Quadratic) -> list[Any]:
            curves = [_quantiles(model.evidence(own)) for own in uncertain]
            if curves:
                model.rescale(at, [curve(0.0) for curve in curves])
            return curves

        model, curves = expand(objective, theta, to_medians, list(BLENDS))
        if uncertain:
            # Widths stay where the fit put them: their joint mode with the levels is too narrow.
            theta[at], slope = model.theta[at], objective(theta)[1]
            slope[objective.prior.shrunk] = 0.0
            held = replace(objective, root=model.root, tilt=-slope * objective.layout.free(theta))
            moved = climb(held, Point(theta, -np.inf), 25, 0.01).theta
            # Given parameters may be far from a mode, where the tilt leads downhill without end.
            theta = moved if objective(moved)[0] > objective(theta)[0] - len(theta) else theta
        self.mode, self.root = theta, model.root
        self.precisions = np.maximum(model.information.diagonal(len(theta)), 0.0)
        self.groups = [
            _Group.of(*own, theta, self.root, self.precisions) for own in zip(uncertain, curves)
        ]

    def stages(self, held: Array, scores: Array) -> list[Array]:
        """Values (…, entries) at the median scales, and after each scale is moved to its score."""
        stages = [held]
        for k, group in enumerate(self.groups):
            stages.append(group.moved(stages[-1], scores[..., k]))
        return stages

    def pull(
        self, stages: list[Array], scores: Array, gradient: Array
    ) -> tuple[float, list[Array]]:
        """See `_Group.pull`."""
        found = [
            g.pull(*own, gradient) for g, *own in reversed(list(zip(self.groups, stages, scores)))
        ]
        return sum(logs for logs, _ in found), [np.reshape(slope, 1) for _, slope in found[::-1]]
