"""How a covariate puts rows into cells: a number by bands, and a factor by levels."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array, distinct
from bayesmoe.data.columns import column, refuse
from bayesmoe.data.covariates import Quantity, kind_of
from bayesmoe.data.levels import MISSING, UNSEEN, Lookup, distinct_levels, refuse_stray_words
from bayesmoe.data.rows import AxisKey
from bayesmoe.errors import DataError
from bayesmoe.terms.expressions import expression

#: The most bands of a number: enough for each age or bonus-malus value to have its own.
BANDS = 128
MOST_POOLED_LEVELS = 250_000

#: Gives a column's values as numbers.
type Numbers = Mapping[str, Array]


@dataclass(frozen=True, eq=False)
class Axis:
    """One or more arguments of a term, as one column of `Rows`. All fields are plain JSON."""

    arguments: list[str]

    @property
    def name(self) -> str:
        """Its name in a file. Terms that read the same arguments alike share one axis."""
        return f"{type(self).__name__}({'/'.join(self.arguments)})"

    @property
    def key(self) -> AxisKey:
        """Its column in `Rows`."""
        return AxisKey(self.name)

    @property
    def columns(self) -> tuple[str, ...]:
        """The data's columns that it reads."""
        return tuple(dict.fromkeys(n for own in self.arguments for n in expression(own).columns))

    @property
    def title(self) -> str:
        """Its arguments as a table or a plot names them."""
        return "/".join(_factor_column(own) or own for own in self.arguments)

    @property
    def size(self) -> int:
        """The number of cells."""
        raise NotImplementedError

    @property
    def labels(self) -> pd.Index:
        """What each cell holds."""
        raise NotImplementedError

    def read(self, frame: pd.DataFrame, numbers: Numbers) -> Array:
        """Each row's cell."""
        raise NotImplementedError

    def gaps(self, cells: Array) -> dict[str, Array]:
        """The rows that are `"missing"`, or `"unseen"` in fitting."""
        return {}

    def to_plain(self) -> dict[str, Any]:
        """The axis as JSON."""
        return {"kind": type(self).__name__, **asdict(self)}


def _factor_column(argument: str) -> str | None:
    """The column, if the argument is just that or `C` of it."""
    own = expression(argument)
    return own.bare or (own.columns[0] if own.factors and own.functions == {"C"} else None)


def _evaluated(argument: str, frame: pd.DataFrame, numbers: Numbers) -> Array:
    """An argument as floats: NaN where a column is missing, and refused where it is not finite."""
    own = expression(argument)
    try:
        values = np.broadcast_to(np.asarray(own.evaluate(numbers), float), len(frame))
    except DataError:
        raise
    except (ValueError, TypeError, ArithmeticError):
        raise DataError(f"{argument} does not give one number for each row.") from None
    missing = np.any([np.isnan(numbers[name]) for name in own.columns], axis=0)
    advice = f"Check {', '.join(own.columns)}."
    refuse(frame.index, ~np.isfinite(values) & ~missing, f"{argument} is not finite", advice)
    return np.where(missing, np.nan, values)


@dataclass(frozen=True, eq=False)
class Values(Axis):
    """A number as it is, which must be finite."""

    def read(self, frame: pd.DataFrame, numbers: Numbers) -> Array:
        values = _evaluated(self.arguments[0], frame, numbers)
        advice = "An offset needs a value in every row."
        refuse(frame.index, np.isnan(values), f"{self.arguments[0]} is missing", advice)
        return values


def band_ends(values: Array, weights: Array, most: int, spacing: Array | None = None) -> Array:
    """The positions of the sorted values that end a band, but for the last.

    Up to `most`, each value is a band. Past it, bands are mostly equal in weight, and partly in
    `spacing`, so that a thin end keeps some of its own.
    """
    if len(values) <= most:
        return np.arange(len(values) - 1)
    even = np.arange(len(values)) if spacing is None else spacing - spacing[0]
    place = 0.7 * (weights.cumsum() - weights / 2) / weights.sum() + 0.3 * even / even[-1]
    return np.flatnonzero(np.diff(np.floor((place - place[0]) / (np.ptp(place) + 1e-9) * most)))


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
    def learn(cls, argument: str, x: Array, weights: Array) -> "Bands":
        """From each row's value."""
        codes, values = pd.factorize(x, sort=True)
        missing, *rest = np.bincount(codes + 1, weights, len(values) + 1)
        if not len(values):
            raise DataError(f"{argument} is missing in every row, so remove it from the formula.")
        counts = np.array(rest)
        ends = band_ends(values, counts, BANDS, values)
        # Just short of halfway, so that no round number sits on a cut, where rounding would decide.
        cuts = values[ends] + 0.4999 * (values[ends + 1] - values[ends])
        band = np.searchsorted(cuts, values)
        totals = np.bincount(band, counts)
        centres = (
            values if len(totals) == len(values) else np.bincount(band, counts * values) / totals
        )
        shares = np.append(totals, missing) / weights.sum()
        return cls([argument], cuts.tolist(), centres.tolist(), shares.tolist())

    @property
    def size(self) -> int:
        return len(self.shares)

    @property
    def labels(self) -> pd.Index:
        return pd.Index([*self.centres, np.nan], name=self.title)

    def read(self, frame: pd.DataFrame, numbers: Numbers) -> Array:
        values = _evaluated(self.arguments[0], frame, numbers)
        codes, found = pd.factorize(values)
        return np.append(np.searchsorted(self.cuts, found), self.size - 1).astype(np.int32)[codes]

    def gaps(self, cells: Array) -> dict[str, Array]:
        return {"missing": cells == self.size - 1}

    def coarse(self, most: int) -> list[int]:
        """Each cell's place among at most that many bands, with the missing cell after them."""
        count = len(self.centres)
        ends = band_ends(np.arange(count), np.array(self.shares[:-1]), most)
        return [*np.searchsorted(ends, np.arange(count)).tolist(), len(ends) + 1]


def _level_values(argument: str, frame: pd.DataFrame, numbers: Numbers) -> pd.DataFrame:
    """A table whose one column, named by the argument, holds its levels."""
    name = _factor_column(argument)
    values = column(frame, name).array if name else _evaluated(argument, frame, numbers)
    table = pd.DataFrame({argument: values}, frame.index, copy=False)
    table.attrs = frame.attrs
    return table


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
        """From the rows."""
        levels, places = [], []
        for own in arguments:
            table = _level_values(own, frame, numbers)
            require_few_pooled(own, table[own].nunique())
            levels.append(distinct_levels(table[own], own))
            places.append(Lookup(levels[-1])(table, own))
        group, first = distinct(places, len(frame))
        require_few_pooled("/".join(arguments), len(first))
        shares = np.append(np.bincount(group, weights), 0) / weights.sum()
        return cls(arguments, levels, np.array(places).T[first].tolist(), shares.tolist())

    @property
    def size(self) -> int:
        return len(self.shares)

    @cached_property
    def labels(self) -> pd.Index:
        names = [[*own, "(missing)"] for own in self.levels]
        spelt = [[own[k] for own, k in zip(names, path)] for path in self.paths]
        joined = [path[0] if len(path) == 1 else "/".join(map(str, path)) for path in spelt]
        return pd.Index([*joined, "(unseen)"], dtype=object, name=self.title)

    @property
    def factors(self) -> list[str]:
        """The columns whose own values are its levels."""
        return list(filter(None, map(_factor_column, self.arguments)))

    @cached_property
    def _lookups(self) -> tuple[list[Lookup], dict[tuple[int, ...], int]]:
        cells = {tuple(path): k for k, path in enumerate(self.paths)}
        return [Lookup(own) for own in self.levels], cells

    def read(self, frame: pd.DataFrame, numbers: Numbers) -> Array:
        lookups, cells = self._lookups
        places = [
            lookup(_level_values(own, frame, numbers), own)
            for lookup, own in zip(lookups, self.arguments)
        ]
        group, first = distinct(places, len(frame))
        paths = map(tuple, np.array(places).T[first].tolist())
        return np.array([cells.get(path, self.size - 1) for path in paths], np.int32)[group]

    @cached_property
    def _missing(self) -> Array:
        return np.array([*(path[-1] for path in self.paths), UNSEEN]) == MISSING

    def gaps(self, cells: Array) -> dict[str, Array]:
        return {"missing": self._missing[cells], "unseen": cells == self.size - 1}

    def coarse(self, most: int) -> list[int]:
        """Each cell's place among the commonest levels, with all the others after them."""
        ranks = np.argsort(np.argsort(-np.array(self.shares), kind="stable"))
        return np.minimum(ranks, min(most, self.size - 1)).tolist()


def require_few_pooled(name: str, count: int) -> None:
    """Refuse a pooled factor that would exhaust memory."""
    if count > MOST_POOLED_LEVELS:
        raise DataError(
            f"(1 | {name}) has {count:,} levels, and may have {MOST_POOLED_LEVELS:,}. If it "
            "identifies policies, leave it out of the model; otherwise group its levels."
        )


def axis_from_plain(plain: dict[str, Any]) -> Axis:
    """The inverse of `Axis.to_plain`."""
    own = dict(plain)
    return {kind.__name__: kind for kind in Axis.__subclasses__()}[own.pop("kind")](**own)


class NumbersOf(dict[str, Array]):
    """A table's covariates as numbers, each read once. Those not in `quantities` are learnt."""

    def __init__(self, frame: pd.DataFrame, quantities: dict[str, Quantity]) -> None:
        self.frame, self.quantities = frame, quantities

    def __missing__(self, name: str) -> Array:
        if name not in self.quantities:
            self.quantities[name] = Quantity.learn(self.frame, name)
        return self.setdefault(name, self.quantities[name].read(self.frame, name))


class Learner:
    """The rows that terms learn from. It makes each axis once."""

    def __init__(self, numbers: NumbersOf, weights: Array) -> None:
        self.frame, self.numbers, self.weights = numbers.frame, numbers, weights
        self._bands: dict[str, Bands] = {}
        self._levels: dict[tuple[str, ...], Levels] = {}

    def is_factor(self, argument: str) -> bool:
        """Whether an argument is text, categories or `C` of a column."""
        name = expression(argument).bare
        if name is None:
            return _factor_column(argument) is not None
        values = column(self.frame, name)
        if kind_of(values) != "factor":
            return False
        advice = f"Correct it, or write C({argument}) if the column is a factor."
        refuse_stray_words(values, name, distinct_levels(values, name), advice)
        return True

    def values(self, argument: str, term: object) -> Array:
        """An argument that must be a number."""
        if self.is_factor(argument):
            raise DataError(
                f"{term} needs numbers, but {argument} holds text or categories. Convert it to "
                f"numbers, or pool its levels as (1 | {argument})."
            )
        return _evaluated(argument, self.frame, self.numbers)

    def bands(self, argument: str, term: object) -> Bands:
        """The bands of a number."""
        if argument not in self._bands:
            self._bands[argument] = Bands.learn(argument, self.values(argument, term), self.weights)
        return self._bands[argument]

    def levels(self, *arguments: str) -> Levels:
        """The levels of a factor, or of several nested ones."""
        if arguments not in self._levels:
            learnt = Levels.learn(list(arguments), self.frame, self.numbers, self.weights)
            self._levels[arguments] = learnt
        return self._levels[arguments]
