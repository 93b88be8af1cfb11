"""Curves in one number: `s(x)`, and `mo(x)`, which goes one way only."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from bayesmoe.arrays import Array
from bayesmoe.priors import MISSING_EFFECT, NUMERIC_SLOPE, Prior
from bayesmoe.terms.axes import Learner
from bayesmoe.terms.base import Call, Group, Term, centred
from bayesmoe.terms.surfaces import Surface, waves

_WAVES = 12  # hold over 99.9% of a second-order random walk's variance
_SKEWED = 2.0  # past this skewness, as of incomes or densities, a line in the ranks fits better
_RISE = Prior("Normal", mu=0, sigma=2)  # softplus of it is the whole rise: from 0.02 to 4


def with_missing(parts: list[tuple[Group, Array]], axis: Any) -> list[tuple[Group, Array]]:
    """Functions of the bands, extended to the missing cell, with its own effect if it had rows."""
    own = np.eye(axis.size)[:, axis.size - (axis.shares[-1] > 0) :]
    padded = [(group, np.vstack([f, np.zeros((1, f.shape[1]))])) for group, f in parts]
    return [*padded, (Group("missing", own.shape[1], MISSING_EFFECT), own)]


def band_shares(axis: Any) -> Array:
    """Each band's share of the rows that have a value."""
    return np.array(axis.shares[:-1]) / sum(axis.shares[:-1])


@dataclass(frozen=True, eq=False)
class Curve(Term, function="s"):
    """A line, and three parts with a scale each: bends, steps, and each value's own effect."""

    arity = (1, 2)

    @classmethod
    def learn(cls, call: Call, data: Learner) -> Sequence[Term]:
        axes = tuple(data.bands(argument, call) for argument in call.arguments)
        return [cls(str(call), axes) if len(axes) == 1 else Surface.over(str(call), axes)]

    def _line(self, shares: Array) -> Array:
        axis: Any = self.axes[0]
        line = centred(np.array(axis.centres)[:, None], shares)
        skewed = abs(shares @ line[:, 0] ** 3) > _SKEWED
        return centred(np.arange(len(shares))[:, None], shares) if skewed else line

    def parts(self) -> list[tuple[Group, Array]]:
        shares = band_shares(self.axes[0])
        count, each = len(shares), np.eye(len(shares))
        bends = waves(count, _WAVES) / np.arange(1, min(count - 1, _WAVES) + 1) ** 2
        shapes = {"bends": bends, "steps": each.cumsum(0)[:, 1:], "own": each}
        if count < 3:  # the line says it all
            shapes = {}
        line = self._line(shares)[:, : count - 1]
        parts = [(Group(name, f.shape[1]), centred(f, shares)) for name, f in shapes.items()]
        return with_missing(
            [(Group("line", line.shape[1], NUMERIC_SLOPE), line), *parts], *self.axes
        )

    @property
    def sketch(self) -> int:
        return min(self.size, 1)


@dataclass(frozen=True, eq=False)
class Monotone(Term, function="mo"):
    """A sum of steps of one `sign`. Their sizes are the softplus of a curve with learnt scales.

    In a gate, it raises or lowers the odds of each class against the one before. Classes are in
    order of their mean, so the premium goes one way too.
    """

    sign: int

    linear = False

    @classmethod
    def check_options(cls, call: Call) -> None:
        if call.options or call.words not in ((), ("up",), ("down",)):
            raise ValueError(f"{call} takes a column, and then 'up' or 'down'")

    @classmethod
    def learn(cls, call: Call, data: Learner) -> Sequence[Term]:
        sign = -1 if call.words == ("down",) else 1
        return [cls(str(call), (data.bands(call.arguments[0], call),), sign)]

    @cached_property
    def _steps(self) -> int:
        return self.axes[0].size - 2

    def parts(self) -> list[tuple[Group, Array]]:
        """These functions are of the steps, and of the missing cell after them."""
        count = self._steps
        drift = waves(count, _WAVES) / np.arange(1, min(count - 1, _WAVES) + 1)
        parts = [
            (Group("rise", min(count, 1), _RISE), np.ones((count, min(count, 1)))),
            (Group("drift", drift.shape[1], start=1.0), drift),
            (Group("own", count * (count > 2), start=1.0), np.eye(count)[:, : count * (count > 2)]),
        ]
        padded = [(group, np.vstack([np.zeros((1, f.shape[1])), f])) for group, f in parts]
        return [(group, f[1:]) for group, f in with_missing(padded, *self.axes)]

    @cached_property
    def _sums(self) -> Array:
        """From the steps and the missing cell's coefficient to the cells' effects."""
        count, shares = self._steps, band_shares(self.axes[0])
        rises = np.tri(count + 1, count, -1) * self.sign / max(count, 1)
        sums = np.zeros((count + 2, count + 1))
        sums[:-1, :-1], sums[-1, -1] = rises - shares @ rises, 1.0
        return sums

    def _through(self, coefficients: Any, softplus: Any) -> Any:
        basis: Array = self.basis
        inner = coefficients @ basis.T
        steps = softplus(inner[..., :-1]) @ self._sums[:, :-1].T
        return steps + inner[..., -1:] * self._sums[:, -1]

    def effects(self, coefficients: Array) -> Array:
        return self._through(coefficients, lambda x: np.logaddexp(0, x))

    def symbolic_effects(self, coefficients: Any) -> Any:
        import pytensor.tensor as pt

        return self._through(coefficients, pt.softplus)

    def jacobian(self, coefficients: Array) -> Array:
        slopes = special.expit(self.basis @ coefficients)
        slopes[-1] = 1.0
        return (self._sums * slopes) @ self.basis

    def gate_loading(self, classes: int) -> Array:
        return np.tri(classes, classes - 1, -1)
