"""Summarising draws of a quantity by their mean and an equal-tailed credible interval."""

import numpy as np
import pandas as pd

from bayesmoe.errors import InfiniteMeasureWarning, ModelError, require_level, warn
from bayesmoe.numerics.arrays import Array


class Summary:
    """Gives `estimate`, and unless `point` also `lower` and `upper`, for rows that come in chunks.

    The estimate is the mean of the draws, and the bounds hold the central `interval` of them.
    """

    def __init__(self, point: bool, interval: float) -> None:
        require_level("`interval`", interval)
        self.point = point
        self.columns = ["estimate"] if point else ["estimate", "lower", "upper"]
        self.levels = np.array([1 - interval, 1 + interval]) / 2
        #: The largest share of infinite draws, among the rows that have finite ones too.
        self._infinite_share = 0.0

    def __call__(self, values: Array) -> Array:
        """The summary (columns, rows) of values (draws, rows)."""
        estimate = values.mean(0)
        if not np.isfinite(estimate).all():
            if np.isnan(values).any():
                raise ModelError("This measure is undefined, or overflows, at some parameters.")
            shares = np.isinf(values).mean(0)
            self._infinite_share = max(self._infinite_share, shares[shares < 1].max(initial=0))
        if self.point:
            return estimate[None]
        return np.vstack([estimate, self._bounds(values)])

    def _bounds(self, values: Array) -> Array:
        """The quantiles at `levels`, (2, rows)."""
        # NumPy's quantile is several times slower than its sort, and turns inf into NaN.
        ordered = np.array(values.T, order="C")
        ordered.sort(axis=1)
        position = self.levels * (len(values) - 1)
        below = ordered[:, np.floor(position).astype(int)]
        above = ordered[:, np.ceil(position).astype(int)]
        with np.errstate(invalid="ignore"):
            between = below + (above - below) * (position % 1)
        return np.where(below == above, below, between).T

    def frame(self, summarised: Array, index: pd.Index) -> pd.DataFrame:
        """A summary (columns, rows) as a table. It warns if only some draws were infinite."""
        if self._infinite_share:
            warn(
                f"This measure is infinite in up to {self._infinite_share:.2%} of the draws, so "
                "its estimate is inf. A limit or a quantile is always finite.",
                InfiniteMeasureWarning,
            )
        return pd.DataFrame(summarised.T, index=index, columns=self.columns)

    def table(self, values: Array, index: pd.Index) -> pd.DataFrame:
        """The table of values (draws, rows) that come all at once."""
        return self.frame(self(values), index)
