"""`offset(x)`: added to the linear predictor as it is."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesmoe.data.columns.rows import Rows
from bayesmoe.formulas.axes import Learner, Values
from bayesmoe.formulas.terms.base import Call, Part, Term
from bayesmoe.formulas.terms.products import Dense
from bayesmoe.numerics.arrays import Array, Tensor


@dataclass(frozen=True, eq=False)
class Offset(Term, function="offset"):
    """It has no coefficient. In a gate, it adds to the log odds of each class against the last.

    Attributes:
        mean: Its mean over the fitted rows, which the intercept's prior allows for.
    """

    mean: float

    learnt = False

    @classmethod
    def learn(cls, call: Call, data: Learner) -> Sequence[Term]:
        data.require_number(call.arguments[0], call)
        axis = Values(list(call.arguments))
        mean = np.average(axis.read(data.frame, data.numbers), weights=data.weights)
        return [cls(str(call), (axis,), float(mean))]

    def parts(self) -> list[Part]:
        return []

    def encode(self, rows: Rows) -> Dense:
        no_functions = np.zeros((0, len(rows)))
        return Dense(no_functions, shift=rows.covariates[self.axes[0].key])

    def symbolic_on_rows(self, coefficients: Tensor, cells: Tensor, unit: float) -> Tensor:
        return cells[None]  # its axis holds its values

    @property
    def level(self) -> float:
        return self.mean

    def gate_loading(self, classes: int) -> Array:
        loading = np.ones((classes, 1))
        loading[-1] = 0.0
        return loading
