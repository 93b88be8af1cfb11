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
        codes, values = pd.factorize(column, sort=True, use_na_sentinel=False)
        if size * len(values) >= 2**62:
            key, size = pd.factorize(key, sort=True)[0], rows
        key, size = key * len(values) + codes, size * len(values)
    group, values = pd.factorize(key, sort=True)
    first = np.empty(len(values), np.intp)
    first[group[::-1]] = np.arange(rows)[::-1]
    return group, first


def batches(total: int, size: int) -> Iterator[slice]:
    """Consecutive slices of at most `size` that cover `range(total)`."""
    size = max(1, size)
    return (slice(start, min(start + size, total)) for start in range(0, total, size))


def mean_and_variance(values: Array, weights: Array) -> tuple[float, float]:
    """The weighted mean and variance. A constant gets a small variance in its own units."""
    mean = float(weights @ values / weights.sum())
    variance = float(weights @ (values - mean) ** 2 / weights.sum())
    return mean, variance if variance > 1e-20 * mean**2 else (0.01 * mean**2 or 1.0)
