"""The groups whose cells hold too few claims to learn from.

Where each cell has a claim or two, an effect for each cell is only a heavier tail. The evidence
would favour it wherever the expert's tail is too light, and a premium would then be its own claim.
"""

import numpy as np

from bayesmoe.data.columns.rows import Observations
from bayesmoe.experts import Expert, Tweedie
from bayesmoe.inference.optimising.objective import Objective
from bayesmoe.likelihood.parameters.layout import ScaledGroup
from bayesmoe.numerics.arrays import Array

_LEAST_REPLICATES = 6  # claims in a typical claim's cell, for a scale to be learnt


def unreplicated(objective: Objective) -> list[ScaledGroup]:
    """The `local` groups that may not be learnt. A model with a count has none."""
    layout = objective.layout
    rows = objective.likelihood.local.rows
    claims = np.zeros(len(rows))
    for key in layout.model.outcomes:
        expert = layout.model.responses[key].listed[0]
        if expert.discrete:
            return []
        claims = np.maximum(claims, _claims_in(rows.responses[key], rows.weights, expert))
    claims *= np.maximum(rows.weights, 1)  # equal rows are merged, and a discount loses no claim
    local = [scaled for scaled in layout.scaled if scaled.group.local]
    replicates = {}
    for term in {scaled.placed.term for scaled in local}:
        in_cells = np.bincount(term.cells(rows), claims)
        replicates[term] = in_cells @ in_cells / max(in_cells.sum(), 1)
    return [scaled for scaled in local if replicates[scaled.placed.term] < _LEAST_REPLICATES]


def _claims_in(seen: Observations, weights: Array, expert: Expert) -> Array:
    """The number of claims behind each row's amount. A total's follows from how rare zeros are."""
    has_amount = np.nan_to_num(seen.values[0]) != 0
    if seen.averaged is not None:
        return has_amount * np.nan_to_num(seen.averaged)
    if not isinstance(expert, Tweedie):
        return has_amount
    zeros = (weights @ (seen.values[0] == 0) + 0.5) / (weights.sum() + 1)
    given_any = -np.log(zeros) / (1 - zeros)  # the mean of a Poisson count that is not 0
    return has_amount * given_any
