"""The likelihood of a whole data set, and the summary that identifies its rows."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import ceil
from typing import cast

import numpy as np
import pandas as pd

from bayesmoe.data.columns.rows import Rows
from bayesmoe.likelihood.description.response import columns_of
from bayesmoe.likelihood.evaluation.hessian import add_information
from bayesmoe.likelihood.evaluation.information import Information
from bayesmoe.likelihood.evaluation.shard import Shard
from bayesmoe.likelihood.parameters.layout import Layout
from bayesmoe.numerics.arrays import Array, batches
from bayesmoe.numerics.parallel import each

#: `sums` adds up 2 + sin(frequency · arcsinh(value)). Values have this frequency, and each further
#: end of their intervals and windows has one more, so that swapping two ends changes the sum.
#: Saved files hold these sums, so the function cannot change.
_FIRST_FREQUENCY = 7
#: Relative differences that rounding can make, in the total weight and in the other sums.
_WEIGHT_TOLERANCE = 1e-12
_SUM_TOLERANCE = 1e-11

#: A shard's table rows. With six classes that is a megabyte an array: what a core's cache holds.
_SHARD_TABLE_ROWS = 20_000
#: A shard's rows under learnt terms. Each shard works out every term's cells, so shards are long.
_LEARNT_SHARD_ROWS = 120_000
#: Past this many rows, an evaluation is mostly outside the interpreter's lock.
_LEAST_THREADED_ROWS = 30_000
#: Distinct rows past which a book gets one search, fewer chains and fewer variational draws. It
#: changes results, so unlike the bounds for threads it is not to be tuned for speed.
_LARGE_BOOK = 30_000
#: The least size of the sample that approximates the curvature: in all, and for each entry of θ.
#: They trade that approximation's noise against its cost.
_PILOT_ROWS = 4000
_PILOT_ROWS_PER_ENTRY = 20


@dataclass(frozen=True)
class DataSummary:
    """Sums over a data set's rows, so that neither their order nor a split changes any of them.

    Attributes:
        rows: The total weight.
        missing: For each response column, the weight of the rows that lack it.
        checksums: For each, a sum of hashes of its values, which is all that version 1 files hold.
        sums: For each, a sum of a smooth function of them, which rounding hardly moves.
        silent: The weight of the rows that say nothing of any response.
        gaps: For each covariate of a learnt term, the weight of the rows where it is missing.
    """

    rows: float
    missing: dict[str, float]
    checksums: dict[str, float]
    sums: dict[str, float] = field(default_factory=dict)
    silent: float = 0.0
    gaps: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, layout: Layout, rows: Rows) -> "DataSummary":
        weights = rows.weights
        missing = {}
        checksums = {}
        sums = {}
        silent = np.ones(len(rows), bool)
        for key in layout.model.responses:
            seen = rows.responses[key]
            for name, values in zip(columns_of(key), seen.values):
                high = values if seen.upper is None else seen.upper
                window = [end for end in (seen.window_start, seen.window_stop) if end is not None]
                start, stop = window or (-np.inf, np.inf)
                # An interval that fills its whole window says as little as a missing value.
                says_nothing = np.isnan(values) | ((values <= start) & (high >= stop))
                silent &= says_nothing
                lacking = says_nothing if seen.void is None else says_nothing & ~seen.void
                missing[name] = float(weights @ lacking)
                checksums[name], sums[name] = _fingerprints([values, high, *window], weights)
        gaps = {
            name: float(weights @ mask)
            for (name, _), mask in layout.schema.gaps(rows).items()
            if mask.any()
        }
        return cls(float(weights.sum()), missing, checksums, sums, float(weights @ silent), gaps)

    def __add__(self, other: "DataSummary") -> "DataSummary":
        return DataSummary(
            rows=self.rows + other.rows,
            missing=_added(self.missing, other.missing),
            checksums=_added(self.checksums, other.checksums),
            sums=_added(self.sums, other.sums),
            silent=self.silent + other.silent,
            gaps=_added(self.gaps, other.gaps),
        )

    def matches(self, other: "DataSummary", columns: Iterable[str] | None = None) -> bool:
        """Whether both saw the same values of these response columns, or by default of all."""
        if not np.isclose(self.rows, other.rows, rtol=_WEIGHT_TOLERANCE):
            return False
        both_have_sums = self.sums and other.sums
        ours = self.sums if both_have_sums else self.checksums
        theirs = other.sums if both_have_sums else other.checksums
        return all(
            np.isclose(ours[name], theirs[name], rtol=_SUM_TOLERANCE, atol=0)
            for name in columns or ours
        )


def _fingerprints(ends: list[Array], weights: Array) -> tuple[float, float]:
    """A column's entries in `checksums` and `sums`, from the ends of its intervals and windows."""
    checksum = 0.0
    smooth_sum = 0.0
    for frequency, end in enumerate(ends, _FIRST_FREQUENCY):
        # Adding 0 turns −0 into 0, which would otherwise have a hash of its own.
        codes, values = pd.factorize(end + 0.0, use_na_sentinel=False)
        totals = np.bincount(codes, weights)
        checksum += float(totals @ (pd.util.hash_array(values) / 2.0**64))
        finite = np.isfinite(values)
        waves = 2 + np.sin(frequency * np.arcsinh(np.where(finite, values, 0.0)))
        smooth_sum += float(totals @ np.where(finite, waves, 0))
    return checksum, smooth_sum


def _added(first: dict[str, float], second: dict[str, float]) -> dict[str, float]:
    return {name: first.get(name, 0) + second.get(name, 0) for name in first | second}


def sample_positions(
    layout: Layout, rows: Rows, size: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The positions of about `size` rows, and weights with which they stand for all.

    Rows with claims get at least half of the places, if there are that many of them.
    """
    if len(rows) <= size:
        return np.arange(len(rows)), rows.weights
    outcomes = [rows.responses[key].values[0] for key in layout.model.outcomes]
    has_claim = np.any([values != 0 for values in outcomes], axis=0)
    claim_rows = int(has_claim.sum())
    with_claims = min(claim_rows, max(size // 2, size - (len(rows) - claim_rows)))
    chance = np.zeros(len(rows))
    chance[has_claim] = _chances(rows.weights[has_claim], with_claims)
    chance[~has_claim] = _chances(rows.weights[~has_claim], size - with_claims)
    # Systematic sampling: a row is picked where the running sum passes a whole number. Rows are
    # sorted, so evenly spaced picks cover every covariate better than independent ones.
    running = np.concatenate([[0], np.cumsum(chance)]) + rng.random()
    positions = np.flatnonzero(np.diff(np.floor(running)))
    return positions, rows.weights[positions] / chance[positions]


def _chances(weights: Array, count: int) -> Array:
    """Inclusion probabilities for `count` picks: in proportion to the weights, but up to 1."""
    if count >= len(weights):
        return np.ones(len(weights))
    return np.minimum(count * weights / weights.sum(), 1.0)


def subsample(layout: Layout, rows: Rows, size: int, rng: np.random.Generator) -> Rows:
    """About `size` rows, weighted to stand for all. See `sample_positions`."""
    if len(rows) <= size:
        return rows
    positions, weights = sample_positions(layout, rows, size, rng)
    return rows.take(positions, weights)


def _shards(layout: Layout, rows: Rows) -> list[Shard]:
    """The rows as one shard, or as several if their tables would be too long for the cache."""
    if layout.has_learnt_terms or layout.classes == 1:
        if len(rows) <= _LEAST_THREADED_ROWS:
            return [Shard(layout, rows)]
        return _split(layout, rows, np.arange(len(rows)), ceil(len(rows) / _LEARNT_SHARD_ROWS))
    whole = Shard(layout, rows)
    count = whole.size // _SHARD_TABLE_ROWS
    if count <= 1:
        return [whole]
    # In the order of the longest table, each shard holds only its own stretch of that table.
    longest = max(whole.tables, key=lambda table: table.size)
    return _split(layout, rows, np.argsort(longest.index, kind="stable"), count)


def _split(layout: Layout, rows: Rows, order: Array, count: int) -> list[Shard]:
    """Shards of equal stretches of the rows in that `order`: `count`, rounded up to be even."""
    even_count = count + count % 2
    spans = batches(len(rows), ceil(len(rows) / even_count))
    return list(each(lambda span: Shard(layout, rows.take(order[span])), spans))


class DataLikelihood(ABC):
    """The likelihood of a data set, whether its rows are in memory or on a Dask cluster."""

    layout: Layout

    @property
    @abstractmethod
    def local(self) -> "Likelihood":
        """The likelihood of the rows in memory: all of them, or a sample weighted like all."""

    @property
    def pilot(self) -> Shard:
        """A sample of the rows, enough to approximate the curvature."""
        return self.local.pilot

    @property
    @abstractmethod
    def threads_pay(self) -> bool:
        """Whether an evaluation spends long enough outside the interpreter for threads to pay."""

    @property
    def is_large(self) -> bool:
        """Whether the rows in memory are so many that the methods for large books apply."""
        return len(self.local.rows) > _LARGE_BOOK

    @abstractmethod
    def affordable(self, evaluations: int) -> int:
        """How many of these evaluations a mere check may take."""

    @abstractmethod
    def evaluate(self, theta: Array, seen: Sequence[Array] | None = None) -> tuple[float, Array]:
        """The log-likelihood and its gradient. With `seen` from an E-step, EM's Q instead."""

    @abstractmethod
    def information(self, theta: Array, free: Array, blend: float = 0.0) -> Information:
        """Minus the Hessian in the entries of the mask `free`.

        A share `blend` of it is replaced by the outer products of the rows' gradients.
        """

    @abstractmethod
    def totals(self, theta: Array) -> Array:
        """Two sums over the rows that information criteria need.

        The first is −Σ weight · log(the largest responsibility), and the second is the marginal
        log-likelihood of the modelled covariates.
        """

    @abstractmethod
    def summary(self) -> DataSummary:
        """The sums that identify the observations."""


class Likelihood(DataLikelihood):
    """The likelihood of distinct `rows` in memory, as a sum of shards that each stay in cache.

    With `whole`, there is one shard however long its tables are.
    """

    def __init__(self, layout: Layout, rows: Rows, whole: bool = False) -> None:
        self.layout = layout
        self.rows = rows
        self.shards = [Shard(layout, rows)] if whole else _shards(layout, rows)
        self._summary: DataSummary | None = None

    @property
    def local(self) -> "Likelihood":
        return self

    @cached_property
    def pilot(self) -> Shard:
        size = max(_PILOT_ROWS, _PILOT_ROWS_PER_ENTRY * self.layout.size)
        if len(self.shards) == 1 and len(self.rows) <= size:
            return self.shards[0]
        return Shard(self.layout, subsample(self.layout, self.rows, size, np.random.default_rng(0)))

    @property
    def threads_pay(self) -> bool:
        return len(self.rows) > _LEAST_THREADED_ROWS

    def affordable(self, evaluations: int) -> int:
        """All the `evaluations` for one shard, and half for more."""
        return evaluations if len(self.shards) == 1 else evaluations // 2

    def summary(self) -> DataSummary:
        if self._summary is None:
            self._summary = DataSummary.of(self.layout, self.rows)
        return self._summary

    def compact(self) -> "Likelihood":
        """Lets go of the rows, once they are summarised, since evaluation needs only the tables.

        Under learnt terms the shards keep theirs, for the information.
        """
        self.summary()
        self.rows = self.rows.take(np.arange(0))
        if not self.layout.has_learnt_terms:
            for shard in self.shards:
                shard.rows = self.rows
        return self

    def evaluate(self, theta: Array, seen: Sequence[Array] | None = None) -> tuple[float, Array]:
        if len(self.shards) == 1:
            return self.shards[0].evaluate(theta, None if seen is None else seen[0])

        def of_shard(at: int) -> tuple[float, Array]:
            return self.shards[at].evaluate(theta, None if seen is None else seen[at])

        values, gradients = zip(*each(of_shard, range(len(self.shards))))
        return sum(values), cast(Array, sum(gradients))  # never the 0 of an empty sum

    def information(self, theta: Array, free: Array, blend: float = 0.0) -> Information:
        def of_shards(shards: list[Shard]) -> Information:
            total = Information.zero(self.layout, free)
            for shard in shards:
                add_information(shard, theta, total, blend)
            return total

        if len(self.shards) == 1:
            return of_shards(self.shards)
        # Two sums whatever the threads, so that their number does not change the rounding.
        total, rest = each(of_shards, [self.shards[::2], self.shards[1::2]])
        total += rest
        return total

    def expect(self, theta: Array) -> list[Array]:
        """The E-step of each shard, which `evaluate` takes as `seen`."""
        return list(each(lambda shard: shard.expect(theta), self.shards))

    @np.errstate(all="ignore")
    def totals(self, theta: Array) -> Array:
        covariates = self.layout.model.covariates
        entropy = 0.0
        of_covariates = 0.0
        for shard in self.shards:
            entropy -= shard.weights @ np.log(shard.responsibilities(theta).max(0))
            if covariates:
                marginal = shard.pointwise(theta) - shard.pointwise(theta, covariates)
                of_covariates += shard.weights @ marginal
        return np.array([entropy, of_covariates])

    def peak(self, theta: Array) -> Array:
        """Each response's largest log density in any row and class."""
        response_count = len(self.layout.model.responses)
        peaks = []
        for shard in self.shards:
            logs, _ = shard.fill(theta)
            peaks.append([logs[:, span].max() for span in shard.spans[:response_count]])
        return np.max(peaks, axis=0)
