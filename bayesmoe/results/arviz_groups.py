"""The groups that ArviZ's predictive checks, LOO and prior sensitivity read."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayesmoe.arrays import Array
from bayesmoe.data.columns import numbers
from bayesmoe.errors import require_count
from bayesmoe.forecast.book import Book
from bayesmoe.forecast.scene import Scene
from bayesmoe.forecast.simulation import simulate
from bayesmoe.likelihood.prior import LogPrior
from bayesmoe.results import loo
from bayesmoe.results.tables import netcdf_name
from bayesmoe.results.training import Training
from bayesmoe.seeds import stream
from bayesmoe.spec.response import Key, columns_of


def _log_likelihood(book: Book, keys: list[Key], key: Key) -> Array:
    """One response's, given the covariates and the responses before it. They add up to a row's."""
    before = [*book.ensemble.model.covariates, *keys[: keys.index(key)]]

    def own(scene: Scene, theta: Array) -> Array:
        return scene.shard.pointwise(theta, before) - scene.shard.pointwise(theta, [*before, key])

    return book.by_row(np.hstack(list(book.chunks(lambda span: book.over_draws(own, span)))))


def _log_prior(prior: LogPrior, theta: Array) -> float:
    scales = prior.of_scales(theta[prior.uncertain])[0].sum()
    return prior.evaluate(theta)[0] + prior.of_shrunk(theta)[0] + scales


def with_checks(posterior: Any, training: Training, draws: int, seed: Any) -> Any:
    """See `Posterior.to_arviz`."""
    import xarray as xr

    require_count("`draws`", draws)
    sample, model = posterior._sample, posterior.model
    chains, length = sample.theta.shape[:2]
    at = np.unique(np.arange(draws) * length // draws)
    loo.require_small(chains * len(at), training)
    statistics = {name: values[:, at] for name, values in sample.statistics.items()}
    thinned = replace(
        posterior,
        _sample=replace(sample, theta=sample.theta[:, at], statistics=statistics),
        _pointwise=False,
    )
    ensemble, frame, rng = thinned._ensemble, training.expanded(), stream(seed, "to_arviz")
    book = Book.observed(ensemble, frame)
    names = model.priced_columns
    draws_alone = [ensemble.take(np.array([k])) for k in range(len(ensemble))]
    together = [simulate(own, frame, rng, False)[names] for own in draws_alone]
    groups: dict[str, Any] = {
        name: {} for name in ("observed_data", "posterior_predictive", "log_likelihood")
    }
    for key in model.outcomes:
        logs = _log_likelihood(book, model.outcomes, key)
        rows = np.flatnonzero(np.abs(logs).max(0) > 1e-10)
        label = netcdf_name(",".join(columns_of(key)))
        dimension = "row" if len(rows) == len(frame) else f"{label}_row"
        coords = {"chain": range(chains), "draw": range(len(at)), dimension: rows}
        groups["log_likelihood"][label] = xr.DataArray(
            logs[:, rows].reshape(chains, len(at), -1), coords
        )
        copies = together
        if model.responses[key].claims:
            copies = [simulate(own, frame, rng, False, key)[names] for own in draws_alone]
        for name in (name for name in columns_of(key) if name in names):
            values = np.array([numbers(own, name)[rows] for own in copies]).reshape(
                chains, len(at), -1
            )
            recorded = numbers(frame, name)[rows]
            kind = (
                int
                if model.responses[key].listed[0].discrete and np.isfinite(values + recorded).all()
                else float
            )
            groups["observed_data"][netcdf_name(name)] = xr.DataArray(
                recorded.astype(kind), {dimension: rows}
            )
            groups["posterior_predictive"][netcdf_name(name)] = xr.DataArray(
                values.astype(kind), coords
            )
    prior, tree = LogPrior(posterior.map._layout), thinned.idata
    logs = [[_log_prior(prior, theta) for theta in chain] for chain in thinned._sample.theta]
    groups["log_prior"] = {
        "parameters": xr.DataArray(logs, {"chain": range(chains), "draw": range(len(at))})
    }
    for name, arrays in groups.items():
        tree[name] = xr.Dataset(arrays)
    return tree
