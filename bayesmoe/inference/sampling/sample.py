"""Draws of θ, however they were made, and the labels of their classes."""

from dataclasses import dataclass, field

import numpy as np
from scipy import optimize

from bayesmoe.errors import ModelError
from bayesmoe.inference.sampling.whitening import WhitenedPosterior
from bayesmoe.likelihood.parameters.layout import Layout
from bayesmoe.numerics.arrays import Array

_SPREAD_DRAWS = 200  # enough for a standard deviation to about 5%

#: What is kept of each transition of a sampler, under ArviZ's names.
STATISTICS = ("diverging", "energy", "n_steps", "step_size")
#: In one chain. Their Monte Carlo error is then far below anything that a premium shows.
MOST_DRAWS = 100_000
#: About how many numbers a sampler keeps beside each draw, and how many copies it holds at once.
_STATISTICS_OF_A_DRAW, _COPIES_OF_DRAWS = 30, 5


@dataclass(frozen=True)
class Sample:
    """Draws from a posterior.

    Attributes:
        theta: (chains, draws, entries).
        statistics: The sampler's, each (chains, draws).
        pareto_k, overlap: For Laplace draws, as in `Diagnostics`.
    """

    theta: Array
    statistics: dict[str, Array] = field(default_factory=dict)
    pareto_k: float | None = None
    overlap: float | None = None


def relabel(layout: Layout, theta: Array, mode: Array, spread: Array) -> Array:
    """Undoes label switching: draws (…, entries) with like classes matched to those of `mode`.

    The match minimises Σ log(1 + gap²), with each entry's gap in units of its `spread`.
    """
    groups = [group for group in layout.exchangeable if len(group) > 1]
    if not groups:
        return layout.centred(theta)
    draws = layout.centred(theta).reshape(-1, layout.size)
    mode = layout.centred(mode)
    orders = np.tile(np.arange(layout.classes), (len(draws), 1))
    for group in groups:
        entries = np.array([layout.of_class[label] for label in group])
        for order, draw in zip(orders, draws):
            # (the mode's classes, the draw's classes, entries of a class)
            gaps = (draw[entries] - mode[entries][:, None]) / spread[entries][:, None]
            _, matches = optimize.linear_sum_assignment(np.log1p(gaps * gaps).sum(-1))
            order[group] = group[matches]
    relabelled = [layout.permuted(draw, order) for draw, order in zip(draws, orders)]
    return np.array(relabelled).reshape(theta.shape)


def spread_of(target: WhitenedPosterior) -> Array:
    """Each entry's rough posterior standard deviation, for `relabel`. An integer's is 1."""
    layout = target.objective.layout
    z = np.random.default_rng(0).normal(size=(_SPREAD_DRAWS, target.size))
    deviations = layout.centred(target.theta(z)).std(0)
    return np.where(layout.integers, 1.0, deviations + 1e-12)


def require_room_for_draws(draws: int, size: int) -> None:
    """Refuses that many draws of `size` parameters, if memory cannot hold them.

    nutpie ends the whole process when it runs out. So the memory is asked for first, which costs
    nothing while it is not written to.
    """
    values = draws * (size + _STATISTICS_OF_A_DRAW)
    try:
        np.empty((_COPIES_OF_DRAWS, values))
    except MemoryError:
        raise ModelError(
            f"{draws:,} draws of {size:,} parameters need about "
            f"{_COPIES_OF_DRAWS * values * 8 / 1e9:,.0f} GB, which is more than there is. Ask for "
            "fewer `draws` or `chains`."
        ) from None
