"""The default model, on simulated books whose truth is known."""

import numpy as np
import pandas as pd
import pytest

import bayesmoe as bm
from tests.default_books import KEY, MODEL, noise_relativities, simulated_book

CURVES = "auto(a, b, pairs=False)"


def expert_of(fit):
    (response,) = fit.model.responses.values()
    return response.experts


def book_of(sizes, seed=0, policy_count=3000):
    """A book with about 0.3 claims a policy. Those of group b cost three times as much."""
    rng = np.random.default_rng(seed)
    policies = pd.DataFrame({"id": range(policy_count), "g": rng.choice(["a", "b"], policy_count)})
    owners = np.repeat(policies["id"].to_numpy(), rng.poisson(0.3, policy_count))
    factors = np.where(policies["g"].to_numpy()[owners] == "b", 3.0, 1.0)
    return policies, pd.DataFrame({"id": owners, "y": factors * sizes(rng, len(owners))})


def gamma_sizes(rng, count):
    return rng.gamma(2, 500, count)


def sizes_with_a_tail(rng, count):
    large = rng.random(count) < 0.04
    return np.where(large, rng.lognormal(10, 0.8, count), rng.lognormal(6.5, 0.5, count))


def with_totals(policies, claims):
    by_policy = claims.groupby("id")["y"]
    counts, totals = (
        policies["id"].map(sums).fillna(0) for sums in (by_policy.size(), by_policy.sum())
    )
    return policies.assign(n=counts, y=totals)


@pytest.mark.parametrize(
    ("kind", "count", "size"),
    [("overdispersed", bm.NegativeBinomial, bm.Gamma), ("few_claims", bm.Poisson, bm.Gamma)],
)
def test_it_chooses_the_true_distributions(kind, count, size):
    policies, claims = simulated_book(kind, 0)
    fit = MODEL.fit(policies, claims, KEY, seed=0)
    assert type(expert_of(fit.frequency)) is count and type(expert_of(fit.severity)) is size
    assert any(size.__name__ in note for note in fit.notes)
    errors = np.log(fit.premium(policies, exposure=1)["estimate"] / policies["Truth"])
    assert errors.std() < np.log(policies["Truth"]).std()  # the error of one flat premium


@pytest.mark.slow
def test_noise_is_ignored_in_most_small_books():
    """The aim is nine books in ten, which the benchmark measures. Ten books may show eight."""
    ignored = []
    for seed in range(10):
        policies, claims = simulated_book("few_claims", seed)
        fit = MODEL.fit(policies, claims, KEY, seed=0)
        ignored.append(noise_relativities(fit, policies).between(0.9, 1.1).all())
    assert sum(ignored) >= 8


def test_a_tail_is_found_and_both_layers_balance(tmp_path):
    policies, claims = book_of(sizes_with_a_tail, policy_count=6000)
    fit = bm.AutoModel("g", amount="y").fit(policies, claims, "id", seed=0)
    spliced = expert_of(fit.severity)
    assert isinstance(spliced, bm.Spliced)
    fit.save(tmp_path / "fit.nc")
    loaded = bm.load(tmp_path / "fit.nc")
    assert loaded.notes == fit.notes
    options = {"draws": 100, "method": "laplace", "seed": 0}
    for result in (
        fit,
        fit.sample(**options),
        loaded.sample(data=policies, claims=claims, **options),
    ):
        for limit in (spliced.threshold, None):
            total = result.premium(policies, claim_limit=limit)["estimate"].sum()
            assert total == pytest.approx(claims["y"].clip(upper=limit).sum(), rel=0.01)
    small = fit.severity.predict(pd.DataFrame({"g": ["a", "b"]})).quantile(0.5)["estimate"]
    assert small[1] / small[0] == pytest.approx(3, rel=0.1)


def test_fixed_benefits_are_told_apart():
    rng = np.random.default_rng(0)
    policies = pd.DataFrame({"id": range(3000), "g": rng.choice(["a", "b"], 3000)})
    owners = rng.integers(0, 3000, 300)
    claims = pd.DataFrame(
        {"id": owners, "y": np.where(policies["g"][owners] == "a", 1000.0, 5000.0)}
    )
    fit = bm.AutoModel("g", amount="y").fit(policies, claims, "id", seed=0)
    found = fit.severity.premium(pd.DataFrame({"g": ["a", "b"]}))["estimate"]
    np.testing.assert_allclose(found, [1000, 5000], rtol=0.02)


def test_few_claims_price_each_class_by_its_own_sizes():
    rng = np.random.default_rng(0)
    policies = pd.DataFrame({"id": range(600), "g": rng.choice(["a", "b"], 600)})
    owners = rng.integers(0, 600, 100)
    sizes = rng.gamma(4, np.where(policies["g"][owners] == "a", 250, 2500))
    fit = bm.AutoModel("g", amount="y").fit(
        policies, pd.DataFrame({"id": owners, "y": sizes}), "id"
    )
    found = fit.severity.premium(pd.DataFrame({"g": ["a", "b"]}))["estimate"]
    np.testing.assert_allclose(found, [1000, 10_000], rtol=0.2)


@pytest.mark.parametrize(
    ("names", "column"),
    [({"count": "n", "amount": "y"}, "y"), ({"count": "n"}, "n"), ({"amount": "y"}, "y")],
)
def test_one_table_gives_each_groups_mean(names, column):
    table = with_totals(*book_of(gamma_sizes))
    premiums = bm.AutoModel("g", **names).fit(table, seed=0).premium(table)["estimate"]
    assert premiums.sum() == pytest.approx(table[column].sum())
    found, expected = (values.groupby(table["g"]).mean() for values in (premiums, table[column]))
    np.testing.assert_allclose(found, expected, rtol=0.1)


def lognormal_sizes(rng, count):
    return rng.lognormal(6.3, 1.3, count)


@pytest.mark.parametrize("sizes", [gamma_sizes, lognormal_sizes, sizes_with_a_tail])
def test_totals_price_a_limit_as_their_hidden_claims_would(sizes):
    policies, claims = book_of(sizes, policy_count=8000)
    table = with_totals(policies, claims)
    fit = bm.AutoModel("g", count="n", amount="y").fit(table, seed=0)
    for limit in (*claims["y"].quantile([0.5, 0.9]), None):
        total = fit.premium(table, claim_limit=limit)["estimate"].sum()
        assert total == pytest.approx(claims["y"].clip(upper=limit).sum(), rel=0.08)
    cheap, dear = fit.severity.premium(pd.DataFrame({"g": ["a", "b"], "n": 1}))["estimate"]
    assert dear / cheap == pytest.approx(3, rel=0.15)


def test_cells_of_many_claims_are_gamma():
    table = with_totals(*book_of(lognormal_sizes))
    cells = table.groupby(["g", table["id"] // 200])[["n", "y"]].sum().reset_index()
    fit = bm.AutoModel("g", count="n", amount="y").fit(cells, seed=0)
    assert type(expert_of(fit.severity)) is bm.Gamma
    assert fit.premium(cells)["estimate"].sum() == pytest.approx(cells["y"].sum())


def test_terms_are_used_as_written_and_an_offset_scales_the_frequency():
    policies, claims = book_of(gamma_sizes)
    rng = np.random.default_rng(1)
    policies["sum insured"] = rng.uniform(1, 2, len(policies))
    policies[["zone", "malus", "size (m2)"]] = rng.integers(0, 5, (len(policies), 3))
    factors = "g, size (m2), C(zone), mo(malus), offset(log(`sum insured`))"
    fit = bm.AutoModel(factors, amount="y").fit(policies, claims, "id", seed=0)
    terms = fit.severity.terms().index.get_level_values("term")
    assert list(terms) == ["(1 | g)", "s(`size (m2)`)", "(1 | C(zone))", "mo(malus)"]
    quotes = policies.iloc[[0, 0]].assign(**{"sum insured": [1.0, 2.0]})
    single, double = fit.premium(quotes)["estimate"]
    assert double == pytest.approx(2 * single)


def test_weights_are_copies():
    table = with_totals(*book_of(gamma_sizes, policy_count=800)).assign(w=lambda d: d["id"] % 3)
    model = bm.AutoModel("g", count="n", amount="y")
    weighted = model.fit(table, weights="w", seed=0)
    copied = model.fit(table.loc[table.index.repeat(table["w"])], seed=0)
    np.testing.assert_allclose(
        weighted.premium(table.head()), copied.premium(table.head()), rtol=1e-3
    )


def test_nil_claims_are_settled_in_one_table():
    table = with_totals(*book_of(gamma_sizes))
    nil = (table["n"] > 0) & (table["id"] % 5 == 0)
    table.loc[nil, "y"] = 0
    model = bm.AutoModel("g", count="n", amount="y")
    with pytest.raises(bm.DataError, match="non_positive"):
        model.fit(table)
    fit = model.fit(table, non_positive="drop", seed=0)
    assert f"{nil.sum()} rows" in fit.notes[0]
    assert fit.premium(table)["estimate"].sum() == pytest.approx(table["y"].sum())
    counts = fit.premium(table, "n")["estimate"].sum()
    assert counts == pytest.approx(table["n"][~nil].sum(), rel=0.02)


@pytest.mark.parametrize("expert", [bm.Gamma(mean=CURVES), bm.LogNormal(mu=CURVES)])
def test_a_few_dozen_claims_are_not_interpolated(expert):
    rng = np.random.default_rng(0)
    for _ in range(4):
        claims = pd.DataFrame(rng.integers(0, 60, (40, 2)), columns=["a", "b"])
        fit = bm.MixtureOfExperts({"y": expert}).fit(claims.assign(y=gamma_sizes(rng, 40)))
        assert fit.n_params < 6


@pytest.mark.parametrize(
    ("kind", "seed"), [("heavy_tails", 1), ("few_claims", 2), ("few_claims", 3)]
)
def test_blanking_a_cell_of_a_small_book_moves_little(kind, seed):
    policies, claims = (table.query("Holder < 300") for table in simulated_book(kind, seed))
    whole = MODEL.fit(policies, claims, KEY, seed=0)
    blanked = policies.assign(
        Age=policies["Age"].mask(policies["Holder"] == claims["Holder"].iloc[0])
    )
    others = blanked.dropna()
    np.testing.assert_allclose(
        MODEL.fit(blanked, claims, KEY, seed=0).premium(others), whole.premium(others), rtol=0.1
    )


def test_it_is_cross_validated_by_policyholder():
    policies, claims = (table.query("Holder < 300") for table in simulated_book("repeated", 0))
    scores = bm.cross_validate(MODEL, policies, 3, claims=claims, key=KEY, seed=0)
    assert list(scores["rows"]) == [600] * 3
    assert scores["balance"].between(0.6, 1.6).all()


@pytest.mark.parametrize(
    ("factors", "names", "message"),
    [
        ("g", {}, "Name what is to be modelled"),
        ("", {"count": "n"}, "Name some rating factors"),
        ("g, g", {"count": "n"}, "twice"),
        ("g, n", {"count": "n"}, "n cannot be in the formula"),
        ("g", {"amount": "y", "threshold": -1}, "positive number"),
        ("g", {"amount": "y", "threshold": 100}, "single claims"),
    ],
)
def test_bad_descriptions_are_refused(factors, names, message):
    table = with_totals(*book_of(gamma_sizes, policy_count=100))
    with pytest.raises(bm.ModelError, match=message):
        bm.AutoModel(factors, **names).fit(table)


def test_a_level_without_a_claim_is_not_new_and_each_warning_comes_once(recwarn):
    policies, claims = book_of(gamma_sizes)
    policies.loc[policies.index[~policies["id"].isin(claims["id"])][:3], "g"] = "quiet"
    fit = bm.AutoModel("g", amount="y").fit(policies, claims, "id", seed=0)
    fit.premium(pd.DataFrame({"g": ["quiet"]}))
    assert not recwarn.list
    fit.premium(pd.DataFrame({"g": ["quiet", "new"]}))
    (warning,) = recwarn.list
    assert "never saw in 1 row" in str(warning.message)


@pytest.mark.parametrize("names", [{}, {"count": "n"}])
def test_one_large_claim_is_not_its_own_premium(names):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"a": rng.random(300), "b": rng.integers(18, 80, 300)})
    rows["n"] = rng.poisson(0.15, 300)
    rows["y"] = rng.gamma(2 * rows["n"], 500)
    rows.loc[rows["n"].idxmax(), "y"] = 50_000
    premiums = bm.AutoModel("a, b", amount="y", **names).fit(rows, seed=0).premium(rows)["estimate"]
    assert premiums.max() < 5 * rows["y"].mean()
