"""Every estimated parameter of a model, side by side in one array."""

import numpy as np
import pandas as pd

from bayesmoe.likelihood.parameters.layout import Layout
from bayesmoe.likelihood.parameters.params import variables
from bayesmoe.numerics.arrays import Array


def flattened(
    layout: Layout, theta: Array, reference: int | None = None
) -> tuple[Array, pd.MultiIndex]:
    """θ (…, entries) in the data's units, (…, parameters); and each one's name, class and term.

    The gate is measured against the `reference` class, by default the last, which is left out.
    """
    leading_shape = theta.shape[:-1]
    blocks = [np.zeros((*leading_shape, 0))]
    labels = []
    for variable in variables(layout, theta):
        if not variable.estimated:
            continue
        if variable.key == "gate" and not variable.name:
            variable = variable.against(layout.classes - 1 if reference is None else reference)
        if variable.terms is None:
            terms, by_term = [""], variable.values[..., None]
        else:
            terms, by_term = variable.terms, variable.values
        blocks.append(by_term.reshape(*leading_shape, -1))
        labels += [(variable.label, int(j), term) for j in variable.classes for term in terms]
    index = pd.MultiIndex.from_tuples(labels, names=["parameter", "class", "term"])
    return np.concatenate(blocks, -1), index
