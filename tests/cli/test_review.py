"""A review on the command line gives what the same calls do in Python."""

import pandas as pd
import pytest

import bayesmoe as bm
from tests.cli.test_commands import run  # noqa: F401
from tests.review_books import TABLES, default_model, renewals, tables

FIT = (
    "fit policies.csv --claims claims.csv --key PolicyID --date Occurred --period Year "
    "--claim ClaimID --amount Paid --exposure Years --peril Cover --covered Theft=HasTheft "
    '--auto "Zone, Channel, trend(Year)" --map --seed 0 --out model.nc'
)
PRICED = "model.nc renewals.csv --at Year=2027 --average-out Channel"


def test_the_last_year_is_held_out_and_the_next_is_priced(run):  # noqa: F811
    policies, claims = tables()
    for name, table in {"policies": policies, "claims": claims, "renewals": renewals()}.items():
        table.to_csv(f"{name}.csv", index=False)
    assert run(f"{FIT} --holdout-from 2025")[0] == 0
    model = default_model("Zone, Channel, trend(Year)")
    earlier = policies.query("Year < 2025"), claims[claims["Occurred"].dt.year < 2025]
    priced = model.fit(*earlier, seed=0, **TABLES).at({"Year": 2027})
    expected = priced.averaged("Channel", renewals()).premium(renewals())["estimate"].to_numpy()

    assert run(f"price {PRICED} --policies renewals.csv --out priced.csv")[0] == 0
    assert pd.read_csv("priced.csv")["estimate"].to_numpy() == pytest.approx(expected, rel=1e-3)
    assert run(f"tariff {PRICED} --out tariff.json")[0] == 0
    rates = bm.Tariff.load("tariff.json").price(renewals())
    assert (rates * renewals()["Years"]).to_numpy() == pytest.approx(expected, rel=1e-3)

    code, _, error = run("tariff model.nc renewals.csv --out tariff.json")
    assert code == 1
    assert "--at Year=" in error
    assert "would hold out no row" in run(f"{FIT} --holdout-from 2030")[2]
