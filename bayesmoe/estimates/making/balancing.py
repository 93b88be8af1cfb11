"""Setting the level of a fit so that its premiums add up to the losses that it was fitted to.

A Poisson fit does that by itself. A discounted count and an `AutoModel` do not, so they are moved
afterwards. Their total is then as uncertain as the losses', and their draws say so.
"""

from dataclasses import replace

import numpy as np

from bayesmoe.data.claims.experience import Experience, Path
from bayesmoe.data.columns.checked import numbers
from bayesmoe.errors import DataError, already_checked
from bayesmoe.estimates.making.scoring import scored
from bayesmoe.estimates.nodes.estimate import Estimate, MixtureEstimate
from bayesmoe.estimates.nodes.pair import SEVERITY, Pair
from bayesmoe.estimates.nodes.perils import PerilEstimate
from bayesmoe.estimates.nodes.record import Balance
from bayesmoe.experts import Spliced
from bayesmoe.forecasts import targets as recorded
from bayesmoe.forecasts.cover import Cover, LayerTerms
from bayesmoe.forecasts.row_losses import RowLosses
from bayesmoe.forecasts.targets import priced_target
from bayesmoe.likelihood.parameters.layout import locations, raising_step
from bayesmoe.numerics.arrays import Array

# The policies over which ratios of totals are taken: at one θ, and for every draw.
_POLICIES_FOR_A_POINT, _POLICIES_FOR_DRAWS = 30_000, 2000


def is_count_to_balance(leaf: MixtureEstimate) -> bool:
    """Whether its one response is a count, observed whole, that is in proportion to `mean`."""
    if len(leaf.model.responses) > 1 or not leaf.model.counts:
        return False
    ((key, response),) = leaf.model.responses.items()
    means = [mean for mean in locations(leaf.layout, key) if mean.parameter.name == "mean"]
    in_every_expert = len(means) == len(leaf.layout.components_of(key))
    has_level = all(any(mean.design.ones) for mean in means)
    has_hurdle = any(expert.hurdle and expert.discrete for expert in response.listed)
    return in_every_expert and has_level and not (has_hurdle or response.incomplete)


def _has_tail(leaf: MixtureEstimate) -> bool:
    return isinstance(leaf.model.responses[leaf.model.outcomes[0]].experts, Spliced)


def _scaling_step(leaf: MixtureEstimate) -> Array:
    """The step in θ that multiplies its forecasts by e; or, if it has a tail, just that."""
    key = leaf.model.outcomes[0]
    if not _has_tail(leaf):
        return raising_step(leaf.layout, key)
    tail = locations(leaf.layout, key)[-1]
    step = np.zeros(leaf.layout.size)
    step[tail.intercepts] = 1 / tail.unit
    return step


def _with_leaf(estimate: Estimate, path: Path, leaf: MixtureEstimate) -> Estimate:
    return estimate.with_leaves(estimate.leaves() | {path: leaf})


def _moved(leaf: MixtureEstimate, balance: Balance) -> MixtureEstimate:
    """A point estimate under this balance, in place of any that it had."""
    mode = unbalanced(leaf).mode + balance.shift * _scaling_step(leaf)
    record = replace(leaf.record, balance=balance)
    return scored(leaf.require_training(), mode, record, leaf.other_modes)


def balance_of(estimate: Estimate) -> Balance | None:
    """The balance of this very estimate, if any. A pair's is kept in its first leaf."""
    if isinstance(estimate, PerilEstimate):  # each peril has its own
        return None
    balance = estimate.first_leaf().record.balance
    return balance if balance and balance.of == ("whole" if estimate.parts else "own") else None


def unbalanced(leaf: MixtureEstimate) -> MixtureEstimate:
    """A point estimate at the level where its search ended."""
    balance = leaf.record.balance
    if balance is None:
        return leaf
    mode = leaf.mode - balance.shift * _scaling_step(leaf)
    return replace(leaf, mode=mode, record=replace(leaf.record, balance=None))


@already_checked()
def balanced(estimate: Estimate, cap: float | None = None) -> Estimate:
    """A point estimate with its first part's level moved. Each claim counts up to any `cap`.

    If its claims have a tail, that is first scaled to give what lay above the cap.
    """
    estimate = estimate.map_leaves(unbalanced)
    policies = estimate.require_rows()
    losses = _recorded_losses(estimate, policies, cap)
    known = ~np.isnan(losses)
    total = policies.weights[known] @ losses[known]
    if not total > 0:
        return estimate
    if any(map(_has_tail, estimate.leaves().values())):
        uncapped = policies.weights[known] @ _recorded_losses(estimate, policies, None)[known]
        estimate = _with_tail_balanced(estimate, cap, uncapped / total - 1)

    premiums = RowLosses(estimate.draws, policies.frame, _cover(estimate, cap)).estimates()
    factor = total / (policies.weights[known] @ premiums[known])
    errors = np.where(known, losses - factor * premiums, 0.0)
    error = _error_of_total(policies, errors) / total
    balance = Balance(
        float(np.log(factor)), float(error), cap, "whole" if estimate.parts else "own"
    )
    path, leaf = next(iter(estimate.leaves().items()))
    return _with_leaf(estimate, path, _moved(leaf, balance))


def _with_tail_balanced(pair: Estimate, cap: float | None, excess: float) -> Estimate:
    """A pair whose claims cost that share more without the cap than with it."""
    policies = _some_of(pair.require_rows(), _POLICIES_FOR_A_POINT)
    if not excess > 0:
        raise DataError(
            f"No claim is above the threshold of {cap:,.0f}, so there is no tail to fit."
        )
    shift = float(np.log(excess / _excess(pair, policies, cap)))
    severity = _moved(pair.leaves()[SEVERITY,], Balance(shift, 0.0, cap, "tail"))
    return _with_leaf(pair, (SEVERITY,), severity)


def _some_of(policies: Experience, most: int) -> Experience:
    if len(policies) <= most:
        return policies
    return policies.take(np.random.default_rng(0).choice(len(policies), most, replace=False))


def _totals(estimate: Estimate, policies: Experience, cap: float | None) -> Array:
    """The policies' premiums, added up under each draw."""
    return RowLosses(estimate.draws, policies.frame, _cover(estimate, cap)).totals(policies.weights)


def _excess(pair: Estimate, policies: Experience, cap: float | None) -> float:
    """What the policies' claims cost above the cap, as a share of what they cost up to it."""
    return _totals(pair, policies, None).mean() / _totals(pair, policies, cap).mean() - 1


def _cover(estimate: Estimate, cap: float | None) -> Cover:
    return Cover(priced_target(estimate.model, None), per_claim=LayerTerms(limit=cap))


def _recorded_losses(estimate: Estimate, policies: Experience, cap: float | None) -> Array:
    """Each policy's loss. A claim of unknown size counts at the mean of the others."""
    model = estimate.model
    if not isinstance(model, Pair):
        return numbers(policies.frame, model.outcome_columns[0])
    sizes = policies.parts[SEVERITY]
    amounts = np.minimum(numbers(sizes.frame, model.amount), cap or np.inf)
    known = ~np.isnan(amounts)
    claims = known * recorded.claims_in(model.severity, sizes.frame, (model.amount,))
    paid = claims * np.where(known, amounts, 0.0)
    mean_claim = (sizes.weights @ paid) / (sizes.weights @ claims)
    owners = policies.owners((SEVERITY,))
    unknown = numbers(policies.frame, model.count) - np.bincount(owners, claims, len(policies))
    return np.bincount(owners, paid, len(policies)) + unknown * mean_claim


def _error_of_total(policies: Experience, errors: Array) -> float:
    """The standard error of a total, from its rows' `errors`, summed within each policyholder."""
    by_holder = np.bincount(policies.policyholders(), errors * np.sqrt(policies.weights))
    return float(np.sqrt(by_holder @ by_holder))


@already_checked()
def with_draws_balanced(drawn: Estimate, rng: np.random.Generator) -> Estimate:
    """A posterior whose mean total is its balanced fit's, and is as uncertain as the losses'."""
    balance = balance_of(drawn)
    if balance is None:
        parts = {name: with_draws_balanced(part, rng) for name, part in drawn.parts.items()}
        return drawn.with_parts(parts) if parts else drawn
    policies = _some_of(drawn.require_rows(), _POLICIES_FOR_DRAWS)
    fit = drawn.at_mode()
    cap = balance.cap
    if any(_has_tail(leaf) and not leaf.record.balance for leaf in fit.leaves().values()):
        fit = balanced(fit, cap)  # another mode than the fit's, as in a stack of modes
    for path, leaf in drawn.leaves().items():
        if _has_tail(leaf):
            shift = np.log(_excess(fit, policies, cap) / _excess(drawn, policies, cap))
            drawn = _with_leaf(
                drawn, path, leaf.with_theta(leaf.theta + shift * _scaling_step(leaf))
            )

    ratios = _totals(drawn, policies, cap) / _totals(fit, policies, cap)
    lacking = max(balance.error**2 - np.log(ratios).var(), 0.0)
    shifts = rng.normal(0, np.sqrt(lacking), len(ratios))
    shifts -= np.log(np.mean(ratios * np.exp(shifts)))
    path, leaf = next(iter(drawn.leaves().items()))
    theta = leaf.theta + shifts.reshape(*leaf.theta.shape[:2], 1) * _scaling_step(leaf)
    return _with_leaf(drawn, path, leaf.with_theta(theta))
