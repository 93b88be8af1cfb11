"""PyTensor's graph of a formula: opened up into elementwise operations, and differentiated."""

from collections.abc import Sequence
from functools import reduce

import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.gradient import NullTypeGradError
from pytensor.graph import Apply, clone_replace
from pytensor.graph.fg import FrozenFunctionGraph
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import All

from bayesmoe.errors import ModelError
from bayesmoe.numerics.arrays import Tensor

#: How PyTensor refuses a derivative in one argument, and in all of an operation's arguments.
_NO_DERIVATIVE = (NullTypeGradError, NotImplementedError)
#: The functions that PyTensor builds on an operation of another name.
_BUILT_ON = {"ive": "iv or ive", "kve": "kv, kn or kve"}


def inlined(outputs: Sequence[Tensor]) -> list[Tensor]:
    """The same outputs, with composite operations such as `logaddexp` opened up.

    A composite is built for the rank of its inputs, so it would not broadcast as its parts do.
    """
    replacements: dict[Tensor, Tensor] = {}
    for node in toposort(outputs):
        inputs = [replacements.get(variable, variable) for variable in node.inputs]
        replacements.update(zip(node.outputs, _opened(node, inputs)))
    return [replacements.get(variable, variable) for variable in outputs]


def _opened(node: Apply, inputs: list[Tensor]) -> list[Tensor]:
    """What stands for the outputs of `node`, when `inputs` stand for its inputs."""
    if isinstance(node.op, OpFromGraph):
        inner = node.op.fgraph
        if isinstance(inner, FrozenFunctionGraph):
            inner = inner.unfreeze()
        return inlined(clone_replace(inner.outputs, dict(zip(inner.inputs, inputs))))
    if isinstance(node.op, All):
        source = inputs[0].owner
        if source is not None and isinstance(source.op, MakeVector):
            return [reduce(pt.and_, source.inputs)]
    if all(new is old for new, old in zip(inputs, node.inputs)):
        return node.outputs
    return node.clone_with_new_inputs(inputs, strict=False).outputs


def gradient(value: Tensor, parameters: Sequence[Tensor]) -> list[Tensor]:
    """The derivative of a scalar in each parameter, or a `ModelError` if PyTensor has none."""
    if not parameters:
        return []
    try:
        return pt.grad(value, list(parameters), disconnected_inputs="ignore")
    except _NO_DERIVATIVE:
        _refuse_missing_derivatives(value, parameters)
        raise


def _refuse_missing_derivatives(value: Tensor, parameters: Sequence[Tensor]) -> None:
    """Name the first function in the graph of `value` at which a parameter's derivative stops."""
    estimated = set(parameters)
    for node in toposort([value]):
        positions = [n for n, variable in enumerate(node.inputs) if variable in estimated]
        if positions:
            estimated.update(node.outputs)
        for position in positions:
            if not _has_derivative(node, position):
                raise ModelError(
                    f"An expert's formula has an estimated parameter in argument {position + 1} "
                    f"of {_function_name(node)}, and PyTensor has no derivative in that argument. "
                    "Fix the parameter at a number, or write the formula with other functions."
                ) from None


def _has_derivative(node: Apply, position: int) -> bool:
    """Whether PyTensor differentiates the operation of `node` in that input."""
    inputs = [variable.type() for variable in node.inputs]
    output = node.clone_with_new_inputs(inputs).outputs[0]
    try:
        pt.grad(pt.cast(output, "float64").sum(), inputs[position], disconnected_inputs="ignore")
    except _NO_DERIVATIVE:
        return False
    return True


def _function_name(node: Apply) -> str:
    """The function that a user called to make `node`."""
    if not isinstance(node.op, Elemwise):
        return str(node.op)
    name = str(node.op.scalar_op)
    return _BUILT_ON.get(name, name)
