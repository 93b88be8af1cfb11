"""Instructions as they are recorded. An array is known by the address of each of its values."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesmoe.numerics.arrays import Array, ArrayOrScalar
from bayesmoe.numerics.replay import machine
from bayesmoe.numerics.replay.machine import Instruction

_SHORTEST_RUN = 24  # values, under which one gather beats an instruction for each row


@dataclass(frozen=True)
class OpaqueCall:
    """A function that a replay leaves to the interpreter.

    Attributes:
        arguments: The arguments of the recorded call.
        inputs: The consecutive addresses of the arguments that vary, by their position.
        outputs: The consecutive addresses of each result.
    """

    function: Callable[..., Any]
    arguments: tuple[object, ...]
    inputs: dict[int, Array]
    outputs: list[Array]


class Tape:
    """What has been recorded so far. Every result gets a new block of addresses.

    Attributes:
        index_lists: What each GATHER or SCATTER reads, by its position in `code`.
        calls: What each CALL calls, likewise.
        constants: The first address and the values of each, by shape and bytes, to store it once.
        exponents: The addresses of x, by the bytes of the addresses of exp(x).
        block_starts: The first address of each block. Address 0 stands for an unused operand.
        size: The number of addresses.
    """

    def __init__(self) -> None:
        self.code: list[Instruction] = []
        self.index_lists: dict[int, Array] = {}
        self.calls: dict[int, OpaqueCall] = {}
        self.constants: dict[tuple[tuple[int, ...], bytes], tuple[int, Array]] = {}
        self.exponents: dict[bytes, Array] = {}
        self.block_starts = [0]
        self.size = 1

    def reserve(self, shape: tuple[int, ...]) -> Array:
        """A new block of addresses, in this shape."""
        start = self.size
        count = int(np.prod(shape))
        self.block_starts.append(start)
        self.size += max(count, 1)
        return np.arange(start, start + count).reshape(shape)

    def constant(self, values: ArrayOrScalar) -> Array:
        """The addresses of values that never change, in their shape."""
        values = np.asarray(values, float)
        stored = _without_repeats(values)
        key = (stored.shape, stored.tobytes())
        if key not in self.constants:
            self.reserve(stored.shape)
            self.constants[key] = (self.block_starts[-1], stored.copy())
        start, _ = self.constants[key]
        addresses = start + np.arange(stored.size).reshape(stored.shape)
        return np.broadcast_to(addresses, values.shape)

    def guard(self, address: int, truth: bool) -> None:
        """Makes a replay stop here unless the value at `address` has this truth."""
        self.code.append(Instruction(machine.GUARD, left=address, truth=truth))

    def call(self, call: OpaqueCall) -> None:
        """Makes a replay pause here, for the interpreter to make the call."""
        self.calls[len(self.code)] = call
        self.code.append(Instruction(machine.CALL))

    def contiguous(self, addresses: Array) -> Array:
        """The same values at consecutive addresses, gathered there if need be."""
        flat = addresses.ravel()
        if not flat.size or (_stride(flat) == 1 and self._rows_in_one_block(flat)):
            return addresses
        out = self.reserve(addresses.shape)
        self.index_lists[len(self.code)] = flat.copy()
        self.code.append(Instruction(machine.GATHER, out.flat[0], length=flat.size))
        return out

    def scatter(self, addresses: Array, bins: Array, sums: int) -> Array:
        """The addresses (sums,) of the values' totals in each of their `bins`."""
        source = self.contiguous(addresses).flat[0]
        out = self.reserve((sums,))
        self.index_lists[len(self.code)] = bins.ravel().copy()
        self.code.append(Instruction(machine.SCATTER, out[0], source, length=bins.size, sums=sums))
        return out

    def elementwise(self, operation: int, *operands: Array) -> Array:
        """The addresses of an operation's result. The operands' addresses are broadcast."""
        operands = np.broadcast_arrays(*operands)
        shape = operands[0].shape
        if not operands[0].size:
            return operands[0].copy()
        runs = self._as_runs(operands)
        out = self.reserve(runs[0].shape)
        strides = {
            name: _stride(run) or 0 for name, run in zip(("left_stride", "right_stride"), runs)
        }
        for row, start in enumerate(out[:, 0]):
            sources = dict(zip(("left", "right", "condition"), (run[row, 0] for run in runs)))
            self.code.append(
                Instruction(operation, start, length=out.shape[1], **sources, **strides)
            )
        return out.reshape(shape)

    def _as_runs(self, operands: tuple[Array, ...]) -> list[Array]:
        """Operands of one shape as (runs, length), where one instruction can read each run."""

        def readable(position: int, runs: Array) -> bool:
            # Only the left and right of a binary operation may be one value throughout.
            strides = (0, 1) if len(operands) > 1 and position < 2 else (1,)
            return _stride(runs) in strides and self._rows_in_one_block(runs)

        one_run = all(
            readable(position, operand.reshape(1, -1)) for position, operand in enumerate(operands)
        )
        if one_run or operands[0].shape[-1] < _SHORTEST_RUN:
            length = operands[0].size
        else:
            length = operands[0].shape[-1]
        reshaped = [operand.reshape(-1, length) for operand in operands]
        return [
            runs if readable(position, runs) else self.contiguous(runs)
            for position, runs in enumerate(reshaped)
        ]

    def product(self, operation: int, left: Array, right: Array) -> Array:
        """The addresses of left · rightᵀ for DOTS, and of left · right for COMBINE."""
        left = self.contiguous(left)
        right = self.contiguous(right)
        columns = len(right) if operation == machine.DOTS else right.shape[1]
        out = self.reserve((len(left), columns))
        self.code.append(
            Instruction(
                operation,
                out.flat[0],
                left.flat[0],
                right.flat[0],
                length=right.shape[1],
                left_rows=len(left),
                right_rows=len(right),
            )
        )
        return out

    def _rows_in_one_block(self, addresses: Array) -> bool:
        """Whether no row crosses into another block, from which packing could part it."""
        ends = [addresses[..., 0], addresses[..., -1]]
        first_blocks, last_blocks = np.searchsorted(self.block_starts, ends, "right")
        return bool(np.all(first_blocks == last_blocks))


def _stride(addresses: Array) -> int | None:
    """1 if each row of addresses counts up, 0 if it stays put, and else `None`."""
    steps = np.diff(addresses)
    if np.all(steps == 1):
        return 1
    return None if steps.any() else 0


def _without_repeats(values: Array) -> Array:
    """An array that broadcasts to `values`: less their broadcast axes, or their only value."""
    stored = values[tuple(slice(None) if stride else slice(1) for stride in values.strides)]
    if stored.size and np.all(stored == stored.flat[0]):
        return stored.ravel()[:1].reshape([1] * stored.ndim)
    return stored
