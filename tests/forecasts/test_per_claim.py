"""Responses that belong to a claim, layers on each claim, splicing, and the Tweedie."""

import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import bayesmoe as bm
from tests.books import one_class

TOTAL, ROW = bm.Aggregate("n", "y"), pd.DataFrame(index=[0])


def test_a_claims_size_weighs_classes_by_their_claims():
    rng = np.random.default_rng(0)
    risky = rng.random(8000) < 0.2
    data = pd.DataFrame(
        {"n": rng.poisson(np.where(risky, 0.8, 0.05)), "y": rng.lognormal(5 + 3 * risky, 0.5)}
    )
    mean = np.average(data["y"], weights=data["n"])
    for empty, response in (
        (np.nan, bm.LogNormal()),
        (0, bm.Response(bm.LogNormal(), per_claim="n")),
    ):
        rows = data.assign(y=data["y"].where(data["n"] > 0, empty))
        fit = bm.LRMoE({"n": bm.Poisson(), "y": response}, classes=2).fit(rows, seed=0)
        assert fit.premium(ROW, "y").iloc[0, 0] == pytest.approx(mean, rel=0.03)
        assert fit.missing["y"] == 0 and abs(fit.residuals(response="y").mean()) < 0.05
    assert bm.score(fit, rows)["balance"] == pytest.approx(1, abs=0.03)
    drawn = fit.simulate(rows, seed=0)
    assert drawn["y"].isna().equals(drawn["n"] == 0)


def test_zeros_that_mean_no_claim_are_not_counted_twice():
    rng = np.random.default_rng(0)
    n = rng.poisson(0.2, 4000)
    data = pd.DataFrame({"n": n, "y": rng.gamma(2.0 * n, 500) / np.maximum(n, 1)})
    for averaged in (None, "n"):
        fit = bm.LRMoE(
            {"n": bm.Poisson(), "y": bm.Response(bm.ZeroInflated(bm.Gamma()), averaged=averaged)}
        ).fit(data)
        assert fit.premium(ROW, TOTAL).iloc[0, 0] == pytest.approx((n * data["y"]).mean(), rel=0.02)


def test_a_mean_of_lognormal_claims_keeps_their_mean():
    rows = pd.DataFrame({"n": [1, 4]})
    one_claim = stats.lognorm(1, scale=np.e)
    geometric_mean = stats.lognorm(1 / 2, scale=np.e)
    for convention, mean, variance in (
        (None, one_claim.mean(), one_claim.var() / 4),
        ("papers", geometric_mean.mean(), geometric_mean.var()),
    ):
        model = bm.LRMoE(
            {"y": bm.Response(bm.LogNormal(1, 1), averaged="n", convention=convention)}
        )
        loss = model.with_params([{}], rows).predict(rows)
        np.testing.assert_allclose(loss.mean()["estimate"], [one_claim.mean(), mean])
        np.testing.assert_allclose(loss.variance()["estimate"], [one_claim.var(), variance])


def test_a_size_regressed_on_the_count_is_forecast_over_the_new_count():
    rows, k = pd.DataFrame({"n": [0, 4]}), np.arange(60)
    model = bm.MixtureOfExperts(
        {"n": bm.Poisson(1.0), "y": bm.Response(bm.Gamma("n", 2.0), per_claim="n")}
    )
    fit = model.with_params([{"y": {"mean": {"Intercept": 0.0, "n": 0.3}}}], rows)
    chances, sizes = stats.poisson.pmf(k, 1), np.exp(0.3 * k)
    for quotes in (rows, ROW):
        np.testing.assert_allclose(fit.premium(quotes, TOTAL)["estimate"], chances @ (k * sizes))
    beyond = chances[1:] @ stats.gamma.sf(3, 2 * k[1:], scale=sizes[1:] / 2)
    assert 1 - fit.predict(ROW, TOTAL).cdf(3).iloc[0, 0] == pytest.approx(beyond, rel=1e-3)
    covariance = np.cov(k[1:], sizes[1:], aweights=chances[1:], bias=True)[0, 1]
    assert fit.dependence(ROW, measure="covariance").iloc[0, 0] == pytest.approx(covariance)


def test_reported_claims_give_the_ground_up_total():
    size = bm.Response(bm.Exponential(100), per_claim="n", truncated=(50, None))
    fit = bm.LRMoE({"n": bm.Poisson(2.0), "y": size}).with_params([{}], ROW)
    assert fit.premium(ROW, TOTAL).iloc[0, 0] == pytest.approx(200 * np.exp(0.5))
    assert fit.premium(ROW, TOTAL, claim_deductible=50).iloc[0, 0] == pytest.approx(200)


def test_layers_on_each_claim_and_on_the_total_agree_with_a_simulation():
    rng, quotes = np.random.default_rng(0), pd.DataFrame({"d": [0, 300.0], "cap": [np.inf, 2000]})
    fit = bm.LRMoE({"n": bm.NegativeBinomial(2.0, 1.5), "y": bm.LogNormal(6, 1)}).with_params(
        [{}], quotes
    )
    owner = np.repeat(np.arange(10**6), rng.negative_binomial(1.5, 1.5 / 3.5, 10**6))
    sizes = rng.lognormal(6, 1, len(owner))
    totals = np.array(
        [np.bincount(owner, np.clip(sizes - d, 0, cap), 10**6) for d, cap in quotes.to_numpy()]
    )
    terms = {"claim_deductible": "d", "claim_limit": "cap"}
    loss = fit.predict(quotes, TOTAL, **terms)
    for found, expected in (
        (loss.mean(), totals.mean(1)),
        (loss.std(), totals.std(1)),
        (loss.quantile(0.95), np.quantile(totals, 0.95, axis=1)),
        (loss.premium(deductible=500, limit=3000), np.clip(totals - 500, 0, 3000).mean(1)),
    ):
        np.testing.assert_allclose(found["estimate"], expected, rtol=0.008)
    book = fit.portfolio(quotes, TOTAL, **terms).quantile(0.9).iloc[0, 0]
    assert book == pytest.approx(
        np.quantile(totals[0] + rng.permutation(totals[1]), 0.9), rel=0.008
    )
    with pytest.raises(bm.ModelError, match="Aggregate"):
        fit.premium(quotes, "y", claim_limit=5)


def test_an_infinite_tail_still_prices_limited_layers():
    model = bm.LRMoE({"y": bm.Spliced(bm.LogNormal(5, 1), bm.Lomax(0.8, 900), 1000)})
    fit, body = (
        model.with_params([{"gate": {"Intercept": np.log(9)}}, {}], ROW),
        stats.lognorm(1, scale=np.exp(5)),
    )

    def above(y):
        return 0.9 * max(0, 1 - body.cdf(y) / body.cdf(1000)) + 0.1 * stats.lomax.sf(
            y - 1000, 0.8, scale=900
        )

    assert fit.premium(ROW).iloc[0, 0] == np.inf
    assert fit.premium(ROW, deductible=200, limit=5000).iloc[0, 0] == pytest.approx(
        integrate.quad(above, 200, 5200, points=[1000])[0]
    )


def test_the_tail_score_is_the_density_beyond_the_threshold():
    data = pd.DataFrame({"y": np.random.default_rng(0).gamma(2, 50, 300)})
    beyond, truth = data["y"][data["y"] > 150], stats.gamma(2, scale=50)
    found = bm.score(one_class(bm.Gamma(100, 2))[0], data, threshold=150)["tail_log_score"]
    assert found == pytest.approx(truth.logpdf(beyond).mean() - truth.logsf(150))


@pytest.mark.parametrize("power", [1.02, 1.5, 1.95])
@pytest.mark.parametrize(
    ("mean", "dispersion", "y"), [(300, 90, 0.2), (300, 90, 9000), (5, 0.02, 5.3)]
)
def test_the_tweedie_density_is_its_series(power, mean, dispersion, y):
    with mpmath.workdps(40):
        p = mpmath.mpf(power)
        claims, shape, scale = (
            mean ** (2 - p) / (dispersion * (2 - p)),
            (2 - p) / (p - 1),
            dispersion * (p - 1) * mean ** (p - 1),
        )
        logs = [
            j * mpmath.log(claims)
            + j * shape * mpmath.log(y / scale)
            - mpmath.loggamma(j + 1)
            - mpmath.loggamma(j * shape)
            for j in range(1, 1800)
        ]
        expected = (
            mpmath.log(mpmath.fsum(map(mpmath.exp, logs))) - claims - y / scale - mpmath.log(y)
        )
    assert bm.Tweedie(mean, dispersion, power).evaluate("log_exactly", y) == pytest.approx(
        float(expected), abs=1e-8
    )


def test_a_tweedies_power_is_estimated_under_exposure():
    rng = np.random.default_rng(0)
    years = rng.choice([0.1, 1.0], 6000)
    data = pd.DataFrame({"years": years, "y": rng.gamma(3.0 * rng.poisson(0.6 * years), 200)})
    found = (
        bm.LRMoE({"y": bm.Response(bm.Tweedie(), "years")}).fit(data, method="mle").params[0]["y"]
    )
    assert found["power"] == pytest.approx(1.25, abs=0.015)
    assert found["mean"] == pytest.approx(data["y"].sum() / years.sum(), rel=1e-4)


def test_flat_rates_share_a_class_and_too_few_classes_are_named(recwarn):
    rng = np.random.default_rng(0)
    flat = np.repeat([1130.0, 1170.0, 1200.0], 1500)
    rest = rng.lognormal([5, 7.5], [1.2, 0.4], (3000, 2)).ravel()
    data = pd.DataFrame({"y": np.r_[flat, rest, 20_000 + rng.exponential(9000, 60)]})
    spliced = {"y": bm.Spliced(bm.LogNormal(), bm.Lomax(), 20_000)}
    fit = bm.LRMoE(spliced, classes=4).fit(data, seed=0)
    assert not [warning for warning in recwarn if "capped" in str(warning.message)]
    assert sum(of_class["y"].get("sigma", 1) < 0.1 for of_class in fit.params) == 1
    expected = fit.premium(ROW, limit=5000).iloc[0, 0]
    assert expected == pytest.approx(data["y"].clip(upper=5000).mean(), rel=0.01)
    with pytest.warns(bm.DataWarning, match="capped at 20,000, the fit expects 1.[1-9]"):
        bm.LRMoE(spliced, classes=2).fit(data, seed=0)
