"""Which tables a tariff has, and their bands, chosen from the premiums at the mode."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array
from bayesmoe.data.columns import column, with_columns
from bayesmoe.errors import require_choice
from bayesmoe.pricing.banding import TINY, coarse, fine_factor, merged, read_as_levels
from bayesmoe.pricing.policies import Policies
from bayesmoe.pricing.projection import Projection, Sides, sum_of_squares
from bayesmoe.tariff.factors import OTHER, Factor

#: For any numeric column, where the user wants its bands to begin.
type ChosenBands = Mapping[str, Sequence[float]]

# Shares of the variance of the log premium.
_BANDING_LOSS = 3e-4  # that joining the bands of one number may lose
_WORTH_A_TABLE = 1e-3  # that a two-way table must explain
_EXACT = 1e-9  # that one-way tables leave of a model which they hold exactly

#: The mean squared error of joining bands whose effects differ only by rounding.
_ROUNDING_ERROR = 1e-16

_PROBES = 200  # policies that are given an unseen level, to find a pooled factor's default row
_PROBE_WEIGHT = 1e-8  # times their exposure, so that they move no other row
#: Times the mean exposure, this is added to every policy's, so that one with none still has a rate.
_LEAST_WEIGHT = 1e-12


@dataclass(frozen=True, eq=False)
class Structure:
    """A tariff's tables, and the rows and weights to fit them on.

    `frame` holds the book's policies, and after them any probes of unseen levels.
    """

    tables: list[Sides]
    frame: pd.DataFrame
    weights: Array


def choose_structure(book: Policies, bands: ChosenBands, pairs: int) -> Structure:
    """A table for each rating factor, and up to `pairs` two-way tables."""
    factors = _fine_factors(book, bands)
    frame, weights = _with_probes(book, factors)
    rates = book.means(book.typical, annual=True, frame=frame)
    book.require_positive(rates, frame.index)
    log_rates = np.log(rates)

    fine = Projection([(factor,) for factor in factors], frame, weights)
    coefficients = fine.solve(log_rates @ fine.weighted_design)
    residuals = log_rates - fine.design @ coefficients
    variation = sum_of_squares(log_rates, weights)
    is_exact = weights @ residuals**2 <= _EXACT * variation

    allowance = _ROUNDING_ERROR * weights.sum() if is_exact else _BANDING_LOSS * variation
    tables: list[Sides] = []
    for factor, table in zip(factors, fine.tables):
        if factor.levels is None and factor.column not in bands:
            factor = merged(factor, coefficients[table.entries], table.exposure, allowance)
        tables.append((factor,))

    one_way = Structure(tables, frame, weights)
    if is_exact or not pairs:
        return one_way
    two_way = _two_way_tables(one_way, residuals, _WORTH_A_TABLE * variation, pairs)
    return Structure(tables + two_way, frame, weights)


def _fine_factors(book: Policies, bands: ChosenBands) -> list[Factor]:
    """Each rating factor with all its levels, with the user's bands, or with narrow ones."""
    names = book.model.rating_factors
    for name in bands:
        require_choice("rating factor", name, names)
    takes_unseen = read_as_levels(book.estimate)
    return [
        fine_factor(book.frame, name, book.exposure, takes_unseen.get(name), bands.get(name))
        for name in names
    ]


def _with_probes(book: Policies, factors: list[Factor]) -> tuple[pd.DataFrame, Array]:
    """The policies and their weights, and after them a few with each pooled factor unseen."""
    weights = [book.exposure + _LEAST_WEIGHT * book.exposure.mean()]
    pooled = [factor.column for factor in factors if factor.other]
    if not pooled:
        return book.frame, weights[0]

    def as_objects(frame: pd.DataFrame) -> pd.DataFrame:
        return with_columns(frame, {name: column(frame, name).astype(object) for name in pooled})

    probes = book.sample(_PROBES)
    frames = [as_objects(book.frame)]
    for name in pooled:
        frames.append(as_objects(with_columns(probes.frame, {name: OTHER})))
        weights.append(_PROBE_WEIGHT * probes.exposure)
    frame = pd.concat(frames)
    frame.attrs = book.frame.attrs
    return frame, np.concatenate(weights)


def _two_way_tables(
    one_way: Structure, residuals: Array, least_gain: float, most: int
) -> list[Sides]:
    """The pairs of factors that explain most of the `residuals`, each after those before it.

    A table's gain is the fall in the weighted sum of squares, and must exceed `least_gain`.
    """
    weights = one_way.weights
    sides = []
    for (factor,) in one_way.tables:
        exposure = np.bincount(factor.rows(one_way.frame, {}), weights, len(factor))
        sides.append(coarse(factor, exposure))
    rows = [side.rows(one_way.frame, {}) for side in sides]

    def fit_table(first: int, second: int, residuals: Array) -> tuple[float, Array]:
        """The gain of the table of two of the `sides`, and its effect on each policy."""
        cells = rows[first] * len(sides[second]) + rows[second]
        sums = np.bincount(cells, weights * residuals)
        means = sums / (np.bincount(cells, weights) + TINY)
        return sums @ means, means[cells]

    gains = {pair: fit_table(*pair, residuals)[0] for pair in combinations(range(len(sides)), 2)}
    chosen: list[Sides] = []
    # A gain only falls as tables are chosen, so only the highest needs a second look.
    while len(chosen) < most and gains and max(gains.values()) > least_gain:
        first, second = max(gains, key=lambda pair: gains[pair])
        gain, effects = fit_table(first, second, residuals)
        gains[first, second] = gain
        if gain >= max(gains.values()) and gain > least_gain:
            del gains[first, second]
            chosen.append((sides[first], sides[second]))
            residuals = residuals - effects
    return chosen
