import json
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import bayesmoe as bm
from tests.books import policies_and_claims

POLICIES, CLAIMS = policies_and_claims(12_000)
BOOK = POLICIES.assign(
    n=POLICIES["PolicyID"].map(CLAIMS["PolicyID"].value_counts()).fillna(0),
    Fuel=POLICIES["Fuel"].map({"Diesel": "=1+1", "Petrol": "<b>"}),
)


def counts(formula):
    return bm.MixtureOfExperts({"n": bm.Response(bm.Poisson(formula), "Years")})


@pytest.fixture(scope="module")
def glm():
    return counts("Region + Fuel + Power").fit(BOOK, method="mle")


@pytest.fixture(scope="module")
def learnt():
    return (
        counts("s(Age) + Age:Power + Power + (1 | Region) + Fuel")
        .fit(BOOK)
        .sample(100, method="laplace", seed=0)
    )


@pytest.fixture
def tariff(learnt):
    return learnt.tariff()


def test_a_log_linear_model_gives_statsmodels_relativities(glm):
    theirs = smf.glm(
        "n ~ Region + Fuel + Power", BOOK, family=sm.families.Poisson(), exposure=BOOK["Years"]
    ).fit()
    regions = theirs.params.filter(like="Region").index
    tariff = glm.sample(method="laplace", seed=0).tariff(BOOK)
    exact = glm.tariff(BOOK)
    np.testing.assert_allclose(
        exact.tables["Region"]["relativity"], np.exp([0, *theirs.params[regions]]), rtol=1e-4
    )
    np.testing.assert_allclose(
        exact.price(BOOK) * BOOK["Years"], glm.premium(BOOK)["estimate"], rtol=1e-8
    )
    np.testing.assert_allclose(
        tariff.tables["Region"][["lower", "upper"]][1:],
        np.exp(theirs.conf_int().loc[regions]),
        rtol=0.06,
    )
    np.testing.assert_allclose(
        exact.tables["Region"]["exposure"], BOOK.groupby("Region")["Years"].sum()
    )
    assert exact.fidelity == pytest.approx(1)
    assert exact.tables["Power"].loc[7, "relativity"] == 1


def test_any_other_model_gets_its_closest_tables(learnt, tariff):
    assert "Power × Age" in tariff.tables
    with pytest.warns(UserWarning, match="over 25% from the model"):
        coarse = learnt.tariff(bands={"Age": [30, 50]}, pairs=0)
    assert len(coarse.tables["Age"]) == 3
    assert coarse.fidelity < 0.9 < tariff.fidelity

    banded = BOOK.assign(
        rate=learnt.premium(BOOK, exposure=1)["estimate"],
        band=pd.cut(BOOK["Age"], [0, 30, 50, 99], right=False),
    )
    theirs = smf.glm(
        "rate ~ band + C(Power) + Region + Fuel",
        banded,
        family=sm.families.Poisson(),
        var_weights=BOOK["Years"],
    )
    np.testing.assert_allclose(coarse.price(BOOK), theirs.fit().fittedvalues, rtol=1e-6)


def test_a_tariff_has_the_models_total(learnt, tariff):
    assert tariff.price(BOOK) @ BOOK["Years"] == pytest.approx(
        learnt.premium(BOOK)["estimate"].sum()
    )


def test_one_quote_costs_the_same_as_among_many(tariff):
    alone = [tariff.price(BOOK[row : row + 1]).item() for row in range(30)]
    np.testing.assert_allclose(alone, tariff.price(BOOK)[:30])


def test_quotes_outside_the_tables(learnt, tariff):
    quotes = BOOK.head(3).assign(Region=["A", "new", "A"], Fuel=["<b>", "<b>", "coal"])
    with pytest.raises(bm.DataError, match=r"Fuel has a level.*'coal'.*row 2"):
        tariff.price(quotes)
    with pytest.warns(bm.DataWarning):
        found = tariff.price(quotes, on_error="skip")
        expected = learnt.premium(quotes[:2], exposure=1)["estimate"]
    np.testing.assert_allclose(found["premium"], [*expected, np.nan], rtol=0.08)


@pytest.mark.parametrize("name", ["tariff.json", "tariff.xlsx"])
def test_an_edit_is_priced_and_saved(name, tariff, tmp_path):
    before = tariff.price(BOOK)
    tariff.tables["Region"].loc["B", "relativity"] *= 1.1
    tariff.tables["Age"] = tariff.tables["Age"].sort_values("relativity")
    tariff.save(tmp_path / name)
    loaded = bm.Tariff.load(tmp_path / name)
    moved = BOOK["Region"] == "B"
    np.testing.assert_allclose(loaded.price(BOOK), before * (1 + 0.1 * moved), rtol=1e-12)
    assert loaded.impact(BOOK)["change"] == pytest.approx(
        0.1 * np.average(moved, weights=before * BOOK["Years"])
    )
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:900])
    with pytest.raises(bm.ModelError, match="damaged"):
        bm.Tariff.load(tmp_path / name)


def test_a_tariff_stands_alone(tariff, tmp_path):
    path = tmp_path / "tariff.json"
    tariff.save(path)
    script = (
        f"import sys, pandas, bayesmoe; quote = pandas.DataFrame({BOOK.head(1).to_dict('list')});"
        f"print(bayesmoe.Tariff.load({str(path)!r}).price(quote).item());"
        "assert not {'pymc', 'numba', 'pytensor', 'scipy'} & set(sys.modules)"
    )
    assert float(subprocess.check_output([sys.executable, "-c", script])) == pytest.approx(
        tariff.price(BOOK)[0]
    )
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 99}))
    with pytest.raises(bm.ModelError, match="newer"):
        bm.Tariff.load(path)


def test_the_workbook_keeps_text_as_text(tariff, tmp_path):
    tariff.save(tmp_path / "tariff.xlsx")
    book = openpyxl.load_workbook(tmp_path / "tariff.xlsx")
    cells = [cell for sheet in book for row in sheet for cell in row]
    assert {cell.data_type for cell in cells if cell.value == "=1+1"} == {"s"}
    assert all(book[name]._charts for name in tariff.tables)
    book["Calculator"]["B2"] = 2 * tariff.base
    book.save(tmp_path / "tariff.xlsx")
    np.testing.assert_allclose(
        bm.Tariff.load(tmp_path / "tariff.xlsx").price(BOOK), 2 * tariff.price(BOOK)
    )


def test_a_log_linear_models_explanation_is_its_relativities(glm):
    quotes = BOOK.head(20)
    tables = glm.tariff().tables
    found = glm.explain(quotes, BOOK)
    np.testing.assert_allclose(
        found["Region"], tables["Region"].loc[quotes["Region"], "relativity"], rtol=1e-7
    )
    np.testing.assert_allclose(found["Years"], quotes["Years"])


def test_an_explanation_multiplies_to_the_premium(learnt):
    quotes = BOOK.head(20)
    found = learnt.explain(quotes)
    np.testing.assert_allclose(
        found.drop(columns="premium").prod(axis=1), learnt.premium(quotes)["estimate"]
    )
    assert len(learnt.plot.waterfall(quotes.iloc[0]).patches) == 7


def test_an_interaction_is_shared_equally():
    model = bm.MixtureOfExperts({"n": bm.Poisson("a * b")})
    rows = pd.DataFrame({"a": [0, 0, 0, 1, 1], "b": [0, 0, 1, 0, 1]})
    fit = model.with_params([{"n": {"mean": {"Intercept": 1.0, "a": 0.2, "a:b": 0.6}}}], rows)
    np.testing.assert_allclose(np.log(fit.explain(rows.tail(1), rows)).iloc[0], [1, 0.5, 0.3, 1.8])


def test_layers_of_an_exponential_claim():
    rows = pd.DataFrame(index=range(3))
    fit = bm.LRMoE(
        {"n": bm.Poisson(2.0), "y": bm.Response(bm.Exponential(100), per_claim="n")}
    ).with_params([{}], rows)
    found = fit.layers(rows, limits=[300, 100], deductibles=[50])["estimate"]
    np.testing.assert_allclose(found, [1, np.expm1(-3) / np.expm1(-1), -np.expm1(-0.5)])


def test_a_challenge_favours_the_better_premiums(learnt, glm):
    found = bm.challenge(learnt, glm, BOOK)
    assert found.scores.loc["gini", "lower"] > 0 > found.scores.loc["deviance", "upper"]
    assert found.scores.loc["deviance", "current"] == pytest.approx(
        sm.families.Poisson().deviance(BOOK["n"], glm.premium(BOOK)["estimate"]) / len(BOOK)
    )
    assert found.segments.index[0][0] == "Age"
    most_underpriced = found.double_lift.iloc[-1]
    assert most_underpriced["actual"] > 1.5 * most_underpriced["current"]


def test_a_flat_rate_has_no_gini(learnt):
    flat = bm.challenge(learnt, "flat", BOOK.assign(flat=500 * BOOK["Years"]))
    assert flat.scores.loc["gini", "current"] == pytest.approx(0, abs=1e-12)


def test_bad_current_premiums_are_listed_together(learnt):
    with pytest.raises(
        bm.DataError, match=r"(?s)missing in 1 row.*is 0 in 1 row.*negative in 1 row"
    ):
        bm.challenge(learnt, "Premium", BOOK.head(4).assign(Premium=[np.nan, 0, -1, 5]))


def test_the_report_opens_with_the_premium_and_escapes_text(learnt, tmp_path):
    learnt.report(tmp_path / "report.html", holdout=BOOK[::5], current="Premium")
    page = (tmp_path / "report.html").read_text("utf-8")
    order = [
        "Pure premium",
        "can be trusted",
        "Lift on held-out",
        "current premiums",
        "Rating factors",
        "Diagnostics",
    ]
    assert sorted(order, key=page.index) == order
    assert "<b>" not in page
    assert "&lt;b&gt;" in page
    headline = float(page.split('"premium">')[1].split("<")[0])
    assert headline == pytest.approx(BOOK["n"].sum() / BOOK["Years"].sum(), rel=2e-3)
