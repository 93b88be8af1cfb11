"""The likelihood of some rows, from their tables."""

from collections.abc import Sequence
from functools import cache, cached_property
from itertools import combinations_with_replacement, pairwise
from typing import Any

import numpy as np

from bayesmoe.arrays import Array
from bayesmoe.data.rows import Rows
from bayesmoe.likelihood.information import Information, Tally
from bayesmoe.likelihood.kernel import Kernel, OneClass
from bayesmoe.likelihood.layout import Layout
from bayesmoe.likelihood.predictor import Predictor
from bayesmoe.likelihood.tables import ExpertTable, gate_tables
from bayesmoe.spec.response import Key
from bayesmoe.vectorised import normalise


class Shard:
    """Tables for `rows`, in the order: densities of the `observed` responses, gate, windows."""

    def __init__(self, layout: Layout, rows: Rows, observed: Sequence[Key] | None = None) -> None:
        keys = list(layout.model.responses if observed is None else observed)
        self.layout, self.rows, self.weights = layout, rows, rows.weights
        truncated = {
            key: layout.model.responses[key]
            for key in keys
            if rows.responses[key].window_start is not None
        }
        self.densities = [ExpertTable(layout, key, rows) for key in keys] + [
            ExpertTable(layout, key, rows, True, -1.0) for key, r in truncated.items() if r.claims
        ]
        self.gates = gate_tables(layout, rows)
        self.windows = [
            ExpertTable(layout, key, rows, True) for key, r in truncated.items() if not r.claims
        ]
        self.tables: list[Any] = [*self.densities, *self.gates, *self.windows]
        ends = np.cumsum([0, *(table.size for table in self.tables)])
        self.spans = [slice(start, stop) for start, stop in pairwise(ends)]
        self.size = int(ends[-1])
        self.index = np.array([t.index + s.start for t, s in zip(self.tables, self.spans)])
        self.gate_start = len(self.densities)
        self.gate_stop = self.gate_start + len(self.gates)

    @cached_property
    def _kernels(self) -> dict[str, Any]:
        b, c, d = self.gate_start, self.gate_stop, len(self.tables)
        cuts = {"ratio": (0, b, c, d), "top": (0, c, c, c), "bottom": (b, b, b, d)}
        if self.layout.classes == 1:
            return {name: OneClass(self.index.T, self.weights, own) for name, own in cuts.items()}
        # The longest table is the least likely to stay in cache, so it is read in order.
        order = np.lexsort([*self.index[np.argsort([t.size for t in self.tables])], self.weights])
        index, weights = np.ascontiguousarray(self.index.T[order], np.int32), self.weights[order]
        return {name: Kernel(index, weights, own) for name, own in cuts.items()}

    @np.errstate(all="ignore")
    def fill(self, theta: Array, slopes: bool = False) -> tuple[Array, list[Any]]:
        """All tables side by side, (…, classes, table rows), and their tapes."""
        logs = np.empty((*theta.shape[:-1], self.layout.classes, self.size), like=theta)
        return logs, [t.fill(theta, logs[..., s], slopes) for t, s in zip(self.tables, self.spans)]

    @np.errstate(all="ignore")
    def evaluate(self, theta: Array, seen: Array | None = None) -> tuple[float, Array]:
        """The log-likelihood and its gradient. With an E-step's `seen`, EM's Q instead."""
        logs, tapes = self.fill(theta, slopes=True)
        value, shares = self._kernels["ratio" if seen is None else "bottom"](logs)
        if seen is not None:
            value, shares = value + np.vdot(seen, np.where(seen > 0, logs, 0.0)), shares + seen
        gradient = np.zeros(len(theta), like=theta)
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
    def outer_products(self, theta: Array) -> Array:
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
        size = int(self.layout.in_gate.sum())
        means = np.zeros((size, len(root)))
        for own in self.gates:
            own.score(theta, shares * root, means)
        information[:size, :size] = -means @ means.T
        for j, share in enumerate(shares if size else ()):
            alone, scores = np.zeros(shares.shape), np.zeros(means.shape)
            alone[j] = np.sqrt(share) * root
            for own in self.gates:
                own.score(theta, alone, scores)
            used = np.flatnonzero(scores.any(1))
            information[np.ix_(used, used)] += scores[used] @ scores[used].T
        return information

    @np.errstate(all="ignore")
    def inform(self, theta: Array, information: Information, blend: float) -> None:
        """Adds minus the Hessian, with a share `blend` of it replaced by the outer products."""
        layout, (logs, tapes) = self.layout, self.fill(theta, slopes=True)
        classes = {p: c.classes for c in layout.components for p in c.free.values()}
        sides = [_Side(self, tapes, range(self.gate_stop), self.joint(logs)[0])]
        if layout.classes > 1 or self.windows:
            tables = range(self.gate_start, len(self.tables))
            sides.append(_Side(self, tapes, tables, self.reference(logs)[0]))
        if layout.classes > 1:
            classes = {layout.gate: np.arange(layout.classes)} | classes
        tally, encode = Tally(information, theta), cache(lambda term: term.encode(self.rows))
        blocks = {p: own for p in classes if (own := tally.blocks(p, encode))}
        scores: dict[Predictor, Array] = {
            p: sum(sign * side.mean(p, classes[p]) for sign, side in zip((1, -1), sides))
            for p in blocks
        }
        for a, b in combinations_with_replacement(blocks, 2):
            weights = sum(
                sign * side.curvature(a, b, classes[a], classes[b])
                for sign, side in zip((blend - 1, 1 - blend), sides)
            )
            if blend:
                weights += blend * scores[a][:, None] * scores[b]
            tally.add(blocks[a], blocks[b], weights * self.weights)


class _Side:
    """The numerator or the denominator of each row's likelihood: a log-sum over the classes."""

    def __init__(self, shard: Shard, tapes: list[Any], tables: range, shares: Array) -> None:
        self.shares = np.nan_to_num(shares)
        self.derivatives: dict[tuple[Predictor, ...], Array] = {(shard.layout.gate,): 1.0}
        for t in (t for t in tables if not shard.gate_start <= t < shard.gate_stop):
            for key, values in shard.tables[t].curvatures(tapes[t]).items():
                self.derivatives[key] = self.derivatives.get(key, 0.0) + values

    def mean(self, p: Predictor, classes: Array) -> Array:
        """Its derivative in a predictor, (classes, rows)."""
        return self.shares[classes] * self.derivatives.get((p,), 0.0)

    def curvature(self, a: Predictor, b: Predictor, first: Array, second: Array) -> Array:
        """Its second derivative in two predictors, (first's classes, second's classes, rows)."""
        shape = (len(first), self.shares.shape[1])
        own = np.broadcast_to(self.derivatives.get((a, b), 0.0), shape)
        if len(self.shares) == 1:
            return own[None]
        mean = self.mean(b, second)
        result = -self.mean(a, first)[:, None] * mean
        slopes = np.broadcast_to(self.derivatives.get((a,), 0.0), shape)
        for j, m, n in zip(*np.intersect1d(first, second, return_indices=True)):
            result[m, n] += self.shares[j] * own[m] + slopes[m] * mean[n]
        return result
