"""The coordinates in which the posterior is easiest to maximise and to sample."""

from collections.abc import Iterable

import numpy as np
from scipy import sparse, special

from bayesmoe.likelihood.parameters.layout import Layout
from bayesmoe.numerics.arrays import Array

_LOG_UNITS = 2.0  # softplus turns linear at e⁻² of the pooled estimate
_LOOSE_POWER = 2.0  # with it, the quantiles of the French classes' zeros are all but a normal's
_LARGEST_EXPONENT = 700  # whose exponential a float still holds, as it does the reciprocal


def loose_odds(u: Array) -> tuple[Array, Array]:
    """softplus(u)², which absorbs the long upper tail of such odds; and its derivative."""
    root = np.logaddexp(0, u)
    return root**_LOOSE_POWER, _LOOSE_POWER * root ** (_LOOSE_POWER - 1) * special.expit(u)


class Coordinates:
    """θ = f(u), which reparameterises the posterior's known nonlinearities.

    The odds of a zero are softplus(u). On the logit scale their posterior is flat on one side and a
    wall on the other. And where zeros say nothing of the class, only P(class) · P(claim | class) is
    well determined, so u holds each gate intercept plus log P(claim | class).

    For `sampling`, a parameter that has a `straight_power` is, to that power, softplus(u) in small
    units. The odds of the `loose` zeros, which the data barely determine, are `loose_odds(u)`.

    Attributes:
        zeros: The entries of θ that are the logit of a constant probability of zero.
        gate_intercepts, paired_zeros: The entries of each class's gate intercept and of its zero,
            where zeros say nothing of the class.
        identity: Whether u is just θ.
    """

    def __init__(self, layout: Layout, sampling: bool = False, loose: Iterable[int] = ()) -> None:
        zeros: list[int] = []
        pairs: list[tuple[int, int]] = []
        gate = layout.gate.index[:, layout.gate.design.intercept]
        for component in layout.components:
            zero = component.free.get(component.expert.atom or "")
            if zero and zero.constant:
                zeros += zero.intercepts.tolist()
                if component.expert.hurdle and len(layout.model.responses) == 1 and gate.size:
                    pairs += zip(gate[component.classes, 0], zero.intercepts)
        powers = dict.fromkeys(zeros, 1.0) | dict.fromkeys(loose, _LOOSE_POWER)
        straightened = _straightened_entries(layout) if sampling else {}
        powers |= straightened

        self.zeros = np.unique(np.array(zeros, int))
        self.gate_intercepts, self.paired_zeros = np.array(pairs, int).reshape(-1, 2).T
        # At these entries, θ = power · (log softplus(u) − log_units).
        self._softplus = np.array(list(powers), int)
        self._powers = np.array(list(powers.values()))
        self._log_units = _LOG_UNITS * np.isin(self._softplus, list(straightened))
        self.identity = not len(self._softplus)

    def theta(self, u: Array) -> Array:
        """θ, for u (…, size)."""
        theta = u.copy()
        if not self.identity:
            positive = np.logaddexp(0, np.maximum(u[..., self._softplus], -_LARGEST_EXPONENT))
            theta[..., self._softplus] = self._powers * (np.log(positive) - self._log_units)
            theta[..., self.gate_intercepts] += np.logaddexp(0, theta[..., self.paired_zeros])
        return theta

    def of(self, theta: Array) -> Array:
        """u, for one θ."""
        logs = theta[self._softplus] / self._powers + self._log_units
        positive = np.exp(np.clip(logs, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
        u = theta.copy()
        u[self._softplus] = positive + np.log(-np.expm1(-positive))
        u[self.gate_intercepts] -= np.logaddexp(0, theta[self.paired_zeros])
        return u

    def log_claims(self, theta: Array) -> Array:
        """For each of the `paired_zeros`, log P(class and a claim), but for a common constant."""
        return self.of(theta)[self.gate_intercepts]

    def with_zeros(self, theta: Array, entries: Array, logits: Array) -> Array:
        """θ with other logits of a zero at these entries, and the same claims from each class."""
        changed = theta.copy()
        changed[entries] = logits
        u = self.of(theta)
        u[entries] = self.of(changed)[entries]
        return self.theta(u)

    def _softplus_slopes(self, u: Array) -> Array:
        """The derivative of each log softplus(u)."""
        bounded = np.maximum(u[self._softplus], -_LARGEST_EXPONENT)
        return special.expit(bounded) / np.logaddexp(0, bounded)

    def pull_back(self, u: Array, theta: Array, gradient: Array) -> Array:
        """Gradients in θ, (…, size), as gradients in u, at the point that is both u and θ."""
        if self.identity:
            return gradient
        in_u = gradient.copy()
        through_gate = gradient[..., self.gate_intercepts] * special.expit(theta[self.paired_zeros])
        np.add.at(in_u.T, self.paired_zeros, through_gate.T)
        in_u[..., self._softplus] *= self._powers * self._softplus_slopes(u)
        return in_u

    def pull_back_information(self, theta: Array, information: Array) -> Array:
        """The information in u, from that in θ, (size, size): Jᵀ · information · J, J = ∂θ/∂u."""
        u = self.of(theta)
        return self.pull_back(u, theta, self.pull_back(u, theta, information).T)

    def inverse_jacobian(self, theta: Array) -> sparse.csr_array:
        """∂u/∂θ, which turns small steps in θ into steps in u."""
        size = len(theta)
        diagonal = np.ones(size)
        diagonal[self._softplus] = 1 / (self._powers * self._softplus_slopes(self.of(theta)))
        through_zeros = sparse.coo_array(
            (-special.expit(theta[self.paired_zeros]), (self.gate_intercepts, self.paired_zeros)),
            shape=(size, size),
        )
        return (sparse.diags_array(diagonal) + through_zeros).tocsr()

    def log_jacobian(self, u: Array) -> tuple[float, Array]:
        """log |∂θ/∂u|, but for a constant, and its gradient in u."""
        slopes = self._softplus_slopes(u)
        gradient = np.zeros(len(u), like=u)
        gradient[self._softplus] = special.expit(-u[self._softplus]) - slopes
        return np.log(slopes).sum(), gradient


def _straightened_entries(layout: Layout) -> dict[int, float]:
    """The entries of constants that have a `straight_power`, with its reciprocal."""
    return {
        entry: 1 / predictor.parameter.straight_power
        for predictor in layout.predictors
        if predictor.parameter.straight_power and predictor.constant
        for entry in predictor.intercepts.tolist()
    }
