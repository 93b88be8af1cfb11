"""From a ledger of payments and recoveries to a row for each claim."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesmoe.data.claims.keys import key_codes
from bayesmoe.data.claims.periods import days_of
from bayesmoe.data.columns.checked import numbers, refuse, with_columns
from bayesmoe.numerics.arrays import Array, distinct

_ROUNDING = 1e-12  # the share of a claim's turnover that adding it up may leave of nothing


def netted(
    ledger: pd.DataFrame,
    key: Sequence[str],
    peril: str | None,
    claim: Sequence[str],
    amount: str,
    date: str | None,
) -> pd.DataFrame:
    """Each claim's earliest row, with the sum of its rows as its `amount`.

    Rows are one claim's if they share the columns `claim`, the `key` and any `peril`: claims may be
    numbered within each policy, and one accident may be a claim under several perils. A row that
    lacks part of `claim` stands alone. If any amount is missing, so is the sum.
    """
    codes = {name: key_codes(ledger, name)[0] for name in [*key, *claim, *filter(None, [peril])]}
    is_numbered = np.all([codes[name] >= 0 for name in claim], axis=0)
    unnumbered = np.where(is_numbered, -1, np.arange(len(ledger)))
    claims, first_rows = distinct([*codes.values(), unnumbered], len(ledger))
    amounts = numbers(ledger, amount)
    if date:
        days = days_of(ledger, date)
        by_date = np.argsort(days, kind="stable")
        first_rows = by_date[np.unique(claims[by_date], return_index=True)[1]]
        # A user who names several columns has said which rows are one claim's.
        if len(claim) == 1 and _are_reused(codes[claim[0]], codes[key[0]]):
            (name,) = claim
            advice = (
                f"If the numbers start again, as each year, give `claim` as {name} and {date}. If "
                f"{date} is the day of each payment, give it as {name} and {key[0]}."
            )
            problem = f"One policy's {name} comes again with a later {date}"
            is_later_payment = (days > days[first_rows][claims]) & (amounts > 0)
            refuse(ledger.index, is_later_payment, problem, advice)
    sums = np.bincount(claims, amounts)
    turnover = np.bincount(claims, np.abs(amounts))
    sums = np.where(np.abs(sums) < _ROUNDING * turnover, 0.0, sums)
    in_order = np.argsort(first_rows)
    return with_columns(ledger.iloc[first_rows[in_order]], {amount: sums[in_order]})


def _are_reused(claims: Array, policies: Array) -> bool:
    """Whether several policies have a claim of one number, given the codes of both."""
    numbered = claims >= 0
    pairs = distinct([claims[numbered], policies[numbered]], int(numbered.sum()))[1]
    return len(pairs) > len(np.unique(claims[numbered]))
