"""How a measure moves with one or two covariates (Fung, Badescu and Lin 2019, section 6.3.1)."""

from collections.abc import Callable, Sequence
from math import prod

import numpy as np
import pandas as pd

from bayesmoe.data.columns.checked import UserTable, as_frame, column, column_label
from bayesmoe.data.columns.covariates import kind_of
from bayesmoe.errors import DataError, ModelError, as_names, require_choice
from bayesmoe.forecasts.cover import Cover
from bayesmoe.forecasts.draws import Draws
from bayesmoe.forecasts.measures import Forecast, GroupedForecast, Measured
from bayesmoe.forecasts.row_losses import RowLosses
from bayesmoe.forecasts.summary import Summary
from bayesmoe.forecasts.targets import ResponseName, target_of
from bayesmoe.formulas.axes import band_ends
from bayesmoe.numerics.arrays import Array, batches

#: A moment's name, or a function that takes any measure of a forecast.
type EffectMeasure = str | Callable[[Forecast], Measured]

_MOMENTS: dict[str, Callable[[Forecast], Measured]] = {
    "mean": Forecast.mean,
    "variance": Forecast.variance,
    "std": Forecast.std,
    "skewness": Forecast.skewness,
    "kurtosis": Forecast.kurtosis,
}
# The resolution of an effect, which balances detail against the rows in a band and the work.
_BANDS = 12  # of a covariate whose rows are grouped
_CURVE_POINTS = 80  # of a covariate that is set to each value in turn
# The rows that a partial effect averages, which balance sampling error against the work.
_PARTIAL_ROWS = 1000  # for each value of the second covariate
_PARTIAL_VALUES = _CURVE_POINTS * _PARTIAL_ROWS  # a factor with more levels gets fewer rows
_FEWEST_PARTIAL_ROWS = 50
_MOST_CONTRASTED = 1000  # levels, which make half a million pairs
_DIFFERENCES_AT_ONCE = 2_000_000  # pairs × draws: 16 MB


def banded(values: pd.Series, points: int = _BANDS) -> pd.Series:
    """Each row's level; or for a number with over `points` values, the median of its band."""
    kind = kind_of(values)
    if kind == "number" and values.dtype == object:
        values = values.astype(float)
    if kind == "factor" or values.nunique() <= points:
        return values
    ranks, distinct = pd.factorize(values, sort=True)
    missing = ranks < 0
    medians = _band_medians(np.bincount(ranks[~missing]), points)
    positions = np.where(missing, -1, medians[ranks])
    return pd.Series(
        distinct.array.take(positions, allow_fill=True), values.index, name=values.name
    )


def _band_medians(counts: Array, bands: int) -> Array:
    """For each of some sorted values with these `counts`, the position of its band's median."""
    ranks = np.arange(len(counts))
    band = np.searchsorted(band_ends(ranks, counts, bands), ranks)
    band_sizes = np.bincount(band, counts)
    halfway = band_sizes.cumsum() - band_sizes / 2
    return np.searchsorted(counts.cumsum(), halfway)[band]


def effect_draws(
    draws: Draws,
    data: UserTable,
    covariates: str | Sequence[str],
    measure: EffectMeasure,
    response: ResponseName,
    kind: str,
) -> tuple[Array, pd.Index]:
    """The mean of a measure over rows, as (draws, values of the covariates), and those values.

    `Fit.effect` says what the arguments are.
    """
    require_choice("kind of effect", kind, ("partial", "observed"))
    if not callable(measure):
        require_choice("measure (or pass a function of the forecast)", measure, tuple(_MOMENTS))
        measure = _MOMENTS[measure]
    names = list(as_names(covariates))
    if len(names) not in (1, 2):
        raise ModelError(f"An effect is of one or two covariates, not {covariates!r}.")
    frame = as_frame(data)
    if not len(frame):
        raise DataError("The data has no rows.")

    first_points = _CURVE_POINTS if kind == "partial" else _BANDS
    bands = pd.DataFrame(
        {
            name: banded(column(frame, name), points).array
            for name, points in zip(names, (first_points, _BANDS))
        }
    )
    if kind == "partial":
        frame, bands = _set_to_each_value(frame, bands)
    grouped = bands.groupby(names, observed=True, dropna=False)
    losses = RowLosses(draws, frame, Cover(target_of(draws.model, response)))
    forecast = GroupedForecast(losses, grouped.ngroup().to_numpy())
    return measure(forecast), grouped.size().index


def _set_to_each_value(
    frame: pd.DataFrame, bands: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Copies of sampled rows and of their `bands`, with the first covariate at each of its values.

    The second covariate stays as it is in each row.
    """
    name = bands.columns[0]
    values = bands[name].drop_duplicates().dropna()
    shuffled = bands.sample(frac=1, random_state=0)
    if bands.shape[1] == 1:
        affordable = max(_FEWEST_PARTIAL_ROWS, _PARTIAL_VALUES // len(values))
        sampled = shuffled.head(min(affordable, _PARTIAL_ROWS))
    else:
        sampled = shuffled.groupby(shuffled.iloc[:, 1], observed=True).head(_PARTIAL_ROWS)

    copied = np.tile(sampled.index.to_numpy(), len(values))
    settings = values.repeat(len(sampled)).array
    label = str(column_label(frame, name))
    copied_rows = frame.iloc[copied].assign(**{label: settings})
    copied_bands = bands.iloc[copied].assign(**{name: settings})
    return copied_rows, copied_bands


def contrasts(effects: Array, labels: pd.Index, summary: Summary) -> pd.DataFrame:
    """The difference in `effects` (draws, values) for every pair of values.

    Unless there is a single draw, it has the `probability` that the difference is positive.
    """
    earlier, later = np.triu_indices(len(labels), k=1)
    flat = labels.to_flat_index()
    index = pd.MultiIndex.from_arrays([flat[later], flat[earlier]], names=["level", "against"])
    found = np.zeros((len(summary.columns) + 1, len(index)))
    for pairs in batches(len(index), _DIFFERENCES_AT_ONCE // len(effects)):
        differences = effects[:, later[pairs]] - effects[:, earlier[pairs]]
        found[:, pairs] = np.vstack([summary(differences), (differences > 0).mean(0)])
    table = summary.frame(found[:-1], index)
    return table if summary.point else table.assign(probability=found[-1])


def require_few_contrasts(frame: pd.DataFrame, covariates: str | Sequence[str]) -> None:
    """Refuse covariates that have too many values to list every pair of."""
    names = list(as_names(covariates))
    count = prod(banded(column(frame, name), _CURVE_POINTS).nunique() for name in names)
    if count > _MOST_CONTRASTED:
        raise DataError(
            f"{' by '.join(names)} has {count:,} levels, and `contrasts` takes "
            f"{_MOST_CONTRASTED:,}. Pass just the rows of the levels to compare, or use `effect`."
        )
