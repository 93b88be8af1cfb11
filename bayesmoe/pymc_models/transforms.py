"""Links on tensors, and the maps from a sampler's unconstrained values to our free variables."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Transform
from scipy import linalg

from bayesmoe.numerics.arrays import Array, Tensor


@dataclass(frozen=True)
class TensorLink:
    """From a parameter to its linear predictor, and back."""

    forward: Callable[[Tensor], Tensor]
    inverse: Callable[[Tensor], Tensor]


LINKS = {
    "identity": TensorLink(pt.identity, pt.identity),
    "integer": TensorLink(pt.identity, pt.identity),
    "log": TensorLink(pt.log, pt.exp),
    "logit": TensorLink(pm.math.logit, pt.sigmoid),
    "tanh": TensorLink(pt.arctanh, pt.tanh),
    "power": TensorLink(lambda power: pm.math.logit(power - 1), lambda eta: 1 + pt.sigmoid(eta)),
}


class StandardTransform(Transform):
    """link(value) = centre + width · free, where `free` is what a sampler moves.

    Each row of a value that `sums_to_zero` has one free entry fewer, on orthonormal contrasts.
    In every method, `inputs` are those of the random variable.
    """

    name = "standard"

    def __init__(self, link: str, centre: Array, width: Array, sums_to_zero: bool = False) -> None:
        self.link = link
        self.centre = centre
        self.width = width
        self.contrasts = linalg.helmert(centre.shape[-1]) if sums_to_zero else None

    def _width(self, inputs: Sequence[Tensor]) -> Tensor:
        return self.width

    def _on_link_scale(self, free: Tensor, inputs: Sequence[Tensor]) -> Tensor:
        if self.contrasts is not None:
            free = free @ self.contrasts
        return self.centre + self._width(inputs) * free

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        """From the variable's value to the free one."""
        free = (LINKS[self.link].forward(value) - self.centre) / self._width(inputs)
        return free if self.contrasts is None else free @ self.contrasts.T

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        """From the free value to the variable's."""
        return LINKS[self.link].inverse(self._on_link_scale(value, inputs))

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        """The log Jacobian of `backward` up to a constant, so that logp is the density of θ."""
        linear = self._on_link_scale(value, inputs)
        slopes = pt.grad(LINKS[self.link].inverse(linear).sum(), linear)
        return pt.sum(pt.log(slopes) + pt.log(self._width(inputs) / self.width))


class PooledTransform(StandardTransform):
    """For coefficients that widen with their scale, as far as their rows leave them free to.

    width = (precisions + scale⁻²)^−½, where `precisions` are what the rows say of each. The scale
    is the random variable's last input, and is `start_scale` at the mode.
    """

    def __init__(self, centre: Array, precisions: Array, start_scale: float) -> None:
        super().__init__("identity", centre, np.power(precisions + start_scale**-2, -0.5))
        self.precisions = precisions

    def _width(self, inputs: Sequence[Tensor]) -> Tensor:
        scale = inputs[-1]
        return (self.precisions + scale**-2) ** -0.5
