"""Right values where two features are used together."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from scipy import stats

import bayesmoe as bm
from tests.books import covariates, one_class, quietly

ROW = pd.DataFrame(index=[0])


def test_a_signed_premium_depends_on_its_row_alone():
    rows = pd.DataFrame({"d": [0, 1.0]})
    found = one_class(bm.Normal(0, 1))[0].premium(rows, deductible="d")["estimate"]
    np.testing.assert_allclose(found, [0, stats.norm.pdf(1) - stats.norm.sf(1)], atol=1e-12)


@pytest.mark.parametrize("expert", [bm.ZeroModified(bm.Poisson()), bm.ZeroInflated(bm.Gamma())])
@pytest.mark.parametrize("unit", [1, 365, 1 / 52])
def test_exposure_reaches_the_chance_of_no_claim_in_any_unit(expert, unit):
    rng = np.random.default_rng(0)
    years = rng.choice([0.1, 1.0], 5000)
    counts = rng.poisson(0.3 * years)
    amounts = (counts > 0) * rng.gamma(2, 1, 5000)
    data = pd.DataFrame({"t": years * unit, "y": counts if expert.discrete else amounts})
    loss = bm.LRMoE({"y": bm.Response(expert, "t")}).fit(data).predict(ROW, exposure=unit / 365)
    assert 1 - loss.cdf(0).iloc[0, 0] == pytest.approx(0.3 / 365, rel=0.06)


def test_money_is_free_of_units_without_an_intercept():
    data = covariates(60).assign(y=np.random.default_rng(0).lognormal(8, 0.7, 60))
    fits = [
        bm.MixtureOfExperts({"y": bm.LogNormal("0 + region")}).fit(data.assign(y=data["y"] * unit))
        for unit in (1, 100)
    ]
    np.testing.assert_allclose(100 * fits[0].premium(data), fits[1].premium(data), rtol=1e-4)


def test_a_fixed_correlation_is_the_correlation():
    unit = {f"{name}{k}": value for name, value in (("mu", 0), ("sigma", 1)) for k in (1, 2, 3)}
    model = bm.LRMoE(
        {("a", "b", "c"): bm.MultivariateNormal(**unit, rho1_2=0.7, rho1_3=0.6, rho2_3=0.1)}
    )
    normal = stats.multivariate_normal(cov=[[1, 0.7, 0.6], [0.7, 1, 0.1], [0.6, 0.1, 1]])
    fit = model.with_params([{}], pd.DataFrame({"a": [1], "b": 0.5, "c": -1}))
    assert fit.loglik == pytest.approx(normal.logpdf([1, 0.5, -1]))


@pytest.mark.slow
def test_a_joint_history_is_given_by_its_label():
    row = pd.DataFrame({"u": [20.0], "v": [25.0]})
    pair = ("u", "v")
    params = [{pair: {"alpha1": 1, "alpha2": 1, "alpha3": 1, "beta": beta}} for beta in (1, 0.1)]
    fit = bm.BivariateGammaMoE(pair, "CCC", 2).with_params(params, row)
    assert fit.premium(row, "u", given=["u,v"]).iloc[0, 0] == pytest.approx(20, rel=1e-4)


def test_a_missing_history_of_a_truncated_response_says_nothing():
    row = pd.DataFrame({"y": [np.nan]})
    response = bm.Response([bm.Exponential(1), bm.Exponential(99)], truncated=(10, None))
    fit = bm.LRMoE({"y": response}).with_params([{}, {}], row)
    assert fit.premium(row, given=["y"]).iloc[0, 0] == pytest.approx(50)


def test_each_class_reads_its_own_trials():
    row = pd.DataFrame({"a": [2], "b": [10], "y": [1]})
    fit = bm.LRMoE({"y": [bm.Binomial("a", 0.5), bm.Binomial("b", 0.5)]}).with_params([{}, {}], row)
    assert fit.premium(row).iloc[0, 0] == 3
    assert np.exp(fit.loglik) == pytest.approx(stats.binom.pmf(1, [2, 10], 0.5).mean())


def test_an_experts_formula_may_use_composite_operations():
    class Logistic(bm.AmountExpert):
        scale = bm.Parameter()

        def log_sf(self, y):
            return -pt.logaddexp(0.0, pt.log(y / self.scale))

        def log_density(self, y):
            return 2 * self.log_sf(y) - pt.log(self.scale)

    y = np.array([1.0, 30, 900])
    np.testing.assert_allclose(
        Logistic(20).evaluate("log_exactly", y), stats.fisk(1, scale=20).logpdf(y)
    )


def test_rows_without_exposure_change_nothing():
    data = covariates(500).assign(n=np.random.default_rng(0).poisson(0.5, 500))
    padded = pd.concat([data, data.head(200).assign(years=0.0, n=0)])
    model = bm.MixtureOfExperts({"n": bm.Response(bm.Poisson("x"), "years")})
    plain = model.fit(data)
    fit = model.fit(padded)
    assert fit.bic == pytest.approx(plain.bic)
    assert "200 more rows have no exposure" in str(fit)
    assert "missing" not in str(fit)
    pd.testing.assert_series_equal(bm.score(fit, padded), bm.score(plain, data), rtol=1e-6)


def test_gini_ranks_by_rate_and_cumulates_exposure():
    # Ranked by rate, the second row comes first, with a third of the exposure and no loss.
    assert bm.gini([1, 0], [4, 1], exposure=[2, 1]) == pytest.approx(1 / 3)
    assert bm.gini([1, 0], [4, 2], exposure=[2, 1]) == 0


def test_stacking_matches_rows_by_what_they_hold_and_warns_of_influence():
    data = pd.DataFrame({"y": np.random.default_rng(0).lognormal(0, 1, 400)})

    def drawn(expert, rows):
        return quietly(bm.LRMoE({"y": expert}).fit(rows).sample, 100, method="laplace", seed=0)

    first = drawn(bm.LogNormal(), data)
    sorted_data = data.sort_values("y", ignore_index=True)
    same_order = bm.compare([first, drawn(bm.Weibull(), data)])
    other_order = bm.compare([first, drawn(bm.Weibull(), sorted_data)])
    np.testing.assert_allclose(same_order["dse"], other_order["dse"], rtol=1e-3)
    data.loc[0, "y"] = 1e9
    with pytest.warns(UserWarning, match=r"Pareto k is above.*row 0"):
        bm.stack([drawn(bm.Exponential(), data), drawn(bm.Exponential(), data)])


def test_bad_quotes_get_a_reason_and_the_rest_a_price(motor, motor_fit):
    quotes = (
        motor.head(5)
        .assign(
            age=[30, np.nan, 30, 30, "old"],
            region=["east", "east", "west", "east", None],
            d=[0, 0, 0, -1, 0],
        )
        .set_axis([7] * 5)
    )
    with pytest.raises(bm.DataError, match=r"(?s)age has text.*region has a level"):
        motor_fit.premium(quotes)
    with pytest.warns(bm.DataWarning, match="4 of 5 rows have no price"):
        found = motor_fit.premium(quotes, deductible="d", on_error="skip")
    np.testing.assert_allclose(
        found["estimate"], [motor_fit.premium(quotes[:1]).iloc[0, 0], *[np.nan] * 4]
    )
    first_words = [reason.split(" ")[0] for reason in found["reason"]]
    assert first_words == ["", "age", "region", "`deductible`", "age"]
    with pytest.raises(bm.DataError, match="repeated labels"):
        motor_fit.premium(motor.head(2), limit=quotes["d"])
    with pytest.raises(bm.DataError, match="age is far outside the fitted range of 18 to 79"):
        motor_fit.premium(motor.head(1).assign(age=1980))
