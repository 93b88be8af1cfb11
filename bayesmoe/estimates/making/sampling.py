"""Drawing from the posterior of each part: by NUTS, or from the Laplace approximation."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from bayesmoe.data.claims.experience import Path
from bayesmoe.errors import ModelError, require_choice, require_count, require_level
from bayesmoe.estimates.checks import loo, verdicts
from bayesmoe.estimates.making.balancing import (
    balance_of,
    balanced,
    unbalanced,
    with_draws_balanced,
)
from bayesmoe.estimates.making.discounting import PosteriorBasis, scatter_faults
from bayesmoe.estimates.making.fitting import discounted_and_balanced, finite_theta
from bayesmoe.estimates.making.new_levels import with_new_levels_priced
from bayesmoe.estimates.making.scoring import at_optimum
from bayesmoe.estimates.nodes.estimate import Estimate, MixtureEstimate, Sampling
from bayesmoe.estimates.nodes.perils import PerilEstimate
from bayesmoe.estimates.nodes.stack import StackEstimate
from bayesmoe.forecasts.draws import evenly_spaced
from bayesmoe.inference.optimising.bfgs import Iterate
from bayesmoe.inference.optimising.learning import learn_scales
from bayesmoe.inference.optimising.maximising import Optimum, polish
from bayesmoe.inference.optimising.objective import Objective
from bayesmoe.inference.sampling.averaging import posterior_around
from bayesmoe.inference.sampling.diagnostics import Diagnostics, has_diverged, may_converge
from bayesmoe.inference.sampling.laplace import laplace, rewhitened
from bayesmoe.inference.sampling.nuts import NutsSettings, least_sufficient_depth, nuts
from bayesmoe.inference.sampling.sample import (
    MOST_DRAWS,
    Sample,
    relabel,
    require_room_for_draws,
    spread_of,
)
from bayesmoe.inference.sampling.whitening import WhitenedPosterior, whitened
from bayesmoe.numerics.arrays import Array
from bayesmoe.numerics.parallel import serial_blas
from bayesmoe.numerics.progress import progress
from bayesmoe.numerics.seeds import Seed, recorded_seed, stream

_MOST_CHAINS = 64  # more is surely a mistake
_DEPTH_LIMIT = 20  # 2²⁰ is a million gradients for one draw
_LEAST_DRAWS = 200  # so that five lie beyond each end of a 95% interval
_SAME_MODE = 0.01  # in log-likelihood: above the optimiser's error, and too small to matter
# Four chains are Stan's default. A large book's gradients are dear, so it gets fewer chains and
# shorter trajectories.
_CHAINS, _CHAINS_OF_LARGE_BOOK = 4, 2
_MAX_DEPTH, _MAX_DEPTH_OF_LARGE_BOOK = 8, 5
#: Numbers of parameters. NUTS tunes itself well to fewer, and a full covariance of more is dear.
_REWHITENED_SIZES = range(50, 401)
# From this many parameters on, gradients and draws are dear: fewer draws trade precision for time.
_LARGE_MODEL = 500
_CURVATURE_DRAWS, _CURVATURE_DRAWS_OF_LARGE_MODEL = 5000, 500
#: Where "auto" turns to NUTS, the least draws of all chains in each run. Where more were asked
#: than the first, the later ones grow in proportion.
_NUTS_RUNS = (2000, 6000, 18_000)
_CAUTIOUS_ACCEPT = 0.97  # gives smaller steps to the runs after one that diverged
_ONE_MODE = (
    "The draws describe the mode that the fit found. `sample(modes=3)` stacks it with others."
)


@dataclass(frozen=True)
class SampleOptions:
    """The arguments of `Fit.sample` that steer the sampler."""

    draws: int = 1000
    tune: int = 200
    chains: int | None = None
    method: str = "nuts"
    target_accept: float = 0.85
    max_depth: int | None = None
    modes: int = 1
    log_likelihood: bool = False

    def __post_init__(self) -> None:
        require_choice("method", self.method, ("nuts", "laplace", "auto"))
        require_level("`target_accept`", self.target_accept)
        require_count("`draws`", self.draws, most=MOST_DRAWS)
        require_count("`modes`", self.modes)
        require_count(
            "`tune`", self.tune, least=0 if self.method == "laplace" else 1, most=MOST_DRAWS
        )
        if self.chains is not None:
            require_count("`chains`", self.chains, most=_MOST_CHAINS)
        if self.max_depth is not None:
            require_count("`max_depth`", self.max_depth, most=_DEPTH_LIMIT)


def sample(estimate: Estimate, options: SampleOptions, seed: Seed) -> Estimate:
    """Draws of every part of a point estimate that holds its rows. See `Fit.sample`."""
    leaves = estimate.leaves()
    large_book = any(leaf.require_training().local.is_large for leaf in leaves.values())
    chains = options.chains or (_CHAINS_OF_LARGE_BOOK if large_book else _CHAINS)
    if not any(map(_has_continuous_parameters, leaves.values())):
        raise ModelError("The model has no continuous parameter to sample.")
    size = sum(leaf.layout.size for leaf in leaves.values())
    require_room_for_draws((options.draws + options.tune) * chains * options.modes, size)
    if options.log_likelihood:
        loo.require_small(options.draws * chains, estimate.require_rows())
    seeds = _seeds_of_parts(list(leaves), seed)
    estimate = _at_modes(estimate)
    leaves = estimate.leaves()
    with serial_blas():
        around_modes = {
            path: _sample_modes(leaf, options, chains, np.random.default_rng(seeds[path]), seed)
            for path, leaf in leaves.items()
        }
    # Each combination takes one mode of each part. Those nearest to the best ones come first.
    combinations = sorted(product(*(range(len(found)) for found in around_modes.values())), key=sum)
    posteriors = [
        estimate.with_leaves({path: around_modes[path][k] for path, k in zip(leaves, ranks)})
        for ranks in combinations[: options.modes]
    ]
    posteriors = [with_draws_balanced(drawn, stream(seed, "balance")) for drawn in posteriors]
    if options.modes == 1:
        return posteriors[0]
    names = tuple(f"mode {k}" for k in range(len(posteriors)))
    return StackEstimate(names, tuple(posteriors), loo.stacking_weights(posteriors))


def _at_modes(estimate: Estimate) -> Estimate:
    """The estimate with each part at the mode of its posterior, and balanced if it was before."""

    def at_mode(leaf: MixtureEstimate) -> MixtureEstimate:
        is_map = leaf.record.method == "map" and leaf.record.converged
        if is_map or not _has_continuous_parameters(leaf):
            return leaf
        return replace(_nearest_map(leaf, unbalanced(leaf).mode), other_modes=leaf.other_modes)

    if isinstance(estimate, PerilEstimate):
        return estimate.with_parts({name: _at_modes(part) for name, part in estimate.parts.items()})
    with serial_blas():
        moved = estimate.map_leaves(at_mode)
    balance = balance_of(estimate)
    if balance is None or moved.is_same_point(estimate):
        return moved
    return balanced(moved, balance.cap)


def _has_continuous_parameters(leaf: MixtureEstimate) -> bool:
    """Whether θ holds more than integer shapes, and the gate's level that nothing reads."""
    layout = leaf.layout
    return bool(layout.size - layout.integers.sum() > layout.gate.design.size)


def _seeds_of_parts(paths: list[Path], seed: Seed) -> dict[Path, Seed]:
    """The user's seed for a single mixture, and else one that comes from it for each."""
    if len(paths) == 1:
        return {paths[0]: seed}
    numbers = np.random.default_rng(seed).integers(2**31, size=len(paths))
    return dict(zip(paths, numbers.tolist()))


def _sample_modes(
    leaf: MixtureEstimate, options: SampleOptions, chains: int, rng: np.random.Generator, seed: Seed
) -> list[MixtureEstimate]:
    """A mixture's posterior around each of up to `options.modes` distinct modes, its own first.

    `seed` is the user's, from which the `rng` of each part came. It is only recorded.
    """
    if not _has_continuous_parameters(leaf):
        fixed = Sample(np.tile(leaf.mode, (chains, options.draws, 1)))
        verdict = Diagnostics("fixed", notes=("Its parameters are held as they are.",))
        return [replace(leaf, sampling=Sampling(fixed, verdict))]

    modes = [leaf]
    for theta in leaf.other_modes:
        if len(modes) == options.modes:
            break
        other = _nearest_map(leaf, theta)
        if all(abs(other.record.loglik - mode.record.loglik) > _SAME_MODE for mode in modes):
            modes.append(other)
    return [_sample_around(mode, options, chains, rng, recorded_seed(seed)) for mode in modes]


def _nearest_map(leaf: MixtureEstimate, theta: Array) -> MixtureEstimate:
    """The mode of a mixture's posterior that is reached from θ."""
    training = leaf.require_training()
    objective = Objective.of(training.likelihood)
    start = objective.prior.feasible(finite_theta(theta))
    if objective(start)[0] == -np.inf:
        raise ModelError(
            "The data has probability 0 at these parameters, so sampling cannot start."
        )
    if leaf.layout.has_learnt_terms:
        optimum = learn_scales(objective, start, warm=True)
    else:
        optimum = Optimum.of(objective, [polish(objective, Iterate(start))])
    mode = discounted_and_balanced(at_optimum(training, optimum, "map", leaf.record.seed))
    record = replace(mode.record, source=leaf.record.source, choices=leaf.record.choices)
    return replace(mode, record=record)


def _sample_around(
    leaf: MixtureEstimate,
    options: SampleOptions,
    chains: int,
    rng: np.random.Generator,
    seed: int | None,
) -> MixtureEstimate:
    """A mixture at its posterior's mode, with draws from around there and the verdict on them."""
    with progress("Measuring the curvature"):
        basis = PosteriorBasis.of(leaf)
        target = posterior_around(basis.objective, basis.mode, rng)
    drawer = _Drawer(leaf, target, options, chains, rng, seed)
    drawn = drawer.by_nuts(options.draws) if options.method == "nuts" else drawer.by_laplace()
    if options.method == "auto":
        verdict = drawn.diagnostics
        if len(drawn.draws) < _LEAST_DRAWS:  # asking for few draws is no fault of the approximation
            verdict = replace(verdict, unchecked=None)
        if verdict.problems:
            drawn = drawer.by_nuts_until_converged()
    drawn = drawn.with_theta(drawn.theta + basis.to_fit)
    return verdicts.with_faults(with_new_levels_priced(drawn), scatter_faults(leaf))


@dataclass(frozen=True, eq=False)
class _Drawer:
    """Gives a `leaf` its draws from `target`, by either method, with the verdict on them."""

    leaf: MixtureEstimate
    target: WhitenedPosterior
    options: SampleOptions
    chains: int
    rng: np.random.Generator
    seed: int | None

    @property
    def _notes(self) -> tuple[str, ...]:
        return (_ONE_MODE,) if self.leaf.layout.classes > 1 else ()

    def _with_sample(self, sample: Sample, verdict: Diagnostics) -> MixtureEstimate:
        return replace(self.leaf, sampling=Sampling(sample, verdict, self.seed))

    def by_laplace(self) -> MixtureEstimate:
        """Draws from the Laplace approximation, checked by their importance ratios."""
        with progress("Fitting the normal approximation"):
            drawn = laplace(self.target, self.options.draws, self.chains, self.rng)
        notes = self._notes
        if len(self.target.shapes):
            notes = (*notes, "Integer shapes are held at the mode's.")
        unchecked = verdicts.too_few(self.options.draws * self.chains, "draws", _LEAST_DRAWS)
        if drawn.overlap is None and not unchecked:
            unchecked = "Too few of the draws could be weighed against the posterior."
        verdict = Diagnostics(
            "laplace",
            pareto_k=drawn.pareto_k,
            overlap=drawn.overlap,
            notes=notes,
            unchecked=unchecked,
        )
        return verdicts.with_tails_checked(self._with_sample(drawn, verdict))

    @cached_property
    def _target_of_nuts(self) -> WhitenedPosterior:
        target = self.target.for_nuts()
        if target.size not in _REWHITENED_SIZES:
            return target
        with progress("Fitting the normal approximation"):
            return rewhitened(target)

    def _settings(self, draws: int, least_accept: float) -> NutsSettings:
        options = self.options
        large_book = self.leaf.require_training().local.is_large
        depth = options.max_depth or (_MAX_DEPTH_OF_LARGE_BOOK if large_book else _MAX_DEPTH)
        accept = max(options.target_accept, least_accept)
        settings = NutsSettings(draws, options.tune, self.chains, accept, depth)
        gradients_are_dear = large_book or self._target_of_nuts.size >= _LARGE_MODEL
        if options.max_depth or not gradients_are_dear:
            return settings
        depth = least_sufficient_depth(self._target_of_nuts, settings, self.rng)
        return replace(settings, max_depth=depth)

    def by_nuts(self, draws: int, least_accept: float = 0.0) -> MixtureEstimate:
        """That many draws a chain, with their classes relabelled to match the mode's."""
        leaf = self.leaf
        drawn = nuts(self._target_of_nuts, self._settings(draws, least_accept), self.rng)
        spread = spread_of(self.target)
        drawn = replace(drawn, theta=relabel(leaf.layout, drawn.theta, leaf.mode, spread))
        verdict = Diagnostics("nuts", notes=self._notes)
        return verdicts.with_mixing_checked(self._with_sample(drawn, verdict))

    def by_nuts_until_converged(self) -> MixtureEstimate:
        """Ever longer runs until the premiums converge, thinned to the draws that were asked.

        It gives up early if even the longest run would have too few effective draws.
        """
        wanted = self.options.draws
        least_accept = 0.0
        for total in _NUTS_RUNS:
            length = max(wanted * total // _NUTS_RUNS[0], total // self.chains)
            drawn = self.by_nuts(length, least_accept)
            verdict = drawn.diagnostics
            if verdict.trust_premiums:
                break
            if total > _NUTS_RUNS[0] and not may_converge(verdict, _NUTS_RUNS[-1] / total):
                break
            if has_diverged(verdict):
                least_accept = _CAUTIOUS_ACCEPT
        return drawn.with_draws(lambda values: values[:, evenly_spaced(length, wanted)])


def curvature_draws(leaf: MixtureEstimate) -> Array:
    """Normal draws (draws, entries) from the curvature at a mixture's mode, with no check."""
    with serial_blas():
        basis = PosteriorBasis.of(leaf)
        penalised = leaf.record.method != "mle"
        objective = replace(basis.objective, penalised=penalised)
        if leaf.record.method == "given":  # its scales stand as they are
            target = whitened(objective, basis.mode)
        else:
            target = posterior_around(objective, basis.mode, np.random.default_rng(1))
    count = _CURVATURE_DRAWS if target.size < _LARGE_MODEL else _CURVATURE_DRAWS_OF_LARGE_MODEL
    noise = np.random.default_rng(0).normal(size=(count, target.size))
    return target.theta(np.vstack([noise, -noise])) + basis.to_fit
