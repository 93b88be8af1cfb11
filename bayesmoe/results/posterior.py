"""Draws of a model's parameters, and stacks of several sets of draws."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from bayesmoe.arrays import Array
from bayesmoe.errors import ModelError
from bayesmoe.forecast.ensemble import Ensemble, Member
from bayesmoe.inference.diagnostics import Diagnostics, convergence
from bayesmoe.inference.sampling import Sample
from bayesmoe.results import loo, tables
from bayesmoe.results.arviz_groups import with_checks
from bayesmoe.results.forecaster import Forecaster
from bayesmoe.results.training import Training
from bayesmoe.vectorised import normalise


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Forecaster):
    """Draws from `fit.sample`, `fit.bootstrap` or `model.sample_prior`.

    Attributes:
        map: The `Fit` at the mode, to which the draws' classes are matched.
    """

    map: Any
    _sample: Sample
    _diagnostics: Diagnostics
    _seed: int | None = None
    _pointwise: bool = False
    _left_out: dict[bool, loo.LeftOut] = field(default_factory=dict)

    @cached_property
    def _ensemble(self) -> Ensemble:  # type: ignore[override]
        theta = self._sample.theta
        flat = theta.reshape(theta.shape[0] * theta.shape[1], -1)
        return Ensemble((Member(self.map._layout, flat),), chains=len(theta))

    @property
    def _training(self) -> Training | None:  # type: ignore[override]
        return self.map._training

    @property
    def _spread(self) -> Array:
        """Draws for a plot's band."""
        theta = self._sample.theta
        return theta.reshape(-1, theta.shape[-1])[:: len(theta) * theta.shape[1] // 1000 + 1]

    def terms(self, data: Any = None, weights: str | None = None) -> pd.DataFrame:
        """The `terms` of the fit at the mode."""
        return self.map.terms(data, weights)

    def __repr__(self) -> str:
        title = f"{len(self._ensemble):,} draws ({self._diagnostics.method}) around:"
        return f"{title}\n{self.map}\n{self._diagnostics}"

    def _groups(self) -> dict[str, Any]:
        import xarray as xr

        groups = {"posterior": tables.dataset(self.map._layout, self._sample.theta)}
        if statistics := self._sample.statistics:
            coords = {name: groups["posterior"][name] for name in ("chain", "draw")}
            groups["sample_stats"] = xr.Dataset(
                {n: (list(coords), v) for n, v in statistics.items()}, coords
            )
        return groups

    @cached_property
    def idata(self) -> Any:
        """The draws as ArviZ's DataTree, in the data's own units."""
        import xarray as xr

        groups = self._groups()
        groups["posterior"].update(tables.term_effects(self.map._layout, self._sample.theta))
        if self._pointwise:
            groups["log_likelihood"] = loo.pointwise(self._ensemble, self._trained())
        return xr.DataTree.from_dict(groups)

    def to_arviz(
        self, data: Any = None, draws: int = 200, weights: str | None = None, seed: Any = 0
    ) -> Any:
        """`idata` thinned to `draws` per chain, with all the groups that ArviZ's checks read.

        It adds `observed_data`, `posterior_predictive`, `log_likelihood` and `log_prior`. A row of
        weight 3 is three observations, and a row that says nothing of a response is left out of it.
        """
        return with_checks(self, self._trained(data, weights), draws, seed)

    def _described(self, group: str, groups: dict[str, Any]) -> dict[str, Any]:
        described = self.map._described(group, groups)
        groups[group] |= {"theta": (("chain", "draw", "entry"), self._sample.theta)}
        groups[group] |= {n: (("chain", "draw"), v) for n, v in self._sample.statistics.items()}
        return described | {
            "kind": "posterior",
            "seed": self._seed,
            "diagnostics": asdict(self._diagnostics),
        }

    def diagnostics(self) -> Diagnostics:
        """Whether to trust the draws, for premiums and for parameters. Print it."""
        return self._diagnostics

    def summary(self, interval: float = 0.95) -> pd.DataFrame:
        """Every parameter's mean, interval and standard deviation; from NUTS, its R̂ and ESS too."""
        values = tables.flattened(self.map._layout, self._sample.theta)[0]
        table = tables.summary(self.map._layout, self._ensemble.members[0].theta, False, interval)
        table["sd"] = values.std((0, 1))
        if self._diagnostics.method == "nuts" and len(table):
            table["r_hat"], table["ess"] = convergence(values)
        return table

    def class_table(
        self, data: Any = None, weights: str | None = None, interval: float = 0.95
    ) -> pd.DataFrame:
        """Per class: its size, its covariates' summaries, and its parameters with intervals."""
        parameters = self.summary(interval)[["estimate", "lower", "upper"]]
        return self.map._class_table(self._trained(data, weights), parameters)

    def _leave_out(self, data: Any, weights: str | None, conditional: bool) -> loo.LeftOut:
        if self._diagnostics.method in ("bootstrap", "prior"):
            raise ModelError(
                f"LOO needs posterior draws, and these are {self._diagnostics.method} draws."
            )
        if data is None and conditional in self._left_out:
            return self._left_out[conditional]
        training = self._trained(data, weights)
        loo.require_same_rows(
            {"the fit": self.map._census, "`data`": training.likelihood.summary()}, None
        )
        result = loo.leave_out(self._ensemble, training, conditional)
        return result if data is not None else self._left_out.setdefault(conditional, result)

    def loo(self, data: Any = None, weights: str | None = None, *, conditional: bool = True) -> Any:
        """PSIS leave-one-out cross-validation, as ArviZ's `ELPDData`.

        A row of weight 3 is three observations. Rows with a high Pareto k are named in a warning.
        A cluster-weighted model is scored on its responses given the covariates, unless
        `conditional=False`. `data` is needed only for a posterior that was loaded from a file.
        """
        return self._leave_out(data, weights, conditional).elpd_data()


class Stack(Posterior):
    """One forecaster from several posteriors, whose draws it pools in proportion to `weights`.

    `map`, `idata` and `summary` are those of the member with the most weight.

    Attributes:
        posteriors: The members, by name.
        weights: Their weights, as a Series.
    """

    posteriors: dict[Any, Posterior]
    weights: pd.Series
    _lead: Posterior

    def __init__(self, posteriors: Mapping[Any, Posterior], weights: Array) -> None:
        members = list(posteriors.values())
        lead = members[int(np.argmax(weights))]
        faults = [
            f"{name}: {problem}"
            for (name, member), weight in zip(posteriors.items(), weights)
            for problem in member.diagnostics().premium_problems * int(weight >= 0.01)
        ]
        shown = ", ".join(f"{name} {weight:.2f}" for name, weight in zip(posteriors, weights))
        diagnostics = Diagnostics(
            "stack",
            lead.diagnostics().parameters,
            faults=tuple(faults),
            notes=(f"Weights: {shown}.",),
        )
        super().__init__(lead.map, lead._sample, diagnostics, lead._seed)
        total = min(len(member._ensemble) for member in members)
        counts = np.diff(np.rint(np.r_[0, np.cumsum(weights)] * total)).astype(int)
        drawn = [m._ensemble.thinned(count).members for m, count in zip(members, counts) if count]
        vars(self).update(
            posteriors=dict(posteriors),
            weights=pd.Series(weights, list(posteriors), name="weight"),
            _lead=lead,
            _ensemble=Ensemble(tuple(member for own in drawn for member in own)),
        )

    def _described(self, group: str, groups: dict[str, Any]) -> dict[str, Any]:
        members = [
            {
                "name": name if isinstance(name, int) else str(name),
                **own._described(f"{group}_{k}", groups),
            }
            for k, (name, own) in enumerate(self.posteriors.items())
        ]
        return {"kind": "stack", "weights": self.weights.tolist(), "members": members}

    def to_arviz(self, *arguments: Any, **options: Any) -> Any:
        """Refused, since the members' parameters are not draws of one posterior."""
        raise ModelError("A stack is several posteriors. Call to_arviz on each of `posteriors`.")

    def summary(self, interval: float = 0.95) -> pd.DataFrame:
        """The summary of the member with the most weight."""
        return self._lead.summary(interval)

    def _leave_out(self, data: Any, weights: str | None, conditional: bool) -> loo.LeftOut:
        members = left_out([self._lead, *self.posteriors.values()], data, weights, conditional)[1:]
        return loo.LeftOut.mixed(members, self.weights.to_numpy())


def named(results: Any) -> dict[Any, Any]:
    """Results by name, from a dict or a list."""
    found = dict(results) if isinstance(results, Mapping) else dict(enumerate(results))
    if not found or not all(isinstance(result, Forecaster) for result in found.values()):
        raise ModelError("Expected fits or posteriors, in a dict by name or in a list.")
    return found


def require_comparable(results: Mapping[Any, Any]) -> None:
    """Refuse results that were fitted to different responses or rows."""
    fits = {name: getattr(result, "map", result) for name, result in results.items()}
    outcomes = {name: frozenset(fit.model.outcome_columns) for name, fit in fits.items()}
    if len(set(outcomes.values())) > 1:
        listed = "; ".join(f"{name}: {', '.join(sorted(own))}" for name, own in outcomes.items())
        raise ModelError(f"These results model different responses ({listed}).")
    first = next(iter(outcomes.values()))
    loo.require_same_rows({name: fit._census for name, fit in fits.items()}, first)


def left_out(
    posteriors: Sequence[Posterior], data: Any, weights: str | None, conditional: bool = True
) -> list[loo.LeftOut]:
    """The pointwise LOO scores of several posteriors, row beside row."""
    scores = [own._leave_out(data, weights, conditional) for own in posteriors]
    parts = [getattr(own, "frequency", own) for own in posteriors]
    return loo.aligned(scores, [own._trained(data, weights).frame for own in parts])


def stack(
    posteriors: Mapping[Any, Posterior] | Sequence[Posterior],
    data: Any = None,
    weights: str | None = None,
) -> Stack:
    """Pool posteriors of the same rows, with the weights that give the best LOO score.

    `data` and `weights` are needed only for posteriors that were loaded from files.
    """
    members = named(posteriors)
    if not all(isinstance(member, Posterior) for member in members.values()):
        raise ModelError("Only posteriors can be stacked. Call `sample` on each fit.")
    require_comparable(members)
    scores = left_out(list(members.values()), data, weights)
    shares, counts = normalise(np.array([score.elpd for score in scores]), 0)[0], scores[0].weights

    def loss(logits: Array) -> tuple[float, Array]:
        own = special.softmax(logits)
        mixed = own @ shares
        return -counts @ np.log(mixed), own * (counts.sum() - shares @ (counts / mixed))

    best = optimize.minimize(loss, np.zeros(len(scores)), jac=True, method="BFGS")
    loo.LeftOut.mixed(scores, special.softmax(best.x)).warn_of_influence()
    return Stack(members, special.softmax(best.x))
