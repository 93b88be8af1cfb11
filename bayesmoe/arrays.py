"""Array types, and the few array operations that every layer needs."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

# NumPy's and PyTensor's own types cannot follow broadcasting, so these name the intent.
type Array = Any
type Tensor = Any


def distinct(columns: Sequence[Array], rows: int) -> tuple[Array, Array]:
    """Group equal rows. Returns each row's group, and each group's first row.

    Groups are numbered in sorted order, so the numbers do not depend on the order of the rows.
    """
    if rows <= 1:
        return np.zeros(rows, np.intp), np.zeros(rows, np.intp)
    key, size = np.zeros(rows, np.int64), 1
    for column in columns:
        codes, count = _codes(column)
        if size * count >= 2**62:
            key, size = _ranks(key, size)
        key *= count
        key += codes
        size *= count
    group, count = _ranks(key, size)
    first = np.empty(count, np.intp)
    first[group[::-1]] = np.arange(rows)[::-1]
    return group, first


def _codes(column: Array) -> tuple[Array, int]:
    """Whole numbers from 0 that sort like the column, and a bound on them."""
    if column.dtype.kind == "i":
        low, high = int(column.min()), int(column.max())
        if high - low < len(column):
            return column - low, high - low + 1
    codes, values = pd.factorize(column, sort=True, use_na_sentinel=False)
    return codes, len(values)


def _ranks(key: Array, size: int) -> tuple[Array, int]:
    """The dense rank of each key, all of which are below `size`, and the number of ranks."""
    if size <= 4 * len(key):
        present = np.zeros(size, bool)
        present[key] = True
        ranks = np.cumsum(present)
        return ranks[key] - 1, int(ranks[-1])
    values, ranks = np.unique(key, return_inverse=True)
    return ranks, len(values)


def batches(total: int, size: int) -> Iterator[slice]:
    """Consecutive slices of at most `size` that cover `range(total)`."""
    size = max(1, size)
    return (slice(start, min(start + size, total)) for start in range(0, total, size))


def mean_and_variance(values: Array, weights: Array) -> tuple[float, float]:
    """The weighted mean and variance. A constant gets a small variance in its own units."""
    mean = float(weights @ values / weights.sum())
    variance = float(weights @ (values - mean) ** 2 / weights.sum())
    return mean, variance if variance > 1e-20 * mean**2 else (0.01 * mean**2 or 1.0)


def weighted_quantile(values: Array, weights: Array, level: Array) -> Array:
    """The least value with at least that share of the weight at or below it."""
    codes, ordered = pd.factorize(values, sort=True)
    reached = np.cumsum(np.bincount(codes, weights))
    return ordered[np.searchsorted(reached, np.multiply(level, reached[-1] * (1 - 1e-12)))]
