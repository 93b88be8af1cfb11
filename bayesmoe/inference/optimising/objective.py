"""What a fit maximises."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from bayesmoe.errors import ModelError
from bayesmoe.inference.optimising.root import CovarianceRoot
from bayesmoe.likelihood.evaluation.likelihood import DataLikelihood
from bayesmoe.likelihood.parameters.layout import Layout
from bayesmoe.likelihood.parameters.prior import LogPrior
from bayesmoe.numerics.arrays import Array

#: Shares of the Hessian to replace by the rows' outer products, until it is positive definite.
BLENDS = (0.0, 0.25, 1.0)
_UNPENALISED_SHARE = 0.01  # of the priors' curvature, which keeps a flat direction's step finite
_JITTER = 1e-10  # of the diagonal, so that rounding leaves the information positive definite


@dataclass(frozen=True)
class Objective:
    """The log posterior of θ, or without `penalised` the log-likelihood.

    Coefficients with a learnt scale keep their prior either way.

    Attributes:
        seen: An E-step's summed responsibilities, for each shard. With them it is EM's Q, a lower
            bound that touches the objective at the E-step's θ.
        root: A square root of the covariance near where it will be maximised, if that is known.
        tilt: Added to the gradient, as tilt · θ is to the value.
    """

    likelihood: DataLikelihood
    prior: LogPrior
    penalised: bool = True
    seen: list[Array] | None = None
    root: CovarianceRoot | None = None
    tilt: Array | None = None

    @classmethod
    def of(cls, likelihood: DataLikelihood) -> "Objective":
        """The log posterior for a likelihood."""
        return cls(likelihood, LogPrior(likelihood.layout))

    @property
    def layout(self) -> Layout:
        return self.likelihood.layout

    def __call__(self, theta: Array) -> tuple[float, Array]:
        """The value and gradient. Anywhere that either is not finite counts as impossible."""
        value, gradient = self.likelihood.evaluate(theta, self.seen)
        if self.penalised:
            log_prior, prior_gradient = self.prior.evaluate(theta)
            value = value + log_prior
            gradient = gradient + prior_gradient
        if len(self.prior.shrunk):
            log_prior, prior_gradient = self.prior.of_shrunk(theta)
            value = value + log_prior
            gradient = gradient + prior_gradient
        if self.tilt is not None:
            value = value + self.tilt @ theta
            gradient = gradient + self.tilt
        if not np.isfinite(value + gradient.sum()):
            return -np.inf, gradient
        return value, gradient

    def expected(self, theta: Array) -> "Objective":
        """The E-step: EM's Q at θ, for a likelihood whose rows are in memory."""
        return replace(self, seen=self.likelihood.local.expect(theta))

    @property
    def share(self) -> float:
        """How much of the fixed priors' curvature steadies a step."""
        return 1.0 if self.penalised else _UNPENALISED_SHARE

    def factorised(self, theta: Array) -> CovarianceRoot:
        """`root`, or else a root of the covariance of every free entry, from all the rows."""
        if self.root:
            return self.root
        free = self.layout.free(theta)
        ridge = self.prior.curvature(theta, self.share)
        for blend in BLENDS:
            with suppress(linalg.LinAlgError):
                return CovarianceRoot(self.likelihood.information(theta, free, blend), ridge, free)
        raise ModelError("The likelihood's curvature is not finite at these parameters.")

    def information(self, theta: Array) -> Array:
        """A positive definite stand-in for minus the Hessian, from a sample of the rows."""
        pilot = self.likelihood.pilot
        if self.seen is None:
            information = pilot.outer_products(theta)
        elif pilot is self.likelihood.local.shards[0]:
            information = pilot.complete_information(theta, self.seen[0])
        else:
            information = pilot.complete_information(theta, pilot.expect(theta))
        information = np.nan_to_num(information, nan=0.0, posinf=0.0, neginf=0.0)
        ridge = self.prior.curvature(theta, self.share)
        return information + np.diag(ridge + _JITTER * np.abs(np.diag(information)))
