"""Reading a table of quotes as the model would: with its checks, and with its warnings."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesmoe.data.columns.checked import column, describe_rows, factorized, refuse
from bayesmoe.data.columns.gaps import Gaps
from bayesmoe.data.columns.levels import MISSING, UNSEEN
from bayesmoe.errors import warn
from bayesmoe.formulas.axes import NumericColumns
from bayesmoe.numerics.arrays import Array
from bayesmoe.tariffs.factors import Factor
from bayesmoe.tariffs.labels import value_texts


@dataclass(frozen=True, eq=False)
class _DistinctValues:
    """A column's distinct `values`, of which the last is a missing one, and each row's code."""

    values: pd.Series | Array
    codes: Array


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
        self._distinct: dict[str, _DistinctValues] = {}
        self._rows: dict[tuple[object, ...], Array] = {}

    def __len__(self) -> int:
        return len(self.frame)

    def numbers_of(self, factor: Factor) -> Array:
        """The values of a banded factor's column, with dates and durations in years."""
        self.numbers.quantities.setdefault(factor.column, factor.with_all_bands)
        return self.numbers[factor.column]

    def _distinct_values(self, factor: Factor) -> _DistinctValues:
        name = factor.column
        if name not in self._distinct:
            if factor.is_banded:
                codes, numbers = pd.factorize(self.numbers_of(factor))
                values = np.append(numbers, np.nan)
            else:
                codes, levels = factorized(column(self.frame, name), name)
                values = pd.Series([*levels.tolist(), None], dtype=object)
            self._distinct[name] = _DistinctValues(values, codes)  # the code −1 takes the last
        return self._distinct[name]

    def _positions(self, factor: Factor) -> Array:
        """Each distinct value's place among the levels or bands, or `MISSING` or `UNSEEN`."""
        values = self._distinct_values(factor).values
        if factor.is_banded:
            return factor.bands_of(values)
        return factor.lookup.positions(values, factor.column)

    def rows(self, factor: Factor) -> Array:
        """Each quote's row. It holds only for quotes that `check` accepts."""
        if factor.rule not in self._rows:
            by_value = factor.rows_at(self._positions(factor)).astype(np.int32)
            self._rows[factor.rule] = by_value[self._distinct_values(factor).codes]
        return self._rows[factor.rule]

    def check(self, factor: Factor, notes_gaps: bool) -> None:
        """Refuses quotes that the factor has no row for, and may note those that it guesses at."""
        name = factor.column
        positions = self._positions(factor)
        codes = self._distinct_values(factor).codes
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
