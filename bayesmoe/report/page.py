"""Putting the page together: what a committee asks first, and the sampler's detail last."""

import warnings
from importlib.metadata import version
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from bayesmoe.data.columns import as_frame, column, has, is_text
from bayesmoe.data.files import PathLike, atomically, require_writable
from bayesmoe.distributions.totals import Aggregate
from bayesmoe.errors import DataWarning, ModelError
from bayesmoe.forecast.targets import priced_targets, response_of
from bayesmoe.pricing.policies import Policies
from bayesmoe.progress import progress
from bayesmoe.report.pieces import html, number, picture
from bayesmoe.report.sections import section

_LIBRARIES = ("bayesmoe", "pymc", "pytensor", "nutpie", "numpy", "pandas", "formulaic")
_CHECKED_ROWS = 100_000  # for the plots of fit, which show nothing more past that


def _data_summary(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    rows: dict[str, dict[str, Any]] = {}
    for name in names:
        values = column(frame, name)
        if is_text(values):
            counts = values.value_counts(normalize=True)
            top = ", ".join(f"{level} ({share:.0%})" for level, share in counts.head(3).items())
            rows[name] = {"missing": values.isna().sum(), "levels": f"{values.nunique()}: {top}"}
        else:
            x = values.astype(float)
            stats = {"mean": x.mean(), "least": x.min(), "median": x.median(), "most": x.max()}
            rows[name] = stats | {"share of zeros": (x == 0).mean(), "missing": x.isna().sum()}
    return pd.DataFrame.from_dict(rows, orient="index").reindex(names)


def _goodness(result: Any, rows: pd.DataFrame, name: str) -> dict[str, Any]:
    plot, discrete = result.plot, response_of(result.model, name).listed[0].discrete
    some = rows.iloc[:: len(rows) // _CHECKED_ROWS + 1]
    pictures = [
        picture(
            "Fitted against observed.", plot.rootogram if discrete else plot.density, some, name
        ),
        picture("Residuals follow the line if the model is right.", plot.qq, some, name),
    ]
    return {
        "name": name,
        "pictures": pictures,
        "counts": html(result.count_table(rows, name)) if discrete else None,
    }


def _detail(result: Any, rows: pd.DataFrame, weights: str | None) -> dict[str, Any]:
    fit, training = getattr(result, "map", result), result._trained(rows, weights)
    profiles = (
        fit._class_profiles(training)["estimate"]
        .unstack("class", sort=False)
        .rename_axis([None, None])
    )
    return {
        "name": ", ".join(result.model.outcome_columns),
        "fit": fit,
        "model": repr(result.model),
        "scored": fit._record.census is not None,
        "goodness": [
            _goodness(result, training.expanded(), name) for name in result.model.priced_columns
        ],
        "terms": html(fit.terms(rows, weights)) if result.model.rating_factors else None,
        "classes": html(profiles, max_rows=300) if result.model.classes > 1 else None,
        "parameters": html(result.summary(), max_rows=1000),
        "diagnostics": None if result is fit else result.diagnostics(),
        "seeds": {"fit": fit._record.seed} | ({} if result is fit else {"draws": result._seed}),
    }


def _tables(
    result: Any, data: Any, claims: Any, holdout: Any, weights: str | None
) -> tuple[Any, Any, list[tuple[Any, pd.DataFrame]]]:
    """The policies, the held-out ones, and each part of the result with its own rows."""
    if not hasattr(result, "severity"):
        frame = result._trained().frame if data is None else as_frame(result._joined(data, claims))
        return frame, holdout, [(result, frame)]
    if claims is not None and holdout is not None:
        if data is None:
            tables, holdout = result._split(None, None), result.join(holdout, claims)
        else:
            both = result._split(pd.concat([as_frame(data), as_frame(holdout)]), claims, weights)
            fitted = np.arange(len(both.policies)) < len(data)
            tables, holdout = both.of(fitted), both.policies[~fitted]
    else:
        tables = result._split(data, claims, weights)
    return (
        tables.policies,
        holdout,
        [(result.frequency, result._counted(tables)), (result.severity, tables.sizes)],
    )


def write_report(
    result: Any,
    path: PathLike,
    data: Any,
    weights: str | None,
    claims: Any,
    holdout: Any,
    current: Any,
) -> None:
    """See `Fit.report`."""
    require_writable(path)
    (frame, holdout, parts), model = _tables(result, data, claims, holdout, weights), result.model
    targets, posterior = priced_targets(model), not result._ensemble.point
    if current is not None and len(targets) != 1:
        raise ModelError(
            "This model prices several responses. Set one against `current` with "
            "bayesmoe.challenge."
        )
    sections = []
    with progress("Writing the report"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "This measure is infinite")  # the page says so
        for target in targets:
            response = target if isinstance(target, Aggregate) else list(target)
            book = Policies.of(result, frame, response, weights)
            held = None if holdout is None else Policies.of(result, holdout, response, weights)
            sections.append(section(book, held, current, parts[-1]))
        warnings.simplefilter("ignore", DataWarning)
        details = [_detail(part, rows, weights) for part, rows in parts]
    pages = jinja2.Environment(loader=jinja2.PackageLoader("bayesmoe.report", "."), autoescape=True)
    page = pages.get_template("page.html").render(
        title=", ".join(own["title"] for own in sections) or ", ".join(model.outcome_columns),
        rows=number(float(result._weighted(frame, weights)[1].sum())),
        diagnostics=result.diagnostics() if posterior else None,
        draws=len(result._ensemble),
        given=any(own["fit"].method == "given" for own in details),
        converged=all(own["fit"].converged for own in details),
        notes=getattr(result, "notes", ()),
        held_out=holdout is not None,
        sections=sections,
        details=details,
        data=html(_data_summary(frame, [name for name in model.columns if has(frame, name)])),
        versions=", ".join(f"{name} {version(name)}" for name in _LIBRARIES),
    )
    with atomically(path) as partial:
        partial.write_text(page, encoding="utf-8")
