"""Warnings of a fit that disagrees with its data: in its total or its directions."""

import numpy as np

from bayesmoe.errors import warn
from bayesmoe.estimates.checks.scatter import scores_and_curvatures
from bayesmoe.estimates.nodes.estimate import Estimate, MixtureEstimate
from bayesmoe.experts import Spliced
from bayesmoe.forecasts.cover import Cover, LayerTerms
from bayesmoe.forecasts.row_losses import RowLosses
from bayesmoe.formulas.terms.curves import Monotone
from bayesmoe.likelihood.parameters.predictor import Predictor

_TOLERATED = 0.02  # a body with classes to spare was within 1% on each of four public books
_STANDARD_ERRORS = 3  # so that chance raises no alarm


def warn_if_unbalanced(estimate: Estimate) -> None:
    """Warns of each spliced amount whose fitted total is off its recorded one.

    A mixture need not balance: narrow heaps can take the classes that its shape needs.
    """
    for leaf in estimate.leaves().values():
        for name, response in leaf.model.responses.items():
            if isinstance(response.experts, Spliced) and not response.options:
                _compare_capped_totals(leaf, str(name), response.experts.threshold)


def _compare_capped_totals(leaf: MixtureEstimate, name: str, cap: float) -> None:
    """Warns if the fitted and the recorded totals of the amount `name`, each capped, differ."""
    training = leaf.require_training()
    amounts = training.rows.responses[name].values[0]
    recorded = np.isfinite(amounts)
    weights = training.rows.weights[recorded]
    capped = np.minimum(amounts[recorded], cap)
    cover = Cover((name,), per_period=LayerTerms(limit=cap))
    errors = RowLosses(leaf.draws, training.frame[recorded], cover).estimates() - capped
    gap = weights @ errors
    total = weights @ capped
    if abs(gap) > max(_TOLERATED * total, _STANDARD_ERRORS * np.sqrt(weights @ errors**2)):
        warn(
            f"With {name} capped at {cap:,g}, the fit expects {1 + gap / total:.3f} times the "
            "losses that it was fitted to, so its premiums are off by about as much. Give it "
            "more classes, another body or a lower threshold."
        )


def warn_of_wrong_directions(estimate: Estimate) -> None:
    """Warns of each `mo` in an expert's parameter whose fixed direction goes against its rows."""
    for leaf in estimate.leaves().values():
        for predictor, placed in leaf.layout.placed:
            term = placed.term
            if predictor.is_gate or not isinstance(term, Monotone) or term.sign is None:
                continue
            if term.sign * _residual_trend(leaf, predictor, term) < -_STANDARD_ERRORS:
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
    # A band's rank is the share of the rows below its middle. Missing is in the middle of all.
    shares = np.array(term.axes[0].shares[:-1])
    ranks = np.append(shares.cumsum() - shares / 2, shares.sum() / 2)[term.cells(training.rows)]
    # Centred so, the line is not moved by a balance, which raises every row alike.
    pulls = scores * (ranks - np.average(ranks, weights=weights * np.abs(curvatures)))
    # A weight stands for copies of a row; but for a sample of a cluster's rows, for unseen others.
    spreads = weights if training.cluster else np.sqrt(weights)
    by_holder = np.bincount(training.experience.policyholders(), pulls * spreads)
    error = np.sqrt(by_holder @ by_holder)
    return float(weights @ pulls / error) if error else 0.0
