"""A learnt term's stand-in while the classes are searched."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesmoe.data.columns.rows import Rows
from bayesmoe.formulas.priors import LEVEL_EFFECT
from bayesmoe.formulas.terms.base import Group, Term
from bayesmoe.formulas.terms.products import Dense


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
