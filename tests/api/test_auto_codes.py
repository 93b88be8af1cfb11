"""Whole numbers in the default model: codes are pooled, and measures stay curves."""

import numpy as np
import pandas as pd
import pytest

import bayesmoe as bm


def pooled(fit):
    return [note.split(" is pooled")[0] for note in fit.notes if "pooled as codes" in note]


def book_of(codes, rows=8000, seed=0):
    """Policies with unrelated postcodes, and a rate that falls with age."""
    rng = np.random.default_rng(seed)
    area = rng.integers(0, codes, rows)
    book = pd.DataFrame(
        {
            "post code": rng.choice(np.arange(3000, 9999), codes, replace=False)[area],
            "age": rng.integers(18, 70, rows),
            "years": rng.uniform(0.5, 1, rows),
        }
    )
    book["rate"] = rng.lognormal(-0.5, 0.5, codes)[area] * 40 / book["age"]
    book["n"] = rng.poisson(book["rate"] * book["years"])
    book["paid"] = rng.gamma(2 * book["n"], 500)
    return book


@pytest.mark.parametrize("codes", [30, 300])
def test_codes_are_priced_near_the_truth_and_a_new_one_at_the_mean(codes):
    book = book_of(codes)
    fit = bm.AutoModel("post code, age", count="n", exposure="years").fit(book, seed=0)
    assert pooled(fit) == ["post code"]
    rates = fit.premium(book, exposure=1)["estimate"]
    assert np.abs(np.log(rates / book["rate"])).mean() < 0.2
    with pytest.warns(UserWarning):
        new = fit.premium(book.assign(**{"post code": 1}), exposure=1)["estimate"]
    assert new.mean() == pytest.approx(book["rate"].mean(), rel=0.05)


@pytest.mark.filterwarnings("ignore:post code is missing")
def test_both_parts_pool_them_through_a_file_and_a_tariff(tmp_path):
    book = book_of(40, rows=3000)
    book["post code"] = book["post code"].mask(book.index < 100)
    model = bm.AutoModel("post code", count="n", amount="paid", exposure="years")
    fit = model.fit(book, seed=0)
    assert all("C(`post code`)" in repr(part.model) for part in fit.parts.values())
    fit.save(tmp_path / "fit.nc")
    loaded = bm.load(tmp_path / "fit.nc")
    assert pooled(loaded) == ["post code"]
    rates = np.ravel(loaded.tariff(book).price(book))
    np.testing.assert_allclose(rates, fit.premium(book, exposure=1)["estimate"], rtol=0.01)


def test_totals_alone_show_codes():
    fit = bm.AutoModel("post code", amount="paid").fit(book_of(40, rows=3000), seed=0)
    assert pooled(fit) == ["post code"]


def test_weights_count_as_copies():
    book = book_of(200).groupby(["post code", "n"]).size().reset_index(name="copies")
    fit = bm.AutoModel("post code", count="n").fit(book, weights="copies", seed=0)
    assert pooled(fit) == ["post code"]


def test_a_density_whose_towns_differ_and_years_with_shocks_stay_curves():
    rng = np.random.default_rng(0)
    town, year = rng.integers(0, 300, 8000), rng.integers(0, 25, 8000)
    density = np.ceil(rng.lognormal(6, 1.5, 300))[town]
    shocks = rng.lognormal(0, 0.5, 300)[town] * rng.lognormal(0, 0.3, 25)[year]
    book = pd.DataFrame({"density": density, "year": 2000 + year})
    book["n"] = rng.poisson(0.2 * density**0.2 * shocks)
    fit = bm.AutoModel("density, year", count="n").fit(book, seed=0)
    assert not pooled(fit)
    assert any("write C(density)" in note for note in fit.notes)


def test_a_policyholders_own_risk_is_not_that_of_its_sum_insured():
    rng = np.random.default_rng(0)
    holder = np.repeat(np.arange(800), 5)
    book = pd.DataFrame({"id": holder, "year": np.tile(np.arange(5), 800)})
    book["insured"] = rng.integers(10_000, 900_000, 800)[holder]
    book["n"] = rng.poisson(rng.gamma(1, 0.5, 800)[holder])
    assert not pooled(bm.AutoModel("insured", count="n").fit(book, key=["id", "year"], seed=0))


def test_a_limit_whose_values_differ_by_another_factor_stays_a_curve():
    rng = np.random.default_rng(0)
    limit = rng.integers(0, 40, 6000)
    is_fleet = rng.random(6000) < rng.random(40)[limit]
    book = pd.DataFrame({"limit": 1000 * limit, "use": np.where(is_fleet, "fleet", "own")})
    book["n"] = rng.poisson(np.where(is_fleet, 2.0, 0.3))
    assert not pooled(bm.AutoModel("limit, use", count="n").fit(book, seed=0))


@pytest.mark.filterwarnings("ignore::bayesmoe.errors.DataWarning")
def test_one_tariff_holds_a_peril_with_codes_and_one_with_a_curve():
    book = book_of(40, rows=3000).assign(id=range(3000))
    rng = np.random.default_rng(1)
    counts = {"theft": book["n"], "glass": rng.poisson(0.2 * book["years"])}
    claims = pd.concat(
        [
            pd.DataFrame({"id": np.repeat(range(3000), n), "peril": name})
            for name, n in counts.items()
        ],
        ignore_index=True,
    )
    claims["cost"] = rng.gamma(2, 500, len(claims))
    model = bm.AutoModel("post code", amount="cost", exposure="years", peril="peril")
    fit = model.fit(book, claims, key="id", seed=0)
    assert pooled(fit) == ["theft: post code"]
    quotes = book.assign(**{"post code": book["post code"].mask(book.index < 10, 5000)})
    rates = np.ravel(fit.tariff(book).price(quotes))
    np.testing.assert_allclose(rates, fit.premium(quotes, exposure=1)["estimate"], rtol=0.01)
