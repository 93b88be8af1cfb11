"""Plots of the terms that learn their shape."""

from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array
from bayesmoe.charts.canvas import (
    FITTED,
    escaped,
    exposure_bars,
    is_skewed,
    label_levels,
    labelled_axes,
    legend,
)
from bayesmoe.errors import ModelError, require_choice
from bayesmoe.estimation.sampling import curvature_draws
from bayesmoe.likelihood.effects import cell_effects
from bayesmoe.plots.base import Canvas
from bayesmoe.tree.estimate import MixtureEstimate

_NAMED_LEVELS = 30


def _colour(j: int, classes: int) -> str:
    return FITTED if classes == 1 else f"C{j}"


def _curve(ax: Any, labels: pd.Index, bands: Array, exposure: Array) -> None:
    x = labels.to_numpy(float)[:-1]
    edges = np.r_[x[0], (x[1:] + x[:-1]) / 2, x[-1]]
    exposure_bars(ax, (edges[1:] + edges[:-1]) / 2, exposure[:-1], np.diff(edges))
    for j, (mean, low, high) in enumerate(bands):
        colour = _colour(j, len(bands))
        ax.fill_between(x, low[:-1], high[:-1], color=colour, alpha=0.25, linewidth=0)
        ax.plot(x, mean[:-1], color=colour, label=f"Class {j}" if len(bands) > 1 else "Effect")
        if exposure[-1]:
            ax.axhline(mean[-1], color=colour, linestyle=":", label="Where missing" * (j == 0))
    ax.set_xscale("log" if is_skewed(x) else "linear")


def _levels(ax: Any, labels: pd.Index, bands: Array, exposure: Array) -> None:
    shown = np.argsort(-exposure[:-1], kind="stable")[:_NAMED_LEVELS]
    order = np.r_[shown[np.argsort(bands[-1, 0, shown])], len(labels) - 1]
    x = np.arange(len(order))
    exposure_bars(ax, x, exposure[order])
    for j, (mean, low, high) in enumerate(bands[..., order]):
        at, colour = x + 0.6 * ((j + 0.5) / len(bands) - 0.5), _colour(j, len(bands))
        ax.vlines(at, low, high, color=colour, linewidth=0.8)
        ax.plot(
            at,
            mean,
            "o",
            color=colour,
            markersize=3.5,
            label=f"Class {j}" if len(bands) > 1 else "Effect",
        )
    label_levels(ax, labels[order])
    if len(order) < len(labels):
        ax.set_xlabel(escaped(f"{labels.name}: the {len(shown)} largest of {len(labels) - 1:,}"))


def _map(ax: Any, labels: pd.MultiIndex, bands: Array, exposure: Array) -> None:
    """The last class's effect, where there are rows. Dots mark the cells whose band excludes 0."""
    sides = [labels.get_level_values(k).unique() for k in (0, 1)]
    (mean, low, high), seen = (
        bands[-1].reshape(3, len(sides[0]), -1),
        exposure.reshape(len(sides[0]), -1) > 0,
    )
    lines = [np.flatnonzero(seen.any(1 - k)) for k in (0, 1)]
    grid, reach = np.ix_(*lines), max(np.abs(mean[seen]).max(), 1e-6)
    image = ax.imshow(
        np.where(seen, mean, np.nan)[grid].T,
        cmap="RdBu_r",
        vmin=-reach,
        vmax=reach,
        origin="lower",
        aspect="auto",
    )
    ax.figure.colorbar(
        image, ax=ax, label="Effect" if len(bands) == 1 else f"Effect in class {len(bands) - 1}"
    )
    ax.plot(
        *np.nonzero((seen & (low * high > 0))[grid]), "k.", markersize=2, label="Band excludes 0"
    )
    names = [
        [f"{v:.4g}" if isinstance(v, float) else str(v) for v in side[at]]
        for side, at in zip(sides, lines)
    ]
    label_levels(ax, names[0], most=12)
    every = -(-len(names[1]) // 12)
    ax.set_yticks(
        range(0, len(names[1]), every), [escaped(name[:20]) for name in names[1][::every]]
    )
    ax.set(xlabel=escaped(labels.names[0]), ylabel=escaped(labels.names[1]))


def _exposure(fit: MixtureEstimate, term: Any) -> Array:
    """Each cell's, or for a result without its rows, each cell's share of them."""
    if fit.training is None:
        return np.array(term.axes[0].shares) if len(term.axes) == 1 else np.ones(term.cell_count)
    rows = fit.training.rows
    years = rows.responses[fit.model.outcomes[0]].exposure
    if years is None:
        years = 1.0
    return np.bincount(term.cells(rows), rows.weights * years, term.cell_count)


@lru_cache(maxsize=1)  # a figure draws all of a part's terms in turn
def _band_draws(leaf: MixtureEstimate) -> Array:
    """Draws of θ for a band: a posterior's own, or from the curvature at a fit with rows."""
    if not leaf.is_point:
        return leaf.draws.thinned(1000).members[0].theta
    return leaf.mode[None] if leaf.training is None else curvature_draws(leaf)


class TermPlots(Canvas):
    """Effects are on the link scale, with 95% bands. A fit's are from its curvature."""

    def _terms(self) -> list[tuple[Any, Any, Any]]:
        return [
            (part, p, own)
            for part in self._estimate.lead.leaves().values()
            for p, own in part.layout.placed
            if own.term.learnt
        ]

    def _draw(self, part: Any, p: Any, own: Any, ax: Any) -> Any:
        fit, labels = part, own.term.cell_labels()
        effects = cell_effects(p, own, _band_draws(part))
        middle = cell_effects(p, own, part.mode) if part.is_point else effects.mean(0)
        bands = np.stack([middle, *np.quantile(effects, [0.025, 0.975], axis=0)], 1)
        ax = labelled_axes(ax, labels.names[0], f"{own.term.label} in {p.label}"[:48])
        (_map if labels.nlevels > 1 else _levels if labels.dtype == object else _curve)(
            ax, labels, bands, _exposure(fit, own.term)
        )
        legend(ax)
        return ax

    def term(self, name: str, parameter: str | None = None, ax: Any = None) -> Any:
        """A curve, ranked levels or a map, over the exposure.

        `name` is as `terms()` lists it, or a column's. `parameter` is needed if several have it.
        """
        terms = [own for own in self._terms() if parameter in (None, own[1].label)]
        found = [
            own for own in terms if own[2].term.label.replace(" ", "") == name.replace(" ", "")
        ]
        found = found or [
            own for own in terms if [axis.title for axis in own[2].term.axes] == [name]
        ]
        if not found:
            require_choice("term", name, [own[2].term.label for own in terms])
        if len(labels := dict.fromkeys(own[1].label for own in found)) > 1:
            raise ModelError(f"{name} is in {' and '.join(labels)}. Choose one as `parameter`.")
        return self._draw(*found[0], ax)

    def terms(self, most: int = 12) -> Any:
        """A figure of the first `most` terms that the evidence kept. Returns its axes."""
        import matplotlib.pyplot as plt

        kept = [t for t in self._terms() if not t[2].dropped(t[0].mode)][:most]
        if not kept:
            raise ModelError("The model has no term that learnt a shape. See `plot.effect`.")
        columns = min(3, len(kept))
        rows = -(-len(kept) // columns)
        figure = plt.figure(figsize=(4.6 * columns, 3.5 * rows), layout="constrained")
        return [
            self._draw(*own, figure.add_subplot(rows, columns, k + 1)) for k, own in enumerate(kept)
        ]
