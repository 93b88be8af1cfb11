"""The flags that several commands share, what a command was given, and keywords as flags."""

import re
from collections.abc import Callable
from dataclasses import fields
from types import SimpleNamespace
from typing import Any

import click

from bayesmoe.data.claims.reading import Reading
from bayesmoe.errors import ModelError

#: A function that click calls with a keyword for each flag.
type Callback = Callable[..., None]

#: A message's keyword, such as `limit`, `orphans='drop'` or `extrapolate=True`, in backticks.
_KEYWORD = re.compile(r"`(?P<name>\w+)(?:='(?P<value>\w+)'|=True)?`")
_READING = {keyword.name: keyword.metadata for keyword in fields(Reading) if keyword.metadata}
_FILE_FORM = {
    "encoding": "The table's text encoding, such as cp1252.",
    "separator": "The character between its cells.",
    "decimal": "Its decimal mark: . or ,",
    "sheet": "Its worksheet, in an Excel file.",
    "dates": "day-first or month-first, for dates such as 03/04/2024.",
}
_COVER = {
    "claim_deductible": "Taken off each claim.",
    "claim_limit": "The most that is paid for each claim.",
    "deductible": "Taken off the period's total.",
    "limit": "The most that is paid in a period.",
}


def _listed_columns(flag: str | None) -> list[str]:
    """The names in a flag such as `PolicyID, Year`."""
    names = [name.strip() for name in (flag or "").split(",")]
    return [name for name in names if name]


def assignments(flags: tuple[str, ...], example: str) -> dict[str, str]:
    """The names and the values in repeated flags, each like the `example` `--at Year=2027`."""
    pairs = {}
    for flag in flags:
        name, _, value = (part.strip() for part in flag.partition("="))
        if not (name and value) or name in pairs:
            raise ModelError(f"Give each name once, as in {example}; not {flag!r}.")
        pairs[name] = value
    return pairs


def number_or_column(text: str) -> float | str:
    """The number that a flag spells, or else its text, which names a column."""
    try:
        return float(text)
    except ValueError:
        return text


class Flags(SimpleNamespace):
    """What a command was given, under the names that `commands` declares."""

    @property
    def file_form(self) -> dict[str, Any]:
        """The keywords of `read_table`."""
        return {name: getattr(self, name) for name in [*_FILE_FORM, "header"]}

    @property
    def reading(self) -> Reading:
        return Reading.of(**{name: getattr(self, name) for name in _READING})

    @property
    def cover(self) -> dict[str, Any]:
        """The deductibles and limits that are set, each as an amount or a column's name."""
        texts = {name: getattr(self, name) for name in _COVER}
        return {name: number_or_column(text) for name, text in texts.items() if text is not None}

    @property
    def averaged(self) -> list[str]:
        """The columns of every `--average-out`."""
        return [name for flag in self.average_out for name in _listed_columns(flag)]

    @property
    def on_error(self) -> str:
        """`--skip-bad` as the keyword that pricing takes."""
        return "skip" if self.skip_bad else "raise"


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def as_flags(message: str, commands: click.Group) -> str:
    """A message in which each keyword that some command has a flag for is given as that flag."""
    options = [option for command in commands.commands.values() for option in command.params]
    flags = {option.name: option.opts[0] for option in options if isinstance(option, click.Option)}

    def spelt(keyword: re.Match[str]) -> str:
        name, value = keyword["name"], keyword["value"]
        if name not in flags:  # but its value may be a flag, as that of method='nuts' is
            return flags.get(value, keyword[0])
        return f"{flags[name]} {value}" if value else flags[name]

    return _KEYWORD.sub(spelt, message)


def reads_policies(command: Callback) -> Callback:
    """Add a flag for each keyword of `Reading`."""
    for name, about in reversed(_READING.items()):
        names_several = about.get("metavar") == "COLUMNS"
        option = click.option(
            _flag(name),
            type=click.Choice(about["choices"]) if "choices" in about else None,
            metavar=about.get("metavar"),
            help=about["help"],
            callback=(lambda _, __, text: _listed_columns(text)) if names_several else None,
        )
        command = option(command)
    return command


def reads_a_table(command: Callback) -> Callback:
    """Add the flags for a file whose format cannot be detected."""
    command = click.option("--header", type=int, help="The number of its row of names.")(command)
    for name, meaning in reversed(_FILE_FORM.items()):  # the help lists the last one added first
        command = click.option(_flag(name), help=meaning)(command)
    return command


def cover(command: Callback) -> Callback:
    """Add the flags for deductibles and limits."""
    for name, meaning in reversed(_COVER.items()):
        command = click.option(_flag(name), metavar="AMOUNT|COLUMN", help=meaning)(command)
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
