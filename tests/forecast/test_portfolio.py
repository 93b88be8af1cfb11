import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesmoe as bm
from tests.books import covariates, family_book, one_class


def test_a_book_of_poissons_is_poisson():
    fit, rows = one_class(bm.Poisson(), {"mean": 0.3}, 50_000)
    found = fit.portfolio(rows).quantile(0.995).loc["total"]
    assert (found["estimate"], found["error"]) == (
        stats.poisson.ppf(0.995, 15_000),
        pytest.approx(0, abs=1e-6),
    )


@pytest.mark.parametrize("policies", [1, 40, 30_000])
def test_a_book_of_gammas_is_within_its_stated_error(policies):
    """Shapes differ by row, at one rate, so the total is gamma too."""
    rows = pd.DataFrame({"x": np.linspace(0, 1, policies)})
    params = {"mean": {"Intercept": np.log(100), "x": 1}, "shape": {"Intercept": 0, "x": 1}}
    fit = bm.MixtureOfExperts({"y": bm.Gamma("x", "x")}).with_params([{"y": params}], rows)
    exact, book = stats.gamma(np.exp(rows["x"]).sum(), scale=100), fit.portfolio(rows)
    var = exact.ppf(0.99)
    cte = exact.mean() * stats.gamma.sf(var, exact.args[0] + 1, scale=100) / 0.01
    for found, expected in ((book.quantile(0.99), var), (book.cte(0.99), cte)):
        estimate, error = found.loc["total", ["estimate", "error"]]
        assert abs(estimate - expected) <= 3 * error <= 0.015 * expected
    assert book.std().iloc[0, 0] == pytest.approx(exact.std())


def test_parameter_risk_against_simulation(motor, motor_posterior):
    rows, rng = motor.head(1500), np.random.default_rng(0)
    draws = motor_posterior.idata.posterior.to_dataset().stack(sample=("chain", "draw"))
    design = np.column_stack(
        [np.ones(len(rows)), rows["age"], rows["region"] == "north", rows["region"] == "south"]
    )
    totals = []
    for k in range(draws.sizes["sample"]):
        gate, zero, mu, sigma = (draws[name].to_numpy()[..., k] for name in draws)
        j = (rng.logistic(size=(40, len(rows))) > design @ gate[0]).astype(int)
        totals += list((rng.lognormal(mu[j], sigma[j]) * (rng.random(j.shape) > zero[j])).sum(1))
    book = motor_posterior.portfolio(rows, by="region")
    assert list(book.mean().index) == ["east", "north", "south", "total"]
    assert book.mean()["estimate"][:3].sum() == pytest.approx(
        motor_posterior.premium(rows)["estimate"].sum()
    )
    assert book.std().loc["total", "estimate"] == pytest.approx(np.std(totals), rel=0.02)
    var = book.quantile(0.99).loc["total"]
    assert var["estimate"] == pytest.approx(np.quantile(totals, 0.99), rel=0.005)
    assert var["parameter"] > 3 * var["error"]


@pytest.mark.parametrize(
    "principle", ["expected_value", "standard_deviation", "value_at_risk", "cte"]
)
def test_allocations_add_up(principle, motor, motor_fit):
    book = motor_fit.portfolio(motor)
    shares = book.allocate(principle, 0.1)["estimate"]
    assert shares.sum() == pytest.approx(book.premium(principle, 0.1))
    assert shares.sum() > book.premium()
    assert np.ptp(shares / motor_fit.premium(motor)["estimate"]) < 1e-9


def test_a_large_book_with_exposure_and_an_aggregate():
    rows = covariates(20_000)
    model = bm.LRMoE({"n": bm.Response(bm.Poisson(0.2), "years"), "y": bm.Exponential(100)})
    book = model.with_params([{}], rows).portfolio(rows, bm.Aggregate("n", "y"))
    counts, found = np.arange(1500, 3500), book.quantile(0.995).iloc[0, 0]
    reached = stats.poisson.pmf(counts, 0.2 * rows["years"].sum()) @ stats.gamma.cdf(
        found, counts, scale=100
    )
    assert reached == pytest.approx(0.995, abs=3e-4)


def test_normal_losses_are_simulated():
    fit, rows = one_class(bm.Normal(), {"mu": -1, "sigma": 2}, 25)
    assert fit.portfolio(rows).quantile(0.95).iloc[0, 0] == pytest.approx(
        stats.norm.ppf(0.95, -25, 10), abs=0.15
    )


@pytest.mark.parametrize(
    ("family", "names"),
    [("erlang", ["a", "b"]), ("generalised", ["n", "cost"]), ("bivariate", ["u", "v"])],
)
@pytest.mark.parametrize("overall", [False, True])
def test_dependence_agrees_with_simulation(family, names, overall):
    truth, data = family_book(family, 200)
    rows = data if overall else data.head(1)
    drawn = truth.simulate(rows.sample(400_000, replace=True, random_state=1), seed=1)
    x, y = (drawn[name].to_numpy(float) for name in names)
    dx, dy = np.sign(x - np.roll(x, 1)), np.sign(y - np.roll(y, 1))
    expected = {
        "correlation": np.corrcoef(x, y)[0, 1],
        "kendall": np.mean(dx * dy),
        "spearman": 3 * np.mean(dx * np.sign(y - np.roll(y, 2))),
    }
    for measure, value in expected.items():
        assert truth.dependence(rows, names, measure, overall=overall).iloc[0, 0] == pytest.approx(
            value, abs=0.012
        )
    covariance = truth.dependence(rows, names, "covariance", overall=overall).iloc[0, 0]
    assert covariance == pytest.approx(np.cov(x, y)[0, 1], rel=0.02)
