"""Every one-column expert passes all of these. A new one only needs a line in `CASES`."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions.distribution import support_point
from scipy import integrate

import bayesmoe as bm
from bayesmoe.data.claims.experience import Experience
from bayesmoe.estimates.nodes.training import Training
from bayesmoe.experts import EXPERTS
from bayesmoe.experts.univariate import Univariate
from tests.books import INTERPRETED, one_class


class Rayleigh(bm.AmountExpert):
    """A user's expert, which leans on every numerical default."""

    scale = bm.Parameter()

    def log_density(self, y):
        return pt.log(y / self.scale**2) + self.log_sf(y)

    def log_sf(self, y):
        return -0.5 * (y / self.scale) ** 2

    def guess(self, y, weights):
        return {"scale": np.average(y, weights=weights)}


CASES = [
    (bm.Poisson(), {"mean": 3.2}),
    (bm.NegativeBinomial(), {"mean": 4.0, "shape": 1.5}),
    (bm.Binomial(trials=12), {"p": 0.3}),
    (bm.GammaCount(), {"shape": 0.6, "rate": 2.5}),
    (bm.ErlangCount(), {"shape": 3, "rate": 10.0}),
    (bm.WeibullCount(), {"shape": 1.4, "rate": 2.5}),
    (bm.ConwayMaxwellPoisson(), {"rate": 6.0, "dispersion": 1.5}),
    (bm.Exponential(), {"mean": 40.0}),
    (bm.Gamma(), {"mean": 300.0, "shape": 0.8}),
    (bm.Erlang(), {"mean": 30.0, "shape": 4}),
    (bm.Normal(), {"mu": 3.0, "sigma": 2.0}),
    (bm.LogNormal(), {"mu": 5.0, "sigma": 0.6}),
    (bm.InverseGaussian(), {"mean": 20.0, "shape": 35.0}),
    (bm.Weibull(), {"shape": 1.7, "scale": 900.0}),
    (bm.Burr(), {"k": 2.0, "c": 4.5, "scale": 60.0}),
    (bm.InverseBurr(), {"k": 0.7, "c": 9.0, "scale": 200.0}),
    (bm.Lomax(), {"shape": 6.0, "scale": 500.0}),
    (bm.ZeroInflated(bm.Gamma()), {"zero": 0.4, "mean": 50.0, "shape": 2.0}),
    (bm.ZeroInflated(bm.Poisson()), {"zero": 0.3, "mean": 3.0}),
    (bm.ZeroModified(bm.NegativeBinomial()), {"zero": 0.1, "mean": 3.0, "shape": 2.0}),
    (bm.ZeroModified(bm.LogNormal()), {"zero": 0.5, "mu": 2.0, "sigma": 0.5}),
    (bm.Discretised(bm.Weibull()), {"shape": 1.5, "scale": 6.0}),
    (bm.ZeroModified(bm.Discretised(bm.Gamma())), {"zero": 0.3, "mean": 5.0, "shape": 3.0}),
    (bm.Tweedie(), {"mean": 40.0, "dispersion": 6.0, "power": 1.4}),
    (Rayleigh(), {"scale": 7.0}),
]
battery = pytest.mark.parametrize(("expert", "params"), CASES, ids=[repr(e) for e, _ in CASES])


def test_every_expert_is_in_the_battery():
    shipped = {
        e for e in EXPERTS.values() if issubclass(e, Univariate) and "bayesmoe" in e.__module__
    }
    assert shipped <= {type(expert) for expert, _ in CASES}


def expectation(expert, params, function, kinks=()):
    """E function(Y), by summing or integrating the density alone."""
    bound = expert.bind(params)

    def density(y):
        return np.exp(bound.evaluate("log_exactly", y))

    if expert.discrete:
        counts = np.arange(150.0)
        return density(counts) @ function(counts)
    lowest = -30.0 if expert.signed else 0.0
    ends = np.unique([lowest, 0, *kinks, *np.geomspace(1e-3, 1e5, 33), np.inf])
    pieces = integrate.tanhsinh(lambda y: function(y) * density(y), ends[:-1], ends[1:], rtol=1e-12)
    atom = density(0.0) if expert.atom or expert.has_zero_mass else 0.0
    return pieces.integral.sum() + atom * function(np.float64(0))


@battery
def test_measures_agree_with_the_density(expert, params):
    fit, row = one_class(expert, params)
    loss = fit.predict(row)
    mean = expectation(expert, params, lambda y: y)
    m0, m2, m3, m4 = (
        expectation(expert, params, lambda y, k=k: (y - mean) ** k) for k in (0, 2, 3, 4)
    )
    cut = 1.3 * mean
    quantile = loss.quantile(0.9).iloc[0, 0]

    def mean_of(function):
        return expectation(expert, params, function, (cut / 2, cut, 1.5 * cut, quantile))

    layer = [mean_of(lambda y, k=k: np.clip(y - cut / 2, 0, cut) ** k) for k in (1, 2)]
    pairs = {
        "mean": (loss.mean(), mean),
        "variance": (loss.variance(), m2),
        "skewness": (loss.skewness(), m3 / m2**1.5),
        "kurtosis": (loss.kurtosis(), m4 / m2**2 - 3),
        "cdf": (loss.cdf(cut), mean_of(lambda y: y <= cut)),
        "limited": (loss.limited_mean(cut), mean_of(lambda y: np.minimum(y, cut))),
        "stop loss": (loss.stop_loss(cut), mean_of(lambda y: np.maximum(y - cut, 0))),
        "cte": (loss.cte(0.9), quantile + mean_of(lambda y: np.maximum(y - quantile, 0)) / 0.1),
        "layer": (
            fit.premium(row, None, "variance", 0.1, cut / 2, cut),
            layer[0] + 0.1 * (layer[1] - layer[0] ** 2),
        ),
    }
    assert m0 == pytest.approx(1, abs=1e-9)
    for name, (found, expected) in pairs.items():
        assert found.iloc[0, 0] == pytest.approx(expected, rel=1e-6, abs=1e-8), name
    assert mean_of(lambda y: y < quantile) <= 0.9 + 1e-8 <= mean_of(lambda y: y <= quantile) + 2e-8


@battery
def test_tails_and_intervals_agree(expert, params):
    bound = expert.bind(params)
    low = bound.quantile(np.array([0.05, 0.55, 0.7]))
    high = bound.quantile(np.array([0.6, 0.9, 0.7])) + 1

    def area(name, *ends):
        return np.exp(bound.evaluate(f"log_{name}", *ends))

    np.testing.assert_allclose(area("at_most", low) + area("above", low), 1, atol=1e-9)
    np.testing.assert_allclose(area("below", low) + area("at_least", low), 1, atol=1e-9)
    np.testing.assert_allclose(
        area("between", low, high), area("at_most", high) - area("below", low), atol=1e-9
    )


@battery
def test_draws_follow_the_cdf(expert, params):
    fit, rows = one_class(expert, params, 20_000)
    drawn = fit.simulate(rows, seed=0)["y"].to_numpy()
    points = np.quantile(drawn, np.linspace(0.02, 0.98, 25), method="lower")
    empirical = (drawn <= points[:, None]).mean(1)
    assert np.abs(empirical - expert.bind(params).cdf(points)).max() < 0.012


@battery
def test_gradients_match_finite_differences(expert, params):
    """On exact, censored and truncated rows together."""
    fit, rows = one_class(expert, params, 24)
    y = fit.simulate(rows, seed=1)["y"].to_numpy(float)
    kind = np.arange(24) % 4
    data = pd.DataFrame(
        {
            "y": np.where(kind == 3, -np.inf, y),
            "to": np.select([kind == 1, kind == 2], [np.inf, y + 2], y),
            "from": np.where(np.arange(24) % 3 == 0, np.floor(y - np.abs(y) / 2), -np.inf),
            "cap": np.where(np.arange(24) % 5 == 0, np.ceil(2 * np.abs(y)) + 3, np.inf),
        }
    )
    model = bm.LRMoE({"y": bm.Response(expert, upper="to", truncated=("from", "cap"))}, classes=2)
    training = Training.learn(model, Experience.of(data))
    layout = training.layout
    evaluate = training.local.evaluate
    theta = np.where(layout.integers, 2.0, np.random.default_rng(0).normal(0, 0.2, layout.size))
    steps = 1e-5 * np.eye(layout.size)[~layout.integers]
    numerical = [(evaluate(theta + h)[0] - evaluate(theta - h)[0]) / 2e-5 for h in steps]
    np.testing.assert_allclose(
        evaluate(theta)[1][~layout.integers], numerical, rtol=2e-5, atol=2e-5
    )


@battery
def test_a_sample_is_recovered(expert, params):
    truth, rows = one_class(expert, params, 20_000)
    data = truth.simulate(rows, seed=2)
    fit = truth.model.fit(data, method="mle", seed=0)
    assert 0 <= fit.loglik - truth.log_density(data).sum() < 8
    found = fit.params[0]["y"]
    assert {name: found[name] for name in params} == pytest.approx(params, rel=0.2)


@battery
def test_a_saved_expert_comes_back(expert, params, tmp_path):
    fit, row = one_class(expert, params)
    fit.save(tmp_path / "model.nc")
    loaded = bm.load(tmp_path / "model.nc")
    assert loaded.model == fit.model
    assert loaded.premium(row, deductible=2).equals(fit.premium(row, deductible=2))


@battery
def test_it_is_a_pymc_distribution(expert, params):
    bound = expert.bind(params)
    dist = expert.dist(params)
    y = bound.quantile(np.array([1e-6, 0.1, 0.5, 0.9, 1 - 1e-6]))
    found = [function(dist, y).eval(mode=INTERPRETED) for function in (pm.logp, pm.logcdf)]
    np.testing.assert_allclose(found[0], bound.evaluate("log_exactly", y), rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(np.exp(found[1]), bound.cdf(y), rtol=1e-7)
    drawn = pm.draw(expert.dist(params, size=20_000), random_seed=0, mode=INTERPRETED)
    np.testing.assert_allclose((drawn[:, None] <= y).mean(0), np.exp(found[1]), atol=0.012)
    assert support_point(dist).eval(mode=INTERPRETED) == pytest.approx(y[2])
