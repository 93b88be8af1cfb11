"""Whether a monotone term was asked to go against its data. It then lies flat, and misprices."""

import numpy as np

from bayesmoe.errors import warn
from bayesmoe.estimates.checks.scatter import scores_and_curvatures
from bayesmoe.estimates.nodes.estimate import Estimate, MixtureEstimate
from bayesmoe.formulas.terms.curves import Monotone
from bayesmoe.likelihood.parameters.predictor import Predictor
from bayesmoe.numerics.arrays import Array

_ERRORS = 3  # standard errors, so that chance raises no alarm


def warn_of_wrong_directions(estimate: Estimate) -> None:
    """Warns of each `mo` in an expert's parameter whose rows would have it slope the other way."""
    for leaf in estimate.leaves().values():
        for predictor, placed in leaf.layout.placed:
            term = placed.term
            if predictor.is_gate or not isinstance(term, Monotone):
                continue
            if term.sign * _residual_trend(leaf, predictor, term) < -_ERRORS:
                asked, found = ("rise", "fall") if term.sign > 0 else ("fall", "rise")
                word = "down" if term.sign > 0 else "up"
                (argument,) = term.axes[0].arguments
                warn(
                    f"{term.label} may only {asked}, but by the data {predictor.label} would "
                    f"{found} over some of its range. s({argument}) follows that, and "
                    f"mo({argument}, '{word}') may only {found}."
                )


def _residual_trend(leaf: MixtureEstimate, predictor: Predictor, term: Monotone) -> float:
    """The score test of a line in the ranks of the term's bands, in standard errors."""
    training = leaf.require_training()
    direction = np.zeros(leaf.layout.size)
    direction[predictor.index] = predictor.design.ones
    scores, curvatures = scores_and_curvatures(leaf, direction)
    weights = training.rows.weights
    ranks = _ranks(term)[term.cells(training.rows)]
    # Centred so, the line is not moved by a balance, which raises every row alike.
    pulls = scores * (ranks - np.average(ranks, weights=weights * np.abs(curvatures)))
    # A weight stands for copies of a row; but for a sample of a cluster's rows, for unseen others.
    spreads = weights if training.cluster else np.sqrt(weights)
    by_holder = np.bincount(training.experience.policyholders(), pulls * spreads)
    error = np.sqrt(by_holder @ by_holder)
    return float(weights @ pulls / error) if error else 0.0


def _ranks(term: Monotone) -> Array:
    """For each cell, the share of the rows below its middle. Missing is in the middle of all."""
    shares = np.array(term.axes[0].shares[:-1])
    return np.append(shares.cumsum() - shares / 2, shares.sum() / 2)
