"""The likelihood-ratio test for zero inflation (Počuča et al. 2018, section 3.4)."""

from dataclasses import dataclass

import pandas as pd
from scipy import stats

from bayesmoe.api.models.verbs import observed, warn_and_wrap
from bayesmoe.api.results.kinds import Fit, Posterior
from bayesmoe.api.results.result import estimate_of
from bayesmoe.data.claims.reading import PolicyKey, Reading, Setting
from bayesmoe.data.columns.checked import UserTable
from bayesmoe.errors import ModelError, require_level
from bayesmoe.estimates.making.fitting import FitOptions, fit_model, refit
from bayesmoe.estimates.nodes.estimate import Estimate, MixtureEstimate
from bayesmoe.likelihood.description.model import Model, key_of
from bayesmoe.likelihood.description.response import Key
from bayesmoe.likelihood.evaluation.likelihood import Likelihood
from bayesmoe.likelihood.parameters.layout import Layout
from bayesmoe.likelihood.parameters.params import from_params, to_params
from bayesmoe.numerics.parallel import serial_blas
from bayesmoe.numerics.seeds import Seed


@dataclass(frozen=True)
class _Maximum:
    loglik: float
    n_params: int
    converged: bool


def _maximum(leaf: MixtureEstimate, key: Key, plain_classes: list[int]) -> _Maximum:
    """The maximum near a mixture's mode, with the count `key` not inflated in `plain_classes`."""
    model = leaf.model
    response = model.responses[key].deflated(model.classes, plain_classes)
    changed = model.replace(responses=model.responses | {key: response}, priors={})
    layout = Layout(changed, leaf.layout.schema)
    params = to_params(leaf.layout, leaf.mode)
    for j in plain_classes:
        params[j][key].pop("zero", None)
    likelihood = Likelihood(layout, leaf.require_training().distinct)
    found = refit(likelihood, from_params(layout, params), penalised=False)
    return _Maximum(found.value, layout.n_params, found.converged)


def _inflated_count(estimate: Estimate, response: str | None) -> tuple[MixtureEstimate, Key]:
    """The one zero-inflated count that is to be tested, and the mixture that models it."""
    wanted = None if response is None else key_of(estimate.model, response)
    found = [
        (leaf, key)
        for leaf in estimate.leaves().values()
        for key, modelled in leaf.model.responses.items()
        if modelled.inflated(leaf.model.classes) and wanted in (None, key)
    ]
    if len(found) != 1 or found[0][0].require_training().cluster:
        raise ModelError(
            "The test needs one zero-inflated count, in memory. Of several, name the `response`."
        )
    return found[0]


def _tested(full: _Maximum, null: _Maximum, level: float) -> dict[str, float]:
    """A row of the test's table."""
    df = full.n_params - null.n_params
    if df == 0:
        raise ModelError("The test needs each class's `zero` to be its own, not fixed or shared.")
    # The plain model is a limit of the inflated one, whose maximum is thus no lower.
    statistic = max(2 * (full.loglik - null.loglik), 0.0)
    p_value = stats.chi2.sf(statistic, df) / 2 if statistic > 0 else 1.0
    return {
        "statistic": statistic,
        "df": df,
        "critical": stats.chi2.isf(min(2 * level, 1), df),
        "p_value": p_value,
        "inflated": p_value < level,
        "converged": full.converged and null.converged,
    }


def zero_inflation_test(
    result: Fit | Posterior | Model,
    data: UserTable | None = None,
    response: str | None = None,
    *,
    weights: str | None = None,
    level: float = 0.05,
    seed: Seed = 0,
    claims: UserTable | None = None,
    key: PolicyKey = None,
    **reading: Setting,
) -> pd.DataFrame:
    """Test whether each zero-inflated class of a count needs its inflation, and whether any does.

    The whole mixture is refitted by maximum likelihood with and without the inflation. As no
    inflation lies on a boundary, the statistic is referred to ½χ²₀ + ½χ²ₘ, for the m parameters
    that were removed.

    Args:
        result: A fit or a posterior; or a model, which is then fitted to `data` with `seed`.
        data: The rows; by default those that were fitted.
        response: The count, if several are zero-inflated.
        weights: A column of frequency weights.
        level: The test's level, for `critical` and `inflated`.
        seed: See `result`.
        claims: The rows' claims, for a `FrequencySeverity`.
        key: For such a model that is yet to be fitted, as in its `fit`.
        reading: Likewise the other keywords of `Reading`.

    Returns:
        A row for each zero-inflated class and one `"overall"`.
    """
    require_level("`level`", level)
    if isinstance(result, Model):
        model = result.to_read(Reading.of(key, **reading), claims is not None)
        experience = observed(model, data, claims, weights, key)
        estimate = estimate_of(warn_and_wrap(fit_model(model, experience, FitOptions(seed=seed))))
    elif key or reading:
        raise ModelError("`key`, `totals` and the like are for a model. A result knows its own.")
    else:
        estimate = estimate_of(result).at_mode().with_user_rows(data, claims, weights)
    leaf, count = _inflated_count(estimate, response)
    inflated = leaf.model.responses[count].inflated(leaf.model.classes)
    hypotheses: dict[int | str, list[int]] = {j: [j] for j in inflated}
    hypotheses["overall"] = inflated
    with serial_blas():
        full = _maximum(leaf, count, [])
        rows = {
            label: _tested(full, _maximum(leaf, count, plain_classes), level)
            for label, plain_classes in hypotheses.items()
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("class")
