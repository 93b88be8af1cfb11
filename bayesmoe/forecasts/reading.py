"""Reading and checking the columns that one mixture needs for a forecast."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayesmoe.data.columns.checked import with_columns
from bayesmoe.data.columns.rows import Observations
from bayesmoe.errors import ModelError, Problems
from bayesmoe.experts.distributions.totals import Aggregate
from bayesmoe.forecasts.cover import RowLayer
from bayesmoe.forecasts.one_mixture import MixtureConditional
from bayesmoe.forecasts.request import ForecastRequest
from bayesmoe.forecasts.targets import count_behind, names_of, regressed_count
from bayesmoe.likelihood.description.model import Model, key_of
from bayesmoe.likelihood.description.response import Key, label_of
from bayesmoe.likelihood.parameters.layout import Layout
from bayesmoe.likelihood.schema.observations import conditions


def with_any_count(layout: Layout, frame: pd.DataFrame, count: str) -> pd.DataFrame:
    """The rows with a valid value in the column `count`, since a forecast will set its own."""
    levels = layout.schema.levels.get(count, [1])
    return with_columns(frame, {count: levels[-1]})


def _without_unnamed_columns(
    model: Model, frame: pd.DataFrame, request: ForecastRequest
) -> pd.DataFrame:
    """The rows in which, of a joint response, only the columns that were named are given."""
    named = [*request.given_names, *model.covariates]
    for key in request.given_keys(model):
        if isinstance(key, tuple) and key not in named and label_of(key) not in named:
            frame = with_columns(frame, {name: np.nan for name in key if name not in named})
    return frame


def _forecast_keys(model: Model, request: ForecastRequest) -> tuple[list[Key], list[str]]:
    """The responses that a request forecasts, and those of them that count a size's claims."""
    names = names_of(request.cover.target)
    behind = [] if request.recorded else [count_behind(model, name) for name in names]
    counts = [count for count in behind if count]
    keys = list(dict.fromkeys(key_of(model, name) for name in [*names, *counts]))
    takes_exposure = any(model.responses[key].exposure for key in keys)
    if request.cover.exposure is not None and keys and not takes_exposure:
        raise ModelError("`exposure` needs a response that was fitted with one.")
    return keys, counts


def read_conditional(
    layout: Layout, frame: pd.DataFrame, request: ForecastRequest
) -> MixtureConditional:
    """One mixture, conditional on the rows of `frame`. One error lists all that is wrong there."""
    model = layout.model
    cover = request.cover
    given = request.given_keys(model)
    keys, counts = _forecast_keys(model, request)
    frame = _without_unnamed_columns(model, frame, request)
    per_claim = RowLayer.read(cover.per_claim, frame, "claim_")
    per_period = RowLayer.read(cover.per_period, frame, "")

    # A count that the target is regressed on is forecast too, so its recorded value is not read,
    # unless the history needs it.
    regressor = None if request.recorded else regressed_count(model, cover.target)
    in_history = regressor in given or any(regressor in model.read_by(key) for key in given)
    readable = with_any_count(layout, frame, regressor) if regressor and not in_history else frame
    # A total is built from single claims, whatever number the recorded amount is a mean of.
    of_single_claims = isinstance(cover.target, Aggregate) or regressor is not None

    known: dict[Key, Observations] = {}
    with Problems() as problems:
        with problems.noted():
            rows = layout.schema.read(model, readable, given, keys, selected=request.selected)
        for key in keys:
            with problems.noted():
                response = model.responses[key]
                known[key] = conditions(frame, response, cover.exposure, response.claims in counts)
                if of_single_claims:
                    known[key] = replace(known[key], averaged=None)
    return MixtureConditional(layout, rows, given, known, per_claim, per_period)
