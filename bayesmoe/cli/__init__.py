"""The command line. Commands import the models only when they run, so that `--help` is instant."""

import io
import os
import sys
import warnings

from bayesmoe.cli.commands import cli
from bayesmoe.cli.options import as_flags
from bayesmoe.errors import DataError, ModelError


def _print_problem(kind: str, message: str) -> None:
    """Write a warning or an error to standard error, with its hints in terms of flags."""
    print(f"{kind}: {as_flags(message, cli)}", file=sys.stderr)


def _show_each_warning_once() -> None:
    """Make Python print a warning's message alone, without its place in the code."""
    shown: set[str] = set()

    def show(message: Warning | str, *place: object, **named_place: object) -> None:
        text = str(message)
        if text not in shown:
            shown.add(text)
            _print_problem("Warning", text)

    warnings.showwarning = show


def main() -> None:
    """Run a command. A user's mistake gives one message and a non-zero exit."""
    _show_each_warning_once()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a console may lack some of a user's letters
            stream.reconfigure(errors="backslashreplace")
    try:
        cli(prog_name="bayesmoe")
    except BrokenPipeError:  # as under `| head`
        # Python flushes standard output as it exits, which would fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except (DataError, ModelError, OSError, MemoryError) as error:
        _print_problem("Error", str(error) or "The machine ran out of memory.")
        sys.exit(1)
