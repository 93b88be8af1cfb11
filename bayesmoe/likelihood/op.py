"""A log density with its gradient, such as the table kernel's, as one PyTensor Op."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import generate_fallback_impl, numba_funcify

from bayesmoe.arrays import Array, Tensor


class LogDensity(Op):
    """Calls `function(vector) -> (value, gradient)`, so one pass over the data gives both."""

    default_output = 0

    def __init__(self, function: Callable[[Array], tuple[float, Array]]) -> None:
        self.function = function

    def make_node(self, vector: Tensor) -> Apply:
        return Apply(self, [pt.cast(vector, "float64")], [pt.dscalar(), pt.dvector()])

    def perform(self, node: Apply, inputs: list[Array], storage: list[list[Array]]) -> None:
        value, gradient = self.function(inputs[0])
        storage[0][0], storage[1][0] = np.asarray(-np.inf if np.isnan(value) else value), gradient

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return [(), arguments[-1][0]]

    def pullback(self, inputs: list[Tensor], outputs: list[Tensor], cotangents: Any) -> Any:
        if type(cotangents[1].type).__name__ != "DisconnectedType":
            raise NotImplementedError("The likelihood has no symbolic second derivative.")
        return [cotangents[0] * outputs[1]]


@numba_funcify.register(LogDensity)
def _from_numba(op: LogDensity, node: Apply, **options: Any) -> Any:
    """The kernel is compiled already, so a compiled model just calls back into it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return generate_fallback_impl(op, node, **options)
