"""Which experts suit each cluster of a response (Tseung et al., section 4.2)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesmoe import experts as known
from bayesmoe.api.models import MixtureOfExperts
from bayesmoe.api.results.kinds import Fit
from bayesmoe.data.claims.experience import Experience
from bayesmoe.data.columns.checked import UserTable, as_frame, finite, weighted_columns
from bayesmoe.errors import DataError, ModelError, require_count
from bayesmoe.estimates.making.fitting import FitOptions, fit_mixture
from bayesmoe.estimates.nodes.training import Training
from bayesmoe.experts import Expert, Univariate
from bayesmoe.inference.optimising.starts import k_means
from bayesmoe.likelihood.parameters.params import to_params
from bayesmoe.numerics.arrays import Array
from bayesmoe.numerics.seeds import Seed

_COUNTS: tuple[type[Univariate], ...] = (
    known.Poisson,
    known.NegativeBinomial,
    known.GammaCount,
    known.ConwayMaxwellPoisson,
)
_AMOUNTS: tuple[type[Univariate], ...] = (
    known.LogNormal,
    known.Gamma,
    known.InverseGaussian,
    known.Weibull,
    known.Burr,
    known.Lomax,
)

#: Integers whose positive values have a median this large, far above any policy's number of claims,
#: are taken for rounded amounts.
_SMALLEST_MEDIAN_AMOUNT = 200

#: A cluster with no more weight than this is empty, but for rounding.
_EMPTY_WEIGHT = 1e-9

#: Some cells of a row in the table of suggestions, by column.
type _Figures = dict[str, object]


def _default_candidates(values: Array) -> Sequence[Expert]:
    """The experts that can produce these values. Where there are zeros, amounts need inflating."""
    if values.min() < 0:
        return [known.Normal()]
    positive = values[values > 0]
    are_small = len(positive) == 0 or np.median(positive) < _SMALLEST_MEDIAN_AMOUNT
    are_counts = are_small and not np.any(values % 1)
    families = _COUNTS if are_counts else _AMOUNTS
    plain = [family() for family in families]
    if not np.any(values == 0):
        return plain
    inflated = [known.ZeroInflated(expert) for expert in plain]
    return [*inflated, *plain] if are_counts else inflated


def _on_clustering_scale(values: Array, are_counts: bool) -> Array:
    """Counts' square roots, amounts' logarithms, or signed values as they are.

    An amount of 0 becomes NaN, which says nothing of its row's cluster.
    """
    if values.min() < 0:
        return values
    if are_counts:
        return np.sqrt(values)
    return np.log(np.where(values > 0, values, np.nan))


def _features(scaled_response: Array, covariates: pd.DataFrame) -> Array:
    """The response and the dummy-coded covariates, standardised, as (features, rows)."""
    features = [scaled_response]
    if len(covariates.columns) > 0:
        features.extend(pd.get_dummies(covariates).to_numpy(float).T)
    return np.array([(x - np.nanmean(x)) / (np.nanstd(x) or 1) for x in features])


def _clusters(
    features: Array, values: Array, weights: Array, classes: int, seed: Seed
) -> list[Array]:
    """The rows' weights in each cluster that is not empty, in order of the mean of `values`."""
    memberships = k_means(features, weights, classes, np.random.default_rng(seed))
    clusters = [cluster for cluster in memberships * weights if cluster.sum() > _EMPTY_WEIGHT]
    return sorted(clusters, key=lambda cluster: cluster @ values / cluster.sum())


def _moments(values: Array, weights: Array) -> _Figures:
    """The share of zeros, and those moments of the other values that exist."""
    moments: _Figures = {"zero_share": np.average(values == 0, weights=weights)}
    nonzero = values != 0
    if not nonzero.any():
        return moments
    values = values[nonzero]
    weights = weights[nonzero]
    mean = np.average(values, weights=weights)
    variance, third, fourth = (
        np.average((values - mean) ** power, weights=weights) for power in (2, 3, 4)
    )
    moments["mean"] = mean
    moments["cv"] = np.sqrt(variance) / abs(mean)
    if len(np.unique(values)) > 1:
        moments["skewness"] = third / variance**1.5
        moments["kurtosis"] = fourth / variance**2 - 3
    return moments


def _ks_distance(fit: Fit, sample: pd.DataFrame) -> float:
    """The largest gap between the fitted distribution function and the sample's.

    `sample` has distinct values `y` in rising order, with weights `w`. Either function may jump at
    a value, so they are compared both there and just below.
    """
    values = sample["y"].to_numpy()
    empirical = np.r_[0, sample["w"].cumsum()] / sample["w"].sum()
    forecast = fit.predict(sample)
    below = forecast.cdf(np.nextafter(values, -np.inf))["estimate"]
    up_to = forecast.cdf(values)["estimate"]
    return max(np.abs(below - empirical[:-1]).max(), np.abs(up_to - empirical[1:]).max())


def _fit_candidate(expert: Expert, values: Array, weights: Array) -> _Figures:
    """An expert's `loglik`, `ks` and `params` on a weighted sample, or else its `error`."""
    distinct, positions = np.unique(values, return_inverse=True)
    sample = pd.DataFrame({"y": distinct, "w": np.bincount(positions, weights)})
    try:
        model = MixtureOfExperts({"y": expert})
        training = Training.learn(model, Experience.of(sample, "w"))
        estimate = fit_mixture(training, FitOptions(seed=0))
    except (DataError, ModelError) as error:
        return {"error": str(error)}
    fit = Fit(estimate)
    return {
        "loglik": fit.loglik,
        "ks": _ks_distance(fit, sample),
        "params": to_params(estimate.layout, estimate.mode)[0]["y"],
        "error": "",
    }


def suggest_experts(
    data: UserTable,
    response: str,
    classes: int,
    *,
    experts: Sequence[Expert] | None = None,
    covariates: Sequence[str] = (),
    weights: str | None = None,
    seed: Seed = 0,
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
    frame, row_weights = weighted_columns(as_frame(data), [response, *covariates], weights)
    values = finite(frame, response)
    distinct_count = len(np.unique(values))
    if distinct_count < classes:
        raise DataError(
            f"{response} has {distinct_count} distinct values, too few for {classes} clusters."
        )
    candidates = list(experts or _default_candidates(values))
    scaled = _on_clustering_scale(values, are_counts=candidates[0].discrete)
    features = _features(scaled, frame[list(covariates)])

    rows = {}
    for number, cluster in enumerate(_clusters(features, values, row_weights, classes, seed)):
        member_values = values[cluster > 0]
        member_weights = cluster[cluster > 0]
        share = cluster.sum() / row_weights.sum()
        summary = {"share": share, **_moments(member_values, member_weights)}
        for expert in candidates:
            fitted = _fit_candidate(expert, member_values, member_weights)
            rows[number, repr(expert)] = summary | fitted

    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["cluster", "expert"])
    if "loglik" not in table:
        raise ModelError(f"No candidate fits {response}: {table['error'].iloc[0]}")
    table["loglik_rank"] = table.groupby("cluster")["loglik"].rank(ascending=False, method="first")
    table["ks_rank"] = table.groupby("cluster")["ks"].rank(method="first")
    return table.sort_values(["cluster", "loglik_rank"])
