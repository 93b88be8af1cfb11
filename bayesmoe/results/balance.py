"""Whether a spliced model gives back the losses that it was fitted to."""

from typing import Any

import numpy as np

from bayesmoe.errors import warn
from bayesmoe.experts.spliced import Spliced
from bayesmoe.results.training import Training

_TOLERATED = 0.02  # a body with classes to spare was within 1% on each of four public books
_ERRORS = 3  # standard errors, so that chance raises no alarm


def warn_if_unbalanced(fit: Any, training: Training) -> None:
    """A mixture need not balance: narrow heaps can take the classes that its shape needs."""
    for name, response in fit.model.responses.items():
        if not isinstance(response.experts, Spliced) or response.options:
            continue
        cap, amounts = response.experts.threshold, training.rows.responses[name].values[0]
        seen = np.isfinite(amounts)
        capped, weights = np.minimum(amounts[seen], cap), training.rows.weights[seen]
        expected = fit.premium(training.frame[seen], name, limit=cap)["estimate"].to_numpy()
        gap, total = weights @ (expected - capped), weights @ capped
        error = np.sqrt(weights @ (expected - capped) ** 2)
        if abs(gap) > max(_TOLERATED * total, _ERRORS * error):
            warn(
                f"With {name} capped at {cap:,g}, the fit expects {1 + gap / total:.3f} times the "
                "losses that it was fitted to, so its premiums are off by about as much. Give it "
                "more classes, another body or a lower threshold."
            )
