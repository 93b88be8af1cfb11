"""Finding the coefficients whose maximum likelihood estimate is infinite."""

import numpy as np

from bayesmoe.inference.optimising.objective import Objective
from bayesmoe.likelihood.parameters.params import in_data_units
from bayesmoe.numerics.arrays import Array

_FLAT = 1e-2  # information in a standardised coefficient: a standard error of 10
_NO_LOSS = 1e-4  # in log-likelihood, from going as far again; a true maximum loses far more
_FAR = 1.0  # in the units of θ, from the pooled estimate


def runaways(objective: Objective, theta: Array) -> list[str]:
    """The names of regression coefficients that lie far out, where the likelihood is flat.

    A constant parameter that runs to the edge of its range is no fault: that is a simpler model.
    """
    layout = objective.layout
    regressions = [
        predictor for predictor in [layout.gate, *layout.predictors] if predictor.design.columns
    ]
    slopes = [theta[predictor.index[:, ~predictor.design.intercept]] for predictor in regressions]
    if not any(np.abs(of_predictor).max() > _FAR for of_predictor in slopes):
        return []
    drift = _along_flat_directions(objective, theta)
    names = []
    for predictor in regressions:
        design = predictor.design
        in_units = in_data_units(predictor, drift) - in_data_units(predictor, np.zeros_like(drift))
        moves = in_units * design.scale / predictor.unit
        if predictor is layout.gate:  # only differences between classes count
            moves = moves - moves[-1]
        far = (np.abs(moves) > _FAR).any(0) & ~design.intercept
        names += [f"{design.terms[term]} in {predictor.label}" for term in np.flatnonzero(far)]
    return list(dict.fromkeys(names))


def _along_flat_directions(objective: Objective, theta: Array) -> Array:
    """The part of θ in directions where the likelihood is flat, and as far again loses nothing."""
    likelihood = objective.likelihood
    unshrunk = objective.layout.free(theta)
    unshrunk[objective.prior.shrunk] = False
    information = likelihood.information(theta, unshrunk)
    curvatures, directions = np.linalg.eigh(np.nan_to_num(information.dense))
    here, _ = likelihood.evaluate(theta)
    drift = np.zeros(len(theta))
    for direction in directions.T[np.abs(curvatures) < _FLAT]:
        step = np.zeros(len(theta))
        step[information.entries] = direction * (theta[information.entries] @ direction)
        further, _ = likelihood.evaluate(theta + step)
        if further > here - _NO_LOSS:
            drift += step
    return drift
