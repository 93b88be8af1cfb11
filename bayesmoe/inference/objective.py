"""What a fit maximises, and the coordinates in which that is easiest."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, sparse, special

from bayesmoe.arrays import Array
from bayesmoe.errors import ModelError
from bayesmoe.inference.root import Root
from bayesmoe.likelihood.layout import Layout
from bayesmoe.likelihood.prior import LogPrior

#: Shares of the Hessian to replace by the rows' outer products, until it is positive definite.
BLENDS = (0.0, 0.25, 1.0)
_LOG_UNITS = 2.0  # softplus turns linear at e⁻² of a gamma parameter's pooled estimate


@dataclass(frozen=True)
class Objective:
    """The log posterior of θ, or without `penalised` the log-likelihood.

    With an E-step's `seen`, it is EM's Q, a lower bound that touches it at that step's θ.
    Coefficients with a learnt scale keep their prior either way.

    Attributes:
        root: The curvature near where it will be climbed, if that is known.
        tilt: Added to the gradient.
        effective: Each entry's part of the effective parameters, under `root`.
    """

    likelihood: Any
    prior: LogPrior
    penalised: bool = True
    seen: list[Array] | None = None
    root: Root | None = None
    tilt: Array | None = None
    effective: Array | None = None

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
        if len(self.prior.shrunk):
            penalty, pull = self.prior.of_shrunk(theta)
            value, gradient = value + penalty, gradient + pull
        if self.tilt is not None:
            value, gradient = value + self.tilt @ theta, gradient + self.tilt
        return (value if np.isfinite(value + gradient.sum()) else -np.inf), gradient

    def expected(self, theta: Array) -> "Objective":
        """The E-step."""
        return replace(self, seen=self.likelihood.expect(theta))

    @property
    def share(self) -> float:
        """How much of the fixed priors' curvature steadies a step."""
        return 1.0 if self.penalised else 0.01

    def factorised(self, theta: Array) -> Root:
        """The curvature in every free entry, from all the rows."""
        if self.root:
            return self.root
        free, ridge = self.layout.free(theta), self.prior.curvature(theta, self.share)
        for blend in BLENDS:
            with suppress(linalg.LinAlgError):
                return Root(self.likelihood.information(theta, free, blend), ridge, free)
        raise ModelError("The likelihood's curvature is not finite at these parameters.")

    def information(self, theta: Array) -> Array:
        """A positive definite stand-in for minus the Hessian, from a sample of the rows."""
        pilot = self.likelihood.pilot
        if self.seen is None:
            information = pilot.outer_products(theta)
        else:
            whole = pilot is self.likelihood.shards[0]
            seen = self.seen[0] if whole else pilot.expect(theta)
            information = pilot.complete_information(theta, seen)
        information = np.nan_to_num(information, nan=0.0, posinf=0.0, neginf=0.0)
        ridge = self.prior.curvature(theta, self.share)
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
        for component in layout.components:
            zero = component.free.get(component.expert.atom or "")
            if zero and zero.constant:
                zeros += zero.intercepts.tolist()
                if component.expert.hurdle and len(layout.model.responses) == 1 and gate.size:
                    intercepts += zip(gate[component.classes, 0], zero.intercepts)
            for p in component.free.values() if sampling else ():
                sums += p.intercepts.tolist() * (p.parameter.additive and p.constant)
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

    def steps(self, theta: Array) -> Any:
        """The sparse matrix that turns small steps in θ into steps in u."""
        scales = np.ones(len(theta))
        scales[self.soft] = 1 / self._stretch(self.of(theta))
        through = -special.expit(theta[self.partners]), (self.intercepts, self.partners)
        return (sparse.diags_array(scales) + sparse.coo_array(through, (len(theta),) * 2)).tocsr()

    def log_jacobian(self, u: Array) -> tuple[float, Array]:
        """log |∂θ/∂u| and its gradient."""
        stretch, gradient = self._stretch(u), np.zeros(len(u), like=u)
        gradient[self.soft] = special.expit(-u[self.soft]) - stretch
        return np.log(stretch).sum(), gradient
