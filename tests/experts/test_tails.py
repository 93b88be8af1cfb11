import json

import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesmoe as bm
from bayesmoe.api.results.result import estimate_of
from bayesmoe.experts import EXPERTS
from bayesmoe.inference.optimising.objective import Objective
from tests.books import one_class
from tests.studies import csv


def interval_fit(expert, params, low, high):
    data = pd.DataFrame({"y": low, "to": high})
    return bm.LRMoE({"y": bm.Response(expert, upper="to")}).with_params([{"y": params}], data), data


def test_reference_values_with_finite_gradients():
    for row in csv("experts", "reference").itertuples():
        fit, data = interval_fit(
            EXPERTS[row.expert](),
            json.loads(row.params),
            [row.y, -np.inf, row.y],
            [row.y, row.y, np.inf],
        )
        expected = [row.log_density, row.log_at_most, row.log_at_least]
        assert list(fit.log_density(data)) == pytest.approx(expected, rel=1e-8, abs=1e-8), row
        value, gradient = Objective.of(estimate_of(fit).training.local)(estimate_of(fit).mode)
        assert np.isfinite([value, *gradient]).all(), row


@pytest.mark.parametrize("width", [1e-12, 1e-7, 1e-4, 1e-3, 1.0])
def test_a_narrow_interval_far_out_keeps_its_digits(width):
    low, high = 800.0, 800.0 + width
    fit, data = interval_fit(bm.Gamma(), {"mean": 2, "shape": 2}, [low], [high])
    with mpmath.workdps(60):
        expected = mpmath.log(
            (1 + mpmath.mpf(low)) * mpmath.exp(-low) - (1 + mpmath.mpf(high)) * mpmath.exp(-high)
        )
    assert fit.log_density(data)[0] == pytest.approx(float(expected), abs=1e-8)


def test_a_far_negative_binomial_tail():
    fit, data = interval_fit(bm.NegativeBinomial(), {"mean": 1, "shape": 2}, [900], [np.inf])
    assert fit.log_density(data)[0] == pytest.approx(900 * np.log(1 / 3) + np.log(1 + 900 * 2 / 3))


def test_a_value_censored_forty_deviations_out_fits():
    y = np.r_[np.random.default_rng(0).normal(size=5000), 40.0]
    data = pd.DataFrame({"y": y, "capped": y == 40})
    fit = bm.LRMoE({"y": bm.Response(bm.Normal(), censored="capped")}).fit(data, method="mle")
    expected = stats.norm.fit(stats.CensoredData(y[:-1], right=[40.0]))
    assert list(fit.params[0]["y"].values()) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    "expert",
    [
        bm.Poisson(),
        bm.NegativeBinomial(),
        bm.GammaCount(),
        bm.ErlangCount(),
        bm.Discretised(bm.LogNormal()),
    ],
    ids=repr,
)
def test_a_count_of_ten_thousand(expert):
    data = pd.DataFrame({"y": np.r_[np.random.default_rng(0).poisson(2, 500), 10_000]})
    fit = bm.LRMoE({"y": expert}).fit(data, seed=0)
    assert fit.converged
    assert np.isfinite(fit.log_density(data)).all()


@pytest.mark.parametrize("expert", [bm.WeibullCount(1, 3), bm.ConwayMaxwellPoisson(3, 1)], ids=repr)
def test_poisson_special_cases_at_ten_thousand(expert):
    counts = np.array([0, 3, 10_000])
    np.testing.assert_allclose(
        expert.evaluate("log_exactly", counts), stats.poisson.logpmf(counts, 3), rtol=1e-8
    )


def test_a_moment_that_does_not_exist_is_infinite():
    fit, row = one_class(bm.ZeroInflated(bm.Lomax()), {"zero": 0.5, "shape": 0.8, "scale": 10})
    loss = fit.predict(row)
    for measure in (
        loss.mean(),
        loss.std(),
        loss.skewness(),
        loss.kurtosis(),
        loss.stop_loss(5),
        loss.cte(0.9),
    ):
        assert measure.iloc[0, 0] == np.inf
    assert loss.limited_mean(90).iloc[0, 0] == pytest.approx(0.5 * 10 / 0.2 * (10**0.2 - 1))


def test_a_discretised_heavy_tail_has_its_exact_mean():
    fit, row = one_class(bm.Discretised(bm.Lomax()), {"shape": 1.5, "scale": 10})
    assert fit.premium(row).iloc[0, 0] == pytest.approx(
        float(10**1.5 * mpmath.zeta(1.5, 11)), rel=1e-8
    )
