"""A mixture's estimate at some θ, with the record of how it fits its rows."""

from dataclasses import replace

import numpy as np

from bayesmoe.estimates.nodes.estimate import MixtureEstimate
from bayesmoe.estimates.nodes.record import Record
from bayesmoe.estimates.nodes.training import Training
from bayesmoe.inference.optimising.maximising import Optimum
from bayesmoe.inference.optimising.objective import Objective
from bayesmoe.inference.optimising.runaway import runaways
from bayesmoe.numerics.arrays import Array

_SAME_LIKELIHOOD = 1e-11  # a relative difference that only rounding makes


def scored(
    training: Training, theta: Array, record: Record, other_modes: tuple[Array, ...] = ()
) -> MixtureEstimate:
    """The estimate at θ, whose `record` gains the log-likelihood and the like on these rows."""
    likelihood = training.likelihood
    entropy, covariates = likelihood.totals(theta)
    loglik = likelihood.evaluate(theta)[0]
    record = replace(
        record,
        loglik=-np.inf if np.isnan(loglik) else float(loglik),
        entropy=float(entropy),
        covariates=float(covariates),
        data=likelihood.summary(),
        idle=training.idle,
    )
    return MixtureEstimate(training.layout, theta, record, training, other_modes)


def at_optimum(
    training: Training, optimum: Optimum, method: str, seed: int | None
) -> MixtureEstimate:
    """The estimate that a search by `method` ended in."""
    theta = optimum.point.theta
    infinite = runaways(Objective.of(training.local), theta) if method == "mle" else []
    record = Record(
        method,
        seed,
        gain=optimum.gain,
        history=list(optimum.point.history),
        effective=optimum.effective,
        runaways=infinite,
    )
    return scored(training, theta, record, optimum.modes)


def rescored(leaf: MixtureEstimate) -> MixtureEstimate:
    """The estimate as if its parameters were given, unless it holds the rows that were fitted."""
    training = leaf.require_training()
    earlier = leaf.record
    record = Record(
        "given", effective=earlier.effective, balance=earlier.balance, choices=earlier.choices
    )
    as_given = scored(training, leaf.mode, record, leaf.other_modes)
    is_unchanged = np.isclose(as_given.record.loglik, earlier.loglik, rtol=_SAME_LIKELIHOOD, atol=0)
    return leaf if earlier.data and is_unchanged else as_given
