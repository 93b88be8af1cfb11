"""What we import is declared, and what we rely on in a library still holds."""

import ast
import contextlib
import re
import runpy
import signal
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import numba
import numpy as np
import nutpie
import pytest
from nutpie.compiled_pyfunc import from_pyfunc
from scipy import stats

from bayesmoe.inference.sampling.nuts import _EXACT_NORMAL
from bayesmoe.inference.sampling.psis import pareto_k_of
from bayesmoe.numerics import compiling

ROOT = Path(__file__).parent.parent


def imported_packages():
    for path in ROOT.glob("bayesmoe/**/*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name.split(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                yield node.module.split(".")[0]


def test_all_that_we_import_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    requirements = project["dependencies"] + project["optional-dependencies"]["dask"]
    declared = {re.match(r"[\w-]+", requirement)[0] for requirement in requirements}
    providers = packages_distributions()
    packages = set(imported_packages()) - sys.stdlib_module_names - {"bayesmoe"}
    assert {providers[name][0].lower().replace("_", "-") for name in packages} <= declared


def test_numba_caches_anew_when_inlined_code_changes(tmp_path, monkeypatch):
    source = tmp_path / "kernels.py"
    source.write_text(
        "from bayesmoe.numerics.compiling import cached\n"
        "@cached()\ndef constant(): return INLINED\n"
    )

    def value_with(inlined, stamp):
        monkeypatch.setattr(compiling, "_STAMP", stamp)
        return runpy.run_path(source, {"INLINED": inlined}, run_name=__name__)["constant"]()

    assert value_with(1, stamp=1) == 1
    assert value_with(2, stamp=1) == 1  # stale, from the cache
    assert value_with(2, stamp=2) == 2


def test_numba_can_leave_out_its_reference_counting():
    """Without it, a function cannot allocate."""

    def allocate():
        return np.zeros(3)

    assert compiling.cached()(allocate)().tolist() == [0, 0, 0]
    with pytest.raises(numba.errors.NumbaError):
        compiling.cached(allocates=False)(allocate)()


def test_nutpie_integrates_a_normal_exactly():
    """With leapfrog steps, the energy of 100 normals drifts, and the step is tuned far shorter."""
    model = from_pyfunc(
        ndim=100,
        make_logp_fn=lambda: lambda z: (-z @ z / 2, -z),
        make_expand_fn=lambda *_: lambda z: {"z": z.copy()},
        expanded_dtypes=[np.dtype(float)],
        expanded_shapes=[(100,)],
        expanded_names=["z"],
    )
    trace = nutpie.sample(
        model, draws=100, tune=200, chains=1, seed=0, progress_bar=False, **_EXACT_NORMAL
    )
    assert trace["sample_stats"]["mean_tree_accept"].min() > 0.99
    assert trace["sample_stats"]["step_size"].mean() == pytest.approx(1.1, rel=0.05)


@pytest.mark.parametrize("k", [0.2, 0.9])
def test_pareto_k_is_that_of_the_ratios_upper_tail(k):
    ratios = stats.genpareto.ppf((np.arange(20_000) + 0.5) / 20_000, k)
    assert pareto_k_of(np.log(ratios)) == pytest.approx(k, abs=0.02)


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
@pytest.mark.parametrize("kept", [0, 0.5])
def test_a_damaged_kernel_is_compiled_again(ending, kept, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    source = tmp_path / "kernels.py"
    source.write_text(
        "from bayesmoe.numerics.compiling import cached\n@cached()\ndef seven(): return 7\n"
    )

    def hits():
        kernel = runpy.run_path(source, run_name=__name__)["seven"]
        assert kernel() == 7
        return sum(kernel.stats.cache_hits.values())

    assert [hits(), hits()] == [0, 1]
    (path,) = tmp_path.rglob(f"*.{ending}")
    whole = path.read_bytes()
    start = int(kept * len(whole))
    path.write_bytes(whole[:start] + bytes(64) + whole[start + 64 :] if kept else b"")
    assert [hits(), hits()] == [0, 1]


def test_ctrl_c_waits_for_the_compiler(tmp_path, monkeypatch, request):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, earlier))

    def interrupt():
        return 0

    @numba.extending.overload(interrupt)
    def while_compiling():
        with contextlib.suppress(KeyboardInterrupt):  # as LLVM's calls to Python do
            signal.raise_signal(signal.SIGINT)
        return lambda: 0

    with pytest.raises(KeyboardInterrupt):
        compiling.cached()(lambda: interrupt())()
