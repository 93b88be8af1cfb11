"""The likelihood of some rows, from their tables."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from bayesmoe.arrays import Array
from bayesmoe.data.columns import Rows
from bayesmoe.likelihood.kernel import Kernel
from bayesmoe.likelihood.layout import Layout
from bayesmoe.likelihood.tables import ExpertTable, gate_tables
from bayesmoe.spec.response import Key
from bayesmoe.vectorised import normalise


class Shard:
    """Tables for `rows`, in the order: densities of the `observed` responses, gate, windows."""

    def __init__(self, layout: Layout, rows: Rows, observed: Sequence[Key] | None = None) -> None:
        keys = list(layout.model.responses if observed is None else observed)
        self.layout, self.weights = layout, rows.weights
        self.densities = [ExpertTable(layout, key, rows) for key in keys]
        self.gates = gate_tables(layout, rows)
        self.windows = [
            ExpertTable(layout, key, rows, window=True)
            for key in keys
            if (key, "from") in rows.columns
        ]
        self.tables: list[Any] = [*self.densities, *self.gates, *self.windows]
        ends = np.cumsum([0, *(table.size for table in self.tables)])
        self.spans = [slice(start, stop) for start, stop in pairwise(ends)]
        self.size = int(ends[-1])
        self.index = np.array([t.index + s.start for t, s in zip(self.tables, self.spans)])
        self.gate_start, self.gate_stop = len(keys), len(keys) + len(self.gates)

    @cached_property
    def _kernels(self) -> dict[str, Kernel]:
        # The longest table is the least likely to stay in cache, so it is read in order.
        order = np.lexsort([*self.index[np.argsort([t.size for t in self.tables])], self.weights])
        index, weights = np.ascontiguousarray(self.index.T[order], np.int32), self.weights[order]
        b, c, d = self.gate_start, self.gate_stop, len(self.tables)
        cuts = {"ratio": (0, b, c, d), "top": (0, c, c, c), "bottom": (b, b, b, d)}
        return {name: Kernel(index, weights, own) for name, own in cuts.items()}

    @np.errstate(all="ignore")
    def fill(self, theta: Array, slopes: bool = False) -> tuple[Array, list[Any]]:
        """All tables side by side, (…, classes, table rows), and their tapes."""
        logs = np.empty((*theta.shape[:-1], self.layout.classes, self.size))
        return logs, [t.fill(theta, logs[..., s], slopes) for t, s in zip(self.tables, self.spans)]

    @np.errstate(all="ignore")
    def evaluate(self, theta: Array, seen: Array | None = None) -> tuple[float, Array]:
        """The log-likelihood and its gradient. With an E-step's `seen`, EM's Q instead."""
        logs, tapes = self.fill(theta, slopes=True)
        value, shares = self._kernels["ratio" if seen is None else "bottom"](logs)
        if seen is not None:
            value, shares = value + np.vdot(seen, np.where(seen > 0, logs, 0.0)), shares + seen
        gradient = np.zeros(len(theta))
        for table, span, tape in zip(self.tables, self.spans, tapes):
            table.pull(tape, shares[:, span], gradient)
        return value, gradient

    @np.errstate(all="ignore")
    def expect(self, theta: Array) -> Array:
        """The E-step: responsibilities summed per table row."""
        return self._kernels["top"](self.fill(theta)[0])[1]

    def tally(self, responsibilities: Array) -> Array:
        """What `expect` would give for these responsibilities (classes, rows)."""
        index, weighted = self.index[: self.gate_stop], responsibilities * self.weights
        tiled = np.tile(weighted, len(index))
        return np.array([np.bincount(index.ravel(), row, self.size) for row in tiled])

    def gather(self, logs: Array, tables: Sequence[int]) -> Array:
        """The sum of some tables for each row, (…, classes, rows)."""
        total = logs.take(self.index[tables[0]], axis=-1)
        for t in tables[1:]:
            total += logs.take(self.index[t], axis=-1)
        return total

    def joint(self, logs: Array) -> tuple[Array, Array]:
        """Class probabilities given the observations, and the log of the numerator."""
        return normalise(self.gather(logs, range(self.gate_stop)), -2)

    def reference(self, logs: Array, given: Sequence[Key] = ()) -> tuple[Array, Array]:
        """Class probabilities given only `given` and being seen, and the log of the denominator."""
        known = [t for t, table in enumerate(self.densities) if table.key in given]
        rest = list(range(self.gate_start, len(self.tables)))
        rest = [t for t in rest if getattr(self.tables[t], "key", None) not in given]
        return normalise(self.gather(logs, known + rest), -2)

    def pointwise(self, theta: Array, given: Sequence[Key] = ()) -> Array:
        """Each row's log-likelihood, (…, rows), conditional on the responses `given`."""
        logs = self.fill(theta)[0]
        return self.joint(logs)[1] - self.reference(logs, given)[1]

    def responsibilities(self, theta: Array) -> Array:
        """Each row's class probabilities, (…, classes, rows)."""
        return self.joint(self.fill(theta)[0])[0]

    @np.errstate(all="ignore")
    def information(self, theta: Array) -> Array:
        """The sum of the outer products of the rows' gradients, which is near the Hessian."""
        logs, tapes = self.fill(theta, slopes=True)
        top, bottom = self.joint(logs)[0], self.reference(logs)[0]
        scores, root = np.zeros((len(theta), len(self.weights))), np.sqrt(self.weights)
        for t, (table, tape) in enumerate(zip(self.tables, tapes)):
            shares = top * (t < self.gate_stop) - bottom * (t >= self.gate_start)
            table.score(tape, shares * root, scores)
        return scores @ scores.T

    @np.errstate(all="ignore")
    def complete_information(self, theta: Array, seen: Array) -> Array:
        """The information if the classes were known: the curvature of EM's Q."""
        logs, tapes = self.fill(theta, slopes=True)
        information = np.zeros((len(theta), len(theta)))
        for table, span, tape in zip(self.densities, self.spans, tapes):
            table.inform(tape, seen[:, span], information)
        shares, root = self.reference(logs)[0], np.sqrt(self.weights)
        gate = self.layout.gate.index
        means, squares = np.zeros((2, gate.size, len(root)))
        for own in self.gates:
            own.score(None, shares * root, means)
            own.score(None, np.sqrt(shares) * root, squares)
        information[: gate.size, : gate.size] = -means @ means.T
        for entries in gate:
            information[np.ix_(entries, entries)] += squares[entries] @ squares[entries].T
        return information
