"""When a channel enters an incident, and when it leaves."""

from __future__ import annotations

from csm_stream.model.compiling import Array, Floats, Record, kernel
from csm_stream.monitor.evidence import PAUSE, TOGETHER, weigh
from csm_stream.monitor.habits import out_of_habit
from csm_stream.monitor.state import BASELINE, RECENT, SHIFT, SPIKE, Memory, Policy

ENTERED, RECOVERED, NEW_NORMAL = 0, 1, 2
MOST_EVENTS_A_CELL = 8


@kernel
def _record(event: Record, channel: Record, k: int, kind: int, change: int, index: int, reading: float) -> None:
    event["index"], event["kind"], event["incident"] = index, kind, channel["incident"][kind]
    event["channel"], event["change"], event["observed"] = k, change, reading
    event["expected"] = channel["expected"][BASELINE if kind == SHIFT else RECENT]
    event["blame"] = channel["evidence"] if kind <= SHIFT else 0.0


@kernel
def _accept(channel: Record, cells: Array, baseline: Floats, index: int) -> None:
    """Make a shift the channel's normal: move its baseline now, and let the next refit see the shifted rows only."""
    baseline[0] += channel["offset"]
    channel["renewed"], channel["renewing"] = channel["entered"][SHIFT], True
    channel["persistence"] = channel["displacement"] = channel["evidence"] = 0.0
    for row in range(max(channel["renewed"], index - len(cells) + 1), index + 1):
        cells[row % len(cells)]["withheld"] = False


@kernel
def _leaves(channel: Record, kind: int, index: int, accept_after: int) -> int:
    """How a channel leaves its incident in this row; ENTERED if it stays."""
    if kind == SPIKE:
        goes_on = channel["evidence"] > 0
    elif kind == SHIFT:
        goes_on = channel["persistence"] > 0.2 or (
            channel["displacement"] > 0.7 and abs(channel["deviation"][BASELINE]) > 2
        )
        distance = channel["value"] - channel["mean"][BASELINE]
        if abs(distance) < 1e100:
            channel["offset"] += (distance - channel["offset"]) / min(index - channel["entered"][kind], 30)
    else:
        goes_on = out_of_habit(channel, kind) and not channel["muted"]
    if goes_on:
        channel["active"][kind] = index
    if index - channel["active"][kind] > PAUSE[kind]:
        return RECOVERED
    return NEW_NORMAL if kind != SPIKE and index - channel["entered"][kind] >= accept_after else ENTERED


@kernel
def _enters(channel: Record, kind: int, allowed: bool) -> bool:
    if kind <= SHIFT:
        return bool(allowed and channel["evidence"] > 0)
    return out_of_habit(channel, kind) and channel["run"][kind] < channel["limit"][kind] + 1 and not channel["muted"]


@kernel
def watch(
    memory: Memory, members: Array, policy: Policy, index: int, readings: Floats, events: Array, count: int
) -> int:
    """Append this row's entries and exits to `events`, and return their number; with no room, keep only the history."""
    stream = memory.stream[0]
    for kind in range(4):
        rare = kind <= SHIFT and weigh(memory, members, policy, kind, index, readings)
        if not len(events):
            continue
        under_way = False
        for k in members:
            channel = memory.channels[k]
            if channel["incident"][kind] < 0:
                continue
            change = _leaves(channel, kind, index, policy.accept_after)
            if change == ENTERED:
                under_way = under_way or channel["incident"][kind] == stream["incident"][kind]
                continue
            _record(events[count], channel, k, kind, change, index, readings[k])
            channel["incident"][kind], count = -1, count + 1
            if change == NEW_NORMAL and kind == SHIFT:
                _accept(channel, memory.cells[k], memory.baseline[k], index)
        under_way = under_way and index - stream["joined"][kind] <= TOGETHER[kind]
        for k in members:
            channel = memory.channels[k]
            if channel["incident"][kind] < 0 and _enters(channel, kind, rare or under_way):
                channel["incident"][kind] = stream["incident"][kind] = stream["incident"][kind] if under_way else index
                stream["joined"][kind] = channel["entered"][kind] = channel["active"][kind] = index
                channel["offset"] *= kind != SHIFT
                _record(events[count], channel, k, kind, ENTERED, index, readings[k])
                count += 1
    return count
