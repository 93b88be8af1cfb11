"""The results of a `FrequencySeverity` model."""

from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.arrays import Array
from bayesmoe.data.columns import as_frame, frequency_weights, has, numbers, with_columns
from bayesmoe.data.rows import Rows
from bayesmoe.errors import DataError, ModelError
from bayesmoe.forecast import simulation
from bayesmoe.forecast.ensemble import Ensemble
from bayesmoe.forecast.members import Paired
from bayesmoe.forecast.targets import target_of
from bayesmoe.inference.diagnostics import Diagnostics
from bayesmoe.results import loo
from bayesmoe.results.forecaster import Forecaster
from bayesmoe.results.reported import as_reported, log_factors
from bayesmoe.results.training import Training
from bayesmoe.schema.observations import window
from bayesmoe.seeds import stream
from bayesmoe.spec import text
from bayesmoe.spec.pair import Tables


@dataclass(frozen=True, eq=False, repr=False)
class _Both(Forecaster):
    """Forecasts default to the period's total.

    Where a method reads recorded losses from `data`, pass the policies and their `claims`, or the
    one table that `join` makes of them.

    Attributes:
        frequency, severity: The ordinary results of the two parts.
        notes: The mismatches between the tables, and how each was settled.
    """

    _pair: Any
    frequency: Any
    severity: Any
    notes: tuple[str, ...] = ()
    _tables: Tables | None = None
    #: For each draw, the log of a factor on the number of claims.
    _factors: Array = 0.0

    @cached_property
    def _ensemble(self) -> Ensemble:  # type: ignore[override]
        parts = [own._ensemble for own in (self.frequency, self.severity)]
        (counts,), (sizes,) = (own.members for own in parts)
        theta = np.column_stack(
            [counts.theta, sizes.theta, self._factors + np.zeros(len(parts[0]))]
        )
        return replace(parts[0], members=(Paired(counts.layout, theta, sizes.layout, self._pair),))

    def _split(self, data: Any, claims: Any, weights: str | None = None) -> Tables:
        if data is not None:
            return self._pair.tables(data, claims, self._weights_in(as_frame(data), weights))
        if self._tables is None:
            raise DataError(
                "This result holds no observed rows, so pass them as `data`, with their `claims`."
            )
        return self._tables

    def _joined(self, data: Any, claims: Any) -> Any:
        return data if claims is None else self._split(data, claims).policies

    def join(self, policies: Any, claims: Any) -> pd.DataFrame:
        """The policies with their count and amount, matched as in the fit."""
        return self._joined(policies, claims)

    def _trained(self, data: Any = None, weights: str | None = None) -> Training:
        frame = self._split(None, None).policies if data is None else as_frame(data)
        rows = Rows(frequency_weights(frame, self._weights_in(frame, weights)))
        return Training(self._ensemble.members[0].layout, frame, rows)

    def _counted(self, tables: Tables) -> pd.DataFrame:
        """The rows of the frequency."""
        return as_reported(
            self._pair.frequency, getattr(self.severity, "map", self.severity), tables.policies
        )[1]

    def _part(self, data: Any, response: Any) -> tuple[Any, Any]:
        """The part that holds a response, and its rows."""
        target = target_of(self._pair, self._pair.amount if response is None else response)
        if target == (self._pair.amount,):
            return self.severity, data
        if target != (self._pair.count,):
            raise ModelError(
                f"This is for one response at a time: {' or '.join(self._pair.outcomes)}."
            )
        return self.frequency, data if data is None else as_reported(
            self._pair.frequency, getattr(self.severity, "map", self.severity), as_frame(data)
        )[1]

    def _observed(self, data: Any, response: Any, seed: Any = 0) -> Any:
        part, rows = self._part(data, response)
        return part._observed(rows, None, seed)

    def count_table(
        self, data: Any = None, response: Any = None, most: int | None = None
    ) -> pd.DataFrame:
        """The frequency's `count_table`."""
        part, rows = self._part(data, response or self._pair.count)
        return part.count_table(rows, None, most)

    def dependence(self, *arguments: Any, **options: Any) -> pd.DataFrame:
        """Refused: the parts depend on each other only as the severity's formulas say."""
        raise ModelError(
            "The two parts are independent, unless the size is regressed on the count. See "
            "`severity.effect`."
        )

    def log_density(self, data: Any, claims: Any = None, *, conditional: bool = False) -> pd.Series:
        """Each policy's log density: that of its count, and those of its claims."""
        tables = self._split(data, claims)
        sizes = np.bincount(
            tables.owner, self.severity.log_density(tables.sizes), len(tables.policies)
        )
        return self.frequency.log_density(self._counted(tables)) + sizes

    def _simulated(
        self, data: Any, seed: Any, ground_up: bool
    ) -> tuple[pd.DataFrame, pd.DataFrame, Array]:
        rng, pair = stream(seed, "simulate"), self._pair
        draw = rng.integers(len(self._ensemble), size=1)
        frame = as_frame(data)
        name = self.frequency.model.responses[pair.count].exposure
        if factor := self._ensemble.members[0].theta[draw[0], -1]:
            frame = with_columns(
                frame, {name: np.exp(factor) * (numbers(frame, name) if has(frame, name) else 1.0)}
            )
        counts = numbers(
            simulation.simulate(self.frequency._ensemble.take(draw), frame, rng, ground_up),
            pair.count,
        ).astype(int)
        policies = with_columns(as_frame(data), {pair.count: counts})
        owner = np.repeat(np.arange(len(counts)), counts > 0 if pair.size.averaged else counts)
        claims = simulation.simulate(
            self.severity._ensemble.take(draw), policies.iloc[owner], rng, True
        )
        if "truncated" in pair.size.options and not ground_up:
            (low, high), amounts = window(claims, pair.size), numbers(claims, pair.amount)
            kept = (amounts >= low) & (amounts <= high)
            claims, owner = claims[kept], owner[kept]
            policies = with_columns(
                policies, {pair.count: np.bincount(owner, minlength=len(counts))}
            )
        return policies, claims, owner

    def simulate(self, data: Any, seed: Any = None, *, ground_up: bool = False) -> pd.DataFrame:
        """The policies with a count and an amount drawn, as `join` would give them."""
        policies, claims, owner = self._simulated(data, seed, ground_up)
        count, paid = (
            numbers(policies, self._pair.count),
            np.bincount(owner, numbers(claims, self._pair.amount), len(policies)),
        )
        paid = paid * count if self._pair.size.averaged else paid
        amount = paid if self._pair.totals else paid / np.where(count > 0, count, np.nan)
        return with_columns(policies, {self._pair.amount: amount})

    def simulate_claims(
        self, data: Any, seed: Any = None, *, ground_up: bool = False
    ) -> pd.DataFrame:
        """A row per claim, under its policy's label. `simulate` sums these, given that seed."""
        if self._pair.size.averaged:
            raise ModelError(
                "This severity is of each policy's mean claim, which `simulate` draws."
            )
        return self._simulated(data, seed, ground_up)[1]

    def _described(self, group: str, groups: dict[str, Any]) -> dict[str, Any]:
        groups[group], pair = (
            {"log_factor": ("draw", self._ensemble.members[0].theta[:, -1])},
            self._pair,
        )
        parts = {
            n: getattr(self, n)._described(f"{group}_{n}", groups)
            for n in ("frequency", "severity")
        }
        settings = {"matching": asdict(pair.matching), "totals": pair.totals, "notes": self.notes}
        return {
            "kind": "pair",
            "group": group,
            "model": text.to_plain(pair.frequency),
            **settings,
            **parts,
        }

    def _each(self, method: str, *arguments: Any) -> pd.DataFrame:
        parts = {"frequency": self.frequency, "severity": self.severity}
        return pd.concat(
            {name: getattr(own, method)(*arguments) for name, own in parts.items()}, names=["part"]
        )

    def terms(self) -> pd.DataFrame:
        """Both parts' terms."""
        return self._each("terms")

    def summary(self) -> pd.DataFrame:
        """Both parts' summaries."""
        return self._each("summary")

    def __repr__(self) -> str:
        return "\n".join(
            [f"Frequency: {self.frequency}", f"Severity: {self.severity}", *self.notes]
        )


class PairedFit(_Both):
    """What `FrequencySeverity.fit` returns."""

    @property
    def converged(self) -> bool:
        """Whether both parts have."""
        return self.frequency.converged and self.severity.converged

    def __getattr__(self, name: str) -> Any:
        """`loglik`, `n_params`, `aic`, `bic` and `icl` are the sums of the parts'."""
        if name not in ("loglik", "n_params", "aic", "bic", "icl"):
            raise AttributeError(
                f"A frequency and severity fit has no {name!r}. Ask its `frequency` or `severity`."
            )
        return getattr(self.frequency, name) + getattr(self.severity, name)

    @property
    def _census(self) -> Any:
        counts, sizes = self.frequency._census, self.severity._census
        return replace(counts, sums=counts.sums | sizes.sums)

    def sample(
        self,
        draws: int = 1000,
        tune: int = 200,
        chains: int | None = None,
        seed: Any = None,
        method: str = "nuts",
        *,
        data: Any = None,
        claims: Any = None,
        **options: Any,
    ) -> "PairedPosterior":
        """Draw from both parts' posteriors. See `Fit.sample`."""
        if options.get("modes", 1) != 1:
            raise ModelError("`modes` is for one model. Sample `frequency` or `severity` alone.")
        tables, (first, second) = (
            self._split(data, claims),
            np.random.default_rng(seed).integers(2**31, size=2),
        )
        rows = (None, None) if data is None else (self._counted(tables), tables.sizes)
        counts = self.frequency.sample(
            draws, tune, chains, int(first), method, data=rows[0], **options
        )
        sizes = self.severity.sample(
            draws, tune, counts._ensemble.chains, int(second), method, data=rows[1], **options
        )
        factors = 0.0
        if "truncated" in self._pair.size.options:
            factors = log_factors(self.frequency, self.severity, sizes, tables.policies)
        return PairedPosterior(self._pair, counts, sizes, self.notes, tables, factors)


@dataclass(frozen=True, eq=False, repr=False)
class PairedPosterior(_Both):
    """Draws of both parts, side by side, so that intervals carry the uncertainty of each."""

    _left_out: list[loo.LeftOut] = field(default_factory=list)

    @property
    def map(self) -> PairedFit:
        """The fit at both modes."""
        return PairedFit(
            self._pair, self.frequency.map, self.severity.map, self.notes, self._tables
        )

    def diagnostics(self) -> Diagnostics:
        """Whether to trust the draws of both parts. Print it."""
        return Diagnostics.of_parts(
            {"Frequency": self.frequency.diagnostics(), "Severity": self.severity.diagnostics()}
        )

    def _leave_out(
        self, data: Any, weights: str | None, conditional: bool, claims: Any = None
    ) -> loo.LeftOut:
        if data is None and self._left_out:
            return self._left_out[0]
        tables = self._split(data, claims, weights)
        given = None if data is None else self._counted(tables)
        counts = self.frequency._leave_out(given, weights, conditional)
        kept = self.frequency._trained(given, weights).kept
        sizes = loo.leave_out_groups(
            self.severity._ensemble, tables.sizes, tables.owner, len(tables.policies)
        )[:, kept]
        found = replace(
            counts,
            elpd=counts.elpd + sizes[0],
            within=counts.within + sizes[1],
            pareto_k=np.maximum(counts.pareto_k, sizes[2]),
        )
        self._left_out.extend([found] * (data is None))
        return found

    def loo(self, data: Any = None, weights: str | None = None, *, claims: Any = None) -> Any:
        """As `Posterior.loo`, leaving out a policy with all its claims."""
        return self._leave_out(data, weights, True, claims).elpd_data()
