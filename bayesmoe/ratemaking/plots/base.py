"""What a result's plots share."""

from bayesmoe.estimates.nodes.estimate import Estimate
from bayesmoe.numerics.arrays import Array

#: The share of the draws that a band or a bar holds, and the levels of its two ends.
INTERVAL = 0.95
BAND_LEVELS = (0.025, 0.975)


class EstimatePlots:
    """Holds the estimate that is drawn."""

    def __init__(self, estimate: Estimate) -> None:
        self._estimate = estimate


def midpoints(values: Array) -> Array:
    """The points halfway between neighbouring values."""
    return (values[1:] + values[:-1]) / 2


def axis_scale(logarithmic: bool) -> str:
    """matplotlib's name for the scale of an axis."""
    return "log" if logarithmic else "linear"


def side_step(series: int, count: int, width: float) -> float:
    """How far to move one of `count` series along x, so that they share `width` at each level."""
    return width * ((series + 0.5) / count - 0.5)
