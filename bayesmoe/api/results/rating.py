"""What every result can do for a pricing committee."""

from collections.abc import Mapping, Sequence
from typing import Self

import pandas as pd

from bayesmoe.api.results.result import Result, estimate_of
from bayesmoe.data.columns.checked import UserTable, as_frame
from bayesmoe.data.files.atomic import PathLike
from bayesmoe.forecasts.cover import Amount
from bayesmoe.forecasts.targets import ResponseName
from bayesmoe.ratemaking.pricing import adjusting, layers
from bayesmoe.ratemaking.pricing.challenging import Current, CurrentPremiums
from bayesmoe.ratemaking.pricing.distilling import tariff_of
from bayesmoe.ratemaking.pricing.explaining import explain
from bayesmoe.ratemaking.pricing.limits import Bounds, Fixed, Limits
from bayesmoe.ratemaking.pricing.policies import Policies
from bayesmoe.ratemaking.pricing.structure import ChosenBands
from bayesmoe.tariffs.tariff import Tariff


def as_current(current: Result | CurrentPremiums) -> Current:
    """The premiums in force as `pricing` takes them, which is a result's estimate."""
    return estimate_of(current) if isinstance(current, Result) else current


class Rating(Result):
    """`policies` default to the fitted rows, and `response` to the one thing that a model prices.

    `terms` are `deductible`, `limit`, `claim_deductible` and `claim_limit`, as in `premium`.
    """

    def at(self, values: Mapping[str, object]) -> Self:
        """The result with these columns fixed, as in `at({"Year": 2027})`. It no longer reads them.

        What describes the fit itself, such as `summary`, `loo` and `residuals`, is as before.
        """
        return self._result_of(adjusting.at(self._estimate, values))

    def averaged(
        self,
        columns: str | Sequence[str],
        policies: UserTable | None = None,
        *,
        weights: str | None = None,
    ) -> Self:
        """The result that no longer reads these columns, so that no price depends on them.

        Each row's loss is the mixture over their joint distribution in `policies`, by exposure.
        That distribution is the same for every row, whatever its other columns hold.
        """
        rows = self._estimate.user_rows(policies, weights)
        return self._result_of(adjusting.averaged(self._estimate, columns, rows))

    def tariff(
        self,
        policies: UserTable | None = None,
        response: ResponseName = None,
        *,
        bands: ChosenBands | None = None,
        pairs: int | None = None,
        fixed: Fixed | None = None,
        bounds: Bounds | None = None,
        total: float | None = None,
        interval: float = 0.95,
        weights: str | None = None,
        **terms: Amount | None,
    ) -> Tariff:
        """The premiums as a base rate and multiplicative tables.

        A fit of a log-linear model gives tables that equal it. Any other tables are fitted so that
        each row's total over the policies is the model's, and `errors` says how far off they are.
        Several perils get a tariff each, in `parts`. A limit on a table then holds in every one,
        unless it stands under a peril's name, as in `{"Theft": {"Age": (0.7, 2.5)}}`.

        Args:
            policies: Their exposure weighs the fit, and picks each table's base level.
            response: As in `predict`.
            bands: For any column of numbers or dates, where its bands begin.
            pairs: The most two-way tables. By default five, or all of a log-linear model's.
            fixed: Relativities to keep, as `{"Zone": {"B": 1.1}}`; or a tariff, to keep its edits.
            bounds: The least and the greatest relativity of a table, as `{"Age": (0.7, 2.5)}`.
            total: What the tariff must bring in over the policies. By default, the model's total.
            interval: The share of the draws between `lower` and `upper`.
            weights: A column of frequency weights.
            terms: The cover that is priced. A deductible or limit that is a column gets a table.
        """
        rows = self._estimate.user_rows(policies, weights)
        book = Policies.of(self._estimate, rows, response, terms)
        return tariff_of(book, dict(bands or {}), pairs, interval, Limits(fixed, bounds, total))

    def explain(
        self,
        quotes: UserTable,
        policies: UserTable | None = None,
        response: ResponseName = None,
        *,
        weights: str | None = None,
        extrapolate: bool = False,
        **terms: Amount | None,
    ) -> pd.DataFrame:
        """Each quote's pure `premium`, as `base` times a column per covariate and exposure.

        `base` is the premium of a policy with the most usual value of everything among `policies`.
        Where covariates interact, each takes its Shapley share of the logarithm.
        """
        rows = self._estimate.user_rows(policies, weights)
        book = Policies.of(self._estimate, rows, response, terms)
        return explain(book, as_frame(quotes), extrapolate)

    def layers(
        self,
        policies: UserTable | None = None,
        limits: Sequence[float] = (),
        deductibles: Sequence[float] = (),
        response: ResponseName = None,
        *,
        interval: float = 0.95,
    ) -> pd.DataFrame:
        """Increased-limit factors and deductible credits for a book of policies.

        A limit's factor is its cost over that of the lowest limit. A deductible's credit is the
        share of the cost that it removes. For a count times a size, both apply to each claim.
        """
        book = Policies.of(self._estimate, self._estimate.user_rows(policies), response)
        return layers.limit_factors(book, limits, deductibles, interval)

    def actual_by_layer(
        self,
        data: UserTable | None = None,
        edges: Sequence[float] = (),
        response: ResponseName = None,
        *,
        claims: UserTable | None = None,
        interval: float = 0.95,
    ) -> pd.DataFrame:
        """Each layer's `actual` and `expected` cost, with the predictive interval of the actual.

        Layers lie between `edges`, from 0 to no limit. They are of each claim where the model was
        fitted to single claims, and otherwise of each row's loss.
        """
        experience = self._estimate.split_rows(data, claims)
        return layers.actual_by_layer(self._estimate, experience, response, edges, interval)

    def report(
        self,
        path: PathLike,
        data: UserTable | None = None,
        weights: str | None = None,
        *,
        claims: UserTable | None = None,
        holdout: UserTable | None = None,
        current: Result | CurrentPremiums | None = None,
        tariff: Tariff | None = None,
        cap: float | None = None,
    ) -> None:
        """Write one self-contained HTML page for a pricing committee.

        Args:
            path: The file.
            data: The policies, by default the fitted ones.
            weights: Their column of weights.
            claims: For a `FrequencySeverity` result, the claims of `data` and of `holdout`.
            holdout: Policies that were not fitted, on which lift and the challenge are measured.
            current: The premiums in force, as in `challenge`.
            tariff: The one to show and to set against `current`. By default, `tariff(data)`.
            cap: The greatest change from the column `current`. The page gives the premium forgone.
        """
        from bayesmoe.ratemaking.report.page import write_report  # which imports matplotlib
        from bayesmoe.ratemaking.report.sections import Request

        in_force = None if current is None else as_current(current)
        request = Request(in_force, tariff, cap)
        write_report(self._estimate, path, data, weights, claims, holdout, request)
