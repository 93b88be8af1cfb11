"""A rate review: whether its intervals hold, how it forecasts a real year, and what it costs."""

import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf

import bayesmoe as bm
from bayesmoe.data.datasets.simulated import review_tables
from tests.benchmarks.calibration import in_processes
from tests.benchmarks.defaults import BOOKS, read_rda
from tests.benchmarks.measuring import benchmark, command, scratch, timed
from tests.review_books import TABLES, ZONES, Years, default_model
from tests.studies import csv

SIMULATED_BOOKS = 200
COVERS = {"Windscreen": "PremWindscreen", "Damage": "PremDamAll", "Theft": "PremTheft"}
COVERS["Fire"] = "PremFire"


def _covered(seed):
    """Whether the true total, and what share of the zones' true relativities, are within 90%."""
    warnings.simplefilter("ignore")
    book = Years.of(seed, holders=10_000)
    priced = book.fit().sample(250, method="auto", seed=0).at({"Year": 2026})
    ahead = book.in_year(2026)
    totals = priced.premium(ahead, draws=True).sum("row")
    lower, upper = np.quantile(totals, [0.05, 0.95])
    table = priced.averaged("Channel", ahead).tariff(ahead, interval=0.9).tables["Zone"]
    within = [table["lower"][zone] <= ZONES[zone] <= table["upper"][zone] for zone in "BC"]
    return lower <= np.dot(*book.truth(ahead)) <= upper, np.mean(within)


@benchmark
def review_coverage(books=SIMULATED_BOOKS):
    total, relativities = np.mean(in_processes(_covered, range(books)), axis=0)
    yield f"90% intervals of the total two years ahead, {books} books", f"{total:.1%}", "85 to 95%"
    yield (
        "Of the zones' relativities, with the channel averaged out",
        f"{relativities:.1%}",
        "85 to 95%",
    )


@benchmark
def review_fremotor1():
    """The files as they are, but for six repeated policy-years, and with the days as dates."""
    policies, claims = scratch("fremotor1.csv"), scratch("fremotor1-claims.csv")
    read_rda("fremotor1prem0304a").drop_duplicates(["IDpol", "Year"]).to_csv(policies, index=False)
    ledger = read_rda("fremotor1sev0304a")
    ledger.assign(OccurDate=pd.to_datetime(ledger["OccurDate"], unit="D")).to_csv(
        claims, index=False
    )
    model, tariff = scratch("fremotor1.nc"), scratch("fremotor1.xlsx")
    flags = "--key=IDpol --date=OccurDate --period=Year --claim=IDclaim --amount=Payment "
    flags += "--peril=Guarantee --orphans=drop --non-positive=drop --seed=0"
    covered = [f"--covered={peril}={name}" for peril, name in COVERS.items()]
    factors = f"{BOOKS['fremotor1'][1]}, Channel, trend(Year)"
    priced = [model, policies, "--at=Year=2005", "--average-out=Channel"]
    steps = [
        (
            "fit",
            policies,
            "--claims",
            claims,
            "--auto",
            factors,
            *flags.split(),
            *covered,
            "--out",
            model,
        ),
        ("tariff", *priced, "--out", tariff),
        (
            "report",
            *priced,
            "--tariff",
            tariff,
            "--current=PremTot",
            "--out",
            scratch("fremotor1.html"),
        ),
    ]
    seconds, memory = np.transpose([command(*step) for step in steps])
    verdict = "trusted" if bm.load(model).diagnostics().trust_premiums else "not trusted"
    each = " + ".join(f"{step:.0f}" for step in seconds)
    measured = f"{each} = {seconds.sum():.0f} s, {memory.max():.1f} GB; {verdict}"
    yield "fremotor1, six perils: `fit`, `tariff` and `report`", measured, "≤ 300 s, 3 GB"


def _wisconsin_glm(earlier, claims, latest):
    """A Poisson times a gamma, each log-linear in the same columns and the year."""
    terms = "np.log(BCcov) + np.log(Deduct) + Type + Fire5 + Alarm + NoClaimCredit + Year"
    sizes = claims.merge(earlier, on=["PolicyNum", "Year"]).query("Claim > 0")
    counts = sizes.groupby(["PolicyNum", "Year"]).size().rename("N")
    counted = earlier.join(counts, on=["PolicyNum", "Year"]).fillna({"N": 0})
    frequency = smf.glm(f"N ~ {terms}", counted, family=sm.families.Poisson()).fit()
    gamma = sm.families.Gamma(sm.families.links.Log())
    severity = smf.glm(f"Claim ~ {terms}", sizes, family=gamma).fit()
    return frequency.predict(latest) * severity.predict(latest)


@benchmark
def review_wisconsin():
    policies, claims = csv("wisconsin_policies"), csv("wisconsin_claims")
    earlier, latest = policies.query("Year < 2010"), policies.query("Year == 2010")
    model = bm.AutoModel(f"{BOOKS['Wisconsin'][1]}, trend(Year)", amount="Claim")
    fit = model.fit(earlier, claims, ["PolicyNum", "Year"], orphans="drop", seed=0)
    posterior = fit.sample(250, method="auto", seed=0)
    paid = claims.groupby(["PolicyNum", "Year"])["Claim"].sum()
    losses = policies.join(paid, on=["PolicyNum", "Year"])["Claim"].fillna(0)
    loss_ratio = losses[earlier.index].sum() / earlier["Premium"].sum()
    forecasts = {
        "the default model with a trend": posterior.premium(latest)["estimate"],
        "a GLM with the year": _wisconsin_glm(earlier, claims, latest),
        "the premiums in force, at the earlier loss ratio": latest["Premium"] * loss_ratio,
    }
    losses = losses[latest.index]
    for name, premiums in forecasts.items():
        deviance = np.mean(4 * (losses**0.5 - premiums**0.5) ** 2 / premiums**0.5)
        figures = (
            f"{deviance:.0f}; {bm.gini(losses, premiums):.3f}; {premiums.sum() / losses.sum():.2f}"
        )
        yield (
            f"Wisconsin's 2010, by {name}: deviance; Gini; premiums over losses",
            figures,
            "reported",
        )


def _review(copies):
    """A whole review of the simulated book, at that many times its size."""
    model = default_model("Age, Zone, Channel, trend(Year)")
    policies, claims = review_tables(4000 * copies)
    posterior = model.fit(policies, claims, seed=0, **TABLES).sample(250, method="auto", seed=0)
    priced = posterior.at({"Year": 2027}).averaged("Channel")
    tariff = priced.tariff()
    priced.report(scratch("review.html"), current="Premium", tariff=tariff)


@benchmark
def review_scaling():
    _review(1)
    small, large = (timed(_review, copies)[1] for copies in (3, 30))
    measured = f"{large / small:.1f} × ({small:.0f} s to {large:.0f} s)"
    yield "A review of 720,000 policy-years over one of 72,000", measured, "≤ 12 ×"
