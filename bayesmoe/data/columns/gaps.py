"""Rows whose value is missing, or is a level that was never fitted, and the warning of them."""

import pandas as pd

from bayesmoe.data.columns.checked import describe_rows
from bayesmoe.errors import warn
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
