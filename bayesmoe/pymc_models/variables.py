"""The priors as PyMC's free variables, and the linear predictors that they make.

Each starts at the mode, and its unconstrained scale is about one conditional standard deviation.
So a sampler's jitter stays within the mode's reach, and no variable needs an `initval`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Transform
from scipy import linalg

from bayesmoe.formulas.terms.linear import Linear
from bayesmoe.inference.optimising.objective import Objective
from bayesmoe.inference.sampling.pooling import Pooling
from bayesmoe.likelihood.parameters.layout import ScaledGroup
from bayesmoe.likelihood.parameters.predictor import Predictor
from bayesmoe.likelihood.parameters.prior import LogPrior
from bayesmoe.likelihood.parameters.scale_prior import (
    SPIKE_GAP,
    ScalePrior,
    kind_of,
    log_slab,
    slab_draws,
)
from bayesmoe.likelihood.parameters.statements import Statement
from bayesmoe.numerics.arrays import Array, ArrayOrScalar, Tensor
from bayesmoe.pymc_models.inputs import Inputs
from bayesmoe.pymc_models.names import GroupNames, ParameterNames, PartNames

#: The largest width of an entry of θ, which has no units, however little is known of it.
_WIDEST = 1.0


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

    def __init__(
        self, link: str, centre: Array, width: ArrayOrScalar, sums_to_zero: bool = False
    ) -> None:
        self.link = link
        self.centre = centre
        self.width = width
        self.contrasts = linalg.helmert(centre.shape[-1]) if sums_to_zero else None

    def _centre(self, inputs: Sequence[Tensor]) -> Tensor:
        return self.centre

    def _width(self, inputs: Sequence[Tensor]) -> Tensor:
        return self.width

    def _on_link_scale(self, free: Tensor, inputs: Sequence[Tensor]) -> Tensor:
        if self.contrasts is not None:
            free = free @ self.contrasts
        return self._centre(inputs) + self._width(inputs) * free

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        """From the variable's value to the free one."""
        free = (LINKS[self.link].forward(value) - self._centre(inputs)) / self._width(inputs)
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

    width = (precisions + scale⁻²)^−½, where `precisions` are the likelihood's. The scale
    is the random variable's last input, and is `start_scale` at the mode.
    """

    def __init__(self, centre: Array, precisions: Array, start_scale: float) -> None:
        super().__init__("identity", centre, np.power(precisions + start_scale**-2, -0.5))
        self.precisions = precisions

    def _centre(self, inputs: Sequence[Tensor]) -> Tensor:
        """A normal posterior's mean goes with its variance. One that no row informs is 0."""
        return self.centre * (self.precisions > 0) * (self._width(inputs) / self.width) ** 2

    def _width(self, inputs: Sequence[Tensor]) -> Tensor:
        scale = inputs[-1]
        return (self.precisions + scale**-2) ** -0.5


@dataclass(frozen=True)
class SymbolicTheta:
    """θ as a `tensor` of the free variables, and its value where they `start`."""

    tensor: Tensor
    start: Array


@dataclass(frozen=True)
class _Neighbourhood:
    """The posterior near its mode. Each array has a value for every entry of θ.

    Attributes:
        widths: Standard deviations, each given the other entries.
        precisions: The likelihood's alone. Only a model with learnt terms has them.
    """

    mode: Array
    widths: Array
    precisions: Array | None


@dataclass(frozen=True)
class _FreeEntries:
    """Some `positions` in θ, and their `values` as a vector that depends on a free variable."""

    positions: Array
    values: Tensor


def _neighbourhood(objective: Objective, mode: Array) -> _Neighbourhood:
    precisions = None
    if objective.layout.has_learnt_terms:
        pooling = Pooling(objective, mode)
        mode = pooling.mode
        precisions = pooling.precisions
        curvature = precisions + objective.prior.curvature(mode)
    else:
        curvature = np.diag(objective.information(mode))
    widths = np.minimum(curvature**-0.5, _WIDEST)
    return _Neighbourhood(objective.layout.centred(mode), widths, precisions)


def _free_variable(
    name: str,
    start: Array,
    logp: Callable[..., Tensor],
    draw: Callable[..., Array],
    *scalars: Tensor,
    **options: object,
) -> Tensor:
    """Adds a free variable whose whole value has one density.

    Args:
        start: Its support point: a scalar, a vector or a matrix.
        logp: `logp(value, *scalars)` gives terms that add up to its log density.
        draw: `draw(count, rng, *scalars)` gives that many values, on a first axis.
        scalars: What its distribution depends on.
        options: For `pm.CustomDist`.
    """
    core_shape = ("()", "(a)", "(a,b)")[start.ndim]
    input_shapes = [core_shape, *("()" for _ in scalars)]

    # PyMC hands `start`, the distribution's first input, to each of these functions.
    def total_logp(value: Tensor, _start: Tensor, *given: Tensor) -> Tensor:
        return logp(value, *given).sum()

    def random(
        _start: Array, *given: Array, rng: np.random.Generator, size: tuple[int, ...] | None = None
    ) -> Array:
        shape = () if size is None else tuple(size)
        return draw(int(np.prod(shape)), rng, *given).reshape(shape + start.shape)

    def support_point(variable: Tensor, _size: Tensor, point: Tensor, *_given: Tensor) -> Tensor:
        return point.astype(variable.dtype)

    return pm.CustomDist(
        name,
        start,
        *scalars,
        logp=total_logp,
        random=random,
        support_point=support_point,
        signature=f"{','.join(input_shapes)}->{core_shape}",
        **options,
    )


def _statement_logp(prior: LogPrior, statement: Statement, value: Tensor) -> Tensor:
    """The log density of a statement's variable, (terms, sets), with the prior's soft walls."""
    log_density = pm.logp(statement.prior.dist(), value).sum()
    walls = np.isin(prior.at, statement.index)
    if not walls.any():
        return log_density
    positions = statement.index.T.ravel().tolist()
    walled = value.ravel()[[positions.index(position) for position in prior.at[walls]]]
    return log_density - pt.sum(prior.height[walls] * pt.exp(prior.rate[walls] * walled))


def _statement_transform(statement: Statement, start: Array, widths: Array) -> StandardTransform:
    """The transform of a statement's variable. `start` and `widths` are (terms, sets)."""
    predictor = statement.predictor
    if statement.centred:  # the contrasts mix a term's sets, so those need one width
        widths = widths.min(1, keepdims=True)
    if not statement.default:
        widths = widths * predictor.unit
    if statement.natural:
        return StandardTransform(predictor.parameter.link, predictor.link.forward(start), widths)
    return StandardTransform("identity", start, widths, statement.centred)


def _as_entries(statement: Statement, variable: Tensor) -> Tensor:
    """A statement's variable, (terms, sets), in the units of θ."""
    predictor = statement.predictor
    if statement.default:
        return variable
    if statement.natural:
        linear = LINKS[predictor.parameter.link].forward(variable)
        return (linear - predictor.centre) / predictor.unit
    return (variable - np.reshape(statement.origin, (-1, 1))) / predictor.unit


def _add_statement(
    name: str, statement: Statement, prior: LogPrior, near: _Neighbourhood
) -> _FreeEntries:
    """Adds the variable of a fixed prior. It is (terms, sets), so the classes come last."""
    at_mode, _ = statement.variable(near.mode[statement.index])
    start = at_mode.T
    positions = statement.index.T
    logp = partial(_statement_logp, prior, statement)

    def draw(count: int, rng: np.random.Generator) -> Array:
        values, _ = statement.variable(prior.draw_of(statement, count, rng))
        return values.swapaxes(1, 2)

    if statement.predictor.parameter.link == "integer":
        variable = _free_variable(name, start, logp, draw, dtype="int64")
    else:
        transform = _statement_transform(statement, start, near.widths[positions])
        variable = _free_variable(name, start, logp, draw, default_transform=transform)
    return _FreeEntries(positions.ravel(), _as_entries(statement, variable).ravel())


def _add_scale(name: str, scaled: ScaledGroup, start: Array, chance: Tensor | None) -> Tensor:
    """Adds a group's scale, under its `chance` of being present if it may be absent."""
    group = scaled.group

    def logp(scale: Tensor, chance: Tensor) -> Tensor:
        log_scale = pt.log(scale)
        present = log_slab(group, log_scale, pt.exp) - log_scale
        if group.uncertain:
            return present
        absent = log_slab(group, log_scale + SPIKE_GAP) - log_scale
        return pt.logaddexp(pt.log(chance) + present, pt.log1p(-chance) + absent)

    def draw(count: int, rng: np.random.Generator, chance: Array) -> Array:
        is_absent = rng.random(count) >= np.ravel(chance)
        return np.exp(slab_draws(group, count, rng) - is_absent * SPIKE_GAP)

    # n coefficients tell its log to within about n^−½.
    transform = StandardTransform("log", np.log(start), np.float64(len(scaled.entries) ** -0.5))
    given = 1.0 if chance is None else chance
    return _free_variable(name, start, logp, draw, given, default_transform=transform)


def _add_group(
    names: GroupNames, scaled: ScaledGroup, near: _Neighbourhood, chance: Tensor | None
) -> list[_FreeEntries]:
    """Adds coefficients that are Normal(0, scale²), and their scale."""
    assert near.precisions is not None, "a model with a learnt scale has them"
    start = near.mode[scaled.entries]
    start_scale = np.exp(near.mode[scaled.at])
    scale = _add_scale(names.scale, scaled, start_scale, chance)

    def logp(coefficients: Tensor, scale: Tensor) -> Tensor:
        return pm.logp(pm.Normal.dist(0, scale), coefficients)

    def draw(count: int, rng: np.random.Generator, scale: Array) -> Array:
        """For one scale, or one for each draw."""
        return rng.normal(0, np.reshape(scale, (-1, 1)), (count, len(start)))

    transform = PooledTransform(start, near.precisions[scaled.entries], start_scale)
    coefficients = _free_variable(
        names.coefficients, start, logp, draw, scale, default_transform=transform
    )
    return [
        _FreeEntries(np.array([scaled.at]), pt.log(scale)[None]),
        _FreeEntries(scaled.entries, coefficients),
    ]


def add_free_variables(names: PartNames, objective: Objective, mode: Array) -> SymbolicTheta:
    """Adds a part's free variables to the current model, to start at the posterior's `mode`."""
    near = _neighbourhood(objective, mode)
    pieces = []
    for name, statement in names.statements.items():
        pieces.append(_add_statement(name, statement, objective.prior, near))
    groups = names.live_groups(near.mode)
    betas = ScalePrior([scaled.group for scaled in groups]).betas
    chances = {kind: pm.Beta(names.chances[kind], 1, b) for kind, b in betas.items()}
    for scaled, group_names in groups.items():
        kind = kind_of(scaled.group)
        pieces += _add_group(group_names, scaled, near, chances[kind] if kind else None)

    # θ has the pieces in their places, and the mode's value wherever there is none.
    stacked = pt.concatenate([near.mode, *(piece.values for piece in pieces)])
    sources = np.arange(len(mode))
    offset = len(mode)
    for piece in pieces:
        sources[piece.positions] = offset + np.arange(len(piece.positions))
        offset += len(piece.positions)
    return SymbolicTheta(stacked[sources], near.mode)


def _coefficients(predictor: Predictor, theta: Tensor) -> Tensor:
    """The coefficients of the ordinary terms in the data's own units, (classes, terms)."""
    design = predictor.design
    standardised = predictor.unit * theta[predictor.index] + predictor.origin
    return standardised @ design.in_data_units(np.eye(design.size))


def _add_deterministic(
    names: ParameterNames, value: Tensor, classes: Array, terms: list[str]
) -> None:
    coords: dict[str, Array | list[str]] = {names.class_dimension: classes}
    if names.term_dimension is not None:
        coords[names.term_dimension] = terms
    pm.modelcontext(None).add_coords(coords)
    pm.Deterministic(names.variable, value, dims=tuple(coords))


def add_parameters(names: PartNames, theta: Tensor) -> None:
    """Adds a part's parameters in the data's own units to the current model, as deterministics.

    The gate is shown against its last class, a regression by its ordinary coefficients, and a
    constant parameter by its value.
    """
    layout = names.layout
    gate = layout.gate
    if gate in names.parameters:
        coefficients = _coefficients(gate, theta)
        against_last = coefficients - coefficients[-1]
        classes = np.arange(layout.classes)
        _add_deterministic(names.parameters[gate], against_last, classes, gate.design.terms)
    for component in layout.components:
        for predictor in component.free.values():
            value = _coefficients(predictor, theta)
            if predictor.constant:
                value = LINKS[predictor.parameter.link].inverse(value[:, 0])
            terms = predictor.design.terms
            _add_deterministic(names.parameters[predictor], value, component.classes, terms)


def _ordinary_effect(inputs: Inputs, design: Linear, coefficients: Tensor) -> Tensor:
    """The sum of the ordinary terms, (classes, rows or 1), for coefficients in the data's units."""
    names = inputs.names
    if design.readers is None:
        return coefficients @ inputs.tensors[names.matrices[design.label]].T
    total = coefficients[:, design.intercept].sum(1, keepdims=True)
    for column in design.columns:
        values = inputs.tensors[names.covariates[column]]
        term_of_level = {
            reader.level: term
            for term, reader in enumerate(design.readers)
            if reader.column == column
        }
        if column in design.levels:
            dummies = np.zeros((design.size, len(design.levels[column])))
            for level, term in term_of_level.items():
                dummies[term, level] = 1.0
            total = total + (coefficients @ dummies)[:, values]
        else:
            (term,) = term_of_level.values()
            total = total + coefficients[:, term, None] * values
    return total


def value_on_rows(inputs: Inputs, predictor: Predictor, theta: SymbolicTheta) -> Tensor:
    """An expert's parameter, or the gate's logits, (classes, rows or 1)."""
    total = _ordinary_effect(inputs, predictor.design, _coefficients(predictor, theta.tensor))
    for placed in predictor.terms[1:]:
        if placed.dropped(theta.start):
            continue
        cells = inputs.tensors[inputs.names.cells[placed.term.label]]
        effect = placed.term.symbolic_on_rows(theta.tensor[placed.entries], cells, predictor.unit)
        if placed.loading is not None and not placed.common:
            effect = placed.loading @ effect
        total = total + effect
    total = pt.specify_shape(total, (len(predictor.index), None))
    return LINKS[predictor.parameter.link].inverse(total)
