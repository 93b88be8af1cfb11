"""`trend(x)`: a line in time, and each period's shock about it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesmoe.data.columns.rows import Rows
from bayesmoe.errors import warn
from bayesmoe.formulas.axes import Learner, Timeline, Values
from bayesmoe.formulas.expressions import expression
from bayesmoe.formulas.priors import Prior
from bayesmoe.formulas.terms.base import Call, Group, Part, Term
from bayesmoe.formulas.terms.products import Dense
from bayesmoe.numerics.arrays import Tensor

#: Before any data, the line rises or falls by at most about 30% a period. A wider prior would let
#: the slope of a thin peril run away with its premium a few years on.
_SLOPE = Prior("Normal", mu=0, sigma=0.15)
#: The shocks' standard deviation: 7% as a rule, and seldom over 20%.
_SHOCK_SCALE = Prior("HalfNormal", sigma=0.1)
_START_SCALE = 0.03  # where that standard deviation begins, before it is learnt
_HORIZON = 10.0  # periods beyond the fitted ones, past which a time is taken for a typing error


@dataclass(frozen=True, eq=False)
class Trend(Term, function="trend"):
    """A slope for each unit of x, or for each year of a date. It goes on beyond the fitted times.

    Attributes:
        centre: The mean of the fitted times, where it adds nothing.
    """

    axes: tuple[Values]
    centre: float

    learnt = False
    listed = True
    role = "trend"

    @classmethod
    def check_options(cls, call: Call) -> None:
        super().check_options(call)
        if not expression(call.arguments[0]).bare:
            raise ValueError(f"{call} takes a column of numbers or dates as it is")

    @classmethod
    def learn(cls, call: Call, data: Learner) -> Sequence[Term]:
        (argument,) = call.arguments
        data.require_number(argument, call)
        axis = Values([argument])
        times = axis.read(data.frame, data.numbers)
        quantities = data.numbers.quantities
        (name,) = axis.columns
        quantities[name] = replace(quantities[name], horizon=_HORIZON)
        timeline = Timeline.learn(argument, times, data.weights, quantities[name].kind == "date")
        if np.ptp(times) == 0:
            warn(f"{name} has one value in the fitted rows, so {call} rests on its prior alone.")
        centre = float(np.average(times, weights=data.weights))
        return [cls(str(call), (axis,), centre), Shocks(f"shocks({argument})", (timeline,))]

    @cached_property
    def groups(self) -> list[Group]:
        return [Group("slope", 1, _SLOPE)]

    @property
    def names(self) -> list[str]:
        return [self.label]

    @property
    def sketch(self) -> int:
        return 1

    def encode(self, rows: Rows) -> Dense:
        return Dense(self.cells(rows)[None] - self.centre)

    def symbolic_on_rows(self, coefficients: Tensor, cells: Tensor, unit: float) -> Tensor:
        return unit * coefficients * (cells - self.centre)


@dataclass(frozen=True, eq=False)
class Shocks(Term):
    """What moves a whole book in one period, such as its weather. Each is Normal(0, scale²).

    No row informs a period to come, so each draw of a posterior has a shock of its own for it.
    """

    axes: tuple[Timeline]

    role = "shock"

    @property
    def names(self) -> list[str]:
        return [f"{self.label}[{period}]" for period in self.cell_labels()]

    def parts(self) -> list[Part]:
        count = self.cell_count
        group = Group(
            "periods", count, start=_START_SCALE, uncertain=True, scale_prior=_SHOCK_SCALE
        )
        return [(group, np.eye(count))]
