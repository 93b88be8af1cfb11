"""What each term does: its size over the rows, and its effect on each of its cells."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array
from bayesmoe.data.rows import Rows
from bayesmoe.likelihood.layout import Layout
from bayesmoe.likelihood.predictor import PlacedTerm, Predictor


def cell_effects(p: Predictor, own: PlacedTerm, theta: Array) -> Array:
    """A term's effect on the link scale, (…, classes or 1, cells)."""
    effects = p.unit * own.term.effects(theta[..., own.entries])
    return effects if own.loading is None or own.common else own.loading @ effects


def _spread(effects: Array, weights: Array) -> float:
    centred = effects - np.average(effects, 1, weights, keepdims=True)
    return float(np.sqrt(np.average(centred**2, 1, weights).mean()))


def _ordinary(p: Predictor, theta: Array, rows: Rows) -> Iterator[tuple[str, float, float]]:
    group, first = rows.groups(p.design.keys)
    origins, weights = np.array(p.design.origins), np.bincount(group, rows.weights)
    matrix = p.design.matrix(rows.take(first))
    for origin in dict.fromkeys(own for own in p.design.origins if own != "1"):
        entries = p.index[:, origins == origin]
        count = len(np.unique(entries)) - entries.shape[1] * (p.label == "gate")
        yield origin, count, _spread(p.unit * theta[entries] @ matrix[origins == origin], weights)


def term_table(
    layout: Layout, theta: Array, effective: dict[str, float], rows: Rows
) -> pd.DataFrame:
    """See `Fit.terms`."""
    found = []
    for p in [layout.gate] * (layout.classes > 1) + layout.predictors:
        found += [(p.label, *row) for row in _ordinary(p, layout.centred(theta), rows)]
        for own in p.terms[1:]:
            fixed = sum(entries.size for _, entries, at in own.groups() if at is None)
            learnt = effective.get(own.name, np.nan if len(own.scales) else 0.0)
            effects = own.forward(theta, own.term.encode(rows), p.unit)
            found.append((p.label, own.term.label, fixed + learnt, _spread(effects, rows.weights)))
    table = pd.DataFrame(found, columns=["parameter", "term", "effective", "sd"])
    return table.set_index(["parameter", "term"])
