"""Whether a spliced model gives back the losses that it was fitted to."""

import numpy as np

from bayesmoe.errors import warn
from bayesmoe.estimates.nodes.estimate import Estimate, MixtureEstimate
from bayesmoe.experts import Spliced
from bayesmoe.forecasts.cover import Cover, LayerTerms
from bayesmoe.forecasts.row_losses import RowLosses

_TOLERATED = 0.02  # a body with classes to spare was within 1% on each of four public books
_ERRORS = 3  # standard errors, so that chance raises no alarm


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
    if abs(gap) > max(_TOLERATED * total, _ERRORS * np.sqrt(weights @ errors**2)):
        warn(
            f"With {name} capped at {cap:,g}, the fit expects {1 + gap / total:.3f} times the "
            "losses that it was fitted to, so its premiums are off by about as much. Give it "
            "more classes, another body or a lower threshold."
        )
