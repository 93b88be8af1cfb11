import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import bayesmoe as bm
from bayesmoe.data.claims.experience import Experience
from bayesmoe.estimates.nodes.training import Training
from tests.studies import PAIR, csv

GAMMAS = {"alpha1": 1.8, "alpha2": 2.5, "alpha3": 0.7, "beta": 0.9}


def fit_at(expert, params, data):
    """A model of all the columns of `data`, at given values."""
    return bm.LRMoE({tuple(data): expert}).with_params([{tuple(data): params}], data)


def test_reference_densities():
    for row in csv("bivariate_gamma", "reference").to_dict("records"):
        data = pd.DataFrame({name: [float(row[name])] for name in PAIR})
        fit = fit_at(bm.BivariateGamma(), {name: row[name] for name in GAMMAS}, data)
        assert fit.loglik == pytest.approx(row["log_density"], abs=1e-8)


def test_the_density_has_gamma_margins():
    expert = bm.BivariateGamma(**GAMMAS)
    for y1 in (0.3, 2.0, 9.0):
        margin = integrate.tanhsinh(
            lambda y2, y1=y1: np.exp(expert.evaluate("log_exactly", y1, y2)),
            [1e-12, y1],
            [y1, 80],
            rtol=1e-9,
        )
        assert margin.integral.sum() == pytest.approx(
            stats.gamma.pdf(y1, 2.5, scale=1 / 0.9), rel=1e-7
        )


def test_a_missing_column_leaves_the_other_margin():
    data = pd.DataFrame({"y1": [2.0, np.nan, np.nan, 1.0], "y2": [np.nan, 3.0, np.nan, 2.0]})
    expected = [*stats.gamma.logpdf([2, 3], [2.5, 3.2], scale=1 / 0.9), 0]
    np.testing.assert_allclose(
        fit_at(bm.BivariateGamma(), GAMMAS, data).log_density(data)[:3], expected
    )


def test_three_columns_against_quadrature():
    y = np.array([2.0, 3.5, 2.2])
    shapes = np.array([0.6, 2.0, 1.3])
    params = dict(zip(["alpha1", "alpha2", "alpha3", "alpha4", "beta"], [*shapes, 0.8, 1.0]))
    expected = integrate.quad(
        lambda x: stats.gamma.pdf(x, 0.8) * stats.gamma.pdf(y - x, shapes).prod(), 0, 2
    )[0]
    fit = fit_at(bm.MultivariateGamma(), params, pd.DataFrame([y], columns=list("abc")))
    assert fit.loglik == pytest.approx(np.log(expected), abs=1e-7)


@pytest.mark.parametrize("expert", [bm.MultivariateGamma(), bm.MultivariateLogNormal()], ids=repr)
@pytest.mark.parametrize("columns", ["ab", "abc"])
def test_gradients_match_finite_differences(expert, columns):
    data = pd.DataFrame(np.random.default_rng(0).gamma(0.9, size=(30, 3)), columns=list("abc"))
    data.loc[0, "b"] = data.loc[0, "a"]  # a tie
    data.loc[1, "b"] = data.loc[1, "a"] * 1.00001  # nearly one
    data.loc[2, "a"] = np.nan
    data.loc[0, "c"] = 9.0
    training = Training.learn(bm.LRMoE({tuple(columns): expert}, classes=2), Experience.of(data))
    evaluate = training.local.evaluate
    theta = np.random.default_rng(1).normal(-0.3, 0.3, training.layout.size)
    numerical = [
        (evaluate(theta + h)[0] - evaluate(theta - h)[0]) / 2e-5 for h in 1e-5 * np.eye(len(theta))
    ]
    np.testing.assert_allclose(evaluate(theta)[1], numerical, rtol=1e-5, atol=1e-5)


def test_ties_cannot_drive_a_fit_to_infinity():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.gamma(0.3, size=(300, 2)) + rng.gamma(1.0, size=(300, 1)), columns=PAIR)
    data.loc[:4, "y2"] = data.loc[:4, "y1"]
    fit = bm.BivariateGammaMoE(PAIR, "II").fit(data, method="mle")
    assert list(fit.params[0][PAIR].values()) == pytest.approx([0.3, 0.3, 1, 1], rel=0.25)


def test_joint_normals_against_scipy():
    sigma = np.array([1.0, 2.0, 0.5])
    correlation = np.array([[1, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 1]])
    params = {"mu1": 1.0, "mu2": 2.0, "mu3": 3.0, "rho1_2": 0.5, "rho1_3": -0.3, "rho2_3": 0.2}
    params |= {f"sigma{k + 1}": value for k, value in enumerate(sigma)}
    data = pd.DataFrame({"a": [0.5, np.nan], "b": [1.0, 4.0], "c": [3.3, 2.0]})
    fit = fit_at(bm.MultivariateNormal(), params, data)
    covariance = correlation * np.outer(sigma, sigma)
    expected = [
        stats.multivariate_normal([1, 2, 3], covariance).logpdf(data.iloc[0]),
        stats.multivariate_normal([2, 3], covariance[1:, 1:]).logpdf([4, 2]),
    ]
    np.testing.assert_allclose(fit.log_density(data), expected)
    assert fit.params[0]["a", "b", "c"] == pytest.approx(params)
    np.testing.assert_allclose(fit.simulate(50_000, seed=0).cov(), covariance, rtol=0.02, atol=0.02)
