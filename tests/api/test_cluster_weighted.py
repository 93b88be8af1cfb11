from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesmoe as bm
from tests import studies
from tests.books import FAMILIES, family_book, quietly
from tests.studies import csv


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.filterwarnings("ignore:.* of the optima found were degenerate")
def test_students(seed):
    one, two = (
        quietly(studies.students_model(k).fit, csv("students"), method="mle", seed=seed)
        for k in (1, 2)
    )
    assert one.loglik == pytest.approx(-2706.535, abs=1e-3)
    assert two.loglik >= -2633.32


def test_students_table_and_posterior_with_covariances():
    fit = studies.students_model(2).fit(csv("students"), seed=0)
    table = fit.class_table()
    assert sorted(table.xs(("size", "rows"), level=[1, 2])["estimate"]) == pytest.approx(
        [112, 158], abs=3
    )
    posterior = quietly(fit.sample, 200, 150, 2, seed=0).class_table()
    for parameter, term in (("HEIGHT,HEIGHT.F.rho1_2", ""), ("WEIGHT.mu", "HEIGHT")):
        np.testing.assert_allclose(
            table.loc[0, parameter, term], posterior.loc[0, parameter, term], atol=0.1
        )


@pytest.mark.slow
def test_french_severity():
    data = studies.french_severity()
    assert studies.severity_model(1).fit(data, method="mle").loglik == pytest.approx(
        -251_815.927, abs=2e-3
    )
    general, plain = (
        studies.severity_model(4, covariate).fit(data, seed=0, starts=2)
        for covariate in (None, bm.Normal())
    )
    assert general.loglik >= -240_345
    assert general.aic < plain.aic


def test_study_1_recovers_the_coefficients():
    covariates = {("x1", "x2"): bm.MultivariateNormal(), "x3": bm.LogNormal()}
    model = bm.ClusterWeighted({"y": bm.Normal("x1 + x2 + x3")}, covariates, 3)
    found = sorted(
        list(of_class["y"]["mu"].values())
        for of_class in model.fit(studies.cluster_study_1(0), seed=0).params
    )
    np.testing.assert_allclose(found, studies.STUDY_1, rtol=0.1, atol=0.002)


def test_study_2_classifies_like_the_truth_from_either_start():
    truth, data = studies.cluster_study_2(0)

    def error(fit):
        found = fit.class_probabilities(data, ["n"]).to_numpy().argmax(1)
        return min(
            np.mean(np.array(order)[found] != data["label"]) for order in permutations(range(3))
        )

    automatic, papers = (
        truth.model.fit(data, init=init, seed=0) for init in (None, "bernoulli_poisson")
    )
    assert max(error(automatic), error(papers)) < error(truth) + 0.01
    assert automatic.history.iloc[-1] >= papers.history.iloc[-1] - 0.01


def test_forecasts_condition_on_the_covariates():
    truth, _ = family_book("cluster_weighted", 50)
    row = pd.DataFrame({"size": [5.0], "region": "south", "y": 20.0})
    priors = stats.lognorm.pdf(5, [0.5, 0.6], scale=np.exp([1, 2.5])) * [0.1, 0.5] / 2
    y = stats.lognorm([0.3, 0.5], scale=np.exp([1 + 0.5 * np.log(5), 5 - 0.3 * np.log(5)]))
    assert truth.premium(row).iloc[0, 0] == pytest.approx(priors @ y.mean() / priors.sum())
    assert truth.log_density(row)[0] == pytest.approx(np.log(priors @ y.pdf(20)))
    assert truth.log_density(row, conditional=True)[0] == pytest.approx(
        np.log(priors @ y.pdf(20) / priors.sum())
    )


def test_awkward_classes_give_a_finite_fit():
    data = family_book("cluster_weighted", 400)[1]
    data.loc[:120, ["size", "region", "y"]] = [300.0, "west", 7.0]
    fit = FAMILIES["cluster_weighted"][0].replace(classes=3).fit(data, seed=0)
    assert fit.premium(data.head(1)).iloc[0, 0] == pytest.approx(7, rel=0.01)


def test_a_class_on_a_capped_covariate_converges_or_is_degenerate():
    rng = np.random.default_rng(0)
    size = np.minimum(rng.lognormal(5, 2, 3000).round() + 1, 2000)
    data = pd.DataFrame({"size": size, "n": rng.poisson(0.05 * size**0.3), "copies": 5000})
    model = bm.ClusterWeighted({"n": bm.Poisson("log(size)")}, {"size": bm.LogNormal()}, 2)
    fit = model.fit(data, "copies", seed=1)
    assert fit.converged
    assert fit.params[1]["size"]["mu"] == pytest.approx(np.log(2000))
    with pytest.raises(bm.ModelError, match="tied values of size"):
        model.fit(data, "copies", method="mle", seed=1)


def test_a_lognormal_covariate_must_be_positive():
    data = family_book("cluster_weighted", 50)[1]
    data.loc[3, "size"] = 0
    with pytest.raises(bm.DataError, match=r"size.* 1 row \(first: row 3"):
        FAMILIES["cluster_weighted"][0].fit(data)
