"""Tables of log factors on distinct rows: the gate's logits, and the experts' densities.

A table knows `index` (each row's place in it) and `size`. `fill` writes its (…, classes, size)
values for θ (…, entries). The other methods chain the kernel's shares back to θ.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import product as pairs
from typing import Any

import numpy as np

from bayesmoe.arrays import Array, Tensor, distinct
from bayesmoe.data.rows import Observations, Rows
from bayesmoe.experts import Expert
from bayesmoe.experts.program import Program, trace
from bayesmoe.likelihood.layout import Component, Layout
from bayesmoe.likelihood.predictor import PlacedTerm, Predictor
from bayesmoe.schema.observations import adjusted
from bayesmoe.spec.response import Key, columns_of
from bayesmoe.terms.products import Dense

type Fields = dict[Any, Array]

_CACHED_ROWS = 4096  # the largest table that a group of gate terms should make
_STEP = 1e-6  # in a linear predictor, to take second derivatives from the first


def _add_scores(own: PlacedTerm, encoded: Any, slopes: Array, at: Array, scores: Array) -> None:
    """Adds each row's gradient in a dense term, given that in its effect (classes, rows)."""
    x = encoded.matrix if encoded.matrix.shape[1] == 1 else encoded.matrix.take(at, axis=1)
    for entries, slope in zip(
        own.entries, slopes if own.loading is None else own.loading.T @ slopes
    ):
        scores[entries] += slope * x


def _for_each(own: PlacedTerm, classes: int) -> Array:
    return np.broadcast_to(own.entries, (classes, own.entries.shape[1]))


class GateTable:
    """The logits from one group of the gate's terms."""

    def __init__(self, index: Array, size: int, terms: list[tuple[PlacedTerm, Any]]) -> None:
        self.index, self.size, self.terms = index, size, terms

    def fill(self, theta: Array, out: Array, slopes: bool = False) -> Array:
        total = None
        for own, encoded in self.terms:
            total = total if own.dropped(theta) else own.forward(theta, encoded, 1.0, total)
        out[...] = 0.0 if total is None else total
        return theta

    def pull(self, theta: Array, shares: Array, gradient: Array) -> None:
        for own, encoded in self.terms:
            if not own.dropped(theta):
                own.backward(theta, encoded, shares, gradient)

    def score(self, theta: Array, shares: Array, scores: Array) -> None:
        """Adds each row's own gradient, (entries, rows), given its shares (classes, rows)."""
        for own, encoded in self.terms:
            _add_scores(own, encoded, shares, self.index, scores)


def _gate_table(gate: Predictor, rows: Rows, members: list[tuple[Any, ...]]) -> GateTable:
    """The table of the terms that read just these columns."""
    index, first = rows.groups(dict.fromkeys(key for keys in members for key in keys))
    chosen, at = rows.take(first), np.flatnonzero([own in members for own in gate.design.sources])
    terms = [(own, own.term.encode(chosen)) for own in gate.terms[1:] if own.term.keys in members]
    if len(at):
        part = PlacedTerm("gate", gate.design, gate.index[:, at], None, np.zeros(0, int))
        terms.insert(0, (part, Dense(gate.design.matrix(chosen, at))))
    return GateTable(index, len(first), terms)


def gate_tables(layout: Layout, rows: Rows) -> list[GateTable]:
    """Groups the terms into few tables that stay in cache, and one long one for the rest."""
    gate = layout.gate
    if layout.classes == 1:
        return [GateTable(np.zeros(len(rows), np.intp), 1, [])]
    sources = [*gate.design.sources, *(own.term.keys for own in gate.terms[1:])]
    kinds = {names: rows.groups(names) for names in dict.fromkeys(sources)}
    groups: list[tuple[list[tuple[Any, ...]], Array]] = []
    long: list[tuple[Any, ...]] = []
    for names, (index, first) in sorted(kinds.items(), key=lambda item: -len(item[1][1])):
        if len(first) > _CACHED_ROWS:
            long.append(names)
            continue
        for k, (members, others) in enumerate(groups):
            joint, firsts = distinct([others, index], len(rows))
            if len(firsts) <= _CACHED_ROWS:
                groups[k] = ([*members, names], joint)
                break
        else:
            groups.append(([names], index))
    everything = [members for members, _ in groups] + [long] * bool(long)
    return [_gate_table(gate, rows, members) for members in everything or [[]]]


@cache
def _program(
    expert: Expert, formula: str, arguments: tuple[Any, ...], extras: tuple[str, ...], wanted: Any
) -> Program:
    present = [a for a in arguments if a is not None]

    def build(data: list[Tensor], values: list[Tensor]) -> Tensor:
        fields = dict(zip([*present, *extras], data))
        given = {name: fields[name] for name in expert.settings if name in extras}
        bound = adjusted(
            expert.bind(dict(zip(expert.settings, values)) | given),
            Observations(exposure=fields.get("exposure"), averaged=fields.get("averaged")),
        )
        return getattr(bound, formula)(*(fields.get(a) for a in arguments))

    slopes = [list(expert.settings).index(name) for name in wanted]
    return trace(build, len(present) + len(extras), len(expert.settings), slopes)


class _Formula:
    """One component's formula on the rows of a table that are all of one kind."""

    def __init__(
        self, component: Component, span: slice, rows: Rows, kind: Any, fields: Fields
    ) -> None:
        self.component, self.span, self.encoded = component, span, component.encode(rows)
        classes, expert = component.classes, component.expert
        contiguous = np.all(np.diff(classes) == 1)
        self.classes = slice(classes[0], classes[-1] + 1) if contiguous else classes
        self.shape = (len(classes), span.stop - span.start)
        self.smooth = {n: p for n, p in component.free.items() if p.parameter.link != "integer"}
        fields = fields | {n: fields[f"column {c}"] for n, c in expert.given_columns.items()}
        extras = tuple(n for n in ("exposure", "averaged", *expert.settings) if n in fields)
        self.recipe = (expert.blank(), *kind, extras)
        self.data = [fields[name] for name in (*kind[1], *extras) if name is not None]
        self.bound: dict[bool, tuple[Program, list[Array]]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"bound": {}}

    def run(self, values: dict[str, Array], slopes: bool, careful: bool = False) -> list[Array]:
        if slopes not in self.bound:
            program = _program(*self.recipe, tuple(self.smooth) if slopes else ())
            self.bound[slopes] = program, program.bind(self.data)
        program, state = self.bound[slopes]
        settings = self.component.expert.settings
        return program.run(state, [values.get(name, v) for name, v in settings.items()], careful)

    def derivatives(self, values: dict[str, Array], sign: float) -> tuple[Array, list[Array]]:
        """The logs, and their derivative in each linear predictor, per unit of θ."""
        logs, *slopes = self.run(values, True)
        if slopes and not np.isfinite(sum(np.add.reduce(d, None) for d in slopes)):
            # Drop what impossible classes and dead branches left in them.
            slopes = [np.where(logs > -1e100, slope, 0.0) for slope in slopes]
            if not all(np.isfinite(slope).all() for slope in slopes):
                slopes = self.run(values, True, careful=True)[1:]
                slopes = [np.where(logs > -1e100, slope, 0.0) for slope in slopes]
        chained = []
        for (name, p), slope in zip(self.smooth.items(), slopes):
            factor = p.link.slope(values[name])
            slope = slope * (factor if sign * p.unit == 1 else sign * p.unit * factor)
            chained.append(
                slope if slope.shape == self.shape else np.broadcast_to(slope, self.shape)
            )
        return logs, chained


@dataclass
class _Tape:
    """A formula's values and derivatives, kept for the way back."""

    formula: _Formula
    theta: Array
    values: dict[str, Array]
    slopes: list[Array]

    def __iter__(self) -> Iterator[tuple[Predictor, list[Any], Array]]:
        """Each parameter, its terms on the rows, and the derivative in it."""
        for (name, p), slope in zip(self.formula.smooth.items(), self.slopes):
            yield p, self.formula.encoded[name], slope


class ExpertTable:
    """One response's log densities, or with `window` the log chances of being seen.

    With a `sign` of −1 it divides: a claim's window conditions each class on its own.
    """

    def __init__(
        self, layout: Layout, key: Key, rows: Rows, window: bool = False, sign: float = 1.0
    ) -> None:
        seen, components = rows.responses[key], layout.components_of(key)
        self.key, self.sign = key, sign
        fields: Fields = dict(enumerate(seen.values))
        fields |= {f"column {name}": values for name, values in seen.given.items()}
        options = {"upper": seen.upper, "exposure": seen.exposure, "averaged": seen.averaged}
        fields |= {name: values for name, values in options.items() if values is not None}
        if window:
            fields |= {0: seen.window_start, "upper": seen.window_stop}
        code, kinds = _kinds(fields, len(columns_of(key)))
        read = dict.fromkeys(name for component in components for name in component.keys)
        # Rows that say nothing are all alike.
        columns = [*fields.values(), *(rows.covariates[name] for name in read)]
        columns = columns if code.all() else [np.where(code > 0, own, 0) for own in columns]
        self.index, first = distinct([code, *columns], len(rows))
        self.size = len(first)
        self.formulas: list[_Formula] = []
        self.empty = slice(0, 0)
        ends = np.cumsum(np.bincount(code[first]))
        for k, (begin, end) in enumerate(zip([0, *ends], ends)):
            span = slice(int(begin), int(end))
            if k == 0:
                self.empty = span
            elif begin < end:
                chosen = Rows(rows.weights, {n: rows.covariates[n] for n in read}).take(first[span])
                own = {name: values[first[span]] for name, values in fields.items()}
                self.formulas += [_Formula(c, span, chosen, kinds[k], own) for c in components]

    def fill(self, theta: Array, out: Array, slopes: bool = False) -> list[_Tape]:
        out[..., self.empty] = 0.0
        tapes = []
        for formula in self.formulas:
            values = formula.component.values(theta, formula.encoded)
            if slopes:
                logs, derivatives = formula.derivatives(values, self.sign)
                tapes.append(_Tape(formula, theta, values, derivatives))
            else:
                (logs,) = formula.run(values, False)
            if self.sign < 0:  # a class that cannot be seen has no density there either
                logs = np.where(logs > -np.inf, -logs, 0.0)
            out[..., formula.classes, formula.span] = logs
        return tapes

    def pull(self, tapes: list[_Tape], shares: Array, gradient: Array) -> None:
        for tape in tapes:
            own = shares[tape.formula.classes, tape.formula.span]
            for p, encoded, slope in tape:
                if p.constant:
                    np.add.at(gradient, p.intercepts, np.vecdot(own, slope))
                else:
                    p.pull(tape.theta, encoded, own * slope, gradient)

    def score(self, tapes: list[_Tape], shares: Array, scores: Array) -> None:
        """Adds each row's own gradient, (entries, rows), given its shares (classes, rows)."""
        for tape in tapes:
            span = tape.formula.span
            inside = (self.index >= span.start) & (self.index < span.stop)
            at = np.where(inside, self.index - span.start, 0)
            own = shares[tape.formula.classes] * inside
            for p, encoded, slope in tape:
                weighted = own * slope.take(at, axis=1)
                for placed, rows in zip(p.terms, encoded):
                    _add_scores(placed, rows, weighted, at, scores)

    def inform(self, tapes: list[_Tape], shares: Array, information: Array) -> None:
        """Adds the information that the experts would have if the classes were known."""
        for tape in tapes if self.sign > 0 else ():
            own, expert = (
                shares[tape.formula.classes, tape.formula.span],
                tape.formula.component.expert,
            )
            latent = expert.bind(tape.values).latent_information()
            terms = [
                (list(expert.settings).index(name), slope, _for_each(placed, len(own)), rows.matrix)
                for name, (p, encoded, slope) in zip(tape.formula.smooth, tape)
                for placed, rows in zip(p.terms, encoded)
            ]
            for (m, da, a, x), (n, db, b, z) in pairs(terms, repeat=2):
                weight = own * (da * db if latent is None else latent[m, n])
                block = (weight[:, None] * x) @ np.broadcast_to(z, (len(z), own.shape[1])).T
                np.add.at(information, (a[:, :, None], b[:, None, :]), block)

    def curvatures(self, tapes: list[_Tape]) -> dict[tuple[Predictor, ...], Array]:
        """Each row's first and second derivatives in the linear predictors, (classes, rows)."""
        found: dict[tuple[Predictor, ...], Array] = {}
        for tape in tapes:
            formula, predictors = tape.formula, list(tape.formula.smooth.values())
            parts: dict[Any, Array] = {(p,): slope for p, slope in zip(predictors, tape.slopes)}
            for name, p in formula.smooth.items():
                linear = p.linear(tape.theta, formula.encoded[name]) + _STEP * p.unit
                moved = formula.derivatives(tape.values | {name: p.link.inverse(linear)}, self.sign)
                for q, after, before in zip(predictors, moved[1], tape.slopes):
                    parts[p, q] = (after - before) / _STEP
            for key, values in parts.items():
                whole: Array = found.setdefault(key, np.zeros((len(values), self.size)))
                whole[:, formula.span] = values
        return {key: np.nan_to_num(own).take(self.index, axis=1) for key, own in found.items()}


def _kinds(fields: Fields, columns: int) -> tuple[Array, dict[int, Any]]:
    """Each row's kind of observation, and each kind's formula with the fields that it takes.

    Kind 0 says nothing, and has a factor of 1.
    """
    if "upper" in fields:
        low, high = fields[0], fields["upper"]
        code = np.where(low == high, 4, np.isfinite(low) + 2 * np.isfinite(high))
        return code, {
            1: ("log_at_least", (0,)),
            2: ("log_at_most", ("upper",)),
            3: ("log_between", (0, "upper")),
            4: ("log_exactly", (0,)),
        }
    code = sum(~np.isnan(fields[k]) * 2**k for k in range(columns))
    seen = {
        c: tuple(k if c >> k & 1 else None for k in range(columns))
        for c in np.flatnonzero(np.bincount(code))
    }
    return code, {int(c): ("log_exactly", arguments) for c, arguments in seen.items()}
