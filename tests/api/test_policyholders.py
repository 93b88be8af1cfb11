"""Which column of a key is the policyholder, and what a term of that column learns."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest

import bayesmoe as bm
from bayesmoe.data.claims.keys import policyholder_among


def panel(holders, years=4, seed=0):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"id": np.repeat(range(holders), years)})
    rows["year"] = np.tile(range(2020, 2020 + years), holders)
    return rows.assign(n=rng.poisson(0.3 * rng.gamma(1, 1, holders)[rows["id"]]))


@pytest.mark.parametrize(
    ("holders", "others"),
    [
        (500, ["year"]),
        (3, ["year"]),
        (3, ["start"]),
        (500, ["term", "branch"]),
        (500, ["car"]),
        (8, ["month"]),
        (8, ["day"]),
    ],
)
def test_the_keys_order_does_not_matter(holders, others):
    rows = panel(holders, years=12)
    rows["start"] = pd.to_datetime(rows["year"].astype(str), format="%Y")
    rows = rows.assign(term=rows["year"] - 2020, branch=rows["id"] % 20, car=range(len(rows)))
    rows = rows.assign(month=rows["term"] + 1, day=rows["year"] * 10_000 + 315)
    for key in permutations(["id", *others]):
        assert policyholder_among(rows, key) == "id"


def test_two_tables_give_one_fit_in_either_order():
    rows = panel(400).assign(zone=lambda rows: rows["id"] % 5)
    claims = rows.loc[rows.index.repeat(rows["n"]), ["id", "year"]]
    claims["paid"] = np.random.default_rng(0).gamma(2, 500, len(claims))
    model = bm.AutoModel("C(zone)", amount="paid")
    first, second = (
        model.fit(rows, claims, key, seed=0).sample(50, method="laplace", seed=0).premium(rows[:20])
        for key in (["id", "year"], ["year", "id"])
    )
    pd.testing.assert_frame_equal(first, second)


def test_a_term_of_the_policyholder_gives_credibility_with_a_key():
    rows = panel(1500)
    model, last = bm.AutoModel("(1 | id)", count="n"), rows[rows["year"] == 2023]
    premiums = model.fit(rows, key=["id", "year"], seed=0).premium(last)["estimate"].to_numpy()
    np.testing.assert_allclose(
        premiums, model.fit(rows, seed=0).premium(last)["estimate"], rtol=1e-3
    )
    credible = (1 + rows.groupby("id")["n"].sum()) / (1 / 0.3 + 4)  # the Poisson–gamma's
    assert np.polyfit(credible, premiums, 1)[0] == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("names", [{}, {"count": "n"}])
def test_yearly_totals_tell_classes_apart(names):
    rng = np.random.default_rng(1)
    sizes = np.exp(rng.normal(8, 0.7, 40))
    rows = pd.DataFrame(
        {"class": [f"K{each}" for each in range(40)] * 4, "n": rng.poisson(150, 160)}
    )
    rows["paid"] = rng.gamma(2 * rows["n"], np.tile(sizes, 4) / 2)
    fit = bm.AutoModel("class", amount="paid", **names).fit(rows, key="class", seed=0)
    errors = np.log(fit.premium(rows[:40])["estimate"] / (150 * sizes))
    assert errors.abs().median() < 0.07
