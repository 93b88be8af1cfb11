"""The tariff of a log-linear model is that model, on every quote."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesmoe as bm
from tests.tariffs.books import (
    ALLOW_MISSING_MODELS,
    FORMULAS,
    TERMS,
    awkward_quotes,
    book,
    fitted,
    prices,
    said_by,
)

pytestmark = ALLOW_MISSING_MODELS

selections = st.tuples(*(st.none() | st.sampled_from(terms) for terms in TERMS))
formulas = selections.map(lambda terms: " + ".join(filter(None, terms)) or "1")


def warned_columns(text):
    return set(
        re.findall(r"([\w/]+) (?:is missing in|has a level that the fit|is far outside)", text)
    )


def assert_is_model(formula, seed, rtol=1e-7):
    fit = fitted(formula)
    tariff = fit.tariff(book().head(2000) if seed % 2 else None)
    quotes = awkward_quotes(tariff, seed)
    if seed % 3 == 0:
        quotes = quotes.astype({"litres": "float32"})
    premiums, model_said = said_by(fit.premium, quotes, exposure=1, on_error="skip")
    rates, tariff_said = said_by(tariff.price, quotes, on_error="skip")
    expected, found = premiums["estimate"], rates["premium"]

    np.testing.assert_array_equal(found.isna(), expected.isna())
    unchecked = np.zeros(len(quotes), bool)
    for name in re.findall(r"(\w+) is outside the fitted range", tariff_said):
        unchecked |= ~quotes[name].between(book()[name].min(), book()[name].max())
    np.testing.assert_allclose(found[~unchecked], expected[~unchecked], rtol=rtol)
    assert warned_columns(model_said.replace("log(insured)", "insured")) == warned_columns(
        tariff_said
    )
    alone = [prices(tariff, quotes[row : row + 1]).item() for row in range(20)]
    np.testing.assert_allclose(alone, found[:20], rtol=1e-12)


@settings(max_examples=20, derandomize=True, deadline=None, database=None)
@given(formulas, st.integers(0, 5))
@pytest.mark.slow
def test_a_random_model_on_awkward_quotes(formula, seed):
    assert_is_model(formula, seed)


@pytest.mark.parametrize("formula", FORMULAS)
def test_every_kind_of_table(formula):
    assert_is_model(formula, seed=2, rtol=1e-3 if "bs(" in formula else 1e-7)


def test_a_line_goes_on_beyond_its_range_and_bands_say_that_they_do_not():
    fit, quote = fitted("age"), pd.DataFrame({"age": [100]})
    rate, said = said_by(fit.tariff().price, quote)
    assert rate.item() == pytest.approx(fit.premium(quote).iloc[0, 0]) and not said
    with pytest.warns(bm.DataWarning, match="age is outside the fitted range of 18 to 79"):
        fit.tariff(bands={"age": list(range(20, 80, 5))}).price(quote)


def test_an_offset_is_a_multiplier_and_a_nested_factor_has_defaults():
    tariff = fitted(FORMULAS[0]).tariff()
    assert "insured" not in tariff.tables
    assert tariff.tables["make/model"].xs("(other)", level="model").index.nunique() == 36
    assert tariff.errors.quantiles.tolist() == pytest.approx([1] * 9)


def test_a_missing_value_follows_the_edits_of_its_table():
    tariff, quote = fitted("s(age)").tariff(), pd.DataFrame({"age": [np.nan]})
    before = prices(tariff, quote)
    tariff.tables["age"]["relativity"] *= 2
    tariff.base /= 2
    assert prices(tariff, quote) == pytest.approx(before)
