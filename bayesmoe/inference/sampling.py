"""Drawing θ from the posterior: by NUTS, or from the Laplace approximation."""

import sys
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import optimize

from bayesmoe.arrays import Array
from bayesmoe.inference.whitening import Whitened
from bayesmoe.likelihood.layout import Layout
from bayesmoe.parallel import claim_thread, threads
from bayesmoe.progress import progress

_STATISTICS = ("diverging", "energy", "n_steps", "step_size")
# With many parameters, weak classes stretch the posterior along a few directions that the Hessian
# at the mode does not show. A low-rank mass matrix learns them, given enough tuning.
_MOST_LOW_RANK = 2000
_LOW_RANK = {"adaptation": "low_rank", "mass_matrix_eigval_cutoff": 3}


@dataclass(frozen=True)
class Sample:
    """θ as (chains, draws, entries), with the sampler's (chains, draws) statistics."""

    theta: Array
    statistics: dict[str, Array] = field(default_factory=dict)
    pareto_k: float | None = None
    overlap: float | None = None


def nuts(
    target: Whitened, draws: int, tune: int, chains: int, rng: np.random.Generator, **options: Any
) -> Sample:
    """nutpie's NUTS, or where shapes are sampled too, PyMC's between Metropolis moves."""
    if len(target.shapes):
        with progress("Sampling", chains * (draws + tune)) as tick:
            runs = [_with_shapes(target, draws, tune, r, tick, options) for r in rng.spawn(chains)]
        statistics = {name: np.array([run[1][name] for run in runs]) for name in _STATISTICS}
        return Sample(np.array([run[0] for run in runs]), statistics)

    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    density = target.density
    cores = (
        min(chains, threads()) if target.objective.likelihood.heavy or density is not target else 1
    )

    def log_density(z: Array) -> tuple[float, Array]:
        if cores > 1:
            claim_thread()
        value, gradient = density(z)
        return (value, gradient) if value > -np.inf else (np.nan, np.zeros(len(z)))

    compiled = from_pyfunc(
        target.size,
        lambda: log_density,
        lambda *_: lambda z: {"z": z.copy()},
        [np.dtype(float)],
        [(target.size,)],
        ["z"],
        make_initial_point_fn=lambda seed: _start(target, np.random.default_rng(seed)),
    )
    trace = nutpie.sample(
        compiled,
        draws=draws,
        tune=tune,
        chains=chains,
        cores=cores,
        seed=int(rng.integers(2**31)),
        save_warmup=False,
        progress_bar=bool(sys.stderr and sys.stderr.isatty()),
        **options | (_LOW_RANK if 50 <= target.size <= _MOST_LOW_RANK and tune >= 100 else {}),
    )
    z = trace["posterior"]["z"].to_numpy()
    if z.shape[:2] != (chains, draws) or np.isnan(z).any():
        raise KeyboardInterrupt  # nutpie swallows it, and returns what it has
    return Sample(target.theta(z), {n: trace["sample_stats"][n].to_numpy() for n in _STATISTICS})


def _start(target: Whitened, rng: np.random.Generator) -> Array:
    """Chains start apart, so that R̂ means something, but within the mode's reach."""
    z, top = rng.normal(size=target.size), target(np.zeros(target.size))[0]
    while not target(z)[0] >= top - target.size - 5:
        z *= 0.7
    return z


def _with_shapes(
    target: Whitened, draws: int, tune: int, rng: np.random.Generator, tick: Any, options: Any
) -> tuple[Array, dict[str, Array]]:
    """nutpie cannot be stepped one draw at a time, which alternating with Metropolis needs."""
    import pymc as pm

    from bayesmoe.likelihood.op import LogDensity

    shapes = target.shapes.copy()
    with pm.Model(model=None):
        z = pm.Flat("z", shape=target.size)
        pm.Potential("posterior", LogDensity(lambda x: target(x, shapes))(z))
        step = pm.NUTS(
            target_accept=options["target_accept"],
            max_treedepth=options["maxdepth"],
            rng=rng.spawn(1)[0],
            initial_point={"z": np.zeros(target.size)},
            compile_kwargs={"mode": "FAST_COMPILE"},
        )
    point, thetas, records = {"z": _start(target, rng)}, [], []
    for iteration in range(tune + draws):
        if iteration == tune:
            step.stop_tuning()
        point, (stats,) = step.step(point)
        value = target(point["z"], shapes)[0]
        for k, usual in enumerate(target.shapes):
            proposal = shapes.copy()
            proposal[k] += rng.choice((-1, 1)) * rng.geometric(1 / (1.3 + usual / 20))
            trial = target(point["z"], proposal)[0] if proposal[k] >= 1 else -np.inf
            if trial - value > -rng.exponential():
                shapes[k], value = proposal[k], trial
        thetas.append(target.theta(point["z"], shapes))
        records.append(stats | {"n_steps": stats["tree_size"]})
        tick()
    statistics = {name: np.array([r[name] for r in records[tune:]]) for name in _STATISTICS}
    return np.array(thetas[tune:]), statistics


def relabel(layout: Layout, theta: Array, mode: Array, spread: Array) -> Array:
    """Draws (…, entries) with like classes matched to the mode's, in units of `spread`."""
    if all(len(group) == 1 for group in layout.swappable):
        return layout.centred(theta)
    flat, mode = layout.centred(theta).reshape(-1, layout.size), layout.centred(mode)
    orders = np.tile(np.arange(layout.classes), (len(flat), 1))
    for group in (group for group in layout.swappable if len(group) > 1):
        entries = np.array([layout.of_class[j] for j in group])
        for order, draw in zip(orders, flat):
            z = (draw[entries] - mode[entries][:, None]) / spread[entries][:, None]
            order[group] = group[optimize.linear_sum_assignment(np.log1p(z * z).sum(-1))[1]]
    return np.array([layout.permuted(*pair) for pair in zip(flat, orders)]).reshape(theta.shape)


def spread_of(target: Whitened) -> Array:
    """Each entry's rough posterior standard deviation, for `relabel`."""
    z = np.random.default_rng(0).normal(size=(200, target.size))
    layout = target.objective.layout
    return np.where(layout.integers, 1.0, layout.centred(target.theta(z)).std(0) + 1e-12)
