"""From a ledger of payments and recoveries to a row for each claim."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesmoe.arrays import distinct
from bayesmoe.data.columns import numbers, with_columns
from bayesmoe.data.keys import key_codes
from bayesmoe.data.periods import days_of

_ROUNDING = 1e-12  # the share of a claim's turnover that adding it up may leave of nothing


def netted(
    ledger: pd.DataFrame, key: Sequence[str], claim: str, amount: str, date: str | None
) -> pd.DataFrame:
    """Each claim's earliest row, with the sum of its rows as its `amount`.

    Rows are one claim's if they share both `key` and `claim`, since claims may be numbered within
    each policy. One without a `claim` stands alone. If any amount is missing, so is the sum.
    """
    codes = [key_codes(ledger, name)[0] for name in [*key, claim]]
    unnumbered = np.where(codes[-1] < 0, np.arange(len(ledger)), -1)
    claims, first_rows = distinct([*codes, unnumbered], len(ledger))
    if date:
        by_date = np.argsort(days_of(ledger, date), kind="stable")
        first_rows = by_date[np.unique(claims[by_date], return_index=True)[1]]

    amounts = numbers(ledger, amount)
    sums = np.bincount(claims, amounts)
    turnover = np.bincount(claims, np.abs(amounts))
    sums = np.where(np.abs(sums) < _ROUNDING * turnover, 0.0, sums)
    in_order = np.argsort(first_rows)
    return with_columns(ledger.iloc[first_rows[in_order]], {amount: sums[in_order]})
