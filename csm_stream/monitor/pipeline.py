"""The loop over rows. A row is judged by the four stages in order, and then learned."""

from __future__ import annotations

import math
from enum import auto
from typing import NamedTuple

import numpy as np

from csm_stream.model.compiling import Field, Floats, entry, inlined_kernel, without_dispatch
from csm_stream.monitor.alerts import stage as alerts
from csm_stream.monitor.alerts.budget import Policy
from csm_stream.monitor.alerts.faults import Fault
from csm_stream.monitor.alerts.incidents import Event
from csm_stream.monitor.alerts.ranking import rank
from csm_stream.monitor.alerts.stage import MOST_EVENTS_A_CELL, Evidence, Lasting, Ledger
from csm_stream.monitor.forecast import stage as forecast
from csm_stream.monitor.forecast.stage import Forecast
from csm_stream.monitor.forecast.state import Prediction
from csm_stream.monitor.readings import stage as readings
from csm_stream.monitor.readings.clock import When
from csm_stream.monitor.readings.state import Habit, Reading, Readings
from csm_stream.monitor.readings.transforms import NONE, backward
from csm_stream.monitor.views import stage as views
from csm_stream.monitor.views.catalogue import LEVELS, RECENT
from csm_stream.monitor.views.models import Engine, Fit, Verdict
from csm_stream.monitor.views.stage import Count, Views


class Stages(NamedTuple):
    """All that a stream remembers of its rows. Each stage writes only its own part."""

    readings: Readings
    forecast: Forecast
    views: Views
    evidence: Evidence
    ledger: Ledger


class Cell(Field):
    """What a row's scores say of each cell, as in `Scores`."""

    PROBABILITY = auto()
    EXPECTED = auto()
    SPREAD = auto()
    DEVIATION = auto()
    SHIFT_PROBABILITY = auto()
    SHIFT_DEVIATION = auto()
    SHIFT_EXPECTED = auto()
    CLEANED = auto()


class Results(NamedTuple):
    cells: Floats
    """(Cell, n, p)"""
    scores: Floats
    events: Floats
    """(room, Event)"""
    shown: Floats
    """(5, p): working space for one row."""


def new_results(rows: int, channels: int, like: Results | None = None) -> Results:
    """`like` lends its working space."""
    spare = (
        like[2:]
        if like
        else (np.empty((MOST_EVENTS_A_CELL * (channels + 8), len(Event))), np.full((5, channels), np.nan))
    )
    return Results(np.empty((len(Cell), rows, channels)), np.empty(rows), *spare)


@inlined_kernel
def _write(stages: Stages, row: Floats, out: Floats, i: int, shown: Floats) -> None:
    """Turn the verdicts into the input's units."""
    habits, reading, predicted, verdicts, lasting = (
        stages.readings.habits,
        stages.readings.row,
        stages.forecast.row,
        stages.views.verdicts,
        stages.evidence.row,
    )
    for k in range(len(row) if len(stages.views.models.members) < len(row) else 0):
        for field in range(Cell.CLEANED):
            out[field, i, k] = math.nan
        out[Cell.CLEANED, i, k], shown[3, k], shown[4, k] = (
            math.nan if reading[Reading.CODE, k] else row[k],
            math.nan,
            0.0,
        )
    for k in stages.views.models.members:
        origin, unit, probability = (
            predicted[Prediction.ORIGIN, k],
            predicted[Prediction.UNIT, k],
            verdicts[Verdict.PROBABILITY, RECENT, k],
        )
        expected, sound, slope = (
            origin + unit * verdicts[Verdict.EXPECTED, RECENT, k],
            origin + unit * lasting[Lasting.EXPECTED, k],
            1.0,
        )
        shown[3, k], shown[4, k] = expected, probability
        if habits[Habit.TRANSFORM, k] != NONE:
            (expected, slope), sound = backward(habits, reading, k, expected), backward(habits, reading, k, sound)[0]
        deviation, lasting_probability, lasting_deviation = (
            verdicts[Verdict.DEVIATION, RECENT, k],
            lasting[Lasting.PROBABILITY, k],
            lasting[Lasting.DEVIATION, k],
        )
        if math.isnan(reading[Reading.VALUE, k]) and not math.isnan(row[k]):
            # A logger's code is wrong and has no distance. A counter's reset is no fault.
            probability, lasting_probability = reading[Reading.CODE, k], 0.0
            deviation = lasting_deviation = math.nan if reading[Reading.CODE, k] else 0.0
        out[Cell.PROBABILITY, i, k], out[Cell.EXPECTED, i, k], out[Cell.DEVIATION, i, k] = (
            probability,
            expected,
            deviation,
        )
        out[Cell.SPREAD, i, k], out[Cell.SHIFT_EXPECTED, i, k] = (
            unit * slope * verdicts[Verdict.SPREAD, RECENT, k],
            sound,
        )
        out[Cell.SHIFT_PROBABILITY, i, k], out[Cell.SHIFT_DEVIATION, i, k] = lasting_probability, lasting_deviation
        right = probability <= 0.5 and not reading[Reading.STUCK, k]
        shifted = lasting[Lasting.FAULTY, k] > 0 and not lasting_probability <= 0.5
        out[Cell.CLEANED, i, k] = sound if shifted else row[k] if right else expected
        shown[0, k], shown[1, k], shown[2, k] = row[k], expected, sound
        if reading[Reading.BLINK, k]:
            shown[0, k], shown[1, k] = habits[Habit.PREVIOUS, k], habits[Habit.FALLBACK, k]


@entry()
def _run_rows(
    stages: Stages,
    engine: Engine,
    policy: Policy,
    rows: Floats,
    stamps: Floats,
    results: Results,
    first: int,
    tick: int,
    until: int,
) -> tuple[int, int, int, bool]:
    """Judge and learn rows from `first` until the tick `until`, or the room for events runs low, or a fault expires.

    Returns the next row and tick, the number of events, and whether a fault is now to be accepted.
    """
    members, reading, predicted, verdicts = (
        stages.views.models.members,
        stages.readings.row,
        stages.forecast.row,
        stages.views.verdicts,
    )
    evidence, ledger, shown, count = stages.evidence, stages.ledger, results.shown, 0
    for i in range(first, len(rows)):
        row, when = rows[i], stamps[i]
        learned, expired = when[When.LEARNED] > 0, False
        readings.read(stages.readings, row, when)
        if len(members):
            forecast.predict(stages.forecast, reading, when, members)
            if learned:
                views.take_note(
                    stages.views,
                    tick,
                    evidence.row[Lasting.WITHHELD],
                    evidence.shifts[Fault.OVER],
                    evidence.shifts[Fault.BIAS],
                    evidence.noises[Fault.OVER],
                )
            views.judge_row(stages.views, engine, reading, predicted, tick, learned)
            if learned:
                views.add_up(stages.views, engine, reading, predicted, tick)
            alerts.assess(
                evidence,
                ledger.account,
                policy,
                members,
                reading,
                predicted,
                verdicts,
                stages.views.means,
                stages.views.counts[Count.FOLLOWS],
                stages.views.models.fits[Fit.WANDER, LEVELS[1]],
                tick,
                learned,
            )
        _write(stages, row, results.cells, i, shown)
        score = rank(ledger.account, verdicts, reading[Reading.STUCK], tick, learned)
        results.scores[i] = score if len(members) or when[When.INDEX] >= policy.warmup else math.nan
        if learned:
            busy, rare = alerts.weigh(evidence, ledger, policy, members, reading, predicted, verdicts, shown, tick)
            if busy:
                count += alerts.move(
                    evidence,
                    ledger,
                    policy,
                    stages.readings.habits[Habit.PAUSED],
                    shown,
                    rare,
                    when[When.INDEX],
                    tick,
                    results.events[count:],
                )
                for k in members:
                    expired = expired or evidence.row[Lasting.EXPIRED, k] > 0
            if len(members):
                recent = (
                    verdicts[Verdict.EXPECTED, RECENT],
                    verdicts[Verdict.SPREAD, RECENT],
                    verdicts[Verdict.PROBABILITY, RECENT],
                )
                forecast.learn(
                    stages.forecast,
                    reading,
                    when,
                    members,
                    recent[0],
                    recent[1],
                    recent[2],
                    evidence.row[Lasting.FAULTY],
                    evidence.row[Lasting.ENDED],
                )
            readings.learn(stages.readings, row, when, tick, shown[3], shown[4])
            tick += 1
        if tick == until or expired or count > len(results.events) - MOST_EVENTS_A_CELL * len(row):
            return i + 1, tick, count, expired
    return len(rows), tick, count, False


run_rows = without_dispatch(_run_rows)  # Finding the types of the state would cost more than scoring a row.
