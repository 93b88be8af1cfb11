"""The one function that does all per-policy work. It knows no expert.

Tables hold log factors for (classes, distinct rows), side by side in one array, and `index` gives
each policy its row in each. With the tables split into `top`, `both` and `bottom`:

    S = Σᵢ wᵢ log [ Σⱼ Π_{top, both} exp(table[j, indexᵢ]) / Σⱼ Π_{both, bottom} exp(…) ]

∂S/∂table is the responsibilities summed per table row, so the gradient is the E-step.
"""

from math import log

import numba
import numpy as np

from bayesmoe.arrays import Array
from bayesmoe.likelihood.lanes import WIDTH, load, spread, store, total
from bayesmoe.replay import opaque
from bayesmoe.vectorised import cached, compiled, exponentiate, normalise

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
def _sweep(rows: Array, factors: Array, live: Array, groups: int, cuts: Array, out: Array) -> float:
    (index, weights), (shares, lost) = rows, out
    value, product, weight = 0.0, 1.0, 0.0
    for i in range(len(weights)):
        top, bottom = _products(factors, index, i, live, 0, groups, cuts)
        above, below = total(top), total(bottom)
        for g in range(1, groups):
            more, less = _products(factors, index, i, live, g, groups, cuts)
            above, below = above + total(more), below + total(less)
        if not (above > _TINY and below > _TINY):
            lost[i] = True
            continue
        inverse = 1 / (above * below)
        # A run of rows with one weight is multiplied up, and shares one logarithm.
        if weights[i] != weight or not _TINY < product < 1 / _TINY:
            value, product, weight = value + weight * log(product), 1.0, weights[i]
        product *= above * above * inverse
        up, down = spread(weights[i] * below * inverse), spread(weights[i] * above * inverse)
        _credit(shares, index, i, 0, groups, cuts, top * up, bottom * down)
        for g in range(1, groups):
            more, less = _products(factors, index, i, live, g, groups, cuts)
            _credit(shares, index, i, g, groups, cuts, more * up, less * down)
    return value + weight * log(product)


# Without numba's reference counting, which would otherwise run for every policy.
@cached(nogil=True, error_model="numpy", _nrt=False)
def _pass(rows: Array, factors: Array, live: Array, cuts: Array, out: Array) -> float:
    """S, but for the rows that underflow. `out` is the shares, and a flag for each of those."""
    # Constants for the usual shapes let the compiler unroll its loops.
    if len(live) > WIDTH:
        return _sweep(rows, factors, live, len(live) // WIDTH, cuts, out)
    if cuts == (0, 1, 2, 2):
        return _sweep(rows, factors, live, 1, (0, 1, 2, 2), out)
    if cuts == (0, 1, 3, 3):
        return _sweep(rows, factors, live, 1, (0, 1, 3, 3), out)
    if cuts == (0, 1, 4, 4):
        return _sweep(rows, factors, live, 1, (0, 1, 4, 4), out)
    return _sweep(rows, factors, live, 1, cuts, out)


@compiled
def _evaluate(rows: Array, logs: Array, cuts: Array, out: Array) -> float:
    """`_pass` from logs (classes, table rows). `out` is the gradient, the peaks and the flags."""
    (classes, size), (gradient, peaks, lost) = logs.shape, out
    width = -(-classes // WIDTH) * WIDTH
    memory = np.zeros(2 * size * width + WIDTH)
    start = -np.intp(memory.ctypes.data) % 64 // 8  # each group of lanes in one cache line
    both = memory[start : start + 2 * size * width].reshape(2, size, width)
    factors, shares = both[0], both[1]
    exponentiate(logs, _NEGLIGIBLE, gradient, peaks)
    for r in range(size):
        for j in range(classes):
            factors[r, j] = gradient[j, r]
    live = (np.arange(width) < classes).astype(np.float64)
    value = _pass(rows, factors, live, cuts, (shares, lost))
    for r in range(size):
        for j in range(classes):
            gradient[j, r] = shares[r, j]
    return value


class Kernel:
    """S and its gradient, for the tables `cuts[0]:cuts[1]` (top), `:cuts[2]` and `:cuts[3]`."""

    def __init__(self, index: Array, weights: Array, cuts: tuple[int, int, int, int]) -> None:
        self.index, self.weights, self.cuts = index, weights, cuts
        self.size = int(index.max()) + 1
        self.uses = self._count(*cuts[:2]) - self._count(*cuts[2:])

    def _count(self, start: int, stop: int) -> Array:
        columns = self.index[:, start:stop].T
        return sum((np.bincount(c, self.weights, self.size) for c in columns), np.zeros(self.size))

    @opaque
    def __call__(self, logs: Array) -> tuple[float, Array]:
        """S and ∂S/∂logs, for `logs` (classes, table rows)."""
        gradient, peaks = np.empty(logs.shape), np.empty(self.size)
        lost = np.zeros(len(self.weights), bool)
        value = _evaluate((self.index, self.weights), logs, self.cuts, (gradient, peaks, lost))
        value += self.uses @ peaks
        if lost.any():
            value += self._in_log_space(logs - peaks, np.flatnonzero(lost), gradient)
        return float(value), gradient

    def _in_log_space(self, logs: Array, rows: Array, gradient: Array) -> float:
        value, (a, b, c, d) = 0.0, self.cuts
        for sign, index in ((1, self.index[rows, a:c]), (-1, self.index[rows, b:d])):
            shares, totals = normalise(logs[:, index].sum(-1), 0)
            value += sign * (self.weights[rows] @ totals)
            for column in index.T:
                np.add.at(gradient.T, column, (sign * self.weights[rows] * shares).T)
        return value


class OneClass(Kernel):
    """With nothing to sum over, S is linear in the tables."""

    def __call__(self, logs: Array) -> tuple[float, Array]:
        return logs[0] @ self.uses, self.uses[None]
