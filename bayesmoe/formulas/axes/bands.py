"""A number's axis: its values, or bands of them where they are many."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesmoe.errors import DataError
from bayesmoe.formulas.axes.base import Axis, Numbers, evaluated
from bayesmoe.numerics.arrays import Array

#: The most bands of a number: enough for each age or bonus-malus value to have its own.
BANDS = 128
# How far bands are equal in weight, and how far in width. The width keeps some for a thin end.
_BY_WEIGHT = 0.7
_BY_WIDTH = 0.3
#: Keeps the largest value inside the last band, and not at the start of one more.
_END_MARGIN = 1e-9
#: Where a cut lies between two values: just short of halfway, so that no round number sits on it,
#: where rounding would decide.
_CUT_POSITION = 0.4999


def band_of(cuts: Sequence[float], values: Array) -> Array:
    """The band, from 0, of each value. A band begins at its cut, and ends just under the next."""
    return np.searchsorted(cuts, values, "right")


def band_ends(values: Array, weights: Array, most: int, spacing: Array | None = None) -> Array:
    """The positions of the sorted, distinct values that end a band, but for the last band.

    Up to `most`, each value is a band. Past it, bands are mostly equal in weight, and partly in
    width, so that a thin end keeps some of its own. Width is measured in `spacing`, a coordinate
    for each value, which by default is its rank.
    """
    if len(values) <= most:
        return np.arange(len(values) - 1)
    distance = np.arange(len(values)) if spacing is None else spacing - spacing[0]
    weight_below = weights.cumsum() - weights / 2
    position = _BY_WEIGHT * weight_below / weights.sum() + _BY_WIDTH * distance / distance[-1]
    band = np.floor((position - position[0]) / (np.ptp(position) + _END_MARGIN) * most)
    return np.flatnonzero(np.diff(band))


@dataclass(frozen=True, eq=False)
class Bands(Axis):
    """A number in bands between `cuts`, and a last cell for where it is missing.

    Attributes:
        centres: Each band's mean value.
        shares: Each cell's share of the fitted rows.
    """

    cuts: list[float]
    centres: list[float]
    shares: list[float]

    @classmethod
    def learn(cls, argument: str, row_values: Array, row_weights: Array) -> "Bands":
        """The bands of an argument, from each row's value, which is NaN where it is missing."""
        codes, values = pd.factorize(row_values, sort=True)
        if not len(values):
            raise DataError(f"{argument} is missing in every row, so remove it from the formula.")
        weight_by_code = np.bincount(codes + 1, row_weights, len(values) + 1)  # NaN's code is −1
        missing_weight = weight_by_code[0]
        weights = weight_by_code[1:]

        ends = band_ends(values, weights, BANDS, spacing=values)
        cuts = values[ends] + _CUT_POSITION * (values[ends + 1] - values[ends])
        band = band_of(cuts, values)
        band_weights = np.bincount(band, weights)
        if len(band_weights) == len(values):
            centres = values
        else:
            centres = np.bincount(band, weights * values) / band_weights
        shares = np.append(band_weights, missing_weight) / row_weights.sum()
        return cls([argument], cuts.tolist(), centres.tolist(), shares.tolist())

    @property
    def size(self) -> int:
        return len(self.shares)

    @property
    def labels(self) -> pd.Index:
        return pd.Index([*self.centres, np.nan], name=self.title)

    @property
    def had_missing(self) -> bool:
        """Whether the number was missing in any fitted row."""
        return self.shares[-1] > 0

    @property
    def is_by_value(self) -> bool:
        """Whether each fitted value has a band of its own, so that the `centres` are the values."""
        centres = np.array(self.centres)
        return np.allclose(self.cuts, centres[:-1] + _CUT_POSITION * np.diff(centres), 1e-12, 0)

    def read(self, frame: pd.DataFrame, numbers: Numbers) -> Array:
        codes, values = pd.factorize(evaluated(self.arguments[0], frame, numbers))
        # NaN's code is −1, which picks the missing cell from the end.
        cell_by_code = np.append(band_of(self.cuts, values), self.size - 1)
        return cell_by_code.astype(np.int32)[codes]

    def gaps(self, cells: Array) -> dict[str, Array]:
        return {"missing": cells == self.size - 1}

    def coarse(self, most: int) -> list[int]:
        """Each cell's place among at most that many bands, with the missing cell after them."""
        bands = np.arange(len(self.centres))
        ends = band_ends(bands, np.array(self.shares[:-1]), most)
        return [*np.searchsorted(ends, bands).tolist(), len(ends) + 1]
