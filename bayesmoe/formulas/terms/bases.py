"""Functions of cells, from which curves and surfaces are built."""

import numpy as np

from bayesmoe.formulas.priors import MISSING_EFFECT
from bayesmoe.formulas.terms.base import Group, Part
from bayesmoe.numerics.arrays import Array


def waves(count: int, most: int) -> Array:
    """Cosines over `count` cells, of 1, 2, … half periods: a random walk's main functions.

    They are (cells, waves), and there are at most `most` of them, and fewer than cells.
    """
    midpoints = (np.arange(count) + 0.5) / max(count, 1)
    half_periods = np.arange(1, min(count - 1, most) + 1)
    return np.cos(np.pi * np.outer(midpoints, half_periods))


def padded(functions: Array, covered: Array) -> Array:
    """Functions of the cells of the mask `covered`, as functions of all cells: 0 elsewhere."""
    everywhere = np.zeros((len(covered), functions.shape[1]))
    everywhere[covered] = functions
    return everywhere


def with_missing_cells(parts: list[Part], known: Array, had_missing: bool) -> list[Part]:
    """Parts that cover the cells of the mask `known`, extended to those where a value is missing.

    Those cells share one more coefficient, if any fitted row fell into them.
    """
    extended = [(group, padded(functions, known)) for group, functions in parts]
    indicator = np.where(known, 0.0, 1.0)[:, None] if had_missing else np.zeros((len(known), 0))
    return [*extended, (Group("missing", indicator.shape[1], MISSING_EFFECT), indicator)]
