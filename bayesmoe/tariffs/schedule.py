"""All that prices a quote: each peril's base rate, tables, and multipliers from offsets."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesmoe.data.claims.perils import covering
from bayesmoe.data.columns.bad_rows import warn_of_gaps
from bayesmoe.data.columns.covariates import Quantity, is_float32
from bayesmoe.errors import Problems, each_warning_once
from bayesmoe.formulas.axes import Values
from bayesmoe.numerics.arrays import Array
from bayesmoe.tariffs.factors import Factor
from bayesmoe.tariffs.tables import Quotes, Table

#: In a dict by peril, the only key of a tariff or a book that has no perils.
NO_PERIL = ""


@dataclass(frozen=True, eq=False)
class Multiplier:
    """exp(`offset`), where that is arithmetic on some columns, whose `quantities` are given."""

    offset: str
    quantities: dict[str, Quantity]

    @property
    def factors(self) -> list[Factor]:
        """One for each of its columns, with a single band that no number is too far for."""
        return [
            Factor(name, quantity=replace(own, exempt=True))
            for name, own in self.quantities.items()
        ]

    def logs(self, quotes: Quotes) -> Array:
        """The offset of each quote. One for which it is not finite is refused."""
        quotes.numbers.quantities.update({own.column: own.quantity for own in self.factors})
        return Values([self.offset]).read(quotes.frame, quotes.numbers)


@dataclass(frozen=True, eq=False)
class PerilSchedule:
    """A quote's rate is `base`, times its relativity in each table, times each multiplier."""

    base: float
    tables: tuple[Table, ...]
    multipliers: tuple[Multiplier, ...] = ()

    @property
    def inputs(self) -> list[Factor]:
        """A factor for each column that is read. One that only an offset reads has one band."""
        by_column: dict[str, Factor] = {}
        for table in sorted(self.tables, key=lambda table: len(table.factors)):
            for factor in table.factors:
                by_column.setdefault(factor.column, factor)
        for multiplier in self.multipliers:
            for factor in multiplier.factors:
                by_column.setdefault(factor.column, factor)
        return list(by_column.values())

    def rates(self, frame: pd.DataFrame) -> Array:
        """Each quote's rate. One error lists all that is wrong with them."""
        rate = self._rate_if_plain(frame)
        if rate is not None:
            return np.array([rate])
        quotes = Quotes(frame)
        rates = np.full(len(frame), self.base)
        with Problems() as problems:
            for table in self.tables:
                with problems.noted():
                    table.layout.check(quotes)
            for multiplier in self.multipliers:
                with problems.noted():
                    rates *= np.exp(multiplier.logs(quotes))
        warn_of_gaps(quotes.gaps, frame.index)
        for table in self.tables:
            rates *= table.of_quotes(quotes)
        return rates

    def _rate_if_plain(self, frame: pd.DataFrame) -> float | None:
        """The rate of a table's only quote, if plain look-ups give it: they are far quicker."""
        if len(frame) != 1 or self.multipliers or not frame.columns.is_unique:
            return None
        quote = dict(zip(frame.columns.tolist(), frame.to_numpy(object)[0]))
        if any(map(is_float32, frame.dtypes)):
            return None
        rate = self.base
        for table in self.tables:
            if table.curve or table.layout.is_nested:
                return None
            position = 0
            for factor in table.factors:
                row = factor.row_of(quote.get(factor.column))
                if row is None and table.layout.is_crossed and factor.other:
                    row = len(factor) - 1  # a rare level, which its own table has vouched for
                if row is None:
                    return None
                position = position * len(factor) + row
            rate *= table.relativities[position]
        return rate


@dataclass(frozen=True, eq=False)
class Schedule:
    """A quote's rate is the sum of those of the perils that it covers.

    A tariff without perils is a sum of one, under the name `NO_PERIL`.

    Attributes:
        covered: For some perils, the column that is true or positive where each is insured.
    """

    perils: dict[str, PerilSchedule]
    covered: dict[str, str]

    @property
    def has_perils(self) -> bool:
        return list(self.perils) != [NO_PERIL] or bool(self.covered)

    @property
    def inputs(self) -> list[Factor]:
        """A factor for each column that any peril's tables read; one of levels, if any is."""
        by_column: dict[str, Factor] = {}
        for schedule in self.perils.values():
            for factor in schedule.inputs:
                if factor.column not in by_column or not factor.is_banded:
                    by_column[factor.column] = factor
        return list(by_column.values())

    def rates(self, frame: pd.DataFrame) -> Array:
        """Each quote's rate. A peril reads only the quotes that cover it."""
        if not self.has_perils:  # with nothing to add up, one quote is priced far sooner
            return self.perils[NO_PERIL].rates(frame)
        rates = np.zeros(len(frame))
        with each_warning_once(), Problems() as problems:
            for name, schedule in self.perils.items():
                with problems.noted():
                    covered = covering(frame, self.covered.get(name))
                    if covered.any():
                        rates[covered] += schedule.rates(frame if covered.all() else frame[covered])
        return rates
