"""The No-U-Turn sampler (NUTS): by nutpie, or within Gibbs where there are integer shapes.

nutpie is compiled, and runs whole chains side by side. But NUTS cannot move an integer shape, and
nutpie cannot be stopped after each draw for another move. So a model with such shapes alternates
PyMC's slower NUTS, one draw at a time, with a Metropolis move on each shape.

nutpie calls back from threads that Python did not start, so each call gets a new interpreter state.
The first plain function that such a state runs makes it allocate a stack for frames, which costs
as much as a small gradient. A generator keeps its frame with it. So each callback is the `send` of
a generator, made once per chain, whose loop should call no plain Python function that it can avoid.
"""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesmoe.inference.sampling.sample import STATISTICS, Sample
from bayesmoe.inference.sampling.whitening import WhitenedPosterior
from bayesmoe.numerics.arrays import Array
from bayesmoe.numerics.parallel import claim_thread, threads
from bayesmoe.numerics.progress import Tick, progress
from bayesmoe.numerics.replay import Replay

# A standard normal draw lies about size / 2 under the top. A start may lie twice that, and this.
_SLACK = 5
_SHRINKAGE = 0.7  # of a start that lies lower

# With this many parameters, the leapfrog's error on the posterior's normal part would set the step,
# so that part is integrated exactly. A step near π would then only flip the signs of z.
_MANY_PARAMETERS = 50
_EXACT_NORMAL = {"exact_normal_trajectory": True, "max_step_size": 1.1}
# On fewer distinct rows, chains whose replay calls out spend their time queueing for the
# interpreter: a two-class mixture of 1,600 was sampled faster on one thread than on two.
_LEAST_THREADED_ROWS = 5000
_LEAST_THREADED_SIZE = 500  # past which whitening z is itself long enough

# A proposed jump is geometric with mean _MEAN_JUMP + the mode's shape / _SHAPE_PER_JUMP, since a
# large shape is less sharply determined than a small one.
_MEAN_JUMP = 1.3
_SHAPE_PER_JUMP = 20

# The pilot run that finds the step size is short and shallow, since its draws are thrown away.
_PILOT_TRANSITIONS = 50
_LEAST_DEPTH, _PILOT_DEPTH = 3, 4
#: In z. At π / 2, a standard normal has forgotten where it began.
_LEAST_TRAJECTORY = math.pi / 2


@dataclass(frozen=True)
class NutsSettings:
    """`draws` and `tune` count each chain's transitions, of at most 2^`max_depth` steps each."""

    draws: int
    tune: int
    chains: int
    target_accept: float
    max_depth: int


def nuts(target: WhitenedPosterior, settings: NutsSettings, rng: np.random.Generator) -> Sample:
    """Draws of θ, with the classes labelled as the chains left them."""
    if len(target.shapes):
        return _sample_within_gibbs(target, settings, rng)
    return _sample_by_nutpie(target, settings, rng)


def least_sufficient_depth(
    target: WhitenedPosterior, settings: NutsSettings, rng: np.random.Generator
) -> int:
    """The least tree depth, up to `max_depth`, that suits the step size of a short pilot run.

    Left to turn by itself, a trajectory doubles until it has crossed to the far side. That costs
    twice the gradients, and successive draws then lie equally far out, which is poor for intervals.
    """
    tune = min(settings.tune, _PILOT_TRANSITIONS)
    # ArviZ warns of fewer draws than chains.
    short = replace(settings, draws=settings.chains, tune=tune, max_depth=_PILOT_DEPTH)
    pilot = nuts(target, short, rng)
    steps = _LEAST_TRAJECTORY / pilot.statistics["step_size"].mean()
    return int(np.clip(math.ceil(math.log2(steps + 1)), _LEAST_DEPTH, settings.max_depth))


def _initial_point(target: WhitenedPosterior, rng: np.random.Generator) -> Array:
    """A chain's first z. Chains start apart, so that R̂ means something, but near the mode."""
    z = rng.normal(size=target.size)
    lowest = target(np.zeros(target.size))[0] - target.size - _SLACK
    while not target(z)[0] >= lowest:
        z *= _SHRINKAGE
    return z


def _sample_by_nutpie(
    target: WhitenedPosterior, settings: NutsSettings, rng: np.random.Generator
) -> Sample:
    """Draws of θ, from chains that run side by side where that pays."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    cores = _cores(target, settings.chains)
    with progress("Drawing by NUTS", settings.chains * (settings.tune + settings.draws)) as tick:
        model = from_pyfunc(
            ndim=target.size,
            make_logp_fn=lambda: _callback(_log_densities(target, side_by_side=cores > 1)),
            make_expand_fn=lambda *seeds_and_chain: _callback(_stored_draws(tick)),
            expanded_dtypes=[np.dtype(float)],
            expanded_shapes=[(target.size,)],
            expanded_names=["z"],
            make_initial_point_fn=lambda seed: _initial_point(target, np.random.default_rng(seed)),
        )
        trace = nutpie.sample(
            model,
            draws=settings.draws,
            tune=settings.tune,
            chains=settings.chains,
            cores=cores,
            seed=int(rng.integers(2**31)),
            save_warmup=False,
            progress_bar=False,
            target_accept=settings.target_accept,
            maxdepth=settings.max_depth,
            **(_EXACT_NORMAL if target.size >= _MANY_PARAMETERS else {}),
        )
    z = trace["posterior"]["z"].to_numpy()
    if z.shape[:2] != (settings.chains, settings.draws) or np.isnan(z).any():
        raise KeyboardInterrupt  # nutpie swallows it, and returns what it has
    statistics = {name: trace["sample_stats"][name].to_numpy() for name in STATISTICS}
    return Sample(target.draws(z, None, rng), statistics)


def _cores(target: WhitenedPosterior, chains: int) -> int:
    """Chains gain from threads only if a gradient is mostly outside the interpreter's lock."""
    likelihood = target.objective.likelihood
    density = target.density
    if not isinstance(density, Replay):
        threads_pay = likelihood.threads_pay
    elif density.calls_out:
        has_many_rows = len(likelihood.local.rows) >= _LEAST_THREADED_ROWS
        threads_pay = has_many_rows or target.size >= _LEAST_THREADED_SIZE
    else:
        threads_pay = True
    return min(chains, threads()) if threads_pay else 1


def _callback(answers: Generator[Any, Array]) -> Callable[[Array], Any]:
    """The function that sends a generator its argument, and returns what that yields next."""
    next(answers)
    return answers.send


def _log_densities(target: WhitenedPosterior, side_by_side: bool) -> Generator[Any, Array]:
    """Answers each z with its log density and gradient. nutpie wants NaN where z is impossible."""
    density = target.density
    if isinstance(density, Replay):
        density = density.evaluator()
    # Only a likelihood of several shards would start threads of its own.
    must_claim = side_by_side and not target.in_one_shard
    z = yield
    while True:
        if must_claim:
            claim_thread()  # at every call, since the mark goes with the interpreter state
        value, gradient = density(z)
        if value > -np.inf:
            z = yield value, gradient
        else:
            z = yield np.nan, np.zeros(len(z))


def _stored_draws(tick: Tick) -> Generator[Any, Array]:
    """Counts each draw, and answers it with what nutpie is to store of it."""
    z = yield
    while True:
        tick()
        z = yield {"z": z.copy()}


def _sample_within_gibbs(
    target: WhitenedPosterior, settings: NutsSettings, rng: np.random.Generator
) -> Sample:
    """Draws of θ, from chains that run in turn."""
    points, shapes = [], []
    transitions = []
    with progress("Sampling", settings.chains * (settings.draws + settings.tune)) as tick:
        for chain_rng in rng.spawn(settings.chains):
            chain = _ShapeChain(target, settings, chain_rng)
            for _ in range(settings.tune):
                chain.advance()
                tick()
            chain.nuts.stop_tuning()
            for _ in range(settings.draws):
                transitions.append(chain.advance())
                points.append(chain.z)
                shapes.append(chain.shapes.copy())
                tick()
    by_chain = (settings.chains, settings.draws)
    statistics = {
        name: np.reshape([transition[name] for transition in transitions], by_chain)
        for name in STATISTICS
    }
    z = np.reshape(points, (*by_chain, -1))
    return Sample(target.draws(z, np.reshape(shapes, (*by_chain, -1)), rng), statistics)


class _ShapeChain:
    """One chain, whose state is `z` and `shapes`."""

    def __init__(
        self, target: WhitenedPosterior, settings: NutsSettings, rng: np.random.Generator
    ) -> None:
        import pymc as pm

        from bayesmoe.likelihood.evaluation.op import LogDensity

        self._target = target
        self._rng = rng
        self.shapes = shapes = target.shapes.copy()  # changed in place, for NUTS to see
        with pm.Model(model=None):
            variable = pm.Flat("z", shape=target.size)
            pm.Potential("posterior", LogDensity(lambda z: target(z, shapes))(variable))
            self.nuts = pm.NUTS(
                target_accept=settings.target_accept,
                max_treedepth=settings.max_depth,
                early_max_treedepth=settings.max_depth,
                rng=rng.spawn(1)[0],
                initial_point={"z": np.zeros(target.size)},
                compile_kwargs={"mode": "FAST_COMPILE"},
            )
        self.z = _initial_point(target, rng)

    def advance(self) -> dict[str, Array]:
        """Makes one transition, and returns NUTS's statistics."""
        point, (statistics,) = self.nuts.step({"z": self.z})
        self.z = point["z"]
        self._move_shapes()
        return statistics | {"n_steps": statistics["tree_size"]}

    def _move_shapes(self) -> None:
        """A Metropolis move on each shape in turn, with z held."""
        current = self._log_density(self.shapes)
        for position, at_mode in enumerate(self._target.shapes):
            side = self._rng.choice((-1, 1))
            jump = self._rng.geometric(1 / (_MEAN_JUMP + at_mode / _SHAPE_PER_JUMP))
            proposal = self.shapes.copy()
            proposal[position] += side * jump
            proposed = self._log_density(proposal)
            if proposed - current > -self._rng.exponential():
                self.shapes[position] = proposal[position]
                current = proposed

    def _log_density(self, shapes: Array) -> float:
        return self._target(self.z, shapes)[0] if shapes.min() >= 1 else -np.inf
