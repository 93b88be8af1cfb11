"""Learning scales from the Laplace evidence (MacKay 1992; Wood and Fasiolo 2017).

The likelihood is taken as quadratic, so that many sweeps over the scales cost one pass over the
rows. Given the others, a group's evidence is a closed form in its scale, which is maximised whole.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from bayesmoe.arrays import Array
from bayesmoe.inference.root import Root
from bayesmoe.likelihood.information import Information
from bayesmoe.likelihood.layout import Scaled
from bayesmoe.likelihood.predictor import DROPPED, Predictor
from bayesmoe.likelihood.prior import LogPrior

#: The log scales that are tried: from an effect of 0.01% to one that no prior restrains.
LOG_SCALES = np.linspace(-9.0, 3.0, 121)
#: A group is dropped unless it raises the log evidence by this: AIC's price for its one scale.
WORTHWHILE = 1.0
_LONGEST_STEP = 1.2  # in a log scale and one sweep, so that overlapping groups share an effect
_LARGEST_EXACT = 600  # coefficients, past which a group's are taken as independent
_SWEEPS = 8
_SETTLED = 0.05  # a sweep's gain in log evidence


@dataclass(frozen=True)
class Evidence:
    """What the data say of a group, along directions in which it says it independently."""

    precisions: Array
    pulls: Array

    @classmethod
    def of(cls, variances: Array, means: Array, log_scale: float) -> "Evidence":
        """From the posterior under one scale."""
        return cls(np.maximum(1 / variances - np.exp(-2 * log_scale), 0.0), means / variances)

    def __call__(self, log_scales: Array) -> Array:
        """The log evidence, over that with no group at all."""
        square = np.exp(2 * np.asarray(log_scales))[..., None]
        ratio = square * self.precisions
        return 0.5 * np.sum(square * self.pulls**2 / (1 + ratio) - np.log1p(ratio), -1)

    def scattered(self, times: float) -> "Evidence":
        """As a quasi-likelihood has it, where the noise is some `times` what the model says."""
        return Evidence(self.precisions, self.pulls / np.sqrt(times))

    def best(self, low: float, high: float) -> float:
        """The likeliest log scale in a range."""
        low, high = np.clip([low, high], LOG_SCALES[0], LOG_SCALES[-1])
        found = optimize.minimize_scalar(
            lambda x: -self(x), bounds=(low, high), method="bounded", options={"xatol": 1e-3}
        )
        return float(found.x)


class Quadratic:
    """The posterior near θ, for any scales. `slope` is the gradient without the learnt priors."""

    def __init__(
        self, prior: LogPrior, information: Information, theta: Array, slope: Array, share: float
    ) -> None:
        self.prior, self.information, self.share = prior, information, share
        self.origin, self.theta = theta, theta.copy()
        fixed = prior.curvature(theta, share)
        fixed[prior.shrunk] = 0.0
        self._pull = slope + information.times(theta) + fixed * theta
        self._factorise()

    def _factorise(self) -> None:
        ridge, free = (
            self.prior.curvature(self.origin, self.share),
            self.prior.layout.free(self.theta),
        )
        ridge[self.prior.shrunk] = np.exp(-2 * self.theta[self.prior.scale_at])
        self.root = Root(self.information, ridge, free)
        self.theta[free] = self.root.solve(self._pull)[free]
        self.theta[self.prior.shrunk] *= free[self.prior.shrunk]
        self._covariance = self.root.covariance()
        self.variances = self.root.variances(self._covariance)

    def rescale(self, at: list[int], log_scales: Array) -> None:
        """Sets some scales."""
        self.theta[at] = log_scales
        self._factorise()

    @property
    def live(self) -> list[Scaled]:
        """The groups that are not dropped."""
        return [own for own in self.prior.layout.scaled if self.theta[own.at] > DROPPED]

    def evidence(self, own: Scaled) -> Evidence:
        """That of one group, given the others' scales."""
        means, scale = self.theta[own.entries], self.theta[own.at]
        if not self._exact(own):
            return Evidence.of(self.variances[own.entries], means, scale)
        at = self._places(own.entries)
        variances, turn = linalg.eigh(self._covariance[np.ix_(at, at)])
        return Evidence.of(variances, means @ turn, scale)

    def _exact(self, own: Scaled) -> bool:
        return (
            len(own.entries) <= _LARGEST_EXACT and own.entries[0] not in self.information.levels[:1]
        )

    def _places(self, entries: Array) -> Array:
        places = np.zeros(len(self.theta), int)
        places[self.root.entries] = np.arange(self.root.size)
        return places[entries]

    def _sweep(self, least: float, scatter: dict[Predictor, float]) -> float:
        """Moves each scale in turn, or drops its group if worth under `least`. Returns the gain."""
        exact, gained = [own for own in self.live if self._exact(own)], 0.0

        def move(own: Scaled, evidence: Evidence, floor: float = 0.0) -> float:
            nonlocal gained
            old = self.theta[own.at]
            if not own.group.uncertain:  # a scale that is sampled must agree with its posterior
                evidence = evidence.scattered(scatter.get(own.predictor, 1.0))
            ceiling = -0.5 * np.log(floor) if floor > 0 else np.inf
            new = evidence.best(old - _LONGEST_STEP, max(old, min(old + _LONGEST_STEP, ceiling)))
            worth = max(evidence(new), evidence(LOG_SCALES[::5]).max())
            self.theta[own.at] = DROPPED if worth < least or new < LOG_SCALES[1] else new
            gained += abs(evidence(self.theta[own.at]) - evidence(old))
            return np.exp(-2 * self.theta[own.at]) - np.exp(-2 * old)

        for own in [own for own in self.live if not self._exact(own)]:
            move(own, self.evidence(own))
        entries = np.concatenate([np.zeros(0, int), *(own.entries for own in exact)])
        at, means = self._places(entries), self.theta[entries]
        covariance = self._covariance.take(at, 0).take(at, 1)
        for own in exact:
            size, old = len(own.entries), self.theta[own.at]
            variances, turn = linalg.eigh(covariance[:size, :size])
            centres = means[:size] @ turn
            # A mixture's likelihood may curve upwards, and the prior must go on outweighing that.
            floor = 2 * np.max(np.exp(-2 * old) * (1 - 1e-6) - 1 / variances)
            change = move(own, Evidence.of(variances, centres, old), floor)
            through = covariance[size:, :size] @ turn
            weighted = through * (change / (1 + change * variances))
            means, covariance = means[size:] - weighted @ centres, covariance[size:, size:]
            covariance -= weighted @ through.T
        self._factorise()
        return gained

    def learn(self, least: float, scatter: dict[Predictor, float]) -> float:
        """Sweeps until the scales settle. Returns the largest sweep's gain in log evidence.

        `scatter` is how many times more the rows vary about a predictor than the model expects.
        """
        gains = [self._sweep(min(least, 1e-3), scatter)]
        while len(gains) < _SWEEPS and gains[-1] > 20 * _SETTLED:
            gains.append(self._sweep(min(least, 1e-3), scatter))
        while len(gains) < _SWEEPS + 4 and (gain := self._sweep(least, scatter)) > _SETTLED:
            gains.append(gain)
        return max(gains)

    def effective(self) -> Array:
        """How much of each entry with a learnt scale the data decide, from 0 to 1."""
        result, prior = np.zeros(len(self.theta)), self.prior
        left = self.variances[prior.shrunk] * np.exp(-2 * self.theta[prior.scale_at])
        result[prior.shrunk] = (1 - left).clip(0) * (self.theta[prior.scale_at] > DROPPED)
        return result
