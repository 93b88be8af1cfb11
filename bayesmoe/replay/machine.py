"""The compiled loop. An instruction is (operation, out, a, b, c, n, x, y), on one flat memory.

An elementwise one writes n values. `x` and `y` say whether `a` and `b` advance or stay put.
"""

import math

import numba
import numpy as np

from bayesmoe.arrays import Array
from bayesmoe.vectorised import cached, exp, log

(ADD, SUBTRACT, MULTIPLY, DIVIDE, MAXIMUM, LESS, AT_MOST, EQUAL, POWER, WHERE) = range(10)
(EXP, LOG, LOG1P, EXPM1, SQRT, ABS, TANH, LOG_GAMMA) = range(10, 18)
(GATHER, SCATTER, COMBINE, DOTS, GUARD, CALL) = range(18, 24)
DONE, STRAYED = -1, -2

_kernel = cached(nogil=True, error_model="numpy", fastmath={"contract"}, _nrt=False)
_summing = cached(nogil=True, fastmath={"reassoc", "contract"}, _nrt=False)


@numba.njit(inline="always")
def _apply(operation: int, a: float, b: float) -> float:
    if operation == ADD:
        return a + b
    if operation == SUBTRACT:
        return a - b
    return a * b if operation == MULTIPLY else a / b


@numba.njit(inline="always")
def _arithmetic(operation: int, out: Array, a: Array, b: Array, x: int, y: int) -> None:
    first, second = a[0], b[0]
    if x and y:
        for i in range(len(out)):
            out[i] = _apply(operation, a[i], b[i])
    elif x:
        for i in range(len(out)):
            out[i] = _apply(operation, a[i], second)
    else:
        for i in range(len(out)):
            out[i] = _apply(operation, first, b[i] if y else second)


@_kernel
def _binary(operation: int, out: Array, a: Array, b: Array, c: Array, x: int, y: int) -> None:
    # A constant operation in each branch lets the compiler vectorise its loops.
    if operation == ADD:
        _arithmetic(ADD, out, a, b, x, y)
    elif operation == SUBTRACT:
        _arithmetic(SUBTRACT, out, a, b, x, y)
    elif operation == MULTIPLY:
        _arithmetic(MULTIPLY, out, a, b, x, y)
    elif operation == DIVIDE:
        _arithmetic(DIVIDE, out, a, b, x, y)
    elif operation == WHERE:
        for i in range(len(out)):
            out[i] = a[i * x] if c[i] else b[i * y]
    else:
        for i in range(len(out)):
            u, v = a[i * x], b[i * y]
            if operation == MAXIMUM:
                out[i] = u if u > v or u != u else v
            elif operation == POWER:
                out[i] = u**v
            else:
                out[i] = u < v if operation == LESS else u <= v if operation == AT_MOST else u == v


@numba.njit(inline="always")
def _within(values: Array, n: int, low: float, high: float) -> bool:
    """Whether the vector form of a function covers them all."""
    inside = 0
    for i in range(n):
        inside += (values[i] > low) & (values[i] < high)
    return inside == n


@_kernel
def _unary(operation: int, out: Array, a: Array) -> None:
    if operation == EXP:
        for i in range(len(out)):
            out[i] = exp(a[i], -700.0)
        for i in range(0 if _within(a, len(out), -700.0, 700.0) else len(out)):
            out[i] = np.exp(a[i])
    elif operation == LOG:
        for i in range(len(out)):
            out[i] = log(a[i])
        for i in range(0 if _within(a, len(out), 1e-300, 1e300) else len(out)):
            out[i] = np.log(a[i])
    elif operation == LOG1P:
        for i in range(len(out)):
            rounded = 1 + a[i]
            out[i] = log(rounded) + (a[i] - (rounded - 1)) / rounded
        for i in range(0 if _within(a, len(out), -1.0, 1e300) else len(out)):
            out[i] = np.log1p(a[i])
    elif operation == ABS:
        for i in range(len(out)):
            out[i] = abs(a[i])
    elif operation == SQRT:
        for i in range(len(out)):
            out[i] = np.sqrt(a[i])
    else:
        for i in range(len(out)):
            x = a[i]
            out[i] = (
                np.expm1(x)
                if operation == EXPM1
                else np.tanh(x)
                if operation == TANH
                else math.lgamma(x)
            )


@numba.njit(inline="always")
def _four(matrix: Array, n: int, k: int, last: int) -> tuple[Array, Array, Array, Array]:
    """Rows `k` to `k + 3`, where `last` stands in for any beyond it. Four share each pass."""
    return (
        matrix[k * n :],
        matrix[min(k + 1, last) * n :],
        matrix[min(k + 2, last) * n :],
        matrix[min(k + 3, last) * n :],
    )


@_summing
def _dots(out: Array, vector: Array, matrix: Array) -> None:
    n, last = len(vector), len(out) - 1
    for k in range(0, len(out), 4):
        (a, b, c, d), s, t, u, v = _four(matrix, n, k, last), 0.0, 0.0, 0.0, 0.0
        for i in range(n):
            x = vector[i]
            s, t, u, v = s + x * a[i], t + x * b[i], u + x * c[i], v + x * d[i]
        out[min(k + 3, last)], out[min(k + 2, last)], out[min(k + 1, last)], out[k] = v, u, t, s


@_summing
def _combine(out: Array, vector: Array, matrix: Array) -> None:
    n, whole = len(out), len(vector) // 4 * 4
    for i in range(n):
        out[i] = 0.0
    for k in range(0, whole, 4):
        a, b, c, d = _four(matrix, n, k, whole)
        s, t, u, v = vector[k], vector[k + 1], vector[k + 2], vector[k + 3]
        for i in range(n):
            out[i] += s * a[i] + t * b[i] + u * c[i] + v * d[i]
    for k in range(whole, len(vector)):
        a, s = matrix[k * n :], vector[k]
        for i in range(n):
            out[i] += s * a[i]


@_kernel
def run(code: Array, places: Array, memory: Array, start: int) -> int:
    """From instruction `start`, to the position of a CALL, to `DONE`, or to a guard that fails."""
    for k in range(start, len(code)):
        operation, n, x, y = code[k, 0], code[k, 5], code[k, 6], code[k, 7]
        out, a, b = memory[code[k, 1] :], memory[code[k, 2] :], memory[code[k, 3] :]
        if operation <= WHERE:
            _binary(operation, out[:n], a, b, memory[code[k, 4] :], x, y)
        elif operation <= LOG_GAMMA:
            _unary(operation, out[:n], a)
        elif operation == GATHER:
            at = places[x:]
            for i in range(n):
                out[i] = memory[np.uint32(at[i])]
        elif operation == SCATTER:  # n values of `a` add up to y sums
            at = places[x:]
            for i in range(y):
                out[i] = 0.0
            for i in range(n):
                out[np.uint32(at[i])] += a[i]
        elif operation == GUARD:
            if (a[0] != 0) != (x != 0):
                return STRAYED
        elif operation == CALL:
            return k
        elif operation == DOTS:  # (x, n) times (y, n) transposed
            for r in range(x):
                _dots(out[r * y : (r + 1) * y], a[r * n : (r + 1) * n], b)
        else:  # (x, y) times (y, n)
            for r in range(x):
                _combine(out[r * n : (r + 1) * n], a[r * y : (r + 1) * y], b)
    return DONE
