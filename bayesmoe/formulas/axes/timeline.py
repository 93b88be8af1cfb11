"""Time's axis: the periods that were fitted, and spare cells for those to come."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesmoe.data.columns import dates
from bayesmoe.errors import DataError
from bayesmoe.formulas.axes.base import Axis, Numbers, evaluated
from bayesmoe.numerics.arrays import Array

#: Periods that were not fitted take these cells by turns, so that a year's months all differ.
_SPARE_CELLS = 12
_MOST_PERIODS = 600  # fifty years of months


def periods_at(times: Array, is_date: bool) -> Array:
    """The period of each time: a number's whole part, or a date's calendar year."""
    if is_date:
        return dates.moments_at(np.nan_to_num(times, nan=dates.EPOCH.year)).year.to_numpy(float)
    return np.floor(np.nan_to_num(times))


@dataclass(frozen=True, eq=False)
class Timeline(Axis):
    """A cell for each of the fitted `periods`, and then the spare ones.

    Attributes:
        shares: Each cell's share of the fitted rows.
    """

    is_date: bool
    periods: list[float]
    shares: list[float]

    @classmethod
    def learn(cls, argument: str, times: Array, weights: Array, is_date: bool) -> "Timeline":
        """The periods of some weighted rows."""
        periods, cells = np.unique(periods_at(times, is_date), return_inverse=True)
        if len(periods) > _MOST_PERIODS:
            raise DataError(
                f"{argument} has {len(periods):,} periods, since each whole number is one. Give "
                "a trend its time as dates, years or months."
            )
        shares = np.bincount(cells, weights, len(periods) + _SPARE_CELLS) / weights.sum()
        return cls([argument], is_date, periods.tolist(), shares.tolist())

    @property
    def size(self) -> int:
        return len(self.shares)

    @property
    def labels(self) -> pd.Index:
        spare = [f"(new {number + 1})" for number in range(_SPARE_CELLS)]
        return pd.Index([*map(int, self.periods), *spare], dtype=object, name=self.title)

    def read(self, frame: pd.DataFrame, numbers: Numbers) -> Array:
        periods = periods_at(evaluated(self.arguments[0], frame, numbers), self.is_date)
        fitted = pd.Index(self.periods).get_indexer(periods)
        spare = len(self.periods) + (periods - self.periods[-1] - 1) % _SPARE_CELLS
        return np.where(fitted >= 0, fitted, spare).astype(np.int32)
