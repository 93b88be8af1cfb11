"""What a fit maximises, and the coordinates in which that is easiest."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from bayesmoe.arrays import Array
from bayesmoe.experts import MultivariateGamma, ZeroInflated
from bayesmoe.likelihood.layout import Layout
from bayesmoe.likelihood.prior import LogPrior

_LOG_UNITS = 2.0  # softplus turns linear at e⁻² of a gamma parameter's pooled estimate


@dataclass(frozen=True)
class Objective:
    """The log posterior of θ, or without `penalised` the log-likelihood.

    With an E-step's `seen`, it is EM's Q, a lower bound that touches it at that step's θ.
    """

    likelihood: Any
    prior: LogPrior
    penalised: bool = True
    seen: list[Array] | None = None

    @classmethod
    def of(cls, likelihood: Any) -> "Objective":
        """The log posterior for a likelihood."""
        return cls(likelihood, LogPrior(likelihood.layout))

    @property
    def layout(self) -> Layout:
        """The layout of θ."""
        return self.likelihood.layout

    def __call__(self, theta: Array) -> tuple[float, Array]:
        """The value and gradient. Anywhere that either is not finite counts as impossible."""
        value, gradient = self.likelihood.evaluate(theta, self.seen)
        if self.penalised:
            penalty, pull = self.prior.evaluate(theta)
            value, gradient = value + penalty, gradient + pull
        return (value if np.isfinite(value + gradient.sum()) else -np.inf), gradient

    def expected(self, theta: Array) -> "Objective":
        """The E-step."""
        return replace(self, seen=self.likelihood.expect(theta))

    def information(self, theta: Array) -> Array:
        """A positive definite stand-in for minus the Hessian, from a sample of the rows."""
        pilot = self.likelihood.pilot
        if self.seen is None:
            information = pilot.information(theta)
        else:
            whole = pilot is self.likelihood.shards[0]
            seen = self.seen[0] if whole else pilot.expect(theta)
            information = pilot.complete_information(theta, seen)
        information = np.nan_to_num(information, nan=0.0, posinf=0.0, neginf=0.0)
        ridge = self.prior.curvature(theta) * (1.0 if self.penalised else 0.01)
        return information + np.diag(ridge + 1e-10 * np.abs(np.diag(information)))


class Coordinates:
    """A change of variables, θ = f(u), that straightens the posterior's known bends.

    The odds of a zero are softplus(u). On the logit scale their posterior is flat on one side and a
    wall on the other. And where zeros say nothing of the class, only P(class) · P(claim | class) is
    well determined, so u holds each gate intercept plus log P(claim | class).

    Joint gamma amounts determine sums of shapes over the rate: ridges that are straight on the
    parameters' own scale. For `sampling`, those are softplus(u) too, in small units.
    """

    def __init__(self, layout: Layout, sampling: bool = False) -> None:
        zeros: list[int] = []
        sums: list[int] = []
        intercepts: list[tuple[int, int]] = []
        gate = layout.gate.index[:, layout.gate.design.intercept]
        for part in layout.parts:
            zero = part.free.get("zero")
            if isinstance(part.expert, ZeroInflated) and zero and zero.design.constant:
                zeros += zero.index[:, 0].tolist()
                if part.expert.hurdle and len(layout.model.responses) == 1 and gate.size:
                    intercepts += zip(gate[part.classes, 0], zero.index[:, 0])
            if sampling and isinstance(part.expert, MultivariateGamma):
                sums += [i for c in part.free.values() if c.design.constant for i in c.index[:, 0]]
        self.zeros = np.unique(np.array(zeros, int))
        self.soft = np.unique(np.array(zeros + sums, int))
        self.shift = _LOG_UNITS * np.isin(self.soft, sums)
        self.intercepts, self.partners = np.array(intercepts, int).reshape(-1, 2).T

    def theta(self, u: Array) -> Array:
        """θ, for u (…, size)."""
        theta = u.copy()
        if len(self.soft):
            soft = np.logaddexp(0, np.maximum(u[..., self.soft], -700))
            theta[..., self.soft] = np.log(soft) - self.shift
            theta[..., self.intercepts] += np.logaddexp(0, theta[..., self.partners])
        return theta

    def of(self, theta: Array) -> Array:
        """u, for θ."""
        u, odds = theta.copy(), np.exp(np.clip(theta[self.soft] + self.shift, -700, 700))
        u[self.soft] = odds + np.log(-np.expm1(-odds))
        u[self.intercepts] -= np.logaddexp(0, theta[self.partners])
        return u

    def _stretch(self, u: Array) -> Array:
        x = np.maximum(u[self.soft], -700)
        return special.expit(x) / np.logaddexp(0, x)

    def pull(self, u: Array, theta: Array, gradient: Array) -> Array:
        """Gradients in θ, (…, size), as gradients in u."""
        if not len(self.soft):
            return gradient
        pulled = gradient.copy()
        through = gradient[..., self.intercepts] * special.expit(theta[self.partners])
        np.add.at(pulled.T, self.partners, through.T)
        pulled[..., self.soft] *= self._stretch(u)
        return pulled

    def log_jacobian(self, u: Array) -> tuple[float, Array]:
        """log |∂θ/∂u| and its gradient."""
        stretch, gradient = self._stretch(u), np.zeros(len(u))
        gradient[self.soft] = special.expit(-u[self.soft]) - stretch
        return float(np.log(stretch).sum()), gradient
