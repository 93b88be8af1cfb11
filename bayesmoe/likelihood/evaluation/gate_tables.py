"""The gate's logits, as a sum of tables that each hold a group of its terms."""

from dataclasses import dataclass

import numpy as np

from bayesmoe.data.columns.rows import CovariateKey, Rows
from bayesmoe.formulas.terms.products import Dense, Encoded
from bayesmoe.likelihood.evaluation.tables import LogTable, add_scores
from bayesmoe.likelihood.parameters.layout import Layout
from bayesmoe.likelihood.parameters.predictor import PlacedTerm, Predictor
from bayesmoe.numerics.arrays import Array, distinct

#: The largest table that a group of terms should make, so that it stays in cache.
_CACHED_ROWS = 4096

#: The covariates that one term reads.
type Source = tuple[CovariateKey, ...]


class GateTable(LogTable[Array]):
    """The logits from one group of the gate's terms. All that `fill` keeps is θ."""

    def __init__(self, index: Array, size: int, terms: list[tuple[PlacedTerm, Encoded]]) -> None:
        self.index = index
        self.size = size
        self.terms = terms

    def fill(self, theta: Array, out: Array, slopes: bool = False) -> Array:
        logits = None
        for placed, encoded in self.terms:
            if not placed.dropped(theta):
                logits = placed.forward(theta, encoded, 1.0, logits)
        out[...] = 0.0 if logits is None else logits
        return theta

    def pull(self, theta: Array, shares: Array, gradient: Array) -> None:
        for placed, encoded in self.terms:
            if not placed.dropped(theta):
                placed.backward(theta, encoded, shares, gradient)

    def score(self, theta: Array, shares: Array, scores: Array) -> None:
        for placed, encoded in self.terms:
            add_scores(placed, encoded, shares, self.index, scores)


def gate_tables(layout: Layout, rows: Rows) -> list[GateTable]:
    """Tables that add up to the gate's logits. There is always at least one."""
    if layout.classes == 1:
        return [GateTable(np.zeros(len(rows), np.intp), 1, [])]
    gate = layout.gate
    sources = [*gate.design.sources, *(placed.term.keys for placed in gate.other_terms)]
    groups = _grouped(sources, rows)
    if not groups:
        return [_table_of(gate, rows, [])]
    return [_table_of(gate, rows, group) for group in groups]


@dataclass
class _SourceGroup:
    """Sources that share a table, its number of distinct rows, and each row's place among them."""

    sources: list[Source]
    index: Array
    size: int

    def absorb(self, other: "_SourceGroup") -> bool:
        """Takes in the other group if their joint table stays in cache, and says whether it did."""
        index, first = distinct([self.index, other.index], len(self.index))
        if len(first) > _CACHED_ROWS:
            return False
        self.sources += other.sources
        self.index = index
        self.size = len(first)
        return True


def _grouped(sources: list[Source], rows: Rows) -> list[list[Source]]:
    """Packs the sources into few tables that stay in cache, and one long table for the rest.

    The source with the most distinct rows goes first, and each joins the first table with room.
    """
    singles = []
    for source in dict.fromkeys(sources):
        index, first = rows.groups(source)
        singles.append(_SourceGroup([source], index, len(first)))

    cached: list[_SourceGroup] = []
    too_long: list[Source] = []
    for single in sorted(singles, key=lambda group: -group.size):
        if single.size > _CACHED_ROWS:
            too_long += single.sources
            continue
        for group in cached:
            if group.absorb(single):
                break
        else:
            cached.append(single)

    groups = [group.sources for group in cached]
    if too_long:
        groups.append(too_long)
    return groups


def _table_of(gate: Predictor, rows: Rows, sources: list[Source]) -> GateTable:
    """The table of the gate's terms that read one of these sources."""
    index, first = rows.groups(dict.fromkeys(key for source in sources for key in source))
    distinct_rows = rows.take(first)
    terms: list[tuple[PlacedTerm, Encoded]] = []
    columns = np.flatnonzero([source in sources for source in gate.design.sources])
    if len(columns):
        ordinary = PlacedTerm.ordinary("gate", gate.design, gate.index[:, columns])
        terms.append((ordinary, Dense(gate.design.matrix(distinct_rows, columns))))
    for placed in gate.other_terms:
        if placed.term.keys in sources:
            terms.append((placed, placed.term.encode(distinct_rows)))
    return GateTable(index, len(first), terms)
