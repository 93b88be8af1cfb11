"""Setting results side by side: to rank them, to pool them, or against the premiums in force."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import pandas as pd

from bayesmoe.api.results.kinds import Fit, Posterior, Stack
from bayesmoe.api.results.rating import as_current
from bayesmoe.api.results.result import Result, estimate_of
from bayesmoe.data.columns.checked import UserTable
from bayesmoe.errors import ModelError
from bayesmoe.estimates.checks import loo
from bayesmoe.estimates.checks.comparable import require_comparable, require_fitted_rows
from bayesmoe.estimates.nodes.criteria import criteria_of
from bayesmoe.estimates.nodes.estimate import Estimate
from bayesmoe.forecasts.targets import ResponseName
from bayesmoe.numerics.seeds import Seed
from bayesmoe.ratemaking.pricing import challenging
from bayesmoe.ratemaking.pricing.challenging import Challenge, CurrentPremiums
from bayesmoe.ratemaking.pricing.policies import Policies

#: Results by name, or in a list.
type Named[R] = Mapping[Any, R] | Sequence[R]


def _by_name[R](results: Named[R]) -> dict[Hashable, R]:
    """The results of a dict by their names, and those of a list by their positions."""
    if isinstance(results, Mapping):
        named = dict(results)
    else:
        named = {} if isinstance(results, Result) else dict(enumerate(results))
    if not named or not all(isinstance(result, Result) for result in named.values()):
        raise ModelError("Expected fits or posteriors, in a dict by name or in a list.")
    return named


def _comparable(
    results: Mapping[Hashable, Result],
    data: UserTable | None,
    claims: UserTable | None,
    weights: str | None,
) -> dict[Hashable, Estimate]:
    """The estimates of results that were fitted to the same rows, holding any that are given."""
    estimates = {name: estimate_of(result) for name, result in results.items()}
    require_comparable(estimates)
    return {name: found.with_user_rows(data, claims, weights) for name, found in estimates.items()}


def compare(
    results: Named[Fit | Posterior],
    data: UserTable | None = None,
    weights: str | None = None,
    *,
    claims: UserTable | None = None,
) -> pd.DataFrame:
    """Rank results that were fitted to the same rows and responses, best first.

    Posteriors get ArviZ's LOO table, and fits their AIC, BIC and ICL. A cluster-weighted model is
    scored on its responses given the covariates; only fits that all model the same covariates are
    compared on the joint likelihood. `data`, with any `claims`, is needed only for posteriors
    loaded from files.
    """
    estimates = _comparable(_by_name(results), data, claims, weights)
    points = {estimate.is_point for estimate in estimates.values()}
    if len(points) > 1:
        raise ModelError("Compare posteriors with posteriors, or fits with fits (`posterior.map`).")
    if points == {False}:
        import arviz_stats

        scores = loo.side_by_side(list(estimates.values()))
        elpds = {name: score.elpd_data() for name, score in zip(estimates, scores)}
        return arviz_stats.compare(elpds, round_to="none")

    if data is not None:
        for name, estimate in estimates.items():
            require_fitted_rows(estimate, name)
    modelled_covariates = {frozenset(fit.model.covariate_columns) for fit in estimates.values()}
    given_covariates = len(modelled_covariates) > 1
    rows = [asdict(criteria_of(fit, given_covariates)) for fit in estimates.values()]
    table = pd.DataFrame(rows, list(estimates))
    return table.assign(bic_diff=table["bic"] - table["bic"].min()).sort_values("bic")


def stack(
    posteriors: Named[Posterior],
    data: UserTable | None = None,
    weights: str | None = None,
    *,
    claims: UserTable | None = None,
) -> Stack:
    """Pool posteriors of the same rows, with the weights that give the best LOO score.

    `data`, with its `weights` and any `claims`, is needed only for posteriors loaded from files.
    """
    members = _by_name(posteriors)
    if not all(isinstance(member, Posterior) for member in members.values()):
        raise ModelError("Only posteriors can be stacked. Call `sample` on each fit.")
    estimates = _comparable(members, data, claims, weights)
    return Stack(members, loo.stacking_weights(list(estimates.values())))


def challenge(
    result: Fit | Posterior,
    current: Fit | Posterior | CurrentPremiums,
    policies: UserTable,
    response: ResponseName = None,
    *,
    claims: UserTable | None = None,
    weights: str | None = None,
    interval: float = 0.95,
    seed: Seed = 0,
) -> Challenge:
    """Set a result's pure premiums against the current ones, on policies that neither saw.

    Args:
        result: The challenger.
        current: Another result or a `Tariff`; or a column of each row's premium for its own period,
            which is scaled to the challenger's total, since it holds expenses and profit.
        policies: With their recorded losses. Rows with none, or no exposure, are not scored.
        response: As in `predict`.
        claims: For a `FrequencySeverity` result, the policies' claims.
        weights: A column of frequency weights.
        interval: The share of resampled books between `lower` and `upper`.
        seed: For that resampling.
    """
    estimate = estimate_of(result)
    book = Policies.of(estimate, estimate.split_if_claims(policies, claims, weights), response)
    return challenging.challenge(book, as_current(current), interval, seed)
