"""What the commands on a saved model do."""

from pathlib import Path
from typing import Any

import click
import pandas as pd

import bayesmoe as bm
from bayesmoe.checks.comparable import fitted_data, held_data
from bayesmoe.cli.fitting import Options, held_out
from bayesmoe.cli.output import require_output, rounded, tell, write
from bayesmoe.data.reading import FileTable, read
from bayesmoe.data.writing import require_table_format
from bayesmoe.errors import DataError, ModelError
from bayesmoe.results.result import estimate_of
from bayesmoe.tariff.tariff import require_tariff_format
from bayesmoe.tree.record import Source

_COVER = ("deductible", "limit", "claim_deductible", "claim_limit")


def _number_or_column(flag: str | None) -> Any:
    try:
        return flag and float(flag)
    except ValueError:
        return flag


def _cover(flags: Options) -> Options:
    """Takes the terms of cover that are set out of the flags."""
    given = {name: flags.pop(name) for name in _COVER}
    return {name: _number_or_column(flag) for name, flag in given.items() if flag is not None}


def _response(flag: str | None, result: Any) -> Any:
    if flag is None or flag in result.model.outcome_columns:
        return flag
    if flag.count("*") == 1:
        return bm.Aggregate(*map(str.strip, flag.split("*")))
    return [name.strip() for name in flag.split("+")]


def _is_money(result: Any, response: Any) -> bool:
    from bayesmoe.forecast.targets import names_of, priced_targets, target_of

    target = (
        priced_targets(result.model)[0] if response is None else target_of(result.model, response)
    )
    return not set(names_of(target)) <= set(result.model.counts)


def _load(path: str) -> Any:
    """A model, with a word on its intervals."""
    result = bm.load(path)
    if isinstance(result, bm.Fit):
        tell("This model was fitted with --map, so its premiums have no interval.")
    elif not result.diagnostics().trust_premiums:
        tell(f"Warning: {' '.join(result.diagnostics().premium_problems)}")
    return result


def _beside(table: FileTable, more: pd.DataFrame, data: str, out: str | None) -> None:
    for name in more.columns.intersection(table.values.columns):
        raise DataError(f"{data} already has a column {name!r}. Rename it, so that it is not lost.")
    write(table.beside(more), out)


def _quotes(data: str, out: str | None, reading: Options) -> FileTable:
    table = read(data, **reading)
    if out:
        require_table_format(out, len(table.values))
    return table


def price(
    model: str, data: str, out: str | None, response: str | None, reading: Options, **flags: Any
) -> None:
    """`bayesmoe price`."""
    require_output(out, model, data)
    table, cover = _quotes(data, out, reading), _cover(flags)
    on_error = "skip" if flags.pop("skip_bad") else "raise"
    if Path(model).suffix.lower() in (".json", ".xlsx"):
        if (
            cover
            or response
            or flags["given"]
            or flags["exposure"]
            or flags["loading"]
            or flags["principle"] != "pure"
        ):
            raise ModelError(
                "A tariff gives the rate that it was made for. For other terms, price with the "
                "model."
            )
        premiums, money = pd.DataFrame(bm.Tariff.load(model).price(table.values, on_error)), True
    else:
        result = _load(model)
        flags["exposure"], target = (
            _number_or_column(flags["exposure"]),
            _response(response, result),
        )
        premiums = result.premium(table.values, target, on_error=on_error, **cover, **flags)
        money = _is_money(result, target)
    _beside(table, rounded(premiums, money), data, out)


def _bands(flags: tuple[str, ...]) -> dict[str, list[float]]:
    try:
        pairs = [flag.rsplit("=", 1) for flag in flags]
        return {name.strip(): [float(cut) for cut in cuts.split(",")] for name, cuts in pairs}
    except ValueError:
        raise ModelError(f"--bands is such as 'Age=25,35,65', not {' '.join(flags)!r}.") from None


def tariff(
    model: str, data: str, out: str, response: str | None, reading: Options, **flags: Any
) -> None:
    """`bayesmoe tariff`."""
    require_output(out, model, data)
    require_tariff_format(out)
    result, cover, flags["bands"] = _load(model), _cover(flags), _bands(flags["bands"])
    found = result.tariff(
        read(data, **reading).values, _response(response, result), **cover, **flags
    )
    found.save(out)
    tell(f"{found}\nSaved {out}")


def explain(
    model: str,
    data: str,
    policies: str | None,
    out: str | None,
    response: str | None,
    reading: Options,
    **flags: Any,
) -> None:
    """`bayesmoe explain`."""
    require_output(out, model, data, policies)
    result, table = bm.load(model), _quotes(data, out, reading)
    book, target = (
        read(policies, **reading).values if policies else table.values,
        _response(response, result),
    )
    found = result.explain(table.values, book, target, **_cover(flags))
    ends, factors = (
        rounded(found[["base", "premium"]], _is_money(result, target)),
        found.iloc[:, 1:-1],
    )
    _beside(
        table,
        pd.concat(
            [ends["base"], rounded(factors, False).add_suffix(" factor"), ends["premium"]], axis=1
        ),
        data,
        out,
    )


def report(
    model: str,
    data: str,
    out: str,
    claims: str | None,
    current: str | None,
    weights: str | None,
    reading: Options,
) -> None:
    """`bayesmoe report`."""
    require_output(out, model, data, claims)
    result, rows = bm.load(model), read(data, **reading).values
    estimate = estimate_of(result)
    source = estimate.first_leaf().record.source or Source(len(rows), 0.0, None)
    if not claims and source.claims:
        if not Path(claims := str(Path(data).with_name(source.claims))).is_file():
            raise DataError(
                f"The report needs the claims of {data}. Name their file with --claims."
            )
        tell(f"Reading the claims from {claims}")
    listed, holdout = read(claims, **reading).values if claims else None, None
    if source.holdout and source.rows == len(rows):
        held = held_out(len(rows), source.holdout)
        fitted = estimate.lead.on(estimate.lead.observed(rows, listed, weights).where(~held))
        if held_data(fitted).matches(fitted_data(fitted)):
            rows, holdout = rows[~held], rows[held]
    if source.holdout and holdout is None:
        tell(f"{data} is not the file that was fitted, so none of its rows count as held out.")
    result.report(out, rows, weights, claims=listed, holdout=holdout, current=current)
    tell(f"Saved {out}")


def compare(
    models: tuple[str, ...], data: str | None, weights: str | None, reading: Options
) -> None:
    """`bayesmoe compare`."""
    results = {path: bm.load(path) for path in models}
    if not all(isinstance(result, bm.Posterior) for result in results.values()):
        results = {
            path: result.map if isinstance(result, bm.Posterior) else result
            for path, result in results.items()
        }
    table = bm.compare(results, read(data, **reading).values if data else None, weights)
    click.echo(table.to_string(float_format="{:.2f}".format))
