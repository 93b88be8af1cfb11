"""Each row's loss under each draw, and the evaluation of a measure of it chunk by chunk."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayesmoe.data.columns.bad_rows import warn_of_gaps
from bayesmoe.experts.distribution import Distribution
from bayesmoe.experts.distributions.mixture import Mixture
from bayesmoe.forecasts.conditional import Conditional
from bayesmoe.forecasts.cover import Cover, ForecastRequest, taken
from bayesmoe.forecasts.distinct_rows import DistinctRows
from bayesmoe.forecasts.draws import Draws
from bayesmoe.forecasts.summary import Summary
from bayesmoe.forecasts.targets import names_of
from bayesmoe.likelihood.description.response import Key
from bayesmoe.numerics.arrays import Array

#: Takes the distribution of a loss, and then any amounts. Gives (draws, values, rows or 1).
type Measure = Callable[..., Array]

# These bound the memory.
_LATTICES = 192  # draws × classes × rows of a total whose lattices are held at once
_POOLED_VALUES = 400_000  # draws × classes × rows of a predictive distribution held at once


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A measure that is evaluated lazily, chunk by chunk.

    Attributes:
        of_chunk: Gives the measure for a chunk of the distinct `rows`, as (draws, values, rows).
        chunk_size: The rows in a chunk, where the usual number would take too much memory.
        draws: The draws that the measure is given for. A predictive measure has one.
    """

    rows: DistinctRows[Conditional]
    of_chunk: Callable[[slice], Array]
    chunk_size: int | None
    draws: Draws

    def summary(self, interval: float) -> pd.DataFrame:
        """Each of the caller's rows' `estimate`, and unless there is a single draw its interval."""
        summary = Summary(self.draws.point, interval)
        summarised = self.rows.gathered(
            lambda span: summary(self.of_chunk(span)[:, 0]), len(summary.columns), self.chunk_size
        )
        return summary.frame(summarised, self.rows.labels)

    def every_draw(self) -> Array:
        """The measure as (draws, the caller's rows)."""
        return self.rows.gathered(
            lambda span: self.of_chunk(span)[:, 0], len(self.draws), self.chunk_size
        )

    def sums(self, codes: Array, groups: int, weights: Array) -> Array:
        """The weighted sum over the rows that have each code, as (draws, values, groups)."""
        membership = self.rows.membership(codes, groups, weights)
        return self.rows.sums(self.of_chunk, membership, self.chunk_size)


@dataclass(frozen=True, eq=False)
class RowLosses:
    """What a `cover` pays for each row of `frame`, under each of some `draws`.

    Attributes:
        given: The responses that hold each policy's history.
        predictive: Whether the draws are pooled into one distribution before it is measured.
    """

    draws: Draws
    frame: pd.DataFrame
    cover: Cover
    given: str | Sequence[Key] = ()
    predictive: bool = False

    @cached_property
    def rows(self) -> DistinctRows[Conditional]:
        return DistinctRows.read(self.draws, self.frame, ForecastRequest(self.cover, self.given))

    def check(self) -> None:
        """Refuses bad rows at once, and warns of missing values and new levels."""
        everything = self.rows.conditionals[0].take(self.rows.group)
        warn_of_gaps(everything.gaps(), self.frame.index)

    def means(self) -> Evaluation:
        """The expected payment."""
        return self.evaluate(expected_value, moments_only=True)

    def estimates(self) -> Array:
        """Each row's expected payment, averaged over the draws."""
        return self.means().summary(interval=0.95)["estimate"].to_numpy()

    def totals(self, weights: Array) -> Array:
        """The rows' expected payments, weighted and added up, under each draw."""
        everyone = np.zeros(len(self.frame), int)
        return self.means().sums(everyone, 1, weights)[:, 0, 0]

    def evaluate(
        self, measure: Measure, amounts: Sequence[Array] = (), moments_only: bool = False
    ) -> Evaluation:
        """A measure of the payment, which is also handed each row's `amounts`.

        If it takes `moments_only`, a total needs no lattice.
        """
        is_total = len(names_of(self.cover.target)) > 1
        on_lattice = is_total and (not moments_only or self.cover.per_period.is_set)
        if on_lattice and self.predictive and len(self.draws) > _LATTICES:
            fewer = replace(self, draws=self.draws.thinned(_LATTICES))
            return fewer.evaluate(measure, amounts, moments_only)
        if any(amount.ndim for amount in amounts):
            request = ForecastRequest(self.cover, self.given)
            rows = DistinctRows.read(self.draws, self.frame, request, amounts)
        else:
            rows = replace(self.rows, extras=list(amounts))
        lattice_per_row = on_lattice and any(
            conditional.varies(self.cover.target) for conditional in rows.conditionals
        )
        if self.predictive:
            return self._pooled(measure, rows, lattice_per_row)
        return self._by_draw(measure, rows, on_lattice, lattice_per_row)

    def _by_draw(
        self,
        measure: Measure,
        rows: DistinctRows[Conditional],
        on_lattice: bool,
        lattice_per_row: bool,
    ) -> Evaluation:
        """The measure of each draw's own distribution."""

        def of_chunk(span: slice) -> Array:
            def of_batch(conditional: Conditional, theta: Array) -> Array:
                loss = conditional.forecast(theta, self.cover.target)
                return _measured(measure, loss, rows, span, len(theta))

            if not on_lattice:
                return rows.over_draws(of_batch, span)
            rows_per_lattice = 1 if lattice_per_row else span.stop - span.start
            return rows.over_draws(of_batch, span, _LATTICES * rows_per_lattice)

        chunk_size = max(1, _LATTICES // rows.width) if lattice_per_row else None
        return Evaluation(rows, of_chunk, chunk_size, self.draws)

    def _pooled(
        self, measure: Measure, rows: DistinctRows[Conditional], lattice_per_row: bool
    ) -> Evaluation:
        """The measure of the predictive distribution: the mixture over the draws."""

        def of_chunk(span: slice) -> Array:
            components = []
            for conditional, theta in rows.at(span):
                loss = conditional.forecast(theta, self.cover.target)
                components += [(share / len(self.draws), part) for share, part in loss.components]
            return _measured(measure, Mixture(components, axes=(-3, -2)), rows, span, 1)

        chunk_size = max(1, _POOLED_VALUES // (len(self.draws) * rows.width))
        one_draw = replace(self.draws.thinned(1), point=True)
        return Evaluation(rows, of_chunk, 1 if lattice_per_row else chunk_size, one_draw)


def expected_value(loss: Distribution) -> Array:
    """The mean, as a `Measure`."""
    return loss.cumulants(1)[0]


def _measured(
    measure: Measure, loss: Distribution, rows: DistinctRows[Conditional], span: slice, draws: int
) -> Array:
    """The measure of the loss of a chunk of rows, spread out to (draws, values, rows)."""
    values = measure(loss, *(taken(amount, span) for amount in rows.extras))
    return np.broadcast_to(values, (draws, values.shape[-2], span.stop - span.start))
