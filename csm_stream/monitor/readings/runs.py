"""Runs of repeats and of absences, and how long one has to be to break a channel's habit.

A value at which a channel has twice stood still is a resting value, such as a night's zero or a turbine's rated power.
It has a habit of its own, which neither alerts nor makes the monitor patient with a freeze at any other value.
"""

from __future__ import annotations

import math

from csm_stream.model.compiling import Floats, inlined_kernel, kernel
from csm_stream.monitor.readings.state import Rest, Run

SHORTEST_FAULT = 20
"""No run shorter than this is a fault."""
SHORTEST_HABIT = 7
_OUT_OF_HABIT = 3.0
_FADING = 1 - 1 / 8000
"""What a row leaves of a remembered run's length."""


@inlined_kernel
def resting_run(rests: Floats, k: int, value: float) -> float:
    """The longest stay at this value if it is a resting one, or else 0."""
    for i in range(2):
        if rests[Rest.VALUE, i, k] == value and rests[Rest.VISITS, i, k] > 1:
            return float(rests[Rest.LONGEST, i, k])
    return 0.0


@kernel
def finish(runs: Floats, k: int) -> None:
    length, longest = runs[Run.LENGTH, k], runs[Run.LONGEST, k]
    runs[Run.LONGEST, k], runs[Run.SECOND, k] = max(length, longest), max(min(length, longest), runs[Run.SECOND, k])


@kernel
def finish_stay(runs: Floats, rests: Floats, k: int, value: float) -> None:
    """A run of repeats at `value` is over."""
    length = runs[Run.LENGTH, k]
    for i in range(2):
        if rests[Rest.VALUE, i, k] == value:
            if rests[Rest.VISITS, i, k] == 1 and runs[Run.LONGEST, k] <= rests[Rest.LONGEST, i, k]:
                runs[Run.LONGEST, k], runs[Run.SECOND, k] = runs[Run.SECOND, k], 0.0
            rests[Rest.VISITS, i, k] += 1
            rests[Rest.LONGEST, i, k] = max(rests[Rest.LONGEST, i, k], length)
            return
    finish(runs, k)
    i = int(rests[Rest.VISITS, 1, k] * rests[Rest.LONGEST, 1, k] < rests[Rest.VISITS, 0, k] * rests[Rest.LONGEST, 0, k])
    rests[Rest.VALUE, i, k], rests[Rest.VISITS, i, k], rests[Rest.LONGEST, i, k] = value, 1.0, length


@kernel
def set_limit(runs: Floats, k: int, habit: float) -> None:
    runs[Run.LIMIT, k] = max(_OUT_OF_HABIT * habit, SHORTEST_FAULT)


@inlined_kernel
def restart(runs: Floats, k: int) -> None:
    runs[Run.LENGTH, k], runs[Run.LIMIT, k] = 0.0, math.inf


@kernel
def fade(runs: Floats, rows: int) -> None:
    left = _FADING**rows
    for k in range(runs.shape[1]):
        runs[Run.LONGEST, k] *= left
        runs[Run.SECOND, k] *= left
