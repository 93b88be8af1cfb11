"""Leave-one-out cross-validation, in chunks of distinct rows."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayesmoe.arrays import Array, batches
from bayesmoe.data.columns import counted
from bayesmoe.errors import DataError, ModelError, warn
from bayesmoe.forecast.book import Book, log_density
from bayesmoe.forecast.ensemble import Ensemble
from bayesmoe.inference.psis import leave_one_out
from bayesmoe.likelihood.summary import DataSummary
from bayesmoe.results.tables import netcdf_name
from bayesmoe.results.training import Training
from bayesmoe.vectorised import normalise

_MOST_VALUES = 100_000_000


def require_same_rows(censuses: Mapping[Any, DataSummary], columns: Iterable[str] | None) -> None:
    """Refuse data sets that differ in these responses, or by default in any."""
    (first, expected), *others = censuses.items()
    for name, census in others:
        if not census.matches(expected, columns):
            raise DataError(
                f"{first} and {name} are on different rows ({expected.rows:,.0f} and "
                f"{census.rows:,.0f} of them), or see their responses differently."
            )


@dataclass(frozen=True)
class LeftOut:
    """Per row of the data: its left-out and within-sample log densities, and its Pareto k."""

    elpd: Array
    within: Array
    pareto_k: Array
    weights: Array
    labels: pd.Index
    draws: int

    @classmethod
    def mixed(cls, members: Sequence["LeftOut"], weights: Array) -> "LeftOut":
        """The same for a weighted mixture of forecasters."""
        elpd, within = (
            special.logsumexp([getattr(m, name) for m in members], 0, weights[:, None])
            for name in ("elpd", "within")
        )
        k = np.max([m.pareto_k for m, weight in zip(members, weights) if weight >= 0.01], axis=0)
        return replace(members[0], elpd=elpd, within=within, pareto_k=k)

    @property
    def good_k(self) -> float:
        """The largest Pareto k that this many draws can bear."""
        return min(1 - 1 / np.log10(self.draws), 0.7)

    def warn_of_influence(self) -> Array:
        """Names the rows above it, and returns them."""
        if (high := self.pareto_k > self.good_k).any():
            warn(
                f"The Pareto k is above {self.good_k:.2f} in {counted(self.labels, high)}, so LOO "
                "is "
                "unreliable there. They are influential: check them, or use cross_validate.",
                UserWarning,
            )
        return high

    def elpd_data(self) -> Any:
        """As ArviZ's result, with one entry per observation."""
        import xarray as xr
        from arviz_stats.utils import ELPDDataLOO

        good, repeats, high = self.good_k, _repeats(self.weights), self.warn_of_influence()
        elpd, k, labels = (
            np.repeat(x, repeats) for x in (self.elpd, self.pareto_k, self.labels.to_flat_index())
        )
        coords = {"row": np.arange(len(elpd)), "label": ("row", labels.to_numpy())}
        return ELPDDataLOO(
            elpd=float(elpd.sum()),
            se=float(np.sqrt(len(elpd) * elpd.var(ddof=1))),
            p=float(self.weights @ (self.within - self.elpd)),
            n_samples=self.draws,
            n_data_points=len(elpd),
            scale="log",
            warning=bool(high.any()),
            good_k=good,
            elpd_i=xr.DataArray(elpd, coords, "row", "elpd_i"),
            pareto_k=xr.DataArray(k, coords, "row", "pareto_k"),
        )


def aligned(scores: Sequence[LeftOut], tables: Sequence[pd.DataFrame]) -> list[LeftOut]:
    """The scores in the first one's order of rows, which are matched by what they hold."""
    if len({len(table) for table in tables}) > 1:
        raise DataError(
            "These results hold their rows under different weights. Pass them as `data`."
        )
    shared = [name for name in tables[0] if all(name in table for table in tables)]
    hashes = [pd.util.hash_pandas_object(table[shared], index=False).to_numpy() for table in tables]
    # Among rows that are alike, the labels decide.
    orders = [
        np.lexsort([pd.util.hash_pandas_object(t.index).to_numpy(), h])
        for t, h in zip(tables, hashes)
    ]
    result = []
    for score, own, order in zip(scores, hashes, orders):
        at = order[np.argsort(orders[0])]
        if not (
            np.array_equal(own[at], hashes[0])
            and np.array_equal(score.weights[at], scores[0].weights)
        ):
            raise DataError("These results hold different rows. Pass the same ones as `data`.")
        arrays = (score.elpd, score.within, score.pareto_k, score.weights)
        result.append(LeftOut(*(x[at] for x in arrays), scores[0].labels, score.draws))  # type: ignore[call-arg]
    return result


def _repeats(weights: Array) -> Array:
    if np.any(weights % 1) or weights.sum() > _MOST_VALUES:
        raise DataError(f"LOO needs whole-number weights that add up to at most {_MOST_VALUES:,}.")
    return weights.astype(int)


def _book(ensemble: Ensemble, training: Training) -> Book:
    if training.cluster:
        raise ModelError("LOO needs the rows in memory. Compare Dask fits by BIC.")
    return Book.observed(ensemble, training.frame)


def leave_out(ensemble: Ensemble, training: Training, conditional: bool) -> LeftOut:
    """PSIS-LOO. Leaving a row out removes its covariates' density too, whatever is scored."""
    from arviz_stats.base import array_stats

    if len(ensemble) < 25:
        raise ModelError(f"LOO needs at least 25 draws, not {len(ensemble)}.")
    book, efficiency = _book(ensemble, training), 1.0
    theta = ensemble.members[0].theta
    varying = theta[:, np.ptp(theta, axis=0) > 0].T.reshape(
        -1, ensemble.chains, len(theta) // ensemble.chains
    )
    if ensemble.chains > 1 and len(varying):
        efficiency = np.mean(array_stats.ess(varying, method="mean")) / len(theta)

    def work(span: slice) -> Array:
        joint = log_density(book, span, conditional=False)
        elpd, k = leave_one_out(joint, efficiency)
        if not (conditional and ensemble.model.covariates):
            return np.array([elpd, normalise(joint, 0)[1] - np.log(len(joint)), k])
        scored = log_density(book, span, conditional=True)
        # p(y | x, the rest) = E[1 / p(x)] / E[1 / p(x, y)], so each part is smoothed on its own.
        elpd = elpd - leave_one_out(joint - scored, efficiency)[0]
        return np.array([elpd, normalise(scored, 0)[1] - np.log(len(joint)), k])

    elpd, within, k = book.by_row(np.hstack(list(book.chunks(work, task="Leaving rows out"))))
    return LeftOut(elpd, within, k, training.rows.weights, training.frame.index, len(ensemble))


def pointwise(ensemble: Ensemble, training: Training) -> Any:
    """Every observation's log-likelihood under every draw, as ArviZ's group."""
    book, repeats = _book(ensemble, training), _repeats(training.rows.weights)
    values = np.hstack(list(book.chunks(lambda span: log_density(book, span, conditional=False))))
    values = np.repeat(book.by_row(values), repeats, axis=1)
    # A row that says nothing has a log-likelihood of 0 in every draw, which ArviZ cannot smooth.
    rows = np.flatnonzero(np.abs(values).max(0) > 1e-12)
    name = netcdf_name(",".join(ensemble.model.outcome_columns))
    return ensemble.labelled(values[:, rows], pd.Index(rows)).to_dataset(name=name)


def require_small(draws: int, training: Training) -> None:
    """Refuse a pointwise log-likelihood that would not fit in memory."""
    if draws * _repeats(training.rows.weights).sum() > _MOST_VALUES:
        raise ModelError(
            f"log_likelihood=True would hold over {_MOST_VALUES:,} values. Use `posterior.loo()`."
        )


def leave_out_groups(ensemble: Ensemble, frame: pd.DataFrame, owner: Array, groups: int) -> Array:
    """The left-out and within-sample log densities, and the Pareto k, of groups of rows."""
    result, order = np.zeros((3, groups)), np.argsort(owner, kind="stable")
    owners, starts = np.unique(owner[order], return_index=True)
    ends = np.r_[starts, len(owner)]
    for span in batches(len(owners), 2000):
        book = Book.observed(ensemble, frame.iloc[order[ends[span.start] : ends[span.stop]]])
        logs = book.by_row(log_density(book, slice(None), conditional=False))
        logs = np.add.reduceat(logs, starts[span] - starts[span.start], axis=1)
        elpd, k = leave_one_out(logs)
        result[:, owners[span]] = elpd, normalise(logs, 0)[1] - np.log(len(logs)), k
    return result
