"""Scores on new data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayesmoe.arrays import Array, batches
from bayesmoe.data.columns import as_frame, numbers, weighted
from bayesmoe.errors import DataError
from bayesmoe.experts import Categorical
from bayesmoe.experts.distribution import Distribution
from bayesmoe.forecast.ensemble import key_of
from bayesmoe.forecast.measures import Forecast
from bayesmoe.forecast.scene import target_of
from bayesmoe.results.forecaster import Forecaster

_DRAWS = 20
_SIMULATED = 100_000


def gini(actual: Any, predicted: Any, weights: Any = None) -> float:
    """Twice the area between the diagonal and the losses' Lorenz curve, in order of prediction.

    It is 0 for predictions that rank no better than chance. Equal predictions count together.
    """
    actual = np.asarray(actual, float)
    weights = np.ones(len(actual)) if weights is None else np.asarray(weights, float)
    group = np.unique(np.asarray(predicted, float), return_inverse=True)[1]
    rows, losses = (np.r_[0, np.bincount(group, w).cumsum()] for w in (weights, weights * actual))
    return float(1 - 2 * np.trapezoid(losses / losses[-1], rows / rows[-1])) if losses[-1] else 0.0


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
    result: Forecaster, frame: pd.DataFrame, weights: Array, names: Any, seed: Any
) -> dict[str, float]:
    actual: Array = sum(numbers(frame, name) for name in names)
    known = ~np.isnan(actual)
    frame, actual, weights = frame[known], actual[known], weights[known]
    if not known.any():
        raise DataError(f"{' + '.join(names)} has no observed value to score.")
    mean = result.predict(frame, list(names)).mean()["estimate"].to_numpy()
    copies = np.resize(np.arange(len(frame)), len(frame) * -(-_SIMULATED // len(frame)))
    drawn = result.simulate(frame.iloc[copies], seed)
    simulated: Array = sum(numbers(drawn, name) for name in names)
    usable = ~np.isnan(simulated)
    pooled = Forecast(result._ensemble.thinned(_DRAWS), frame, tuple(names), _predictive=True)
    if len(names) > 1:  # a sum's exact distribution costs an FFT per row, and a simulation none
        crps = _simulated_crps(result, frame, names, actual, seed)
    else:
        crps = _crps(pooled, actual, simulated[usable])
    return {
        "crps": np.average(crps, weights=weights),
        "rmse": np.sqrt(np.average((actual - mean) ** 2, weights=weights)),
        "gini": gini(actual, mean, weights),
        "wasserstein": stats.wasserstein_distance(
            actual, simulated[usable], weights, weights[copies][usable]
        ),
        "balance": weights @ mean / (weights @ actual) if weights @ actual else np.inf,
    }


def _simulated_crps(
    result: Forecaster, frame: pd.DataFrame, names: Any, actual: Array, seed: Any
) -> Array:
    """E|X − y| − E|X − X′| / 2, from at least 16 simulated totals per row."""
    count = max(16, 10 * _SIMULATED // len(frame))
    drawn = result.simulate(frame.iloc[np.tile(np.arange(len(frame)), count)], seed)
    totals = np.sort(
        np.nan_to_num(sum(numbers(drawn, name) for name in names)).reshape(count, -1), axis=0
    )
    spread = (2 * np.arange(count) - count + 1) @ totals / (count * (count - 1))
    return np.abs(totals - actual).mean(0) - spread


def score_rows(
    result: Forecaster, frame: pd.DataFrame, weights: Array, response: Any, seed: Any
) -> pd.Series:
    """See `score`. The rows come with their weights."""
    model = result.model
    scores = {"log_score": np.average(result.log_density(frame, conditional=True), weights=weights)}
    names: Sequence[str] = model.outcome_columns if response is None else target_of(model, response)  # type: ignore[assignment]
    responses = [model.responses[key_of(model, name)] for name in names]
    if not any(r.incomplete or isinstance(r.listed[0], Categorical) for r in responses):
        scores |= _scores(result, frame, weights, names, seed)
    return pd.Series(scores, dtype=float)


def score(
    result: Forecaster, data: Any, response: Any = None, weights: str | None = None, seed: Any = 0
) -> pd.Series:
    """How well a result forecasts rows that it has not seen.

    | Score | Meaning | Better |
    |---|---|---|
    | `log_score` | the mean log density of all responses, given the covariates | higher |
    | `crps` | the mean continuous ranked probability score | lower |
    | `rmse` | the root mean squared error of the pure premium | lower |
    | `gini` | how well the pure premium ranks the losses | higher |
    | `wasserstein` | the distance between the simulated and the observed losses | lower |
    | `balance` | total premium over total loss | near 1 |

    All but the first are of `response`: a column, or a list for their sum, by default of all. They
    need ground-up losses, so a censored or truncated response gets the log score alone.
    """
    frame, values = weighted(as_frame(data), list(as_frame(data).columns), weights)
    if not len(frame):
        raise DataError("The data has no rows to score.")
    return score_rows(result, frame, values, response, seed)
