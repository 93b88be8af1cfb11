"""Runs the benchmarks and prints their table: `python -m tests.benchmarks [NAME ...]`.

Each runs in a process of its own, so that its peak memory is its own. Scratch files go to
`BAYESMOE_SCRATCH`, or to a temporary folder.
"""

import os
import pkgutil
import platform
import subprocess
import sys
import tempfile
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

from tests.benchmarks.measuring import BENCHMARKS, warm_up

for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
    if module.name != "__main__":
        import_module(f"tests.benchmarks.{module.name}")

LIBRARIES = ("bayesmoe", "pymc", "pytensor", "nutpie", "numba", "numpy", "dask")

if __name__ == "__main__" and sys.argv[1:2] == ["--one"]:
    warm_up()
    for cells in BENCHMARKS[sys.argv[2]]():
        print("|", " | ".join(cells), "|", flush=True)
elif __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(BENCHMARKS):
        sys.exit(f"Unknown: {', '.join(unknown)}. Choose from: {', '.join(BENCHMARKS)}.")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    print(", ".join(f"{name} {version(name)}" for name in LIBRARIES), end="\n\n")
    print("| Work | Measured | Target |\n|---|---|---|", flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        os.environ.setdefault("BAYESMOE_SCRATCH", scratch)
        command = [sys.executable, "-m", "tests.benchmarks", "--one"]
        codes = [subprocess.run([*command, name]).returncode for name in sys.argv[1:] or BENCHMARKS]
    sys.exit(any(codes))
