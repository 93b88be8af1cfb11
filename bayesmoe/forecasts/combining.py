"""Mixing the forecasts of several cases, such as perils or scenarios."""

from collections.abc import Sequence
from dataclasses import replace

from bayesmoe.experts.distributions.mixture import Mixture
from bayesmoe.forecasts.conditional import Conditional
from bayesmoe.forecasts.cover import Cover
from bayesmoe.forecasts.request import ForecastRequest
from bayesmoe.forecasts.targets import count_behind, exposure_column, names_of
from bayesmoe.likelihood.description.model import Model
from bayesmoe.numerics.arrays import Array


def counting(model: Model, request: ForecastRequest) -> ForecastRequest | None:
    """If a claim's size is asked for, the request for the number of such claims in a period of 1.

    A claim is likelier to come from a case that has many, so cases weigh by that number.
    """
    names = names_of(request.cover.target)
    count = count_behind(model, names[0]) if len(names) == 1 else None
    if count is None:
        return None
    period = 1.0 if exposure_column(model, (count,)) else None
    return replace(request, cover=Cover((count,), period))


def expected_claims(counts: Conditional, theta: Array, count: str) -> Array:
    """The mean of a count, (draws, 1, rows)."""
    return counts.forecast(theta, (count,)).cumulants(1)[0]


def mixed(weights: Sequence[Array], losses: Sequence[Mixture]) -> Mixture:
    """The mixture of some losses, in proportion to their weights, (draws or 1, 1, rows or 1)."""
    total = sum(weights)
    return Mixture(
        [
            (weight / total * of_classes, part)
            for weight, loss in zip(weights, losses)
            for of_classes, part in loss.components
        ]
    )
