"""Simulated books for the default model, each with its true premiums and a column of pure noise."""

import numpy as np
import pandas as pd

import bayesmoe as bm

KINDS = ("overdispersed", "repeated", "heavy_tails", "few_claims")
MODEL = bm.AutoModel("Age, Group, Noise", amount="Paid", exposure="Years")
KEY = ["Holder", "Year"]


def simulated_book(kind, seed):
    """The policies, whose `Truth` is their premium for one year, and their claims."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    holders, years = {"repeated": (1200, 6), "few_claims": (2400, 1)}.get(kind, (6000, 1))
    policies = pd.DataFrame(
        {
            "Holder": range(holders),
            "Age": rng.integers(18, 80, holders),
            "Group": rng.choice(list("abcd"), holders),
            "Noise": rng.integers(0, 50, holders),
            "Years": rng.lognormal(0, 1, holders) if kind == "overdispersed" else 1.0,
            "Frailty": rng.gamma(0.8, 1 / 0.8, holders) if kind in KINDS[:2] else 1.0,
        }
    )
    policies = policies.merge(pd.DataFrame({"Year": range(2020, 2020 + years)}), how="cross")
    by_group = policies["Group"].map({"a": 1.4, "b": 1.0, "c": 0.9, "d": 0.7})
    rate = by_group * np.exp(0.7 * np.exp(-(policies["Age"] - 18) / 12))
    rate *= 0.11 if kind == "few_claims" else 0.22
    size = 1000 * np.where(policies["Group"] == "b", 1.3, 1.0)
    policies["Truth"] = rate * size

    counts = rng.poisson(rate * policies["Years"] * policies.pop("Frailty"))
    owners = np.repeat(np.arange(len(policies)), counts)
    if kind == "heavy_tails":
        shares = rng.lognormal(-(1.6**2) / 2, 1.6, len(owners))
    else:
        shares = rng.gamma(1.5, 1 / 1.5, len(owners))
    return policies, policies.iloc[owners][KEY].assign(Paid=size[owners] * shares)


def noise_relativities(result, policies):
    """The premium at each value of `Noise` over their mean, across some of the policies."""
    quotes = (
        policies.head(100)
        .drop(columns="Noise")
        .merge(policies[["Noise"]].drop_duplicates(), how="cross")
    )
    premiums = result.premium(quotes, exposure=1)["estimate"].groupby(quotes["Noise"]).mean()
    return premiums / premiums.mean()
