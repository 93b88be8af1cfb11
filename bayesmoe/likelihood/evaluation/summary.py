"""What was fitted: enough to tell whether two results saw the same observations."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayesmoe.data.columns.rows import Observations, Rows
from bayesmoe.likelihood.description.response import columns_of
from bayesmoe.likelihood.parameters.layout import Layout
from bayesmoe.numerics.arrays import Array

#: `sums` adds up 2 + sin(frequency · arcsinh(value)). Values have this frequency, and each further
#: end of their intervals and windows has one more, so that swapping two ends changes the sum.
#: Saved files hold these sums, so the function cannot change.
_FIRST_FREQUENCY = 7
#: Relative differences that rounding can make, in the total weight and in the other sums.
_WEIGHT_TOLERANCE = 1e-12
_SUM_TOLERANCE = 1e-11


@dataclass(frozen=True)
class DataSummary:
    """Sums over a data set's rows, so that neither their order nor a split changes any of them.

    Attributes:
        rows: The total weight.
        missing: For each response column, the weight of the rows that lack it.
        checksums: For each, a sum of hashes of its values, which is all that version 1 files hold.
        sums: For each, a sum of a smooth function of them, which rounding hardly moves.
        silent: The weight of the rows that say nothing of any response.
        gaps: For each covariate of a rich term, the weight of the rows where it is missing.
    """

    rows: float
    missing: dict[str, float]
    checksums: dict[str, float]
    sums: dict[str, float] = field(default_factory=dict)
    silent: float = 0.0
    gaps: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, layout: Layout, rows: Rows) -> "DataSummary":
        """The summary of these rows."""
        weights = rows.weights
        missing = {}
        checksums = {}
        sums = {}
        silent = np.ones(len(rows), bool)
        for key in layout.model.responses:
            seen = rows.responses[key]
            for name, values in zip(columns_of(key), seen.values):
                ends = _ends(values, seen)
                says_nothing = _says_nothing(*ends)
                silent &= says_nothing
                lacking = says_nothing if seen.void is None else says_nothing & ~seen.void
                missing[name] = float(weights @ lacking)
                checksums[name], sums[name] = _fingerprints(ends, weights)
        gaps = {
            name: float(weights @ mask)
            for (name, _), mask in layout.schema.gaps(rows).items()
            if mask.any()
        }
        return cls(float(weights.sum()), missing, checksums, sums, float(weights @ silent), gaps)

    def __add__(self, other: "DataSummary") -> "DataSummary":
        """The summary of both sets of rows together."""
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


def _ends(values: Array, seen: Observations) -> list[Array]:
    """The lower and upper ends of a column's intervals, and then those of any window."""
    ends = [values, values if seen.upper is None else seen.upper]
    if seen.window_start is not None:
        ends += [seen.window_start, seen.window_stop]
    return ends


def _says_nothing(low: Array, high: Array, start: Array = -np.inf, stop: Array = np.inf) -> Array:
    """A mask of the rows whose value is missing, or whose interval fills their whole window."""
    return np.isnan(low) | ((low <= start) & (high >= stop))


def _fingerprints(ends: list[Array], weights: Array) -> tuple[float, float]:
    """A column's entry in `checksums`, and its entry in `sums`."""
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
    """The sum for each name in either."""
    return {name: first.get(name, 0) + second.get(name, 0) for name in first | second}
