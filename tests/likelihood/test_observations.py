"""Censoring, truncation, missing values, exposure and averaging, against SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesmoe as bm
from tests.books import covariates


def test_everything_at_once():
    model = bm.LRMoE(
        {
            "n": bm.Response(
                bm.Poisson(), exposure="years", censored="capped", truncated=(1, None)
            ),
            "y": bm.Response([bm.Gamma(), bm.LogNormal()], upper="to", truncated=("from", 90)),
        }
    )
    params = [
        {"gate": {"Intercept": np.log(3)}, "n": {"mean": 2}, "y": {"mean": 10, "shape": 2}},
        {"n": {"mean": 5}, "y": {"mu": 3, "sigma": 1}},
    ]
    data = pd.DataFrame(
        {
            "n": [2, 3, np.nan, 1],
            "capped": [False, True, False, False],
            "years": [0.5, 1, 2, 1],
            "y": [12, 20, 0, np.nan],
            "to": [12, np.inf, 8, np.nan],
            "from": [5, 0, 2, 4],
        }
    )
    top = bottom = 0
    for share, mean, y in (
        (0.75, 2, stats.gamma(2, scale=5)),
        (0.25, 5, stats.lognorm(1, scale=np.e**3)),
    ):
        n = stats.poisson(mean * data["years"])
        counts = [n.pmf(2)[0], n.sf(2)[1], n.sf(0)[2], n.pmf(1)[3]]
        amounts = [y.pdf(12), y.cdf(90) - y.cdf(20), y.cdf(8) - y.cdf(2), y.cdf(90) - y.cdf(4)]
        top += share * np.multiply(counts, amounts)
        bottom += share * n.sf(0) * (y.cdf(90) - y.cdf(data["from"]))
    fit = model.with_params(params, data)
    np.testing.assert_allclose(fit.log_density(data), np.log(top / bottom))
    assert fit.loglik == pytest.approx(np.log(top / bottom).sum())
    assert fit.missing == {"n": 1, "y": 1}
    assert "n is missing in 1 rows" in repr(fit)


def test_exposure_of_a_zero_inflated_amount():
    model = bm.LRMoE({"y": bm.Response(bm.ZeroInflated(bm.Exponential()), exposure="years")})
    data = pd.DataFrame({"y": [0, 5, 0], "years": [0.5, 2, 0]})
    fit = model.with_params([{"y": {"zero": 0.8, "mean": 10}}], data)
    np.testing.assert_allclose(
        fit.log_density(data), np.log([0.8**0.5, 0.36 * np.exp(-0.5) / 10, 1])
    )
    np.testing.assert_allclose(fit.premium(data)["estimate"], [10 * (1 - 0.8**0.5), 3.6, 0])
    np.testing.assert_allclose(fit.premium(data[["y"]])["estimate"], 2)
    np.testing.assert_allclose(fit.premium(data, exposure=2)["estimate"], 3.6)


@pytest.mark.parametrize(
    ("expert", "expected"),
    [
        (bm.Normal(1, 2), stats.norm(1, 1)),
        (bm.Gamma(3, 2), stats.gamma(8, scale=3 / 8)),
        (bm.Exponential(3), stats.gamma(4, scale=3 / 4)),
        (bm.InverseGaussian(3, 2), stats.invgauss(3 / 8, scale=8)),
    ],
)
def test_an_average_of_four_claims(expert, expected):
    data = pd.DataFrame({"y": [2.5], "claims": 4})
    fit = bm.LRMoE({"y": bm.Response(expert, averaged="claims")}).with_params([{}], data)
    assert fit.loglik == pytest.approx(expected.logpdf(2.5))
    assert fit.predict(data).variance().iloc[0, 0] == pytest.approx(expected.var())


def test_trials_from_a_column():
    data = pd.DataFrame({"y": [1, 7, 0], "m": [3, 10, 0]})
    fit = bm.LRMoE({"y": bm.Binomial("m")}).fit(data, method="mle")
    np.testing.assert_allclose(fit.premium(data)["estimate"], data["m"] * 8 / 13, rtol=1e-4)


def test_truncated_and_censored_data_give_the_ground_up_loss():
    rows = covariates(6000).assign(deductible=lambda d: 100 * d["years"])
    response = bm.Response(bm.LogNormal(), censored="capped", truncated=("deductible", None))
    model = bm.LRMoE({"y": response}, "x", 2)
    truth = model.with_params(
        [{"gate": {"x": 1}, "y": {"mu": 4.5, "sigma": 0.4}}, {"y": {"mu": 6.5, "sigma": 0.7}}], rows
    )
    data = truth.simulate(rows, seed=0)
    assert (data["y"] >= data["deductible"]).all()
    data = data.assign(capped=data["y"] > 1200, y=data["y"].clip(upper=1200))
    fit = model.fit(data, seed=0)
    np.testing.assert_allclose(fit.premium(rows.head()), truth.premium(rows.head()), rtol=0.07)
    assert stats.kstest(fit.residuals(seed=0), "norm").pvalue > 0.05


def case(expert, message, options=None, **columns):
    return pytest.param(
        bm.Response(expert, **options or {}), pd.DataFrame(columns), message, id=message
    )


@pytest.mark.parametrize(
    ("response", "data", "message"),
    [
        case(bm.LogNormal(), r"y is 0 in 2 rows \(first: row 1\).*ZeroInflated", y=[1, 0, 0]),
        case(bm.Gamma(), "y is -1 in 1 row", y=[1, -1]),
        case(bm.Gamma(), "y is inf in 1 row", y=[1, np.inf]),
        case(bm.Poisson(), "y is 1.5 in 1 row.*whole", y=[1, 1.5]),
        case(bm.Poisson(), "text such as 'two'", y=["1", "two"]),
        case(bm.Binomial(3), "y is 4 in 1 row.*trials", y=[1, 4]),
        case(bm.Gamma(), "from y to u is reversed in 1 row", {"upper": "u"}, y=[1, 3], u=[2, 2]),
        case(
            bm.Gamma(), "outside its truncation window", {"truncated": ("d", None)}, y=[1, 3], d=2
        ),
        case(bm.Poisson(), "exposure e is negative in 1", {"exposure": "e"}, y=[1, 3], e=[1, -1]),
        case(bm.Poisson(), "claim although e is 0 in 1", {"exposure": "e"}, y=[0, 3], e=0),
        case(bm.Gamma(), "c is not true or false", {"censored": "c"}, y=[1, 3], c=[0, 2]),
        case(bm.Gamma(), "no observed value", y=[np.nan, np.nan]),
    ],
)
def test_bad_responses(response, data, message):
    with pytest.raises(bm.DataError, match=message):
        bm.LRMoE({"y": response}).fit(data)
