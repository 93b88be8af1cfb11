"""Plots of the terms that learn their shape."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesmoe.errors import ModelError, require_choice
from bayesmoe.estimates.making.sampling import curvature_draws
from bayesmoe.estimates.nodes.estimate import MixtureEstimate
from bayesmoe.formulas.axes import Bands, Levels, Timeline
from bayesmoe.likelihood.parameters.effects import cell_effects
from bayesmoe.likelihood.parameters.predictor import PlacedTerm, Predictor
from bayesmoe.numerics.arrays import Array
from bayesmoe.ratemaking.plots.base import (
    BAND_LEVELS,
    EstimatePlots,
    axis_scale,
    midpoints,
    side_step,
)
from bayesmoe.tariffs.charts import (
    FITTED,
    LONGEST_LABEL,
    Axes,
    escaped,
    exposure_bars,
    is_skewed,
    label_levels,
    labelled_axes,
    legend,
)

_BAND_DRAWS = 1000  # of a posterior, at most, which leaves 25 beyond each end of a band

# What stays legible in one panel.
_SHOWN_LEVELS = 30
_LEVEL_WIDTH = 0.6  # that the classes' points at one level share
_MAP_LABELS = 12  # on each side, at most
_LONGEST_Y_LABEL = 48  # characters
_PANELS_IN_A_ROW = 3
_PANEL_WIDTH, _PANEL_HEIGHT = 4.6, 3.5  # inches


@dataclass(frozen=True, eq=False)
class _ClassEffect:
    """A term's effect on each of its cells in one class, with the ends of its band.

    Attributes:
        number: The class, or `None` for an effect that all classes share.
    """

    number: int | None
    estimate: Array
    lower: Array
    upper: Array

    @property
    def colour(self) -> str:
        return FITTED if self.number is None else f"C{self.number}"

    @property
    def label(self) -> str:
        return "Effect" if self.number is None else f"Class {self.number}"


@dataclass(frozen=True, eq=False)
class _LearntTerm:
    """A term that learns its shape, with the mixture and the predictor that it is in."""

    leaf: MixtureEstimate
    predictor: Predictor
    placed: PlacedTerm

    @property
    def label(self) -> str:
        """The term as `terms()` lists it."""
        return self.placed.term.label

    @property
    def columns(self) -> list[str]:
        return [axis.title for axis in self.placed.term.axes]

    def effects(self, theta: Array) -> list[_ClassEffect]:
        """Its effect in each class, or just one for all, with bands from draws of θ."""
        draws = cell_effects(self.predictor, self.placed, theta)
        if self.leaf.is_point:
            estimates = cell_effects(self.predictor, self.placed, self.leaf.mode)
        else:
            estimates = draws.mean(0)
        lower, upper = np.quantile(draws, BAND_LEVELS, axis=0)
        if len(estimates) == 1:
            return [_ClassEffect(None, estimates[0], lower[0], upper[0])]
        return [
            _ClassEffect(number, estimates[number], lower[number], upper[number])
            for number in range(len(estimates))
        ]

    def exposure(self) -> Array:
        """Each cell's exposure; without the fitted rows, its share of them, or 1 in a map."""
        term = self.placed.term
        if self.leaf.training is None:
            axis, *others = term.axes
            if others:
                return np.ones(term.cell_count)
            assert isinstance(axis, Bands | Levels | Timeline)
            return np.array(axis.shares)
        rows = self.leaf.training.rows
        years = rows.responses[self.leaf.model.outcomes[0]].exposure
        exposure = rows.weights if years is None else rows.weights * years
        return np.bincount(term.cells(rows), exposure, term.cell_count)

    def draw(self, theta: Array, ax: Axes | None) -> Axes:
        """Draw the term as a map, ranked levels or a curve, with bands from draws of θ."""
        labels = self.placed.term.cell_labels()
        effects = self.effects(theta)
        exposure = self.exposure()
        title = f"{self.label} in {self.predictor.label}"
        ax = labelled_axes(ax, labels.names[0], title[:_LONGEST_Y_LABEL])
        if isinstance(labels, pd.MultiIndex):
            _draw_map(ax, labels, effects[-1], exposure)
        elif isinstance(self.placed.term.axes[0], Timeline):
            periods = np.arange(np.flatnonzero(exposure)[-1] + 2)  # those fitted, and the next
            _draw_cells(ax, labels, periods, effects, exposure)
        elif labels.dtype == object:
            _draw_levels(ax, labels, effects, exposure)
        else:
            _draw_curve(ax, labels, effects, exposure)
        legend(ax)
        return ax


def _band_draws(leaf: MixtureEstimate) -> Array:
    """Draws of θ for a band: a posterior's own, or from the curvature at a fit with rows."""
    if not leaf.is_point:
        return leaf.draws.thinned(_BAND_DRAWS).members[0].theta
    if leaf.training is None:
        return leaf.mode[None]
    return curvature_draws(leaf)


def _draw_curve(ax: Axes, labels: pd.Index, effects: list[_ClassEffect], exposure: Array) -> None:
    """Draw the effects along a number. The last cell is for where that is missing."""
    x = labels.to_numpy(float)[:-1]
    edges = np.r_[x[0], midpoints(x), x[-1]]
    exposure_bars(ax, midpoints(edges), exposure[:-1], np.diff(edges))
    for effect in effects:
        colour = effect.colour
        band = (effect.lower[:-1], effect.upper[:-1])
        ax.fill_between(x, *band, color=colour, alpha=0.25, linewidth=0)
        ax.plot(x, effect.estimate[:-1], color=colour, label=effect.label)
        if exposure[-1]:
            label = "Where missing" if effect is effects[0] else ""
            ax.axhline(effect.estimate[-1], color=colour, linestyle=":", label=label)
    ax.set_xscale(axis_scale(is_skewed(x)))


def _draw_levels(ax: Axes, labels: pd.Index, effects: list[_ClassEffect], exposure: Array) -> None:
    """Draw the most exposed levels in order of the last class's effect, and then unseen ones."""
    largest = np.argsort(-exposure[:-1], kind="stable")[:_SHOWN_LEVELS]
    ranked = largest[np.argsort(effects[-1].estimate[largest])]
    unseen = len(labels) - 1
    cells = np.append(ranked, unseen)
    _draw_cells(ax, labels, cells, effects, exposure)
    if len(cells) < len(labels):
        ax.set_xlabel(escaped(f"{labels.name}: the {len(largest)} largest of {len(labels) - 1:,}"))


def _draw_cells(
    ax: Axes, labels: pd.Index, cells: Array, effects: list[_ClassEffect], exposure: Array
) -> None:
    """Draw the effects on some cells side by side, each as a point with a bar."""
    positions = np.arange(len(cells))
    exposure_bars(ax, positions, exposure[cells])
    for series, effect in enumerate(effects):
        x = positions + side_step(series, len(effects), _LEVEL_WIDTH)
        colour = effect.colour
        ax.vlines(x, effect.lower[cells], effect.upper[cells], color=colour, linewidth=0.8)
        ax.plot(x, effect.estimate[cells], "o", color=colour, markersize=3.5, label=effect.label)
    label_levels(ax, labels[cells])


def _draw_map(ax: Axes, labels: pd.MultiIndex, effect: _ClassEffect, exposure: Array) -> None:
    """Draw an effect as colours, where there are rows. Dots mark cells whose band excludes 0."""
    x_labels = labels.get_level_values(0).unique()
    y_labels = labels.get_level_values(1).unique()
    shape = (len(x_labels), len(y_labels))
    has_rows = (exposure > 0).reshape(shape)
    estimate = effect.estimate.reshape(shape)
    excludes_zero = (effect.lower * effect.upper > 0).reshape(shape)
    x_shown = has_rows.any(axis=1)
    y_shown = has_rows.any(axis=0)
    shown = np.ix_(x_shown, y_shown)

    largest = max(np.abs(estimate[has_rows]).max(), 1e-6)  # a scale of colours needs some width
    image = ax.imshow(
        np.where(has_rows, estimate, np.nan)[shown].T,
        cmap="RdBu_r",
        vmin=-largest,
        vmax=largest,
        origin="lower",
        aspect="auto",
    )
    title = "Effect" if effect.number is None else f"Effect in class {effect.number}"
    ax.figure.colorbar(image, ax=ax, label=title)
    dots = np.nonzero((has_rows & excludes_zero)[shown])
    ax.plot(*dots, "k.", markersize=2, label="Band excludes 0")
    _label_map(ax, x_labels[x_shown], y_labels[y_shown])


def _label_map(ax: Axes, x_labels: pd.Index, y_labels: pd.Index) -> None:
    """Name both sides of a map, and some of the cells along each."""
    label_levels(ax, map(_cell_name, x_labels), most=_MAP_LABELS)
    step = math.ceil(len(y_labels) / _MAP_LABELS)
    names = [escaped(_cell_name(label)[:LONGEST_LABEL]) for label in y_labels[::step]]
    ax.set_yticks(range(0, len(y_labels), step), names)
    ax.set(xlabel=escaped(x_labels.name), ylabel=escaped(y_labels.name))


def _cell_name(label: object) -> str:
    return f"{label:.4g}" if isinstance(label, float) else str(label)


class TermPlots(EstimatePlots):
    """Effects are on the link scale, with 95% bands. A fit's are from its curvature."""

    def _learnt_terms(self) -> list[_LearntTerm]:
        return [
            _LearntTerm(leaf, predictor, placed)
            for leaf in self._estimate.lead.leaves().values()
            for predictor, placed in leaf.layout.placed
            if placed.term.learnt
        ]

    def term(self, name: str, parameter: str | None = None, ax: Axes | None = None) -> Axes:
        """A curve, ranked levels or a map, over the exposure.

        `name` is as `terms()` lists it, or a column's. `parameter` is needed if several have it.
        """
        terms = self._learnt_terms()
        if parameter is not None:
            terms = [term for term in terms if term.predictor.label == parameter]
        matches = [term for term in terms if term.label.replace(" ", "") == name.replace(" ", "")]
        if not matches:
            matches = [term for term in terms if term.columns == [name]]
        if not matches:
            require_choice("term", name, [term.label for term in terms])
        parameters = dict.fromkeys(term.predictor.label for term in matches)
        if len(parameters) > 1:
            raise ModelError(f"{name} is in {' and '.join(parameters)}. Choose one as `parameter`.")
        chosen = matches[0]
        return chosen.draw(_band_draws(chosen.leaf), ax)

    def terms(self, most: int = 12) -> list[Axes]:
        """A figure of the first `most` terms that the evidence kept. Returns its axes."""
        import matplotlib.pyplot as plt

        learnt = self._learnt_terms()
        kept = [term for term in learnt if not term.placed.dropped(term.leaf.mode)][:most]
        if not kept:
            raise ModelError("The model has no term that learnt a shape. See `plot.effect`.")
        leaves = {term.leaf for term in kept}
        theta = {leaf: _band_draws(leaf) for leaf in leaves}

        columns = min(_PANELS_IN_A_ROW, len(kept))
        rows = math.ceil(len(kept) / columns)
        size = (_PANEL_WIDTH * columns, _PANEL_HEIGHT * rows)
        figure = plt.figure(figsize=size, layout="constrained")
        return [
            term.draw(theta[term.leaf], figure.add_subplot(rows, columns, panel))
            for panel, term in enumerate(kept, start=1)
        ]
