"""What every result can do for a pricing committee."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.data.columns import as_frame, numbers
from bayesmoe.data.files import PathLike
from bayesmoe.errors import ModelError
from bayesmoe.pricing import layers
from bayesmoe.pricing.distilling import distil
from bayesmoe.pricing.explaining import explain
from bayesmoe.pricing.policies import Policies
from bayesmoe.tariff.tariff import Tariff


class Rating:
    """`policies` default to the fitted rows, and `response` to the one thing that a model prices.

    `terms` are `deductible`, `limit`, `claim_deductible` and `claim_limit`, as in `premium`.
    """

    def _joined(self, data: Any, claims: Any) -> Any:
        """The one table that holds the recorded losses."""
        if claims is not None:
            raise ModelError(
                "`claims` is for a FrequencySeverity result. This model reads one table."
            )
        return data

    def tariff(
        self,
        policies: Any = None,
        response: Any = None,
        *,
        bands: Mapping[str, Sequence[float]] | None = None,
        pairs: int = 5,
        interval: float = 0.95,
        weights: str | None = None,
        **terms: Any,
    ) -> Tariff:
        """The base rate and multiplicative tables that come closest to the log premiums.

        It is exact for a log-linear model whose numbers have up to 128 values each. Its total over
        the policies is the model's.

        Args:
            policies: Their exposure weighs the fit, and picks each table's base level.
            response: As in `predict`.
            bands: For any number, where its bands begin. By default, where its curve moves.
            pairs: The most two-way tables to keep.
            interval: The share of the draws between `lower` and `upper`.
            weights: A column of frequency weights.
            terms: The cover that is priced.
        """
        return distil(
            Policies.of(self, policies, response, weights, **terms),
            dict(bands or {}),
            pairs,
            interval,
        )

    def explain(
        self, quotes: Any, policies: Any = None, response: Any = None, **terms: Any
    ) -> pd.DataFrame:
        """Each quote's pure `premium`, as `base` times a column per covariate and exposure.

        `base` is the premium of a policy with the most usual value of everything among `policies`.
        Where covariates interact, each takes its Shapley share of the logarithm.
        """
        return explain(Policies.of(self, policies, response, **terms), as_frame(quotes))

    def layers(
        self,
        policies: Any = None,
        limits: Sequence[float] = (),
        deductibles: Sequence[float] = (),
        response: Any = None,
        *,
        interval: float = 0.95,
    ) -> pd.DataFrame:
        """Increased-limit factors and deductible credits, over up to 10,000 of the policies.

        A limit's factor is its cost over that of the lowest limit. A deductible's credit is the
        share of the cost that it removes. For a count times a size, both apply to each claim.
        """
        return layers.factors(Policies.of(self, policies, response), limits, deductibles, interval)

    def actual_by_layer(
        self,
        data: Any = None,
        edges: Sequence[float] = (),
        response: Any = None,
        *,
        claims: Any = None,
        interval: float = 0.95,
    ) -> pd.DataFrame:
        """Each layer's `actual` and `expected` cost, with the predictive interval of the actual.

        Layers lie between `edges`, from 0 to no limit. They are of each claim where the model was
        fitted to single claims, and otherwise of each row's loss.
        """
        book = Policies.of(self, self._joined(data, claims), response).observed()
        model = book.result.model
        if hasattr(self, "severity") and not model.size.averaged and book.target != (model.count,):
            tables = book.result._split(data, claims)
            amounts, weights = (
                numbers(tables.sizes, model.amount),
                book.result._weighted(tables.policies)[1][tables.owner],
            )
            if book.target == (model.amount,):
                return book.result.severity.actual_by_layer(tables.sizes, edges, interval=interval)
            kept = ~np.isnan(Policies.of(self, tables.policies, response).losses)[tables.owner]
            return layers.actual_by_layer(book, amounts[kept], weights[kept], edges, True, interval)
        return layers.actual_by_layer(book, book.losses, book.weights, edges, False, interval)

    def report(
        self,
        path: PathLike,
        data: Any = None,
        weights: str | None = None,
        *,
        claims: Any = None,
        holdout: Any = None,
        current: Any = None,
    ) -> None:
        """Write one self-contained HTML page for a pricing committee.

        Args:
            path: The file.
            data: The policies, by default the fitted ones.
            weights: Their column of weights.
            claims: For a `FrequencySeverity` result, the claims of `data` and of `holdout`.
            holdout: Policies that were not fitted, on which lift and the challenge are measured.
            current: The premiums in force, as in `challenge`.
        """
        from bayesmoe.report.page import write_report

        write_report(self, path, data, weights, claims, holdout, current)
