"""A read-only install, run by an account that has no home to write to."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from scipy import stats

import bayesmoe as bm

SETTINGS = ("PYTENSOR_FLAGS", "NUMBA_CACHE_DIR", "BAYESMOE_CACHE")
PRINT_SETTINGS = f"""
import json, os, bayesmoe
print(json.dumps({{name: os.environ[name] for name in {SETTINGS} if name in os.environ}}))
"""
COUNTS = [0, 1, 2, 1, 0, 3, 1, 0] * 25
WHOLE_JOB = f"""
import json, pandas as pd, bayesmoe as bm
rows = pd.DataFrame({{"claims": {COUNTS}}})
fit = bm.MixtureOfExperts({{"claims": bm.Poisson()}}).fit(rows, method="mle")
posterior = fit.model.fit(rows).sample(300, 200, 2, seed=0)
posterior.summary()
posterior.loo()
posterior.save("posterior.nc")
premium = bm.load("posterior.nc").premium(rows.head(1)).iloc[0, 0]
import matplotlib.pyplot
print(json.dumps([fit.loglik, premium]))
"""


@pytest.fixture
def run(tmp_path):
    """Runs code on a copy of the package, and returns the JSON that it prints.

    Root ignores permissions, so a file stands where each folder would have to be made.
    """
    package = tmp_path / "bayesmoe"
    shutil.copytree(Path(bm.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for source in list(package.rglob("__init__.py")):
        (source.parent / "__pycache__").touch()
    (tmp_path / "file").touch()
    (tmp_path / "temporary").mkdir()
    unset = (*SETTINGS, "PYTENSORRC", "MPLCONFIGDIR", "XDG_CACHE_HOME", "XDG_CONFIG_HOME")
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    environment["HOME"] = str(tmp_path / "file" / "home")
    environment["TMPDIR"] = str(tmp_path / "temporary")

    def run_code(code, **settings):
        process = subprocess.run(
            [sys.executable, "-c", code],
            cwd=tmp_path,
            env=environment | settings,
            capture_output=True,
            text=True,
        )
        assert process.returncode == 0, process.stderr
        return json.loads(process.stdout)

    return run_code


@pytest.mark.slow
def test_it_fits_samples_prices_and_saves(run, tmp_path):
    loglik, premium = run(WHOLE_JOB)
    assert loglik == pytest.approx(stats.poisson.logpmf(COUNTS, 1.0).sum())
    assert premium == pytest.approx(1.0, abs=0.03)
    assert not list((tmp_path / "temporary").glob("bayesmoe-*"))


def test_numba_may_be_imported_first(run):
    code = """
import numba, numpy as np
from bayesmoe.numerics.vectorised import normalise
print(normalise(np.zeros((2, 1)), 0)[0].tolist())
"""
    assert run(code) == [[0.5], [0.5]]


def test_every_cache_is_redirected(run, tmp_path):
    settings = run(PRINT_SETTINGS, PYTENSOR_FLAGS="floatX=float64")
    for name in SETTINGS:
        assert str(tmp_path / "temporary") in settings[name]
    assert "floatX=float64" in settings["PYTENSOR_FLAGS"].split(",")


def test_an_account_may_have_no_home_at_all(run, tmp_path):
    code = """
import json, os, pwd
del os.environ["HOME"]
pwd.getpwuid = {}.__getitem__
import bayesmoe, pytensor
print(json.dumps(str(pytensor.config.compiledir)))
"""
    assert Path(run(code)).is_relative_to(tmp_path / "temporary")


def test_a_home_that_cannot_be_written_is_not_moved(run, tmp_path):
    code = "import json, os, bayesmoe; print(json.dumps(os.environ['HOME']))"
    assert run(code) == str(tmp_path / "file" / "home")


def test_a_writable_home_is_left_to_serve(run, tmp_path):
    assert run(PRINT_SETTINGS, HOME=str(tmp_path)) == {}


def test_chosen_folders_stand(run, tmp_path):
    chosen = {"NUMBA_CACHE_DIR": "numba", "BAYESMOE_CACHE": "data"}
    flags = {"PYTENSOR_FLAGS": "base_compiledir=compiled"}
    assert run(PRINT_SETTINGS, **chosen, **flags) == chosen | flags
    (tmp_path / "settings").write_text("[global]\nbase_compiledir = compiled\n")
    assert run(PRINT_SETTINGS, **chosen, PYTENSORRC="settings") == chosen
