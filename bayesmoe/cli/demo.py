"""`bayesmoe demo`: from policies to premiums, in the public interface alone."""

import click
import numpy as np
import pandas as pd

import bayesmoe as bm

_POLICIES = 20_000
_TRUTH = [
    {
        "gate": {
            "Intercept": -1.0,
            "DriverAge": 0.04,
            "Region[T.Rural]": 0.7,
            "Region[T.Town]": 0.3,
        },
        "ClaimAmount": {"zero": 0.92, "mu": 6.0, "sigma": 0.6},
    },
    {"ClaimAmount": {"zero": 0.6, "mu": 7.6, "sigma": 0.8}},
]


def _price(model: bm.LRMoE, policies: pd.DataFrame, quotes: pd.DataFrame) -> pd.DataFrame:
    click.echo(f"Fitting to {len(policies):,} policies", err=True)
    fit = model.fit(policies, seed=0)
    click.echo(f"{fit}\n")
    click.echo("Sampling the posterior", err=True)
    posterior = fit.sample(seed=0)
    click.echo(f"{posterior.diagnostics()}\n\nPure premiums, with 95% intervals:")
    return quotes.join(posterior.premium(quotes))


def simulated() -> None:
    """Needs no network. The true premiums are known, and are printed too."""
    rng = np.random.default_rng(0)
    regions = rng.choice(["City", "Rural", "Town"], _POLICIES)
    book = pd.DataFrame({"DriverAge": rng.integers(18, 80, _POLICIES), "Region": regions})
    model = bm.LRMoE({"ClaimAmount": bm.ZeroInflated(bm.LogNormal())}, "DriverAge + Region", 2)
    truth = model.with_params(_TRUTH, book)
    quotes = pd.DataFrame(
        {"DriverAge": [20, 35, 50, 70], "Region": ["City", "Town", "City", "Rural"]}
    )
    table = _price(model, truth.simulate(book, seed=0), quotes)
    click.echo(table.assign(true=truth.premium(quotes)["estimate"]).round(2).to_string(index=False))


def french() -> None:
    """The six-class model of Tseung et al. on 412,609 French motor policies."""
    policies, covariates = (
        bm.datasets.load("french_motor"),
        ["CarAge", "DriverAge", "Power", "Brand", "Gas", "Region"],
    )
    model = bm.LRMoE({"ClaimAmount": bm.ZeroInflated(bm.LogNormal())}, " + ".join(covariates), 6)
    table = _price(model, policies, policies.loc[[0, 32, 95], covariates])
    click.echo(table.round(2).to_string(index=False))
