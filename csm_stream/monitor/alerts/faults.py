"""Lasting faults: from suspicion in a view, through confirmation, to their end.

A shift is confirmed when the evidence passes the bar and the rows themselves have stayed displaced, which no burst
does. It is over when the rows are back, or when no view holds much evidence any more. A fault that is beyond the
channel's own wandering is *firm*, and is withheld from the views. They go on learning from any other, so it fades.
"""

from __future__ import annotations

import math
from enum import auto

from csm_stream.model.compiling import Field, Floats, inlined_kernel, kernel
from csm_stream.monitor.tables import new_table
from csm_stream.monitor.views.catalogue import LENGTH, LEVELS, NOISES, RECENT, SHIFTS
from csm_stream.monitor.views.models import Verdict
from csm_stream.monitor.views.stage import Mean

_SUSPECT, _CLEAR = 4.0, 3.0
"""In standard deviations: where suspicion begins, and where it ends."""
_FADED = 0.8
"""A fault that is not firm ends below this share of the bar that it passed."""
_SHORTEST_FAULT = 30.0
"""It does not fade within so many rows, or evidence near the bar would open and close it again and again."""
_DISPLACED = 6.0
"""Rows that have to bear a shift out."""
_BACK_SUSPECTED, _BACK_CONFIRMED = 6.0, 16.0
"""Rows that have to be back."""
_JUMP = 0.7
"""The weight of the recent view's deviation, whose tails are the heaviest."""
_STEP_KEPT = 100.0
"""The most rows for which a step's evidence is kept."""
_WANDERING = 70.0
"""A channel that does nothing but wander needs so many times the evidence for a firm fault."""
_FIRM_NOISE = 1.6
"""Times the bar."""
_STEADY_NOISE = 0.7
"""The slow noise view's spread over the fast one's, where the noise does not wander."""


class Fault(Field):
    ONSET = auto()  # the tick of the first suspicion, or -1
    CONFIRMED = auto()  # the tick of that, or -1
    BAR = auto()  # that it passed then
    SIZE = auto()  # the largest deviation in any view, with its sign
    FIRM = auto()
    OVER = auto()  # the channel came back in this row: 1 from a suspected fault, and 2 from a confirmed one
    # Of a shift.
    BIAS = auto()  # where the channel would be without it, apart from what it follows of the baseline's expectation
    OFFSET = auto()  # how far from there it is
    DISPLACED = auto()  # rows that bear it out, less those that do not
    BACK = auto()  # the reverse
    BORNE_OUT = auto()  # by more rows than a spike has
    PEAK = auto()  # of a step's evidence
    PEAK_AT = auto()
    LENGTH = auto()  # of the view that gave it
    FADED = auto()  # the tick at which a confirmed one faded without coming back


def new_faults(channels: int) -> Floats:
    return new_table(Fault, channels, ONSET=-1, CONFIRMED=-1, FADED=-math.inf)


@kernel
def _forget(faults: Floats, k: int) -> None:
    faults[Fault.ONSET, k] = faults[Fault.CONFIRMED, k] = -1.0
    faults[Fault.FIRM, k] = faults[Fault.PEAK, k] = faults[Fault.DISPLACED, k] = faults[Fault.BACK, k] = 0.0
    faults[Fault.BORNE_OUT, k] = 0.0


@kernel
def _has_faded(faults: Floats, k: int, tick: int) -> bool:
    size, confirmed = abs(faults[Fault.SIZE, k]), faults[Fault.CONFIRMED, k]
    if confirmed < 0 or faults[Fault.FIRM, k]:
        return bool(size < _CLEAR)
    return bool(size < _FADED * faults[Fault.BAR, k] and tick - confirmed > _SHORTEST_FAULT)


@kernel
def _place(faults: Floats, verdicts: Floats, means: Floats, k: int, lead: int, firm: bool) -> None:
    """Say how far the channel is from where it belongs. A level can tell where that is; a step only where it was."""
    begins, level = faults[Fault.ONSET, k] < 0, lead - len(LEVELS) if lead > LEVELS[-1] else lead
    stands_out = abs(verdicts[Verdict.DEVIATION, level, k]) > max(_SUSPECT, 0.5 * abs(faults[Fault.SIZE, k]))
    source = level if stands_out and (begins or firm) else lead
    if begins or (source == level and firm):
        faults[Fault.BIAS, k] = means[Mean.BIAS, source, k]
    faults[Fault.OFFSET, k] = means[Mean.OFFSET, source, k] + means[Mean.BIAS, source, k] - faults[Fault.BIAS, k]


@kernel
def _keep_step(faults: Floats, k: int, lead: int, tick: int) -> None:
    """A step stands out only for a while. Its evidence is kept, and fades as a random walk could have gone as far."""
    age, size, kept = tick - faults[Fault.PEAK_AT, k], faults[Fault.SIZE, k], faults[Fault.PEAK, k]
    kept = kept / math.sqrt(1 + 0.5 * age / faults[Fault.LENGTH, k]) if kept and age < _STEP_KEPT else 0.0
    if abs(kept) > abs(size):
        faults[Fault.SIZE, k] = kept
    elif not LEVELS[0] <= lead <= LEVELS[-1]:
        faults[Fault.PEAK, k], faults[Fault.PEAK_AT, k], faults[Fault.LENGTH, k] = size, tick, LENGTH[lead]


@kernel
def _pursue(
    faults: Floats,
    verdicts: Floats,
    means: Floats,
    k: int,
    lead: int,
    apart: float,
    wander: float,
    tick: int,
    bar: float,
) -> None:
    level = 0.0
    for view in LEVELS:
        level = max(level, abs(verdicts[Verdict.DEVIATION, view, k]))
    firmness, seen = level / (1 + _WANDERING * wander), lead != RECENT and abs(faults[Fault.SIZE, k]) > _SUSPECT
    returning = faults[Fault.BACK, k] > 0 or abs(apart - faults[Fault.BIAS, k]) < 0.5 * abs(faults[Fault.OFFSET, k])
    if seen and (faults[Fault.ONSET, k] < 0 or not returning):
        _place(faults, verdicts, means, k, lead, firmness > _SUSPECT)
    _keep_step(faults, k, lead, tick)
    if faults[Fault.ONSET, k] < 0:
        faults[Fault.ONSET, k] = tick
    distance, offset, confirmed = (
        apart - faults[Fault.BIAS, k],
        faults[Fault.OFFSET, k],
        faults[Fault.CONFIRMED, k] >= 0,
    )
    displaced = faults[Fault.DISPLACED, k] + (1 if distance * offset > 0.5 * offset**2 else -1)
    faults[Fault.DISPLACED, k] = min(max(displaced, 0.0), _DISPLACED + 2)
    faults[Fault.BACK, k] = max(faults[Fault.BACK, k] + (1 if abs(distance) < 0.5 * abs(offset) else -2), 0.0)
    faults[Fault.BORNE_OUT, k] = faults[Fault.BORNE_OUT, k] > 0 or displaced > 2
    if faults[Fault.BACK, k] >= (_BACK_CONFIRMED if confirmed else _BACK_SUSPECTED) or (
        faults[Fault.FIRM, k] and level < _CLEAR
    ):
        faults[Fault.OVER, k], faults[Fault.SIZE, k] = (1 + confirmed) * (seen or faults[Fault.BORNE_OUT, k] > 0), 0.0
        _forget(faults, k)
    elif _has_faded(faults, k, tick):
        faults[Fault.FADED, k] = tick if confirmed else -math.inf
        _forget(faults, k)
    elif confirmed:
        faults[Fault.FIRM, k] = faults[Fault.FIRM, k] > 0 or firmness > faults[Fault.BAR, k]
    elif abs(faults[Fault.SIZE, k]) > bar and displaced >= _DISPLACED:
        faults[Fault.CONFIRMED, k], faults[Fault.BAR, k] = tick, bar


@inlined_kernel
def _louder(verdicts: Floats, means: Floats, view: int, k: int) -> float:
    """In logs, by how much the noise is up in this very row."""
    return float(means[Mean.VALUE, view, k] - verdicts[Verdict.EXPECTED, view, k])


@inlined_kernel
def follow_shift(
    faults: Floats,
    verdicts: Floats,
    means: Floats,
    k: int,
    apart: float,
    jump: float,
    wander: float,
    tick: int,
    bar: float,
) -> None:
    """Take in a row.

    `apart` is the departure less what the channel follows of the baseline's expectation, and `jump` is its distance
    from the recent view's.
    """
    lead, size = SHIFTS[0], 0.0
    for view in SHIFTS:
        if abs(verdicts[Verdict.DEVIATION, view, k]) > abs(size):
            lead, size = view, verdicts[Verdict.DEVIATION, view, k]
    # While the noise is up, any mean strays further.
    if abs(size) > _SUSPECT and faults[Fault.CONFIRMED, k] < 0 and verdicts[Verdict.DEVIATION, NOISES[0], k]:
        size /= math.exp(max(_louder(verdicts, means, NOISES[0], k) - verdicts[Verdict.SPREAD, NOISES[0], k], 0.0))
    sudden = _JUMP * verdicts[Verdict.DEVIATION, RECENT, k]
    suspect = faults[Fault.ONSET, k] < 0 and (abs(size) > _SUSPECT or abs(sudden) > bar)
    back = abs(apart - faults[Fault.BIAS, k]) < 0.5 * abs(faults[Fault.OFFSET, k])
    if suspect and back and tick - faults[Fault.FADED, k] < _STEP_KEPT:
        # The late end of a fault is no new one.
        faults[Fault.SIZE, k], faults[Fault.OVER, k], faults[Fault.FADED, k] = 0.0, 2.0, -math.inf
        return
    if faults[Fault.ONSET, k] < 0 and abs(sudden) > max(bar, abs(size)) and abs(jump) < 1e100:
        lead, size, faults[Fault.BIAS, k], faults[Fault.OFFSET, k] = RECENT, sudden, apart - jump, jump
    faults[Fault.SIZE, k], faults[Fault.OVER, k] = size, 0.0
    if not math.isnan(apart) and (faults[Fault.ONSET, k] >= 0 or abs(size) > _SUSPECT):
        _pursue(faults, verdicts, means, k, lead, apart, wander, tick, bar)


@inlined_kernel
def follow_noise(faults: Floats, verdicts: Floats, means: Floats, k: int, shifted: bool, tick: int, bar: float) -> None:
    """A shift brings its own changes of noise, so none is confirmed while one is."""
    fast, slow = verdicts[Verdict.DEVIATION, NOISES[0], k], verdicts[Verdict.DEVIATION, NOISES[1], k]
    size = fast if abs(fast) > abs(slow) else slow
    faults[Fault.SIZE, k], faults[Fault.OVER, k] = size, 0.0
    if faults[Fault.ONSET, k] < 0:
        faults[Fault.ONSET, k] = tick if abs(size) > _SUSPECT else -1
        return
    now, before = _louder(verdicts, means, NOISES[0], k), _louder(verdicts, means, NOISES[1], k)
    if now * before < 0.25 * before**2 and abs(fast) < abs(slow):
        faults[Fault.OVER, k], faults[Fault.SIZE, k] = 1.0, 0.0
        _forget(faults, k)
    elif _has_faded(faults, k, tick):
        _forget(faults, k)
    elif faults[Fault.CONFIRMED, k] >= 0:
        wandering = verdicts[Verdict.SPREAD, NOISES[1], k] / verdicts[Verdict.SPREAD, NOISES[0], k] / _STEADY_NOISE
        firm = abs(size) > _FIRM_NOISE * faults[Fault.BAR, k] * max(wandering, 1.0) ** 3
        faults[Fault.FIRM, k] = faults[Fault.FIRM, k] > 0 or firm
    elif not shifted and abs(size) > bar and tick - faults[Fault.ONSET, k] > _DISPLACED:
        faults[Fault.CONFIRMED, k], faults[Fault.BAR, k] = tick, bar
