"""How a covariate puts rows into cells: a number by bands, and a factor by levels."""

from bayesmoe.terms.axes.bands import BANDS, Bands, band_ends
from bayesmoe.terms.axes.base import Axis, Values, axis_from_plain
from bayesmoe.terms.axes.learner import Learner, NumericColumns
from bayesmoe.terms.axes.levels import Levels, require_few_pooled

__all__ = [
    "BANDS",
    "Axis",
    "Bands",
    "Learner",
    "Levels",
    "NumericColumns",
    "Values",
    "axis_from_plain",
    "band_ends",
    "require_few_pooled",
]
