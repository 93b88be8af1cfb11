import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesmoe as bm
from tests.books import covariates, one_class


def test_a_book_of_poissons_is_poisson():
    fit, rows = one_class(bm.Poisson(), {"mean": 0.3}, 50_000)
    found = fit.portfolio(rows).quantile(0.995).loc["total"]
    assert found["estimate"] == stats.poisson.ppf(0.995, 15_000)
    assert found["error"] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("policies", [1, 40, 30_000])
def test_a_book_of_gammas_is_within_its_stated_error(policies):
    """Shapes differ by row, at one rate, so the total is gamma too."""
    rows = pd.DataFrame({"x": np.linspace(0, 1, policies)})
    params = {"mean": {"Intercept": np.log(100), "x": 1}, "shape": {"Intercept": 0, "x": 1}}
    fit = bm.MixtureOfExperts({"y": bm.Gamma("x", "x")}).with_params([{"y": params}], rows)
    exact = stats.gamma(np.exp(rows["x"]).sum(), scale=100)
    book = fit.portfolio(rows)
    var = exact.ppf(0.99)
    cte = exact.mean() * stats.gamma.sf(var, exact.args[0] + 1, scale=100) / 0.01
    for found, expected in ((book.quantile(0.99), var), (book.cte(0.99), cte)):
        estimate, error = found.loc["total", ["estimate", "error"]]
        assert abs(estimate - expected) <= 3 * error <= 0.015 * expected
    assert book.std().iloc[0, 0] == pytest.approx(exact.std())


@pytest.mark.slow
def test_parameter_risk_against_simulation(motor, motor_posterior):
    rows = motor.head(1500)
    rng = np.random.default_rng(0)
    draws = motor_posterior.idata.posterior.to_dataset().stack(sample=("chain", "draw"))
    design = np.column_stack(
        [np.ones(len(rows)), rows["age"], rows["region"] == "north", rows["region"] == "south"]
    )
    totals = []
    for draw in range(draws.sizes["sample"]):
        gate, zero, mu, sigma = (draws[name].to_numpy()[..., draw] for name in draws)
        classes = (rng.logistic(size=(40, len(rows))) > design @ gate[0]).astype(int)
        amounts = rng.lognormal(mu[classes], sigma[classes])
        has_claim = rng.random(classes.shape) > zero[classes]
        totals += list((amounts * has_claim).sum(1))
    book = motor_posterior.portfolio(rows, by="region")
    assert list(book.mean().index) == ["east", "north", "south", "total"]
    assert book.mean()["estimate"][:3].sum() == pytest.approx(
        motor_posterior.premium(rows)["estimate"].sum()
    )
    assert book.std().loc["total", "estimate"] == pytest.approx(np.std(totals), rel=0.02)
    var = book.quantile(0.99).loc["total"]
    assert var["estimate"] == pytest.approx(np.quantile(totals, 0.99), rel=0.005)
    assert var["parameter"] > 3 * var["error"]


def test_allocations_are_the_books_premium_by_each_policys_share():
    rows = pd.DataFrame({"years": [1.0, 3.0, 16.0]})
    model = bm.LRMoE({"n": bm.Response(bm.Poisson(0.5), "years")})
    book = model.with_params([{}], rows).portfolio(rows)
    for principle, total in {
        "expected_value": 11,
        "variance": 10 + 0.1 * 10,
        "standard_deviation": 10 + 0.1 * 10**0.5,
        "value_at_risk": 1.1 * stats.poisson.ppf(0.99, 10),
    }.items():
        np.testing.assert_allclose(
            book.allocate(principle, 0.1)["estimate"], total * rows["years"] / 20
        )


def test_skewed_exposures_give_the_poisson_total():
    rows = pd.DataFrame({"years": np.random.default_rng(1).lognormal(0, 2.5, 2000)})
    fit = bm.LRMoE({"n": bm.Response(bm.Poisson(0.05), "years")}).with_params([{}], rows)
    found = pickle.loads(pickle.dumps(fit.portfolio(rows))).quantile(0.99).iloc[0]
    exact = stats.poisson.ppf(0.99, 0.05 * rows["years"].sum())
    assert abs(found["estimate"] - exact) <= 1 + found["error"]
    assert found["error"] <= 3


@pytest.mark.parametrize("dominant", [1, 300])
def test_pareto_sums_insured_agree_with_a_simulation(dominant):
    rng = np.random.default_rng(2)
    insured = (1 + rng.pareto(1.3, 400)) * np.r_[dominant, np.ones(399)]
    rows = pd.DataFrame({"insured": insured})
    model = bm.MixtureOfExperts(
        {"y": bm.ZeroInflated(bm.Gamma("offset(log(insured))", 2.0), zero=0.9)}
    )
    book = model.with_params([{"y": {"mean": {"Intercept": 0.0}}}], rows).portfolio(rows)
    totals = np.zeros(400_000)
    for size in insured:
        hit = rng.choice(len(totals), rng.binomial(len(totals), 0.1), replace=False)
        totals[hit] += rng.gamma(2, size / 2, len(hit))
    quantile = np.quantile(totals, 0.99)
    for found, expected in (
        (book.quantile(0.99), quantile),
        (book.cte(0.99), totals[totals > quantile].mean()),
    ):
        assert found["estimate"].iloc[0] == pytest.approx(expected, rel=0.015)
        assert found["error"].iloc[0] < 0.01 * expected


def test_weights_count_policies():
    table = pd.DataFrame({"n": [0, 1, 2], "w": [9e6, 9e5, 1e5]})
    fit = bm.LRMoE({"n": bm.Poisson()}).fit(table, "w")
    assert fit.portfolio(table).quantile(0.9).iloc[0, 0] == pytest.approx(
        stats.poisson.ppf(0.9, 1.1e6), abs=20
    )
    assert fit.count_table()["observed"].tolist() == [9e6, 9e5, 1e5]


def test_a_large_book_with_exposure_and_an_aggregate():
    rows = covariates(20_000)
    model = bm.LRMoE({"n": bm.Response(bm.Poisson(0.2), "years"), "y": bm.Exponential(100)})
    book = model.with_params([{}], rows).portfolio(rows, bm.Aggregate("n", "y"))
    counts = np.arange(1500, 3500)
    found = book.quantile(0.995).iloc[0, 0]
    reached = stats.poisson.pmf(counts, 0.2 * rows["years"].sum()) @ stats.gamma.cdf(
        found, counts, scale=100
    )
    assert reached == pytest.approx(0.995, abs=3e-4)


def test_normal_losses_are_simulated():
    fit, rows = one_class(bm.Normal(), {"mu": -1, "sigma": 2}, 25)
    assert fit.portfolio(rows).quantile(0.95).iloc[0, 0] == pytest.approx(
        stats.norm.ppf(0.95, -25, 10), abs=0.15
    )
