"""Axes, which put rows into cells: a number by bands, a factor by levels, and time by periods.

Terms and tariffs both read rows through this module, which needs no engine.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.data.columns import dates
from bayesmoe.data.columns.checked import column, refuse
from bayesmoe.data.columns.covariates import Quantity, kind_of
from bayesmoe.data.columns.levels import (
    MISSING,
    UNSEEN,
    LevelLookup,
    distinct_levels,
    refuse_stray_words,
)
from bayesmoe.data.columns.rows import AxisKey
from bayesmoe.errors import DataError
from bayesmoe.formulas.expressions import columns_read, expression
from bayesmoe.numerics.arrays import Array, distinct

#: Gives a column's values as numbers.
type Numbers = Mapping[str, Array]

#: The most bands of a number: enough for each age or bonus-malus value to have its own.
BANDS = 128
# How far bands are equal in weight, and how far in width. The width keeps some for a thin end.
_BY_WEIGHT = 0.7
_BY_WIDTH = 0.3
#: Keeps the largest value inside the last band, and not at the start of one more.
_END_MARGIN = 1e-9
#: Where a cut lies between two values: just short of halfway, so that no round number sits on it,
#: where rounding would decide.
_CUT_POSITION = 0.4999

#: A pooled factor with more levels than this would exhaust memory.
MOST_POOLED_LEVELS = 250_000

#: Periods that were not fitted take these cells by turns, so that a year's months all differ.
_SPARE_CELLS = 12
_MOST_PERIODS = 600  # fifty years of months


def plain_column(argument: str) -> str | None:
    """The column's name, if the argument is just a column or `C` of one."""
    parsed = expression(argument)
    if parsed.bare:
        return parsed.bare
    if parsed.factors and parsed.functions == {"C"}:
        return parsed.columns[0]
    return None


def evaluated(argument: str, frame: pd.DataFrame, numbers: Numbers) -> Array:
    """An argument as floats: NaN where a column is missing, and refused where it is not finite."""
    parsed = expression(argument)
    try:
        values = np.broadcast_to(np.asarray(parsed.evaluate(numbers), float), len(frame))
    except DataError:
        raise
    except (ValueError, TypeError, ArithmeticError):
        raise DataError(f"{argument} does not give one number for each row.") from None
    missing = np.any([np.isnan(numbers[name]) for name in parsed.columns], axis=0)
    advice = f"Check {', '.join(parsed.columns)}."
    refuse(frame.index, ~np.isfinite(values) & ~missing, f"{argument} is not finite", advice)
    return np.where(missing, np.nan, values)


@dataclass(frozen=True, eq=False)
class Axis:
    """One or more arguments of a term, as one covariate of `Rows`.

    All fields are plain JSON. Files hold them, and the name of the subclass.
    """

    arguments: list[str]

    @property
    def name(self) -> str:
        """Its name in a file. Terms that read the same arguments alike share one axis."""
        return f"{type(self).__name__}({'/'.join(self.arguments)})"

    @property
    def key(self) -> AxisKey:
        """Its key among the covariates of `Rows`."""
        return AxisKey(self.name)

    @property
    def columns(self) -> tuple[str, ...]:
        return columns_read(self.arguments)

    @property
    def title(self) -> str:
        """Its arguments as a table or a plot names them."""
        return "/".join(plain_column(argument) or argument for argument in self.arguments)

    @property
    def size(self) -> int:
        """The number of cells."""
        raise NotImplementedError

    @property
    def labels(self) -> pd.Index:
        """What each cell holds."""
        raise NotImplementedError

    def read(self, frame: pd.DataFrame, numbers: Numbers) -> Array:
        """The cell of each row of a table, whose numeric columns `numbers` gives."""
        raise NotImplementedError

    def gaps(self, cells: Array) -> dict[str, Array]:
        """From each row's cell, masks of those that are `"missing"`, or `"unseen"` in fitting."""
        return {}

    def to_plain(self) -> dict[str, Any]:
        return {"kind": type(self).__name__, **asdict(self)}


def axis_from_plain(plain: dict[str, Any]) -> Axis:
    """The inverse of `Axis.to_plain`."""
    kinds = {kind.__name__: kind for kind in Axis.__subclasses__()}
    fields = dict(plain)
    kind = kinds[fields.pop("kind")]
    return kind(**fields)


@dataclass(frozen=True, eq=False)
class Values(Axis):
    """A number as it is, which must be finite. It has no cells: `read` gives the values."""

    def read(self, frame: pd.DataFrame, numbers: Numbers) -> Array:
        (argument,) = self.arguments
        values = evaluated(argument, frame, numbers)
        advice = "An offset or a trend needs a value in every row."
        refuse(frame.index, np.isnan(values), f"{argument} is missing", advice)
        return values


def band_of(cuts: Sequence[float] | Array, values: Array) -> Array:
    """The band, from 0, of each value. A band begins at its cut, and ends just under the next."""
    return np.searchsorted(cuts, values, "right")


def band_ends(values: Array, weights: Array, most: int, spacing: Array | None = None) -> Array:
    """The positions of the sorted, distinct values that end a band, but for the last band.

    Up to `most`, each value is a band. Past it, bands are mostly equal in weight, and partly in
    width, so that a thin end keeps some of its own. Width is measured in `spacing`, a coordinate
    for each value, which by default is its rank.
    """
    if len(values) <= most:
        return np.arange(len(values) - 1)
    distance = np.arange(len(values)) if spacing is None else spacing - spacing[0]
    weight_below = weights.cumsum() - weights / 2
    position = _BY_WEIGHT * weight_below / weights.sum() + _BY_WIDTH * distance / distance[-1]
    band = np.floor((position - position[0]) / (np.ptp(position) + _END_MARGIN) * most)
    return np.flatnonzero(np.diff(band))


@dataclass(frozen=True, eq=False)
class Bands(Axis):
    """A number in bands between `cuts`, and a last cell for where it is missing.

    Attributes:
        centres: Each band's mean value.
        shares: Each cell's share of the fitted rows.
    """

    cuts: list[float]
    centres: list[float]
    shares: list[float]

    @classmethod
    def learn(cls, argument: str, row_values: Array, row_weights: Array) -> "Bands":
        """The bands of an argument, from each row's value, which is NaN where it is missing."""
        codes, values = pd.factorize(row_values, sort=True)
        if not len(values):
            raise DataError(f"{argument} is missing in every row, so remove it from the formula.")
        weight_by_code = np.bincount(codes + 1, row_weights, len(values) + 1)  # NaN's code is −1
        missing_weight = weight_by_code[0]
        weights = weight_by_code[1:]

        ends = band_ends(values, weights, BANDS, spacing=values)
        cuts = values[ends] + _CUT_POSITION * (values[ends + 1] - values[ends])
        band = band_of(cuts, values)
        band_weights = np.bincount(band, weights)
        if len(band_weights) == len(values):
            centres = values
        else:
            centres = np.bincount(band, weights * values) / band_weights
        shares = np.append(band_weights, missing_weight) / row_weights.sum()
        return cls([argument], cuts.tolist(), centres.tolist(), shares.tolist())

    @property
    def size(self) -> int:
        return len(self.shares)

    @property
    def labels(self) -> pd.Index:
        return pd.Index([*self.centres, np.nan], name=self.title)

    @property
    def had_missing(self) -> bool:
        """Whether the number was missing in any fitted row."""
        return self.shares[-1] > 0

    @property
    def is_by_value(self) -> bool:
        """Whether each fitted value has a band of its own, so that the `centres` are the values."""
        centres = np.array(self.centres)
        return np.allclose(self.cuts, centres[:-1] + _CUT_POSITION * np.diff(centres), 1e-12, 0)

    def read(self, frame: pd.DataFrame, numbers: Numbers) -> Array:
        codes, values = pd.factorize(evaluated(self.arguments[0], frame, numbers))
        # NaN's code is −1, which picks the missing cell from the end.
        cell_by_code = np.append(band_of(self.cuts, values), self.size - 1)
        return cell_by_code.astype(np.int32)[codes]

    def gaps(self, cells: Array) -> dict[str, Array]:
        return {"missing": cells == self.size - 1}

    def coarse(self, most: int) -> list[int]:
        """Each cell's place among at most that many bands, with the missing cell after them."""
        bands = np.arange(len(self.centres))
        ends = band_ends(bands, np.array(self.shares[:-1]), most)
        return [*np.searchsorted(ends, bands).tolist(), len(ends) + 1]


def require_few_pooled(name: str, count: int) -> None:
    if count > MOST_POOLED_LEVELS:
        raise DataError(
            f"(1 | {name}) has {count:,} levels, and may have {MOST_POOLED_LEVELS:,}. If it "
            "identifies policies, leave it out of the model; otherwise group its levels."
        )


def _level_table(argument: str, frame: pd.DataFrame, numbers: Numbers) -> pd.DataFrame:
    """A table whose one column, named by the argument, holds each row's level."""
    name = plain_column(argument)
    values = column(frame, name).array if name else evaluated(argument, frame, numbers)
    return pd.DataFrame({argument: values}, frame.index, copy=False)


def _paths_of(positions: list[Array], rows: Array) -> list[list[int]]:
    """For each of some rows, its position in the levels of every factor."""
    return np.array(positions).T[rows].tolist()


@dataclass(frozen=True, eq=False)
class Levels(Axis):
    """The combinations of some factors that were fitted, and a last cell for all others.

    Attributes:
        levels: Each factor's levels.
        paths: For each cell, its place in each factor's levels, or −1 where that is missing.
        shares: Each cell's share of the fitted rows.
    """

    levels: list[list[Any]]
    paths: list[list[int]]
    shares: list[float]

    @classmethod
    def learn(
        cls, arguments: list[str], frame: pd.DataFrame, numbers: Numbers, weights: Array
    ) -> "Levels":
        """The combinations of these arguments that some weighted rows have."""
        levels = []
        positions = []
        for argument in arguments:
            table = _level_table(argument, frame, numbers)
            require_few_pooled(argument, table[argument].nunique())
            factor_levels = distinct_levels(table[argument], argument)
            levels.append(factor_levels)
            positions.append(LevelLookup(factor_levels)(table, argument))
        cells, first_rows = distinct(positions, len(frame))
        require_few_pooled("/".join(arguments), len(first_rows))
        shares = np.append(np.bincount(cells, weights), 0) / weights.sum()
        return cls(arguments, levels, _paths_of(positions, first_rows), shares.tolist())

    @property
    def size(self) -> int:
        return len(self.shares)

    @cached_property
    def labels(self) -> pd.Index:
        # A missing value's position is −1, which picks its name from the end.
        names_by_factor = [[*levels, "(missing)"] for levels in self.levels]
        labels = []
        for path in self.paths:
            names = [choices[position] for choices, position in zip(names_by_factor, path)]
            labels.append(names[0] if len(names) == 1 else "/".join(map(str, names)))
        return pd.Index([*labels, "(unseen)"], dtype=object, name=self.title)

    @property
    def factors(self) -> list[str]:
        """The columns whose values are its levels as they are."""
        columns = map(plain_column, self.arguments)
        return [name for name in columns if name]

    @cached_property
    def _lookups(self) -> list[LevelLookup]:
        return [LevelLookup(levels) for levels in self.levels]

    @cached_property
    def _cell_by_path(self) -> dict[tuple[int, ...], int]:
        return {tuple(path): cell for cell, path in enumerate(self.paths)}

    def read(self, frame: pd.DataFrame, numbers: Numbers) -> Array:
        positions = [
            lookup(_level_table(argument, frame, numbers), argument)
            for lookup, argument in zip(self._lookups, self.arguments)
        ]
        group, first_rows = distinct(positions, len(frame))
        cell_by_path = self._cell_by_path
        unseen = self.size - 1
        cells = [cell_by_path.get(tuple(path), unseen) for path in _paths_of(positions, first_rows)]
        return np.array(cells, np.int32)[group]

    @cached_property
    def _is_missing(self) -> Array:
        """For each cell, whether its innermost factor is missing."""
        innermost = [path[-1] for path in self.paths]
        return np.array([*innermost, UNSEEN]) == MISSING

    def gaps(self, cells: Array) -> dict[str, Array]:
        return {"missing": self._is_missing[cells], "unseen": cells == self.size - 1}

    def coarse(self, most: int) -> list[int]:
        """Each cell's place among that many commonest levels, with all the others after them."""
        commonest_first = np.argsort(-np.array(self.shares), kind="stable")
        ranks = np.argsort(commonest_first)
        return np.minimum(ranks, min(most, self.size - 1)).tolist()


def periods_at(times: Array, is_date: bool) -> Array:
    """The period of each time: a number's floor, or a date's calendar year."""
    if is_date:
        return dates.timestamps_at(np.nan_to_num(times, nan=dates.EPOCH.year)).year.to_numpy(float)
    return np.floor(np.nan_to_num(times))


@dataclass(frozen=True, eq=False)
class Timeline(Axis):
    """A cell for each fitted period, then the spare ones. `shares` are of the fitted rows."""

    is_date: bool
    periods: list[float]
    shares: list[float]

    @classmethod
    def learn(cls, argument: str, times: Array, weights: Array, is_date: bool) -> "Timeline":
        """The periods of some weighted rows."""
        periods, cells = np.unique(periods_at(times, is_date), return_inverse=True)
        if len(periods) > _MOST_PERIODS:
            raise DataError(
                f"{argument} has {len(periods):,} periods, since each whole number is one. Give "
                "a trend its time as dates, years or months."
            )
        shares = np.bincount(cells, weights, len(periods) + _SPARE_CELLS) / weights.sum()
        return cls([argument], is_date, periods.tolist(), shares.tolist())

    @property
    def size(self) -> int:
        return len(self.shares)

    @property
    def labels(self) -> pd.Index:
        spare = [f"(new {number + 1})" for number in range(_SPARE_CELLS)]
        return pd.Index([*map(int, self.periods), *spare], dtype=object, name=self.title)

    def read(self, frame: pd.DataFrame, numbers: Numbers) -> Array:
        periods = periods_at(evaluated(self.arguments[0], frame, numbers), self.is_date)
        fitted = pd.Index(self.periods).get_indexer(periods)
        spare = len(self.periods) + (periods - self.periods[-1] - 1) % _SPARE_CELLS
        return np.where(fitted >= 0, fitted, spare).astype(np.int32)


class NumericColumns(dict[str, Array]):
    """A table's covariates as numbers, each read when it is first asked for.

    `quantities` says how to read each. One that it lacks is learnt from the table, and added to it.
    """

    def __init__(self, frame: pd.DataFrame, quantities: dict[str, Quantity]) -> None:
        self.frame = frame
        self.quantities = quantities

    def __missing__(self, name: str) -> Array:
        if name not in self.quantities:
            self.quantities[name] = Quantity.learn(self.frame, name)
        self[name] = self.quantities[name].read(self.frame, name)
        return self[name]


class Learner:
    """The rows that terms learn from. It makes each axis once.

    A method's `term` is the one that asks, as an error should name it.
    """

    def __init__(self, numbers: NumericColumns, weights: Array) -> None:
        self.frame = numbers.frame
        self.numbers = numbers
        self.weights = weights
        self._bands: dict[str, Bands] = {}
        self._levels: dict[tuple[str, ...], Levels] = {}

    def is_factor(self, argument: str) -> bool:
        """Whether an argument is text, categories or `C` of a column."""
        name = expression(argument).bare
        if name is None:
            return plain_column(argument) is not None
        values = column(self.frame, name)
        if kind_of(values) != "factor":
            return False
        advice = f"Correct it, or write C({argument}) if the column is a factor."
        refuse_stray_words(values, name, distinct_levels(values, name), advice)
        return True

    def require_number(self, argument: str, term: object) -> None:
        """Refuse an argument that is a factor."""
        if self.is_factor(argument):
            raise DataError(
                f"{term} needs numbers, but {argument} holds text or categories. Convert it to "
                f"numbers, or pool its levels as (1 | {argument})."
            )

    def bands(self, argument: str, term: object) -> Bands:
        """The bands of a number."""
        if argument not in self._bands:
            self.require_number(argument, term)
            values = evaluated(argument, self.frame, self.numbers)
            self._bands[argument] = Bands.learn(argument, values, self.weights)
        return self._bands[argument]

    def levels(self, *arguments: str) -> Levels:
        """The levels of a factor, or of several nested ones, the outermost first."""
        if arguments not in self._levels:
            learnt = Levels.learn(list(arguments), self.frame, self.numbers, self.weights)
            self._levels[arguments] = learnt
        return self._levels[arguments]
