"""The rows that one mixture was fitted to."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayesmoe.data.claims.experience import Experience
from bayesmoe.data.columns.checked import UserTable, column_label, has_column, require_columns
from bayesmoe.data.columns.covariates import Quantity
from bayesmoe.data.columns.rows import Rows
from bayesmoe.errors import DataError
from bayesmoe.likelihood.description.description import Description
from bayesmoe.likelihood.description.model import Model
from bayesmoe.likelihood.evaluation.likelihood import DataLikelihood, Likelihood
from bayesmoe.likelihood.evaluation.partitioned import Partitioned
from bayesmoe.likelihood.parameters.layout import Layout
from bayesmoe.likelihood.schema.learning import learn_schema
from bayesmoe.likelihood.schema.observations import with_claims_inferred, without_exposure
from bayesmoe.numerics.arrays import Array


def informative(model: Model, experience: Experience) -> Experience:
    """The rows that say anything: those with a weight, and with an exposure or a claim."""
    weighted = experience.where(experience.weights > 0)
    return weighted.where(~without_exposure(weighted.frame, model.responses))


def kept_rows(model: Description, experience: Experience) -> Experience:
    """A private copy of the informative rows, in those of the model's columns that they have."""
    frame = experience.frame
    names = [*model.columns, *filter(None, [experience.weight_column])]
    headers = [column_label(frame, name) for name in names]
    copied = frame.loc[:, frame.columns.isin(headers)].copy()
    return informative(model, replace(experience, frame=copied, book=None))


@dataclass(frozen=True, eq=False)
class Training:
    """Rows as one mixture's likelihood reads them.

    Attributes:
        experience: A private copy of the informative rows, in the model's columns.
        rows: The same rows, checked and encoded.
        cluster: For a Dask DataFrame, its likelihood. The other two then hold a sample.
        idle: The weight of the rows left out because they have no exposure and no claim.
    """

    layout: Layout
    experience: Experience
    rows: Rows
    cluster: Partitioned | None = None
    idle: float = 0.0

    @classmethod
    def learn(cls, model: Description, experience: Experience) -> "Training":
        """Checks the rows, and learns the model's schema from them."""
        require_columns(experience.frame, model.columns)
        kept = kept_rows(model, experience)
        model = with_claims_inferred(model, kept.frame)
        schema, rows = learn_schema(model, kept.frame, kept.weights)
        book = experience.book
        for name, quantity in schema.quantities.items():
            # A quote is like a policy, and few policies had a claim.
            if book is not None and has_column(book, name) and not quantity.horizon:
                of_policies = Quantity.learn(book, name)
                schema.quantities[name] = quantity.including([of_policies.low, of_policies.high])
        schema = replace(schema, weights=kept.weight_column, policyholder=kept.policyholder_column)
        return cls.of_kept(Layout(model, schema), experience, kept, rows)

    @classmethod
    def read(cls, layout: Layout, experience: Experience) -> "Training":
        """Checks the rows against a schema that is already learnt."""
        model = layout.model
        require_columns(experience.frame, model.columns)
        kept = kept_rows(model, experience)
        if not len(kept):
            raise DataError("The data has no rows.")
        rows = layout.schema.read(model, kept.frame, model.responses, (), kept.weights)
        return cls.of_kept(layout, experience, kept, rows)

    @classmethod
    def of_kept(cls, layout: Layout, given: Experience, kept: Experience, rows: Rows) -> "Training":
        """From the rows that were `kept` of those `given`, and their encoded `rows`."""
        left_out = float(given.weights.sum() - kept.weights.sum())
        dropped_any = len(kept) < np.count_nonzero(given.weights)
        rows = replace(rows, policyholder=kept.policyholder)
        return cls(layout, kept, rows, idle=left_out if dropped_any else 0.0)

    @classmethod
    def partitioned(cls, model: Description, data: UserTable, weights: str | None) -> "Training":
        """As `learn`, for a Dask DataFrame and its column of weights."""
        cluster = Partitioned(model, data, weights)
        sample = Experience(cluster.frame, cluster.sample.weights, weights)
        return cls(cluster.layout, sample, cluster.sample, cluster)

    def __getstate__(self) -> dict[str, object]:
        """Leaves the cached tables behind."""
        return {field.name: vars(self)[field.name] for field in fields(self)}

    @property
    def frame(self) -> pd.DataFrame:
        return self.experience.frame

    @cached_property
    def _merged(self) -> tuple[Rows, Array]:
        return self.rows.merged()

    @property
    def distinct(self) -> Rows:
        """The distinct rows, with their total weights."""
        return self._merged[0]

    @property
    def group(self) -> Array:
        """Each row's position among the `distinct` ones."""
        return self._merged[1]

    @cached_property
    def local(self) -> Likelihood:
        """The likelihood of the rows in memory."""
        return self.cluster.local if self.cluster else Likelihood(self.layout, self.distinct)

    @property
    def likelihood(self) -> DataLikelihood:
        """The likelihood of all the data."""
        return self.cluster or self.local

    def of_distinct(self, positions: Array, weights: Array) -> "Training":
        """Some of the `distinct` rows under new weights, with the same schema."""
        first = np.unique(self.group, return_index=True)[1]
        experience = Experience(self.frame.iloc[first[positions]], weights)
        return Training(self.layout, experience, self.distinct.take(positions, weights))

    def discounted(self, discounts: Array) -> "Training":
        """The same rows, with their weights multiplied by these quasi-likelihood weights."""
        return replace(self, rows=replace(self.rows, weights=self.rows.weights * discounts))

    def reweighted(self, weights: Array) -> "Training":
        """The rows under new weights, one for each, with the same schema.

        Equal rows are merged, unless they must keep their policyholders.
        """
        totals = np.bincount(self.group, weights, len(self.distinct))
        kept = np.flatnonzero(totals > 0)
        if not len(kept):
            responses = ", ".join(self.layout.model.outcome_columns)
            raise DataError(f"{responses} has so few rows that a resample or a fold has none.")
        if self.layout.has_learnt_terms and self.rows.policyholder is not None:
            kept = np.flatnonzero(weights > 0)
            experience = self.experience.reweighted(weights).take(kept)
            return Training(self.layout, experience, self.rows.take(kept, weights[kept]))
        return self.of_distinct(kept, totals[kept])
