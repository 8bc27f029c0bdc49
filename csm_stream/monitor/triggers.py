"""When a channel enters an incident, and when it leaves.

A spike or shift needs three things: the model sees an outlier; its size, measured against that channel's own past
peaks, is rare among the stream's past events, as rare as the budget asks; and the user's rules let it through.
"""

from __future__ import annotations

import math

from csm_stream.model.compiling import Array, Floats, kernel
from csm_stream.monitor.habits import out_of_habit
from csm_stream.monitor.peaks import KEPT_PEAKS, extend, largest
from csm_stream.monitor.state import ABSENT, BASELINE, RECENT, SHIFT, SPIKE, STUCK, Memory, Policy
from csm_stream.monitor.views import in_units

ENTERED, RECOVERED, NEW_NORMAL = 0, 1, 2
MOST_EVENTS_A_CELL = 8

_SMOOTHING = 10.0
_ORDINARY_PEAK = 5.0
"""In standard deviations: the habit of a channel that has had no peaks."""
_LARGEST_PEAK = 1e6
_LONGEST_EVENT = 200
_PAUSE = (5, 20, 0, 0)
"""By kind: quiet rows after which a channel has recovered."""
_TOGETHER = (2, 30, 5, 5)
"""By kind: a channel that enters within so many rows of another is part of the same incident."""


@kernel
def _record(
    events: Array, count: int, channel: Array, k: int, kind: int, change: int, index: int, reading: float
) -> int:
    event = events[count]
    event["index"], event["kind"], event["incident"] = index, kind, channel["incident"][kind]
    event["channel"], event["change"], event["observed"] = k, change, reading
    event["expected"] = channel["expected"][BASELINE if kind == SHIFT else RECENT]
    event["blame"] = (
        abs(channel["deviation"][RECENT]) if kind == SPIKE else channel["displacement"] if kind == SHIFT else 0
    )
    if change != ENTERED:
        channel["incident"][kind] = -1
    return count + 1


@kernel
def _wanted(channel: Array, reading: float, view: int) -> bool:
    """Whether the user's rules let this cell alert. During the warm-up's replay there is no reading to compare."""
    if channel["muted"] or channel["direction"] * channel["deviation"][view] < 0:
        return False
    return not abs(reading - channel["expected"][view]) < channel["min_change"]


@kernel
def _spike_size(channel: Array, reading: float) -> float:
    if not (channel["probability"][RECENT] > 0.9 and _wanted(channel, reading, RECENT)):
        return 0.0
    if channel["incident"][SHIFT] >= 0 and channel["probability"][BASELINE] < 0.5:
        return 0.0  # it is coming back from the shift
    return float(min(abs(channel["deviation"][RECENT]), _LARGEST_PEAK))


@kernel
def _shift_size(channel: Array, cell: Array, reading: float, tune: Floats) -> float:
    """Smooth the baseline's verdicts; the size is the geometric mean of recent deviations."""
    probability, value = channel["probability"][BASELINE], in_units(channel, cell)
    if math.isnan(value) or cell["frozen"]:
        return 0.0
    deviation = min(abs(channel["deviation"][BASELINE]), _LARGEST_PEAK)
    wanted = probability < 0.01 or _wanted(channel, reading, BASELINE)
    channel["persistence"] += (probability * wanted - channel["persistence"]) / _SMOOTHING
    channel["displacement"] += (
        (math.log(deviation) if deviation > 1 and wanted else 0.0) - channel["displacement"]
    ) / _SMOOTHING
    if channel["persistence"] < tune[1] or not probability > 0.5 or not wanted or channel["renewing"]:
        return 0.0
    if cell["repeat"] > 2 and probability * deviation < 10 and channel["repeats"] < 0.1:
        return 0.0  # more likely it is about to be called stuck
    return math.exp(channel["displacement"] * (1 + 0.0))


@kernel
def _weigh(memory: Memory, members: Array, policy: Policy, kind: int, index: int, readings: Floats) -> bool:
    """Set each member's evidence of this kind, and add it to the history; return whether the row's is rare."""
    strongest, slot = 0.0, index % memory.cells.shape[1]
    for k in members:
        channel = memory.channels[k]
        if kind == SPIKE:
            size = _spike_size(channel, readings[k])
        else:
            size = _shift_size(channel, memory.cells[k, slot], readings[k], policy.tune)
        channel["evidence"] = 0.0
        if size > 0:
            peaks, inside = memory.peaks[k + 1, kind], channel["incident"][kind] >= 0
            extend(
                peaks,
                size,
                index,
                _PAUSE[kind],
                policy.accept_after + _LONGEST_EVENT if inside else _LONGEST_EVENT,
                float(policy.horizon),
            )
            channel["evidence"] = size / max(
                largest(peaks, int(policy.tune[2]), index, float(policy.horizon)), _ORDINARY_PEAK
            )
            if not inside or index - channel["entered"][kind] < _TOGETHER[kind]:
                strongest = max(strongest, channel["evidence"])
    if strongest == 0 or policy.budget == 0:
        return False
    rate = policy.budget / 2000
    horizon = KEPT_PEAKS / 2 / rate
    extend(memory.peaks[0, kind], strongest, index, _TOGETHER[kind], _LONGEST_EVENT, horizon)
    rank = max(round(rate * min(index, horizon)), int(policy.tune[3]))
    return strongest >= largest(memory.peaks[0, kind], rank, index, horizon)


@kernel
def _accept(memory: Memory, k: int, index: int) -> None:
    """Make a shift the channel's normal: move its baseline now, and let the next refit see the shifted rows only."""
    channel, rows = memory.channels[k], memory.cells.shape[1]
    if math.isfinite(channel["offset"]):
        memory.baseline[k, 0] += channel["offset"]
    channel["renewed"], channel["renewing"] = channel["entered"][SHIFT], True
    channel["persistence"] = channel["displacement"] = 0.0
    for row in range(max(channel["entered"][SHIFT], index - rows + 1), index + 1):
        memory.cells[k, row % rows]["withheld"] = False


@kernel
def _goes_on(channel: Array, kind: int, tune: Floats) -> bool:
    if kind == SPIKE:
        return bool(channel["evidence"] > 0)
    if kind == SHIFT:
        return bool(channel["persistence"] > tune[4] or channel["displacement"] > tune[5])
    return out_of_habit(channel, kind) and not channel["muted"]


@kernel
def _enters(channel: Array, kind: int, rare: bool, under_way: bool, accept_after: int) -> bool:
    if kind in (STUCK, ABSENT):
        fresh = channel["run"][kind] < channel["limit"][kind] + 1
        return out_of_habit(channel, kind) and fresh and not channel["muted"]
    return bool(channel["evidence"] > 0 and (rare or under_way))


@kernel
def watch(
    memory: Memory, members: Array, policy: Policy, index: int, readings: Floats, events: Array, count: int
) -> int:
    """Append this row's entries and exits to `events`; with no room for any, only the history is kept."""
    stream, slot = memory.stream[0], index % memory.cells.shape[1]
    for kind in range(4):
        rare = kind in (SPIKE, SHIFT) and _weigh(memory, members, policy, kind, index, readings)
        under_way = stream["incident"][kind] >= 0 and index - stream["joined"][kind] <= _TOGETHER[kind]
        alive = False
        for k in members[: len(members) if len(events) else 0]:
            channel = memory.channels[k]
            if channel["incident"][kind] < 0:
                continue
            if kind == SHIFT:
                distance = in_units(channel, memory.cells[k, slot]) - channel["mean"][BASELINE]
                if abs(distance) < 1e100:
                    channel["offset"] += (distance - channel["offset"]) / min(index - channel["entered"][kind], 30)
            if _goes_on(channel, kind, policy.tune):
                channel["active"][kind] = index
            if index - channel["active"][kind] > _PAUSE[kind]:
                count = _record(events, count, channel, k, kind, RECOVERED, index, readings[k])
            elif index - channel["entered"][kind] >= policy.accept_after and kind != SPIKE:
                count = _record(events, count, channel, k, kind, NEW_NORMAL, index, readings[k])
                if kind == SHIFT:
                    _accept(memory, k, index)
            alive = alive or channel["incident"][kind] == stream["incident"][kind]
        under_way = under_way and alive
        for k in members[: len(members) if len(events) else 0]:
            channel = memory.channels[k]
            if channel["incident"][kind] < 0 and _enters(channel, kind, rare, under_way, policy.accept_after):
                if not under_way:
                    stream["incident"][kind] = index
                stream["joined"][kind] = channel["entered"][kind] = channel["active"][kind] = index
                channel["incident"][kind] = stream["incident"][kind]
                count = _record(events, count, channel, k, kind, ENTERED, index, readings[k])
    return count
