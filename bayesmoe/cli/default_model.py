"""The model of `--auto`: learnt curves for the frequency, and a spliced severity."""

import numpy as np

import bayesmoe as bm
from bayesmoe.arrays import Array
from bayesmoe.terms.auto import MOST_PAIRS

_LARGE_SHARE = 0.02  # of the claims, in the tail; but at least `_FEWEST_LARGE`
_FEWEST_LARGE = 50  # for a tail's two parameters
_CLAIMS_A_CLASS = 500


def formula(columns: list[str], pairs: bool) -> str:
    """`auto` of these columns, with their pairs if wanted and not too many."""
    paired = pairs and len(columns) * (len(columns) - 1) <= 2 * MOST_PAIRS
    names = [name if name.isidentifier() else f"`{name}`" for name in columns]
    return f"auto({', '.join(names)}{'' if paired else ', pairs=False'})"


def threshold_for(amounts: Array) -> float | None:
    """A round amount near the top 2% of the claims, or `None` if they are too few for a tail."""
    ordered = np.sort(amounts[amounts > 0])
    large = max(_FEWEST_LARGE, int(_LARGE_SHARE * len(ordered)))
    if len(ordered) < 4 * large:
        return None
    threshold = float(f"{ordered[-large]:.2g}")
    return threshold if len(np.unique(ordered[ordered > threshold])) >= _FEWEST_LARGE / 2 else None


def default_model(
    columns: list[str],
    count: str,
    amount: str,
    exposure: str | None,
    amounts: Array,
    threshold: float | None,
    single_claims: bool,
) -> bm.FrequencySeverity:
    """The model for `amounts` that are `single_claims`, or else each policy's total."""
    counts = bm.Response(bm.Poisson(mean=formula(columns, pairs=True)), exposure)
    factors = formula(columns, pairs=False)
    threshold = threshold or threshold_for(amounts)
    severity: bm.MixtureOfExperts
    if single_claims and threshold:
        classes = 2 + int(np.clip(len(amounts) // _CLAIMS_A_CLASS, 0, 3))
        # A Pareto tail often fits with an infinite mean, which would leave no premium to give.
        spliced = bm.Spliced(bm.LogNormal(), bm.LogNormal(), threshold)
        severity = bm.LRMoE({amount: spliced}, factors, classes)
    else:
        severity = bm.MixtureOfExperts({amount: bm.Gamma(mean=factors)})
    return bm.FrequencySeverity(bm.MixtureOfExperts({count: counts}), severity)
