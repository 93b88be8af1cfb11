"""The Hessian of a shard's log-likelihood: row by row in the linear predictors, and then in θ."""

from collections.abc import Iterable
from itertools import combinations_with_replacement

import numpy as np

from bayesmoe.likelihood.evaluation.expert_tables import DensitySlopes, ExpertTable, RowDerivatives
from bayesmoe.likelihood.evaluation.information import Information
from bayesmoe.likelihood.evaluation.shard import Shard
from bayesmoe.likelihood.evaluation.tally import Tally
from bayesmoe.likelihood.parameters.layout import Layout
from bayesmoe.likelihood.parameters.predictor import Predictor
from bayesmoe.numerics.arrays import Array


@np.errstate(all="ignore")
def add_information(shard: Shard, theta: Array, information: Information, blend: float) -> None:
    """Adds minus the shard's Hessian at θ to `information`.

    A share `blend` of it is replaced by the outer products of the rows' gradients.
    """
    layout = shard.layout
    logs, kept = shard.fill(theta, slopes=True)
    numerator = _LogSum(layout, shard.joint(logs)[0], zip(shard.densities, kept))
    denominator = None
    if layout.classes > 1 or shard.windows:
        windows = zip(shard.windows, kept[shard.gate_stop :])
        denominator = _LogSum(layout, shard.reference(logs)[0], windows)

    tally = Tally(information, theta, shard.rows)
    blocks = {predictor: tally.blocks(predictor) for predictor in layout.active_predictors}
    predictors = [predictor for predictor in blocks if blocks[predictor]]
    scores = {}
    if blend:
        for predictor in predictors:
            scores[predictor] = numerator.slope(predictor)
            if denominator is not None:
                scores[predictor] -= denominator.slope(predictor)

    for left, right in combinations_with_replacement(predictors, 2):
        curvature = (blend - 1) * numerator.curvature(left, right)
        if denominator is not None:
            curvature += (1 - blend) * denominator.curvature(left, right)
        if blend:
            curvature += blend * scores[left][:, None] * scores[right]
        tally.add(blocks[left], blocks[right], curvature * shard.weights)


class _LogSum:
    """The log of each row's numerator or denominator, log Σⱼ exp(logitⱼ + experts' factorsⱼ).

    Args:
        layout: The model.
        shares: Each class's share of the sum, (classes, rows).
        tables: The experts' tables that are in the sum, each with what its `fill` kept.
    """

    def __init__(
        self,
        layout: Layout,
        shares: Array,
        tables: Iterable[tuple[ExpertTable, list[DensitySlopes]]],
    ) -> None:
        self.shares = np.nan_to_num(shares)
        self.classes = {layout.gate: np.arange(layout.classes)}
        for component in layout.components:
            self.classes |= dict.fromkeys(component.free.values(), component.classes)
        self.derivatives = RowDerivatives(first={layout.gate: 1.0})
        for table, kept in tables:
            self.derivatives.add(table.row_derivatives(kept))

    def slope(self, predictor: Predictor) -> Array:
        """Its derivative in a linear predictor, (the predictor's classes, rows)."""
        return self.shares[self.classes[predictor]] * self.derivatives.first.get(predictor, 0.0)

    def curvature(self, left: Predictor, right: Predictor) -> Array:
        """Its second derivative in two predictors, (left's classes, right's classes, rows).

        With shares p and log terms f, in a of class j and b of class k it is

            [j = k] · pⱼ · (∂²fⱼ/∂a∂b + ∂fⱼ/∂a · ∂fⱼ/∂b)  −  pⱼ ∂fⱼ/∂a · pₖ ∂fₖ/∂b
        """
        shape = (len(self.classes[left]), self.shares.shape[1])
        second = np.broadcast_to(self.derivatives.second.get((left, right), 0.0), shape)
        if len(self.shares) == 1:
            return second[None]
        first = np.broadcast_to(self.derivatives.first.get(left, 0.0), shape)
        right_slope = self.slope(right)
        result = -self.slope(left)[:, None] * right_slope
        common = np.intersect1d(self.classes[left], self.classes[right], return_indices=True)
        for j, in_left, in_right in zip(*common):
            within = self.shares[j] * second[in_left] + first[in_left] * right_slope[in_right]
            result[in_left, in_right] += within
        return result
