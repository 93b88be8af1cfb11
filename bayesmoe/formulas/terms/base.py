"""What a term of a formula is: cells, basis functions, coefficients and their priors."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bayesmoe.data.columns.rows import CovariateKey, Rows
from bayesmoe.formulas.axes import Axis, Learner
from bayesmoe.formulas.expressions import ELEMENTWISE, columns_read, expression
from bayesmoe.formulas.priors import LEVEL_EFFECT, MISSING_EFFECT, POOLED_SCALE, Prior
from bayesmoe.formulas.terms.products import Cells, Dense, Encoded, product
from bayesmoe.numerics.arrays import Array, Tensor

#: Every kind of term, by the function that writes it in a formula.
TERMS: dict[str, type["Term"]] = {}
#: Every kind of term, by its name in a file.
KINDS: dict[str, type["Term"]] = {}

#: The functions that a term's argument may call. They learn nothing from the rows.
_ARGUMENT_FUNCTIONS = frozenset([*ELEMENTWISE, "I", "C"])
#: Stands in for a variance of 0, so that constant functions stay 0 when they are scaled.
_LEAST_VARIANCE = 1e-300


@dataclass(frozen=True)
class Call:
    """A term as it is written: `mo(years, "down")` has one argument and one word.

    Attributes:
        function: The function's name. That of `(1 | g)` is "|".
        arguments: The columns that it is given, or arithmetic on them.
        words, options: The constants that it is given by position, and by name.
    """

    function: str
    arguments: tuple[str, ...]
    words: tuple[Any, ...] = ()
    options: tuple[tuple[str, Any], ...] = ()

    @property
    def columns(self) -> tuple[str, ...]:
        return columns_read(self.arguments)

    def __str__(self) -> str:
        if self.function == "|":
            return f"(1 | {'/'.join(self.arguments)})"
        words = [repr(word) for word in self.words]
        options = [f"{name}={value!r}" for name, value in self.options]
        return f"{self.function}({', '.join([*self.arguments, *words, *options])})"


@dataclass(frozen=True)
class Group:
    """Consecutive coefficients of a term under one prior.

    Without a `prior` they are Normal(0, scale²), and the scale is learnt, beginning at `start`. If
    it is `uncertain`, it has the half-normal `scale_prior`. If not, the group may be absent: about
    the share `present` of the groups with its name are there, at a scale near `start`.
    A `local` group can move a few cells alone, so it is learnt only where cells hold a few claims.
    """

    name: str
    size: int
    prior: Prior | None = None
    start: float = 0.1
    uncertain: bool = False
    present: float = 0.3
    local: bool = False
    scale_prior: Prior = POOLED_SCALE


#: A group of coefficients, and the function of the cells that each multiplies, (cells, size).
type Part = tuple[Group, Array]


@dataclass(frozen=True, eq=False)
class Term:
    """One term, with what it learnt from the data. The fields of a subclass are plain JSON.

    Rows fall into the cells of its `axes`, and its effect on the cells is `basis` times its
    coefficients. A new kind names its `function`, and writes `parts`, and `learn` too unless it is
    a curve in one number. Files call the kind by its class's name, or by `stored_as`:
    `class Smooth(Term, function="s", stored_as=…)`.
    """

    label: str
    axes: tuple[Axis, ...]

    #: The fewest and the most arguments that it takes.
    arity: ClassVar[tuple[int, int]] = (1, 1)
    #: Whether it has scales to learn.
    learnt: ClassVar[bool] = True
    #: Two terms on the same cells stand for the same thing if they have one role.
    role: ClassVar[str] = "effect"
    #: Whether its effect is linear in its coefficients.
    linear: ClassVar[bool] = True
    #: Whether `summary` lists its coefficients, as it does an ordinary term's.
    listed: ClassVar[bool] = False
    #: The name of its kind in a file.
    stored_name: ClassVar[str]

    def __init_subclass__(cls, function: str | None = None, stored_as: str | None = None) -> None:
        cls.stored_name = stored_as or cls.__name__
        KINDS[cls.stored_name] = cls
        if function:
            TERMS[function] = cls

    @classmethod
    def check(cls, call: Call) -> None:
        """Raises `ValueError` unless the call is well formed."""
        fewest, most = cls.arity
        if not fewest <= len(call.arguments) <= most:
            count = fewest if fewest == most else f"{fewest} to {most}"
            noun = "columns" if most > 1 else "column"
            raise ValueError(f"{call} takes {count} {noun}")
        if len(set(call.arguments)) < len(call.arguments):
            raise ValueError(f"{call} names a column twice")
        for argument in map(expression, call.arguments):
            if not argument.columns or not argument.functions <= _ARGUMENT_FUNCTIONS:
                raise ValueError(f"{call} takes columns, or arithmetic on them")
        cls.check_options(call)

    @classmethod
    def check_options(cls, call: Call) -> None:
        """Raises `ValueError` unless the call's words and options are ones that it takes."""
        if call.words or call.options:
            raise ValueError(f"{call} takes only columns: it has no settings to tune")

    @classmethod
    def learn(cls, call: Call, data: Learner) -> Sequence["Term"]:
        """The terms that a call stands for on these rows.

        By default that is one term, whose one axis is the bands of the number that it is given.
        """
        return [cls(str(call), (data.bands(call.arguments[0], call),))]

    def parts(self) -> list[Part]:
        """Each `Group` of coefficients with its functions, (cells, size). See `over_bands`."""
        raise NotImplementedError

    @cached_property
    def groups(self) -> list[Group]:
        """The groups of its coefficients, in order. Empty ones are left out."""
        return [group for group, _ in self.parts() if group.size]

    @cached_property
    def size(self) -> int:
        """The number of coefficients."""
        return sum(group.size for group in self.groups)

    @cached_property
    def basis(self) -> Array | None:
        """Its functions, (cells, size), or `None` where each cell's effect is its coefficient."""
        return np.hstack([functions for _, functions in self.parts()])

    @property
    def names(self) -> list[str]:
        """The name of each coefficient."""
        return [
            f"{self.label}[{group.name} {number}]"
            for group in self.groups
            for number in range(group.size)
        ]

    @property
    def sketch(self) -> int:
        """How many of its first coefficients stand in for it while the classes are searched."""
        return 0

    @property
    def level(self) -> float:
        """Its mean over the fitted rows when its coefficients are 0."""
        return 0.0

    @property
    def columns(self) -> tuple[str, ...]:
        """The data's columns that it reads."""
        return tuple(dict.fromkeys(name for axis in self.axes for name in axis.columns))

    @property
    def keys(self) -> tuple[CovariateKey, ...]:
        """The covariates of `Rows` that it reads."""
        return tuple(axis.key for axis in self.axes)

    @property
    def cell_count(self) -> int:
        """The number of cells."""
        return self.axes[0].size

    def cells(self, rows: Rows) -> Array:
        """Each row's cell."""
        return rows.covariates[self.axes[0].key]

    def cell_labels(self) -> pd.Index:
        """What each cell holds, for tables and plots."""
        return self.axes[0].labels

    def encode(self, rows: Rows) -> Encoded:
        """The term on these rows, ready for its products."""
        return Cells(self, self.cells(rows).astype(np.int32, copy=False))

    def effects(self, coefficients: Array) -> Array:
        """Its effect on each cell, (…, cells), for coefficients (…, size)."""
        return coefficients if self.basis is None else product(coefficients, self.basis.T)

    def symbolic_effects(self, coefficients: Tensor) -> Tensor:
        """`effects` in PyTensor."""
        return coefficients if self.basis is None else coefficients @ self.basis.T

    def symbolic_on_rows(self, coefficients: Tensor, cells: Tensor, unit: float) -> Tensor:
        """Its effect in `unit`s on the rows that have these `cells`, (sets or 1, rows)."""
        return unit * self.symbolic_effects(coefficients)[:, cells]

    def jacobian(self, coefficients: Array) -> Array:
        """The derivative of `effects` at coefficients (sets, size), (sets, cells, sets × size).

        Only a term that is not `linear` needs it. One set's effect may depend on the other sets.
        """
        raise NotImplementedError

    def gate_loading(self, classes: int) -> Array | None:
        """How its sets of coefficients move a gate's logits, (classes, sets).

        These are Helmert's contrasts, which are orthonormal and so treat all classes alike: set r
        compares the first r classes with the next. `None` is a set for each class.
        """
        r = np.arange(1, classes)
        position = np.arange(classes)[:, None]
        contrasts = np.select([position < r, position == r], [1, -r], 0)
        return contrasts / np.sqrt(r * (r + 1))

    def _fields(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def to_plain(self) -> dict[str, Any]:
        """The term as JSON, with its axes by their names."""
        axis_names = [axis.name for axis in self.axes]
        return self._fields() | {"kind": self.stored_name, "axes": axis_names}

    def __getstate__(self) -> dict[str, Any]:
        """A pickle leaves out what is cached, such as the basis."""
        return self._fields()


def term_from_plain(plain: dict[str, Any], axes: dict[str, Axis]) -> Term:
    """The inverse of `Term.to_plain`, given the axes by name."""
    values = dict(plain)
    kind = KINDS[values.pop("kind")]
    values["axes"] = tuple(axes[name] for name in plain["axes"])
    return kind(**values)


@dataclass(frozen=True, eq=False)
class Sketch(Term):
    """The first few functions of `term`, as dense columns under a fixed prior."""

    term: Term

    learnt = False

    @cached_property
    def groups(self) -> list[Group]:
        first = self.term.groups[0]
        return [Group(first.name, self.term.sketch, first.prior or LEVEL_EFFECT)]

    def encode(self, rows: Rows) -> Dense:
        basis = self.term.basis
        functions = np.eye(self.size) if basis is None else basis[:, : self.size]
        return Dense(functions.T.take(self.term.cells(rows), axis=1))


def centred(functions: Array, shares: Array) -> Array:
    """Functions (cells, count), shifted to mean 0 and scaled so that their variances add up to 1.

    Means and variances are over the rows, of which each cell has one of the `shares`.
    """
    deviations = functions - shares @ functions
    total_variance = np.sum(shares @ deviations**2)
    return deviations / np.sqrt(max(total_variance, _LEAST_VARIANCE))


def waves(count: int, most: int) -> Array:
    """Cosines over `count` cells, of 1, 2, … half periods: a random walk's principal components.

    They are (cells, waves), and there are at most `most` of them, and fewer than cells.
    """
    midpoints = (np.arange(count) + 0.5) / max(count, 1)
    half_periods = np.arange(1, min(count - 1, most) + 1)
    return np.cos(np.pi * np.outer(midpoints, half_periods))


def padded(functions: Array, covered: Array) -> Array:
    """Functions of the cells of the mask `covered`, as functions of all cells: 0 elsewhere."""
    everywhere = np.zeros((len(covered), functions.shape[1]))
    everywhere[covered] = functions
    return everywhere


def with_missing_cells(parts: list[Part], known: Array, had_missing: bool) -> list[Part]:
    """Parts that cover the cells of the mask `known`, extended to those where a value is missing.

    Those cells share one more coefficient, if any fitted row fell into them.
    """
    extended = [(group, padded(functions, known)) for group, functions in parts]
    indicator = np.where(known, 0.0, 1.0)[:, None] if had_missing else np.zeros((len(known), 0))
    return [*extended, (Group("missing", indicator.shape[1], MISSING_EFFECT), indicator)]
