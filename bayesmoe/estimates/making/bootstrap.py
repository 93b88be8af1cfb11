"""The papers' intervals: a nonparametric bootstrap of policyholders."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bayesmoe.data.claims.experience import Experience, Path
from bayesmoe.errors import DataError, ModelError, require_count
from bayesmoe.estimates.checks.verdicts import too_few
from bayesmoe.estimates.making.fitting import Refit, refit
from bayesmoe.estimates.nodes.estimate import Estimate, MixtureEstimate, Sampling
from bayesmoe.inference.sampling.diagnostics import Diagnostics
from bayesmoe.inference.sampling.sample import MOST_DRAWS, Sample, relabel
from bayesmoe.likelihood.evaluation.likelihood import Likelihood
from bayesmoe.numerics.arrays import Array, distinct, means_by_group
from bayesmoe.numerics.parallel import Executor, each, serial_blas
from bayesmoe.numerics.progress import progress
from bayesmoe.numerics.seeds import Seed, recorded_seed

_LEAST_REFITS = 100  # for a verdict: fewer leave hardly any beyond the ends of a 95% interval


@dataclass(frozen=True, eq=False)
class _Kinds:
    """What a resample draws from.

    Attributes:
        of_policy: Each policy's kind.
        sizes: How many of each kind the book has.
        weight_per_draw: What each policy's weight gains when its kind is drawn once.
    """

    of_policy: Array
    sizes: Array
    weight_per_draw: Array

    @classmethod
    def of_policyholders(cls, policies: Experience) -> "_Kinds":
        """Each policyholder is a kind, and a draw brings all of its policies."""
        holders, sizes = means_by_group(policies.policyholders(), policies.weights)
        return cls(holders, sizes, policies.weights / np.where(sizes > 0, sizes, 1)[holders])

    @classmethod
    def of_alike_policies(
        cls, policies: Experience, leaves: dict[Path, MixtureEstimate], owners: dict[Path, Array]
    ) -> "_Kinds":
        """Policies that share a distinct row in every part are a kind, and the first stands for it.

        One with several claims is a kind of its own. Drawing kinds makes the refits independent of
        the rows' order.
        """
        count = len(policies)
        traits = []
        for path, leaf in leaves.items():
            only_row = np.full(count, -1)
            only_row[owners[path]] = leaf.require_training().group
            several_rows = np.bincount(owners[path], minlength=count) > 1
            traits += [only_row, np.where(several_rows, np.arange(count), -1)]
        kinds, first = distinct(traits, count)
        is_first = np.zeros(count)
        is_first[first] = 1.0
        return cls(kinds, np.bincount(kinds, policies.weights), is_first)

    def drawn_weights(self, rng: np.random.Generator) -> Array:
        """Each policy's weight in one resample."""
        total = self.sizes.sum()
        draws = rng.multinomial(round(total), self.sizes / total)
        return draws[self.of_policy] * self.weight_per_draw


def bootstrap(estimate: Estimate, count: int, seed: Seed, executor: Executor) -> Estimate:
    """`count` refits of a point estimate that holds its rows, as its draws."""
    require_count("The number of refits", count, least=2, most=MOST_DRAWS)
    leaves = estimate.leaves()
    trainings = [leaf.require_training() for leaf in leaves.values()]
    if any(training.cluster for training in trainings):
        raise DataError("The bootstrap needs the rows in memory. Sample with `method='laplace'`.")
    if any(leaf.layout.has_learnt_terms for leaf in leaves.values()):
        raise ModelError(
            "Refits leave out how far a shrunken term may be from the truth, so their intervals "
            "would be too narrow. Sample with `method='laplace'`."
        )

    policies = estimate.require_rows()
    owners = _owners(estimate)
    if len(np.unique(policies.policyholders())) < len(policies):
        kinds = _Kinds.of_policyholders(policies)
    else:
        kinds = _Kinds.of_alike_policies(policies, leaves, owners)
    refit_resample = partial(_refit_resample, leaves, owners, kinds)

    streams = np.random.default_rng(seed).spawn(count)
    threaded = any(training.local.threads_pay for training in trainings)
    resamples = []
    with serial_blas(), progress("Refitting", count) as tick:
        for refits in each(refit_resample, streams, executor, threaded):
            resamples.append(refits)
            tick()
    drawn = {
        path: _with_refits(leaf, [refits[path] for refits in resamples], recorded_seed(seed))
        for path, leaf in leaves.items()
    }
    return estimate.with_leaves(drawn)


def _owners(estimate: Estimate) -> dict[Path, Array]:
    """For each leaf, the position of each of its fitted rows' policy among the estimate's rows."""
    if isinstance(estimate, MixtureEstimate):
        return {(): np.arange(len(estimate.require_rows()))}
    owners = {}
    for name, part in estimate.parts.items():
        in_whole = part.require_rows().owner
        assert in_whole is not None
        for path, in_part in _owners(part).items():
            owners[name, *path] = in_whole[in_part]
    return owners


def _refit_resample(
    leaves: dict[Path, MixtureEstimate],
    owners: dict[Path, Array],
    kinds: _Kinds,
    rng: np.random.Generator,
) -> dict[Path, Refit]:
    """Draws a book of as many policyholders as the fitted one, and refits every part to it."""
    weights = kinds.drawn_weights(rng)
    refits = {}
    for path, leaf in leaves.items():
        resample = leaf.require_training().reweighted(weights[owners[path]])
        likelihood = Likelihood(leaf.layout, resample.rows)
        refits[path] = refit(likelihood, leaf.mode, penalised=leaf.record.method != "mle")
    return refits


def _with_refits(leaf: MixtureEstimate, refits: list[Refit], seed: int | None) -> MixtureEstimate:
    """A mixture with these refits as its draws, whose classes are relabelled as its mode's."""
    thetas = np.array([found.theta for found in refits])
    spread = np.std(leaf.layout.centred(thetas), axis=0) + 1e-12  # never 0, as it divides
    theta = relabel(leaf.layout, thetas[None], leaf.mode, spread)
    failed = sum(not found.converged for found in refits)
    fault = f"{failed} of {len(refits)} refits did not converge; they are kept as they stopped."
    verdict = Diagnostics(
        "bootstrap",
        faults=(fault,) if failed else (),
        unchecked=too_few(len(refits), "refits", _LEAST_REFITS),
    )
    return replace(leaf, sampling=Sampling(Sample(theta), verdict, seed))
