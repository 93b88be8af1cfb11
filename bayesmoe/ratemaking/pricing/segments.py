"""A book's segments by one column, and how far chance alone would move each one's losses."""

import numpy as np
import pandas as pd

from bayesmoe.data.columns.checked import column
from bayesmoe.data.columns.covariates import as_numbers, kind_of
from bayesmoe.data.columns.levels import distinct_levels
from bayesmoe.formulas.axes import band_ends
from bayesmoe.numerics.arrays import Array, distinct
from bayesmoe.ratemaking.pricing.model_terms import ModelTerms
from bayesmoe.ratemaking.pricing.policies import Policies
from bayesmoe.tariffs.factors import Factor
from bayesmoe.tariffs.labels import titles_by_values, value_texts
from bayesmoe.tariffs.quotes import Quotes

_BANDS = 12


def is_factor(book: Policies, name: str) -> bool:
    """Whether a column holds levels, or numbers that the model reads as levels."""
    return kind_of(column(book.frame, name)) == "factor" or bool(
        ModelTerms(book.estimate).levels(name)
    )


def segments_of(book: Policies, name: str) -> pd.Categorical:
    """Each policy's level, or the range of its band as text, or `(missing)`."""
    values = column(book.frame, name)
    if is_factor(book, name) or values.dtype == bool or values.isna().all():
        factor = Factor(name, distinct_levels(values, name), missing=True)
        return pd.Categorical.from_codes(
            Quotes(book.frame).rows(factor), pd.Index(factor.labels, object)
        )
    kind = kind_of(values)
    by_row = as_numbers(book.frame, name, kind)
    numbers, counts = np.unique(by_row[~np.isnan(by_row)], return_counts=True)
    cuts = numbers[band_ends(numbers, counts, _BANDS) + 1].tolist()
    titles = (
        titles_by_values(cuts, kind, numbers) if len(numbers) > 1 else value_texts(numbers, kind)
    )
    factor = Factor(name, cuts=cuts, missing=True, band_titles=titles)
    return pd.Categorical.from_codes(factor.rows_at(factor.bands_of(by_row)), factor.titles)


def errors_of_totals(book: Policies, expected: Array, segments: Array) -> Array:
    """The standard error of each segment's losses about what is `expected` of its policies.

    `segments` numbers them from 0. A policyholder's rows err together. A segment that was spared
    large claims would look steady, so none has less variance per premium than the whole book.
    """
    residuals = (book.losses - expected) * np.sqrt(book.counts)
    group, first = distinct([segments, book.policyholders], len(segments))
    variances = np.bincount(segments[first], np.bincount(group, residuals) ** 2)
    premiums = np.bincount(segments, book.counts * np.abs(expected))
    return np.sqrt(np.maximum(variances, premiums * variances.sum() / premiums.sum()))
