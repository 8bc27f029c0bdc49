"""When a channel enters an incident, and when it leaves."""

from __future__ import annotations

import math
from enum import auto
from typing import NamedTuple

import numpy as np

from csm_stream.model.cell import HUGE
from csm_stream.model.compiling import Array, Field, Floats, inlined_kernel, kernel
from csm_stream.model.normal import logistic
from csm_stream.monitor.alerts import budget
from csm_stream.monitor.alerts.budget import ABSENT, NOISE, SHIFT, SPIKE, STUCK, Account, Policy
from csm_stream.monitor.alerts.faults import Fault, follow_noise, follow_shift, new_faults
from csm_stream.monitor.alerts.incidents import ENTERED, NEW_NORMAL, RECOVERED, Event
from csm_stream.monitor.alerts.spikes import PAUSE, Spike, against_habit, is_fresh_and_gross, new_spikes
from csm_stream.monitor.forecast.state import Prediction
from csm_stream.monitor.readings.state import Reading
from csm_stream.monitor.tables import clip, new_table
from csm_stream.monitor.views.catalogue import BASELINE, EVERY, LEVELS, RECENT, STEPS
from csm_stream.monitor.views.models import Verdict

KINDS = 5
MOST_EVENTS_A_CELL = 2 * KINDS
_TOGETHER = (2, 30, 5, 5, 30)
"""By kind: a channel that enters within so many rows of another is part of the same incident."""
_DWARFING = 3.0
"""Unless its lasting fault is so many times larger: an opening names only the channels that it starts with."""
_AGREEING, _LEAST_AGREEMENT, _MOST_AGREEMENT = 4.0, 0.4, 2.5
"""A spike's size is multiplied by the baseline's deviation over the first, kept between the other two."""
_SURE = 0.9
_LULL = 0.25
"""No spike is measured in less than this share of the spread of its channel's quickest steps."""
_UNTRIED = 600.0
"""In rows. Until a stream is well past this age, a channel whose misses persist is taken to wander."""
_FORGIVEN = 4.0
"""Rows of a fault that each healthy one makes up for."""


class Rule(Field):
    """The user's."""

    MUTED = auto()
    DIRECTION = auto()  # 1 for rises, -1 for drops, 0 for both
    MIN_CHANGE = auto()


class Lasting(Field):
    """Handed on."""

    PROBABILITY = auto()
    EXPECTED = auto()
    DEVIATION = auto()
    FAULTY = auto()  # in a confirmed fault, 1 more than `LASTED`; or else 0
    SINCE = auto()  # the onset of the confirmed fault, or -1
    WITHHELD = auto()  # the same, if it is firm
    LASTED = auto()  # rows in faults, less those forgiven: one that keeps breaking off adds up
    ENDED = auto()  # it came back from a confirmed shift in this row
    EXPIRED = auto()  # it has lasted long enough to be the new normal


class Place(Field):
    """By kind and channel."""

    INCIDENT = auto()  # the row at which its incident opened, or -1
    ENTERED = auto()  # as a tick
    BLAME = auto()  # in this row; 0 if it has no cause to be in one
    DISMISSED = auto()  # its cause has been accepted


class Evidence(NamedTuple):
    """What follows from a channel's rows, and is made anew when those are rehearsed."""

    shifts: Floats
    noises: Floats
    spikes: Floats
    row: Floats


class Ledger(NamedTuple):
    """What has been told to the user, which no rehearsal changes."""

    account: Floats
    newest: Floats
    """(2, kinds): the row at which the newest incident opened, and the tick at which a channel last entered it."""
    places: Floats
    rules: Floats


def new_evidence(channels: int) -> Evidence:
    return Evidence(
        new_faults(channels),
        new_faults(channels),
        new_spikes(channels),
        new_table(Lasting, channels, SINCE=-1, WITHHELD=-1),
    )


def new_ledger(channels: int) -> Ledger:
    places = new_table(Place, KINDS, channels, INCIDENT=-1)
    return Ledger(new_table(Account, GROSS_AT=-math.inf), np.full((2, KINDS), -1.0), places, new_table(Rule, channels))


@inlined_kernel
def assess(
    state: Evidence,
    account: Floats,
    policy: Policy,
    members: Array,
    reading: Floats,
    forecast: Floats,
    verdicts: Floats,
    means: Floats,
    follows: Floats,
    wander: Floats,
    tick: int,
    learned: bool,
) -> None:
    """Follow lasting faults through a learned row; and for any row, say what each cell would read without one."""
    (shifts, noises, _, out), bar = state, budget.lasting_bar(account, policy)
    news = (tick + 1) % EVERY[BASELINE + 1] == 0
    for k in members:
        expected, spread = verdicts[Verdict.EXPECTED, BASELINE, k], verdicts[Verdict.SPREAD, BASELINE, k]
        miss, deviation = (
            forecast[Prediction.SETTLED, k] - follows[k] * expected,
            verdicts[Verdict.DEVIATION, BASELINE, k],
        )
        if learned and (
            news
            or verdicts[Verdict.PROBABILITY, RECENT, k] > _SURE
            or shifts[Fault.ONSET, k] >= 0
            or shifts[Fault.OVER, k]
            or noises[Fault.OVER, k]
            or noises[Fault.ONSET, k] >= 0
        ):
            jump = forecast[Prediction.DEPARTURE, k] - verdicts[Verdict.EXPECTED, RECENT, k]
            untried = min(verdicts[Verdict.SPREAD, LEVELS[1], k] / spread, 1.0) ** 2 / (tick + 50)
            apart, loose = math.nan if reading[Reading.ASIDE, k] else miss, wander[k] + (_UNTRIED * untried) ** 2
            follow_shift(shifts, verdicts, means, k, apart, jump, loose, tick, bar)
            follow_noise(
                noises, verdicts, means, k, shifts[Fault.CONFIRMED, k] >= 0 or shifts[Fault.OVER, k] > 1, tick, bar
            )
            fault = shifts if shifts[Fault.CONFIRMED, k] >= 0 else noises
            faulty = fault[Fault.CONFIRMED, k] >= 0
            out[Lasting.FAULTY, k] = faulty * (out[Lasting.LASTED, k] + 1)
            out[Lasting.SINCE, k] = fault[Fault.ONSET, k] if faulty else -1.0
            out[Lasting.WITHHELD, k] = out[Lasting.SINCE, k] if fault[Fault.FIRM, k] else -1.0
            out[Lasting.ENDED, k] = shifts[Fault.OVER, k] > 1
            out[Lasting.EXPIRED, k] = faulty and out[Lasting.LASTED, k] >= policy.accept_after
        if learned:
            out[Lasting.LASTED, k] = max(out[Lasting.LASTED, k] + (1 if out[Lasting.FAULTY, k] else -_FORGIVEN), 0.0)
        size = max(abs(shifts[Fault.SIZE, k]), abs(noises[Fault.SIZE, k]))
        borne_out = min(max(shifts[Fault.DISPLACED, k], abs(noises[Fault.SIZE, k])) / size, 1.0)
        probability = 0.5 * borne_out * logistic(3 * (size - bar)) if size > bar - 3 else 0.0
        if out[Lasting.FAULTY, k]:
            probability = logistic(8 - shifts[Fault.BACK, k] * (2 if noises[Fault.CONFIRMED, k] < 0 else 0))
        if shifts[Fault.CONFIRMED, k] >= 0:
            expected = follows[k] * expected + shifts[Fault.BIAS, k]
            deviation = clip((forecast[Prediction.SETTLED, k] - expected) / spread, HUGE)
        if verdicts[Verdict.PROBABILITY, BASELINE, k] > probability:
            probability = max(
                probability, verdicts[Verdict.PROBABILITY, BASELINE, k] * logistic(2 * (abs(deviation) - bar))
            )
        if math.isnan(miss):
            probability = deviation = math.nan if math.isnan(forecast[Prediction.DEPARTURE, k]) else 0.0
        out[Lasting.PROBABILITY, k], out[Lasting.EXPECTED, k], out[Lasting.DEVIATION, k] = (
            probability,
            expected,
            deviation,
        )


@kernel
def _allowed(rules: Floats, k: int, sign: float, distance: float) -> bool:
    return not (
        rules[Rule.MUTED, k] or rules[Rule.DIRECTION, k] * sign < 0 or abs(distance) < rules[Rule.MIN_CHANGE, k]
    )


@kernel
def _spike_size(shifts: Floats, forecast: Floats, verdicts: Floats, k: int) -> float:
    if shifts[Fault.ONSET, k] >= 0 and shifts[Fault.BORNE_OUT, k]:
        if shifts[Fault.BACK, k]:
            return 0.0
        if abs(forecast[Prediction.DEPARTURE, k] - forecast[Prediction.MEAN, k]) < 0.5 * abs(shifts[Fault.OFFSET, k]):
            return 0.0  # it is small beside the shift that it rides on
    # One that also leaves the channel's usual range, or its place among the others, matters more.
    agreement = abs(verdicts[Verdict.DEVIATION, BASELINE, k]) / forecast[Prediction.LOUDNESS, k] / _AGREEING
    agreement = min(agreement, _MOST_AGREEMENT) if agreement > _LEAST_AGREEMENT else _LEAST_AGREEMENT
    # In a lull the scale is small, and the lull's end is no spike unless it is large for the channel at other times.
    usual = _LULL * verdicts[Verdict.SPREAD, STEPS[0], k] * forecast[Prediction.LOUDNESS, k]
    lull = (
        verdicts[Verdict.SPREAD, RECENT, k] / usual if verdicts[Verdict.SPREAD, RECENT, k] < usual < math.inf else 1.0
    )
    return float(abs(verdicts[Verdict.DEVIATION, RECENT, k]) * agreement * lull)


@inlined_kernel
def weigh(
    state: Evidence,
    ledger: Ledger,
    policy: Policy,
    members: Array,
    reading: Floats,
    forecast: Floats,
    verdicts: Floats,
    shown: Floats,
    tick: int,
) -> tuple[bool, bool]:
    """Set each channel's blame for each kind. Return whether any has some or is in an incident, and if a spike is rare.

    `shown` has the readings, and what was expected of them with and without a lasting fault, in the input's units.
    """
    (shifts, noises, spikes, _), places, rules, squares, largest, busy = (
        state,
        ledger.places,
        ledger.rules,
        0.0,
        0.0,
        0.0,
    )
    budget.pay(ledger.account, policy)
    causes = 0
    for k in range(reading.shape[1]):
        flags = (
            reading[Reading.BLINK, k]
            + reading[Reading.STUCK, k]
            + reading[Reading.ABSENT, k]
            + state.row[Lasting.FAULTY, k]
        )
        causes += (flags > 0) | (verdicts[Verdict.PROBABILITY, RECENT, k] > _SURE)
    if not (causes or ledger.account[Account.BUSY]):
        return False, False
    for k in members:
        size, sign = 0.0, verdicts[Verdict.DEVIATION, RECENT, k]
        if reading[Reading.BLINK, k]:
            size, sign = math.inf, -1.0
        elif verdicts[Verdict.PROBABILITY, RECENT, k] > _SURE:
            size = _spike_size(shifts, forecast, verdicts, k)
        spikes[Spike.SIZE, k] = 0.0
        if size and not reading[Reading.ASIDE, k] and _allowed(rules, k, sign, shown[0, k] - shown[1, k]):
            squares += against_habit(spikes, k, size, tick) ** 2
            largest = max(largest, spikes[Spike.SIZE, k])
        places[Place.BLAME, SPIKE, k] = spikes[Spike.SIZE, k]
        places[Place.BLAME, SHIFT, k] = abs(shifts[Fault.SIZE, k]) + 1 if shifts[Fault.CONFIRMED, k] >= 0 else 0.0
        places[Place.BLAME, NOISE, k] = abs(noises[Fault.SIZE, k]) + 1 if noises[Fault.CONFIRMED, k] >= 0 else 0.0
        places[Place.BLAME, STUCK, k], places[Place.BLAME, ABSENT, k] = (
            reading[Reading.STUCK, k],
            reading[Reading.ABSENT, k],
        )
    for kind in range(KINDS):
        for k in range(places.shape[2]):
            busy += (
                places[Place.BLAME, kind, k] + places[Place.INCIDENT, kind, k] + 1 + places[Place.DISMISSED, kind, k]
            )
    ledger.account[Account.BUSY] = busy > 0
    gross = is_fresh_and_gross(ledger.account, largest, tick)
    return busy > 0, squares > 0 and (gross or squares > budget.spike_bar(ledger.account, policy) ** 2)


@kernel
def _change(state: Evidence, ledger: Ledger, policy: Policy, kind: int, k: int, tick: int) -> int:
    """How a channel leaves its incident in this row; ENTERED if it stays."""
    if kind == SPIKE:
        return RECOVERED if tick - state.spikes[Spike.AT, k] > PAUSE else ENTERED
    if ledger.places[Place.DISMISSED, kind, k]:
        return NEW_NORMAL
    if not ledger.places[Place.BLAME, kind, k] or ledger.rules[Rule.MUTED, k]:
        return RECOVERED
    lasted = tick - ledger.places[Place.ENTERED, kind, k] >= policy.accept_after
    return NEW_NORMAL if lasted or (kind in (SHIFT, NOISE) and state.row[Lasting.EXPIRED, k]) else ENTERED


@kernel
def _may_enter(
    state: Evidence, ledger: Ledger, policy: Policy, kind: int, k: int, shown: Floats, paused: Floats
) -> bool:
    if not ledger.places[Place.BLAME, kind, k] or ledger.places[Place.DISMISSED, kind, k] or paused[k]:
        return False
    if kind == SHIFT:
        return policy.budget > 0 and _allowed(ledger.rules, k, state.shifts[Fault.SIZE, k], shown[0, k] - shown[2, k])
    if kind == NOISE:
        return policy.budget > 0 and _allowed(ledger.rules, k, state.noises[Fault.SIZE, k], shown[0, k] - shown[2, k])
    return not ledger.rules[Rule.MUTED, k] and (kind != SPIKE or policy.budget > 0)


@kernel
def _record(event: Floats, places: Floats, kind: int, k: int, change: int, index: float, shown: Floats) -> None:
    event[Event.INDEX], event[Event.KIND], event[Event.INCIDENT] = index, kind, places[Place.INCIDENT, kind, k]
    event[Event.CHANNEL], event[Event.CHANGE], event[Event.BLAME] = k, change, places[Place.BLAME, kind, k]
    event[Event.OBSERVED], event[Event.EXPECTED] = shown[0, k], shown[2 if kind in (SHIFT, NOISE) else 1, k]


@kernel
def move(
    state: Evidence,
    ledger: Ledger,
    policy: Policy,
    paused: Floats,
    shown: Floats,
    rare: bool,
    index: float,
    tick: int,
    events: Floats,
) -> int:
    """Write this row's entries and exits to `events`, and return their number."""
    places, newest, count = ledger.places, ledger.newest, 0
    for kind in range(KINDS):
        under_way, told, untold = False, 0.0, 0.0
        for k in range(places.shape[2]):
            change = _change(state, ledger, policy, kind, k, tick) if places[Place.INCIDENT, kind, k] >= 0 else -1
            under_way = under_way or (change == ENTERED and places[Place.INCIDENT, kind, k] == newest[0, kind])
            if change > ENTERED:
                _record(events[count], places, kind, k, change, index, shown)
                places[Place.INCIDENT, kind, k], places[Place.DISMISSED, kind, k], count = (
                    -1.0,
                    change == NEW_NORMAL,
                    count + 1,
                )
            if not places[Place.BLAME, kind, k]:
                places[Place.DISMISSED, kind, k] = 0.0
            if places[Place.INCIDENT, kind, k] >= 0:
                told = max(told, places[Place.BLAME, kind, k] * (places[Place.INCIDENT, kind, k] == newest[0, kind]))
            elif _may_enter(state, ledger, policy, kind, k, shown, paused):
                untold = max(untold, places[Place.BLAME, kind, k])
        dwarfed = kind != SPIKE and untold > _DWARFING * told
        under_way = under_way and tick - newest[1, kind] <= _TOGETHER[kind] and not dwarfed
        for k in range(places.shape[2] if kind != SPIKE or rare or under_way else 0):
            if places[Place.INCIDENT, kind, k] < 0 and _may_enter(state, ledger, policy, kind, k, shown, paused):
                if not under_way:
                    newest[0, kind], under_way = index, True
                    budget.charge(ledger.account, kind)
                places[Place.INCIDENT, kind, k] = newest[0, kind]
                newest[1, kind] = places[Place.ENTERED, kind, k] = tick
                _record(events[count], places, kind, k, ENTERED, index, shown)
                count += 1
    return count
