"""NUTS by nutpie, for a posterior whose parameters are all continuous.

nutpie calls back from threads that Python did not start, so each call gets a new interpreter state.
The first plain function that such a state runs makes it allocate a stack for frames, which costs
as much as a small gradient. A generator keeps its frame with it. So each callback is the `send` of
a generator, made once per chain, whose loop should call no plain Python function that it can avoid.
"""

from collections.abc import Callable, Generator
from typing import Any

import numpy as np

from bayesmoe.inference.sampling.nuts.chains import STATISTICS, NutsSettings, initial_point
from bayesmoe.inference.sampling.sample import Sample
from bayesmoe.inference.sampling.whitening import WhitenedPosterior
from bayesmoe.numerics.arrays import Array
from bayesmoe.numerics.parallel import claim_thread, threads
from bayesmoe.numerics.progress import Tick, progress
from bayesmoe.numerics.replay import Replay

# With this many parameters, the leapfrog's error on the posterior's normal part would set the step,
# so that part is integrated exactly. A step near π would then only flip the signs of z.
_MANY_PARAMETERS = 50
_EXACT_NORMAL = {"exact_normal_trajectory": True, "max_step_size": 1.1}
# On fewer distinct rows, chains whose replay calls out spend their time queueing for the
# interpreter: a two-class mixture of 1,600 was sampled faster on one thread than on two.
_LEAST_THREADED_ROWS = 5000
_LEAST_THREADED_SIZE = 500  # past which whitening z is itself long enough


def sample_continuous(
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
            make_initial_point_fn=lambda seed: initial_point(target, np.random.default_rng(seed)),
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
    return Sample(target.theta(z), statistics)


def _cores(target: WhitenedPosterior, chains: int) -> int:
    """Chains gain from threads only if a gradient is mostly outside the interpreter's lock."""
    likelihood = target.objective.likelihood
    density = target.density
    if not isinstance(density, Replay):
        threads_pay = likelihood.heavy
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
