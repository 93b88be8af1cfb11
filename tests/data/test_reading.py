import unicodedata

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import bayesmoe as bm
from tests.books import motor_model

CLEAN = pd.DataFrame(
    {
        "Policy": ["007", "012", "130"],
        "Région": ["NA", "Île", "Est, Nord"],
        "Age": [31, 45, 60],
        "Paid": [1234.5, 0, 17.25],
    }
)
PLAIN = CLEAN.to_csv(index=False)
FRENCH = "Policy;Région;Age;Paid\n007;NA;31;1 234,50\n012;Île;45;0\n130;Est, Nord;60;17,25\n"


def read(tmp_path, content, **options):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return bm.read_table(path, **options)


@pytest.mark.parametrize(
    "content",
    [
        *(
            PLAIN.encode(name)
            for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252", "mac_roman")
        ),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace("1234.5", '"1,234.50"'),
        PLAIN.replace(",31,", ", 31 , ").replace("\n", ",\r\n"),
        "Motor extract,,,\n\nas of June\n" + PLAIN.replace("\n012", "\n,,,\n\n012"),
        CLEAN.to_csv(index=False, sep="\t"),
        FRENCH,
        "sep=;\n" + FRENCH.replace("1 234", "1.234"),
    ],
    ids=range(13),
)
def test_csv_as_people_save_it(content, tmp_path):
    pd.testing.assert_frame_equal(read(tmp_path, content), CLEAN)


def test_excel_and_parquet(tmp_path):
    CLEAN.to_excel(tmp_path / "a.xlsx", index=False, startrow=2, startcol=1)
    CLEAN.to_parquet(tmp_path / "a.parquet")
    for name in ("a.xlsx", "a.parquet"):
        pd.testing.assert_frame_equal(bm.read_table(tmp_path / name), CLEAN)


def test_an_ambiguous_number_names_its_option(tmp_path):
    with pytest.raises(bm.DataError, match=r"'1,234' in b .*`decimal`"):
        read(tmp_path, "a;b\nx;1,234\n")
    assert read(tmp_path, "a;b\nx;1,234\n", decimal=".")["b"][0] == 1234
    assert read(tmp_path, "a;b\nx;1,234\n", decimal=",")["b"][0] == 1.234


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ('""\n""\n', "empty"),
        ("a,b,c\n1,2,3\n4,5,6\n7,8", "row 4 has 2 cells"),
        ("a,a\n1,2", "two columns"),
        (b"\x89PNG\0\0" + b"x" * 9, "not CSV"),
    ],
)
def test_bad_files(content, message, tmp_path):
    with pytest.raises(bm.DataError, match=message):
        read(tmp_path, content)


def test_a_file_matches_in_any_letter_case(motor, motor_fit, tmp_path):
    shouting = read(tmp_path, motor.head(20).to_csv(index=False).upper())
    assert motor_fit.premium(shouting).equals(motor_fit.premium(motor.head(20)))


def test_accents_match_however_they_are_encoded(tmp_path):
    model = bm.LRMoE({"Age": bm.Poisson()}, "Région", 2)
    params = [{"gate": {"Région[T.Île]": 2.0}, "Age": {"mean": 1.0}}, {"Age": {"mean": 9.0}}]
    fit = model.with_params(params, CLEAN)
    decomposed = read(tmp_path, unicodedata.normalize("NFD", PLAIN))
    assert fit.premium(decomposed).equals(fit.premium(CLEAN))


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
def test_polars_and_arrow(convert, motor, motor_fit):
    table = convert(motor)
    fit = motor_model().fit(table, seed=0)
    assert fit.premium(table).equals(motor_fit.premium(motor))
