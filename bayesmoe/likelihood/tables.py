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
from bayesmoe.data.columns import Rows
from bayesmoe.experts import Expert
from bayesmoe.experts.program import Program, trace
from bayesmoe.likelihood.layout import Coefficients, Layout, Part, product
from bayesmoe.likelihood.observations import Fields, adjusted
from bayesmoe.likelihood.schema import fields_of
from bayesmoe.spec.response import Key, columns_of

_CACHED_ROWS = 4096  # the largest table that a group of gate terms should make


class GateTable:
    """The logits from one group of the gate's terms."""

    def __init__(self, gate: Coefficients, terms: Array, rows: Rows, names: list[str]) -> None:
        self.index, first = rows.groups(names)
        self.size, self.entries = len(first), gate.index[:, terms]
        self.terms = gate.design.matrix(rows.take(first), terms)

    def fill(self, theta: Array, out: Array, slopes: bool = False) -> None:
        out[...] = product(theta[..., self.entries], self.terms)

    def pull(self, tape: None, shares: Array, gradient: Array) -> None:
        gradient[self.entries] += shares @ self.terms.T

    def score(self, tape: None, shares: Array, scores: Array) -> None:
        """Adds each row's own gradient, (entries, rows), given its shares (classes, rows)."""
        scores[self.entries] += shares[:, None] * self.terms.take(self.index, axis=1)


def gate_tables(layout: Layout, rows: Rows) -> list[GateTable]:
    """Groups the terms into few tables that stay in cache, and one long one for the rest."""
    sources = layout.gate.design.sources
    kinds = {tuple(names): rows.groups(names) for names in dict.fromkeys(map(tuple, sources))}
    groups: list[tuple[list[tuple[str, ...]], Array]] = []
    long: list[tuple[str, ...]] = []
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
    return [
        GateTable(
            layout.gate,
            np.flatnonzero([tuple(names) in members for names in sources]),
            rows,
            list(dict.fromkeys(name for names in members for name in names)),
        )
        for members in [members for members, _ in groups] + [long] * bool(long) or [[]]
    ]


@cache
def _program(
    expert: Expert, formula: str, arguments: tuple[Any, ...], extras: tuple[str, ...], wanted: Any
) -> Program:
    present = [a for a in arguments if a is not None]

    def build(data: list[Tensor], values: list[Tensor]) -> Tensor:
        fields = dict(zip([*present, *extras], data))
        bound = adjusted(expert.bind(dict(zip(expert.settings, values))), fields)
        return getattr(bound, formula)(*(fields.get(a) for a in arguments))

    slopes = [list(expert.settings).index(name) for name in wanted]
    return trace(build, len(present) + len(extras), len(expert.settings), slopes)


class _Section:
    """One part's formula on the rows of a table that are all of one kind."""

    def __init__(self, part: Part, span: slice, rows: Rows, kind: Any, fields: Fields) -> None:
        self.part, self.span, self.terms = part, span, part.terms(rows)
        contiguous = np.all(np.diff(part.classes) == 1)
        self.classes = slice(part.classes[0], part.classes[-1] + 1) if contiguous else part.classes
        self.smooth = tuple(n for n, c in part.free.items() if c.parameter.link != "integer")
        extras = tuple(n for n in ("exposure", "averaged", *part.expert.settings) if n in fields)
        self.recipe = (part.expert.blank(), *kind, extras)
        self.data = [fields[name] for name in (*kind[1], *extras) if name is not None]
        self.bound: dict[bool, tuple[Program, list[Array]]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"bound": {}}

    def run(self, values: dict[str, Array], slopes: bool, careful: bool = False) -> list[Array]:
        if slopes not in self.bound:
            program = _program(*self.recipe, self.smooth if slopes else ())
            self.bound[slopes] = program, program.bind(self.data)
        program, state = self.bound[slopes]
        settings = self.part.expert.settings
        return program.run(state, [values.get(name, v) for name, v in settings.items()], careful)


@dataclass
class _Slopes:
    """A section's derivatives in its parameters, kept for the way back."""

    section: _Section
    values: dict[str, Array]
    logs: Array
    slopes: list[Array]

    def __iter__(self) -> Iterator[tuple[Coefficients, Array, Array]]:
        """Each parameter, its terms, and the derivative in its linear predictor."""
        section = self.section
        shape = (len(section.part.classes), section.span.stop - section.span.start)
        for name, slope in zip(section.smooth, self.slopes):
            c = section.part.free[name]
            chained = slope * (c.unit * c.link.slope(self.values[name]))
            if np.shape(chained) != shape:
                chained = np.broadcast_to(chained, shape)
            yield c, section.terms[name], chained

    def mend(self) -> None:
        """Drops what dead branches and impossible classes left in the derivatives."""
        possible = self.logs > -1e100
        self.slopes = [np.where(possible, slope, 0.0) for slope in self.slopes]
        if not all(np.isfinite(slope).all() for slope in self.slopes):
            slopes = self.section.run(self.values, True, careful=True)[1:]
            self.slopes = [np.where(possible, slope, 0.0) for slope in slopes]


class ExpertTable:
    """One response's log densities, or with `window` the log chances of being seen."""

    def __init__(self, layout: Layout, key: Key, rows: Rows, window: bool = False) -> None:
        fields, parts, self.key = fields_of(rows, key), layout.parts_of(key), key
        start, stop = fields.pop("from", None), fields.pop("to", None)
        if window:
            fields |= {0: start, "upper": stop}
        code, kinds = _kinds(fields, len(columns_of(key)))
        covariates = [rows.columns[n] for n in dict.fromkeys(n for p in parts for n in p.columns)]
        self.index, first = distinct([code, *fields.values(), *covariates], len(rows))
        self.size = len(first)
        self.sections: list[_Section] = []
        self.empty = slice(0, 0)
        codes, starts = np.unique(code[first], return_index=True)
        for k, begin, end in zip(codes, starts, [*starts[1:], self.size]):
            span = slice(int(begin), int(end))
            if k == 0:
                self.empty = span
                continue
            chosen = rows.take(first[span])
            own = {name: values[first[span]] for name, values in fields.items()}
            self.sections += [_Section(part, span, chosen, kinds[k], own) for part in parts]

    def fill(self, theta: Array, out: Array, slopes: bool = False) -> list[_Slopes]:
        out[..., self.empty] = 0.0
        tape = []
        for section in self.sections:
            values = section.part.values(theta, section.terms)
            logs, *derivatives = section.run(values, slopes)
            out[..., section.classes, section.span] = logs
            tape.append(_Slopes(section, values, logs, derivatives))
            if derivatives and not np.isfinite(sum(np.add.reduce(d, None) for d in derivatives)):
                tape[-1].mend()
        return tape

    def pull(self, tape: list[_Slopes], shares: Array, gradient: Array) -> None:
        for record in tape:
            own = shares[record.section.classes, record.section.span]
            for c, terms, slope in record:
                pulled = (
                    np.vecdot(own, slope)[:, None] if c.design.constant else own * slope @ terms.T
                )
                np.add.at(gradient, c.index, pulled)

    def score(self, tape: list[_Slopes], shares: Array, scores: Array) -> None:
        """Adds each row's own gradient, (entries, rows), given its shares (classes, rows)."""
        for record in tape:
            span = record.section.span
            inside = (self.index >= span.start) & (self.index < span.stop)
            at = np.where(inside, self.index - span.start, 0)
            own = shares[record.section.classes] * inside
            for c, terms, slope in record:
                x = terms if c.design.constant else terms.take(at, axis=1)
                for entries, weight in zip(c.index, own * slope.take(at, axis=1)):
                    scores[entries] += weight * x

    def inform(self, tape: list[_Slopes], shares: Array, information: Array) -> None:
        """Adds the information that the experts would have if the classes were known."""
        for record in tape:
            own = shares[record.section.classes, record.section.span]
            expert, names = record.section.part.expert, list(record.section.part.expert.settings)
            latent = expert.bind(record.values).latent_information()
            entries = list(zip(map(names.index, record.section.smooth), record))
            for (m, (a, x, da)), (n, (b, z, db)) in pairs(entries, repeat=2):
                weight = own * (da * db if latent is None else latent[m, n])
                block = (weight[:, None] * x) @ np.broadcast_to(z, (len(z), own.shape[1])).T
                np.add.at(information, (a.index[:, :, None], b.index[:, None, :]), block)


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
    seen = {c: tuple(k if c >> k & 1 else None for k in range(columns)) for c in np.unique(code)}
    return code, {int(c): ("log_exactly", arguments) for c, arguments in seen.items()}
