"""The papers' ECM on its own, and their tables' choice of a reference class."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesmoe as bm
from tests.books import FAMILIES, family_book, motor_book, motor_model, quietly


@pytest.mark.parametrize("family", ["lrmoe", "generalised", "cluster_weighted"])
def test_ecm_alone_climbs_to_where_the_polish_ends(family):
    model, data = FAMILIES[family][0], family_book(family, 400)[1]
    fit = model.fit(data, algorithm="ecm", init="cmm", starts=2, seed=0)
    assert set(fit.history.index.get_level_values("stage")) == {"ecm"}
    assert fit.history.is_monotonic_increasing
    assert fit.loglik == pytest.approx(model.fit(data, init=fit).loglik, abs=0.02)


def test_ecm_ends_where_the_textbooks_em_does():
    rng = np.random.default_rng(0)
    y = np.r_[rng.normal(0, 1, 300), rng.normal(3, 0.7, 200)]
    weights, means, widths = np.array([0.5, 0.5]), np.array([-1.0, 2.0]), np.ones(2)
    for _ in range(500):
        joint = weights * stats.norm.pdf(y[:, None], means, widths)
        shares = joint / joint.sum(1, keepdims=True)
        weights, means = shares.mean(0), y @ shares / shares.sum(0)
        widths = np.sqrt(((y[:, None] - means) ** 2 * shares).sum(0) / shares.sum(0))
    model = bm.LRMoE({"y": bm.Normal()}, classes=2)
    fit = model.fit(pd.DataFrame({"y": y}), method="mle", algorithm="ecm", init="cmm", seed=0)
    assert fit.converged
    assert fit.history.iloc[-1] == pytest.approx(np.log(joint.sum(1)).sum(), abs=1e-3)
    assert fit.loglik == pytest.approx(fit.history.iloc[-1])


def test_ecm_refuses_a_learnt_term():
    with pytest.raises(bm.ModelError, match="ordinary terms"):
        motor_model(2, "s(age)").fit(motor_book(300), algorithm="ecm")


def test_the_gate_against_any_class_is_the_log_odds_of_its_probabilities():
    data = motor_book(1500)
    fit = motor_model(3, "age").fit(data, seed=0)
    odds = np.log(fit.class_probabilities(pd.DataFrame({"age": [40, 41]})).to_numpy())
    slopes = odds[1] - odds[0]
    gate = fit.summary(reference=0)["estimate"].xs("age", level="term").droplevel("parameter")
    np.testing.assert_allclose(gate[[1, 2]], slopes[1:] - slopes[0], rtol=1e-7)
    pd.testing.assert_frame_equal(fit.summary(reference=2), fit.summary())

    drawn = quietly(fit.sample, 200, chains=1, method="laplace", seed=0)
    of_last = drawn.summary(reference=0).loc["gate", 2, "age"]
    of_first = drawn.summary().loc["gate", 0, "age"]
    np.testing.assert_allclose(
        of_last[["lower", "upper"]], -of_first[["upper", "lower"]], atol=1e-3
    )
    with pytest.raises(bm.ModelError, match="from 0 to 2"):
        fit.summary(reference=3)
