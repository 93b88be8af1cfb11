"""The rows that a result was fitted to."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array
from bayesmoe.data.columns import as_frame, frequency_weights, warn_of_shares, weighted
from bayesmoe.data.rows import Rows
from bayesmoe.errors import DataError
from bayesmoe.likelihood.layout import Layout
from bayesmoe.likelihood.likelihood import Likelihood
from bayesmoe.likelihood.partitioned import Partitioned
from bayesmoe.schema.learning import learn_schema
from bayesmoe.schema.observations import with_claims_inferred, without_exposure
from bayesmoe.spec.description import Description


def _informative(
    model: Description, data: Any, weights: str | None
) -> tuple[pd.DataFrame, Array, dict[str, Any]]:
    """The rows that say anything, their weights, and what `Training` keeps of the others."""
    frame, values = weighted(as_frame(data), model.columns, weights)
    kept, idle = (
        np.flatnonzero(frequency_weights(as_frame(data), weights)),
        without_exposure(frame, model.responses),
    )
    others = {"idle": float(values @ idle), "kept": kept[~idle]}
    return (frame[~idle], values[~idle], others) if idle.any() else (frame, values, others)


@dataclass(frozen=True, eq=False)
class Training:
    """A private copy of the model's columns. For a Dask DataFrame, a sample and the `cluster`."""

    layout: Layout
    frame: pd.DataFrame
    rows: Rows
    cluster: Partitioned | None = None
    #: The weight of the rows left out because they have no exposure and no claim.
    idle: float = 0.0
    #: The positions of its rows among the caller's.
    kept: Array = None

    @classmethod
    def learn(cls, model: Description, data: Any, weights: str | None) -> "Training":
        """Checks the data, and learns the model's schema from it."""
        frame, values, others = _informative(model, data, weights)
        warn_of_shares(weights, values)
        model = with_claims_inferred(model, frame)
        schema, rows = learn_schema(model, frame, values)
        return cls(Layout(model, replace(schema, weights=weights)), frame, rows, **others)

    @classmethod
    def partitioned(cls, model: Description, data: Any, weights: str | None) -> "Training":
        """The same for a Dask DataFrame."""
        cluster = Partitioned(model, data, weights)
        return cls(cluster.layout, cluster.frame, cluster.sample, cluster)

    @classmethod
    def read(cls, layout: Layout, data: Any, weights: str | None) -> "Training":
        """Checks the data against a schema that is already learnt, by default with its weights."""
        model, schema = layout.model, layout.schema
        frame, values, others = _informative(
            model, data, weights or schema.weights_in(as_frame(data))
        )
        if not len(frame):
            raise DataError("The data has no rows.")
        return cls(layout, frame, schema.read(model, frame, model.responses, (), values), **others)

    @cached_property
    def merged(self) -> tuple[Rows, Array]:
        """The distinct rows, and where each row went."""
        return self.rows.merged()

    @cached_property
    def local(self) -> Likelihood:
        """The likelihood of the rows in memory."""
        return self.cluster.local if self.cluster else Likelihood(self.layout, self.merged[0])

    @property
    def likelihood(self) -> Any:
        """The likelihood of all the data."""
        return self.cluster or self.local

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def reweighted(self, weights: Array) -> "Training":
        """The distinct rows under new weights, with the same schema."""
        rows, group = self.merged
        first, kept = np.unique(group, return_index=True)[1], np.flatnonzero(weights > 0)
        return Training(self.layout, self.frame.iloc[first[kept]], rows.take(kept, weights[kept]))

    def expanded(self, most: int = 2_000_000) -> pd.DataFrame:
        """The frame with each row repeated by its weight; in proportion, past `most` rows."""
        weights = self.rows.weights
        if np.all(weights == 1):
            return self.frame
        total = weights.sum() if np.all(weights % 1 == 0) else max(weights.sum(), 10 * len(weights))
        counts = np.diff(np.rint(np.r_[0, weights.cumsum()] * min(total, most) / weights.sum()))
        return self.frame.iloc[np.repeat(np.arange(len(weights)), counts.astype(int))]
