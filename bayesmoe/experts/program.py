"""Running an elementwise PyTensor formula, and its derivatives, on NumPy arrays.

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
from pytensor.graph import Apply, Constant, Op, Variable
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import Elemwise

from bayesmoe.errors import ModelError
from bayesmoe.experts.graphs import gradient, inlined
from bayesmoe.experts.operations import (
    ZERO_WINS,
    ArrayFunction,
    general_form,
    held_type,
    ufunc_form,
)
from bayesmoe.numerics.arrays import Array, Tensor
from bayesmoe.numerics.replay import opaque

_NATIVELY = ContextVar("natively", default=False)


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


def is_symbolic(value: object) -> bool:
    """Whether this is a tensor, and not an array."""
    return isinstance(value, Variable)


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
        function: ArrayFunction,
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


def _numpy_function(node: Apply) -> ArrayFunction:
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

    function: ArrayFunction
    arguments: list[int]
    #: Consecutive slots.
    results: list[int]
    #: The slots that no later step reads. They are emptied, to free their memory.
    spent: list[int] = field(default_factory=list)


class _Translation:
    """Turns a graph into steps, in which equal constants and equal calls share their slots."""

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        #: Each slot's constant, or `None`. The inputs come first.
        self.memory: list[Array] = [None] * len(inputs)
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
        if _passes_last_input_on(node):
            self._slots[node.outputs[0]] = arguments[-1]
            return
        key = (node.op, *arguments)
        if key not in self._shared:
            self._shared[key] = self._reserve([None] * len(node.outputs))
            self.steps.append(_Step(_numpy_function(node), arguments, self._shared[key]))
        self._slots.update(zip(node.outputs, self._shared[key]))

    def _reserve(self, values: list[Array]) -> list[int]:
        start = len(self.memory)
        self.memory += values
        return list(range(start, len(self.memory)))


def _passes_last_input_on(node: Apply) -> bool:
    """Whether the node only copies or broadcasts, which NumPy does of itself."""
    if not isinstance(node.op, Elemwise):
        return False
    return isinstance(node.op.scalar_op, scalar.Second | scalar.Identity)


def _split_by_dependence(
    steps: list[_Step], parameter_slots: range
) -> tuple[list[_Step], list[_Step]]:
    """The steps that need only the data, and those that depend on a parameter."""
    varying = set(parameter_slots)
    data_steps = []
    parameter_steps = []
    for step in steps:
        if varying.isdisjoint(step.arguments):
            data_steps.append(step)
        else:
            parameter_steps.append(step)
            varying.update(step.results)
    return data_steps, parameter_steps


def _mark_spent(steps: list[_Step], outputs: list[int]) -> None:
    """Have each slot but the outputs emptied by the last step that reads it."""
    last_reader = {slot: step for step in steps for slot in step.arguments}
    for slot, step in last_reader.items():
        if slot not in outputs:
            step.spent.append(slot)


@np.errstate(all="ignore")
def _execute(steps: list[_Step], memory: list[Array]) -> None:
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
        slots = range(len(data), len(data) + len(parameters))
        self._parameters = slice(slots.start, slots.stop)
        self._data_steps, self._steps = _split_by_dependence(translation.steps, slots)
        _mark_spent(self._steps, self._outputs)
        self._careful_steps = [
            replace(step, function=ZERO_WINS.get(step.function, step.function))
            for step in self._steps
        ]
        self._needed = {slot for step in self._steps for slot in step.arguments}
        self._needed.update(self._outputs)

    def bind(self, data: Sequence[Array]) -> list[Array]:
        """The state to pass to `run` for these data."""
        memory = [*data, *self._memory[len(data) :]]
        _execute(self._data_steps, memory)
        return [value if slot in self._needed else None for slot, value in enumerate(memory)]

    def run(
        self, state: list[Array], parameters: Sequence[Array], careful: bool = False
    ) -> list[Array]:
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
    derivatives = gradient(value, [parameter_inputs[position] for position in slopes])
    return Program(data_inputs, parameter_inputs, [value, *derivatives])
