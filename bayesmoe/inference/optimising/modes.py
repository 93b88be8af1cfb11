"""A mixture's modes: telling them apart, ordering their classes, and leaving one for another."""

from collections.abc import Iterable, Iterator
from itertools import combinations, islice, product

import numpy as np
from scipy import special

from bayesmoe.experts import JointExpert
from bayesmoe.inference.optimising.bfgs import Iterate
from bayesmoe.inference.optimising.coordinates import Coordinates
from bayesmoe.inference.optimising.objective import Objective
from bayesmoe.likelihood.parameters.layout import Layout
from bayesmoe.numerics.arrays import Array

#: The gap in the objective past which two iterates are different modes, not one's unconverged runs.
DISTINCT = 0.5
_DISTINCT_BEFORE_COMPARING = 0.1  # likewise, where the experts are compared too
_ALIKE = 0.3  # in θ: copies of a French mode lie within 0.15, and other modes beyond 0.6


def _best_first(iterates: Iterable[Iterate]) -> list[Iterate]:
    return sorted(iterates, key=lambda iterate: -iterate.value)


def best_distinct(iterates: Iterable[Iterate], keep: int, apart: float = DISTINCT) -> list[Iterate]:
    """At most `keep`, best first, whose objectives lie `apart`, and so are different modes."""
    kept: list[Iterate] = []
    for iterate in _best_first(iterates):
        if not kept or -np.inf < iterate.value < kept[-1].value - apart:
            kept.append(iterate)
    return kept[:keep]


def best_unlike(layout: Layout, iterates: list[Iterate], keep: int) -> list[Iterate]:
    """At most `keep`, best first, preferring iterates whose experts differ from better ones'.

    Copies of one mode that have not converged differ in their objective alone.
    """
    of_experts = _expert_entries(layout, Coordinates(layout))
    unlike = []
    copies = []
    signatures: list[Array] = []
    for iterate in best_distinct(iterates, len(iterates), _DISTINCT_BEFORE_COMPARING):
        signature = np.sort(iterate.theta[of_experts])  # whatever the order of the classes
        if any(np.abs(signature - other).max(initial=0) < _ALIKE for other in signatures):
            copies.append(iterate)
        else:
            unlike.append(iterate)
            signatures.append(signature)
    return _best_first((unlike + copies)[:keep])


def _expert_entries(layout: Layout, coordinates: Coordinates) -> Array:
    """Which entries shape the classes' claims: all but the gate's and the constant zeros."""
    chosen = ~layout.in_gate
    chosen[coordinates.zeros] = False
    return chosen


def off_ties(objective: Objective, iterates: list[Iterate]) -> list[Iterate]:
    """The iterates in which no class has collapsed on a tied covariate, or all if there are none.

    Such a class gains as much as the prior lets it, and says nothing of the claims.
    """
    untied = [
        iterate for iterate in iterates if not objective.prior.collapses_on_a_tie(iterate.theta)
    ]
    return untied or iterates


def ordered(layout: Layout, theta: Array) -> Array:
    """θ with like classes in order of the first response's mean, at the average covariates."""
    means = np.zeros(layout.classes)
    for component in layout.components_of(layout.model.outcomes[0]):
        expert = component.typical(theta)
        if expert.categorical:
            continue
        if isinstance(expert, JointExpert):
            expert = expert.total([0])[0]
        means[component.classes] = np.ravel(expert.cumulants(1)[0])
    order = np.arange(layout.classes)
    for group in layout.exchangeable:
        order[group] = group[np.argsort(means[group], kind="stable")]
    return layout.centred(layout.permuted(theta, order))


def neighbours(layout: Layout, theta: Array) -> list[Array]:
    """Starts near a mode, from which a gated mixture may reach a better one.

    At a mode, a few classes hold most of the zeros. Which ones is a choice that no uphill step can
    undo. Nor can one undo how two overlapping classes share their claims.
    """
    if not layout.gate.keys:
        return []
    coordinates = Coordinates(layout)
    return [
        *_with_closest_experts_equal(layout, coordinates, theta),
        *_with_zeros_reassigned(layout, coordinates, theta),
    ]


def _with_closest_experts_equal(
    layout: Layout, coordinates: Coordinates, theta: Array
) -> Iterator[Array]:
    """θ with the same expert in the two closest classes, for the gate to tell apart afresh."""
    compared = _expert_entries(layout, coordinates) & ~layout.integers
    by_class = [entries[compared[entries]] for entries in layout.of_class]
    pairs = [
        np.array([by_class[first], by_class[second]])
        for group in layout.alike
        for first, second in combinations(group, 2)
    ]
    if pairs:
        closest = min(pairs, key=lambda pair: np.abs(theta[pair[0]] - theta[pair[1]]).sum())
        changed = theta.copy()
        changed[closest] = theta[closest].mean(0)
        yield changed


def _with_zeros_reassigned(
    layout: Layout, coordinates: Coordinates, theta: Array
) -> Iterator[Array]:
    """θ with one class turned from few zeros to nearly all, or back; or with two trading places.

    The gate's slopes of the changed classes start again from 0.
    """
    if len(set(coordinates.paired_zeros)) < 2:
        return
    logits = theta[coordinates.paired_zeros]
    holds_zeros = logits > (logits.min() + logits.max()) / 2
    # A class that takes on zeros needs its share of all of them, however few its claims.
    log_claims = coordinates.log_claims(theta)
    log_zeros = special.logsumexp(log_claims + logits)

    singles = [[position] for position in range(len(logits))]
    trades = product(np.flatnonzero(~holds_zeros), np.flatnonzero(holds_zeros))
    pairs = [list(trade) for trade in islice(trades, 2 * len(logits))]
    for chosen in singles + pairs:
        taking_on = log_zeros - log_claims[chosen] - np.log(holds_zeros.sum())
        new_logits = np.where(holds_zeros[chosen], logits.min(), taking_on)
        changed = coordinates.with_zeros(theta, coordinates.paired_zeros[chosen], new_logits)
        classes = np.isin(layout.gate.index, coordinates.gate_intercepts[chosen]).any(1)
        changed[layout.gate.index[classes][:, ~layout.gate.design.intercept]] = 0.0
        yield changed
