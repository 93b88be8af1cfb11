"""What goes into a workbook comes out of it, however it was saved."""

import os
import zipfile
from datetime import datetime
from pathlib import Path
from uuid import UUID

import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyarrow import parquet

import bayesmoe as bm
from bayesmoe.data.files.atomic import require_writable
from bayesmoe.data.files.reading import FileTable, read
from bayesmoe.data.files.workbooks import escaped_text, open_workbook, unescaped_text
from bayesmoe.data.files.writing import write_table
from tests.books import motor_book

STRICT_NAMES = {
    "http://schemas.openxmlformats.org/spreadsheetml/2006/main": (
        "http://purl.oclc.org/ooxml/spreadsheetml/main"
    ),
    "http://schemas.openxmlformats.org/officeDocument/2006/relationships": (
        "http://purl.oclc.org/ooxml/officeDocument/relationships"
    ),
    "http://schemas.openxmlformats.org/drawingml/2006/": "http://purl.oclc.org/ooxml/drawingml/",
}
AWKWARD_ESCAPES = ["_x0041_x0042_", "_x0041\r", "_x0041\uffff"]


def sheet_of(rows, path):
    workbook = openpyxl.Workbook()
    for row in rows:
        workbook.active.append(row)
    workbook.save(path)
    return path


def respelt(path, replacements, added=None):
    """The workbook at `path`, with texts replaced in its XML, and any parts `added`."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, xml in (parts | (added or {})).items():
            for old, new in replacements.items():
                xml = xml.replace(old, new)
            archive.writestr(name, xml)
    return path


def write(frame, path):
    write_table(FileTable(frame, lambda: frame), path)
    return path


@pytest.fixture(scope="module")
def tariff():
    return bm.MixtureOfExperts({"n": bm.Poisson(mean="region")}).fit(counts()).tariff()


def counts():
    book = motor_book(300)
    return book.assign(n=book.index % 3)


@pytest.mark.parametrize("decimal", [None, ".", ","])
def test_stored_numbers_are_read_as_they_are(decimal, tmp_path):
    rows = [["code", "x"], [1.125, 0.125], ["A", 1.234], ["B", 5.5]]
    table = read(sheet_of(rows, tmp_path / "book.xlsx"), decimal=decimal, with_text=True)
    assert table.values["code"].tolist() == ["1.125", "A", "B"]
    assert table.values["x"].tolist() == [0.125, 1.234, 5.5]
    assert table.text["x"].tolist() == ["0.125", "1.234", "5.5"]


def test_stored_numbers_say_nothing_of_the_mark_that_text_uses(tmp_path):
    mixed = sheet_of(
        [["id", "x"], ["a", 1.234], ["b", "7,25"], ["c", "1.500"]], tmp_path / "a.xlsx"
    )
    assert bm.read_table(mixed)["x"].tolist() == [1.234, 7.25, 1500]
    doubtful = sheet_of([["x", "y"], [0.5, "1,234"], [0.25, "2,500"]], tmp_path / "b.xlsx")
    with pytest.raises(bm.DataError, match="'1,234' in y"):
        bm.read_table(doubtful)
    german = sheet_of([["id", "x"], ["a", "1.200"], ["b", 2500], ["c", 800]], tmp_path / "c.xlsx")
    with pytest.raises(bm.DataError, match=r"'1\.200' in x"):
        bm.read_table(german)
    assert bm.read_table(german, decimal=",")["x"].tolist() == [1200, 2500, 800]


def test_shared_text_is_unescaped_once(tmp_path):
    """Excel keeps text in a part of its own, which openpyxl reads in another way than cells."""
    spelt = ["North_x000D_\n", "a_x000D_\nb", "_x005F_x0041_", "_xD83D__xDE97_"]
    main = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
    strings = "".join(f"<si><t>{text}</t></si>" for text in spelt)
    kind = "application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"
    path = respelt(
        sheet_of([["id", "zone"], *([f"P{k}", k] for k in range(4))], tmp_path / "book.xlsx"),
        {
            't="n"': 't="s"',
            "</Types>": f'<Override PartName="/xl/strings.xml" ContentType="{kind}"/></Types>',
        },
        {"xl/strings.xml": f'<sst xmlns="{main}">{strings}</sst>'},
    )
    assert bm.read_table(path)["zone"].tolist() == ["North", "a\r\nb", "_x0041_", "🚗"]


@given(st.text("_x0DA5F\r\0é", max_size=20) | st.sampled_from(AWKWARD_ESCAPES))
def test_escaping_loses_nothing(text):
    assert unescaped_text(escaped_text(text)) == text


def test_written_text_and_long_numbers_come_back(tmp_path):
    keys = [202401010000000123, 202401010000000124, 999_999_999_999_999]
    notes = ["a\0b", "a\rb", "_x000D_"]
    path = write(pd.DataFrame({"policy": keys, "note": notes}), tmp_path / "out.xlsx")
    _, *rows = openpyxl.load_workbook(path).active.values
    assert [row[0] for row in rows] == [str(keys[0]), str(keys[1]), keys[2]]
    assert bm.read_table(path).to_numpy().T.tolist() == [list(map(str, keys)), notes]


def test_a_key_that_a_float_holds_and_excel_does_not(tmp_path):
    keys = pa.table({"policy": [1_234_567_890_123_456, None], "paid": [1, 2]})
    parquet.write_table(keys, tmp_path / "in.parquet")
    path = write(bm.read_table(tmp_path / "in.parquet"), tmp_path / "out.xlsx")
    assert openpyxl.load_workbook(path).active["A2"].value == "1234567890123456"


def test_text_that_excel_would_cut_is_refused(tmp_path):
    with pytest.raises(bm.DataError, match="32,767 characters"):
        write(pd.DataFrame({"note": ["x" * 40_000]}), tmp_path / "out.xlsx")


def test_strict_open_xml_is_read(tariff, tmp_path):
    frame = pd.DataFrame({"zone": ["A", "B"], "paid": [1.5, 2.25]})
    table = respelt(write(frame, tmp_path / "book.xlsx"), STRICT_NAMES)
    pd.testing.assert_frame_equal(bm.read_table(table), frame)
    tariff.save(tmp_path / "tariff.xlsx")
    loaded = bm.Tariff.load(respelt(tmp_path / "tariff.xlsx", STRICT_NAMES))
    pd.testing.assert_series_equal(loaded.price(counts()), tariff.price(counts()))


def test_a_strict_workbook_spells_its_dates_out(tmp_path):
    workbook = openpyxl.Workbook(iso_dates=True)
    for row in [["id", "start"], ["a", datetime(2024, 4, 3)], ["b", datetime(2024, 4, 13)]]:
        workbook.active.append(row)
    workbook.save(tmp_path / "book.xlsx")
    table = bm.read_table(respelt(tmp_path / "book.xlsx", STRICT_NAMES))
    assert table["start"].tolist() == ["2024-04-03", "2024-04-13"]


@pytest.fixture
def locked(tmp_path, monkeypatch):
    """A file as Excel holds it on Windows: it can be read, but neither written nor replaced."""
    path = tmp_path / "tariff.xlsx"
    path.write_text("old")
    plain_open = Path.open

    def refuse(*_):
        raise PermissionError(13, "Access is denied")

    def guarded_open(self, mode="r", *rest, **options):
        if self == path and not mode.startswith("r"):
            refuse()
        return plain_open(self, mode, *rest, **options)

    monkeypatch.setattr(Path, "open", guarded_open)
    monkeypatch.setattr(os, "replace", refuse)
    return path


def test_a_locked_workbook_is_refused_before_the_work(locked):
    with pytest.raises(bm.DataError, match="open in another"):
        require_writable(locked)


def test_a_workbook_locked_at_saving_keeps_both_versions(tariff, locked):
    with pytest.raises(bm.DataError, match=r"open in another .* 'tariff \(2\).xlsx'"):
        tariff.save(locked)
    assert locked.read_text() == "old"
    assert bm.Tariff.load(locked.with_stem("tariff (2)")).base == pytest.approx(tariff.base)


def test_what_excel_has_no_type_for_is_written_as_text(tmp_path):
    values = {"id": [UUID(int=7)], "month": [pd.Period("2024-01")], "extras": [[1, 2]]}
    table = bm.read_table(write(pd.DataFrame(values), tmp_path / "out.xlsx"))
    assert table.iloc[0].tolist() == [str(UUID(int=7)), "2024-01", "[1, 2]"]


def test_empty_formatted_cells_are_not_read(tmp_path):
    workbook = openpyxl.Workbook()
    for number, row in enumerate([["id", "paid"], ["a", 5], ["b", 7]], 1):
        workbook.active.append(row)
        workbook.active.cell(number, 16_384).number_format = "0.00"
    workbook.save(tmp_path / "book.xlsx")
    assert open_workbook((tmp_path / "book.xlsx").read_bytes()).active.max_column == 2
    assert bm.read_table(tmp_path / "book.xlsx")["paid"].tolist() == [5, 7]
