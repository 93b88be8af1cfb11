"""The prior on θ: the defaults, the penalties on narrow classes, and whatever the model replaces.

`LogPrior.statements` state it once. The density, the draws and the PyMC variables follow from them.

A mixture's likelihood is unbounded where a class collapses on tied values. So the default prior of
a dispersion parameter has *walls*: penalties of height · exp(rate · θ[at]) on its log density.
Another wall keeps a standard deviation from running far past the data's.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayesmoe.errors import ModelError
from bayesmoe.formulas import priors as defaults
from bayesmoe.formulas.priors import Prior
from bayesmoe.likelihood.description.response import label_of
from bayesmoe.likelihood.parameters.layout import Layout
from bayesmoe.likelihood.parameters.predictor import DROPPED, Predictor, is_dropped
from bayesmoe.likelihood.parameters.scale_prior import LOG_ROOT_TWO_PI, ScalePrior
from bayesmoe.likelihood.parameters.statements import Statement, draws_of, statements_of
from bayesmoe.numerics.arrays import Array

# Both bounds are soft: they mark where a wall costs 1. See "Walls" in docs/priors.md.
#: Times the root of the largest tied share, this is a class's least width, relative to the data's.
_NARROWEST = 0.2
#: A class's greatest standard deviation, as a multiple of the pooled one.
_WIDEST = 1.5

#: Stands in for the logistic density's curvature. It is near the mean of that, which is 1/3.
_LOGISTIC_CURVATURE = 0.3
#: Caps a wall's exponent, so that its curvature stays finite however far past it θ is.
_LARGEST_EXPONENT = 50
#: The step in θ of the central difference that gives the curvature of a user's prior. Its
#: truncation error is of order 1e-8, and its rounding error of order 1e-12.
_STEP = 1e-4
#: The least curvature that a user's prior is given, since it may be flat or convex. It is about
#: that of the gate's default intercept, Normal(0, 3).
_LEAST_CURVATURE = 0.1
#: The draws whose median is taken as a prior's middle. An odd number gives one of the draws.
_MEDIAN_DRAWS = 101
#: Keeps the logarithm of a wall with no height finite.
_TINY = 1e-300


class Wall(NamedTuple):
    """A penalty of height · exp(rate · θ[at]) on the log prior."""

    at: int
    height: float
    rate: float


def _walls_of(layout: Layout, statements: list[Statement]) -> list[Wall]:
    """The walls of a model, on the entries whose `statements` are defaults."""
    unwalled = set()
    for statement in statements:
        if statement.default:
            unwalled.update(statement.index.ravel().tolist())

    walls = []
    for component in layout.components:
        # The penalty on a class that is as wide as the data grows with the share that is tied.
        tied = layout.schema.ties.get(label_of(component.key), 0.0)
        height = tied * max(_NARROWEST**2, layout.schema.size * component.expert.blur**2 / 2)
        for predictor in component.free.values():
            if not predictor.parameter.spread:
                continue
            entries = predictor.index.ravel().tolist()
            intercepts = np.broadcast_to(predictor.design.intercept, predictor.index.shape).ravel()
            for entry, is_intercept in zip(entries, intercepts):
                if entry in unwalled:
                    unwalled.remove(entry)
                    walls += _walls_on(entry, is_intercept, predictor, height)
    return walls


def _walls_on(entry: int, is_intercept: bool, predictor: Predictor, height: float) -> list[Wall]:
    """The walls on one coefficient of a parameter that goes with the width to the power `spread`.

    The width relative to the data's is exp(θ / spread), so the first is height / width².
    """
    spread = predictor.parameter.spread
    narrow = Wall(entry, height, -2 / spread)
    if not is_intercept or predictor.parameter.link == "tanh":
        # A slope of either sign narrows some rows, and so does a correlation of either sign.
        return [narrow, Wall(entry, height, 2 / spread)]
    if spread == 1:
        return [narrow, Wall(entry, _WIDEST**-2, 2.0)]
    return [narrow]


class LogPrior:
    """The log density of θ, constants included, with the gate centred over its classes.

    Its fixed part is the `statements` and the walls. Coefficients with a learnt scale are
    Normal(0, scale²), which `of_shrunk` gives. The scales' own prior is a `ScalePrior`.

    Attributes:
        chosen: The statements that the user chose.
        at, height, rate: The walls, each of which costs height · exp(rate · θ[at]).
        shrunk: The entries of the coefficients that have a learnt scale.
        scale_at: For each of `shrunk`, the entry of its log scale.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.statements = statements_of(layout)
        self.chosen = [statement for statement in self.statements if not statement.default]

        # Every default has one of four shapes, so each shape is worked out for all of θ at once.
        # These are 0 in the entries that have another shape.
        self._precision = np.zeros(layout.size)
        self._is_student = np.zeros(layout.size)
        self._is_logistic = np.zeros(layout.size)
        self._geometric_slope = np.zeros(layout.size)
        self._constant = 0.0
        for statement in self.statements:
            if statement.default:
                self._add_default(statement.index, statement.prior)

        walls = _walls_of(layout, self.statements)
        self.at = np.array([wall.at for wall in walls], int)
        self.height = np.array([wall.height for wall in walls])
        self.rate = np.array([wall.rate for wall in walls])

        groups = layout.scaled
        sizes = [len(scaled.entries) for scaled in groups]
        self.shrunk = np.concatenate([np.zeros(0, int), *(scaled.entries for scaled in groups)])
        self.scale_at = np.repeat(np.array([scaled.at for scaled in groups], int), sizes)

    def _add_default(self, index: Array, prior: Prior) -> None:
        """Gives these entries a default prior, and adds its normalising constants."""
        if prior.distribution == "Normal":
            sigma = prior.parameters["sigma"]
            self._precision[index] = sigma**-2
            self._constant -= index.size * (np.log(sigma) + LOG_ROOT_TWO_PI)
        elif prior == defaults.NUMERIC_SLOPE:
            self._is_student[index] = 1.0
            self._constant -= index.size * (special.betaln(1.5, 0.5) + np.log(3) / 2)
        elif prior == defaults.PROBABILITY:
            self._is_logistic[index] = 1.0
        else:
            chance = prior.parameters["p"]
            self._geometric_slope[index] = np.log1p(-chance)
            self._constant += index.size * special.logit(chance)

    @np.errstate(all="ignore")
    def evaluate(self, theta: Array) -> tuple[float, Array]:
        """The log density under the fixed priors, and its gradient.

        For an entry x of the centred θ, the defaults are, but for constants:

            Normal                              −precision · x² / 2
            Student's t, 3 degrees of freedom   −2 log(1 + x² / 3)
            logistic                            −|x| − 2 log(1 + exp(−|x|))
            geometric                           x · log(1 − p)

        The last is for integer shapes, which have no gradient.
        """
        x = self.layout.centred(theta)
        square = x * x
        value = self._constant + self._geometric_slope @ x - 0.5 * (self._precision @ square)
        value -= 2 * (self._is_student @ np.log1p(square / 3))
        gradient = -x * (self._precision + 4 * self._is_student / (3 + square))
        if self._is_logistic.any():
            magnitude = np.abs(x)
            value -= self._is_logistic @ (magnitude + 2 * np.log1p(np.exp(-magnitude)))
            gradient -= self._is_logistic * np.tanh(x / 2)
        if len(self.at):
            penalties = self.height * np.exp(self.rate * x[self.at])
            value -= penalties.sum()
            gradient -= np.bincount(self.at, self.rate * penalties, len(x))
        for statement in self.chosen:
            logs, slopes = statement.log_density(x[statement.index])
            value += logs.sum()
            gradient[statement.index] += slopes
        return value, self.layout.centred(gradient)

    def of_shrunk(self, theta: Array) -> tuple[float, Array]:
        """The log density of the coefficients whose scale is learnt, and its gradient.

        Dropped coefficients add nothing.
        """
        log_scale = theta[self.scale_at]
        kept = ~is_dropped(log_scale)
        precision = kept * np.exp(-2 * np.maximum(log_scale, DROPPED))
        coefficients = theta[self.shrunk]
        squares = coefficients * coefficients * precision
        gradient = np.zeros(len(theta), like=theta)
        gradient[self.shrunk] = -coefficients * precision
        gradient += np.bincount(self.scale_at, squares - kept, len(theta))
        return -0.5 * squares.sum() - kept @ (log_scale + LOG_ROOT_TWO_PI), gradient

    def curvature(self, theta: Array, share: float = 1.0) -> Array:
        """A positive stand-in for minus the Hessian's diagonal. Fixed priors give a `share`."""
        centred = self.layout.centred(theta)
        student = 4 * self._is_student / (3 + centred * centred)
        result = self._precision + student + _LOGISTIC_CURVATURE * self._is_logistic
        exponents = np.minimum(self.rate * centred[self.at], _LARGEST_EXPONENT)
        penalties = self.height * np.exp(exponents)
        result += np.bincount(self.at, self.rate**2 * penalties, len(centred))
        for statement in self.chosen:
            entries = centred[statement.index]
            with np.errstate(all="ignore"):
                _, above = statement.log_density(entries + _STEP)
                _, below = statement.log_density(entries - _STEP)
            result[statement.index] = np.fmax((below - above) / (2 * _STEP), _LEAST_CURVATURE)
        result = share * np.where(result > 0, result, 1.0)
        if len(self.shrunk):
            result[self.shrunk] = np.exp(-2 * theta[self.scale_at])
        return result

    def collapses_on_a_tie(self, theta: Array) -> bool:
        """Whether only a wall keeps some class from collapsing on a modelled covariate's value.

        That is so where a wall with a falling rate costs more than 1.
        """
        of_covariates = []
        for key in self.layout.model.covariates:
            for component in self.layout.components_of(key):
                for predictor in component.free.values():
                    of_covariates += predictor.index.ravel().tolist()
        watched = np.isin(self.at, of_covariates) & (self.rate < 0)
        log_penalties = np.log(self.height + _TINY) + self.rate * theta[self.at]
        return bool(np.any(log_penalties[watched] > 0))

    @np.errstate(all="ignore")
    def allows(self, theta: Array) -> Array:
        """Which of some draws (draws, size) the user's priors give any density."""
        centred = self.layout.centred(theta)
        allowed = np.ones(len(theta), bool)
        for statement in self.chosen:
            logs, _ = statement.log_density(centred[:, statement.index])
            allowed &= np.isfinite(logs).all((1, 2))
        return allowed

    @np.errstate(all="ignore")
    def feasible(self, theta: Array) -> Array:
        """The centred θ, with each entry that a user's prior rules out at that prior's median."""
        theta = self.layout.centred(theta)
        for statement in self.chosen:
            logs, _ = statement.log_density(theta[statement.index])
            ruled_out = ~np.isfinite(logs)
            if not ruled_out.any():
                continue
            draws = draws_of(statement.prior, _MEDIAN_DRAWS, np.random.default_rng(0))
            middle = statement.entries(np.median(draws))
            if statement.centred or not np.isfinite(middle).all():
                raise ModelError(
                    f"The prior {statement.prior} does not cover {statement.name}'s values."
                )
            theta[statement.index] = np.where(ruled_out, middle, theta[statement.index])
        return theta

    def draw_of(self, statement: Statement, count: int, rng: np.random.Generator) -> Array:
        """Draws of one statement's entries, (count, sets, terms).

        The walls are met by rejection: a draw is accepted with probability exp(−its penalties).
        """
        shape = (count, *statement.index.shape)
        entries = np.zeros(shape)
        pending = np.ones(shape, bool)
        while pending.any():
            with np.errstate(all="ignore"):
                entries = np.where(pending, statement.draw(count, rng), entries)
                penalties = self._penalties(statement.index, entries)
            pending &= rng.exponential(size=shape) < penalties
        return entries

    def _penalties(self, index: Array, entries: Array) -> Array:
        """What the walls cost each of the values (…, sets, terms) of θ[index]."""
        penalties = np.zeros(entries.shape)
        for at, height, rate in zip(self.at, self.height, self.rate):
            walled = index == at
            if walled.any():
                penalties += np.where(walled, height * np.exp(rate * entries), 0.0)
        return penalties

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Draws of θ, (count, size)."""
        theta = np.zeros((count, self.layout.size))
        for statement in self.statements:
            theta[:, statement.index] = self.draw_of(statement, count, rng)
        groups = self.layout.scaled
        drawn = ScalePrior([scaled.group for scaled in groups]).draws(count, rng)
        for scaled, log_scales in zip(groups, drawn):
            scales = np.exp(log_scales) * ~is_dropped(log_scales)
            theta[:, scaled.at] = log_scales
            theta[:, scaled.entries] = rng.normal(0, scales, (len(scaled.entries), count)).T
        if not np.isfinite(theta).all():
            raise ModelError("A prior gives values that its parameter cannot take.")
        return theta
