"""Finding the coefficients whose maximum likelihood estimate is infinite."""

import numpy as np

from bayesmoe.arrays import Array
from bayesmoe.inference.objective import Objective
from bayesmoe.likelihood.params import in_data_units

_FLAT = 1e-2  # information in a standardised coefficient: a standard error of 10
_NO_LOSS = 1e-4  # in log-likelihood, from going as far again; a true maximum loses far more
_FAR = 1.0  # in the units of θ, from the pooled estimate


def runaways(objective: Objective, theta: Array) -> list[str]:
    """Regression coefficients that lie far out, where the likelihood has stopped bending.

    A constant parameter that runs to the edge of its range is no fault: that is a simpler model.
    """
    layout = objective.layout
    regressed = [p for p in [layout.gate, *layout.predictors] if p.design.columns]
    if not any(np.abs(theta[p.index[:, ~p.design.intercept]]).max() > _FAR for p in regressed):
        return []
    free = layout.free(theta)
    free[objective.prior.shrunk] = False
    information = objective.likelihood.information(theta, free)
    values, vectors = np.linalg.eigh(np.nan_to_num(information.dense))
    along, here = np.zeros(layout.size), objective.likelihood.evaluate(theta)[0]
    for direction in vectors.T[np.abs(values) < _FLAT]:
        step = np.zeros(layout.size)
        step[information.entries] = direction * (theta[information.entries] @ direction)
        along += step * (objective.likelihood.evaluate(theta + step)[0] > here - _NO_LOSS)
    names = []
    for p in regressed:
        moved = (in_data_units(p, along) - in_data_units(p, 0 * along)) * p.design.scale / p.unit
        moved = moved - moved[-1] if p is layout.gate else moved
        for k in np.flatnonzero((np.abs(moved) > _FAR).any(0) & ~p.design.intercept):
            names.append(f"{p.design.terms[k]} in {p.label}")
    return list(dict.fromkeys(names))
