"""Arrays that record what NumPy does to them. What they cannot record raises `TypeError`."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import special

from bayesmoe.arrays import Array
from bayesmoe.replay import machine
from bayesmoe.replay.tape import Tape

_OPERATIONS = {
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
#: Functions in terms of those.
_COMPOSED: dict[Any, Callable[..., Any]] = {
    np.positive: lambda x: x,
    np.negative: lambda x: x * -1.0,
    np.square: lambda x: x * x,
    np.reciprocal: lambda x: 1.0 / x,
    np.minimum: lambda a, b: -np.maximum(-1.0 * a, -1.0 * b),
    np.greater: lambda a, b: np.less(b, a),
    np.greater_equal: lambda a, b: np.less_equal(b, a),
    np.not_equal: lambda a, b: 1.0 - np.equal(a, b),
    np.invert: lambda x: 1.0 - x,
    np.bitwise_and: lambda a, b: np.multiply(1.0 * a, b),
    np.bitwise_or: lambda a, b: np.maximum(1.0 * a, b),
    np.isfinite: lambda x: np.abs(x) < np.inf,
    np.logaddexp: lambda a, b: np.maximum(a, b) + np.log1p(np.exp(-np.abs(a - b))),
    special.expit: lambda x: 1 / (1 + np.exp(-x)),
}
_REARRANGING = (np.broadcast_to, np.reshape, np.ravel, np.swapaxes, np.take)


def _value(x: Any) -> Any:
    return x.value if isinstance(x, Recorded) else x


def opaque[F: Callable[..., Any]](function: F) -> F:
    """Marks a pure function that is not looked into. A replay calls it, as it is, on arrays."""

    @wraps(function)
    def call(*arguments: Any) -> Any:
        for own in arguments:
            if type(own) is Recorded:
                return own.called(function, arguments)
        return function(*arguments)

    return call  # type: ignore[return-value]


class Recorded(NDArrayOperatorsMixin):
    """An array's `value` in the recorded call, and the address `at` which each will be in a replay.

    Indexing and assignment only move addresses about, so they cost a replay nothing. A test of a
    value's truth becomes a guard.
    """

    def __init__(self, tape: Tape, value: Any, at: Any) -> None:
        self.tape, self.value, self.at = tape, np.asarray(value), np.asarray(at)
        self.shape, self.ndim, self.size = self.value.shape, self.value.ndim, self.value.size

    def _addresses(self, x: Any) -> Array:
        return x.at if isinstance(x, Recorded) else self.tape.constant(x)

    def _new(self, value: Any, at: Array) -> "Recorded":
        """With both in one memory order, so that a view of one is a view of the other."""
        return Recorded(
            self.tape,
            np.array(value, order="C"),
            np.array(np.broadcast_to(at, np.shape(value)), order="C"),
        )

    def _moved(self, move: Callable[[Array], Array]) -> "Recorded":
        return Recorded(self.tape, move(self.value), move(self.at))

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, index: Any) -> "Recorded":
        return self._moved(lambda x: x[index])

    def __setitem__(self, index: Any, values: Any) -> None:
        self.value[index], self.at[index] = _value(values), self._addresses(values)

    def __getattr__(self, name: str) -> Any:
        if name == "T":
            return self._moved(np.transpose)
        if name in ("reshape", "ravel", "swapaxes", "take", "copy"):
            return lambda *a, **k: self._moved(lambda x: getattr(x, name)(*a, **k))
        raise AttributeError(name)

    def __array__(self, *arguments: Any, **options: Any) -> Array:
        raise TypeError("A recorded array cannot become a plain one.")

    def __bool__(self) -> bool:
        truth = bool(self.value)
        self.tape.emit(machine.GUARD, 0, self.at.flat[0], x=truth)
        return truth

    def all(self) -> "Recorded":
        """As NumPy's."""
        return np.equal(np.equal(self, 0).sum(), 0)

    def sum(self, axis: int | None = None, keepdims: bool = False) -> "Recorded":
        """As NumPy's."""
        value = self.value.sum(axis, float, keepdims=keepdims)
        sums = np.arange(np.size(value)).reshape(self.value.sum(axis, keepdims=True).shape)
        if self.size and (axis is None or axis % self.ndim == self.ndim - 1):
            rows = self.at.reshape(sums.size, -1)
            at = self.tape.product(
                machine.DOTS, rows, self.tape.constant(np.ones((1, rows.shape[1])))
            )
            return self._new(value, at.reshape(np.shape(value)))
        return self.tallied(np.broadcast_to(sums, self.shape), sums.size).reshape(np.shape(value))

    def tallied(self, places: Array, length: int) -> "Recorded":
        """The sum of the values at each place."""
        value = np.bincount(places.ravel(), self.value.ravel(), length)
        if not self.size:
            return self._new(1.0 * value, self.tape.constant(0.0))
        source = self.tape.contiguous(self.at).flat[0]
        return self._new(
            value, self.tape.indexed(machine.SCATTER, self.tape.reserve((length,)), source, places)
        )

    def called(self, function: Callable[..., Any], arguments: Any) -> Any:
        """The result of a function that a replay calls too."""
        results = function(*map(_value, arguments))
        listed = results if isinstance(results, tuple | list) else [results]
        inputs = [
            self._new(x.value, self.tape.contiguous(x.at)) if isinstance(x, Recorded) else x
            for x in arguments
        ]
        outputs = [self._new(own, self.tape.reserve(np.shape(own))) for own in listed]
        self.tape.calls[len(self.tape.code)] = function, inputs, [own.at.copy() for own in outputs]
        self.tape.emit(machine.CALL, 0)
        return outputs if listed is results else outputs[0]

    def _matmul(self, a: Any, b: Any) -> "Recorded":
        value = _value(a) @ _value(b)
        if not (np.size(_value(a)) and np.size(value)):
            return self._new(value, self.tape.constant(0.0))
        if np.ndim(_value(b)) > 2:
            raise TypeError("A product with a stack of matrices is not recorded.")
        left = self._addresses(a).reshape(-1, len(b))
        if np.size(_value(b)) > len(b) ** 2 or (
            np.ndim(_value(b)) == 2 and _value(b).flags.c_contiguous and b.shape[1] > 8
        ):
            at = self.tape.product(machine.COMBINE, left, self._addresses(b).reshape(len(b), -1))
        else:
            at = self.tape.product(machine.DOTS, left, self._addresses(b.T).reshape(-1, len(b)))
        return self._new(value, at.reshape(np.shape(value)))

    def _elementwise(self, ufunc: Any, inputs: Any) -> Any:
        if ufunc is np.matmul:
            return self._matmul(*inputs)
        if ufunc is np.vecdot:
            return np.multiply(*inputs).sum(-1)
        if ufunc is np.power and isinstance(inputs[1], int) and inputs[1] == 2:
            return inputs[0] * inputs[0]
        if ufunc is np.power and np.all(_value(inputs[0]) > 0):  # or else NaN fails a guard
            return np.exp(np.log(inputs[0]) * inputs[1])
        if ufunc is np.log and (known := self.tape.logarithms.get(self.at.tobytes())) is not None:
            return self._new(np.log(self.value), known.reshape(self.shape))
        if ufunc in _COMPOSED:
            return _COMPOSED[ufunc](*inputs).copy()
        if ufunc not in _OPERATIONS:
            return self.called(ufunc, inputs)
        value, neutral = ufunc(*map(_value, inputs)), {np.add: 0, np.multiply: 1}.get(ufunc)
        for own, other in zip(inputs, inputs[::-1]):
            if neutral is not None and not isinstance(other, Recorded) and np.all(other == neutral):
                return self._new(1.0 * value, own.at)
        at = self.tape.elementwise(_OPERATIONS[ufunc], *map(self._addresses, inputs))
        if ufunc is np.exp:
            self.tape.logarithms[at.tobytes()] = self.at.copy()
        return self._new(value, at)

    def __array_ufunc__(
        self, ufunc: Any, method: str, *inputs: Any, out: Any = None, **options: Any
    ) -> Any:
        if (ufunc, method) == (np.add, "reduce") and isinstance(inputs[0], Recorded):
            return inputs[0].sum(options.get("axis", 0), options.get("keepdims", False))
        if (ufunc, method) == (np.add, "at") and isinstance(target := inputs[0], Recorded):
            places = np.arange(target.size).reshape(target.shape)[inputs[1]]
            target[...] = target + np.broadcast_to(inputs[2], places.shape).tallied(
                places, target.size
            ).reshape(target.shape)
            return None
        if method != "__call__" or options or (out and not isinstance(out[0], Recorded)):
            return NotImplemented
        result = self._elementwise(ufunc, inputs)
        if out:
            out[0][...] = result
        return out[0] if out else result

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function in _REARRANGING:
            return arguments[0]._moved(lambda x: function(x, *arguments[1:], **options))
        if function in (np.zeros, np.empty):
            return self._new(np.zeros(*arguments), self.tape.constant(0.0))
        if function in (np.zeros_like, np.ones_like, np.full_like, np.shape, np.ndim):
            return function(self.value, *arguments[1:])
        if function in (np.concatenate, np.stack):
            value, at = (
                function(list(map(f, arguments[0])), *arguments[1:])
                for f in (_value, self._addresses)
            )
            return self._new(value, at)
        if function is np.bincount:
            return arguments[1].tallied(arguments[0], arguments[2])
        if function is np.where:
            value, (test, *sides) = (
                np.where(*map(_value, arguments)),
                map(self._addresses, arguments),
            )
            if not isinstance(arguments[0], Recorded):
                return self._new(value, np.where(arguments[0], *sides))
            return self._new(value, self.tape.elementwise(machine.WHERE, *sides, test))
        return NotImplemented
