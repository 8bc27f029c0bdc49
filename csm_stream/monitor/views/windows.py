"""Each view's past rows, in a ring.

The recent view keeps every row. The others do until their ring is full, and from then on one in four, so they come to
remember four windows. Rings grow with the rows that a stream has learned.
"""

from __future__ import annotations

from enum import auto
from typing import NamedTuple

import numpy as np

from csm_stream.model.compiling import Array, Field, inlined_kernel, kernel
from csm_stream.model.gibbs import MISSING
from csm_stream.monitor.views.catalogue import EVERY, RECENT, VIEWS

THINNING = 4
_SHORTEST = 500
"""The slow views' least window, in rows."""


class Ring(Field):
    SIZE = auto()
    ROOM = auto()  # what it has of that so far
    START = auto()


class Windows(NamedTuple):
    rings: Array
    """(Ring, views)"""
    values: Array
    """(all rings' slots, p)"""
    expected: Array
    """What the view expected of each cell before it had learned it; NaN if it had no model yet."""
    states: Array


@inlined_kernel
def kept_by(rings: Array, view: int, ticks: int) -> int:
    """How many rows a view has kept when the stream has learned so many."""
    verdicts, size = ticks // EVERY[view], rings[Ring.SIZE, view]
    return int(verdicts if view == RECENT or verdicts <= size else size + (verdicts - size) // THINNING)


@inlined_kernel
def slot_of(rings: Array, view: int, number: int) -> int:
    return int(rings[Ring.START, view] + number % rings[Ring.SIZE, view])


def _with_room(sizes: Array, channels: int, ticks: int) -> Windows:
    rooms = np.minimum(sizes, ticks // np.array(EVERY))
    rings, shape = np.array([sizes, rooms, np.cumsum(rooms) - rooms]), (rooms.sum(), channels)
    return Windows(rings, np.zeros(shape, np.float32), np.zeros(shape, np.float32), np.full(shape, MISSING, np.int8))


def new_windows(window: int, channels: int) -> Windows:
    sizes = np.array([max(window, _SHORTEST) // EVERY[view] if view != RECENT else window for view in range(VIEWS)])
    return _with_room(sizes, channels, 0)


def span(windows: Windows) -> int:
    """The rows of a stream that the rings have room for."""
    return int((windows.rings[Ring.ROOM] * EVERY).max())


def with_room(windows: Windows, ticks: int, channels: int) -> Windows:
    """The same rows, in rings that are large enough for a stream of `ticks` rows and so many channels."""
    (sizes, rooms, starts), had = windows.rings, windows.values.shape[1]
    ticks = max(ticks, span(windows))
    if had == channels and (rooms >= np.minimum(sizes, ticks // np.array(EVERY))).all():
        return windows
    larger = _with_room(sizes, channels, ticks)
    for room, old, new in zip(rooms, starts, larger.rings[Ring.START], strict=True):
        for target, source in zip(larger[1:], windows[1:], strict=True):
            target[new : new + room, :had] = source[old : old + room]
    return larger


@kernel
def withhold(windows: Windows, view: int, k: int, since: int, now: int) -> None:
    """Keep a channel's rows since a tick out of the view's refits."""
    last = kept_by(windows.rings, view, now)
    for number in range(max(kept_by(windows.rings, view, max(since, 0)), last - windows.rings[Ring.SIZE, view]), last):
        windows.states[slot_of(windows.rings, view, number), k] = MISSING
