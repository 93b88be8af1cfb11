import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesmoe as bm
from tests.books import FAMILIES, family_book, motor_book, motor_model, quietly


@pytest.mark.filterwarnings("ignore:The Pareto k", "ignore:Estimated shape parameter")
def test_loo_is_arviz_on_the_full_matrix():
    fit = motor_model(gate="age").fit(motor_book(200), seed=0)
    posterior = quietly(fit.sample, 300, 150, 1, seed=0, log_likelihood=True)
    found, expected = posterior.loo(), az.loo(posterior.idata, pointwise=True)
    assert (found.elpd, found.se, found.p) == pytest.approx(
        (expected.elpd, expected.se, expected.p)
    )
    np.testing.assert_allclose(found.pareto_k, expected.pareto_k, atol=1e-6)


def test_loo_is_the_exact_refit_and_weights_are_copies():
    """With a gamma prior, a Poisson's left-out predictive distribution is negative binomial."""
    table = pd.DataFrame({"n": [0, 1, 2, 4], "w": [9, 6, 3, 2]})
    expanded = table.loc[table.index.repeat(table["w"])]
    model = bm.LRMoE({"n": bm.Poisson()}, priors={"n.mean": bm.Prior("Gamma", alpha=2, beta=1)})
    weighted, copied = (
        fit.sample(seed=0).loo() for fit in (model.fit(table, "w"), model.fit(expanded))
    )
    exact = stats.nbinom.logpmf(expanded["n"], 2 + 20 - expanded["n"], 20 / 21)
    np.testing.assert_allclose(weighted.elpd_i, exact, atol=0.06)
    assert (weighted.elpd, weighted.se, weighted.n_data_points) == pytest.approx(
        (copied.elpd, copied.se, 20)
    )


def test_an_influential_row_is_named():
    data = pd.DataFrame({"y": np.r_[np.random.default_rng(0).normal(size=30), 40]})
    posterior = quietly(bm.LRMoE({"y": bm.Normal()}).fit(data).sample, 500, 200, 2, seed=0)
    with pytest.warns(UserWarning, match=r"Pareto k is above .* 1 row \(first: row 30"):
        assert posterior.loo().warning


def test_compare_and_stack(motor, motor_posterior, tmp_path):
    one = quietly(motor_model(1).fit(motor).sample, 250, 100, 2, seed=0)
    table = bm.compare({"one": one, "two": motor_posterior})
    assert list(table.index) == ["two", "one"]
    assert list(bm.compare({"one": one.map, "two": motor_posterior.map}).index) == ["two", "one"]
    stack = bm.stack({"one": one, "two": motor_posterior})
    assert stack.weights["two"] == pytest.approx(table.loc["two", "weight"], abs=0.01)
    stack.save(tmp_path / "stack.nc")
    assert bm.load(tmp_path / "stack.nc").premium(motor.head()).equals(stack.premium(motor.head()))


def test_a_stack_mixes_models_that_each_miss_something():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": np.r_[rng.normal(0, 1, 300), rng.normal(10, 1, 100)]})
    members = [
        quietly(bm.LRMoE({"y": bm.Normal(mu=mu)}).fit(data).sample, method="laplace", seed=0)
        for mu in (0, 10)
    ]
    stack, row = bm.stack(members), data.head(1)
    assert 0.1 < stack.weights[1] < 0.4
    assert stack.premium(row).iloc[0, 0] == pytest.approx(10 * stack.weights[1], abs=0.01)
    assert stack.loo().elpd > max(member.loo().elpd for member in members)


@pytest.mark.filterwarnings("ignore:The Pareto k")
def test_sampling_several_modes():
    fit = motor_model(4, "1").fit(motor_book(500), seed=0)
    stack = quietly(fit.sample, 100, 100, 1, seed=0, modes=2)
    assert len({round(member.map.loglik, 2) for member in stack.posteriors.values()}) == 2
    assert stack.loo().elpd >= max(member.loo().elpd for member in stack.posteriors.values()) - 0.01


def test_compare_refuses_other_rows_and_responses(motor, motor_fit):
    for other, message in (
        (motor_model(1).fit(motor[1:]), "different rows"),
        (motor_model(1).fit(motor.assign(amount=motor["amount"] * 2)), "different rows"),
        (bm.LRMoE({"x": bm.Normal()}).fit(motor), "different responses"),
    ):
        with pytest.raises(ValueError, match=message):
            bm.compare({"a": motor_fit, "b": other})


def test_a_cluster_weighted_model_is_compared_on_its_response():
    data = family_book("cluster_weighted", 400)[1]
    weighted = FAMILIES["cluster_weighted"][0].fit(data, seed=0)
    gated = bm.MixtureOfExperts({"y": bm.LogNormal("log(size)")}, "log(size) + region", 2).fit(
        data, seed=0
    )
    conditional = weighted.log_density(data, conditional=True).sum()
    assert bm.compare({"cwm": weighted, "moe": gated}).loc["cwm", "loglik"] == pytest.approx(
        conditional
    )
    assert 0 < conditional - quietly(weighted.sample, 300, 150, 2, seed=0).loo().elpd < 20
