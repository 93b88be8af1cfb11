"""Setting results side by side."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesmoe.errors import ModelError
from bayesmoe.results import loo
from bayesmoe.results.fit import Fit
from bayesmoe.results.paired import PairedFit, PairedPosterior
from bayesmoe.results.posterior import Posterior, left_out, named, require_comparable


def criteria(fit: Fit, conditional: bool = False) -> dict[str, float]:
    """A fit's log-likelihood and information criteria, if `conditional` given its covariates."""
    own = fit._record.covariates if conditional and isinstance(fit, Fit) else 0.0
    scores = {name: getattr(fit, name) + 2 * own for name in ("aic", "bic", "icl")}
    return {
        "loglik": fit.loglik - own,
        "n_params": fit.n_params,
        **scores,
        "converged": fit.converged,
    }


def compare(
    results: Mapping[Any, Any], data: Any = None, weights: str | None = None
) -> pd.DataFrame:
    """Rank results that were fitted to the same rows and responses, best first.

    Posteriors get ArviZ's LOO table, and fits their AIC, BIC and ICL. A cluster-weighted model is
    scored on its responses given the covariates; only fits that all model the same covariates are
    compared on the joint likelihood. `data` is needed only for posteriors loaded from files.
    """
    found = named(results)
    require_comparable(found)
    if all(isinstance(result, Posterior | PairedPosterior) for result in found.values()):
        from arviz_stats import compare as by_loo

        scores = dict(zip(found, left_out(list(found.values()), data, weights)))
        return by_loo({name: score.elpd_data() for name, score in scores.items()}, round_to="none")
    if not all(isinstance(result, Fit | PairedFit) for result in found.values()):
        raise ModelError("Compare posteriors with posteriors, or fits with fits (`posterior.map`).")
    for name, fit in ((n, f) for n, f in found.items() if data is not None and isinstance(f, Fit)):
        loo.require_same_rows(
            {name: fit._census, "`data`": fit._trained(data, weights).local.summary()}, None
        )
    conditional = len({frozenset(fit.model.covariate_columns) for fit in found.values()}) > 1
    table = pd.DataFrame([criteria(fit, conditional) for fit in found.values()], list(found))
    return table.assign(bic_diff=table["bic"] - np.min(table["bic"])).sort_values("bic")
