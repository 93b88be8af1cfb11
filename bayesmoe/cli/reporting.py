"""`bayesmoe report`."""

from pathlib import Path

import pandas as pd

import bayesmoe as bm
from bayesmoe.api.results.result import estimate_of
from bayesmoe.cli.fitting import held_out
from bayesmoe.cli.options import Flags
from bayesmoe.cli.premiums import adjusted
from bayesmoe.cli.tables import read_rows, require_output, tell
from bayesmoe.data.columns.checked import has_column
from bayesmoe.errors import DataError, ModelError
from bayesmoe.estimates.checks.comparable import fitted_data, held_data
from bayesmoe.estimates.nodes.estimate import Estimate
from bayesmoe.estimates.nodes.record import Source
from bayesmoe.numerics.arrays import Array


def report(flags: Flags) -> None:
    """Write the page on a saved model, with its lift on any policies that the fit held out."""
    require_output(flags.out, flags.force, flags.model, flags.data, flags.claims, flags.tariff)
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
            tariff = tariff or _tariff_of_all(result, policies, flags.weights)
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


def _tariff_of_all(
    result: bm.Fit | bm.Posterior, policies: pd.DataFrame, weights: str | None
) -> bm.Tariff | None:
    """What `bayesmoe tariff` writes for the whole file. If it would refuse, the report says why."""
    try:
        return result.tariff(policies, weights=weights)
    except ModelError:
        return None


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
    require_output(flags.out, flags.force, path)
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
