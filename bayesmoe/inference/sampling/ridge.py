"""The ridge along which classes trade their zeros.

Where zeros say nothing of the class, the data fix how many there are, but hardly which class has
them. So one class's odds of a zero may range from 0.03 to 20, while the other parameters make up
for it. They do that in proportion to the odds, which is a curve in any unbounded coordinate.
"""

from dataclasses import dataclass

import numpy as np

from bayesmoe.inference.optimising.coordinates import Coordinates, loose_odds
from bayesmoe.numerics.arrays import Array

_LOOSE = 0.3  # the standard deviation of a zero's log odds, past which the ridge's bend shows


def loose_zeros(coordinates: Coordinates, mode: Array, factor: Array) -> Array:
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
        centre, odds, slopes: Their u, their odds and the derivative of those, at the mode.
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
