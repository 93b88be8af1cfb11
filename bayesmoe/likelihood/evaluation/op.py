"""A log density with its gradient, such as the table kernel's, as one PyTensor Op."""

from collections.abc import Callable
from typing import Any
from weakref import WeakValueDictionary

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch import numba_funcify

from bayesmoe.numerics.arrays import Array, Tensor

#: The Ops that compiled functions call, by their `id`.
_COMPILED: WeakValueDictionary[int, "LogDensity"] = WeakValueDictionary()
#: numba's type of a value and a gradient.
_OUTPUTS = numba.types.Tuple([numba.types.Array(numba.float64, rank, "A") for rank in (0, 1)])


class LogDensity(Op):
    """Calls `function(vector) -> (value, gradient)`, so one pass over the data gives both."""

    default_output = 0

    def __init__(self, function: Callable[[Array], tuple[float, Array]]) -> None:
        self.function = function

    def make_node(self, vector: Tensor) -> Apply:
        return Apply(self, [pt.cast(vector, "float64")], [pt.dscalar(), pt.dvector()])

    def perform(self, node: Apply, inputs: list[Array], storage: list[list[Array]]) -> None:
        storage[0][0], storage[1][0] = self.evaluate(inputs[0])

    def evaluate(self, vector: Array) -> tuple[Array, Array]:
        """The value and the gradient, where a value that is NaN counts as impossible."""
        value, gradient = self.function(vector)
        return np.asarray(-np.inf if np.isnan(value) else value), gradient

    def infer_shape(self, *arguments: Any) -> list[tuple[Tensor, ...]]:
        """The shapes of the value and the gradient. PyTensor passes the inputs' shapes last."""
        (vector_shape,) = arguments[-1]
        return [(), vector_shape]

    def pullback(
        self, inputs: list[Tensor], outputs: list[Tensor], cotangents: list[Tensor]
    ) -> list[Tensor]:
        """The chain rule through the value, which is all that can be differentiated."""
        in_value, in_gradient = cotangents
        if not isinstance(in_gradient.type, DisconnectedType):
            raise NotImplementedError(
                "This likelihood has no second derivative. Use to_pymc(symbolic=True)."
            )
        return [in_value * outputs[1]]


def _evaluate(key: int, vector: Array) -> tuple[Array, Array]:
    return _COMPILED[key].evaluate(vector)


@numba_funcify.register(LogDensity)
def _compile(op: LogDensity, **_: object) -> Callable[[Array], tuple[Array, Array]]:
    """A numba function that calls back to the Op, which it finds by a key.

    PyTensor's own fallback pickles the Op with all its rows, and copies that at every call.
    """
    key = id(op)
    _COMPILED[key] = op

    def call(vector: Array) -> tuple[Array, Array]:
        with numba.objmode(outputs=_OUTPUTS):
            outputs = _evaluate(key, vector)
        return outputs

    compiled = numba.njit(call)
    compiled.op = op  # so that it lives as long as the function does
    return compiled
