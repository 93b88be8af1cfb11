"""Runs the notebooks and keeps their outputs: `python -m tests.notebooks [--quick] [NUMBER ...]`.

With `--quick` they run at reduced size, and nothing is written.
"""

import os
import re
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parent.parent / "notebooks"


def run(path):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=1800, record_timing=False, coalesce_streams=True).execute()
    for output in (output for cell in notebook.cells for output in cell.get("outputs", [])):
        if output.get("name") == "stderr":  # a warning names the file that raised it
            output["text"] = re.sub(r"(?m)^\S+\.py:\d+: ", "", output["text"])
    if not os.environ.get("BAYESMOE_QUICK"):
        nbformat.write(notebook, path)
    return path.name


if __name__ == "__main__":
    os.environ["PYTHONWARNINGS"] = "ignore:IProgress not found"  # tqdm, on import in a notebook
    os.environ.pop("MPLBACKEND", None)  # with any other than its own, a notebook keeps no picture
    numbers = tuple(argument for argument in sys.argv[1:] if argument != "--quick")
    if "--quick" in sys.argv:
        os.environ["BAYESMOE_QUICK"] = "1"
    paths = [path for path in sorted(FOLDER.glob("*.ipynb")) if path.name.startswith(numbers or "")]
    with ProcessPoolExecutor(2) as pool:
        for name in pool.map(run, paths):
            print(f"Ran {name}", flush=True)
