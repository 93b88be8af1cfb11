"""The log density of each policy, with all its rows of every part."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
import pandas as pd
from scipy import special

from bayesmoe.data.claims.experience import Experience
from bayesmoe.estimates.nodes.estimate import Branch, Estimate
from bayesmoe.forecasts.draws import Draws
from bayesmoe.forecasts.mixture_draws import log_likelihoods, read_observed
from bayesmoe.numerics.arrays import Array, batches
from bayesmoe.numerics.vectorised import normalise


class LogLikelihoods(Protocol):
    """Gives some policies' log-likelihoods, (draws, policies)."""

    def __call__(self, given_covariates: bool) -> Array:
        """With `given_covariates`, a cluster-weighted model leaves out their own density."""


#: Sums log-likelihoods up over the draws, as (values, policies).
type Reduction = Callable[[LogLikelihoods], Array]

#: A log-likelihood within this of 0 is of a row that says nothing: it has no exposure or value.
UNINFORMATIVE = 1e-10
_POLICIES_AT_ONCE = 2000  # bounds the memory, for policies that have several rows


def by_policy(
    branch: Branch, policies: int, reduce: Reduction, values: int, task: str = "Forecasting"
) -> Array:
    """What `reduce` makes of each policy's log-likelihood in one part, (`values`, `policies`).

    A policy's is the sum over its rows, such as its claims. One with no row gets zeros.
    """
    draws = branch.leaf.draws
    frame = branch.rows.frame
    result = np.zeros((values, policies))
    alone = np.bincount(branch.owner, minlength=policies)[branch.owner] == 1
    rows = read_observed(draws, frame if alone.all() else frame[alone])

    def work(span: slice) -> Array:
        return reduce(lambda given_covariates: log_likelihoods(rows, span, given_covariates))

    result[:, branch.owner[alone]] = rows.gathered(work, values, task=task)

    shared = np.flatnonzero(~alone)
    shared = shared[np.argsort(branch.owner[shared], kind="stable")]
    owners, starts = np.unique(branch.owner[shared], return_index=True)
    ends = np.append(starts, len(shared))
    for span in batches(len(owners), _POLICIES_AT_ONCE):
        theirs = frame.iloc[shared[ends[span.start] : ends[span.stop]]]
        result[:, owners[span]] = reduce(_summed(draws, theirs, starts[span] - starts[span.start]))
    return result


def _summed(draws: Draws, frame: pd.DataFrame, starts: Array) -> LogLikelihoods:
    """The log-likelihoods of policies whose rows stand together in `frame`, from `starts` on."""
    rows = read_observed(draws, frame)

    def summed(given_covariates: bool) -> Array:
        of_rows = rows.by_row(log_likelihoods(rows, slice(None), given_covariates))
        return np.add.reduceat(of_rows, starts, axis=1)

    return summed


def log_mean(logs: Array) -> Array:
    """The log of the mean of exp(`logs`) over the first axis."""
    return normalise(logs, 0)[1] - np.log(len(logs))


def log_density(estimate: Estimate, policies: Experience, given_covariates: bool) -> Array:
    """Each observed policy's log-likelihood; from draws, its log predictive density."""
    cases = [
        np.log(share) + log_density(member, rows, given_covariates)
        for share, member, rows in estimate.mixed_cases(policies)
    ]
    if cases:
        return special.logsumexp(cases, axis=0)

    def predictive(log_likelihoods: LogLikelihoods) -> Array:
        return log_mean(log_likelihoods(given_covariates))[None]

    # The parts' posteriors are independent, so their predictive densities multiply.
    branches = estimate.branches(policies)
    by_part = (by_policy(branch, len(policies), predictive, values=1)[0] for branch in branches)
    return np.asarray(sum(by_part))


def pointwise(estimate: Estimate, policies: Experience) -> Array:
    """Each observed policy's log-likelihood under every draw, (draws, policies)."""

    def every_draw(log_likelihoods: LogLikelihoods) -> Array:
        return log_likelihoods(given_covariates=False)

    branches = estimate.branches(policies)
    draws = len(estimate.draws)
    by_part = (by_policy(branch, len(policies), every_draw, values=draws) for branch in branches)
    return np.asarray(sum(by_part))
