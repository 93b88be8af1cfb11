"""Leave-one-out cross-validation (LOO) by policy, and the stacking weights that it gives."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np
from scipy import optimize, special

from bayesmoe.data.claims.experience import Experience, matching_order
from bayesmoe.data.columns.checked import describe_rows
from bayesmoe.errors import DataError, ModelError, warn
from bayesmoe.estimates.checks.comparable import require_fitted_rows
from bayesmoe.estimates.checks.densities import LogLikelihoods, by_policy, log_mean
from bayesmoe.estimates.nodes.estimate import Estimate, MixtureEstimate
from bayesmoe.estimates.nodes.stack import LEAST_WEIGHT, StackEstimate, shared_columns
from bayesmoe.estimates.nodes.training import informative
from bayesmoe.inference.sampling.psis import leave_one_out
from bayesmoe.numerics.arrays import Array
from bayesmoe.numerics.vectorised import normalise

if TYPE_CHECKING:
    from arviz_stats.utils import ELPDData

_MOST_VALUES = 100_000_000  # 800 MB of floats
_LEAST_DRAWS = 25  # for a tail of five to fit a Pareto distribution to
_LARGEST_GOOD_K = 0.7  # Vehtari et al. 2024, as is the bound for few draws in `good_k`

# LOO takes seconds to minutes, and `loo`, `compare` and `stack` all ask for it.
_KNOWN: WeakKeyDictionary[Estimate, dict[bool, "LeftOut"]] = WeakKeyDictionary()


@dataclass(frozen=True)
class LeftOut:
    """The scores of some policies, each an array with a value for every one of the `rows`.

    Attributes:
        elpd: The log predictive density with the policy left out.
        within: The same with it left in.
        pareto_k: The Pareto shape of the tail of its importance ratios.
    """

    elpd: Array
    within: Array
    pareto_k: Array
    rows: Experience
    draws: int

    @classmethod
    def mixed(cls, members: Sequence["LeftOut"], weights: Array) -> "LeftOut":
        """The scores of a weighted mixture of forecasters, from theirs on the same rows."""
        shares = weights[:, None]
        heard = [member for member, weight in zip(members, weights) if weight >= LEAST_WEIGHT]
        return replace(
            members[0],
            elpd=special.logsumexp([member.elpd for member in members], axis=0, b=shares),
            within=special.logsumexp([member.within for member in members], axis=0, b=shares),
            pareto_k=np.max([member.pareto_k for member in heard], axis=0),
        )

    @property
    def good_k(self) -> float:
        """The largest Pareto k at which PSIS is reliable with this many draws."""
        return min(1 - 1 / np.log10(self.draws), _LARGEST_GOOD_K)

    def warn_of_influence(self) -> bool:
        """Warns of the rows whose Pareto k is too high, and says whether there are any."""
        high = self.pareto_k > self.good_k
        if high.any():
            rows = describe_rows(self.rows.frame.index, high)
            warn(
                f"The Pareto k is above {self.good_k:.2f} in {rows}, so LOO is unreliable there. "
                "They are influential: check them, or use cross_validate.",
                UserWarning,
            )
        return bool(high.any())

    def elpd_data(self) -> "ELPDData":
        """The scores as ArviZ's result, in which a row of weight 3 is three observations."""
        import xarray as xr
        from arviz_stats.utils import ELPDDataLOO

        copies = copies_of(self.rows)
        elpd = np.repeat(self.elpd, copies)
        labels = self.rows.frame.index.to_flat_index().repeat(copies)
        coords = {"row": np.arange(len(elpd)), "label": ("row", labels.to_numpy())}
        return ELPDDataLOO(
            elpd=float(elpd.sum()),
            se=float(np.sqrt(len(elpd) * elpd.var(ddof=1))),
            p=float(self.rows.weights @ (self.within - self.elpd)),
            n_samples=self.draws,
            n_data_points=len(elpd),
            scale="log",
            warning=self.warn_of_influence(),
            good_k=self.good_k,
            elpd_i=xr.DataArray(elpd, coords, "row", "elpd_i"),
            pareto_k=xr.DataArray(np.repeat(self.pareto_k, copies), coords, "row", "pareto_k"),
        )


def copies_of(rows: Experience) -> Array:
    """The rows' weights as integer numbers of observations."""
    if np.any(rows.weights % 1) or rows.weights.sum() > _MOST_VALUES:
        raise DataError(f"LOO needs whole-number weights that add up to at most {_MOST_VALUES:,}.")
    return rows.weights.astype(int)


def require_small(draws: int, rows: Experience) -> None:
    """Refuse a log-likelihood of every observation and draw that would not fit in memory."""
    if draws * copies_of(rows).sum() > _MOST_VALUES:
        raise ModelError(
            f"log_likelihood=True would hold over {_MOST_VALUES:,} values. Use `posterior.loo()`."
        )


def require_in_memory(estimate: Estimate) -> None:
    """Refuse an estimate that holds only a sample of its rows."""
    if any(leaf.require_training().cluster for leaf in estimate.leaves().values()):
        raise ModelError("LOO needs the rows in memory. Compare Dask fits by BIC.")


def leave_out(estimate: Estimate, given_covariates: bool = True) -> LeftOut:
    """PSIS-LOO of a posterior that holds its fitted rows.

    With `given_covariates`, a cluster-weighted model is scored on its responses alone.
    """
    if isinstance(estimate, StackEstimate):
        return LeftOut.mixed(side_by_side(estimate.members, given_covariates), estimate.weights)
    known = _KNOWN.setdefault(estimate, {})
    if given_covariates not in known:
        known[given_covariates] = _leave_out_of_parts(estimate, given_covariates)
    return known[given_covariates]


def side_by_side(estimates: Sequence[Estimate], given_covariates: bool = True) -> list[LeftOut]:
    """The scores of several posteriors of the same rows, all in the first one's order of them."""
    scores = [leave_out(estimate, given_covariates) for estimate in estimates]
    rows = scores[0].rows
    columns = shared_columns(estimates, [score.rows for score in scores])
    ordered = []
    for score in scores:
        order = matching_order(rows, score.rows, columns)
        elpd, within, pareto_k = score.elpd[order], score.within[order], score.pareto_k[order]
        ordered.append(LeftOut(elpd, within, pareto_k, rows, score.draws))
    return ordered


def _leave_out_of_parts(estimate: Estimate, given_covariates: bool) -> LeftOut:
    """Each policy's scores, summed over the parts, whose posteriors are independent."""
    for leaf in estimate.leaves().values():
        method = leaf.diagnostics.method
        if method in ("bootstrap", "prior"):  # their importance ratios would mean nothing
            raise ModelError(f"LOO needs posterior draws, and these are {method} draws.")
    if len(estimate.draws) < _LEAST_DRAWS:
        raise ModelError(f"LOO needs at least {_LEAST_DRAWS} draws, not {len(estimate.draws)}.")
    require_in_memory(estimate)
    require_fitted_rows(estimate)

    policies = informative(estimate.model, estimate.require_rows())
    elpd = np.zeros(len(policies))
    within = np.zeros(len(policies))
    pareto_k = np.full(len(policies), -np.inf)
    for branch in estimate.branches(policies):
        conditional = given_covariates and bool(branch.leaf.model.covariates)
        reduce = partial(_smoothed, _relative_efficiency(branch.leaf), conditional)
        part_elpd, part_within, part_k = by_policy(
            branch, len(policies), reduce, values=3, task="Leaving rows out"
        )
        elpd += part_elpd
        within += part_within
        pareto_k[branch.owner] = np.maximum(pareto_k, part_k)[branch.owner]
    return LeftOut(elpd, within, pareto_k, policies, len(estimate.draws))


def _relative_efficiency(leaf: MixtureEstimate) -> float:
    """The mean effective sample size of the entries of θ, over the number of draws."""
    from arviz_stats.base import array_stats

    varying = np.moveaxis(leaf.theta[..., np.ptp(leaf.theta, axis=(0, 1)) > 0], -1, 0)
    if leaf.draws.chains == 1 or not len(varying):
        return 1.0
    return float(np.mean(array_stats.ess(varying, method="mean"))) / len(leaf.draws)


def _smoothed(efficiency: float, given_covariates: bool, log_likelihoods: LogLikelihoods) -> Array:
    """Some policies' left-out and within-sample log densities and Pareto k, (3, policies).

    Leaving a row out removes its covariates' density too, whatever is scored.
    """
    joint = log_likelihoods(given_covariates=False)
    elpd, pareto_k = leave_one_out(joint, efficiency)
    if not given_covariates:
        return np.array([elpd, log_mean(joint), pareto_k])
    of_responses = log_likelihoods(given_covariates=True)
    # p(y | x, the rest) = E[1 / p(x)] / E[1 / p(x, y)], so each part is smoothed on its own.
    of_covariates = leave_one_out(joint - of_responses, efficiency)[0]
    return np.array([elpd - of_covariates, log_mean(of_responses), pareto_k])


def stacking_weights(posteriors: Sequence[Estimate]) -> Array:
    """The weights with the best LOO score (Yao et al. 2018), of posteriors of the same rows."""
    if len({posterior.model.totals for posterior in posteriors}) > 1:
        raise ModelError(
            "Some of these read a policy's amount as its total, and others as its mean claim. "
            "Fit them all with the same `totals`."
        )
    scores = side_by_side(posteriors)
    row_weights = scores[0].rows.weights
    log_densities = np.array([score.elpd for score in scores])  # (members, rows)
    densities = normalise(log_densities, 0)[0]  # each row's scale changes no weight

    def loss_and_gradient(logits: Array) -> tuple[float, Array]:
        weights = special.softmax(logits)
        mixed = weights @ densities
        gradient = weights * (row_weights.sum() - densities @ (row_weights / mixed))
        return -row_weights @ np.log(mixed), gradient

    best = optimize.minimize(loss_and_gradient, np.zeros(len(densities)), jac=True, method="BFGS")
    weights = special.softmax(best.x)
    LeftOut.mixed(scores, weights).warn_of_influence()
    return weights
