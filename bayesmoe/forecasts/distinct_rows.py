"""Running a calculation over many rows and draws, never holding rows × draws at once."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from bayesmoe.data.columns.checked import refuse
from bayesmoe.errors import DataError
from bayesmoe.forecasts.conditional import Conditional, ImpossibleRows
from bayesmoe.forecasts.cover import ForecastRequest, taken
from bayesmoe.forecasts.draws import Draws
from bayesmoe.numerics.arrays import Array, batches, distinct
from bayesmoe.numerics.parallel import each, serial_blas
from bayesmoe.numerics.progress import progress

_VALUES_IN_A_CHUNK = 4_000_000  # rows × draws in one result: 32 MB
_MOST_ROWS_IN_A_CHUNK = 16_384  # so that a single draw still has chunks to share among threads
_VALUES_IN_CACHE = 120_000  # rows × draws × classes in one array: about 1 MB
#: With fewer draws in a batch, the interpreter's work on each term prevails. To hold this many, the
#: arrays may outgrow the cache by as many times.
_FEWEST_DRAWS_AT_ONCE = 8


@dataclass(frozen=True, eq=False)
class DistinctRows[C: Conditional]:
    """The caller's rows, checked, with those that have the same forecast merged.

    Attributes:
        conditionals: For each member of `draws`, its model conditional on the distinct rows.
        labels: The caller's index.
        weights: The weight of each of the caller's rows.
        group: For each of the caller's rows, its position among the distinct ones.
        first: For each distinct row, the position of the first of the caller's that it stands for.
        extras: Further values for a calculation, each one for all distinct rows or one for each.
    """

    draws: Draws
    conditionals: list[C]
    labels: pd.Index
    weights: Array
    group: Array
    first: Array
    extras: list[Array]

    @staticmethod
    def read(
        draws: Draws,
        frame: pd.DataFrame,
        request: ForecastRequest,
        extras: Sequence[Array] = (),
        weights: Array | None = None,
    ) -> "DistinctRows[Conditional]":
        """Checks what `request` needs of the rows, and merges those equal in that and `extras`."""
        conditionals = [member.conditional(frame, request) for member in draws.members]
        arrays = [array for conditional in conditionals for array in conditional.arrays()]
        group, first = distinct([*arrays, *(extra for extra in extras if extra.ndim)], len(frame))
        return DistinctRows(
            draws,
            [conditional.take(first) for conditional in conditionals],
            frame.index,
            np.ones(len(frame)) if weights is None else weights,
            group,
            first,
            [taken(extra, first) for extra in extras],
        )

    def __len__(self) -> int:
        return len(self.first)

    @property
    def counts(self) -> Array:
        """The total weight of the caller's rows that each distinct row stands for."""
        return np.bincount(self.group, self.weights, len(self))

    @property
    def width(self) -> int:
        """The greatest `Conditional.width` of any member: as a rule, its number of classes."""
        return max(conditional.width for conditional in self.conditionals)

    def of_member(self, k: int) -> "DistinctRows[C]":
        """The same rows under the draws of just the k-th member."""
        draws = Draws((self.draws.members[k],), point=self.draws.point)
        return replace(self, draws=draws, conditionals=[self.conditionals[k]])

    def subset(self, draws: Array, kept: Array, weights: Array) -> "DistinctRows[C]":
        """The caller's `kept` rows, with these weights, under the draws at some positions."""
        used, first, group = np.unique(self.group[kept], return_index=True, return_inverse=True)
        conditionals = [
            conditional.take(used)
            for conditional, places in zip(self.conditionals, self.draws.by_member(draws))
            if len(places)
        ]
        extras = [taken(extra, used) for extra in self.extras]
        chosen = self.draws.take(draws)
        labels = self.labels[kept]
        return DistinctRows(chosen, conditionals, labels, weights[kept], group, first, extras)

    def at(self, chosen: Array | slice) -> list[tuple[C, Array]]:
        """For each member: its model conditional on some of the distinct rows, and its θ."""
        return [
            (conditional.take(chosen), member.theta)
            for conditional, member in zip(self.conditionals, self.draws.members)
        ]

    def chunks[R](
        self, work: Callable[[slice], R], size: int | None = None, task: str = "Forecasting"
    ) -> Iterator[R]:
        """`work` on each chunk of `size` distinct rows, in order. `task` names the progress bar."""
        usual_size = min(_VALUES_IN_A_CHUNK // len(self.draws), _MOST_ROWS_IN_A_CHUNK)
        spans = list(batches(len(self), size or usual_size))
        try:
            with serial_blas(), progress(task, len(spans)) as tick:
                for result in each(work, spans):
                    tick()
                    yield result
        except ImpossibleRows:
            self._refuse_impossible()

    def _refuse_impossible(self) -> None:
        """Raises the error that names the rows whose history the model rules out."""
        impossible = np.zeros(len(self), bool)
        for conditional, theta in self.at(slice(None)):
            impossible |= conditional.impossible(theta)
        history = ", ".join(map(str, self.conditionals[0].given))
        problem = f"The model gives probability 0 to the history in {history}"
        advice = "Check those values against its experts."
        refuse(self.labels, impossible[self.group], problem, advice)
        raise DataError(f"{problem} under some draws.")

    def over_draws(
        self,
        calculation: Callable[[C, Array], Array],
        span: slice,
        values_at_once: int | None = None,
    ) -> Array:
        """A calculation on one chunk of rows for all draws, (draws, …, rows).

        It is called on batches of θ whose rows × draws × classes are about `values_at_once`, or
        by default what suits the cache.
        """
        results = []
        for conditional, theta in self.at(span):
            values_per_draw = len(conditional) * conditional.width
            if values_at_once:
                size = values_at_once // values_per_draw
            else:
                in_cache = _VALUES_IN_CACHE / values_per_draw
                size = int(max(in_cache, _FEWEST_DRAWS_AT_ONCE * min(in_cache, 1)))
            for batch in batches(len(theta), size):
                results.append(calculation(conditional, theta[batch]))
        return np.concatenate(results)

    def by_row(self, values: Array) -> Array:
        """Values (…, distinct rows) as (…, the caller's rows)."""
        return values[..., self.group]

    def gathered(
        self,
        work: Callable[[slice], Array],
        count: int,
        size: int | None = None,
        task: str = "Forecasting",
    ) -> Array:
        """What `work` gives for chunks, (`count`, rows), joined as (`count`, the caller's rows)."""
        no_rows = np.zeros((count, 0))
        return self.by_row(np.hstack([no_rows, *self.chunks(work, size, task)]))

    def membership(
        self, codes: Array, groups: int, weights: Array | None = None
    ) -> sparse.csr_array:
        """The matrix (distinct rows, groups) that adds up the caller's rows by their `codes`."""
        values = np.ones(len(codes)) if weights is None else weights
        return sparse.csr_array((values, (self.group, codes)), shape=(len(self), groups))

    def sums(
        self, work: Callable[[slice], Array], membership: sparse.csr_array, size: int | None = None
    ) -> Array:
        """What `work` gives for chunks, (draws, values, rows), with rows added up by group."""

        def add_up(span: slice) -> Array:
            values = work(span)
            flat = values.reshape(-1, values.shape[-1])
            return (flat @ membership[span]).reshape(*values.shape[:2], -1)

        return sum(self.chunks(add_up, size), start=np.zeros(()))


def class_probabilities(rows: DistinctRows[Conditional]) -> pd.DataFrame:
    """The mean over draws of each row's class probabilities. A stack lists every member's."""

    def work(span: slice) -> Array:
        totals = []
        for conditional, theta in rows.at(span):
            size = _VALUES_IN_CACHE // (len(conditional) * conditional.width)
            found = (conditional.class_probabilities(theta[at]) for at in batches(len(theta), size))
            totals.append(sum(probabilities.sum(0) for probabilities in found))
        return np.vstack(totals) / len(rows.draws)

    classes = sum(conditional.classes for conditional in rows.conditionals)
    probabilities = rows.gathered(work, classes)
    return pd.DataFrame(probabilities.T, rows.labels, pd.RangeIndex(classes, name="class"))
