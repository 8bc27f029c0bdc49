"""Read a row, and later learn from it how its channels report."""

from __future__ import annotations

import math

from csm_stream.model.compiling import Floats, entry, inlined_kernel, kernel
from csm_stream.monitor.readings import codes, runs
from csm_stream.monitor.readings.clock import When
from csm_stream.monitor.readings.state import LONGEST_HOLD, Habit, Reading, Readings, Run
from csm_stream.monitor.readings.transforms import ANGLE, CIRCLE, COUNT, NONE, RATE, STALE, forward, is_change, remember

_MEMORY = 500.0
_FEWEST_CHANGES = 10
"""A channel with fewer has no habit of changing: it cannot be stuck, and one step of it is not yet ordinary."""
_FADE_EVERY = 64


@kernel
def _chance_of_news(state: Readings, k: int) -> float:
    age = int(state.habits[Habit.AGE, k])
    if age >= LONGEST_HOLD:
        return 1.0
    chance = (state.beats[1, age, k] + 0.1) / (state.beats[0, age, k] + 1)
    return float(chance) if chance < 0.05 * (1 - state.habits[Habit.REPEATS, k]) else 1.0


@inlined_kernel
def _holds(habits: Floats, k: int) -> bool:
    """Whether the channel repeats itself more than rounding explains, so that a repeat is no new reading."""
    return bool(habits[Habit.RESTLESS, k] > 0.15 + 2 * habits[Habit.SMALL_STEPS, k])


@inlined_kernel
def read(state: Readings, readings: Floats, when: Floats) -> None:
    """Fill in `state.row`. Nothing else changes."""
    habits, row, rows = state.habits, state.row, when[When.ROWS]
    for k in range(len(readings)):
        reading, transform, repeats = readings[k], habits[Habit.TRANSFORM, k], habits[Habit.REPEATS, k]
        code = abs(reading) >= codes.SMALLEST_CODE and codes.is_known(state.codes, reading)
        if code := code and codes.is_suspect(habits, k, reading):
            reading = math.nan
        row[Reading.CODE, k], row[Reading.RESET, k], row[Reading.BLINK, k] = code, 0.0, 0.0
        value = reading if transform == NONE else forward(habits, row, k, reading, rows, when[When.DURATION])
        same = value == habits[Habit.LAST, k] if transform == RATE else reading == habits[Habit.RAW, k]
        run = state.repeats[Run.LENGTH, k] + 1 if same else 0.0
        stuck, holds = run >= state.repeats[Run.LIMIT, k], _holds(habits, k) and transform != COUNT
        row[Reading.VALUE, k], row[Reading.REPEAT, k], row[Reading.STUCK, k] = value, run, stuck
        row[Reading.ASIDE, k] = stuck or habits[Habit.PAUSED, k] > 0
        row[Reading.HELD, k] = same and not stuck and (holds or runs.resting_run(state.rests, k, value) > 0)
        row[Reading.NEWS, k] = _chance_of_news(state, k) if holds else 1.0
        row[Reading.GAP, k] = (habits[Habit.GAP, k] + abs(rows)) / habits[Habit.USUAL_GAP, k]
        row[Reading.ABSENT, k] = (
            math.isnan(reading) and state.absences[Run.LENGTH, k] + 1 >= state.absences[Run.LIMIT, k]
        )
        row[Reading.ACTIVITY, k] = 4 * math.sqrt(max(1 - repeats, 1e-4)) if repeats > 15 / 16 else 1.0
        usual = min(habits[Habit.CHANGES, k] / _FEWEST_CHANGES, 1.0) ** 2
        row[Reading.RESOLUTION, k] = 0.6 if transform == COUNT else 0.4 * habits[Habit.RESOLUTION, k] * usual
        row[Reading.LINGERING, k] = 0.0 if transform == COUNT else habits[Habit.RESTLESS, k] ** 4
        row[Reading.CHANGE, k] = is_change(transform)
        row[Reading.CIRCLE, k] = CIRCLE if transform == ANGLE else 0.0


@kernel
def _learn_beat(state: Readings, k: int, outlier: bool) -> None:
    """An outlier off the beat does not move the beat, but counts for a little, so that a new beat is learned."""
    age, news = int(state.habits[Habit.AGE, k]), not state.row[Reading.REPEAT, k]
    doubted = outlier and state.row[Reading.NEWS, k] < 1
    if age < LONGEST_HOLD:
        state.beats[0, age, k] += 1 - state.beats[0, age, k] / _MEMORY
        state.beats[1, age, k] += news * (0.25 if doubted else 1.0) - state.beats[1, age, k] / _MEMORY
    state.habits[Habit.AGE, k] = 0 if news and not doubted else age + 1


@inlined_kernel
def _learn_step(habits: Floats, k: int, value: float, repeat: bool, resting: bool) -> None:
    step, weight = abs(value - habits[Habit.LAST, k]), 1 / min(habits[Habit.READINGS, k], _MEMORY)
    if not repeat:
        habits[Habit.CHANGES, k] += 1
        if 1e-12 * abs(value) < step < math.inf:
            # The smallest step creeps up, so that one odd reading does not set the resolution for ever.
            known = habits[Habit.RESOLUTION, k]
            habits[Habit.RESOLUTION, k] = min(known * 1.002, step) if known > 0 else step
    habits[Habit.REPEATS, k] += weight * (repeat - habits[Habit.REPEATS, k])
    if not resting:
        small = not repeat and step < 1.5 * habits[Habit.RESOLUTION, k]
        habits[Habit.RESTLESS, k] += weight * (repeat - habits[Habit.RESTLESS, k])
        habits[Habit.SMALL_STEPS, k] += weight * (small - habits[Habit.SMALL_STEPS, k])


@kernel
def _count_repeat(state: Readings, k: int, value: float) -> None:
    habits, repeats = state.habits, state.repeats
    repeats[Run.LENGTH, k] += 1
    steady_counter = habits[Habit.TRANSFORM, k] == RATE and value != 0
    due = repeats[Run.LENGTH, k] == runs.SHORTEST_FAULT - 1
    if due and habits[Habit.CHANGES, k] >= _FEWEST_CHANGES and not steady_counter:
        by_chance = 3 / max(1 - habits[Habit.RESTLESS, k], 1e-9)
        runs.set_limit(repeats, k, max(runs.resting_run(state.rests, k, value), repeats[Run.SECOND, k], by_chance))


@inlined_kernel
def _learn_value(state: Readings, k: int, value: float, rows: float, outlier: bool) -> None:
    habits, repeat = state.habits, state.row[Reading.REPEAT, k] > 0
    if repeat:
        _count_repeat(state, k, value)
    elif state.repeats[Run.LENGTH, k]:
        # A value at which the channel has stood from its start is a resting one at once.
        for _ in range(
            2 - (habits[Habit.CHANGES, k] > 0) if state.repeats[Run.LENGTH, k] >= runs.SHORTEST_HABIT else 0
        ):
            runs.finish_stay(state.repeats, state.rests, k, habits[Habit.LAST, k])
        runs.restart(state.repeats, k)
    gap, usual = habits[Habit.GAP, k] + rows, habits[Habit.USUAL_GAP, k]
    if habits[Habit.READINGS, k] and not state.row[Reading.STUCK, k]:
        # A long stay at one value says nothing on whether a channel holds its value between samples.
        long = state.repeats[Run.LENGTH, k] > LONGEST_HOLD and habits[Habit.SMALL_STEPS, k] < 0.2 * (
            1 - habits[Habit.RESTLESS, k]
        )
        _learn_step(habits, k, value, repeat, repeat and (long or runs.resting_run(state.rests, k, value) > 0))
        if gap != usual and not (repeat and gap > 5 * usual):
            habits[Habit.USUAL_GAP, k] += (min(gap, 5 * usual) - usual) / min(habits[Habit.READINGS, k], 100.0)
        if habits[Habit.RESTLESS, k] > 0.1:
            _learn_beat(state, k, outlier)
    habits[Habit.GAP, k] = gap - usual if repeat and gap > 3 * usual and state.repeats[Run.LENGTH, k] < STALE else 0.0
    habits[Habit.LAST, k] = value
    habits[Habit.READINGS, k] += 1


@inlined_kernel
def learn(state: Readings, readings: Floats, when: Floats, tick: int, expected: Floats, doubt: Floats) -> None:
    """`expected` has the modelled values that the row should have had, and `doubt` the probabilities of outliers."""
    habits, row, absences = state.habits, state.row, state.absences
    for k in range(len(readings)):
        reading, value, transform, outlier = (
            readings[k],
            row[Reading.VALUE, k],
            habits[Habit.TRANSFORM, k],
            doubt[k] > 0.5,
        )
        if habits[Habit.PAUSED, k]:
            habits[Habit.GAP, k] += when[When.ROWS]
            habits[Habit.ELAPSED, k] += when[When.DURATION if transform == RATE else When.ROWS]
            continue
        if row[Reading.CODE, k]:
            codes.note(state.codes, reading)
            habits[Habit.CODE, k], reading = reading, math.nan
        if transform == ANGLE or is_change(transform):
            remember(habits, row, k, expected[k], outlier, when[When.DURATION if transform == RATE else When.ROWS])
            habits[Habit.SIGNED, k] = habits[Habit.SIGNED, k] > 0 or -CIRCLE <= reading < 0
        if math.isnan(reading):
            absences[Run.LENGTH, k] += habits[Habit.SINCE, k] >= 0
            if absences[Run.LENGTH, k] == runs.SHORTEST_FAULT - 1:
                runs.set_limit(absences, k, absences[Run.SECOND, k])
        else:
            if habits[Habit.SINCE, k] < 0:
                habits[Habit.SINCE, k] = tick
            if absences[Run.LENGTH, k]:
                runs.finish(absences, k)
                runs.restart(absences, k)
            if abs(reading) >= codes.SMALLEST_CODE and codes.is_suspect(habits, k, reading):
                codes.note(state.codes, reading)
            elif abs(reading) < 1e300:
                step, usual = abs(reading - habits[Habit.RAW, k]), habits[Habit.STEP, k]
                if step > 0:
                    habits[Habit.STEP, k] += (min(step, 10 * usual) - usual) / 16 if usual else step
                habits[Habit.RAW, k] = reading
        if math.isfinite(value):
            _learn_value(state, k, value, when[When.ROWS], outlier)
        elif habits[Habit.SINCE, k] >= 0:
            habits[Habit.GAP, k] += when[When.ROWS]
    if tick % _FADE_EVERY == 0:
        runs.fade(state.repeats, _FADE_EVERY)
        runs.fade(absences, _FADE_EVERY)


@entry()
def read_all(state: Readings, rows: Floats, stamps: Floats, unknown: Floats, values: Floats) -> None:
    """The modelled values of rows that no later stage judges. `unknown` is NaN for each channel."""
    for i in range(len(rows)):
        read(state, rows[i], stamps[i])
        learn(state, rows[i], stamps[i], i, unknown, unknown)
        for k in range(values.shape[1]):
            values[i, k] = state.row[Reading.VALUE, k]
