"""The one function that does all per-policy work. It knows no expert.

Tables hold log factors for (classes, distinct rows), side by side in one array, and `index` gives
each policy its row in each. With the tables split into `top`, `both` and `bottom`:

    S = Σᵢ wᵢ log [ Σⱼ Π_{top, both} exp(table[j, indexᵢ]) / Σⱼ Π_{both, bottom} exp(…) ]

∂S/∂table is the responsibilities summed per table row, so the gradient is the E-step.
"""

import numba
import numpy as np

from bayesmoe.arrays import Array, normalise
from bayesmoe.likelihood.lanes import WIDTH, load, spread, store, total

_TINY = 1e-140  # a policy whose sum falls below this is redone in log space
_NEGLIGIBLE = -370.0  # smaller log factors become 0, because subnormal numbers are slow


@numba.njit(inline="always")
def _products(
    factors: Array, index: Array, i: int, live: Array, g: int, groups: int, cuts: Array
) -> tuple[Array, Array]:
    both = load(live, g)
    for t in range(cuts[1], cuts[2]):
        both = both * load(factors, index[i, t] * groups + g)
    top = bottom = both
    for t in range(cuts[0], cuts[1]):
        top = top * load(factors, index[i, t] * groups + g)
    for t in range(cuts[2], cuts[3]):
        bottom = bottom * load(factors, index[i, t] * groups + g)
    return top, bottom


@numba.njit(inline="always")
def _credit(
    shares: Array, index: Array, i: int, g: int, groups: int, cuts: Array, top: Array, bottom: Array
) -> None:
    for t in range(cuts[0], cuts[1]):
        at = index[i, t] * groups + g
        store(shares, at, load(shares, at) + top)
    for t in range(cuts[1], cuts[2]):
        at = index[i, t] * groups + g
        store(shares, at, load(shares, at) + (top - bottom))
    for t in range(cuts[2], cuts[3]):
        at = index[i, t] * groups + g
        store(shares, at, load(shares, at) - bottom)


@numba.njit(inline="always")
def _narrow_pass(
    factors: Array,
    index: Array,
    weights: Array,
    live: Array,
    cuts: Array,
    shares: Array,
    out: Array,
) -> None:
    for i in range(len(weights)):
        top, bottom = _products(factors, index, i, live, 0, 1, cuts)
        above, below = total(top), total(bottom)
        out[i] = 0.0
        if above > _TINY and below > _TINY:
            inverse = 1 / (above * below)
            out[i], scale = above * above * inverse, weights[i] * inverse
            top, bottom = top * spread(scale * below), bottom * spread(scale * above)
            _credit(shares, index, i, 0, 1, cuts, top, bottom)


# Without numba's reference counting, which would otherwise run for every policy.
@numba.njit(cache=True, nogil=True, error_model="numpy", _nrt=False)
def _pass(
    factors: Array,
    index: Array,
    weights: Array,
    live: Array,
    cuts: Array,
    shares: Array,
    out: Array,
) -> None:
    """Adds to `shares`, and leaves in `out` each policy's ratio, or 0 where it underflows."""
    groups = len(live) // WIDTH
    # The usual shape, spelt out as constants, lets the compiler unroll its loops.
    if groups == 1 and cuts == (0, 1, 3, 3):
        _narrow_pass(factors, index, weights, live, (0, 1, 3, 3), shares, out)
    elif groups == 1:
        _narrow_pass(factors, index, weights, live, cuts, shares, out)
    else:
        for i in range(len(weights)):
            above = below = out[i] = 0.0
            for g in range(groups):
                top, bottom = _products(factors, index, i, live, g, groups, cuts)
                above, below = above + total(top), below + total(bottom)
            if above > _TINY and below > _TINY:
                out[i] = above / below
                for g in range(groups):
                    top, bottom = _products(factors, index, i, live, g, groups, cuts)
                    top, bottom = (
                        top * spread(weights[i] / above),
                        bottom * spread(weights[i] / below),
                    )
                    _credit(shares, index, i, g, groups, cuts, top, bottom)


@numba.njit(cache=True, nogil=True)
def _shift(logs: Array, factors: Array, peaks: Array) -> None:
    """Lays the tables out by row, each less its largest entry."""
    for r in range(logs.shape[1]):
        peak = -1e300
        for j in range(len(logs)):
            peak = peak if logs[j, r] <= peak or peak != peak else logs[j, r]  # keeps a NaN
        peaks[r] = peak
        for j in range(len(logs)):
            factors[r, j] = max(logs[j, r] - peak, _NEGLIGIBLE)


def _aligned_zeros(rows: int, columns: int) -> Array:
    """Each group of lanes then sits in one cache line."""
    memory = np.zeros(rows * columns + WIDTH)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + rows * columns].reshape(rows, columns)


class Kernel:
    """S and its gradient, for the tables `cuts[0]:cuts[1]` (top), `:cuts[2]` and `:cuts[3]`."""

    def __init__(self, index: Array, weights: Array, cuts: tuple[int, int, int, int]) -> None:
        self.index, self.weights, self.cuts = index, weights, cuts
        self.size = int(index.max()) + 1
        self.uses = self._count(*cuts[:2]) - self._count(*cuts[2:])

    def _count(self, start: int, stop: int) -> Array:
        columns = self.index[:, start:stop].T
        return sum((np.bincount(c, self.weights, self.size) for c in columns), np.zeros(self.size))

    def __call__(self, logs: Array) -> tuple[float, Array]:
        """S and ∂S/∂logs, for `logs` (classes, table rows)."""
        classes = len(logs)
        width = -(-classes // WIDTH) * WIDTH
        factors, shares = _aligned_zeros(2 * self.size, width).reshape(2, self.size, width)
        peaks, ratios = np.empty(self.size), np.empty(len(self.weights))
        _shift(logs, factors, peaks)
        np.exp(factors, out=factors)
        factors -= np.exp(_NEGLIGIBLE)
        live = (np.arange(width) < classes).astype(float)
        _pass(factors, self.index, self.weights, live, self.cuts, shares, ratios)
        gradient, value = np.ascontiguousarray(shares[:, :classes].T), self.uses @ peaks
        if not ratios.all():
            lost = np.flatnonzero(ratios == 0)
            ratios[lost] = 1.0
            value += self._in_log_space(logs - peaks, lost, gradient)
        return float(value + self.weights @ np.log(ratios, out=ratios)), gradient

    def _in_log_space(self, logs: Array, rows: Array, gradient: Array) -> float:
        value, (a, b, c, d) = 0.0, self.cuts
        for sign, index in ((1, self.index[rows, a:c]), (-1, self.index[rows, b:d])):
            shares, totals = normalise(logs[:, index].sum(-1), 0)
            value += sign * (self.weights[rows] @ totals)
            for column in index.T:
                np.add.at(gradient.T, column, (sign * self.weights[rows] * shares).T)
        return value
