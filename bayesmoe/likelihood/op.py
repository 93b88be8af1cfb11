"""A log density with its gradient, such as the table kernel's, as one PyTensor Op."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op

from bayesmoe.arrays import Array, Tensor
from bayesmoe.experts.random_variables import call_back_quietly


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
            raise NotImplementedError(
                "This likelihood has no second derivative. Use to_pymc(symbolic=True)."
            )
        return [cotangents[0] * outputs[1]]


call_back_quietly(LogDensity)  # the kernel is compiled already
