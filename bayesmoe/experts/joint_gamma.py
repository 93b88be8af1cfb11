"""Gamma amounts that share a common shock (Hu, Murphy and O'Hagan), and the integral over it.

It is log ∫₀¹ v^(shock − 1) e^(tilt · v) Πₖ (gapₖ + 1 − v)^powerₖ dv, with a gap and a power for
each column k. The compiled functions take many such integrals, called elements, at once:
`inputs` has the rows (shock, tilt, *gaps, *powers) and a column for each element. `out` has the
value's row, and then a row for the derivative in each input.
"""

from collections.abc import Hashable, Sequence
from functools import reduce
from typing import Self

import numba
import numpy as np
import pytensor.tensor as pt
from scipy import special

from bayesmoe.errors import ModelError
from bayesmoe.experts.amounts import Gamma
from bayesmoe.experts.joint import JointExpert, present_columns
from bayesmoe.experts.parameters import Parameter, Value
from bayesmoe.experts.program import Primitive
from bayesmoe.experts.quadrature import UnitNodes, unit_nodes
from bayesmoe.experts.univariate import SMALLEST_AMOUNT, Univariate
from bayesmoe.numerics.arrays import Array, Tensor
from bayesmoe.numerics.compiling import cached
from bayesmoe.numerics.vectorised import exp, log

#: The rows of `inputs`. The powers follow the gaps.
_SHOCK, _TILT, _GAPS = range(3)
#: The rows of `nodes`. From `_LOG_GAPS` on there is room for each column's log(gap + 1 − v).
_LOG_V, _V, _LOG_COMPLEMENT, _COMPLEMENT, _LOG_WEIGHT, _ONE, _LOG_GAPS = range(7)

#: An element is out of range if its peak is sharper than the first, or if it falls off at an end
#: by a power below the second. Both bound the number of nodes.
_SHARPEST = 1e6
_LEAST_POWER = 1e-290
_OUT_OF_RANGE = -1
#: The levels of difficulty up to `_SHARPEST`, each e² sharper than the last.
_SHARPNESSES = 7
#: Elements with features nearer to v = 1 than 1 / this have as many levels again, to themselves.
_FAR_REACH = 1e4
#: The measures of difficulty that `_grade` keeps.
_MEASURES = 5
#: Every fourth node comes near enough to the peak to keep exp in range.
_PEAK_STRIDE = 4
#: The log of a node's mass, over the peak's, below which it counts as 0: far under rounding.
_LOG_NEGLIGIBLE = -100.0
#: The most by which tied values are read as lying above the shock's reach, as a share of it.
_TIE_GAP = 1e-4
#: A guess of the shock's shape is kept between these shares of the least of the columns' shapes,
#: so that every part starts with a positive one.
_GUESSED_SHOCK_SHARES = (0.1, 0.8)

_kernel = cached(allocates=False, nogil=True, error_model="numpy", fastmath={"contract"})


@cached(allocates=False, fastmath={"reassoc", "contract"})
def _weighted_sum(mass: Array, nodes: Array, row: int) -> float:
    total = 0.0
    for node in range(len(mass)):
        total += mass[node] * nodes[row, node]
    return total


@numba.njit(inline="always")
def _column_count(inputs: Array) -> int:
    return (len(inputs) - _GAPS) // 2


@_kernel
def _grade(inputs: Array, levels: Array, hardest: Array, out: Array) -> None:
    """Sort elements into `levels` of difficulty, which share the nodes that their hardest needs.

    `hardest`, (levels, 5), gets the largest of these in each: the peak's sharpness; the reach
    towards 0 and towards 1, as the odds out to which the integrand has features; and 1 over the
    power by which it falls off at 0 and at 1. An element out of range gets NaN in `out`.
    """
    columns = _column_count(inputs)
    for element in range(len(levels)):
        shock = inputs[_SHOCK, element]
        tilt = inputs[_TILT, element]
        left_reach = 1.0
        right_reach = 1 + shock + tilt
        right_power = 1.0
        sum_of_inputs = shock + tilt
        for column in range(columns):
            gap = inputs[_GAPS + column, element]
            power = inputs[_GAPS + columns + column, element]
            left_reach += abs(power)
            sum_of_inputs = sum_of_inputs + gap + power
            if gap == 0:
                right_power += power
            else:
                right_reach = max(right_reach, 1 / gap)
        sharpness = min(left_reach, shock + tilt)
        falls_off = min(shock, right_power) > _LEAST_POWER
        if np.isfinite(sum_of_inputs) and 0 <= sharpness < _SHARPEST and falls_off:
            level = int(log(1 + sharpness / 4) / 2)
            if right_reach > _FAR_REACH:
                level += _SHARPNESSES
            levels[element] = level
            measures = (sharpness, left_reach, right_reach, 1 / shock, 1 / right_power)
            for position, measure in enumerate(measures):
                hardest[level, position] = max(hardest[level, position], measure)
        else:
            levels[element] = _OUT_OF_RANGE
            for row in range(len(out)):
                out[row, element] = np.nan


@numba.njit(inline="always")
def _fill_log_mass(inputs: Array, element: int, nodes: Array, mass: Array) -> None:
    """Write the log of each node's term into `mass`, and each log(gap + 1 − v) into `nodes`."""
    columns = _column_count(inputs)
    shock = inputs[_SHOCK, element]
    tilt = inputs[_TILT, element]
    right_power = 1.0
    for column in range(columns):
        if inputs[_GAPS + column, element] == 0:
            right_power += inputs[_GAPS + columns + column, element]
    for node in range(len(mass)):
        mass[node] = (
            shock * nodes[_LOG_V, node]
            + tilt * nodes[_V, node]
            + right_power * nodes[_LOG_COMPLEMENT, node]
            + nodes[_LOG_WEIGHT, node]
        )
    for column in range(columns):
        gap = inputs[_GAPS + column, element]
        power = inputs[_GAPS + columns + column, element]
        if gap > 0:
            for node in range(len(mass)):
                nodes[_LOG_GAPS + column, node] = log(gap + nodes[_COMPLEMENT, node])
            for node in range(len(mass)):
                mass[node] += power * nodes[_LOG_GAPS + column, node]


@numba.njit(inline="always")
def _exponentiate(mass: Array) -> float:
    """Turn logs into masses relative to about the largest, and return the log of that."""
    peak = mass[0]
    for node in range(0, len(mass), _PEAK_STRIDE):
        peak = max(peak, mass[node])
    for node in range(len(mass)):
        mass[node] = exp(mass[node] - peak, _LOG_NEGLIGIBLE)
    return peak


@numba.njit(inline="always")
def _fill_slopes(
    inputs: Array, element: int, nodes: Array, mass: Array, scale: float, out: Array
) -> None:
    """Write the element's derivatives, which are means under `mass` × `scale`, into `out`."""
    columns = _column_count(inputs)
    out[1 + _SHOCK, element] = scale * _weighted_sum(mass, nodes, _LOG_V)
    out[1 + _TILT, element] = scale * _weighted_sum(mass, nodes, _V)
    # The smallest column's gap is 0 unless it has been widened for a tie.
    tied = True
    for column in range(columns):
        if inputs[_GAPS + column, element] == 0:
            tied = False
    for column in range(columns):
        gap = inputs[_GAPS + column, element]
        power = inputs[_GAPS + columns + column, element]
        inverse_gaps = 0.0
        if tied:
            for node in range(len(mass)):
                inverse_gaps += mass[node] / (gap + nodes[_COMPLEMENT, node])
        out[1 + _GAPS + column, element] = scale * power * inverse_gaps
        log_row = _LOG_GAPS + column if gap > 0 else _LOG_COMPLEMENT
        out[1 + _GAPS + columns + column, element] = scale * _weighted_sum(mass, nodes, log_row)


@_kernel
def _integrate(
    inputs: Array, levels: Array, level: int, nodes: Array, mass: Array, out: Array
) -> None:
    """Fill `out` for the elements of one level. `mass` is room for a value per node."""
    for element in range(len(levels)):
        if levels[element] == level:
            _fill_log_mass(inputs, element, nodes, mass)
            peak = _exponentiate(mass)
            total = _weighted_sum(mass, nodes, _ONE)
            out[0, element] = peak + log(total)
            _fill_slopes(inputs, element, nodes, mass, 1 / total, out)


def _node_table(nodes: UnitNodes, columns: int) -> Array:
    """The nodes in the rows that `_integrate` reads."""
    table = np.ones((_LOG_GAPS + columns, len(nodes.log_v)))
    table[_LOG_V] = nodes.log_v
    table[_V] = np.exp(nodes.log_v)
    table[_LOG_COMPLEMENT] = nodes.log_complement
    table[_COMPLEMENT] = np.exp(nodes.log_complement)
    table[_LOG_WEIGHT] = nodes.log_weights
    return table


def _shock_integral(*inputs: Array) -> list[Array]:
    """The log integral and its derivatives, for (shock, tilt, *gaps, *powers) that broadcast.

    The derivatives are the E-step of the paper's EM: the expected shared component, and the
    expected logarithm of every component. Only at a tie do the gaps depend on the parameters, so
    only there are their derivatives worked out.
    """
    shape = np.broadcast(*inputs).shape
    columns = (len(inputs) - _GAPS) // 2
    stacked = np.empty((len(inputs), *shape))
    for row, values in enumerate(inputs):
        stacked[row] = values
    out = np.empty((1 + len(inputs), *shape))
    flat_inputs = stacked.reshape(len(stacked), -1)
    flat_out = out.reshape(len(out), -1)

    levels = np.empty(flat_inputs.shape[1], np.intp)
    hardest = np.zeros((2 * _SHARPNESSES, _MEASURES))
    _grade(flat_inputs, levels, hardest, flat_out)
    for level, measures in enumerate(hardest.tolist()):
        sharpness, left_reach, right_reach, left_inverse_power, right_inverse_power = measures
        if left_reach == 0:  # no element is of this level
            continue
        nodes = unit_nodes(
            sharpness,
            reach=(np.log(left_reach), np.log(right_reach)),
            powers=(1 / left_inverse_power, 1 / right_inverse_power),
        )
        mass = np.empty(len(nodes.log_v))
        _integrate(flat_inputs, levels, level, _node_table(nodes, columns), mass, flat_out)
    return list(out)


def _native_integral(shock: Tensor, tilt: Tensor, *gaps_and_powers: Tensor) -> Tensor:
    """The log integral on fixed nodes, which serve shapes from 0.02 to a few hundred."""
    nodes = unit_nodes(sharpness=150, reach=(6, 14), powers=(0.02, 0.02))
    columns = len(gaps_and_powers) // 2
    logs = shock[..., None] * nodes.log_v + tilt[..., None] * np.exp(nodes.log_v)
    logs += nodes.log_complement + nodes.log_weights
    for gap, power in zip(gaps_and_powers[:columns], gaps_and_powers[columns:]):
        apart = gap[..., None] > 0
        log_if_apart = pt.log(pt.switch(apart, gap[..., None], 1.0) + np.exp(nodes.log_complement))
        logs += power[..., None] * pt.switch(apart, log_if_apart, nodes.log_complement)
    return pt.logsumexp(logs, -1)


#: The log integral, as a function of (shock, tilt, *gaps, *powers).
log_shock_integral = Primitive(_shock_integral, native=_native_integral)


class MultivariateGamma(JointExpert):
    """(X₁ + X₀, …, X_d + X₀) for independent gamma variables of rate `beta`.

    `alpha1` to `alpha<d>` are the shapes of the columns' own parts, and `alpha<d + 1>` is that of
    the shock X₀. Where the smallest values tie and the density is near its pole, they are read as
    rounded: lying up to 0.01% above the shock's reach. See the manual's page on data.
    """

    support = "positive numbers"

    def parameters_for(self, size: int) -> dict[str, Parameter]:
        shapes = {
            f"alpha{number}": Parameter(width=1.5, spread=-2, additive=True)
            for number in range(1, size + 2)
        }
        return shapes | {"beta": Parameter(additive=True)}

    def _shapes(self, columns: Sequence[int]) -> list[Value]:
        """The shapes of the parts that these columns do not share."""
        return [self.settings[f"alpha{column + 1}"] for column in columns]

    @property
    def _shock_shape(self) -> Value:
        return self.settings[f"alpha{self.size + 1}"]

    @property
    def _rate(self) -> Value:
        return self.settings["beta"]

    def covers(self, y: Array) -> Array:
        return Gamma().covers(y)

    def log_exactly(self, *y: Tensor) -> Tensor:
        """The shock is at most the least value, and is integrated out as a share of that."""
        present = present_columns(y)
        values = [y[column] for column in present]
        if len(present) == 1:
            (margin,) = self.total(present)
            return margin.log_exactly(*values)
        shapes = self._shapes(present)
        shock = self._shock_shape
        least = reduce(pt.minimum, values)
        tilt = (len(present) - 1) * self._rate * least
        powers = [shape - 1 for shape in shapes]
        log_integral = log_shock_integral(shock, tilt, *_gaps(values, least, powers), *powers)
        total_shape = shock + sum(shapes)
        log_gammas = sum(pt.gammaln(shape) for shape in [shock, *shapes])
        log_constant = total_shape * pt.log(self._rate) - log_gammas
        log_scale = (total_shape - len(present)) * pt.log(least)
        return log_constant + log_scale - self._rate * sum(values) + log_integral

    def guess(self, y: Array, weights: Array) -> dict[str, float]:
        """The margins' geometric mean rate, and the shock that gives their mean covariance."""
        margins = [Gamma().guess(column, weights) for column in y]
        rate = np.exp(np.mean([np.log(margin["shape"] / margin["mean"]) for margin in margins]))
        shapes = rate * np.array([margin["mean"] for margin in margins])
        covariances = np.cov(y, aweights=weights, bias=True)[np.triu_indices(len(y), 1)]
        least, most = (share * shapes.min() for share in _GUESSED_SHOCK_SHARES)
        shock = np.clip(covariances.mean() * rate**2, least, most)
        return dict(zip(self.parameters, [*(shapes - shock), shock, rate]))

    def latent_information(self) -> Array:
        """That of the independent gamma parts, in their log shapes and then their log rate."""
        shapes = np.array(np.broadcast_arrays(*self._shapes(range(self.size)), self._shock_shape))
        information = np.zeros((len(shapes) + 1, len(shapes) + 1, *shapes.shape[1:]))
        for part, shape in enumerate(shapes):
            information[part, part] = shape**2 * special.polygamma(1, shape)
            information[part, -1] = information[-1, part] = -shape
        information[-1, -1] = shapes.sum(0)
        return information

    def total(self, columns: Sequence[int]) -> list[Univariate]:
        unshared = sum(self._shapes(columns))
        if len(columns) == 1:
            return [self._gamma(unshared + self._shock_shape)]
        return [self._gamma(unshared), self._gamma(self._shock_shape, multiple=len(columns))]

    def _gamma(self, shape: Value, multiple: int = 1) -> Gamma:
        """A multiple of a gamma variable of the common rate."""
        return Gamma().bind({"mean": multiple * shape / self._rate, "shape": shape})

    def covariance(self, first: int, second: int) -> Array:
        return self._shock_shape / self._rate**2

    def random(self, rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        scale = 1 / self._rate
        parts = [rng.gamma(shape, scale, size) for shape in self._shapes(range(self.size))]
        shock = rng.gamma(self._shock_shape, scale, size)
        return np.maximum(np.array(parts) + shock, SMALLEST_AMOUNT)


def _gaps(values: list[Tensor], least: Tensor, powers: list[Tensor]) -> list[Tensor]:
    """How far each value is above the least, as a share of it, with ties moved off the pole."""
    is_least = [pt.cast(pt.eq(value, least), "float64") for value in values]
    is_tie = sum(is_least) > 1
    # At a tie the density is infinite once this exponent reaches 0. The gap opens smoothly from ½.
    exponent = 1 + sum(chosen * power for chosen, power in zip(is_least, powers))
    closeness = pt.tanh(pt.maximum(1 - 2 * exponent, 0.0)) * is_tie
    return [
        (value - least) / least + _TIE_GAP * chosen * closeness**3
        for value, chosen in zip(values, is_least)
    ]


class BivariateGamma(MultivariateGamma):
    """(X₁ + X₃, X₂ + X₃) for gammas of shapes `alpha1`, `alpha2`, `alpha3` and rate `beta`."""

    def parameters_for(self, size: int) -> dict[str, Parameter]:
        return super().parameters_for(2)

    def resolve(self, columns: Sequence[str], levels: Sequence[Hashable] | None) -> Self:
        if len(columns) != 2:
            raise ModelError(
                f"BivariateGamma covers two columns, not {tuple(columns)}. "
                "For more, use MultivariateGamma."
            )
        return self
