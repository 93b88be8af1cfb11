"""The likelihood of a whole data set."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from bayesmoe.arrays import Array, batches
from bayesmoe.data.columns import Rows
from bayesmoe.likelihood.layout import Layout
from bayesmoe.likelihood.shard import Shard
from bayesmoe.parallel import each

_SHARD_TABLE_ROWS = 20_000
_PILOT_ROWS = 4000


def subsample(layout: Layout, rows: Rows, size: int, rng: np.random.Generator) -> Rows:
    """About `size` rows, weighted to stand for all. Rows with claims get at least half."""
    if len(rows) <= size:
        return rows
    claims = np.any([rows.columns[key, 0] != 0 for key in layout.model.outcomes], axis=0)
    quota = min(claims.sum(), max(size // 2, size - (~claims).sum()))
    chance = np.zeros(len(rows))
    for stratum, count in ((claims, quota), (~claims, size - quota)):
        weights = rows.weights[stratum]
        share = count * weights / weights.sum() if count < len(weights) else 1.0
        chance[stratum] = np.minimum(share, 1.0)
    # Rows are sorted, so evenly spaced picks cover every covariate better than random ones.
    kept = np.flatnonzero(np.diff(np.floor(np.r_[0, np.cumsum(chance)] + rng.random())))
    return rows.take(kept, rows.weights[kept] / chance[kept])


class Likelihood:
    """A sum of shards, each with tables small enough to stay in cache. `rows` are distinct.

    With `whole`, there is one shard however long its tables are.
    """

    def __init__(self, layout: Layout, rows: Rows, whole: bool = False) -> None:
        self.layout, self.rows = layout, rows
        self.shards = [Shard(layout, rows)]
        count = self.shards[0].size // _SHARD_TABLE_ROWS
        if count > 1 and not whole:
            longest = max(self.shards[0].tables, key=lambda table: table.size)
            order = np.argsort(longest.index, kind="stable")
            spans = batches(len(rows), -(-len(rows) // (count + count % 2)))
            self.shards = [Shard(layout, rows.take(order[span])) for span in spans]

    @property
    def heavy(self) -> bool:
        """Whether an evaluation spends long enough outside the interpreter for threads to pay."""
        return len(self.rows) > 30_000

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

    def expect(self, theta: Array) -> list[Array]:
        """The E-step of each shard."""
        return list(each(lambda shard: shard.expect(theta), self.shards))

    def entropy(self, theta: Array) -> float:
        """−Σ w log(the likeliest class's probability): how unsure the classes are."""
        return -sum(s.weights @ np.log(s.responsibilities(theta).max(0)) for s in self.shards)

    def peak(self, theta: Array) -> Array:
        """Each response's largest log density in any row and class."""
        peaks = []
        for shard in self.shards:
            logs = shard.fill(theta)[0]
            peaks.append([logs[:, span].max() for span in shard.spans[: shard.gate_start]])
        return np.max(peaks, axis=0)
