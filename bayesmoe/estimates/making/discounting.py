"""Fitting and sampling learnt terms on rows that count only for what they tell.

Where policyholders scatter more than the model says, the evidence would read that noise as signal.
So their rows are discounted, as `checks.scatter` describes. A model of ordinary terms is left as
the user wrote it, and its verdict says what to use instead.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from bayesmoe.estimates.checks.scatter import Scatter, widest_scatter
from bayesmoe.estimates.making.balancing import is_count_to_balance, unbalanced
from bayesmoe.estimates.making.scoring import at_optimum, scored
from bayesmoe.estimates.nodes.estimate import MixtureEstimate
from bayesmoe.estimates.nodes.record import Record
from bayesmoe.estimates.nodes.training import Training
from bayesmoe.experts import Poisson
from bayesmoe.inference.optimising.bfgs import Iterate
from bayesmoe.inference.optimising.learning import learn_scales
from bayesmoe.inference.optimising.maximising import polish
from bayesmoe.inference.optimising.objective import Objective
from bayesmoe.numerics.arrays import Array

# A verdict fails at this ratio of variances, where a 90% interval covers 85%, if that is over 1 by
# so many standard errors.
_UNTRUSTED_RATIO, _UNTRUSTED_ERRORS = 1.3, 3.0
_MOST_REFITS = 4
_MUCH_MORE = 1.3  # times the weight, at which the rows may support what was dropped
_NEAR_ENOUGH = 1e-3  # in log-likelihood, for the point that a sampler starts from
_SETTLED = 0.05  # the mean change in the discounts' logarithms


def _can_discount(leaf: MixtureEstimate) -> bool:
    return leaf.layout.has_learnt_terms and not leaf.require_training().cluster


def _scatter_to_discount(leaf: MixtureEstimate) -> Scatter | None:
    scatter = widest_scatter(leaf) if _can_discount(leaf) else None
    return scatter if scatter and scatter.clarity else None


def first_discounts(training: Training, start: Array) -> Array | None:
    """The discounts about a plain fit `start`, from before any scale is learnt.

    Curves that have chased the noise leave none to be measured afterwards. A large book has too
    many rows for them to do that.
    """
    if training.likelihood.is_large:
        return None
    scatter = _scatter_to_discount(
        MixtureEstimate(training.layout, start, Record("given"), training)
    )
    return scatter.discounts() if scatter else None


def discounted_objective(training: Training, discounts: Array | None, method: str) -> Objective:
    """What `method` maximises on the rows, under any discounts."""
    rows = training if discounts is None else training.discounted(discounts)
    return replace(Objective.of(rows.likelihood), penalised=method == "map")


def refitted_for_scatter(leaf: MixtureEstimate, discounts: Array | None) -> MixtureEstimate:
    """A fit under some first `discounts`, with its scales learnt again until those have settled."""
    training = leaf.require_training()
    method = leaf.record.method
    for _ in range(_MOST_REFITS):
        scatter = _scatter_to_discount(leaf)
        earlier, discounts = discounts, scatter.discounts() if scatter else None
        is_settled = _are_alike(earlier, discounts)
        if not is_settled:
            objective = discounted_objective(training, discounts, method)
            gains_weight = _mean_of(discounts) > _MUCH_MORE * _mean_of(earlier)
            start = _with_dropped_restored(leaf) if gains_weight else leaf.mode
            optimum = replace(learn_scales(objective, start, warm=True), modes=leaf.other_modes)
            leaf = at_optimum(training, optimum, method, leaf.record.seed)
        leaf = replace(
            leaf, record=replace(leaf.record, scatter=scatter.ratio if scatter else None)
        )
        if is_settled:
            break
    return _with_intercepts_of_all_rows(leaf) if _needs_intercepts_refitted(leaf) else leaf


def _mean_of(discounts: Array | None) -> float:
    return 1.0 if discounts is None else float(discounts.mean())


def _with_dropped_restored(leaf: MixtureEstimate) -> Array:
    """Its mode with each dropped group at its starting scale, to be judged again."""
    theta = leaf.mode.copy()
    for scaled in leaf.layout.scaled:
        if scaled.dropped(theta):
            theta[scaled.at] = np.log(scaled.group.start)
    return theta


def _are_alike(first: Array | None, second: Array | None) -> bool:
    """Whether two sets of discounts are near enough. `None` is no discount at all."""
    if first is None or second is None:
        return first is second
    return bool(np.mean(np.abs(np.log(first / second))) < _SETTLED)


def _needs_intercepts_refitted(leaf: MixtureEstimate) -> bool:
    """Whether its discounts may have moved its intercepts, and no balance will set them right.

    Discounts make it describe the typical policyholder's claims. But a premium needs those of the
    whole book, where a policyholder with many claims may have small ones.
    """
    if not leaf.record.scatter or is_count_to_balance(leaf):
        return False
    holders = leaf.require_rows().policyholders()
    return len(np.unique(holders)) < len(holders)


def _with_intercepts_of_all_rows(leaf: MixtureEstimate) -> MixtureEstimate:
    """The estimate with its intercepts refitted to the rows at their full weights."""
    training = leaf.require_training()
    objective = discounted_objective(training, None, leaf.record.method)
    predictors = [predictor for predictor in leaf.layout.active_predictors if not predictor.integer]
    intercepts = np.unique(np.concatenate([predictor.intercepts for predictor in predictors]))
    theta = leaf.mode.copy()
    total_weight = training.rows.weights.sum()

    def loss_and_gradient(values: Array) -> tuple[float, Array]:
        theta[intercepts] = values
        value, gradient = objective(theta)
        return -value / total_weight, -gradient[intercepts] / total_weight

    best = optimize.minimize(loss_and_gradient, theta[intercepts], jac=True, method="BFGS")
    theta[intercepts] = best.x
    return scored(training, leaf.layout.centred(theta), leaf.record, leaf.other_modes)


@dataclass(frozen=True, eq=False)
class PosteriorBasis:
    """What a mixture's posterior is worked out from, by a sampler of ours or by PyMC.

    Attributes:
        training: The rows, under their discounts if they have any.
        mode: That of the discounted rows, before any balance.
        to_fit: From there to the fit's θ. It is added to each draw, so that they keep the fit's
            balance, or the intercepts that it took from all the rows.
    """

    training: Training
    objective: Objective
    mode: Array
    to_fit: Array

    @classmethod
    def of(cls, leaf: MixtureEstimate) -> "PosteriorBasis":
        """That of a point estimate which holds its rows."""
        if leaf.record.method == "given":  # it was neither discounted nor balanced
            training = leaf.require_training()
            return cls(training, Objective.of(training.likelihood), leaf.mode, 0 * leaf.mode)
        fitted = leaf.mode
        leaf = unbalanced(leaf)
        training = leaf.require_training()
        scatter = _scatter_to_discount(leaf)
        if scatter:
            training = training.discounted(scatter.discounts())
        objective = Objective.of(training.likelihood)
        mode = leaf.mode
        if _needs_intercepts_refitted(leaf):
            mode = polish(objective, Iterate(mode), _NEAR_ENOUGH).theta
        return cls(training, objective, mode, fitted - mode)


def scatter_faults(leaf: MixtureEstimate) -> tuple[str, ...]:
    """What stands against the intervals at a point estimate whose rows cannot be discounted."""
    scatter = None if _can_discount(leaf) else widest_scatter(leaf)
    if scatter is None or scatter.ratio <= _UNTRUSTED_RATIO:
        return ()
    if scatter.errors_over <= _UNTRUSTED_ERRORS:
        return ()
    expert = leaf.model.responses[scatter.response].listed[0]
    if scatter.design_effect > np.sqrt(scatter.ratio):  # it accounts for most of the ratio
        remedy = "a term (1 | …) for the policyholder"
    elif expert.discrete:
        remedy = "NegativeBinomial" if isinstance(expert, Poisson) else "more classes"
    else:
        remedy = "a heavier tail, such as LogNormal or Spliced"
    if not leaf.require_training().cluster:
        remedy += ", or AutoModel"
    return (
        f"{scatter.response} is overdispersed: it has {scatter.ratio:.1f} times the variance that "
        f"the model gives it, so the intervals are too narrow. Use {remedy}.",
    )
