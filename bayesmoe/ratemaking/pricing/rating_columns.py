"""A rating factor as finely as the model tells its values apart, and its bands."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from functools import cached_property, partial
from numbers import Real

import numpy as np
import pandas as pd

from bayesmoe.data.columns.checked import column
from bayesmoe.data.columns.covariates import Quantity, as_numbers, from_numbers, kind_of
from bayesmoe.data.columns.levels import MISSING, Level, distinct_levels
from bayesmoe.errors import DataError, ModelError
from bayesmoe.formulas.axes import BANDS, Bands, Levels, band_ends, band_of, plain_column
from bayesmoe.numerics.arrays import Array
from bayesmoe.ratemaking.pricing.model_terms import Crossing, ModelTerms, cells_of
from bayesmoe.ratemaking.pricing.policies import Prober
from bayesmoe.tariffs.charts import is_skewed
from bayesmoe.tariffs.factors import OTHER, Factor, just_over, titles_by_values
from bayesmoe.tariffs.tables import Quotes

#: Added to weights that divide, since some may be 0.
TINY = 1e-300

#: A gap is split into so many parts so often, which leaves it within any number's last digit.
_SECTIONS, _SPLITS = 64, 16
_MOST_CHANGES = 2000  # bounds the work on arithmetic that jumps without end, such as rounding
_ROUND_DIGITS = 10  # a change that is within rounding of a number this short is at that number
_WIDEST_BAND = 0.06  # the range of log relativities that one merged band may span
_COARSE_BANDS, _COARSE_LEVELS = 10, 24  # on each side of a two-way table, so that it can be read
_GRID_POINTS = 1000  # over a number's range, among which its jumps are looked for
#: The model's domain is looked for this many ranges beyond the fitted one; for dates, in years.
_FAR_RANGES, _FAR_YEARS = 1e6, 100

#: Where a user wants a column's bands to begin: numbers, or for a column of dates, dates or years.
type UserCuts = Sequence[float | str | date | timedelta]


def _changes(state: Callable[[Array], Array], grid: Array) -> list[float]:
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
        lows = points[:, :-1][differs][:_MOST_CHANGES]
        highs = points[:, 1:][differs][:_MOST_CHANGES]

    nearest = np.array([float(f"{high:.{_ROUND_DIGITS}g}") for high in highs])
    nearest[np.abs(highs) < 1e-20 * np.ptp(grid)] = 0.0
    is_round = (np.abs(nearest - highs) <= 4 * np.spacing(np.abs(highs))) | (nearest == 0)
    is_inside = state(nearest) == state(highs)
    rounded = np.where(is_inside, nearest, [just_over(value) for value in nearest])
    return sorted(set(np.where(is_round, rounded, highs).tolist()))


def _cuts_between(values: Array, weights: Array) -> list[float]:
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


def _user_cuts(name: str, given: UserCuts, kind: str) -> list[float]:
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

    To join bands with weights v and w whose effects differ by d costs d² v w / (v + w), as in
    Ward's method, up to `allowance` in all. No band grows wide, however thin, and `kept` cuts stay.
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


def _typical_values(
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


@dataclass(frozen=True, eq=False)
class RatingColumn:
    """One column of a book.

    Attributes:
        factor: Its finest rows.
        exposure: The book's, in each of those.
        numbers, weights: A number's sorted, distinct values, and the exposure of each.
        jumps: The cuts at which the model's arithmetic on a number jumps or turns.
        is_curved: Whether the model moves with a number inside a band.
        is_given: Whether its bands are the user's.
        is_truth: Whether it holds true and false, which the model reads as 1 and 0.
    """

    factor: Factor
    exposure: Array
    numbers: Array = field(default_factory=lambda: np.empty(0))
    weights: Array = field(default_factory=lambda: np.empty(0))
    jumps: tuple[float, ...] = ()
    is_curved: bool = False
    is_given: bool = False
    is_truth: bool = False

    @classmethod
    def of(cls, name: str, terms: ModelTerms, prober: Prober) -> "RatingColumn":
        """With the model's own levels or bands, and a row for all else that it would price."""
        values = column(prober.book.frame, name)
        levels = terms.levels(name)
        is_unlimited = name in prober.book.cover.columns and np.isin(values, [np.inf]).any()
        if not levels and (
            (kind_of(values) == "factor" and not terms.quantity(name)) or is_unlimited
        ):
            levels = distinct_levels(values, name)
        if levels:
            return cls._with_exposure(_factor_of_levels(name, levels, terms, prober), prober)
        return cls._of_number(name, terms, prober)

    @classmethod
    def _with_exposure(cls, factor: Factor, prober: Prober) -> "RatingColumn":
        rows = Quotes(prober.book.frame).rows(factor)
        return cls(factor, np.bincount(rows, prober.book.exposure, len(factor)))

    @classmethod
    def _of_number(cls, name: str, terms: ModelTerms, prober: Prober) -> "RatingColumn":
        frame = prober.book.frame
        quantity = terms.quantity(name) or Quantity.learn(frame, name)
        in_book = as_numbers(frame, name, quantity.kind)
        axes = terms.bands(name)
        # An axis with a band for each fitted value of the column knows them all.
        plain = [axis for axis in axes if plain_column(axis.arguments[0]) is not None]
        fitted = [axis.centres for axis in plain if axis.is_by_value]
        others = np.concatenate([[quantity.low, quantity.high], *fitted])
        codes, numbers = pd.factorize(np.append(in_book, others), sort=True)
        weights = np.bincount(codes[: len(frame)] + 1, prober.book.exposure, len(numbers) + 1)[1:]
        is_truth = pd.api.types.is_bool_dtype(column(frame, name))

        grid = _grid_over(numbers)
        jumps = [cut for switch in terms.switches(name) for cut in _changes(switch, grid)]
        cuts = [cut for axis in axes for cut in _cuts_of(axis, axis.cuts, grid)]
        if not axes:
            # A cut is spare if a jump already parts the same two values.
            cuts = _cuts_between(numbers, weights)
            taken = set(np.searchsorted(numbers, jumps).tolist())
            cuts = [cut for cut in cuts if np.searchsorted(numbers, cut) not in taken]
        no_value = from_numbers(np.array([np.nan]), quantity.kind)
        has_missing = bool(prober.accepts({name: no_value})[0])
        least, most = _domain(name, quantity, prober)
        factor = Factor(
            name,
            cuts=sorted({*cuts, *jumps}),
            quantity=quantity,
            missing=has_missing,
            spare=has_missing and not (terms.had_missing(name) or np.isnan(in_book).any()),
            least=least,
            most=most,
        )
        return replace(
            cls._with_exposure(factor, prober),
            numbers=numbers,
            weights=weights,
            jumps=tuple(jumps),
            is_curved=not (is_truth or terms.is_stepped(name)),
            is_truth=is_truth,
        )

    @property
    def name(self) -> str:
        return self.factor.column

    @property
    def is_by_value(self) -> bool:
        """Whether each of a number's values has a band of its own."""
        return len(self.numbers) <= BANDS

    def banded(self, given: UserCuts, prober: Prober) -> "RatingColumn":
        """With a user's bands as its finest rows, each at one relativity."""
        if not self.factor.is_banded:
            raise ModelError(f"{self.name} is a factor in this model, so it takes no `bands`.")
        factor = replace(self.factor, cuts=_user_cuts(self.name, given, self.factor.quantity.kind))
        exposure = self._with_exposure(factor, prober).exposure
        return replace(self, factor=factor, exposure=exposure, is_curved=False, is_given=True)

    def with_cuts(self, cuts: list[float]) -> Factor:
        """Its factor with just some cuts, whose bands are named by what they hold."""
        if self.is_given:
            return replace(self.factor, cuts=cuts)
        if self.is_truth and len(cuts) == 1:
            return replace(self.factor, cuts=cuts, band_titles=["False", "True"])
        are_own = set(cuts) <= set(self.jumps) or (self.is_curved and not self.is_by_value)
        kind = self.factor.quantity.kind
        titles = [] if are_own else titles_by_values(cuts, kind, self.numbers)
        return replace(self.factor, cuts=cuts, band_titles=titles)

    @cached_property
    def typical(self) -> Array:
        """A value for each of its finest rows, as a level or as a number."""
        factor = self.factor
        if factor.levels is not None:
            return np.array([*factor.levels, *factor.extras(None, factor.marker(OTHER))], object)
        low, high = self.numbers[[0, -1]]
        typical = _typical_values(factor.cuts, self.numbers, self.weights, low, high)
        if (factor.least, factor.most) != (None, None):
            typical = np.clip(typical, factor.least, factor.most)
        return np.append(typical, np.nan) if factor.missing else typical

    def as_column(self, typical: Array) -> Array:
        """Some `typical` values, as a table of policies holds them."""
        factor = self.factor
        return from_numbers(typical, factor.quantity.kind) if factor.is_banded else typical

    def typical_of(self, coarser: Factor) -> Array:
        """A value for each row of a coarser factor: that of the most exposed row within it."""
        if self.factor.is_banded:
            starts = np.array([-np.inf, *self.factor.cuts, np.nan])
            coarse_rows = coarser.rows_at(coarser.bands_of(starts))[: len(self.factor)]
        else:
            levels = pd.DataFrame({self.name: pd.Series(self.typical, dtype=object)})
            coarse_rows = Quotes(levels).rows(coarser)
        by_exposure = np.argsort(self.exposure, kind="stable")
        chosen = np.zeros(len(coarser), int)
        chosen[coarse_rows[by_exposure]] = by_exposure  # the last that is written stays
        return self.typical[chosen]

    def coarse(self) -> Factor:
        """One side of a two-way table: wide bands, or the levels with most exposure."""
        factor = self.factor
        weights = self.exposure[: factor.listed] + TINY
        if factor.levels is None:
            ends = band_ends(np.arange(factor.listed), weights, _COARSE_BANDS)
            cuts = factor.cuts if self.is_given else [factor.cuts[end] for end in ends]
            return self.with_cuts(cuts)
        commonest = np.sort(np.argsort(-weights, kind="stable")[:_COARSE_LEVELS])
        return self._with_levels({factor.levels[position] for position in commonest})

    def _with_levels(self, wanted: set[Level]) -> Factor:
        """A factor with some of its levels, and the rest among the others."""
        levels = [level for level in self.factor.levels or [] if level in wanted]
        has_others = self.factor.other or len(levels) < self.factor.listed
        return replace(self.factor, levels=levels, other=has_others)

    def side_of(self, crossing: Crossing) -> Factor:
        """Its side of the table of some terms: their own cells."""
        factor = self.factor
        if self.is_given or (crossing.is_ordinary and not factor.is_banded):
            return factor
        cuts = {*self.coarse().cuts, *self.jumps} if crossing.is_ordinary else set()
        levels: set[Level] = set()
        for grid in crossing.grids:
            side = grid.columns.index(self.name)
            axis, lines = grid.axes[side], np.array(grid.merged[side])
            if isinstance(axis, Bands) != factor.is_banded:  # another term reads it the other way
                return factor
            if isinstance(axis, Levels):
                apart = [path[0] for path, line in zip(axis.paths, lines) if line < lines[-1]]
                levels |= {axis.levels[0][position] for position in apart if position != MISSING}
            else:
                between_lines = np.array(axis.cuts)[np.diff(lines[:-1]) > 0].tolist()
                cuts |= set(_cuts_of(axis, between_lines, _grid_over(self.numbers)))
        return self.with_cuts(sorted(cuts)) if factor.is_banded else self._with_levels(levels)


def _factor_of_levels(name: str, levels: list[Level], terms: ModelTerms, prober: Prober) -> Factor:
    """The levels that the model accepts, with rows for any other value that it does."""
    new = Factor(name, levels).marker(OTHER)
    tried = np.array([*levels, None, new], object)
    *is_known, takes_missing, takes_new = prober.accepts({name: tried})
    accepted = [level for level, known in zip(levels, is_known) if known]
    has_missing = bool(takes_missing) and (terms.had_missing(name) or not takes_new)
    return Factor(name, accepted, missing=has_missing, other=bool(takes_new))


def _grid_over(numbers: Array) -> Array:
    """Some sorted numbers, with evenly spaced ones among them."""
    return np.union1d(numbers, np.linspace(numbers[0], numbers[-1], _GRID_POINTS))


def _cuts_of(axis: Bands, cuts: list[float], grid: Array) -> list[float]:
    """Some of an axis's cuts as values of its column, on which it may do arithmetic first."""
    if plain_column(axis.arguments[0]):
        return cuts
    return _changes(partial(cells_of, replace(axis, cuts=cuts)), grid)


def _domain(name: str, quantity: Quantity, prober: Prober) -> tuple[float | None, float | None]:
    """The least and the greatest number that the model accepts, where it has either."""
    assert quantity.low is not None and quantity.high is not None
    low, high = quantity.low, quantity.high
    reach = _FAR_RANGES * (high - low + abs(low) + 1) if quantity.kind == "number" else _FAR_YEARS

    def accepts(numbers: Array) -> Array:
        return prober.accepts({name: from_numbers(numbers, quantity.kind)})

    grid = np.array([low - reach, low, high, high + reach])
    found = _changes(accepts, grid)
    least = max((start for start in found if start <= low), default=None)
    first_refused = min((start for start in found if start > high), default=None)
    if first_refused is None:
        return least, None
    if first_refused <= just_over(high):
        return least, high
    return least, float(np.nextafter(first_refused, low))
