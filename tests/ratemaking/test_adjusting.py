"""`at` and `averaged`, against mixtures that are worked out by hand."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import bayesmoe as bm
from tests.review_books import TABLES, drawn, fitted, pair, renewals, tables

#: By exposure times weight, (web, young) has 1/8, (web, old) 3/8 and (broker, old) 1/2.
POLICIES = pd.DataFrame(
    {"web": [1, 1, 0, 0], "young": [1, 0, 0, 1], "years": [0.5, 0.5, 2, 0], "w": [1, 3, 1, 5]}
)
SHARES = np.array([1, 3, 4]) / 8
RATES = np.exp(np.array([1.5, 1.0, 0.0]) + 0.2)  # where x is 1
SIZES = 100 * np.exp([-0.7, -0.7, 0.0])
QUOTE = pd.DataFrame({"x": [1.0]})


@cache
def mixture():
    counts = bm.Response(bm.Poisson(mean="web + young + x"), "years")
    model = bm.MixtureOfExperts({"n": counts, "y": bm.Gamma(mean="web")})
    params = {
        "n": {"mean": {"Intercept": 0, "web": 1, "young": 0.5, "x": 0.2}},
        "y": {"mean": {"Intercept": np.log(100), "web": -0.7}, "shape": 2},
    }
    given = model.with_params([params], POLICIES.assign(x=range(4), years=1))
    return given.averaged(["web", "young"], POLICIES, weights="w")


def test_every_measure_is_the_mixtures():
    counts, sizes = mixture().predict(QUOTE, "n"), mixture().predict(QUOTE, "y")
    mean = SHARES @ RATES
    gamma = stats.gamma(2, scale=SIZES / 2)
    expected = [
        mean,
        mean + SHARES @ (RATES - mean) ** 2,
        SHARES @ stats.poisson.cdf(2, RATES),
        optimize.brentq(lambda y: SHARES @ gamma.cdf(y) - 0.9, 1, 1e4),
        integrate.quad(lambda y: SHARES @ gamma.sf(y), 50, 170)[0],
    ]
    layer = sizes.premium(deductible=[50], limit=120)
    found = [counts.mean(), counts.variance(), counts.cdf(2), sizes.quantile(0.9), layer]
    np.testing.assert_allclose(np.ravel(found), expected, rtol=1e-7)


def test_a_history_and_another_response_tell_of_the_scenario():
    row = QUOTE.assign(n=6, y=30.0, years=1)
    of_count = SHARES * stats.poisson.pmf(6, RATES)
    assert mixture().premium(row, "y", given=["n"])["estimate"].item() == pytest.approx(
        of_count @ SIZES / of_count.sum()
    )
    density = of_count @ stats.gamma.pdf(30, 2, scale=SIZES / 2)
    assert mixture().log_density(row).item() == pytest.approx(np.log(density))
    covariance = SHARES @ (RATES * SIZES) - (SHARES @ RATES) * (SHARES @ SIZES)
    found = mixture().dependence(QUOTE, measure="covariance")["estimate"].item()
    assert found == pytest.approx(covariance)
    drawn_rows = mixture().simulate(QUOTE.iloc[[0] * 40_000], seed=0)
    assert drawn_rows["n"].cov(drawn_rows["y"]) == pytest.approx(covariance, rel=0.1)


def test_the_perils_of_one_policy_share_its_scenario():
    quotes = renewals().head(4)
    priced = fitted().averaged("Channel", renewals())
    shares = renewals().groupby("Channel")["Years"].sum() / renewals()["Years"].sum()

    def averaged(measure):
        by_channel = (
            measure(fitted().predict(quotes.assign(Channel=name))) for name in shares.index
        )
        return shares.to_numpy() @ np.array([table["estimate"] for table in by_channel])

    forecast = priced.predict(quotes.drop(columns="Channel"))
    for measure in (bm.Forecast.mean, lambda loss: loss.cdf(0), lambda loss: loss.cdf(3000)):
        np.testing.assert_allclose(measure(forecast)["estimate"], averaged(measure), rtol=1e-9)
    count, size, total = (priced.premium(quotes, name) for name in ("Claims", "Paid", None))
    np.testing.assert_allclose(count * size, total)


def test_at_is_the_column_set_to_that_value(tmp_path):
    quotes = renewals().head(5)
    drawn().at({"Year": 2027}).at({"Zone": "C"}).save(tmp_path / "model.nc")
    priced = bm.load(tmp_path / "model.nc")
    expected = drawn().premium(quotes.assign(Year=2027, Zone="C"))
    pd.testing.assert_frame_equal(priced.premium(quotes.drop(columns=["Year", "Zone"])), expected)
    pd.testing.assert_frame_equal(priced.premium(quotes), expected)
    assert set(priced.explain(quotes, renewals())) == {
        "base",
        "Age",
        "Channel",
        "Years",
        "premium",
    }
    theft = drawn().parts["Theft"].premium(quotes.assign(Zone="C"))
    pd.testing.assert_frame_equal(priced.parts["Theft"].premium(quotes), theft)


def test_thousands_of_values_keep_their_mean():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"v": rng.normal(size=5000), "g": rng.choice(["a", "b"], 5000)})
    rows["n"] = rng.poisson(np.exp(rows["v"] + (rows["g"] == "b")))
    fit = bm.MixtureOfExperts({"n": bm.Poisson(mean="v + g")}).fit(rows)
    means = fit.premium(rows.assign(g="b"))["estimate"]
    forecast = fit.averaged("v").predict(pd.DataFrame({"g": ["b"]}))
    assert forecast.mean()["estimate"].item() == pytest.approx(means.mean(), rel=1e-9)
    variance = means.mean() + means.var(ddof=0)
    assert forecast.variance()["estimate"].item() == pytest.approx(variance, rel=0.02)


def test_each_peril_keeps_its_mean_over_the_policies_that_cover_it():
    policies, claims = tables()
    rng = np.random.default_rng(0)
    value = np.where(policies["HasTheft"], rng.lognormal(size=len(policies)), 0)
    policies = policies.assign(Value=value, Noise=rng.normal(size=len(policies)))
    models = {"Damage": pair("Age"), "Glass": pair("Noise"), "Theft": pair("Zone", "log(Value)")}
    perils = bm.Perils(models, by="Cover", covered={"Theft": "HasTheft"})
    fit = perils.fit(policies, claims, seed=0, **TABLES)
    quote = policies.query("HasTheft").head(1)

    def by_hand(peril, name, rows):
        copies = quote.iloc[[0] * len(rows)].assign(**{name: rows[name].to_numpy()})
        return np.average(fit.parts[peril].premium(copies)["estimate"], weights=rows["Years"])

    theft = fit.averaged("Value").parts["Theft"].premium(quote)["estimate"].item()
    assert theft == pytest.approx(by_hand("Theft", "Value", policies.query("HasTheft")))
    both = fit.averaged(["Age", "Noise"])
    for peril, name in (("Damage", "Age"), ("Glass", "Noise")):
        found = both.parts[peril].premium(quote)["estimate"].item()
        assert found == pytest.approx(by_hand(peril, name, policies))
    with pytest.raises(bm.ModelError, match="combinations"):
        both.averaged("Value")
    with pytest.raises(bm.ModelError, match="Value is filled in only where Theft"):
        fit.averaged(["Age", "Value"])


def test_a_date_is_set_to_a_date():
    rows = pd.DataFrame({"Start": pd.date_range("2020", "2024", 200), "n": [0, 1, 2, 1] * 50})
    fit = bm.MixtureOfExperts({"n": bm.Poisson(mean="Start")}).fit(rows)
    expected = fit.premium(rows.head(1).assign(Start=pd.Timestamp("2025-07-01")))
    pd.testing.assert_frame_equal(fit.at({"Start": "2025-07-01"}).premium(rows.head(1)), expected)
    with pytest.raises(bm.ModelError, match="Start holds dates"):
        fit.at({"Start": 2025})


def test_rows_that_only_one_scenario_tells_apart():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"v": rng.integers(1, 4, 3000), "on": rng.integers(2, size=3000)})
    rows["n"] = rng.poisson(1 + rows["v"] * rows["on"])
    fit = bm.MixtureOfExperts({"n": bm.Poisson(mean="s(v * on)")}).fit(rows)
    quotes = pd.DataFrame({"v": [1, 3]})
    off, on = (fit.premium(quotes.assign(on=value))["estimate"] for value in (0, 1))
    expected = off + rows["on"].mean() * (on - off)
    np.testing.assert_allclose(fit.averaged("on").premium(quotes)["estimate"], expected)
    np.testing.assert_allclose(fit.averaged("on").tariff().price(quotes), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.at({"year": 2027}), "Did you mean 'Year'"),
        (lambda fit: fit.at({"Year": [2026, 2027]}), "one value"),
        (lambda fit: fit.at({"Zone": "Z"}), "Zone"),
        (lambda fit: fit.at({"Year": "soon"}), "Year"),
        (lambda fit: fit.at({"Year": 2027}).averaged("Year"), "Unknown rating factor"),
        (lambda fit: fit.at({"HasTheft": True}), "which policies cover"),
        (lambda fit: fit.at({"Age": 30}).premium(renewals(), claim_limit="Age"), "or a limit too"),
        (lambda fit: fit.averaged([]), "at least one"),
        (lambda fit: fit.averaged("Zone", renewals().drop(columns="Zone")), "no column 'Zone'"),
        (lambda fit: fit.averaged("Zone", renewals().assign(Years=0)), "no exposure"),
    ],
)
def test_what_is_refused(call, message):
    with pytest.raises((bm.ModelError, bm.DataError), match=message):
        call(fitted())
