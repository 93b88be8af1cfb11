"""A premium as a base times a factor for each covariate: Shapley values of its logarithm."""

from itertools import permutations

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array, batches, weighted_quantile
from bayesmoe.data.columns import column, has_column, require_columns, with_columns
from bayesmoe.data.covariates import kind_of
from bayesmoe.errors import DataError
from bayesmoe.pricing.banding import read_as_levels
from bayesmoe.pricing.policies import Policies
from bayesmoe.terms.axes import BANDS

_ALL_ORDERS = 6  # covariates, whose 64 subsets cost less than sampled orders do
_ORDERS = 8  # each also backwards, which makes every two-way interaction's split exact


def _usual(values: pd.Series, weights: Array, factor: bool) -> pd.Series:
    """The value with the most exposure, or the median of a number with many values."""
    codes, found = pd.factorize(values, sort=not factor)
    totals = np.bincount(codes + 1, weights, len(found) + 1)[1:]
    many = len(found) > BANDS and not factor
    chosen = weighted_quantile(np.arange(len(found)), totals, 0.5) if many else totals.argmax()
    return values.iloc[[int(np.argmax(codes == int(chosen)))]]


def _subsets(count: int) -> tuple[Array, Array]:
    """Subsets of covariates that take the quote's value, and each one's part in each share."""
    rng = np.random.default_rng(0)
    sampled = [
        order[::side]
        for order in (rng.permutation(count) for _ in range(_ORDERS))
        for side in (1, -1)
    ]
    orders = np.array(list(permutations(range(count))) if count <= _ALL_ORDERS else sampled, int)
    steps = np.argsort(orders)[:, None] < np.arange(count + 1)[:, None]
    subsets, at = np.unique(steps.reshape(-1, count), axis=0, return_inverse=True)
    at, parts = at.reshape(len(orders), -1), np.zeros(subsets.shape)
    np.add.at(parts, (at[:, 1:], orders), 1 / len(orders))
    np.add.at(parts, (at[:, :-1], orders), -1 / len(orders))
    return subsets, parts


def explain(book: Policies, quotes: pd.DataFrame) -> pd.DataFrame:
    """See `Fit.explain`."""
    names, levels, draws = (
        book.model.rating_factors,
        read_as_levels(book.estimate),
        book.estimate.draws,
    )
    for name in {"base", "premium"}.intersection(names):
        raise DataError(
            f"A covariate is called {name!r}, as a column of the explanation is. Rename it."
        )
    require_columns(book.frame, names)
    book.forecast(draws, frame=quotes).check()
    annual, own = (book.means(draws, annual, quotes) for annual in (True, False))
    book.require_positive(annual, quotes.index)
    usual = {
        n: _usual(v := column(book.frame, n), book.exposure, n in levels or kind_of(v) == "factor")
        for n in names
    }
    both = {n: pd.concat([usual[n], column(quotes, n)], ignore_index=True).array for n in names}

    def mixed(rows: Array, quoted: Array) -> pd.DataFrame:
        frame = quotes.iloc[rows].copy(deep=False)
        return with_columns(
            frame, {n: both[n].take((rows + 1) * chosen) for n, chosen in zip(names, quoted.T)}
        )

    # Each quote keeps its own terms of cover, so where those are columns it has its own base.
    bases = book.means(draws, True, mixed(np.arange(len(quotes)), np.zeros((1, len(names)), int)))
    shares = np.zeros((len(quotes), len(names)))
    if names:
        subsets, parts = _subsets(len(names))
        for span in batches(len(quotes), 200_000 // len(subsets)):
            rows = np.arange(len(quotes))[span]
            frame = mixed(rows.repeat(len(subsets)), np.tile(subsets, (len(rows), 1)))
            shares[span] = (
                np.log(book.means(book.typical, True, frame)).reshape(len(rows), -1) @ parts
            )
        # The shares are the mode's. What the draws add goes to each in proportion to its size.
        sizes = np.abs(shares) + 1e-300
        shares += (
            (np.log(annual / bases) - shares.sum(1))[:, None] * sizes / sizes.sum(1, keepdims=True)
        )
    table = pd.DataFrame({"base": bases} | dict(zip(names, np.exp(shares.T))), quotes.index)
    if has_column(quotes, period := book.exposure_column):
        table[period] = table.get(period, 1.0) * own / annual
    return table.assign(premium=own)
