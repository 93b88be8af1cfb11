"""`bayesmoe fit`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

import bayesmoe as bm
from bayesmoe.arrays import Array
from bayesmoe.cli import specification
from bayesmoe.cli.default_model import default_model
from bayesmoe.cli.output import require_output, tell
from bayesmoe.data.columns import has_column, numbers, require_columns
from bayesmoe.data.joining import Matching
from bayesmoe.data.reading import read
from bayesmoe.errors import ModelError
from bayesmoe.estimation.fitting import FitOptions, fit_model
from bayesmoe.models.verbs import announced, observed
from bayesmoe.results.result import estimate_of
from bayesmoe.tree.record import Source

type Options = dict[str, Any]


def held_out(rows: int, share: float) -> Array:
    """Which of a file's rows are kept out of the fit. It depends on nothing else."""
    return pd.util.hash_array(np.arange(rows, dtype=np.uint64) + 1) < share * 2.0**64


def _names(flag: str | None) -> list[str]:
    return [name.strip() for name in (flag or "").split(",") if name.strip()]


def _described(rows: pd.DataFrame, spec: str | None, flags: Options) -> Any:
    """The fit of `--response` or `--spec`."""
    counts = specification.class_counts(flags["classes"])
    size = counts[0] if counts else None
    described = flags["responses"], flags["gate"], flags["exposure"]
    model = (
        specification.from_file(spec, size) if spec else specification.from_flags(*described, size)
    )
    common = {name: flags[name] for name in ("weights", "seed")}
    if not counts or len(counts) == 1:
        return model.fit(rows, **common)
    selection = bm.select(model, rows, counts, flags["criterion"], **common)
    if selection.interrupted:
        raise click.Abort
    tell(selection)
    return selection.best


def _automatic(
    policies: pd.DataFrame, claims: pd.DataFrame | None, kept: Array, flags: Options
) -> Any:
    """The fit of `--auto`. Mismatches are settled on all the rows, before any are held out."""
    count, amount, columns = flags["count"], flags["amount"], _names(flags["auto"])
    require_columns(policies, [*columns, *filter(None, [count])])
    while not flags["count"] and (count is None or has_column(policies, count)):
        count = f"{count}_" if count else "Claims"
    require_columns(policies if claims is None else claims, [amount])
    amounts = numbers(policies if claims is None else claims, amount)
    model = default_model(
        columns, count, amount, flags["exposure"], amounts, flags["threshold"], claims is not None
    )
    common = {name: flags[name] for name in ("weights", "seed")}
    if claims is None:
        return model.fit(policies[kept], totals=True, **common)
    matching = Matching(
        _names(flags["key"]), flags["orphans"], flags["counts"], flags["non_positive"]
    )
    model = replace(model, matching=matching)
    experience = observed(model, policies, claims, flags["weights"]).where(kept)
    return announced(fit_model(model, experience, FitOptions(seed=flags["seed"])))


def _require_one_description(spec: str | None, flags: Options) -> None:
    given = {name for name, value in flags.items() if value and value != "error"}
    automatic = given & {
        "claims",
        "key",
        "amount",
        "count",
        "auto",
        "threshold",
        "orphans",
        "counts",
        "non_positive",
    }
    if automatic:
        if spec or given & {"responses", "gate", "classes"}:
            raise ModelError(
                "--auto chooses the model, so it takes no --response, --gate, --classes or --spec."
            )
        needed = ["auto", "amount", "key" if "claims" in given else "count"]
        if lacking := [f"--{name}" for name in needed if name not in given]:
            raise ModelError(
                f"The default model needs {' and '.join(lacking)} too. It reads two tables with "
                "--claims and --key, or one with --count."
            )
    elif bool(spec) == bool(given & {"responses", "gate", "exposure"}) or not (
        spec or flags["responses"]
    ):
        raise ModelError(
            "Describe the model with --auto; with --response (and --gate, --exposure); or with "
            "--spec alone."
        )
    if sum(flags[name] for name in ("point", "laplace", "nuts")) > 1:
        raise ModelError("Choose one of --map, --laplace and --nuts.")


def _noting(result: bm.Fit, source: Source) -> bm.Fit:
    """The fit, with a record of how its files were used."""
    noted = estimate_of(result).map_leaves(
        lambda leaf: replace(leaf, record=replace(leaf.record, source=source))
    )
    return bm.Fit(noted)


def fit(data: str, out: str, spec: str | None, reading: Options, **flags: Any) -> None:
    """`bayesmoe fit`."""
    require_output(out, data, spec, flags["claims"])
    _require_one_description(spec, flags)
    rows, automatic = read(data, **reading).values, bool(flags["auto"])
    kept = ~held_out(len(rows), flags["holdout"])
    tell(
        f"Fitting to {kept.sum():,} rows of {data}"
        + f", with {np.sum(~kept):,} held out" * (not kept.all())
    )
    if automatic:
        claims = read(flags["claims"], **reading).values if flags["claims"] else None
        result = _automatic(rows, claims, kept, flags)
    else:
        result = _described(rows if kept.all() else rows[kept], spec, flags)
    source = Source(len(rows), flags["holdout"], flags["claims"] and Path(flags["claims"]).name)
    tell(result := _noting(result, source))
    if not flags["point"]:
        tell("Sampling the posterior")
        method = "laplace" if flags["laplace"] or (automatic and not flags["nuts"]) else "nuts"
        draws = flags["draws"] or (250 if automatic and method == "laplace" else 1000)
        result = result.sample(draws, flags["tune"], flags["chains"], flags["seed"], method)
        if (
            result.diagnostics().trust_parameters or result.diagnostics().unchecked
        ):  # else it has warned
            tell(result.diagnostics())
    result.save(out)
    tell(f"Saved {out}")
