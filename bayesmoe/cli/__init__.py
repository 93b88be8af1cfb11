"""The command line. Commands import the models only when they run, so that `--help` is instant."""

import io
import os
import sys
import warnings
from functools import cache

from bayesmoe.cli.commands import cli
from bayesmoe.cli.hints import as_flags
from bayesmoe.errors import DataError, ModelError


def _say(kind: str, message: object) -> None:
    print(f"{kind}: {as_flags(str(message))}", file=sys.stderr)


def _warn_once() -> None:
    said = cache(lambda text: _say("Warning", text))
    warnings.showwarning = lambda message, *details, **more: said(str(message))


def main() -> None:
    """Run a command. A user's mistake gives one message and a non-zero exit."""
    _warn_once()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a console may lack some of a user's letters
            stream.reconfigure(errors="backslashreplace")
    try:
        cli(prog_name="bayesmoe")
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except (DataError, ModelError, OSError, MemoryError) as error:
        _say("Error", str(error) or "The machine ran out of memory.")
        sys.exit(1)
