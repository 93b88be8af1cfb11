"""Running an elementwise PyTensor formula, and its derivatives, on NumPy arrays.

`pytensor.function` compiles for seconds per formula. An expert's formula is a few dozen ufuncs,
which broadcast over draws, classes and rows as they are, so a `Program` just calls them in order.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial, reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor import scalar
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply, Constant, Op, Variable, clone_replace
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import All
from scipy import special

from bayesmoe.arrays import Array, Tensor
from bayesmoe.errors import ModelError
from bayesmoe.replay import opaque

type Step = tuple[Callable[..., Any], list[int], list[int]]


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


def is_symbolic(value: Any) -> bool:
    """Whether this is a tensor, and not an array."""
    return isinstance(value, Variable)


class Primitive(Op):
    """An elementwise NumPy function as a PyTensor Op.

    `partials(value, *inputs)` gives its derivative in each input, as tensors or `None`.
    Without it, `function` returns the value followed by those derivatives.
    `native` is the same function in PyTensor's own operations, where it has them.
    """

    __props__ = ("function", "partials")

    def __init__(
        self,
        function: Callable[..., Any],
        partials: Callable[..., Sequence[Tensor]] | None = None,
        native: Callable[..., Tensor] | None = None,
    ) -> None:
        self.native = native
        self.function, self.partials, self.default_output = function, partials, 0

    def __call__(self, *inputs: Any, **options: Any) -> Tensor:
        if self.native and is_native():
            return self.native(*pt.broadcast_arrays(*(pt.cast(x, "float64") for x in inputs)))
        return super().__call__(*inputs, **options)

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return [arguments[-1][0]] * len(arguments[-2].outputs)

    def make_node(self, *inputs: Tensor) -> Apply:
        tensors = pt.broadcast_arrays(*(pt.cast(x, "float64") for x in inputs))
        outputs = 1 if self.partials else 1 + len(inputs)
        return Apply(self, list(tensors), [tensors[0].type() for _ in range(outputs)])

    def perform(self, node: Apply, inputs: list[Array], storage: list[list[Array]]) -> None:
        with np.errstate(all="ignore"):
            results = self.function(*inputs)
        for cell, result in zip(storage, [results] if self.partials else results):
            cell[0] = np.asarray(result, float)

    def pullback(self, inputs: list[Tensor], outputs: list[Tensor], cotangents: Any) -> Any:
        slopes = self.partials(outputs[0], *inputs) if self.partials else outputs[1:]
        return [x.zeros_like() if d is None else cotangents[0] * d for x, d in zip(inputs, slopes)]


_SPECIAL: dict[type, Callable[..., Any]] = {
    scalar.Add: lambda *terms: reduce(np.add, terms),
    scalar.Mul: lambda *factors: reduce(np.multiply, factors),
    scalar.TrueDiv: np.divide,
    scalar.Cast: lambda x: np.multiply(x, 1.0),
    scalar.Softplus: partial(np.logaddexp, 0.0),
    scalar.Log1mexp: lambda x: np.where(x < -0.69, np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
}


def _careful_product(*factors: Array) -> Array:
    product = factors[0]
    for factor in factors[1:]:
        product = np.where((product == 0) | (factor == 0), 0.0, product * factor)
    return product


def _careful_quotient(top: Array, bottom: Array) -> Array:
    return np.where(top == 0, 0.0, top / bottom)


# A switch sends a zero into its dead branch, where 0 × inf would spoil the live one's derivative.
_ZERO_WINS: dict[Any, Callable[..., Any]] = {
    _SPECIAL[scalar.Mul]: _careful_product,
    np.divide: _careful_quotient,
}


def _perform(node: Apply, *inputs: Array) -> Any:
    storage: list[list[Array]] = [[None] for _ in node.outputs]
    node.op.perform(node, [np.asarray(x, v.dtype) for x, v in zip(inputs, node.inputs)], storage)
    return storage[0][0] if len(storage) == 1 else [cell[0] for cell in storage]


def _numpy_function(node: Apply) -> Callable[..., Any]:
    if isinstance(node.op, Primitive):
        return opaque(node.op.function)
    if isinstance(node.op, CheckAndRaise):
        return lambda value, *conditions: np.where(
            reduce(np.logical_and, conditions), value, np.nan
        )
    if not isinstance(node.op, Elemwise):
        if any(variable.ndim for variable in node.inputs + node.outputs):
            raise ModelError(f"An expert's formulas must be elementwise, and {node.op} is not.")
        return opaque(np.vectorize(partial(_perform, node)))
    op = node.op.scalar_op
    if type(op) in _SPECIAL:
        return _SPECIAL[type(op)]
    library, _, name = (getattr(op, "nfunc_spec", None) or ("",))[0].rpartition(".")
    return getattr(special if library else np, name, None) or opaque(np.vectorize(op.impl))


def _inlined(outputs: Sequence[Tensor]) -> list[Tensor]:
    """With composite Ops, such as `logaddexp`, opened up: each is built for its inputs' rank."""
    done: dict[Tensor, Tensor] = {}
    for node in toposort(outputs):
        inputs = [done.get(variable, variable) for variable in node.inputs]
        if isinstance(node.op, OpFromGraph):
            inner = (
                node.op.fgraph.unfreeze() if hasattr(node.op.fgraph, "unfreeze") else node.op.fgraph
            )
            opened = _inlined(clone_replace(inner.outputs, dict(zip(inner.inputs, inputs))))
        elif isinstance(node.op, All) and isinstance(
            getattr(inputs[0].owner, "op", None), MakeVector
        ):
            opened = [reduce(pt.and_, inputs[0].owner.inputs)]
        elif any(new is not old for new, old in zip(inputs, node.inputs)):
            opened = node.clone_with_new_inputs(inputs, strict=False).outputs
        else:
            continue
        done.update(zip(node.outputs, opened))
    return [done.get(variable, variable) for variable in outputs]


class Program:
    """`outputs` as a function of `data` and `parameters`, all scalars that broadcast when run.

    `bind` does the work that needs only the data, once. Outputs after the first are derivatives.
    """

    def __init__(
        self, data: Sequence[Tensor], parameters: Sequence[Tensor], outputs: Sequence[Tensor]
    ) -> None:
        slot = {variable: i for i, variable in enumerate([*data, *parameters])}
        self.memory: list[Array] = [None] * len(slot)
        self.inputs = slice(len(data), len(slot))
        varying = set(range(len(data), len(slot)))
        self.fixed_steps: list[Step] = []
        self.steps: list[Step] = []
        known: dict[Any, list[int]] = {}

        def reserve(key: Any, values: list[Array]) -> list[int]:
            if key not in known:
                known[key] = list(range(len(self.memory), len(self.memory) + len(values)))
                self.memory += values
            return known[key]

        def locate(variable: Tensor) -> int:
            if not isinstance(variable, Constant):
                return slot[variable]
            value = np.asarray(variable.data, bool if variable.dtype == "bool" else float)
            return reserve((value.tobytes(), value.shape), [value[()]])[0]

        outputs = _inlined(outputs)
        for node in toposort(outputs):
            arguments = [locate(variable) for variable in node.inputs]
            if isinstance(getattr(node.op, "scalar_op", None), scalar.Second | scalar.Identity):
                slot[node.outputs[0]] = arguments[-1]
                continue
            key = (node.op, *arguments)
            if key not in known:
                results = reserve(key, [None] * len(node.outputs))
                varies = not varying.isdisjoint(arguments)
                varying.update(results if varies else ())
                step = (_numpy_function(node), arguments, results)
                (self.steps if varies else self.fixed_steps).append(step)
            slot.update(zip(node.outputs, known[key]))
        self.outputs = [locate(variable) for variable in outputs]
        last_use = {i: n for n, (_, arguments, _) in enumerate(self.steps) for i in arguments}
        self.spent: list[list[int]] = [[] for _ in self.steps]
        for i in last_use.keys() - self.outputs:
            self.spent[last_use[i]].append(i)

    def bind(self, data: Sequence[Array]) -> list[Array]:
        """The state to pass to `run` for these data."""
        memory = [*data, *self.memory[len(data) :]]
        self._execute(self.fixed_steps, [[]] * len(self.fixed_steps), memory)
        needed = {i for _, arguments, _ in self.steps for i in arguments}.union(self.outputs)
        return [value if i in needed else None for i, value in enumerate(memory)]

    def run(self, state: list[Array], parameters: Sequence[Array], careful: bool = False) -> Any:
        """The outputs. `careful` is slower, and keeps dead branches out of the derivatives."""
        memory = state.copy()
        memory[self.inputs] = parameters
        steps = self.steps
        if careful:
            steps = [(_ZERO_WINS.get(function, function), a, r) for function, a, r in steps]
        self._execute(steps, self.spent, memory)
        return [memory[i] for i in self.outputs]

    @staticmethod
    @np.errstate(all="ignore")
    def _execute(steps: list[Step], spent: list[list[int]], memory: list[Array]) -> None:
        for (function, arguments, results), done in zip(steps, spent):
            value = function(*[memory[i] for i in arguments])
            if len(results) == 1:
                memory[results[0]] = value
            else:
                memory[results[0] : results[-1] + 1] = value
            for i in done:
                memory[i] = None


def trace(formula: Callable[..., Tensor], data: int, parameters: int, slopes: Sequence[int]) -> Any:
    """The program of `formula(data, parameters)`, with derivatives in the parameters `slopes`."""
    xs, ps = ([pt.dscalar() for _ in range(n)] for n in (data, parameters))
    (value,) = _inlined([pt.cast(formula(xs, ps), "float64")])
    wanted = [ps[i] for i in slopes]
    gradient = pt.grad(value, wanted, disconnected_inputs="ignore") if wanted else []
    return Program(xs, ps, [value, *gradient])
