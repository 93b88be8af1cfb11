"""Claims that were recorded only inside a window, and the ground-up count behind them.

The count's model is of all claims. Its fit sees only those reported, so each policy's exposure is
cut to the share of its claims that the severity puts inside its window.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array
from bayesmoe.data.columns import has_column, numbers
from bayesmoe.data.experience import Experience
from bayesmoe.errors import ModelError
from bayesmoe.forecast.cover import Cover
from bayesmoe.forecast.draws import Draws
from bayesmoe.forecast.measures import Forecast
from bayesmoe.forecast.row_losses import RowLosses
from bayesmoe.schema.observations import window
from bayesmoe.spec.description import Description
from bayesmoe.spec.pair import Pair

_SHARE_COLUMN = "share reported"  # stands in for the exposure of a count that has none
_SAMPLED_POLICIES = 2000  # over which each draw's share of reported claims is averaged


def _reported_shares(pair: Pair, severity: Draws, policies: pd.DataFrame) -> Array:
    """The share of each policy's claims that fall in its window, (draws, policies)."""
    if pair.size.averaged:
        raise ModelError(
            "A mean of claims does not say which were reported. Pass the `claims` themselves."
        )
    low, high = window(policies, pair.size)
    sizes = Forecast(RowLosses(severity, policies, Cover((pair.amount,))))
    inside = sizes.cdf(high, draws=True) - sizes.cdf(np.nextafter(low, -np.inf), draws=True)
    return inside.to_numpy().reshape(len(severity), len(policies))


def reported_frequency(pair: Pair) -> Description:
    """The count's model, with a column of exposures to cut if it had none."""
    response = pair.frequency.responses[pair.count]
    for expert in response.listed:  # an expert that cannot be thinned says so here
        expert.bind(dict.fromkeys(expert.settings, 0.5)).thinned(1.0)
    exposed = replace(response, exposure=response.exposure or _SHARE_COLUMN)
    return pair.frequency.replace(responses={pair.count: exposed})


def with_reported_exposure(pair: Pair, severity: Draws, policies: Experience) -> Experience:
    """The policies with their exposures cut, under a severity's one θ."""
    name = pair.frequency.responses[pair.count].exposure
    shares = _reported_shares(pair, severity, policies.frame)[0]
    if name is None:
        return policies.with_columns({_SHARE_COLUMN: shares})
    are_quotes = not has_column(policies.frame, pair.count)
    if are_quotes and not has_column(policies.frame, name):  # each is then of one period
        return policies.with_columns({name: shares})
    return policies.with_columns({name: numbers(policies.frame, name) * shares})


def log_count_factors(
    pair: Pair, frequency: Draws, severity: Draws, drawn: Draws, policies: Experience
) -> Array:
    """For each `drawn` severity, the log of a factor on the number of claims.

    `frequency` was fitted under the one θ of `severity`. A draw that hides more of the claims than
    that does must have more of them.
    """
    step = len(policies) // _SAMPLED_POLICIES + 1
    some = policies.frame.iloc[::step]
    ground_up = RowLosses(frequency, some, Cover((pair.count,))).estimates()
    claims = ground_up * policies.weights[::step]
    fitted_reported = _reported_shares(pair, severity, some) @ claims
    return np.log(fitted_reported / (_reported_shares(pair, drawn, some) @ claims))
