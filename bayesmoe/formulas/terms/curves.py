"""Curves in one number: `s(x)`, and the monotone `mo(x)`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import special

from bayesmoe.formulas.axes import Bands, Learner
from bayesmoe.formulas.priors import NUMERIC_SLOPE, Prior
from bayesmoe.formulas.terms.base import Call, Group, Part, Term, centred, waves, with_missing_cells
from bayesmoe.formulas.terms.surfaces import Surface
from bayesmoe.numerics.arrays import Array, Tensor
from bayesmoe.numerics.replay import opaque

#: This many waves hold over 99.9% of a second-order random walk's variance.
_WAVES = 12
#: Past this skewness (an exponential's), as of incomes, a line in the ranks fits better.
_SKEWED = 2.0
#: Where the scales of an optional line and missing cell begin, before they are learnt.
_START_LINE_SCALE, _START_MISSING_SCALE = 0.15, 0.3
#: The prior probability of each part of a curve. Most real ones bend, and few treat values apart.
_PRESENT = {"bends": 0.5, "steps": 0.3, "own": 0.1}
#: The prior of a monotone curve's whole rise, which is then between −4 and 4. With a fixed
#: direction it is the softplus of a coefficient with this prior: from 0.02 to 4.
_RISE = Prior("Normal", mu=0, sigma=2)
#: Where the scales of a monotone curve's steps begin, before they are learnt.
_START_STEP_SCALE = 1.0
#: A monotone curve's direction, by the words after its column.
_SIGNS: dict[tuple[str, ...], int | None] = {(): None, ("up",): 1, ("down",): -1}


def _all_but_last(count: int) -> Array:
    return np.arange(count) < count - 1


def _with_missing(parts: list[Part], axis: Bands) -> list[Part]:
    """Functions of the bands, extended to the missing cell, with its own effect if it had rows."""
    return with_missing_cells(parts, _all_but_last(axis.size), axis.had_missing)


def band_shares(axis: Bands) -> Array:
    """Each band's share of the rows that have a value."""
    shares = axis.shares[:-1]
    return np.array(shares) / sum(shares)


def over_bands(bands: Bands, parts: list[Part]) -> list[Part]:
    """The `parts` of a `Term`, from functions of one number's bands.

    Each group's functions are centred and scaled over the fitted rows, so that its learnt scale is
    about the standard deviation of its effect. Rows that lack the number get a cell of their own.

    Args:
        bands: The term's axis. Its `centres` are the number's value in each band.
        parts: Each `Group` with its functions, (bands, the group's size).
    """
    shares = band_shares(bands)
    return _with_missing([(group, centred(functions, shares)) for group, functions in parts], bands)


def _random_walk(count: int, order: int) -> Array:
    """The principal components of a random walk over `count` cells: wave k is damped by k^order."""
    cosines = waves(count, _WAVES)
    return cosines / np.arange(1, cosines.shape[1] + 1) ** order


@dataclass(frozen=True, eq=False)
class Smooth(Term, function="s", stored_as="Curve"):
    """A line, and three parts with a scale each: bends, steps, and each value's own effect.

    With two arguments, `s` is a `Surface` instead.

    Attributes:
        optional: Whether it may have no effect at all, as for a column of `auto`. Its line and
            its missing cell then learn their scales too.
        steep_ends: Whether its steps are larger towards its ends. In files of format 2 they are
            all of one size.
    """

    axes: tuple[Bands]
    optional: bool = False
    steep_ends: bool = False

    arity = (1, 2)

    @classmethod
    def learn(cls, call: Call, data: Learner) -> Sequence[Term]:
        axes = [data.bands(argument, call) for argument in call.arguments]
        if len(axes) == 2:
            return [Surface.over(str(call), *axes)]
        return [cls(str(call), (axes[0],), steep_ends=True)]

    def _line(self, shares: Array) -> Array:
        """The standardised values of the bands, or their ranks, (bands, 1). One band has none."""
        if len(shares) == 1:
            return np.zeros((1, 0))
        line = centred(np.array(self.axes[0].centres)[:, None], shares)
        skewness = shares @ line[:, 0] ** 3
        if abs(skewness) > _SKEWED:
            return centred(np.arange(len(shares))[:, None], shares)
        return line

    def _steps(self, count: int) -> Array:
        """A step between each two neighbouring bands, (bands, steps).

        Curves turn most sharply at their ends, as for young drivers and new cars, and the waves
        are flat there. So each step is scaled to unit variance, which makes those there larger.
        """
        steps = np.tri(count, count - 1, -1)
        return steps / steps.std(0) if self.steep_ends else steps

    def parts(self) -> list[Part]:
        (axis,) = self.axes
        shares = band_shares(axis)
        count = len(shares)
        line = self._line(shares)
        prior = None if self.optional else NUMERIC_SLOPE
        parts = [(Group("line", line.shape[1], prior, _START_LINE_SCALE), line)]
        if count > 2:  # of two bands, the line says it all
            shapes = {
                "bends": _random_walk(count, order=2),
                "steps": self._steps(count),
                "own": np.eye(count),
            }
            for name, functions in shapes.items():
                group = Group(
                    name, functions.shape[1], present=_PRESENT[name], local=name != "bends"
                )
                parts.append((group, centred(functions, shares)))
        *known, (missing, indicator) = _with_missing(parts, axis)
        if self.optional:
            missing = replace(missing, prior=None, start=_START_MISSING_SCALE)
        return [*known, (missing, indicator)]

    @property
    def sketch(self) -> int:
        return min(self.size, 1)


@opaque
def _softmax(curve: Array) -> Array:
    """Over the last axis. It subtracts the maximum, which a replay cannot record."""
    return special.softmax(curve, axis=-1)


def _rises(coefficients: Tensor, softmax: Callable[[Tensor], Tensor]) -> Tensor:
    """Whole rises of one sign, (…, sets), from one coefficient c of each set.

    Their mean is Σc / √sets, which has the prior of one c, and softmax(c) shares it out. That
    depends only on the differences of c, and treats all sets alike. A lone set's rise is its c.
    """
    sets = coefficients.shape[-1]
    return sets**0.5 * coefficients.sum(axis=-1, keepdims=True) * softmax(coefficients)


def _rises_jacobian(coefficients: Array) -> Array:
    """The derivative of each of `_rises` in each coefficient, (sets, sets)."""
    sets = len(coefficients)
    shares = _softmax(coefficients)
    return sets**0.5 * shares[:, None] * (1 + coefficients.sum() * (np.eye(sets) - shares))


@dataclass(frozen=True, eq=False)
class Monotone(Term, function="mo"):
    """A sum of steps that all go one way. Their sizes follow a curve with learnt scales.

    In a gate, it raises or lowers the odds of each class against the one before. Classes are in
    order of their mean, so the premium is monotone too.

    Attributes:
        sign: 1 or −1 fixes the direction, and a step is sign × softplus(curve) / steps. With `None`
            a step is rise × softmax(curve). The whole rise then has either sign, so the posterior
            is as unsure of the direction as the data are. All classes share that sign.
    """

    axes: tuple[Bands]
    sign: int | None

    linear = False

    @classmethod
    def check_options(cls, call: Call) -> None:
        if call.options or call.words not in list(_SIGNS):
            raise ValueError(f"{call} takes a column, and then 'up' or 'down'")

    @classmethod
    def learn(cls, call: Call, data: Learner) -> Sequence[Term]:
        return [cls(str(call), (data.bands(call.arguments[0], call),), _SIGNS[call.words])]

    @cached_property
    def _step_count(self) -> int:
        """There is a step between each two neighbouring bands."""
        return len(self.axes[0].centres) - 1

    def parts(self) -> list[Part]:
        """These functions are not of the cells, but of the steps and then the missing cell."""
        count = self._step_count
        rise = np.ones((count, min(count, 1)))
        drift = _random_walk(count, order=1)
        # Of two steps, the rise and the drift say it all.
        each_step = np.eye(count) if count > 2 else np.zeros((count, 0))
        parts = [
            (Group("rise", rise.shape[1], _RISE), rise),
            (Group("drift", drift.shape[1], start=_START_STEP_SCALE), drift),
            (Group("own", each_step.shape[1], start=_START_STEP_SCALE), each_step),
        ]
        return with_missing_cells(parts, _all_but_last(count + 1), self.axes[0].had_missing)

    @cached_property
    def _accumulator(self) -> Array:
        """From the steps and the missing cell's effect to every cell's effect, (cells, steps + 1).

        A band's effect is the sum of the steps below it, and is centred.
        """
        count = self._step_count
        rises = np.tri(count + 1, count, -1)
        accumulator = np.zeros((count + 2, count + 1))
        accumulator[:-1, :-1] = rises - band_shares(self.axes[0]) @ rises
        accumulator[-1, -1] = 1.0
        return accumulator

    def _effects(
        self,
        coefficients: Tensor,
        softplus: Callable[[Tensor], Tensor],
        softmax: Callable[[Tensor], Tensor],
    ) -> Tensor:
        """`effects`, for arrays or for tensors, given their library's functions."""
        assert self.basis is not None
        linear = coefficients @ self.basis.T
        of_missing = linear[..., -1:] * self._accumulator[:, -1]
        if not self._step_count:
            return of_missing
        curve = linear[..., :-1]
        if self.sign is None:
            # The rise's coefficient adds a constant to the curve, which a softmax ignores.
            steps = _rises(coefficients[..., 0], softmax)[..., None] * softmax(curve)
        else:
            steps = softplus(curve) * (self.sign / self._step_count)
        return steps @ self._accumulator[:, :-1].T + of_missing

    def effects(self, coefficients: Array) -> Array:
        return self._effects(coefficients, partial(np.logaddexp, 0), _softmax)

    def symbolic_effects(self, coefficients: Tensor) -> Tensor:
        import pytensor.tensor as pt

        return self._effects(coefficients, pt.softplus, partial(pt.special.softmax, axis=-1))

    def jacobian(self, coefficients: Array) -> Array:
        assert self.basis is not None
        sets = len(coefficients)
        # The derivatives of each set's steps and missing cell in every set's coefficients.
        slopes = np.zeros((sets, self._step_count + 1, sets, self.size))
        own = np.arange(sets)
        slopes[own, -1, own] = self.basis[-1]
        functions = self.basis[:-1]
        curves = coefficients @ functions.T
        if self._step_count and self.sign is None:
            shares = _softmax(curves)
            steps = _rises(coefficients[:, 0], _softmax)[:, None] * shares
            slopes[own, :-1, own] = steps[..., None] * (functions - (shares @ functions)[:, None])
            slopes[:, :-1, :, 0] = shares[..., None] * _rises_jacobian(coefficients[:, 0])[:, None]
        elif self._step_count:
            in_curves = special.expit(curves) * self.sign / self._step_count
            slopes[own, :-1, own] = in_curves[..., None] * functions
        return self._accumulator @ slopes.reshape(sets, self._step_count + 1, -1)

    def gate_loading(self, classes: int) -> Array:
        return np.tri(classes, classes - 1, -1)
