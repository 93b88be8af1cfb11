"""An estimate as one PyMC model of all its parts, and that model's draws as an estimate."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from bayesmoe.data.claims.experience import Experience
from bayesmoe.errors import ModelError
from bayesmoe.estimates.checks import verdicts
from bayesmoe.estimates.making.balancing import with_draws_balanced
from bayesmoe.estimates.making.discounting import PosteriorBasis, scatter_faults
from bayesmoe.estimates.making.new_levels import with_new_levels_priced
from bayesmoe.estimates.nodes.estimate import Estimate, MixtureEstimate, Sampling
from bayesmoe.inference.sampling.averaging import revived, sampled_groups
from bayesmoe.inference.sampling.diagnostics import Diagnostics
from bayesmoe.inference.sampling.sample import Sample, relabel
from bayesmoe.likelihood.description.description import prefix_of
from bayesmoe.numerics.arrays import Array
from bayesmoe.numerics.parallel import serial_blas

if TYPE_CHECKING:  # PyMC takes seconds to import, so each function imports it when it is called
    import pymc as pm
    from xarray import DataTree

_MADE_IN_PYMC = ("These draws were made in PyMC.",)


def to_pymc(estimate: Estimate, symbolic: bool) -> "pm.Model":
    """The posterior of an estimate that holds its rows. See `Fit.to_pymc`."""
    from bayesmoe.pymc_models.model import ModelPart, build

    parts = {}
    for path, leaf in estimate.leaves().items():
        training = leaf.require_training()
        if symbolic and training.cluster:
            raise ModelError(
                "A symbolic model holds its rows in memory. Pass some as `data`, or use "
                "symbolic=False."
            )
        basis = PosteriorBasis.of(leaf)
        rows = basis.training.rows if symbolic else None
        parts[prefix_of(path)] = ModelPart(basis.objective, _start_of(basis), rows)
    with serial_blas():
        return build(parts)


def _start_of(basis: PosteriorBasis) -> Array:
    """The mode, with every group of the posterior in it. One that is left out has no variable."""
    return revived(sampled_groups(basis.objective), basis.mode)


def new_pymc_data(estimate: Estimate, experience: Experience) -> dict[str, dict[str, Any]]:
    """The keywords of `pm.set_data` that put these rows into the symbolic model."""
    from bayesmoe.pymc_models.inputs import new_data

    keywords: dict[str, dict[str, Any]] = {"new_data": {}, "coords": {}}
    for branch in estimate.branches(experience):
        of_part = new_data(branch.leaf.layout, branch.rows.frame, prefix_of(branch.path))
        keywords["new_data"].update(of_part["new_data"])
        keywords["coords"].update(of_part["coords"])
    return keywords


def from_pymc(estimate: Estimate, trace: "DataTree") -> Estimate:
    """A point estimate that holds its rows, with the draws that PyMC made of its model."""
    from bayesmoe.pymc_models.traces import sample_of

    drawn = {}
    for path, leaf in estimate.leaves().items():
        basis = PosteriorBasis.of(leaf)
        sample = sample_of(leaf.layout, _start_of(basis), trace, prefix_of(path))
        sample = replace(sample, theta=sample.theta + basis.to_fit)
        checked = verdicts.with_faults(_with_sample(leaf, sample), scatter_faults(leaf))
        drawn[path] = with_new_levels_priced(checked)
    posterior = estimate.with_leaves(drawn)
    if estimate.first_leaf().record.method == "given":  # any balance was of other rows
        return posterior
    return with_draws_balanced(posterior, np.random.default_rng(0))


def _with_sample(leaf: MixtureEstimate, sample: Sample) -> MixtureEstimate:
    """A mixture with PyMC's draws, their classes relabelled as its mode's, and their verdict."""
    spread = leaf.layout.centred(sample.theta).std(1).min(0) + 1e-12  # never 0, as it divides
    sample = replace(sample, theta=relabel(leaf.layout, sample.theta, leaf.mode, spread))
    if "diverging" not in sample.statistics:
        reason = "No sampler's statistics came with the draws, so they may be an approximation."
        verdict = Diagnostics("pymc", notes=_MADE_IN_PYMC, unchecked=reason)
        return replace(leaf, sampling=Sampling(sample, verdict))
    verdict = Diagnostics("nuts", notes=_MADE_IN_PYMC)
    return verdicts.with_mixing_checked(replace(leaf, sampling=Sampling(sample, verdict)))
