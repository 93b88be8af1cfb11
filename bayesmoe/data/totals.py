"""Finding a table's rows of totals and subtotals, by their sums."""

from collections.abc import Callable

import numpy as np

from bayesmoe.arrays import Array

_FIRST_SPAN, _SAMPLE = 256, 1000


def _unit(values: Array) -> float:
    """The last decimal place that a column is written to, or 0 for whole numbers."""
    some = values[:: len(values) // _SAMPLE + 1]
    some = np.r_[some[np.isfinite(some)], np.nan_to_num(values[-1], posinf=0, neginf=0)]
    places = next((n for n in range(9) if np.allclose(some, some.round(n), rtol=1e-13, atol=0)), 9)
    return 10.0**-places if places else 0.0


class _Finder:
    """`columns` are the numbers, and `odd(row)` says whether a row lacks what others have."""

    def __init__(self, columns: list[Array], odd: Callable[[int], bool]) -> None:
        self.columns, self.odd, self.found = columns, odd, list[int]()
        self.units, self.rows = list(map(_unit, columns)), len(columns[0])

    def _slack(self, unit: float, count: Array, total: Array) -> Array:
        return unit * (1 + np.sqrt(count)) / 2 + 1e-9 * np.abs(total)

    def is_total(self, row: int, start: int) -> bool:
        """Whether a row sums those since `start`, with too many digits for chance."""
        skipped = [k - start for k in self.found if k >= start]
        digits, parts, others, count = 0.0, 0, 0, row - start - len(skipped)
        for values, unit in zip(self.columns, self.units):
            own, total = np.nan_to_num(np.delete(values[start:row], skipped)), values[row]
            slack = self._slack(unit, count, total)
            if total and abs(own.sum() - total) <= slack:
                step = unit or float(np.gcd.reduce(np.r_[own, total].astype(np.int64)))
                if np.count_nonzero(own) > 1 or count == 1:
                    digits += max(
                        0.0,
                        np.log10(
                            abs(total) / max(2 * slack, step if count > 1 else unit or 1.0, 1e-9)
                        ),
                    )
                parts = max(parts, np.count_nonzero(own))
            elif total and not np.isnan(total):
                others += 1
        closing = row == self.rows - 1 or row - 1 in self.found
        if closing and parts >= 8:
            return True
        if self.odd(row):
            return bool(parts and digits >= (2 if parts > 1 else 4) * (1 + bool(others)) - closing)
        return parts > 1 and digits >= (4 if closing else 6) + 2 * bool(others) + 2 * (parts < 3)

    @np.errstate(invalid="ignore")
    def _candidates(self, start: int, stop: int) -> Array:
        near = np.zeros(stop - start, bool)
        for values, unit in zip(self.columns, self.units):
            own = values[start:stop]
            largest = np.nanmax(np.abs([np.fmin.reduce(own), np.fmax.reduce(own)]), initial=0)
            # Once a sum of positive values has passed the largest of them, no row can equal it.
            if np.fmin.reduce(own) >= 0 and len(own) > _FIRST_SPAN:
                ends = (
                    n
                    for n in 4 ** np.arange(4, 16)
                    if n >= len(own) or np.nansum(own[:n]) > 1.01 * largest + 1
                )
                own = own[: next(ends) + 1]
            before = np.nancumsum(own) - own
            near[: len(own)] |= (
                np.abs(before - own) <= self._slack(unit, np.arange(len(own)), own)
            ) & (own != 0)
        return start + np.flatnonzero(near)

    def _next(self, start: int) -> int | None:
        span = _FIRST_SPAN
        while True:
            stop = min(start + span, self.rows)
            found = next(
                (int(row) for row in self._candidates(start, stop) if self.is_total(row, start)),
                None,
            )
            if found is not None or stop == self.rows:
                return found
            span *= 32

    def all(self) -> list[int]:
        """Each subtotal, and after it any total of the subtotals before."""
        start, starts = 0, [0]
        while start < self.rows and (row := self._next(start)) is not None:
            self.found.append(row)
            start = row + 1
            while start < self.rows and (self.odd(start) or start == self.rows - 1):
                level = next(
                    (k for k in range(len(starts) - 1, -1, -1) if self.is_total(start, starts[k])),
                    None,
                )
                if level is None:
                    break
                self.found.append(start)
                start, starts = start + 1, starts[: level + 1]
            starts.append(start)
        if start < self.rows and self.found and self.is_total(self.rows - 1, 0):
            self.found.append(self.rows - 1)
        return self.found


def total_rows(columns: list[Array], odd: Callable[[int], bool]) -> list[int]:
    """The positions of the rows that add up those above them.

    `odd(row)` says whether a row is empty, or has a word, where its neighbour is not.
    """
    return _Finder(columns, odd).all() if columns and len(columns[0]) > 2 else []
