"""What the benchmarks share. Each yields rows of (work, measured, target)."""

import os
import resource
import subprocess
import sys
import time
import timeit
import warnings
from pathlib import Path

import bayesmoe as bm
from tests.books import family_book

BENCHMARKS = {}


def benchmark(function):
    BENCHMARKS[function.__name__] = function
    return function


def warm_up():
    """Loads the libraries and the cached kernels, which the targets leave out."""
    warnings.simplefilter("ignore", bm.ConvergenceWarning)
    warnings.simplefilter("ignore", bm.DataWarning)
    for family in ("erlang", "bivariate"):
        truth, data = family_book(family, 50)
        truth.model.with_params(truth.params, data)


def scratch(name):
    folder = Path(os.environ["BAYESMOE_SCRATCH"])
    folder.mkdir(parents=True, exist_ok=True)
    return folder / name


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def quickest(function, number):
    """Seconds per call, in the best of five rounds."""
    return min(timeit.repeat(function, number=number, repeat=5)) / number


def gigabytes(usage=None):
    """The peak memory of this process so far."""
    peak = (usage or resource.getrusage(resource.RUSAGE_SELF)).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e6)


def command(*arguments, **environment):
    """Seconds and gigabytes of a new `bayesmoe` process."""
    start, line = time.perf_counter(), [sys.executable, "-m", "bayesmoe", *map(str, arguments)]
    log = scratch("command.log")
    with log.open("w") as stderr:
        process = subprocess.Popen(
            line, stdout=subprocess.DEVNULL, stderr=stderr, env=os.environ | environment
        )
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, log.read_text()
    return time.perf_counter() - start, gigabytes(usage)
