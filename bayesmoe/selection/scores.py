"""Scores on new data."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayesmoe.arrays import Array, batches
from bayesmoe.data.columns import as_frame, numbers
from bayesmoe.errors import DataError
from bayesmoe.experts.distribution import Distribution
from bayesmoe.forecast.goodness import Observed
from bayesmoe.forecast.measures import Forecast
from bayesmoe.forecast.targets import (
    Target,
    claims_in,
    count_behind,
    exposures,
    is_ground_up,
    losses,
    names_of,
    priced_targets,
    target_of,
    title_of,
)
from bayesmoe.pricing.lorenz import gini
from bayesmoe.results.forecaster import Forecaster

_DRAWS = 20
_RANKING_DRAWS = 200
_SIMULATED = 100_000


def adjusted_rand_index(first: Any, second: Any) -> float:
    """The agreement of two labellings: 1 if they make the same groups, and 0 by chance."""
    if len(first) != len(second) or not len(first):
        raise DataError(f"The labellings have {len(first):,} and {len(second):,} rows.")
    table = stats.contingency.crosstab(
        *(pd.factorize(np.asarray(x))[0] for x in (first, second))
    ).count
    both, rows, columns, total = (
        np.sum(n * (n - 1.0)) / 2 for n in (table, table.sum(1), table.sum(0), table.sum())
    )
    chance = rows * columns / max(total, 1)
    return (
        1.0 if rows == columns == both else float((both - chance) / ((rows + columns) / 2 - chance))
    )


def _crps(forecast: Forecast, actual: Array, typical: Array) -> Array:
    """∫ (F(x) − 1{x ≥ y})² dx = ∫ S² − 2 E min(Y, y) + y, with the integral on a common grid."""
    values = np.r_[typical, actual]
    low, high = values.min(), max(values.max(), 1e-300)
    start = low - (high - low) if low < 0 else 0.0
    inner = np.quantile(np.unique(values), np.linspace(0, 1, 400))
    outer = np.geomspace(np.abs(values[values != 0]).min(initial=high), 4 * high, 300)
    grid = np.unique(np.r_[start, inner, outer, np.linspace(start, high, 200)])

    def measure(loss: Distribution, y: Array) -> Array:
        edges = np.unique(np.ceil(grid)) if loss.discrete else grid
        middles, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
        area = sum(
            np.tensordot(widths[b], (1 - loss.cdf(middles[b].reshape(-1, 1, 1, 1))) ** 2, 1)
            for b in batches(len(widths), 16)
        )
        return area + start + y - 2 * loss.limited_moment(1, y)

    return forecast._measure(measure, 0.95, False, actual)["estimate"].to_numpy()


def _scores(
    result: Forecaster, frame: pd.DataFrame, weights: Array, target: Target, seed: Any
) -> dict[str, float]:
    model = result.model
    actual, years = losses(model, frame, target), exposures(model, frame, target)
    known = ~np.isnan(actual) & (years > 0)
    if not known.any():
        raise DataError(f"{title_of(target)} has no observed value to score.")
    frame, actual, years = frame[known], actual[known], years[known]
    weights = weights[known] * claims_in(model, frame, target)
    mean = result.predict(frame, _response(target)).mean()["estimate"].to_numpy()
    copies = np.resize(np.arange(len(frame)), len(frame) * -(-_SIMULATED // len(frame)))
    drawn = result.simulate(frame.iloc[copies], seed)
    simulated = losses(model, drawn, target)
    usable = ~np.isnan(simulated)
    if len(names_of(target)) > 1:  # a total's exact distribution costs an FFT per row
        crps = _simulated_crps(result, frame, target, actual, seed)
    else:
        crps = _crps(
            Forecast(result._ensemble.thinned(_DRAWS), frame, target, _predictive=True),
            actual,
            simulated[usable],
        )
    # A short period's premium need not be in proportion, so rows are ranked over one common period.
    rates = mean
    if np.ptp(years) > 0:
        fewer = result._ensemble.thinned(_RANKING_DRAWS)
        rates = (
            Forecast(fewer, frame, target, _exposure=float(years.max()))
            .mean()["estimate"]
            .to_numpy()
        )
    claims = (
        claims_in(model, drawn, target)[usable] if count_behind(model, names_of(target)[0]) else 1.0
    )
    return {
        "crps": np.average(crps, weights=weights),
        "rmse": np.sqrt(np.average((actual - mean) ** 2, weights=weights)),
        "gini": gini(actual / years, rates, weights * years),
        "wasserstein": stats.wasserstein_distance(
            actual, simulated[usable], weights, weights[copies][usable] * claims
        ),
        "balance": weights @ mean / (weights @ actual) if weights @ actual else np.inf,
    }


def _response(target: Target) -> Any:
    return list(target) if isinstance(target, tuple) else target


def _simulated_crps(
    result: Forecaster, frame: pd.DataFrame, target: Target, actual: Array, seed: Any
) -> Array:
    """E|X − y| − E|X − X′| / 2, from at least 16 simulated totals per row."""
    count = max(16, 10 * _SIMULATED // len(frame))
    drawn = result.simulate(frame.iloc[np.tile(np.arange(len(frame)), count)], seed)
    totals = np.sort(np.nan_to_num(losses(result.model, drawn, target)).reshape(count, -1), axis=0)
    spread = (2 * np.arange(count) - count + 1) @ totals / (count * (count - 1))
    return np.abs(totals - actual).mean(0) - spread


def _tail_score(
    result: Forecaster, frame: pd.DataFrame, weights: Array, response: Any, threshold: float
) -> float:
    """The mean log density of the losses above a threshold, given that they are."""
    name = names_of(target_of(result.model, response))[-1]
    above = numbers(frame, name) > threshold
    if not above.any():
        raise DataError(f"No loss is above the threshold of {threshold:g}.")
    seen = Observed(result._ensemble.thinned(_RANKING_DRAWS), frame[above], name)
    return float(np.average(seen.log_density_above(threshold), weights=weights[above]))


def score_rows(
    result: Any, frame: pd.DataFrame, weights: Array, response: Any, seed: Any, claims: Any = None
) -> pd.Series:
    """See `score`. The rows come with their weights."""
    model, given = result.model, {} if claims is None else {"claims": claims}
    logs, frame = (
        result.log_density(frame, conditional=True, **given).to_numpy(),
        result._joined(frame, claims),
    )
    speaks = np.abs(logs) > 1e-12  # a row with no exposure, or no value, has nothing to score
    if not speaks.any():
        raise DataError(f"{' + '.join(model.outcome_columns)} has no observed value to score.")
    scores = {"log_score": np.average(logs[speaks], weights=weights[speaks])}
    if response is not None or model.priced_columns == model.outcome_columns:
        targets = priced_targets(model)
        target = (
            targets[0]
            if response is None and len(targets) == 1
            else target_of(model, response or model.outcome_columns)
        )
        if is_ground_up(model, target):
            scores |= _scores(result, frame, weights, target, seed)
    return pd.Series(scores, dtype=float)


def score(
    result: Any,
    data: Any,
    response: Any = None,
    weights: str | None = None,
    seed: Any = 0,
    *,
    claims: Any = None,
    threshold: float | None = None,
) -> pd.Series:
    """How well a result forecasts rows that it has not seen.

    | Score | Meaning | Better |
    |---|---|---|
    | `log_score` | the mean log density of all responses, given the covariates | higher |
    | `crps` | the mean continuous ranked probability score | lower |
    | `rmse` | the root mean squared error of the pure premium | lower |
    | `gini` | how well the premium per unit of exposure ranks the losses | higher |
    | `wasserstein` | the distance between the simulated and the observed losses | lower |
    | `balance` | total premium over total loss | near 1 |
    | `tail_log_score` | with `threshold`: the log score of the losses above it, given that | higher
    |

    All but the first are of `response`: a column, a list for their sum, or an `Aggregate`. By
    default it is the count times its claims' size, or else the sum of all. A censored or truncated
    response gets the log scores alone. `claims` is for a `FrequencySeverity` result, and `weights`
    defaults to the fit's column.
    """
    frame, values = result._weighted(as_frame(data), weights)
    if not values.any():
        raise DataError("The data has no rows to score.")
    kept = (values > 0) | (claims is not None)
    scores = score_rows(result, frame[kept], values[kept], response, seed, claims)
    if threshold is not None:
        if hasattr(result, "severity"):
            tables = result._split(frame, claims)
            result, frame, values, response = (
                result.severity,
                tables.sizes,
                values[tables.owner],
                None,
            )
        scores["tail_log_score"] = _tail_score(result, frame, values, response, threshold)
    return scores
