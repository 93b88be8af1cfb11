"""Quotes that are not plain: warning of missing values and new levels, and skipping bad rows."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from bayesmoe.data.columns.checked import describe_rows
from bayesmoe.errors import DataError, warn
from bayesmoe.numerics.arrays import Array

#: Masks of rows, by a covariate's title and the kind of gap in it: "missing" or "unseen".
type Gaps = dict[tuple[str, str], Array]

#: What a warning says of each kind. The braces take the rows.
_MEANINGS = {
    "missing": "is missing in {}, which is priced as a value of its own",
    "unseen": "has a level that the fit never saw in {}, which is priced as a new one",
}


def warn_of_gaps(gaps: Gaps, labels: pd.Index) -> None:
    """Says how many of the rows, which have these labels, have each gap."""
    sentences = [
        f"{title} {_MEANINGS[kind].format(describe_rows(labels, mask))}."
        for (title, kind), mask in gaps.items()
        if mask.any()
    ]
    if sentences:
        warn(" ".join(sentences))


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
            for reason, positions in dict(error.rows).items():
                earlier = reasons[positions]
                reasons[positions] = np.where(earlier == "", reason, earlier + f"; {reason}")
    if not good.all():
        warn(
            f"{np.sum(~good):,} of {len(frame):,} rows have no price. The column `reason` says why."
        )
    as_text = pd.array(reasons, "string")  # of that type even with no rows, as Dask needs
    return priced.reindex(rows.index).assign(reason=as_text).set_axis(frame.index)
