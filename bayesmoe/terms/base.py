"""What a term of a formula is: cells, coefficients under priors, and products with the rows."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array
from bayesmoe.data.rows import CovariateKey, Rows
from bayesmoe.priors import Prior
from bayesmoe.terms.axes import Axis, Learner
from bayesmoe.terms.expressions import ELEMENTWISE, expression
from bayesmoe.terms.products import Cells, Encoded, product

#: Every kind of term by the function that writes it in a formula, and by its name in a file.
TERMS: dict[str, type["Term"]] = {}
KINDS: dict[str, type["Term"]] = {}


@dataclass(frozen=True)
class Call:
    """A term as it is written: `mo(years, "down")` has one argument and one word."""

    function: str
    arguments: tuple[str, ...]
    words: tuple[Any, ...] = ()
    options: tuple[tuple[str, Any], ...] = ()

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that it reads."""
        return tuple(dict.fromkeys(n for own in self.arguments for n in expression(own).columns))

    def __str__(self) -> str:
        if self.function == "|":
            return f"(1 | {'/'.join(self.arguments)})"
        rest = [*map(repr, self.words), *(f"{name}={value!r}" for name, value in self.options)]
        return f"{self.function}({', '.join([*self.arguments, *rest])})"


@dataclass(frozen=True)
class Group:
    """Consecutive coefficients of a term under one prior.

    Without a `prior` they are Normal(0, scale²). The scale is then learnt from the evidence,
    beginning at `start`, and if it is `uncertain` the posterior samples it too.
    """

    name: str
    size: int
    prior: Prior | None = None
    start: float = 0.1
    uncertain: bool = False


@dataclass(frozen=True, eq=False)
class Term:
    """One term, with what it learnt from the data. A subclass's own fields are plain JSON.

    Rows fall into the cells of its `axes`, and its effect on the cells is `basis` times its
    coefficients. A new kind writes `learn` and `parts`, and names its `function`.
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

    def __init_subclass__(cls, function: str | None = None) -> None:
        KINDS[cls.__name__] = cls
        TERMS.update({function: cls} if function else {})

    @classmethod
    def check(cls, call: Call) -> None:
        """Raises `ValueError` unless the call is well formed."""
        fewest, most = cls.arity
        if not fewest <= len(call.arguments) <= most:
            count = fewest if fewest == most else f"{fewest} to {most}"
            raise ValueError(f"{call} takes {count} column{'s' * (most > 1)}")
        if len(set(call.arguments)) < len(call.arguments):
            raise ValueError(f"{call} names a column twice")
        for own in map(expression, call.arguments):
            if not own.columns or own.functions - {*ELEMENTWISE, "I", "C"}:
                raise ValueError(f"{call} takes columns, or arithmetic on them")
        cls.check_options(call)

    @classmethod
    def check_options(cls, call: Call) -> None:
        """The same for what is not a column."""
        if call.words or call.options:
            raise ValueError(f"{call} takes only columns: it has no settings to tune")

    @classmethod
    def learn(cls, call: Call, data: Learner) -> Sequence["Term"]:
        """The terms that a call stands for on these rows."""
        raise NotImplementedError

    def parts(self) -> list[tuple[Group, Array]]:
        """Each group of coefficients with its functions, (cells, coefficients)."""
        raise NotImplementedError

    @cached_property
    def groups(self) -> list[Group]:
        """Its coefficients, in order."""
        return [group for group, _ in self.parts() if group.size]

    @cached_property
    def size(self) -> int:
        """The number of coefficients."""
        return sum(group.size for group in self.groups)

    @cached_property
    def basis(self) -> Array | None:
        """(cells, coefficients), or `None` where each cell's effect is its coefficient."""
        return np.hstack([functions for _, functions in self.parts()])

    @property
    def names(self) -> list[str]:
        """The name of each coefficient."""
        return [f"{self.label}[{g.name} {k}]" for g in self.groups for k in range(g.size)]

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
        """The columns of `Rows` that it reads."""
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

    def symbolic_effects(self, coefficients: Any) -> Any:
        """The same for a tensor."""
        return coefficients if self.basis is None else coefficients @ self.basis.T

    def jacobian(self, coefficients: Array) -> Array | None:
        """The derivative of `effects` at one set of coefficients, in the form of `basis`."""
        return self.basis

    def gate_loading(self, classes: int) -> Array | None:
        """How its sets of coefficients move a gate's logits, (classes, sets).

        These orthonormal contrasts treat all classes alike. `None` is a set for each class.
        """
        rank = np.arange(1, classes)
        below = np.arange(classes)[:, None] - rank
        return np.where(below < 0, 1, np.where(below == 0, -rank, 0)) / np.sqrt(rank * (rank + 1))

    def to_plain(self) -> dict[str, Any]:
        """The term as JSON, with its axes by their keys."""
        own = {field.name: getattr(self, field.name) for field in fields(self)}
        return own | {"kind": type(self).__name__, "axes": [axis.name for axis in self.axes]}

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


def term_from_plain(plain: dict[str, Any], axes: dict[str, Axis]) -> Term:
    """The inverse of `Term.to_plain`."""
    own: dict[str, Any] = plain | {"axes": tuple(axes[name] for name in plain["axes"])}
    return KINDS[own.pop("kind")](**own)


def centred(functions: Array, shares: Array) -> Array:
    """Functions (cells, count) with mean 0 over the rows, whose variances add up to 1."""
    functions = functions - shares @ functions
    return functions / np.sqrt(max(np.sum(shares @ functions**2), 1e-300))
