"""From a tape to a function."""

from collections import defaultdict
from collections.abc import Callable
from threading import get_ident
from typing import Any

import numpy as np

from bayesmoe.arrays import Array
from bayesmoe.replay import machine
from bayesmoe.replay.recording import Recorded
from bayesmoe.replay.tape import Tape

type Density = Callable[[Array], tuple[float, Array]]


def _packed(tape: Tape, kept: list[Array]) -> tuple[Array, list[int]]:
    """New addresses, in which a block takes over one that is spent, so that all stay in cache.

    Also returns the instructions that `kept` or a guard depend on.
    """
    block = np.repeat(np.arange(len(tape.blocks)), sizes := np.diff([*tape.blocks, tape.size]))
    gathers = {k: places for k, places in tape.places if tape.code[k][0] == machine.GATHER}
    last = {int(b): len(tape.code) for at in kept for b in np.unique(block[at])}
    first, needed = dict[int, int](), []
    for k, (operation, out, *sources) in reversed(list(enumerate(own[:5] for own in tape.code))):
        _, inputs, outputs = tape.calls.get(k, (None, [], [np.array(out)]))
        written = [int(block[at.flat[0]]) for at in outputs if at.size]
        if operation == machine.GUARD or any(b in last for b in written):
            read = [
                sources,
                gathers.get(k, []),
                *(own.at.ravel()[:1] for own in inputs if isinstance(own, Recorded)),
            ]
            last = (
                dict.fromkeys(
                    np.unique(block[np.concatenate(read).astype(int)]).tolist() + written, k
                )
                | last
            )
            first |= dict.fromkeys(written, k)
            needed.append(k)
    fixed = {0, *(int(block[start]) for start, _ in tape.constants.values())} | (
        last.keys() - first.keys()
    )
    events = [(-1, 0, b) for b in fixed] + [
        e for b in first.keys() - fixed for e in ((first[b], 0, b), (last[b], 1, b))
    ]
    starts, spent, end = np.zeros(len(sizes), int), defaultdict(list), 0
    for _, freed, b in sorted(events):
        if freed:
            spent[sizes[b]].append(starts[b])
        elif spent[sizes[b]]:
            starts[b] = spent[sizes[b]].pop()
        else:
            starts[b], end = end, end + sizes[b]
    return (starts - tape.blocks)[block] + np.arange(tape.size), needed[::-1]


class _Replay:
    """Falls back on the function itself wherever it would have taken another branch."""

    def __init__(self, function: Density, example: Array) -> None:
        tape = Tape()
        given = Recorded(tape, example.copy(), tape.reserve(example.shape))
        value, gradient = function(given.copy())
        both = np.concatenate([gradient, np.reshape(value, 1)])
        if not np.isfinite(both.sum()):  # a guard, so that the function itself deals with any NaN
            raise TypeError("The example is no point to record at.")
        results = tape.contiguous(both.at)
        moved, needed = _packed(tape, [given.at, results])
        self.function, self.code = function, np.array(tape.code)
        self._workspaces: dict[int, tuple[Any, ...]] = {}
        self.code[:, 1:5] = moved[self.code[:, 1:5]]
        lists = [moved[at] if self.code[k, 0] == machine.GATHER else at for k, at in tape.places]
        self.code[[k for k, _ in tape.places], 6] = np.cumsum([0, *map(len, lists)])[:-1]
        self.code, self.places = (
            self.code[needed],
            np.concatenate([[0][:0], *lists]).astype(np.int32),
        )
        self.memory = np.zeros(moved.max() + 1)
        for start, values in tape.constants.values():
            self.memory[moved[start] :][: values.size] = values.ravel()
        self.moved, self.ends = moved, (given.at, results)
        self.calls = {n: tape.calls[k] for n, k in enumerate(needed) if k in tape.calls}

    def _workspace(self) -> tuple[Any, ...]:
        """This thread's memory, and the views of it that pass values in and out."""
        memory = self.memory.copy()

        def view(at: Array) -> Array:
            return memory[self.moved[at.flat[0]] if at.size else 0 :][: at.size].reshape(at.shape)

        calls = {
            k: (
                function,
                [view(x.at) if isinstance(x, Recorded) else x for x in inputs],
                list(map(view, outputs)),
            )
            for k, (function, inputs, outputs) in self.calls.items()
        }
        return self._workspaces.setdefault(get_ident(), (memory, calls, *map(view, self.ends)))

    def __call__(self, point: Array) -> tuple[float, Array]:
        memory, calls, given, results = self._workspaces.get(get_ident()) or self._workspace()
        given[:], k = point, -1
        while (k := machine.run(self.code, self.places, memory, k + 1)) >= 0:
            function, inputs, outputs = calls[k]
            with np.errstate(all="ignore"):
                found = function(*inputs)
            for out, values in zip(outputs, found if isinstance(found, tuple | list) else [found]):
                out[...] = values
        return (results[-1], results[:-1].copy()) if k == machine.DONE else self.function(point)


def replayed(function: Density, example: Array) -> Density:
    """A faster equal of a function from a vector to a value and a gradient.

    It is the function itself if that does anything that cannot be recorded, as a user's own term
    may, or if the replay does not match it at another point.
    """
    try:
        replay = _Replay(function, example)
    except (TypeError, AttributeError):
        return function
    point = example + 0.1 * np.cos(np.arange(len(example)))
    ours, theirs = (np.append(*own(point)) for own in (replay, function))
    return replay if np.allclose(ours, theirs, rtol=1e-8, atol=1e-6) else function
