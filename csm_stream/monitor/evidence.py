"""Whether a row's outliers are rare enough for an alert.

The model has to see an outlier, and the user's rules have to let it through. Its size is then measured against that
channel's own past peaks, the channels' evidence is added up, and the sum has to be as rare among the stream's past
events as the budget asks.
"""

from __future__ import annotations

import math

from csm_stream.model.compiling import Array, Floats, Record, inlined_kernel, kernel
from csm_stream.model.gibbs import MISSING, OUTLIER
from csm_stream.monitor.peaks import extend, largest, thin
from csm_stream.monitor.seasons import rows_since_stand_in
from csm_stream.monitor.state import BASELINE, CONFIRMED, KEPT_PEAKS, RECENT, SHIFT, SPIKE, Memory, Policy

PAUSE = (5, 10, 0, 0)
"""By kind: quiet rows after which a channel has recovered."""
TOGETHER = (2, 30, 5, 5)
"""By kind: a channel that enters within so many rows of another is part of the same incident."""

_SURE = 0.9
_SMOOTHING = 10.0
_ORDINARY_PEAK = 5.0
"""In standard deviations: the habit of a channel that has had no peaks."""
_WANDERING = 16.0
"""How far from its baseline a channel that only ever wanders may go, in standard deviations."""
_HABIT_RANK = 3
_OTHER_SORT = 10.0
"""A past peak this many times larger, such as a logger's -9999, says nothing on whether the present one is usual."""
_LARGEST_PEAK = 1e6
_LARGEST_REMEMBERED = 1.5, 5.0
"""Before and after a channel has a habit: a peak of more times that raises the bar for later events no further."""
_LONGEST_EVENT = 200
_SHARES = 0.75, 0.25
"""Of the budget, for spikes and for shifts."""


@kernel
def _wanted(channel: Record, reading: float, view: int) -> bool:
    """Whether the user's rules let this cell alert. While the warm-up is gone through, `reading` is NaN."""
    if channel["muted"] or channel["direction"] * channel["deviation"][view] < 0:
        return False
    return not abs(reading - channel["expected"][view]) < channel["min_change"]


@kernel
def _was_away(cells: Array, slot: int) -> bool:
    """Whether the baseline held most of the last few readings to be outliers, with or without an alert."""
    away = 0
    for back in range(1, 8):
        away += OUTLIER <= cells[(slot - back) % len(cells)]["state"][BASELINE] < MISSING
    return away >= 4


@kernel
def _spike_size(channel: Record, cells: Array, slot: int, reading: float) -> float:
    if not (channel["probability"][RECENT] > _SURE and _wanted(channel, reading, RECENT)) or cells[slot]["frozen"]:
        return 0.0
    shifted = channel["incident"][SHIFT] >= 0
    if channel["probability"][BASELINE] < 0.5 and (shifted or _was_away(cells, slot)):
        return 0.0  # it is coming back
    if shifted and abs(channel["value"] - channel["mean"][RECENT]) < 0.5 * abs(channel["offset"]):
        return 0.0  # it is small beside the shift that it rides on
    return float(min(abs(channel["deviation"][RECENT]), _LARGEST_PEAK))


@kernel
def _shift_size(channel: Record, cell: Record, reading: float) -> float:
    """Smooth the baseline's verdicts. The size is the geometric mean of the last deviations, which no spike makes."""
    if math.isnan(channel["value"]) or cell["frozen"]:
        return 0.0
    probability, deviation = channel["probability"][BASELINE], min(abs(channel["deviation"][BASELINE]), _LARGEST_PEAK)
    if not _wanted(channel, reading, BASELINE):
        probability = deviation = 0.0
    channel["persistence"] += (probability - channel["persistence"]) / _SMOOTHING
    channel["displacement"] += ((math.log(deviation) if deviation > 1 else 0.0) - channel["displacement"]) / _SMOOTHING
    sticking = cell["repeat"] > 2 and channel["repeats"] < 0.1
    if channel["persistence"] < 0.5 or probability <= 0.5 or channel["renewing"] or sticking:
        return 0.0
    size = math.exp(channel["displacement"])
    return size if size > _WANDERING * channel["wander"] ** 2 else 0.0


@kernel
def _is_rare(
    history: Record, kind: int, evidence: float, remembered: float, index: int, budget: float, reach: float
) -> bool:
    if kind == SPIKE:  # a burst over a few rows adds up
        carried = history["latest"] * 0.5 ** max(index - history["last"], 1)
        evidence, remembered = evidence + carried, remembered + carried
    rate = budget / 1000 * _SHARES[kind]
    horizon = min(KEPT_PEAKS / 2 / rate, reach)
    extend(history, remembered, index, TOGETHER[kind], _LONGEST_EVENT, horizon)
    return evidence >= largest(history, max(round(rate * min(index, horizon)), 2), index, horizon, math.inf)


@kernel
def _habit(peaks: Record, size: float, index: int, pause: int, longest: int, horizon: float) -> float:
    """Add to a channel's peaks, and return the size that it has reached often, or 0."""
    extend(peaks, size, index, pause, longest, horizon)
    thin(peaks, size, 2 * _HABIT_RANK)
    return largest(peaks, _HABIT_RANK, index, horizon, _OTHER_SORT * max(size, _ORDINARY_PEAK))


@inlined_kernel
def weigh(memory: Memory, members: Array, policy: Policy, kind: int, index: int, readings: Floats) -> bool:
    """Set each member's evidence of a spike or a shift, and add it to the history; return whether the row's is rare."""
    evidence = remembered = 0.0
    # A first weekend, taken for two weekdays, must not raise the bar for later faults.
    slot, reach = index % memory.cells.shape[1], rows_since_stand_in(memory.seasons, index)
    for k in members:
        channel = memory.channels[k]
        if kind == SPIKE:
            size = _spike_size(channel, memory.cells[k], slot, readings[k])
        else:
            size = _shift_size(channel, memory.cells[k, slot], readings[k])
        channel["evidence"] = size
        if size > 0:
            inside, horizon = channel["incident"][kind] >= 0, min(float(policy.horizon), reach)
            longest = _LONGEST_EVENT + inside * policy.accept_after
            habit = _habit(memory.peaks[k + 1, kind], size, index, PAUSE[kind], longest, horizon)
            if kind == SPIKE and channel["probability"][BASELINE] > _SURE:
                habit = _habit(memory.peaks[k + 1, CONFIRMED], size, index, PAUSE[kind], longest, horizon)
            ratio = size / max(habit, _ORDINARY_PEAK)
            if not inside or index - channel["entered"][kind] < TOGETHER[kind]:
                evidence += math.log1p(ratio**2)
                remembered += math.log1p(min(ratio, _LARGEST_REMEMBERED[1 if habit else 0]) ** 2)
    if evidence == 0 or policy.budget == 0:
        return False
    return _is_rare(memory.peaks[0, kind], kind, evidence, remembered, index, policy.budget, reach)
