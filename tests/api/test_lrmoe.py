import numpy as np
import pytest
import statsmodels.api as sm
from formulaic import model_matrix

import bayesmoe as bm
from tests import studies
from tests.studies import PAIR, csv, dataset


def test_the_demo_optimum():
    fit = studies.demo_model().fit(csv("lrmoe_demo"), method="mle", seed=0)
    first, second = fit.params
    assert (fit.loglik, fit.n_params) == (pytest.approx(-73_001.574, abs=2e-3), 13)
    assert list(first["gate"].values()) == pytest.approx(
        [-0.4605, 1.0728, -0.0502, 0.0954, 1.2004], abs=1e-3
    )
    assert first["claims"] | first["amount"] == pytest.approx(
        {"mean": 6.0196, "mu": 4.0028, "sigma": 0.2967}, rel=1e-3
    )
    assert second["claims"] == pytest.approx(
        {"zero": 0.2062, "shape": 0.4887, "rate": 14.64}, rel=1e-3
    )
    assert second["amount"] == pytest.approx({"mean": 19.938, "shape": 20.273}, rel=1e-3)


@pytest.mark.parametrize(
    ("expert", "loglik"),
    [
        (bm.LogNormal(), -16_535.196),
        (bm.Burr(), -16_536.690),
        (bm.Weibull(), -16_639.879),
        (bm.Gamma(), -16_752.791),
        (bm.InverseGaussian(), -16_977.705),
    ],
)
def test_censored_liability_losses(expert, loglik):
    model = bm.LRMoE({"Loss": bm.Response(expert, censored="Censored")})
    assert model.fit(dataset("liability_losses"), method="mle").loglik == pytest.approx(
        loglik, abs=2e-3
    )


def test_one_class_is_a_glm():
    data, terms = dataset("australian_motor"), "VehValue + Gender + DrivAge"
    design, common = model_matrix(terms, data), {"exposure": data["Exposure"]}
    peers = {
        bm.Poisson(terms): sm.Poisson(data["ClaimNb"], design, **common),
        bm.NegativeBinomial(terms): sm.NegativeBinomial(data["ClaimNb"], design, **common),
        bm.ZeroInflated(bm.Poisson(terms)): sm.ZeroInflatedPoisson(
            data["ClaimNb"], design, **common
        ),
    }
    poisson = list(peers[bm.Poisson(terms)].fit(disp=0).params)
    for (expert, peer), start in zip(peers.items(), (poisson, [*poisson, 0.5], [-1, *poisson])):
        fit = bm.MixtureOfExperts({"ClaimNb": bm.Response(expert, "Exposure")}).fit(
            data, method="mle"
        )
        assert fit.loglik == pytest.approx(
            peer.fit(start, method="bfgs", maxiter=500, gtol=1e-7, disp=0).llf, abs=0.01
        )
    claims = data.query("ClaimAmount > 0")
    fit = bm.MixtureOfExperts({"ClaimAmount": bm.Gamma(terms)}).fit(claims, method="mle")
    peer = sm.GLM(
        claims["ClaimAmount"],
        model_matrix(terms, claims),
        sm.families.Gamma(sm.families.links.Log()),
    )
    assert fit.params[0]["ClaimAmount"]["mean"] == pytest.approx(
        peer.fit(tol=1e-12).params.to_dict(), abs=1e-4
    )


@pytest.mark.slow
def test_a_cold_french_fit_beats_the_paper():
    assert studies.french_model().fit(studies.french(), seed=0).loglik > -189_000


def test_erlang_study_1_is_recovered():
    rare, common = (
        bm.ErlangCountLRMoE(PAIR, "x1 + x2").fit(studies.erlang_study_1(0), seed=0).params[::-1]
    )
    assert list(common["gate"].values()) == pytest.approx([2.5, -1, -1], abs=0.15)
    found = [
        params[name]
        for params in (rare["y1"], rare["y2"], common["y1"])
        for name in ("shape", "rate")
    ]
    assert found == pytest.approx([4, 4, 1, 1.5, 3, 1.5], rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("study", "gate", "classes"),
    [(studies.erlang_study_2, "x", 6), (studies.erlang_study_3, "x2 + x3", 4)],
)
def test_erlang_counts_match_other_distributions(study, gate, classes):
    data = study(0)
    names = [name for name in data if name.startswith("y")]
    fit = bm.ErlangCountLRMoE(names, gate, classes).fit(data, starts=2, seed=0)
    for name in names:
        loss = fit.predict(data, name)
        means, variances = loss.mean()["estimate"], loss.variance()["estimate"]
        assert means.mean() == pytest.approx(data[name].mean(), rel=0.03)
        assert variances.mean() + means.var() == pytest.approx(data[name].var(), rel=0.03)
    correlation = fit.dependence(data, names[-2:], overall=True).iloc[0, 0]
    assert correlation == pytest.approx(np.corrcoef(data[names[-2:]].T)[0, 1], abs=0.08)


def test_printing_shows_formulas_and_priors():
    text = repr(
        bm.LRMoE({"y": bm.Gamma()}, "age", 2, {"gate": bm.Prior("Normal", mu=0, sigma=0.5)})
    )
    assert (
        "gate ~ age" in text
        and "gate ~ Normal(mu=0, sigma=0.5)" in text
        and "y.shape ~ Normal" in text
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: bm.LRMoE({"y": [bm.Gamma()] * 2}, classes=3), "list of 2 experts.*3 classes"),
        (lambda: bm.LRMoE({"y": bm.Gamma("x")}), "Use MixtureOfExperts"),
        (lambda: bm.LRMoE({"y": bm.Gamma}), "Expected an expert"),
        (lambda: bm.LRMoE({"y": [bm.Gamma(), bm.Poisson()]}), "masses with densities"),
        (lambda: bm.LRMoE({"y": bm.Gamma()}, classes=0), "at least 1"),
        (lambda: bm.LRMoE({"y": bm.Gamma()}, classes=1000), "may have 64"),
        (lambda: bm.LRMoE({"y": bm.Gamma()}, "y"), "cannot be in the gate"),
        (lambda: bm.LRMoE({"y": bm.Response(bm.Gamma(), "years")}), "takes no exposure"),
        (lambda: bm.LRMoE({"y": bm.Response(bm.Burr(), averaged="n")}), "cannot be `averaged`"),
        (lambda: bm.LRMoE({"y": bm.Gamma()}, priors={"y.sigma": bm.Prior("Flat")}), "y.shape"),
        (lambda: bm.Gamma(shap=2), "Did you mean 'shape'"),
        (lambda: bm.Erlang(shape=2.5), "whole number"),
        (lambda: bm.Prior("Gaussian"), "Normal"),
    ],
)
def test_bad_models(build, message):
    with pytest.raises(bm.ModelError, match=message):
        build()


def test_a_family_of_fixed_experts_refuses_options_that_it_would_ignore():
    counts = {"n": bm.Response(bm.ErlangCount(), exposure="years")}
    with pytest.raises(bm.ModelError, match=r"a list of columns, such as \['n'\]"):
        bm.ErlangCountLRMoE(counts)
    with pytest.raises(bm.ModelError, match="a list of columns"):
        bm.BivariateGammaMoE({"a": bm.Gamma(), "b": bm.Gamma()}, "CCC")
