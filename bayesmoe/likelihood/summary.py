"""What was fitted: enough to tell whether two results saw the same observations."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.data.rows import Rows
from bayesmoe.likelihood.layout import Layout
from bayesmoe.spec.response import columns_of


@dataclass(frozen=True)
class DataSummary:
    """Every figure is a sum over the rows, so neither their order nor a split changes it.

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
        missing, checksums, sums, silent = {}, {}, {}, np.ones(len(rows), bool)
        for key in layout.model.responses:
            own = rows.responses[key]
            window = [end for end in (own.window_start, own.window_stop) if end is not None]
            start, stop = window or (-np.inf, np.inf)
            void = np.False_ if own.void is None else own.void
            for k, name in enumerate(columns_of(key)):
                low, high = own.values[k], own.values[k] if own.upper is None else own.upper
                whole = (low <= start) & (high >= stop)
                nothing = np.isnan(low) | whole
                silent &= nothing
                missing[name] = float(rows.weights @ (nothing & ~void))
                checksums[name], sums[name] = 0.0, 0.0
                for n, end in enumerate([low, high, *window]):
                    codes, values = pd.factorize(end + 0.0, use_na_sentinel=False)
                    weights = np.bincount(codes, rows.weights)
                    checksums[name] += float(weights @ (pd.util.hash_array(values) / 2.0**64))
                    size = np.arcsinh(np.where(np.isfinite(values), values, 0.0))
                    sums[name] += float(
                        weights @ np.where(np.isfinite(values), 2 + np.sin((7 + n) * size), 0)
                    )
        gaps = {name: float(rows.weights @ m) for (name, _), m in layout.schema.gaps(rows).items()}
        return cls(
            float(rows.weights.sum()), missing, checksums, sums, float(rows.weights @ silent), gaps
        )

    def __add__(self, other: "DataSummary") -> "DataSummary":
        def total(a: Any, b: Any) -> Any:
            return {k: a.get(k, 0) + b.get(k, 0) for k in a | b} if isinstance(a, dict) else a + b

        return DataSummary(
            *(total(getattr(self, f.name), getattr(other, f.name)) for f in fields(self))
        )

    def matches(self, other: "DataSummary", columns: Any = None) -> bool:
        """Whether both saw the same values of these responses, or by default of all."""
        first, second = (c.sums if self.sums and other.sums else c.checksums for c in (self, other))
        return bool(np.isclose(self.rows, other.rows, rtol=1e-12)) and all(
            np.isclose(first[name], second[name], rtol=1e-11, atol=0) for name in columns or first
        )
