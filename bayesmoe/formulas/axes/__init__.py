"""How a covariate puts rows into cells: a number by bands, and a factor by levels.

Terms and tariffs both read rows through this package, which needs no engine.
"""

from bayesmoe.formulas.axes.bands import BANDS, Bands, band_ends, band_of
from bayesmoe.formulas.axes.base import Axis, Values, axis_from_plain
from bayesmoe.formulas.axes.learner import Learner, NumericColumns
from bayesmoe.formulas.axes.levels import Levels, require_few_pooled
from bayesmoe.formulas.axes.timeline import Timeline

__all__ = [
    "BANDS",
    "Axis",
    "Bands",
    "Learner",
    "Levels",
    "NumericColumns",
    "Timeline",
    "Values",
    "axis_from_plain",
    "band_ends",
    "band_of",
    "require_few_pooled",
]
