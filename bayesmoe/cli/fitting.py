"""`bayesmoe fit`."""

from dataclasses import replace
from pathlib import Path

import click
import pandas as pd

import bayesmoe as bm
from bayesmoe.api.models.auto.factors import Factors, factor_entries
from bayesmoe.api.models.verbs import observed
from bayesmoe.api.results.result import estimate_of
from bayesmoe.cli import specification
from bayesmoe.cli.adjusting import adjusted
from bayesmoe.cli.flags import FitFlags, SamplingFlags, assignments, listed_columns
from bayesmoe.cli.holdout import held_out
from bayesmoe.cli.tables import read_rows, read_rows_if_named, require_output, tell
from bayesmoe.data.claims.experience import Experience
from bayesmoe.errors import ModelError, already_checked
from bayesmoe.estimates.making.fitting import FitOptions
from bayesmoe.estimates.nodes.record import Source
from bayesmoe.estimates.nodes.training import Training
from bayesmoe.formulas.terms import parse
from bayesmoe.likelihood.description.model import Model
from bayesmoe.likelihood.description.reading import Reading, set_to_read
from bayesmoe.likelihood.description.tree import mixtures_of
from bayesmoe.numerics.arrays import Array
from bayesmoe.numerics.progress import logged_progress

#: The draws per chain without `--draws`: as a rule, and for the default model.
_DRAWS = 1000
_AUTO_DRAWS = 250


@logged_progress()
def fit(flags: FitFlags) -> None:
    """Fit the model that the flags describe, draw from its posterior, and save the result."""
    require_output(flags.out, flags.force, flags.data, flags.spec, flags.default_model.claims)
    _require_one_model(flags)
    _require_one_method(flags.sampling)
    policies = read_rows(flags.data, flags.reading)
    source = _source_of(flags, policies)
    held = held_out(policies, source)
    _tell_rows(flags.data, held)

    if flags.default_model.auto:
        fitted = _fit_default_model(policies, ~held, flags)
    else:
        fitted = _fit_described_model(policies, ~held, flags)
    fitted = adjusted(_with_source(fitted, source), flags.adjusting, policies, flags.weights)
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
        _require_default_models_flags(flags)
        return
    by_responses = flags.responses and not flags.spec
    by_spec_alone = flags.spec and not (flags.responses or flags.gate or flags.exposure)
    if not (by_responses or by_spec_alone):
        raise ModelError(
            "Describe the model with --auto; with --response (and --gate, --exposure); or with "
            "--spec alone."
        )


def _require_default_models_flags(flags: FitFlags) -> None:
    auto = flags.default_model
    needed = {"--auto": auto.auto}
    if auto.claims:
        needed |= {"--amount": auto.amount, "--key": flags.key}
    else:
        needed["--count or --amount"] = auto.count or auto.amount
    lacking = [name for name, value in needed.items() if not value]
    if lacking:
        raise ModelError(
            f"The default model needs {' and '.join(lacking)} too. It reads two tables with "
            "--claims, --key and --amount; or one with --count, --amount or both."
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


def _fit_described_model(policies: pd.DataFrame, kept: Array, flags: FitFlags) -> bm.Fit:
    """The fit of `--response` or `--spec`. For a range of `--classes`, it is the best one."""
    class_counts = specification.class_counts(flags.classes)
    fewest = class_counts[0] if class_counts else None
    if flags.spec:
        model = specification.from_file(flags.spec, fewest)
    else:
        model = specification.from_flags(flags.responses, flags.gate, flags.exposure, fewest)
    model = set_to_read(model, False, None, Reading(blanks=flags.blanks))
    if not kept.all():
        _check_rows(model, observed(model, policies, None, flags.weights))
        policies = policies[kept]
    if class_counts is None or len(class_counts) == 1:
        return model.fit(policies, weights=flags.weights, seed=flags.seed, key=flags.key_columns)

    selection = bm.select(
        model,
        policies,
        class_counts,
        flags.criterion,
        weights=flags.weights,
        seed=flags.seed,
        key=flags.key_columns,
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
    assert auto.auto
    model = bm.AutoModel(
        auto.auto,
        count=auto.count,
        amount=auto.amount,
        exposure=flags.exposure,
        threshold=auto.threshold,
        peril=auto.peril,
        covered=assignments(auto.covered, "--covered Theft=HasTheft"),
    )
    claims = read_rows_if_named(auto.claims, flags.reading)
    reading = Reading(
        blanks=flags.blanks,
        orphans=auto.orphans,
        counts=auto.counts,
        non_positive=auto.non_positive,
        date=auto.date,
        period=listed_columns(auto.period),
        claim=listed_columns(auto.claim),
    )
    chooser = model.for_tables(policies, claims, flags.key_columns, reading)
    experience = observed(chooser.outline, policies, claims, flags.weights, flags.key_columns)
    if not kept.all():
        _check_rows(chooser.outline, experience)
    return chooser.fit(experience.where(kept), FitOptions(seed=flags.seed))


@already_checked()  # the fit warns of the rows that it keeps
def _check_rows(model: Model, experience: Experience) -> None:
    """Refuse bad rows among all of a file's, before some are held out."""
    for path, mixture in mixtures_of(model).items():
        Training.learn(mixture, experience.part(path))


def _source_of(flags: FitFlags, policies: pd.DataFrame) -> Source:
    """A record of how the files are used, which `report` reads."""
    claims = flags.default_model.claims
    source = Source(
        len(policies), flags.holdout, Path(claims).name if claims else None, flags.policyholder
    )
    if flags.holdout_from is None:
        return source
    if flags.holdout:
        raise ModelError("Choose one of --holdout and --holdout-from.")
    return replace(source, period=_period_column(flags, policies), holdout_from=flags.holdout_from)


def _period_column(flags: FitFlags, policies: pd.DataFrame) -> str:
    """That of `--period`, or of a trend, or else the second of `--key`."""
    auto = flags.default_model
    formula = (
        Factors.read(factor_entries(auto.auto), list(policies)).of_claim()
        if auto.auto
        else flags.gate or "1"
    )
    trends = [call.columns[0] for call in parse(formula).calls if call.function == "trend"]
    candidates = [*listed_columns(auto.period), *trends, *flags.key_columns[1:2]]
    if not candidates:
        raise ModelError(
            "--holdout-from needs a column of periods: that of --period or of trend(), or the "
            "second of --key."
        )
    return candidates[0]


def _with_source(fitted: bm.Fit, source: Source) -> bm.Fit:
    """The fit with that record in each part."""
    estimate = estimate_of(fitted).map_leaves(
        lambda leaf: replace(leaf, record=replace(leaf.record, source=source))
    )
    return bm.Fit(estimate)


def _sample(fitted: bm.Fit, flags: FitFlags) -> bm.Posterior:
    """The posterior, by the method that a flag names, or else by whichever suits each part."""
    sampling = flags.sampling
    method = "nuts" if sampling.nuts else "laplace" if sampling.laplace else "auto"
    is_quick = flags.default_model.auto and not sampling.nuts
    draws = sampling.draws or (_AUTO_DRAWS if is_quick else _DRAWS)

    tell("Sampling the posterior")
    posterior = fitted.sample(draws, sampling.tune, sampling.chains, flags.seed, method)
    diagnostics = posterior.diagnostics()
    if diagnostics.trust_parameters or diagnostics.unchecked:  # any other verdict was a warning
        tell(diagnostics)
    return posterior
