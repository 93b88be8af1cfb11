"""Gamma amounts that share a common shock (Hu, Murphy and O'Hagan)."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import special

from bayesmoe.arrays import Array, Tensor, batches
from bayesmoe.errors import ModelError
from bayesmoe.experts.amounts import Gamma
from bayesmoe.experts.base import Expert
from bayesmoe.experts.joint import JointExpert
from bayesmoe.experts.parameters import Parameter
from bayesmoe.experts.program import Primitive
from bayesmoe.experts.quadrature import unit_nodes

_TIE_GAP = 1e-4
_SHARPEST = 1e6


def _shock_block(shock: Array, tilt: Array, gaps: Array, powers: Array, out: Array) -> None:
    """Fills `out` for a block of elements, on nodes that suit the hardest of them."""
    closed = gaps == 0
    end = 1 + (powers * closed).sum(0)
    pull = 1 + np.abs(powers).sum(0)
    reach = max(np.log1p((shock + tilt).max()), -np.log(gaps[~closed].min(initial=1.0)))
    log_v, log_w, weights = unit_nodes(
        min(np.minimum(pull, shock + tilt).max(), _SHARPEST),
        (np.log(pull.max()), reach),
        (shock.min(), end.min()),
    )
    basis = np.array([log_v, np.exp(log_v), log_w, weights])
    logs = np.column_stack([shock, tilt, end, np.ones(len(end))]) @ basis
    # Sorted, the first gap is 0 except at a tie, and then its logarithm is already in the basis.
    order = np.argsort(gaps, axis=0)
    columns = np.arange(len(end))
    open_gaps = []
    for k in order:
        gap = gaps[k, columns]
        if gap.any():
            log_gap = np.log(np.where(gap > 0, gap, 1.0)[:, None] + np.exp(log_w))
            logs += (powers[k, columns] * (gap > 0))[:, None] * log_gap
            open_gaps.append((k, gap, log_gap))
    top = logs.max(1)
    logs -= top[:, None]
    mass = np.exp(np.maximum(logs, -700, out=logs), out=logs)
    total = mass.sum(1)
    means = (mass @ basis[:3].T).T / total
    by_gap, by_power = out[3 : 3 + len(gaps)], out[3 + len(gaps) :]
    out[0], out[1:3], by_gap[:], by_power[:] = top + np.log(total), means[:2], 0.0, means[2]
    tied = ~closed.any(0)
    for k, gap, log_gap in open_gaps:
        mean = np.einsum("en,en->e", mass, log_gap) / total
        by_power[k, columns] = np.where(gap > 0, mean, means[2])
        slope = (mass[tied] * np.exp(-log_gap[tied])).sum(1) / total[tied]
        by_gap[k[tied], columns[tied]] = powers[k[tied], columns[tied]] * slope


def _shock_integral(*inputs: Array) -> list[Array]:
    """log ∫₀¹ v^(shock − 1) e^(tilt · v) Πₖ (gapₖ + 1 − v)^powerₖ dv, and its derivatives.

    Takes (shock, tilt, *gaps, *powers). The derivatives are the E-step of the paper's EM: the
    expected shared component, and the expected logarithm of every component. Only at a tie do the
    gaps depend on the parameters, so only there are their derivatives worked out.
    """
    arrays = np.broadcast_arrays(*inputs)
    flat, size = np.reshape(arrays, (len(inputs), -1)), len(inputs) // 2 - 1
    out = np.full((1 + len(inputs), flat.shape[1]), np.nan)
    shock, tilt, gaps, powers = flat[0], flat[1], flat[2 : 2 + size], flat[2 + size :]
    sharpness = np.minimum(np.abs(powers).sum(0), shock + tilt)
    usable = np.isfinite(flat).all(0) & (sharpness < _SHARPEST) & (shock > 0) & (powers > -1).all(0)
    order = np.flatnonzero(usable)[np.argsort(sharpness[usable].astype(np.float32))]
    for batch in batches(len(order), 512):
        rows = order[batch]
        block = np.empty((len(out), len(rows)))
        _shock_block(shock[rows], tilt[rows], gaps[:, rows], powers[:, rows], block)
        out[:, rows] = block
    return list(out.reshape(-1, *arrays[0].shape))


_log_shock_integral = Primitive(_shock_integral)


class MultivariateGamma(JointExpert):
    """(X₁ + X₀, …, X_d + X₀) for independent gamma variables of rate `beta`.

    `alpha1` to `alpha<d>` are the shapes of the columns' own parts, and `alpha<d + 1>` is that of
    the shock X₀. Where the smallest values tie and the density is near its pole, they are read as
    rounded: lying up to 0.01% above the shock's reach. See the manual's page on data.
    """

    support = "positive numbers"

    def parameters_for(self, size: int) -> dict[str, Parameter]:
        shapes = {f"alpha{k + 1}": Parameter(width=1.5, spread=-2) for k in range(size + 1)}
        return shapes | {"beta": Parameter()}

    def _parts(self) -> tuple[list[Any], Any, Any]:
        *own, shock, beta = self.settings.values()
        return own, shock, beta

    def covers(self, y: Array) -> Array:
        return Gamma().covers(y)

    def log_exactly(self, *y: Tensor) -> Tensor:
        own, shock, beta = self._parts()
        seen = [k for k, value in enumerate(y) if value is not None]
        if len(seen) == 1:
            return self.total(seen)[0].log_exactly(y[seen[0]])
        values, shapes = [y[k] for k in seen], [own[k] for k in seen]
        least = reduce(pt.minimum, values)
        tied = [pt.cast(pt.eq(value, least), "float64") for value in values]
        # At a tie the density is infinite once this exponent reaches 0.
        exponent = 1 + sum(tie * (shape - 1) for tie, shape in zip(tied, shapes))
        closeness = pt.tanh(pt.maximum(1 - 2 * exponent, 0.0)) * (sum(tied) > 1)
        gaps = [(v - least) / least + _TIE_GAP * tie * closeness**3 for v, tie in zip(values, tied)]
        tilt, total = (len(seen) - 1) * beta * least, shock + sum(shapes)
        integral = _log_shock_integral(shock, tilt, *gaps, *(shape - 1 for shape in shapes))
        front = total * pt.log(beta) - sum(pt.gammaln(shape) for shape in [shock, *shapes])
        return front + (total - len(seen)) * pt.log(least) - beta * sum(values) + integral

    def guess(self, y: Array, weights: Array) -> dict[str, Any]:
        margins = [Gamma().guess(column, weights) for column in y]
        beta = np.exp(np.mean([np.log(m["shape"] / m["mean"]) for m in margins]))
        shapes = beta * np.array([m["mean"] for m in margins])
        covariance = np.cov(y, aweights=weights, bias=True)[np.triu_indices(len(y), 1)].mean()
        shock = np.clip(covariance * beta**2, 0.1 * shapes.min(), 0.8 * shapes.min())
        return dict(zip(self.parameters, [*(shapes - shock), shock, beta]))

    def latent_information(self) -> Array:
        own, shock, _ = self._parts()
        shapes = np.array(np.broadcast_arrays(*own, shock))
        information = np.zeros((len(shapes) + 1, len(shapes) + 1, *shapes.shape[1:]))
        for k, shape in enumerate(shapes):
            information[k, k] = shape**2 * special.polygamma(1, shape)
            information[k, -1] = information[-1, k] = -shape
        information[-1, -1] = shapes.sum(0)
        return information

    def total(self, columns: Sequence[int]) -> list[Expert]:
        own, shock, beta = self._parts()
        shape = sum(own[k] for k in columns)
        pieces = [(shape + shock, 1)] if len(columns) == 1 else [(shape, 1), (shock, len(columns))]
        return [Gamma().bind({"mean": times * a / beta, "shape": a}) for a, times in pieces]

    def covariance(self, first: int, second: int) -> Array:
        _, shock, beta = self._parts()
        return shock / beta**2

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        own, shock, beta = self._parts()
        parts = np.array([rng.gamma(shape, 1 / beta, size) for shape in own])
        return np.maximum(parts + rng.gamma(shock, 1 / beta, size), 1e-300)


class BivariateGamma(MultivariateGamma):
    """(X₁ + X₃, X₂ + X₃) for gammas of shapes `alpha1`, `alpha2`, `alpha3` and rate `beta`."""

    def parameters_for(self, size: int) -> dict[str, Parameter]:
        return super().parameters_for(2)

    def resolve(self, columns: Sequence[str], levels: Sequence[Any] | None) -> Expert:
        if len(columns) != 2:
            raise ModelError(
                f"BivariateGamma covers two columns, not {tuple(columns)}. "
                "For more, use MultivariateGamma."
            )
        return self
