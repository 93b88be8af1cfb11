"""A square root of the posterior's covariance, with the largest pooled term eliminated.

Order the entries as that term's levels and then the rest, the dense part. The precision is then
[[B, C], [Cᵀ, D]], where B is block diagonal. With W B Wᵀ = I, K = W C and L Lᵀ = D − Kᵀ K, a
standard normal z gives the dense part x = L⁻ᵀ z_dense and the levels Wᵀ (z_levels − K x).
"""

import numpy as np
from scipy import linalg, sparse

from bayesmoe.likelihood.evaluation.information import Information
from bayesmoe.numerics.arrays import Array
from bayesmoe.numerics.replay import opaque

# Random signs that estimate what the other terms add to a level's variance, to about √(2/48) = 20%.
_PROBES = 48


class CovarianceRoot:
    """F with F Fᵀ = (information + diag(ridge))⁻¹, over the entries of θ that are `kept`.

    It raises `LinAlgError` unless that matrix is positive definite.

    Attributes:
        entries: The entry of θ that each of z stands for: the dense part, and then the levels.
        size, theta_size: The lengths of z and of θ.
    """

    def __init__(self, information: Information, ridge: Array, kept: Array) -> None:
        positions = np.flatnonzero(kept[information.entries])
        levels = information.levels if kept[information.levels].all() else np.zeros((0, 0), int)
        self._dense_entries = information.entries[positions]
        self._level_entries = levels.ravel()
        self._dense_size = len(positions)
        self.entries = np.r_[self._dense_entries, self._level_entries]
        self.size = len(self.entries)
        self.theta_size = len(ridge)

        dense = information.dense.take(positions, 0).take(positions, 1)
        dense[np.diag_indices(self._dense_size)] += ridge[self._dense_entries]
        # W; and K, whose first columns are dense and whose last, for pooled terms, are sparse.
        self._level_root = sparse.csr_array((0, 0))
        self._cross = np.zeros((0, 0))
        self._sparse_cross = sparse.csr_array((0, self._dense_size))
        if levels.size:
            self._whiten_levels(information, positions, ridge[levels])
            self._subtract_levels(dense)
        if not np.isfinite(dense).all():
            raise linalg.LinAlgError("The information is not finite.")
        self._cholesky = linalg.cholesky(dense.T, lower=True, overwrite_a=True, check_finite=False)

    def _whiten_levels(self, information: Information, positions: Array, ridge: Array) -> None:
        """Sets W and K, for the dense part's `positions` and the levels' `ridge` (levels, sets)."""
        levels, sets = ridge.shape
        blocks = information.blocks + ridge[:, None] * np.eye(sets)
        inverses = np.linalg.inv(np.linalg.cholesky(blocks))
        diagonal = sparse.bsr_array((inverses, np.arange(levels), np.arange(levels + 1)))
        self._level_root = diagonal.tocsr()

        cross = information.cross
        width = cross.shape[1]
        split = np.searchsorted(positions, width)
        if split < width:  # the copy is large, so it is made only if it differs
            cross = cross.take(positions[:split], 1)
        self._cross = self._level_root @ cross
        self._sparse_cross = self._level_root @ information.scattered[:, positions[split:] - width]

    def _subtract_levels(self, dense: Array) -> None:
        """Turns D into the Schur complement, D − Kᵀ K, in place."""
        split = self._cross.shape[1]
        mixed = self._sparse_cross.T @ self._cross
        dense[:split, :split] -= self._cross.T @ self._cross
        dense[split:, :split] -= mixed
        dense[:split, split:] -= mixed.T
        dense[split:, split:] -= (self._sparse_cross.T @ self._sparse_cross).toarray()

    @property
    def stored(self) -> int:
        """About how many numbers it holds."""
        return self._cholesky.size + self._cross.size

    def _solve_cholesky(self, values: Array, transposed: bool = False) -> Array:
        return linalg.solve_triangular(
            self._cholesky, values, lower=True, trans=int(transposed), check_finite=False
        )

    @opaque
    def times(self, z: Array) -> Array:
        """F z for z (…, size), as steps in θ, (…, theta_size)."""
        columns = z.reshape(-1, self.size).T
        dense = self._solve_cholesky(columns[: self._dense_size], transposed=True)
        steps = np.zeros((columns.shape[1], self.theta_size))
        steps[:, self._dense_entries] = dense.T
        if len(self._level_entries):
            split = self._cross.shape[1]
            levels = (
                columns[self._dense_size :]
                - self._cross @ dense[:split]
                - self._sparse_cross @ dense[split:]
            )
            steps[:, self._level_entries] = (self._level_root.T @ levels).T
        return steps.reshape(*z.shape[:-1], self.theta_size)

    @opaque
    def transposed_times(self, gradient: Array) -> Array:
        """Fᵀ g: a gradient in θ, or a column for each of several, as one in z."""
        dense = gradient[self._dense_entries]
        if not len(self._level_entries):
            return self._solve_cholesky(dense)
        levels = self._level_root @ gradient[self._level_entries]
        through_levels = np.r_[self._cross.T @ levels, self._sparse_cross.T @ levels]
        return np.r_[self._solve_cholesky(dense - through_levels), levels]

    def solve(self, gradient: Array) -> Array:
        """F Fᵀ g: the Newton step for a gradient in θ."""
        return self.times(self.transposed_times(gradient))

    def dense_covariance(self) -> Array:
        """The covariance of the dense part, in the order of `entries`."""
        if not self._dense_size:
            return np.zeros((0, 0))
        lower, _ = linalg.lapack.dpotri(self._cholesky, lower=True)
        return lower + np.tril(lower, -1).T

    def variances(self, dense_covariance: Array) -> Array:
        """Of every entry of θ, given `dense_covariance()`. The levels' variances are estimates."""
        variances = np.zeros(self.theta_size)
        if len(self._level_entries):
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, self._dense_size))
            z = np.zeros((_PROBES, self.size))
            z[:, : self._dense_size] = signs
            variances = np.mean(self.times(z) ** 2, 0)
            variances[self._level_entries] += self._level_root.power(2).sum(0)
        variances[self._dense_entries] = np.diag(dense_covariance)
        return variances
