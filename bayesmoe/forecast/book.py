"""Running a calculation over many rows and draws, never holding rows × draws at once."""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayesmoe.arrays import Array, batches, distinct
from bayesmoe.data.columns import as_frame, refuse
from bayesmoe.data.rows import Rows
from bayesmoe.errors import DataError, ModelError
from bayesmoe.forecast.ensemble import Ensemble
from bayesmoe.forecast.members import Question, read_rows, scene_of
from bayesmoe.forecast.scene import ImpossibleRows, Scene, checked_weights
from bayesmoe.parallel import each, serial_blas
from bayesmoe.progress import progress

#: Takes a scene and draws of θ, and gives (draws, values, rows).
type Calculation = Callable[[Scene, Array], Array]

_CHUNK = 4_000_000  # rows × draws in one result
_BATCH = 120_000  # rows × draws × classes in one array, to stay in cache


class Book:
    """The caller's rows, checked and merged into distinct ones.

    `extra` are more values per row, which scenes then hold under the same keys.
    """

    def __init__(
        self,
        ensemble: Ensemble,
        data: Any,
        question: Question = Question(),  # noqa: B008  (it is immutable)
        extra: dict[Any, Array] | None = None,
        weights: Array | None = None,
    ) -> None:
        self.ensemble, self.frame, self.weights = ensemble, as_frame(data), weights
        self.index, exposure = self.frame.index, question.exposure
        if exposure is not None and not isinstance(exposure, str) and not 0 <= exposure < np.inf:
            raise ModelError(f"`exposure` is a column or a number from 0, not {exposure!r}.")
        if isinstance(question.given, str):
            question = replace(question, given=[question.given])
        self.given = [question.conditioned(member.model) for member in ensemble.members]
        rows = [read_rows(member, self.frame, question) for member in ensemble.members]
        self._read = rows[0]
        for own in rows:
            own.covariates.update(extra or {})
        columns = [
            values
            for own in rows
            for values in [*own.covariates.values(), *Rows(own.weights, {}, own.responses).arrays()]
        ]
        self.group, self.first = distinct(columns, len(self.frame))
        self.rows = [own.take(self.first) for own in rows]

    @classmethod
    def observed(cls, ensemble: Ensemble, data: Any) -> "Book":
        """The rows with all their responses, as a fit would read them."""
        return cls(ensemble, data, Question(given=ensemble.model.outcomes, selected=True))

    def warn_of_gaps(self) -> None:
        """Says how many rows have a missing value or a new level in a term that allows it."""
        member = self.ensemble.members[0]
        for scene in scene_of(member, self._read, ()).parts():
            scene.layout.schema.warn_of_gaps(scene.rows, self.index)

    def __len__(self) -> int:
        return len(self.first)

    def member(self, k: int) -> "Book":
        """The same rows under one member of the ensemble."""
        book = copy(self)
        book.ensemble = Ensemble(self.ensemble.members[k : k + 1], point=self.ensemble.point)
        book.rows, book.given = self.rows[k : k + 1], self.given[k : k + 1]
        return book

    def part(self, ensemble: Ensemble, kept: Array, weights: Array) -> "Book":
        """Some of the caller's rows with their weights, under some of the draws."""
        book, layouts = copy(self), [member.layout for member in self.ensemble.members]
        used, first, book.group = np.unique(self.group[kept], True, True)
        book.ensemble, book.first, book.weights = ensemble, first, weights[kept]
        book.index = self.index[kept]
        at = [layouts.index(member.layout) for member in ensemble.members]
        book.rows, book.given = [self.rows[k].take(used) for k in at], [self.given[k] for k in at]
        return book

    def scenes(self, chosen: Array | slice) -> list[tuple[Scene, Array]]:
        """For each member, the scene of some distinct rows, and its draws."""
        return [
            (scene_of(member, rows.take(chosen), given), member.theta)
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

    @property
    def counts(self) -> Array:
        """How many of the caller's rows each distinct row stands for."""
        return np.bincount(self.group, self.weights, len(self))

    def membership(self, codes: Array, groups: int, weights: Array | None = None) -> Any:
        """A sparse (distinct rows, groups) matrix that adds up the caller's rows by `codes`."""
        values = np.ones(len(codes)) * (1 if weights is None else weights)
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
