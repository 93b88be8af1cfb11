"""Simulated motor books, for examples that need no download. Every parameter is made up."""

import numpy as np
import pandas as pd
from scipy import special

from bayesmoe.numerics.arrays import Array

#: Where the lognormal body of the simulated claims ends, and their Pareto tail begins.
_LARGE_CLAIM = 10_000
_REGIONS = np.array(list("ABCDEFGHIJKL"))
_FIRST_POLICY_ID = 100_001
#: For each peril of the review: its frequency, its mean severity, and its yearly inflation.
_PERILS = {"Damage": (0.11, 2200, 0.06), "Glass": (0.08, 380, 0.03), "Theft": (0.03, 4500, 0.04)}
_YEARS = np.arange(2020, 2026)
_SHOCK = 0.03  # the standard deviation of a year's effect on a peril's frequency


def simulated_motor() -> pd.DataFrame:
    """5,000 policies of two kinds: careful drivers, and risky ones with more and larger claims."""
    rng = np.random.default_rng(2019)
    rows = 5000
    age = rng.integers(18, 80, rows)
    region = rng.choice(["City", "Rural", "Town"], rows)
    exposure = rng.choice([0.25, 0.5, 1.0], rows, p=[0.1, 0.2, 0.7])
    risky = rng.random(rows) < special.expit(1.2 - 0.045 * age + 0.7 * (region == "City"))
    claims = rng.poisson(exposure * np.where(risky, 0.7, 0.12))
    amounts = rng.lognormal(np.where(risky, 7.6, 5.9), np.where(risky, 0.8, 0.5))
    return pd.DataFrame(
        {
            "DriverAge": age,
            "Region": region,
            "Density": rng.lognormal(5 + 1.5 * risky, 0.8).round(),
            "Exposure": exposure,
            "ClaimNb": claims,
            "ClaimAmount": np.where(claims > 0, amounts.round(2), 0.0),
        }
    )


def _claim_amounts(rng: np.random.Generator, large_chance: Array) -> Array:
    """One amount for each claim, given its chance of lying in the tail and not in the body."""
    count = len(large_chance)
    median = 1100
    sigma = 0.8
    mass_below_large = special.ndtr(np.log(_LARGE_CLAIM / median) / sigma)
    body = median * np.exp(sigma * special.ndtri(rng.random(count) * mass_below_large))
    is_large = rng.random(count) < large_chance
    tail = _LARGE_CLAIM + 24_000 * rng.pareto(3, count)
    return np.where(is_large, tail, body)


def simulated_tables() -> tuple[pd.DataFrame, pd.DataFrame]:
    """30,000 motor policies with the `Premium` of a crude tariff in force, and their claims.

    Young drivers have more claims, above all in powerful cars, and more large ones.
    """
    rng = np.random.default_rng(2024)
    rows = 30_000
    age = (18 + 67 * rng.beta(1.7, 2.4, rows)).astype(int)
    power = 4 + rng.binomial(10, 0.3, rows)
    region_sizes = np.arange(20, 8, -1)
    region = rng.choice(len(_REGIONS), rows, p=region_sizes / region_sizes.sum())
    diesel = rng.random(rows) < 0.45
    full_year = rng.random(rows) < 0.6
    years = np.where(full_year, 1.0, rng.uniform(0.05, 1, rows).round(2))

    youth = np.exp(-(age - 18) / 6)
    region_effects = np.linspace(-0.3, 0.3, len(_REGIONS))[rng.permutation(len(_REGIONS))]
    frequency = 0.11 * np.exp(
        1.3 * youth
        + 0.012 * np.maximum(age - 65, 0)
        + 0.05 * (power - 7) * (1 + 3 * youth)
        + region_effects[region]
        + 0.1 * diesel
    )
    policy_of_claim = np.repeat(np.arange(rows), rng.poisson(frequency * years))
    large_chance = 0.025 * (1 + 2 * youth)
    paid = _claim_amounts(rng, large_chance[policy_of_claim])

    policies = {
        "PolicyID": np.arange(rows) + _FIRST_POLICY_ID,
        "Age": age,
        "Power": power,
        "Region": _REGIONS[region],
        "Fuel": np.where(diesel, "Diesel", "Petrol"),
        "Years": years,
        "Premium": (years * 330 * np.where(age < 25, 1.6, 1) * 1.04 ** (power - 7)).round(2),
    }
    claims = {"PolicyID": policy_of_claim + _FIRST_POLICY_ID, "Paid": paid.round(2)}
    return pd.DataFrame(policies), pd.DataFrame(claims)


def review_tables(holders: int = 4000) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Six years of motor policies with the `Rate` and `Premium` in force, and their claims.

    The claims are a ledger of dated payments and recoveries, for damage, glass and theft.
    """
    rng = np.random.default_rng(2026)
    zone = rng.choice(4, holders, p=[0.35, 0.3, 0.2, 0.15])
    holder = {
        "PolicyID": np.arange(holders) + _FIRST_POLICY_ID,
        "Age": (18 + 55 * rng.beta(1.7, 2.4, holders)).astype(int),
        "Zone": _REGIONS[zone],
        "Channel": np.where(rng.random(holders) < 0.2 + 0.15 * zone, "Web", "Broker"),
        "HasTheft": rng.random(holders) < 0.6,
    }
    policies = pd.DataFrame(holder).merge(pd.DataFrame({"Year": _YEARS}), how="cross")
    rows = len(policies)
    elapsed = policies["Year"].to_numpy() - _YEARS[0]
    policies["Age"] += elapsed
    policies["Years"] = np.where(rng.random(rows) < 0.8, 1.0, rng.choice([0.25, 0.5, 0.75], rows))
    crude_rate = 520 * np.where(policies["Age"] < 25, 1.5, 1) + 170 * policies["HasTheft"]
    policies["Rate"] = (crude_rate * 1.04**elapsed).round(2)
    policies["Premium"] = (policies["Rate"] * policies["Years"]).round(2)

    youth = np.exp(-(policies["Age"].to_numpy() - 18) / 8)
    town = zone.repeat(len(_YEARS)) - 1.2
    by_peril = {"Damage": youth + 0.1 * town, "Glass": -0.1 * town, "Theft": 0.35 * town}
    claims = []
    for peril, (frequency, mean, inflation) in _PERILS.items():
        logs = by_peril[peril] + 0.25 * (policies["Channel"] == "Web")
        logs += rng.normal(0, _SHOCK, len(_YEARS))[elapsed]
        years = policies["Years"] * (policies["HasTheft"] if peril == "Theft" else 1)
        owner = np.repeat(np.arange(rows), rng.poisson(frequency * years * np.exp(logs)))
        first_days = (policies["Year"].to_numpy()[owner] - 1970).astype("datetime64[Y]")
        table = {
            "PolicyID": policies["PolicyID"].to_numpy()[owner],
            "Occurred": first_days + rng.integers(365, size=len(owner)).astype("timedelta64[D]"),
            "Cover": peril,
            "Paid": rng.gamma(2, mean / 2 * (1 + inflation) ** elapsed[owner]),
        }
        claims.append(pd.DataFrame(table))
    return policies, _as_ledger(pd.concat(claims).sort_values("Occurred", kind="stable"), rng)


def _as_ledger(claims: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Numbered claims, of which one in five is overpaid at first, and has a recovery."""
    claims = claims.assign(ClaimID=np.arange(len(claims)) + 1)
    recovered = np.where(rng.random(len(claims)) < 0.2, claims["Paid"] / 4, 0.0)
    payments = claims.assign(Paid=claims["Paid"] + recovered)
    recoveries = claims.assign(Paid=-recovered)[recovered > 0]
    ledger = pd.concat([payments, recoveries]).sort_values("ClaimID", kind="stable")
    return ledger.round({"Paid": 2}).reset_index(drop=True)
