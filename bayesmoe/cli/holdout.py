"""The policies that `fit` keeps out, and that `report` must find again."""

import numpy as np
import pandas as pd

from bayesmoe.cli.flags import number_or_column
from bayesmoe.data.claims.experience import Experience
from bayesmoe.data.claims.periods import days_of, periods_of
from bayesmoe.errors import DataError
from bayesmoe.estimates.nodes.record import Source
from bayesmoe.numerics.arrays import Array


def held_out(policies: pd.DataFrame, source: Source) -> Array:
    """A mask of the rows of a file that are kept out of the fit. It depends on nothing else."""
    if source.period is None or source.holdout_from is None:
        return _by_chance(policies, source.holdout, source.policyholder)
    held = _from_period(policies, source.period, source.holdout_from)
    if held.all() or not held.any():
        raise DataError(
            f"--holdout-from {source.holdout_from} would hold out "
            f"{'every' if held.any() else 'no'} row. Choose a value within {source.period}'s."
        )
    return held


def _from_period(policies: pd.DataFrame, name: str, first: str) -> Array:
    """The rows whose period is the `first` or a later one. That is a number, or a date."""
    periods = periods_of(policies, name)
    number = number_or_column(first)
    if isinstance(number, float):
        return periods >= number
    return days_of(policies, name) >= days_of(
        pd.DataFrame({"--holdout-from": [first]}), "--holdout-from"
    )


def _by_chance(policies: pd.DataFrame, share: float, policyholder: str | None) -> Array:
    """A share of the policyholders.

    The rows that share the column `policyholder` go together. They are held out if the 64-bit hash
    of the first one's number is in the lowest `share` of all hashes.
    """
    holders = Experience.of(policies).grouped_by(policyholder).policyholders()
    _, first_rows, holder_of_row = np.unique(holders, return_index=True, return_inverse=True)
    row_numbers = (first_rows[holder_of_row] + 1).astype(np.uint64)
    return pd.util.hash_array(row_numbers) < share * 2.0**64
