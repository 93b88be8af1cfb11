"""exp, log and softmax in a form that numba turns into vector instructions.

The C library's are called one value at a time, by NumPy too unless the processor has AVX-512, and
are three times slower. These agree with them to 1e-15.
"""

from collections.abc import Callable
from math import factorial, prod
from pathlib import Path
from typing import Any
from zlib import crc32

import numba
import numpy as np

from bayesmoe.arrays import Array

_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest whole number in a float's lowest bits
_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_EXP_SERIES = tuple(1 / factorial(n) for n in range(12, -1, -1))
_ARCTANH_SERIES = tuple(2 / n for n in range(19, 0, -2))
_ROOT_HALF_BITS = int(np.float64(0.5**0.5).view(np.int64))

_INLINED = ("vectorised.py", "likelihood/lanes.py")
_STAMP = crc32(b"".join((Path(__file__).parent / name).read_bytes() for name in _INLINED))


def cached(**options: Any) -> Callable[[Any], Any]:
    """`numba.njit`, cached on disk under a name that changes with the code that it may inline.

    numba itself watches only the file that defines a function.
    """

    def decorate(function: Any) -> Any:
        function.__qualname__ += f"_{_STAMP:08x}"
        return numba.njit(cache=True, **options)(function)

    return decorate


compiled = cached(nogil=True, error_model="numpy", fastmath={"contract"})


@numba.njit(inline="always")
def _polynomial(x: float, coefficients: tuple[float, ...]) -> float:
    """Horner's rule on the even and the odd powers, which the processor works on side by side."""
    even, odd = 0.0, 0.0
    for k in range(len(coefficients)):
        even, odd = odd * (x * x) + coefficients[k], even
    return even + x * odd


@numba.njit(inline="always")
def exp(x: float, floor: float) -> float:
    """eˣ for x ≤ 700, and 0 below `floor`, which is −700 or more. NaN stays NaN."""
    rounded = x * (1 / np.log(2.0)) + _ROUNDER
    whole = rounded - _ROUNDER
    power = np.int64((np.float64(rounded).view(np.int64) + 1023) << 52).view(np.float64)
    value = _polynomial(x - whole * _LOG_2_HIGH - whole * _LOG_2_LOW, _EXP_SERIES)
    return 0.0 if x < floor else value * power


@numba.njit(inline="always")
def log(x: float) -> float:
    """The logarithm of a positive, finite, normal number."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    fraction = np.int64(bits - (exponent << 52)).view(np.float64)
    s = (fraction - 1) / (fraction + 1)
    whole = np.int64(exponent + np.float64(_ROUNDER).view(np.int64)).view(np.float64) - _ROUNDER
    return whole * np.log(2.0) + s * _polynomial(s * s, _ARCTANH_SERIES)


@compiled
def exponentiate(logs: Array, floor: float, out: Array, peaks: Array) -> None:
    """exp(logs − each column's largest) into `out`, and those largest into `peaks`."""
    peaks[:] = -1e300
    for j in range(len(logs)):
        for r in range(len(peaks)):
            value, peak = logs[j, r], peaks[r]
            peaks[r] = value if value > peak else peak
    for j in range(len(logs)):
        for r in range(len(peaks)):
            out[j, r] = exp(logs[j, r] - peaks[r], floor)


@compiled
def _softmax(logs: Array, shares: Array, totals: Array) -> None:
    blocks, size, columns = logs.shape
    total = np.empty(columns)
    for a in range(blocks):
        exponentiate(logs[a], -700.0, shares[a], totals[a])
        total[:] = 0.0
        for j in range(size):
            for r in range(columns):
                total[r] += shares[a, j, r]
        for r in range(columns):
            value = totals[a, r] + log(total[r]) + 0 * total[r]
            totals[a, r] = -np.inf if total[r] == 0 else value
            total[r] = 1 / total[r]
        for j in range(size):
            for r in range(columns):
                shares[a, j, r] *= total[r]


def normalise(logs: Array, axis: int) -> tuple[Array, Array]:
    """Softmax and log-sum-exp along `axis`. Where all are −inf, they are NaN and −inf."""
    before, size, after = logs.shape[:axis], logs.shape[axis], logs.shape[axis:][1:]
    flat = np.array(logs, float, order="C", copy=None if logs.flags.writeable else True)
    flat = flat.reshape(prod(before), size, prod(after))
    shares, totals = np.empty(flat.shape), np.empty((len(flat), prod(after)))
    _softmax(flat, shares, totals)
    return shares.reshape(logs.shape), totals.reshape(*before, *after)
