"""Finding a column of whole numbers that names its rows' kind, and does not measure them."""

import numpy as np
from scipy import stats

from bayesmoe.errors import warn
from bayesmoe.estimates.nodes.estimate import MixtureEstimate
from bayesmoe.formulas.terms.curves import Smooth, band_shares
from bayesmoe.likelihood.parameters.effects import cell_effects
from bayesmoe.numerics.arrays import Array

_LEAST_VALUES = 5
_LEAST_SPREAD = 0.05  # the standard deviation of the effect, under which nothing is at stake
# Half the mean squared step between neighbours, over the variance (von Neumann 1941). It is near 0
# for a curve, and 1 for values in no order.
_UNORDERED = 0.6
_TREND_LEVEL = 0.001


def _has_trend(effects: Array) -> bool:
    """Whether they rise or fall with the values, by more than those of codes would by chance."""
    return stats.spearmanr(np.arange(len(effects)), effects).pvalue < _TREND_LEVEL


def warn_of_codes(leaf: MixtureEstimate) -> None:
    """Warns of each column of `auto` whose neighbouring values have unrelated effects."""
    for predictor, placed in leaf.layout.placed:
        term = placed.term
        if not (isinstance(term, Smooth) and term.optional):
            continue
        (axis,) = term.axes
        values = leaf.require_rows().frame[axis.columns[0]].dropna()
        if len(axis.centres) < _LEAST_VALUES or values.dtype.kind not in "iuf" or any(values % 1):
            continue
        effects = cell_effects(predictor, placed, leaf.mode)[0, :-1]
        shares = band_shares(axis)
        variance = np.average((effects - shares @ effects) ** 2, weights=shares)
        steps = np.average(np.diff(effects) ** 2, weights=np.minimum(shares[1:], shares[:-1]))
        is_ragged = variance > _LEAST_SPREAD**2 and steps / 2 > _UNORDERED * variance
        if is_ragged and not _has_trend(effects):
            warn(
                f"{axis.title} holds whole numbers, and neighbouring ones have unrelated effects. "
                f"If they are codes, write C({axis.arguments[0]}), so that each is a level of its "
                "own and a new one costs the mean."
            )
