"""The likelihood of some rows, from their tables."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from bayesmoe.data.columns.rows import Key, Rows
from bayesmoe.likelihood.evaluation.kernel import Cuts, Kernel, OneClass
from bayesmoe.likelihood.evaluation.tables import ExpertTable, LogTable, gate_tables
from bayesmoe.likelihood.parameters.layout import Layout
from bayesmoe.numerics.arrays import Array
from bayesmoe.numerics.vectorised import normalise


class Shard:
    """Some rows as tables. A row's likelihood is a ratio of sums over classes:

        Σⱼ densitiesⱼ · gateⱼ  /  Σⱼ gateⱼ · windowsⱼ

    The denominator normalises the gate, and conditions on the row having been seen.

    Attributes:
        densities: A table for each of the `observed` responses, which by default are all. Then one
            that divides by the window of each truncated claim size.
        windows: A table for each other truncated response.
        tables: `densities`, `gates` and `windows`. The gate's are `tables[gate_start:gate_stop]`.
        size: The sum of the tables' sizes.
        spans: The stretch of `size` that each table takes.
        index: Each row's place along `size` for each table, (tables, rows).
    """

    def __init__(self, layout: Layout, rows: Rows, observed: Sequence[Key] | None = None) -> None:
        self.layout = layout
        self.rows = rows
        self.weights = rows.weights
        responses = layout.model.responses
        keys = list(responses if observed is None else observed)

        self.densities = [ExpertTable(layout, key, rows) for key in keys]
        self.gates = gate_tables(layout, rows)
        self.windows: list[ExpertTable] = []
        for key in keys:
            if rows.responses[key].window_start is None:
                continue
            if responses[key].claims:
                self.densities.append(ExpertTable(layout, key, rows, window=True, sign=-1.0))
            else:
                self.windows.append(ExpertTable(layout, key, rows, window=True))

        self.tables: list[LogTable[Any]] = [*self.densities, *self.gates, *self.windows]
        self.gate_start = len(self.densities)
        self.gate_stop = self.gate_start + len(self.gates)
        ends = np.cumsum([0, *(table.size for table in self.tables)])
        self.size = int(ends[-1])
        self.spans = [slice(start, stop) for start, stop in pairwise(ends)]
        self.index = np.array([table.index + start for table, start in zip(self.tables, ends)])

    @cached_property
    def _sorted_rows(self) -> tuple[Array, Array]:
        """The index (rows, tables) and the weights, in the order that the kernel is fastest in.

        Rows of one weight come together, since they share a logarithm. Among them the longest
        table, which is the least likely to stay in cache, is read in order.
        """
        shortest_first = np.argsort([table.size for table in self.tables])
        order = np.lexsort([*self.index[shortest_first], self.weights])
        return np.ascontiguousarray(self.index.T[order], np.int32), self.weights[order]

    def _kernel(self, cuts: Cuts) -> Kernel:
        if self.layout.classes == 1:
            return OneClass(self.index.T, self.weights, cuts)
        index, weights = self._sorted_rows
        return Kernel(index, weights, cuts)

    @cached_property
    def _ratio(self) -> Kernel:
        """Gives the log-likelihood."""
        return self._kernel((0, self.gate_start, self.gate_stop, len(self.tables)))

    @cached_property
    def _numerator(self) -> Kernel:
        """Gives the log of the numerators, but for a constant."""
        return self._kernel((0, self.gate_stop, self.gate_stop, self.gate_stop))

    @cached_property
    def _denominator(self) -> Kernel:
        """Gives minus the log of the denominators, but for a constant."""
        return self._kernel((self.gate_start, self.gate_start, self.gate_start, len(self.tables)))

    @np.errstate(all="ignore")
    def fill(self, theta: Array, slopes: bool = False) -> tuple[Array, list[Any]]:
        """All tables side by side, (…, classes, size), and what each one's `fill` kept."""
        logs = np.empty((*theta.shape[:-1], self.layout.classes, self.size), like=theta)
        kept = [
            table.fill(theta, logs[..., span], slopes)
            for table, span in zip(self.tables, self.spans)
        ]
        return logs, kept

    @np.errstate(all="ignore")
    def evaluate(self, theta: Array, seen: Array | None = None) -> tuple[float, Array]:
        """The log-likelihood and its gradient. With `seen` from `expect`, EM's Q instead."""
        logs, kept = self.fill(theta, slopes=True)
        if seen is None:
            value, shares = self._ratio(logs)
        else:
            value, shares = self._denominator(logs)
            value = value + np.vdot(seen, np.where(seen > 0, logs, 0.0))
            shares = shares + seen
        gradient = np.zeros(len(theta), like=theta)
        for table, span, table_kept in zip(self.tables, self.spans, kept):
            table.pull(table_kept, shares[:, span], gradient)
        return value, gradient

    @np.errstate(all="ignore")
    def expect(self, theta: Array) -> Array:
        """The E-step: the weighted responsibilities, summed per table row, (classes, size)."""
        logs, _ = self.fill(theta)
        _, seen = self._numerator(logs)
        return seen

    def tally(self, responsibilities: Array) -> Array:
        """What `expect` would give for these responsibilities (classes, rows)."""
        places = self.index[: self.gate_stop].ravel()
        weighted = np.tile(responsibilities * self.weights, self.gate_stop)
        return np.array([np.bincount(places, of_class, self.size) for of_class in weighted])

    def _gather(self, logs: Array, tables: Sequence[int]) -> Array:
        """The sum of some tables for each row, (…, classes, rows)."""
        total = logs.take(self.index[tables[0]], axis=-1)
        for table in tables[1:]:
            total += logs.take(self.index[table], axis=-1)
        return total

    def joint(self, logs: Array) -> tuple[Array, Array]:
        """The responsibilities, and the log of each row's numerator."""
        return normalise(self._gather(logs, range(self.gate_stop)), -2)

    def reference(self, logs: Array, given: Sequence[Key] = ()) -> tuple[Array, Array]:
        """Class probabilities given only `given` and being seen, and each log denominator."""
        tables = [at for at, table in enumerate(self.densities) if table.key in given]
        tables += range(self.gate_start, self.gate_stop)
        for at, table in enumerate(self.windows, self.gate_stop):
            if table.key not in given:
                tables.append(at)
        return normalise(self._gather(logs, tables), -2)

    def pointwise(self, theta: Array, given: Sequence[Key] = ()) -> Array:
        """Each row's log-likelihood, (…, rows), conditional on the responses `given`."""
        logs, _ = self.fill(theta)
        return self.joint(logs)[1] - self.reference(logs, given)[1]

    def responsibilities(self, theta: Array) -> Array:
        """Each row's class probabilities given its observations, (…, classes, rows)."""
        logs, _ = self.fill(theta)
        return self.joint(logs)[0]

    @np.errstate(all="ignore")
    def outer_products(self, theta: Array) -> Array:
        """The sum of the outer products of the rows' gradients, which is near minus the Hessian."""
        logs, kept = self.fill(theta, slopes=True)
        posterior, _ = self.joint(logs)
        prior, _ = self.reference(logs)
        root_weights = np.sqrt(self.weights)
        scores = np.zeros((len(theta), len(self.weights)))
        for at, (table, table_kept) in enumerate(zip(self.tables, kept)):
            if at < self.gate_start:
                shares = posterior
            elif at < self.gate_stop:
                shares = posterior - prior
            else:
                shares = -prior
            table.score(table_kept, shares * root_weights, scores)
        return scores @ scores.T

    @np.errstate(all="ignore")
    def complete_information(self, theta: Array, seen: Array) -> Array:
        """The information if the classes were known, given an E-step: the curvature of EM's Q."""
        logs, kept = self.fill(theta, slopes=True)
        information = np.zeros((len(theta), len(theta)))
        for table, span, table_kept in zip(self.densities, self.spans, kept):
            table.inform(table_kept, seen[:, span], information)
        size = int(self.layout.in_gate.sum())
        if size:
            prior, _ = self.reference(logs)
            information[:size, :size] = self._gate_information(theta, prior, size)
        return information

    def _gate_information(self, theta: Array, probabilities: Array, size: int) -> Array:
        """The information in the gate's `size` entries, which come first in θ.

        It is the covariance of the logits' gradients, under each row's class probabilities.
        """
        root_weights = np.sqrt(self.weights)
        means = self._gate_scores(theta, probabilities * root_weights, size)
        information = -means @ means.T
        for position, probability in enumerate(probabilities):
            one_class = np.zeros(probabilities.shape)
            one_class[position] = np.sqrt(probability) * root_weights
            scores = self._gate_scores(theta, one_class, size)
            used = np.flatnonzero(scores.any(1))
            information[np.ix_(used, used)] += scores[used] @ scores[used].T
        return information

    def _gate_scores(self, theta: Array, shares: Array, size: int) -> Array:
        """Each row's gradient of Σⱼ sharesⱼ · logitⱼ, (size, rows)."""
        scores = np.zeros((size, len(self.weights)))
        for table in self.gates:
            table.score(theta, shares, scores)
        return scores
