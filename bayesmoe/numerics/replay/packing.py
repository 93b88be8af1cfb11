"""Dropping the instructions that nothing needs, and reusing memory so that it stays in cache."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from bayesmoe.numerics.arrays import Array
from bayesmoe.numerics.replay import machine
from bayesmoe.numerics.replay.tape import Tape

# In this order within an instruction, so that its result never takes over one of its operands.
_ALLOCATE, _RELEASE = 0, 1


@dataclass(frozen=True)
class Packing:
    """The positions of the `needed` instructions, in order, and each old address's new one."""

    needed: list[int]
    new_address: Array


@dataclass(frozen=True)
class _Liveness:
    """The needed instructions, and by block, the first to write it and the last to use it."""

    needed: list[int]
    first_write: dict[int, int]
    last_use: dict[int, int]


def pack(tape: Tape, kept: list[Array]) -> Packing:
    """Keeps what a guard depends on, or the values at the addresses `kept`."""
    sizes = np.diff([*tape.block_starts, tape.size])
    block_of = np.repeat(np.arange(len(sizes)), sizes)
    liveness = _liveness(tape, block_of, kept)

    constants = {int(block_of[constant.start]) for constant in tape.constants.values()}
    never_written = liveness.last_use.keys() - liveness.first_write.keys()
    starts = _allocate(sizes, liveness, permanent={0} | constants | never_written)
    shifts = starts - tape.block_starts
    return Packing(liveness.needed, np.arange(tape.size) + shifts[block_of])


def _liveness(tape: Tape, block_of: Array, kept: list[Array]) -> _Liveness:
    """Goes backwards: an instruction is needed if a later one, or the caller, reads its result."""
    needed = []
    first_write = {}
    last_use = {
        int(block): len(tape.code) for addresses in kept for block in np.unique(block_of[addresses])
    }
    for position in reversed(range(len(tape.code))):
        written = block_of[_addresses_written(tape, position)].tolist()
        is_guard = tape.code[position].operation == machine.GUARD
        if is_guard or any(block in last_use for block in written):
            needed.append(position)
            read = np.unique(block_of[_addresses_read(tape, position)]).tolist()
            for block in read + written:
                last_use.setdefault(block, position)
            for block in written:
                first_write[block] = position
    return _Liveness(needed[::-1], first_write, last_use)


def _addresses_written(tape: Tape, position: int) -> list[int]:
    """An address in each block that an instruction writes."""
    if position in tape.calls:
        return _first_addresses(tape.calls[position].outputs)
    return [tape.code[position].out]


def _addresses_read(tape: Tape, position: int) -> Array:
    """At least one address in each block that an instruction reads."""
    instruction = tape.code[position]
    if instruction.operation == machine.GATHER:
        return tape.index_lists[position]
    if instruction.operation == machine.CALL:
        return _first_addresses(list(tape.calls[position].inputs.values()))
    return [instruction.left, instruction.right, instruction.condition]


def _first_addresses(arrays: list[Array]) -> list[int]:
    return [addresses.flat[0] for addresses in arrays if addresses.size]


def _allocate(sizes: Array, liveness: _Liveness, permanent: set[int]) -> Array:
    """Each block's new start. A block takes over the place of a spent one of its size."""
    events = [(-1, _ALLOCATE, block) for block in permanent]
    for block in liveness.first_write.keys() - permanent:
        events.append((liveness.first_write[block], _ALLOCATE, block))
        events.append((liveness.last_use[block], _RELEASE, block))

    starts = np.zeros(len(sizes), int)
    vacant_by_size: dict[int, list[int]] = defaultdict(list)
    end = 0
    for _, event, block in sorted(events):
        vacant = vacant_by_size[sizes[block]]
        if event == _RELEASE:
            vacant.append(starts[block])
        elif vacant:
            starts[block] = vacant.pop()
        else:
            starts[block] = end
            end += sizes[block]
    return starts
