"""A fit as a PyMC model."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms

from bayesmoe.arrays import Array, Tensor
from bayesmoe.inference.objective import Objective
from bayesmoe.likelihood.layout import Coefficients, Layout
from bayesmoe.likelihood.op import LogDensity
from bayesmoe.likelihood.prior import Piece

_INVERSES = {"log": pt.exp, "logit": pt.sigmoid, "tanh": pt.tanh}
_FORWARDS = {"log": pt.log, "logit": pm.math.logit, "tanh": pt.arctanh}


class _Arctanh(transforms.Transform):
    name = "arctanh"

    def forward(self, value: Tensor, *inputs: Any) -> Tensor:
        return pt.arctanh(value)

    def backward(self, value: Tensor, *inputs: Any) -> Tensor:
        return pt.tanh(value)

    def log_jac_det(self, value: Tensor, *inputs: Any) -> Tensor:
        return pt.log1p(-(pt.tanh(value) ** 2))


def _transform(piece: Piece, layout: Layout) -> Any:
    """The link, so that PyMC's unconstrained space is θ, whatever the prior's own support."""
    if piece.coefficients is layout.gate:
        return transforms.ZeroSumTransform([-1])
    links = {"log": transforms.log, "logit": transforms.logodds, "tanh": _Arctanh()}
    return links.get(piece.coefficients.parameter.link) if piece.natural else None


def _entries(piece: Piece, layout: Layout, theta: Array, name: str) -> Tensor:
    """Registers a prior's random variable, and returns its entries of θ as (terms, classes)."""
    c, start = piece.coefficients, piece.variable(theta[piece.index.T])[0]
    variable = getattr(pm, piece.prior.distribution)(
        name,
        **piece.prior.parameters,
        shape=start.shape,
        initval=start.astype(int) if c.parameter.link == "integer" else start,
        default_transform=_transform(piece, layout),
    )
    if piece.default:
        return variable
    linear = _FORWARDS.get(c.parameter.link, pt.identity)(variable) if piece.natural else variable
    return (linear - piece.offset) / c.unit


def _in_data_units(c: Coefficients, theta: Tensor) -> Tensor:
    linear = theta[c.index] @ c.design.in_data_units(c.unit * np.eye(len(c.design.terms)))
    return linear + c.offset * c.design.intercept


def _unique(name: str, model: pm.Model) -> str:
    name = name.replace("/", "∕").replace("::", ":")
    return _unique(f"{name}'", model) if name in model.named_vars else name


def build(objective: Objective, theta: Array) -> pm.Model:
    """The posterior as a model whose initial point is θ.

    Its free variables, `raw.*`, carry the priors. Its deterministics are the parameters in the
    data's units, and its potential `likelihood` is the kernel with the classes summed out.
    """
    layout, prior = objective.layout, objective.prior
    theta = layout.centred(theta)
    with pm.Model(model=None) as model:
        vector = pt.zeros(layout.size)
        for piece in prior.pieces:
            entries = _entries(piece, layout, theta, _unique(f"raw.{piece.name}", model))
            vector = vector[piece.index.T].set(entries)
        pm.Potential("likelihood", LogDensity(objective.likelihood.evaluate)(vector))
        if len(prior.at):
            pm.Potential("walls", -pt.sum(prior.height * pt.exp(prior.rate * vector[prior.at])))
        if layout.gate.index.size:
            gate = _in_data_units(layout.gate, vector)
            pm.Deterministic("gate", gate - gate[-1])
        for c in layout.coefficients:
            value = _in_data_units(c, vector)
            if c.design.constant:
                value = _INVERSES.get(c.parameter.link, pt.identity)(value[:, 0])
            pm.Deterministic(_unique(c.label, model), value)
    return model
