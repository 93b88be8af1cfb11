"""The fixed priors of a model, each stated once, on its entries of θ."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from threading import Lock
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayesmoe import priors as defaults
from bayesmoe.arrays import Array
from bayesmoe.errors import ModelError, require_choice
from bayesmoe.experts.program import Program
from bayesmoe.likelihood.layout import Layout
from bayesmoe.likelihood.predictor import Predictor
from bayesmoe.priors import Prior
from bayesmoe.spec.description import level_prior


@dataclass(frozen=True, eq=False)
class Statement:
    """One fixed prior on θ[index], (sets, terms), of a `predictor`.

    A default is on θ itself. A user's is on a constant parameter's own value if `natural`, and
    else on a regression's standardised coefficients, in the units of its link scale. If it is
    `centred`, it holds for values that add up to 0 over the classes.
    """

    name: str
    predictor: Predictor
    index: Array
    prior: Prior
    default: bool
    origin: Array = 0.0
    centred: bool = False

    @property
    def natural(self) -> bool:
        return not (self.default or self.centred) and self.predictor.constant

    def variable(self, entries: Array) -> tuple[Array, Array]:
        """What the prior is on, for these entries of θ, and its derivative in them."""
        p = self.predictor
        if self.default:
            return entries, np.ones_like(entries)
        linear = self.origin + p.unit * entries
        if not self.natural or p.parameter.link == "integer":
            return linear, np.full_like(linear, p.unit)
        value = p.link.inverse(linear)
        return value, p.unit * p.link.slope(value)

    def entries(self, variable: Array) -> Array:
        """The inverse of `variable`."""
        if self.natural:
            return self.predictor.entry(variable)
        return variable if self.default else (variable - self.origin) / self.predictor.unit

    def log_density(self, entries: Array) -> tuple[Array, Array]:
        """As a density of θ, by PyMC's formula and the Jacobian; and its derivative."""
        program, state = _program(self.prior)
        value, slope = self.variable(entries)
        logs, derivative = program.run(state, [value], careful=True)
        link = self.predictor.parameter.link if self.natural else "identity"
        bend = self.predictor.link.bend(value) if self.natural else 0.0
        return logs + np.log(slope), (derivative * slope + bend) * (link != "integer")

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Draws (count, sets, terms).

        Centred ones take the last class as minus the others' sum, and keep it by its density.
        """
        if not self.centred:
            return self.entries(draws_of(self.prior, (count, *self.index.shape), rng))
        (classes, terms), kept = self.index.shape, np.zeros((0, len(self.index)))
        peak = self.log_density(self.entries(draws_of(self.prior, 2001, rng)))[0].max()
        for _ in range(200):
            free = self.entries(draws_of(self.prior, (4 * count * terms, classes - 1), rng))
            odds = self.log_density(-free.sum(1))[0] - peak
            trial = np.column_stack([free, -free.sum(1)])
            kept = np.vstack([kept, trial[odds > -rng.exponential(size=len(trial))]])
            if len(kept) >= count * terms:
                return kept[: count * terms].reshape(count, terms, classes).swapaxes(1, 2)
        raise ModelError(
            f"The prior {self.prior} of {self.name} allows no values that add up to 0."
        )


def _ordinary(p: Predictor, chosen: dict[str, Prior], known: set[str]) -> Iterator[Statement]:
    design, groups = p.design, dict[tuple[str, Prior, bool, int], list[int]]()
    for k, group in enumerate(design.groups):
        whole = design.constant or not design.intercept[k]
        names = [f"{p.label}.{group.name}", *[p.label, p.label.split("[")[0]] * whole]
        known.update(names)
        name, sets = next((n for n in names if n in chosen), None), len(set(p.index[:, k]))
        if name:
            groups.setdefault((name, chosen[name], False, sets), []).append(k)
        elif design.intercept[k] or (design.ones[k] and p.label != "gate"):
            level = (
                defaults.GATE_INTERCEPT if p.label == "gate" else level_prior(p.parameter, p.pooled)
            )
            groups.setdefault((f"{p.label}.Intercept", level, True, sets), []).append(k)
        else:
            prior: Any = group.prior
            kind = "slopes" if design.numeric[k] else "levels"
            groups.setdefault((f"{p.label}.{kind}", prior, True, sets), []).append(k)
    for (name, prior, default, sets), at in groups.items():
        centred = p.label == "gate"
        origin = 0.0 if centred else p.origin[at]
        yield Statement(name, p, p.index[:sets, at], prior, default, origin, centred)


def statements_of(layout: Layout) -> Iterator[Statement]:
    chosen, known, seen = layout.model.priors, set[str](), set[int]()
    for p in [layout.gate, *layout.predictors]:
        for statement in _ordinary(p, chosen, known):
            first = int(statement.index[0, 0])
            if first not in seen and (layout.classes > 1 or p is not layout.gate):
                seen.add(first)
                yield statement
    for p, placed in layout.placed:
        for group, entries, _ in placed.groups():
            if group.prior:
                yield Statement(f"{placed.name}.{group.name}", p, entries, group.prior, True)
    for name in chosen.keys() - {"gate"}:
        require_choice("prior", name, sorted(known))


@cache
def _program(prior: Prior) -> tuple[Program, list[Array]]:
    import pymc as pm
    from pytensor.graph.rewriting.basic import in2out
    from pytensor.graph.rewriting.utils import rewrite_graph

    x = pt.dscalar()
    to_minus_infinity = in2out(pm.logprob.utils.local_check_parameter_to_ninf_switch)
    logp = rewrite_graph(pm.logp(prior.dist(), x), include=(), custom_rewrite=to_minus_infinity)
    program = Program([], [x], [logp, pt.grad(logp, x, disconnected_inputs="ignore")])
    return program, program.bind([])


@cache
def _sampler(prior: Prior) -> Any:
    import pymc as pm
    from pytensor.compile import Mode

    count = pt.lscalar()
    return pm.pytensorf.compile([count], prior.dist((count,)), mode=Mode("py", None)), Lock()


def draws_of(prior: Prior, shape: Any, rng: np.random.Generator) -> Array:
    function, lock = _sampler(prior)
    with lock:
        for shared in function.get_shared():
            shared.set_value(rng.spawn(1)[0], borrow=True)
        return function(np.prod(shape)).reshape(shape).astype(float)
