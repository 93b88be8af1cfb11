"""The six-class model on the French portfolio."""

import os
import subprocess
import sys
import time
from functools import partial

import numpy as np
import pymc as pm
from threadpoolctl import threadpool_limits

import bayesmoe as bm
from bayesmoe.api.results.result import estimate_of
from bayesmoe.inference.optimising.objective import Objective
from bayesmoe.inference.sampling.diagnostics import convergence
from bayesmoe.numerics.parallel import claim_thread, serial_blas
from tests import plain
from tests.benchmarks.measuring import benchmark, command, gigabytes, quickest, scratch, timed
from tests.studies import FRENCH_GATE, french, french_model, french_published_params


def at_published(data, gate=FRENCH_GATE):
    return french_model(gate=gate).with_params(french_published_params(), data)


def plain_model(fit, data):
    design = estimate_of(fit).layout.gate.design.matrix(estimate_of(fit).training.rows).T
    amounts, numeric = data["ClaimAmount"].to_numpy(), estimate_of(fit).layout.gate.design.numeric
    return plain.model(np.ascontiguousarray(design), amounts, fit.model.classes, numeric), design


def value_and_gradient(model):
    """As PyMC's samplers call it."""
    function = model.logp_dlogp_function(ravel_inputs=True)
    function.set_extra_values({})
    return partial(
        function, np.concatenate([array.ravel() for array in model.initial_point().values()])
    )


def gradient_seconds(fit):
    claim_thread()
    objective = Objective.of(estimate_of(fit).training.local)
    with serial_blas():
        return quickest(lambda: objective(estimate_of(fit).mode), 10)


def with_no_two_alike(data):
    """Both ages and every amount are made continuous."""
    rng = np.random.default_rng(0)
    return data.assign(
        DriverAge=data["DriverAge"] + rng.random(len(data)),
        CarAge=data["CarAge"] + rng.random(len(data)),
        ClaimAmount=data["ClaimAmount"] * rng.lognormal(0, 0.01, len(data)),
    )


def median_seconds(function):
    """Of 15 calls, after one that warms the caches."""
    return np.median([timed(function)[1] for _ in range(16)][1:])


@benchmark
def gradient():
    """By public calls alone. Plain PyMC's cost for each row depends on the size of the book."""
    os.environ["BAYESMOE_THREADS"] = "1"
    claims = french().query("ClaimAmount > 0").sample(100_000, replace=True, random_state=0)
    for name, data, target in (
        ("French", french(), "≥ 50 ×"),
        ("With no two rows alike", with_no_two_alike(french()), "≥ 5 ×"),
        ("100,000 of those", with_no_two_alike(french().sample(100_000, random_state=0)), "≥ 5 ×"),
        ("100,000 with a claim each", with_no_two_alike(claims), "≥ 5 ×"),
    ):
        fit = at_published(data)
        both = [value_and_gradient(model) for model in (plain_model(fit, data)[0], fit.to_pymc())]
        with threadpool_limits(1):
            theirs, ours = map(median_seconds, both)
        measured = (
            f"{theirs / ours:.1f} × plain PyMC ({1e3 * ours:.1f} ms against {1e3 * theirs:.0f} ms)"
        )
        yield f"{name}: value and gradient through `to_pymc()`, one thread", measured, target


@benchmark
def symbolic():
    data = french().sample(10_000, random_state=0)
    fit = french_model(3).fit(data, seed=0)
    ours, seconds = timed(lambda: value_and_gradient(fit.to_pymc(symbolic=True)))
    theirs = value_and_gradient(plain_model(fit, data)[0])
    ratio = np.median([quickest(ours, 10) / quickest(theirs, 10) for _ in range(3)])
    yield (
        "The symbolic model of 10,000 French rows",
        f"built and compiled in {seconds:.0f} s; {ratio:.1f} × a handwritten gradient's time",
        "≤ 60 s; ≤ 1.5 ×",
    )


@benchmark
def cold_fits():
    data = french()
    fits, seconds = zip(*(timed(french_model().fit, data, seed=seed) for seed in range(5)))
    logliks = ", ".join(f"{fit.loglik:,.0f}" for fit in fits)
    yield (
        "French cold MAP fit, seeds 0 to 4",
        f"{logliks}; {min(seconds):.0f} to {max(seconds):.0f} s",
        "≥ −189,000; ≤ 20 s",
    )
    ratios = [_fit_seconds(data, threads=1) / _fit_seconds(data, threads=2) for _ in range(3)]
    yield "Two threads over one, for that fit", f"{np.median(ratios):.2f} ×", "≥ 1.6 ×"


def _fit_seconds(data, threads):
    os.environ["BAYESMOE_THREADS"] = str(threads)
    return timed(french_model().fit, data, seed=0)[1]


@benchmark
def posterior():
    data = french()
    fit = french_model().fit(data, seed=0)
    drawn, seconds = timed(fit.sample, seed=0)
    drawn.save(scratch("french.nc"))
    verdict = drawn.diagnostics()
    yield "French default posterior", f"{seconds:.0f} s, {gigabytes():.1f} GB", "≤ 60 s, 2 GB"
    yield (
        "Its premiums",
        f"{verdict.premiums}; {verdict.divergences:.1%} divergent",
        "1.01, 400, 1%",
    )
    yield "Its parameters", str(verdict.parameters), ""
    quote = data.head(1)
    yield (
        "One quote with its interval",
        f"{1e3 * quickest(lambda: drawn.premium(quote), 10):.0f} ms",
        "≤ 20 ms",
    )
    for work, task, target in (
        ("Premium and interval for every policy", lambda: drawn.premium(data), 30),
        ("The same for a layer", lambda: drawn.premium(data, deductible=500, limit=10_000), 60),
        ("Every policy's 99% quantile at the MAP", lambda: fit.predict(data).quantile(0.99), 10),
        ("LOO", drawn.loo, 120),
        ("Laplace draws", lambda: fit.sample(method="laplace", seed=0), 15),
    ):
        yield work, f"{timed(task)[1]:.0f} s, {gigabytes():.1f} GB", f"≤ {target} s, 2 GB"
    var, seconds = timed(lambda: drawn.portfolio(data).quantile(0.995).iloc[0])
    measured = f"to {var['error'] / var['estimate']:.2%} in {seconds:.0f} s, {gigabytes():.1f} GB"
    yield "The book's 99.5% VaR with parameter risk", measured, "0.5%, ≤ 60 s, 2 GB"


@benchmark
def posterior_by_seed():
    for seed in (0, 1, 2, 7, 11):
        fit, of_fit = timed(french_model().fit, french(), seed=seed)
        drawn, seconds = timed(fit.sample, seed=seed)
        verdict = drawn.diagnostics()
        gradients = drawn.idata["sample_stats"]["n_steps"].sum().item()
        measured = (
            f"{1000 * verdict.premiums.ess / gradients:.0f}; {seconds / of_fit:.1f} × the fit's "
            f"{of_fit:.0f} s; {'trusted' if verdict.trust_parameters else 'not trusted'}"
        )
        work = (
            f"French posterior, seed {seed}: least premium ESS for 1,000 gradients; time; verdict"
        )
        yield work, measured, "≥ 40; ≤ 5 ×; trusted"


@benchmark
def selection():
    found, seconds = timed(bm.select, french_model(), french(), seed=0)
    logliks = ", ".join(f"{value:,.0f}" for value in found.table["loglik"])
    yield "French `select` over 1 to 6 classes", f"{seconds:.0f} s ({logliks})", "≤ 180 s"


@benchmark
def command_line():
    """Prices with the posterior that `posterior` saved."""
    french().to_csv(scratch("book.csv"), index=False)
    french().head(100).to_csv(scratch("quotes.csv"), index=False)
    yield "`bayesmoe --help`", f"{command('--help')[0]:.2f} s", "≤ 0.5 s"
    yield (
        "`price`, 100 quotes",
        f"{command('price', scratch('french.nc'), scratch('quotes.csv'))[0]:.1f} s",
        "≤ 10 s",
    )
    yield (
        "`price`, the whole book",
        "{:.0f} s, {:.1f} GB".format(*command("price", scratch("french.nc"), scratch("book.csv"))),
        "≤ 60 s, 2 GB",
    )
    seconds = command("demo", "--out", scratch("demo"), NUMBA_CACHE_DIR=str(scratch("cache")))[0]
    yield "`bayesmoe demo`, compiling included", f"{seconds:.0f} s", "≤ 180 s"
    script = (
        "from numba.core import event\nfrom tests.books import motor_book, motor_model\n"
        "with event.install_recorder('numba:run_pass') as passes:\n"
        "    motor_model(9, 'log(age) + x').fit(motor_book(300), starts=1)\n"
        "print(len(passes.buffer))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    yield (
        "Compiler passes in a second process, on a new formula and nine classes",
        done.stdout.strip(),
        "0",
    )


def _efficiencies(seed):
    """One chain each, from the MAP and of one length. Plain PyMC's compiling is left out."""
    import nutpie

    data = french().sample(20_000, random_state=0)
    fit = french_model(3).fit(data, seed=0)
    fit.sample(5, 5, 1)
    start = time.process_time()
    ours = fit.sample(500, 200, 1, seed=seed).premium(data.head(20), draws=True).to_numpy()
    ours = np.median(convergence(ours)[1]) / (time.process_time() - start)
    model, design = plain_model(fit, data)
    mode = {
        name: np.array([of_class["ClaimAmount"][name] for of_class in fit.params])
        for name in ("zero", "mu", "sigma")
    }
    with model:
        means = (1 - model["zero"]) * pm.math.exp(model["mu"] + model["sigma"] ** 2 / 2)
        pm.Deterministic("premium", pm.math.softmax(design[:20] @ model["gate"], axis=1) @ means)
    compiled = nutpie.compile_pymc_model(
        model,
        initial_points=mode | {"gate": estimate_of(fit).mode[estimate_of(fit).layout.gate.index].T},
        jitter_rvs=set(),
    )
    start = time.process_time()
    with serial_blas():
        trace = nutpie.sample(
            compiled, draws=500, tune=200, chains=1, seed=seed, progress_bar=False
        )
    theirs = np.median(convergence(trace["posterior"]["premium"].to_numpy())[1]) / (
        time.process_time() - start
    )
    return ours / theirs, ours, theirs


@benchmark
def sampling_efficiency():
    ratio, ours, theirs = sorted(map(_efficiencies, range(3)))[1]
    measured = f"{ratio:.0f} × plain PyMC with nutpie ({ours:.1f} against {theirs:.2f})"
    yield "Premium ESS per CPU second, 20,000 rows and three classes", measured, "≥ 10 ×"
