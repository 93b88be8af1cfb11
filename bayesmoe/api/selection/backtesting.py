"""Validation out of time: each of the last periods, forecast from those before it."""

from typing import Unpack

import numpy as np
import pandas as pd

from bayesmoe.api.models.auto.model import AutoModel
from bayesmoe.api.models.choosing import Chooser
from bayesmoe.api.selection.scores import scores_of
from bayesmoe.api.selection.validation import prepared
from bayesmoe.data.claims.periods import periods_of
from bayesmoe.data.columns.checked import UserTable
from bayesmoe.errors import DataError, each_warning_once, require_count
from bayesmoe.estimates.checks.verdicts import warn_if_unconverged
from bayesmoe.estimates.making.fitting import FitOptions, fit_model
from bayesmoe.forecasts.targets import ResponseName
from bayesmoe.likelihood.description.model import Model
from bayesmoe.likelihood.description.reading import PolicyKey, Reading
from bayesmoe.numerics.progress import progress
from bayesmoe.numerics.seeds import Seed


@each_warning_once()
def backtest(
    model: Model | AutoModel,
    data: UserTable,
    by: str,
    periods: int = 1,
    *,
    response: ResponseName = None,
    weights: str | None = None,
    seed: Seed = 0,
    claims: UserTable | None = None,
    key: PolicyKey = None,
    **reading: Unpack[Reading],
) -> pd.DataFrame:
    """`score` each of the last periods, from a fit to those before it. Returns a row per period.

    No fit sees a policy or a claim of its own period or a later one. So an ordinary factor refuses
    a level that is new there, where a pooled one prices it. Earlier claims count as the table has
    them, with any payments that were made since.

    Args:
        model: Any model. An `AutoModel` chooses afresh each time.
        data: The policies of all the periods.
        by: Their column of periods: numbers, such as years, or dates, which go by calendar year.
        periods: How many of the last are scored.
        response: As in `score`.
        weights: A column of frequency weights.
        seed: For each fit, and for its scores.
        claims: The claims of all the periods.
        key: As in the model's `fit`.
        reading: Its other keywords for reading the tables, such as `date` and `period`.
    """
    require_count("`periods`", periods)
    to_fit, policies = prepared(model, data, claims, weights, key, reading)
    policies = policies.where(policies.weights > 0)
    times = periods_of(policies.frame, by)
    distinct = np.unique(times)
    if len(distinct) <= periods:
        raise DataError(
            f"{by} has {len(distinct)} periods, so the last {periods} leave none to fit."
        )

    options = FitOptions(seed=seed)
    scores = {}
    with progress("Backtesting", periods) as tick:
        for period in distinct[-periods:].tolist():
            earlier = policies.where(times < period)
            if isinstance(to_fit, Chooser):
                estimate = to_fit.estimate(earlier, options)
            else:
                estimate = fit_model(to_fit, earlier, options)
            warn_if_unconverged(estimate)
            label = int(period) if period % 1 == 0 else period
            scores[label] = scores_of(estimate, policies.where(times == period), seed, response)
            tick()
    return pd.DataFrame.from_dict(scores, orient="index").rename_axis(by)
