"""What limits and deductibles are worth, and how a layer's cost compares with its forecast."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array
from bayesmoe.data.columns import numbers
from bayesmoe.data.experience import Experience
from bayesmoe.distributions.totals import Aggregate
from bayesmoe.errors import ModelError, warn
from bayesmoe.forecast.summary import Summary
from bayesmoe.forecast.targets import ResponseName, names_of
from bayesmoe.portfolio.total_loss import predictive_interval
from bayesmoe.pricing.policies import Policies
from bayesmoe.spec.pair import Pair
from bayesmoe.tree.estimate import Estimate

_ROWS = 10_000  # ratios of a book's totals have settled to about 0.1% by then


def _in_layer(book: Policies, low: float, width: float, per_claim: bool) -> Policies:
    return replace(book, cover=book.cover.with_layer(low, width, per_claim))


def _amounts(name: str, values: Sequence[float]) -> list[float]:
    try:
        amounts = sorted({float(value) for value in values})
    except (TypeError, ValueError):
        amounts = [np.nan]
    if not all(amount >= 0 for amount in amounts):
        raise ModelError(f"`{name}` is a list of amounts from 0, not {values!r}.")
    return amounts


def factors(
    book: Policies, limits: Sequence[float], deductibles: Sequence[float], interval: float
) -> pd.DataFrame:
    """See `Fit.layers`."""
    limits, deductibles = _amounts("limits", limits), _amounts("deductibles", deductibles)
    if not (limits or deductibles) or 0 in limits:
        raise ModelError("Give some `limits` above 0, or some `deductibles`.")
    some, summary = book.sample(_ROWS), Summary(book.estimate.draws.point, interval)

    def capped(limit: float) -> Array:
        return _in_layer(some, 0, limit, isinstance(book.target, Aggregate)).totals()

    values = [capped(limit) for limit in limits]
    whole = capped(np.inf) if deductibles else 1.0
    if np.isinf(whole).any():
        if not limits or np.isinf(limits[-1]):
            raise ModelError(
                f"The mean of {book.title} is infinite, so a deductible's credit needs a finite "
                "limit among `limits`."
            )
        warn(
            f"The mean of {book.title} is infinite under some parameters, so credits are shares "
            f"of the cost up to {limits[-1]:,.0f}.",
            UserWarning,
        )
        whole = values[-1]
    ratios = [own / values[0] for own in values] + [
        np.minimum(capped(amount) / whole, 1) for amount in deductibles
    ]
    labels = [("limit", amount) for amount in limits] + [
        ("deductible", amount) for amount in deductibles
    ]
    return summary.frame(
        summary(np.array(ratios).T), pd.MultiIndex.from_tuples(labels, names=["kind", "amount"])
    )


def actual_by_layer(
    estimate: Estimate,
    experience: Experience,
    response: ResponseName,
    edges: Sequence[float],
    interval: float,
) -> pd.DataFrame:
    """See `Fit.actual_by_layer`. The `experience` is split into the rows of each part."""
    book = Policies.of(estimate, experience, response)
    model = estimate.model
    of_single_claims = isinstance(model, Pair) and not model.size.averaged
    if not (of_single_claims and isinstance(model, Pair) and model.amount in names_of(book.target)):
        observed = book.observed()
        return _compared(observed, observed.losses, observed.weights, edges, False, interval)
    observed = book.observed()
    if not isinstance(book.target, Aggregate):
        severity, claims = estimate.holder_of(model.amount, experience)
        return actual_by_layer(severity, claims, model.amount, edges, interval)
    claims = estimate.holder_of(model.amount, experience.where(book.is_observed))[1]
    amounts = numbers(claims.frame, model.amount)
    return _compared(observed, amounts, claims.weights, edges, True, interval)


def _compared(
    book: Policies,
    amounts: Array,
    weights: Array,
    edges: Sequence[float],
    per_claim: bool,
    interval: float,
) -> pd.DataFrame:
    """Each layer's cost in `amounts`, the recorded claims or the rows' losses, and its forecast."""
    ends, rows = _amounts("edges", [0, *edges, np.inf]), []
    for low, high in pairwise(ends):
        layer = _in_layer(book, low, high - low, per_claim)
        forecast = predictive_interval(layer.forecast(book.draws), book.weights, interval)
        rows.append([weights @ np.clip(amounts - low, 0, high - low), *forecast])
    return pd.DataFrame(
        rows,
        pd.IntervalIndex.from_breaks(ends, name="layer"),
        ["actual", "expected", "lower", "upper"],
    )
