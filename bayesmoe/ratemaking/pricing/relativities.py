"""Fitting a structure's tables to the model's mean premiums, and to each draw's."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesmoe.forecasts.cover import Cover
from bayesmoe.forecasts.targets import names_of
from bayesmoe.numerics.arrays import Array
from bayesmoe.ratemaking.pricing.margins import (
    Margin,
    Projection,
    fitted_to_totals,
    warn_unless_converged,
)
from bayesmoe.ratemaking.pricing.policies import Policies, copies_with, narrowed
from bayesmoe.ratemaking.pricing.reading_off import TableLogs
from bayesmoe.ratemaking.pricing.structure import Structure
from bayesmoe.tariffs.tables import Quotes

#: A row without policies is fitted on copies of others: at most so many, and so many for a table.
_COPIES_FOR_A_ROW, _COPIES_FOR_A_TABLE = 200, 20_000
_WEIGHT_OF_COPIES = 1e-8  # times the mean exposure, so that they move no other row


@dataclass(frozen=True, eq=False)
class TableFitter:
    """Works on a `frame` of a book's policies, and after them any copies for rows that have none.

    Attributes:
        margins: Where the rows of `frame` lie in each table.
        fixed: What curves and offsets add to each one's log rate.
        base_rows: For some tables, the titles of the row that is to be 1.
    """

    structure: Structure
    book: Policies
    frame: pd.DataFrame
    weights: Array
    margins: list[Margin]
    fixed: Array
    base_rows: Mapping[str, list[str]]

    @classmethod
    def of(cls, structure: Structure, base_rows: Mapping[str, list[str]]) -> "TableFitter":
        """Exact tables need no copies: their empty rows were read off."""
        prober = structure.reader.prober
        frame, weights = prober.book.frame, prober.book.exposure
        if not structure.is_exact:
            frame, weights = _with_copies(structure)
        quotes = Quotes(frame)
        margins = []
        fixed = prober.offsets(frame)
        for table in structure.schedule.tables:
            rows = table.layout.rows(quotes)
            margins.append(Margin(table.layout, rows, structure.directions.get(table.name, 0)))
            fixed += table.curve_logs(quotes, rows)
        return cls(structure, prober.book, frame, weights, margins, fixed, base_rows)

    def exposure_in(self, margin: Margin) -> Array:
        """The book's exposure in each row of a table."""
        exposure = self.book.exposure
        return np.bincount(margin.rows[: len(exposure)], exposure, len(margin.layout))

    def fit(self) -> tuple[TableLogs, Array]:
        """The tables, and the model's mean rate for each of the book's policies."""
        book = self.book
        if self.structure.is_exact:  # a log-linear model's tables are read off each draw
            rates = book.means(book.draws, annual=True)
            book.require_positive(rates, book.frame.index)
            draws = None if book.draws.point else book.draws
            logs = self.structure.reader.logs(self.structure.layouts, draws)
        else:
            logs, rates = self._projected()
        logs = self._centred(logs)
        units = self.weights * np.exp(self.fixed)
        fitted, gap = fitted_to_totals(self.margins, logs, self.weights * rates, units)
        warn_unless_converged(gap)
        return self._rebased(self._centred(fitted)), rates[: len(self.book.frame)]

    def _projected(self) -> tuple[TableLogs, Array]:
        """The least squares of each draw's log rates onto the tables, and each row's mean rate.

        They are measured from the mode's tables, which decides what overlapping ones leave open.
        """
        reader = self.structure.reader
        start = reader.logs(self.structure.layouts)
        started = self.fixed + start.at([margin.rows for margin in self.margins])
        at_mode = reader.prober.logs(self.frame)[0] + reader.prober.offsets(self.frame)
        premiums = self.weights * np.exp(at_mode)
        projection = Projection(self.structure.layouts, Quotes(self.frame), premiums)
        sums, rates = self._sums_of_log_rates(projection)
        coefficients = projection.solve(sums - started @ projection.weighted_design)
        *shifts, base_shift = projection.by_table(coefficients)
        tables = [values + shift for values, shift in zip(start.tables, shifts)]
        return TableLogs(tables, start.base + base_shift), rates

    def _sums_of_log_rates(self, projection: Projection) -> tuple[Array, Array]:
        """What a projection solves, for the mean rates and then for each draw's; and those means.

        The rates come in chunks, so that rows × draws are never held at once.
        """
        book = self.book
        rates = book.forecast(book.draws, annual=True, frame=self.frame).means()
        rows, count = rates.rows, len(self.frame)
        membership = rows.membership(np.arange(count), count)
        of_distinct = (membership @ projection.weighted_design).tocsr()

        def project(span: slice) -> tuple[Array, Array]:
            values = rates.of_chunk(span)[:, 0]
            for extremes in (values.max(0), values.min(0)):
                book.require_positive(extremes, rows.labels[rows.first[span]])
            means = values.mean(0, keepdims=True)
            logs = np.log(means if book.draws.point else np.vstack([means, values]))
            return logs @ of_distinct[span], means[0]

        sums = np.zeros(())
        means = []
        for chunk_sums, chunk_means in rows.chunks(project, rates.chunk_size, "Fitting the tariff"):
            sums = sums + chunk_sums
            means.append(chunk_means)
        return sums, rows.by_row(np.concatenate(means))

    def severities(self) -> TableLogs:
        """For a count times a size, the same tables of the cost per claim, at the mode."""
        reader = self.structure.reader
        of_totals = replace(reader.prober, multipliers=())
        counts = replace(self.book, cover=Cover(names_of(self.book.target)[:1]))
        of_counts = replace(of_totals, book=counts)
        totals, claims = (
            replace(reader, prober=prober).logs(self.structure.layouts)
            for prober in (of_totals, of_counts)
        )
        tables = [total - count for total, count in zip(totals.tables, claims.tables)]
        logs = TableLogs(tables, totals.base - claims.base)
        if not self.structure.is_exact:
            costs, numbers = (
                self.weights * np.exp(prober.logs(self.frame)[0])
                for prober in (of_totals, of_counts)
            )
            free = [replace(margin, direction=0) for margin in self.margins]
            logs, _ = fitted_to_totals(free, logs, costs, numbers)
        return self._rebased(self._centred(logs))

    def _centred(self, logs: TableLogs) -> TableLogs:
        """The same rates, with a factor's mean effect in a crossed table moved to its own."""
        moved = [values.copy() for values in logs.tables]
        tables = self.structure.schedule.tables
        one_way = {table.name: at for at, table in enumerate(tables) if len(table.factors) == 1}
        for table, margin, values in zip(tables, self.margins, moved):
            if table.curve or not table.layout.is_crossed:
                continue
            for side, factor in enumerate(table.factors):
                if factor.column in one_way:
                    means = values @ self._averaging(margin, side)
                    values -= means[:, table.layout.combinations[:, side]]
                    position = one_way[factor.column]
                    typical = pd.DataFrame(self.structure.reader.values(tables[position].layout))
                    moved[position] += means[:, Quotes(typical).rows(factor)]
        return TableLogs(moved, logs.base)

    def _averaging(self, margin: Margin, side: int) -> Array:
        """The matrix (a table's rows, one factor's) that averages over the others by exposure."""
        combinations = margin.layout.combinations
        exposure = self.exposure_in(margin)
        weights = np.ones(len(combinations))
        for other, rows in enumerate(combinations.T):
            if other != side:
                weights *= np.bincount(rows, exposure)[rows] / exposure.sum()
        return np.eye(margin.layout.shape[side])[combinations[:, side]] * weights[:, None]

    def _rebased(self, logs: TableLogs) -> TableLogs:
        """The same rates, with a 1 in each table's row of `base_rows`, or its most exposed row."""
        tables = []
        base = logs.base
        for margin, values in zip(self.margins, logs.tables):
            wanted = self.base_rows.get(margin.layout.name)
            if wanted and wanted in margin.layout.titles:
                row = margin.layout.titles.index(wanted)
            else:
                row = int(self.exposure_in(margin).argmax())
            of_base = values[:, [row]]
            tables.append(values - of_base)
            base = base + of_base
        return TableLogs(tables, base)


def _with_copies(structure: Structure) -> tuple[pd.DataFrame, Array]:
    """A book's policies and their weights, and after them copies in each row that has none.

    A crossed table's empty cells get none, and stay as they were read off.
    """
    reader = structure.reader
    book = reader.prober.book
    frame = narrowed(book)
    quotes = Quotes(frame)
    frames, weights = [frame], [book.exposure]
    for layout in structure.layouts:
        empty = np.flatnonzero(np.bincount(layout.rows(quotes), book.exposure, len(layout)) == 0)
        if layout.is_crossed or not len(empty):
            continue
        count = int(np.clip(_COPIES_FOR_A_TABLE / len(empty), 1, _COPIES_FOR_A_ROW))
        values = {name: of_rows[empty] for name, of_rows in reader.values(layout).items()}
        copies = copies_with(narrowed(book.sample(count)), values)
        copies = copies[~np.isnan(reader.prober.logs(copies)[0])]
        frames.append(copies)
        weights.append(np.full(len(copies), _WEIGHT_OF_COPIES * book.exposure.mean()))
    if len(frames) == 1:
        return frame, book.exposure
    factors = [name for name, each in reader.columns.items() if not each.factor.is_banded]
    joined = pd.concat([part.astype(dict.fromkeys(factors, object)) for part in frames])
    joined.attrs = frame.attrs
    return joined, np.concatenate(weights)
