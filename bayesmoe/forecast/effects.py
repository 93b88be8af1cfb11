"""How a measure moves with one or two covariates (Fung, Badescu and Lin 2019, section 6.3.1)."""

from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array
from bayesmoe.data.columns import as_frame, column, column_label
from bayesmoe.data.covariates import kind_of
from bayesmoe.errors import DataError, ModelError, require_choice
from bayesmoe.forecast.cover import Cover
from bayesmoe.forecast.draws import Draws
from bayesmoe.forecast.measures import Forecast, GroupedForecast, Measured
from bayesmoe.forecast.row_losses import RowLosses
from bayesmoe.forecast.summary import Summary
from bayesmoe.forecast.targets import target_of
from bayesmoe.terms.axes import band_ends

#: A moment's name, or a function that takes any measure of a forecast.
type EffectMeasure = str | Callable[[Forecast], Measured]

_MOMENTS = ("mean", "variance", "std", "skewness", "kurtosis")
_BANDS = 12
_CURVE_POINTS = 80
_PARTIAL_ROWS = 1000
_PARTIAL_VALUES = 80_000  # rows × values: a factor with thousands of levels gets fewer rows


def banded(values: pd.Series, points: int = _BANDS) -> pd.Series:
    """Each row's level; or for a covariate of many values, the median of its quantile band."""
    kind = kind_of(values)
    if kind == "number" and values.dtype == object:
        values = values.astype(float)
    if kind == "factor" or values.nunique() <= points:
        return values
    codes, found = pd.factorize(values, sort=True)
    counts = np.bincount(codes + 1)[1:]
    band = np.searchsorted(band_ends(np.arange(len(found)), counts, points), np.arange(len(found)))
    halfway = np.bincount(band, counts).cumsum() - np.bincount(band, counts) / 2
    middles = np.append(np.searchsorted(counts.cumsum(), halfway)[band], -1)[codes]
    return pd.Series(found.array.take(middles, allow_fill=True), values.index, name=values.name)


def effect_draws(
    ensemble: Draws, data: Any, covariates: Any, measure: Any, response: Any, kind: str
) -> tuple[Array, pd.Index]:
    """The mean of a measure over rows for each value of the covariates, (draws, values)."""
    require_choice("kind of effect", kind, ("partial", "observed"))
    if not callable(measure):
        require_choice("measure (or pass a function of the forecast)", measure, _MOMENTS)
    names = [covariates] if isinstance(covariates, str) else list(covariates)
    if len(names) not in (1, 2):
        raise ModelError(f"An effect is of one or two covariates, not {covariates!r}.")
    frame = as_frame(data)
    if not len(frame):
        raise DataError("The data has no rows.")
    points = (_CURVE_POINTS if kind == "partial" else _BANDS, _BANDS)
    grids = pd.DataFrame(
        {n: banded(column(frame, n), most).array for n, most in zip(names, points)}
    )
    if kind == "partial":
        frame, grids = _copies(frame, grids)
    grouped = grids.groupby(names, observed=True, dropna=False)
    groups = (grouped.ngroup().to_numpy(), grouped.size().index, np.ones(len(frame)))
    losses = RowLosses(ensemble, frame, Cover(target_of(ensemble.model, response)))
    forecast = GroupedForecast(losses, groups[0])
    function: Callable[[Forecast], Array] = (
        measure if callable(measure) else getattr(Forecast, measure)
    )
    return function(forecast), groups[1]


def _copies(frame: pd.DataFrame, grids: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Rows with the first covariate set to each of its values. The second keeps its own."""
    name = grids.columns[0]
    shuffled = grids.sample(frac=1, random_state=0)
    second = shuffled.iloc[:, 1] if grids.shape[1] > 1 else np.zeros(len(grids))
    rows = shuffled.groupby(second, observed=True).head(_PARTIAL_ROWS).index.to_numpy()
    values = grids[name].drop_duplicates().dropna()
    rows = rows[: max(50, _PARTIAL_VALUES // len(values))] if grids.shape[1] == 1 else rows
    every, fixed = np.tile(rows, len(values)), values.repeat(len(rows)).array
    return frame.iloc[every].assign(**{str(column_label(frame, name)): fixed}), grids.iloc[
        every
    ].assign(**{name: fixed})


def contrasts(draws: Array, labels: pd.Index, summary: Summary) -> pd.DataFrame:
    """The difference for every pair of values, and the probability that it is positive."""
    pairs = list(combinations(range(len(labels)), 2))
    later, earlier = [b for _, b in pairs], [a for a, _ in pairs]
    flat = labels.to_flat_index()
    index = pd.MultiIndex.from_arrays([flat[later], flat[earlier]], names=["level", "against"])
    differences = draws[:, later] - draws[:, earlier]
    table = summary.frame(summary(differences), index)
    return table.assign(probability=(differences > 0).mean(0)) if "lower" in table else table
