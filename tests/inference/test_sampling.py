import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import bayesmoe as bm
from bayesmoe.api.results.result import estimate_of
from bayesmoe.inference.optimising.objective import Objective
from bayesmoe.inference.sampling.sample import relabel
from tests.books import FAMILIES, family_book, motor_model, quietly


def test_the_posterior_agrees_with_brute_force():
    """Two classes with a free weight, zero and mean, integrated on a grid."""
    rng = np.random.default_rng(0)
    y = np.where(
        rng.random(60) < 0.6, rng.poisson(4, 60) * (rng.random(60) < 0.6), rng.poisson(0.5, 60)
    )
    priors = {
        "y.mean": bm.Prior("Gamma", alpha=8, beta=2),
        "gate": bm.Prior("Normal", mu=0, sigma=1),
    }
    model = bm.LRMoE({"y": [bm.ZeroModified(bm.Poisson()), bm.Poisson(0.5)]}, priors=priors)
    posterior = model.fit(pd.DataFrame({"y": y}), seed=0).sample(1500, seed=0, target_accept=0.95)
    gate, zero, mean = np.meshgrid(
        np.linspace(-4, 6, 90), (np.arange(90) + 0.5) / 90, np.linspace(1, 9, 90)
    )
    share, logs = (
        special.expit(gate),
        stats.gamma.logpdf(mean, 8, scale=0.5) + stats.norm.logpdf(gate, 0, 2**0.5),
    )
    for value, count in zip(*np.unique(y, return_counts=True)):
        first = (1 - zero) * stats.poisson.pmf(value, mean) / -np.expm1(-mean) if value else zero
        logs += count * np.log(share * first + (1 - share) * stats.poisson.pmf(value, 0.5))
    weights, table = special.softmax(logs), posterior.summary()
    for (_, found), values in zip(table.iterrows(), (gate, zero, mean)):
        centre = np.sum(weights * values)
        spread = np.sqrt(np.sum(weights * (values - centre) ** 2))
        assert found["estimate"] == pytest.approx(centre, abs=0.1 * spread)
        assert found["sd"] == pytest.approx(spread, rel=0.1)


@pytest.mark.parametrize("family", ["count", "amount"])
@pytest.mark.slow
def test_sampled_shapes_agree_with_enumeration(family):
    rng, shapes, logs = (
        np.random.default_rng(1),
        np.arange(1, 21)[:, None, None],
        np.linspace(-2, 5, 500),
    )
    priors = {"y.shape": bm.Prior("Geometric", p=0.3)}
    if family == "count":
        y, expert, name = rng.poisson(5, 25) // 3, bm.ErlangCount(), "rate"
        rate = np.exp(logs)[:, None]
        masses = stats.poisson.cdf((y + 1) * shapes - 1, rate) - stats.poisson.cdf(
            y * shapes - 1, rate
        )
        rows = np.log(masses + 1e-300)
    else:
        y, expert, name = rng.gamma(3, 2, 15), bm.Erlang(), "mean"
        rows = stats.gamma.logpdf(y, shapes, scale=np.exp(logs)[:, None] / shapes)
    priors[f"y.{name}"] = bm.Prior("LogNormal", mu=1.5, sigma=1)
    joint = rows.sum(-1) + stats.norm.logpdf(logs, 1.5, 1) + stats.geom.logpmf(shapes[:, 0], 0.3)
    fit = bm.LRMoE({"y": expert}, priors=priors).fit(pd.DataFrame({"y": y}))
    drawn = quietly(fit.sample, 2000, chains=2, seed=0).idata.posterior["y.shape"].to_numpy()
    found = np.bincount(drawn.ravel().astype(int), minlength=21)[1:21] / drawn.size
    np.testing.assert_allclose(found, special.softmax(joint).sum(1), atol=0.04)


def test_the_depth_holds_while_a_chain_with_shapes_tunes(monkeypatch):
    step, sizes = pm.NUTS.step, []

    def counted(sampler, point):
        point, statistics = step(sampler, point)
        sizes.append(statistics[0]["tree_size"])
        return point, statistics

    monkeypatch.setattr(pm.NUTS, "step", counted)
    fit = bm.ErlangCountLRMoE(["a"]).fit(family_book("erlang", 200)[1], seed=0)
    quietly(fit.sample, 5, 30, 1, seed=0, max_depth=1)
    assert len(sizes) == 35 and max(sizes) == 1


def test_fixed_shapes_stay_fixed():
    fit = bm.ErlangCountLRMoE(["a"], shapes={"a": [1, 3]}).fit(
        family_book("erlang", 500)[1], seed=0
    )
    assert [params["a"]["shape"] for params in fit.params] == [1, 3]
    assert "a.shape" not in quietly(fit.sample, 20, 20, 1, seed=0).idata.posterior


def test_draws_are_named_and_in_the_data_units(motor_posterior, motor_fit):
    draws = motor_posterior.idata.posterior
    assert draws["gate"].dims == ("chain", "draw", "latent_class", "gate_term")
    age = draws["gate"].sel(latent_class=0, gate_term="age")
    assert abs(age.mean() - motor_fit.params[0]["gate"]["age"]) < age.std()
    assert motor_posterior.map is motor_fit


def test_short_chains_warn_and_repeat_by_seed(motor_fit):
    with pytest.warns(bm.ConvergenceWarning, match="Premiums: do not trust"):
        first, second = (motor_fit.sample(20, 30, 2, seed=3) for _ in range(2))
    assert first.summary().equals(second.summary())


def test_relabelling_undoes_swaps(motor_posterior):
    layout, theta = estimate_of(motor_posterior.map).layout, estimate_of(motor_posterior).theta[0]
    swapped = np.array([layout.permuted(draw, [k % 2, 1 - k % 2]) for k, draw in enumerate(theta)])
    np.testing.assert_allclose(
        relabel(layout, swapped, estimate_of(motor_posterior.map).mode, theta.std(0)),
        theta,
        atol=1e-12,
    )


@pytest.mark.parametrize("family", [*FAMILIES, "chosen priors"])
def test_the_pymc_model_is_the_objective(family, motor):
    if family in FAMILIES:
        truth, data = family_book(family, 200)
        fit = truth.model.with_params(truth.params, data)
    else:
        priors = {
            "gate": bm.Prior("Laplace", mu=0, b=1),
            "amount.zero": bm.Prior("Beta", alpha=4, beta=2),
            "amount.mu": bm.Prior("StudentT", nu=4, mu=6, sigma=2),
            "amount.sigma": bm.Prior("HalfNormal", sigma=1),
        }
        fit = quietly(motor_model(priors=priors).fit, motor, seed=0, starts=2)
    model, (value, _) = (
        fit.to_pymc(),
        Objective.of(estimate_of(fit).training.local)(estimate_of(fit).mode),
    )
    point = pm.initial_point.make_initial_point_fn(model=model, return_transformed=True)(0)
    units = (
        2 * np.log(estimate_of(fit).layout.components[0].free["mu"].unit)
        if family == "chosen priors"
        else 0
    )
    assert model.compile_logp(mode="FAST_COMPILE")(point) + units == pytest.approx(value, rel=1e-9)


@pytest.mark.slow
def test_a_user_can_extend_and_sample_the_pymc_model(motor_fit, motor_posterior):
    with motor_fit.to_pymc() as model:
        pm.Deterministic("median", pm.math.exp(model["amount.mu"]))
        idata = pm.sample(
            200,
            tune=200,
            chains=1,
            random_seed=0,
            progressbar=False,
        )
    expected = np.exp(motor_posterior.idata.posterior["amount.mu"]).mean(("chain", "draw"))
    np.testing.assert_allclose(
        idata.posterior["median"].mean(("chain", "draw")), expected, rtol=0.01
    )


def test_laplace_and_bootstrap_agree_with_nuts(motor, motor_fit, motor_posterior):
    expected = motor_posterior.premium(motor.head(5))
    for other in (
        quietly(motor_fit.sample, method="laplace", seed=0),
        motor_fit.bootstrap(60, seed=0),
    ):
        np.testing.assert_allclose(other.premium(motor.head(5)), expected, rtol=0.08)


def test_laplace_says_when_it_is_wrong():
    rng = np.random.default_rng(0)
    regular = bm.LRMoE({"y": bm.Normal()}).fit(pd.DataFrame({"y": rng.normal(size=2000)}))
    assert regular.sample(method="laplace", seed=0).diagnostics().trust_premiums
    overfitted = motor_model(4).fit(family_book("lrmoe", 150)[1], seed=0)
    with pytest.warns(bm.ConvergenceWarning, match="far from normal"):
        overfitted.sample(method="laplace", seed=0)


def test_prior_draws_follow_the_priors(motor):
    model = motor_model(priors={"amount.mu": bm.Prior("Normal", mu=3, sigma=0.2)})
    prior = model.sample_prior(motor, 2000, seed=0)
    draws = prior.idata.posterior
    assert stats.kstest(draws["amount.mu"].to_numpy().ravel(), stats.norm(3, 0.2).cdf).pvalue > 0.01
    assert stats.kstest(draws["amount.zero"].to_numpy().ravel(), "uniform").pvalue > 0.01
    simulated = prior.simulate(motor, seed=0)["amount"]
    assert np.log(simulated[simulated > 0]).median() == pytest.approx(3, abs=1.5)
