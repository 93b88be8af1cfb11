"""The No-U-Turn sampler (NUTS), by one of two drivers.

`continuous` hands whole chains to nutpie, which is compiled and runs them side by side. But NUTS
cannot move a whole-number shape, and nutpie cannot be stopped after each draw for another move. So
a model that has such shapes goes to `with_shapes`, which alternates PyMC's NUTS with Metropolis.
Both take their settings, their starting points and their statistics from `chains`.
"""

import math
from dataclasses import replace

import numpy as np

from bayesmoe.inference.sampling.nuts.chains import NutsSettings
from bayesmoe.inference.sampling.nuts.continuous import sample_continuous
from bayesmoe.inference.sampling.nuts.with_shapes import sample_with_shapes
from bayesmoe.inference.sampling.sample import Sample
from bayesmoe.inference.sampling.whitening import WhitenedPosterior

__all__ = ["NutsSettings", "least_sufficient_depth", "nuts"]

_PILOT_TRANSITIONS = 50
_LEAST_DEPTH, _PILOT_DEPTH = 3, 4
#: In z. At π / 2, a standard normal has forgotten where it began.
_LEAST_TRAJECTORY = math.pi / 2


def nuts(target: WhitenedPosterior, settings: NutsSettings, rng: np.random.Generator) -> Sample:
    """Draws of θ, with the classes labelled as the chains left them."""
    if len(target.shapes):
        return sample_with_shapes(target, settings, rng)
    return sample_continuous(target, settings, rng)


def least_sufficient_depth(
    target: WhitenedPosterior, settings: NutsSettings, rng: np.random.Generator
) -> int:
    """Up to that of the `settings`, for the step that the chains settle on in a short run.

    Left to turn by itself, a trajectory doubles until it has crossed to the far side. That costs
    twice the gradients, and successive draws then lie equally far out, which is poor for intervals.
    """
    tune = min(settings.tune, _PILOT_TRANSITIONS)
    # ArviZ warns of fewer draws than chains.
    pilot = nuts(
        target, replace(settings, draws=settings.chains, tune=tune, max_depth=_PILOT_DEPTH), rng
    )
    steps = _LEAST_TRAJECTORY / pilot.statistics["step_size"].mean()
    return int(np.clip(math.ceil(math.log2(steps + 1)), _LEAST_DEPTH, settings.max_depth))
