"""The posterior in coordinates z where it is close to a standard normal.

z is mapped to the `Coordinates` u, and those to θ.

Where zeros say nothing of the class, the data fix how many there are, but hardly which class has
them. So one class's odds of a zero may range from 0.03 to 20, while the other parameters make up
for it. They move in proportion to the odds, which is a curve in any unbounded coordinate.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np

from bayesmoe.inference.optimising.coordinates import Coordinates, loose_odds
from bayesmoe.inference.optimising.objective import Objective
from bayesmoe.inference.optimising.root import CovarianceRoot
from bayesmoe.inference.optimising.shapes import with_shape
from bayesmoe.inference.sampling.pooling import Pooling
from bayesmoe.likelihood.evaluation.likelihood import Likelihood
from bayesmoe.numerics.arrays import Array
from bayesmoe.numerics.parallel import each
from bayesmoe.numerics.replay import Density, opaque, replayed

_LOOSE = 0.3  # the standard deviation of a zero's log odds, past which the ridge's bend shows

_LEAST_CURVATURE = 0.02  # relative to the approximate information, so a width grows at most 7-fold
_DIFFERENCE = 1e-4  # in z, between the gradients that give the Hessian
_CENTRING_STEPS = (1.0, 1.0, 0.5, 0.5, 0.2)  # shares of a Newton step, each taken if it gains


def _loose_zeros(coordinates: Coordinates, mode: Array, factor: Array) -> Array:
    """The entries of the zeros that the data barely determine, given a root of u's covariance.

    The class that holds the most zeros is never among them, since it makes up for the others.
    """
    zeros = coordinates.paired_zeros
    if len(set(zeros)) < 2:
        return np.zeros(0, int)
    log_masses = coordinates.log_claims(mode) + mode[zeros]
    u_per_logit = coordinates.inverse_jacobian(mode).diagonal()[zeros]
    is_loose = np.linalg.norm(factor[zeros], axis=1) > _LOOSE * u_per_logit
    return np.setdiff1d(zeros[is_loose], zeros[log_masses.argmax()])


@dataclass(frozen=True, eq=False)
class Ridge:
    """A shear of u, by which the other entries follow the odds of some zeros. It keeps volumes.

    Attributes:
        zeros: Their entries.
        centre, odds, slopes: Their u, their odds and the odds' derivative, at the mode.
        response: How the other entries move with their u there, (entries, zeros).
    """

    zeros: Array
    centre: Array
    odds: Array
    slopes: Array
    response: Array

    @classmethod
    def of(cls, zeros: Array, centre: Array, factor: Array) -> "Ridge":
        """For u with this `centre` and the covariance factor · factorᵀ."""
        covariance = factor @ factor[zeros].T
        response = np.linalg.solve(covariance[zeros], covariance.T).T
        response[zeros] = 0.0
        return cls(zeros, centre[zeros], *loose_odds(centre[zeros]), response)

    def bent(self, u: Array) -> Array:
        """u (…, entries) near the ridge's tangent, moved to be as near the ridge."""
        of_zeros = u[..., self.zeros]
        along_ridge = (loose_odds(of_zeros)[0] - self.odds) / self.slopes
        return u + (along_ridge - (of_zeros - self.centre)) @ self.response.T

    def pull_back(self, u: Array, gradient: Array) -> Array:
        """A gradient in `bent(u)`, as one in u. It reads the zeros of u, which `bent` leaves."""
        pulled = gradient.copy()
        steepening = loose_odds(u[self.zeros])[1] / self.slopes - 1
        pulled[self.zeros] += (gradient @ self.response) * steepening
        return pulled


def whitened(objective: Objective, mode: Array) -> "WhitenedPosterior":
    """The posterior around a mode."""
    if objective.layout.has_learnt_terms:
        return _HierarchicalWhitening(objective, mode)
    return _LinearWhitening(objective, mode)


class WhitenedPosterior(ABC):
    """The log posterior of z.

    Integer shapes are not part of z. Where they differ from the mode's, the rates shift and
    stretch so that the same z gives the same class means, which lets a shape move on its own.

    Attributes:
        size: The length of z.
        shapes: The integer entries of the mode.
        centre: u at z = 0.
    """

    size: int

    def __init__(self, objective: Objective, mode: Array) -> None:
        self.objective = objective
        self.mode = mode
        self.coordinates = Coordinates(objective.layout, sampling=True)
        self.shapes = mode[objective.layout.integers]
        self.centre = self.coordinates.of(mode)
        self._mode_with_shape = cache(partial(with_shape, objective.layout, mode))

    @abstractmethod
    def __call__(self, z: Array, shapes: Array | None = None) -> tuple[float, Array]:
        """The log density of z, up to a constant, and its gradient."""

    @abstractmethod
    def theta(self, z: Array, shapes: Array | None = None) -> Array:
        """θ for z (…, size), or for one z with shapes other than the mode's."""

    def _theta_of_u(self, u: Array, shapes: Array | None) -> Array:
        theta = self.coordinates.theta(u)
        return theta if shapes is None else self._with_shapes(theta, shapes)[0]

    def for_nuts(self) -> "WhitenedPosterior":
        """A smooth posterior whose `draws` are this one's."""
        return self

    def draws(self, z: Array, shapes: Array | None, rng: np.random.Generator) -> Array:
        """θ from a sampler's z and any shapes, each (chains, draws, …)."""
        if shapes is None:
            return self.theta(z)
        return np.array([list(map(self.theta, *chain)) for chain in zip(z, shapes)])

    @property
    def in_one_shard(self) -> bool:
        """Whether the rows are in memory, and one thread evaluates them all."""
        likelihood = self.objective.likelihood
        return isinstance(likelihood, Likelihood) and len(likelihood.shards) == 1

    @cached_property
    def density(self) -> Density:
        """The same as calling it, and faster where the rows are in one shard."""
        return replayed(self, np.zeros(self.size)) if self.in_one_shard else self

    def at_each(self, points: Array, density: Density | None = None) -> tuple[Array, Array]:
        """The log densities (points,) and gradients (points, size) at many z."""
        threaded = self.objective.likelihood.threads_pay
        values, gradients = zip(*each(density or self.density, points, threaded=threaded))
        return np.array(values), np.array(gradients)

    def _with_shapes(self, theta: Array, shapes: Array) -> tuple[Array, Array]:
        """θ with these shapes for the mode's, and each entry's derivative in its old value."""
        shift = np.zeros(len(theta))
        stretch = np.ones(len(theta))
        entries = np.flatnonzero(self.objective.layout.integers)
        for entry, shape, at_mode in zip(entries, shapes, self.shapes):
            if shape != at_mode:
                moved_mode, stretch_by_shape = self._mode_with_shape(entry, shape)
                shift = shift + moved_mode - self.mode
                stretch = stretch * stretch_by_shape
        return self.mode + shift + stretch * (theta - self.mode), stretch

    def _log_density_of_u(self, u: Array, shapes: Array | None) -> tuple[float, Array]:
        """With the Jacobians of θ in u, and its gradient in u."""
        theta = self.coordinates.theta(u)
        if shapes is None:
            value, gradient = self.objective(theta)
        else:
            moved, stretch = self._with_shapes(theta, shapes)
            value, gradient = self.objective(moved)
            value = value + np.log(stretch).sum()
            gradient = gradient * stretch
        if self.coordinates.identity:
            return value, gradient
        log_jacobian, jacobian_gradient = self.coordinates.log_jacobian(u)
        gradient = self.coordinates.pull_back(u, theta, gradient)
        return value + log_jacobian, gradient + jacobian_gradient


class _LinearWhitening(WhitenedPosterior):
    """u = centre + factor · z, where factor · factorᵀ is the inverse of the curvature.

    u is then bent along the `Ridge` of any loose zeros.
    """

    def __init__(self, objective: Objective, mode: Array) -> None:
        super().__init__(objective, mode)
        self._ridge: Ridge | None = None
        self._factor = self._factor_from_outer_products()
        loose = _loose_zeros(self.coordinates, mode, self._factor)
        if len(loose):
            self.coordinates = Coordinates(objective.layout, sampling=True, loose=loose)
            self.centre = self.coordinates.of(mode)
            self._factor = self._factor_from_outer_products()
        self.size = self._factor.shape[1]
        self._factor = self._factor @ inverse_root(self._curvature(), _LEAST_CURVATURE)
        self._recentre()
        if len(loose):
            self._ridge = Ridge.of(loose, self.centre, self._factor)

    def _factor_from_outer_products(self) -> Array:
        """A first factor, (entries, identified directions), from the approximate information."""
        layout = self.objective.layout
        continuous = np.flatnonzero(~layout.integers)
        if len(continuous):
            basis = np.eye(layout.size)[:, continuous] @ layout.directions(continuous)
        else:
            basis = np.zeros((layout.size, 0))
        information = self.coordinates.pull_back_information(
            self.mode, self.objective.information(self.mode)
        )
        return basis @ inverse_root(basis.T @ information @ basis, 1e-12)

    def _curvature(self) -> Array:
        """Minus the Hessian at z = 0, from differences of the gradient."""
        points = _DIFFERENCE * np.vstack([np.zeros(self.size), np.eye(self.size)])
        # Not by `density`, whose record would keep a factor that is about to change.
        _, gradients = self.at_each(points, density=self)
        curvature = (gradients[0] - gradients[1:]) / _DIFFERENCE
        curvature = np.nan_to_num(curvature, nan=0.0, posinf=0.0, neginf=0.0)
        return (curvature + curvature.T) / 2

    def _recentre(self) -> None:
        """Follows the mode, which the Jacobian of the coordinates moves a little."""
        value, gradient = self(np.zeros(self.size))
        for length in _CENTRING_STEPS:
            step = length * gradient
            trial_value, trial_gradient = self(step)
            if trial_value > value:
                self.centre = self.centre + self._factor @ step
                value, gradient = trial_value, trial_gradient

    def _u_at(self, z: Array) -> Array:
        u = self.centre + z @ self._factor.T
        return self._ridge.bent(u) if self._ridge else u

    def theta(self, z: Array, shapes: Array | None = None) -> Array:
        return self._theta_of_u(self._u_at(z), shapes)

    @np.errstate(all="ignore")
    def __call__(self, z: Array, shapes: Array | None = None) -> tuple[float, Array]:
        u = self._u_at(z)
        value, gradient = self._log_density_of_u(u, shapes)
        if self._ridge:
            gradient = self._ridge.pull_back(u, gradient)
        return value, gradient @ self._factor


class UnderScales(WhitenedPosterior):
    """For learnt terms, given their scales in `mode`. Its value is over a `baseline`.

    The gate's mean over the classes, which nothing reads, is sampled as a standard normal.
    """

    def __init__(
        self, objective: Objective, mode: Array, root: CovarianceRoot, baseline: float = 0.0
    ) -> None:
        super().__init__(objective, mode)
        self.root = root
        self.baseline = baseline
        self.size = root.size
        self._jacobian = self.coordinates.inverse_jacobian(mode)
        self._transposed = self._jacobian.T

    @opaque
    def _u_at(self, z: Array) -> Array:
        """u after the steps in θ that z (…, size) takes from the mode, to first order."""
        steps = self.root.times(z)
        rows = steps.reshape(-1, steps.shape[-1])
        return self.centre + (self._jacobian @ rows.T).T.reshape(steps.shape)

    @opaque
    def _in_z(self, gradient: Array) -> Array:
        """The chain rule through `_u_at`."""
        return self.root.transposed_times(self._transposed @ gradient)

    def _theta_of_u(self, u: Array, shapes: Array | None) -> Array:
        return self.objective.layout.centred(super()._theta_of_u(u, shapes))

    def _log_density_of_u(self, u: Array, shapes: Array | None) -> tuple[float, Array]:
        value, gradient = super()._log_density_of_u(u, shapes)
        gate_mean = u - self.objective.layout.centred(u)
        return value - self.baseline - gate_mean @ gate_mean / 2, gradient - gate_mean

    def theta(self, z: Array, shapes: Array | None = None) -> Array:
        return self._theta_of_u(self._u_at(z), shapes)

    @np.errstate(all="ignore")
    def __call__(self, z: Array, shapes: Array | None = None) -> tuple[float, Array]:
        value, gradient = self._log_density_of_u(self._u_at(z), shapes)
        return value, self._in_z(gradient)


class _HierarchicalWhitening(UnderScales):
    """With the uncertain scales sampled too. z ends with their normal scores."""

    def __init__(self, objective: Objective, mode: Array) -> None:
        self._pooling = Pooling(objective, mode)
        super().__init__(objective, self._pooling.mode, self._pooling.root)
        self.size += len(self._pooling.groups)

    def _stages(self, z: Array) -> list[Array]:
        """u at the median scales, and after each scale is moved to its score."""
        return self._pooling.stages(self._u_at(z[..., : self.root.size]), z[..., self.root.size :])

    def theta(self, z: Array, shapes: Array | None = None) -> Array:
        return self._theta_of_u(self._stages(z)[-1], shapes)

    @np.errstate(all="ignore")
    def __call__(self, z: Array, shapes: Array | None = None) -> tuple[float, Array]:
        stages = self._stages(z)
        value, gradient = self._log_density_of_u(stages[-1], shapes)
        of_scales, in_scores = self._pooling.pull(stages, z[self.root.size :], gradient)
        return value + of_scales, np.concatenate([self._in_z(gradient), *in_scores])


class Rewhitened(WhitenedPosterior):
    """The same posterior, in which another's z is `mean` + `factor` · z."""

    def __init__(self, inner: WhitenedPosterior, mean: Array, factor: Array) -> None:
        super().__init__(inner.objective, inner.mode)
        self.size = inner.size
        self._inner = inner
        self._mean = mean
        self._factor = factor

    def _inner_z(self, z: Array) -> Array:
        return self._mean + z @ self._factor.T

    def draws(self, z: Array, shapes: Array | None, rng: np.random.Generator) -> Array:
        return self._inner.draws(self._inner_z(z), shapes, rng)

    def theta(self, z: Array, shapes: Array | None = None) -> Array:
        return self._inner.theta(self._inner_z(z), shapes)

    def __call__(self, z: Array, shapes: Array | None = None) -> tuple[float, Array]:
        value, gradient = self._inner(self._inner_z(z), shapes)
        return value, gradient @ self._factor


def inverse_root(matrix: Array, floor: float, ceiling: float = np.inf) -> Array:
    """matrix^−½, with the sizes of its eigenvalues clipped to a range.

    It is the symmetric root, which keeps each coordinate close to one parameter.
    """
    values, vectors = np.linalg.eigh(matrix)
    return (vectors / np.sqrt(np.clip(np.abs(values), floor, ceiling))) @ vectors.T
