"""Arrays that record what NumPy does to them.

What they cannot record raises `TypeError`, or `AttributeError` for a method that they lack.
"""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, Literal, cast

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import special

from bayesmoe.numerics.arrays import Array
from bayesmoe.numerics.replay import machine
from bayesmoe.numerics.replay.tape import OpaqueCall, Tape

#: An argument of a NumPy call that is being recorded. A plain array is a constant.
type Operand = Recorded | Array

#: The ufuncs that are one instruction.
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

#: The ufuncs that are formulas in the others. Truth values are 0.0 and 1.0.
COMPOSED: dict[np.ufunc, Callable[..., Any]] = {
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

_REARRANGING = (np.broadcast_to, np.reshape, np.ravel, np.swapaxes, np.take)
_READING_ONLY_THE_SHAPE = (np.zeros_like, np.ones_like, np.full_like, np.shape, np.ndim)
_SHORTEST_COMBINED = 9  # columns, from which a matrix stored by rows is not worth transposing


def opaque[F: Callable[..., Any]](function: F) -> F:
    """Marks a pure function that is not looked into. A replay calls it, as it is, on arrays."""

    @wraps(function)
    def call(*arguments: Any) -> Any:
        for argument in arguments:
            if type(argument) is Recorded:
                return _opaque_call(argument.tape, function, arguments)
        return function(*arguments)

    return cast(F, call)


class Recorded(NDArrayOperatorsMixin):
    """An array's `value` in the recorded call, and the `addresses` of its entries in a replay.

    Indexing and assignment only move addresses about, so they cost a replay nothing. A test of a
    value's truth becomes a guard. Methods with NumPy's names do what NumPy's do.
    """

    def __init__(self, tape: Tape, value: Array, addresses: Array) -> None:
        self.tape = tape
        self.value = np.asarray(value)
        self.addresses = np.asarray(addresses)
        self.shape = self.value.shape
        self.ndim = self.value.ndim
        self.size = self.value.size

    def rearranged(self, move: Callable[[Array], Array]) -> "Recorded":
        """The result of a function that only picks or reorders entries."""
        return Recorded(self.tape, move(self.value), move(self.addresses))

    @property
    def T(self) -> "Recorded":
        return self.rearranged(np.transpose)

    def reshape(self, *shape: Any, **options: Any) -> "Recorded":
        return self.rearranged(lambda array: array.reshape(*shape, **options))

    def ravel(self, order: Literal["K", "A", "C", "F"] = "C") -> "Recorded":
        return self.rearranged(lambda array: array.ravel(order))

    def swapaxes(self, first: int, second: int) -> "Recorded":
        return self.rearranged(lambda array: array.swapaxes(first, second))

    def take(self, *arguments: Any, **options: Any) -> "Recorded":
        return self.rearranged(lambda array: array.take(*arguments, **options))

    def copy(self, order: Literal["K", "A", "C", "F"] = "C") -> "Recorded":
        return self.rearranged(lambda array: array.copy(order))

    def all(self) -> "Recorded":
        zeros = np.equal(self, 0).sum()
        return np.equal(zeros, 0)

    def sum(self, axis: int | None = None, keepdims: bool = False) -> "Recorded":
        with_axes = self.value.sum(axis, float, keepdims=True)
        value = with_axes if keepdims else with_axes.squeeze(axis)
        count = np.size(value)
        if self.size and (axis is None or axis % self.ndim == self.ndim - 1):
            rows = self.addresses.reshape(count, -1)
            ones = self.tape.constant(np.ones((1, rows.shape[1])))
            sums = self.tape.product(machine.DOTS, rows, ones)
            return _recorded(self.tape, value, sums.reshape(np.shape(value)))
        bins = np.arange(count).reshape(with_axes.shape)
        return self.binned(np.broadcast_to(bins, self.shape), count).reshape(np.shape(value))

    def binned(self, bins: Array, count: int) -> "Recorded":
        """The sum of the entries in each of `count` bins. `bins` has this array's shape."""
        value = np.bincount(bins.ravel(), self.value.ravel(), count)
        if not self.size:
            return _recorded(self.tape, value.astype(float), self.tape.constant(0.0))
        return _recorded(self.tape, value, self.tape.scatter(self.addresses, bins, count))

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, index: Any) -> "Recorded":
        return self.rearranged(lambda array: array[index])

    def __setitem__(self, index: Any, values: Operand) -> None:
        addresses = _addresses(self.tape, values)
        self.value[index] = _value(values)
        self.addresses[index] = addresses

    def __bool__(self) -> bool:
        truth = bool(self.value)
        self.tape.guard(self.addresses.flat[0], truth)
        return truth

    def __array__(self, *arguments: Any, **options: Any) -> Array:
        raise TypeError("A recorded array cannot become a plain one.")

    def __array_ufunc__(
        self,
        ufunc: np.ufunc,
        method: str,
        *inputs: Any,
        out: tuple[Operand, ...] = (),
        **options: Any,
    ) -> Any:
        if ufunc is np.add and isinstance(inputs[0], Recorded):
            if method == "reduce":
                return inputs[0].sum(options.get("axis", 0), options.get("keepdims", False))
            if method == "at":
                return _add_at(*inputs)
        if method != "__call__" or options:
            return NotImplemented
        if not out:
            return _ufunc(self.tape, ufunc, inputs)
        if not isinstance(out[0], Recorded):
            return NotImplemented
        out[0][...] = _ufunc(self.tape, ufunc, inputs)
        return out[0]

    def __array_function__(
        self, function: Callable[..., Array], types: object, arguments: Any, options: Any
    ) -> Any:
        if not arguments:
            return NotImplemented
        first, *rest = arguments
        if function in _REARRANGING:
            return first.rearranged(lambda array: function(array, *rest, **options))
        if function in _READING_ONLY_THE_SHAPE:
            return function(self.value, *rest)
        if function in (np.zeros, np.empty):
            return _recorded(self.tape, np.zeros(*arguments), self.tape.constant(0.0))
        if function in (np.concatenate, np.stack):
            value = function([_value(part) for part in first], *rest)
            addresses = function([_addresses(self.tape, part) for part in first], *rest)
            return _recorded(self.tape, value, addresses)
        if function is np.bincount:
            return arguments[1].binned(first, arguments[2])
        if function is np.where:
            return _where(self.tape, *arguments)
        return NotImplemented


def _value(operand: Operand) -> Array:
    """What an operand is in the recorded call, whether or not it is `Recorded`."""
    return operand.value if isinstance(operand, Recorded) else operand


def _addresses(tape: Tape, operand: Operand) -> Array:
    """Where an operand is in a replay. One that is not `Recorded` is stored as a constant."""
    return operand.addresses if isinstance(operand, Recorded) else tape.constant(operand)


def _recorded(tape: Tape, value: Array, addresses: Array) -> Recorded:
    """A new array with both in one memory order, so that a view of one is a view of the other."""
    addresses = np.broadcast_to(addresses, np.shape(value))
    return Recorded(tape, np.array(value, order="C"), np.array(addresses, order="C"))


def _opaque_call(tape: Tape, function: Callable[..., Any], arguments: Sequence[Operand]) -> Any:
    """The result, or list of results, of a function that a replay calls too."""
    values = tuple(_value(argument) for argument in arguments)
    returned = function(*values)
    several = isinstance(returned, tuple | list)
    results = returned if several else [returned]
    inputs = {
        position: tape.contiguous(argument.addresses).copy()
        for position, argument in enumerate(arguments)
        if isinstance(argument, Recorded)
    }
    outputs = [tape.reserve(np.shape(result)) for result in results]
    tape.call(OpaqueCall(function, values, inputs, outputs))
    recorded = [_recorded(tape, result, output) for result, output in zip(results, outputs)]
    return recorded if several else recorded[0]


def _ufunc(tape: Tape, ufunc: np.ufunc, inputs: Sequence[Any]) -> Operand:
    """The result of a plain call of a ufunc, by the cheapest instructions that give it."""
    first = inputs[0]
    if ufunc is np.matmul:
        return _matmul(tape, *inputs)
    if ufunc is np.vecdot:
        return np.multiply(*inputs).sum(-1)
    if ufunc is np.power:
        exponent = inputs[1]
        if isinstance(exponent, int) and exponent == 2:
            return first * first
        if np.all(_value(first) > 0):  # in a replay where it is not, the NaN fails a guard
            return np.exp(np.log(first) * exponent)
    if ufunc is np.log:
        exponents = tape.exponents.get(first.addresses.tobytes())
        if exponents is not None:
            return _recorded(tape, np.log(first.value), exponents.reshape(first.shape))
    if ufunc in COMPOSED:
        return COMPOSED[ufunc](*inputs).copy()
    if ufunc in OPERATIONS:
        return _elementwise(tape, ufunc, inputs)
    return _opaque_call(tape, ufunc, inputs)


def _elementwise(tape: Tape, ufunc: np.ufunc, inputs: Sequence[Operand]) -> Recorded:
    """The result of a ufunc that is one instruction. Adding 0 or multiplying by 1 takes none."""
    value = ufunc(*map(_value, inputs))
    if ufunc in IDENTITIES:
        for operand, other in (inputs, inputs[::-1]):
            if not isinstance(other, Recorded) and np.all(other == IDENTITIES[ufunc]):
                return _recorded(tape, 1.0 * value, _addresses(tape, operand))
    operands = [_addresses(tape, operand) for operand in inputs]
    addresses = tape.elementwise(OPERATIONS[ufunc], *operands)
    if ufunc is np.exp:
        tape.exponents[addresses.tobytes()] = operands[0].copy()
    return _recorded(tape, value, addresses)


def _matmul(tape: Tape, left: Operand, right: Operand) -> Recorded:
    """left @ right, where `right` is a vector or one matrix."""
    value = _value(left) @ _value(right)
    if not (np.size(_value(left)) and np.size(value)):
        return _recorded(tape, value, tape.constant(0.0))
    if np.ndim(_value(right)) > 2:
        raise TypeError("A product with a stack of matrices is not recorded.")
    terms = len(right)
    rows = _addresses(tape, left).reshape(-1, terms)
    if _best_read_by_rows(_value(right)):
        addresses = tape.product(machine.COMBINE, rows, _addresses(tape, right).reshape(terms, -1))
    else:
        addresses = tape.product(machine.DOTS, rows, _addresses(tape, right.T).reshape(-1, terms))
    return _recorded(tape, value, addresses.reshape(np.shape(value)))


def _best_read_by_rows(matrix: Array) -> bool:
    """Whether a product's inner loop should run along this right factor's rows, or its columns."""
    if np.ndim(matrix) < 2:
        return False
    rows, columns = matrix.shape
    return columns > rows or (matrix.flags.c_contiguous and columns >= _SHORTEST_COMBINED)


def _where(tape: Tape, condition: Operand, if_true: Operand, if_false: Operand) -> Recorded:
    """`np.where`. A condition that never changes only picks addresses."""
    value = np.where(_value(condition), _value(if_true), _value(if_false))
    choices = [_addresses(tape, if_true), _addresses(tape, if_false)]
    if isinstance(condition, Recorded):
        addresses = tape.elementwise(machine.WHERE, *choices, condition.addresses)
    else:
        addresses = np.where(condition, *choices)
    return _recorded(tape, value, addresses)


def _add_at(target: Recorded, index: Any, values: Recorded) -> None:
    """`np.add.at`."""
    bins = np.arange(target.size).reshape(target.shape)[index]
    sums = cast(Recorded, np.broadcast_to(values, bins.shape)).binned(bins, target.size)
    target[...] = target + sums.reshape(target.shape)
