"""How a channel reports: its resolution, whether it holds its value between samples, and how long it pauses."""

from __future__ import annotations

import math

from csm_stream.model.compiling import Array, Record, inlined_kernel, kernel
from csm_stream.monitor.peaks import keep, largest
from csm_stream.monitor.state import ABSENT, LONGEST_HOLD, STUCK, Policy
from csm_stream.monitor.transforms import RATE, forward, is_change

SHORTEST_FAULT = 20
"""No run of repeats or absences shorter than this is a fault."""
_OUT_OF_HABIT = 3.0
_MEMORY = 500
_FEWEST_CHANGES = 10


@kernel
def holds(channel: Record) -> bool:
    """Whether the channel repeats itself more than rounding explains, so that a repeat is no new reading."""
    return bool(channel["repeats"] > 0.15 + 2 * channel["small_steps"])


@kernel
def chance_of_news(channel: Record) -> float:
    """For a channel sampled on a beat, and off that beat now, the chance of a new value all the same; else 1."""
    age = channel["age"]
    if age >= LONGEST_HOLD or not holds(channel):
        return 1.0
    chance = (channel["answered"][age] + 0.1) / (channel["asked"][age] + 1)
    return float(chance) if chance < 0.05 * (1 - channel["repeats"]) else 1.0


@kernel
def learn_beat(channel: Record, news: bool, outlier: bool) -> None:
    """An outlier off the beat does not move the beat, but counts for a little, so that a new beat is learned."""
    age, doubted = channel["age"], outlier and chance_of_news(channel) < 1
    if age < LONGEST_HOLD:
        channel["asked"][age] += 1 - channel["asked"][age] / _MEMORY
        channel["answered"][age] += news * (0.25 if doubted else 1.0) - channel["answered"][age] / _MEMORY
    channel["age"] = 0 if news and not doubted else age + 1


@kernel
def activity(channel: Record) -> float:
    """1, or less for a channel that changes so seldom that any change is news."""
    return 4 * math.sqrt(max(1 - channel["repeats"], 1e-4)) if channel["repeats"] > 15 / 16 else 1.0


@kernel
def noise_floor(channel: Record) -> float:
    """The least standard deviation, in the channel's units: a step of one resolution is ordinary."""
    return float(0.4 * channel["resolution"] * activity(channel) / channel["unit"])


@kernel
def out_of_habit(channel: Record, kind: int) -> bool:
    return bool(channel["run"][kind] >= channel["limit"][kind])


@kernel
def _count_run(channel: Record, peaks: Array, kind: int, goes_on: bool, index: int, policy: Policy) -> None:
    run = channel["run"][kind]
    if not goes_on:
        # What happened before the channel was scored is habit at once; later a run has to come twice.
        for _ in range((1 if channel["started"] else 2) if run * _OUT_OF_HABIT > SHORTEST_FAULT else 0):
            keep(peaks[kind], float(run), index, float(policy.horizon))
        channel["run"][kind], channel["limit"][kind] = 0, math.inf
        return
    channel["run"][kind] = run + 1
    judged = channel["started"] and (kind == ABSENT or channel["changes"] >= _FEWEST_CHANGES)
    if run + 1 == SHORTEST_FAULT and judged:
        habit = largest(peaks[kind], 2, index, float(policy.horizon), math.inf)
        if kind == STUCK:
            habit = max(habit, 3 / max(1 - channel["repeats"], 1e-9))
        channel["limit"][kind] = max(_OUT_OF_HABIT * habit, SHORTEST_FAULT)


@kernel
def _learn_step(channel: Record, value: float, repeat: bool) -> None:
    step = abs(value - channel["last"])
    weight = 1 / min(max(channel["readings"], 1), _MEMORY)
    if not repeat:
        channel["changes"] += 1
    if not repeat and 1e-12 * abs(value) < step < math.inf:
        # The smallest step creeps up, so that one odd reading does not set the resolution for ever.
        channel["resolution"] = min(channel["resolution"] * 1.002, step) if channel["resolution"] > 0 else step
    channel["repeats"] += weight * (repeat - channel["repeats"])
    channel["small_steps"] += weight * ((not repeat and step < 1.5 * channel["resolution"]) - channel["small_steps"])


@inlined_kernel
def take_reading(
    channel: Record,
    cell: Record,
    peaks: Array,
    reading: float,
    rows: float,
    duration: float,
    index: int,
    policy: Policy,
) -> None:
    """Transform a reading into its cell. `rows` is 1, or the rows that a hole in the times skipped."""
    value, absent = forward(channel, reading, rows, duration), math.isnan(reading)
    cell["value"], cell["gap"], cell["repeat"] = value, 1.0, 0
    cell["frozen"] = cell["withheld"] = False
    if channel["first"] < 0:
        if absent:
            return
        channel["first"] = index
    _count_run(channel, peaks, ABSENT, absent, index, policy)
    channel["gap"] += rows
    if not math.isfinite(value):
        cell["frozen"] = math.isnan(value) and not absent
        return
    price = is_change(channel) and channel["transform"] != RATE
    repeat = reading == channel["raw"] if price else value == channel["last"]
    _count_run(channel, peaks, STUCK, repeat and (channel["transform"] != RATE or value == 0), index, policy)
    cell["frozen"] = out_of_habit(channel, STUCK)
    cell["repeat"] = min(max(channel["run"][STUCK], 1), 127) if repeat else 0
    cell["gap"] = channel["gap"] / channel["usual_gap"]
    if channel["readings"] and not cell["frozen"]:
        _learn_step(channel, value, repeat)
        weight = 1 / min(channel["readings"], 100)
        channel["usual_gap"] += weight * (min(channel["gap"], 5 * channel["usual_gap"]) - channel["usual_gap"])
    channel["readings"] += 1
    channel["raw"], channel["last"], channel["gap"] = reading, value, 0.0
