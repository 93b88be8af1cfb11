"""Laplace draws and verdicts, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayesmoe as bm
from tests.books import motor_book, motor_model, quietly


def test_laplace_premiums_are_the_posterior_means_in_sparse_cells():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": rng.choice(list("abcdefgh"), 400), "n": rng.poisson(0.08, 400)})
    prior = {"n.mean": bm.Prior("Normal", mu=-2, sigma=1)}
    fit = bm.MixtureOfExperts({"n": bm.Poisson("0 + g")}, priors=prior).fit(data)
    cells, grid = data.groupby("g")["n"].agg(["sum", "size"]), np.linspace(-9, 2, 2001)[:, None]
    logs = (
        stats.norm.logpdf(grid, -2, 1)
        + grid * cells["sum"].to_numpy()
        - np.exp(grid) * cells["size"].to_numpy()
    )
    expected = (special.softmax(logs, 0) * np.exp(grid)).sum(0)
    found = fit.sample(method="laplace", seed=0).premium(cells.reset_index())["estimate"]
    np.testing.assert_allclose(found, expected, rtol=0.02)
    assert fit.premium(cells.reset_index())["estimate"].sum() != pytest.approx(
        expected.sum(), rel=0.02
    )


def test_laplace_draws_stay_inside_the_prior():
    y = stats.lomax.ppf((np.arange(300) + 0.5) / 300, 1.2, scale=1000)
    prior = {"y.shape": bm.Prior("Uniform", lower=1.1, upper=5)}
    fit = bm.LRMoE({"y": bm.Lomax(scale=1000)}, priors=prior).fit(pd.DataFrame({"y": y}))
    shapes = fit.sample(method="laplace", seed=0).idata.posterior["y.shape"].to_numpy()
    exact = stats.gamma(301, scale=1 / np.log1p(y / 1000).sum())
    assert shapes.min() >= 1.1
    assert np.median(shapes) == pytest.approx(exact.ppf((1 + exact.cdf(1.1)) / 2), rel=0.005)


def test_a_flat_direction_does_not_run_wild():
    """The count explains every zero, so each class's `zero` may be anything small."""
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"years": rng.choice([0.1, 1.0], 3000)})
    data["n"] = rng.poisson(0.2 * data["years"])
    data["y"] = np.where(data["n"] > 0, rng.gamma(1, 2000, 3000), 0)
    responses = {"n": bm.Poisson(), "y": bm.ZeroInflated(bm.Gamma())}
    fit = bm.LRMoE({k: bm.Response(v, "years") for k, v in responses.items()}, classes=2).fit(
        data, seed=0
    )
    drawn = quietly(fit.sample, method="laplace", seed=0)
    assert drawn.premium(data, "y")["estimate"].mean() == pytest.approx(data["y"].mean(), rel=0.12)


def test_a_verdict_needs_evidence(motor):
    fit = motor_model(1).fit(motor)
    for result in (
        fit.bootstrap(3, seed=0),
        fit.sample(5, method="laplace", seed=0),
        fit.model.sample_prior(motor, 50),
    ):
        assert not result.diagnostics().trust_premiums
        assert "not checked" in str(result.diagnostics())
        assert "Pareto" not in str(result.diagnostics())


def test_a_verdict_prints_on_any_console(motor_posterior):
    verdict = str(motor_posterior.diagnostics())
    assert "R-hat" in verdict
    assert verdict.isascii()


@pytest.mark.parametrize(
    "response", [bm.Poisson("g"), bm.Response(bm.LogNormal("g"), censored="capped")]
)
def test_a_fit_with_no_maximum_names_what_runs_away(response):
    data = pd.DataFrame({"g": list("ABC") * 100, "y": np.random.default_rng(0).poisson(2, 300) + 1})
    data = data.assign(
        capped=data["g"] == "C",
        y=data["y"].where(data["g"] != "C", int(isinstance(response, bm.Response))),
    )
    with pytest.warns(bm.ConvergenceWarning, match=r"no maximum.*g\[T.C\] in y") as said:
        assert not bm.MixtureOfExperts({"y": response}).fit(data, method="mle").converged
    assert "T.B" not in str(said[0].message)


def test_prior_draws_of_a_gate_follow_the_density_that_is_fitted():
    data = motor_book(200)
    drawn = motor_model(gate="x").sample_prior(data, 20_000, seed=0).idata.posterior["gate"]
    slopes, grid = (
        drawn.sel(latent_class=0, gate_term="x") * data["x"].std(ddof=0),
        np.linspace(-60, 60, 9601),
    )
    density = stats.t.pdf(grid / 2, 3) ** 2
    assert (abs(slopes) > 3).mean() == pytest.approx(
        density[abs(grid) > 3].sum() / density.sum(), abs=0.006
    )


def test_a_prior_of_any_allowed_family_gives_its_mode():
    data = pd.DataFrame({"n": [0, 2, 1, 4]})
    fit = bm.LRMoE(
        {"n": bm.Poisson()}, priors={"n.mean": bm.Prior("Weibull", alpha=2, beta=1)}
    ).fit(data)
    assert fit.params[0]["n"]["mean"] == pytest.approx(np.roots([2, 4, -9]).max(), rel=1e-4)


def test_a_loaded_fit_keeps_its_modes_and_its_weights(tmp_path):
    data = motor_book(500).assign(w=2)
    fit = motor_model(4, "1").fit(data, "w", seed=0)
    fit.save(tmp_path / "model.nc")
    with pytest.warns(UserWarning):
        stack = bm.load(tmp_path / "model.nc").sample(
            50, method="laplace", seed=0, modes=2, data=data
        )
    assert len(stack.posteriors) == 2 and stack.posteriors["mode 0"].map.n_rows == 1000
