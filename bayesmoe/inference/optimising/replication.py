"""Which groups have too few amounts in their cells to be told from the amounts' own scatter.

Where each cell has a claim or two, an effect for each cell is only a heavier tail. The evidence
would favour it wherever the expert's tail is too light, and a premium would then be its own claim.
"""

import numpy as np

from bayesmoe.inference.optimising.objective import Objective
from bayesmoe.likelihood.parameters.layout import ScaledGroup

_LEAST_REPLICATES = 6  # distinct amounts in the cell of a typical one


def unreplicated(objective: Objective) -> list[ScaledGroup]:
    """The `local` groups that may not be learnt. A model with a count has none."""
    layout = objective.layout
    rows = objective.likelihood.local.rows
    has_amount = np.zeros(len(rows), bool)
    for key in layout.model.outcomes:
        if layout.model.responses[key].listed[0].discrete:
            return []
        has_amount |= np.nan_to_num(rows.responses[key].values[0]) != 0
    local = [scaled for scaled in layout.scaled if scaled.group.local]
    replicates = {}
    for term in {scaled.placed.term for scaled in local}:
        amounts = np.bincount(term.cells(rows), has_amount)
        replicates[term] = amounts @ amounts / max(amounts.sum(), 1)
    return [scaled for scaled in local if replicates[scaled.placed.term] < _LEAST_REPLICATES]
