import unicodedata
from datetime import datetime

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import parquet

import bayesmoe as bm
from bayesmoe.data.columns.checked import as_frame
from bayesmoe.data.files import reading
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
        *(PLAIN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be")),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace("1234.5", '"1,234.50"'),
        PLAIN.replace(",31,", ", 31 , ").replace("\n", ",\r\n"),
        "Motor extract,,,\n\nas of June\n" + PLAIN.replace("\n012", "\n,,,\n\n012"),
        CLEAN.to_csv(index=False, sep="\t"),
        FRENCH,
        "sep=;\n" + FRENCH.replace("1 234", "1.234"),
    ],
    ids=range(11),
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
        ('id,note\r1,ok\r2,"abc\r3,x\r4,y\r', "row 3 opens a quotation mark"),
        (b"\x89PNG\0\0" + b"x" * 9, "not CSV"),
    ],
)
def test_bad_files(content, message, tmp_path):
    with pytest.raises(bm.DataError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize("end", ["\r", "\r\n", "\r\r\n"])
def test_arrow_reads_a_large_file_with_any_line_end(end, tmp_path, monkeypatch):
    monkeypatch.delattr(reading, "csv_grid")
    lines = ["id,region", *(f"{key},Zürich Nord" for key in range(80_000))]
    table = read(tmp_path, end.join(lines))
    assert (tmp_path / "table.csv").stat().st_size > reading.LARGE
    assert table["id"].tolist() == list(range(80_000))
    assert set(table["region"]) == {"Zürich Nord"}


@pytest.mark.parametrize("large", [0, reading.LARGE])
def test_nul_pads_a_cell_or_stays_inside_it(large, tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "LARGE", large)
    text = "zone,paid\nA,10\nA\0\0,\0\nB\0C,35\0\nD,7\n"
    table = read(tmp_path, text, encoding="utf-8")
    assert table["zone"].tolist() == ["A", "A", "B\0C", "D"]
    assert table["paid"].fillna(-1).tolist() == [10, -1, 35, 7]


def with_first_row(first_row):
    rows = [f"P{k},2024-04-{k:02},{'AB'[k % 2]},{k * k * 37 + 410}.50" for k in range(1, 21)]
    return "\n".join(["Policy,Date,Zone,Paid", first_row, *rows])


@pytest.mark.parametrize(
    "first_row",
    [
        "P0,2024-03-03,C,pending",
        "P0,,,EUR",
        ",,A,open",
        "Smith,unknown,C,pending",
        "Smith,unknown,C,1200 EUR",
        ",,,USD 500",
    ],
)
def test_a_first_claim_with_a_word_for_its_amount_stays(first_row, tmp_path):
    assert len(read(tmp_path, with_first_row(first_row))) == 21


def test_a_first_key_among_numbers_is_no_unit(tmp_path):
    assert len(read(tmp_path, "ID,Paid\nP1,open\n2,10\n3,25\n4,70\n")) == 4


@pytest.mark.parametrize(
    "first_row", [",,,Tausend", ",,,m2", ",-,,-", "-,-,-,kr", "text,dd/mm/yyyy,code,(EUR)"]
)
def test_a_row_of_units_goes(first_row, tmp_path):
    with pytest.warns(bm.DataWarning, match="Row 2 .* a row of units"):
        assert read(tmp_path, with_first_row(first_row))["Paid"][0] == 447.5


def test_long_keys_in_groups_of_three_stay_whole(tmp_path):
    keys = ["202 400 000 000 000 199", "202 400 000 000 000 200"]
    table = read(tmp_path, f"id;sum\n{keys[0]};999 999 999 999 999\n{keys[1]};1 000\n")
    assert table["id"].tolist() == keys
    assert table["sum"].tolist() == [10**15 - 1, 1000]


def test_a_file_matches_in_any_letter_case(motor, motor_fit, tmp_path):
    shouting = read(tmp_path, motor.head(20).to_csv(index=False).upper())
    assert motor_fit.premium(shouting).equals(motor_fit.premium(motor.head(20)))


def test_levels_are_not_merged_in_silence(tmp_path):
    with pytest.warns(bm.DataWarning, match="such as 'a' and 'A'"):
        table = read(tmp_path, "Zone,Age\n" + "A,1\nA,2\na,3\nB,4\n" * 3)
    assert set(table["Zone"]) == {"A", "B"}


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


def test_a_block_of_zeros_is_damage(tmp_path):
    rows = "".join(f"{key},North\n" for key in range(20_000)).encode()
    with pytest.raises(bm.DataError, match="damaged"):
        read(tmp_path, b"id,zone\n" + rows + bytes(1024))


@pytest.mark.parametrize("separator", ",;\t|")
def test_points_that_could_separate_thousands_are_asked_about(separator, tmp_path):
    text = "id,paid\n1,850\n2,1.200\n3,15.375\n".replace(",", separator)
    with pytest.raises(bm.DataError, match=r"'1\.200' in paid.*`decimal`"):
        read(tmp_path, text)
    assert read(tmp_path, text, decimal=",")["paid"].tolist() == [850, 1200, 15_375]
    assert read(tmp_path, text + f"4{separator}0.5\n")["paid"].tolist() == [850, 1.2, 15.375, 0.5]


@pytest.mark.parametrize("name", ["2024", "Premium (EUR; net)", "Urban|Rural"])
@pytest.mark.parametrize("end", ["", ","])
def test_a_heading_does_not_hide_the_separator(name, end, tmp_path):
    table = read(tmp_path, f"id,age,{name}\n" + f"7,30,1{end}\n8,45,0{end}\n" * 3)
    assert table.to_dict("list") == {"id": [7, 8] * 3, "age": [30, 45] * 3, name: [1, 0] * 3}


def test_a_header_alone_is_an_empty_table(tmp_path):
    table = read(tmp_path, "id,zone\n")
    assert (list(table), len(table)) == (["id", "zone"], 0)


@pytest.mark.parametrize(
    "late", ["007", "0x1F", "1234567890123456789", "2.5", "", "NA", "1 200", "-3", "1e3", "open"]
)
@pytest.mark.parametrize("separator", ",;§")
@pytest.mark.parametrize("early", ["12", "0.25"])
def test_a_late_cell_reads_alike_in_a_large_file(late, separator, early, tmp_path, monkeypatch):
    """Arrow is trusted with a column whose first cells are plain numbers."""
    lines = ["id,x", *(f"{key},{early}" for key in range(1, 2500)), f"2500,{late}"]
    text = "\n".join(lines).replace(",", separator)
    small = read(tmp_path, text, separator=separator)
    monkeypatch.setattr(reading, "LARGE", 0)
    pd.testing.assert_frame_equal(read(tmp_path, text, separator=separator), small)
    if late in ("007", "0x1F", "1234567890123456789", "open"):
        assert small["x"].iloc[-1] == late


def test_an_index_and_sparks_moments_in_parquet(tmp_path):
    for drop in (True, False):
        indexed = CLEAN.set_index("Policy", drop=drop)
        indexed.to_parquet(tmp_path / "a.parquet")
        pd.testing.assert_frame_equal(bm.read_table(tmp_path / "a.parquet"), CLEAN)
        assert as_frame(pa.Table.from_pandas(indexed))["Policy"].tolist() == ["007", "012", "130"]
    ends = pa.table({"End": [datetime(9999, 12, 31)]})
    parquet.write_table(ends, tmp_path / "a.parquet", flavor="spark", store_schema=False)
    assert bm.read_table(tmp_path / "a.parquet")["End"][0].year == 9999


def test_a_ledgers_negative_amounts(tmp_path):
    text = 'id,paid\n1,"(1,077.68)"\n2,12.5-\n3,($4)\n4,90\n'
    assert read(tmp_path, text)["paid"].tolist() == [-1077.68, -12.5, -4, 90]
    assert read(tmp_path, "band,n\n17-,1\n25-,5\n(2),0\n")["band"].tolist() == ["17-", "25-", "(2)"]
