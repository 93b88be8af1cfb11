"""Reading tables off a model, by varying a reference policy one table at a time.

Each table holds what its columns do to the log rate, less what the tables of fewer of them hold.
For a log-linear model, the tables together are then the model.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from bayesmoe.errors import already_checked
from bayesmoe.forecasts.draws import Draws
from bayesmoe.numerics.arrays import Array
from bayesmoe.ratemaking.pricing.policies import Prober
from bayesmoe.ratemaking.pricing.rating_columns import RatingColumn
from bayesmoe.tariffs.schedule import PerilSchedule
from bayesmoe.tariffs.tables import Curve, Quotes, Table, TableLayout

#: Where a curve is matched to the model, as shares of the way across a band: Chebyshev's points.
_NODES = (1 - np.cos(np.pi * (np.arange(5) + 0.5) / 5)) / 2
_HIGHEST_DEGREE = 3  # that of a cubic spline's pieces
_MOST_CURVED_SIDES = 2  # each more multiplies the terms by four, and the nodes by five
#: A curve is as simple as it can be while it stays this close to the model, in the logarithm.
EXACTLY, ROUGHLY = 1e-9, 2e-3


@dataclass(frozen=True, eq=False)
class TableLogs:
    """The logarithms of a tariff's numbers. Each array has the tariff's own, and then each draw's.

    Attributes:
        tables: Each one's relativities, (1 + draws, rows).
        base: The base rate, (1 + draws, 1).
    """

    tables: list[Array]
    base: Array

    def at(self, rows: list[Array]) -> Array:
        """The tariff's own log rates, for policies that lie in these rows of each table."""
        return self.base[0] + sum(values[0, at] for values, at in zip(self.tables, rows))


@dataclass(frozen=True, eq=False)
class TableReader:
    """Reads tables of some `columns` around the reference of a `prober`."""

    columns: Mapping[str, RatingColumn]
    prober: Prober

    def _typical(self, rows: TableLayout) -> dict[str, Array]:
        """For each of a table's columns, a level or a number in each of its rows."""
        return {
            factor.column: self.columns[factor.column].typical_of(factor)[of_factor]
            for factor, of_factor in zip(rows.factors, rows.combinations.T)
        }

    def values(self, rows: TableLayout) -> dict[str, Array]:
        """The typical values of a table's rows, as a table of policies holds them."""
        return self._as_columns(self._typical(rows))

    def _as_columns(self, typical: Mapping[str, Array]) -> dict[str, Array]:
        return {name: self.columns[name].as_column(values) for name, values in typical.items()}

    @already_checked()
    def logs(self, layouts: list[TableLayout], draws: Draws | None = None) -> TableLogs:
        """The tables of the mode; or of the mean over some `draws`, and of each.

        A table must come after those of fewer of its columns.
        """
        base = self.prober.logs(self.prober.reference, draws)
        found: list[Array] = []
        for rows in layouts:
            policies = self.prober.policies(self.values(rows))
            quotes = Quotes(policies)
            logs = self.prober.logs(policies, draws) - base
            for earlier, of_earlier in zip(layouts, found):
                if set(earlier.columns) < set(rows.columns):
                    logs -= of_earlier[:, earlier.rows(quotes)]
            found.append(np.nan_to_num(logs))
        return TableLogs(found, base)

    @already_checked()
    def schedule(self, layouts: list[TableLayout], is_log_linear: bool) -> PerilSchedule:
        """The mode's tables, with a curve wherever the model moves inside a row."""
        logs = self.logs(layouts)
        tables: list[Table] = []
        for rows, of_rows in zip(layouts, logs.tables):
            within = [table for table in tables if set(table.layout.columns) < set(rows.columns)]
            tables.append(Table(rows, np.exp(of_rows[0]), self._curve(rows, within, is_log_linear)))
        return PerilSchedule(
            float(np.exp(logs.base.item())), tuple(tables), self.prober.multipliers
        )

    def _curve(self, rows: TableLayout, within: list[Table], is_log_linear: bool) -> Curve | None:
        """The simplest curve through each row that holds what the tables `within` it leave.

        Tables that cannot be the model stay plain, but between the values of a single number.
        """
        tolerance = EXACTLY if is_log_linear else ROUGHLY
        sides = [
            side
            for side, column in enumerate(map(self.columns.__getitem__, rows.columns))
            if column.is_curved
            and (is_log_linear or (column.is_by_value and len(rows.factors) == 1))
        ]
        if not 0 < len(sides) <= _MOST_CURVED_SIDES:
            return None
        typical = self._typical(rows)
        names = [rows.columns[side] for side in sides]
        anchors = np.column_stack([typical[name] for name in names])
        nodes = self._nodes(rows, sides, anchors)  # (sides, nodes, rows)

        def residuals(numbers: Array) -> Array:
            repeats = numbers.shape[1]
            values = {name: np.tile(of_rows, repeats) for name, of_rows in typical.items()}
            values |= {name: of_side.ravel() for name, of_side in zip(names, numbers)}
            policies = self.prober.policies(self._as_columns(values))
            quotes = Quotes(policies)
            logs = self.prober.logs(policies)[0]
            logs = logs - sum(np.log(table.of_quotes(quotes)) for table in within)
            return logs.reshape(repeats, len(rows))

        rises = np.nan_to_num(residuals(nodes) - residuals(anchors.T[:, None]))
        if np.abs(rises).max() <= tolerance:
            return None
        may_be_logarithmic = [
            column.numbers[0] > 0 and column.factor.quantity.kind == "number"
            for column in map(self.columns.__getitem__, names)
        ]
        return _simplest_curve(sides, may_be_logarithmic, anchors, nodes, rises, tolerance)

    def _nodes(self, rows: TableLayout, sides: list[int], anchors: Array) -> Array:
        """Points across each row, in its part of the fitted range, as (sides, nodes, rows)."""
        shares = np.array(list(product(_NODES, repeat=len(sides)))).T
        nodes = []
        for position, side in enumerate(sides):
            factor = rows.factors[side]
            numbers = self.columns[factor.column].numbers
            ends = np.clip([-np.inf, *factor.cuts, np.inf], numbers[0], numbers[-1])
            bands = np.minimum(rows.combinations[:, side], factor.listed - 1)
            across = ends[bands] + np.outer(shares[position], np.diff(ends)[bands])
            is_empty = np.isnan(anchors[:, position]) | (np.diff(ends)[bands] == 0)
            nodes.append(np.where(is_empty, anchors[:, position], across))
        return np.array(nodes)


def _simplest_curve(
    sides: list[int],
    may_be_logarithmic: list[bool],
    anchors: Array,
    nodes: Array,
    rises: Array,
    tolerance: float,
) -> Curve:
    """The curve of least degree that gives the `rises` at the nodes, or else the closest."""
    scales = list(product(*([False, True] if may else [False] for may in may_be_logarithmic)))
    # A missing value's row has no anchor, and no slope. Any positive number stands in for one.
    known_anchors = np.nan_to_num(anchors, nan=1.0)
    no_limits: list[list[float] | None] = [None] * len(sides)
    closest: tuple[float, Curve] | None = None
    for degree, logarithmic in product(range(1, _HIGHEST_DEGREE + 1), scales):
        powers = np.array(list(product(range(degree + 1), repeat=len(sides)))[1:])
        shape = Curve(sides, list(logarithmic), known_anchors, powers, np.empty(0), no_limits)
        terms = shape.terms(list(nodes), np.arange(len(anchors))).T  # (rows, nodes, terms)
        units = np.abs(terms).max(1, keepdims=True) + np.finfo(float).tiny
        scaled = np.linalg.pinv(terms / units) @ rises.T[..., None]
        scaled[np.abs(scaled) < EXACTLY / 1000] = 0.0  # only rounding
        error = np.abs((terms / units @ scaled)[..., 0] - rises.T).max()
        slopes = scaled[..., 0] / units[:, 0]
        is_used = slopes.any(0)
        curve = replace(shape, powers=powers[is_used], slopes=slopes[:, is_used])
        if error <= tolerance:
            return curve
        if closest is None or error < closest[0]:
            closest = error, curve
    assert closest is not None
    return closest[1]
