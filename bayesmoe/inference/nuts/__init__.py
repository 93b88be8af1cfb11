"""The No-U-Turn sampler (NUTS), by one of two drivers.

`continuous` hands whole chains to nutpie, which is compiled and runs them side by side. But NUTS
cannot move a whole-number shape, and nutpie cannot be stopped after each draw for another move. So
a model that has such shapes goes to `with_shapes`, which alternates PyMC's NUTS with Metropolis.
Both take their settings, their starting points and their statistics from `chains`.
"""

import numpy as np

from bayesmoe.inference.nuts.chains import NutsSettings
from bayesmoe.inference.nuts.continuous import sample_continuous
from bayesmoe.inference.nuts.with_shapes import sample_with_shapes
from bayesmoe.inference.sampling import Sample
from bayesmoe.inference.whitening import WhitenedPosterior

__all__ = ["NutsSettings", "nuts"]


def nuts(target: WhitenedPosterior, settings: NutsSettings, rng: np.random.Generator) -> Sample:
    """Draws of θ, with the classes labelled as the chains left them."""
    if len(target.shapes):
        return sample_with_shapes(target, settings, rng)
    return sample_continuous(target, settings, rng)
