"""flexmix and StepMix on a model that all can fit: three latent classes of six claim indicators."""

import shutil
import subprocess
import sys
import warnings
from importlib.util import find_spec

from formulaic import model_matrix

import bayesmoe as bm
from tests.benchmarks.measuring import benchmark, scratch, timed
from tests.studies import COVERAGE_TERMS, dataset

NAMES = ["Damage", "Fire", "Other", "Theft", "TPL", "Windscreen"]
FLEXMIX = """
suppressMessages(library(flexmix)); set.seed(0)
y <- as.matrix(read.csv("y.csv")); x <- as.matrix(read.csv("x.csv"))
seconds <- system.time(fit <- flexmix(y ~ 1, k = 3, model = FLXMCmvbinary(),
    concomitant = FLXPmultinom(~x), control = list(minprior = 0)))[["elapsed"]]
cat(logLik(fit), seconds)
"""


def flexmix(y, x):
    probe = ["Rscript", "-e", "library(flexmix)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        return "skipped: install Debian's r-cran-flexmix"
    y.to_csv(scratch("y.csv"), index=False)
    x.to_csv(scratch("x.csv"), index=False)
    done = subprocess.run(
        ["Rscript", "-e", FLEXMIX], cwd=scratch(""), capture_output=True, text=True, check=True
    )
    return tuple(map(float, done.stdout.split()))


def stepmix(y, x):
    if not find_spec("stepmix"):
        return f"skipped: install stepmix for {sys.executable}"
    from stepmix.stepmix import StepMix

    options = {"method": "newton-raphson", "max_iter": 1, "lr": 1, "intercept": True}
    peer = StepMix(
        3,
        measurement="bernoulli",
        structural="covariate",
        structural_params=options,
        random_state=0,
        verbose=0,
        progress_bar=0,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        seconds = timed(peer.fit, y.to_numpy(), x.to_numpy())[1]
    return peer.score(y.to_numpy(), x.to_numpy()) * len(y), seconds


@benchmark
def other_packages():
    """Each peer gets standardised terms and one start, and stops by its own default rule."""
    data = dataset("french_coverages")
    data[NAMES] = (data[NAMES] > 0).astype(int)
    x = model_matrix(COVERAGE_TERMS, data).iloc[:, 1:]
    model = bm.LRMoE(dict.fromkeys(NAMES, bm.Binomial(1)), COVERAGE_TERMS, 3)
    ours = {
        name: timed(model.fit, data, method="mle", seed=0, **options)
        for name, options in (("one start", {"init": "cmm", "starts": 1}), ("default", {}))
    }
    for peer in (flexmix, stepmix):
        measured = peer(data[NAMES], (x - x.mean()) / x.std())
        if not isinstance(measured, str):
            loglik, seconds = measured
            ratios = (
                f"{name}: {seconds / own:.1f} × ({fit.loglik:,.1f} in {own:.1f} s)"
                for name, (fit, own) in ours.items()
            )
            measured = f"{loglik:,.1f} in {seconds:.0f} s. Ours, " + "; ".join(ratios)
        yield f"{peer.__name__}, 51,949 rows", measured, "≥ 20 ×"
