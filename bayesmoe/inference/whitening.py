"""The posterior in coordinates where it is close to a standard normal."""

from functools import cache

import numpy as np

from bayesmoe.arrays import Array
from bayesmoe.inference.objective import Coordinates, Objective
from bayesmoe.inference.shapes import with_shape
from bayesmoe.parallel import each

_LEAST_CURVATURE = 0.02  # relative to the approximate information


class Whitened:
    """The log posterior of z, where u = centre + factor · z and θ = `Coordinates.theta`(u).

    Whole-number shapes are not part of z. Where they differ from the mode's, the rates shift and
    stretch so that the same z gives the same class means, which lets a shape move on its own.
    """

    def __init__(self, objective: Objective, mode: Array) -> None:
        layout = objective.layout
        self.objective, self.mode = objective, mode
        self.coordinates = Coordinates(layout, sampling=True)
        self.shapes = mode[layout.integers]
        self._moved = cache(lambda entry, shape: with_shape(layout, mode, entry, shape))
        self.centre = self.coordinates.of(mode)
        half = self.coordinates.pull(self.centre, mode, objective.information(mode))
        information = self.coordinates.pull(self.centre, mode, half.T)
        self.factor = layout.basis @ _inverse_root(
            layout.basis.T @ information @ layout.basis, 1e-12
        )
        self.size = self.factor.shape[1]
        self._whiten()
        self._recentre()

    def _whiten(self) -> None:
        """By the Hessian, from differences of the gradient."""
        steps = 1e-4 * np.vstack([np.zeros(self.size), np.eye(self.size)])
        slopes = np.array(
            list(each(lambda z: self(z)[1], steps, None, self.objective.likelihood.heavy))
        )
        hessian = np.nan_to_num((slopes[0] - slopes[1:]) / 1e-4, nan=0.0, posinf=0.0, neginf=0.0)
        self.factor = self.factor @ _inverse_root((hessian + hessian.T) / 2, _LEAST_CURVATURE)

    def _recentre(self) -> None:
        """The Jacobian of the coordinates moves the mode a little."""
        value, gradient = self(np.zeros(self.size))
        for length in (1.0, 1.0, 0.5, 0.5, 0.2):
            trial, slope = self(length * gradient)
            if trial > value:
                self.centre = self.centre + self.factor @ (length * gradient)
                value, gradient = trial, slope

    def _reshaped(self, theta: Array, shapes: Array) -> tuple[Array, Array]:
        shift, stretch = np.zeros(len(theta)), np.ones(len(theta))
        for entry, shape, usual in zip(
            np.flatnonzero(self.objective.layout.integers), shapes, self.shapes
        ):
            if shape != usual:
                moved, own = self._moved(entry, shape)
                shift, stretch = shift + moved - self.mode, stretch * own
        return self.mode + shift + stretch * (theta - self.mode), stretch

    def theta(self, z: Array, shapes: Array | None = None) -> Array:
        """θ for z (…, size), or for one z with its own shapes."""
        theta = self.coordinates.theta(self.centre + z @ self.factor.T)
        return theta if shapes is None else self._reshaped(theta, shapes)[0]

    @np.errstate(all="ignore")
    def __call__(self, z: Array, shapes: Array | None = None) -> tuple[float, Array]:
        """The log density of z, up to a constant, and its gradient."""
        u = self.centre + self.factor @ z
        theta = self.coordinates.theta(u)
        if shapes is None:
            value, gradient = self.objective(theta)
        else:
            moved, stretch = self._reshaped(theta, shapes)
            value, gradient = self.objective(moved)
            value, gradient = value + np.log(stretch).sum(), gradient * stretch
        log_jacobian, slope = self.coordinates.log_jacobian(u)
        return value + log_jacobian, (
            self.coordinates.pull(u, theta, gradient) + slope
        ) @ self.factor


def _inverse_root(matrix: Array, floor: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    # The symmetric root keeps each coordinate close to one parameter, for NUTS to rescale.
    return (vectors / np.sqrt(np.maximum(np.abs(values), floor))) @ vectors.T
