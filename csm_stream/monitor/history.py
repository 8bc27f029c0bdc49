"""The last rows that a stream has learned, as they were given. Every other state can be made again from them."""

from __future__ import annotations

import numpy as np

from csm_stream.model.compiling import Floats, entry, without_dispatch
from csm_stream.monitor.options import Options
from csm_stream.monitor.readings.calendar import localise, times_of, within
from csm_stream.monitor.readings.clock import When


@entry()
def _append(
    kept: Floats, kept_stamps: Floats, rows: Floats, stamps: Floats, paused: Floats, first: int, stop: int, count: int
) -> int:
    for i in range(first, stop):
        if stamps[i, When.LEARNED]:
            for k in range(rows.shape[1]):
                kept[count % len(kept), k] = np.nan if paused[k] else rows[i, k]
            for field in range(When.LEARNED):
                kept_stamps[count % len(kept), field] = stamps[i, field]
            count += 1
    return count


_quick_append = without_dispatch(_append)


class History:
    """A ring that grows to its size. Its rows are named by *tick*: the number of rows learned before them."""

    def __init__(self, size: int, rows: Floats, stamps: Floats, ticks: int) -> None:
        """`rows` are the newest ones, oldest first."""
        self.size, self.ticks = size, ticks
        self._rows, self._stamps = rows[-size:].copy(), stamps[-size:, : When.LEARNED].copy()
        self._count = len(self._rows)

    @property
    def oldest(self) -> int:
        return self.ticks - min(self._count, self.size)

    @property
    def step(self) -> float:
        """The usual microseconds between two rows, or 0 if they have no times."""
        steps = np.diff(
            self._stamps[: self._count, When.TIME] if self._count <= self.size else self.stored()[1][:, When.TIME]
        )
        return float(np.median(steps[steps > 0])) if (steps > 0).any() else 0.0

    @property
    def nbytes(self) -> int:
        return self._rows.nbytes + self._stamps.nbytes

    def widen(self, channels: int) -> None:
        self._rows = np.pad(self._rows, ((0, 0), (0, channels - self._rows.shape[1])), constant_values=np.nan)

    def append(self, rows: Floats, stamps: Floats, paused: Floats, first: int, stop: int) -> None:
        if len(self._rows) < min(self._count + stop - first, self.size):
            more = min(max(self._count + stop - first, len(self._rows) * 3 // 2), self.size) - len(self._rows)
            self._rows, self._stamps = (np.pad(array, ((0, more), (0, 0))) for array in (self._rows, self._stamps))
        count = _quick_append(self._rows, self._stamps, rows, stamps, paused, first, stop, self._count)
        self._count, self.ticks = count, self.ticks + count - self._count

    def stored(self, since: int = 0) -> tuple[Floats, Floats]:
        """Copies of the rows from a tick on, and of what is kept of their stamps."""
        slots = np.arange(self._count - self.ticks + max(since, self.oldest), self._count) % max(len(self._rows), 1)
        return self._rows[slots], self._stamps[slots]

    def since(self, tick: int, options: Options) -> tuple[Floats, Floats]:
        """The rows from a tick on with whole stamps, under the present calendar."""
        rows, kept = self.stored(tick)
        stamps = np.column_stack([kept, np.ones(len(kept)), kept[:, When.TIME], np.zeros(len(kept))])
        localise(stamps, options)
        if options.maintenance:
            rows[within(options.maintenance, options.timezone, times_of(stamps))] = np.nan
        return rows, stamps
