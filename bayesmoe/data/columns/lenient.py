"""Pricing the good rows of a table, and saying what is wrong with the others."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from bayesmoe.errors import DataError, warn
from bayesmoe.numerics.arrays import Array


def _add_reasons(reasons: Array, error: DataError) -> None:
    """Append the error's reasons to those of the rows that it blames, by their positions."""
    for reason, positions in dict(error.rows).items():
        earlier = reasons[positions]
        reasons[positions] = np.where(earlier == "", reason, earlier + f"; {reason}")


def skipping_bad_rows(
    price: Callable[[pd.DataFrame], pd.DataFrame], frame: pd.DataFrame
) -> pd.DataFrame:
    """`price` of the rows that it accepts, and a column `reason` that is empty for those.

    A fault of the whole table, such as a missing column, is still raised.
    """
    rows = frame.set_axis(pd.RangeIndex(len(frame)))  # so that errors name rows by position
    reasons = np.full(len(frame), "", object)
    while True:
        good = reasons == ""
        try:
            priced = price(rows if good.all() else rows[good])
            break
        except DataError as error:
            if not any(len(positions) for _, positions in error.rows):
                raise
            _add_reasons(reasons, error)
    if not good.all():
        warn(
            f"{np.sum(~good):,} of {len(frame):,} rows have no price. The column `reason` says why."
        )
    as_text = pd.array(reasons, "string")  # of that type even with no rows, as Dask needs
    return priced.reindex(rows.index).assign(reason=as_text).set_axis(frame.index)
