"""The likelihood of a whole data set."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from bayesmoe.arrays import Array, batches
from bayesmoe.data.rows import Rows
from bayesmoe.likelihood.information import Information
from bayesmoe.likelihood.layout import Layout
from bayesmoe.likelihood.shard import Shard
from bayesmoe.likelihood.summary import DataSummary
from bayesmoe.parallel import each

_SHARD_TABLE_ROWS = 20_000  # with six classes, a megabyte an array: what a core's cache holds
_RICH_SHARD_ROWS = 120_000  # each shard works out every term's cells, so those want fewer
_HEAVY_ROWS = 30_000  # past these, an evaluation is mostly outside the interpreter's lock
_PILOT_ROWS = 4000


def sample_positions(
    layout: Layout, rows: Rows, size: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The positions of about `size` rows, and weights with which they stand for all.

    Rows with claims get at least half of the places.
    """
    if len(rows) <= size:
        return np.arange(len(rows)), rows.weights
    claims = np.any([rows.responses[key].values[0] != 0 for key in layout.model.outcomes], axis=0)
    quota = min(claims.sum(), max(size // 2, size - (~claims).sum()))
    chance = np.zeros(len(rows))
    for stratum, count in ((claims, quota), (~claims, size - quota)):
        weights = rows.weights[stratum]
        share = count * weights / weights.sum() if count < len(weights) else 1.0
        chance[stratum] = np.minimum(share, 1.0)
    # Rows are sorted, so evenly spaced picks cover every covariate better than random ones.
    kept = np.flatnonzero(np.diff(np.floor(np.r_[0, np.cumsum(chance)] + rng.random())))
    return kept, rows.weights[kept] / chance[kept]


def subsample(layout: Layout, rows: Rows, size: int, rng: np.random.Generator) -> Rows:
    """About `size` rows, weighted to stand for all. See `sample_positions`."""
    if len(rows) <= size:
        return rows
    return rows.take(*sample_positions(layout, rows, size, rng))


def _shards(layout: Layout, rows: Rows) -> list[Shard]:
    if layout.rich or layout.classes == 1:
        if len(rows) <= _HEAVY_ROWS:
            return [Shard(layout, rows)]
        count, order = -(-len(rows) // _RICH_SHARD_ROWS), np.arange(len(rows))
    else:
        whole = Shard(layout, rows)
        if (count := whole.size // _SHARD_TABLE_ROWS) <= 1:
            return [whole]
        order = np.argsort(max(whole.tables, key=lambda table: table.size).index, kind="stable")
    spans = batches(len(rows), -(-len(rows) // (count + count % 2)))
    return list(each(lambda span: Shard(layout, rows.take(order[span])), spans))


class DataLikelihood(ABC):
    """The likelihood of a data set, whether its rows are in memory or on a Dask cluster."""

    layout: Layout

    @property
    @abstractmethod
    def local(self) -> "Likelihood":
        """The likelihood of the rows in memory: all of them, or a sample weighted like all."""

    @property
    @abstractmethod
    def pilot(self) -> Shard:
        """A sample of the rows, enough to approximate the curvature."""

    @property
    @abstractmethod
    def heavy(self) -> bool:
        """Whether an evaluation spends long enough outside the interpreter for threads to pay."""

    @abstractmethod
    def affordable(self, evaluations: int) -> int:
        """How many of these evaluations a mere check may take."""

    @abstractmethod
    def evaluate(self, theta: Array, seen: Sequence[Array] | None = None) -> tuple[float, Array]:
        """The log-likelihood and its gradient. With an E-step's `seen`, EM's Q instead."""

    @abstractmethod
    def information(self, theta: Array, free: Array, blend: float = 0.0) -> Information:
        """Minus the Hessian in the `free` entries. See `Shard.inform` for `blend`."""

    @abstractmethod
    def totals(self, theta: Array) -> Array:
        """−Σ w log(the likeliest class's probability), and the covariates' own log-likelihood."""

    @abstractmethod
    def summary(self) -> DataSummary:
        """The sums that identify the observations."""


class Likelihood(DataLikelihood):
    """A sum of shards, each with tables small enough to stay in cache. `rows` are distinct.

    With `whole`, there is one shard however long its tables are.
    """

    def __init__(self, layout: Layout, rows: Rows, whole: bool = False) -> None:
        self.layout, self.rows = layout, rows
        self.shards = [Shard(layout, rows)] if whole else _shards(layout, rows)

    @property
    def local(self) -> "Likelihood":
        return self

    @cached_property
    def _summary(self) -> DataSummary:
        return DataSummary.of(self.layout, self.rows)

    def summary(self) -> DataSummary:
        """What these rows are."""
        return self._summary

    def compact(self) -> "Likelihood":
        """Lets go of the rows, which evaluation no longer needs."""
        self.summary()
        self.rows = self.rows.take(np.arange(0))
        for shard in self.shards if not self.layout.rich else ():
            shard.rows = self.rows
        return self

    def affordable(self, evaluations: int) -> int:
        """How many of these evaluations a mere check may take. Past one shard, half."""
        return evaluations if len(self.shards) == 1 else evaluations // 2

    @property
    def heavy(self) -> bool:
        """Whether an evaluation spends long enough outside the interpreter for threads to pay."""
        return len(self.rows) > _HEAVY_ROWS

    @cached_property
    def pilot(self) -> Shard:
        """A sample of the rows, enough to approximate the curvature."""
        size = max(_PILOT_ROWS, 20 * self.layout.size)
        if len(self.shards) == 1 and len(self.rows) <= size:
            return self.shards[0]
        return Shard(self.layout, subsample(self.layout, self.rows, size, np.random.default_rng(0)))

    def evaluate(self, theta: Array, seen: Sequence[Array] | None = None) -> tuple[float, Array]:
        """The log-likelihood and its gradient. With an E-step's `seen`, EM's Q instead."""
        if len(self.shards) == 1:
            return self.shards[0].evaluate(theta, seen and seen[0])
        work = zip(self.shards, seen or [None] * len(self.shards))
        values, gradients = zip(*each(lambda pair: pair[0].evaluate(theta, pair[1]), work))
        return sum(values), sum(gradients)

    def information(self, theta: Array, free: Array, blend: float = 0.0) -> Information:
        """Minus the Hessian in the `free` entries. See `Shard.inform` for `blend`."""

        def work(shards: list[Shard]) -> Information:
            total = Information.zero(self.layout, free)
            for shard in shards:
                shard.inform(theta, total, blend)
            return total

        # Two sums whatever the threads, so that their number does not change the rounding.
        first, *rest = each(work, filter(None, (self.shards[::2], self.shards[1::2])))
        return sum(rest, first)

    def expect(self, theta: Array) -> list[Array]:
        """The E-step of each shard."""
        return list(each(lambda shard: shard.expect(theta), self.shards))

    @np.errstate(all="ignore")
    def totals(self, theta: Array) -> Array:
        """−Σ w log(the likeliest class's probability), and the covariates' own log-likelihood."""
        totals, covariates = np.zeros(2), self.layout.model.covariates
        for shard in self.shards:
            totals[0] -= shard.weights @ np.log(shard.responsibilities(theta).max(0))
            if covariates:
                totals[1] += shard.weights @ (
                    shard.pointwise(theta) - shard.pointwise(theta, covariates)
                )
        return totals

    def peak(self, theta: Array) -> Array:
        """Each response's largest log density in any row and class."""
        peaks, responses = [], self.layout.model.responses
        for shard in self.shards:
            logs = shard.fill(theta)[0]
            peaks.append([logs[:, span].max() for span in shard.spans[: len(responses)]])
        return np.max(peaks, axis=0)
