"""A premium as a base times a factor for each covariate: Shapley values of its logarithm."""

from dataclasses import dataclass
from itertools import permutations

import numpy as np
import pandas as pd

from bayesmoe.data.columns.checked import column, has_column, require_columns, with_columns
from bayesmoe.data.columns.covariates import quoting
from bayesmoe.errors import DataError
from bayesmoe.formulas.axes import BANDS
from bayesmoe.numerics.arrays import Array, batches, weighted_quantile
from bayesmoe.ratemaking.pricing.challenging import is_factor
from bayesmoe.ratemaking.pricing.policies import Policies
from bayesmoe.ratemaking.pricing.rating_columns import TINY

_ALL_ORDERS = 6  # covariates, whose 64 subsets cost less than sampled orders do
_SAMPLED_ORDERS = 8  # each also backwards, which makes every two-way interaction's split exact
_ROWS_AT_ONCE = 200_000  # quotes × subsets, which bounds the memory
_MOST_VALUES, _FEWEST_DRAWS = 2e7, 100  # quotes × subsets × draws: some seconds


def explain(book: Policies, quotes: pd.DataFrame, extrapolate: bool = False) -> pd.DataFrame:
    """Each quote's `premium`, as `base` times a column for each covariate and for its period.

    `base` is the rate of a policy with the book's most usual value of every covariate.
    """
    names = book.rating_factors
    for name in names:
        if name in ("base", "premium"):
            raise DataError(
                f"A covariate is called {name!r}, as a column of the explanation is. Rename it."
            )
    require_columns(book.frame, names)
    draws = book.estimate.draws
    with quoting(extrapolate):
        book.forecast(draws, frame=quotes).check()
    rates = book.means(draws, annual=True, frame=quotes)
    premiums = book.means(draws, annual=False, frame=quotes)
    book.require_positive(rates, quotes.index)

    # Each quote keeps its own terms of cover, so where those are columns it has its own base.
    hybrids = _Hybrids.of(book, quotes)
    all_usual = hybrids.frame(np.arange(len(quotes)), np.zeros((len(quotes), len(names)), bool))
    bases = book.means(draws, annual=True, frame=all_usual)
    columns = {"base": bases}
    if names:
        shares = _shapley_values(book, hybrids)
        # Those are of only some draws. What the others add goes to each share by its size.
        sizes = np.abs(shares) + TINY
        shortfall = np.log(rates / bases) - shares.sum(1)
        shares = shares + shortfall[:, None] * sizes / sizes.sum(1, keepdims=True)
        columns.update(zip(names, np.exp(shares.T)))

    table = pd.DataFrame(columns, quotes.index)
    period = book.exposure_column
    if has_column(quotes, period):
        # The period may be a covariate too, and then has a factor already.
        table[period] = table.get(period, 1.0) * premiums / rates
    return table.assign(premium=premiums)


@dataclass(frozen=True, eq=False)
class _Hybrids:
    """Makes policies that have a quote's value of some covariates, and the usual one of the rest.

    Attributes:
        values: For each covariate, its usual value and then every quote's.
    """

    quotes: pd.DataFrame
    values: dict[str, Array]

    @classmethod
    def of(cls, book: Policies, quotes: pd.DataFrame) -> "_Hybrids":
        """The usual values are those of the book."""
        values = {}
        for name in book.rating_factors:
            usual = usual_value(book, name)
            values[name] = pd.concat([usual, column(quotes, name)], ignore_index=True).array
        return cls(quotes, values)

    def frame(self, positions: Array, is_quoted: Array) -> pd.DataFrame:
        """The quotes at `positions`, with usual values but where `is_quoted` (rows, covariates)."""
        columns = {
            name: values.take(np.where(quoted, positions + 1, 0))
            for (name, values), quoted in zip(self.values.items(), is_quoted.T)
        }
        return with_columns(self.quotes.iloc[positions], columns)


def usual_value(book: Policies, name: str) -> pd.Series:
    """A column's value with most exposure, or the median of a number with many, as one row."""
    values, has_levels = column(book.frame, name), is_factor(book, name)
    codes, distinct = pd.factorize(values, sort=not has_levels)
    totals = np.bincount(codes + 1, book.exposure, len(distinct) + 1)[1:]  # −1 is a missing value
    if has_levels or len(distinct) <= BANDS:
        code = int(totals.argmax())
    else:
        code = int(weighted_quantile(np.arange(len(distinct)), totals, 0.5))
    first_row = int(np.argmax(codes == code))
    return values.iloc[[first_row]]


def _shapley_values(book: Policies, hybrids: _Hybrids) -> Array:
    """Each covariate's share of each quote's log rate over the base, (quotes, covariates).

    They are those of as many draws as can be afforded. The mode would not do: it may have dropped
    a term that the draws have.
    """
    count = len(hybrids.quotes)
    subsets, coefficients = _subsets(len(hybrids.values))
    affordable = _MOST_VALUES / max(count * len(subsets), 1)
    draws = book.estimate.draws.thinned(int(max(affordable, _FEWEST_DRAWS)))
    shares = np.zeros((count, len(hybrids.values)))
    for span in batches(count, _ROWS_AT_ONCE // len(subsets)):
        positions = np.arange(count)[span]
        frame = hybrids.frame(positions.repeat(len(subsets)), np.tile(subsets, (len(positions), 1)))
        log_rates = np.log(book.means(draws, annual=True, frame=frame))
        shares[span] = log_rates.reshape(len(positions), len(subsets)) @ coefficients
    return shares


def _orders(count: int) -> Array:
    """Orders of `count` covariates, (orders, covariates): all, or of many covariates a sample."""
    if count <= _ALL_ORDERS:
        return np.array(list(permutations(range(count))))
    rng = np.random.default_rng(0)
    orders = []
    for _ in range(_SAMPLED_ORDERS):
        order = rng.permutation(count)
        orders += [order, order[::-1]]
    return np.array(orders)


def _subsets(count: int) -> tuple[Array, Array]:
    """Subsets of the covariates, and the coefficient of each one's log rate in each share.

    Both are (subsets, covariates). Covariates take the quote's value one at a time, and a share is
    the change that its covariate then makes to the log rate, averaged over the orders.
    """
    orders = _orders(count)
    turns = np.argsort(orders)
    # Which covariates have had their turn after 0, 1, … steps: (orders, steps, covariates).
    is_quoted = turns[:, None] < np.arange(count + 1)[:, None]
    subsets, subset_of_step = np.unique(is_quoted.reshape(-1, count), axis=0, return_inverse=True)
    subset_of_step = subset_of_step.reshape(len(orders), count + 1)

    coefficients = np.zeros(subsets.shape)
    np.add.at(coefficients, (subset_of_step[:, 1:], orders), 1 / len(orders))
    np.add.at(coefficients, (subset_of_step[:, :-1], orders), -1 / len(orders))
    return subsets, coefficients
