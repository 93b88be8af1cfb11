"""The posterior in coordinates where it is close to a standard normal."""

from functools import cache, cached_property
from typing import Any

import numpy as np

from bayesmoe.arrays import Array
from bayesmoe.inference.objective import Coordinates, Objective
from bayesmoe.inference.pooling import Pooling
from bayesmoe.inference.shapes import with_shape
from bayesmoe.parallel import each
from bayesmoe.replay import opaque, replayed
from bayesmoe.replay.replaying import Density

_LEAST_CURVATURE = 0.02  # relative to the approximate information


class Whitened:
    """The log posterior of z, where u = centre + factor · z and θ = `Coordinates.theta`(u).

    Whole-number shapes are not part of z. Where they differ from the mode's, the rates shift and
    stretch so that the same z gives the same class means, which lets a shape move on its own.
    """

    size: int

    def __init__(self, objective: Objective, mode: Array) -> None:
        self.objective, self.mode = objective, mode
        self.coordinates = Coordinates(objective.layout, sampling=True)
        self.shapes = mode[objective.layout.integers]
        self._moved = cache(lambda entry, shape: with_shape(objective.layout, mode, entry, shape))
        self.centre = self.coordinates.of(mode)
        self._whiten()

    def _whiten(self) -> None:
        """By the rows' outer products, and then by the Hessian from differences of the gradient."""
        layout, pull = self.objective.layout, self.coordinates.pull
        basis = np.zeros((layout.size, 0))
        if len(free := np.flatnonzero(~layout.integers)):
            basis = np.eye(layout.size)[:, free] @ layout.directions(free)
        half = pull(self.centre, self.mode, self.objective.information(self.mode))
        information = pull(self.centre, self.mode, half.T)
        self.factor = basis @ inverse_root(basis.T @ information @ basis, 1e-12)
        self.size = self.factor.shape[1]
        slopes = self.at_each(1e-4 * np.vstack([np.zeros(self.size), np.eye(self.size)]), self)[1]
        hessian = np.nan_to_num((slopes[0] - slopes[1:]) / 1e-4, nan=0.0, posinf=0.0, neginf=0.0)
        self.factor = self.factor @ inverse_root((hessian + hessian.T) / 2, _LEAST_CURVATURE)
        # The Jacobian of the coordinates moves the mode a little.
        value, gradient = self(np.zeros(self.size))
        for length in (1.0, 1.0, 0.5, 0.5, 0.2):
            trial, slope = self(length * gradient)
            if trial > value:
                self.centre = self.centre + self.factor @ (length * gradient)
                value, gradient = trial, slope

    @cached_property
    def density(self) -> Density:
        """The same as calling it, and faster where the rows are in one shard."""
        whole = len(getattr(self.objective.likelihood, "shards", ())) == 1
        return replayed(self, np.zeros(self.size)) if whole else self

    def at_each(self, points: Array, density: Density | None = None) -> tuple[Array, Array]:
        """The log density and its gradient at many z."""
        values, slopes = zip(
            *each(density or self.density, points, None, self.objective.likelihood.heavy)
        )
        return np.array(values), np.array(slopes)

    def _reshaped(self, theta: Array, shapes: Array) -> tuple[Array, Array]:
        shift, stretch = np.zeros(len(theta)), np.ones(len(theta))
        for entry, shape, usual in zip(
            np.flatnonzero(self.objective.layout.integers), shapes, self.shapes
        ):
            if shape != usual:
                moved, own = self._moved(entry, shape)
                shift, stretch = shift + moved - self.mode, stretch * own
        return self.mode + shift + stretch * (theta - self.mode), stretch

    def _u(self, z: Array) -> Array:
        return self.centre + z @ self.factor.T

    def theta(self, z: Array, shapes: Array | None = None) -> Array:
        """θ for z (…, size), or for one z with its own shapes."""
        theta = self.coordinates.theta(self._u(z))
        return theta if shapes is None else self._reshaped(theta, shapes)[0]

    @np.errstate(all="ignore")
    def _in_u(self, u: Array, shapes: Array | None) -> tuple[float, Array]:
        theta = self.coordinates.theta(u)
        if shapes is None:
            value, gradient = self.objective(theta)
        else:
            moved, stretch = self._reshaped(theta, shapes)
            value, gradient = self.objective(moved)
            value, gradient = value + np.log(stretch).sum(), gradient * stretch
        if not len(self.coordinates.soft):
            return value, gradient
        log_jacobian, slope = self.coordinates.log_jacobian(u)
        return value + log_jacobian, self.coordinates.pull(u, theta, gradient) + slope

    @np.errstate(all="ignore")
    def __call__(self, z: Array, shapes: Array | None = None) -> tuple[float, Array]:
        """The log density of z, up to a constant, and its gradient."""
        value, gradient = self._in_u(self._u(z), shapes)
        return value, gradient @ self.factor


class WhitenedTerms(Whitened):
    """The same where terms learn their shape. The last entries of z are the uncertain scales.

    The gate's mean over the classes, which nothing reads, is sampled as a standard normal.
    """

    def __init__(self, objective: Objective, mode: Array) -> None:
        self.pooling = Pooling(objective, mode)
        super().__init__(objective, self.pooling.mode)

    def _whiten(self) -> None:
        self.root, self.steps = self.pooling.root, self.coordinates.steps(self.mode)
        self.size = self.root.size + len(self.pooling.groups)

    def _held(self, z: Array) -> Array:
        """u at the mode's scales."""
        return self._in_steps(self.root.forward(z[..., : self.root.size]))

    @opaque
    def _in_steps(self, steps: Array) -> Array:
        flat = steps.reshape(-1, steps.shape[-1])
        return self.centre + (self.steps @ flat.T).T.reshape(steps.shape)

    def _u(self, z: Array) -> Array:
        return self.pooling.stages(self._held(z), z[..., self.root.size :])[-1]

    def theta(self, z: Array, shapes: Array | None = None) -> Array:
        return self.objective.layout.centred(super().theta(z, shapes))

    @np.errstate(all="ignore")
    def __call__(self, z: Array, shapes: Array | None = None) -> tuple[float, Array]:
        scores = z[self.root.size :]
        stages = self.pooling.stages(self._held(z), scores)
        value, gradient = self._in_u(stages[-1], shapes)
        level = stages[-1] - self.objective.layout.centred(stages[-1])
        extra, slopes = self.pooling.pull(stages, scores, gradient := gradient - level)
        pulled = self.root.backward(opaque(self.steps.T.dot)(gradient))
        return value + extra - level @ level / 2, np.concatenate([pulled, *slopes])


def whitened(objective: Objective, mode: Array) -> Any:
    """The posterior around a mode."""
    return (WhitenedTerms if objective.layout.rich else Whitened)(objective, mode)


def inverse_root(matrix: Array, floor: float, ceiling: float = np.inf) -> Array:
    """The symmetric one, which keeps each coordinate close to one parameter."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors / np.sqrt(np.clip(np.abs(values), floor, ceiling))) @ vectors.T
