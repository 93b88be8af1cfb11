"""Choosing a tariff's factors: levels, fine bands, and the bands that a curve needs."""

from collections.abc import Sequence
from dataclasses import asdict, replace

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array
from bayesmoe.data.columns import column
from bayesmoe.data.covariates import Quantity, kind_of
from bayesmoe.data.levels import distinct_levels
from bayesmoe.errors import ModelError
from bayesmoe.likelihood.layout import Layout
from bayesmoe.tariff.factors import Factor
from bayesmoe.terms import parse
from bayesmoe.terms.axes import BANDS, Levels, band_ends
from bayesmoe.tree.estimate import Estimate
from bayesmoe.tree.stack import StackEstimate

_COARSE_BANDS, _COARSE_LEVELS = 10, 24  # on each side of a two-way table, so that it can be read

#: Added to weights that divide, since some may be 0.
TINY = 1e-300


def read_as_levels(estimate: Estimate) -> dict[str, bool]:
    """The columns that an estimate reads as factors, and whether it can price levels not seen.

    It can if every term that reads the column pools its levels.
    """
    members = estimate.drawn.values() if isinstance(estimate, StackEstimate) else [estimate]
    takes_unseen: dict[str, bool] = {}
    for member in members:
        for leaf in member.leaves().values():
            for name in _pooled_factors(leaf.layout):
                takes_unseen.setdefault(name, True)
            for name in _unpooled_factors(leaf.layout):
                takes_unseen[name] = False
    return takes_unseen


def _pooled_factors(layout: Layout) -> list[str]:
    axes = [axis for axis in layout.schema.axes.values() if isinstance(axis, Levels)]
    return [name for axis in axes for name in axis.factors]


def _unpooled_factors(layout: Layout) -> list[str]:
    formulas = [parse(text) for text in layout.model.formulas]
    declared = [name for formula in formulas for name in formula.ordinary.declared]
    return [*layout.schema.levels, *layout.schema.outcomes, *declared]


def fine_factor(
    frame: pd.DataFrame,
    name: str,
    weights: Array,
    takes_unseen: bool | None,
    cuts: Sequence[float] | None,
) -> Factor:
    """The column `name` with a row for each level or value, or past `BANDS` for each narrow band.

    Args:
        frame: The policies.
        name: One of their columns.
        weights: Their exposure.
        takes_unseen: As in `read_as_levels`, or `None` if the model does not read it as a factor.
        cuts: Where the user wants its bands to begin, if anywhere.
    """
    values = column(frame, name)
    if takes_unseen is not None or kind_of(values) == "factor":
        if cuts is not None:
            raise ModelError(f"{name} is a factor in this model, so it takes no `bands`.")
        levels = distinct_levels(values, name)
        return Factor(name, levels, missing=bool(values.hasnans), other=bool(takes_unseen))

    quantity = Quantity.learn(frame, name)
    codes, distinct = pd.factorize(quantity.read(frame, name), sort=True)
    if cuts is not None:
        starts = _checked_cuts(name, cuts, distinct)
    elif len(distinct) <= BANDS:
        starts = distinct[1:]
    else:
        weight_of_value = np.bincount(codes + 1, weights)[1:]  # a missing value has the code −1
        starts = _round_cuts(distinct, weight_of_value)
    return Factor(
        name,
        cuts=np.asarray(starts, float).tolist(),
        quantity=asdict(quantity),
        missing=bool((codes < 0).any()),
    )


def _checked_cuts(name: str, cuts: Sequence[float], distinct: Array) -> Array:
    """Those of a user's cuts that divide the sorted, `distinct` values of the column `name`."""
    inside = [cut for cut in cuts if np.isfinite(cut) and distinct[0] < cut <= distinct[-1]]
    if np.any(np.diff(np.searchsorted(distinct, inside)) <= 0):
        raise ModelError(f"The `bands` of {name} must rise, with some policies in each.")
    return np.array(inside, float)


def _round_cuts(distinct: Array, weights: Array) -> Array:
    """Round numbers that cut sorted, `distinct` values with these weights into narrow bands."""
    starts = distinct[band_ends(distinct, weights + 1e-12, BANDS, distinct) + 1]
    widths = np.diff(starts, prepend=distinct[0])
    rounded = set()
    for start, width in zip(starts, widths):
        # Round to a power of ten that is at most half the width of the band before.
        decimals = -int(np.floor(np.log10(width / 2)))
        rounded.add(round(float(start), decimals))
    cuts = np.array(sorted(rounded))
    values_below = np.searchsorted(distinct, cuts)
    leaves_no_band_empty = (np.diff(values_below, prepend=0) > 0) & (values_below < len(distinct))
    return cuts[leaves_no_band_empty]


def merged(factor: Factor, effects: Array, weights: Array, allowance: float) -> Factor:
    """Joins neighbouring bands, the likest first, for up to `allowance` in squared error.

    `effects` and `weights` are those of the factor's rows. To join bands with weights v and w whose
    effects differ by d costs d² v w / (v + w).
    """
    cuts = np.array(factor.cuts)
    effects = effects[: factor.listed].copy()
    weights = weights[: factor.listed] + TINY
    while len(cuts):
        costs = weights[1:] * weights[:-1] / (weights[1:] + weights[:-1]) * np.diff(effects) ** 2
        cheapest = int(costs.argmin())
        allowance -= costs[cheapest]
        if allowance < 0:
            break
        both = slice(cheapest, cheapest + 2)
        effects[cheapest] = np.average(effects[both], weights=weights[both])
        weights[cheapest] = weights[both].sum()
        cuts = np.delete(cuts, cheapest)
        effects = np.delete(effects, cheapest + 1)
        weights = np.delete(weights, cheapest + 1)
    return replace(factor, cuts=cuts.tolist())


def coarse(factor: Factor, weights: Array) -> Factor:
    """The factor as one side of a two-way table: wider bands, or its levels of most `weights`."""
    weights = weights[: factor.listed] + TINY
    if factor.levels is None:
        ends = band_ends(np.arange(factor.listed), weights, _COARSE_BANDS)
        return replace(factor, cuts=[factor.cuts[end] for end in ends])
    commonest = np.sort(np.argsort(-weights, kind="stable")[:_COARSE_LEVELS])
    levels = [factor.levels[position] for position in commonest]
    return replace(factor, levels=levels, other=factor.other or len(levels) < factor.listed)
