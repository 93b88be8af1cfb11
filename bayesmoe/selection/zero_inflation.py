"""The likelihood-ratio test for zero inflation (Počuča et al. 2018, section 3.4)."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayesmoe.errors import ModelError, require_level
from bayesmoe.forecast.ensemble import key_of
from bayesmoe.inference.bfgs import CONVERGED, Iterate, remaining_gain
from bayesmoe.inference.fitting import polish
from bayesmoe.inference.objective import Objective
from bayesmoe.likelihood.layout import Layout
from bayesmoe.likelihood.likelihood import Likelihood
from bayesmoe.likelihood.params import from_params
from bayesmoe.parallel import serial_blas
from bayesmoe.results.forecaster import Forecaster
from bayesmoe.results.training import Training
from bayesmoe.spec.response import Key


def _maximum(
    training: Training, key: Key, params: Any, plain: list[int]
) -> tuple[float, int, bool]:
    """The log-likelihood, size and convergence with the `plain` classes not inflated."""
    model = training.layout.model
    response = model.responses[key].deflated(model.classes, plain)
    changed = model.replace(responses=model.responses | {key: response}, priors={})
    layout = Layout(changed, training.layout.schema)
    start = [
        own | {key: {n: v for n, v in own[key].items() if n != "zero" or j not in plain}}
        for j, own in enumerate(params)
    ]
    objective = replace(Objective.of(Likelihood(layout, training.merged[0])), penalised=False)
    point = polish(objective, Iterate(from_params(layout, start)), tolerance=1e-5)
    return point.value, layout.n_params, remaining_gain(objective, point.theta) < 100 * CONVERGED


def zero_inflation_test(
    result: Any,
    data: Any = None,
    response: str | None = None,
    *,
    weights: str | None = None,
    level: float = 0.05,
    seed: Any = 0,
) -> pd.DataFrame:
    """Test whether each zero-inflated class of a count needs its inflation, and whether any does.

    The whole mixture is refitted by maximum likelihood with and without the inflation. As no
    inflation lies on a boundary, the statistic is referred to ½χ²₀ + ½χ²ₘ, for the m parameters
    that were removed.

    Args:
        result: A fit or a posterior; or a model, which is then fitted to `data` with `seed`.
        data: The rows; by default those that were fitted.
        response: The count, if several are zero-inflated.
        weights: A column of frequency weights.
        level: The test's level, for `critical` and `inflated`.
        seed: See `result`.

    Returns:
        A row for each zero-inflated class and one `"overall"`.
    """
    require_level("`level`", level)
    if not isinstance(result, Forecaster):
        result, data = result.fit(data, weights, seed=seed), None
    fit = getattr(result, "map", result)
    model, training = fit.model, fit._trained(data, weights)
    inflated = {key: own.inflated(model.classes) for key, own in model.responses.items()}
    keys = [
        key
        for key, own in inflated.items()
        if own and (response is None or key == key_of(model, response))
    ]
    if len(keys) != 1 or training.cluster:
        raise ModelError(
            "The test needs one zero-inflated count, in memory. Of several, name the `response`."
        )
    (key,), rows = keys, {}
    with serial_blas():
        full, size, settled = _maximum(training, key, fit.params, [])
        for label, classes in [*((j, [j]) for j in inflated[key]), ("overall", inflated[key])]:
            null, smaller, converged = _maximum(training, key, fit.params, classes)
            if smaller == size:
                raise ModelError(
                    "The test needs each class's `zero` to be its own, not fixed or shared."
                )
            # The plain model is a limit of the inflated one, whose maximum is thus no lower.
            statistic, df = max(2 * (full - null), 0.0), size - smaller
            p = stats.chi2.sf(statistic, df) / 2 if statistic > 0 else 1.0
            rows[label] = {
                "statistic": statistic,
                "df": df,
                "critical": stats.chi2.isf(min(2 * level, 1), df),
                "p_value": p,
                "inflated": p < level,
                "converged": settled and converged,
            }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("class")
