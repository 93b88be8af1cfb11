"""One HTML page for a reviewer."""

import base64
import io
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayesmoe.data.columns import column, is_text
from bayesmoe.data.files import PathLike, atomically, require_writable
from bayesmoe.data.formulas import parse
from bayesmoe.experts import Categorical
from bayesmoe.forecast.ensemble import key_of
from bayesmoe.progress import progress
from bayesmoe.results import tables
from bayesmoe.results.training import Training

_LIBRARIES = ("bayesmoe", "pymc", "pytensor", "nutpie", "numpy", "pandas", "formulaic")
_MOST_EFFECTS = 12


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def _html(table: pd.DataFrame, **options: Any) -> str:
    return table.to_html(float_format=_number, na_rep="", border=0, escape=True, **options)


def _picture(
    caption: str, draw: Callable[..., Any], *arguments: Any, **options: Any
) -> dict[str, str]:
    figure, buffer = Figure(figsize=(5.6, 3.6), layout="constrained"), io.BytesIO()
    draw(*arguments, ax=figure.subplots(), **options)
    figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    return {"caption": caption, "png": base64.b64encode(buffer.getvalue()).decode()}


def _data_summary(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    rows = {}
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


def _response(result: Any, frame: pd.DataFrame, name: str, covariates: list[str]) -> dict[str, Any]:
    response = result.model.responses[key_of(result.model, name)]
    plot, discrete = result.plot, response.listed[0].discrete
    fit = [
        _picture(
            "Fitted against observed.", plot.rootogram if discrete else plot.density, frame, name
        ),
        _picture("Residuals follow the line if the model is right.", plot.qq, frame, name),
    ]
    if not response.incomplete:
        fit.append(
            _picture("Rows in order of their premium, in ten bands.", plot.lift, frame, name)
        )
    caption = "The mean of {} as {} varies and all else is held."
    effects = [
        _picture(caption.format(name, c), plot.effect, c, frame, response=name) for c in covariates
    ]
    rows = frame.iloc[np.unique(np.linspace(0, len(frame) - 1, 8).astype(int))]
    inputs = [c for c in result.model.columns if c not in result.model.outcome_columns]
    shown = pd.DataFrame({c: column(rows, c).array for c in inputs}, range(len(rows)))
    premiums = result.premium(rows, name).reset_index(drop=True)
    return {
        "name": name,
        "fit": fit,
        "counts": _html(result.count_table(frame, name)) if discrete else None,
        "effects": effects,
        "premiums": _html(pd.concat([shown, premiums], axis=1), index=False),
    }


def write_report(result: Any, path: PathLike, training: Training) -> None:
    """See `Fit.report`."""
    require_writable(path)
    model, frame, fit = result.model, training.expanded(), getattr(result, "map", result)
    covariates = [name for formula in model.formulas for name in parse(formula).columns]
    covariates = list(dict.fromkeys(covariates + model.covariate_columns))[:_MOST_EFFECTS]
    names = [
        n
        for n in model.outcome_columns
        if not isinstance(model.responses[key_of(model, n)].listed[0], Categorical)
    ]
    with progress("Writing the report"):
        probabilities = fit.class_probabilities(training.frame, model.outcomes).to_numpy()
        profiles = tables.class_profiles(
            model, training.frame, training.rows.weights, probabilities
        )
        profiles = profiles["estimate"].unstack("class", sort=False).rename_axis([None, None])
        page = jinja2.Environment(
            loader=jinja2.PackageLoader("bayesmoe.results", "."), autoescape=True
        )
        html = page.get_template("report.html").render(
            title=", ".join(model.outcome_columns),
            model=repr(model),
            fit=fit,
            scored=fit._record.census is not None,
            diagnostics=result.diagnostics() if result is not fit else None,
            draws=len(result._ensemble),
            rows=training.rows.weights.sum(),
            data=_html(_data_summary(frame, model.columns)),
            classes=_html(profiles),
            parameters=_html(result.summary()),
            responses=[_response(result, frame, name, covariates) for name in names],
            versions=", ".join(f"{name} {version(name)}" for name in _LIBRARIES),
            seeds={"fit": fit._record.seed}
            | ({"draws": result._seed} if result is not fit else {}),
        )
    with atomically(path) as partial:
        partial.write_text(html, encoding="utf-8")
