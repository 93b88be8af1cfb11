"""The prior on θ: the defaults, and whatever the model puts in their place.

`LogPrior.statements` says it once. The density, the draws and the PyMC variables follow from them.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from bayesmoe import priors as defaults
from bayesmoe.arrays import Array
from bayesmoe.errors import ModelError
from bayesmoe.likelihood.layout import Layout
from bayesmoe.likelihood.predictor import DROPPED
from bayesmoe.likelihood.statements import Statement, draws_of, statements_of
from bayesmoe.priors import Prior
from bayesmoe.spec.response import label_of

_NARROWEST = 0.2  # times the root of the largest tied share: a class's least relative width
_WIDEST = 1.5  # times the pooled standard deviation
_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


class LogPrior:
    """The log density of θ, constants included, with the gate centred over its classes.

    Parameters that set a class's width also meet soft walls, Σ heightₖ · exp(rateₖ · θ[atₖ]), that
    keep it from closing on tied values, and a standard deviation from running far past the data's.

    Coefficients with a learnt scale are Normal(0, scale²). A scale is held at its value, unless it
    is `uncertain`: that has a prior, which `of_scales` gives.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.statements = list(statements_of(layout))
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
        schema = self.layout.schema
        for component in self.layout.components:
            tied = schema.ties.get(label_of(component.key), 0.0)
            height = tied * max(_NARROWEST**2, schema.size * component.expert.blur**2 / 2)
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

    def on_a_tie(self, theta: Array) -> bool:
        """Whether only a wall keeps some class from closing on a modelled covariate's value."""
        covariates = (c for c in self.layout.components if c.key in self.layout.model.covariates)
        entries = [i for c in covariates for p in c.free.values() for i in p.index.ravel()]
        pressure = np.log(self.height + 1e-300) + self.rate * theta[self.at]
        return bool(np.any(pressure[np.isin(self.at, entries) & (self.rate < 0)] > 0))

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
                middle = own.entries(np.median(draws_of(own.prior, 101, np.random.default_rng(0))))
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
            scale = draws_of(defaults.POOLED_SCALE, count, rng) if uncertain else start
            theta[:, own_scale.at] = np.log(scale)
            theta[:, own_scale.entries] = rng.normal(0, scale, (len(own_scale.entries), count)).T
        if not np.isfinite(theta).all():
            raise ModelError("A prior gives values that its parameter cannot take.")
        return theta
