"""The weights that pool several posteriors into the best forecaster (Yao et al. 2018)."""

from collections.abc import Sequence

import numpy as np
from scipy import optimize, special

from bayesmoe.errors import ModelError
from bayesmoe.estimates.checks import loo
from bayesmoe.estimates.nodes.estimate import Estimate
from bayesmoe.likelihood.description.pair import Pair
from bayesmoe.numerics.arrays import Array
from bayesmoe.numerics.vectorised import normalise


def stacking_weights(posteriors: Sequence[Estimate]) -> Array:
    """The weights with the best LOO score, of posteriors that hold the same rows."""
    models = [posterior.model for posterior in posteriors]
    if len({isinstance(model, Pair) and model.totals for model in models}) > 1:
        raise ModelError(
            "Some of these read a policy's amount as its total, and others as its mean claim. "
            "Fit them all with the same `totals`."
        )
    scores = loo.side_by_side(posteriors)
    weights = _best_weights(np.array([score.elpd for score in scores]), scores[0].rows.weights)
    loo.LeftOut.mixed(scores, weights).warn_of_influence()
    return weights


def _best_weights(log_densities: Array, row_weights: Array) -> Array:
    """The mixing weights that maximise the log score, from left-out (members, rows) densities."""
    densities = normalise(log_densities, 0)[0]  # each row's scale changes no weight

    def loss_and_gradient(logits: Array) -> tuple[float, Array]:
        weights = special.softmax(logits)
        mixed = weights @ densities
        gradient = weights * (row_weights.sum() - densities @ (row_weights / mixed))
        return -row_weights @ np.log(mixed), gradient

    best = optimize.minimize(loss_and_gradient, np.zeros(len(densities)), jac=True, method="BFGS")
    return special.softmax(best.x)
