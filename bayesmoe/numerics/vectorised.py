"""exp, log and softmax in a form that numba turns into vector instructions.

The C library's are called one value at a time, by NumPy too unless the processor has AVX-512, and
are three times slower. These agree with them to 1e-15.
"""

from math import factorial, prod

import numba
import numpy as np

from bayesmoe.numerics.arrays import Array
from bayesmoe.numerics.compiling import compiled

#: A float is 2^(its exponent's bits − the bias) times a fraction of this many bits.
_FRACTION_BITS = 52
_EXPONENT_BIAS = 1023
#: Adding it leaves the nearest integer in a float's lowest bits.
_ROUNDER = 1.5 * 2.0**_FRACTION_BITS
#: log 2, split as in fdlibm. The first ends in zeros, so its product with an exponent is exact.
_LOG_2_HIGH = 0.6931471803691238
_LOG_2_LOW = 1.9082149292705877e-10
#: The coefficients of eˣ in x, and of 2 artanh(x) / x in x², from the highest power down.
#: After range reduction, the first term left out is under 2e-16.
_EXP_SERIES = tuple(1 / factorial(power) for power in range(12, -1, -1))
_ARCTANH_SERIES = tuple(2 / power for power in range(19, 0, -2))
_ROOT_HALF_BITS = int(np.float64(0.5**0.5).view(np.int64))
#: Not far below this, eˣ is no normal float.
_LOWEST_EXPONENT = -700.0
#: The peak of a column that is all −inf. It is finite, so that subtracting it makes no NaN.
_LOWEST_PEAK = -1e300


@numba.njit(inline="always")
def _polynomial(x: float, coefficients: tuple[float, ...]) -> float:
    """The polynomial in x with these coefficients, from the highest power down.

    Horner's rule on the even and the odd powers, which the processor works on side by side.
    """
    even = odd = 0.0
    for position in range(len(coefficients)):
        # Each step raises every power by one, so the two sums change places.
        even, odd = odd * (x * x) + coefficients[position], even
    return even + x * odd


@numba.njit(inline="always")
def exp(x: float, floor: float) -> float:
    """eˣ for x ≤ 700, and 0 below `floor`, which is −700 or more. NaN stays NaN.

    It is 2ⁿ · eʳ, with n the integer nearest x / log 2, and r what remains.
    """
    rounded = x * (1 / np.log(2.0)) + _ROUNDER
    whole = rounded - _ROUNDER
    biased = np.float64(rounded).view(np.int64) + _EXPONENT_BIAS
    power_of_two = np.int64(biased << _FRACTION_BITS).view(np.float64)
    remainder = x - whole * _LOG_2_HIGH - whole * _LOG_2_LOW
    series = _polynomial(remainder, _EXP_SERIES)
    return 0.0 if x < floor else series * power_of_two


@numba.njit(inline="always")
def log(x: float) -> float:
    """The logarithm of a positive, finite, normal number.

    With x = 2ⁿ · f and f between √½ and √2, it is n log 2 + 2 artanh((f − 1) / (f + 1)).
    """
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> _FRACTION_BITS
    fraction = np.int64(bits - (exponent << _FRACTION_BITS)).view(np.float64)
    ratio = (fraction - 1) / (fraction + 1)
    # The exponent as a float, by the rounder's trick in reverse.
    whole = np.int64(exponent + np.float64(_ROUNDER).view(np.int64)).view(np.float64) - _ROUNDER
    return whole * np.log(2.0) + ratio * _polynomial(ratio * ratio, _ARCTANH_SERIES)


@compiled
def exponentiate(logs: Array, floor: float, out: Array, peaks: Array) -> None:
    """Write each column's largest into `peaks`, and exp(logs − peaks) into `out`.

    `logs` and `out` are (rows, columns). A difference below `floor` gives 0.
    """
    peaks[:] = _LOWEST_PEAK
    for row in range(len(logs)):
        for column in range(len(peaks)):
            value = logs[row, column]
            peak = peaks[column]
            peaks[column] = value if value > peak else peak
    for row in range(len(logs)):
        for column in range(len(peaks)):
            out[row, column] = exp(logs[row, column] - peaks[column], floor)


@compiled
def _softmax(logs: Array, shares: Array, log_sums: Array) -> None:
    """Fill `shares` and `log_sums` along the middle axis of `logs`, (blocks, rows, columns)."""
    blocks, rows, columns = logs.shape
    sums = np.empty(columns)
    for block in range(blocks):
        exponentiate(logs[block], _LOWEST_EXPONENT, shares[block], log_sums[block])
        sums[:] = 0.0
        for row in range(rows):
            for column in range(columns):
                sums[column] += shares[block, row, column]
        for column in range(columns):
            total = sums[column]
            # `log` makes a number of NaN, and adding 0 × NaN restores it.
            log_sum = log_sums[block, column] + log(total) + 0 * total
            log_sums[block, column] = -np.inf if total == 0 else log_sum
            sums[column] = 1 / total
        for row in range(rows):
            for column in range(columns):
                shares[block, row, column] *= sums[column]


def normalise(logs: Array, axis: int) -> tuple[Array, Array]:
    """Softmax and log-sum-exp along `axis`. Where all are −inf, they are NaN and −inf."""
    before = logs.shape[:axis]
    size, *after = logs.shape[axis:]
    # numba would compile again for a read-only array, so that is copied.
    flat = np.array(logs, float, order="C", copy=None if logs.flags.writeable else True)
    flat = flat.reshape(prod(before), size, prod(after))
    shares = np.empty(flat.shape)
    log_sums = np.empty((len(flat), prod(after)))
    _softmax(flat, shares, log_sums)
    return shares.reshape(logs.shape), log_sums.reshape(*before, *after)
