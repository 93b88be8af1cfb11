"""What a PyMC or ArviZ user does with a model, as their manuals show it."""

import gc

import arviz as az
import cloudpickle
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.traversal import ancestors
from scipy import stats

import bayesmoe as bm
from bayesmoe.experts.program import Primitive
from tests.books import FAMILIES, INTERPRETED, family_book, motor_book, motor_model, quietly

DATA = motor_book(400)


@pytest.fixture(autouse=True)
def interpreted(request):
    """Compiling takes far longer than these small graphs run."""
    with pytensor.config.change_flags(
        mode="NUMBA" if "sampled" in request.node.name else INTERPRETED
    ):
        yield


@pytest.fixture(scope="module")
def fit():
    return motor_model().fit(DATA, seed=0)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_a_symbolic_model_has_our_likelihood_and_draws(family):
    truth, data = family_book(family, 300)
    fit, name = truth.model.with_params(truth.params, data), FAMILIES[family][2]
    model = fit.to_pymc(symbolic=True)
    assert not any(
        isinstance(getattr(node.owner, "op", None), Primitive) for node in ancestors([model.logp()])
    )
    point = model.initial_point(0)
    rows = sum(model.compile_logp(model.observed_RVs, sum=False)(point))
    np.testing.assert_allclose(rows, fit.log_density(data), rtol=1e-7)
    values = pytensor.function(model.value_vars, model.replace_rvs_by_values(model.free_RVs))(
        *point.values()
    )
    fixed = pm.do(model, {free.name: value for free, value in zip(model.free_RVs, values)})
    observed = next(rv for rv in fixed.observed_RVs if name in rv.name.split(","))
    drawn = pm.draw(observed, 60, random_seed=0).reshape(60, 300, -1)[..., 0]
    assert drawn.mean() == pytest.approx(fit.premium(data, name)["estimate"].mean(), rel=0.06)


@pytest.mark.slow
def test_a_sampled_symbolic_model_comes_back_as_our_posterior(fit, tmp_path):
    with fit.to_pymc(symbolic=True):
        trace = pm.sample(500, tune=300, chains=2, random_seed=0, progressbar=False)
    back, ours = quietly(fit.from_pymc, trace), quietly(fit.sample, 500, seed=0)
    np.testing.assert_allclose(back.premium(DATA.head(5)), ours.premium(DATA.head(5)), rtol=0.06)
    back.save(tmp_path / "model.nc")
    assert bm.load(tmp_path / "model.nc").premium(DATA).equals(back.premium(DATA))
    with pytest.raises(bm.ModelError, match=r"raw.gate.Intercept has shape \(1, 2\), not \(1, 3\)"):
        motor_model(3).fit(DATA, starts=1, seed=0).from_pymc(trace)
    with pytest.raises(bm.ModelError, match="other rows"):
        fit.model.fit(DATA.assign(amount=2 * DATA["amount"]), seed=0).from_pymc(trace)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.filterwarnings("ignore:`find_MAP` will")
def test_pymcs_verbs(fit):
    model = fit.to_pymc(symbolic=True).copy()
    assert [free.name for free in fit.to_pymc().copy().free_RVs] == [
        free.name for free in model.free_RVs
    ]
    assert set(model.rvs_to_initial_values.values()) == {None}
    with model:
        found = pm.find_MAP(progressbar=False)
        np.testing.assert_allclose(
            found["amount.mu"], [params["amount"]["mu"] for params in fit.params], rtol=2e-3
        )
        trace = pm.fit(300, progressbar=False, random_seed=0).sample(30, random_seed=0)
        pm.compute_log_likelihood(trace, progressbar=False)
        assert float(trace.log_likelihood["amount"].sum("row").mean()) == pytest.approx(
            fit.loglik, abs=15
        )
        assert "not checked" in str(fit.from_pymc(trace).diagnostics())
        prior = pm.sample_prior_predictive(300, random_seed=0)
        assert stats.kstest(prior.prior["amount.zero"][0, :, 0], "uniform").pvalue > 0.01
        quotes = pd.DataFrame({"age": [20] * 500, "region": "south"})
        pm.set_data(**fit.pymc_data(quotes))
        drawn = pm.sample_posterior_predictive(
            trace, progressbar=False, random_seed=0
        ).posterior_predictive
    assert float(drawn["amount"].mean()) == pytest.approx(fit.premium(quotes).iloc[0, 0], rel=0.1)


def test_learnt_terms_are_the_same_in_both_models():
    formula = "s(age) + mo(x) + (1 | region) + offset(log(years))"
    fit = bm.MixtureOfExperts(
        {"amount": bm.ZeroInflated(bm.Gamma(formula))}, "(1 | region)", 2
    ).fit(DATA, seed=0)
    symbolic = fit.to_pymc(symbolic=True)
    rng = np.random.default_rng(0)
    point = {
        name: rng.normal(size=start.shape) for name, start in symbolic.initial_point(0).items()
    }
    expected = fit.to_pymc().compile_logp()(point)
    np.testing.assert_allclose(symbolic.compile_logp()(point), expected, rtol=1e-9)


def test_a_pooled_term_has_a_graph_and_prior_draws():
    model = bm.MixtureOfExperts({"amount": bm.ZeroInflated(bm.Gamma("(1 | region)"))})
    with model.fit(DATA).to_pymc(symbolic=True) as built:
        assert "amount" in pm.model_to_mermaid(built)
        scale, levels = built.free_RVs[-2:]
        scales, effects = pm.draw([scale, levels], 500, random_seed=0)
    assert stats.kstest((effects / scales[:, None]).ravel(), "norm").pvalue > 0.01


@pytest.mark.slow
def test_experts_work_inside_pymcs_own_wrappers():
    counts, theirs = bm.NegativeBinomial().dist({"mean": 3.0, "shape": 2.0}), stats.nbinom(2, 0.4)
    amounts, gamma = bm.Gamma(shape=2).dist({"mean": 4.0}), stats.gamma(2, scale=2)
    for dist, value, expected in (
        (
            pm.Mixture.dist([0.3, 0.7], [counts, bm.ErlangCount().dist({"shape": 1, "rate": 2.0})]),
            2,
            0.3 * theirs.pmf(2) + 0.7 * stats.poisson.pmf(2, 2),
        ),
        (pm.Censored.dist(amounts, None, 5), 5, gamma.sf(5)),
        (pm.Truncated.dist(amounts, 1, None), 3, gamma.pdf(3) / gamma.sf(1)),
        (pm.Truncated.dist(counts, 1, None), 2, theirs.pmf(2) / theirs.sf(0)),
        (bm.Categorical().dist({"p": [0.2, 0.3, 0.5]}), 1, 0.3),
        (
            bm.MultivariateNormal(mu1=0, mu2=0, sigma1=1, sigma2=1).dist({"rho1_2": 0.5}),
            [0.3, 1.0],
            stats.multivariate_normal(cov=[[1, 0.5], [0.5, 1]]).pdf([0.3, 1]),
        ),
    ):
        assert np.exp(pm.logp(dist, value).eval()) == pytest.approx(expected)
    assert pm.draw(pm.Truncated.dist(amounts, 3, None, size=200), random_seed=0).min() > 3
    pair = pm.draw(
        bm.BivariateGamma().dist({"alpha1": 1, "alpha2": 2, "alpha3": 3, "beta": 2}, size=20_000),
        random_seed=0,
    )
    np.testing.assert_allclose(np.cov(pair.T), [[1, 0.75], [0.75, 1.25]], rtol=0.06)
    with pytest.raises(bm.ModelError, match="needs a value for rate"):
        bm.ErlangCount().dist({"shape": 2})


@pytest.mark.filterwarnings("ignore:`find_MAP` will")
def test_a_variable_in_a_model_of_ones_own():
    y = np.array([0, 2, 1, 4])
    with pm.Model():
        rate = pm.Flat("rate")
        bm.ErlangCount().variable("n", {"shape": 1, "rate": pt.exp(rate)}, observed=y)
        assert np.exp(pm.find_MAP(progressbar=False)["rate"]) == pytest.approx(y.mean(), rel=1e-4)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.filterwarnings(
    "ignore:DataTree.ds is deprecated", "ignore::RuntimeWarning:arviz_stats.*"
)
def test_arviz_reads_every_group():
    data = DATA.assign(amount=DATA["amount"].mask(DATA.index == 3))
    drawn = quietly(motor_model(1).fit(data).sample, 100, 100, 2, seed=0, log_likelihood=True)
    tree = drawn.to_arviz(draws=100)
    assert (
        az.loo(tree).elpd == pytest.approx(drawn.loo().elpd, abs=0.05) == az.loo(drawn.idata).elpd
    )
    assert float((tree.posterior_predictive["amount"] == 0).mean()) == pytest.approx(
        (data["amount"] == 0).mean(), abs=0.02
    )
    assert (
        az.loo_pit(tree)["amount"].shape == (399,) and az.psense_summary(tree)["prior"].max() < 0.1
    )
    assert list(az.compare({"a": tree, "b": tree}).index) == ["a", "b"]
    az.plot_ppc_dist(tree, kind="ecdf", num_samples=5)
    plt.close("all")


def test_the_compiled_model_outlives_its_source_and_pickles(fit):
    model = fit.to_pymc()
    point, compiled = model.initial_point(), model.compile_logp()
    expected, copy = compiled(point), cloudpickle.dumps(compiled)
    del model
    gc.collect()
    assert compiled(point) == expected
    del compiled
    gc.collect()
    assert cloudpickle.loads(copy)(point) == expected
