"""Where a number's bands begin: between its values, where the model jumps, or as a user says."""

from collections.abc import Callable, Sequence
from datetime import date, timedelta
from numbers import Real

import numpy as np
import pandas as pd

from bayesmoe.data.columns.covariates import as_numbers
from bayesmoe.errors import DataError, ModelError
from bayesmoe.formulas.axes import BANDS, Bands, band_ends, band_of
from bayesmoe.numerics.arrays import Array
from bayesmoe.tariffs.charts.canvas import is_skewed
from bayesmoe.tariffs.labels import just_over

#: Added to weights that divide, since some may be 0.
TINY = 1e-300

#: A gap is split into so many parts so often, which leaves it within any number's last digit.
_SECTIONS, _SPLITS = 64, 16
_MOST_CHANGES = 2000
_ROUND_DIGITS = 10  # a change that is within rounding of a number this short is at that number
_WIDEST_BAND = 0.06  # the range of log relativities that one merged band may span

#: Where a user wants a column's bands to begin: numbers, or for a column of dates, dates or years.
type UserCuts = Sequence[float | str | date | timedelta]


def changes(state: Callable[[Array], Array], grid: Array) -> list[float]:
    """Each number at which a `state` takes a new value, found by splitting the gaps of a `grid`."""
    states = state(grid)
    differs = np.flatnonzero(states[1:] != states[:-1])[:_MOST_CHANGES]
    if not len(differs):
        return []
    lows, highs = grid[differs], grid[differs + 1]
    for _ in range(_SPLITS):
        if np.all(highs == np.nextafter(lows, highs)):
            break
        points = np.linspace(lows, highs, _SECTIONS + 1, axis=1)
        states = state(points.ravel()).reshape(points.shape)
        differs = states[:, 1:] != states[:, :-1]
        lows, highs = (
            points[:, :-1][differs][:_MOST_CHANGES],
            points[:, 1:][differs][:_MOST_CHANGES],
        )

    nearest = np.array([float(f"{high:.{_ROUND_DIGITS}g}") for high in highs])
    nearest[np.abs(highs) < 1e-20 * np.ptp(grid)] = 0.0
    is_round = (np.abs(nearest - highs) <= 4 * np.spacing(np.abs(highs))) | (nearest == 0)
    is_inside = state(nearest) == state(highs)
    rounded = np.where(is_inside, nearest, [just_over(value) for value in nearest])
    return sorted(set(np.where(is_round, rounded, highs).tolist()))


def cuts_between(values: Array, weights: Array) -> list[float]:
    """Cuts that give each of some sorted values a band, or if they are many, narrow bands."""
    if len(values) <= BANDS:
        return Bands.learn("", values, np.ones(len(values))).cuts
    spacing = np.log(values) if is_skewed(values) else values
    starts = values[band_ends(values, weights + 1e-12, BANDS, spacing) + 1]
    rounded = set()
    for start, width in zip(starts, np.diff(starts, prepend=values[0])):
        # Round to a power of ten that is at most half the width of the band before.
        decimals = -int(np.floor(np.log10(width / 2)))
        rounded.add(round(float(start), decimals))
    cuts = np.array(sorted(rounded))
    values_below = np.searchsorted(values, cuts)
    leaves_no_band_empty = (np.diff(values_below, prepend=0) > 0) & (values_below < len(values))
    return cuts[leaves_no_band_empty].tolist()


def apart_from(cuts: list[float], jumps: list[float], values: Array) -> list[float]:
    """Those of some cuts that do not part the same two sorted `values` as one of the `jumps`."""
    taken = set(np.searchsorted(values, jumps).tolist())
    return [cut for cut, gap in zip(cuts, np.searchsorted(values, cuts)) if gap not in taken]


def user_cuts(name: str, given: UserCuts, kind: str) -> list[float]:
    """A user's `bands` of a column as numbers. A whole year begins on 1 January."""
    try:
        cuts = [_as_number(cut, name, kind) for cut in given]
    except (TypeError, ValueError, DataError):
        raise ModelError(f"The `bands` of {name} are a list of {kind}s, not {given!r}.") from None
    if not np.all(np.diff(cuts) > 0) or np.isnan(cuts).any():
        raise ModelError(f"The `bands` of {name} must rise.")
    return [cut for cut in cuts if np.isfinite(cut)]


def _as_number(cut: float | str | date | timedelta, name: str, kind: str) -> float:
    if isinstance(cut, Real) and kind == "date" and np.isfinite(float(cut)):
        year, fraction = divmod(float(cut), 1)
        cut = pd.Timestamp(int(year), 1, 1) + pd.Timedelta(days=round(365 * fraction))
    if isinstance(cut, Real):
        return float(cut)
    return float(as_numbers(pd.DataFrame({name: [cut]}, dtype=object), name, kind)[0])


def merged(
    cuts: list[float], effects: Array, weights: Array, allowance: float, kept: set[float]
) -> list[float]:
    """The cuts that are left when neighbouring bands are joined, the likest first.

    To join bands with weights v and w whose effects differ by d costs d² v w / (v + w), and the
    costs may add up to `allowance`. No band grows wide, however thin, and the `kept` cuts stay.
    """
    left = np.array(cuts)
    is_kept = np.isin(left, list(kept))
    effects = effects[: len(cuts) + 1].copy()
    lowest, highest = effects.copy(), effects.copy()
    weights = weights[: len(cuts) + 1] + 1e-12 * weights.sum()
    while len(left):
        costs = weights[1:] * weights[:-1] / (weights[1:] + weights[:-1]) * np.diff(effects) ** 2
        spans = np.maximum(highest[1:], highest[:-1]) - np.minimum(lowest[1:], lowest[:-1])
        costs[is_kept | (spans > _WIDEST_BAND)] = np.inf
        cheapest = int(costs.argmin())
        allowance -= costs[cheapest]
        if allowance < 0:
            break
        both = slice(cheapest, cheapest + 2)
        effects[cheapest] = np.average(effects[both], weights=weights[both])
        weights[cheapest] = weights[both].sum()
        lowest[cheapest], highest[cheapest] = lowest[both].min(), highest[both].max()
        left, is_kept = np.delete(left, cheapest), np.delete(is_kept, cheapest)
        effects, weights, lowest, highest = (
            np.delete(of_bands, cheapest + 1) for of_bands in (effects, weights, lowest, highest)
        )
    return left.tolist()


def typical_values(
    cuts: list[float], values: Array, weights: Array, low: float, high: float
) -> Array:
    """A number in each band: the weighted median of the sorted `values` that it holds.

    If it holds none, that is its middle; or beyond the range from `low` to `high`, its nearer end.
    """
    starts, stops = np.array([-np.inf, *cuts]), np.array([*cuts, np.inf])
    typical = np.clip(starts, low, high) / 2 + np.clip(stops, low, high) / 2
    margins = 1e-9 * np.maximum(np.abs(cuts), high - low)
    typical = np.clip(typical, starts, np.append(np.maximum(cuts - margins, starts[:-1]), np.inf))
    weights = weights + 1e-12 * max(weights.sum(), 1)
    totals = np.bincount(band_of(cuts, values), weights, len(starts))
    medians = np.searchsorted(weights.cumsum(), totals.cumsum() - totals / 2)
    typical[totals > 0] = values[medians[totals > 0]]
    return typical
