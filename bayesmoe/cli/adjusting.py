"""`--at` and `--average-out`, which several commands take."""

import pandas as pd

from bayesmoe.api.results.rating import Rating
from bayesmoe.cli.flags import AdjustingFlags, assignments


def adjusted[R: Rating](
    result: R, flags: AdjustingFlags, policies: pd.DataFrame, weights: str | None = None
) -> R:
    """The result as the flags ask for it. Columns are averaged over the `policies`."""
    if flags.at:
        result = result.at(assignments(flags.at, "--at Year=2027"))
    if flags.averaged:
        result = result.averaged(flags.averaged, policies, weights=weights)
    return result
