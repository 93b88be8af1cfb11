"""The likelihood's curvature in every coefficient, held in parts that suit large pooled terms.

The largest pooled term is kept apart. Each of its levels meets only itself, so its own part is
block diagonal, and is eliminated when the matrix is factorised.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bayesmoe.data.columns.rows import CovariateKey
from bayesmoe.errors import DataError
from bayesmoe.likelihood.parameters.layout import Layout, ScaledGroup
from bayesmoe.likelihood.parameters.predictor import PlacedTerm
from bayesmoe.numerics.arrays import Array

#: The coefficients of a pooled term past which a dense matrix costs more than eliminating them.
#: It balances a dense factorisation's cubic cost against the overhead of the blocks.
_ELIMINATED = 400
_SINGULAR = 1e-9  # of the largest curvature: a direction that nothing reads, as the gate's mean
_LARGEST_EXACT = 600  # coefficients, past which a group's are taken as independent, to save time
#: The most coefficients in the dense part, where a copy of it takes 1.2 GB.
MOST_DENSE = 12_000
#: The most entries between the eliminated term and the curves, which take 3.2 GB.
_MOST_CROSSED = 400_000_000


def _coefficient_count(terms: list[PlacedTerm]) -> int:
    return sum(placed.entries.size for placed in terms)


def eliminated(layout: Layout) -> list[PlacedTerm]:
    """The largest pooled term, once for each place where it is used, if it is large enough."""
    uses: dict[tuple[CovariateKey, ...], list[PlacedTerm]] = {}
    for _, placed in layout.placed:
        if placed.pooled:
            uses.setdefault(placed.term.keys, []).append(placed)
    largest = max(uses.values(), key=_coefficient_count, default=[])
    return largest if _coefficient_count(largest) > _ELIMINATED else []


def require_room(layout: Layout) -> None:
    """Refuses terms whose curvature would exhaust memory, before it is made."""
    apart = eliminated(layout)
    others = [placed for _, placed in layout.placed if placed not in apart]
    if not others:
        return
    level_count = _coefficient_count(apart)
    dense_count = layout.size - level_count
    curves = [placed for placed in others if placed.term.learnt and not placed.pooled]
    if dense_count > MOST_DENSE or level_count * _coefficient_count(curves) > _MOST_CROSSED:
        room = min(MOST_DENSE, _MOST_CROSSED // max(level_count, 1))
        largest = sorted(others, key=lambda placed: placed.entries.size)[-1]
        raise DataError(
            f"Beside its largest pooled term, the model has {dense_count:,} coefficients "
            f"over all classes, and may have {room:,}. Most are in {largest.name}. Group its "
            "levels, use pairs=False, or let the classes share it with Shared()."
        )


@dataclass
class Information:
    """Minus the Hessian over some entries of θ.

    Attributes:
        entries: The entries outside the eliminated term: the gate's ordinary terms first, and the
            levels of pooled terms last.
        dense: Their part, (entries, entries).
        levels: The eliminated term's entries, (levels, sets).
        blocks: Its own part, (levels, sets, sets).
        cross: Its part with the unpooled `entries`, (levels · sets, unpooled entries).
        scattered: Its part with the pooled `entries`, which is sparse. It has the same rows.
    """

    entries: Array
    dense: Array
    levels: Array
    blocks: Array
    cross: Array
    scattered: sparse.csr_array

    @classmethod
    def zero(cls, layout: Layout, free: Array) -> "Information":
        """No information yet, over the entries of the mask `free`."""
        apart = [placed.entries for placed in eliminated(layout) if free[placed.entries].all()]
        levels = np.vstack(apart).T if apart else np.zeros((0, 0), int)
        set_count = levels.shape[1]

        remaining = free.copy()
        remaining[levels] = False
        is_pooled = np.zeros(layout.size, bool)
        for scaled in layout.scaled:
            is_pooled[scaled.entries] = scaled.placed.term.basis is None
        unpooled = np.flatnonzero(remaining & ~is_pooled)
        pooled = np.flatnonzero(remaining & is_pooled)
        entries = np.concatenate([unpooled, pooled])
        return cls(
            entries=entries,
            dense=np.zeros((len(entries), len(entries))),
            levels=levels,
            blocks=np.zeros((len(levels), set_count, set_count)),
            cross=np.zeros((levels.size, len(unpooled))),
            scattered=sparse.csr_array((levels.size, len(pooled))),
        )

    @property
    def first_pooled(self) -> int:
        """The place in `entries` from which they belong to pooled terms."""
        return self.cross.shape[1]

    def is_exact(self, scaled: ScaledGroup) -> bool:
        """Whether a group is small enough for its whole block to be used, and not its diagonal."""
        return len(scaled.entries) <= _LARGEST_EXACT and scaled.entries[0] not in self.levels[:1]

    def columns(self, entries: Array, length: int) -> Array:
        """Those of some `entries` outside the eliminated term, each laid out as a θ of `length`."""
        place_of = np.zeros(length, int)
        place_of[self.entries] = np.arange(len(self.entries))
        places = place_of[entries]
        columns = np.zeros((length, len(entries)))
        columns[self.entries] = self.dense.take(places, 1)
        is_pooled = places >= self.first_pooled
        levels = self.levels.reshape(-1, 1)
        columns[levels, np.flatnonzero(~is_pooled)] = self.cross[:, places[~is_pooled]]
        of_pooled = self.scattered[:, places[is_pooled] - self.first_pooled]
        columns[levels, np.flatnonzero(is_pooled)] = of_pooled.toarray()
        return columns

    def times(self, step: Array) -> Array:
        """The product with a step in θ. It is 0 in the entries that the matrix does not cover."""
        in_entries = step[self.entries]
        in_levels = step[self.levels]
        flat = in_levels.ravel()
        from_levels = np.concatenate([flat @ self.cross, self.scattered.T @ flat])
        unpooled, pooled = np.split(in_entries, [self.first_pooled])
        from_entries = self.cross @ unpooled + self.scattered @ pooled
        within_levels = np.einsum("lst,lt->ls", self.blocks, in_levels)

        result = np.zeros(len(step))
        result[self.entries] = self.dense @ in_entries + from_levels
        result[self.levels] = within_levels + from_entries.reshape(in_levels.shape)
        return result

    def diagonal(self, length: int) -> Array:
        """The diagonal, laid out as a θ of that length."""
        result = np.zeros(length)
        result[self.entries] = np.diag(self.dense)
        result[self.levels] = np.diagonal(self.blocks, axis1=1, axis2=2)
        return result

    def set_apart(self, entries: Array, but_for: Array) -> None:
        """Takes out, in place, what ties some unpooled entries of θ to the others.

        They stay tied to the entries `but_for`, and to the rest only through those.
        """
        places = np.flatnonzero(np.isin(self.entries, entries))
        links = np.flatnonzero(np.isin(self.entries, but_for))
        if not len(places) or not np.isfinite(self.dense[links]).all():
            return
        among_them = self.dense[np.ix_(places, places)]
        inverse = np.linalg.pinv(self.dense[np.ix_(links, links)], _SINGULAR, hermitian=True)
        following = inverse @ self.dense[np.ix_(links, places)]
        through_links = self.dense[:, links] @ following
        self.dense[:, places] = through_links
        self.dense[places] = through_links.T
        self.dense[np.ix_(places, places)] = among_them
        self.cross[:, places] = self.cross[:, links] @ following

    def __iadd__(self, other: "Information") -> "Information":
        """Adds the information of other rows. It works in place, as a copy can take a gigabyte."""
        self.dense += other.dense
        self.blocks += other.blocks
        self.cross += other.cross
        self.scattered += other.scattered
        return self
