"""How well a point estimate fits its rows, summed over its parts."""

from dataclasses import dataclass

import numpy as np

from bayesmoe.estimates.nodes.estimate import Estimate, MixtureEstimate


@dataclass(frozen=True)
class Criteria:
    """The log-likelihood, and the information criteria that `Fit` documents."""

    loglik: float
    n_params: float
    aic: float
    bic: float
    icl: float
    converged: bool


def parameter_count(estimate: Estimate) -> float:
    """The number of free parameters. A term that learns its shape counts effective ones."""
    return sum(
        leaf.layout.n_params + sum(leaf.record.effective.values())
        for leaf in estimate.leaves().values()
    )


def has_converged(estimate: Estimate) -> bool:
    """Whether every part's fit has converged."""
    return all(leaf.record.converged for leaf in estimate.leaves().values())


def _bic_penalty(leaf: MixtureEstimate) -> float:
    """k·log(n), where n counts only the rows that are informative of a response."""
    data = leaf.record.require_data()
    return float(np.log(data.rows - data.silent) * parameter_count(leaf))


def criteria_of(estimate: Estimate, given_covariates: bool = False) -> Criteria:
    """With `given_covariates`, a cluster-weighted model leaves out its covariates' likelihood."""
    leaves = estimate.leaves().values()
    bic_penalty = sum(_bic_penalty(leaf) for leaf in leaves)
    loglik = sum(leaf.record.loglik for leaf in leaves)
    if given_covariates:
        loglik -= sum(leaf.record.covariates for leaf in leaves)
    n_params = parameter_count(estimate)
    bic = bic_penalty - 2 * loglik
    icl = bic + 2 * sum(leaf.record.entropy for leaf in leaves)
    return Criteria(loglik, n_params, 2 * n_params - 2 * loglik, bic, icl, has_converged(estimate))
