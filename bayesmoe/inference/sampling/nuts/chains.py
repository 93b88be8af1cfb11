"""What the two drivers of NUTS share."""

from dataclasses import dataclass

import numpy as np

from bayesmoe.inference.sampling.whitening import WhitenedPosterior
from bayesmoe.numerics.arrays import Array

#: What is kept of each transition, under ArviZ's names.
STATISTICS = ("diverging", "energy", "n_steps", "step_size")

# A standard normal draw lies about size / 2 under the top. A start may lie twice that, and this.
_SLACK = 5
_SHRINKAGE = 0.7  # of a start that lies lower


@dataclass(frozen=True)
class NutsSettings:
    """`draws` and `tune` count each chain's transitions, of at most 2^`max_depth` steps each."""

    draws: int
    tune: int
    chains: int
    target_accept: float
    max_depth: int


def initial_point(target: WhitenedPosterior, rng: np.random.Generator) -> Array:
    """A chain's first z. Chains start apart, so that R̂ means something, but near the mode."""
    z = rng.normal(size=target.size)
    lowest = target(np.zeros(target.size))[0] - target.size - _SLACK
    while not target(z)[0] >= lowest:
        z *= _SHRINKAGE
    return z
