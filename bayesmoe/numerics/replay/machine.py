"""The compiled loop that runs instructions on one flat array of floats, its memory."""

import math
from typing import NamedTuple

import numba
import numpy as np

from bayesmoe.numerics.arrays import Array
from bayesmoe.numerics.compiling import cached
from bayesmoe.numerics.vectorised import exp, log

# The operations. `run` tells the first two kinds by their ranges.
(ADD, SUBTRACT, MULTIPLY, DIVIDE, MAXIMUM, LESS, AT_MOST, EQUAL, POWER, WHERE) = range(10)
(EXP, LOG, LOG1P, EXPM1, SQRT, ABS, TANH, LOG_GAMMA) = range(10, 18)
(GATHER, SCATTER, DOTS, COMBINE, GUARD, CALL) = range(18, 24)

#: What `run` returns if it does not stop at a CALL.
DONE, GUARD_FAILED = -1, -2


class Instruction(NamedTuple):
    """One row of code. `out`, `left`, `right` and `condition` are addresses at which values start.

    Elementwise: writes `length` values. An operand's stride is 1 if it advances and 0 if it is
        one value throughout. Only WHERE has a `condition`.
    GATHER: copies the `length` values whose addresses are listed from `first_index` on.
    SCATTER: adds up `length` values of `left` into `sums` totals, by the indices listed there.
    DOTS: (`left_rows`, `length`) times the transpose of (`right_rows`, `length`).
    COMBINE: (`left_rows`, `right_rows`) times (`right_rows`, `length`).
    GUARD: stops the run unless the value at `left` has the `truth` that it had when recorded.
    CALL: pauses the run, for the interpreter to call a function.
    """

    operation: int
    out: int = 0
    left: int = 0
    right: int = 0
    condition: int = 0
    length: int = 0
    left_stride: int = 0
    right_stride: int = 0
    left_rows: int = 0
    right_rows: int = 0
    first_index: int = 0
    sums: int = 0
    truth: int = 0


# The columns of an array of instructions.
(_OPERATION, _OUT, _LEFT, _RIGHT, _CONDITION, _LENGTH, _LEFT_STRIDE, _RIGHT_STRIDE) = range(8)
(_LEFT_ROWS, _RIGHT_ROWS, FIRST_INDEX, _SUMS, _TRUTH) = range(8, 13)
ADDRESS_COLUMNS = slice(_OUT, _CONDITION + 1)

# The vector forms of exp and log hold within these, a little inside the range of normal floats
# (e^±708). Beyond them, the C library's take over.
_LARGEST_EXPONENT = 700.0
_TINY, _HUGE = 1e-300, 1e300

_kernel = cached(allocates=False, nogil=True, error_model="numpy", fastmath={"contract"})
_summing_kernel = cached(allocates=False, nogil=True, fastmath={"reassoc", "contract"})


@numba.njit(inline="always")
def _arithmetic(operation: int, left: float, right: float) -> float:
    if operation == ADD:
        return left + right
    if operation == SUBTRACT:
        return left - right
    if operation == MULTIPLY:
        return left * right
    return left / right


@numba.njit(inline="always")
def _arithmetic_loop(
    operation: int, out: Array, left: Array, right: Array, left_stride: int, right_stride: int
) -> None:
    """One loop for each pair of strides, since only a loop with fixed strides is vectorised."""
    left_scalar = left[0]
    right_scalar = right[0]
    if left_stride and right_stride:
        for i in range(len(out)):
            out[i] = _arithmetic(operation, left[i], right[i])
    elif left_stride:
        for i in range(len(out)):
            out[i] = _arithmetic(operation, left[i], right_scalar)
    else:
        for i in range(len(out)):
            out[i] = _arithmetic(operation, left_scalar, right[i] if right_stride else right_scalar)


@_kernel
def _binary(
    operation: int,
    out: Array,
    left: Array,
    right: Array,
    condition: Array,
    left_stride: int,
    right_stride: int,
) -> None:
    """Fills `out` with an elementwise operation on two operands."""
    # A constant operation in each branch lets the compiler vectorise its loops.
    if operation == ADD:
        _arithmetic_loop(ADD, out, left, right, left_stride, right_stride)
    elif operation == SUBTRACT:
        _arithmetic_loop(SUBTRACT, out, left, right, left_stride, right_stride)
    elif operation == MULTIPLY:
        _arithmetic_loop(MULTIPLY, out, left, right, left_stride, right_stride)
    elif operation == DIVIDE:
        _arithmetic_loop(DIVIDE, out, left, right, left_stride, right_stride)
    elif operation == WHERE:
        for i in range(len(out)):
            out[i] = left[i * left_stride] if condition[i] else right[i * right_stride]
    else:
        for i in range(len(out)):
            first = left[i * left_stride]
            second = right[i * right_stride]
            if operation == MAXIMUM:  # a NaN on either side wins, as in NumPy
                out[i] = first if first > second or np.isnan(first) else second
            elif operation == POWER:
                out[i] = first**second
            elif operation == LESS:
                out[i] = first < second
            elif operation == AT_MOST:
                out[i] = first <= second
            else:
                out[i] = first == second


@numba.njit(inline="always")
def _all_between(values: Array, length: int, low: float, high: float) -> bool:
    """Of the first `length` values. Counting them is vectorised, and an early exit is not."""
    inside = 0
    for i in range(length):
        inside += (values[i] > low) & (values[i] < high)
    return inside == length


@_kernel
def _unary(operation: int, out: Array, values: Array) -> None:
    """Fills `out` with an elementwise function of `values`."""
    length = len(out)
    if operation == EXP:
        for i in range(length):
            out[i] = exp(values[i], -_LARGEST_EXPONENT)
        if not _all_between(values, length, -_LARGEST_EXPONENT, _LARGEST_EXPONENT):
            for i in range(length):
                out[i] = np.exp(values[i])
    elif operation == LOG:
        for i in range(length):
            out[i] = log(values[i])
        if not _all_between(values, length, _TINY, _HUGE):
            for i in range(length):
                out[i] = np.log(values[i])
    elif operation == LOG1P:
        for i in range(length):
            rounded = 1 + values[i]
            lost_in_rounding = values[i] - (rounded - 1)
            out[i] = log(rounded) + lost_in_rounding / rounded
        if not _all_between(values, length, -1.0, _HUGE):
            for i in range(length):
                out[i] = np.log1p(values[i])
    elif operation == ABS:
        for i in range(length):
            out[i] = abs(values[i])
    elif operation == SQRT:
        for i in range(length):
            out[i] = np.sqrt(values[i])
    elif operation == EXPM1:
        for i in range(length):
            out[i] = np.expm1(values[i])
    elif operation == TANH:
        for i in range(length):
            out[i] = np.tanh(values[i])
    else:
        for i in range(length):
            out[i] = math.lgamma(values[i])


@numba.njit(inline="always")
def _four_rows(
    matrix: Array, width: int, first: int, last: int
) -> tuple[Array, Array, Array, Array]:
    """Four rows of a flattened matrix, to share one pass. Row `last` stands in for any beyond."""
    return (
        matrix[first * width :],
        matrix[min(first + 1, last) * width :],
        matrix[min(first + 2, last) * width :],
        matrix[min(first + 3, last) * width :],
    )


@_summing_kernel
def _dots(out: Array, vector: Array, matrix: Array) -> None:
    """out = matrix · vector, for a flattened matrix (len(out), len(vector))."""
    width = len(vector)
    last = len(out) - 1
    for first in range(0, len(out), 4):
        row0, row1, row2, row3 = _four_rows(matrix, width, first, last)
        sum0 = sum1 = sum2 = sum3 = 0.0
        for i in range(width):
            value = vector[i]
            sum0 += value * row0[i]
            sum1 += value * row1[i]
            sum2 += value * row2[i]
            sum3 += value * row3[i]
        out[min(first + 3, last)] = sum3
        out[min(first + 2, last)] = sum2
        out[min(first + 1, last)] = sum1
        out[first] = sum0


@_summing_kernel
def _combine(out: Array, vector: Array, matrix: Array) -> None:
    """out = vector · matrix, for a flattened matrix (len(vector), len(out))."""
    width = len(out)
    in_fours = len(vector) // 4 * 4
    for i in range(width):
        out[i] = 0.0
    for first in range(0, in_fours, 4):
        row0, row1, row2, row3 = _four_rows(matrix, width, first, in_fours)
        weight0 = vector[first]
        weight1 = vector[first + 1]
        weight2 = vector[first + 2]
        weight3 = vector[first + 3]
        for i in range(width):
            out[i] += weight0 * row0[i] + weight1 * row1[i] + weight2 * row2[i] + weight3 * row3[i]
    for remaining in range(in_fours, len(vector)):
        row = matrix[remaining * width :]
        weight = vector[remaining]
        for i in range(width):
            out[i] += weight * row[i]


@_kernel
def run(code: Array, indices: Array, memory: Array, start: int) -> int:
    """Runs `code`, an array of `Instruction`s, from position `start`.

    `indices` holds the lists that GATHER and SCATTER read. Returns the position of the next CALL,
    or else `DONE` or `GUARD_FAILED`.
    """
    for position in range(start, len(code)):
        instruction = code[position]
        operation = instruction[_OPERATION]
        length = instruction[_LENGTH]
        out = memory[instruction[_OUT] :]
        left = memory[instruction[_LEFT] :]
        right = memory[instruction[_RIGHT] :]
        if operation <= WHERE:
            condition = memory[instruction[_CONDITION] :]
            left_stride = instruction[_LEFT_STRIDE]
            right_stride = instruction[_RIGHT_STRIDE]
            _binary(operation, out[:length], left, right, condition, left_stride, right_stride)
        elif operation <= LOG_GAMMA:
            _unary(operation, out[:length], left)
        elif operation == GATHER:
            listed = indices[instruction[FIRST_INDEX] :]
            for i in range(length):
                out[i] = memory[np.uint32(listed[i])]  # unsigned, to skip the check for wrapping
        elif operation == SCATTER:
            listed = indices[instruction[FIRST_INDEX] :]
            for i in range(instruction[_SUMS]):
                out[i] = 0.0
            for i in range(length):
                out[np.uint32(listed[i])] += left[i]
        elif operation == DOTS:
            width = instruction[_RIGHT_ROWS]
            for row in range(instruction[_LEFT_ROWS]):
                _dots(out[row * width :][:width], left[row * length :][:length], right)
        elif operation == COMBINE:
            width = instruction[_RIGHT_ROWS]
            for row in range(instruction[_LEFT_ROWS]):
                _combine(out[row * length :][:length], left[row * width :][:width], right)
        elif operation == GUARD:
            if (left[0] != 0) != (instruction[_TRUTH] != 0):
                return GUARD_FAILED
        else:
            return position
    return DONE
