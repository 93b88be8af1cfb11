"""Claims as insurers hold them: dated, and as payments. And validation out of time."""

import numpy as np
import pandas as pd
import pytest

import bayesmoe as bm

MODEL = bm.FrequencySeverity(
    bm.MixtureOfExperts({"n": bm.Poisson()}), bm.MixtureOfExperts({"paid": bm.Gamma()})
)
YEARS = {"date": "day", "period": "year"}
DATES = {"date": "day", "period": ("start", "end")}


def joined(policies, claims, **reading):
    return MODEL.join(pd.DataFrame(policies), pd.DataFrame(claims), "id", totals=True, **reading)


@pytest.mark.parametrize(
    "as_held", [list, pd.to_datetime, lambda days: pd.to_datetime(days).tz_localize("Asia/Tokyo")]
)
def test_a_claim_goes_to_its_calendar_year(as_held):
    policies = {"id": [1, 1, 1, 2], "year": [2024, 2023, 2020, 2024]}
    days = [
        "2023-12-31 23:59",
        "2024-01-01 00:00",
        "2024-12-31 12:00",
        "2020-02-29 08:00",
        "2024-06-01 00:00",
    ]
    claims = {"id": [1, 1, 1, 1, 2], "day": as_held(days), "paid": [1, 2, 4, 8, 16]}
    assert joined(policies, claims, **YEARS)["paid"].tolist() == [6, 1, 8, 16]


@pytest.mark.parametrize("first_end", ["2024-06-30", "2024-07-01"])
def test_a_renewals_first_day_is_its_own(first_end):
    policies = {"id": 1, "start": ["2023-07-01", "2024-07-01"], "end": [first_end, "2025-06-30"]}
    days = ["2023-07-01", "2024-06-30", "2024-07-01", "2025-06-30"]
    claims = {"id": 1, "day": days, "paid": [1, 2, 4, 8]}
    assert joined(policies, claims, **DATES)["paid"].tolist() == [3, 12]


def test_payments_are_netted_within_a_policy():
    claims = {
        "id": [1, 1, 2, 1, 2, 2],
        "number": [1, 1, 1, 2, None, None],
        "day": ["2024-02-01", "2023-05-01", *["2024-03-01"] * 4],
        "paid": [-30, 100, 5, 7, 11, 13],
    }
    policies = {"id": [1, 1, 2], "year": [2023, 2024, 2024]}
    table = joined(policies, claims, claim="number", **YEARS)
    assert table[["n", "paid"]].to_numpy().tolist() == [[1, 70], [1, 7], [3, 29]]


def test_one_error_lists_every_mismatch_with_its_money():
    policies = {
        "id": [1, 2, 2, 3],
        "start": ["2024-01-01", "2024-01-01", "2024-06-01", "2024-05-01"],
        "end": ["2024-12-31", "2024-12-31", "2025-05-31", "2024-04-01"],
    }
    claims = {
        "id": [1, 1, 1, 1, 1, 9],
        "number": [1, 1, 1, 2, 3, 4],
        "day": [*["2024-03-01"] * 3, "2025-01-01", None, "2024-03-01"],
        "paid": [100.1, 200.2, -300.3, 40, 2, 5],
    }
    with pytest.raises(bm.DataError) as caught:
        joined(policies, claims, claim="number", **DATES)
    for expected in [
        "ends before it starts: 1 row (first: row 3",
        "overlaps an earlier one of the same id: 1 row (first: row 2",
        "no policy: 1 row (first: row 5, id 9), with 5.00",
        "in no period of their policy: 2 rows (first: row 3, id 1), with 42.00 of claims. `orphans",
        "nets to 0 or less: 1 row (first: row 0",
    ]:
        assert expected in str(caught.value)


@pytest.mark.parametrize(
    ("reading", "message"),
    [
        ({"date": "day"}, "Give both `date`"),
        ({"date": "paid", "period": "year"}, "paid holds numbers"),
        ({"date": "day", "period": "id"}, "id is no year"),
        ({"date": "when", "period": "year"}, "The claims have no column 'when'"),
    ],
)
def test_what_cannot_be_read_is_named(reading, message):
    with pytest.raises(ValueError, match=message):
        joined(
            {"id": [1], "year": [2024]}, {"id": [1], "day": ["2024-01-05"], "paid": [3]}, **reading
        )


@pytest.fixture(scope="module")
def book():
    """Four years of 400 policies. Each claim is paid in two halves, and carries its true year."""
    rng = np.random.default_rng(0)
    policies = pd.DataFrame({"id": range(400), "g": rng.choice(["a", "b"], 400)})
    policies = policies.merge(pd.DataFrame({"year": range(2020, 2024)}), how="cross")
    claims = policies.loc[policies.index.repeat(rng.poisson(0.3, 1600)), ["id", "year"]]
    days = pd.to_datetime(claims["year"].astype(str), format="%Y") + pd.to_timedelta(
        rng.integers(0, 365, len(claims)), "D"
    )
    claims = claims.assign(number=range(len(claims)), day=days, paid=rng.gamma(2, 500, len(claims)))
    halves = claims.assign(paid=claims["paid"] / 2).drop(columns="year")
    return policies, claims, pd.concat([halves, halves], ignore_index=True)


def test_a_ledger_fits_as_its_claims_do_and_a_file_remembers_how(book, tmp_path):
    policies, claims, ledger = book
    model = bm.AutoModel("g", amount="paid")
    fit = model.fit(policies, ledger, "id", claim="number", seed=0, **YEARS)
    plain = model.fit(policies, claims, ["id", "year"], seed=0)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_series_equal(
        bm.score(bm.load(tmp_path / "fit.nc"), policies, claims=ledger),
        bm.score(plain, policies, claims=claims),
    )


@pytest.mark.parametrize("model", [MODEL, bm.AutoModel("g", amount="paid")])
def test_a_backtest_scores_each_year_from_those_before(book, model):
    policies, claims, ledger = book
    table = bm.backtest(
        model, policies, "year", 2, claims=ledger, key="id", claim="number", **YEARS
    )
    assert table.index.tolist() == [2022, 2023]
    for year in table.index:
        fit = model.fit(
            *(rows[rows["year"] < year] for rows in (policies, claims)), ["id", "year"], seed=0
        )
        held, held_claims = (rows[rows["year"] == year] for rows in (policies, claims))
        expected = bm.score(fit, held, claims=held_claims)
        pd.testing.assert_series_equal(table.loc[year], expected, check_names=False, rtol=1e-5)
    with pytest.raises(bm.DataError, match="year has 4 periods"):
        bm.backtest(model, policies, "year", 4, claims=claims, key=["id", "year"])


def test_text_keeps_its_own_clock_and_a_period_may_never_end():
    policies = {"id": 1, "start": ["2023-01-01", "2024-01-01"], "end": ["2023-12-31", "9999-12-31"]}
    claims = {
        "id": 1,
        "day": ["2024-01-01T00:30+01:00", "2023-12-31 23:30:00-05:00"],
        "paid": [1, 2],
    }
    assert joined(policies, claims, **DATES)["paid"].tolist() == [2, 1]
