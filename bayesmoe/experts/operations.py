"""The function on arrays that stands for each of PyTensor's scalar operations.

Between operations, a value is a boolean or a 64-bit float, whatever type PyTensor gave it. So a
constant that PyTensor keeps in 8 bits neither overflows nor lowers a result's precision.
"""

from collections.abc import Callable
from functools import cache, partial, reduce
from threading import Lock
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor import scalar
from pytensor.graph import Apply
from pytensor.scalar.loop import ScalarLoop
from pytensor.tensor.elemwise import Elemwise
from scipy import special

from bayesmoe.numerics.arrays import Array

type ArrayFunction = Callable[..., Array]
#: Returns an array if its node has one output, and else a sequence of arrays.
type NodeFunction = Callable[..., Any]

#: About log ½, where each form of log(1 − eˣ) is as accurate as the other (Mächler 2012).
_LOG1MEXP_SWITCH = -0.69
#: PyTensor compiles in global settings, and a compiled function holds its arguments as it runs.
_LOOP_LOCK = Lock()


def _sum(*terms: Array) -> Array:
    return reduce(np.add, terms)


def _product(*factors: Array) -> Array:
    return reduce(np.multiply, factors)


def _log1mexp(x: Array) -> Array:
    return np.where(x < _LOG1MEXP_SWITCH, np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


def _clip(x: Array, low: Array, high: Array) -> Array:
    return np.maximum(np.minimum(x, high), low)


def _round_half_away_from_zero(x: Array) -> Array:
    return np.copysign(np.floor(np.abs(x) + 0.5), x)


#: The operations that name no ufunc, or one that takes fewer arguments than they do.
_WRITTEN_OUT: dict[type, ArrayFunction] = {
    scalar.Add: _sum,
    scalar.Mul: _product,
    scalar.Switch: np.where,
    scalar.Clip: _clip,
    scalar.RoundHalfToEven: np.rint,
    scalar.RoundHalfAwayFromZero: _round_half_away_from_zero,
    scalar.Softplus: partial(np.logaddexp, 0.0),
    scalar.Log1mexp: _log1mexp,
}


def _careful_product(*factors: Array) -> Array:
    product = factors[0]
    for factor in factors[1:]:
        product = np.where((product == 0) | (factor == 0), 0.0, product * factor)
    return product


def _careful_quotient(numerator: Array, denominator: Array) -> Array:
    return np.where(numerator == 0, 0.0, numerator / denominator)


#: Slower forms in which 0 × inf and 0 / 0 are 0. A switch sends a zero into its dead branch, where
#: a NaN would spoil the live one's derivative.
ZERO_WINS: dict[ArrayFunction, ArrayFunction] = {
    _product: _careful_product,
    np.divide: _careful_quotient,
}


def ufunc_form(node: Apply) -> ArrayFunction | None:
    """The operation of an elementwise `node` as a ufunc, or a few of them, if it has that form."""
    operation = node.op.scalar_op
    if isinstance(operation, scalar.Cast):
        source, target = node.inputs[0].dtype, node.outputs[0].dtype
        if target == "bool":
            return partial(np.not_equal, 0.0)
        if source.startswith("float") and not target.startswith("float"):
            return np.trunc
        return partial(np.multiply, 1.0)
    if isinstance(operation, scalar.BinaryBitOp | scalar.UnaryBitOp):
        if node.outputs[0].dtype != "bool":
            return None
        if isinstance(operation, scalar.XOR):
            return np.not_equal
    if type(operation) in _WRITTEN_OUT:
        return _WRITTEN_OUT[type(operation)]
    function = _named_function(operation)
    return function if isinstance(function, np.ufunc) else None


def general_form(node: Apply) -> NodeFunction:
    """The operation of any scalar `node`, run on inputs of the types that PyTensor gave them."""
    function = _typed_function(node)

    def call(*inputs: Array) -> Array | list[Array]:
        typed = [np.asarray(x, variable.dtype) for x, variable in zip(inputs, node.inputs)]
        results = function(*typed)
        if len(node.outputs) == 1 and not isinstance(results, list):
            results = [results]
        held = [np.asarray(x, held_type(out.dtype)) for x, out in zip(results, node.outputs)]
        return held[0] if len(held) == 1 else held

    return call


def held_type(dtype: str) -> type:
    """The type in which values of one of PyTensor's types are held between operations."""
    return bool if dtype == "bool" else float


def _named_function(operation: scalar.ScalarOp) -> ArrayFunction | None:
    """The function of NumPy or `scipy.special` that the operation names as its equal, if any."""
    specification = getattr(operation, "nfunc_spec", None)
    if specification is None:
        return None
    library, _, name = specification[0].rpartition(".")
    return getattr(special if library else np, name, None)


def _typed_function(node: Apply) -> NodeFunction:
    """The fastest way at hand to run `node` on arrays of its inputs' own types."""
    if isinstance(node.op, Elemwise):
        operation = node.op.scalar_op
        if isinstance(operation, ScalarLoop):
            return _compiled_loop(operation, tuple(variable.dtype for variable in node.inputs))
        if isinstance(operation, scalar.TriGamma):
            return partial(special.polygamma, 1)
        named = _named_function(operation)
        if named is not None:
            return named
        one_by_one = operation.impl
    else:
        one_by_one = partial(_perform, node)
    return np.vectorize(one_by_one, otypes=[output.dtype for output in node.outputs])


def _perform(node: Apply, *inputs: Array) -> object:
    """PyTensor's own Python code for `node`, on one value of each input."""
    typed = [np.asarray(x, variable.dtype) for x, variable in zip(inputs, node.inputs)]
    storage: list[list[Array | None]] = [[None] for _ in node.outputs]
    node.op.perform(node, typed, storage)
    results = tuple(cell[0] for cell in storage)
    return results[0] if len(results) == 1 else results


@cache
def _compiled_loop(loop: ScalarLoop, dtypes: tuple[str, ...]) -> NodeFunction:
    """A loop as a function of (most steps, *first state, *constants) that returns its last state.

    The derivatives of `gammainc`, `betainc` and `hyp2f1` in their shapes are such loops. Each takes
    thousands of operations a value, too many for a NumPy call apiece, so these alone are compiled.
    """
    vectors = [pt.vector(dtype=dtype) for dtype in dtypes]
    with _LOOP_LOCK:
        outputs = Elemwise(loop)(*vectors, return_list=True)
        function = pytensor.function(vectors, outputs, mode="NUMBA", trust_input=True)

    def run(*inputs: Array) -> list[Array]:
        shape = np.broadcast(*inputs).shape
        most_steps, *operands = (np.full(shape, x).ravel() for x in inputs)
        if loop.is_while:
            # NaN meets no test of convergence, so it would use up every step that is allowed.
            most_steps[np.isnan(operands).any(0)] = 0
        with _LOOP_LOCK:
            results = function(most_steps, *operands)
        return [result.reshape(shape) for result in results]

    return run
