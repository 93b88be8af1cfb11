"""The prior of the scales that groups of coefficients learn.

A scale that the user asked for, as by `(1 | g)`, is half-normal. Any other group may not be there
at all: its scale is in a lognormal slab, or in a spike at 0. The groups of one kind, such as all
the pairs, share their chance of being present, which has a beta prior (Scott and Berger 2010).

PyMC cannot take a spike at exactly 0, so there it is a lognormal far under the slab.
"""

from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from bayesmoe.formulas.terms import Group
from bayesmoe.likelihood.parameters.predictor import DROPPED, is_dropped
from bayesmoe.numerics.arrays import Array, Tensor

_WIDTH = 1.2  # the standard deviation of a log scale in the slab: a factor of 10 at 95%
#: How far PyMC's spike lies under the slab, so that an effect of 10% is one of 0.3%. Three widths
#: leave no deep valley between the two for a sampler to cross.
SPIKE_GAP = 3 * _WIDTH
LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


def log_slab(group: Group, log_scales: Tensor, exp: Callable[..., Tensor] = np.exp) -> Tensor:
    """The log density of a group's log scale, if it is present. Tensors need their `exp`."""
    if group.uncertain:
        sigma = group.scale_prior.parameters["sigma"]
        square = exp(2 * log_scales) / sigma**2
        return log_scales - square / 2 + np.log(2 / sigma) - LOG_ROOT_TWO_PI
    distances = (log_scales - np.log(group.start)) / _WIDTH
    return -(distances**2) / 2 - np.log(_WIDTH) - LOG_ROOT_TWO_PI


def slab_draws(group: Group, count: int, rng: np.random.Generator) -> Array:
    """Draws of a group's log scale, given that it is present."""
    normal = rng.normal(size=count)
    if group.uncertain:
        return np.log(group.scale_prior.parameters["sigma"] * np.abs(normal))
    return np.log(group.start) + _WIDTH * normal


def kind_of(group: Group) -> str | None:
    """The name of the groups that share a chance of being present. One that always is has none."""
    return None if group.uncertain else f"{group.name}.{group.present:.2g}"


class ScalePrior:
    """The joint prior of some groups' scales.

    Attributes:
        betas: For each kind, the b of its chance's prior, Beta(1, b), whose mean is `present`.
    """

    def __init__(self, groups: Sequence[Group]) -> None:
        self._groups = groups
        self._kinds = [kind_of(group) for group in groups]
        self.betas = {
            kind: 1 / group.present - 1 for group, kind in zip(groups, self._kinds) if kind
        }
        self._sizes = Counter(self._kinds)
        self._members = {
            kind: np.array([float(own == kind) for own in self._kinds]) for kind in self.betas
        }

    def log_odds_of_absence(self, position: int, present: Array) -> float:
        """Those of one group, given whether each of the others is `present`."""
        kind = self._kinds[position]
        if kind is None:
            return -np.inf
        others = self._members[kind] @ present - present[position]
        absent = self._sizes[kind] - 1 - others
        return float(np.log((self.betas[kind] + absent) / (1 + others)))

    def log_density(self, log_scales: Array) -> float:
        """Of one log scale for each group, with the chances integrated out."""
        present = ~is_dropped(log_scales)
        total = 0.0
        for group, log_scale in zip(self._groups, log_scales):
            total += 0.0 if is_dropped(log_scale) else log_slab(group, log_scale)
        for kind, b in self.betas.items():
            count = self._members[kind] @ present
            total += special.betaln(1 + count, b + self._sizes[kind] - count) + np.log(b)
        return float(total)

    def draws(self, count: int, rng: np.random.Generator) -> list[Array]:
        """For each group, that many log scales."""
        chances = {kind: rng.beta(1, b, count) for kind, b in self.betas.items()}
        log_scales = [slab_draws(group, count, rng) for group in self._groups]
        for kind, own in zip(self._kinds, log_scales):
            if kind:
                own[rng.random(count) >= chances[kind]] = DROPPED
        return log_scales
