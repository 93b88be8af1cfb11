"""From a fit to a `Posterior`: by NUTS, the Laplace approximation or the bootstrap."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bayesmoe.arrays import Array
from bayesmoe.errors import (
    ConvergenceWarning,
    DataError,
    ModelError,
    require_choice,
    require_count,
    require_level,
    warn,
)
from bayesmoe.forecast.ensemble import key_of
from bayesmoe.inference import sampling
from bayesmoe.inference.bfgs import CONVERGED, Iterate, remaining_gain
from bayesmoe.inference.diagnostics import Diagnostics, Mixing
from bayesmoe.inference.fitting import Optimum, polish
from bayesmoe.inference.laplace import laplace
from bayesmoe.inference.learning import learn_scales
from bayesmoe.inference.nuts import NutsSettings, nuts
from bayesmoe.inference.objective import Objective
from bayesmoe.inference.whitening import whitened
from bayesmoe.likelihood.likelihood import Likelihood
from bayesmoe.parallel import each, serial_blas
from bayesmoe.progress import progress
from bayesmoe.results import loo, tables
from bayesmoe.results.posterior import Posterior, stack
from bayesmoe.results.training import Training
from bayesmoe.seeds import recorded_seed

type Fit = Any  # whose methods call this module

_LEAST_DRAWS = 200  # so that five lie beyond each end of a 95% interval
_LEAST_REFITS = 100
_PROBES = 20  # rows whose premiums are diagnosed
_ONE_MODE = (
    "The draws describe the mode that the fit found. `sample(modes=3)` stacks it with others."
)


@dataclass(frozen=True)
class Request:
    """The arguments of `Fit.sample`."""

    draws: int
    tune: int
    chains: Any
    method: str
    target_accept: float
    max_depth: int | None
    log_likelihood: bool

    def settled(self, training: Training) -> "Request":
        """Checked, and with the defaults for data of this size."""
        heavy = training.local.heavy
        chains = (2 if heavy else 4) if self.chains is None else self.chains
        depth = (5 if heavy else 8) if self.max_depth is None else self.max_depth
        require_choice("method", self.method, ("nuts", "laplace"))
        require_level("`target_accept`", self.target_accept)
        for name, value in (
            ("draws", self.draws),
            ("chains", chains),
            ("max_depth", depth),
        ):
            require_count(f"`{name}`", value)
        require_count("`tune`", self.tune, least=int(self.method == "nuts"))
        if (
            training.layout.size - training.layout.integers.sum()
            == training.layout.gate.design.size
        ):
            raise ModelError("The model has no continuous parameter to sample.")
        if self.log_likelihood:
            loo.require_small(self.draws * chains, training)
        return replace(self, chains=chains, max_depth=depth)


def _mode(fit: Fit, theta: Array) -> Fit:
    """The MAP near θ."""
    if theta is fit._theta and fit.method == "map" and fit.converged:
        return fit
    objective = Objective.of(fit._trained().likelihood)
    start = objective.prior.feasible(np.clip(theta, -700, 1e5))
    if objective(start)[0] == -np.inf:
        raise ModelError(
            "The data has probability 0 at these parameters, so sampling cannot start."
        )
    if fit._layout.rich:
        optimum = learn_scales(objective, start, warm=True)
    else:
        optimum = Optimum.of(objective, [polish(objective, Iterate(start))])
    return fit._of(fit._trained(), optimum, "map", fit._record.seed)


def sample(fit: Fit, request: Request, modes: int, seed: Any) -> Posterior:
    """See `Fit.sample`."""
    require_count("`modes`", modes)
    request, rng = request.settled(fit._trained()), np.random.default_rng(seed)
    with serial_blas():
        fits = [_mode(fit, fit._theta)]
        for theta in fit._modes:
            if len(fits) < modes:
                other = _mode(fit, theta)
                fits += [other] * all(abs(other.loglik - own.loglik) > 0.01 for own in fits)
        found = [_around(own, request, rng, seed) for own in fits]
    posterior = found[0] if modes == 1 else stack({f"mode {k}": p for k, p in enumerate(found)})
    return _announced(posterior)


def _announced(posterior: Posterior) -> Posterior:
    verdict = posterior.diagnostics()
    if len(verdict.problems) > bool(verdict.unchecked):
        warn(str(verdict), ConvergenceWarning)
    return posterior


def _too_few(count: int, what: str, least: int) -> str | None:
    return f"There are only {count} {what}, and a verdict needs {least}." if count < least else None


def _around(fit: Fit, request: Request, rng: np.random.Generator, seed: Any) -> Posterior:
    layout, draws = fit._layout, request.draws
    with progress("Measuring the curvature"):
        target = whitened(Objective.of(fit._trained().likelihood), fit._theta)
    notes, unchecked = [_ONE_MODE] * (layout.classes > 1), None
    if request.method == "laplace":
        with progress("Fitting the normal approximation"):
            drawn = laplace(target, draws, request.chains, rng)
        notes += ["Whole-number shapes are held at the mode's."] * bool(len(target.shapes))
        unchecked = _too_few(draws * request.chains, "draws", _LEAST_DRAWS)
        if drawn.overlap is None and not unchecked:
            unchecked = "Too few of the draws could be weighed against the posterior."
    else:
        assert request.max_depth is not None
        settings = NutsSettings(
            draws, request.tune, request.chains, request.target_accept, request.max_depth
        )
        drawn = nuts(target, settings, rng)
        spread = sampling.spread_of(target)
        drawn = replace(drawn, theta=sampling.relabel(layout, drawn.theta, fit._theta, spread))
    diagnostics = Diagnostics(
        request.method,
        pareto_k=drawn.pareto_k,
        overlap=drawn.overlap,
        notes=tuple(notes),
        unchecked=unchecked,
    )
    posterior = Posterior(fit, drawn, diagnostics, recorded_seed(seed), request.log_likelihood)
    return _diagnosed(posterior) if request.method == "nuts" else _compared(posterior)


def _premiums(posterior: Posterior) -> tuple[Array, list[str]]:
    """Some rows' premiums, (chains, draws, premiums), and their names."""
    frame = posterior._trained().frame
    probes = frame.iloc[np.unique(np.linspace(0, len(frame) - 1, _PROBES).astype(int))]
    premiums, names = [np.zeros((*posterior._sample.theta.shape[:2], 0))], list[str]()
    for name in posterior.model.priced_columns:
        premiums.append(_probe(posterior, probes, name))
        names += [f"{name} in row {label}" for label in probes.index]
    return np.concatenate(premiums, -1), names


def _compared(posterior: Posterior) -> Posterior:
    """Approximate draws must agree with the fit: no few of them may carry a premium."""
    premiums, names = _premiums(posterior)
    flat = premiums.reshape(np.prod(premiums.shape[:2]), -1)
    low, middle, high = np.quantile(flat, [0.025, 0.5, 0.975], axis=0, method="nearest")
    wild = ~(np.abs(flat.mean(0) - middle) <= 0.25 * (high - low) + 0.01 * np.abs(middle))
    faults = [
        f"A few draws dominate the premium of {name}, so the approximation fails. Use "
        "method='nuts'."
        for name in np.array(names, str)[wild][:1]
    ]
    verdict = posterior.diagnostics()
    return replace(posterior, _diagnostics=replace(verdict, faults=(*verdict.faults, *faults)))


def _diagnosed(posterior: Posterior) -> Posterior:
    """Premiums need no class labels, so they may have settled where the parameters have not."""
    values, labels = tables.flattened(posterior.map._layout, posterior._sample.theta)
    smooth = np.any(values % 1 != 0, axis=(0, 1))  # a shape that hardly ever moves has no R̂
    moving = smooth | ((values != np.median(values, (0, 1))).mean((0, 1)) > 0.05)
    described = [
        f"{name} {term} of class {j}".replace("  ", " ") for name, j, term in labels[moving]
    ]
    diagnostics = replace(
        posterior.diagnostics(),
        parameters=Mixing.of(values[..., moving], described),
        premiums=Mixing.of(*_premiums(posterior)),
        divergences=float(np.mean(posterior._sample.statistics.get("diverging", 0.0))),
    )
    if not (diagnostics.parameters or diagnostics.premiums):
        diagnostics = replace(diagnostics, faults=("The chains never moved.",))
    return replace(posterior, _diagnostics=diagnostics)


def _probe(posterior: Posterior, rows: Any, name: str) -> Array:
    exposure = 1.0 if posterior.model.responses[key_of(posterior.model, name)].exposure else None
    exposure = exposure and posterior.map._layout.schema.exposures.get(name, 1.0)
    loss = posterior.predict(rows, name, exposure=exposure)
    means = loss.mean(draws=True).to_numpy()
    if np.isfinite(means).all():
        return means
    limit = posterior.map.predict(rows, name, exposure=exposure).quantile(0.999)["estimate"]
    return loss.limited_mean(limit.to_numpy(), draws=True).to_numpy()


def from_trace(fit: Fit, trace: Any) -> Posterior:
    """See `Fit.from_pymc`."""
    from bayesmoe.probabilistic.traces import sample_of

    drawn = sample_of(fit._layout, fit._theta, trace)
    spread = fit._layout.centred(drawn.theta).std(1).min(0) + 1e-12
    drawn = replace(drawn, theta=sampling.relabel(fit._layout, drawn.theta, fit._theta, spread))
    notes = ("These draws were made in PyMC.",)
    if "diverging" not in drawn.statistics:
        why = "No sampler's statistics came with the draws, so they may be an approximation."
        return Posterior(fit, drawn, Diagnostics("pymc", notes=notes, unchecked=why))
    return _announced(_diagnosed(Posterior(fit, drawn, Diagnostics("nuts", notes=notes))))


def normal_draws(fit: Fit, training: Training) -> Array:
    """Draws (draws, entries) from the curvature at a fit, with no check."""
    with serial_blas():
        objective = replace(Objective.of(training.likelihood), penalised=fit.method != "mle")
        target = whitened(objective, fit._theta)
    z = np.random.default_rng(0).normal(size=(5000 if target.size < 500 else 500, target.size))
    return target.theta(np.vstack([z, -z]))


def _resampled(objective: Objective, theta: Array, rng: np.random.Generator) -> tuple[Array, bool]:
    rows = objective.likelihood.local.rows
    counts = rng.multinomial(round(rows.weights.sum()), rows.weights / rows.weights.sum())
    kept = np.flatnonzero(counts)
    own = replace(
        objective, likelihood=Likelihood(objective.layout, rows.take(kept, counts[kept] * 1.0))
    )
    point = polish(own, Iterate(theta), tolerance=1e-5)
    return point.theta, remaining_gain(own, point.theta) < 100 * CONVERGED


def bootstrap(fit: Fit, count: int, seed: Any, executor: Any) -> Posterior:
    """See `Fit.bootstrap`."""
    require_count("The number of refits", count, least=2)
    training, rng = fit._trained(), np.random.default_rng(seed)
    if training.cluster:
        raise DataError("The bootstrap needs the rows in memory. Use sample(method='laplace').")
    if fit._layout.rich:
        raise ModelError(
            "Refits leave out how far a shrunken term may be from the truth, so their intervals "
            "would be too narrow. Use sample(method='laplace')."
        )
    objective = replace(Objective.of(training.local), penalised=fit.method != "mle")
    with serial_blas(), progress("Refitting", count) as tick:
        refits = each(
            partial(_resampled, objective, fit._theta),
            rng.spawn(count),
            executor,
            training.local.heavy,
        )
        thetas, converged = zip(*(tick() or refit for refit in refits))
    spread = np.std(fit._layout.centred(np.array(thetas)), axis=0) + 1e-12
    theta = sampling.relabel(fit._layout, np.array(thetas)[None], fit._theta, spread)
    failed = count - sum(converged)
    faults = (
        f"{failed} of {count} refits did not converge; they are kept as they stopped.",
    ) * bool(failed)
    return _announced(
        Posterior(
            fit,
            sampling.Sample(theta),
            Diagnostics(
                "bootstrap", faults=faults, unchecked=_too_few(count, "refits", _LEAST_REFITS)
            ),
            recorded_seed(seed),
        )
    )
