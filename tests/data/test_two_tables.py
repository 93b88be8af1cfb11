import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesmoe as bm
from tests.books import policies_and_claims, quietly

COUNTS = bm.MixtureOfExperts({"n": bm.Response(bm.Poisson(), "Years")})
SIMPLE = bm.FrequencySeverity(COUNTS, bm.LRMoE({"Paid": bm.Exponential()}))
POLICIES, CLAIMS = policies_and_claims(4000)


@pytest.fixture(scope="module")
def posterior():
    return quietly(SIMPLE.fit(POLICIES, CLAIMS, "PolicyID").sample, method="laplace", seed=0)


def test_the_interval_carries_both_parts(posterior):
    found, rate = (
        posterior.premium(POLICIES.head(1), exposure=1).iloc[0],
        CLAIMS["Paid"].sum() / POLICIES["Years"].sum(),
    )
    np.testing.assert_allclose(
        found, rate * np.exp(np.array([0, -1.96, 1.96]) * np.sqrt(2 / len(CLAIMS))), rtol=0.01
    )
    mean = CLAIMS["Paid"].mean()
    layer = posterior.map.premium(
        POLICIES.head(1), exposure=1, claim_deductible=500, claim_limit=2000
    )
    assert layer.iloc[0, 0] == pytest.approx(
        rate * (np.exp(-500 / mean) - np.exp(-2500 / mean)), rel=1e-3
    )


def test_it_saves_and_has_every_verb(posterior, tmp_path):
    posterior.save(tmp_path / "model.nc")
    for other in (bm.load(tmp_path / "model.nc"), pickle.loads(pickle.dumps(posterior))):
        assert other.premium(POLICIES, claim_limit=900).equals(
            posterior.premium(POLICIES, claim_limit=900)
        )
    fit = posterior.map
    parts = quietly(fit.frequency.sample, method="laplace", seed=1).loo().elpd + fit.severity.loglik
    loaded = bm.load(tmp_path / "model.nc").loo(POLICIES, claims=CLAIMS).elpd
    assert loaded == pytest.approx(posterior.loo().elpd) and 0 < parts - loaded < 15
    scores = bm.score(fit, POLICIES, claims=CLAIMS, threshold=3000)
    assert scores["log_score"] == pytest.approx(fit.loglik / len(POLICIES))
    assert scores["balance"] == pytest.approx(1, abs=1e-3) and scores["gini"] == pytest.approx(
        0, abs=1e-9
    )
    claims, policies = fit.simulate_claims(POLICIES, seed=0), fit.simulate(POLICIES, seed=0)
    assert claims["Paid"].sum() == pytest.approx((policies["n"] * policies["Paid"]).sum())
    assert stats.kstest(claims["Paid"], stats.expon(scale=CLAIMS["Paid"].mean()).cdf).pvalue > 0.01


def test_actual_by_layer_is_the_compound_poisson(posterior):
    table, mean = posterior.map.actual_by_layer(edges=[1000]), CLAIMS["Paid"].mean()
    assert table["actual"].iloc[0] == pytest.approx(CLAIMS["Paid"].clip(upper=1000).sum())
    rng = np.random.default_rng(0)
    above = rng.gamma(rng.poisson(len(CLAIMS) * np.exp(-1000 / mean), 200_000), mean)
    np.testing.assert_allclose(
        table.iloc[1, 1:], [above.mean(), *np.quantile(above, [0.025, 0.975])], rtol=0.005
    )


def test_one_table_of_totals_or_means_is_the_same_model():
    joined = SIMPLE.join(POLICIES, CLAIMS, "PolicyID")
    averaged = bm.FrequencySeverity(
        COUNTS, bm.LRMoE({"Paid": bm.Response(bm.Exponential(), averaged="n")})
    )
    totals = joined.assign(Paid=(joined["n"] * joined["Paid"]).fillna(0))
    for fit, rows in ((averaged.fit(joined), joined), (SIMPLE.fit(totals, totals=True), totals)):
        assert fit.premium(POLICIES)["estimate"].sum() == pytest.approx(
            CLAIMS["Paid"].sum(), rel=1e-3
        )
        assert bm.score(fit, rows)["balance"] == pytest.approx(1, abs=1e-3)
    with pytest.raises(bm.DataError, match="totals=True"):
        SIMPLE.fit(totals)


@pytest.mark.filterwarnings("ignore:The Pareto k")
def test_loo_tells_the_three_kinds_of_dependence_apart():
    rng = np.random.default_rng(0)
    n = rng.poisson(1.0, 1500)
    data = pd.DataFrame(
        {
            "n": n,
            "y": np.where(
                n > 0, rng.gamma(4 * np.maximum(n, 1), np.exp(0.4 * n) / np.maximum(n, 1)), np.nan
            ),
        }
    )
    counts = bm.LRMoE({"n": bm.Poisson()})
    models = {
        name: bm.FrequencySeverity(
            counts, bm.MixtureOfExperts({"y": bm.Response(bm.Gamma(mean), averaged="n")})
        )
        for name, mean in (("none", "1"), ("regressed", "n"))
    }
    models["shared"] = bm.LRMoE(
        {"n": bm.Poisson(), "y": bm.Response(bm.Gamma(), averaged="n")}, classes=2
    )
    drawn = {
        name: quietly(own.fit(data, seed=0).sample, 100, method="laplace", seed=0)
        for name, own in models.items()
    }
    assert list(bm.compare(drawn).index) == ["regressed", "shared", "none"]
    assert drawn["regressed"].premium(pd.DataFrame(index=[0])).iloc[0, 0] == pytest.approx(
        4 * np.exp(0.4 + np.expm1(0.4)), rel=0.1
    )


def test_deductibles_and_caps_in_the_records_give_ground_up_models():
    rng = np.random.default_rng(0)
    policies = pd.DataFrame(
        {"id": range(8000), "Years": 1.0, "excess": rng.choice([50.0, 1000.0], 8000)}
    )
    claims = policies.loc[policies.index.repeat(rng.poisson(0.5, 8000)), ["id", "excess"]]
    claims = (
        claims.assign(y=rng.lognormal(7, 1, len(claims))).query("y > excess").drop(columns="excess")
    )
    claims = claims.assign(capped=claims["y"] > 8000, y=claims["y"].clip(upper=8000))
    severity = bm.LRMoE(
        {"y": bm.Response(bm.LogNormal(), truncated=("excess", None), censored="capped")}
    )
    drawn = (
        bm.FrequencySeverity(COUNTS, severity)
        .fit(policies, claims, "id")
        .sample(250, method="laplace", seed=0)
    )
    quote = pd.DataFrame(index=[0])
    for response, true in (("n", 0.5), ("y", np.exp(7.5)), (None, 0.5 * np.exp(7.5))):
        _, lower, upper = drawn.premium(quote, response, interval=0.99).iloc[0]
        assert 0.88 * true < lower < true < upper < 1.12 * true


def test_every_mismatch_is_reported_at_once_and_can_be_settled():
    policies = pd.DataFrame(
        {"id": ["1", "2", "3", "4"], "year": 2020, "Years": 1.0, "n": [1, 2, 1, 0]}
    )
    claims = pd.DataFrame({"id": [1, 2, 2, 9], "year": 2020, "Paid": [100, 300, -40, 5000]})
    with pytest.raises(bm.DataError) as error:
        SIMPLE.fit(policies, claims, ["id", "year"])
    for part in (
        "no policy: 1 row (first: row 3, id, year 9, 2020), with 5,000.00",
        "orphans='drop'",
        "-40.00",
        "non_positive='drop'",
        "id, year 3, 2020",
        "counts='claims'",
    ):
        assert part in str(error.value)
    policies["id"], settled = [1, 2, 3, 4], {"orphans": "drop", "non_positive": "drop"}
    assert SIMPLE.join(policies, claims, "id", counts="claims", **settled)["n"].tolist() == [
        1,
        1,
        0,
        0,
    ]
    assert SIMPLE.join(policies, claims, "id", counts="policies", **settled)["n"].tolist() == [
        1,
        1,
        1,
        0,
    ]
    assert "5,000.00 of claims. They are left out." in str(
        SIMPLE.fit(policies, claims, "id", counts="claims", **settled)
    )
    with pytest.raises(bm.DataError, match="repeated or missing: 4 rows"):
        SIMPLE.fit(policies, claims, "year")


def test_a_book_with_an_infinite_mean_has_a_quantile_in_bounded_memory():
    rng = np.random.default_rng(0)
    policies = pd.DataFrame({"id": range(5000), "x": rng.normal(size=5000)})
    claims = pd.DataFrame({"id": policies["id"].repeat(rng.poisson(np.exp(policies["x"] / 2 - 3)))})
    claims["y"] = 100 * rng.pareto(0.7, len(claims))
    fit = bm.FrequencySeverity(
        bm.MixtureOfExperts({"n": bm.Poisson(mean="x")}), bm.MixtureOfExperts({"y": bm.Lomax()})
    ).fit(policies, claims, "id", seed=0)
    tracemalloc.start()
    found = fit.portfolio(policies).quantile(0.9).iloc[0, 0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e9  # a fine lattice for every policy would take 2.6 GB

    shape, scale = fit.severity.params[0]["y"].values()
    counts = rng.poisson(fit.frequency.premium(policies)["estimate"].sum(), 40_000)
    losses = scale * rng.pareto(shape, counts.sum())
    totals = np.add.reduceat(losses, counts.cumsum() - counts)
    assert found == pytest.approx(np.quantile(totals, 0.9), rel=0.05)
