"""The prior on θ: the defaults, and whatever the model puts in their place."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import special

from bayesmoe.arrays import Array
from bayesmoe.errors import ModelError, require_choice
from bayesmoe.experts.program import Program
from bayesmoe.likelihood.layout import Coefficients, Layout
from bayesmoe.spec import priors as defaults
from bayesmoe.spec.priors import Prior
from bayesmoe.spec.response import label_of

_NARROWEST = 0.2  # times the root of the largest tied share: a class's least relative width
_WIDEST = 1.5  # times the pooled standard deviation


@dataclass(frozen=True, eq=False)
class Piece:
    """One prior on θ[index], (classes, terms), of some `coefficients`.

    A default is on θ itself. A user's is on a constant parameter's own value if `natural`, and
    else on a regression's standardised coefficients, in the units of its link scale.
    """

    name: str
    coefficients: Coefficients
    index: Array
    prior: Prior
    default: bool
    offset: float = 0.0

    @property
    def natural(self) -> bool:
        c = self.coefficients
        return not self.default and c.design.constant and c.label != "gate"

    def variable(self, entries: Array) -> tuple[Array, Array]:
        """What the prior is on, for these entries of θ, and its derivative in them."""
        c = self.coefficients
        if self.default:
            return entries, np.ones_like(entries)
        linear = self.offset + c.unit * entries
        if not self.natural or c.parameter.link == "integer":
            return linear, np.full_like(linear, c.unit)
        value = c.link.inverse(linear)
        return value, c.unit * c.link.slope(value)

    def entries(self, variable: Array) -> Array:
        """The inverse of `variable`."""
        if self.natural:
            return self.coefficients.entry(variable)
        return variable if self.default else (variable - self.offset) / self.coefficients.unit


def _default(c: Coefficients, term: int) -> tuple[str, Prior]:
    if not c.design.intercept[term]:
        numeric = c.design.numeric[term]
        return ("slopes", defaults.NUMERIC_SLOPE) if numeric else ("levels", defaults.LEVEL_EFFECT)
    if c.label == "gate":
        return "Intercept", defaults.GATE_INTERCEPT
    if c.parameter.link == "integer":
        return "Intercept", Prior("Geometric", p=1 / (c.parameter.width * max(c.pooled, 1)))
    if c.parameter.link == "logit":
        return "Intercept", defaults.PROBABILITY
    return "Intercept", Prior("Normal", mu=0, sigma=c.parameter.width)


def _pieces(layout: Layout) -> Iterator[Piece]:
    chosen, known = layout.model.priors, set[str]()
    unique = {int(c.index[0, 0]): c for c in layout.coefficients}
    for c in [layout.gate, *unique.values()]:
        groups: dict[tuple[str, Prior, bool], list[int]] = {}
        for k, term in enumerate(c.design.terms):
            whole = c.design.constant or not c.design.intercept[k]
            names = [f"{c.label}.{term}", *[c.label, c.label.split("[")[0]] * whole]
            known.update(names)
            name = next((name for name in names if name in chosen), None)
            group = (name, chosen[name], False) if name else (*_default(c, k), True)
            groups.setdefault(group, []).append(k)
        for (name, prior, default), terms in groups.items():
            offset = c.offset * bool(c.design.intercept[terms[0]])
            label = f"{c.label}.{name}" if default else name
            yield Piece(label, c, np.unique(c.index, axis=0)[:, terms], prior, default, offset)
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
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.pieces = [
            piece
            for piece in _pieces(layout)
            if layout.classes > 1 or piece.coefficients is not layout.gate
        ]
        self.chosen = [piece for piece in self.pieces if not piece.default]
        # Every default is one of four shapes, so all are worked out together.
        self.normal, self.student, self.logistic, self.linear = np.zeros((4, layout.size))
        self.constant = 0.0
        for piece in self.pieces:
            if piece.default:
                self._add(piece.index, piece.prior)
        walls = list(self._walls())
        self.at = np.array([wall[0] for wall in walls], int)
        self.height, self.rate = (np.array([wall[k] for wall in walls]) for k in (1, 2))

    def _add(self, index: Array, prior: Prior) -> None:
        given = prior.parameters
        if prior.distribution == "Normal":
            self.normal[index] = given["sigma"] ** -2
            self.constant -= index.size * np.log(given["sigma"] * np.sqrt(2 * np.pi))
        elif prior.distribution == "StudentT":
            self.student[index] = 1.0
            self.constant -= index.size * (special.betaln(1.5, 0.5) + np.log(3) / 2)
        elif prior.distribution == "Logistic":
            self.logistic[index] = 1.0
        else:
            self.linear[index] = np.log1p(-given["p"])
            self.constant += index.size * special.logit(given["p"])

    def _walls(self) -> Iterator[tuple[int, float, float]]:
        plain = {int(i) for piece in self.pieces if piece.default for i in piece.index.ravel()}
        for part in self.layout.parts:
            height = _NARROWEST**2 * self.layout.schema.ties.get(label_of(part.key), 0.0)
            for c in part.free.values():
                spread = c.parameter.spread
                intercepts = np.broadcast_to(c.design.intercept, c.index.shape)
                for i, intercept in zip(c.index.ravel().tolist(), intercepts.ravel()):
                    if spread and i in plain:
                        plain.remove(i)
                        yield i, height, -2 / spread
                        if not intercept or c.parameter.link == "tanh":
                            yield i, height, 2 / spread
                        elif spread > 0:
                            yield i, _WIDEST**-2, 2.0

    @np.errstate(all="ignore")
    def evaluate(self, theta: Array) -> tuple[float, Array]:
        """The log prior and its gradient."""
        x = self.layout.centred(theta)
        square, size = x * x, np.abs(x)
        walls = self.height * np.exp(self.rate * x[self.at])
        value = self.constant + self.linear @ x - walls.sum() - 0.5 * (self.normal @ square)
        value -= 2 * (self.student @ np.log1p(square / 3))
        value -= self.logistic @ (size + 2 * np.log1p(np.exp(-size)))
        gradient = -x * (self.normal + 4 * self.student / (3 + square))
        gradient -= self.logistic * np.tanh(x / 2) + np.bincount(self.at, self.rate * walls, len(x))
        for piece in self.chosen:
            logs, slopes = self._chosen(piece, x[piece.index])
            value += logs.sum()
            gradient[piece.index] += slopes
        return float(value), self.layout.centred(gradient)

    def _chosen(self, piece: Piece, entries: Array) -> tuple[Array, Array]:
        """A user's prior as a density of θ: of its own variable, times the Jacobian."""
        program, state = _program(piece.prior)
        value, slope = piece.variable(entries)
        logs, derivative = program.run(state, [value], careful=True)
        link = piece.coefficients.parameter.link if piece.natural else "identity"
        bend = {"log": 1.0, "logit": 1 - 2 * value, "tanh": -2 * value}.get(link, 0.0)
        return logs + np.log(slope), (derivative * slope + bend) * (link != "integer")

    def curvature(self, theta: Array) -> Array:
        """A positive stand-in for the diagonal of minus the Hessian."""
        x = self.layout.centred(theta)
        walls = self.height * np.exp(np.minimum(self.rate * x[self.at], 50))
        result = self.normal + 4 * self.student / (3 + x * x) + 0.3 * self.logistic
        result += np.bincount(self.at, self.rate**2 * walls, len(x))
        for piece in self.chosen:
            up, down = (self._chosen(piece, x[piece.index] + h)[1] for h in (1e-4, -1e-4))
            result[piece.index] = np.fmax((down - up) / 2e-4, 0.1)
        return np.where(result > 0, result, 1.0)

    @np.errstate(all="ignore")
    def feasible(self, theta: Array) -> Array:
        """θ, with any entry that a user's prior rules out moved to that prior's middle."""
        theta = self.layout.centred(theta)
        for piece in self.chosen:
            bad = ~np.isfinite(self._chosen(piece, theta[piece.index])[0])
            if bad.any():
                middle = piece.entries(np.median(_draw(piece.prior, 101, np.random.default_rng(0))))
                if piece.coefficients is self.layout.gate or not np.isfinite(middle):
                    raise ModelError(
                        f"The prior {piece.prior} does not cover {piece.name}'s values."
                    )
                theta[piece.index[bad]] = middle
        return theta

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Draws of θ, (count, size). The walls are met by rejection."""
        theta = np.zeros((count, self.layout.size))
        pending = np.ones(theta.shape, bool)
        while pending.any():
            for piece in self.pieces:
                fresh = piece.entries(_draw(piece.prior, (count, *piece.index.shape), rng))
                kept = theta[:, piece.index]
                theta[:, piece.index] = np.where(pending[:, piece.index], fresh, kept)
            with np.errstate(over="ignore"):
                walls = self.height * np.exp(self.rate * theta[:, self.at])
            rejected = np.zeros(theta.shape, bool)
            np.logical_or.at(rejected.T, self.at, (rng.exponential(size=walls.shape) < walls).T)
            pending &= rejected
        if not np.isfinite(theta).all():
            raise ModelError("A prior gives values that its parameter cannot take.")
        return self.layout.centred(theta)


def _draw(prior: Prior, size: Any, rng: np.random.Generator) -> Array:
    if prior.distribution.endswith("Flat"):
        raise ModelError(f"The prior {prior} is improper, so nothing can be drawn from it.")
    import pymc as pm

    return np.asarray(pm.draw(prior.dist(size), random_seed=rng, mode="FAST_COMPILE"), float)
