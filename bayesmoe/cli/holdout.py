"""The policies that `fit --holdout` keeps out, and that `report` must find again."""

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array
from bayesmoe.data.experience import Experience


def held_out(policies: pd.DataFrame, share: float, policyholder: str | None) -> Array:
    """A mask of the rows of a file that are kept out of the fit. It depends on nothing else.

    The rows that share the column `policyholder` go together. They are held out if the 64-bit hash
    of the first one's number is in the lowest `share` of all hashes.
    """
    holders = Experience.of(policies).grouped_by(policyholder).policyholders()
    _, first_rows, holder_of_row = np.unique(holders, return_index=True, return_inverse=True)
    row_numbers = (first_rows[holder_of_row] + 1).astype(np.uint64)
    return pd.util.hash_array(row_numbers) < share * 2.0**64
