"""Tables that can be read in two ways give the right premium, or ask which way is meant."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import bayesmoe as bm

COUNTS = bm.MixtureOfExperts({"n": bm.Response(bm.Poisson("zone"), "years")})
PAIR = bm.FrequencySeverity(COUNTS, bm.MixtureOfExperts({"paid": bm.Gamma()}))


def book(rows=2000):
    rng = np.random.default_rng(0)
    policies = pd.DataFrame({"zone": rng.choice(["North", "South"], rows), "years": 1.0})
    policies["age"] = rng.integers(20, 61, rows)
    policies["n"] = rng.poisson(np.where(policies["zone"] == "North", 0.1, 0.3))
    return policies.assign(paid=rng.gamma(2 * policies["n"], 500), id=np.arange(rows))


def left_joined():
    return book().replace({"n": {0: np.nan}, "paid": {0: np.nan}})


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (COUNTS, {}),
        (PAIR, {"totals": True}),
        (bm.AutoModel("zone", amount="paid"), {}),
        (bm.AutoModel("zone", count="n", amount="paid"), {}),
    ],
)
def test_blanks_for_no_claim(model, options, tmp_path):
    with pytest.raises(bm.DataError, match=r"never 0, but empty.*blanks='zero'"):
        model.fit(left_joined(), **options)
    model.fit(left_joined(), blanks="zero", seed=0, **options).save(tmp_path / "model.nc")
    found, right = bm.load(tmp_path / "model.nc"), model.fit(book(), seed=0, **options)
    np.testing.assert_allclose(found.premium(book()), right.premium(book()))
    np.testing.assert_allclose(found.log_density(left_joined()), right.log_density(book()))
    pd.testing.assert_series_equal(bm.score(found, left_joined()), bm.score(right, book()))


def test_a_new_count_keeps_its_own_blanks():
    fitted = PAIR.fit(left_joined(), totals=True, blanks="zero").model
    count = bm.Response(bm.Poisson("zone"), "years", blanks="unknown")
    refit = fitted.replace(frequency=bm.MixtureOfExperts({"n": count})).fit(left_joined())
    assert refit.model.frequency.responses["n"].blanks == "unknown"


def test_the_default_model_is_not_told_that_totals_are_means():
    with pytest.raises(bm.ModelError, match="takes no `totals`"):
        bm.AutoModel("zone", count="n", amount="paid").fit(book(), totals=False)


def test_blanks_that_are_unknown_or_settled_by_other_columns():
    claimants = book().query("n > 0")
    unknown = COUNTS.fit(left_joined(), blanks="unknown")
    assert unknown.loglik == pytest.approx(COUNTS.fit(claimants).loglik, abs=0.01)
    in_dask = COUNTS.fit(dd.from_pandas(left_joined(), npartitions=2), blanks="zero")
    assert in_dask.loglik == pytest.approx(COUNTS.fit(book()).loglik)
    claims = claimants.loc[claimants.index.repeat(claimants["n"]), ["id", "paid"]]
    joined = PAIR.join(left_joined().drop(columns="paid"), claims, "id")
    assert joined["n"].tolist() == book()["n"].tolist()


def test_a_few_nil_claims_do_not_hide_the_blanks():
    rows = left_joined()
    rows.loc[:4, "paid"] = 0
    with pytest.raises(bm.DataError, match="paid is seldom 0"):
        bm.AutoModel("zone", amount="paid").fit(rows)


@pytest.mark.parametrize("whole", [1, 100])
def test_shares_are_no_weights(whole):
    rows = book(300).assign(w=whole / 300)
    for table in (rows, dd.from_pandas(rows, npartitions=2)):
        with pytest.raises(bm.DataError, match=r"weights w add up to .* look like shares"):
            COUNTS.fit(table, "w")


@pytest.mark.parametrize(("period", "rows"), [(365, 3), (12, 200)])
def test_other_units_among_years(period, rows):
    mixed = book()
    mixed.loc[: rows - 1, "years"] = period
    for model in (COUNTS, bm.AutoModel("zone", amount="paid", exposure="years")):
        with pytest.raises(bm.DataError, match=f"years seems to be in days or months in {rows} "):
            model.fit(mixed)
    fleets = mixed.assign(n=np.random.default_rng(0).poisson(0.2 * mixed["years"]))
    assert COUNTS.fit(fleets).premium(fleets, exposure=1).mean().item() == pytest.approx(0.2, 0.15)


def test_claim_numbers_that_start_again():
    policies = pd.DataFrame({"id": [1, 1, 2, 2], "year": [2023, 2024] * 2})
    days = ["2023-03-01", "2023-03-01", "2024-05-01", "2024-06-01"]
    claims = pd.DataFrame({"id": [1, 1, 1, 2], "no": 1, "day": days, "paid": [10, 20, 40, 80]})

    def counted(ledger, claim):
        return PAIR.join(policies, ledger, "id", date="day", period="year", claim=claim)[
            "n"
        ].tolist()

    with pytest.raises(bm.DataError, match="no comes again with a later day in 1 row"):
        counted(claims, "no")
    assert counted(claims, ["no", "day"]) == [1, 1, 0, 1]
    assert counted(claims, ["no", "id"]) == [1, 0, 0, 1]
    assert counted(claims.assign(no=[7, 7, 7, 8]), "no") == [1, 0, 0, 1]


def test_keys_that_lost_their_zeros_in_one_table_and_settings_that_are_remembered():
    policies = book(200).drop(columns=["n", "paid"]).assign(id=[f"{key:04}" for key in range(200)])
    claims = pd.DataFrame({"id": [0, 7, 7, 150, 999], "paid": [10, 20, 30, 50, 80]})
    fit = PAIR.fit(policies, claims, "id", orphans="drop")
    assert fit.parts["severity"].n_rows == 4
    assert fit.model.fit(policies, claims).loglik == pytest.approx(fit.loglik)
    with pytest.raises(bm.DataError, match="differ only by leading zeros"):
        PAIR.join(policies.replace({"0001": "07"}), claims, "id")


@pytest.mark.parametrize("formula", ["zone", "(1 | zone)"])
def test_a_level_is_found_however_it_is_typed(formula):
    rows = book().assign(zone=np.resize(["New York", "01", "a", "A"], 2000))
    fit = bm.MixtureOfExperts({"n": bm.Poisson(formula)}).fit(rows)
    typed = pd.DataFrame({"zone": [" new\u00a0york", 1, "a", "A"]})
    for price in (fit.premium, fit.tariff().price):
        np.testing.assert_allclose(price(typed), price(rows[:4]))
        with pytest.raises(bm.DataError, match="'a ', which could be 'A' or 'a'"):
            price(pd.DataFrame({"zone": ["a "]}))


def test_far_numbers_make_bad_quotes_but_for_trends_offsets_and_scores():
    rows = book().assign(year=np.resize([2023, 2024], 2000), sum=np.resize([1.0, 2, 3], 2000))
    formula = "age + trend(year) + offset(log(sum))"
    fit = bm.MixtureOfExperts({"n": bm.Poisson(formula)}).fit(rows)
    quotes = rows[:3].assign(age=[100, 101, -21], year=2030, sum=50.0)
    priced = fit.at({"year": 2030})
    tariff = priced.tariff()
    for verb in (
        fit.premium,
        fit.predict,
        fit.portfolio,
        fit.explain,
        priced.premium,
        tariff.price,
    ):
        with pytest.raises(bm.DataError, match=r"age is far .* 2 rows .*extrapolate=True"):
            verb(quotes)
        verb(quotes[:1])
    per_year = (
        fit.premium(quotes, extrapolate=True)["estimate"][1] / fit.premium(quotes[:1])
    ).iloc[0, 0]
    assert np.log(per_year) == pytest.approx(fit.params[0]["n"]["mean"]["age"])
    np.testing.assert_allclose(
        tariff.price(quotes, extrapolate=True), fit.premium(quotes, extrapolate=True)["estimate"]
    )
    with pytest.warns(bm.DataWarning, match="age is far"):
        assert np.isfinite(fit.log_density(quotes)).all()
    assert fit.plot.waterfall(quotes[1:2], extrapolate=True).patches


def test_a_modelled_covariate_has_a_range_too():
    model = bm.ClusterWeighted({"n": bm.Poisson()}, {"age": bm.Normal()}, 1)
    with pytest.raises(bm.DataError, match="age is far outside"):
        model.fit(book()).premium(book(1).assign(age=1985))


def test_amounts_as_text_with_points_between_thousands():
    with pytest.raises(bm.DataError, match=r"'1\.200' could have a decimal mark"):
        PAIR.severity.fit(pd.DataFrame({"paid": ["850", "1.200", "15.000"]}))


def test_var_could_be_two_principles():
    fit, quote = COUNTS.fit(book()), book(1)
    with pytest.raises(bm.ModelError, match="'variance' or 'value_at_risk'"):
        fit.premium(quote, principle="var", loading=0.1)
    assert fit.premium(quote, principle="VaR").equals(fit.premium(quote, principle="value_at_risk"))


def test_claims_from_a_left_join_and_numbers_that_are_empty_text():
    policies = book(300).drop(columns=["n", "paid"])
    claims = pd.DataFrame({"id": [3, 3, 8], "paid": [10, 20, 40], "no": ""})
    joined = policies[["id"]].merge(claims, how="left")
    with pytest.raises(bm.DataError, match=r"Every policy has a row .* 298 rows.*blanks='zero'"):
        PAIR.join(policies, joined, "id")
    for meaning, count in {"zero": 3, "unknown": 301}.items():
        assert PAIR.join(policies, joined, "id", blanks=meaning, claim="no")["n"].sum() == count


def test_blanks_in_rows_that_are_only_judged():
    fit = COUNTS.fit(book())
    for judge in (bm.score, lambda *given: bm.challenge(given[0], "years", given[1])):
        with pytest.raises(bm.DataError, match="n is never 0, but empty"):
            judge(fit, left_joined())
    filled = COUNTS.fit(left_joined(), blanks="zero")
    scores = (bm.challenge(filled, "years", rows).scores for rows in (left_joined(), book()))
    pd.testing.assert_frame_equal(*scores)


def test_a_policy_is_no_far_quote_for_lying_beyond_the_claimants():
    rows = book().assign(age=lambda own: own["age"].where(own["n"] > 0, 5 * own["age"]))
    fit = PAIR.replace(severity=bm.MixtureOfExperts({"paid": bm.Gamma("age")})).fit(
        rows, totals=True
    )
    assert fit.premium(rows)["estimate"].gt(0).all()
    with pytest.raises(bm.DataError, match="fitted range of 20 to 300"):
        fit.premium(rows[:1].assign(age=999))
