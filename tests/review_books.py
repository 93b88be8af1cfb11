"""Simulated books of several years, whose truth is known."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

import bayesmoe as bm
from tests.books import quietly

FIRST_YEAR, YEARS = 2019, 6
ZONES = {"A": 1.0, "B": 1.3, "C": 1.7}
WEB = 1.5  # the relativity of the channel, which is commoner in the dearer zones
TABLES = {"key": "PolicyID", "date": "Occurred", "period": "Year", "claim": "ClaimID"}


@dataclass
class Years:
    """Six years of a book with 5% inflation, a falling frequency, and shocks to both."""

    policies: pd.DataFrame
    shocks: np.ndarray
    claims: pd.DataFrame = None

    @classmethod
    def of(cls, seed, holders=4000, shock=0.03):
        rng = np.random.default_rng(seed)
        zone = rng.choice(3, holders, p=[0.45, 0.3, 0.25])
        holder = {
            "PolicyID": np.arange(holders),
            "Age": rng.integers(18, 75, holders),
            "Zone": np.array(list(ZONES))[zone],
            "Channel": np.where(rng.random(holders) < 0.15 + 0.3 * zone, "Web", "Broker"),
        }
        years = pd.DataFrame({"Year": FIRST_YEAR + np.arange(YEARS)})
        book = cls(pd.DataFrame(holder).merge(years, how="cross"), rng.normal(0, shock, (2, 20)))
        frequency, severity = book.truth(book.policies)
        owner = np.repeat(np.arange(len(frequency)), rng.poisson(frequency))
        claims = book.policies.iloc[owner][["PolicyID", "Year"]]
        book.claims = claims.assign(Paid=rng.gamma(2, severity[owner] / 2)).reset_index(drop=True)
        return book

    def truth(self, rows):
        """Each row's frequency and severity, with its year's shocks."""
        elapsed = rows["Year"].to_numpy() - FIRST_YEAR
        rating = rows["Zone"].map(ZONES) * np.where(rows["Channel"] == "Web", WEB, 1)
        logs = -0.01 * (rows["Age"] - 45) - 0.02 * elapsed + self.shocks[0, elapsed]
        severity = 1000 * 1.05**elapsed * np.exp(self.shocks[1, elapsed])
        return (0.1 * rating * np.exp(logs)).to_numpy(), severity

    def in_year(self, year):
        """The last year's policies, written in another."""
        return self.policies.query(f"Year == {FIRST_YEAR + YEARS - 1}").assign(Year=year)

    def fit(self):
        model = bm.AutoModel("Age, Zone, Channel, trend(Year)", amount="Paid")
        return model.fit(self.policies, self.claims, ["PolicyID", "Year"], seed=0)


@cache
def tables(holders=1200):
    """The first policyholders of the review's book, and their ledger."""
    policies, claims = (bm.datasets.load(f"review_{name}") for name in ("policies", "claims"))
    policies = policies.head(holders * 6)
    return policies, claims[claims["PolicyID"].isin(policies["PolicyID"])]


def pair(frequency, severity="1"):
    counts = bm.Response(bm.Poisson(mean=frequency), "Years")
    return bm.FrequencySeverity(
        bm.MixtureOfExperts({"Claims": counts}),
        bm.MixtureOfExperts({"Paid": bm.Gamma(mean=severity)}),
    )


def default_model(factors):
    """That of the review's book, with a part for each peril."""
    return bm.AutoModel(
        factors, amount="Paid", exposure="Years", peril="Cover", covered={"Theft": "HasTheft"}
    )


def perils():
    """Each peril reads other columns."""
    models = {
        "Damage": pair("s(Age) + Zone + Channel + trend(Year)", "trend(Year)"),
        "Glass": pair("1"),
        "Theft": pair("Zone + Channel"),
    }
    return bm.Perils(models, by="Cover", covered={"Theft": "HasTheft"})


@cache
def fitted():
    return perils().fit(*tables(), seed=0, **TABLES)


@cache
def drawn():
    return quietly(fitted().sample, 100, chains=2, method="laplace", seed=0)


def renewals():
    return tables()[0].query("Year == 2025")
