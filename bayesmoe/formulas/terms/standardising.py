"""The centres and scales of ordinary terms, and whether the terms have full rank."""

from dataclasses import dataclass

import numpy as np

from bayesmoe.formulas.terms.products import Moments
from bayesmoe.numerics.arrays import Array

#: A term whose range is within this share of its mean is constant but for rounding.
_CONSTANT_RANGE = 1e-12
#: A term whose variance is within this share of the most that its range allows has two values.
_TWO_VALUED_SLACK = 1e-9
#: An eigenvalue of the terms' cosines below this is 0 but for rounding.
_NULL_EIGENVALUE = 1e-11
#: A term with more than this weight in a null direction takes part in it.
_NULL_WEIGHT = 1e-4
#: Stands in for a mean square of 0, so that nothing is divided by it.
_LEAST_SQUARE = 1e-300
#: The decimals to which least squares' coefficients are kept, so that rounding errors are 0.
_DECIMALS = 12


@dataclass(frozen=True)
class Collinearity:
    """How much rank some terms lack, and a mask of those that are `involved`."""

    lost_rank: int
    involved: Array


@dataclass(frozen=True)
class Standardisation:
    """How terms x become z = (x − centre) / scale. Each vector has a value per term.

    Attributes:
        intercept: Which term, if any, is the intercept. Without one, no term is centred.
        numeric: Which terms have more than two values.
        constant: Which have one value.
        means: The mean of z over the rows.
        products: The mean of z zᵀ, (terms, terms).
    """

    intercept: Array
    centre: Array
    scale: Array
    numeric: Array
    constant: Array
    means: Array
    products: Array

    @classmethod
    def of(cls, moments: Moments, origin: list[float], intercept: Array) -> "Standardisation":
        """From the moments of x − `origin`.

        A numeric term is scaled by its standard deviation, and one with two values by their gap.
        """
        shift = moments.total / moments.weight
        mean = origin + shift
        covariance = moments.products / moments.weight - np.outer(shift, shift)
        variance = np.diag(covariance)
        gap = moments.high - moments.low

        constant = gap <= _CONSTANT_RANGE * np.abs(mean)
        # variance ≤ (mean − low)(high − mean), with equality just where all values are at the ends.
        most_variance = (shift - moments.low) * (moments.high - shift)
        numeric = ~constant & (variance < (1 - _TWO_VALUED_SLACK) * most_variance)
        scale = np.select([numeric, constant], [np.sqrt(np.abs(variance)), 1.0], gap)
        centre = np.where(intercept, 0.0, mean) if intercept.any() else np.zeros(len(mean))

        means = (mean - centre) / scale
        products = covariance / np.outer(scale, scale) + np.outer(means, means)
        return cls(intercept, centre, scale, numeric, constant, means, products)

    def ones(self) -> Array:
        """The coefficients of z that come closest to 1 in every row: just the intercept, if any."""
        if self.intercept.any():
            return self.intercept.astype(float)
        coefficients = np.linalg.lstsq(self.products, self.means)[0]
        return np.round(coefficients, _DECIMALS) + 0.0  # adding 0 turns −0 into 0

    def repeats_intercept(self) -> Array:
        """Which terms are constant beside an intercept."""
        return self.constant & ~self.intercept & self.intercept.any()

    def collinearity(self) -> Collinearity:
        """The combinations of the terms that are 0 in every row."""
        norms = np.sqrt(np.maximum(np.diag(self.products), _LEAST_SQUARE))
        eigenvalues, eigenvectors = np.linalg.eigh(self.products / np.outer(norms, norms))
        null_directions = eigenvectors[:, eigenvalues < _NULL_EIGENVALUE]
        involved = (np.abs(null_directions) > _NULL_WEIGHT).any(1)
        return Collinearity(null_directions.shape[1], involved)
