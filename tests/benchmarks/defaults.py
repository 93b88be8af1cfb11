"""The default model on six real books, from their files, and on simulated ones."""

import warnings

import numpy as np
import pandas as pd

import bayesmoe as bm
from bayesmoe.api.results.result import estimate_of
from bayesmoe.data.datasets.catalogue import _read_rda
from tests import default_books
from tests.benchmarks.calibration import in_processes
from tests.benchmarks.leaderboard import FACTORS, deviance, public_split
from tests.benchmarks.measuring import benchmark, command, scratch, timed
from tests.studies import csv, shared

SIMULATED_BOOKS = 30
SETTLED = "--orphans=drop --counts=claims --non-positive=drop"


def read_rda(name):
    return _read_rda(shared(f"{name}.rda"))


def _fremotor1():
    claims = read_rda("fremotor1sev0304a")
    claims["Year"] = pd.to_datetime(claims["OccurDate"], unit="D").dt.year
    return read_rda("fremotor1prem0304a").drop_duplicates(["IDpol", "Year"]), claims


#: For each book: its tables, its rating factors, and the flags that name its other columns.
BOOKS = {
    "Wisconsin": (
        lambda: (csv("wisconsin_policies"), csv("wisconsin_claims")),
        "BCcov, Deduct, Type, Fire5, Alarm, NoClaimCredit",
        "--key=PolicyNum,Year --amount=Claim",
    ),
    "fremotor1": (
        _fremotor1,
        "DrivAge, DrivGender, BonusMalus, VehAge, VehClass, VehPower, VehGas, Area, Region",
        "--key=IDpol,Year --amount=Payment",
    ),
    "pg17": (
        lambda: (read_rda("pg17trainpol"), read_rda("pg17trainclaim")),
        "pol_bonus, pol_coverage, pol_usage, drv_age1, vh_age, vh_din, vh_fuel, vh_make, vh_value",
        "--key=id_client,id_vehicle --amount=claim_amount",
    ),
    "swautoins": (
        lambda: (read_rda("swautoins"), None),
        "Kilometres, C(Zone), Bonus, C(Make)",
        "--count=Claims --amount=Payment --exposure=Insured",
    ),
    "ausprivauto0405": (
        lambda: (read_rda("ausprivauto0405"), None),
        "VehValue, VehAge, VehBody, Gender, DrivAge",
        "--count=ClaimNb --amount=ClaimAmount --exposure=Exposure",
    ),
    "freMTPL2": (
        lambda: (read_rda("freMTPL2freq"), read_rda("freMTPL2sev")),
        ", ".join(FACTORS),
        "--key=IDpol --amount=ClaimAmount --exposure=Exposure",
    ),
}


def _balance(posterior, policies, claims):
    """Premiums over losses: capped at the threshold, and uncapped with the losses' error."""
    estimate = estimate_of(posterior).thinned(250 if len(policies) < 200_000 else 50)
    rows = estimate.split_rows(policies, claims)
    sizes = rows.parts["severity"].frame
    amounts = sizes[posterior.model.amount] * (
        sizes[posterior.model.count] if claims is None else 1
    )
    cap = estimate.first_leaf().record.balance.cap
    thinned = bm.Posterior(estimate)
    capped = (
        thinned.premium(policies, claim_limit=cap)["estimate"].sum() / amounts.clip(upper=cap).sum()
    )
    whole = thinned.premium(policies)["estimate"].sum() / amounts.sum()
    return capped, whole, np.sqrt(np.sum(amounts**2)) / amounts.sum()


def real_book(name):
    """The rows of the benchmark for one of `BOOKS`."""
    tables, factors, flags = BOOKS[name]
    policies, claims = tables()
    paths = [scratch(f"{name}-{table}.csv") for table in ("policies", "claims")]
    policies.to_csv(paths[0], index=False)
    arguments = ["--auto", factors, *flags.split(), *SETTLED.split(), "--seed=0"]
    if claims is not None:
        claims.to_csv(paths[1], index=False)
        arguments += ["--claims", paths[1]]
    seconds, memory = command("fit", paths[0], *arguments, "--out", scratch(f"{name}.nc"))
    posterior = bm.load(scratch(f"{name}.nc"))
    verdict = "can be trusted" if posterior.diagnostics().trust_premiums else "not trusted"
    yield name, f"{verdict}; {seconds:.0f} s, {memory:.1f} GB", "trusted; ≤ 120 s, 3 GB"
    capped, whole, error = _balance(posterior, policies, claims)
    yield (
        "Its premiums over its losses: capped; uncapped",
        f"{capped:.3f}; {whole:.3f}",
        f"within 2%; {max(0.05, error):.0%}",
    )


@benchmark
def default_real_books():
    for name in BOOKS:
        yield from real_book(name)


def _simulated(case):
    """The share of policies whose true premium is in its 90% interval, and the noise's reach."""
    warnings.simplefilter("ignore")
    policies, claims = default_books.simulated_book(*case)
    fit = default_books.MODEL.fit(policies, claims, default_books.KEY, seed=0)
    posterior = fit.sample(100, method="auto", seed=0)
    quotes = policies.sample(300, random_state=0)
    premiums = posterior.premium(quotes, exposure=1, interval=0.9)
    relativities = default_books.noise_relativities(posterior, policies)
    covered = quotes["Truth"].between(premiums["lower"], premiums["upper"]).mean()
    return covered, (relativities - 1).abs().max()


@benchmark
def default_simulated_books(books=SIMULATED_BOOKS):
    cases = [(kind, seed) for kind in default_books.KINDS for seed in range(books)]
    results = np.reshape(in_processes(_simulated, cases), (len(default_books.KINDS), books, 2))
    for kind, (covered, reach) in zip(default_books.KINDS, results.transpose(0, 2, 1)):
        yield f"90% intervals, {books} books: {kind}", f"{covered.mean():.1%}", "85 to 95%"
        yield "Books whose noise stays within 0.9 to 1.1", f"{np.mean(reach <= 0.1):.0%}", "≥ 90%"


@benchmark
def default_public_split():
    learn, test = public_split()
    model = bm.AutoModel(FACTORS, count="ClaimNb", exposure="Exposure")
    fit, seconds = timed(model.fit, learn, seed=0)
    score = deviance(test["ClaimNb"], fit.premium(test)["estimate"])
    yield "freMTPL2's public split: deviance", f"{score:.3f}, in {seconds:.0f} s", "≤ 23.56"
