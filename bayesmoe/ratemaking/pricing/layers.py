"""What limits and deductibles are worth, and how a layer's cost compares with its forecast."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from bayesmoe.data.claims.experience import Experience
from bayesmoe.data.columns.checked import numbers
from bayesmoe.errors import ModelError, warn
from bayesmoe.estimates.nodes.estimate import Estimate
from bayesmoe.estimates.nodes.pair import SEVERITY, Pair
from bayesmoe.experts.distributions.totals import Aggregate
from bayesmoe.forecasts.portfolio.portfolio import predictive_interval
from bayesmoe.forecasts.summary import Summary
from bayesmoe.forecasts.targets import ResponseName, names_of
from bayesmoe.likelihood.description.model import CountAndSize
from bayesmoe.numerics.arrays import Array
from bayesmoe.ratemaking.pricing.policies import Policies

# The rows that give a cost at the mode, to about 0.1%; and those that say how the draws move it.
_ROWS_FOR_THE_MODE, _ROWS_FOR_DRAWS = 10_000, 100


def _sorted_amounts(name: str, values: Sequence[float]) -> list[float]:
    """The distinct amounts in a user's argument `name`, checked and in rising order."""
    problem = f"`{name}` is a list of amounts from 0, not {values!r}."
    try:
        amounts = sorted({float(value) for value in values})
    except (TypeError, ValueError):
        raise ModelError(problem) from None
    if not all(amount >= 0 for amount in amounts):
        raise ModelError(problem)
    return amounts


def limit_factors(
    book: Policies, limits: Sequence[float], deductibles: Sequence[float], interval: float
) -> pd.DataFrame:
    """Increased-limit factors and deductible credits, indexed by `kind` and `amount`.

    A limit's factor is its cost over that of the lowest limit. A deductible's credit is the share
    of the whole cost that lies below it.
    """
    limits = _sorted_amounts("limits", limits)
    deductibles = _sorted_amounts("deductibles", deductibles)
    if not (limits or deductibles) or 0 in limits:
        raise ModelError("Give some `limits` above 0, or some `deductibles`.")
    summary = Summary(book.estimate.draws.point, interval)
    sample = _Sample.of(book, max(filter(np.isfinite, [*limits, *deductibles]), default=np.inf))

    costs = {limit: sample.cost_up_to(limit) for limit in limits}
    ratios = {("limit", limit): cost / costs[limits[0]] for limit, cost in costs.items()}
    if deductibles:
        whole = _whole_cost(sample, costs)
        for deductible in deductibles:
            credit = sample.cost_up_to(deductible) / whole
            ratios["deductible", deductible] = np.minimum(credit, 1)
    index = pd.MultiIndex.from_tuples(list(ratios), names=["kind", "amount"])
    return summary.table(np.array(list(ratios.values())).T, index)


@dataclass(frozen=True, eq=False)
class _Sample:
    """Rows that stand for a book: `many` for the mode, and a `few` for every draw."""

    many: Policies
    few: Policies

    @classmethod
    def of(cls, book: Policies, limit: float) -> "_Sample":
        """Large risks fill the high layers, so rows are also picked by their rate."""
        if len(book.frame) <= _ROWS_FOR_DRAWS:
            return cls(book, book)
        rates = book.forecast(book.typical.thinned(1), annual=True).means().every_draw()[0]
        if np.isinf(rates).any():
            rates = np.nan_to_num(book.up_to(limit).means(book.typical, annual=True), posinf=1.0)
        return cls(book.sample(_ROWS_FOR_THE_MODE, rates), book.sample(_ROWS_FOR_DRAWS, rates))

    def cost_up_to(self, limit: float) -> Array:
        """The book's limited expected value under each draw."""
        many, few = self.many.up_to(limit), self.few.up_to(limit)
        of_many, of_few = (
            rows.forecast(rows.typical).totals(rows.weights).mean() for rows in (many, few)
        )
        return few.totals() * (of_many / of_few if 0 < of_few < np.inf else 1.0)


def _whole_cost(sample: _Sample, costs: dict[float, Array]) -> Array:
    """The cost with no limit; or if that may be infinite, the `costs` of the highest limit."""
    book = sample.few
    whole = sample.cost_up_to(np.inf)
    if not np.isinf(whole).any():
        return whole
    highest = max(costs, default=np.inf)
    if np.isinf(highest):
        raise ModelError(
            f"The mean of {book.title} is infinite, so a deductible's credit needs a finite "
            "limit among `limits`."
        )
    warn(
        f"The mean of {book.title} is infinite under some parameters, so credits are shares "
        f"of the cost up to {highest:,.0f}.",
        UserWarning,
    )
    return costs[highest]


@dataclass(frozen=True, eq=False)
class _RecordedLosses:
    """Amounts with their weights, and the `book` whose forecast they are set against.

    Attributes:
        per_claim: Whether the amounts are the claims of the book's rows, and not the rows' losses.
    """

    book: Policies
    amounts: Array
    weights: Array
    per_claim: bool


def claims_of(estimate: Estimate, policies: Experience) -> tuple[Array, Array]:
    """The amounts of some policies' claims, of every peril, and their weights.

    Where a policy lists fewer claims than it counts, those listed stand for them all.
    """
    model = estimate.model
    if not isinstance(model, Pair):
        by_peril = [
            claims_of(estimate.part(name).lead, estimate.rows_of_part(name, policies))
            for name in model.parts
        ]
        amounts, weights = map(np.concatenate, zip(*by_peril))
        return amounts, weights
    claims = estimate.rows_of_part(SEVERITY, policies)
    assert claims.owner is not None
    listed = np.bincount(claims.owner, minlength=len(policies))
    weights = policies.weights * numbers(policies.frame, model.count) / np.maximum(listed, 1)
    return numbers(claims.frame, model.amount), weights[claims.owner]


def _recorded_losses(book: Policies, experience: Experience) -> _RecordedLosses:
    """What a book's layers are taken of: single claims if it has them, or else each row's loss."""
    model = book.model
    observed = book.observed()
    # Unless single claims are priced, each row's loss is taken whole.
    if (
        isinstance(model, CountAndSize)
        and not model.size.averaged
        and model.amount in names_of(book.target)
    ):
        if isinstance(book.target, Aggregate):
            # The policies' claims, against a forecast of both their number and their size.
            policies = experience.where(book.is_observed).reweighted(observed.weights)
            return _RecordedLosses(observed, *claims_of(book.estimate, policies), per_claim=True)
        # The size alone: the claims are the rows, and only the severity forecasts them.
        severity, claims = book.estimate.part_modelling(model.amount, experience)
        observed = Policies.of(severity, claims, model.amount).observed()
    return _RecordedLosses(observed, observed.losses, observed.weights, per_claim=False)


def actual_by_layer(
    estimate: Estimate,
    experience: Experience,
    response: ResponseName,
    edges: Sequence[float],
    interval: float,
) -> pd.DataFrame:
    """Each layer's `actual` and `expected` cost, with the predictive interval of the actual.

    Layers lie between `edges`, from 0 to no limit. The `experience` is split into the rows of each
    part.
    """
    recorded = _recorded_losses(Policies.of(estimate, experience, response), experience)
    book = recorded.book
    ends = _sorted_amounts("edges", [0, *edges, np.inf])
    rows = []
    for low, high in pairwise(ends):
        width = high - low
        actual = recorded.weights @ np.clip(recorded.amounts - low, 0, width)
        cover = book.cover.with_layer(low, width, recorded.per_claim)
        losses = replace(book, cover=cover).forecast(book.draws)
        rows.append([actual, *predictive_interval(losses, book.weights, interval)])
    index = pd.IntervalIndex.from_breaks(ends, name="layer")
    return pd.DataFrame(rows, index, ["actual", "expected", "lower", "upper"])
