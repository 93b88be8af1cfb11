"""A workbook that people have worked on: what `load` reads, and what LibreOffice calculates."""

import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.formula.translate import Translator
from openpyxl.worksheet.formula import ArrayFormula

import bayesmoe as bm
from bayesmoe.data.columns.checked import FROM_FILE
from bayesmoe.data.files.workbooks import escaped_text
from tests.tariffs.books import ALLOW_MISSING_MODELS, FORMULAS, awkward_quotes, book, fitted, prices

pytestmark = ALLOW_MISSING_MODELS

FIRST_QUOTE = 8
EDITED = "s(age) + (1 | zone) + fuel + ti(age, fuel) + fuel:C(flag) + (1 | make/model)"


def saved(tariff, folder):
    tariff.save(folder / "tariff.xlsx")
    return openpyxl.load_workbook(folder / "tariff.xlsx")


def loaded(workbook, folder):
    workbook.save(folder / "edited.xlsx")
    return bm.Tariff.load(folder / "edited.xlsx")


def first_quote(sheet):
    """The number of its row, which is further down where there are several base rates."""
    return next(cell.row for row in sheet for cell in row if cell.value == "premium") + 1


def type_quotes(sheet, quotes):
    """Types quotes into copies of the calculator's first row. Returns the premium's column."""
    top = first_quote(sheet)
    headings = [cell.value for cell in sheet[top - 1]]
    inputs = headings[: headings.index("premium")]
    formulas = [
        (cell, getattr(cell.value, "text", cell.value)) for cell in sheet[top][len(inputs) :]
    ]
    for row, values in enumerate(quotes[inputs].to_numpy(object), top):
        for column, value in enumerate(values, 1):
            cell = sheet.cell(row, column)
            cell.value = (
                None if pd.isna(value) else escaped_text(value) if isinstance(value, str) else value
            )
            if isinstance(value, str):
                cell.data_type = "s"
        for first, formula in formulas:
            cell = sheet.cell(row, first.column)
            moved = Translator(formula, first.coordinate).translate_formula(cell.coordinate)
            is_array = isinstance(first.value, ArrayFormula)
            cell.value = ArrayFormula(cell.coordinate, moved) if is_array else moved
    return len(inputs) + 1


def calculated(workbook, quotes, folder):
    """LibreOffice's premiums, with NaN for an error, and the path of the file that it saved."""
    if not shutil.which("soffice"):
        assert os.environ.get("CI") != "true", "CI must install LibreOffice"
        pytest.skip("needs LibreOffice")
    column = type_quotes(workbook["Calculator"], quotes)
    workbook.save(folder / "typed.xlsx")
    command = ["soffice", f"-env:UserInstallation={(folder / 'profile').as_uri()}", "--headless"]
    command += ["--convert-to", "xlsx", "--outdir", folder / "out", folder / "typed.xlsx"]
    subprocess.run(command, check=True, capture_output=True)
    sheet = openpyxl.load_workbook(folder / "out/typed.xlsx", data_only=True)["Calculator"]
    top = first_quote(sheet)
    values = [sheet.cell(top + row, column).value for row in range(len(quotes))]
    return pd.to_numeric(values, errors="coerce"), folder / "out/typed.xlsx"


def as_from_file(quotes):
    quotes.attrs[FROM_FILE] = True
    return quotes


@pytest.mark.slow
@pytest.mark.parametrize("formula", FORMULAS)
def test_the_calculator_agrees_on_awkward_quotes(formula, tmp_path):
    tariff = fitted(formula).tariff()
    quotes = awkward_quotes(tariff, rows=200).replace(np.inf, 50)
    quotes.loc[:5, "zone"] = ["east", "EAST", "1.100", "1.1", "ab", "o'neil; --"]
    numbers = ["age", "litres", "insured", "x"]
    quotes[numbers] = quotes[numbers].round(3)  # as they are typed
    found, path = calculated(saved(tariff, tmp_path), quotes, tmp_path)
    expected = prices(tariff, as_from_file(quotes))
    np.testing.assert_allclose(found, expected, rtol=1e-9)
    np.testing.assert_allclose(prices(bm.Tariff.load(path), quotes), expected, rtol=1e-9)


@pytest.mark.parametrize("ending", ["json", "xlsx"])
@pytest.mark.parametrize("formula", [*FORMULAS, "1"])
def test_a_file_holds_the_whole_tariff(formula, ending, tmp_path):
    tariff = fitted(formula).tariff()
    tariff.save(tmp_path / f"tariff.{ending}")
    again = bm.Tariff.load(tmp_path / f"tariff.{ending}")
    quotes = awkward_quotes(tariff)
    np.testing.assert_allclose(prices(again, quotes), prices(tariff, quotes), rtol=1e-9)
    for name, table in tariff.tables.items():
        pd.testing.assert_frame_equal(again.tables[name], table)
    pd.testing.assert_series_equal(again.errors.quantiles, tariff.errors.quantiles)


def row_of(sheet, label):
    return next(cell.row for cell in sheet["A"] if cell.value == label)


def reverse_rows(sheet, first):
    rows = [
        [(cell.value, cell.data_type) for cell in row] for row in sheet.iter_rows(min_row=first)
    ]
    for cells, values in zip(sheet.iter_rows(min_row=first), rows[::-1]):
        for cell, (value, data_type) in zip(cells, values):
            cell.value = value
            cell.data_type = data_type


def test_edits_are_followed_by_both(tmp_path):
    tariff = fitted(EDITED).tariff(bands={"age": [25, 40, 60]})
    workbook = saved(tariff, tmp_path)
    zone, age, grid = workbook["zone"], workbook["age"], workbook["fuel × flag"]
    zone.cell(row_of(zone, "East"), 2, "1,25")
    zone.cell(row_of(zone, "01"), 2, "150%")
    zone.append(["Islands ", 2])
    reverse_rows(zone, first=2)
    zone.insert_cols(2)
    for row in range(1, zone.max_row + 1):
        zone.cell(row, 2, 9.9 if row > 1 else "last year")
    zone.insert_rows(4)
    zone.append(["Agreed on Monday"])
    age.cell(row_of(age, "40 to under 60"), 3, 45)
    reverse_rows(age, first=2)
    reverse_rows(grid, first=2)
    grid.cell(row_of(grid, "diesel"), 2).value *= 3
    workbook["make_model"].append([3, "coupe", 4])
    workbook["Calculator"]["B2"] = 2 * tariff.base

    quotes = book().head(40).assign(make=3)
    quotes.loc[:3, ["zone", "model"]] = ["Islands", "coupe"]
    quotes.loc[4:8, "age"] = [39, 40, 44, 45, 46]
    ages, zones, models = (
        tariff.tables[name]["relativity"] for name in ("age", "zone", "make/model")
    )
    expected = 2 * prices(tariff, quotes)
    expected *= (
        quotes["zone"]
        .map(
            {"East": 1.25 / zones["East"], "01": 1.5 / zones["01"], "Islands": 2 / zones["(other)"]}
        )
        .fillna(1)
    )
    expected *= np.where(quotes["age"].between(40, 44), ages[30] / ages[50], 1)
    expected *= np.where((quotes["fuel"] == "diesel") & ~quotes["flag"], 3, 1)
    expected *= np.where(quotes["model"] == "coupe", 4 / models[3, "(other)"], 1)

    edited = loaded(workbook, tmp_path)
    np.testing.assert_allclose(prices(edited, quotes), expected)
    assert edited.impact(book())["premium before"] == pytest.approx(
        tariff.impact(book())["premium before"]
    )
    np.testing.assert_allclose(calculated(workbook, quotes, tmp_path)[0], expected)


@pytest.mark.parametrize(
    ("sheet", "cell", "value", "message"),
    [
        ("zone", "B3", "high", "'zone', cell B3 holds 'high'"),
        ("zone", "B3", -1, "'zone', cell B3 holds -1"),
        ("zone", "B3", None, "'zone', cell B3 has no relativity"),
        ("zone", "A30", "01", "'zone', cell B30 is for the same row as B2"),
        ("zone", "A2", "West", "'zone' has lost its line for '01'"),
        ("zone", "B30", 1.1, "'zone', cell A30 is empty"),
        ("zone", "H1", "relativity", "'zone', cell H1 repeats the heading"),
        ("age", "A3", "25 to under 45", "'age', cell A3 says '25 to under 45', but its edge in C3"),
        ("age", "C3", "thirty", "'age', cell C3 holds 'thirty'"),
        ("fuel", "A3", "gas", "'fuel' has lost its line for 'petrol'"),
        ("Calculator", "B2", "1,250", "'Calculator', cell B2 holds '1,250'"),
        ("Calculator", "D2", 7, "'Calculator', cell D2 holds a second number"),
    ],
)
def test_what_cannot_be_followed_is_refused_by_its_cell(sheet, cell, value, message, tmp_path):
    workbook = saved(
        fitted("s(age) + zone + fuel").tariff(bands={"age": list(range(25, 80, 5))}), tmp_path
    )
    workbook[sheet][cell] = value
    with pytest.raises(bm.ModelError, match=message):
        loaded(workbook, tmp_path)


def test_a_cleared_band_of_a_grid_is_no_note(tmp_path):
    workbook = saved(fitted("s(x, y)").tariff(), tmp_path)
    for cell in workbook["x × y"][5][2:]:
        cell.value = None
    with pytest.raises(bm.ModelError, match="'x × y', cell C5 has no relativity"):
        loaded(workbook, tmp_path)


def test_impact_takes_a_level_that_was_added(tmp_path):
    workbook = saved(fitted("fuel").tariff(), tmp_path)
    workbook["fuel"].append(["gas", 2])
    with pytest.warns(bm.DataWarning, match="no price for 1 row"):
        impact = loaded(workbook, tmp_path).impact(pd.DataFrame({"fuel": ["gas", "diesel"]}))
    assert impact["change"] == pytest.approx(0, abs=1e-12)


def test_the_examples_are_possible_quotes_and_text_stays_text(tmp_path):
    workbook = saved(fitted("(1 | make/model) + zone + litres").tariff(), tmp_path)
    cells = [cell for sheet in workbook for row in sheet for cell in row]
    assert {cell.data_type for cell in cells if cell.value == "=1+1"} == {"s"}
    examples = pd.read_excel(tmp_path / "tariff.xlsx", header=FIRST_QUOTE - 2, dtype={"make": int})
    names = ["make", "model"]
    assert len(examples[names].merge(book()[names].drop_duplicates())) == len(examples) == 20
    assert examples["litres"].between(*book()["litres"].agg(["min", "max"])).all()


@pytest.mark.parametrize("ending", ["json", "xlsx"])
@pytest.mark.filterwarnings("ignore::bayesmoe.DataWarning")
def test_files_of_version_1_price_as_they_did(ending, tmp_path):
    """They were saved by the release that wrote that format, after a 10% edit of Make 2."""
    folder = Path(__file__).parent / "version_1"
    quotes = pd.read_json(folder / "quotes.json", dtype={"Zone": str})
    tariff = bm.Tariff.load(folder / f"tariff.{ending}")
    np.testing.assert_allclose(tariff.price(quotes), quotes["expected"], rtol=1e-12)
    assert tariff.impact(quotes)["change"] == pytest.approx(0.018259884253758907)
    again = loaded(saved(tariff, tmp_path), tmp_path)
    np.testing.assert_allclose(again.price(quotes), quotes["expected"], rtol=1e-12)


@pytest.mark.parametrize("ending", ["json", "xlsx"])
@pytest.mark.parametrize("name", ["tariff", "perils"])
def test_files_of_version_2_price_as_they_did_and_lose_their_policies(name, ending, tmp_path):
    """They were saved by the release that wrote that format, after a 10% edit of a table."""
    folder = Path(__file__).parent / "version_2"
    quotes = pd.read_json(folder / "quotes.json")
    tariff = bm.Tariff.load(folder / f"{name}.{ending}")
    np.testing.assert_allclose(tariff.price(quotes), quotes[name], rtol=1e-12)
    assert len(tariff.errors.worst) > 0
    again = loaded(saved(tariff, tmp_path), tmp_path)
    np.testing.assert_allclose(again.price(quotes), quotes[name], rtol=1e-12)
    assert again.errors.worst.empty


def test_a_note_in_the_last_cell_costs_nothing(tmp_path):
    tariff = fitted("zone + litres").tariff()
    workbook = saved(tariff, tmp_path)
    workbook["zone"]["XFD1048576"] = "checked"
    np.testing.assert_allclose(loaded(workbook, tmp_path).price(book()), tariff.price(book()))
