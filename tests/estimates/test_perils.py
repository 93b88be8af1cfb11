"""Several perils: how claims reach them, and forecasts of their sum."""

import numpy as np
import pandas as pd
import pytest

import bayesmoe as bm
from tests.review_books import TABLES, drawn, fitted, pair, perils, renewals, tables


def test_each_peril_is_fitted_on_the_policies_that_cover_it():
    policies, ledger = tables()
    thefts = ledger.query("Cover == 'Theft'")
    alone = pair("Zone + Channel").fit(policies.query("HasTheft"), thefts, **TABLES)
    theft = fitted().parts["Theft"]
    assert theft.loglik == pytest.approx(alone.loglik)
    assert theft.severity.n_rows == thefts["ClaimID"].nunique()
    assert fitted().n_rows == len(policies)
    joined = fitted().join(policies, ledger)
    assert joined["Claims"].sum() == ledger["ClaimID"].nunique()
    assert joined["Paid"].sum() == pytest.approx(ledger["Paid"].sum())


def test_a_part_takes_its_own_claims_of_the_whole_ledger():
    policies, ledger = tables()
    theft = fitted().parts["Theft"]
    assert theft.log_density(policies.query("HasTheft"), ledger).sum() == pytest.approx(
        theft.loglik
    )
    with pytest.raises(bm.DataError, match="Theft is not covered"):
        theft.log_density(policies, ledger)


def test_each_draws_premium_is_the_sum_over_the_covered_perils():
    quotes = renewals().head(12).assign(Limit=np.arange(1, 13) * 500)
    terms = {"claim_limit": "Limit", "claim_deductible": np.arange(12) * 20, "draws": True}
    damage, glass, theft = (part.premium(quotes, **terms) for part in drawn().parts.values())
    expected = damage + glass + theft * quotes["HasTheft"].to_numpy()
    np.testing.assert_allclose(drawn().premium(quotes, **terms), expected)


def test_the_distribution_of_the_sum_and_of_a_book():
    quotes = renewals().query("HasTheft").head(1)
    rng = np.random.default_rng(0)
    count = 400_000
    totals = np.zeros(count)
    for part in fitted().parts.values():
        frequency, size = (each.premium(quotes)["estimate"].item() for each in part.parts.values())
        shape = part.params["severity"][0]["Paid"]["shape"]
        totals += rng.gamma(shape * rng.poisson(frequency, count), size / shape)
    loss = fitted().predict(quotes)
    found = [loss.quantile(0.97), loss.std(), loss.premium(deductible=1000, limit=4000)]
    expected = [np.quantile(totals, 0.97), totals.std(), np.clip(totals - 1000, 0, 4000).mean()]
    np.testing.assert_allclose(np.ravel(found), expected, rtol=0.02)
    book = fitted().portfolio(quotes.iloc[[0] * 20]).quantile(0.95)["estimate"].item()
    assert book == pytest.approx(np.quantile(totals.reshape(-1, 20).sum(1), 0.95), rel=0.02)


@pytest.mark.slow
def test_layers_count_the_claims_of_every_peril():
    claims = tables()[1].groupby("ClaimID")["Paid"].sum()
    table = fitted().actual_by_layer(edges=[1000])
    np.testing.assert_allclose(
        table["actual"], [claims.clip(upper=1000).sum(), (claims - 1000).clip(0).sum()]
    )
    np.testing.assert_allclose(table["expected"], table["actual"], rtol=0.05)


def test_a_peril_reads_nothing_of_a_policy_without_it():
    policies, ledger = tables()
    policies = policies.assign(Insured=policies["HasTheft"] * policies["Age"])
    models = perils().perils | {"Theft": pair("offset(log(Insured))")}
    fit = bm.Perils(models, "Cover", {"Theft": "Insured"}).fit(policies, ledger, **TABLES)
    quotes = policies.head(60)
    premiums = fit.premium(quotes, exposure=1)["estimate"]
    assert (quotes["Insured"] == 0).any()
    priced = fit.at({"Year": 2020})
    first_year = quotes["Year"] == 2020
    np.testing.assert_allclose(priced.tariff().price(quotes)[first_year], premiums[first_year])
    explained = fit.explain(quotes.assign(Years=1))
    np.testing.assert_allclose(explained.iloc[:, :-1].prod(axis=1), premiums)
    with pytest.raises(bm.DataError, match="no column 'Insured'"):
        fit.premium(quotes.drop(columns="Insured"))
    with pytest.raises(bm.DataError, match="Insured is missing"):
        fit.premium(quotes.assign(Insured=np.nan))


def test_one_error_lists_each_mismatch():
    policies, ledger = tables()
    without = policies.query("not HasTheft")["PolicyID"].iloc[0]
    strays = pd.DataFrame(
        {
            "PolicyID": without,
            "Occurred": pd.to_datetime(["2021-03-01"] * 5 + ["2015-01-01"]),
            "Cover": ["Theft", "Flood", None, "Glass", "Glass", "Glass"],
            "ClaimID": [-1, -2, -3, -4, -4, -5],
            "Paid": [111.0, 200, 22, 50, -50, 444],
        }
    )
    messy = pd.concat([ledger, strays], ignore_index=True)
    with pytest.raises(bm.DataError) as raised:
        perils().fit(policies, messy, **TABLES)
    _, *lines = str(raised.value).split("\n")
    words = [
        ("no period", "444.00", "orphans"),
        ("not modelled (Flood, missing): 2 rows", "222.00", "orphans"),
        ("Claims of Theft, which their policy does not cover: 1 row", "111.00", "HasTheft"),
        ("nets to 0", "0.00", "non_positive"),
    ]
    assert len(lines) == len(words)
    assert all(word in line for line, wanted in zip(lines, words) for word in wanted)
    settled = perils().fit(policies, messy, orphans="drop", non_positive="drop", seed=0, **TABLES)
    assert settled.loglik == pytest.approx(fitted().loglik) and len(settled.notes) == len(words)


def test_one_accident_is_a_claim_under_each_of_its_perils():
    policies, ledger = tables()
    glass = ledger.query("Cover == 'Damage'").head(1).assign(Cover="Glass")
    joined = fitted().join(policies, pd.concat([ledger, glass]))
    assert joined["Claims"].sum() == ledger["ClaimID"].nunique() + 1


def test_a_stated_count_is_of_all_the_perils_that_share_its_name():
    policies, ledger = tables()
    joined = fitted().join(policies, ledger)
    assert fitted().log_density(joined, ledger).sum() == pytest.approx(fitted().loglik)
    for counts in ("error", "policies"):
        with pytest.raises(bm.DataError, match="not their number of claims"):
            perils().fit(joined.assign(Claims=1), ledger, counts=counts, **TABLES)
    with pytest.raises(bm.DataError, match="Pass `claims`"):
        fitted().log_density(joined)


def test_one_table_with_columns_for_each_peril():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"on": rng.random(2000) < 0.5})
    models = {}
    for code, insured in ((1, 1), (2, rows["on"])):
        rows[f"n{code}"] = rng.poisson(0.3 * insured, 2000)
        rows[f"y{code}"] = rng.gamma(2 * rows[f"n{code}"], 50 * code)
        models[code] = bm.FrequencySeverity(
            bm.MixtureOfExperts({f"n{code}": bm.Poisson()}),
            bm.MixtureOfExperts({f"y{code}": bm.Gamma()}),
        )
    model = bm.Perils(models, covered={2: "on"})
    fit = model.fit(rows, totals=True)
    losses = rows["y1"].sum() + rows["y2"].sum()
    assert fit.premium(rows)["estimate"].sum() == pytest.approx(losses, rel=1e-3)
    assert bm.score(fit, rows)["balance"] == pytest.approx(1, abs=1e-3)
    with pytest.raises(bm.DataError, match="2 is not covered"):
        model.fit(rows.assign(on=False), totals=True)


def fires_and_floods(flooded, paid):
    """A fit to 300 fires anywhere, and floods at these policies. The first 200 are by the river."""
    rng = np.random.default_rng(0)
    zones = np.repeat(["River", "Town", "Hill", "Moor"], [200, 600, 600, 600])
    policies = pd.DataFrame({"ID": range(2000), "Zone": zones, "Age": rng.integers(18, 80, 2000)})
    fires = pd.DataFrame({"ID": rng.integers(0, 2000, 300), "Paid": rng.gamma(2, 1000, 300)})
    floods = pd.DataFrame({"ID": flooded, "Paid": paid})
    claims = pd.concat([fires.assign(Cover=3), floods.assign(Cover=7)], ignore_index=True)
    model = bm.AutoModel("Age, Zone", amount="Paid", peril="Cover")
    return policies, model.fit(policies, claims, key="ID", seed=0)


def test_a_thin_peril_is_rated_where_its_claims_are():
    rng = np.random.default_rng(1)
    paid = rng.gamma(4, 5000, 30)
    policies, fit = fires_and_floods(rng.integers(0, 200, 30), paid)
    assert isinstance(fit.model, bm.Perils) and list(fit.parts) == ["3", "7"]
    premiums = fit.parts["7"].premium(policies)["estimate"]
    assert premiums[:200].sum() == pytest.approx(paid.sum(), rel=0.15)


@pytest.mark.parametrize(
    "paid", [[900.0], [900.0, 4000.0], [900.0, 4000.0, 150.0, 2200.0, 1300.0], [500.0] * 12]
)
@pytest.mark.filterwarnings("ignore::bayesmoe.ConvergenceWarning")  # curves on five claims
def test_a_peril_of_a_few_claims_is_balanced_and_nearly_flat(paid):
    flooded = np.linspace(300, 1900, len(paid)).astype(int)
    policies, fit = fires_and_floods(flooded, paid)
    premiums = fit.parts["7"].premium(policies)["estimate"]
    assert premiums.sum() == pytest.approx(sum(paid))
    assert premiums.max() < 3 * premiums.mean()
    drawn = fit.sample(100, method="laplace", seed=0).parts["7"].premium(policies)["estimate"]
    assert drawn.sum() == pytest.approx(sum(paid))


def test_perils_of_default_and_written_models_are_validated():
    policies, ledger = tables()
    auto = bm.AutoModel("Zone", amount="Paid", exposure="Years")
    model = bm.Perils(
        {"Damage": auto, "Glass": pair("1"), "Theft": auto}, "Cover", {"Theft": "HasTheft"}
    )
    scores = bm.backtest(model, policies, "Year", claims=ledger, **TABLES)
    earlier = model.fit(policies.query("Year < 2025"), ledger, orphans="drop", seed=0, **TABLES)
    expected = bm.score(earlier, renewals(), claims=ledger)
    pd.testing.assert_series_equal(scores.loc[2025], expected, check_names=False)
    assert bm.cross_validate(model, policies, 2, claims=ledger, seed=0, **TABLES)["converged"].all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bm.Perils({}), "dict such as"),
        (lambda: bm.Perils({"A": pair("1").frequency}), "FrequencySeverity or an AutoModel"),
        (lambda: bm.Perils({"Theft": pair("1")}, "Cover", {"theft": "x"}), "Did you mean 'Theft'"),
        (lambda: bm.AutoModel("Age", amount="Paid", covered={"A": "x"}), "Name the claims' column"),
        (lambda: bm.Perils({"A": pair("1")}).fit(*tables(), **TABLES), "as `by`"),
        (lambda: fitted().premium(renewals(), given=["Claims"]), "one peril's number"),
    ],
)
def test_what_is_refused(make, message):
    with pytest.raises(bm.ModelError, match=message):
        make()


def test_an_error_names_its_peril():
    model = bm.Perils(perils().perils | {"Flood": pair("1")}, "Cover")
    with pytest.raises(bm.DataError, match=r"^Flood: There is no claim"):
        model.fit(*tables(), **TABLES)


def test_two_spellings_of_a_peril_are_refused():
    policies, claims = tables()
    claims = claims.assign(Cover=np.resize(["Theft", "theft "], len(claims)))
    with pytest.raises(bm.DataError, match="differ only in case, blanks"):
        bm.AutoModel("Zone", amount="Paid", peril="Cover").fit(policies, claims, **TABLES)
