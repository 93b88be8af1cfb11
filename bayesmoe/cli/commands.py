"""The commands' flags and help. `actions` does the work."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

import click

from bayesmoe import __version__

_READING = {
    "encoding": "The table's text encoding, such as cp1252.",
    "separator": "The character between its cells.",
    "decimal": "Its decimal mark: . or ,",
    "sheet": "Its worksheet, in an Excel file.",
}


def _reads_a_table(command: Callable[..., None]) -> Callable[..., None]:
    """Flags for a file whose form cannot be worked out."""
    command = click.option("--header", type=int, help="The number of its row of names.")(command)
    for name, meaning in reversed(_READING.items()):
        command = click.option(f"--{name}", help=meaning)(command)
    return command


def _run(action: str, options: dict[str, Any]) -> None:
    reading = {name: options.pop(name) for name in (*_READING, "header")}
    getattr(import_module("bayesmoe.cli.actions"), action)(reading=reading, **options)


_weights = click.option("--weights", metavar="COLUMN", help="Frequency weights.")


@click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(__version__)
def cli() -> None:
    """Bayesian mixture-of-experts pricing, from a table of policies to premiums with intervals.

    \b
    Example:
      bayesmoe demo
    """


@cli.command()
@click.argument("data")
@click.option(
    "--response", "responses", multiple=True, metavar="COLUMN=EXPERT", help="Repeat for several."
)
@click.option("--gate", metavar="FORMULA", help="The covariates of the class probabilities.")
@click.option("--exposure", metavar="COLUMN", help="Applies to counts and zero-inflated amounts.")
@click.option(
    "--classes", metavar="N|A:B", help="A number, or a range to select from.  [default: 2]"
)
@click.option("--criterion", default="bic", help="For a range: aic, bic, icl, loo or cv.")
@click.option("--spec", metavar="FILE", help="A TOML file that describes any model.")
@_weights
@click.option("--map", "point", is_flag=True, help="Stop at the best fit: quick, but no intervals.")
@click.option("--laplace", is_flag=True, help="Draw from a normal approximation in place of NUTS.")
@click.option("--draws", type=click.IntRange(1), default=1000, help="Per chain.")
@click.option("--tune", type=click.IntRange(1), default=200, help="Warm-up steps per chain.")
@click.option("--chains", type=click.IntRange(1), help="[default: 4, or 2 for a large book]")
@click.option("--seed", type=click.IntRange(0), help="The same seed gives the same model.")
@click.option("--out", required=True, metavar="FILE", help="Where to save the model.")
@_reads_a_table
def fit(**options: Any) -> None:
    """Fit a model to DATA (CSV, Excel or Parquet), sample its posterior, and save it.

    \b
    Example:
      bayesmoe fit policies.csv --response "ClaimAmount=ZeroInflated(LogNormal)" \\
        --gate "DriverAge + Region" --exposure Exposure --classes 3 --seed 0 --out model.nc
    """
    _run("fit", options)


@cli.command()
@click.argument("model")
@click.argument("data")
@click.option(
    "--response", metavar="NAME", help="A column, a sum 'a+b', or a total 'count*amount'."
)
@click.option("--deductible", default="0", metavar="AMOUNT|COLUMN")
@click.option("--limit", metavar="AMOUNT|COLUMN", help="The most that is paid.")
@click.option(
    "--principle",
    default="pure",
    help="Or expected_value, variance, standard_deviation, value_at_risk or cte.",
)
@click.option("--loading", type=float, default=0.0)
@click.option("--level", type=float, default=0.99, help="For value_at_risk and cte.")
@click.option("--interval", type=float, default=0.95, help="The share between lower and upper.")
@click.option("--given", multiple=True, metavar="COLUMN", help="A response that holds a history.")
@click.option(
    "--exposure", metavar="YEARS|COLUMN", help="The new period.  [default: the row's, or 1]"
)
@click.option(
    "--out", metavar="FILE", help="A .csv, .parquet or .xlsx.  [default: standard output]"
)
@_reads_a_table
def price(**options: Any) -> None:
    """Write the columns of DATA with each row's premium: estimate, lower and upper.

    \b
    Example:
      bayesmoe price model.nc quotes.csv --deductible 500 --limit 10000
    """
    _run("price", options)


@cli.command()
@click.argument("model")
@click.argument("data")
@_weights
@click.option("--out", default="report.html", metavar="FILE")
@_reads_a_table
def report(**options: Any) -> None:
    """Write one HTML page on MODEL and its fit to DATA, for a reviewer.

    \b
    Example:
      bayesmoe report model.nc policies.csv --out report.html
    """
    _run("report", options)


@cli.command()
@click.argument("models", nargs=-1, required=True)
@click.option("--data", metavar="FILE", help="The rows that they were fitted to, for LOO.")
@_weights
@_reads_a_table
def compare(**options: Any) -> None:
    """Rank saved MODELS by LOO; or by BIC, if any was fitted with --map.

    \b
    Example:
      bayesmoe compare a.nc b.nc --data policies.csv
    """
    _run("compare", options)


@cli.command()
@click.argument("portfolio", type=click.Choice(["simulated", "french"]), default="simulated")
def demo(portfolio: str) -> None:
    """Fit, sample and price a simulated motor portfolio, or the real French one.

    \b
    Example:
      bayesmoe demo french
    """
    getattr(import_module("bayesmoe.cli.demo"), portfolio)()
