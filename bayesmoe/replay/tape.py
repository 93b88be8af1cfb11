"""Instructions as they are recorded. An array is known by the address of each of its values."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayesmoe.arrays import Array
from bayesmoe.replay import machine

_SHORTEST_RUN = 24  # values, under which one gather beats an instruction for each row


def _stride(at: Array) -> int | None:
    """1 if each row of addresses counts up, 0 if it stays put, and else `None`."""
    steps = np.diff(at)
    return 1 if np.all(steps == 1) else 0 if not steps.any() else None


@dataclass
class Tape:
    """`blocks` are where each stretch of memory starts. `constants` fill some of them."""

    code: list[list[int]] = field(default_factory=list)
    places: list[tuple[int, Array]] = field(default_factory=list)
    calls: dict[int, tuple[Callable[..., Any], list[Any], list[Array]]] = field(
        default_factory=dict
    )
    constants: dict[Any, tuple[int, Array]] = field(default_factory=dict)
    #: The addresses of each exponential's argument, by its own.
    logarithms: dict[bytes, Array] = field(default_factory=dict)
    blocks: list[int] = field(default_factory=lambda: [0])
    size: int = 1

    def reserve(self, shape: tuple[int, ...]) -> Array:
        """New addresses."""
        self.blocks.append(start := self.size)
        self.size += max(count := int(np.prod(shape)), 1)
        return np.arange(start, start + count).reshape(shape)

    def constant(self, values: Any) -> Array:
        """The addresses of values that never change."""
        values = np.asarray(values, float)
        own = values[tuple(slice(None) if stride else slice(1) for stride in values.strides)]
        own = (
            own.ravel()[:1].reshape([1] * own.ndim)
            if own.size and np.all(own == own.flat[0])
            else own
        )
        key = own.shape, own.tobytes()
        if key not in self.constants:
            self.reserve(own.shape)
            self.constants[key] = self.blocks[-1], own.copy()
        return np.broadcast_to(
            self.constants[key][0] + np.arange(own.size).reshape(own.shape), values.shape
        )

    def emit(
        self, operation: int, out: int, *sources: int, n: int = 0, x: int = 0, y: int = 0
    ) -> None:
        """One instruction."""
        self.code.append([operation, out, *sources, *[0] * (3 - len(sources)), n, x, y])

    def indexed(self, operation: int, out: Array, source: int, places: Array) -> Array:
        """An instruction that reads a list of places."""
        self.places.append((len(self.code), places.ravel().copy()))
        self.emit(operation, out.flat[0], source, n=places.size, y=out.size)
        return out

    def _within_a_block(self, at: Array) -> bool:
        ends = np.searchsorted(self.blocks, [at[..., 0], at[..., -1]], "right")
        return bool(np.all(ends[0] == ends[1]))

    def contiguous(self, at: Array) -> Array:
        """The same values at consecutive addresses."""
        if not at.size or (_stride(at.ravel()) == 1 and self._within_a_block(at.ravel())):
            return at
        return self.indexed(machine.GATHER, self.reserve(at.shape), 0, at)

    def elementwise(self, operation: int, *operands: Array) -> Array:
        """The addresses of the result. Only the first two of a binary operation may stay put."""
        whole = np.broadcast_arrays(*operands)
        if not whole[0].size:
            return whole[0].copy()

        def usable(k: int, at: Array) -> bool:
            allowed = (0, 1) if k < 2 and len(whole) > 1 else (1,)
            return _stride(at) in allowed and self._within_a_block(at)

        shape = whole[0].shape
        flat = all(usable(k, at.reshape(1, -1)) for k, at in enumerate(whole))
        runs = [
            at.reshape(-1, at.size if flat or shape[-1] < _SHORTEST_RUN else shape[-1])
            for at in whole
        ]
        runs = [at if usable(k, at) else self.contiguous(at) for k, at in enumerate(runs)]
        out, (x, y, *_) = self.reserve(runs[0].shape), [*map(_stride, runs), 0]
        for start, *sources in zip(out[:, 0], *(at[:, 0] for at in runs)):
            self.emit(operation, start, *sources, n=out.shape[1], x=x or 0, y=y or 0)
        return out.reshape(shape)

    def product(self, operation: int, left: Array, right: Array) -> Array:
        """See DOTS and COMBINE in `machine.run`."""
        left, right = self.contiguous(left), self.contiguous(right)
        out = self.reserve((len(left), len(right) if operation == machine.DOTS else right.shape[1]))
        self.emit(
            operation,
            out.flat[0],
            left.flat[0],
            right.flat[0],
            n=right.shape[1],
            x=len(left),
            y=len(right),
        )
        return out
