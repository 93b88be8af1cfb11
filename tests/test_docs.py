"""Every example in the README and the manual runs. Only the chains are shortened."""

import re
import shlex
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import bayesmoe as bm
from bayesmoe.cli import main
from bayesmoe.estimation.sampling import SampleOptions
from bayesmoe.results import kinds

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```(python|sh|toml)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    p
    for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(p.read_text("utf-8"))
]


@pytest.mark.filterwarnings("ignore::bayesmoe.errors.ConvergenceWarning", "ignore:The Pareto k")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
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
