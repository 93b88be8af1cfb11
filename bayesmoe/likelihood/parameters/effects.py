"""What each term does: its size over the rows, and its effect on each of its cells."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayesmoe.data.columns.rows import Rows
from bayesmoe.likelihood.parameters.layout import Layout
from bayesmoe.likelihood.parameters.predictor import PlacedTerm, Predictor
from bayesmoe.numerics.arrays import Array

#: A row of `term_table`: the parameter, the term, its effective parameters, and its effect's sd.
type _TermSize = tuple[str, str, float, float]


def cell_effects(predictor: Predictor, placed: PlacedTerm, theta: Array) -> Array:
    """The effect of one of a predictor's terms, on the link scale, (…, classes or 1, cells)."""
    effects = predictor.unit * placed.term.effects(theta[..., placed.entries])
    if placed.loading is None or placed.common:
        return effects
    return placed.loading @ effects


def term_table(
    layout: Layout, theta: Array, effective: dict[str, float], rows: Rows
) -> pd.DataFrame:
    """Each term's effective number of parameters, and the standard deviation of its effect.

    `effective` holds, for each placed term by name, the effective parameters under its learnt
    scales. The standard deviation is taken over the `rows`.
    """
    sizes: list[_TermSize] = []
    for predictor in layout.active_predictors:
        sizes += _ordinary_sizes(predictor, layout.centred(theta), rows)
        for placed in predictor.other_terms:
            fixed = sum(part.entries.size for part in placed.groups() if part.scale_at is None)
            learnt = effective.get(placed.name, np.nan if len(placed.scales) else 0.0)
            effects = placed.forward(theta, placed.term.encode(rows), predictor.unit)
            spread = _spread(effects, rows.weights)
            sizes.append((predictor.label, placed.term.label, fixed + learnt, spread))
    table = pd.DataFrame(sizes, columns=["parameter", "term", "effective", "sd"])
    return table.set_index(["parameter", "term"])


def _ordinary_sizes(predictor: Predictor, theta: Array, rows: Rows) -> Iterator[_TermSize]:
    """The size of each ordinary term of a predictor but its intercept."""
    design = predictor.design
    group, first = rows.groups(design.keys)
    weights = np.bincount(group, rows.weights)
    matrix = design.matrix(rows.take(first))
    for term in dict.fromkeys(design.origins):
        if term == "1":
            continue
        columns = np.array(design.origins) == term
        entries = predictor.index[:, columns]
        count = len(np.unique(entries))
        if predictor.is_gate:
            count -= entries.shape[1]  # only the differences between the classes are identified
        effects = predictor.unit * theta[entries] @ matrix[columns]
        yield predictor.label, term, count, _spread(effects, weights)


def _spread(effects: Array, weights: Array) -> float:
    """The root of the classes' mean variance over the rows, of effects (classes, rows)."""
    centred = effects - np.average(effects, axis=1, weights=weights, keepdims=True)
    return float(np.sqrt(np.average(centred**2, axis=1, weights=weights).mean()))
