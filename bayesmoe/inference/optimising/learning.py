"""Fitting a model whose terms learn their shape: by turns its scales, and its mode under them."""

from dataclasses import replace

import numpy as np

from bayesmoe.errors import ModelError
from bayesmoe.experts import NegativeBinomial
from bayesmoe.inference.optimising.bfgs import Iterate, restarted_bfgs
from bayesmoe.inference.optimising.evidence import expand
from bayesmoe.inference.optimising.maximising import Optimum, polish
from bayesmoe.inference.optimising.objective import BLENDS, Objective
from bayesmoe.likelihood.evaluation.information import eliminated
from bayesmoe.likelihood.parameters.layout import Layout, ScaledGroup
from bayesmoe.likelihood.parameters.predictor import DROPPED
from bayesmoe.numerics.arrays import Array
from bayesmoe.numerics.progress import progress

# A group is dropped unless it raises the log evidence by this: AIC's price for its one scale.
_WORTHWHILE = 1.0
_WORTHWHILE_AT_FIRST = 0.3  # while the other scales are still far from converged
_MOST_ROUNDS = 10  # which bounds the time: each takes the information of all the rows
_SHAPE_STEP = 0.1  # in a log shape, of the difference that gives its effect on the information
_TOLERANCE = 0.5  # the gain in log evidence under which another round changes no premium by 0.1%


def learn_scales(objective: Objective, theta: Array, warm: bool = False) -> Optimum:
    """From a θ whose classes are found. Unless `warm`, its scales are at their starting values."""
    layout = objective.layout
    waiting = [] if warm else layout.scaled
    # Interactions start at 0, and can wait for the first round.
    interactions = [scaled for scaled in waiting if scaled.placed.term.role == "interaction"]
    # The largest term comes in once the others are pruned, since it meets each in a long table.
    largest = [scaled for scaled in waiting if scaled.placed in eliminated(layout)]
    theta = objective.prior.feasible(theta)
    for scaled in largest + interactions:
        theta[scaled.at] = DROPPED
        theta[scaled.entries] = 0.0

    with progress("Learning the scales") as tick:
        fit = _AlternatingFit(objective, theta)
        tick()
        fit.bring_in(interactions)
        fit.run_round(_WORTHWHILE_AT_FIRST)
        tick()
        fit.bring_in(largest)
        fit.blends = list(BLENDS)  # nearer the mode, the Hessian itself may serve again
        for _ in range(_MOST_ROUNDS - 1):
            gain = fit.run_round(_WORTHWHILE)
            tick()
            if gain < _TOLERANCE:
                break
        mode = polish(fit.objective, fit.iterate, tolerance=1e-6)
        optimum = Optimum.of(fit.objective, [mode])
    effective = {term.name: float(fit.effective[term.entries].sum()) for _, term in layout.placed}
    return replace(optimum, effective=effective)


class _AlternatingFit:
    """The state of the fit between rounds. It starts from the mode under θ's own scales.

    Attributes:
        objective: With the latest round's `root` and `tilt`.
        iterate: The scales, and the mode under them.
        blends: The `BLENDS` that have not failed.
        effective: Each entry's part of the effective number of parameters.
    """

    def __init__(self, objective: Objective, theta: Array) -> None:
        self.blends = list(BLENDS)
        self._is_fresh = True
        root = expand(objective, theta, lambda model: None, self.blends)[0].root
        self.objective = replace(objective, root=root)
        self.iterate = restarted_bfgs(self.objective, Iterate(theta), steps=25, tolerance=0.1)
        self.effective = np.zeros(len(theta))
        if self.iterate.value == -np.inf:
            raise ModelError("The data has probability 0 where the fit starts.")

    def bring_in(self, groups: list[ScaledGroup]) -> None:
        """Puts these groups at their starting scales."""
        self._is_fresh = True
        for scaled in groups:
            self.iterate.theta[scaled.at] = np.log(scaled.group.start)

    def run_round(self, least_worth: float) -> float:
        """Learns the scales, and moves to the mode under them. Returns the gain in log evidence."""
        layout = self.objective.layout
        theta = self.iterate.theta
        model, gain = expand(
            self.objective,
            theta,
            lambda model: model.learn(least_worth, self._is_fresh),
            self.blends,
        )
        self._is_fresh = False
        self.effective = model.effective()
        tilt = _reml_tilt(layout, self.effective)
        tilt += _tilt_of_count_shapes(self.objective, theta, self.effective)
        self.objective = replace(self.objective, root=model.root, tilt=tilt)

        # The quadratic's mode may be worse than the old coefficients under the new scales.
        only_rescaled = np.where(layout.free(model.theta), theta, model.theta)
        choices = [(self.objective(choice)[0], choice) for choice in (model.theta, only_rescaled)]
        value, start = max(choices, key=lambda choice: choice[0])
        # Values under other scales do not compare, so the history starts afresh.
        iterate = Iterate(start, value, history=(("scales", value),))
        self.iterate = restarted_bfgs(self.objective, iterate, steps=25, tolerance=0.01)
        return gain


def _reml_tilt(layout: Layout, effective: Array) -> Array:
    """What integrating out the learnt coefficients adds to each width's gradient, as in REML.

    A class's widths share the effective parameters that its means use up.
    """
    tilt = np.zeros(layout.size)
    for component in layout.components:
        predictors = component.free.values()
        terms_by_class = [
            term
            for predictor in predictors
            if not predictor.parameter.spread and predictor.parameter.link != "logit"
            for term in predictor.terms[1:]
            if len(term.entries) == len(component.classes)
        ]
        if component.expert.joint or not terms_by_class:
            continue
        used = sum(effective[term.entries].sum(1) for term in terms_by_class)
        widths = [
            predictor
            for predictor in predictors
            if predictor.parameter.spread and predictor.intercepts.size
        ]
        for width in widths:
            np.add.at(tilt, width.intercepts, used / width.parameter.spread / len(widths))
    return tilt


def _tilt_of_count_shapes(objective: Objective, theta: Array, effective: Array) -> Array:
    """The same for a negative binomial's shape, without which terms would fit the overdispersion.

    Each effective parameter costs half the logarithm of the information in the mean. How the
    information grows with the shape depends on the rows, so it is measured.
    """
    layout = objective.layout
    tilt = np.zeros(layout.size)
    for component in layout.components:
        mean, shape = component.free.get("mean"), component.free.get("shape")
        if layout.classes > 1 or mean is None or shape is None:
            continue
        if shape.parameter is not NegativeBinomial.shape or not shape.intercepts.size:
            continue
        used = sum(effective[term.entries].sum() for term in mean.other_terms)
        in_mean = np.isin(np.arange(layout.size), mean.index)
        step = _SHAPE_STEP * np.isin(np.arange(layout.size), shape.intercepts)
        here, there = (
            objective.likelihood.information(point, in_mean)
            .diagonal(layout.size)[mean.intercepts]
            .sum()
            for point in (theta, theta + step)
        )
        if min(here, there) > 0:
            tilt[shape.intercepts] = -used / 2 * np.log(there / here) / _SHAPE_STEP
    return tilt
