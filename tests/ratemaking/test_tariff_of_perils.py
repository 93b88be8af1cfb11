"""A tariff of several perils: its prices, its limits, its files and its report."""

import io
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest

import bayesmoe as bm
from tests.review_books import TABLES, drawn, fitted, pair, perils, renewals, tables
from tests.tariffs import test_sql, test_workbook
from tests.tariffs.books import prices


def priced(result=None):
    return (result or fitted()).at({"Year": 2027}).averaged("Channel", renewals())


def awkward_quotes():
    """Some lack their cover, and some have a zone that only the theft's tables would refuse."""
    quotes = renewals().head(30)[["Age", "Zone", "HasTheft"]].reset_index(drop=True)
    quotes = quotes.astype({"HasTheft": float, "Age": float})
    quotes.loc[[1, 2, 3], "HasTheft"] = [np.nan, 250, -1]
    quotes.loc[[4, 5], "Zone"] = ["new", None]
    quotes.loc[6, "Age"] = np.nan
    return quotes


def test_it_is_the_model_and_follows_edits_to_a_part():
    tariff, quotes = priced().tariff(renewals()), renewals()
    assert isinstance(tariff, bm.Tariff) and list(tariff.parts) == ["Damage", "Glass", "Theft"]
    before = tariff.price(quotes)
    np.testing.assert_allclose(before, priced().premium(quotes, exposure=1)["estimate"])
    theft = tariff.parts["Theft"].price(quotes) * quotes["HasTheft"]
    tariff.parts["Theft"].base *= 2
    np.testing.assert_allclose(tariff.price(quotes), before + theft)
    impact = tariff.impact(quotes)
    assert impact["policies that pay more"] == quotes["HasTheft"].sum()
    assert impact["premium after"] - impact["premium before"] == pytest.approx(
        theft @ quotes["Years"]
    )
    with pytest.raises(bm.ModelError, match="Each peril has its own"):
        tariff.base = 1
    with pytest.raises(bm.ModelError, match="not the sum"):
        priced().tariff(limit=1000)


def test_limits_hold_in_every_peril_or_in_one():
    bounds = {"Age": (0.9, 1.2), "Theft": {"Zone": (None, 1.5)}}
    tariff = priced(drawn()).tariff(
        renewals(), fixed={"Zone": {"B": 1.1}}, bounds=bounds, total=1e6
    )
    assert tariff.price(renewals()) @ renewals()["Years"] == pytest.approx(1e6)
    for name, part in tariff.parts.items():
        assert part.tables["Zone"].loc["B", "relativity"] == 1.1
        covered = renewals().query("HasTheft") if name == "Theft" else renewals()
        model = priced(drawn()).parts[name].premium(covered)["estimate"].sum()
        whole = priced(drawn()).premium(renewals())["estimate"].sum()
        assert part.price(covered) @ covered["Years"] == pytest.approx(1e6 * model / whole)
    assert tariff.parts["Damage"].tables["Age"]["relativity"].between(0.9, 1.2).all()
    assert tariff.parts["Theft"].tables["Zone"]["relativity"].max() == 1.5
    assert tariff.limits.deviance == sum(part.limits.deviance for part in tariff.parts.values())
    with pytest.raises(bm.ModelError, match=r"Damage: `fixed` and `bounds` contradict"):
        priced().tariff(fixed={"Zone": {"B": 2}}, bounds={"Zone": (0.5, 1.5)})
    with pytest.raises(bm.ModelError, match="Did you mean 'Zone'"):
        priced().tariff(bounds={"Zones": (0.5, 1.5)})


def test_a_limit_on_a_table_that_a_peril_lacks():
    policies, claims = tables()
    policies = policies.assign(HasTheft=policies["HasTheft"] & (policies["Zone"] != "A"))
    models = {"Damage": pair("Age"), "Glass": pair("1"), "Theft": pair("Zone")}
    model = bm.Perils(models, by="Cover", covered={"Theft": "HasTheft"})
    fit = model.fit(policies, claims, seed=0, orphans="drop", **TABLES)
    bounded = fit.tariff(bounds={"Zone": (0.9, 1.1)})
    assert bounded.parts["Theft"].tables["Zone"]["relativity"].between(0.9, 1.1).all()
    assert not bounded.parts["Glass"].tables
    with pytest.raises(bm.ModelError, match="Damage: It has no table of Zone"):
        fit.tariff(fixed={"Zone": {"C": 1.1}})


def test_an_edited_workbook_is_kept_and_the_other_perils_meet_the_total(tmp_path):
    workbook = test_workbook.saved(priced().tariff(renewals()), tmp_path)
    (base,) = (row[1] for row in workbook["Calculator"] if row[0].value == "Base rate: Glass")
    base.value = 77
    (relativity,) = (row[1] for row in workbook["Theft Zone"] if row[0].value == "D")
    relativity.value = 1.25
    edited = test_workbook.loaded(workbook, tmp_path)
    tariff = priced().tariff(renewals(), fixed=edited, total=1e6)
    assert tariff.parts["Glass"].base == 77
    assert tariff.parts["Theft"].tables["Zone"].loc["D", "relativity"] == 1.25
    assert tariff.price(renewals()) @ renewals()["Years"] == pytest.approx(1e6)
    with pytest.raises(bm.ModelError, match="contradict"):
        priced().tariff(renewals(), fixed=edited, total=1000)


@pytest.mark.parametrize("ending", ["json", "xlsx"])
def test_it_is_saved_whole(ending, tmp_path):
    tariff = priced(drawn()).tariff(renewals(), bounds={"Age": (0.9, 1.2)})
    tariff.save(tmp_path / f"tariff.{ending}")
    loaded = bm.Tariff.load(tmp_path / f"tariff.{ending}")
    assert (repr(loaded), repr(loaded.limits)) == (repr(tariff), repr(tariff.limits))
    assert loaded.errors.quantiles.equals(tariff.errors.quantiles)
    np.testing.assert_allclose(prices(loaded, awkward_quotes()), prices(tariff, awkward_quotes()))


def test_a_perils_name_may_look_like_an_escape(tmp_path):
    policies, claims = tables()
    model = bm.Perils({"Own_x0020_damage": pair("Zone"), "Glass": pair("1")}, by="Cover")
    claims = claims[claims["Cover"] != "Theft"].replace({"Cover": {"Damage": "Own_x0020_damage"}})
    tariff = model.fit(policies, claims, seed=0, **TABLES).tariff()
    tariff.save(tmp_path / "tariff.xlsx")
    loaded = bm.Tariff.load(tmp_path / "tariff.xlsx")
    np.testing.assert_allclose(prices(loaded, renewals()), prices(tariff, renewals()))


@pytest.mark.parametrize("dialect", test_sql.DATABASES)
@pytest.mark.parametrize("flags", [float, bool])
def test_the_sql_has_each_peril_and_the_sum(dialect, flags):
    tariff = priced().tariff(renewals())
    quotes = awkward_quotes().astype({"HasTheft": flags}).assign(id=range(30))
    found = test_sql.DATABASES[dialect](tariff.to_sql(test_sql.TABLE, dialect), quotes)
    found = found.sort_values("id").iloc[:, len(quotes.columns) :].astype(float)
    assert list(found) == ["premium_Damage", "premium_Glass", "premium_Theft", "premium"]
    np.testing.assert_allclose(found["premium"], prices(tariff, quotes), rtol=1e-9)
    np.testing.assert_allclose(found["premium_Glass"], tariff.parts["Glass"].base)


def test_the_calculator_has_the_sum(tmp_path):
    tariff, quotes = priced().tariff(renewals()), awkward_quotes().astype({"HasTheft": object})
    quotes.loc[[10, 11], "HasTheft"] = [True, False]
    found, _ = test_workbook.calculated(test_workbook.saved(tariff, tmp_path), quotes, tmp_path)
    np.testing.assert_allclose(found, prices(tariff, quotes), rtol=1e-9)
    assert "Damage Age" in openpyxl.load_workbook(tmp_path / "tariff.xlsx").sheetnames


def _table_after(heading, page):
    table = re.search(f"{re.escape(heading)}.*?(<table.*?</table>)", page, re.DOTALL)[1]
    rows = [re.findall(r"<t[hd]>(.*?)</t[hd]>", row) for row in table.split("</tr>")[:-1]]
    return pd.read_csv(
        io.StringIO("\n".join(map("|".join, rows))), sep="|", index_col=0, thousands=","
    )


def test_the_report_of_a_review(tmp_path):
    policies, ledger = tables()
    earlier = policies.query("Year < 2025")
    fit = perils().fit(earlier, ledger, orphans="drop", seed=0, **TABLES)
    tariff = priced(fit).tariff(renewals(), total=8e5)
    held = {"claims": ledger, "holdout": renewals()}
    priced(fit).report(
        tmp_path / "r.html", earlier, current="Premium", tariff=tariff, cap=0.1, **held
    )
    page = (tmp_path / "r.html").read_text("utf-8")

    by_year = _table_after("<h2>By Year", page)
    assert by_year.index[-1] == "2025 (held out)"
    actual = ledger.groupby(ledger["Occurred"].dt.year)["Paid"].sum()
    np.testing.assert_allclose(by_year["Actual losses"], actual, atol=0.5)
    expected = fit.premium(policies)["estimate"].groupby(policies["Year"]).sum()
    np.testing.assert_allclose(by_year["Premiums"], expected, atol=0.5)

    by_peril = _table_after("<h3>Actual against expected", page)["Actual losses"]
    by_peril = by_peril.groupby(lambda label: label.split()[0]).sum()
    np.testing.assert_allclose(by_peril, ledger.groupby("Cover")["Paid"].sum(), atol=1)

    slope = fit.parts["Damage"].severity.summary().xs("trend(Year)", level="term")["estimate"]
    assert (
        _table_after("<h2>Trend", page).loc["Damage", "severity"]
        == f"{np.expm1(slope.item()):+.1%}"
    )

    rates = tariff.price(renewals()) - tariff.price(renewals(), current="Rate", cap=0.1)
    forgone = _table_after("<h2>Under a cap of 10%", page).loc["All", "forgone"]
    assert forgone == pytest.approx(rates @ renewals()["Years"], rel=1e-4)
