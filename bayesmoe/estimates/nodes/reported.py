"""Claims that were recorded only inside a window, and the ground-up count behind them.

The count's model is of all claims. Its fit sees only those reported, so each policy's exposure is
cut to the share of its claims that the severity puts inside its window.
"""

from dataclasses import replace

import numpy as np

from bayesmoe.data.claims.experience import Experience
from bayesmoe.data.columns.checked import has_column, numbers
from bayesmoe.experts import Expert
from bayesmoe.forecasts.cover import Cover
from bayesmoe.forecasts.draws import Draws
from bayesmoe.forecasts.pair_draws import reported_shares
from bayesmoe.forecasts.row_losses import RowLosses
from bayesmoe.likelihood.description.description import Description
from bayesmoe.likelihood.description.pair import Pair
from bayesmoe.numerics.arrays import Array

_SHARE_COLUMN = "share reported"  # stands in for the exposure of a count that has none
_SAMPLED_POLICIES = 2000  # over which each draw's share of reported claims is averaged


def _require_thinnable(expert: Expert) -> None:
    """Refuse a count whose reported claims do not tell of the others. The expert says why."""
    with_any_values = expert.bind(dict.fromkeys(expert.settings, 0.5))
    with_any_values.thinned(1.0)


def reported_frequency(pair: Pair) -> Description:
    """The count's model, with a column of exposures to cut if it had none."""
    response = pair.frequency.responses[pair.count]
    for expert in response.listed:
        _require_thinnable(expert)
    exposed = replace(response, exposure=response.exposure or _SHARE_COLUMN)
    return pair.frequency.replace(responses={pair.count: exposed})


def with_reported_exposure(pair: Pair, severity: Draws, policies: Experience) -> Experience:
    """The policies with their exposures cut, under a severity's one θ."""
    name = pair.frequency.responses[pair.count].exposure
    shares = reported_shares(pair, severity, policies.frame)[0]
    if name is None:
        return policies.with_columns({_SHARE_COLUMN: shares})
    are_quotes = not has_column(policies.frame, pair.count)
    if are_quotes and not has_column(policies.frame, name):  # each is then of one period
        return policies.with_columns({name: shares})
    return policies.with_columns({name: numbers(policies.frame, name) * shares})


def log_count_factors(
    pair: Pair,
    frequency: Draws,
    severity_at_mode: Draws,
    severity_draws: Draws,
    policies: Experience,
) -> Array:
    """For each of the `severity_draws`, the log of a factor on the number of claims.

    `frequency` was fitted under `severity_at_mode`. A draw that hides more of the claims than that
    does must have more of them.
    """
    step = len(policies) // _SAMPLED_POLICIES + 1
    some = policies.frame.iloc[::step]
    ground_up = RowLosses(frequency, some, Cover((pair.count,))).estimates()
    claims = ground_up * policies.weights[::step]
    fitted_reported = reported_shares(pair, severity_at_mode, some) @ claims
    return np.log(fitted_reported / (reported_shares(pair, severity_draws, some) @ claims))
