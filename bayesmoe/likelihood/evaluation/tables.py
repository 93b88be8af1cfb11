"""What the gate's tables and the experts' have in common.

A table holds a log factor for each class and each *distinct* row, so that rows which are alike in
all that it reads cost one evaluation. See "The kernel" in docs/architecture.md.
"""

from abc import ABC, abstractmethod

from bayesmoe.formulas.terms.products import Dense, Encoded
from bayesmoe.likelihood.parameters.predictor import PlacedTerm
from bayesmoe.numerics.arrays import Array


class LogTable[Kept](ABC):
    """Log factors (classes, distinct rows) as a function of θ, with the chain rule back to θ.

    `Kept` is what `fill` hands to the other methods, so that they need not work it out again. The
    *shares* that they take are the derivatives of a log-likelihood in the log factors.

    Attributes:
        index: Each row's place among the distinct ones.
        size: The number of distinct rows.
    """

    index: Array
    size: int

    @abstractmethod
    def fill(self, theta: Array, out: Array, slopes: bool = False) -> Kept:
        """Writes the log factors for θ (…, entries) to `out` (…, classes, size).

        What it returns is of use only with `slopes`, which needs a single θ.
        """

    @abstractmethod
    def pull(self, kept: Kept, shares: Array, gradient: Array) -> None:
        """Adds to the `gradient` in θ, given the shares of the distinct rows (classes, size)."""

    @abstractmethod
    def score(self, kept: Kept, shares: Array, scores: Array) -> None:
        """Adds each row's gradient to `scores` (entries, rows), given its shares (classes, rows).

        Every term must be dense.
        """


def dense_matrix(encoded: Encoded) -> Array:
    """The matrix (coefficients, rows or 1) of a term that is not held by its cells."""
    assert isinstance(encoded, Dense)
    return encoded.matrix


def add_scores(
    placed: PlacedTerm, encoded: Encoded, slopes: Array, places: Array, scores: Array
) -> None:
    """Adds each row's gradient in a dense term's coefficients to `scores` (entries, rows).

    Args:
        placed: The term.
        encoded: The term on a table's distinct rows.
        slopes: Each row's gradient in the term's effect, (classes, rows).
        places: Each row's place among the distinct ones.
        scores: Is added to.
    """
    matrix = dense_matrix(encoded)
    if matrix.shape[1] > 1:
        matrix = matrix.take(places, axis=1)
    if placed.loading is not None:
        slopes = placed.loading.T @ slopes
    for entries, slope in zip(placed.entries, slopes):
        scores[entries] += slope * matrix
