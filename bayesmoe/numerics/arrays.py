"""Array types, and the few array operations that every layer needs."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray

#: Docstrings give the shapes, which no type can.
type Array = NDArray[Any]
#: An array, or one number that broadcasts against others.
type ArrayOrScalar = Array | float
#: A PyTensor variable, or what may stand for one. PyTensor's own types do not follow its operators.
type Tensor = Any

#: Keys that combine several columns stay below this, so that they fit in 64 bits.
_KEY_LIMIT = 2**62
#: Keys are ranked by a table of all possible keys, not by sorting, if it is at most this many times
#: as long as the keys. That trades the table's memory against a sort's time.
_TABLE_LENGTH = 4
#: A variance below this share of the squared mean is only rounding: a spread of 1e-10.
_ROUNDING_VARIANCE = 1e-20
#: The share of the squared mean that stands in for a constant's variance: a spread of 10%.
_CONSTANT_VARIANCE = 0.01
#: Keeps rounding in a sum of weights from moving a quantile up to the next value.
_JUST_UNDER_ONE = 1 - 1e-12

#: `sum`, for one or more arrays. The built-in's type allows for the integer 0 of an empty sum.
add_up = cast(Callable[[Iterable[ArrayOrScalar]], Array], sum)


def distinct(columns: Sequence[Array], rows: int) -> tuple[Array, Array]:
    """Group equal rows. Returns each row's group, and each group's first row.

    Groups are numbered in sorted order, so the numbers do not depend on the order of the rows.
    """
    if rows <= 1:
        return np.zeros(rows, np.intp), np.zeros(rows, np.intp)
    # A row's key is a number with one digit for each column, in that column's base.
    keys = np.zeros(rows, np.int64)
    bound = 1
    for column in columns:
        digits, base = _codes(column)
        if bound * base >= _KEY_LIMIT:
            keys, bound = _ranks(keys, bound)
        keys *= base
        keys += digits
        bound *= base
    groups, group_count = _ranks(keys, bound)
    first_rows = np.empty(group_count, np.intp)
    first_rows[groups[::-1]] = np.arange(rows)[::-1]  # backwards, since the last write stays
    return groups, first_rows


def _codes(column: Array) -> tuple[Array, int]:
    """Integers from 0 that sort like the column, and a strict upper bound on them."""
    if column.dtype.kind == "i":
        low = int(column.min())
        high = int(column.max())
        if high - low < len(column):
            return column - low, high - low + 1
    codes, values = pd.factorize(column, sort=True, use_na_sentinel=False)
    return codes, len(values)


def _ranks(keys: Array, bound: int) -> tuple[Array, int]:
    """The dense rank of each key, all of which are below `bound`, and the number of ranks."""
    if bound <= _TABLE_LENGTH * len(keys):
        present = np.zeros(bound, bool)
        present[keys] = True
        ranks = np.cumsum(present)
        return ranks[keys] - 1, int(ranks[-1])
    values, ranks = np.unique(keys, return_inverse=True)
    return ranks, len(values)


def batches(total: int, size: int) -> Iterator[slice]:
    """Consecutive slices of at most `size` that cover `range(total)`."""
    size = max(1, size)
    return (slice(start, min(start + size, total)) for start in range(0, total, size))


def mean_and_variance(values: Array, weights: Array) -> tuple[float, float]:
    """The weighted mean and variance. A constant gets a small variance, or 1 if it is zero."""
    mean = float(weights @ values / weights.sum())
    variance = float(weights @ (values - mean) ** 2 / weights.sum())
    if variance > _ROUNDING_VARIANCE * mean**2:
        return mean, variance
    return mean, _CONSTANT_VARIANCE * mean**2 or 1.0


def means_by_group(labels: Array, values: Array) -> tuple[Array, Array]:
    """Each row's group, numbered from 0 in the order of the `labels`, and each group's mean."""
    _, groups, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    return groups, np.bincount(groups, values) / sizes


def weighted_quantile(
    values: Array, weights: Array, level: ArrayOrScalar | Sequence[float]
) -> Array:
    """For each `level`, the least value with at least that share of the weight at or below it."""
    codes, ordered = pd.factorize(values, sort=True)
    cumulative = np.cumsum(np.bincount(codes, weights))
    needed = np.multiply(level, cumulative[-1] * _JUST_UNDER_ONE)
    return ordered[np.searchsorted(cumulative, needed)]


def systematic_sample(sizes: Array, count: int) -> tuple[Array, Array]:
    """At most `count` positions, at even steps of the summed sizes, and how many each stands for.

    A position as large as a step is always taken, and stands for itself.
    """
    is_certain = sizes >= sizes.sum() / count
    others = np.where(is_certain, 0.0, sizes)
    steps = max(count - is_certain.sum(), 1) if others.any() else 0
    step = others.sum() / max(steps, 1)
    picks = np.bincount(
        np.searchsorted(others.cumsum(), (np.arange(steps) + 0.5) * step), minlength=len(sizes)
    )
    positions = np.flatnonzero(is_certain | (picks > 0))
    return positions, np.where(
        is_certain[positions], 1.0, picks[positions] * step / sizes[positions]
    )
