"""Every example in the README and the manual runs. Only the chains are shortened."""

import re
import shlex
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import bayesmoe as bm
from bayesmoe.api.results import kinds
from bayesmoe.cli import main
from bayesmoe.estimates.making.sampling import SampleOptions
from tests.studies import shared

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```(python|sh|toml|text)\n(.*?)^```", re.MULTILINE | re.DOTALL)
ON_REAL_DATA = ROOT / "docs/performance.md"
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(page.read_text("utf-8")) and page != ON_REAL_DATA
]


@pytest.mark.slow
@pytest.mark.parametrize("page", [ROOT / "README.md", ON_REAL_DATA], ids=lambda page: page.name)
def test_the_first_example_prints_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    if page == ON_REAL_DATA:
        shared("freMTPL2freq.rda")
    monkeypatch.chdir(tmp_path)
    blocks = dict(reversed(BLOCK.findall(page.read_text("utf-8"))))
    exec(blocks["python"], {})
    plt.close("all")
    printed, shown = (
        [float(number) for number in re.findall(r"\d+\.\d+", text)]
        for text in (capsys.readouterr().out, blocks["text"])
    )
    # Another processor rounds otherwise, which hardly moves a fit. But it may give the scales other
    # draws, as another seed does, and eight seeds' bounds differed by up to 4.6%.
    assert printed == pytest.approx(shown, rel=5e-4 if page == ON_REAL_DATA else 0.07)


@pytest.mark.filterwarnings(
    "ignore::bayesmoe.errors.ConvergenceWarning",
    "ignore:The Pareto k",
    "ignore:.* is infinite (in up to|under some)",  # a Pareto tail's mean
    "ignore:Numba will use object mode",  # PyTensor, of every distribution that draws in NumPy
)
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_examples(page, tmp_path, monkeypatch):
    names = {}
    monkeypatch.setattr(
        kinds, "SampleOptions", lambda draws, tune, chains, *rest: SampleOptions(30, 40, 1, *rest)
    )
    monkeypatch.chdir(tmp_path)
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(code, names)
        elif language == "toml":
            Path("model.toml").write_text(code)
        for line in re.findall(r"^bayesmoe .*", code.replace("\\\n", ""), re.MULTILINE):
            monkeypatch.setattr(sys, "argv", shlex.split(line))
            with pytest.raises(SystemExit) as stopped:
                main()
            assert stopped.value.code == 0, line
    plt.close("all")


def test_the_reference_lists_the_public_interface():
    listed = re.findall(
        r"^::: bayesmoe\.(\w+)$", (ROOT / "docs/reference.md").read_text("utf-8"), re.MULTILINE
    )
    assert sorted(listed) == sorted(bm.__all__)
