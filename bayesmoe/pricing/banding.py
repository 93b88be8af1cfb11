"""Choosing a tariff's factors: levels, fine bands, and the bands that a curve needs."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array
from bayesmoe.data.columns import column
from bayesmoe.data.covariates import Quantity, kind_of
from bayesmoe.data.levels import distinct_levels
from bayesmoe.errors import ModelError
from bayesmoe.tariff.factors import Factor
from bayesmoe.terms import parse
from bayesmoe.terms.axes import BANDS, Levels, band_ends
from bayesmoe.tree.estimate import Estimate
from bayesmoe.tree.stack import StackEstimate

_COARSE_BANDS, _COARSE_LEVELS = 10, 24  # on each side of a two-way table, so that it can be read


def read_as_levels(estimate: Estimate) -> dict[str, bool]:
    """The columns that an estimate reads as factors, and whether it can price levels not seen."""
    found: dict[str, bool] = {}
    for member in estimate.drawn.values() if isinstance(estimate, StackEstimate) else [estimate]:
        for layout in (leaf.layout for leaf in member.leaves().values()):
            pooled = (own for own in layout.schema.axes.values() if isinstance(own, Levels))
            found |= {name: found.get(name, True) for own in pooled for name in own.factors}
            declared = (
                name for text in layout.model.formulas for name in parse(text).ordinary.declared
            )
            found |= dict.fromkeys(
                [*layout.schema.levels, *layout.schema.outcomes, *declared], False
            )
    return found


def fine_factor(
    frame: pd.DataFrame, name: str, weights: Array, pooled: bool | None, cuts: Any
) -> Factor:
    """A row for each level or value, or past `BANDS` of those for each narrow band."""
    values = column(frame, name)
    if pooled is not None or kind_of(values) == "factor":
        if cuts is not None:
            raise ModelError(f"{name} is a factor in this model, so it takes no `bands`.")
        return Factor(
            name, distinct_levels(values, name), missing=bool(values.hasnans), other=bool(pooled)
        )
    quantity = Quantity.learn(frame, name)
    codes, found = pd.factorize(quantity.read(frame, name), sort=True)
    if cuts is None and len(found) <= BANDS:
        cuts = found[1:]
    elif cuts is None:
        starts = found[
            band_ends(found, np.bincount(codes + 1, weights)[1:] + 1e-12, BANDS, found) + 1
        ]
        gaps = np.diff(np.r_[found[0], starts])
        rounded = {
            round(float(x), -int(np.floor(np.log10(gap / 2)))) for x, gap in zip(starts, gaps)
        }
        places = np.searchsorted(found, cuts := np.array(sorted(rounded)))
        cuts = cuts[(np.diff(places, prepend=0) > 0) & (places < len(found))]
    else:
        cuts = np.array(
            [cut for cut in cuts if np.isfinite(cut) and found[0] < cut <= found[-1]], float
        )
        if np.any(np.diff(np.searchsorted(found, cuts)) <= 0):
            raise ModelError(f"The `bands` of {name} must rise, with some policies in each.")
    return Factor(
        name, None, np.asarray(cuts, float).tolist(), asdict(quantity), bool((codes < 0).any())
    )


def merged(factor: Factor, effects: Array, weights: Array, allowance: float) -> Factor:
    """Joins neighbouring bands, the likest first, for up to `allowance` in squared error."""
    count = factor.listed
    cuts, means, sizes = np.array(factor.cuts), effects[:count].copy(), weights[:count] + 1e-300
    while len(cuts):
        costs = sizes[1:] * sizes[:-1] / (sizes[1:] + sizes[:-1]) * np.diff(means) ** 2
        k = int(costs.argmin())
        if (allowance := allowance - costs[k]) < 0:
            break
        means[k], sizes[k] = (
            np.average(means[k : k + 2], weights=sizes[k : k + 2]),
            sizes[k : k + 2].sum(),
        )
        cuts, means, sizes = np.delete(cuts, k), np.delete(means, k + 1), np.delete(sizes, k + 1)
    return replace(factor, cuts=cuts.tolist())


def coarse(factor: Factor, weights: Array) -> Factor:
    """The factor as one side of a two-way table."""
    own = weights[: factor.listed] + 1e-300
    if factor.levels is None:
        return replace(
            factor,
            cuts=[factor.cuts[k] for k in band_ends(np.arange(len(own)), own, _COARSE_BANDS)],
        )
    common = np.sort(np.argsort(-own, kind="stable")[:_COARSE_LEVELS])
    return replace(
        factor,
        levels=[factor.levels[k] for k in common],
        other=factor.other or len(common) < len(own),
    )
