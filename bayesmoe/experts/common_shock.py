"""The integral over the component that joint gamma amounts share."""

import numpy as np
import pytensor.tensor as pt

from bayesmoe.arrays import Array, Tensor
from bayesmoe.experts.program import Primitive
from bayesmoe.experts.quadrature import unit_nodes
from bayesmoe.vectorised import cached, exp, log

_SHARPEST = 1e6
_SHARPNESSES = 7  # levels up to that, each e² sharper than the last


@cached(fastmath={"reassoc", "contract"}, _nrt=False)
def _weigh(mass: Array, values: Array, row: int) -> float:
    total = 0.0
    for n in range(len(mass)):
        total += mass[n] * values[row, n]
    return total


@cached(nogil=True, error_model="numpy", fastmath={"contract"}, _nrt=False)
def _grade(inputs: Array, levels: Array, hardest: Array, out: Array) -> None:
    """Sorts elements into levels of difficulty, which share the nodes that their hardest needs.

    Columns of `hardest`: the largest sharpness, pull, reach, and inverse power at each end.
    An element past the integral's range gets level −1, and NaN in `out`.
    """
    size = len(inputs) // 2 - 1
    for e in range(len(levels)):
        shock, tilt, pull, end = inputs[0, e], inputs[1, e], 1.0, 1.0
        reach, total = 1 + shock + tilt, shock + tilt
        for k in range(size):
            gap, power = inputs[2 + k, e], inputs[2 + size + k, e]
            pull, total = pull + abs(power), total + gap + power
            end, reach = (end + power, reach) if gap == 0 else (end, max(reach, 1 / gap))
        sharpness = min(pull, shock + tilt)
        if np.isfinite(total) and 0 <= sharpness < _SHARPEST and min(shock, end) > 1e-290:
            levels[e] = level = int(log(1 + sharpness / 4) / 2) + _SHARPNESSES * (reach > 1e4)
            for k, value in enumerate((sharpness, pull, reach, 1 / shock, 1 / end)):
                hardest[level, k] = max(hardest[level, k], value)
        else:
            levels[e] = -1
            for k in range(len(out)):
                out[k, e] = np.nan


@cached(nogil=True, error_model="numpy", fastmath={"contract"}, _nrt=False)
def _integrate(
    inputs: Array, levels: Array, level: int, nodes: Array, mass: Array, out: Array
) -> None:
    """Fills `out` for the elements of one level.

    Rows of `nodes`: log v, v, log(1 − v), 1 − v, log weight, 1, and room for each log(gap + 1 − v).
    """
    size, count = len(inputs) // 2 - 1, len(mass)
    for e in range(len(levels)):
        if levels[e] != level:
            continue
        shock, tilt, end, tied = inputs[0, e], inputs[1, e], 1.0, True
        for k in range(size):
            if inputs[2 + k, e] == 0:
                end, tied = end + inputs[2 + size + k, e], False
        for n in range(count):
            mass[n] = shock * nodes[0, n] + tilt * nodes[1, n] + end * nodes[2, n] + nodes[4, n]
        for k in range(size):
            gap, power = inputs[2 + k, e], inputs[2 + size + k, e]
            if gap > 0:
                for n in range(count):
                    nodes[6 + k, n] = log(gap + nodes[3, n])
                for n in range(count):
                    mass[n] += power * nodes[6 + k, n]
        top = mass[0]
        for n in range(0, count, 4):  # near enough to the peak to keep exp in range
            top = max(top, mass[n])
        for n in range(count):
            mass[n] = exp(mass[n] - top, -100.0)
        total = _weigh(mass, nodes, 5)
        out[0, e], scale = top + log(total), 1 / total
        out[1, e], out[2, e] = scale * _weigh(mass, nodes, 0), scale * _weigh(mass, nodes, 1)
        for k in range(size):
            gap, slope = inputs[2 + k, e], 0.0
            for n in range(count if tied else 0):
                slope += mass[n] / (gap + nodes[3, n])
            out[3 + k, e] = scale * inputs[2 + size + k, e] * slope
            out[3 + size + k, e] = scale * _weigh(mass, nodes, 6 + k if gap > 0 else 2)


def _shock_integral(*inputs: Array) -> list[Array]:
    """log ∫₀¹ v^(shock − 1) e^(tilt · v) Πₖ (gapₖ + 1 − v)^powerₖ dv, and its derivatives.

    Takes (shock, tilt, *gaps, *powers). The derivatives are the E-step of the paper's EM: the
    expected shared component, and the expected logarithm of every component. Only at a tie do the
    gaps depend on the parameters, so only there are their derivatives worked out.
    """
    shape, size = np.broadcast(*inputs).shape, len(inputs) // 2 - 1
    stacked, out = np.empty((len(inputs), *shape)), np.empty((1 + len(inputs), *shape))
    for k, values in enumerate(inputs):
        stacked[k] = values
    flat, results = stacked.reshape(len(stacked), -1), out.reshape(len(out), -1)
    levels, hardest = np.empty(flat.shape[1], np.intp), np.zeros((2 * _SHARPNESSES, 5))
    _grade(flat, levels, hardest, results)
    for level, (sharpness, pull, reach, left, right) in enumerate(hardest.tolist()):
        if pull:
            log_v, log_w, weights = unit_nodes(
                sharpness, (np.log(pull), np.log(reach)), (1 / left, 1 / right)
            )
            nodes = np.ones((6 + size, len(weights)))
            nodes[:5] = log_v, np.exp(log_v), log_w, np.exp(log_w), weights
            _integrate(flat, levels, level, nodes, np.empty(len(weights)), results)
    return list(out)


def _native_integral(shock: Tensor, tilt: Tensor, *rest: Tensor) -> Tensor:
    """The same on fixed nodes, which serve shapes from 0.02 to a few hundred."""
    log_v, log_w, weights = unit_nodes(150, (6, 14), (0.02, 0.02))
    logs = shock[..., None] * log_v + tilt[..., None] * np.exp(log_v) + (log_w + weights)
    for gap, power in zip(rest, rest[len(rest) // 2 :]):
        apart = gap[..., None] > 0
        near = pt.log(pt.switch(apart, gap[..., None], 1.0) + np.exp(log_w))
        logs += power[..., None] * pt.switch(apart, near, log_w)
    return pt.logsumexp(logs, -1)


log_shock_integral = Primitive(_shock_integral, native=_native_integral)
