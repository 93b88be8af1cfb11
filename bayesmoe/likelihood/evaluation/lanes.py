"""Eight floats as one value inside numba, so that the kernel treats all classes in one instruction.

numba does not vectorise loops as short as the number of classes. LLVM splits these vectors to suit
processors with narrower registers.

numba calls each `intrinsic` with its arguments' types, after a typing context that callers do not
pass. It returns its signature, and a function that emits its LLVM instructions.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

#: The floats in a vector: one cache line, and one register of AVX-512.
WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
#: Vectors are only taken to be aligned like the floats of any array.
_ALIGNMENT = 8

#: A vector of `WIDTH` floats, which exists only inside compiled code.
type Lanes = Any
type _Arguments = Sequence[ir.Value]
type _Intrinsic = tuple[Signature, Callable[..., ir.Value | None]]


class _LanesType(types.Type):
    """numba's type of `Lanes`."""

    def __init__(self) -> None:
        super().__init__("Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    """Tells numba to hold `Lanes` as an LLVM vector."""

    def __init__(self, manager: DataModelManager, kind: _LanesType) -> None:
        super().__init__(manager, kind, _VECTOR)


def _pointer(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: _Arguments
) -> ir.Value:
    """The address of a vector in an array. The first two arguments are the array and a position."""
    array, position = arguments[:2]
    data = context.make_array(signature.args[0])(context, builder, array).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [position])


def _shuffle(builder: ir.IRBuilder, vector: ir.Value, order: list[int]) -> ir.Value:
    """The vector whose lane k is lane `order[k]` of this one."""
    return builder.shuffle_vector(vector, vector, ir.VectorType(ir.IntType(32), WIDTH)(order))


@intrinsic
def load(typing: Context, array: types.Type, position: types.Type) -> _Intrinsic:
    """The `position`-th group of eight in a contiguous array."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: _Arguments
    ) -> ir.Value:
        return builder.load(_pointer(context, builder, signature, arguments), align=_ALIGNMENT)

    return _LANES(array, types.intp), emit


@intrinsic
def store(
    typing: Context, array: types.Type, position: types.Type, value: types.Type
) -> _Intrinsic:
    """Writes the `position`-th group of eight in a contiguous array."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: _Arguments
    ) -> None:
        pointer = _pointer(context, builder, signature, arguments)
        builder.store(arguments[2], pointer, align=_ALIGNMENT)

    return types.void(array, types.intp, _LANES), emit


@intrinsic
def spread(typing: Context, value: types.Type) -> _Intrinsic:
    """One float in every lane."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: _Arguments
    ) -> ir.Value:
        in_first = builder.insert_element(_VECTOR(ir.Undefined), arguments[0], ir.IntType(32)(0))
        return _shuffle(builder, in_first, [0] * WIDTH)

    return _LANES(types.float64), emit


@intrinsic
def total(typing: Context, value: types.Type) -> _Intrinsic:
    """The sum of the lanes."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: _Arguments
    ) -> ir.Value:
        vector = arguments[0]
        # Each lane is added to a partner at half the distance of the last, until all hold the sum.
        for distance in (4, 2, 1):
            partners = [lane ^ distance for lane in range(WIDTH)]
            vector = builder.fadd(vector, _shuffle(builder, vector, partners))
        return builder.extract_element(vector, ir.IntType(32)(0))

    return types.float64(_LANES), emit


def _define(operation: Callable[..., object], instruction: Callable[..., ir.Value]) -> None:
    """Makes a Python operator work lane by lane, by a method of LLVM's builder."""

    @type_callable(operation)
    def typer(context: Context) -> Callable[[types.Type, types.Type], types.Type | None]:
        return lambda left, right: _LANES if left == right == _LANES else None

    @lower_builtin(operation, _LANES, _LANES)
    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: _Arguments
    ) -> ir.Value:
        return instruction(builder, *arguments)


_define(operator.add, ir.IRBuilder.fadd)
_define(operator.sub, ir.IRBuilder.fsub)
_define(operator.mul, ir.IRBuilder.fmul)
