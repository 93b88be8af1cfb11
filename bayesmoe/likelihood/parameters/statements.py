"""The fixed priors of a model, each stated once, on its entries of θ."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from threading import Lock
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import Function, Mode

from bayesmoe.errors import ModelError, require_choice, warn
from bayesmoe.experts.program import Program
from bayesmoe.formulas import priors as defaults
from bayesmoe.formulas.priors import Prior
from bayesmoe.likelihood.description.description import level_prior
from bayesmoe.likelihood.parameters.layout import Layout
from bayesmoe.likelihood.parameters.predictor import Predictor
from bayesmoe.numerics.arrays import Array, ArrayOrScalar

# Rejection sampling of values that add up to 0 over the classes. Each bounds the work done.
#: The draws among which a prior's highest density is looked for.
_PEAK_DRAWS = 2001
#: The proposals in a round, for each draw that is wanted.
_PROPOSALS_PER_DRAW = 4
#: The rounds after which a prior is taken to allow no such values.
_MOST_ROUNDS = 200


@dataclass(frozen=True, eq=False)
class Statement:
    """One fixed prior on some entries of θ.

    A default is on θ itself. A user's is on a constant parameter's own value if it is `natural`,
    and else on a regression's standardised coefficients, in the units of its link scale.

    Attributes:
        name: Such as `amount.mu.slopes`.
        index: The entries, (sets, terms).
        default: False if the user chose the prior.
        origin: The standardised coefficients where those entries are 0.
        centred: Whether it holds for values that add up to 0 over the classes, as the gate's do.
    """

    name: str
    predictor: Predictor
    index: Array
    prior: Prior
    default: bool
    origin: ArrayOrScalar = 0.0
    centred: bool = False

    @property
    def natural(self) -> bool:
        """Whether the prior is on a parameter's own value, and not on its link scale."""
        return not (self.default or self.centred) and self.predictor.constant

    def variable(self, entries: Array) -> tuple[Array, Array]:
        """What the prior is on, for these values of its entries, and its derivative in them."""
        if self.default:
            return entries, np.ones_like(entries)
        predictor = self.predictor
        linear = self.origin + predictor.unit * entries
        if not self.natural or predictor.integer:
            return linear, np.full_like(linear, predictor.unit)
        value = predictor.link.inverse(linear)
        return value, predictor.unit * predictor.link.slope(value)

    def entries(self, variable: Array) -> Array:
        """The inverse of `variable`."""
        if self.default:
            return variable
        if self.natural:
            return self.predictor.entry(variable)
        return (variable - self.origin) / self.predictor.unit

    def log_density(self, entries: Array) -> tuple[Array, Array]:
        """Each entry's log density, by PyMC's formula and the Jacobian, and its derivative."""
        program, state = _log_density_program(self.prior)
        value, jacobian = self.variable(entries)
        logs, in_value = program.run(state, [value], careful=True)
        logs = logs + np.log(jacobian)
        if not self.natural:
            return logs, in_value * jacobian
        if self.predictor.integer:
            return logs, np.zeros_like(jacobian)
        return logs, in_value * jacobian + self.predictor.link.bend(value)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Draws of its entries, (count, sets, terms)."""
        if self.centred:
            return self._draw_centred(count, rng)
        return self._draw_independent((count, *self.index.shape), rng)

    def _draw_independent(self, shape: int | tuple[int, ...], rng: np.random.Generator) -> Array:
        return self.entries(draws_of(self.prior, shape, rng))

    def _draw_centred(self, count: int, rng: np.random.Generator) -> Array:
        """Takes the last class as minus the sum of the others, and keeps it by its density."""
        classes, terms = self.index.shape
        wanted = count * terms
        log_peak = self.log_density(self._draw_independent(_PEAK_DRAWS, rng))[0].max()
        kept = np.zeros((0, classes))
        for _ in range(_MOST_ROUNDS):
            others = self._draw_independent((_PROPOSALS_PER_DRAW * wanted, classes - 1), rng)
            last = -others.sum(1)
            log_chance = self.log_density(last)[0] - log_peak
            accepted = log_chance > -rng.exponential(size=len(last))
            kept = np.vstack([kept, np.column_stack([others, last])[accepted]])
            if len(kept) >= wanted:
                return kept[:wanted].reshape(count, terms, classes).swapaxes(1, 2)
        raise ModelError(
            f"The prior {self.prior} of {self.name} allows no values that add up to 0."
        )


def statements_of(layout: Layout) -> list[Statement]:
    """Every fixed prior of a model. Refuses a user's prior whose name fits no coefficient."""
    statements = []
    stated = set()
    for predictor in layout.active_predictors:
        for statement in _ordinary_statements(predictor, layout.model.priors):
            # Unlike experts may share entries, which have one prior between them.
            first_entry = int(statement.index[0, 0])
            if first_entry not in stated:
                stated.add(first_entry)
                statements.append(statement)
    for predictor, placed in layout.placed:
        for group, entries, _ in placed.groups():
            if group.prior:
                name = f"{placed.name}.{group.name}"
                statements.append(Statement(name, predictor, entries, group.prior, default=True))
    _check_prior_names(layout)
    return statements


def _check_prior_names(layout: Layout) -> None:
    """Refuses a user's prior that names nothing, and warns of one with no slopes to apply to."""
    in_use = set()
    all_learnt = set()
    for predictor in [layout.gate, *layout.predictors]:
        for column in range(len(predictor.design.groups)):
            in_use.update(_names_for(predictor, column))
        if predictor.other_terms:
            all_learnt.update(_names_of_parameter(predictor))
    all_learnt -= in_use

    for name in layout.model.priors:
        if name in all_learnt:
            warn(
                f"The prior of {name!r} is not used. It is for ordinary slopes, and that formula "
                f"has only terms that learn their scales. Its intercept is '{name}.Intercept'.",
                UserWarning,
            )
        elif name != "gate":
            require_choice("prior", name, sorted(in_use))


def _names_for(predictor: Predictor, column: int) -> list[str]:
    """The names under which a user may set an ordinary coefficient's prior, narrowest first.

    The parameter's name covers a constant, or a regression's coefficients but for the intercept.
    """
    design = predictor.design
    names = [f"{predictor.label}.{design.groups[column].name}"]
    if predictor.constant or not design.intercept[column]:
        names += _names_of_parameter(predictor)
    return names


def _names_of_parameter(predictor: Predictor) -> list[str]:
    """A parameter's label, and the label without its brackets, which covers all such levels."""
    return [predictor.label, predictor.label.split("[")[0]]


class _NamedPrior(NamedTuple):
    """The fields of a `Statement` that a coefficient's name and kind decide."""

    name: str
    prior: Prior
    default: bool


def _prior_of(predictor: Predictor, column: int, chosen: dict[str, Prior]) -> _NamedPrior:
    """An ordinary coefficient's prior: one that the user has `chosen`, or else its default."""
    for name in _names_for(predictor, column):
        if name in chosen:
            return _NamedPrior(name, chosen[name], default=False)

    design = predictor.design
    intercept_name = f"{predictor.label}.Intercept"
    if predictor.is_gate:
        if design.intercept[column]:
            return _NamedPrior(intercept_name, defaults.GATE_INTERCEPT, default=True)
    elif design.intercept[column] or design.ones[column]:
        prior = level_prior(predictor.parameter, predictor.pooled)
        return _NamedPrior(intercept_name, prior, default=True)

    slope_prior = design.groups[column].prior
    assert slope_prior is not None
    kind = "slopes" if design.numeric[column] else "levels"
    return _NamedPrior(f"{predictor.label}.{kind}", slope_prior, default=True)


def _ordinary_statements(predictor: Predictor, chosen: dict[str, Prior]) -> Iterator[Statement]:
    """One statement for a predictor's ordinary terms that have one prior and as many sets."""
    alike: dict[tuple[_NamedPrior, int], list[int]] = {}
    for column in range(len(predictor.design.groups)):
        sets = len(set(predictor.index[:, column]))
        alike.setdefault((_prior_of(predictor, column, chosen), sets), []).append(column)
    for (named, sets), columns in alike.items():
        yield Statement(
            named.name,
            predictor,
            predictor.index[:sets, columns],
            named.prior,
            named.default,
            origin=0.0 if predictor.is_gate else predictor.origin[columns],
            centred=predictor.is_gate,
        )


@cache
def _log_density_program(prior: Prior) -> tuple[Program, list[Array]]:
    """PyMC's log density of a prior and its derivative as a program, with the state to run it."""
    import pymc as pm
    from pytensor.graph.rewriting.basic import in2out
    from pytensor.graph.rewriting.utils import rewrite_graph

    value = pt.dscalar()
    to_minus_infinity = in2out(pm.logprob.utils.local_check_parameter_to_ninf_switch)
    logp = rewrite_graph(pm.logp(prior.dist(), value), include=(), custom_rewrite=to_minus_infinity)
    program = Program([], [value], [logp, pt.grad(logp, value, disconnected_inputs="ignore")])
    return program, program.bind([])


@cache
def _sampler_of(prior: Prior) -> tuple[Function, Lock]:
    """PyMC's sampler of a prior. It holds its generator, so threads take turns by the lock."""
    import pymc as pm

    count = pt.lscalar()
    return pm.pytensorf.compile([count], prior.dist((count,)), mode=Mode("py", None)), Lock()


def draws_of(prior: Prior, shape: int | tuple[int, ...], rng: np.random.Generator) -> Array:
    """Independent draws from a prior, as floats, by a child of `rng`."""
    sampler, lock = _sampler_of(prior)
    with lock:
        for generator in sampler.get_shared():
            generator.set_value(rng.spawn(1)[0], borrow=True)
        return sampler(np.prod(shape)).astype(float).reshape(shape)
