"""`trend(x)`: a line that goes on, and shocks that a whole book shares."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import bayesmoe as bm
from tests.review_books import Years


@cache
def book_and_posterior():
    book = Years.of(0, holders=6000, shock=0.08)
    return book, book.fit().sample(500, method="auto", seed=0)


def test_without_shocks_the_line_is_a_glms():
    book = Years.of(1, holders=20_000, shock=0.0)
    sizes = bm.MixtureOfExperts({"Paid": bm.Gamma(mean="trend(Year)")}).fit(book.claims)
    design = sm.add_constant(book.claims[["Year"]])
    glm = sm.GLM(book.claims["Paid"], design, sm.families.Gamma(sm.families.links.Log())).fit()
    slope = sizes.summary().xs("trend(Year)", level="term")["estimate"].item()
    assert slope == pytest.approx(glm.params["Year"], abs=2e-3)
    ahead = sizes.premium(pd.DataFrame({"Year": [2027]}))["estimate"].item()
    assert ahead == pytest.approx(glm.predict([[1, 2027]]).item(), rel=0.01)


def test_the_interval_widens_with_the_horizon():
    book, posterior = book_and_posterior()
    quotes = book.policies.iloc[[0] * 4].assign(Year=[2024, 2025, 2027, 2031])
    premiums = posterior.premium(quotes)
    assert np.all(np.diff(premiums["upper"] / premiums["lower"]) > 0.05)


def test_each_year_to_come_has_a_shock_of_its_own_that_all_policies_share():
    book, posterior = book_and_posterior()
    quotes = book.policies.iloc[[0, 0, 0, 60, 60]].assign(Year=[2025, 2026, 2027, 2026, 2027])
    logs = np.log(posterior.frequency.premium(quotes, draws=True).to_numpy().reshape(-1, 5))
    np.testing.assert_allclose(logs[:, 2] - logs[:, 1], logs[:, 4] - logs[:, 3], atol=1e-9)
    # The second difference is free of the line, and has six times a shock's variance.
    bends = logs[:, 0] - 2 * logs[:, 1] + logs[:, 2]
    scale = posterior.frequency.summary().xs("shocks(Year)[scale of periods]", level="term")
    expected = np.hypot(scale["estimate"], scale["sd"]).item()
    assert bends.std() / 6**0.5 == pytest.approx(expected, rel=0.12)
    assert scale["lower"].item() < book.shocks[0, :6].std() < scale["upper"].item()


@pytest.mark.slow
def test_the_shock_does_not_diversify_out_of_a_books_var():
    book, posterior = book_and_posterior()
    next_year = book.in_year(2025).head(300).assign(w=3000)
    total = posterior.portfolio(next_year, weights="w")
    means = 3000 * posterior.premium(next_year, draws=True).sum("row").to_numpy()
    var = total.quantile(0.95).iloc[0]
    assert var["estimate"] == pytest.approx(np.quantile(means, 0.95), rel=0.01)
    assert var["estimate"] > 1.15 * var["process"]


def test_two_thin_years_do_not_outweigh_the_prior_of_the_shocks():
    rows = pd.DataFrame({"Year": np.repeat([2003, 2004], 200), "n": 0})
    rows.loc[[*range(7), *range(200, 252)], "n"] = 1
    fit = bm.MixtureOfExperts({"n": bm.Poisson(mean="trend(Year)")}).fit(rows)
    scale = fit.summary().xs("shocks(Year)[scale of periods]", level="term")["estimate"].item()
    assert 0.1 < scale < 0.3


def test_a_dates_period_is_its_calendar_year():
    days = pd.date_range("2020-01-01", "2023-12-31").repeat(4)
    doubled = np.where(days.year == 2022, 2, 1)
    rows = pd.DataFrame({"day": days, "n": np.random.default_rng(0).poisson(3 * doubled)})
    fit = bm.MixtureOfExperts({"n": bm.Poisson(mean="trend(day)")}).fit(rows)
    ends = ["2021-12-31 23:00", "2022-01-01 00:00", "2022-12-31 23:00", "2023-01-01 00:00"]
    premiums = fit.premium(pd.DataFrame({"day": ends}))["estimate"]
    np.testing.assert_allclose(premiums, [3, 6, 6, 3], rtol=0.08)
    at_date = fit.at({"day": pd.Timestamp("2022-01-01")}).premium(rows.head(1)[[]])
    assert at_date["estimate"].item() == pytest.approx(premiums[1])


def test_a_tariff_asks_for_the_time():
    book, posterior = book_and_posterior()
    with pytest.raises(bm.ModelError, match=r"trend in Year.*at\("):
        posterior.tariff()
    tariff = posterior.map.at({"Year": 2026}).tariff()
    assert "Year" not in tariff.tables
    quotes = book.in_year(2026).head(20)
    np.testing.assert_allclose(tariff.price(quotes), posterior.map.premium(quotes)["estimate"])


def test_doubtful_times():
    book, posterior = book_and_posterior()
    with pytest.warns(bm.DataWarning, match="far outside"):
        posterior.at({"Year": 2207})
    with pytest.raises(bm.DataError, match="Year is missing"):
        posterior.premium(book.in_year(np.nan))
    model = bm.MixtureOfExperts({"Paid": bm.Gamma(mean="trend(Year)")})
    with pytest.warns(bm.DataWarning, match="prior alone"):
        model.fit(book.claims.query("Year == 2020"))
    with pytest.raises(bm.DataError, match="periods, since each whole number is one"):
        model.fit(book.claims.assign(Year=np.arange(len(book.claims))))
