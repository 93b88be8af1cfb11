"""freMTPL2 from its two files: to layers in Python, and to a tariff on the command line."""

import subprocess
import sys

import numpy as np

import bayesmoe as bm
from tests.benchmarks.holdout import split
from tests.benchmarks.leaderboard import ADDITIVE, AUTO, FACTORS, frequency
from tests.benchmarks.measuring import benchmark, command, gigabytes, scratch, timed
from tests.studies import dataset

SETTLED = {"orphans": "drop", "counts": "claims"}
EDGES = [1000, 5000, 20_000, 100_000]


def _tables():
    return dataset("french_motor2_policies"), dataset("french_motor2_claims")


def _sampled(severity, policies, claims):
    model = bm.FrequencySeverity(frequency(AUTO), severity)
    return model.fit(policies, claims, "IDpol", seed=0, **SETTLED).sample(
        250, method="laplace", seed=0
    )


def _spliced():
    return bm.LRMoE(
        {"ClaimAmount": bm.Spliced(bm.LogNormal(), bm.Lomax(), 20_000)},
        "s(DrivAge) + s(BonusMalus)",
        5,
    )


@benchmark
def two_tables():
    policies, claims = _tables()
    drawn, seconds = timed(_sampled, _spliced(), policies, claims)
    yield (
        "freMTPL2's two files: `auto` frequency, spliced severity, 500 Laplace draws",
        f"{seconds:.0f} s, {gigabytes():.1f} GB",
        "≤ 120 s, 3 GB",
    )
    paid = claims["ClaimAmount"][claims["IDpol"].isin(policies["IDpol"])]
    ratios = [
        drawn.map.premium(policies, claim_limit=cap)["estimate"].sum() / paid.clip(upper=cap).sum()
        for cap in (5000, 20_000, 100_000)
    ]
    yield (
        "Premiums over losses, both limited to 5,000; 20,000; 100,000",
        "; ".join(f"{ratio:.3f}" for ratio in ratios),
        "0.99 to 1.01",
    )
    seconds = timed(drawn.premium, policies, claim_deductible=500, claim_limit=100_000)[1]
    yield "Every policy's premium and interval for a layer per claim", f"{seconds:.0f} s", "≤ 60 s"
    seconds = timed(drawn.premium, policies.head(3), deductible=1000, claim_limit=100_000)[1]
    yield "Three quotes with a deductible on the period's total", f"{seconds:.2f} s", "≤ 2 s"


@benchmark
def layers_held_out():
    policies, claims = _tables()
    learn, test = split(policies, "IDpol")
    gamma = bm.MixtureOfExperts({"ClaimAmount": bm.Gamma(mean="DrivAge + BonusMalus")})
    for name, severity in (("spliced", _spliced()), ("gamma GLM", gamma)):
        model = bm.FrequencySeverity(frequency(ADDITIVE), severity)
        drawn = model.fit(learn, claims, "IDpol", seed=0, **SETTLED).sample(
            250, method="laplace", seed=0
        )
        table = drawn.actual_by_layer(test, EDGES, claims=claims)
        inside = table["actual"].between(table["lower"], table["upper"]).sum()
        shown = "; ".join(
            f"{a:.2f} in {low:.2f} to {high:.2f}"
            for a, low, high in table[["actual", "lower", "upper"]].to_numpy() / 1e6
        )
        yield (
            f"Held-out cost by layer, in millions: {name}",
            f"{inside} of 5 inside: {shown}",
            "≥ 4" * (name == "spliced"),
        )


@benchmark
def three_commands():
    (policies, claims), model = (
        (scratch(f"{name}.csv") for name in ("policies", "claims")),
        scratch("model.nc"),
    )
    for table, path in zip(_tables(), (policies, claims)):
        table.to_csv(path, index=False)
    flags = [
        "--key=IDpol",
        "--amount=ClaimAmount",
        "--exposure=Exposure",
        "--orphans=drop",
        "--holdout=0.1",
        "--seed=0",
    ]
    runs = [
        command(
            "fit",
            policies,
            "--claims",
            claims,
            *flags,
            "--auto",
            ", ".join(FACTORS),
            "--out",
            model,
        ),
        command("tariff", model, policies, "--out", scratch("tariff.xlsx")),
        command("report", model, policies, "--out", scratch("report.html")),
    ]
    seconds, memory = np.transpose(runs)
    measured = (
        f"{' + '.join(f'{part:.0f}' for part in seconds)} = {seconds.sum():.0f} s, "
        f"{memory.max():.1f} GB"
    )
    yield "freMTPL2's CSV files to a model, a workbook and a report", measured, "≤ 300 s, 3 GB"
    script = "import time; t = time.time(); from bayesmoe import Tariff; print(time.time() - t)"
    seconds = float(
        subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    )
    yield "Importing `Tariff`", f"{seconds:.2f} s", "≤ 1 s"
