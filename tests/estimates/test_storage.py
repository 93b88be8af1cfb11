import errno
import json
import os
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pytest

import bayesmoe as bm
from bayesmoe.estimates.storage import trailer_of
from tests.books import family_book, motor_book, motor_model
from tests.estimates.saved import scored

SAVED = {
    path.parent / f"{name}.nc": expected
    for path in sorted(Path(__file__).parent.glob("version_*/expected.json"))
    for name, expected in json.loads(path.read_text()).items()
}


@pytest.mark.filterwarnings("ignore::bayesmoe.DataWarning")
@pytest.mark.parametrize("path", SAVED, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_saved_files_still_price(path):
    result, expected = bm.load(path), SAVED[path]
    rows = pd.DataFrame(expected["rows"])
    found = result.premium(rows, expected["response"])
    pd.testing.assert_frame_equal(found, pd.DataFrame(expected["premiums"]), rtol=1e-8)
    np.testing.assert_allclose(scored(result).log_density(rows), expected["log_density"], rtol=1e-8)


@pytest.mark.parametrize("name", ["hurdle", "averaged", "correlated"])
def test_an_older_meaning_says_to_refit(name):
    with pytest.warns(bm.DataWarning, match="Refit the model"):
        bm.load(Path(__file__).parent / "version_1" / f"{name}.nc")


def test_responses_keep_their_places_in_any_order(tmp_path):
    data = family_book("cluster_weighted", 200)[1]
    model = bm.ClusterWeighted({"y": bm.LogNormal("size")}, {"size": bm.Normal()}, 1)
    fit = model.replace(responses={"size": bm.LogNormal(), "y": bm.LogNormal("size")}).fit(data)
    fit.save(tmp_path / "model.nc")
    np.testing.assert_allclose(bm.load(tmp_path / "model.nc").premium(data), fit.premium(data))


@pytest.mark.parametrize(
    "gate",
    [
        "cr(age, df=3, constraints='center') + C(region, contr.sum)",
        "poly(age, 2) + scale(x):region",
        "cut(age, [30, 50]) + C(years) + C(x > 0)",
    ],
)
def test_formula_state_survives(gate, motor, tmp_path):
    fit = motor_model(gate=gate).fit(motor, starts=1, seed=0)
    fit.save(tmp_path / "model.nc")
    np.testing.assert_allclose(
        bm.load(tmp_path / "model.nc").premium(motor.tail(1)), fit.premium(motor).tail(1)
    )


def test_a_file_holds_no_rows(tmp_path):
    for rows in (500, 20_000):
        motor_model(1).fit(motor_book(rows)).save(tmp_path / f"{rows}.nc")
    assert abs((tmp_path / "500.nc").stat().st_size - (tmp_path / "20000.nc").stat().st_size) < 2000
    with pytest.raises(bm.DataError, match="pass them as `data`"):
        bm.load(tmp_path / "500.nc").sample()


def test_a_failed_save_leaves_the_old_file(motor_fit, tmp_path, monkeypatch):
    def interrupted(path, content):
        path.write_text("half")
        raise KeyboardInterrupt

    (tmp_path / "model.nc").write_text("old")
    monkeypatch.setattr(Path, "write_bytes", interrupted)
    with pytest.raises(KeyboardInterrupt):
        motor_fit.save(tmp_path / "model.nc")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("attribute", "old", "new", "message"),
    [
        ("format_version", "4", "5", "newer"),
        ("format", "bayesmoe", "other", "not a bayesmoe model"),
        ("result", "age + region", "open('made', 'w')", "'open' is not one of its functions"),
        ("result", "LogNormal()", "__import__('os')", "Unknown expert"),
        ("result", '"classes": 2', '"classes": 3', "damaged"),
    ],
)
def test_altered_files_are_refused(attribute, old, new, message, motor_fit, tmp_path):
    motor_fit.save(tmp_path / "model.nc")
    with h5py.File(tmp_path / "model.nc", "r+") as file:
        file.attrs[attribute] = file.attrs[attribute].replace(old, new)
    content = (tmp_path / "model.nc").read_bytes()
    (tmp_path / "model.nc").write_bytes(content + trailer_of(content))
    with pytest.raises(bm.ModelError, match=message):
        bm.load(tmp_path / "model.nc")


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.98])
def test_a_cut_off_file(share, tmp_path):
    content = (Path(__file__).parent / "version_1" / "lrmoe.nc").read_bytes()
    (tmp_path / "model.nc").write_bytes(content[: int(share * len(content))])
    with pytest.raises(bm.ModelError, match="cut off"):
        bm.load(tmp_path / "model.nc")


def test_the_report_escapes_users_text(tmp_path):
    data = motor_book(300).replace({"north": "<script>$a^$</script>"})
    motor_model().fit(data, seed=0).report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<script>" not in page and "&lt;script&gt;" in page


def test_any_damage_is_refused(motor_posterior, tmp_path):
    path = tmp_path / "model.nc"
    motor_posterior.save(path)
    assert az.from_netcdf(path)["posterior"].sizes["draw"] == 250
    whole = path.read_bytes()
    for start in np.linspace(0, len(whole) - 1, 30).astype(int):
        flipped = whole[:start] + bytes([whole[start] ^ 1]) + whole[start + 1 :]
        for damaged in (flipped, whole[:start], whole[:start].ljust(len(whole), b"\0")):
            path.write_bytes(damaged)
            with pytest.raises(bm.ModelError, match="cut off, damaged"):
                bm.load(path)


def test_a_full_disk_leaves_the_old_file(motor_fit, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    (tmp_path / "model.nc").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(bm.DataError, match=r"Cannot write .*model\.nc: No space left"):
        motor_fit.save(tmp_path / "model.nc")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
