"""The integral over the component that joint gamma amounts share."""

import numba
import numpy as np

from bayesmoe.arrays import Array, batches
from bayesmoe.experts.program import Primitive
from bayesmoe.experts.quadrature import unit_nodes
from bayesmoe.vectorised import compiled, exp, log

_SHARPEST = 1e6


@numba.njit(cache=True, fastmath={"reassoc", "contract"})
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for n in range(len(a)):
        total += a[n] * b[n]
    return total


@compiled
def _integrate(inputs: Array, elements: Array, nodes: Array, out: Array) -> None:
    """Fills `out` for some elements. Rows of `nodes`: log v, v, log(1 − v), 1 − v, log weight."""
    size, count = len(inputs) // 2 - 1, nodes.shape[1]
    log_v, v, log_w, w, weights = nodes[0], nodes[1], nodes[2], nodes[3], nodes[4]
    mass, ones, log_gaps = np.empty(count), np.ones(count), np.empty((size, count))
    for e in elements:
        shock, tilt, end, tied = inputs[0, e], inputs[1, e], 1.0, True
        for k in range(size):
            if inputs[2 + k, e] == 0:
                end, tied = end + inputs[2 + size + k, e], False
        for n in range(count):
            mass[n] = shock * log_v[n] + tilt * v[n] + end * log_w[n] + weights[n]
        for k in range(size):
            gap, power = inputs[2 + k, e], inputs[2 + size + k, e]
            for n in range(count if gap > 0 else 0):
                log_gaps[k, n] = log(gap + w[n])
                mass[n] += power * log_gaps[k, n]
        top = mass[0]
        for n in range(count):
            top = mass[n] if mass[n] > top else top
        for n in range(count):
            mass[n] = exp(mass[n] - top, -100.0)
        total = _dot(mass, ones)
        out[0, e] = top + log(total)
        out[1, e], out[2, e] = _dot(mass, log_v) / total, _dot(mass, v) / total
        for k in range(size):
            gap, slope = inputs[2 + k, e], 0.0
            for n in range(count if tied else 0):
                slope += mass[n] / (gap + w[n])
            out[3 + k, e] = inputs[2 + size + k, e] * slope / total
            out[3 + size + k, e] = _dot(mass, log_gaps[k] if gap > 0 else log_w) / total


def _shock_integral(*inputs: Array) -> list[Array]:
    """log ∫₀¹ v^(shock − 1) e^(tilt · v) Πₖ (gapₖ + 1 − v)^powerₖ dv, and its derivatives.

    Takes (shock, tilt, *gaps, *powers). The derivatives are the E-step of the paper's EM: the
    expected shared component, and the expected logarithm of every component. Only at a tie do the
    gaps depend on the parameters, so only there are their derivatives worked out.
    """
    arrays = np.broadcast_arrays(*inputs)
    flat, size = np.reshape(arrays, (len(inputs), -1)), len(inputs) // 2 - 1
    out = np.full((1 + len(inputs), flat.shape[1]), np.nan)
    shock, tilt, gaps, powers = flat[0], flat[1], flat[2 : 2 + size], flat[2 + size :]
    pull, end = 1 + np.abs(powers).sum(0), 1 + (powers * (gaps == 0)).sum(0)
    sharpness = np.minimum(pull, shock + tilt)
    reach = np.maximum(1 + shock + tilt, 1 / np.where(gaps > 0, gaps, 1.0).min(0))
    usable = np.isfinite(flat.sum(0)) & (sharpness < _SHARPEST) & (np.minimum(shock, end) > 1e-290)
    order = np.flatnonzero(usable)[np.argsort(sharpness[usable].astype(np.float32))]
    # Each block gets the nodes that its hardest element needs.
    for block in (order[batch] for batch in batches(len(order), 1024)):
        log_v, log_w, weights = unit_nodes(
            sharpness[block].max(),
            (np.log(pull[block].max()), np.log(reach[block].max())),
            (shock[block].min(), end[block].min()),
        )
        _integrate(
            flat, block, np.array([log_v, np.exp(log_v), log_w, np.exp(log_w), weights]), out
        )
    return list(out.reshape(len(out), *arrays[0].shape))


log_shock_integral = Primitive(_shock_integral)
