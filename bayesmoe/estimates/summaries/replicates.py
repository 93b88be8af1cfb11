"""The groups that ArviZ's predictive checks, LOO and prior sensitivity read."""

from collections import defaultdict
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesmoe.data.columns.checked import numbers
from bayesmoe.errors import require_count
from bayesmoe.estimates.checks import loo
from bayesmoe.estimates.checks.densities import SILENT
from bayesmoe.estimates.nodes.estimate import Estimate, MixtureEstimate
from bayesmoe.estimates.summaries.arviz import DIMENSIONS, draw_coords, inference_data, netcdf_name
from bayesmoe.forecasts.draws import evenly_spaced
from bayesmoe.forecasts.mixture_draws import MixtureDraws, read_observed
from bayesmoe.forecasts.one_mixture import MixtureConditional
from bayesmoe.likelihood.description.response import Key, columns_of, label_of
from bayesmoe.likelihood.description.tree import prefix_of
from bayesmoe.likelihood.parameters.prior import LogPrior
from bayesmoe.numerics.arrays import Array
from bayesmoe.numerics.seeds import Seed, stream

if TYPE_CHECKING:
    from xarray import DataArray, DataTree

#: Variables by name, in groups by name.
type Groups = dict[str, dict[str, DataArray]]


def with_replicates(estimate: Estimate, draws: int, seed: Seed) -> "DataTree":
    """A posterior that holds its rows, with `draws` a chain. See `Posterior.to_arviz`."""
    import xarray as xr

    require_count("`draws`", draws)
    thinned = estimate.with_draws(lambda values: values[:, evenly_spaced(values.shape[1], draws)])
    loo.require_small(len(thinned.draws), thinned.require_rows())
    rng = stream(seed, "to_arviz")
    groups: Groups = defaultdict(dict)
    for path, leaf in thinned.leaves().items():
        _add_responses(groups, leaf, prefix_of(path[:-1]), thinned, rng)
    log_prior = sum(_log_prior(leaf) for leaf in thinned.leaves().values())
    groups["log_prior"]["parameters"] = xr.DataArray(log_prior, draw_coords(thinned))
    tree = inference_data(thinned, with_log_likelihood=False)
    for name, arrays in groups.items():
        tree[name] = xr.Dataset(arrays)
    return tree


def _add_responses(
    groups: Groups, leaf: MixtureEstimate, peril: str, whole: Estimate, rng: np.random.Generator
) -> None:
    """Adds a mixture's responses: as observed, as replicated, and their log-likelihoods.

    A response is over the dimension `row` if every policy has it, and else over one of its own.
    The names of one peril among several begin with `peril`.
    """
    import xarray as xr

    model = leaf.model
    frame = leaf.require_rows().expanded()
    shape = leaf.theta.shape[:2]
    of_policies = leaf is whole.first_leaf() and not peril
    taken = [*DIMENSIONS, *(netcdf_name(f"{label_of(key)}_row") for key in whole.model.outcomes)]
    whole_rows = _replicates(leaf, frame, None, rng)
    for key in model.outcomes:
        logs = _log_likelihood(leaf, frame, key)
        rows = np.flatnonzero(np.abs(logs).max(0) > SILENT)
        in_every_row = of_policies and len(rows) == len(frame)
        dimension = "row" if in_every_row else netcdf_name(f"{peril}{label_of(key)}_row")
        coords = {**draw_coords(leaf), dimension: rows}
        label = netcdf_name(peril + label_of(key), taken)
        groups["log_likelihood"][label] = xr.DataArray(logs[:, rows].reshape(*shape, -1), coords)

        response = model.responses[key]
        replicates = _replicates(leaf, frame, key, rng) if response.claims else whole_rows
        for column in columns_of(key):
            if column not in model.priced_columns:
                continue
            recorded = numbers(frame, column)[rows]
            drawn = replicates[column][:, rows].reshape(*shape, -1)
            if response.listed[0].discrete and np.isfinite(drawn + recorded).all():
                recorded, drawn = recorded.astype(int), drawn.astype(int)
            name = netcdf_name(peril + column, taken)
            groups["observed_data"][name] = xr.DataArray(recorded, {dimension: rows})
            groups["posterior_predictive"][name] = xr.DataArray(drawn, coords)


def _replicates(
    leaf: MixtureEstimate, frame: pd.DataFrame, size: Key | None, rng: np.random.Generator
) -> dict[str, Array]:
    """Each priced column as it is simulated under every draw, (draws, rows).

    Given the key of a `size` per claim, just that is drawn, for the claims that were recorded.
    """
    simulated = defaultdict(list)
    for theta in leaf.draws.members[0].theta:
        one_draw = MixtureDraws(theta[None], leaf.layout)
        if size is None:
            drawn = one_draw.simulate(frame, rng, ground_up=False)
        else:
            drawn = one_draw.simulate_sizes(frame, size, rng)
        for name in leaf.model.priced_columns:
            simulated[name].append(numbers(drawn, name))
    return {name: np.array(values) for name, values in simulated.items()}


def _log_likelihood(leaf: MixtureEstimate, frame: pd.DataFrame, key: Key) -> Array:
    """One response's log-likelihood, (draws, rows), given the covariates and those before it.

    By the chain rule, these add up to a row's.
    """
    outcomes = leaf.model.outcomes
    before = [*leaf.model.covariates, *outcomes[: outcomes.index(key)]]
    rows = read_observed(leaf.draws, frame)

    def of_response(conditional: MixtureConditional, theta: Array) -> Array:
        shard = conditional.shard
        return shard.pointwise(theta, before) - shard.pointwise(theta, [*before, key])

    return rows.gathered(lambda span: rows.over_draws(of_response, span), len(leaf.draws))


def _log_prior(leaf: MixtureEstimate) -> Array:
    """The log prior density of each draw, (chains, draws)."""
    prior = LogPrior(leaf.layout)
    uncertain = [scaled for scaled in leaf.layout.scaled if scaled.group.uncertain]

    def at(theta: Array) -> float:
        of_scales = sum(prior.of_scale(scaled.group, theta[scaled.at])[0] for scaled in uncertain)
        return prior.evaluate(theta)[0] + prior.of_shrunk(theta)[0] + of_scales

    return np.array([[at(theta) for theta in chain] for chain in leaf.theta])
