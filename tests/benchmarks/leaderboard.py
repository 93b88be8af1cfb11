"""Terms that learn their shape, beside boosting and mgcv, on public books."""

import shutil
import subprocess
from functools import cache

import numpy as np
import pandas as pd
from scipy import special

import bayesmoe as bm
from tests.benchmarks.holdout import split
from tests.benchmarks.measuring import benchmark, gigabytes, quickest, scratch, timed
from tests.studies import FRENCH_GATE, dataset, french, french_model

FACTORS = [
    "VehPower",
    "VehAge",
    "DrivAge",
    "BonusMalus",
    "Density",
    "Area",
    "VehBrand",
    "VehGas",
    "Region",
]
AUTO, ADDITIVE = (f"auto({', '.join(FACTORS)}{option})" for option in ("", ", pairs=False"))
_BAM = """
library(mgcv)
d <- read.csv(commandArgs(TRUE)[1], stringsAsFactors = TRUE)
d$Level <- factor(d$BonusMalus)
terms <- ClaimNb ~ s(VehPower, k = 8) + s(VehAge) + s(DrivAge, k = 20) + s(BonusMalus) +
  s(log(Density)) + s(Level, bs = "re") + s(Region, bs = "re") + s(VehBrand, bs = "re") +
  Area + VehGas + offset(log(Exposure))
seconds <- system.time(fit <- bam(terms, poisson, d[d$test == 0, ], discrete = TRUE,
  nthreads = 2, drop.unused.levels = FALSE))[3]
cat(seconds, predict(fit, d[d$test == 1, ], type = "response"))
"""


@cache
def public_split():
    book = dataset("french_motor2_split")
    return book[~book["Test"]], book[book["Test"]]


def deviance(counts, means):
    """100 times the mean Poisson deviance."""
    return 200 * np.mean(means - counts + special.xlogy(counts, counts / means))


def frequency(formula, classes=1, count="ClaimNb", exposure="Exposure"):
    rate = bm.Poisson(mean=bm.Shared(formula, own="1"))
    return bm.MixtureOfExperts({count: bm.Response(rate, exposure)}, classes=classes)


def boosted(learn, test, columns, count, exposure=None, leaves=31):
    """LightGBM's means, stopped early on a tenth of the learning set."""
    import lightgbm

    def rows(data):
        years = data[exposure] if exposure else np.ones(len(data))
        return lightgbm.Dataset(data[columns], data[count] / years, weight=years)

    watched = np.random.default_rng(0).random(len(learn)) < 0.1
    settings = {
        "objective": "poisson",
        "learning_rate": 0.05,
        "num_leaves": leaves,
        "min_data_in_leaf": 200,
    }
    model = lightgbm.train(
        settings | {"verbose": -1, "num_threads": 2, "seed": 0},
        rows(learn[~watched]),
        5000,
        [rows(learn[watched])],
        callbacks=[lightgbm.early_stopping(50, verbose=False)],
    )
    return model.predict(test[columns]) * (test[exposure].to_numpy() if exposure else 1)


def _scored(fit, test):
    return (
        f"deviance {deviance(test['ClaimNb'], fit.premium(test)['estimate']):.3f}, log score "
        f"{fit.log_density(test).mean():.5f}"
    )


@benchmark
def leaderboard():
    learn, test = public_split()
    frequency(ADDITIVE).fit(learn.head(5000))
    additive, quick = timed(frequency(ADDITIVE).fit, learn, seed=0)
    yield (
        "freMTPL2, `auto` with no pairs",
        f"{_scored(additive, test)}; {quick:.1f} s",
        "≤ 23.66; ≤ 10 s",
    )
    fit, seconds = timed(frequency(AUTO).fit, learn, seed=0)
    yield (
        "freMTPL2, `auto`",
        f"{_scored(fit, test)}; {seconds:.0f} s, {gigabytes():.1f} GB",
        "≤ 23.57; ≤ 60 s, 2.5 GB",
    )
    means, theirs = timed(boosted, learn, test, FACTORS, "ClaimNb", "Exposure")
    yield (
        "LightGBM",
        f"deviance {deviance(test['ClaimNb'], means):.3f}; {theirs:.0f} s, so ours takes "
        f"{seconds / theirs:.2f} ×",
        "≤ 1 ×",
    )
    if shutil.which("Rscript"):
        pd.concat([learn.assign(test=0), test.assign(test=1)]).to_csv(
            scratch("split.csv"), index=False
        )
        scratch("bam.R").write_text(_BAM)
        done = subprocess.run(
            ["Rscript", scratch("bam.R"), scratch("split.csv")], capture_output=True, check=True
        )
        theirs, *means = map(float, done.stdout.split())
        gap = np.sqrt(np.mean(np.log(means / additive.premium(test)["estimate"]) ** 2))
        measured = (
            f"deviance {deviance(test['ClaimNb'], means):.3f}, premiums {gap:.1%} from ours; "
            f"{theirs:.1f} s, so ours takes {quick / theirs:.2f} ×"
        )
        yield "mgcv's `bam`, with no pairs", measured, "≤ 1 ×"
    drawn, seconds = timed(fit.sample, method="laplace", seed=0)
    balance = (
        drawn.portfolio(learn.iloc[::20]).mean().iloc[0, 0]
        / fit.premium(learn.iloc[::20])["estimate"].sum()
    )
    balance *= fit.premium(learn)["estimate"].sum() / learn["ClaimNb"].sum()
    verdict = drawn.diagnostics()
    yield (
        "Its Laplace draws",
        f"{seconds:.0f} s; premiums over claims {balance:.4f}; Pareto k {verdict.pareto_k:.2f}, "
        f"overlap {verdict.overlap:.0%}",
        "≤ 30 s; within 0.3%",
    )
    tariff, seconds = timed(fit.tariff, learn)
    found = deviance(test["ClaimNb"], tariff.price(test) * test["Exposure"])
    yield (
        "Its tariff",
        f"deviance {found:.3f}, fidelity {tariff.fidelity:.3f}; {seconds:.0f} s",
        "≤ 23.60",
    )
    quotes, one = learn.iloc[np.arange(1_000_000) % len(learn)], learn.head(1)
    measured = (
        f"{quickest(lambda: tariff.price(quotes), 1):.2f} s; "
        f"{1e3 * quickest(lambda: tariff.price(one), 20):.1f} ms"
    )
    yield "`Tariff.price` on a million quotes; on one", measured, "≤ 1 s; ≤ 2 ms"
    yield (
        "`explain` on 1,000 quotes",
        f"{timed(drawn.explain, test.head(1000), learn)[1]:.1f} s",
        "≤ 10 s",
    )


@benchmark
def leaderboard_classes():
    learn, test = public_split()
    for classes in (2, 3):
        fit, seconds = timed(frequency(AUTO, classes).fit, learn, seed=0)
        yield (
            f"freMTPL2, `auto` shared by {classes} classes",
            f"{_scored(fit, test)}; {seconds:.0f} s",
            "no worse than one; ≤ 180 s",
        )


@benchmark
def leaderboard_posterior():
    drawn, seconds = timed(frequency(ADDITIVE).fit(public_split()[0], seed=0).sample, seed=0)
    yield (
        "freMTPL2's NUTS posterior, with no pairs",
        f"{seconds:.0f} s; {drawn.diagnostics().premiums}",
        "≤ 900 s; 1.01, 400",
    )


@benchmark
def leaderboard_rows():
    learn = public_split()[0]
    rng, model = np.random.default_rng(0), frequency(ADDITIVE)
    fit, once = timed(model.fit, learn, seed=0)
    more = pd.concat([learn[[*FACTORS, "Exposure"]]] * 10, ignore_index=True)
    more["Exposure"] *= rng.uniform(0.9, 1, len(more))
    more["ClaimNb"] = rng.poisson(
        np.tile(fit.premium(learn, exposure=1)["estimate"], 10) * more["Exposure"]
    )
    yield (
        "Ten times freMTPL2's rows, no two alike, with no pairs",
        f"{timed(model.fit, more, seed=0)[1] / once:.1f} × the time, {gigabytes():.1f} GB",
        "≤ 12 ×",
    )


@benchmark
def learnt_gate():
    learn, test = split(french(), "PolicyID")
    columns, losses = FRENCH_GATE.split(" + "), test["ClaimAmount"]
    fit, seconds = timed(french_model(gate=f"auto({', '.join(columns)})").fit, learn, seed=0)
    ours, theirs = (
        bm.gini(losses, fit.premium(test)["estimate"]),
        bm.gini(losses, boosted(learn, test, columns, "ClaimAmount", leaves=8)),
    )
    measured = (
        f"log score {fit.log_density(test).mean():.5f}, Gini {ours:.3f} against LightGBM's "
        f"{theirs:.3f}; {seconds:.0f} s"
    )
    yield (
        "Held-out French policies: six classes, `auto` in the gate",
        measured,
        "≥ −0.4605; ≥ theirs; ≤ 90 s",
    )


@benchmark
def postcodes():
    policies, claims = dataset("pricing_game_policies"), dataset("pricing_game_claims")
    paid = claims[claims["claim_amount"] > 0]
    counts = (paid["id_client"].astype(str) + "-" + paid["id_vehicle"].astype(str)).value_counts()
    policies = policies.assign(n=policies["id_policy"].astype(str).map(counts).fillna(0))
    learn, test = split(policies, "id_policy")
    columns = [
        "pol_bonus",
        "drv_age1",
        "drv_age_lic1",
        "vh_age",
        "vh_din",
        "vh_value",
        "pol_coverage",
        "pol_usage",
        "vh_fuel",
    ]
    formula = (
        f"auto({', '.join(columns)}) + (1 | department/pol_insee_code) + (1 | vh_make/vh_model)"
    )
    fit, seconds = timed(frequency(formula, 1, "n", None).fit, learn, seed=0)
    ours, memory = deviance(test["n"], fit.premium(test)["estimate"]), gigabytes()
    theirs = min(
        deviance(test["n"], boosted(learn, test, columns + more, "n", leaves=8))
        for more in (
            ["department", "vh_make"],
            ["department", "vh_make", "pol_insee_code", "vh_model"],
        )
    )
    measured = (
        f"deviance {ours:.3f} against LightGBM's {theirs:.3f}; {seconds:.0f} s, {memory:.1f} GB"
    )
    yield (
        "pg17, with communes in departments and models in makes",
        measured,
        "no worse; ≤ 60 s, 2 GB",
    )
