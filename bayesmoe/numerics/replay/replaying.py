"""From a tape to a function: pruning its instructions, laying out memory, and running them."""

import os
from collections import defaultdict
from collections.abc import Callable, Generator
from threading import get_ident
from typing import Any, cast

import numpy as np

from bayesmoe.numerics.arrays import Array
from bayesmoe.numerics.replay import machine
from bayesmoe.numerics.replay.recording import Recorded
from bayesmoe.numerics.replay.tape import OpaqueCall, Tape

# In this order within an instruction, so that its result never takes over one of its operands.
_ALLOCATE, _RELEASE = 0, 1

#: A function from a vector to a value and its gradient.
type Density = Callable[[Array], tuple[float, Array]]


def _pack(tape: Tape, kept: list[Array]) -> tuple[list[int], Array]:
    """The positions of the needed instructions, in order, and each old address's new one.

    Liveness analysis, backwards: an instruction is needed if it is a guard, or if a needed one or
    the caller reads its result. The caller reads the addresses `kept`.
    """
    sizes = np.diff([*tape.block_starts, tape.size])
    block_of = np.repeat(np.arange(len(sizes)), sizes)
    needed = []
    first_write = {}
    last_use = {
        int(block): len(tape.code) for addresses in kept for block in np.unique(block_of[addresses])
    }
    for position in reversed(range(len(tape.code))):
        addresses_read, addresses_written = _read_and_written(tape, position)
        written = block_of[addresses_written].tolist()
        is_guard = tape.code[position].operation == machine.GUARD
        if is_guard or any(block in last_use for block in written):
            needed.append(position)
            for block in np.unique(block_of[addresses_read]).tolist() + written:
                last_use.setdefault(block, position)
            for block in written:
                first_write[block] = position

    constants = {int(block_of[start]) for start, _ in tape.constants.values()}
    never_written = last_use.keys() - first_write.keys()
    starts = _allocate(sizes, first_write, last_use, permanent={0} | constants | never_written)
    shifts = starts - tape.block_starts
    return needed[::-1], np.arange(tape.size) + shifts[block_of]


def _read_and_written(tape: Tape, position: int) -> tuple[Array | list[int], list[int]]:
    """At least one address in each block that an instruction reads, and in each that it writes."""
    instruction = tape.code[position]
    if instruction.operation == machine.CALL:
        call = tape.calls[position]
        read = [addresses.flat[0] for addresses in call.inputs.values() if addresses.size]
        return read, [addresses.flat[0] for addresses in call.outputs if addresses.size]
    if instruction.operation == machine.GATHER:
        return tape.index_lists[position], [instruction.out]
    return [instruction.left, instruction.right, instruction.condition], [instruction.out]


def _allocate(
    sizes: Array, first_write: dict[int, int], last_use: dict[int, int], permanent: set[int]
) -> Array:
    """Each block's new start. A block takes over the place of a dead one of its size."""
    events = [(-1, _ALLOCATE, block) for block in permanent]
    for block in first_write.keys() - permanent:
        events.append((first_write[block], _ALLOCATE, block))
        events.append((last_use[block], _RELEASE, block))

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


def replayed(function: Density, example: Array) -> Density:
    """A faster equal of a function, recorded at the vector `example`.

    It is the function itself if `BAYESMOE_REPLAY` is 0, if the function does anything that cannot
    be recorded, as a user's own term may, or if the replay does not match it at another point.
    """
    if os.environ.get("BAYESMOE_REPLAY") == "0":
        return function
    try:
        replay = Replay(function, example)
    except (TypeError, AttributeError):
        return function
    # Every coordinate moves, each by a different amount. The tolerances allow for reordered sums.
    elsewhere = example + 0.1 * np.cos(np.arange(len(example)))
    found = np.append(*replay(elsewhere))
    expected = np.append(*function(elsewhere))
    return replay if np.allclose(found, expected, rtol=1e-8, atol=1e-6) else function


class Replay:
    """A recorded `Density`. It calls the function itself wherever that would branch otherwise."""

    def __init__(self, function: Density, example: Array) -> None:
        self._function = function
        tape = Tape()
        self._point = tape.reserve(example.shape)
        # To the function, and to NumPy, a `Recorded` passes for an array.
        value, gradient = function(cast(Array, Recorded(tape, example.copy(), self._point.copy())))
        results = cast(Recorded, np.concatenate([gradient, np.reshape(value, 1)]))
        # This test is recorded as a guard too, so that the function itself deals with any NaN.
        if not np.isfinite(results.sum()):
            raise TypeError("The example is no point to record at.")
        self._results = tape.contiguous(results.addresses)

        needed, self._new_address = _pack(tape, kept=[self._point, self._results])
        self._code, self._indices = _assemble(tape, needed, self._new_address)
        self._initial_memory = np.zeros(self._new_address.max() + 1)
        for address, values in tape.constants.values():
            start = self._new_address[address]
            self._initial_memory[start : start + values.size] = values.ravel()
        self._calls = {
            position: tape.calls[recorded_at]
            for position, recorded_at in enumerate(needed)
            if recorded_at in tape.calls
        }
        self._evaluators: dict[int, Density] = {}

    def __call__(self, point: Array) -> tuple[float, Array]:
        """The value and gradient. Several threads may ask at once."""
        thread = get_ident()
        # It is put back only on success, since an exception is the end of an evaluator.
        evaluate = self._evaluators.pop(thread, None) or self.evaluator()
        found = evaluate(point)
        self._evaluators[thread] = evaluate
        return found

    @property
    def calls_out(self) -> bool:
        """Whether the record has opaque calls, for which it needs the interpreter."""
        return bool(self._calls)

    def evaluator(self) -> Density:
        """The same function with a memory of its own, for one caller at a time.

        It resumes a generator, so unless it `calls_out` it opens no Python frame.
        """
        evaluations = self._evaluations()
        next(evaluations)
        return evaluations.send

    def _evaluations(self) -> Generator[Any, Array]:
        """Answers each point that it is sent with the value and gradient there."""
        memory = self._initial_memory.copy()
        calls = {position: self._bind(call, memory) for position, call in self._calls.items()}
        given = self._view(memory, self._point)
        results = self._view(memory, self._results)
        point = yield
        while True:
            given[:] = point
            stop = machine.run(self._code, self._indices, memory, 0)
            while stop in calls:
                calls[stop]()
                stop = machine.run(self._code, self._indices, memory, stop + 1)
            if stop == machine.DONE:
                point = yield results[-1], results[:-1].copy()
            else:
                point = yield self._function(point)

    def _view(self, memory: Array, addresses: Array) -> Array:
        """The part of `memory` that holds the values at these consecutive recorded addresses."""
        start = self._new_address[addresses.flat[0]] if addresses.size else 0
        return memory[start : start + addresses.size].reshape(addresses.shape)

    def _bind(self, call: OpaqueCall, memory: Array) -> Callable[[], None]:
        """The call, with its varying arguments and its outputs as views of `memory`."""
        arguments = list(call.arguments)
        for position, addresses in call.inputs.items():
            arguments[position] = self._view(memory, addresses)
        outputs = [self._view(memory, addresses) for addresses in call.outputs]

        def run() -> None:
            with np.errstate(all="ignore"):
                returned = call.function(*arguments)
            results = returned if isinstance(returned, tuple | list) else [returned]
            for output, result in zip(outputs, results):
                output[...] = result

        return run


def _assemble(tape: Tape, needed: list[int], new_address: Array) -> tuple[Array, Array]:
    """The `code` and `indices` of `machine.run`: the needed instructions, at the new addresses."""
    code = np.array(tape.code)
    code[:, machine.ADDRESS_COLUMNS] = new_address[code[:, machine.ADDRESS_COLUMNS]]
    lists = [np.zeros(0, int)]
    listed = 0
    for position, indices in tape.index_lists.items():
        if tape.code[position].operation == machine.GATHER:
            indices = new_address[indices]
        code[position, machine.FIRST_INDEX] = listed
        lists.append(indices)
        listed += len(indices)
    return code[needed], np.concatenate(lists).astype(np.int32)
