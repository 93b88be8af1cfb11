"""`bayesmoe demo`: from policies to premiums, in the public interface alone."""

from pathlib import Path

import click

import bayesmoe as bm


def simulated(out: str) -> None:
    """Needs no network. Leaves its two tables, the model, the workbook and the report in `out`."""
    folder = Path(out)
    folder.mkdir(parents=True, exist_ok=True)
    policies, claims = (bm.datasets.load(f"simulated_{name}") for name in ("policies", "claims"))
    held = policies["PolicyID"] % 5 == 0
    rate = "auto(Age, Power, Region, Fuel)"
    model = bm.FrequencySeverity(
        bm.MixtureOfExperts({"Claims": bm.Response(bm.Poisson(mean=rate), exposure="Years")}),
        bm.LRMoE({"Paid": bm.Spliced(bm.LogNormal(), bm.Lomax(), 10_000)}, "s(Age)"),
    )
    click.echo(f"Fitting to {sum(~held):,} policies, with {sum(held):,} held out", err=True)
    fitted = claims[claims["PolicyID"].isin(policies["PolicyID"][~held])]
    fit = model.fit(policies[~held], fitted, "PolicyID", seed=0)
    click.echo(f"{fit.terms().round(2)}\n")
    posterior = fit.sample(250, method="laplace", seed=0)
    click.echo(f"{posterior.diagnostics()}\n")
    quotes = policies.loc[[0, 1, 2, policies["Age"].idxmin()], ["Age", "Power", "Region", "Fuel"]]
    premiums = posterior.premium(quotes, claim_deductible=500, claim_limit=100_000)
    click.echo("Pure premiums with 95% intervals, for up to 100,000 over 500 on each claim:")
    click.echo(f"{quotes.join(premiums).round(2).to_string(index=False)}\n")
    tariff = posterior.tariff(policies, claim_limit=1_000_000)
    click.echo(f"{tariff}\n")
    policies.to_csv(folder / "policies.csv", index=False)
    claims.to_csv(folder / "claims.csv", index=False)
    posterior.save(folder / "model.nc")
    tariff.save(folder / "tariff.xlsx")
    posterior.report(
        folder / "report.html",
        policies[~held],
        claims=claims,
        holdout=policies[held],
        current="Premium",
    )
    click.echo(f"Open {folder / 'report.html'} and {folder / 'tariff.xlsx'}.")


def french() -> None:
    """The six-class model of Tseung et al. on 412,609 French motor policies."""
    policies, covariates = (
        bm.datasets.load("french_motor"),
        ["CarAge", "DriverAge", "Power", "Brand", "Gas", "Region"],
    )
    model = bm.LRMoE({"ClaimAmount": bm.ZeroInflated(bm.LogNormal())}, " + ".join(covariates), 6)
    click.echo(f"Fitting to {len(policies):,} policies", err=True)
    fit = model.fit(policies, seed=0)
    click.echo(f"{fit}\n")
    click.echo("Sampling the posterior", err=True)
    posterior, quotes = fit.sample(seed=0), policies.loc[[0, 32, 95], covariates]
    click.echo(f"{posterior.diagnostics()}\n\nPure premiums, with 95% intervals:")
    click.echo(quotes.join(posterior.premium(quotes)).round(2).to_string(index=False))
