"""`bayesmoe fit` and `bayesmoe report`, which finds again the policies that the fit held out."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import click
import numpy as np
import pandas as pd

import bayesmoe as bm
from bayesmoe.api.models.auto.factors import Factors, factor_entries
from bayesmoe.api.models.verbs import Chooser, observed, prepared
from bayesmoe.api.results.result import estimate_of
from bayesmoe.cli import specification
from bayesmoe.cli.options import Flags, assignments, number_or_column
from bayesmoe.cli.premiums import adjusted
from bayesmoe.cli.tables import read_rows, read_rows_if_named, require_output, tell
from bayesmoe.data.claims.experience import Experience
from bayesmoe.data.claims.keys import policyholder_among
from bayesmoe.data.claims.periods import days_of, periods_of
from bayesmoe.data.columns.checked import has_column
from bayesmoe.errors import DataError, ModelError, already_checked
from bayesmoe.estimates.checks.comparable import fitted_data, held_data
from bayesmoe.estimates.making.fitting import FitOptions
from bayesmoe.estimates.nodes.estimate import Estimate
from bayesmoe.estimates.nodes.record import Source
from bayesmoe.estimates.nodes.training import Training
from bayesmoe.formulas.terms import parse
from bayesmoe.likelihood.description.description import mixtures_of
from bayesmoe.likelihood.description.model import Model
from bayesmoe.numerics.arrays import Array
from bayesmoe.numerics.progress import logged_progress

#: The draws per chain without `--draws`: PyMC's default, and fewer for speed with `--auto`.
_DRAWS, _AUTO_DRAWS = 1000, 250


def held_out(policies: pd.DataFrame, source: Source) -> Array:
    """A mask of the rows of a file that are kept out of the fit. It depends on nothing else."""
    if source.period is None or source.holdout_from is None:
        return _by_chance(policies, source.holdout, source.policyholder)
    held = _from_period(policies, source.period, source.holdout_from)
    if held.all() or not held.any():
        raise DataError(
            f"--holdout-from {source.holdout_from} would hold out "
            f"{'every' if held.any() else 'no'} row. Choose a value within {source.period}'s."
        )
    return held


def _from_period(policies: pd.DataFrame, name: str, first: str) -> Array:
    """The rows whose period is the `first` or a later one. That is a number, or a date."""
    periods = periods_of(policies, name)
    number = number_or_column(first)
    if isinstance(number, float):
        return periods >= number
    first_day = days_of(pd.DataFrame({"--holdout-from": [first]}), "--holdout-from")
    return days_of(policies, name) >= first_day


def _by_chance(policies: pd.DataFrame, share: float, policyholder: str | None) -> Array:
    """A share of the policyholders.

    The rows that share the column `policyholder` go together. They are held out if the 64-bit hash
    of the first one's number is in the lowest `share` of all hashes.
    """
    holders = Experience.of(policies).grouped_by(policyholder).policyholders()
    _, first_rows, holder_of_row = np.unique(holders, return_index=True, return_inverse=True)
    row_numbers = (first_rows[holder_of_row] + 1).astype(np.uint64)
    return pd.util.hash_array(row_numbers) < share * 2.0**64


@logged_progress()
def fit(flags: Flags) -> None:
    """Fit the model that the flags describe, draw from its posterior, and save the result."""
    require_output(flags, flags.data, flags.spec, flags.claims)
    _require_one_model(flags)
    if [flags.point, flags.laplace, flags.nuts].count(True) > 1:
        raise ModelError("Choose one of --map, --laplace and --nuts.")

    policies = read_rows(flags.data, flags)
    source = _source_of(flags, policies)
    held = held_out(policies, source)
    held_note = f", with {held.sum():,} held out" if held.any() else ""
    tell(f"Fitting to {(~held).sum():,} rows of {flags.data}{held_note}")

    if flags.auto:
        fitted = _fit_default_model(policies, ~held, flags)
    else:
        fitted = _fit_described_model(policies, ~held, flags)
    with_source = estimate_of(fitted).map_leaves(
        lambda leaf: replace(leaf, record=replace(leaf.record, source=source))
    )
    fitted = adjusted(bm.Fit(with_source), flags, policies, flags.weights)
    tell(fitted)

    result = fitted if flags.point else _sample(fitted, flags)
    result.save(flags.out)
    tell(f"Saved {flags.out}")


def _require_one_model(flags: Flags) -> None:
    """Refuse flags that describe no whole model, or that mix the three ways to describe one."""
    of_default_model = [flags.auto, flags.claims, flags.amount, flags.count, flags.threshold]
    if any([*of_default_model, flags.peril, flags.covered, flags.reading.for_two_parts]):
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


def _require_default_models_flags(flags: Flags) -> None:
    needed = {"--auto": flags.auto}
    if flags.claims:
        needed |= {"--amount": flags.amount, "--key": flags.key}
    else:
        needed["--count or --amount"] = flags.count or flags.amount
    lacking = [name for name, value in needed.items() if not value]
    if lacking:
        raise ModelError(
            f"The default model needs {' and '.join(lacking)} too. It reads two tables with "
            "--claims, --key and --amount; or one with --count, --amount or both."
        )


def _fit_described_model(policies: pd.DataFrame, kept: Array, flags: Flags) -> bm.Fit:
    """The fit of `--response` or `--spec`. For a range of `--classes`, it is the best one."""
    class_counts = specification.class_counts(flags.classes)
    fewest = class_counts[0] if class_counts else None
    if flags.spec:
        model = specification.from_file(flags.spec, fewest)
    else:
        model = specification.from_flags(flags.responses, flags.gate, flags.exposure, fewest)
    model = model.to_read(flags.reading, has_claims=False)
    if not kept.all():
        _check_rows(model, observed(model, policies, None, flags.weights))
        policies = policies[kept]

    keywords = {"weights": flags.weights, "seed": flags.seed, "key": flags.key}
    if class_counts is None or len(class_counts) == 1:
        return model.fit(policies, **keywords)
    selection = bm.select(model, policies, class_counts, flags.criterion, **keywords)
    if selection.interrupted:
        raise click.Abort
    tell(selection)
    return selection.best


def _fit_default_model(policies: pd.DataFrame, kept: Array, flags: Flags) -> bm.Fit:
    """The fit of `--auto` to the policies that the mask `kept` marks.

    Mismatches are resolved on all the rows, before any are held out.
    """
    assert flags.auto
    model = bm.AutoModel(
        flags.auto,
        count=flags.count,
        amount=flags.amount,
        exposure=flags.exposure,
        threshold=flags.threshold,
        peril=flags.peril,
        covered=assignments(flags.covered, "--covered Theft=HasTheft"),
    )
    claims = read_rows_if_named(flags.claims, flags)
    chooser, experience = prepared(model, policies, claims, flags.weights, flags.reading)
    assert isinstance(chooser, Chooser)
    if not kept.all():
        _check_rows(chooser.outline, experience)
    return chooser.fit(experience.where(kept), FitOptions(seed=flags.seed))


@already_checked()  # the fit warns of the rows that it keeps
def _check_rows(model: Model, experience: Experience) -> None:
    """Refuse bad rows among all of a file's, before some are held out."""
    for path, mixture in mixtures_of(model).items():
        Training.learn(mixture, experience.part(path))


def _source_of(flags: Flags, policies: pd.DataFrame) -> Source:
    """A record of how the files are used, which `report` reads."""
    claims_name = Path(flags.claims).name if flags.claims else None
    source = Source(
        len(policies), flags.holdout, claims_name, policyholder_among(policies, flags.key)
    )
    if flags.holdout_from is None:
        return source
    if flags.holdout:
        raise ModelError("Choose one of --holdout and --holdout-from.")
    return replace(source, period=_period_column(flags, policies), holdout_from=flags.holdout_from)


def _period_column(flags: Flags, policies: pd.DataFrame) -> str:
    """The column of `--period`, or of a trend, or else one of `--key` beside the policyholder."""
    formula = flags.gate or "1"
    if flags.auto:
        formula = Factors.read(factor_entries(flags.auto), list(policies)).of_claim()
    trends = [call.columns[0] for call in parse(formula).calls if call.function == "trend"]
    others = [name for name in flags.key if name != policyholder_among(policies, flags.key)]
    candidates = [*flags.period, *trends, *others]
    if not candidates:
        raise ModelError(
            "--holdout-from needs a column of periods: that of --period or of trend(), or a "
            "second one in --key."
        )
    return candidates[0]


def _sample(fitted: bm.Fit, flags: Flags) -> bm.Posterior:
    """The posterior, by the method that a flag names, or else by whichever suits each part."""
    method = "nuts" if flags.nuts else "laplace" if flags.laplace else "auto"
    is_quick = flags.auto and not flags.nuts
    draws = flags.draws or (_AUTO_DRAWS if is_quick else _DRAWS)

    tell("Sampling the posterior")
    posterior = fitted.sample(draws, flags.tune, flags.chains, flags.seed, method)
    diagnostics = posterior.diagnostics()
    if diagnostics.trust_parameters or diagnostics.unchecked:  # any other verdict was a warning
        tell(diagnostics)
    return posterior


def report(flags: Flags) -> None:
    """Write the page on a saved model, with its lift on any policies that the fit held out."""
    require_output(flags, flags.model, flags.data, flags.claims, flags.tariff)
    result = bm.load(flags.model)
    policies = read_rows(flags.data, flags)
    result = adjusted(result, flags, policies, flags.weights)
    estimate = estimate_of(result)
    source = estimate.first_leaf().record.source
    claims = _read_claims(flags, source)

    tariff = bm.Tariff.load(flags.tariff) if flags.tariff else None
    holdout = None
    if source and source.holds_out:
        held = _held_out_of_fit(estimate, source, policies, claims, flags.weights)
        if held is None:
            tell(
                f"{flags.data} is not the file that was fitted, so none of its rows count as "
                "held out."
            )
        else:
            # The default is the tariff of the whole file. If there is none, the report says why.
            with suppress(ModelError):
                tariff = tariff or result.tariff(policies, weights=flags.weights)
            holdout = policies[held]
            policies = policies[~held]
    result.report(
        flags.out,
        policies,
        flags.weights,
        claims=claims,
        holdout=holdout,
        current=flags.current,
        tariff=tariff,
        cap=flags.cap,
    )
    tell(f"Saved {flags.out}")


def _read_claims(flags: Flags, source: Source | None) -> pd.DataFrame | None:
    """The claims of `--claims`, or else of the file beside the policies that the fit recorded."""
    if flags.claims:
        return read_rows(flags.claims, flags)
    if source is None or not source.claims:
        return None
    path = Path(flags.data).with_name(source.claims)
    if not path.is_file():
        raise DataError(
            f"The report needs the claims of {flags.data}. Name their file with --claims."
        )
    require_output(flags, path)
    tell(f"Reading the claims from {path}")
    return read_rows(str(path), flags)


def _held_out_of_fit(
    estimate: Estimate,
    source: Source,
    policies: pd.DataFrame,
    claims: pd.DataFrame | None,
    weights: str | None,
) -> Array | None:
    """A mask of the policies that were held out, or `None` if the rest are not the fitted ones."""
    by = source.period or source.policyholder
    lacks_key = by and not has_column(policies, by)
    if len(policies) != source.rows or lacks_key:
        return None
    held = held_out(policies, source)
    kept = estimate.lead.split_rows(policies, claims, weights).where(~held)
    on_kept = estimate.lead.with_rows(kept)
    return held if held_data(on_kept).matches(fitted_data(on_kept)) else None
