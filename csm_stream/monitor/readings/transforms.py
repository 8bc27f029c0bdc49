"""From readings to the values that are modelled, and from expected values back to the input's units."""

from __future__ import annotations

import math

from csm_stream.model.compiling import Floats, inlined_kernel, kernel
from csm_stream.monitor.options import TRANSFORMS
from csm_stream.monitor.readings.state import Habit, Reading

NONE, LOG_RETURN, DIFFERENCE, LOG, RATE, ANGLE, COUNT = range(len(TRANSFORMS))
CIRCLE = 360.0
STALE = 5
"""A value repeated across a gap, up to so many times, has not yet said what happened during it."""
_ANSCOMBE = 0.375
"""With this offset, twice the root of a Poisson count has a variance of about 1."""


@inlined_kernel
def is_change(transform: float) -> bool:
    return (transform == LOG_RETURN) | (transform == DIFFERENCE) | (transform == RATE)


@inlined_kernel
def wrapped(x: float, circle: float) -> float:
    """The same direction within half a circle of 0."""
    return (x + circle / 2) % circle - circle / 2


@kernel
def _change(habits: Floats, row: Floats, k: int, level: float, elapsed: float) -> float:
    transform, previous, fallback = habits[Habit.TRANSFORM, k], habits[Habit.PREVIOUS, k], habits[Habit.FALLBACK, k]
    # Over a gap a price strays as a random walk does, where a total grows with the time.
    span = math.sqrt(abs(elapsed)) if transform == LOG_RETURN else elapsed
    # After an outlier the change is taken from what it should have read, if that fits better: a spike has no echo.
    target = level - habits[Habit.USUAL, k] * span
    comes_back = abs(target - fallback) < abs(target - previous)
    base = fallback if comes_back else previous
    row[Reading.BASE, k], row[Reading.SPAN, k] = base, span
    row[Reading.BLINK, k] = comes_back and habits[Habit.DROPPED, k] > 0
    # One fall of a counter towards zero is a reset. Any other is a fault.
    if (
        transform == RATE
        and span > 0
        and -math.inf < level < min(base, abs(base) / 2)
        and not habits[Habit.LAST, k] < 0
    ):
        row[Reading.RESET, k] = 1.0
        return math.nan
    return (level - base) / span if math.isfinite(level) else level


@kernel
def forward(habits: Floats, row: Floats, k: int, reading: float, rows: float, duration: float) -> float:
    """The value to model: infinite for a reading that cannot be right, and NaN where there is nothing to compare."""
    transform, level = habits[Habit.TRANSFORM, k], reading
    if transform == LOG or transform == LOG_RETURN:  # noqa: SIM109
        level = -math.inf if reading <= 0 else math.log(reading)
    elif transform == COUNT:
        level = -math.inf if reading < 0 else 2 * math.sqrt(reading + _ANSCOMBE)
    elif transform == ANGLE and abs(reading) <= 2 * CIRCLE and not math.isnan(habits[Habit.PREVIOUS, k]):
        level = habits[Habit.PREVIOUS, k] + wrapped(reading - habits[Habit.PREVIOUS, k], CIRCLE)
    row[Reading.LEVEL, k] = level
    if not is_change(transform):
        return level
    elapsed = duration if transform == RATE else rows
    return _change(habits, row, k, level, elapsed + habits[Habit.ELAPSED, k] if elapsed > 0 else elapsed)


@kernel
def remember(habits: Floats, row: Floats, k: int, expected: float, outlier: bool, elapsed: float) -> None:
    """Keep what the next reading is to be compared with. `expected` is a modelled value."""
    level, reset = row[Reading.LEVEL, k], row[Reading.RESET, k]
    if not math.isfinite(level):
        habits[Habit.ELAPSED, k] += elapsed
    elif habits[Habit.TRANSFORM, k] == ANGLE:
        if outlier or abs(level - habits[Habit.PREVIOUS, k]) > CIRCLE:
            level = habits[Habit.PREVIOUS, k]
        habits[Habit.PREVIOUS, k] = level
    else:
        usual = habits[Habit.USUAL, k] = row[Reading.VALUE, k] if math.isnan(expected) else expected
        if reset and math.isnan(usual):
            usual = habits[Habit.USUAL, k] = habits[Habit.LAST, k]
        fallback = row[Reading.BASE, k] + usual * row[Reading.SPAN, k]
        habits[Habit.PREVIOUS, k], habits[Habit.FALLBACK, k] = level, fallback if outlier or reset else math.nan
        stale = habits[Habit.TRANSFORM, k] != RATE and 0 < row[Reading.REPEAT, k] < STALE and row[Reading.GAP, k] > 3
        habits[Habit.ELAPSED, k], habits[Habit.DROPPED, k] = habits[Habit.ELAPSED, k] + elapsed if stale else 0.0, reset


@kernel
def backward(habits: Floats, row: Floats, k: int, value: float) -> tuple[float, float]:
    """A modelled value in the input's units, and how many of those one unit of the value is."""
    transform, slope = habits[Habit.TRANSFORM, k], 1.0
    if is_change(transform):
        value, slope = row[Reading.BASE, k] + value * row[Reading.SPAN, k], abs(row[Reading.SPAN, k])
    if transform == LOG or transform == LOG_RETURN:  # noqa: SIM109
        return math.exp(value), slope * math.exp(value)
    if transform == COUNT:
        root = max(value / 2, math.sqrt(_ANSCOMBE))
        return max(root * root - _ANSCOMBE, 0.0), root
    if transform == ANGLE:
        return wrapped(value, CIRCLE) if habits[Habit.SIGNED, k] else value % CIRCLE, 1.0
    return value, slope
