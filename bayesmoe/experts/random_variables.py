"""Any expert as a PyMC distribution, from the formulas and the draws that it already has."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Protocol, Self

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op

from bayesmoe.errors import ignoring
from bayesmoe.experts.parameters import Parameter, Value
from bayesmoe.experts.program import Primitive, natively, no_partials
from bayesmoe.numerics.arrays import Array, ArrayOrScalar, Tensor


class _ExpertInterface(Protocol):
    """What this file asks of an `Expert`, which imports it."""

    discrete: bool
    signed: bool
    joint: bool
    has_zero_mass: bool
    atom: ClassVar[str | None]

    @property
    def name(self) -> str: ...
    @property
    def parameters(self) -> dict[str, Parameter]: ...
    @property
    def value_shape(self) -> tuple[int, ...]: ...
    def bind_in_order(self, values: Sequence[Value]) -> Self: ...
    def log_exactly(self, *y: Tensor) -> Tensor: ...
    def log_at_most(self, y: Tensor) -> Tensor: ...
    def quantile(self, level: ArrayOrScalar) -> Array: ...
    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array: ...


def call_back_quietly(kind: type[Op]) -> None:
    """Lets numba's backend call an Op in Python, with no warning that it does."""
    from pytensor.link.numba.dispatch.basic import generate_fallback_impl, numba_funcify

    def fall_back(op: Op, node: Apply, **options: Any) -> Callable[..., Array]:
        with ignoring():
            return generate_fallback_impl(op, node, **options)

    numba_funcify.register(kind)(fall_back)


class _CustomDistFunctions:
    """What `pm.CustomDist` asks for. Each takes `values` in the order of the expert's parameters.

    A joint expert's columns are the last axis of `y`. It gets one more value, which only tells
    PyMC their number.
    """

    def __init__(self, expert: _ExpertInterface) -> None:
        self.expert = expert

    def logp(self, y: Tensor, *values: Tensor) -> Tensor:
        y = pt.cast(y, "float64")
        bound = self.expert.bind_in_order(values)
        if not bound.joint:
            with natively():
                return self._checked(bound.log_exactly(y), values)
        # Not natively: a joint expert's quadrature adapts to any shapes, where fixed nodes do not.
        (columns,) = bound.value_shape
        logs = bound.log_exactly(*(y[..., column] for column in range(columns)))
        if not bound.signed:
            logs = pt.switch(pt.all(y > 0, -1), logs, -np.inf)
        return self._checked(logs, values)

    def logcdf(self, y: Tensor, *values: Tensor) -> Tensor:
        infinite = pt.isinf(y)
        finite_y = pt.cast(pt.switch(infinite, 1, y), "float64")
        with natively():
            logs = self.expert.bind_in_order(values).log_at_most(finite_y)
        at_infinity = pt.switch(y > 0, 0.0, -np.inf)
        return pt.switch(infinite, at_infinity, self._checked(logs, values))

    def random(
        self, *values: Array, rng: np.random.Generator, size: Sequence[int] | None = None
    ) -> Array:
        arrays = [np.asarray(value, float) for value in values[: len(self.expert.parameters)]]
        shape = np.broadcast_shapes(*map(np.shape, arrays)) if size is None else tuple(size)
        flat = [np.broadcast_to(array, shape).reshape(-1) for array in arrays]
        drawn = self.expert.bind_in_order(flat).random(rng, (int(np.prod(shape)),))
        return drawn.T.reshape(shape + self.expert.value_shape)

    def support_point(self, rv: Tensor, size: Tensor, *values: Tensor) -> Tensor:
        """Where a sampler starts: the median, or for joint columns 1, 2, …, which do not tie."""
        if self.expert.joint:
            (columns,) = self.expert.value_shape
            return pt.ones_like(rv) + np.arange(columns)
        median = Primitive(self._median, no_partials)(*values)
        return pt.broadcast_to(median, rv.shape).astype(rv.dtype)

    def _median(self, *values: Array) -> Array:
        return self.expert.bind_in_order(values).quantile(np.float64(0.5))

    def _checked(self, logs: Tensor, values: Sequence[Tensor]) -> Tensor:
        """`logs`, with PyMC's check that every parameter is in its range."""
        from pymc.distributions.dist_math import check_parameters

        parameters = self.expert.parameters.values()
        conditions = [parameter.in_range(value) for parameter, value in zip(parameters, values)]
        return check_parameters(logs, *conditions, msg=f"{self.expert.name}'s parameters in range")


def as_pymc(
    expert: _ExpertInterface, name: str | None, values: Sequence[Value], options: dict[str, Any]
) -> Tensor:
    """A `pm.CustomDist` of a blank expert at `values`, one for each of its parameters.

    It is a variable of the current model if it has a `name`. `options` are PyMC's own.
    """
    import pymc as pm

    call_back_quietly(Primitive)
    tensors = [pt.cast(pt.as_tensor(value), "float64") for value in values]
    scalars = ",".join(["()"] * len(tensors))
    functions = _CustomDistFunctions(expert)
    keywords: dict[str, Any] = {
        "logp": functions.logp,
        "random": functions.random,
        "support_point": functions.support_point,
        "dtype": "int64" if expert.discrete else "float64",
    }
    if expert.joint:
        keywords["signature"] = f"{scalars},(n)->(n)"
        tensors.append(pt.zeros(expert.value_shape))
    else:
        keywords["signature"] = f"{scalars}->()"
        keywords["logcdf"] = functions.logcdf
    if name is None:
        return pm.CustomDist.dist(*tensors, class_name=type(expert).__name__, **keywords, **options)
    always_positive = not (expert.discrete or expert.signed or expert.atom or expert.has_zero_mass)
    if always_positive:
        keywords["default_transform"] = pm.distributions.transforms.log
    return pm.CustomDist(name, *tensors, **(keywords | options))
