"""The flags that several commands share."""

from collections.abc import Callable
from functools import wraps

import click

from bayesmoe.cli.flags import gathered

#: A function that click calls with a keyword for each flag.
type Callback = Callable[..., None]

_READING = {
    "encoding": "The table's text encoding, such as cp1252.",
    "separator": "The character between its cells.",
    "decimal": "Its decimal mark: . or ,",
    "sheet": "Its worksheet, in an Excel file.",
    "dates": "day-first or month-first, for dates such as 03/04/2024.",
}
_COVER = {
    "claim-deductible": "Taken off each claim.",
    "claim-limit": "The most that is paid for each claim.",
    "deductible": "Taken off the period's total.",
    "limit": "The most that is paid in a period.",
}


def takes[Flags](flags_class: type[Flags]) -> Callable[[Callable[[Flags], None]], Callback]:
    """Give a command its flags as one dataclass."""

    def decorate(command: Callable[[Flags], None]) -> Callback:
        @wraps(command)
        def callback(**values: object) -> None:
            command(gathered(flags_class, values))

        return callback

    return decorate


def reads_a_table(command: Callback) -> Callback:
    """Add the flags for a file whose form cannot be worked out."""
    command = click.option("--header", type=int, help="The number of its row of names.")(command)
    for name, meaning in reversed(_READING.items()):  # the help lists the last one added first
        command = click.option(f"--{name}", help=meaning)(command)
    return command


def cover(command: Callback) -> Callback:
    """Add the flags for what is paid."""
    for name, meaning in reversed(_COVER.items()):
        command = click.option(f"--{name}", metavar="AMOUNT|COLUMN", help=meaning)(command)
    return command


def adjusting(command: Callback) -> Callback:
    """Add the flags for columns that are fixed or averaged out."""
    averaged = click.option(
        "--average-out", multiple=True, metavar="COLUMNS", help="Average over these, by exposure."
    )
    at = click.option(
        "--at", multiple=True, metavar="COLUMN=VALUE", help="Such as Year=2027. Repeat for several."
    )
    return at(averaged(command))


weights = click.option("--weights", metavar="COLUMN", help="Frequency weights.")
claims = click.option("--claims", metavar="FILE", help="A table with a row for each claim.")
response = click.option(
    "--response", metavar="NAME", help="A column, a sum 'a+b', or a total 'count*amount'."
)
table_out = click.option(
    "--out", metavar="FILE", help="A .csv, .parquet or .xlsx.  [default: standard output]"
)
interval = click.option(
    "--interval", type=float, default=0.95, help="The share between lower and upper."
)
force = click.option(
    "--force", is_flag=True, help="Replace --out even if it is an edited workbook."
)
extrapolate = click.option(
    "--extrapolate", is_flag=True, help="Price numbers that are far outside the fitted range."
)
