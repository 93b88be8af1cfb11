"""A table of relativities, and how quotes find their rows in it."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from bayesmoe.data.columns.bad_rows import Gaps
from bayesmoe.data.columns.checked import column, describe_rows, factorized, refuse
from bayesmoe.data.columns.levels import MISSING, UNSEEN
from bayesmoe.errors import warn
from bayesmoe.formulas.axes import NumericColumns
from bayesmoe.numerics.arrays import Array, ArrayOrScalar, distinct
from bayesmoe.tariffs.factors import Factor, value_texts

#: The columns of each of `Tariff.tables`.
COLUMNS = ["relativity", "lower", "upper", "exposure"]


class Quotes:
    """Finds each quote's row of any factor. Each column is read once, however many tables use it.

    Attributes:
        numbers: The columns that are read as numbers.
        gaps: The quotes that `check` found to have a missing value or a new level.
    """

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame
        self.numbers = NumericColumns(frame, {})
        self.gaps: Gaps = {}
        self._distinct: dict[str, tuple[pd.Series | Array, Array]] = {}
        self._rows: dict[tuple[object, ...], Array] = {}

    def __len__(self) -> int:
        return len(self.frame)

    def numbers_of(self, factor: Factor) -> Array:
        """The values of a banded factor's column, with dates and durations in years."""
        self.numbers.quantities.setdefault(factor.column, factor.with_all_bands)
        return self.numbers[factor.column]

    def _distinct_values(self, factor: Factor) -> tuple[pd.Series | Array, Array]:
        """A column's distinct values, of which the last is a missing one, and each row's code."""
        name = factor.column
        if name not in self._distinct:
            if factor.is_banded:
                codes, numbers = pd.factorize(self.numbers_of(factor))
                values = np.append(numbers, np.nan)
            else:
                codes, levels = factorized(column(self.frame, name), name)
                values = pd.Series([*levels.tolist(), None], dtype=object)
            self._distinct[name] = values, codes  # the code −1 takes the last
        return self._distinct[name]

    def _positions(self, factor: Factor) -> tuple[Array, Array]:
        """Each distinct value's level or band, or `MISSING` or `UNSEEN`; and each row's code."""
        values, codes = self._distinct_values(factor)
        if factor.is_banded:
            return factor.bands_of(values), codes
        return factor.lookup.positions(values, factor.column), codes

    def rows(self, factor: Factor) -> Array:
        """Each quote's row. It holds only for quotes that `check` accepts."""
        if factor.rule not in self._rows:
            positions, codes = self._positions(factor)
            self._rows[factor.rule] = factor.rows_at(positions).astype(np.int32)[codes]
        return self._rows[factor.rule]

    def check(self, factor: Factor, notes_gaps: bool) -> None:
        """Refuses quotes that the factor has no row for, and may note those that it guesses at."""
        name = factor.column
        positions, codes = self._positions(factor)
        if factor.is_banded and notes_gaps:
            self._check_range(factor)
        if positions[:-1].min(initial=0) >= 0 and codes.min(initial=0) >= 0:
            return
        positions = positions[codes]
        factor.lookup.refuse_ambiguous(self.frame, name, positions)
        if not factor.other:
            factor.lookup.refuse_unseen(self.frame, name, positions)
        if factor.row_if_missing is None:
            advice = "The tariff has no row for that."
            refuse(self.frame.index, positions == MISSING, f"{name} is missing", advice)
        if notes_gaps:
            is_missing = (positions == MISSING) & factor.missing
            self.gaps[name, "missing"] = is_missing
            self.gaps[name, "unseen"] = np.isin(positions, (MISSING, UNSEEN)) & ~is_missing

    def _check_range(self, factor: Factor) -> None:
        """Refuses numbers that the model would, and warns where the tariff parts from it."""
        name, quantity, labels = factor.column, factor.quantity, self.frame.index
        values = self.numbers_of(factor)
        refuse(labels, np.isinf(values), f"{name} is infinite")
        advice = "The model has no price there."
        if factor.least is not None:
            refuse(labels, values < factor.least, f"{name} is too low", advice)
        if factor.most is not None:
            refuse(labels, values > factor.most, f"{name} is too high", advice)
        if factor.follows or quantity.low is None or quantity.high is None:
            return
        outside = (values < quantity.low) | (values > quantity.high)
        if outside.any():
            low, high = value_texts([quantity.low, quantity.high], quantity.kind)
            warn(
                f"{name} is outside the fitted range of {low} to {high} in "
                f"{describe_rows(labels, outside)}. The tariff does not follow the model there."
            )


@dataclass(frozen=True, eq=False)
class TableLayout:
    """The rows of a table: every combination of its factors' rows, with the last changing fastest.

    Attributes:
        paths: If the factors are nested, just these combinations, (rows, factors). A child that is
            not listed takes its parent's row for others, and a parent that is not, the last row.
    """

    factors: tuple[Factor, ...]
    paths: list[list[int]] | None = None

    @property
    def columns(self) -> list[str]:
        return [factor.column for factor in self.factors]

    @cached_property
    def name(self) -> str:
        """Such as `Age`, `Age × Power` or `Make/Model`."""
        return ("/" if self.is_nested else " × ").join(self.columns)

    @property
    def is_nested(self) -> bool:
        """Whether each factor's levels belong to those of the one before."""
        return self.paths is not None

    @property
    def is_crossed(self) -> bool:
        """Whether it has every combination of several factors."""
        return len(self.factors) > 1 and not self.is_nested

    @property
    def shape(self) -> list[int]:
        """The number of each factor's rows."""
        return [len(factor) for factor in self.factors]

    @cached_property
    def combinations(self) -> Array:
        """Each factor's row in each of the table's, (rows, factors)."""
        if self.paths is not None:
            return np.array(self.paths)
        return np.indices(self.shape).reshape(len(self.factors), -1).T

    def __len__(self) -> int:
        return len(self.combinations)

    @cached_property
    def is_shown(self) -> Array:
        """Which rows `Tariff.tables` shows."""
        return np.all(self.combinations < [factor.shown for factor in self.factors], axis=1)

    @cached_property
    def index(self) -> pd.Index:
        """The labels of the rows that are shown."""
        labels = [_index_of(factor) for factor in self.factors]
        if len(labels) == 1:
            return labels[0]
        shown = self.combinations[self.is_shown].T
        levels = [index.astype(object) for index in labels]
        return pd.MultiIndex(levels, list(shown), names=self.columns)

    @property
    def titles(self) -> list[list[str]]:
        """For each row, the title of each factor's."""
        titles = [factor.titles for factor in self.factors]
        return [
            [names[row] for names, row in zip(titles, rows)] for rows in self.combinations.tolist()
        ]

    def check(self, quotes: Quotes) -> None:
        """Refuses quotes that it has no row for, and notes those that take an `(other)` row."""
        for factor in self.factors:
            quotes.check(factor, notes_gaps=len(self.factors) == 1)
        if self.is_nested:
            child = self.factors[-1]
            children = self.combinations[self.rows(quotes), -1]
            quotes.gaps[self.name, "missing"] = (children == child.listed) & child.missing
            quotes.gaps[self.name, "unseen"] = children == len(child) - 1

    def rows(self, quotes: Quotes) -> Array:
        """Each quote's row."""
        first, *others = [quotes.rows(factor) for factor in self.factors]
        if self.is_nested:
            group, examples = distinct([first, *others], len(quotes))
            paths = np.array([first, *others]).T[examples].tolist()
            return np.array([self._row_of_path(tuple(path)) for path in paths], int)[group]
        for factor, rows in zip(self.factors[1:], others):
            first = first * len(factor) + rows
        return first

    @cached_property
    def _row_by_path(self) -> dict[tuple[int, ...], int]:
        return {tuple(path): row for row, path in enumerate(self.paths or [])}

    def _row_of_path(self, path: tuple[int, ...]) -> int:
        others = tuple(len(factor) - 1 for factor in self.factors)
        candidates = (path, (*path[:-1], others[-1]), others)
        return next(self._row_by_path[tried] for tried in candidates if tried in self._row_by_path)


def _index_of(factor: Factor) -> pd.Index:
    """The labels of a factor's rows that are shown. Bands alone are an `IntervalIndex`."""
    labels = factor.labels[: factor.shown]
    if factor.is_banded and factor.shown == factor.listed:
        return pd.IntervalIndex(labels, name=factor.column)
    return pd.Index(labels, dtype=object, name=factor.column)


@dataclass(frozen=True, eq=False)
class Curve:
    """How a relativity moves with some numbers inside its row: by exp(Σ slope · Π distance^power).

    A distance is x − anchor, or log(x / anchor) for a number that is `logarithmic`.

    Attributes:
        sides: The positions of those numbers among the table's factors.
        anchors: Where each row has just its relativity, (rows, sides).
        powers: Those of each term of the sum, (terms, sides).
        slopes: (rows, terms).
        limits: For each side, any range beyond which its number is taken to stay at the end.
    """

    sides: list[int]
    logarithmic: list[bool]
    anchors: Array
    powers: Array
    slopes: Array
    limits: list[list[float] | None]

    def terms(self, values: list[Array], rows: Array) -> Array:
        """The products of distances, (terms, …), at values of each side in some rows."""
        distances = []
        for side, (numbers, logarithmic) in enumerate(zip(values, self.logarithmic)):
            anchors = self.anchors[rows, side]
            distance = np.log(numbers / anchors) if logarithmic else numbers - anchors
            distances.append(np.nan_to_num(distance))  # a missing value stays at its relativity
        products = [
            np.prod([distance**power for distance, power in zip(distances, powers)], axis=0)
            for powers in self.powers.tolist()
        ]
        return np.array(products)


@dataclass(frozen=True, eq=False)
class Table:
    """Some rows, each with a relativity.

    Attributes:
        details: Other numbers for each row, which price nothing: `lower`, `upper` and `exposure`,
            and for a count times a size, `frequency` and `severity`.
    """

    layout: TableLayout
    relativities: Array
    curve: Curve | None = None
    details: dict[str, Array] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return self.layout.name

    @property
    def factors(self) -> tuple[Factor, ...]:
        return self.layout.factors

    def curve_logs(self, quotes: Quotes, rows: Array) -> ArrayOrScalar:
        """What any curve adds to the log relativity of quotes that lie in these rows."""
        if self.curve is None:
            return 0.0
        values = []
        for side, limits in zip(self.curve.sides, self.curve.limits):
            numbers = quotes.numbers_of(self.factors[side])
            values.append(np.clip(numbers, limits[0], limits[1]) if limits else numbers)
        return np.einsum("tq,qt->q", self.curve.terms(values, rows), self.curve.slopes[rows])

    def of_quotes(self, quotes: Quotes) -> Array:
        """The relativity of each of some checked quotes."""
        rows = self.layout.rows(quotes)
        relativities = self.relativities.take(rows)
        return relativities * np.exp(self.curve_logs(quotes, rows)) if self.curve else relativities

    def frame(self, columns: list[str]) -> pd.DataFrame:
        """Some `columns` of relativities or details, in the rows that are shown."""
        numbers = {"relativity": self.relativities, **self.details}
        values = np.column_stack([numbers[name][self.layout.is_shown] for name in columns])
        return pd.DataFrame(values, self.layout.index, columns)

    def with_shown(self, relativities: Array) -> Array:
        """All its relativities, given new ones for the rows that are shown.

        The spare rows keep their place beside the table's mean, so that they follow its edits.
        """
        is_shown = self.layout.is_shown
        if len(relativities) == len(is_shown):
            return relativities
        changes = np.log(relativities / self.relativities[is_shown])
        complete = self.relativities * np.exp(self._shares @ changes)
        complete[is_shown] = relativities
        return complete

    @cached_property
    def _shares(self) -> Array:
        """Each shown row's share of the exposure; or if that is not known, an equal one."""
        exposure = np.nan_to_num(self.details["exposure"][self.layout.is_shown])
        exposure = exposure + np.finfo(float).tiny
        return exposure / exposure.sum()
