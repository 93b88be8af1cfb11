"""The small jobs that people run all day, beside the tools that they already have."""

import os
import time
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
import pymc as pm
from pyarrow import csv

import bayesmoe as bm
from bayesmoe.inference.sampling.diagnostics import convergence
from tests.benchmarks.leaderboard import FACTORS, public_split
from tests.benchmarks.measuring import benchmark, gigabytes, scratch, timed
from tests.studies import dataset


def _by_turns(*tasks, rounds=3):
    """Each task's median result."""
    return np.median([[task(seed) for task in tasks] for seed in range(rounds)], axis=0)


def _replay(on):
    """A context in which sampling does, or does not, replay the gradient."""
    return mock.patch.dict(os.environ, BAYESMOE_REPLAY="1" if on else "0")


@benchmark
def small_posteriors():
    yield from _poisson_posterior()
    yield from _lrmoe_posterior()


def _poisson_posterior():
    """Plain PyMC against replay, and against the two ways to do without it."""
    import nutpie

    rng = np.random.default_rng(0)
    x = rng.normal(size=(5000, 11))
    data = pd.DataFrame(x, columns=list("abcdefghijk")).assign(
        n=rng.poisson(np.exp(x @ rng.normal(0, 0.1, 11) - 1))
    )
    fit = bm.MixtureOfExperts({"n": bm.Poisson(mean=" + ".join("abcdefghijk"))}).fit(data)
    with pm.Model() as model:
        level = pm.Normal("level", -1, 2.5)
        slopes = pm.StudentT("slopes", nu=3, shape=11)
        pm.Poisson("n", pm.math.exp(level + x @ slopes), observed=data["n"])
    plain = nutpie.compile_pymc_model(model)
    symbolic, compiling = timed(nutpie.compile_pymc_model, fit.to_pymc(symbolic=True))

    def by_bayesmoe(replay, seed):
        with _replay(replay):
            drawn, seconds = timed(fit.sample, seed=seed)
        return drawn.summary()["ess"].min() / seconds

    def by_nutpie(compiled, variable, seed):
        trace, seconds = timed(
            nutpie.sample, compiled, tune=300, chains=4, cores=2, seed=seed, progress_bar=False
        )
        draws = trace["posterior"][variable].to_numpy()
        _, ess = convergence(draws.reshape(*draws.shape[:2], -1))
        return ess.min() / seconds

    by_bayesmoe(True, 0)  # loads the compiled loop
    theirs, replayed, interpreted, compiled = _by_turns(
        partial(by_nutpie, plain, "slopes"),
        partial(by_bayesmoe, True),
        partial(by_bayesmoe, False),
        partial(by_nutpie, symbolic, "n.mean"),
        rounds=5,
    )

    def against_theirs(ours):
        return f"{ours / theirs:.2f} × plain PyMC with nutpie ({ours:,.0f} against {theirs:,.0f})"

    yield "Poisson GLM, 5,000 rows: least ESS per second", against_theirs(replayed), "≥ 1 ×"
    yield "The same GLM without replay", against_theirs(interpreted), ""
    yield (
        "The same GLM as a symbolic PyMC model, compiled by numba",
        f"{against_theirs(compiled)}, after {compiling:.0f} s of compiling",
        "",
    )


def _lrmoe_posterior():
    def seconds(replay, seed):
        start = time.perf_counter()
        policies = dataset("simulated_motor")
        loss = bm.Response(bm.ZeroInflated(bm.LogNormal()), exposure="Exposure")
        fit = bm.LRMoE({"ClaimAmount": loss}, "DriverAge + Region", 2).fit(policies, seed=seed)
        with _replay(replay):
            drawn = fit.sample(seed=seed)
        drawn.premium(policies.head(3), deductible=500, limit=10_000)
        return time.perf_counter() - start

    replayed, interpreted = _by_turns(partial(seconds, True), partial(seconds, False))
    yield "A two-class LRMoE of 5,000 policies: fit, sample and price", f"{replayed:.1f} s", "≤ 5 s"
    yield "The same LRMoE without replay", f"{interpreted:.1f} s", ""


@benchmark
def one_class():
    from glum import GeneralizedLinearRegressor

    learn = public_split()[0]
    rng = np.random.default_rng(0)
    sizes = learn.sample(160_000, random_state=0).assign(
        size=lambda d: rng.gamma(1.5, 10 * d["BonusMalus"])
    )
    for name, data, column, response in (
        (
            "poisson",
            learn,
            "ClaimNb",
            bm.Response(bm.Poisson(mean=" + ".join(FACTORS)), "Exposure"),
        ),
        ("gamma", sizes, "size", bm.Gamma(mean=" + ".join(FACTORS))),
    ):
        model = bm.MixtureOfExperts({column: response})
        peer = GeneralizedLinearRegressor(family=name, alpha=0, drop_first=True)
        offset = np.log(data["Exposure"]) if name == "poisson" else None
        our_fit = partial(model.fit, data, method="mle")
        their_fit = partial(peer.fit, data[FACTORS], data[column], offset=offset)
        ours, theirs = _by_turns(
            lambda _, fit=our_fit: timed(fit)[1], lambda _, fit=their_fit: timed(fit)[1]
        )
        yield (
            f"One-class {name} GLM of {len(data):,} rows, by maximum likelihood",
            f"{ours / theirs:.1f} × glum's time ({ours:.2f} s against {theirs:.2f} s)",
            "≤ 1 ×",
        )


@benchmark
def reading():
    import pyarrow as pa

    book = pa.Table.from_pandas(
        dataset("french_motor2_policies").astype({"IDpol": int}), preserve_index=False
    )
    for rows in (1_000_000, 10_000_000):
        table = book.take(np.arange(rows) % len(book)).set_column(
            0, "IDpol", pa.array(np.arange(rows) + 1)
        )
        csv.write_csv(table, scratch(f"{rows}.csv"), csv.WriteOptions(quoting_style="none"))
    del book, table
    million = scratch("1000000.csv")
    bm.read_table(million)
    ours, theirs = _by_turns(
        lambda _: timed(bm.read_table, million)[1],
        lambda _: timed(csv.read_csv, million)[1],
        rounds=9,
    )
    measured = f"{ours / theirs:.2f} × pyarrow's time ({ours:.2f} s)"
    yield "Reading a million of freMTPL2's rows from CSV", measured, "≤ 1.5 ×"
    (seconds,) = _by_turns(lambda _: timed(bm.read_table, scratch("10000000.csv"))[1])
    yield "Ten million", f"{seconds / ours:.0f} × that, {gigabytes():.1f} GB", "≤ 12 ×, 6 GB"
