import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import bayesmoe as bm
from tests.books import family_book, one_class, quietly
from tests.studies import csv, french, french_model, french_published_params


def published_measure(loss, name):
    """The measure that a column such as `mean`, `cte_99` or `limited_mean_1000` names."""
    if not name[-1].isdigit():
        return getattr(loss, name)()
    measure, _, number = name.rpartition("_")
    is_percentage = measure in ("quantile", "cte")
    return getattr(loss, measure)(float(number) / 100 if is_percentage else float(number))


def test_the_published_french_measures():
    data = french()
    fit = french_model().with_params(french_published_params(), data.drop(columns="ClaimAmount"))
    for row in csv("french_published_measures", "reference").to_dict("records"):
        given = ["ClaimAmount"] if row.pop("given_claim") else []
        loss = fit.predict(data.loc[[row.pop("row")]], given=given)
        for name, expected in row.items():
            found = published_measure(loss, name).iloc[0, 0]
            assert found == pytest.approx(expected, rel=1e-6), name


def test_a_mixture_of_unlike_experts():
    row = pd.DataFrame(index=["a"])
    model = bm.LRMoE({"y": [bm.ZeroInflated(bm.Gamma(10, 2), zero=0.5), bm.Weibull(1.5, 80)]})
    fit = model.with_params([{"gate": {"Intercept": np.log(4)}}, {}], row)
    parts = ((0.4, stats.gamma(2, scale=5)), (0.2, stats.weibull_min(1.5, scale=80)))

    def cdf(y):
        return 0.4 + sum(weight * part.cdf(y) for weight, part in parts)

    quantile = optimize.brentq(lambda y: cdf(y) - 0.95, 1, 1e3)
    mean = sum(weight * part.moment(1) for weight, part in parts)
    square = sum(weight * part.moment(2) for weight, part in parts)
    cte = sum(weight * part.expect(lambda y: y, lb=quantile) for weight, part in parts) / 0.05
    expected = {
        ("expected_value", 0.2): 1.2 * mean,
        ("variance", 0.01): mean + 0.01 * (square - mean**2),
        ("standard_deviation", 0.5): mean + 0.5 * np.sqrt(square - mean**2),
        ("value_at_risk", 0): quantile,
        ("cte", 0): cte,
    }
    for (principle, loading), value in expected.items():
        assert fit.premium(row, None, principle, loading, level=0.95).iloc[0, 0] == pytest.approx(
            value, rel=1e-7
        )
    loss = fit.predict(row)
    assert loss.quantile(0.4).iloc[0, 0] == 0
    assert loss.cte(0.3).iloc[0, 0] == pytest.approx(mean / 0.7)
    layered = fit.premium(row, principle="cte", deductible=10, limit=quantile - 10, level=0.95)
    assert layered.iloc[0, 0] == pytest.approx(quantile - 10)


def test_intervals_summarise_the_draws(motor, motor_posterior):
    rows = motor.iloc[[5, 2, 5, 9]].set_axis(["d", "a", "d", "b"])
    loss = motor_posterior.predict(rows)
    table = loss.stop_loss(300, interval=0.8)
    draws = loss.stop_loss(300, draws=True)
    assert list(table.index) == ["d", "a", "d", "b"]
    assert draws.sizes == {"chain": 2, "draw": 250, "row": 4}
    flat = draws.to_numpy().reshape(-1, 4)
    np.testing.assert_allclose(table.T, [flat.mean(0), *np.quantile(flat, [0.1, 0.9], axis=0)])
    np.testing.assert_allclose(loss.limited_mean(np.inf), loss.mean())
    np.testing.assert_allclose(
        loss.limited_mean(300)["estimate"] + table["estimate"], loss.mean()["estimate"]
    )


def test_the_predictive_distribution_holds_parameter_risk(motor, motor_posterior):
    by_draw = motor_posterior.predict(motor.head(2))
    pooled = motor_posterior.predict(motor.head(2), predictive=True)
    spread = by_draw.mean(draws=True).var(("chain", "draw"))
    np.testing.assert_allclose(
        pooled.variance()["estimate"], by_draw.variance()["estimate"] + spread.values
    )
    np.testing.assert_allclose(by_draw.cdf(pooled.quantile(0.99)["estimate"])["estimate"], 0.99)


def test_a_deductible_per_row(motor, motor_fit):
    rows = motor.head(3).assign(excess=[0, 100, 500])
    expected = [
        motor_fit.premium(rows.iloc[[position]], deductible=excess).iloc[0, 0]
        for position, excess in enumerate(rows["excess"])
    ]
    np.testing.assert_allclose(motor_fit.premium(rows, deductible="excess")["estimate"], expected)


def test_a_history_and_a_new_period():
    model = bm.LRMoE({"n": bm.Response(bm.Poisson(), "years")}, classes=2)
    row = pd.DataFrame({"n": [3], "years": 2.0})
    fit = model.with_params([{"n": {"mean": 0.2}}, {"n": {"mean": 1.0}}], row)
    shares = stats.poisson.pmf(3, [0.4, 2.0])
    expected = 0.5 * shares @ [0.2, 1.0] / shares.sum()
    assert fit.premium(row, given=["n"], exposure=0.5).iloc[0, 0] == pytest.approx(expected)


def test_the_share_of_infinite_draws_is_reported():
    data = pd.DataFrame({"y": stats.lomax.rvs(1.1, size=300, random_state=0)})
    posterior = quietly(bm.LRMoE({"y": bm.Lomax()}).fit(data).sample, method="laplace", seed=0)
    with pytest.warns(UserWarning, match=r"infinite in up to \d+\.\d+% of the draws"):
        found = posterior.premium(data.head(1)).iloc[0]
    assert found["estimate"] == np.inf
    assert np.isfinite(found["lower"])


@pytest.mark.parametrize(
    ("family", "response"),
    [("erlang", ["a", "b"]), ("bivariate", ["u", "v"]), ("generalised", ["n", "cost"])],
)
def test_sums_agree_with_simulation(family, response):
    truth, data = family_book(family, 50)
    totals = truth.simulate(data.iloc[[0] * 300_000], seed=0)[response].sum(axis=1).to_numpy()
    assert_agrees(truth.predict(data.head(3), response), totals)


def test_an_aggregate_agrees_with_simulation():
    row = pd.DataFrame(index=[0])
    rng = np.random.default_rng(0)
    model = bm.LRMoE(
        {"n": [bm.Poisson(0.5), bm.Poisson(4)], "y": [bm.Gamma(50, 2), bm.Gamma(200, 0.8)]}
    )
    second = rng.random(300_000) < 0.5
    counts = rng.poisson(np.where(second, 4, 0.5))
    totals = rng.gamma(counts * np.where(second, 0.8, 2), np.where(second, 250, 25))
    loss = model.with_params([{}, {}], row).predict(row, bm.Aggregate("n", "y"))
    assert_agrees(loss, totals)
    assert loss.cdf(0).iloc[0, 0] == pytest.approx(np.mean(np.exp([-0.5, -4])))


def assert_agrees(loss, totals):
    """The first row's measures are near those of the simulated totals."""
    cut = totals.mean()
    tail = np.sort(totals)[-len(totals) // 20 :]
    pairs = [
        (loss.mean(), cut),
        (loss.variance(), totals.var()),
        (loss.cdf(cut), np.mean(totals <= cut)),
        (loss.quantile(0.95), tail[0]),
        (loss.cte(0.95), tail.mean()),
        (loss.stop_loss(cut), np.maximum(totals - cut, 0).mean()),
    ]
    assert [found.iloc[0, 0] for found, _ in pairs] == pytest.approx(
        [value for _, value in pairs], rel=0.015
    )
    assert loss.skewness().iloc[0, 0] == pytest.approx(stats.skew(totals), abs=0.05)
    assert loss.kurtosis().iloc[0, 0] == pytest.approx(stats.kurtosis(totals), abs=0.3)


def test_no_rows_in_gives_no_rows_out(motor, motor_posterior):
    none = motor.head(0)
    assert motor_posterior.premium(none).shape == (0, 3)
    assert motor_posterior.class_probabilities(none).shape == (0, 2)
    assert motor_posterior.log_density(none).empty
    assert motor_posterior.simulate(none).empty
    assert motor_posterior.predict(none).quantile(0.9, draws=True).shape == (2, 250, 0)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit, rows: fit.predict(rows).quantile(1), "between 0 and 1"),
        (lambda fit, rows: fit.premium(rows, deductible=-1), "deductible"),
        (lambda fit, rows: fit.premium(rows, limit=-1), "limit"),
        (lambda fit, rows: fit.premium(rows, "amuont"), "Choose from: amount"),
        (lambda fit, rows: fit.premium(rows, principle="fair"), "pure, expected_value"),
        (lambda fit, rows: fit.premium(rows, loading=0.1), "no loading"),
        (lambda fit, rows: fit.premium(rows, exposure=2), "fitted with one"),
        (
            lambda fit, rows: fit.premium(rows.assign(region="west")),
            r"never saw, 'west', in 3 rows",
        ),
        (lambda fit, rows: fit.premium(rows.assign(amount=-5), given="amount"), "amount is -5"),
    ],
)
def test_bad_requests(ask, message, motor, motor_fit):
    with pytest.raises((bm.DataError, bm.ModelError), match=message):
        ask(motor_fit, motor.head(3))


def test_an_impossible_history():
    fit, _ = one_class(bm.ZeroInflated(bm.Gamma()), {"zero": 0.0, "mean": 1, "shape": 1})
    with pytest.raises(bm.DataError, match=r"probability 0.*first: row 1"):
        fit.premium(pd.DataFrame({"y": [1.0, 0.0]}), given="y")
