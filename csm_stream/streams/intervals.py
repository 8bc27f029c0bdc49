"""Rows built from single readings, by the readings' own times."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from csm_stream.reading.options import MAX_OPEN_ROWS
from csm_stream.reading.readings import MessageError, Reading
from csm_stream.reading.times import iso

LATE_RUN = 1000
"""After this many late readings in a run, it is the stream's clock that was wrong, and it is set back."""


@dataclass(slots=True)
class _Row:
    cells: dict[str, tuple[int, float]] = field(default_factory=dict)
    """Each channel's latest time and value."""
    label: bool = False


class Intervals:
    """The rows under construction in one stream.

    A row closes when a reading arrives whose time is `grace` or more past the row's end. Only a reading that belongs
    at or before a closed row is late, so one time far in the future does not make all that follow it late.
    """

    def __init__(self, interval: float, grace: float, counts: Counter[str]) -> None:
        self._length = round(interval * 1e6)
        self._wait = self._length + round(grace * 1e6)
        self._counts = counts
        self._open: dict[int, _Row] = {}
        self._earliest: int | None = None
        self._closed: int | None = None
        self._late_run = 0
        self._answered: set[int] = set()
        """The open rows whose records were written as they stood, at the end of an earlier input."""

    def add(self, reading: Reading, time: int) -> list[Reading]:
        """Take a reading, or refuse it as late, and give the rows that it closes."""
        start, closed = time - time % self._length, []
        if self._closed is not None and start <= self._closed:
            if self._late_run < LATE_RUN:
                self._late_run += 1
                raise MessageError(
                    "late", f"the reading of {iso(time)} came after the row of {iso(self._closed)}; see --grace"
                )
            closed, self._closed = self.finish(), None
            self._counts["clock_reset"] += 1
        self._late_run = 0
        if self._answered:
            self._answered = {earlier for earlier in self._answered if earlier < start}
        row = self._open.get(start)
        if row is None:
            row = self._open[start] = _Row()
            self._earliest = start if self._earliest is None else min(start, self._earliest)
        row.label |= reading.label
        for name, value in zip(reading.names, reading.values, strict=True):
            if value == value:
                held = row.cells.get(name)
                if held is not None:
                    self._counts["replaced"] += 1
                if held is None or time >= held[0]:
                    row.cells[name] = time, float(value)
        while self._earliest is not None and (self._earliest + self._wait <= time or len(self._open) > MAX_OPEN_ROWS):
            closed.append(self._close(self._earliest))
        return closed

    def finish(self) -> list[Reading]:
        return [self._close(start) for start in sorted(self._open)]

    def set_answered(self, answered: bool) -> None:
        self._answered = set(self._open) if answered else set()

    def take_answered(self, rows: list[Reading]) -> int:
        """How many of these closed rows, all at the start, have had their records and have not changed since."""
        count = 0
        while count < len(rows) and (start := rows[count].time) in self._answered:
            self._answered.remove(start)
            count += 1
        return count

    def _close(self, start: int) -> Reading:
        row = self._open.pop(start)
        self._closed, self._earliest = start, min(self._open, default=None)
        return Reading(None, start, tuple(row.cells), [value for _, value in row.cells.values()], (), row.label)

    def state(self) -> dict[str, Any]:
        # Values are stored as text because strict JSON has no infinity.
        rows = [
            [start, row.label, [[name, time, repr(value)] for name, (time, value) in row.cells.items()]]
            for start, row in self._open.items()
        ]
        place = {"closed": self._closed, "late_run": self._late_run, "answered": sorted(self._answered)}
        return {"length": self._length, "open": rows, **place}

    def load(self, state: dict[str, Any]) -> None:
        self._open = {
            start: _Row({name: (time, float(value)) for name, time, value in cells}, label)
            for start, label, cells in state["open"]
        }
        self._earliest, self._closed, self._late_run = min(self._open, default=None), state["closed"], state["late_run"]
        self._answered = set(state.get("answered", ()))
