"""The one function that does all per-policy work. It knows no expert.

Tables hold log factors for (classes, distinct rows), side by side in one array, and `index` gives
each policy its row in each. With the tables split into `top`, `both` and `bottom`:

    S = Σᵢ wᵢ log [ Σⱼ Π_{top, both} exp(table[j, indexᵢ]) / Σⱼ Π_{both, bottom} exp(…) ]

∂S/∂table is the responsibilities summed per table row, so the gradient is the E-step.

The compiled functions treat the classes in `groups` of `WIDTH`, one in each lane of a vector. Their
`factors` and `shares` are (table rows, groups · WIDTH), and `live` is 1 in a lane that holds a
class and 0 in one that pads the last group.
"""

from math import log

import numba
import numpy as np

from bayesmoe.likelihood.evaluation.lanes import WIDTH, Lanes, load, spread, store, total
from bayesmoe.numerics.arrays import Array
from bayesmoe.numerics.compiling import cached, compiled
from bayesmoe.numerics.replay import opaque
from bayesmoe.numerics.vectorised import exponentiate, normalise

#: The tables `cuts[0]:cuts[1]` are on top, `cuts[1]:cuts[2]` in both, `cuts[2]:cuts[3]` at bottom.
type Cuts = tuple[int, int, int, int]

#: A policy whose numerator or denominator falls below this is redone in log space. The product of
#: two sums above it is at least 1e-280, and so is still a normal float.
_TINY = 1e-140
#: Smaller log factors become 0, because subnormal numbers are slow. exp(−370) is 2e-161, which is
#: lost in the rounding of any sum above `_TINY`.
_NEGLIGIBLE = -370.0
_CACHE_LINE_BYTES = 64
_FLOAT_BYTES = 8


@numba.njit(inline="always")
def _products(
    factors: Array, index: Array, policy: int, live: Array, group: int, groups: int, cuts: Cuts
) -> tuple[Lanes, Lanes]:
    """A group of classes' terms in one policy's numerator, and in its denominator."""
    both = load(live, group)
    for table in range(cuts[1], cuts[2]):
        both = both * load(factors, index[policy, table] * groups + group)
    top = both
    for table in range(cuts[0], cuts[1]):
        top = top * load(factors, index[policy, table] * groups + group)
    bottom = both
    for table in range(cuts[2], cuts[3]):
        bottom = bottom * load(factors, index[policy, table] * groups + group)
    return top, bottom


@numba.njit(inline="always")
def _credit(
    shares: Array,
    index: Array,
    policy: int,
    group: int,
    groups: int,
    cuts: Cuts,
    top: Lanes,
    bottom: Lanes,
) -> None:
    """Adds a policy's shares of the numerator to its table rows, less those of the denominator."""
    for table in range(cuts[0], cuts[1]):
        at = index[policy, table] * groups + group
        store(shares, at, load(shares, at) + top)
    for table in range(cuts[1], cuts[2]):
        at = index[policy, table] * groups + group
        store(shares, at, load(shares, at) + (top - bottom))
    for table in range(cuts[2], cuts[3]):
        at = index[policy, table] * groups + group
        store(shares, at, load(shares, at) - bottom)


@numba.njit(inline="always")
def _sweep(arrays: tuple[Array, ...], groups: int, cuts: Cuts) -> float:
    """S from the factors. It adds to the `shares`, and leaves out and flags what `underflowed`."""
    index, weights, factors, live, shares, underflowed = arrays
    value = 0.0
    # A run of policies with one weight is multiplied up, and shares one logarithm.
    run_product = 1.0
    run_weight = 0.0
    for policy in range(len(weights)):
        # The first group's terms stay in registers, and any others are worked out twice.
        first_top, first_bottom = _products(factors, index, policy, live, 0, groups, cuts)
        numerator = total(first_top)
        denominator = total(first_bottom)
        for group in range(1, groups):
            top, bottom = _products(factors, index, policy, live, group, groups, cuts)
            numerator += total(top)
            denominator += total(bottom)
        if not (numerator > _TINY and denominator > _TINY):
            underflowed[policy] = True
            continue

        # One division gives the ratio and both reciprocals.
        inverse = 1 / (numerator * denominator)
        if weights[policy] != run_weight or not _TINY < run_product < 1 / _TINY:
            value += run_weight * log(run_product)
            run_product = 1.0
            run_weight = weights[policy]
        run_product *= numerator * numerator * inverse

        per_top = spread(weights[policy] * denominator * inverse)
        per_bottom = spread(weights[policy] * numerator * inverse)
        _credit(
            shares, index, policy, 0, groups, cuts, first_top * per_top, first_bottom * per_bottom
        )
        for group in range(1, groups):
            top, bottom = _products(factors, index, policy, live, group, groups, cuts)
            _credit(shares, index, policy, group, groups, cuts, top * per_top, bottom * per_bottom)
    return value + run_weight * log(run_product)


@cached(allocates=False, nogil=True, error_model="numpy")
def _unrolled_sweep(arrays: tuple[Array, ...], groups: int, cuts: Cuts) -> float:
    """`_sweep`, with constants for the usual shapes, so that the compiler unrolls its loops.

    Those are up to `WIDTH` classes, one response with no window, and up to three gate tables.
    """
    if groups > 1:
        return _sweep(arrays, groups, cuts)
    if cuts == (0, 1, 2, 2):
        return _sweep(arrays, 1, (0, 1, 2, 2))
    if cuts == (0, 1, 3, 3):
        return _sweep(arrays, 1, (0, 1, 3, 3))
    if cuts == (0, 1, 4, 4):
        return _sweep(arrays, 1, (0, 1, 4, 4))
    return _sweep(arrays, 1, cuts)


@compiled
def _evaluate(
    index: Array,
    weights: Array,
    logs: Array,
    cuts: Cuts,
    gradient: Array,
    peaks: Array,
    underflowed: Array,
) -> float:
    """S of `logs` (classes, table rows) less their `peaks`, but for the policies that underflow.

    It writes the `gradient`, each table row's largest log to `peaks`, and flags the `underflowed`.
    """
    classes, size = logs.shape
    groups = (classes + WIDTH - 1) // WIDTH
    width = groups * WIDTH
    # Both arrays start on a cache line, so that each group of lanes lies in just one.
    memory = np.zeros(2 * size * width + WIDTH)
    start = -np.intp(memory.ctypes.data) % _CACHE_LINE_BYTES // _FLOAT_BYTES
    aligned = memory[start : start + 2 * size * width].reshape(2, size, width)
    factors = aligned[0]
    shares = aligned[1]

    # Until the sweep is over, `gradient` is only room for the factors.
    exponentiate(logs, _NEGLIGIBLE, gradient, peaks)
    for row in range(size):
        for lane in range(classes):
            factors[row, lane] = gradient[lane, row]
    live = (np.arange(width) < classes).astype(np.float64)
    value = _unrolled_sweep((index, weights, factors, live, shares, underflowed), groups, cuts)
    for row in range(size):
        for lane in range(classes):
            gradient[lane, row] = shares[row, lane]
    return value


class Kernel:
    """S and its gradient, for some policies.

    Attributes:
        index: Each policy's row in each table, (policies, tables).
        size: The number of table rows.
        net_weights: Each table row's weight in the numerators, less that in the denominators. It
            is how far S moves if the row's logs all rise by 1.
    """

    def __init__(self, index: Array, weights: Array, cuts: Cuts) -> None:
        self.index = index
        self.weights = weights
        self.cuts = cuts
        self.size = int(index.max()) + 1
        self.net_weights = self._row_weights(cuts[0], cuts[1]) - self._row_weights(cuts[2], cuts[3])

    def _row_weights(self, start: int, stop: int) -> Array:
        """The weight of the policies that read each row of the tables `start:stop`."""
        weights = np.zeros(self.size)
        for table in range(start, stop):
            weights += np.bincount(self.index[:, table], self.weights, self.size)
        return weights

    @opaque
    def __call__(self, logs: Array) -> tuple[float, Array]:
        """S and ∂S/∂logs, for `logs` (classes, table rows)."""
        gradient = np.empty(logs.shape)
        peaks = np.empty(self.size)
        underflowed = np.zeros(len(self.weights), bool)
        value = _evaluate(self.index, self.weights, logs, self.cuts, gradient, peaks, underflowed)
        value += self.net_weights @ peaks
        if underflowed.any():
            value += self._in_log_space(logs - peaks, np.flatnonzero(underflowed), gradient)
        return float(value), gradient

    def _in_log_space(self, logs: Array, policies: Array, gradient: Array) -> float:
        """These policies' part of S, slowly but with no underflow. It adds to the `gradient`."""
        weights = self.weights[policies]
        numerator = self.index[policies, self.cuts[0] : self.cuts[2]]
        denominator = self.index[policies, self.cuts[1] : self.cuts[3]]
        value = 0.0
        for sign, index in ((1, numerator), (-1, denominator)):
            shares, log_sums = normalise(logs[:, index].sum(-1), 0)
            value += sign * (weights @ log_sums)
            for table_rows in index.T:
                np.add.at(gradient.T, table_rows, (sign * weights * shares).T)
        return value


class OneClass(Kernel):
    """The kernel of one class. With nothing to sum over, S is linear in the tables."""

    def __call__(self, logs: Array) -> tuple[float, Array]:
        return logs[0] @ self.net_weights, self.net_weights[None]
