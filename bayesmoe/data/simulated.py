"""Made-up motor books, for examples that need no download."""

import numpy as np
import pandas as pd
from scipy import special


def simulated_motor() -> pd.DataFrame:
    """5,000 policies of two kinds: careful drivers, and risky ones with more and larger claims."""
    rng, rows = np.random.default_rng(2019), 5000
    age, region = rng.integers(18, 80, rows), rng.choice(["City", "Rural", "Town"], rows)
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


def _policies_and_claims() -> tuple[pd.DataFrame, pd.DataFrame]:
    rng, rows = np.random.default_rng(2024), 30_000
    age, power = (18 + 67 * rng.beta(1.7, 2.4, rows)).astype(int), 4 + rng.binomial(10, 0.3, rows)
    region, fuel = rng.choice(12, rows, p=np.arange(20, 8, -1) / 174), rng.random(rows) < 0.45
    years = np.where(rng.random(rows) < 0.6, 1.0, rng.uniform(0.05, 1, rows).round(2))
    young, local = np.exp(-(age - 18) / 6), np.linspace(-0.3, 0.3, 12)[rng.permutation(12)]
    rate = 0.11 * np.exp(
        1.3 * young
        + 0.012 * np.maximum(age - 65, 0)
        + 0.05 * (power - 7) * (1 + 3 * young)
        + local[region]
        + 0.1 * fuel
    )
    owner = np.repeat(np.arange(rows), rng.poisson(rate * years))
    large = 0.025 * (1 + 2 * young)
    body = 1100 * np.exp(
        0.8 * special.ndtri(rng.random(len(owner)) * special.ndtr(np.log(10_000 / 1100) / 0.8))
    )
    paid = np.where(
        rng.random(len(owner)) < large[owner], 10_000 + 24_000 * rng.pareto(3, len(owner)), body
    )
    policies = {
        "PolicyID": np.arange(rows) + 100_001,
        "Age": age,
        "Power": power,
        "Region": np.array(list("ABCDEFGHIJKL"))[region],
        "Fuel": np.where(fuel, "Diesel", "Petrol"),
        "Years": years,
        "Premium": (years * 330 * np.where(age < 25, 1.6, 1) * 1.04 ** (power - 7)).round(2),
    }
    return pd.DataFrame(policies), pd.DataFrame(
        {"PolicyID": owner + 100_001, "Paid": paid.round(2)}
    )


def simulated_policies() -> pd.DataFrame:
    """30,000 motor policies, with the `Premium` of a crude tariff in force."""
    return _policies_and_claims()[0]


def simulated_claims() -> pd.DataFrame:
    """Their claims. Young drivers have more, above all in powerful cars, and more large ones."""
    return _policies_and_claims()[1]
