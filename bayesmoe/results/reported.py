"""Claims that were recorded only inside a window, and the ground-up count behind them."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array
from bayesmoe.data.columns import numbers, with_columns
from bayesmoe.errors import ModelError
from bayesmoe.schema.observations import window

_REPORTED = "share reported"  # stands in for the exposure of a count that has none
_THINNED_ROWS = 2000  # policies over which each draw's share of reported claims is averaged


def _reported(severity: Any, policies: pd.DataFrame) -> Array:
    """The share of each policy's claims that fall in their window, (draws, rows)."""
    (response,) = severity.model.responses.values()
    if response.averaged:
        raise ModelError(
            "A mean of claims does not say which were reported. Pass the `claims` themselves."
        )
    low, high = window(policies, response)
    sizes = severity.predict(policies)
    inside = sizes.cdf(high, draws=True) - sizes.cdf(np.nextafter(low, -np.inf), draws=True)
    return inside.to_numpy().reshape(-1, len(policies))


def as_reported(frequency: Any, severity: Any, policies: pd.DataFrame) -> tuple[Any, pd.DataFrame]:
    """The count's model and rows, with exposures cut to the share of claims that is reported."""
    if "truncated" not in next(iter(severity.model.responses.values())).options:
        return frequency, policies
    ((count, response),) = frequency.responses.items()
    for expert in response.listed:
        expert.bind(dict.fromkeys(expert.settings, 0.5)).thinned(1.0)
    name = response.exposure or _REPORTED
    years = numbers(policies, name) if response.exposure and name != _REPORTED else 1.0
    thinned = with_columns(policies, {name: years * _reported(severity, policies)[0]})
    return frequency.replace(responses={count: replace(response, exposure=name)}), thinned


def log_factors(frequency: Any, severity: Any, drawn: Any, policies: pd.DataFrame) -> Array:
    """For each draw of the severity: one that hides more claims must have more of them."""
    some = policies.iloc[:: len(policies) // _THINNED_ROWS + 1]
    ground_up = frequency.premium(some)["estimate"].to_numpy()
    return np.log(_reported(severity, some) @ ground_up / (_reported(drawn, some) @ ground_up))
