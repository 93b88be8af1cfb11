"""The commands that ask saved models for figures: `price`, `tariff`, `explain` and `compare`."""

import click
import pandas as pd

import bayesmoe as bm
from bayesmoe.api.results.rating import Rating
from bayesmoe.cli.options import Flags, assignments, number_or_column
from bayesmoe.cli.tables import (
    read_quotes,
    read_rows,
    read_rows_if_named,
    require_output,
    rounded,
    tell,
    write_beside,
)
from bayesmoe.data.columns.dates import is_date
from bayesmoe.errors import ModelError
from bayesmoe.forecasts.targets import ResponseName, names_of, priced_targets, target_of
from bayesmoe.likelihood.description.model import Model
from bayesmoe.tariffs.tariff import require_tariff_format


def adjusted[R: Rating](
    result: R, flags: Flags, policies: pd.DataFrame, weights: str | None = None
) -> R:
    """The result with the columns of `--at` fixed, and those of `--average-out` averaged out."""
    if flags.at:
        result = result.at(assignments(flags.at, "--at Year=2027"))
    if flags.averaged:
        result = result.averaged(flags.averaged, policies, weights=weights)
    return result


def compare(flags: Flags) -> None:
    """Print the saved models, best first. If any has no draws, all are compared at their modes."""
    results = {path: bm.load(path) for path in flags.models}
    if any(isinstance(result, bm.Fit) for result in results.values()):
        results |= {path: own.map for path, own in results.items() if isinstance(own, bm.Posterior)}
    policies = read_rows_if_named(flags.data, flags)
    claims = read_rows_if_named(flags.claims, flags)
    table = bm.compare(results, policies, flags.weights, claims=claims)
    click.echo(table.to_string(float_format="{:.2f}".format))


def price(flags: Flags) -> None:
    """Write the quotes with the model's premiums."""
    require_output(flags, flags.model, flags.data, flags.policies)
    if flags.current or flags.cap is not None:
        raise ModelError("--current and --cap are for a tariff. Make one with `bayesmoe tariff`.")
    quotes = read_quotes(flags)
    policies = _book_for(quotes.values, flags)
    result = adjusted(_load_and_diagnose(flags.model), flags, policies)
    response = _response_of(flags.response, result.model)
    premiums = result.premium(
        quotes.values,
        response,
        principle=flags.principle,
        loading=flags.loading,
        given=flags.given,
        exposure=None if flags.exposure is None else number_or_column(flags.exposure),
        level=flags.level,
        interval=flags.interval,
        on_error=flags.on_error,
        extrapolate=flags.extrapolate,
        **flags.cover,
    )
    premiums = rounded(premiums, money=_is_money(response, result.model))
    write_beside(quotes, premiums, flags)


def tariff(flags: Flags) -> None:
    """Save the tariff that is closest to the model over a book of policies."""
    require_output(flags, flags.model, flags.data, flags.fixed)
    require_tariff_format(flags.out)
    policies = read_rows(flags.data, flags)
    result = adjusted(_load_and_diagnose(flags.model), flags, policies, flags.weights)
    bands = _bands_of(flags.bands)
    closest = result.tariff(
        policies,
        _response_of(flags.response, result.model),
        bands=bands,
        pairs=flags.pairs,
        fixed=bm.Tariff.load(flags.fixed) if flags.fixed else None,
        bounds=_bounds_of(flags.bounds),
        total=flags.total,
        interval=flags.interval,
        weights=flags.weights,
        **flags.cover,
    )
    closest.save(flags.out, table=flags.table, dialect=flags.dialect)
    tell(closest)
    if closest.limits:
        tell(closest.limits)
    tell(f"Saved {flags.out}")


def explain(flags: Flags) -> None:
    """Write the quotes with a base, a factor for each covariate, and their product, the premium."""
    require_output(flags, flags.model, flags.data, flags.policies)
    quotes = read_quotes(flags)
    policies = _book_for(quotes.values, flags)
    result = adjusted(bm.load(flags.model), flags, policies)
    response = _response_of(flags.response, result.model)
    explained = result.explain(
        quotes.values, policies, response, extrapolate=flags.extrapolate, **flags.cover
    )

    amounts = rounded(explained[["base", "premium"]], money=_is_money(response, result.model))
    factors = rounded(explained.iloc[:, 1:-1], money=False).add_suffix(" factor")
    columns = pd.concat([amounts["base"], factors, amounts["premium"]], axis=1)
    write_beside(quotes, columns, flags)


def _book_for(quotes: pd.DataFrame, flags: Flags) -> pd.DataFrame:
    """The file of policies if one is named, or else the quotes."""
    if flags.policies:
        return read_rows(flags.policies, flags)
    if flags.averaged:
        tell(f"No file of policies is named, so averages are over these {len(quotes):,} quotes.")
    return quotes


def _load_and_diagnose(path: str) -> bm.Fit | bm.Posterior:
    """A saved result. The user is told if its premiums have no intervals, or doubtful ones."""
    result = bm.load(path)
    if isinstance(result, bm.Fit):
        tell("This model was fitted with --map, so its premiums have no interval.")
    elif not result.diagnostics().trust_premiums:
        tell(f"Warning: {' '.join(result.diagnostics().premium_problems)}")
    return result


def _response_of(flag: str | None, model: Model) -> ResponseName:
    """What `--response` names: a column, a total `count*amount`, or a sum `a+b`."""
    if flag is None or flag in model.outcome_columns:
        return flag
    if flag.count("*") == 1:
        count, amount = flag.split("*")
        return bm.Aggregate(count.strip(), amount.strip())
    return [name.strip() for name in flag.split("+")]


def _is_money(response: ResponseName, model: Model) -> bool:
    """Whether the premiums of a response are sums of money, and not numbers of claims."""
    target = priced_targets(model)[0] if response is None else target_of(model, response)
    return any(name not in model.counts for name in names_of(target))


def _bounds_of(flags: tuple[str, ...]) -> dict[str, tuple[float | None, float | None]]:
    """Each table's least and greatest relativity, from flags like `Age=0.7,2.5` or `Age=,2.5`."""
    bounds = {}
    try:
        for flag in flags:
            name, ends = flag.rsplit("=", 1)
            least, most = (float(end) if end.strip() else None for end in ends.split(","))
            bounds[name.strip()] = least, most
    except ValueError:
        raise ModelError(f"--bounds is such as 'Age=0.7,2.5', not {' '.join(flags)!r}.") from None
    return bounds


def _bands_of(flags: tuple[str, ...]) -> dict[str, list[float | str]]:
    """Each column's cuts, from flags such as `Age=25,35,65`."""
    bands = {}
    try:
        for flag in flags:
            column, cuts = flag.rsplit("=", 1)
            bands[column.strip()] = [
                cut.strip() if is_date(cut.strip()) else float(cut) for cut in cuts.split(",")
            ]
    except ValueError:
        raise ModelError(f"--bands is such as 'Age=25,35,65', not {' '.join(flags)!r}.") from None
    return bands
