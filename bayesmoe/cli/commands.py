"""The commands' flags and help.

Each command imports the module that does its work only when it runs, so that `--help` is instant.
"""

from pathlib import Path

import click

from bayesmoe import __version__
from bayesmoe.cli import options
from bayesmoe.cli.options import Flags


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
@options.claims
@options.reads_policies
@click.option("--peril", metavar="COLUMN", help="A claim's peril. Each gets a model of its own.")
@click.option(
    "--covered",
    multiple=True,
    metavar="PERIL=COLUMN",
    help="Where a peril is insured: 'Theft=HasTheft'. Repeat for several.",
)
@click.option(
    "--amount", metavar="COLUMN", help="A claim's amount; without --claims, a policy's total."
)
@click.option(
    "--count",
    metavar="COLUMN",
    help="A policy's number of claims.  [default: counted from --claims]",
)
@click.option(
    "--auto",
    metavar="COLUMNS",
    help="The rating factors of the default model, such as 'Age, C(Zone), mo(Malus)'.",
)
@click.option(
    "--threshold",
    type=click.FloatRange(0, min_open=True),
    help="Where its large losses begin.  [default: near the top 2%]",
)
@click.option(
    "--holdout",
    type=click.FloatRange(0, 0.9),
    default=0.0,
    metavar="SHARE",
    help="Policyholders kept out, for the report's lift.",
)
@click.option("--holdout-from", metavar="PERIOD", help="Or the first period that is kept out.")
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
@options.weights
@click.option("--map", "point", is_flag=True, help="Stop at the best fit: quick, but no intervals.")
@click.option("--laplace", is_flag=True, help="Always draw from a normal approximation.")
@click.option(
    "--nuts",
    is_flag=True,
    help="Always draw by NUTS.  [default: where the approximation fails its check]",
)
@click.option(
    "--draws", type=click.IntRange(1), help="Per chain.  [default: 1000, or 250 with --auto]"
)
@click.option("--tune", type=click.IntRange(1), default=200, help="Warm-up steps per chain.")
@click.option("--chains", type=click.IntRange(1), help="[default: 4, or 2 for a large book]")
@options.adjusting
@click.option("--seed", type=click.IntRange(0), help="The same seed gives the same model.")
@click.option("--out", required=True, metavar="FILE", help="Where to save the model.")
@options.force
@options.reads_a_table
def fit(**given: object) -> None:
    """Fit a model to DATA (CSV, Excel or Parquet), sample its posterior, and save it.

    \b
    Example:
      bayesmoe fit policies.csv --claims claims.csv --key PolicyID --amount Paid \\
        --exposure Years --auto "Age, Power, Region" --holdout 0.2 --out model.nc
      bayesmoe fit policies.csv --response "ClaimAmount=ZeroInflated(LogNormal)" \\
        --gate "DriverAge + Region" --exposure Exposure --classes 3 --seed 0 --out model.nc
    """
    from bayesmoe.cli import fitting

    fitting.fit(Flags(**given))


@cli.command()
@click.argument("model")
@click.argument("data")
@options.response
@options.cover
@options.adjusting
@click.option(
    "--principle",
    default="pure",
    help="Or expected_value, variance, standard_deviation, value_at_risk or cte.",
)
@click.option("--loading", type=float, default=0.0)
@click.option("--level", type=float, default=0.99, help="For value_at_risk and cte.")
@options.interval
@click.option("--given", multiple=True, metavar="COLUMN", help="A response that holds a history.")
@click.option(
    "--exposure", metavar="YEARS|COLUMN", help="The new period.  [default: the row's, or 1]"
)
@click.option(
    "--skip-bad", is_flag=True, help="Give a bad row a reason and no price, and price the rest."
)
@click.option("--policies", metavar="FILE", help="The book for --average-out.  [default: DATA]")
@click.option("--current", metavar="COLUMN", help="With a tariff: the rates in force, for --cap.")
@click.option(
    "--cap", type=float, metavar="SHARE", help="The greatest change from those, such as 0.15."
)
@options.extrapolate
@options.table_out
@options.force
@options.reads_a_table
def price(**given: object) -> None:
    """Write the columns of DATA with each row's premium: estimate, lower and upper.

    MODEL may be a tariff too, which gives each row's rate as `premium`.

    \b
    Example:
      bayesmoe price model.nc quotes.csv --deductible 500 --limit 10000
    """
    flags = Flags(**given)
    if Path(flags.model).suffix.lower() in (".json", ".xlsx"):
        from bayesmoe.cli import rates

        rates.price(flags)
    else:
        from bayesmoe.cli import premiums

        premiums.price(flags)


@cli.command()
@click.argument("model")
@click.argument("data")
@options.response
@options.cover
@options.adjusting
@click.option(
    "--bands",
    multiple=True,
    metavar="COLUMN=CUTS",
    help="Such as 'Age=25,35,65'. Repeat for several.",
)
@click.option("--pairs", type=click.IntRange(0), help="The most two-way tables.")
@click.option("--keep", "fixed", metavar="FILE", help="An edited tariff, whose edits are kept.")
@click.option(
    "--bounds",
    multiple=True,
    metavar="TABLE=LEAST,MOST",
    help="Such as 'Age=0.7,2.5'. Repeat for several.",
)
@click.option("--total", type=float, help="What it must bring in.  [default: the model's total]")
@click.option("--dialect", default="postgres", help="Of a .sql: sqlite, duckdb, postgres or tsql.")
@click.option("--table", default="quotes", metavar="NAME", help="The table that a .sql prices.")
@options.interval
@options.weights
@click.option("--out", default="tariff.xlsx", metavar="FILE", help="A .xlsx, .json or .sql.")
@options.force
@options.reads_a_table
def tariff(**given: object) -> None:
    """Write the base rate and relativities closest to MODEL over the policies in DATA.

    \b
    Example:
      bayesmoe tariff model.nc policies.csv --claim-limit 1000000 --out tariff.xlsx
    """
    from bayesmoe.cli import premiums

    premiums.tariff(Flags(**given))


@cli.command()
@click.argument("model")
@click.argument("data")
@click.argument("policies", required=False)
@options.response
@options.cover
@options.adjusting
@options.extrapolate
@options.table_out
@options.force
@options.reads_a_table
def explain(**given: object) -> None:
    """Write each quote in DATA as a base premium times a factor for each covariate.

    The base is the most usual policy among POLICIES, or else among the quotes.

    \b
    Example:
      bayesmoe explain model.nc quotes.csv policies.csv
    """
    from bayesmoe.cli import premiums

    premiums.explain(Flags(**given))


@cli.command()
@click.argument("model")
@click.argument("data")
@click.option(
    "--claims",
    metavar="FILE",
    help="The claims of DATA.  [default: the fitted file's name, beside DATA]",
)
@click.option(
    "--current", metavar="COLUMN", help="The premiums in force, to set the model against."
)
@click.option(
    "--tariff", metavar="FILE", help="The tariff to show.  [default: that of `bayesmoe tariff`]"
)
@click.option(
    "--cap", type=float, metavar="SHARE", help="The greatest change from --current, such as 0.15."
)
@options.adjusting
@options.weights
@click.option("--out", default="report.html", metavar="FILE")
@options.force
@options.reads_a_table
def report(**given: object) -> None:
    """Write one HTML page on MODEL and its fit to DATA, for a pricing committee.

    \b
    Example:
      bayesmoe report model.nc policies.csv --claims claims.csv --current Premium --out report.html
    """
    from bayesmoe.cli import fitting

    fitting.report(Flags(**given))


@cli.command()
@click.argument("models", nargs=-1, required=True)
@click.option("--data", metavar="FILE", help="The rows that they were fitted to, for LOO.")
@options.claims
@options.weights
@options.reads_a_table
def compare(**given: object) -> None:
    """Rank saved MODELS by LOO; or by BIC, if any was fitted with --map.

    \b
    Example:
      bayesmoe compare a.nc b.nc --data policies.csv
    """
    from bayesmoe.cli import premiums

    premiums.compare(Flags(**given))


@cli.command()
@click.argument("portfolio", type=click.Choice(["simulated", "french"]), default="simulated")
@click.option(
    "--out", default="bayesmoe-demo", metavar="FOLDER", help="For the simulated book's files."
)
@click.option("--force", is_flag=True, help="Replace files there that are no earlier demo's.")
def demo(portfolio: str, out: str, force: bool) -> None:
    """Take a simulated motor book through a rate review, or price the real French one.

    \b
    Example:
      bayesmoe demo french
    """
    from bayesmoe.cli import demo as demos

    if portfolio == "simulated":
        demos.simulated(out, force)
    else:
        demos.french()
