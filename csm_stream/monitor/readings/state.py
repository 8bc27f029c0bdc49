"""What the stage remembers of each channel, and what it hands on for each row."""

from __future__ import annotations

import math
from enum import auto
from typing import NamedTuple

import numpy as np

from csm_stream.model.compiling import Field, Floats
from csm_stream.monitor.tables import new_table

LONGEST_HOLD = 16
MOST_CODES = 4


class Habit(Field):
    TRANSFORM = auto()
    PAUSED = auto()
    SINCE = auto()  # the first learned row that counts for this channel, or -1 before its first reading
    READINGS = auto()
    RAW = auto()  # the last reading as given, codes aside
    STEP = auto()  # the usual distance between two of those
    CODE = auto()  # the last logger's code that it gave
    # The transform.
    PREVIOUS = auto()  # the last usable reading, after any logarithm
    FALLBACK = auto()  # what it should have been, if it was an outlier or a counter's reset
    DROPPED = auto()  # whether it was taken for such a reset
    ELAPSED = auto()  # since then
    USUAL = auto()  # the last expected value
    SIGNED = auto()  # an angle that runs from -180 to 180
    # Transformed values.
    LAST = auto()
    CHANGES = auto()
    RESOLUTION = auto()
    REPEATS = auto()  # the share of readings that repeat the one before
    RESTLESS = auto()  # the same, away from resting values
    SMALL_STEPS = auto()  # the share that differ from it by the resolution
    GAP = auto()  # rows since the last reading that was news
    USUAL_GAP = auto()
    AGE = auto()  # readings since it last took a new value that was believed


class Run(Field):
    """Of repeats or of absences."""

    LENGTH = auto()
    LIMIT = auto()  # the length at which this one is out of habit
    LONGEST = auto()  # of the finished ones, fading
    SECOND = auto()


class Rest(Field):
    """A value at which a channel has stood still."""

    VALUE = auto()
    VISITS = auto()
    LONGEST = auto()


class Reading(Field):
    """Handed on."""

    VALUE = auto()  # transformed. NaN where there is none, and infinite for one that cannot be right
    GAP = auto()  # since the last reading, over the usual gap
    REPEAT = auto()  # how many readings on end have been the same
    HELD = auto()  # a repeat that is no news: the channel is at rest, or between two samples
    NEWS = auto()  # the chance of a new value now, for a channel that is off its beat; else 1
    RESOLUTION = auto()  # as a least standard deviation
    LINGERING = auto()  # the share of that which averaging does not remove
    ACTIVITY = auto()  # 1, or less for a channel that changes so seldom that any change is news
    CHANGE = auto()  # the value is a change from the last reading
    CIRCLE = auto()  # 360 for an angle
    STUCK = auto()
    ASIDE = auto()  # stuck or paused: it is judged, but has no say about the others and teaches nothing
    ABSENT = auto()  # for longer than is its habit
    CODE = auto()
    RESET = auto()
    BLINK = auto()  # a counter is back from what looked like a reset
    # For the way back to the input's units.
    LEVEL = auto()
    BASE = auto()
    SPAN = auto()


class Readings(NamedTuple):
    habits: Floats
    repeats: Floats
    absences: Floats
    rests: Floats
    """(Rest, 2, p)"""
    beats: Floats
    """(2, age, p): how often each age has been reached, and how often a new value came then."""
    codes: Floats
    """(2, MOST_CODES): the stream's suspected codes, and how often each has been seen."""
    row: Floats


def new_readings(channels: int) -> Readings:
    unknown = dict.fromkeys(("RAW", "CODE", "PREVIOUS", "FALLBACK", "USUAL", "LAST"), math.nan)
    return Readings(
        new_table(Habit, channels, SINCE=-1, USUAL_GAP=1, **unknown),
        new_table(Run, channels, LIMIT=math.inf),
        new_table(Run, channels, LIMIT=math.inf),
        new_table(Rest, 2, channels, VALUE=math.nan),
        np.zeros((2, LONGEST_HOLD, channels)),
        np.zeros((2, MOST_CODES)),
        new_table(Reading, channels),
    )


def rewind(readings: Readings) -> None:
    """Keep the habits, and forget the place in the stream, so that the same rows can come again."""
    readings.habits[[Habit.RAW, Habit.PREVIOUS, Habit.FALLBACK, Habit.LAST]] = math.nan
    readings.habits[[Habit.DROPPED, Habit.ELAPSED, Habit.GAP, Habit.AGE, Habit.READINGS, Habit.CHANGES]] = 0
    readings.habits[Habit.SINCE] = -1
    for runs in (readings.repeats, readings.absences):
        runs[Run.LENGTH], runs[Run.LIMIT] = 0, math.inf
