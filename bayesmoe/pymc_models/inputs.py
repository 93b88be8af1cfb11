"""The rows as the symbolic model's `pm.Data`."""

from typing import TypedDict

import numpy as np
import pandas as pd
import pymc as pm

from bayesmoe.data.columns.checked import has_column, with_columns
from bayesmoe.data.columns.rows import Observations, Rows
from bayesmoe.likelihood.parameters.layout import Layout
from bayesmoe.numerics.arrays import Array, Tensor
from bayesmoe.pymc_models.names import PartNames, ResponseNames, predictors_on_rows

#: Stands in for a value that is missing. No count has it, and no amount drawn at random.
FILLER = 0.5
#: A row's kind: what it says of a value. The kind of a joint response is a bit for each column
#: that has a value, the first column's lowest.
NOTHING, AT_LEAST, AT_MOST, BETWEEN, EXACTLY = range(5)


class NewData(TypedDict):
    """The arguments of `pm.set_data`."""

    new_data: dict[str, Array]
    coords: dict[str, range]


def interval_kinds(has_low: Array, has_high: Array) -> Array:
    """Each interval's kind, from which of its ends are finite. It takes tensors too."""
    return AT_LEAST * has_low + AT_MOST * has_high


def _value_data(names: ResponseNames, observations: Observations) -> dict[str, Array]:
    """A response's values: (rows, columns) if joint. Of an interval, a finite end is recorded."""
    if len(observations.values) > 1:
        values = np.column_stack(observations.values)
        bits = 2 ** np.arange(values.shape[1])
        patterns = ~np.isnan(values) @ bits
        return {names.recorded: np.nan_to_num(values, nan=FILLER), names.kind: patterns}

    (low,) = observations.values
    high = low if observations.upper is None else observations.upper
    has_low = np.isfinite(low)
    has_high = np.isfinite(high)
    recorded = np.select([has_low, has_high], [low, high], FILLER)
    kinds = np.where(low == high, EXACTLY, interval_kinds(has_low, has_high))
    data = {names.recorded: recorded, names.kind: kinds}
    if names.upper is not None:
        data[names.upper] = np.where(has_high, high, recorded)
    return data


def _condition_data(names: ResponseNames, observations: Observations) -> dict[str, Array]:
    """A response's given columns, window, exposure and number of claims.

    `pm.Data` takes no NaN, so one that is not known gets the value that changes nothing.
    """
    conditions = [
        *((names.given[column], values, 1.0) for column, values in observations.given.items()),
        (names.window_start, observations.window_start, -np.inf),
        (names.window_stop, observations.window_stop, np.inf),
        (names.exposure, observations.exposure, 1.0),
        (names.averaged, observations.averaged, 1.0),
    ]
    return {
        name: np.where(np.isnan(values), neutral, values)
        for name, values, neutral in conditions
        if name is not None and values is not None
    }


def data_of(names: PartNames, rows: Rows) -> dict[str, Array]:
    """Everything that a part reads of some rows, by name. Rows are on the first axis."""
    data = {names.weight: rows.weights}
    for column, name in names.covariates.items():
        data[name] = rows.covariates[column]
    for predictor in predictors_on_rows(names.layout):
        design = predictor.design
        if design.label in names.matrices:
            data[names.matrices[design.label]] = design.raw(rows).T
        for placed in predictor.terms[1:]:
            data[names.cells[placed.term.label]] = placed.term.cells(rows)
    for key, response_names in names.responses.items():
        data |= _value_data(response_names, rows.responses[key])
        data |= _condition_data(response_names, rows.responses[key])
    return data


def new_data(layout: Layout, frame: pd.DataFrame, prefix: str = "") -> NewData:
    """New rows for the symbolic part with this prefix, as the arguments of `pm.set_data`.

    Responses are optional, and an exposure defaults to 1.
    """
    model = layout.model
    defaults: dict[str | None, float] = dict.fromkeys(model.outcome_columns, np.nan)
    for response in model.responses.values():
        defaults |= {response.exposure: 1.0, response.censored: False, response.upper: np.nan}
    lacking = {
        name: value for name, value in defaults.items() if name and not has_column(frame, name)
    }
    rows = layout.schema.read(model, with_columns(frame, lacking), model.responses)
    names = PartNames(layout, prefix)
    return {"new_data": data_of(names, rows), "coords": {names.row_dimension: range(len(rows))}}


class Inputs:
    """Adds a part's rows to the current model: its `arrays`, as the `pm.Data` in `tensors`."""

    def __init__(self, names: PartNames, rows: Rows) -> None:
        self.names = names
        self.arrays = data_of(names, rows)
        self.tensors: dict[str, Tensor] = {}
        pm.modelcontext(None).add_coord(names.row_dimension, range(len(rows)))
        for name, values in self.arrays.items():
            shape = (None, *values.shape[1:])  # new data may have any number of rows
            self.tensors[name] = pm.Data(name, values, dims=names.dimensions_of(name), shape=shape)

    def optional(self, name: str | None, default: Tensor = None) -> Tensor:
        """The `pm.Data` of an option that a response may lack, or else the default."""
        return default if name is None else self.tensors[name]
