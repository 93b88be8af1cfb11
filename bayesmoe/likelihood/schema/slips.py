"""Slips in how a book was recorded that no single row shows, and that would move every premium."""

import numpy as np
import pandas as pd
from scipy import special

from bayesmoe.data.columns.checked import refuse
from bayesmoe.data.columns.rows import Observations
from bayesmoe.errors import DataError
from bayesmoe.likelihood.description.response import Response
from bayesmoe.numerics.arrays import Array

#: Weights whose mean is below this are more likely shares than counts of rows.
_LEAST_MEAN_WEIGHT = 0.2
#: The longest usual period in years. A whole number above it could be days or months.
_LONGEST_YEARS = 2
#: If fewer of the rows than this could be years, the whole book is taken to be in days.
_LEAST_SHARE_IN_YEARS = 0.05
#: Months read as years have a twelfth of the claims expected. Twice that allows for chance.
_MOST_RELATIVE_RATE = 2 / 12
_LEAST_CHANCE = 1e-6


def refuse_shares(name: str | None, total: float, row_count: int) -> None:
    """Refuse weights that look like shares. They count rows, so the priors would set the prices."""
    make_a_whole = np.isclose(total, [1, 100], rtol=0.01).any()  # as fractions or as percentages
    if total < row_count * (1 if make_a_whole else _LEAST_MEAN_WEIGHT):
        raise DataError(
            f"The weights {name} add up to {total:.3g} over {row_count:,} rows, so they look "
            "like shares. `weights` counts rows, so scale them to the number of policies. If they "
            "are periods, pass them as `exposure`."
        )


def refuse_mixed_periods(
    labels: pd.Index, response: Response, seen: Observations, weights: Array
) -> None:
    """Refuse long, whole periods among years, if they have far too few claims to be years."""
    if seen.exposure is None:
        return
    values = seen.values[0]
    weights = np.where(np.isnan(values), 0.0, weights)
    in_years = weights * (seen.exposure <= _LONGEST_YEARS)
    is_long = (seen.exposure > _LONGEST_YEARS) & (seen.exposure % 1 == 0)
    claims = np.nan_to_num(values).clip(0)
    if not (in_years @ claims and in_years.sum() > _LEAST_SHARE_IN_YEARS * weights.sum()):
        return
    if not response.listed[0].discrete:  # an amount counts for the typical claims that it is worth
        claims /= np.average(claims, weights=in_years * (claims > 0))
    rate = (in_years @ claims) / (in_years @ seen.exposure)
    actual, expected = (weights * is_long) @ claims, rate * (weights * is_long) @ seen.exposure
    if actual < _MOST_RELATIVE_RATE * expected and special.pdtr(actual, expected) < _LEAST_CHANCE:
        name = response.exposure
        advice = (
            f"At the other rows' rate they would have {expected:,.0f} claims, and they have about "
            f"{actual:,.0f}. Convert them to years. If they are right, write offset(log({name})) "
            "in place of `exposure`."
        )
        refuse(labels, is_long, f"The exposure {name} seems to be in days or months", advice)
