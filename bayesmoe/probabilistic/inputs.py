"""The rows as the symbolic model's `pm.Data`, and its linear predictors on them."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from bayesmoe.arrays import Array, Tensor
from bayesmoe.data.columns import has, with_columns
from bayesmoe.data.rows import Observations, Rows
from bayesmoe.likelihood.layout import Layout
from bayesmoe.likelihood.predictor import Predictor
from bayesmoe.probabilistic.variables import LINKS, pymc_name
from bayesmoe.spec.response import Key, columns_of, label_of
from bayesmoe.terms.linear import Linear

#: Stands in for a value that is missing. No count has it, and no amount drawn at random.
FILLER = 0.5
#: What a row says of a value: nothing, at least, at most, between, or exactly.
NOTHING, AT_LEAST, AT_MOST, BETWEEN, EXACTLY = range(5)


def field_name(layout: Layout, key: Key, field: str) -> str:
    """The name of a response's exposure or the like: its column's, where it is just that."""
    response = layout.model.responses[key]
    column = field.removeprefix("column ") if " " in field else getattr(response, field, None)
    plain = column and field != "upper" and column not in layout.model.outcome_columns
    shared = sum(column in own.columns for own in layout.model.responses.values()) > 1
    plain = plain and not shared and column not in layout.model.rating_factors
    return pymc_name(str(column) if plain else f"{label_of(key)}.{field}")


def named_conditions(seen: Observations) -> dict[str, Array]:
    """A response's given columns, window, exposure and number of claims, for `field_name`."""
    options = {
        "from": seen.window_start,
        "to": seen.window_stop,
        "exposure": seen.exposure,
        "averaged": seen.averaged,
    }
    given = {f"column {name}": values for name, values in seen.given.items()}
    return given | {name: values for name, values in options.items() if values is not None}


def _covariate_name(layout: Layout, name: str) -> str:
    modelled = name in (*layout.model.outcome_columns, *layout.model.covariate_columns)
    return pymc_name(f"{name}.covariate" if modelled else name)


def _response_data(layout: Layout, key: Key, rows: Rows) -> dict[str, Array]:
    seen, names, label = rows.responses[key], columns_of(key), pymc_name(label_of(key))
    low = np.array(seen.values)
    high = low[0] if seen.upper is None else seen.upper
    if len(names) > 1:
        kinds, values = (
            2 ** np.arange(len(names)) @ ~np.isnan(low),
            np.nan_to_num(low.T, nan=FILLER),
        )
    else:
        kinds = np.where(low[0] == high, EXACTLY, np.isfinite(low[0]) + 2 * np.isfinite(high))
        values = np.where(np.isfinite(low[0]), low[0], np.where(np.isfinite(high), high, FILLER))
    data = {f"{label}.recorded": values, f"{label}.kind": kinds}
    if layout.model.responses[key].incomplete:
        data[f"{label}.upper"] = np.where(np.isfinite(high), high, values)
    for field, own in named_conditions(seen).items():
        unknown = {"from": -np.inf, "to": np.inf}.get(field, 1.0)
        data[field_name(layout, key, field)] = np.where(np.isnan(own), unknown, own)
    return data


def data_of(layout: Layout, rows: Rows) -> dict[str, Array]:
    """Everything that the model reads of some rows, by name. Rows are on the first axis."""
    data = {"row.weight": rows.weights}
    for p in [layout.gate] * (layout.classes > 1) + layout.predictors:
        if p.design.readers is None:
            data[pymc_name(f"{p.design.label}.matrix")] = p.design.raw(rows).T
        else:
            data |= {
                _covariate_name(layout, name): rows.covariates[name] for name in p.design.columns
            }
        data |= {pymc_name(own.term.label): own.term.cells(rows) for own in p.terms[1:]}
    for key in layout.model.responses:
        data |= _response_data(layout, key, rows)
    return data


def new_data(layout: Layout, frame: pd.DataFrame) -> dict[str, Any]:
    """See `Fit.pymc_data`."""
    model = layout.model
    blank: dict[Any, Any] = dict.fromkeys(model.outcome_columns, np.nan)
    for own in model.responses.values():
        blank |= {own.exposure: 1.0, own.censored: False, own.upper: np.nan}
    lacking = {name: value for name, value in blank.items() if name and not has(frame, name)}
    rows = layout.schema.read(model, with_columns(frame, lacking), model.responses)
    return {"new_data": data_of(layout, rows), "coords": {"row": range(len(rows))}}


class Inputs(dict[str, Tensor]):
    """The model's `pm.Data`, by name, with the `arrays` that they began as."""

    def __init__(self, layout: Layout, rows: Rows) -> None:
        self.layout, self.arrays = layout, data_of(layout, rows)
        model = pm.modelcontext(None)
        model.add_coord("row", range(len(rows)))
        for name, values in self.arrays.items():
            dims = ("row", f"{name}_column")[: values.ndim]
            self[name] = pm.Data(name, values, dims=dims, shape=(None, *values.shape[1:]))

    def _ordinary(self, design: Linear, coefficients: Tensor) -> Tensor:
        slopes = coefficients @ design.in_data_units(np.eye(design.size))
        if design.readers is None:
            return slopes @ self[pymc_name(f"{design.label}.matrix")].T
        total = slopes[:, design.intercept].sum(1, keepdims=True)
        for name in design.columns:
            own = {
                vars(r)["code"]: k
                for k, r in enumerate(design.readers)
                if getattr(r, "name", None) == name
            }
            values = self[_covariate_name(self.layout, name)]
            if name in design.levels:
                by_level = np.zeros((design.size, len(design.levels[name])))
                by_level[list(own.values()), list(own)] = 1.0
                total = total + (slopes @ by_level)[:, values]
            else:
                total = total + slopes[:, own[None], None] * values
        return total

    def value(self, p: Predictor, theta: Tensor, start: Array) -> Any:
        """A parameter, or the gate's logits, (classes, rows or 1)."""
        total = self._ordinary(p.design, p.unit * theta[p.index] + p.origin)
        for own in (own for own in p.terms[1:] if not own.dropped(start)):
            cells = self[pymc_name(own.term.label)]
            effect = (
                p.unit * own.term.symbolic_effects(theta[own.entries])[:, cells]
                if own.term.learnt
                else cells[None]
            )
            total = total + (effect if own.loading is None or own.common else own.loading @ effect)
        return LINKS[p.parameter.link][1](pt.specify_shape(total, (len(p.index), None)))
