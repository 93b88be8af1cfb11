"""Whether a fit or its draws have converged, by the parameters and a few rows' premiums."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayesmoe.errors import ConvergenceWarning, already_checked, warn
from bayesmoe.estimates.nodes.estimate import Estimate, MixtureEstimate
from bayesmoe.forecasts.cover import Cover
from bayesmoe.forecasts.measures import Forecast
from bayesmoe.forecasts.row_losses import RowLosses
from bayesmoe.inference.sampling.diagnostics import Diagnostics, Mixing
from bayesmoe.likelihood.description.model import response_of
from bayesmoe.likelihood.parameters.params import flattened
from bayesmoe.numerics.arrays import Array

_PROBED_ROWS = 20  # bounds the time of a verdict
_CAP_LEVEL = 0.999  # an infinite premium is judged by its limited expected value at this quantile
_LEAST_MOVING = 0.05  # of the draws: an integer shape that moves less often has no R̂
# Approximate draws fail if their mean is further from their median than these two together. The
# first allows for ordinary skew, and the second for a difference too small to matter.
_SHARE_OF_INTERVAL = 0.25
_SHARE_OF_PREMIUM = 0.01


def too_few(count: int, what: str, least: int) -> str | None:
    """Why there is no verdict, if `count` draws or refits are fewer than the `least` it needs."""
    if count >= least:
        return None
    return f"There are only {count} {what}, and a verdict needs {least}."


def warn_if_untrusted(estimate: Estimate) -> None:
    """Warns of anything that stands against the draws, other than a lack of evidence."""
    verdict = estimate.diagnostics
    if replace(verdict, unchecked=None).problems:
        warn(str(verdict), ConvergenceWarning)


def warn_if_unconverged(estimate: Estimate) -> None:
    """Warns of each part whose search ended short of a maximum."""
    for leaf in estimate.leaves().values():
        record = leaf.record
        if record.runaways:
            warn(
                f"The likelihood has no maximum: it goes on rising as {', '.join(record.runaways)} "
                "run to infinity. Some rows are fitted perfectly there, such as a level with no "
                "claim, or with every claim censored. Merge those levels, or use `method='map'`.",
                ConvergenceWarning,
            )
        elif not record.converged:
            warn(
                f"The fit has not converged: another step promises {record.gain:.2g} in "
                "log-likelihood. Try fewer classes, `method='map'`, or priors that allow the "
                "optimum.",
                ConvergenceWarning,
            )


def with_tails_checked(leaf: MixtureEstimate) -> MixtureEstimate:
    """Approximate draws, with a fault in their verdict if a few of them carry a premium."""
    premiums, names = _probed_premiums(leaf)
    pooled = premiums.reshape(len(leaf.draws), len(names))
    low, middle, high = np.quantile(pooled, [0.025, 0.5, 0.975], axis=0, method="nearest")
    allowed = _SHARE_OF_INTERVAL * (high - low) + _SHARE_OF_PREMIUM * np.abs(middle)
    dominated = ~(np.abs(pooled.mean(0) - middle) <= allowed)
    if not dominated.any():
        return leaf
    fault = (
        f"A few draws dominate the premium of {names[int(dominated.argmax())]}, so the "
        "approximation fails. Use `method='nuts'`."
    )
    return with_faults(leaf, (fault,))


def with_faults(leaf: MixtureEstimate, faults: tuple[str, ...]) -> MixtureEstimate:
    """Draws with more that stands against them in their verdict."""
    verdict = leaf.diagnostics
    return _with_verdict(leaf, replace(verdict, faults=(*verdict.faults, *faults)))


def with_mixing_checked(leaf: MixtureEstimate) -> MixtureEstimate:
    """A sampler's draws, with their R̂, ESS and divergences in their verdict.

    Premiums need no class labels, so they may have converged where the parameters have not.
    """
    assert leaf.sampling
    values, labels = flattened(leaf.layout, leaf.theta)
    continuous = np.any(values % 1 != 0, axis=(0, 1))
    moved = (values != np.median(values, axis=(0, 1))).mean((0, 1))
    moving = continuous | (moved > _LEAST_MOVING)
    names = [
        " ".join(filter(None, [name, term, f"of class {j}"])) for name, j, term in labels[moving]
    ]

    diverging = leaf.sampling.sample.statistics.get("diverging", 0.0)
    verdict = replace(
        leaf.diagnostics,
        parameters=Mixing.of(values[..., moving], names),
        premiums=Mixing.of(*_probed_premiums(leaf)),
        divergences=float(np.mean(diverging)),
    )
    if not (verdict.parameters or verdict.premiums):
        verdict = replace(verdict, faults=("The chains never moved.",))
    return _with_verdict(leaf, verdict)


def _with_verdict(leaf: MixtureEstimate, verdict: Diagnostics) -> MixtureEstimate:
    assert leaf.sampling
    return replace(leaf, sampling=replace(leaf.sampling, diagnostics=verdict))


@already_checked()
def _probed_premiums(leaf: MixtureEstimate) -> tuple[Array, list[str]]:
    """Each response's premium in some of the fitted rows, (chains, draws, premiums); and names."""
    frame = leaf.require_rows().frame
    probes = frame.iloc[np.unique(np.linspace(0, len(frame) - 1, _PROBED_ROWS).astype(int))]
    premiums = [np.zeros((*leaf.theta.shape[:2], 0))]
    names = []
    for response in leaf.model.priced_columns:
        premiums.append(_finite_premiums(leaf, probes, response))
        names += [f"{response} in row {label}" for label in probes.index]
    return np.concatenate(premiums, -1), names


def _finite_premiums(leaf: MixtureEstimate, rows: pd.DataFrame, response: str) -> Array:
    """One response's premiums over the mean period, (chains, draws, rows); capped if need be."""
    exposure = None
    if response_of(leaf.model, response).exposure:
        exposure = leaf.layout.schema.exposures.get(response, 1.0)
    cover = Cover((response,), exposure)
    forecast = Forecast(RowLosses(leaf.draws, rows, cover))
    means = forecast.mean(draws=True).to_numpy()
    if np.isfinite(means).all():
        return means
    at_mode = Forecast(RowLosses(leaf.at_mode().draws, rows, cover))
    limits = at_mode.quantile(_CAP_LEVEL)["estimate"].to_numpy()
    return forecast.limited_mean(limits, draws=True).to_numpy()
