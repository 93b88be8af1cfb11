"""Which experts suit each cluster of a response (Tseung et al., section 4.2)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesmoe import experts as known
from bayesmoe.arrays import Array
from bayesmoe.data.columns import as_frame, finite, weighted_columns
from bayesmoe.data.experience import Experience
from bayesmoe.errors import DataError, ModelError, require_count
from bayesmoe.estimation.fitting import FitOptions, fit_mixture
from bayesmoe.experts import Expert
from bayesmoe.inference.partitions import k_means
from bayesmoe.likelihood.params import to_params
from bayesmoe.models import MixtureOfExperts
from bayesmoe.results.kinds import Fit
from bayesmoe.tree.training import Training

_COUNTS = (known.Poisson, known.NegativeBinomial, known.GammaCount, known.ConwayMaxwellPoisson)
_AMOUNTS = (
    known.LogNormal,
    known.Gamma,
    known.InverseGaussian,
    known.Weibull,
    known.Burr,
    known.Lomax,
)


def _defaults(y: Array) -> list[Expert]:
    if y.min() < 0:
        return [known.Normal()]
    counts = not np.any(y % 1) and np.median(y[y > 0] if y.any() else y) < 200
    plain: list[Any] = [kind() for kind in (_COUNTS if counts else _AMOUNTS)]
    inflated: list[Any] = [known.ZeroInflated(expert) for expert in plain] * bool(np.any(y == 0))
    return inflated + plain if counts else inflated or plain


def _moments(y: Array, w: Array) -> dict[str, float]:
    """The share of zeros, and the moments of the rest."""
    described = {"zero_share": np.average(y == 0, weights=w)}
    if not y.any():
        return described
    y, w = y[y != 0], w[y != 0]
    mean = np.average(y, weights=w)
    m2, m3, m4 = (np.average((y - mean) ** k, weights=w) for k in (2, 3, 4))
    shape = {"skewness": m3 / m2**1.5, "kurtosis": m4 / m2**2 - 3} if len(np.unique(y)) > 1 else {}
    return described | {"mean": mean, "cv": np.sqrt(m2) / abs(mean)} | shape


def _tried(expert: Expert, y: Array, w: Array) -> dict[str, Any]:
    values, group = np.unique(y, return_inverse=True)
    frame = pd.DataFrame({"y": values, "w": np.bincount(group, w)})
    try:
        model = MixtureOfExperts({"y": expert})
        leaf = fit_mixture(Training.learn(model, Experience.of(frame, "w")), FitOptions(seed=0))
    except (DataError, ModelError) as error:
        return {"error": str(error)}
    fit = Fit(leaf)
    loss, steps = fit.predict(frame), np.r_[0, frame["w"].cumsum()] / w.sum()
    below, up_to = (loss.cdf(at)["estimate"] for at in (np.nextafter(values, -np.inf), values))
    distance = max(np.abs(below - steps[:-1]).max(), np.abs(up_to - steps[1:]).max())
    return {
        "loglik": fit.loglik,
        "ks": distance,
        "params": to_params(leaf.layout, leaf.mode)[0]["y"],
        "error": "",
    }


def suggest_experts(
    data: Any,
    response: str,
    classes: int,
    *,
    experts: Sequence[Expert] | None = None,
    covariates: Sequence[str] = (),
    weights: str | None = None,
    seed: Any = 0,
) -> pd.DataFrame:
    """Cluster a response by k-means, and fit every candidate expert to each cluster.

    Args:
        data: The rows.
        response: The column.
        classes: The number of clusters.
        experts: The candidates. By default those for counts or for amounts, with zeros as needed.
        covariates: Columns to cluster on, beside the response.
        weights: A column of frequency weights.
        seed: For k-means.

    Returns:
        A row per cluster and expert, best log-likelihood first. It has the cluster's `share` of the
        rows, its `zero_share`, and the `mean`, `cv`, `skewness` and excess `kurtosis` of the rest;
        and the expert's `loglik`, Kolmogorov–Smirnov distance `ks`, their ranks, and `params`.
    """
    require_count("`classes`", classes)
    frame, w = weighted_columns(as_frame(data), [response, *covariates], weights)
    y = finite(frame, response)
    if len(np.unique(y)) < classes + (not len(y)):
        raise DataError(
            f"{response} has {len(np.unique(y))} distinct values, too few for {classes} clusters."
        )
    candidates, rng = list(experts or _defaults(y)), np.random.default_rng(seed)
    with np.errstate(all="ignore"):
        scaled = (
            y
            if y.min() < 0
            else np.sqrt(y)
            if candidates[0].discrete
            else np.log(np.where(y > 0, y, np.nan))
        )
    others = pd.get_dummies(frame[list(covariates)]).to_numpy(float).T if covariates else []
    features = np.array([(x - np.nanmean(x)) / (np.nanstd(x) or 1) for x in [scaled, *others]])
    shares = k_means(features, w, classes, rng) * w
    shares = [own for own in shares if own.sum() > 1e-9]
    rows: dict[tuple[int, str], Any] = {}
    for j, own in enumerate(sorted(shares, key=lambda own: own @ y / own.sum())):
        values, counts = y[own > 0], own[own > 0]
        cluster = {"share": own.sum() / w.sum(), **_moments(values, counts)}
        rows |= {
            (j, repr(expert)): cluster | _tried(expert, values, counts) for expert in candidates
        }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["cluster", "expert"])
    if "loglik" not in table:
        raise ModelError(f"No candidate fits {response}: {table['error'].iloc[0]}")
    table["loglik_rank"] = table.groupby("cluster")["loglik"].rank(ascending=False, method="first")
    table["ks_rank"] = table.groupby("cluster")["ks"].rank(method="first")
    return table.sort_values(["cluster", "loglik_rank"])
