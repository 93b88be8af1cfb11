"""The priors as PyMC's free variables, which both kinds of model share.

Each starts at the mode, and its unconstrained scale is about one conditional standard deviation.
So a sampler's jitter stays within the mode's reach, and no variable needs an `initval`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms
from scipy import linalg

from bayesmoe.arrays import Array, Tensor
from bayesmoe.inference.objective import Objective
from bayesmoe.inference.pooling import Pooling
from bayesmoe.likelihood.layout import Scaled
from bayesmoe.likelihood.predictor import DROPPED
from bayesmoe.likelihood.prior import LogPrior
from bayesmoe.likelihood.statements import Statement
from bayesmoe.priors import POOLED_SCALE

#: Each link, and its inverse, on tensors.
LINKS: dict[str, tuple[Any, Any]] = {
    "identity": (pt.identity, pt.identity),
    "integer": (pt.identity, pt.identity),
    "log": (pt.log, pt.exp),
    "logit": (pm.math.logit, pt.sigmoid),
    "tanh": (pt.arctanh, pt.tanh),
    "power": (lambda p: pm.math.logit(p - 1), lambda eta: 1 + pt.sigmoid(eta)),
}


def pymc_name(name: str) -> str:
    """PyMC reads a slash and a double colon as nesting."""
    return name.replace("/", "∕").replace("::", ":")


class _Around(transforms.Transform):
    """link(value) = centre + width · free. A `centred` value has one free entry fewer in a row."""

    name = "standard"

    def __init__(self, link: str, centre: Array, width: Array, centred: bool = False) -> None:
        self.link, self.centre, self.width = link, centre, width
        self.contrasts = linalg.helmert(centre.shape[-1]) if centred else None

    def _width(self, inputs: Any) -> Any:
        return self.width

    def forward(self, value: Tensor, *inputs: Any) -> Tensor:
        free = (LINKS[self.link][0](value) - self.centre) / self._width(inputs)
        return free if self.contrasts is None else free @ self.contrasts.T

    def _linear(self, free: Tensor, inputs: Any) -> Tensor:
        return self.centre + self._width(inputs) * (
            free if self.contrasts is None else free @ self.contrasts
        )

    def backward(self, value: Tensor, *inputs: Any) -> Tensor:
        return LINKS[self.link][1](self._linear(value, inputs))

    def log_jac_det(self, value: Tensor, *inputs: Any) -> Tensor:
        """Up to a constant, so that the model's logp is the density of θ."""
        linear = self._linear(value, inputs)
        slopes = pt.grad(LINKS[self.link][1](linear).sum(), linear)
        return pt.sum(pt.log(slopes) + pt.log(self._width(inputs) / self.width))


class _Pooled(_Around):
    """Levels widen with their scale, the last input, as far as their rows leave them free to."""

    def __init__(self, centre: Array, precisions: Array, scale: float) -> None:
        super().__init__("identity", centre, (precisions + scale**-2) ** -0.5)
        self.precisions = precisions

    def _width(self, inputs: Any) -> Any:
        return (self.precisions + inputs[-1] ** -2) ** -0.5


def _variable(
    name: str, start: Array, logp: Any, draw: Any, *inputs: Tensor, **options: Any
) -> Tensor:
    """A free variable whose whole value has one density, and whose support point is `start`."""
    core = f"({','.join('ab'[: start.ndim])})"

    def random(_: Array, *values: Array, rng: Any = None, size: Any = None) -> Array:
        shape = () if size is None else tuple(size)
        return draw(int(np.prod(shape)), rng, *values).reshape(shape + start.shape)

    return pm.CustomDist(
        name,
        start,
        *inputs,
        logp=lambda value, _, *values: logp(value, *values).sum(),
        random=random,
        support_point=lambda rv, size, own, *_: own.astype(rv.dtype),
        signature=f"{core}{',()' * len(inputs)}->{core}",
        **options,
    )


def _entries(own: Statement, value: Tensor) -> Tensor:
    """A statement's variable, (terms, sets), as entries of θ."""
    p = own.predictor
    if own.default:
        return value
    if own.natural:
        return (LINKS[p.parameter.link][0](value) - p.centre) / p.unit
    return (value - np.reshape(own.origin, (-1, 1))) / p.unit


def _fixed_logp(prior: LogPrior, own: Statement, value: Tensor) -> Tensor:
    walled = np.isin(prior.at, own.index)
    logs = pm.logp(own.prior.dist(), value).sum()
    if not walled.any():
        return logs
    at = [own.index.T.ravel().tolist().index(entry) for entry in prior.at[walled]]
    return logs - pt.sum(prior.height[walled] * pt.exp(prior.rate[walled] * value.ravel()[at]))


def _fixed_draw(prior: LogPrior, own: Statement, count: int, rng: Any) -> Array:
    return own.variable(prior.draw_of(own, count, rng))[0].swapaxes(1, 2)


def _scale_draw(count: int, rng: Any) -> Array:
    return np.abs(rng.normal(0, POOLED_SCALE.parameters["sigma"], count))


def _group_draw(size: int, count: int, rng: Any, scale: Array) -> Array:
    return rng.normal(0, np.reshape(scale, (-1, 1)), (count, size))


@dataclass(frozen=True)
class Free:
    """The names of the free variables, each with the statement or the group that it holds."""

    prior: LogPrior

    def statements(self) -> Iterator[tuple[str, Statement]]:
        """Those under fixed priors."""
        taken: set[str] = set()
        for own in self.prior.statements:
            name = pymc_name(f"raw.{own.name}")
            while name in taken:
                name += "'"
            taken.add(name)
            yield name, own

    def groups(self, theta: Array) -> Iterator[tuple[str, Scaled]]:
        """Those under learnt scales. An uncertain scale is named as its group, with `.scale`."""
        for own in self.prior.layout.scaled:
            if own.group.uncertain or theta[own.at] > DROPPED:
                yield pymc_name(f"raw.{own.placed.name}.{own.group.name}"), own


def register(objective: Objective, theta: Array) -> tuple[Tensor, Array]:
    """Adds the free variables to the current model. Returns θ as a tensor, and where it starts."""
    layout, prior = objective.layout, objective.prior
    if layout.rich:
        pooling = Pooling(objective, theta)
        theta, precisions = pooling.mode, pooling.precisions
        widths = (precisions + prior.curvature(theta)) ** -0.5
    else:
        widths = np.diag(objective.information(theta)) ** -0.5
    theta, pieces, widths = layout.centred(theta), [], np.minimum(widths, 1.0)
    for name, own in Free(prior).statements():
        p, (start, _) = own.predictor, own.variable(theta[own.index])
        link, width = p.parameter.link if own.natural else "identity", widths[own.index.T]
        centre = start.T if link in ("identity", "integer") else p.link.forward(start.T)
        width = (width.min(1, keepdims=True) if own.centred else width) * (
            1.0 if own.default else p.unit
        )
        options = {"default_transform": _Around(link, centre, width, own.centred)}
        value = _variable(
            name,
            start.T,
            partial(_fixed_logp, prior, own),
            partial(_fixed_draw, prior, own),
            **({"dtype": "int64"} if p.parameter.link == "integer" else options),
        )
        pieces.append((own.index.T.ravel(), _entries(own, value).ravel()))
    for name, scaled in Free(prior).groups(theta):
        scale = usual = np.exp(theta[scaled.at])
        if scaled.group.uncertain:
            around = _Around("log", np.log(usual), np.float64(len(scaled.entries) ** -0.5))
            logp = partial(pm.logp, POOLED_SCALE.dist())
            scale = _variable(f"{name}.scale", usual, logp, _scale_draw, default_transform=around)
            pieces.append((np.array([scaled.at]), pt.log(scale)[None]))
        start = theta[scaled.entries]
        value = _variable(
            name,
            start,
            lambda x, own: pm.logp(pm.Normal.dist(0, own), x),
            partial(_group_draw, len(start)),
            scale,
            default_transform=_Pooled(start, precisions[scaled.entries], usual),
        )
        pieces.append((scaled.entries, value))
    places = np.arange(layout.size)
    for offset, (entries, _) in zip(np.cumsum([layout.size, *(len(e) for e, _ in pieces)]), pieces):
        places[entries] = offset + np.arange(len(entries))
    return pt.concatenate([theta, *(value for _, value in pieces)])[places], theta
