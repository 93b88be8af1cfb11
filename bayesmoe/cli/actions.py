"""What each command does. Results go to standard output, and all else to standard error."""

import io
import sys
from pathlib import Path
from typing import Any

import click

import bayesmoe as bm
from bayesmoe.cli import specification
from bayesmoe.data.files import require_writable
from bayesmoe.data.reading import Table, read
from bayesmoe.data.writing import require_format, write_csv, write_table
from bayesmoe.errors import DataError, ModelError

type Options = dict[str, Any]


def _tell(message: object) -> None:
    click.echo(message, err=True)


def _require_output(out: str, *inputs: str | None) -> None:
    require_writable(out)
    if any(path and Path(path).resolve() == Path(out).resolve() for path in inputs):
        raise DataError(f"--out would overwrite the input {out}. Choose another name.")


def fit(data: str, out: str, spec: str | None, reading: Options, **flags: Any) -> None:
    """`bayesmoe fit`."""
    _require_output(out, data, spec)
    counts = specification.class_counts(flags["classes"])
    described = flags["responses"], flags["gate"], flags["exposure"]
    if bool(spec) == any(described) or not (spec or flags["responses"]):
        raise ModelError(
            "Describe the model with --response (and --gate, --exposure), or with --spec alone."
        )
    size = counts[0] if counts else None
    model = (
        specification.from_file(spec, size) if spec else specification.from_flags(*described, size)
    )
    rows, common = read(data, **reading).values, {name: flags[name] for name in ("weights", "seed")}
    _tell(f"Fitting to {len(rows):,} rows of {data}")
    if counts and len(counts) > 1:
        selection = bm.select(model, rows, counts, flags["criterion"], **common)
        if selection.interrupted:
            raise click.Abort
        _tell(selection)
        result: Any = selection.best
    else:
        result = model.fit(rows, **common)
    _tell(result)
    if not flags["point"]:
        _tell("Sampling the posterior")
        method = "laplace" if flags["laplace"] else "nuts"
        result = result.sample(
            flags["draws"], flags["tune"], flags["chains"], flags["seed"], method
        )
        if result.diagnostics().trust_parameters:  # otherwise the warning has said it all
            _tell(result.diagnostics())
    result.save(out)
    _tell(f"Saved {out}")


def _number_or_column(flag: str | None) -> Any:
    try:
        return flag and float(flag)
    except ValueError:
        return flag


def _response(flag: str | None, columns: list[str]) -> Any:
    if flag is None or flag in columns:
        return flag
    if flag.count("*") == 1:
        return bm.Aggregate(*map(str.strip, flag.split("*")))
    return [name.strip() for name in flag.split("+")]


def price(
    model: str, data: str, out: str | None, response: str | None, reading: Options, **flags: Any
) -> None:
    """`bayesmoe price`."""
    if out:
        _require_output(out, model, data)
    result, table = bm.load(model), read(data, **reading)
    if out:
        require_format(out, len(table.values))
    for name in {"estimate", "lower", "upper"}.intersection(table.values.columns):
        raise DataError(f"{data} already has a column {name!r}. Rename it, so that it is not lost.")
    flags |= {name: _number_or_column(flags[name]) for name in ("deductible", "limit", "exposure")}
    premiums = result.premium(
        table.values, _response(response, result.model.outcome_columns), **flags
    )
    if isinstance(result, bm.Fit):
        _tell("This model was fitted with --map, so its premiums have no interval.")
    elif not result.diagnostics().trust_premiums:
        _tell(f"Warning: {' '.join(result.diagnostics().premium_problems)}")
    priced = Table(table.values.join(premiums), table.text.join(premiums))
    if out:
        write_table(priced, out)
        return
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    write_csv(priced.text, sys.stdout)


def report(model: str, data: str, out: str, weights: str | None, reading: Options) -> None:
    """`bayesmoe report`."""
    _require_output(out, model, data)
    bm.load(model).report(out, read(data, **reading).values, weights)
    _tell(f"Saved {out}")


def compare(
    models: tuple[str, ...], data: str | None, weights: str | None, reading: Options
) -> None:
    """`bayesmoe compare`."""
    results = {path: bm.load(path) for path in models}
    if any(isinstance(result, bm.Fit) for result in results.values()):
        results = {path: getattr(result, "map", result) for path, result in results.items()}
    table = bm.compare(results, read(data, **reading).values if data else None, weights)
    click.echo(table.to_string(float_format="{:.2f}".format))
