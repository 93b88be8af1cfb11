"""The policies that `fit --holdout` keeps out, and that `report` must find again."""

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array


def held_out(row_count: int, share: float) -> Array:
    """A mask of the rows of a file that are kept out of the fit. It depends on nothing else.

    A row is held out if the 64-bit hash of its number is in the lowest `share` of all hashes.
    """
    row_numbers = np.arange(1, row_count + 1, dtype=np.uint64)
    return pd.util.hash_array(row_numbers) < share * 2.0**64
