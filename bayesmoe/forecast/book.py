"""Running a calculation over many rows and draws, never holding rows × draws at once."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayesmoe.arrays import Array, batches, distinct
from bayesmoe.data.columns import Rows, as_frame, header, refuse
from bayesmoe.errors import DataError, ModelError
from bayesmoe.forecast.ensemble import Ensemble, Member, key_of
from bayesmoe.forecast.scene import Scene, condition_columns
from bayesmoe.likelihood.observations import conditions
from bayesmoe.parallel import each, serial_blas
from bayesmoe.progress import progress
from bayesmoe.spec.response import Key

#: Takes a scene and draws of θ, and gives (draws, values, rows).
type Calculation = Callable[[Scene, Array], Array]

_CHUNK = 4_000_000  # rows × draws in one result
_BATCH = 120_000  # rows × draws × classes in one array, to stay in cache


class ImpossibleRows(Exception):
    """Raised by a calculation that finds a row of probability 0."""


def checked_weights(scene: Scene, theta: Array) -> Array:
    """The scene's class probabilities."""
    weights = scene.weights(theta)
    if scene.given and np.isnan(weights[:, 0]).any():
        raise ImpossibleRows
    return weights


class Book:
    """The caller's rows, checked and merged into distinct ones.

    Args:
        forecast: The columns to be forecast.
        given: The responses to condition on. A model's covariates always are.
        exposure: A number or a column, in place of each response's own.
        extra: More values per row, which scenes then hold under the same keys.
        single: Columns that are forecast as one claim, whatever they average.
    """

    def __init__(
        self,
        ensemble: Ensemble,
        data: Any,
        forecast: Sequence[str] = (),
        given: Any = (),
        exposure: Any = None,
        extra: dict[Any, Array] | None = None,
        single: Sequence[str] = (),
    ) -> None:
        self.ensemble, self.frame = ensemble, as_frame(data)
        self.index = self.frame.index
        self.named = [given] if isinstance(given, str) else list(given)
        if exposure is not None and not isinstance(exposure, str) and not 0 <= exposure < np.inf:
            raise ModelError(f"`exposure` is a column or a number from 0, not {exposure!r}.")
        self.given = [self._given(member) for member in ensemble.members]
        rows = [
            self._read(member, own, forecast, exposure, single)
            for member, own in zip(ensemble.members, self.given)
        ]
        for own in rows:
            own.columns.update(extra or {})
        columns = [values for own in rows for values in own.columns.values()]
        self.group, self.first = distinct(columns, len(self.frame))
        self.rows = [own.take(self.first) for own in rows]

    def _given(self, member: Member) -> list[Key]:
        model = member.layout.model
        return list(dict.fromkeys([*(key_of(model, n) for n in self.named), *model.covariates]))

    def _read(
        self, member: Member, given: list[Key], forecast: Any, exposure: Any, single: Any
    ) -> Rows:
        model, frame = member.layout.model, self.frame
        keys = list(dict.fromkeys(key_of(model, name) for name in forecast))
        if exposure is not None and keys and not any(model.responses[k].exposure for k in keys):
            raise ModelError("`exposure` needs a response that was fitted with one.")
        for key in given:  # of a joint response, only the columns that were named
            if isinstance(key, tuple) and key not in (*self.named, *model.covariates):
                frame = frame.assign(
                    **{str(header(frame, c) or c): np.nan for c in key if c not in self.named}
                )
        rows = member.layout.schema.read(model, frame, given, keys)
        for key in keys:
            fields = conditions(frame, model.responses[key], exposure)
            if key in single:
                fields = {
                    name: v for name, v in fields.items() if name not in ("averaged", "exposure")
                }
            rows.columns.update(condition_columns(key, fields))
        return rows

    def __len__(self) -> int:
        return len(self.first)

    def member(self, k: int) -> "Book":
        """The same rows under one member of the ensemble."""
        book = copy(self)
        book.ensemble = Ensemble(self.ensemble.members[k : k + 1], point=self.ensemble.point)
        book.rows, book.given = self.rows[k : k + 1], self.given[k : k + 1]
        return book

    def scenes(self, chosen: Array | slice) -> list[tuple[Scene, Array]]:
        """For each member, the scene of some distinct rows, and its draws."""
        return [
            (Scene(member.layout, rows.take(chosen), given), member.theta)
            for member, rows, given in zip(self.ensemble.members, self.rows, self.given)
        ]

    def chunks[R](
        self, work: Callable[[slice], R], size: int | None = None, task: str = "Forecasting"
    ) -> Iterator[R]:
        """`work` on each chunk of the distinct rows, in order."""
        spans = list(batches(len(self), size or min(_CHUNK // len(self.ensemble), 16_384)))
        try:
            with serial_blas(), progress(task, len(spans)) as tick:
                for result in each(work, spans):
                    tick()
                    yield result
        except ImpossibleRows:
            self._refuse_impossible()

    def _refuse_impossible(self) -> None:
        bad = np.zeros(len(self), bool)
        for scene, theta in self.scenes(slice(None)):
            bad |= np.isnan(scene.weights(theta[:1])[0, 0])
        problem = (
            f"The model gives probability 0 to the history in {', '.join(map(str, self.given[0]))}"
        )
        refuse(self.index, bad[self.group], problem, "Check those values against its experts.")
        raise DataError(f"{problem} under some draws.")

    def over_draws(self, calculation: Calculation, span: slice, elements: int = _BATCH) -> Array:
        """A calculation on one chunk for all draws, (draws, values, rows)."""
        results = []
        for scene, theta in self.scenes(span):
            size = elements // (len(scene.rows) * scene.layout.classes)
            results += [calculation(scene, theta[batch]) for batch in batches(len(theta), size)]
        return np.concatenate(results)

    @cached_property
    def counts(self) -> Array:
        """How many of the caller's rows each distinct row stands for."""
        return np.bincount(self.group, minlength=len(self))

    def membership(self, codes: Array, groups: int, weights: Array | None = None) -> Any:
        """A sparse (distinct rows, groups) matrix that adds up the caller's rows by `codes`."""
        values = np.ones(len(codes)) if weights is None else weights
        return sparse.csr_array((values, (self.group, codes)), shape=(len(self), groups))

    def sums(
        self, values: Callable[[slice], Array], membership: Any, size: int | None = None
    ) -> Array:
        """Per-row `values` of each chunk, added up by group: (draws, values, groups)."""

        def work(span: slice) -> Array:
            own = values(span)
            return (own.reshape(-1, own.shape[-1]) @ membership[span]).reshape(*own.shape[:2], -1)

        return sum(self.chunks(work, size))

    def by_row(self, values: Array) -> Array:
        """Values (…, distinct rows) for the caller's rows."""
        return values[..., self.group]


def log_density(book: Book, span: slice, conditional: bool) -> Array:
    """Each row's log-likelihood, (draws, rows), for a book that is given every response."""

    def pointwise(scene: Scene, theta: Array) -> Array:
        return scene.shard.pointwise(theta, scene.layout.model.covariates if conditional else ())

    return book.over_draws(pointwise, span)


def class_probabilities(book: Book) -> pd.DataFrame:
    """The mean over draws of each row's class probabilities. A stack lists every member's."""

    def work(span: slice) -> Array:
        totals = []
        for scene, theta in book.scenes(span):
            spans = batches(len(theta), _BATCH // (len(scene.rows) * scene.layout.classes))
            totals.append(sum(checked_weights(scene, theta[batch]).sum(0) for batch in spans))
        return np.vstack(totals) / len(book.ensemble)

    classes = sum(member.layout.classes for member in book.ensemble.members)
    values = np.hstack([np.zeros((classes, 0)), *book.chunks(work)])
    return pd.DataFrame(book.by_row(values).T, book.index, pd.RangeIndex(classes, name="class"))
