"""Rows with their weights, and the rows that each part of a model reads of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from bayesmoe.data.claims.keys import key_codes, policyholder_among
from bayesmoe.data.columns.checked import (
    UserTable,
    as_frame,
    column,
    frequency_weights,
    is_text,
    require_columns,
    with_columns,
)
from bayesmoe.errors import DataError
from bayesmoe.numerics.arrays import Array

#: The names that lead from a model down to one of its parts. The model itself has the empty path.
type Path = tuple[str, ...]

_MOST_EXPANDED_ROWS = 2_000_000  # bounds the memory that large weights can ask for
_COPIES_OF_FRACTIONAL_ROWS = 10  # on average, so that rounding them to whole copies loses little


@dataclass(frozen=True, eq=False)
class Experience:
    """A table of policies, or of claims, as a model and its parts read it.

    Attributes:
        weights: How many identical rows each stands for.
        weight_column: The column that the weights first came from, if any.
        parts: The rows of each part of the model. It is empty for a model of one part, and for
            rows that have not been split.
        owner: For the rows of a part: each one's position among the rows of the whole.
        policyholder: An integer that the rows of one policyholder share, if that is known.
        policyholder_column: The column that those integers came from.
        book: For claims, the policies that they came from, with or without any.
        notes: The mismatches between policies and claims, and how each was resolved.
    """

    frame: pd.DataFrame
    weights: Array
    weight_column: str | None = None
    parts: dict[str, "Experience"] = field(default_factory=dict)
    owner: Array | None = None
    policyholder: Array | None = None
    policyholder_column: str | None = None
    book: pd.DataFrame | None = None
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, data: UserTable, weight_column: str | None = None) -> "Experience":
        """A user's table, with the weights in one of its columns."""
        frame = as_frame(data)
        return cls(frame, frequency_weights(frame, weight_column), weight_column)

    def __len__(self) -> int:
        return len(self.frame)

    def with_columns(self, values: dict[str, Array]) -> "Experience":
        return replace(self, frame=with_columns(self.frame, values))

    def map_frames(self, change: Callable[[pd.DataFrame], pd.DataFrame]) -> "Experience":
        """The same rows, with one change to their own table and to that of every part."""
        parts = {name: part.map_frames(change) for name, part in self.parts.items()}
        return replace(self, frame=change(self.frame), parts=parts)

    def grouped_by(self, name: str | None) -> "Experience":
        """The rows, where those that share a value of this column are one policyholder's.

        A row without a value is a policyholder of its own.
        """
        if name is None:
            return self
        require_columns(self.frame, [name])
        codes, values = key_codes(self.frame, name)
        holders = np.where(codes < 0, len(values) + np.cumsum(codes < 0) - 1, codes)
        return replace(self, policyholder=holders, policyholder_column=name)

    def with_key(self, key: Sequence[str]) -> "Experience":
        """The rows, grouped by the column of this key that names the policyholder."""
        return self.grouped_by(policyholder_among(self.frame, key))

    def policyholders(self) -> Array:
        """`policyholder`; or where that is not known, a number of its own for each row."""
        return np.arange(len(self)) if self.policyholder is None else self.policyholder

    def as_part(
        self, owner: Array | None = None, frame: pd.DataFrame | None = None
    ) -> "Experience":
        """Rows of a part, each with the weight and the policyholder of its `owner` among these.

        By default they are these very rows. `frame` gives them columns of their own.
        """
        if owner is None:
            return replace(self, parts={}, owner=np.arange(len(self)), notes=())
        return Experience(
            self.frame.iloc[owner] if frame is None else frame,
            self.weights[owner],
            self.weight_column,
            owner=owner,
            policyholder=None if self.policyholder is None else self.policyholder[owner],
            policyholder_column=self.policyholder_column,
            book=self.frame,
        )

    def part(self, path: Path) -> "Experience":
        return self.parts[path[0]].part(path[1:]) if path else self

    def owners(self, path: Path) -> Array:
        """For each row of the part at `path`, its owner's position among these rows."""
        if not path:
            return np.arange(len(self))
        part = self.parts[path[0]]
        assert part.owner is not None
        return part.owner[part.owners(path[1:])]

    def take(self, positions: Array) -> "Experience":
        """The rows at some distinct positions, in that order, with their rows of every part."""
        new_position = np.full(len(self), -1)
        new_position[positions] = np.arange(len(positions))
        parts = {}
        for name, part in self.parts.items():
            moved = replace(part, owner=new_position[part.owner])
            parts[name] = moved.where(new_position[part.owner] >= 0)
        return replace(
            self,
            frame=self.frame.iloc[positions],
            weights=self.weights[positions],
            parts=parts,
            owner=None if self.owner is None else self.owner[positions],
            policyholder=None if self.policyholder is None else self.policyholder[positions],
        )

    def where(self, kept: Array) -> "Experience":
        """The rows where `kept` is true, with their rows of every part."""
        return self if kept.all() else self.take(np.flatnonzero(kept))

    def reweighted(self, weights: Array) -> "Experience":
        """The same rows under other weights, which pass on to their rows of every part."""
        parts = {name: part.reweighted(weights[part.owner]) for name, part in self.parts.items()}
        return replace(self, weights=weights, parts=parts)

    def expanded(self) -> pd.DataFrame:
        """The frame with each row repeated by its weight; in proportion, where those are many."""
        weights = self.weights
        if np.all(weights == 1):
            return self.frame
        total = weights.sum()
        if np.any(weights % 1):
            total = max(total, _COPIES_OF_FRACTIONAL_ROWS * len(weights))
        total = min(total, _MOST_EXPANDED_ROWS)
        ends = np.rint(weights.cumsum() * total / weights.sum())
        copies = np.diff(ends, prepend=0).astype(int)
        return self.frame.iloc[np.repeat(np.arange(len(weights)), copies)]


def matching_order(reference: Experience, other: Experience, columns: list[str]) -> Array:
    """For each row of `reference`, the position of the row of `other` with the same `columns`.

    Raises `DataError` unless the two hold the same rows under the same weights.
    """
    if len(reference) != len(other):
        raise DataError(
            "These results hold their rows under different weights. Pass them as `data`."
        )
    reference_contents, reference_order = _sorted_by_content(reference.frame, columns)
    other_contents, other_order = _sorted_by_content(other.frame, columns)
    order = other_order[np.argsort(reference_order)]
    same_contents = np.array_equal(other_contents[order], reference_contents)
    if not (same_contents and np.array_equal(other.weights[order], reference.weights)):
        raise DataError("These results hold different rows. Pass the same ones as `data`.")
    return order


def _comparable(values: pd.Series) -> Array:
    """A column in a form that rounding, its type, and an empty cell in place of 0 do not change."""
    if is_text(values):
        return values.array
    return np.nan_to_num(values.to_numpy(np.float32, na_value=np.nan))


def _sorted_by_content(frame: pd.DataFrame, columns: list[str]) -> tuple[Array, Array]:
    """A hash of each row's `columns`, and the order of those. Among equal rows, labels decide."""
    values = pd.DataFrame({name: _comparable(column(frame, name)) for name in columns})
    contents = pd.util.hash_pandas_object(values, index=False).to_numpy()
    labels = pd.util.hash_pandas_object(frame.index).to_numpy()
    return contents, np.lexsort([labels, contents])
