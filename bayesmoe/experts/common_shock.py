"""The integral over the component that joint gamma amounts share.

It is log ∫₀¹ v^(shock − 1) e^(tilt · v) Πₖ (gapₖ + 1 − v)^powerₖ dv, with a gap and a power for
each column k. The compiled functions take many such integrals, called elements, at once:
`inputs` has the rows (shock, tilt, *gaps, *powers) and a column for each element. `out` has the
value's row, and then a row for the derivative in each input.
"""

import numba
import numpy as np
import pytensor.tensor as pt

from bayesmoe.experts.program import Primitive
from bayesmoe.experts.quadrature import UnitNodes, unit_nodes
from bayesmoe.numerics.arrays import Array, Tensor
from bayesmoe.numerics.compiling import cached
from bayesmoe.numerics.vectorised import exp, log

#: The rows of `inputs`. The powers follow the gaps.
_SHOCK, _TILT, _GAPS = range(3)
#: The rows of `nodes`. From `_LOG_GAPS` on there is room for each column's log(gap + 1 − v).
_LOG_V, _V, _LOG_COMPLEMENT, _COMPLEMENT, _LOG_WEIGHT, _ONE, _LOG_GAPS = range(7)

#: An element is out of range if its peak is sharper than the first, or if it falls off at an end
#: by a power below the second.
_SHARPEST = 1e6
_LEAST_POWER = 1e-290
_OUT_OF_RANGE = -1
#: The levels of difficulty up to `_SHARPEST`, each e² sharper than the last.
_SHARPNESSES = 7
#: Elements with features nearer to v = 1 than 1 / this have as many levels again, to themselves.
_FAR_REACH = 1e4
#: The measures of difficulty that `_grade` keeps.
_MEASURES = 5
#: Every fourth node comes near enough to the peak to keep exp in range.
_PEAK_STRIDE = 4
#: The log of a node's mass, over the peak's, below which it counts as 0.
_LOG_NEGLIGIBLE = -100.0

_kernel = cached(allocates=False, nogil=True, error_model="numpy", fastmath={"contract"})


@cached(allocates=False, fastmath={"reassoc", "contract"})
def _weighted_sum(mass: Array, nodes: Array, row: int) -> float:
    total = 0.0
    for node in range(len(mass)):
        total += mass[node] * nodes[row, node]
    return total


@numba.njit(inline="always")
def _column_count(inputs: Array) -> int:
    return (len(inputs) - _GAPS) // 2


@_kernel
def _grade(inputs: Array, levels: Array, hardest: Array, out: Array) -> None:
    """Sort elements into `levels` of difficulty, which share the nodes that their hardest needs.

    `hardest`, (levels, 5), gets the largest of these in each: the peak's sharpness; the reach
    towards 0 and towards 1, as the odds out to which the integrand has features; and 1 over the
    power by which it falls off at 0 and at 1. An element out of range gets NaN in `out`.
    """
    columns = _column_count(inputs)
    for element in range(len(levels)):
        shock = inputs[_SHOCK, element]
        tilt = inputs[_TILT, element]
        left_reach = 1.0
        right_reach = 1 + shock + tilt
        right_power = 1.0
        sum_of_inputs = shock + tilt
        for column in range(columns):
            gap = inputs[_GAPS + column, element]
            power = inputs[_GAPS + columns + column, element]
            left_reach += abs(power)
            sum_of_inputs = sum_of_inputs + gap + power
            if gap == 0:
                right_power += power
            else:
                right_reach = max(right_reach, 1 / gap)
        sharpness = min(left_reach, shock + tilt)
        falls_off = min(shock, right_power) > _LEAST_POWER
        if np.isfinite(sum_of_inputs) and 0 <= sharpness < _SHARPEST and falls_off:
            level = int(log(1 + sharpness / 4) / 2)
            if right_reach > _FAR_REACH:
                level += _SHARPNESSES
            levels[element] = level
            measures = (sharpness, left_reach, right_reach, 1 / shock, 1 / right_power)
            for position, measure in enumerate(measures):
                hardest[level, position] = max(hardest[level, position], measure)
        else:
            levels[element] = _OUT_OF_RANGE
            for row in range(len(out)):
                out[row, element] = np.nan


@numba.njit(inline="always")
def _fill_log_mass(inputs: Array, element: int, nodes: Array, mass: Array) -> None:
    """Write the log of each node's term into `mass`, and each log(gap + 1 − v) into `nodes`."""
    columns = _column_count(inputs)
    shock = inputs[_SHOCK, element]
    tilt = inputs[_TILT, element]
    right_power = 1.0
    for column in range(columns):
        if inputs[_GAPS + column, element] == 0:
            right_power += inputs[_GAPS + columns + column, element]
    for node in range(len(mass)):
        mass[node] = (
            shock * nodes[_LOG_V, node]
            + tilt * nodes[_V, node]
            + right_power * nodes[_LOG_COMPLEMENT, node]
            + nodes[_LOG_WEIGHT, node]
        )
    for column in range(columns):
        gap = inputs[_GAPS + column, element]
        power = inputs[_GAPS + columns + column, element]
        if gap > 0:
            for node in range(len(mass)):
                nodes[_LOG_GAPS + column, node] = log(gap + nodes[_COMPLEMENT, node])
            for node in range(len(mass)):
                mass[node] += power * nodes[_LOG_GAPS + column, node]


@numba.njit(inline="always")
def _exponentiate(mass: Array) -> float:
    """Turn logs into masses relative to about the largest, and return the log of that."""
    peak = mass[0]
    for node in range(0, len(mass), _PEAK_STRIDE):
        peak = max(peak, mass[node])
    for node in range(len(mass)):
        mass[node] = exp(mass[node] - peak, _LOG_NEGLIGIBLE)
    return peak


@numba.njit(inline="always")
def _fill_slopes(
    inputs: Array, element: int, nodes: Array, mass: Array, scale: float, out: Array
) -> None:
    """Write the element's derivatives, which are means under `mass` × `scale`, into `out`."""
    columns = _column_count(inputs)
    out[1 + _SHOCK, element] = scale * _weighted_sum(mass, nodes, _LOG_V)
    out[1 + _TILT, element] = scale * _weighted_sum(mass, nodes, _V)
    # The smallest column's gap is 0 unless it has been widened for a tie.
    tied = True
    for column in range(columns):
        if inputs[_GAPS + column, element] == 0:
            tied = False
    for column in range(columns):
        gap = inputs[_GAPS + column, element]
        power = inputs[_GAPS + columns + column, element]
        inverse_gaps = 0.0
        if tied:
            for node in range(len(mass)):
                inverse_gaps += mass[node] / (gap + nodes[_COMPLEMENT, node])
        out[1 + _GAPS + column, element] = scale * power * inverse_gaps
        log_row = _LOG_GAPS + column if gap > 0 else _LOG_COMPLEMENT
        out[1 + _GAPS + columns + column, element] = scale * _weighted_sum(mass, nodes, log_row)


@_kernel
def _integrate(
    inputs: Array, levels: Array, level: int, nodes: Array, mass: Array, out: Array
) -> None:
    """Fill `out` for the elements of one level. `mass` is room for a value per node."""
    for element in range(len(levels)):
        if levels[element] == level:
            _fill_log_mass(inputs, element, nodes, mass)
            peak = _exponentiate(mass)
            total = _weighted_sum(mass, nodes, _ONE)
            out[0, element] = peak + log(total)
            _fill_slopes(inputs, element, nodes, mass, 1 / total, out)


def _node_table(nodes: UnitNodes, columns: int) -> Array:
    """The nodes in the rows that `_integrate` reads."""
    table = np.ones((_LOG_GAPS + columns, len(nodes.log_v)))
    table[_LOG_V] = nodes.log_v
    table[_V] = np.exp(nodes.log_v)
    table[_LOG_COMPLEMENT] = nodes.log_complement
    table[_COMPLEMENT] = np.exp(nodes.log_complement)
    table[_LOG_WEIGHT] = nodes.log_weights
    return table


def _shock_integral(*inputs: Array) -> list[Array]:
    """The log integral and its derivatives, for (shock, tilt, *gaps, *powers) that broadcast.

    The derivatives are the E-step of the paper's EM: the expected shared component, and the
    expected logarithm of every component. Only at a tie do the gaps depend on the parameters, so
    only there are their derivatives worked out.
    """
    shape = np.broadcast(*inputs).shape
    columns = (len(inputs) - _GAPS) // 2
    stacked = np.empty((len(inputs), *shape))
    for row, values in enumerate(inputs):
        stacked[row] = values
    out = np.empty((1 + len(inputs), *shape))
    flat_inputs = stacked.reshape(len(stacked), -1)
    flat_out = out.reshape(len(out), -1)

    levels = np.empty(flat_inputs.shape[1], np.intp)
    hardest = np.zeros((2 * _SHARPNESSES, _MEASURES))
    _grade(flat_inputs, levels, hardest, flat_out)
    for level, measures in enumerate(hardest.tolist()):
        sharpness, left_reach, right_reach, left_inverse_power, right_inverse_power = measures
        if left_reach == 0:  # no element is of this level
            continue
        nodes = unit_nodes(
            sharpness,
            reach=(np.log(left_reach), np.log(right_reach)),
            powers=(1 / left_inverse_power, 1 / right_inverse_power),
        )
        mass = np.empty(len(nodes.log_v))
        _integrate(flat_inputs, levels, level, _node_table(nodes, columns), mass, flat_out)
    return list(out)


def _native_integral(shock: Tensor, tilt: Tensor, *gaps_and_powers: Tensor) -> Tensor:
    """The log integral on fixed nodes, which serve shapes from 0.02 to a few hundred."""
    nodes = unit_nodes(sharpness=150, reach=(6, 14), powers=(0.02, 0.02))
    columns = len(gaps_and_powers) // 2
    logs = shock[..., None] * nodes.log_v + tilt[..., None] * np.exp(nodes.log_v)
    logs += nodes.log_complement + nodes.log_weights
    for gap, power in zip(gaps_and_powers[:columns], gaps_and_powers[columns:]):
        apart = gap[..., None] > 0
        log_if_apart = pt.log(pt.switch(apart, gap[..., None], 1.0) + np.exp(nodes.log_complement))
        logs += power[..., None] * pt.switch(apart, log_if_apart, nodes.log_complement)
    return pt.logsumexp(logs, -1)


#: The log integral, as a function of (shock, tilt, *gaps, *powers).
log_shock_integral = Primitive(_shock_integral, native=_native_integral)
