"""Whole policyholders are held out, and scored without bias."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import bayesmoe as bm
from bayesmoe.cli.fitting import held_out
from bayesmoe.estimates.nodes.record import Source
from tests.estimates.test_parts import pair, two_tables


def test_a_policyholder_is_not_scored_on_its_own_other_years():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"id": np.repeat(range(200), 6)})
    rows["n"] = rng.poisson(rng.gamma(0.5, 4, 200)[rows["id"]])
    model = bm.MixtureOfExperts({"n": bm.Poisson(mean="(1 | id)")})
    by_row = bm.cross_validate(model, rows, 2, seed=0)
    by_holder = bm.cross_validate(model, rows, 2, groups="id", seed=0)
    assert by_row["gini"].min() > 0.4 and (by_holder["gini"].abs() < 1e-6).all()
    pd.testing.assert_series_equal(
        by_holder["rows"], pd.Series([600.0] * 2), check_names=False, check_index=False
    )


def test_the_holdout_keeps_a_policyholders_rows_together():
    rows = pd.DataFrame({"id": np.tile(range(2000), 3)})
    held = held_out(rows, Source(len(rows), 0.2, None, "id")).reshape(3, -1)
    assert (held == held[0]).all() and held.mean() == pytest.approx(0.2, abs=0.03)


def test_the_deviances_are_statsmodels():
    policies, claims = two_tables(300)
    fit = pair().fit(policies, claims, "id")
    joined = fit.join(policies, claims)
    totals = (joined["n"] * joined["y"]).fillna(0)
    cases = [
        ("n", joined["n"], sm.families.Poisson()),
        (None, totals, sm.families.Tweedie(var_power=1.5)),
    ]
    for response, losses, family in cases:
        premiums = fit.premium(policies, response)["estimate"]
        found = bm.score(fit, policies, response, claims=claims)["deviance"]
        assert found == pytest.approx(family.deviance(losses, premiums) / len(policies))


def test_claims_of_unknown_size_leave_a_right_model_balanced():
    policies, claims = two_tables(4000, rate=0.3)
    policies["n"] = np.bincount(claims["id"], minlength=len(policies))
    listed = claims.sample(frac=0.6, random_state=0)
    fit = pair().fit(policies, listed, "id", counts="policies")
    with pytest.warns(bm.DataWarning, match="stand in"):
        balance = bm.score(fit, policies, claims=listed)["balance"]
        layers = fit.actual_by_layer()
    assert balance == pytest.approx(1, abs=0.04)
    assert layers["expected"].sum() / layers["actual"].sum() == pytest.approx(balance, rel=1e-6)


def test_an_infinite_premium_has_an_infinite_deviance():
    claims = pd.DataFrame({"paid": [1.0, 5.0, 40.0]})
    model = bm.MixtureOfExperts({"paid": bm.Lomax()})
    fit = model.with_params([{"paid": {"shape": 0.9, "scale": 3.0}}], claims)
    assert bm.score(fit, claims)["deviance"] == np.inf
