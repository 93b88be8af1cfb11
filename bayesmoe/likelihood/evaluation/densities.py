"""An expert's log density, or log probability of an interval, on rows observed in one way."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from bayesmoe.data.columns.rows import Observations, Rows
from bayesmoe.experts import Expert
from bayesmoe.experts.program import Program, trace
from bayesmoe.likelihood.parameters.predictor import Component
from bayesmoe.likelihood.schema.observations import adjusted, given_values
from bayesmoe.numerics.arrays import Array, Tensor

#: A log density at or below this is that of a class which cannot have produced the row. Any
#: value would do that is finite and far below every log density that matters.
_IMPOSSIBLE = -1e100

#: The code of a row that says nothing, whose factor is 1.
NOTHING = 0
_EXACTLY = 4

# Positions in a row's values followed by its upper end.
_LOWER = 0
_UPPER = -1


@dataclass(frozen=True)
class ObservationKind:
    """One way in which a row can be observed, such as exactly or censored on the right.

    Attributes:
        method: The method of `Expert` that gives its log density or log probability.
        arguments: For each argument of that method, its position in the row's values followed by
            its upper end. It is `None` for a missing column of a joint response.
    """

    method: str
    arguments: tuple[int | None, ...]


#: The other codes of an interval are 1 for a finite lower end, plus 2 for a finite upper end.
_INTERVAL_KINDS = {
    1: ObservationKind("log_at_least", (_LOWER,)),
    2: ObservationKind("log_at_most", (_UPPER,)),
    3: ObservationKind("log_between", (_LOWER, _UPPER)),
    _EXACTLY: ObservationKind("log_exactly", (_LOWER,)),
}


def observation_kinds(seen: Observations) -> tuple[Array, dict[int, ObservationKind]]:
    """A code for how each row was observed, and the kind that each code stands for."""
    if seen.upper is not None:
        low = seen.values[0]
        finite_ends = np.isfinite(low) + 2 * np.isfinite(seen.upper)
        return np.where(low == seen.upper, _EXACTLY, finite_ends), _INTERVAL_KINDS

    # Each column has a bit of the code, which is set where its value is known.
    first, *rest = (~np.isnan(values) * 2**column for column, values in enumerate(seen.values))
    codes = sum(rest, first)
    columns = range(len(seen.values))
    kinds = {}
    for code in np.flatnonzero(np.bincount(codes)).tolist():
        known = tuple(column if code & 2**column else None for column in columns)
        kinds[code] = ObservationKind("log_exactly", known)
    return codes, kinds


@dataclass(frozen=True)
class _DensityRecipe:
    """All that decides the graph of a density, so that tables with one recipe share a program.

    The program's data are the kind's arguments, the exposure, the number of claims, and then the
    given parameters, as far as there are any.
    """

    expert: Expert  # without the values of its parameters
    kind: ObservationKind
    exposed: bool
    averaged: bool
    given: tuple[str, ...]  # the parameters that come from columns

    def graph(self, data: list[Tensor], parameters: list[Tensor]) -> Tensor:
        """The log density, from the program's data and a tensor for each parameter."""
        remaining = iter(data)
        arguments = [None if at is None else next(remaining) for at in self.kind.arguments]
        exposure = next(remaining) if self.exposed else None
        averaged = next(remaining) if self.averaged else None
        settings = dict(zip(self.expert.settings, parameters)) | dict(zip(self.given, remaining))
        conditions = Observations(exposure=exposure, averaged=averaged)
        expert = adjusted(self.expert.bind(settings), conditions)
        return getattr(expert, self.kind.method)(*arguments)


@cache
def _program(recipe: _DensityRecipe, data_count: int, differentiated: tuple[str, ...]) -> Program:
    """The program of a log density, and of its derivatives in some parameters."""
    names = list(recipe.expert.settings)
    positions = [names.index(name) for name in differentiated]
    return trace(recipe.graph, data_count, len(names), positions)


class ComponentDensity:
    """One component's log factors on a stretch of a table, where all rows are of one kind.

    Attributes:
        span: The stretch of the table's distinct rows.
        classes: Indexes the component's classes among all. It is a slice if it can be.
        encoded: Each estimated parameter's terms on these rows.
        smooth: The estimated parameters that have a derivative: all but the integers.
    """

    def __init__(
        self,
        component: Component,
        span: slice,
        rows: Rows,
        kind: ObservationKind,
        seen: Observations,
    ) -> None:
        self.component = component
        self.span = span
        self.encoded = component.encode(rows)
        classes = component.classes
        consecutive = np.all(np.diff(classes) == 1)
        self.classes = slice(classes[0], classes[-1] + 1) if consecutive else classes
        self.smooth = {
            name: predictor for name, predictor in component.free.items() if not predictor.integer
        }
        self._shape = (len(classes), span.stop - span.start)

        given = given_values(component.expert, seen)
        ends = seen.values if seen.upper is None else (*seen.values, seen.upper)
        self._data = [ends[at] for at in kind.arguments if at is not None]
        self._data += [array for array in (seen.exposure, seen.averaged) if array is not None]
        self._data += given.values()
        self._recipe = _DensityRecipe(
            component.expert.blank(),
            kind,
            exposed=seen.exposure is not None,
            averaged=seen.averaged is not None,
            given=tuple(given),
        )
        # With and without derivatives: the program, and what it worked out from the data alone.
        self._bound: dict[bool, tuple[Program, list[Array]]] = {}

    def __getstate__(self) -> dict[str, Any]:
        """Leaves out the programs, which the process that unpickles it makes again."""
        return vars(self) | {"_bound": {}}

    def logs(self, values: dict[str, Array]) -> Array:
        """The log factors (…, classes, rows), at these values of the estimated parameters."""
        return self._run(values, slopes=False)[0]

    def derivatives(self, values: dict[str, Array], sign: float) -> tuple[Array, list[Array]]:
        """The log factors, and `sign` times their derivative in each `smooth` parameter.

        A derivative is (classes, rows), and is in the parameter's linear predictor per unit of θ.
        """
        logs, *slopes = self._run(values, slopes=True)
        if slopes and not np.isfinite(sum(np.add.reduce(slope, None) for slope in slopes)):
            slopes = self._finite_slopes(values, logs, slopes)
        chained = []
        for (name, predictor), slope in zip(self.smooth.items(), slopes):
            factor = predictor.link.slope(values[name])
            scale = sign * predictor.unit
            if scale != 1:
                factor = scale * factor
            slope = slope * factor
            if slope.shape != self._shape:
                slope = np.broadcast_to(slope, self._shape)
            chained.append(slope)
        return logs, chained

    def _finite_slopes(
        self, values: dict[str, Array], logs: Array, slopes: list[Array]
    ) -> list[Array]:
        """The slopes without the NaNs that impossible classes and dead branches left in them."""
        possible = logs > _IMPOSSIBLE
        slopes = [np.where(possible, slope, 0.0) for slope in slopes]
        if all(np.isfinite(slope).all() for slope in slopes):
            return slopes
        slopes = self._run(values, slopes=True, careful=True)[1:]
        return [np.where(possible, slope, 0.0) for slope in slopes]

    def _run(self, values: dict[str, Array], slopes: bool, careful: bool = False) -> list[Array]:
        """The log factors, and with `slopes` their derivative in each `smooth` parameter itself."""
        if slopes not in self._bound:
            differentiated = tuple(self.smooth) if slopes else ()
            program = _program(self._recipe, len(self._data), differentiated)
            self._bound[slopes] = program, program.bind(self._data)
        program, state = self._bound[slopes]
        settings = self.component.expert.settings
        parameters = [values.get(name, setting) for name, setting in settings.items()]
        return program.run(state, parameters, careful)
