"""Whether a row's outliers are rare enough for a spike alert.

Each one's size is measured against its channel's habit, which earlier spikes raise and quiet rows lower. The row's
sizes are combined, and have to pass the budget's bar. A gross error long after the last of its size needs neither.
"""

from __future__ import annotations

import math
from enum import auto

from csm_stream.model.compiling import Field, Floats, kernel
from csm_stream.monitor.alerts.budget import Account
from csm_stream.monitor.tables import new_table

PAUSE = 5
"""Quiet rows after which a spike is over."""
_ORDINARY = 5.0
"""In standard deviations: a spike up to this size leaves a channel's habit as it is."""
_HABIT_MEMORY = 1000.0
_GROSS, _APART = 50.0, 150.0
"""A gross error's standard deviations, and the rows after which the next one is news again."""
_LARGEST = 1e6


class Spike(Field):
    SIZE = auto()  # in this row, or 0
    PEAK = auto()  # of the last event
    AT = auto()  # that event's last row
    HABIT = auto()  # the factor by which the events before it raise the channel's bar


def new_spikes(channels: int) -> Floats:
    return new_table(Spike, channels, HABIT=1, AT=-math.inf)


@kernel
def against_habit(spikes: Floats, k: int, size: float, tick: int) -> float:
    """Note a spike, and return its size over the channel's habit."""
    quiet = tick - spikes[Spike.AT, k]
    if quiet > PAUSE:
        habit = spikes[Spike.HABIT, k]
        # One event can raise the habit only so far, or a single gross error would hide modest ones for long.
        habit *= math.sqrt(min(max(spikes[Spike.PEAK, k] / (_ORDINARY * habit), 1.0), 3.0))
        spikes[Spike.HABIT, k], spikes[Spike.PEAK, k] = habit ** math.exp(-quiet / _HABIT_MEMORY), 0.0
    spikes[Spike.SIZE, k] = min(size, _LARGEST)
    spikes[Spike.PEAK, k], spikes[Spike.AT, k] = max(spikes[Spike.PEAK, k], spikes[Spike.SIZE, k]), tick
    return float(spikes[Spike.SIZE, k] / spikes[Spike.HABIT, k])


@kernel
def is_fresh_and_gross(account: Floats, size: float, tick: int) -> bool:
    if size < _GROSS:
        return False
    quiet = tick - account[Account.GROSS_AT]
    fresh = quiet > _APART or size > 5 * account[Account.GROSS]
    account[Account.GROSS], account[Account.GROSS_AT] = size if fresh else max(size, account[Account.GROSS] / 2), tick
    return bool(fresh)
