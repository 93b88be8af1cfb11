"""What the page says of one priced target."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.checks.goodness import POOLED_DRAWS, GoodnessOfFit
from bayesmoe.data.columns import column, has_column
from bayesmoe.data.experience import Experience
from bayesmoe.distributions.totals import Aggregate
from bayesmoe.errors import ModelError
from bayesmoe.forecast.cover import Cover
from bayesmoe.forecast.recorded import is_ground_up
from bayesmoe.forecast.summary import Summary
from bayesmoe.forecast.targets import names_of
from bayesmoe.plots.fit import mean_excess
from bayesmoe.plots.pricing import actual_expected, lift
from bayesmoe.pricing import layers
from bayesmoe.pricing.challenging import challenge
from bayesmoe.pricing.distilling import distil
from bayesmoe.pricing.lorenz import gini_of, ranks
from bayesmoe.pricing.policies import Policies
from bayesmoe.report.pieces import html, number, picture
from bayesmoe.spec.model import response_of
from bayesmoe.tariff.tariff import factors_of
from bayesmoe.tree.estimate import Estimate

_LISTED_ROWS = 200  # of a table of relativities; the workbook has them all


def _headline(book: Policies) -> dict[str, Any]:
    summary = Summary(book.estimate.draws.point, 0.95)
    totals = replace(book, weights=book.counts).totals()[:, None]
    rate = summary(totals / book.exposure.sum())[:, 0]
    return {
        "rate": number(rate[0]),
        "interval": [number(end) for end in rate[1:]],
        "total": number(float(totals.mean())),
        "infinite": float(np.isinf(totals).mean()),
        "unit": f"unit of {book.exposure_column}" if book.exposure_column else "row",
    }


def _check(book: Policies) -> dict[str, Any]:
    actual, expected = book.counts @ book.losses, book.counts @ book.premiums
    gini = gini_of(ranks(book.rates), book.counts * book.losses, book.exposure)
    return {
        "rows": number(float(book.weights.sum())),
        "gini": f"{gini:.3f}",
        "actual": number(actual),
        "expected": number(expected),
        "picture": picture(
            "Policies in order of their rate, in ten bands of equal exposure.", lift, book, 10
        ),
    }


def _challenge(book: Policies, current: Any) -> dict[str, Any]:
    found = challenge(book, current, 0.95, 0)
    tables = {
        "Scores": found.scores,
        "Who would pay more or less": found.movements,
        "Most mispriced today": found.segments,
    }
    shown = {
        title: own.assign(change=own["change"].map("{:+.1%}".format)) if "change" in own else own
        for title, own in tables.items()
    }
    return {
        "scale": found.scale,
        "picture": picture(
            "Double lift: the better premiums follow the actual losses.", found.plot
        ),
        "tables": {title: html(own) for title, own in shown.items()},
    }


def _factors(book: Policies, observed: Policies | None) -> dict[str, Any]:
    try:
        tariff = distil(book, {}, 5, 0.95)
    except ModelError as error:  # such as premiums of 0, which no relativities give
        return {"refused": str(error), "list": []}
    found = []
    for name, table in tariff.tables.items():
        sides, pictures = (
            factors_of(tariff)[name],
            [picture("Relativities, with all else held.", tariff.plot, name)],
        )
        if observed and len(sides) == 1:
            pictures.insert(0, picture("Actual against expected.", actual_expected, observed, name))
        titles = pd.MultiIndex.from_product([own.titles for own in sides], names=table.index.names)
        found.append(
            {
                "name": name,
                "pictures": pictures,
                "table": html(table.set_axis(titles), max_rows=_LISTED_ROWS),
            }
        )
    return {"base": number(tariff.base), "fidelity": f"{tariff.fidelity:.1%}", "list": found}


def _limits(amounts: Any) -> list[float]:
    """Round amounts from about the median loss to about the largest."""
    steps = np.outer(10.0 ** np.arange(-3, 15), [1, 2, 5]).ravel()
    wanted = np.geomspace(np.median(amounts), amounts.max(), 6)
    return np.unique(steps[np.abs(np.log(steps[:, None] / wanted)).argmin(0)]).tolist()


def _large_losses(book: Policies, result: Estimate, rows: Experience) -> dict[str, Any] | None:
    """`result` and `rows` are those that hold the amounts."""
    name = names_of(book.target)[-1]
    expert, amounts = (
        response_of(book.model, name).listed[0],
        pd.to_numeric(column(rows.frame, name)).to_numpy(float),
    )
    if expert.discrete or expert.signed or len(np.unique(amounts := amounts[amounts > 0])) < 30:
        return None
    limits = _limits(amounts)
    table = layers.factors(book, limits, (), 0.95).loc["limit"]
    return {
        "picture": picture(
            "The mean excess over each threshold.",
            mean_excess,
            GoodnessOfFit(result.draws.thinned(POOLED_DRAWS), Experience.of(rows.expanded()), name),
        ),
        "limits": html(table.rename(index=number).rename_axis("limit")),
        "largest": ", ".join(number(own) for own in np.sort(amounts)[:-6:-1]),
        "share": f"{np.sort(amounts)[-max(1, len(amounts) // 100) :].sum() / amounts.sum():.0%}",
    }


def section(
    book: Policies, holdout: Policies | None, current: Any, experience: Experience
) -> dict[str, Any]:
    """Everything on one target. If its mean may be infinite, it is capped at the largest loss."""
    model, headline, cap = book.model, _headline(book), None
    amounts = book.estimate.holder_of(names_of(book.target)[-1], experience)
    if infinite := headline["infinite"]:
        cap = float(pd.to_numeric(column(amounts[1].frame, names_of(book.target)[-1])).max())
        cover = book.cover.with_layer(0, cap, isinstance(book.target, Aggregate))
        book, holdout = replace(book, cover=cover), holdout and replace(holdout, cover=cover)
        headline = _headline(book)
    observed = book.observed() if is_ground_up(model, book.target) else None
    judged = holdout.observed() if holdout and observed else observed
    examples = book.frame.iloc[np.unique(np.linspace(0, len(book.frame) - 1, 8).astype(int))]
    inputs = [
        n for n in (*model.rating_factors, book.exposure_column or "") if has_column(examples, n)
    ]
    shown = pd.DataFrame({n: column(examples, n).array for n in inputs}, range(len(examples)))
    premiums = (
        book.forecast(book.draws, frame=examples).means().summary(0.95).reset_index(drop=True)
    )
    return {
        "title": book.title,
        "headline": headline | {"infinite": infinite, "cap": cap and number(cap)},
        "check": judged and _check(judged),
        "challenge": _challenge(replace(judged or book, cover=Cover(book.target)), current)
        if current is not None
        else None,
        "factors": _factors(book, observed),
        "large": _large_losses(book, *amounts),
        "examples": html(pd.concat([shown, premiums], axis=1), index=False),
    }
