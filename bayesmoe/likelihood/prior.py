"""The prior on θ: the defaults, and whatever the model puts in their place.

`LogPrior.statements` says it once. The density, the draws and the PyMC variables follow from them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from threading import Lock
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import special

from bayesmoe import priors as defaults
from bayesmoe.arrays import Array
from bayesmoe.errors import ModelError, require_choice
from bayesmoe.experts.program import Program
from bayesmoe.likelihood.layout import Layout
from bayesmoe.likelihood.predictor import DROPPED, Predictor
from bayesmoe.priors import Prior
from bayesmoe.spec.description import level_prior
from bayesmoe.spec.response import label_of

_NARROWEST = 0.2  # times the root of the largest tied share: a class's least relative width
_WIDEST = 1.5  # times the pooled standard deviation
_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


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
            return self.entries(_draw(self.prior, (count, *self.index.shape), rng))
        (classes, terms), kept = self.index.shape, np.zeros((0, len(self.index)))
        peak = self.log_density(self.entries(_draw(self.prior, 2001, rng)))[0].max()
        for _ in range(200):
            free = self.entries(_draw(self.prior, (4 * count * terms, classes - 1), rng))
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
        yield Statement(
            name, p, p.index[:sets, at], prior, default, p.origin[at], p.label == "gate"
        )


def _statements(layout: Layout) -> Iterator[Statement]:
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


class LogPrior:
    """The log density of θ, constants included, with the gate centred over its classes.

    Parameters that set a class's width also meet soft walls, Σ heightₖ · exp(rateₖ · θ[atₖ]), that
    keep it from closing on tied values, and a standard deviation from running far past the data's.

    Coefficients with a learnt scale are Normal(0, scale²). A scale is held at its value, unless it
    is `uncertain`: that has a prior, which `of_scales` gives.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.statements = list(_statements(layout))
        self.chosen = [own for own in self.statements if not own.default]
        # Every default is one of four shapes, so all are worked out together.
        self.normal, self.student, self.logistic, self.linear = np.zeros((4, layout.size))
        self.constant = 0.0
        for own in self.statements:
            if own.default:
                self._add(own.index, own.prior)
        walls = list(self._walls())
        self.at = np.array([wall[0] for wall in walls], int)
        self.height, self.rate = (np.array([wall[k] for wall in walls]) for k in (1, 2))
        groups = layout.scaled
        self.shrunk = np.concatenate([np.zeros(0, int), *(own.entries for own in groups)])
        self.scale_at = np.repeat(
            np.array([own.at for own in groups], int), [len(g.entries) for g in groups]
        )
        self.uncertain = np.array([own.at for own in groups if own.group.uncertain], int)

    def _add(self, index: Array, prior: Prior) -> None:
        given = prior.parameters
        if prior.distribution == "Normal":
            self.normal[index] = given["sigma"] ** -2
            self.constant -= index.size * (np.log(given["sigma"]) + _LOG_ROOT_TWO_PI)
        elif prior == defaults.NUMERIC_SLOPE:
            self.student[index] = 1.0
            self.constant -= index.size * (special.betaln(1.5, 0.5) + np.log(3) / 2)
        elif prior == defaults.PROBABILITY:
            self.logistic[index] = 1.0
        else:
            self.linear[index] = np.log1p(-given["p"])
            self.constant += index.size * special.logit(given["p"])

    def _walls(self) -> Iterator[tuple[int, float, float]]:
        plain = {int(i) for own in self.statements if own.default for i in own.index.ravel()}
        for component in self.layout.components:
            height = _NARROWEST**2 * self.layout.schema.ties.get(label_of(component.key), 0.0)
            for p in component.free.values():
                spread = p.parameter.spread
                intercepts = np.broadcast_to(p.design.intercept, p.index.shape)
                for i, intercept in zip(p.index.ravel().tolist(), intercepts.ravel()):
                    if spread and i in plain:
                        plain.remove(i)
                        yield i, height, -2 / spread
                        if not intercept or p.parameter.link == "tanh":
                            yield i, height, 2 / spread
                        elif spread == 1:
                            yield i, _WIDEST**-2, 2.0

    @np.errstate(all="ignore")
    def evaluate(self, theta: Array) -> tuple[float, Array]:
        """The log density under the fixed priors, and its gradient."""
        x = self.layout.centred(theta)
        square = x * x
        value = self.constant + self.linear @ x - 0.5 * (self.normal @ square)
        value -= 2 * (self.student @ np.log1p(square / 3))
        gradient = -x * (self.normal + 4 * self.student / (3 + square))
        if self.logistic.any():
            size = np.abs(x)
            value -= self.logistic @ (size + 2 * np.log1p(np.exp(-size)))
            gradient -= self.logistic * np.tanh(x / 2)
        if len(self.at):
            walls = self.height * np.exp(self.rate * x[self.at])
            value -= walls.sum()
            gradient -= np.bincount(self.at, self.rate * walls, len(x))
        for own in self.chosen:
            logs, slopes = own.log_density(x[own.index])
            value += logs.sum()
            gradient[own.index] += slopes
        return value, self.layout.centred(gradient)

    def of_shrunk(self, theta: Array) -> tuple[float, Array]:
        """The same for the coefficients whose scale is learnt. Dropped ones add nothing."""
        log_scale, gradient = theta[self.scale_at], np.zeros(len(theta), like=theta)
        live = log_scale > DROPPED
        precision = live * np.exp(-2 * np.maximum(log_scale, DROPPED))
        x = theta[self.shrunk]
        gradient[self.shrunk] = -x * precision
        squares = x * x * precision
        gradient += np.bincount(self.scale_at, squares - live, len(theta))
        return -0.5 * squares.sum() - live @ (log_scale + _LOG_ROOT_TWO_PI), gradient

    @staticmethod
    def of_scales(log_scales: Array) -> tuple[Array, Array]:
        """The log density of some uncertain log scales, and its derivative."""
        width = defaults.POOLED_SCALE.parameters["sigma"]
        square = np.exp(2 * log_scales) / width**2
        return log_scales - square / 2 + np.log(2 / width) - _LOG_ROOT_TWO_PI, 1 - square

    def curvature(self, theta: Array, share: float = 1.0) -> Array:
        """A positive stand-in for minus the Hessian's diagonal. Fixed priors give a `share`."""
        x = self.layout.centred(theta)
        walls = self.height * np.exp(np.minimum(self.rate * x[self.at], 50))
        result = self.normal + 4 * self.student / (3 + x * x) + 0.3 * self.logistic
        result += np.bincount(self.at, self.rate**2 * walls, len(x))
        for own in self.chosen:
            with np.errstate(all="ignore"):
                up, down = (own.log_density(x[own.index] + h)[1] for h in (1e-4, -1e-4))
            result[own.index] = np.fmax((down - up) / 2e-4, 0.1)
        result = share * np.where(result > 0, result, 1.0)
        if len(self.shrunk):
            result[self.shrunk] = np.exp(-2 * theta[self.scale_at])
        return result

    @np.errstate(all="ignore")
    def allows(self, theta: Array) -> Array:
        """Which of some draws (draws, size) the user's priors give any density."""
        x, allowed = self.layout.centred(theta), np.ones(len(theta), bool)
        for own in self.chosen:
            allowed &= np.isfinite(own.log_density(x[:, own.index])[0]).all((1, 2))
        return allowed

    @np.errstate(all="ignore")
    def feasible(self, theta: Array) -> Array:
        """θ, with any entry that a user's prior rules out moved to that prior's middle."""
        theta = self.layout.centred(theta)
        for own in self.chosen:
            bad = ~np.isfinite(own.log_density(theta[own.index])[0])
            if bad.any():
                middle = own.entries(np.median(_draw(own.prior, 101, np.random.default_rng(0))))
                if own.centred or not np.isfinite(middle).all():
                    raise ModelError(f"The prior {own.prior} does not cover {own.name}'s values.")
                theta[own.index] = np.where(bad, middle, theta[own.index])
        return theta

    def draw_of(self, own: Statement, count: int, rng: np.random.Generator) -> Array:
        """One statement's entries, (count, sets, terms). The walls are met by rejection."""
        entries, pending = (
            np.zeros((count, *own.index.shape)),
            np.ones((count, *own.index.shape), bool),
        )
        mine = self.at[:, None, None] == own.index
        while pending.any():
            with np.errstate(all="ignore"):
                entries = np.where(pending, own.draw(count, rng), entries)
                walls = sum(
                    np.where(m, h * np.exp(r * entries), 0.0)
                    for h, r, m in zip(self.height, self.rate, mine)
                    if m.any()
                )
            pending &= rng.exponential(size=entries.shape) < walls
        return entries

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Draws of θ, (count, size). A scale that only the evidence would set is at its start."""
        theta = np.zeros((count, self.layout.size))
        for own in self.statements:
            theta[:, own.index] = self.draw_of(own, count, rng)
        for own_scale in self.layout.scaled:
            uncertain, start = own_scale.group.uncertain, np.full(count, own_scale.group.start)
            scale = _draw(defaults.POOLED_SCALE, count, rng) if uncertain else start
            theta[:, own_scale.at] = np.log(scale)
            theta[:, own_scale.entries] = rng.normal(0, scale, (len(own_scale.entries), count)).T
        if not np.isfinite(theta).all():
            raise ModelError("A prior gives values that its parameter cannot take.")
        return theta


@cache
def _sampler(prior: Prior) -> Any:
    import pymc as pm
    from pytensor.compile import Mode

    count = pt.lscalar()
    return pm.pytensorf.compile([count], prior.dist((count,)), mode=Mode("py", None)), Lock()


def _draw(prior: Prior, shape: Any, rng: np.random.Generator) -> Array:
    function, lock = _sampler(prior)
    with lock:
        for shared in function.get_shared():
            shared.set_value(rng.spawn(1)[0], borrow=True)
        return function(np.prod(shape)).reshape(shape).astype(float)
