"""`bayesmoe fit`."""

from dataclasses import replace
from pathlib import Path

import click
import pandas as pd

import bayesmoe as bm
from bayesmoe.arrays import Array
from bayesmoe.cli import specification
from bayesmoe.cli.default_model import default_model
from bayesmoe.cli.flags import AutoFlags, FitFlags, SamplingFlags
from bayesmoe.cli.holdout import held_out
from bayesmoe.cli.inputs import read_rows, read_rows_if_named
from bayesmoe.cli.output import require_output, tell
from bayesmoe.data.columns import has_column, numbers, require_columns
from bayesmoe.data.joining import Matching
from bayesmoe.errors import ModelError
from bayesmoe.estimation.fitting import FitOptions, fit_model
from bayesmoe.models.verbs import announced, observed
from bayesmoe.results.result import estimate_of
from bayesmoe.tree.record import Source

#: The draws per chain without `--draws`: as a rule, and for the default model's Laplace draws.
_DRAWS = 1000
_AUTO_DRAWS = 250


def fit(flags: FitFlags) -> None:
    """Fit the model that the flags describe, draw from its posterior, and save the result."""
    require_output(flags.out, flags.data, flags.spec, flags.default_model.claims)
    _require_one_model(flags)
    _require_one_method(flags.sampling)
    policies = read_rows(flags.data, flags.reading)
    held = held_out(len(policies), flags.holdout)
    _tell_rows(flags.data, held)

    if flags.default_model.auto:
        fitted = _fit_default_model(policies, ~held, flags)
    elif held.any():
        fitted = _fit_described_model(policies[~held], flags)
    else:
        fitted = _fit_described_model(policies, flags)
    fitted = _with_source(fitted, len(policies), flags)
    tell(fitted)

    result = fitted if flags.sampling.point else _sample(fitted, flags)
    result.save(flags.out)
    tell(f"Saved {flags.out}")


def _require_one_model(flags: FitFlags) -> None:
    """Refuse flags that describe no whole model, or that mix the three ways to describe one."""
    if flags.default_model.any_given:
        if flags.spec or flags.responses or flags.gate or flags.classes:
            raise ModelError(
                "--auto chooses the model, so it takes no --response, --gate, --classes or --spec."
            )
        _require_default_models_flags(flags.default_model)
        return
    by_responses = flags.responses and not flags.spec
    by_spec_alone = flags.spec and not (flags.responses or flags.gate or flags.exposure)
    if not (by_responses or by_spec_alone):
        raise ModelError(
            "Describe the model with --auto; with --response (and --gate, --exposure); or with "
            "--spec alone."
        )


def _require_default_models_flags(flags: AutoFlags) -> None:
    needed = {"--auto": flags.auto, "--amount": flags.amount}
    if flags.claims:
        needed["--key"] = flags.key
    else:
        needed["--count"] = flags.count
    lacking = [name for name, value in needed.items() if not value]
    if lacking:
        raise ModelError(
            f"The default model needs {' and '.join(lacking)} too. It reads two tables with "
            "--claims and --key, or one with --count."
        )


def _require_one_method(flags: SamplingFlags) -> None:
    if [flags.point, flags.laplace, flags.nuts].count(True) > 1:
        raise ModelError("Choose one of --map, --laplace and --nuts.")


def _tell_rows(path: str, held: Array) -> None:
    """Say how many of a file's rows are fitted, given the mask of those held out."""
    message = f"Fitting to {(~held).sum():,} rows of {path}"
    if held.any():
        message += f", with {held.sum():,} held out"
    tell(message)


def _fit_described_model(policies: pd.DataFrame, flags: FitFlags) -> bm.Fit:
    """The fit of `--response` or `--spec`. For a range of `--classes`, it is the best one."""
    class_counts = specification.class_counts(flags.classes)
    fewest = class_counts[0] if class_counts else None
    if flags.spec:
        model = specification.from_file(flags.spec, fewest)
    else:
        model = specification.from_flags(flags.responses, flags.gate, flags.exposure, fewest)
    if class_counts is None or len(class_counts) == 1:
        return model.fit(policies, weights=flags.weights, seed=flags.seed)

    selection = bm.select(
        model, policies, class_counts, flags.criterion, weights=flags.weights, seed=flags.seed
    )
    if selection.interrupted:
        raise click.Abort
    tell(selection)
    return selection.best


def _fit_default_model(policies: pd.DataFrame, kept: Array, flags: FitFlags) -> bm.Fit:
    """The fit of `--auto` to the policies that the mask `kept` marks.

    Mismatches are settled on all the rows, before any are held out.
    """
    auto = flags.default_model
    assert auto.amount
    claims = read_rows_if_named(auto.claims, flags.reading)
    factors = _names_in(auto.auto)
    require_columns(policies, [*factors, auto.count] if auto.count else factors)
    with_amounts = policies if claims is None else claims
    require_columns(with_amounts, [auto.amount])
    model = default_model(
        factors,
        count=auto.count or _unused_name("Claims", policies),
        amount=auto.amount,
        exposure=flags.exposure,
        amounts=numbers(with_amounts, auto.amount),
        threshold=auto.threshold,
        single_claims=claims is not None,
    )
    if claims is None:
        return model.fit(policies[kept], totals=True, weights=flags.weights, seed=flags.seed)

    matching = Matching(_names_in(auto.key), auto.orphans, auto.counts, auto.non_positive)
    model = replace(model, matching=matching)
    experience = observed(model, policies, claims, flags.weights).where(kept)
    return announced(fit_model(model, experience, FitOptions(seed=flags.seed)))


def _names_in(flag: str | None) -> list[str]:
    """The columns in a flag such as `Age, Region`."""
    names = [name.strip() for name in (flag or "").split(",")]
    return [name for name in names if name]


def _unused_name(name: str, table: pd.DataFrame) -> str:
    """`name`, with as many underscores after it as tell it from the table's columns."""
    while has_column(table, name):
        name += "_"
    return name


def _with_source(fitted: bm.Fit, row_count: int, flags: FitFlags) -> bm.Fit:
    """The fit with a record of how its files were used, which `report` reads."""
    claims = flags.default_model.claims
    source = Source(row_count, flags.holdout, Path(claims).name if claims else None)
    estimate = estimate_of(fitted).map_leaves(
        lambda leaf: replace(leaf, record=replace(leaf.record, source=source))
    )
    return bm.Fit(estimate)


def _sample(fitted: bm.Fit, flags: FitFlags) -> bm.Posterior:
    """The posterior. Unless a flag chooses, the default model's is Laplace's, and others NUTS'."""
    sampling = flags.sampling
    if flags.default_model.auto and not sampling.nuts:
        method = "laplace"
        draws = sampling.draws or _AUTO_DRAWS
    else:
        method = "laplace" if sampling.laplace else "nuts"
        draws = sampling.draws or _DRAWS

    tell("Sampling the posterior")
    posterior = fitted.sample(draws, sampling.tune, sampling.chains, flags.seed, method)
    diagnostics = posterior.diagnostics()
    if diagnostics.trust_parameters or diagnostics.unchecked:  # any other verdict was a warning
        tell(diagnostics)
    return posterior
