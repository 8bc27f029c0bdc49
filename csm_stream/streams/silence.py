"""What a stream knows of its own silences. The clock is the caller's."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, Literal

import numpy as np

from csm_stream.monitor.options import Options
from csm_stream.monitor.readings.calendar import within
from csm_stream.monitor.scores import Alert
from csm_stream.streams.commands import Command
from csm_stream.streams.pace import DAY, Pace

SHORTEST_SECONDS = 30.0
"""However quick a stream is, its sender may take this long to restart or to find another broker."""
_UNREACHED = 2**62
_LOOKS = 200
"""Moments of a silence at which the calendars are looked up."""


class Silence:
    """A stream has two paces, and is silent only by both.

    Its rows' own times show nights and weekends even in a history that came at once. The times of arrival show a
    sender that uploads once an hour, and are all that rows without times have.
    """

    def __init__(self, state: dict[str, Any] | None = None) -> None:
        state = state or {}
        self.rows, self._arrivals = Pace(state.get("rows")), Pace(state.get("arrivals"))
        self.opened_at: int | None = state.get("opened_at")
        """The row that the open alert waits for."""
        self._paused: bool = state.get("paused", False)
        self._accepted: bool = state.get("accepted", False)

    def state(self) -> dict[str, Any]:
        paces = {"rows": self.rows.state(), "arrivals": self._arrivals.state()}
        return paces | {"opened_at": self.opened_at, "paused": self._paused, "accepted": self._accepted}

    def allowance(self, given: float | None) -> float:
        """The seconds after the last reading at which to `open`. Infinite if no alert is to be opened."""
        if self._paused or self._accepted or self.opened_at is not None:
            return math.inf
        if given is not None:
            return given
        known = [found / 1e6 for pace in (self.rows, self._arrivals) if (found := pace.allowance()) is not None]
        return max(*known, SHORTEST_SECONDS) if known else math.inf

    def deadline(self, last: float, allowance: float, now: float, options: Options) -> float:
        """When to `open` after a reading at `last`, as far as the calendars tell by `now`. All are in seconds."""
        deadline, waits = last + allowance, [(options.maintenance, allowance)]
        if self.rows.longest >= DAY:
            # A holiday is like a Sunday, and may adjoin one.
            waits.append((options.holidays, max(allowance, self.rows.longest / 1e6)))
        for days, wait in waits:
            if days and deadline <= now:
                moments = np.linspace(max(last, now - wait), now, _LOOKS)
                excused = moments[within(days, options.timezone, (1e6 * moments).astype(np.int64))]
                deadline = max(deadline, excused.max(initial=-math.inf) + wait)
        return float(deadline)

    def open(self, row: int) -> Alert:
        self.opened_at = row
        return Alert(f"silent-{row}", row, "open", "silent", (), (), (), row)

    def heard(self, arrivals: Iterable[int]) -> Alert | None:
        """Note when some readings arrived, in microseconds since 1970. They close the open alert."""
        self._arrivals.add(time for time in arrivals if 0 < time < _UNREACHED)
        self._accepted = False
        return self._close("recovered")

    def told(self, command: Command) -> Alert | None:
        """A command to the whole stream, `resume` aside, closes the open alert."""
        if command.channel is not None:
            return None
        if command.command in ("pause", "resume"):
            self._paused = command.command == "pause"
        if command.command == "relearn":
            self.rows, self._arrivals = Pace(), Pace()
        if command.command == "resume":
            return None
        self._accepted |= command.command != "pause" and self.opened_at is not None
        return self._close("new_normal")

    def _close(self, reason: Literal["recovered", "new_normal"]) -> Alert | None:
        row, self.opened_at = self.opened_at, None
        return None if row is None else Alert(f"silent-{row}", row, "closed", "silent", (), (), (), row, reason)
