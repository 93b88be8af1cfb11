"""Noise is not signal, what was dropped leaves its uncertainty, and a new level costs the mean."""

import numpy as np
import pandas as pd
import pytest

import bayesmoe as bm
from tests.books import quietly

pytestmark = pytest.mark.filterwarnings("ignore::bayesmoe.DataWarning")


def poisson(formula):
    return bm.MixtureOfExperts({"n": bm.Poisson(mean=formula)})


def policyholders(years, seed=0, count=1000):
    """Each has a gamma rate of its own, with mean 0.5, and a `noise` that says nothing."""
    rng = np.random.default_rng(seed)
    holders = np.repeat(np.arange(count), years)
    noise = rng.integers(0, 40, count)[holders]
    rates = rng.gamma(0.5, 1.0, count)[holders]
    return pd.DataFrame({"id": holders, "noise": noise, "n": rng.poisson(rates)})


def log_error(posterior, rows):
    """The standard deviation of the log of the rows' total premium."""
    return np.log(posterior.premium(rows, draws=True).to_numpy().sum(-1)).std()


@pytest.mark.parametrize("years", [1, 6])
def test_the_books_error_is_that_of_its_policyholders(years):
    rows = policyholders(years)
    fit = poisson("auto(noise)").fit(rows, key="id")
    assert fit.n_params < 4
    assert fit.premium(rows)["estimate"].sum() == pytest.approx(rows["n"].sum())
    totals = rows.groupby("id")["n"].sum()
    posterior = fit.sample(250, method="laplace", seed=0)
    assert log_error(posterior, rows) == pytest.approx(totals.sem() / totals.mean(), rel=0.15)
    assert posterior.diagnostics().trust_premiums


def test_a_loaded_fit_finds_its_policyholders_again(tmp_path):
    rows = policyholders(6)
    fit = poisson("auto(noise)").fit(rows, key="id")
    fit.save(tmp_path / "fit.nc")
    options = {"draws": 250, "method": "laplace", "seed": 0}
    loaded = bm.load(tmp_path / "fit.nc").sample(data=rows, **options)
    assert log_error(loaded, rows) == pytest.approx(log_error(fit.sample(**options), rows), rel=0.1)


@pytest.mark.parametrize(("years", "remedy"), [(1, "NegativeBinomial"), (6, "the policyholder")])
def test_ordinary_terms_are_told_what_to_use_instead(years, remedy):
    fit = poisson("noise").fit(policyholders(years), key="id")
    with pytest.warns(bm.ConvergenceWarning, match=f"overdispersed.*{remedy}"):
        posterior = fit.sample(100, method="auto", seed=0)
    assert not posterior.diagnostics().trust_premiums


def test_a_right_model_is_left_alone():
    rows = policyholders(1)
    fit = bm.MixtureOfExperts({"n": bm.NegativeBinomial(mean="s(noise)")}).fit(rows)
    assert fit.notes == ()


def test_a_dropped_term_leaves_its_uncertainty():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"g": np.tile(["a", "b"], 500), "n": np.repeat(rng.poisson(0.3, 500), 2)})
    fit = poisson("auto(g)").fit(rows)
    assert fit.terms()["effective"].item() == 0
    draws = fit.sample(250, method="laplace", seed=0).premium(rows.head(2), draws=True).to_numpy()
    contrast = np.log(draws[..., 0] / draws[..., 1])
    unpooled_error = np.sqrt(4 / rows["n"].sum())
    assert 0.2 * unpooled_error < contrast.std() < unpooled_error
    assert abs(contrast.mean()) < 0.01


@pytest.mark.slow
def test_a_new_level_costs_the_mean_and_spans_the_others():
    rows = policyholders(5)
    fit = poisson("(1 | id)").fit(rows)
    quote = pd.DataFrame({"id": [-1]})
    assert fit.premium(quote)["estimate"].item() == pytest.approx(rows["n"].mean(), rel=0.01)
    drawn = quietly(fit.sample, 100, method="laplace", seed=0).premium(quote).iloc[0]
    assert drawn["estimate"] == pytest.approx(rows["n"].mean(), rel=0.05)
    assert drawn["lower"] < 0.1 and drawn["upper"] > 1.5


@pytest.mark.parametrize(
    "model",
    [
        bm.MixtureOfExperts({"y": bm.LogNormal(mu="(1 | g)")}),
        bm.MixtureOfExperts({"y": bm.Normal(mu="(1 | g)")}),
        bm.LRMoE({"y": bm.LogNormal()}, "(1 | g)", 2),
    ],
)
def test_a_new_level_costs_the_mean_under_any_link(model):
    rng = np.random.default_rng(0)
    groups = rng.integers(0, 10, 3000)
    is_large = rng.random(3000) < np.linspace(0.1, 0.95, 10)[groups] ** 3
    rows = pd.DataFrame({"g": groups, "y": rng.lognormal(np.where(is_large, 3, 0), 0.3)})
    fit = model.fit(rows, seed=0)
    new = fit.premium(pd.DataFrame({"g": [99]}))["estimate"].item()
    assert new == pytest.approx(fit.premium(rows)["estimate"].mean(), rel=1e-3)


def test_a_surface_keeps_the_coordinate_that_is_known():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.random((6000, 2)), columns=["x", "y"])
    rows["n"] = rng.poisson(0.3 * np.exp(2 * rows["y"]))
    rows.loc[::5, "x"] = np.nan
    quotes = pd.DataFrame({"x": np.nan, "y": [0.1, 0.9]})
    premiums = poisson("s(x, y)").fit(rows).premium(quotes)["estimate"]
    np.testing.assert_allclose(premiums, 0.3 * np.exp(2 * quotes["y"]), rtol=0.12)


def test_a_pooled_pair_is_told_to_nest():
    with pytest.raises(bm.ModelError, match=r"\(1 \| a/b\)"):
        poisson("(1 | make:model)")


def test_the_bootstrap_resamples_policyholders():
    rows = policyholders(6, count=400)
    totals = rows.groupby("id")["n"].sum()
    refits = poisson("1").fit(rows, key="id").bootstrap(200, seed=0)
    assert log_error(refits, rows) == pytest.approx(totals.sem() / totals.mean(), rel=0.15)


def test_a_key_of_just_the_year_is_warned_of():
    rows = policyholders(6, count=100).assign(year=np.tile(range(6), 100))
    with pytest.warns(bm.DataWarning, match="year is taken to name the policyholder"):
        poisson("1").fit(rows, key="year")


@pytest.mark.filterwarnings("ignore:The Pareto k")
def test_a_stack_of_modes_keeps_a_discounted_fits_balance():
    rows = policyholders(6, count=300)
    model = bm.MixtureOfExperts({"n": bm.Poisson(mean=bm.Shared("s(noise)", own="1"))}, "1", 2)
    fit = quietly(model.fit, rows, key="id", seed=0)
    stack = quietly(fit.sample, 100, method="laplace", modes=3, seed=0)
    assert stack.premium(rows)["estimate"].sum() == pytest.approx(rows["n"].sum(), rel=0.02)


@pytest.mark.filterwarnings("error::bayesmoe.DataWarning")
def test_a_monotone_term_warns_just_where_its_data_go_the_other_way():
    age = np.arange(4000) % 40
    rows = pd.DataFrame({"age": age, "n": np.random.default_rng(0).poisson(np.exp(-age / 40))})
    poisson("mo(age, 'down')").fit(rows)
    poisson("mo(age)").fit(rows)
    with pytest.warns(bm.DataWarning, match=r"may only rise.*mo\(age, 'down'\)"):
        poisson("mo(age, 'up')").fit(rows)


def test_a_curve_follows_a_sharp_turn_at_its_end():
    age = np.arange(20_000) % 60
    truth = 0.2 * np.exp(0.7 * np.exp(-age / 2))
    rows = pd.DataFrame({"age": age, "n": np.random.default_rng(0).poisson(truth)})
    premiums = poisson("s(age)").fit(rows).premium(rows.head(60))["estimate"]
    np.testing.assert_allclose(premiums, truth[:60], rtol=0.2)


def test_a_negative_binomial_takes_ordinary_terms_beside_learnt_ones():
    rows = policyholders(1).assign(g=lambda rows: (rows["id"] % 3).astype(str))
    fit = bm.MixtureOfExperts({"n": bm.NegativeBinomial(mean="g + log1p(id) + s(noise)")}).fit(rows)
    assert fit.premium(rows)["estimate"].mean() == pytest.approx(rows["n"].mean(), rel=0.02)
