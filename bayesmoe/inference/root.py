"""The posterior's curvature, factorised, with the largest pooled term eliminated."""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from bayesmoe.arrays import Array
from bayesmoe.likelihood.information import Information
from bayesmoe.replay import opaque

_PROBES = 48  # random directions that estimate what the other terms add to a level's variance


class Root:
    """F with F Fᵀ = (information + diag(`ridge`))⁻¹. It raises `LinAlgError` if there is none.

    Vectors z are (…, size), over `entries`: those of the dense part, and then the levels.
    """

    def __init__(self, information: Information, ridge: Array, kept: Array) -> None:
        """Over the entries of θ that are `kept`."""
        self.information, self.length = information, len(ridge)
        at = np.flatnonzero(kept[information.entries])
        levels = information.levels if kept[information.levels].all() else np.zeros((0, 0), int)
        self.entries, self.dense = np.r_[information.entries[at], levels.ravel()], len(at)
        self.size = len(self.entries)
        matrix = information.dense.take(at, 0).take(at, 1)
        matrix[np.diag_indices(len(at))] += ridge[self.entries[: len(at)]]
        self.blocks: Any = sparse.csr_array((0, 0))
        self.cross, self.scattered = np.zeros((0, 0)), sparse.csr_array((0, len(at)))
        if levels.size:
            self._eliminate(at, ridge[levels], matrix)
        if not np.isfinite(matrix).all():
            raise linalg.LinAlgError("The information is not finite.")
        self.lower = linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)

    def _eliminate(self, at: Array, ridge: Array, matrix: Array) -> None:
        """Leaves the Schur complement in `matrix`."""
        own, (count, sets) = self.information, ridge.shape
        inverses = np.linalg.inv(np.linalg.cholesky(own.blocks + ridge[:, None] * np.eye(sets)))
        self.blocks = sparse.bsr_array((inverses, np.arange(count), np.arange(count + 1))).tocsr()
        width = own.cross.shape[1]
        split = np.searchsorted(at, width)
        self.cross = self.blocks @ (own.cross if split == width else own.cross.take(at[:split], 1))
        self.scattered = self.blocks @ own.scattered[:, at[split:] - width]
        mixed = self.scattered.T @ self.cross
        matrix[:split, :split] -= self.cross.T @ self.cross
        matrix[split:, :split] -= mixed
        matrix[:split, split:] -= mixed.T
        matrix[split:, split:] -= (self.scattered.T @ self.scattered).toarray()

    def _solve(self, values: Array, transposed: bool) -> Array:
        return linalg.solve_triangular(
            self.lower, values, lower=True, trans=int(transposed), check_finite=False
        )

    @opaque
    def forward(self, z: Array) -> Array:
        """F z, as steps in θ, (…, length)."""
        flat, split = z.reshape(-1, self.size).T, self.cross.shape[1]
        x = self._solve(flat[: self.dense], True)
        steps = np.zeros((flat.shape[1], self.length))
        steps[:, self.entries[: self.dense]] = x.T
        if self.size > self.dense:
            rest = flat[self.dense :] - self.cross @ x[:split] - self.scattered @ x[split:]
            steps[:, self.entries[self.dense :]] = (self.blocks.T @ rest).T
        return steps.reshape(*z.shape[:-1], self.length)

    @opaque
    def backward(self, gradient: Array) -> Array:
        """Fᵀ g, for one gradient in θ."""
        own = gradient[self.entries]
        if self.size == self.dense:
            return self._solve(own, False)
        levels = self.blocks @ own[self.dense :]
        through = np.r_[levels @ self.cross, self.scattered.T @ levels]
        return np.r_[self._solve(own[: self.dense] - through, False), levels]

    def solve(self, gradient: Array) -> Array:
        """The Newton step."""
        return self.forward(self.backward(gradient))

    def covariance(self) -> Array:
        """That of the dense part."""
        if not self.dense:
            return self.lower
        half = linalg.lapack.dpotri(self.lower, lower=True)[0]
        return half + np.tril(half, -1).T

    def variances(self, covariance: Array) -> Array:
        """Of every entry of θ, given `covariance()`."""
        variances = np.zeros(self.length)
        if self.size > self.dense:
            z = np.zeros((_PROBES, self.size))
            z[:, : self.dense] = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, self.dense))
            variances = np.mean(self.forward(z) ** 2, 0)
            variances[self.entries[self.dense :]] += self.blocks.power(2).sum(0)
        variances[self.entries[: self.dense]] = np.diag(covariance)
        return variances
