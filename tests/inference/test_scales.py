"""Draws average over each group's scale, and over whether it is there at all."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import bayesmoe as bm
from bayesmoe.api.results.result import estimate_of
from bayesmoe.likelihood.parameters.predictor import is_dropped
from tests.books import quietly

LEVELS = list("abcdef")
QUOTES = pd.DataFrame({"zone": LEVELS})


def zones():
    """Their effects are just large enough to leave it open whether there are any."""
    rng = np.random.default_rng(3)
    effects = np.repeat([0.2, -0.2, 0.1, -0.1, 0.0, 0.0], 60)
    return pd.DataFrame({"zone": np.repeat(LEVELS, 60), "y": rng.lognormal(effects + 5, 1)})


def exact_posterior(rows, unit):
    """The chance of no effect, and each zone's mean and sd of log y, by the normal closed form."""
    means = np.log(rows["y"]).groupby(rows["zone"]).mean().to_numpy()
    log_scales = np.linspace(-8, 3, 221)
    slab = 0.3 * stats.norm.pdf(log_scales, np.log(0.2), 1.2) * (log_scales[1] - log_scales[0])
    logs, centres, variances = [], [], []
    for scale, weight in zip([0, *unit * np.exp(log_scales)], [0.7, *slab]):
        prior = 25 + scale**2 * np.eye(6)
        total = prior + np.eye(6) / 60
        logs.append(np.log(weight) + stats.multivariate_normal.logpdf(means - 5, cov=total))
        centres.append(5 + prior @ np.linalg.solve(total, means - 5))
        variances.append(np.diag(prior - prior @ np.linalg.solve(total, prior)))
    chances = special.softmax(logs)
    mean = chances @ np.array(centres)
    return chances[0], mean, np.sqrt(chances @ (np.array(variances) + (centres - mean) ** 2))


def zone_fit():
    return bm.MixtureOfExperts({"y": bm.LogNormal(mu="auto(zone)", sigma=1)}).fit(zones())


def assert_is_exact(posterior):
    (scaled,) = estimate_of(posterior).layout.scaled
    absent, mean, deviation = exact_posterior(zones(), scaled.predictor.unit)
    assert 0.2 < absent < 0.8
    logs = np.log(posterior.premium(QUOTES, draws=True).to_numpy().reshape(-1, 6)) - 0.5
    np.testing.assert_allclose(logs.mean(0), mean, atol=0.025)
    np.testing.assert_allclose(logs.std(0), deviation, rtol=0.15)
    return absent, estimate_of(posterior).theta[..., scaled.at]


@pytest.mark.parametrize("method", ["laplace", "nuts"])
def test_draws_are_the_spike_and_slab_posterior(method):
    absent, log_scales = assert_is_exact(quietly(zone_fit().sample, 500, method=method, seed=0))
    assert is_dropped(log_scales).mean() == pytest.approx(absent, abs=0.12)


@pytest.mark.slow
def test_pymc_samples_the_same_posterior():
    fit = zone_fit()
    with fit.to_pymc():
        trace = quietly(
            pm.sample, 1500, tune=500, chains=2, cores=1, random_seed=0, progressbar=False
        )
    assert_is_exact(quietly(fit.from_pymc, trace))


def test_loo_tells_what_new_rows_do():
    """Of six columns, two have an effect. The gain is over a GLM, per 2,000 rows."""
    names = [f"x{number}" for number in range(6)]

    def book(rng, size):
        rows = pd.DataFrame(rng.integers(-15, 15, (size, 6)), columns=names)
        mean = np.exp(-1.6 + 0.03 * rows["x0"] + 0.003 * rows["x1"] ** 2)
        return rows.assign(mean=mean, n=rng.poisson(mean))

    gaps = []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        rows, new = book(rng, 2000), book(rng, 4000)
        gains = []
        for formula in (f"auto({', '.join(names)})", " + ".join(names)):
            fit = bm.MixtureOfExperts({"n": bm.Poisson(formula)}).fit(rows)
            posterior = fit.sample(150, method="laplace", seed=0)
            forecast = posterior.premium(new)["estimate"]
            on_new_rows = (new["mean"] * np.log(forecast) - forecast).sum() / 2
            gains.append(quietly(posterior.loo).elpd - on_new_rows)
        gaps.append(gains[0] - gains[1])
    assert abs(np.mean(gaps)) < 7
