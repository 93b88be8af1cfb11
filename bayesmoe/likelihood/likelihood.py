"""The likelihood of a whole data set."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array, batches
from bayesmoe.data.columns import Rows
from bayesmoe.likelihood.layout import Layout
from bayesmoe.likelihood.schema import fields_of
from bayesmoe.likelihood.shard import Shard
from bayesmoe.parallel import each
from bayesmoe.spec.description import Description
from bayesmoe.spec.response import columns_of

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


@dataclass(frozen=True)
class Census:
    """What was fitted: enough to tell whether two results saw the same observations.

    Attributes:
        rows: The total weight.
        missing: For each response column, the weight of the rows that say nothing of it.
        checksums: For each, a weighted sum of hashes of its values. Order does not change it.
    """

    rows: float
    missing: dict[str, float]
    checksums: dict[str, float]

    @classmethod
    def of(cls, model: Description, rows: Rows) -> "Census":
        """The census of these rows."""
        missing, checksums = {}, {}
        for key in model.responses:
            fields = fields_of(rows, key)
            for k, name in enumerate(columns_of(key)):
                low, high = fields[k], fields["upper" if "upper" in fields else k]
                whole = (low <= fields.get("from", -np.inf)) & (high >= fields.get("to", np.inf))
                missing[name] = float(rows.weights @ (np.isnan(low) | whole))
                ends = [low, high, *(fields[end] for end in ("from", "to") if end in fields)]
                hashes = sum(pd.util.hash_array(end + 0.0) / 2.0**64 for end in ends)
                checksums[name] = float(rows.weights @ hashes)
        return cls(float(rows.weights.sum()), missing, checksums)

    def __add__(self, other: "Census") -> "Census":
        missing = {name: own + other.missing[name] for name, own in self.missing.items()}
        checksums = {name: own + other.checksums[name] for name, own in self.checksums.items()}
        return Census(self.rows + other.rows, missing, checksums)


class Likelihood:
    """A sum of shards, each with tables small enough to stay in cache. `rows` are distinct.

    With `whole`, there is one shard however long its tables are.
    """

    def __init__(self, layout: Layout, rows: Rows, whole: bool = False) -> None:
        self.layout, self.rows = layout, rows
        self._census = Census.of(layout.model, rows)
        self.shards = [Shard(layout, rows)]
        count = self.shards[0].size // _SHARD_TABLE_ROWS
        if count > 1 and not whole:
            longest = max(self.shards[0].tables, key=lambda table: table.size)
            order = np.argsort(longest.index, kind="stable")
            spans = batches(len(rows), -(-len(rows) // (count + count % 2)))
            self.shards = [Shard(layout, rows.take(order[span])) for span in spans]

    def census(self) -> Census:
        """What these rows are."""
        return self._census

    def compact(self) -> "Likelihood":
        """Lets go of the rows, which evaluation no longer needs."""
        self.rows = self.rows.take(np.arange(0))
        return self

    def affordable(self, evaluations: int) -> int:
        """How many of these evaluations a mere check may take."""
        return evaluations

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
        peaks = []
        for shard in self.shards:
            logs = shard.fill(theta)[0]
            peaks.append([logs[:, span].max() for span in shard.spans[: shard.gate_start]])
        return np.max(peaks, axis=0)
