"""The loop over rows."""

from __future__ import annotations

import math

from csm_stream.model.compiling import Array, Floats, Record, entry, kernel
from csm_stream.monitor.covariates import follow_covariates
from csm_stream.monitor.habits import take_reading
from csm_stream.monitor.state import BASELINE, NO_TIME, RECENT, Memory, Policy, Scorer
from csm_stream.monitor.transforms import to_input_units
from csm_stream.monitor.triggers import MOST_EVENTS_A_CELL, watch
from csm_stream.monitor.views import judge

FEWEST_READINGS = 10
_SMOOTHING = 4.0, 8.0
"""By view: the row score's memory, in rows."""
_LARGEST_SQUARE = 1e100, 900.0
"""By view. The baseline's is small, or one channel long out of place would outweigh a new fault on several."""
_HOLE = 10.0
"""A step in time this many times the usual one counts as missing rows."""


@kernel
def is_ready(channel: Record, index: int, warmup: int) -> bool:
    """Whether a channel's warm-up is over. One that came in the first half of the stream's starts with the rest."""
    begins = 0 if channel["first"] <= warmup // 2 else channel["first"]
    return bool(not channel["started"] and channel["readings"] >= FEWEST_READINGS and index - begins >= warmup)


@kernel
def _tick(stream: Record, time: int) -> tuple[float, float]:
    """How many rows this one stands for, and its duration in units of the stream's first step."""
    before = stream["time"]
    if time == NO_TIME:
        return 1.0, stream["step"] / stream["first_step"] if stream["step"] else 1.0
    stream["time"] = time
    step = float(time) - float(before) if before != NO_TIME else 0.0
    if step <= 0:
        return 1.0, stream["step"] / stream["first_step"] if stream["step"] else 1.0
    if not stream["step"]:
        stream["first_step"] = stream["step"] = step
    rows = step / stream["step"]
    stream["step"] += (min(step, _HOLE * stream["step"]) - stream["step"]) / min(stream["index"] + 1, 100)
    return (rows if rows > _HOLE else 1.0), step / stream["first_step"]


@kernel
def _row_score(stream: Record, channels: Array, members: Array) -> float:
    """Both views' probabilities and deviations, summed and smoothed. A deviation counts by its logarithm."""
    for which in range(2):
        product, evidence = 1.0, 0.0
        for k in members:
            deviation = channels[k]["deviation"][which]
            if not math.isnan(deviation):
                evidence += channels[k]["probability"][which]
                product *= 1 + min(deviation * deviation, _LARGEST_SQUARE[which]) / 16
                if product > 1e200:
                    product, evidence = 1.0, evidence + math.log(product)
        stream["evidence"][which] += (evidence + math.log(product) - stream["evidence"][which]) / _SMOOTHING[which]
    return float(0.5 * stream["evidence"][RECENT] + stream["evidence"][BASELINE])


@entry()
def run_rows(
    memory: Memory,
    scorer: Scorer,
    policy: Policy,
    rows: Floats,
    times: Array,
    phases: Floats,
    out: Floats,
    score: Floats,
    events: Array,
    first: int,
    stop: int,
) -> tuple[int, int, bool]:
    """Score and learn rows from `first` until `stop`, until `events` is nearly full, or until a channel is ready.

    Returns the next row, the number of events, and whether a channel is ready. With no `times`, the rows are ones
    already in the window, counted from the start of the stream, which are gone through again to start channels.
    """
    stream, count, ready, live = memory.stream[0], 0, False, len(times) > 0
    for i in range(first, stop):
        index = stream["index"] if live else i
        slot, readings = index % memory.cells.shape[1], rows[i if live else 0]
        if live:
            skipped, duration = _tick(stream, times[i])
            for j in range(phases.shape[1]):
                memory.phases[slot, j] = phases[i, j]
            for k in range(len(readings)):
                channel, cell, peaks = memory.channels[k], memory.cells[k, slot], memory.peaks[k + 1]
                if not channel["started"] or channel["covariate"]:
                    for field in range(len(out)):
                        out[field, i, k] = math.nan
                take_reading(channel, cell, peaks, readings[k], skipped, duration, index, policy)
                ready = ready or is_ready(channel, index + 1, policy.warmup)
            if len(scorer.covariates):
                follow_covariates(memory, scorer.covariates, slot)
            stream["index"] += 1
        if len(scorer.members):
            judge(memory, scorer, slot)
            for k in scorer.members[: len(scorer.members) if live else 0]:
                channel = memory.channels[k]
                to_input_units(channel)
                out[0, i, k], out[1, i, k] = channel["probability"][RECENT], channel["expected"][RECENT]
                out[2, i, k], out[3, i, k] = channel["spread"], channel["deviation"][RECENT]
                out[4, i, k], out[5, i, k] = channel["probability"][BASELINE], channel["deviation"][BASELINE]
                out[6, i, k] = channel["expected"][BASELINE]
            count = watch(memory, scorer.members, policy, index, readings, events, count)
        if live:
            score[i] = _row_score(stream, memory.channels, scorer.members) if index >= policy.warmup else math.nan
        if ready or (live and count > len(events) - MOST_EVENTS_A_CELL * len(readings)):
            return i + 1, count, ready
    return stop, count, False
