from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.metrics import adjusted_rand_score

import bayesmoe as bm
from bayesmoe.api.selection import candidates
from tests.books import FAMILIES, family_book, motor_book, motor_model, one_class, quietly


@pytest.mark.parametrize("criterion", ["bic", "icl", "cv", "loo"])
def test_select_finds_two_classes(criterion):
    sizes = [1, 2, 3] if criterion == "bic" else [1, 2]
    data = motor_book(1000).query("amount > 0")
    found = quietly(
        bm.select, bm.LRMoE({"amount": bm.LogNormal()}), data, sizes, criterion, folds=3, seed=0
    )
    assert found.best is found.fits[2]
    assert found.table[criterion].idxmin() == 2


def test_select_over_experts_keeps_failures():
    experts = [bm.LogNormal(), bm.ZeroInflated(bm.LogNormal()), bm.ZeroInflated(bm.Exponential())]
    found = bm.select(motor_model(gate="1"), motor_book(2000), [2], experts=experts, seed=0)
    assert "Use ZeroInflated" in found.table["error"].iloc[0]
    assert found.best.model.responses["amount"].experts == experts[1]


def test_select_over_types():
    data = family_book("bivariate", 300)[1]
    found = bm.select(FAMILIES["bivariate"][0], data, [2], types=["II", "CCC", "VCC"], seed=0)
    assert found.best.model.type == "VCC"


def test_an_interrupted_search_keeps_its_fits(motor, monkeypatch):
    fit_mixture = candidates.fit_mixture

    def until_three(training, *arguments, **options):
        if training.layout.classes == 3:
            raise KeyboardInterrupt
        return fit_mixture(training, *arguments, **options)

    monkeypatch.setattr(candidates, "fit_mixture", until_three)
    with pytest.warns(UserWarning, match="interrupted after 2 fits"):
        assert list(bm.select(motor_model(gate="1"), motor, seed=0).fits) == [1, 2]
    with pytest.warns(UserWarning, match="interrupted"):
        assert bm.stepwise(motor_model(), motor, seed=0).best.model.classes == 2


def test_an_unknown_criterion(motor):
    with pytest.raises(bm.ModelError, match="aic, bic, icl, loo, cv"):
        bm.select(motor_model(), motor, criterion="waic")


def test_stepwise_finds_the_true_terms(motor):
    with ThreadPoolExecutor(2) as executor:
        found = bm.stepwise(
            motor_model(1, "1"),
            motor,
            ["age", "region", "x"],
            max_classes=2,
            seed=0,
            executor=executor,
        )
    assert set(found.best.model.gate.split(" + ")) == {"age", "region"}
    assert found.best.bic == pytest.approx(motor_model().fit(motor, seed=1).bic, abs=0.01)


def test_cross_validation_with_a_level_in_one_fold():
    data = motor_book(600)
    data.loc[0, "region"] = "island"
    table = bm.cross_validate(motor_model(), data, 3, seed=0)
    assert list(table["rows"]) == [200] * 3
    assert np.isfinite(table.drop(columns="converged")).all(axis=None)
    assert table["log_score"].mean() < motor_model().fit(data, seed=0).loglik / 600


def test_scores_against_closed_forms():
    y = np.random.default_rng(0).normal(1, 2, 500)
    found, z = bm.score(one_class(bm.Normal(0.5, 2))[0], pd.DataFrame({"y": y})), (y - 0.5) / 2
    crps = 2 * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    assert found["crps"] == pytest.approx(crps.mean(), rel=1e-3)
    assert found["log_score"] == pytest.approx(stats.norm.logpdf(y, 0.5, 2).mean())
    assert found["rmse"] == pytest.approx(np.sqrt(np.mean((y - 0.5) ** 2)))
    assert found["wasserstein"] == pytest.approx(y.mean() - 0.5, abs=0.05)
    assert found["gini"] == 0


def test_the_crps_of_counts_and_of_their_sum():
    data, k = pd.DataFrame({"a": [0, 3, 7], "b": [1, 0, 2]}), np.arange(60)[:, None]
    fit = bm.LRMoE({"a": bm.Poisson(2), "b": bm.Poisson(1)}).with_params([{}], data)
    for response, mean, y in (("a", 2, data["a"]), (None, 3, data.sum(axis=1))):
        exact = ((stats.poisson.cdf(k, mean) - (k >= y.to_numpy())) ** 2).sum(0).mean()
        assert bm.score(fit, data, response)["crps"] == pytest.approx(exact, rel=5e-3)


def test_gini_and_rand_index():
    assert bm.gini([0, 0, 0, 8], [1, 2, 3, 4]) == pytest.approx(0.75)
    a, b = np.random.default_rng(0).integers(3, size=(2, 200))
    assert bm.adjusted_rand_index(a, a | b) == pytest.approx(adjusted_rand_score(a, a | b))


def inflated_book(seed, zero):
    rng = np.random.default_rng(seed)
    second = rng.random(600) < 0.5
    counts = rng.poisson(np.where(second, 3, 1.2)) * (rng.random(600) > zero * second)
    return pd.DataFrame({"x": rng.normal(5.0 * second), "n": counts})


@pytest.mark.slow
def test_the_zero_inflation_test_holds_its_level_and_has_power():
    model = bm.ClusterWeighted({"n": bm.ZeroInflated(bm.Poisson())}, {"x": bm.Normal()}, 2)
    start = [
        {"n": {"zero": 0.1, "mean": m}, "x": {"mu": mu, "sigma": 1}} for m, mu in ((1.2, 0), (3, 5))
    ]
    tests = [
        bm.zero_inflation_test(model.fit(inflated_book(seed, 0), init=start)) for seed in range(100)
    ]
    assert pd.concat(tests)["inflated"].groupby("class", sort=False).mean().between(0, 0.11).all()
    found = bm.zero_inflation_test(model, inflated_book(1, 0.3))
    assert list(found["inflated"]) == [False, True, True]
    assert found.loc["overall", "critical"] == pytest.approx(4.605, abs=1e-3)


def test_suggested_experts():
    rng = np.random.default_rng(0)
    y = np.r_[rng.weibull(6, 3000) * 10, rng.lognormal(9, 0.8, 3000), np.zeros(2000)]
    table = bm.suggest_experts(pd.DataFrame({"y": y}), "y", 2)
    first, second = (table.loc[j].iloc[0] for j in (0, 1))
    assert "Weibull" in first.name or "Burr" in first.name
    assert second.name == "ZeroInflated(LogNormal())"
    assert (second["share"], second["zero_share"], second["cv"]) == pytest.approx(
        (0.5, 0.25, 0.947), rel=0.1
    )
    assert second["ks"] < 0.02
