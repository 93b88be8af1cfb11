"""The ufuncs that the compiled loop can run. Any other is left to the interpreter."""

from collections.abc import Callable

import numpy as np
from scipy import special

from bayesmoe.numerics.arrays import Array
from bayesmoe.numerics.replay import machine

#: Those that are one instruction.
OPERATIONS = {
    np.add: machine.ADD,
    np.subtract: machine.SUBTRACT,
    np.multiply: machine.MULTIPLY,
    np.divide: machine.DIVIDE,
    np.maximum: machine.MAXIMUM,
    np.less: machine.LESS,
    np.less_equal: machine.AT_MOST,
    np.equal: machine.EQUAL,
    np.power: machine.POWER,
    np.exp: machine.EXP,
    np.log: machine.LOG,
    np.log1p: machine.LOG1P,
    np.expm1: machine.EXPM1,
    np.sqrt: machine.SQRT,
    np.absolute: machine.ABS,
    np.tanh: machine.TANH,
    special.gammaln: machine.LOG_GAMMA,
}

#: Those that are formulas in the others. Truth values are 0.0 and 1.0.
COMPOSED: dict[np.ufunc, Callable[..., Array]] = {
    np.positive: lambda x: x,
    np.negative: lambda x: x * -1.0,
    np.square: lambda x: x * x,
    np.reciprocal: lambda x: 1.0 / x,
    np.minimum: lambda x, y: -np.maximum(-1.0 * x, -1.0 * y),
    np.greater: lambda x, y: np.less(y, x),
    np.greater_equal: lambda x, y: np.less_equal(y, x),
    np.not_equal: lambda x, y: 1.0 - np.equal(x, y),
    np.invert: lambda x: 1.0 - x,
    np.bitwise_and: lambda x, y: np.multiply(1.0 * x, y),
    np.bitwise_or: lambda x, y: np.maximum(1.0 * x, y),
    np.isfinite: lambda x: np.abs(x) < np.inf,
    np.logaddexp: lambda x, y: np.maximum(x, y) + np.log1p(np.exp(-np.abs(x - y))),
    special.expit: lambda x: 1 / (1 + np.exp(-x)),
}

#: The operand that leaves the other one as it is, and so needs no instruction.
IDENTITIES = {np.add: 0, np.multiply: 1}
