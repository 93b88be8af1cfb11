"""`bayesmoe demo`: from policies to premiums."""

from collections.abc import Callable
from functools import partial
from hashlib import sha256
from pathlib import Path

import click
import pandas as pd

import bayesmoe as bm
from bayesmoe.data.files.atomic import atomically

_LAST_YEAR, _TARIFF_YEAR = 2025, 2027
_FILES = ("policies.csv", "claims.csv", "model.nc", "tariff.xlsx", "report.html")
_LOSS_RATIO = 0.8  # an example of a target loss ratio


class _Folder:
    """Where the demo writes. It lists its files' digests, so as to replace no one else's."""

    def __init__(self, path: Path, force: bool) -> None:
        path.mkdir(parents=True, exist_ok=True)
        self.path = path
        self.listing = path / ".demo-files"
        self.digests = set(self.listing.read_bytes().split()) if self.listing.exists() else set()
        existing = [path / name for name in _FILES if (path / name).is_file()]
        others = [str(file) for file in existing if self._digest(file) not in self.digests]
        if others and not force:
            raise bm.DataError(
                f"The demo would replace {', '.join(others)}, which it did not write as they are "
                "now. Choose another --out, or replace them with --force."
            )

    @staticmethod
    def _digest(file: Path) -> bytes:
        return sha256(file.read_bytes()).hexdigest().encode()

    def write(self, name: str, save: Callable[[Path], object]) -> None:
        """Has `save` write one of the files. Its digest is listed before it is in its place."""
        with atomically(self.path / name) as written:
            save(written)
            with self.listing.open("ab") as listing:
                listing.write(self._digest(written) + b"\n")


def simulated(out: str, force: bool) -> None:
    """Take the simulated book through a rate review, to a workbook and a report in `out`.

    Its two tables are left there too. This needs no network.
    """
    folder = _Folder(Path(out), force)
    policies = bm.datasets.load("review_policies")
    claims = bm.datasets.load("review_claims")
    folder.write("policies.csv", partial(policies.to_csv, index=False))
    folder.write("claims.csv", partial(claims.to_csv, index=False))
    is_last = policies["Year"] == _LAST_YEAR
    earlier, renewals = policies[~is_last], policies[is_last]

    click.echo(f"Fitting three perils to five years, with {_LAST_YEAR} held out", err=True)
    posterior = _fit_simulated(earlier, claims[claims["Occurred"].dt.year < _LAST_YEAR])
    priced = posterior.at({"Year": _TARIFF_YEAR}).averaged(["Channel"], renewals)
    _show_premiums(priced, renewals)
    losses = priced.premium(renewals)["estimate"].sum()
    tariff = priced.tariff(renewals, bounds={"Age": (0.7, 2.0)}, total=losses / _LOSS_RATIO)
    click.echo(f"{tariff}\n")

    folder.write("model.nc", posterior.save)
    folder.write("tariff.xlsx", tariff.save)
    report = partial(
        priced.report,
        data=earlier,
        claims=claims,
        holdout=renewals,
        current="Premium",
        tariff=tariff,
        cap=0.15,
    )
    folder.write("report.html", report)
    click.echo(f"Open {folder.path / 'report.html'} and {folder.path / 'tariff.xlsx'}.")


def _fit_simulated(policies: pd.DataFrame, claims: pd.DataFrame) -> bm.Posterior:
    """The posterior of the default model, for each peril. It prints the diagnostics."""
    model = bm.AutoModel(
        "Age, Zone, Channel, trend(Year)",
        amount="Paid",
        exposure="Years",
        peril="Cover",
        covered={"Theft": "HasTheft"},
    )
    fit = model.fit(
        policies, claims, "PolicyID", date="Occurred", period="Year", claim="ClaimID", seed=0
    )
    posterior = fit.sample(100, chains=2, method="auto", seed=0)
    click.echo(f"{posterior.diagnostics()}\n")
    return posterior


def _show_premiums(priced: bm.Posterior, policies: pd.DataFrame) -> None:
    """Print the premiums of the first three policies, and of the youngest driver."""
    rows = [*policies.index[:3], policies["Age"].idxmin()]
    quotes = policies.loc[rows, ["Age", "Zone", "HasTheft"]]
    click.echo(f"Pure premiums for {_TARIFF_YEAR} with 95% intervals, whatever the channel:")
    click.echo(f"{quotes.join(priced.premium(quotes)).round(2).to_string(index=False)}\n")


def french() -> None:
    """Price with the six-class model of Tseung et al., on 412,609 French motor policies."""
    policies = bm.datasets.load("french_motor")
    covariates = ["CarAge", "DriverAge", "Power", "Brand", "Gas", "Region"]
    amounts = bm.ZeroInflated(bm.LogNormal())
    model = bm.LRMoE({"ClaimAmount": amounts}, gate=" + ".join(covariates), classes=6)

    click.echo(f"Fitting to {len(policies):,} policies", err=True)
    fit = model.fit(policies, seed=0)
    click.echo(f"{fit}\n")
    click.echo("Sampling the posterior", err=True)
    posterior = fit.sample(seed=0)
    click.echo(f"{posterior.diagnostics()}\n\nPure premiums, with 95% intervals:")
    quotes = policies.loc[[0, 32, 95], covariates]
    click.echo(quotes.join(posterior.premium(quotes)).round(2).to_string(index=False))
