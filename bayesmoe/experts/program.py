"""Running an elementwise PyTensor formula, and its derivatives, as NumPy calls.

`pytensor.function` compiles for seconds per formula. An expert's formula is a few dozen ufuncs,
which broadcast over draws, classes and rows as they are, so a `Program` just calls them in order.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor import scalar
from pytensor.compile.builders import OpFromGraph
from pytensor.gradient import NullTypeGradError
from pytensor.graph import Apply, Constant, Op, clone_replace
from pytensor.graph.fg import FrozenFunctionGraph
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import All

from bayesmoe.errors import ModelError
from bayesmoe.experts.operations import ZERO_WINS, NodeFunction, general_form, held_type, ufunc_form
from bayesmoe.experts.parameters import Value
from bayesmoe.numerics.arrays import Array, Tensor
from bayesmoe.numerics.replay import opaque

#: Each slot's array, or `None` while it is empty. Only the order of the steps says which.
type Memory = list[Any]

#: How PyTensor refuses a derivative in one argument, and in all of an operation's arguments.
_NO_DERIVATIVE = (NullTypeGradError, NotImplementedError)
#: The functions that PyTensor builds on an operation of another name.
_BUILT_ON = {"ive": "iv or ive", "kve": "kv, kn or kve"}

_NATIVELY = ContextVar("natively", default=False)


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


@contextmanager
def natively() -> Iterator[None]:
    """Inside, formulas are built of PyTensor's own operations, which every backend compiles."""
    token = _NATIVELY.set(True)
    try:
        yield
    finally:
        _NATIVELY.reset(token)


def is_native() -> bool:
    """Whether formulas are being built `natively`."""
    return _NATIVELY.get()


class Primitive(Op):
    """An elementwise NumPy function as a PyTensor Op.

    Args:
        function: From arrays to the value. Without `partials`, it returns the value followed by
            its derivative in each input.
        partials: From the tensors (value, *inputs) to the derivative in each input, or `None`
            for an input that has none.
        native: The same function in PyTensor's own operations, where it has them.
    """

    __props__ = ("function", "partials")
    default_output = 0

    def __init__(
        self,
        function: NodeFunction,
        partials: Callable[..., Sequence[Tensor]] | None = None,
        native: Callable[..., Tensor] | None = None,
    ) -> None:
        self.function = function
        self.partials = partials
        self.native = native

    def __call__(self, *inputs: Tensor, **options: Any) -> Tensor:
        if self.native and is_native():
            return self.native(*_broadcast_floats(inputs))
        return super().__call__(*inputs, **options)

    def infer_shape(self, *arguments: Any) -> list[Tensor]:
        """Every output has the shape that all the inputs share."""
        *_, node, input_shapes = arguments
        return [input_shapes[0]] * len(node.outputs)

    def make_node(self, *inputs: Tensor) -> Apply:
        tensors = _broadcast_floats(inputs)
        outputs = 1 if self.partials else 1 + len(inputs)
        return Apply(self, tensors, [tensors[0].type() for _ in range(outputs)])

    def perform(self, node: Apply, inputs: list[Array], storage: list[list[Array]]) -> None:
        with np.errstate(all="ignore"):
            results = self.function(*inputs)
        if self.partials:
            results = [results]
        for cell, result in zip(storage, results):
            cell[0] = np.asarray(result, float)

    def pullback(
        self, inputs: list[Tensor], outputs: list[Tensor], cotangents: list[Tensor]
    ) -> list[Tensor]:
        slopes = self.partials(outputs[0], *inputs) if self.partials else outputs[1:]
        return [
            x.zeros_like() if slope is None else cotangents[0] * slope
            for x, slope in zip(inputs, slopes)
        ]


def no_partials(value: Tensor, *inputs: Tensor) -> list[None]:
    """The `partials` of a `Primitive` that is never differentiated."""
    return [None] * len(inputs)


def _broadcast_floats(inputs: Sequence[Tensor]) -> list[Tensor]:
    return list(pt.broadcast_arrays(*(pt.cast(x, "float64") for x in inputs)))


def _numpy_function(node: Apply) -> NodeFunction:
    """The function on arrays that does what `node` does."""
    if isinstance(node.op, Primitive):
        return opaque(node.op.function)
    if isinstance(node.op, CheckAndRaise):
        return _nan_unless
    if isinstance(node.op, Elemwise):
        return ufunc_form(node) or opaque(general_form(node))
    if any(variable.ndim for variable in [*node.inputs, *node.outputs]):
        raise ModelError(f"An expert's formulas must be elementwise, and {node.op} is not.")
    return opaque(general_form(node))


def _nan_unless(value: Array, *conditions: Array) -> Array:
    return np.where(reduce(np.logical_and, conditions), value, np.nan)


@dataclass(slots=True)
class _Step:
    """One call. Its `arguments` and `results` are slots: positions in a list of arrays."""

    function: NodeFunction
    arguments: list[int]
    #: Consecutive slots.
    results: list[int]
    #: The slots that no later step reads. They are emptied, to free their memory.
    spent: list[int] = field(default_factory=list)


class _Translation:
    """Turns a graph into steps, in which equal constants and equal calls share their slots."""

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        #: Each slot's constant, or `None`. The inputs come first.
        self.memory: Memory = [None] * len(inputs)
        self.steps: list[_Step] = []
        self._slots = {variable: slot for slot, variable in enumerate(inputs)}
        self._shared: dict[Hashable, list[int]] = {}

    def slot_of(self, variable: Tensor) -> int:
        """The slot of an input, a constant, or an output of a node that has been added."""
        if not isinstance(variable, Constant):
            return self._slots[variable]
        value = np.asarray(variable.data, held_type(variable.dtype))
        key = (value.tobytes(), value.shape)
        if key not in self._shared:
            self._shared[key] = self._reserve([value[()]])
        return self._shared[key][0]

    def add(self, node: Apply) -> None:
        """Add the step for a node whose inputs all have slots."""
        arguments = [self.slot_of(variable) for variable in node.inputs]
        operation = node.op.scalar_op if isinstance(node.op, Elemwise) else None
        if isinstance(operation, scalar.Second | scalar.Identity):
            # The node only copies or broadcasts its last input, which NumPy does of itself.
            self._slots[node.outputs[0]] = arguments[-1]
            return
        key = (node.op, *arguments)
        if key not in self._shared:
            self._shared[key] = self._reserve([None] * len(node.outputs))
            self.steps.append(_Step(_numpy_function(node), arguments, self._shared[key]))
        self._slots.update(zip(node.outputs, self._shared[key]))

    def _reserve(self, values: Memory) -> list[int]:
        start = len(self.memory)
        self.memory += values
        return list(range(start, len(self.memory)))


@np.errstate(all="ignore")
def _execute(steps: list[_Step], memory: Memory) -> None:
    for step in steps:
        value = step.function(*[memory[slot] for slot in step.arguments])
        results = step.results
        if len(results) == 1:
            memory[results[0]] = value
        else:
            memory[results[0] : results[-1] + 1] = value
        for slot in step.spent:
            memory[slot] = None


class Program:
    """`outputs` as a function of `data` and `parameters`, all scalars that broadcast when run.

    `bind` does the work that needs only the data, once. Outputs after the first are derivatives.
    """

    def __init__(
        self, data: Sequence[Tensor], parameters: Sequence[Tensor], outputs: Sequence[Tensor]
    ) -> None:
        outputs = inlined(outputs)
        translation = _Translation([*data, *parameters])
        for node in toposort(outputs):
            translation.add(node)
        self._outputs = [translation.slot_of(variable) for variable in outputs]
        self._memory = translation.memory
        self._parameters = slice(len(data), len(data) + len(parameters))

        # Steps that depend on no parameter run once, in `bind`.
        varying = set(range(self._parameters.start, self._parameters.stop))
        self._data_steps: list[_Step] = []
        self._steps: list[_Step] = []
        for step in translation.steps:
            if varying.isdisjoint(step.arguments):
                self._data_steps.append(step)
            else:
                self._steps.append(step)
                varying.update(step.results)

        last_reader = {slot: step for step in self._steps for slot in step.arguments}
        for slot, step in last_reader.items():
            if slot not in self._outputs:
                step.spent.append(slot)
        self._needed = {*last_reader, *self._outputs}
        self._careful_steps = [
            replace(step, function=ZERO_WINS.get(step.function, step.function))
            for step in self._steps
        ]

    def bind(self, data: Sequence[Array | None]) -> Memory:
        """The state to pass to `run` for these data."""
        memory = [*data, *self._memory[len(data) :]]
        _execute(self._data_steps, memory)
        return [value if slot in self._needed else None for slot, value in enumerate(memory)]

    def run(self, state: Memory, parameters: Sequence[Value], careful: bool = False) -> list[Array]:
        """The outputs. `careful` is slower, and keeps dead branches out of the derivatives."""
        memory = state.copy()
        memory[self._parameters] = parameters
        _execute(self._careful_steps if careful else self._steps, memory)
        return [memory[slot] for slot in self._outputs]


def trace(
    formula: Callable[[list[Tensor], list[Tensor]], Tensor],
    data: int,
    parameters: int,
    slopes: Sequence[int],
) -> Program:
    """The program of a formula's value, followed by some of its derivatives.

    Args:
        formula: From a list of data and a list of parameters, all scalars, to a scalar.
        data: The length of the first list.
        parameters: The length of the second.
        slopes: The positions of the parameters in which derivatives are wanted.
    """
    data_inputs = [pt.dscalar() for _ in range(data)]
    parameter_inputs = [pt.dscalar() for _ in range(parameters)]
    (value,) = inlined([pt.cast(formula(data_inputs, parameter_inputs), "float64")])
    estimated = [parameter_inputs[position] for position in slopes]
    try:
        derivatives = pt.grad(value, estimated, disconnected_inputs="ignore") if estimated else []
    except _NO_DERIVATIVE:
        _refuse_missing_derivatives(value, estimated)
        raise
    return Program(data_inputs, parameter_inputs, [value, *derivatives])


def _refuse_missing_derivatives(value: Tensor, parameters: Sequence[Tensor]) -> None:
    """Name the first function in the graph of `value` at which a parameter's derivative stops."""
    estimated = set(parameters)
    for node in toposort([value]):
        positions = [n for n, variable in enumerate(node.inputs) if variable in estimated]
        if positions:
            estimated.update(node.outputs)
        for position in positions:
            if not _has_derivative(node, position):
                name = str(node.op.scalar_op if isinstance(node.op, Elemwise) else node.op)
                function = _BUILT_ON.get(name, name)
                raise ModelError(
                    f"An expert's formula has an estimated parameter in argument {position + 1} "
                    f"of {function}, and PyTensor has no derivative in that argument. "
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
