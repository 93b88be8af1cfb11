"""An estimate as ArviZ's groups: its draws, replicates and log-likelihood.

The variables and dimensions of a part begin with its name, as in `frequency.Claims.mean`.
"""

from collections import defaultdict
from collections.abc import Collection
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesmoe.data.columns.checked import numbers
from bayesmoe.errors import require_count
from bayesmoe.estimates.checks import densities, loo
from bayesmoe.estimates.nodes.estimate import Estimate, MixtureEstimate
from bayesmoe.estimates.nodes.training import informative
from bayesmoe.forecasts.draws import evenly_spaced
from bayesmoe.forecasts.mixture_draws import MixtureDraws, read_observed
from bayesmoe.forecasts.one_mixture import MixtureConditional
from bayesmoe.likelihood.description.description import prefix_of
from bayesmoe.likelihood.description.response import Key, columns_of, label_of
from bayesmoe.likelihood.parameters.effects import cell_effects
from bayesmoe.likelihood.parameters.params import Variable, variables
from bayesmoe.likelihood.parameters.prior import LogPrior
from bayesmoe.likelihood.parameters.scale_prior import ScalePrior
from bayesmoe.numerics.arrays import Array
from bayesmoe.numerics.seeds import Seed, stream

if TYPE_CHECKING:  # xarray is slow to import, so each function imports it when it is called
    from xarray import DataArray, Dataset, DataTree

#: The dimensions that a response's variable must not be named after.
_DIMENSIONS = ("chain", "draw", "row")

#: Variables by name, in groups by name.
type _Groups = dict[str, dict[str, DataArray]]


def parameter_groups(estimate: Estimate) -> dict[str, "Dataset"]:
    """The groups `posterior` and, if a sampler left any statistics, `sample_stats`."""
    import xarray as xr

    parameters: dict[str, DataArray] = {}
    for path, leaf in estimate.leaves().items():
        parameters |= _parameters(leaf, prefix_of(path))
    groups = {"posterior": xr.Dataset(parameters, _draw_coords(estimate))}
    statistics = _statistics(estimate)
    if statistics:
        by_draw = {name: (("chain", "draw"), values) for name, values in statistics.items()}
        groups["sample_stats"] = xr.Dataset(by_draw, _draw_coords(estimate))
    return groups


def inference_data(estimate: Estimate, with_log_likelihood: bool) -> "DataTree":
    """The `parameter_groups` with each learnt term's effects, and if asked the log-likelihood."""
    import xarray as xr

    groups = parameter_groups(estimate)
    for path, leaf in estimate.leaves().items():
        groups["posterior"].update(_term_effects(leaf, prefix_of(path)))
    if with_log_likelihood:
        groups["log_likelihood"] = _log_likelihood(estimate)
    return xr.DataTree.from_dict(groups)


def with_replicates(estimate: Estimate, draws: int, seed: Seed) -> "DataTree":
    """A posterior that holds its rows, with `draws` a chain. See `Posterior.to_arviz`."""
    import xarray as xr

    require_count("`draws`", draws)
    thinned = estimate.with_draws(lambda values: values[:, evenly_spaced(values.shape[1], draws)])
    loo.require_small(len(thinned.draws), thinned.require_rows())
    rng = stream(seed, "to_arviz")
    groups: _Groups = defaultdict(dict)
    for path, leaf in thinned.leaves().items():
        _add_responses(groups, leaf, prefix_of(path[:-1]), thinned, rng)
    log_prior = sum(_log_prior(leaf) for leaf in thinned.leaves().values())
    groups["log_prior"]["parameters"] = xr.DataArray(log_prior, _draw_coords(thinned))
    tree = inference_data(thinned, with_log_likelihood=False)
    for name, arrays in groups.items():
        tree[name] = xr.Dataset(arrays)
    return tree


def _netcdf_name(name: str, taken: Collection[str] = ()) -> str:
    """A name with no slash, which netCDF takes for a group, and apart from those `taken`."""
    name = _without_nul(name).replace("/", "∕")
    while name in taken:
        name += "_"
    return name


def _without_nul(text: str) -> str:
    """The text with a visible sign for each NUL character, which netCDF cannot hold."""
    return text.replace("\0", "␀")


def _draw_coords(estimate: Estimate) -> dict[str, range]:
    chains = estimate.draws.chains
    return {"chain": range(chains), "draw": range(len(estimate.draws) // chains)}


def _parameters(leaf: MixtureEstimate, prefix: str) -> dict[str, "DataArray"]:
    """A mixture's estimated parameters, each over (chain, draw, class) and any terms."""
    import xarray as xr

    arrays = {}
    for label, of_experts in _variables_by_name(leaf).items():
        name = _netcdf_name(prefix + label)
        classes = np.concatenate([variable.classes for variable in of_experts])
        values = np.concatenate([variable.values for variable in of_experts], axis=2)
        in_all_classes = len(classes) == leaf.layout.classes
        class_dimension = f"{prefix}latent_class" if in_all_classes else f"{name}_class"
        coords = {**_draw_coords(leaf), class_dimension: np.sort(classes)}
        if of_experts[0].terms is not None:
            coords[f"{name}_term"] = [_without_nul(term) for term in of_experts[0].terms]
        arrays[name] = xr.DataArray(values[:, :, np.argsort(classes)], coords, list(coords))
    return arrays


def _variables_by_name(leaf: MixtureEstimate) -> dict[str, list[Variable]]:
    """The estimated parameters. Unlike experts' share a name, unless their terms differ."""
    every = list(variables(leaf.layout, leaf.theta))
    by_name: dict[str, list[Variable]] = {}
    for variable in every:
        if not (variable.estimated and variable.values.size):
            continue
        namesakes = [other for other in every if other.label == variable.label]
        differs = any(other.terms != variable.terms for other in namesakes)
        name = variable.label
        if variable.terms is not None and differs:
            name += f".{variable.classes[0]}"
        by_name.setdefault(name, []).append(variable)
    return by_name


def _term_effects(leaf: MixtureEstimate, prefix: str) -> dict[str, "DataArray"]:
    """Each learnt term's effect on its cells, over (chain, draw, cell) and any classes."""
    import xarray as xr

    arrays = {}
    for predictor, placed in leaf.layout.placed:
        if not placed.term.learnt or placed.dropped(leaf.theta):
            continue
        name = _netcdf_name(prefix + placed.name)
        # xarray refuses an Index that has a name of its own, so the labels go as a plain list.
        cells = [str(label) for label in placed.term.cell_labels()]
        dimensions = ["chain", "draw", f"{name}_class", f"{name}_cell"]
        values = cell_effects(predictor, placed, leaf.theta)
        effects = xr.DataArray(values, {f"{name}_cell": cells}, dimensions)
        arrays[name] = effects.squeeze(f"{name}_class") if values.shape[2] == 1 else effects
    return arrays


def _statistics(estimate: Estimate) -> dict[str, Array]:
    """Each part's sampler's statistics, (chains, draws), and what ArviZ reads of them together."""
    of_parts = {
        prefix_of(path): leaf.sampling.sample.statistics
        for path, leaf in estimate.leaves().items()
        if leaf.sampling
    }
    statistics = {
        prefix + name: values
        for prefix, of_part in of_parts.items()
        for name, values in of_part.items()
    }
    for name, combine in (("diverging", np.any), ("energy", np.sum)):
        known = [of_part[name] for of_part in of_parts.values() if name in of_part]
        if known:
            statistics[name] = combine(known, axis=0)
    return statistics


def _log_likelihood(estimate: Estimate) -> "Dataset":
    """Every observation's log-likelihood under every draw. A row of weight 3 is three of them."""
    loo.require_in_memory(estimate)
    policies = informative(estimate.model, estimate.require_rows())
    values = np.repeat(densities.pointwise(estimate, policies), loo.copies_of(policies), axis=1)
    # ArviZ cannot smooth the rows that say nothing.
    rows = np.flatnonzero(np.abs(values).max(0) > densities.UNINFORMATIVE)
    name = _netcdf_name(",".join(estimate.model.outcome_columns), _DIMENSIONS)
    return estimate.draws.labelled(values[:, rows], pd.Index(rows)).to_dataset(name=name)


def _add_responses(
    groups: _Groups, leaf: MixtureEstimate, peril: str, whole: Estimate, rng: np.random.Generator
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
    taken = [*_DIMENSIONS, *(_netcdf_name(f"{label_of(key)}_row") for key in whole.model.outcomes)]
    whole_rows = _replicates(leaf, frame, None, rng)
    for key in model.outcomes:
        logs = _log_likelihood_by_response(leaf, frame, key)
        rows = np.flatnonzero(np.abs(logs).max(0) > densities.UNINFORMATIVE)
        in_every_row = of_policies and len(rows) == len(frame)
        dimension = "row" if in_every_row else _netcdf_name(f"{peril}{label_of(key)}_row")
        coords = {**_draw_coords(leaf), dimension: rows}
        label = _netcdf_name(peril + label_of(key), taken)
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
            name = _netcdf_name(peril + column, taken)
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


def _log_likelihood_by_response(leaf: MixtureEstimate, frame: pd.DataFrame, key: Key) -> Array:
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
    scales = [scaled.at for scaled in leaf.layout.scaled]
    scale_prior = ScalePrior([scaled.group for scaled in leaf.layout.scaled])

    def at(theta: Array) -> float:
        of_scales = scale_prior.log_density(theta[scales])
        return float(prior.evaluate(theta)[0] + prior.of_shrunk(theta)[0] + of_scales)

    return np.array([[at(theta) for theta in chain] for chain in leaf.theta])
