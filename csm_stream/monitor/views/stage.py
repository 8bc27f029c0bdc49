"""Judge a row in the recent view and the baseline, and add it to the running means that the slow views judge."""

from __future__ import annotations

import math
from enum import auto
from typing import NamedTuple

import numpy as np

from csm_stream.model.compiling import Array, Field, Floats, inlined_kernel, kernel, vector_kernel
from csm_stream.model.gibbs import CLEAN, MISSING
from csm_stream.monitor.forecast.state import Prediction
from csm_stream.monitor.readings.state import Reading
from csm_stream.monitor.robust import rough_log
from csm_stream.monitor.tables import clip, new_table
from csm_stream.monitor.views.catalogue import BASELINE, EVERY, LENGTH, LEVELS, NOISES, RECENT, STEPS, VIEWS
from csm_stream.monitor.views.models import Engine, Fit, Models, Verdict, judge, new_models
from csm_stream.monitor.views.windows import Windows, kept_by, new_windows, slot_of, withhold

_LARGEST = 1e12
"""No departure counts for more in a running mean."""
_FAR = 4.0
"""In standard deviations: further than a healthy channel goes, if it follows the model."""
TRAILING = 0.5
"""The weight of a step's reference, over that of the mean that it trails."""
_STEADY = 2.0
"""A channel whose level is spread less than this many times its step has a place to come back to."""
_EPOCH, _HABIT_LEFT = 208, 0.93
"""A peak becomes a habit after one to two epochs of so many rows, and each later one leaves so much of it."""
_LARGEST_HABIT, _HABIT_POWER = 20.0, 0.8
"""A habit of so many standard deviations is the most, so that a gross fault always shows. It counts to this power."""
_FOLLOWING = 256.0
"""Rows over which it is learned how closely a channel follows the baseline's expectation."""
_LOUDEST = 2.5
"""In logs: no jitter counts as further than this from the mean."""


class Mean(Field):
    """By view. The step views read their level's `VALUE` and `MISS`, and keep here the reference that trails those."""

    VALUE = auto()
    IMPLIED = auto()  # the same mean of what the baseline expected
    BIAS = auto()  # where the view expects the channel, apart from the part of `IMPLIED` that it follows
    OFFSET = auto()  # and how far from there it is
    HABIT = auto()  # the largest deviation that the view has seen before this epoch and the last, fading
    LAST_PEAK = auto()
    PEAK = auto()


class Count(Field):
    ROWS = auto()  # in the means of departures
    JITTERS = auto()
    IDLE = auto()  # rows since the last departure
    QUIET = auto()  # rows since the last jitter
    WITHHELD = auto()
    GIVEN = auto()  # to the means, in this row
    SPARE = auto()
    TOGETHER = auto()  # the mean product of its quick moves and those of the baseline's expectation
    MOVED = auto()  # the mean square of the latter
    FOLLOWS = auto()  # the share of those moves that it makes, from 0 to 1


class Views(NamedTuple):
    models: Models
    windows: Windows
    means: Floats
    """(Mean, views, p)"""
    counts: Floats
    verdicts: Floats
    """(Verdict, views, p), handed on. The recent view's is in units of departure too."""
    given: Floats
    """(views, 3, p): what each view last judged."""


def new_views(channels: int, members: Array, window: int) -> Views:
    tables = new_table(Mean, VIEWS, channels), new_table(Count, channels), new_table(Verdict, VIEWS, channels)
    return Views(new_models(channels, members), new_windows(window, channels), *tables, np.zeros((VIEWS, 3, channels)))


@kernel
def _keep(state: Views, view: int, tick: int) -> None:
    windows, verdicts = state.windows, state.verdicts
    number = kept_by(windows.rings, view, tick)
    if kept_by(windows.rings, view, tick + 1) == number:
        return
    slot = slot_of(windows.rings, view, number)
    for k in state.models.members:
        windows.values[slot, k] = clip(state.given[view, 0, k], 1e30)
        known = state.models.fits[Fit.MARGIN, view, k] < math.inf
        windows.expected[slot, k] = clip(verdicts[Verdict.EXPECTED, view, k], 1e30) if known else math.nan
        withheld = view != RECENT and state.counts[Count.WITHHELD, k] > 0
        windows.states[slot, k] = MISSING if withheld else int(verdicts[Verdict.STATE, view, k])


@inlined_kernel
def judge_row(state: Views, engine: Engine, reading: Floats, forecast: Floats, tick: int, learned: bool) -> None:
    """Give the verdicts of the recent view and the baseline. A row that is `learned` goes into their windows."""
    given, out, fits = state.given, state.verdicts, state.models.fits
    for k in range(given.shape[2]):
        given[RECENT, 0, k] = (forecast[Prediction.DEPARTURE, k] - forecast[Prediction.MEAN, k]) / forecast[
            Prediction.SCALE, k
        ]
        given[RECENT, 1, k], given[RECENT, 2, k] = (
            forecast[Prediction.EXTRA, k],
            reading[Reading.ASIDE, k] + forecast[Prediction.HELD, k],
        )
        given[BASELINE, 0, k], given[BASELINE, 2, k] = forecast[Prediction.SETTLED, k], reading[Reading.ASIDE, k]
    for view in range(BASELINE + 1):
        judge(state.models, engine, view, given[view], out)
        if learned:
            _keep(state, view, tick)
    for k in state.models.members:
        value, scale, news = forecast[Prediction.DEPARTURE, k], forecast[Prediction.SCALE, k], reading[Reading.NEWS, k]
        out[Verdict.EXPECTED, RECENT, k] = forecast[Prediction.MEAN, k] + scale * out[Verdict.EXPECTED, RECENT, k]
        out[Verdict.SPREAD, RECENT, k] *= scale
        out[Verdict.ALONE, BASELINE, k] = (given[BASELINE, 0, k] - fits[Fit.MEAN, BASELINE, k]) / fits[
            Fit.SD, BASELINE, k
        ]
        if forecast[Prediction.HELD, k]:
            out[Verdict.PROBABILITY, RECENT, k], out[Verdict.EXPECTED, RECENT, k], out[Verdict.DEVIATION, RECENT, k] = (
                0.0,
                value,
                0.0,
            )
        elif news < 1:
            probability, believed = out[Verdict.PROBABILITY, RECENT, k], forecast[Prediction.BELIEVED, k]
            out[Verdict.PROBABILITY, RECENT, k] = probability / (probability + news * (1 - probability))
            if out[Verdict.PROBABILITY, RECENT, k] > 0.5 and not math.isnan(believed):
                out[Verdict.EXPECTED, RECENT, k] = believed
                out[Verdict.DEVIATION, RECENT, k] = clip((value - believed) / out[Verdict.SPREAD, RECENT, k], 1e290)


@kernel
def _undo_shift(state: Views, k: int, before: float) -> None:
    """Take a fault that is over out of the means, or its end would be a step of its own."""
    means, verdicts = state.means, state.verdicts
    for i in range(len(LEVELS)):
        level, step = LEVELS[i], STEPS[i]
        steady = verdicts[Verdict.SPREAD, level, k] < _STEADY * verdicts[Verdict.SPREAD, step, k]
        bias = means[Mean.BIAS, level, k] if steady else before
        for view in (level, step):
            means[Mean.VALUE, view, k] = bias + state.counts[Count.FOLLOWS, k] * means[Mean.IMPLIED, view, k]
            verdicts[Verdict.DEVIATION, view, k] = 0.0


@inlined_kernel
def take_note(
    state: Views, tick: int, withheld_since: Floats, shift_over: Floats, before: Floats, noise_over: Floats
) -> None:
    """Act on what the last row showed of lasting faults. `withheld_since` is a tick, or -1."""
    for k in state.models.members:
        if withheld_since[k] >= 0 and not state.counts[Count.WITHHELD, k]:
            for view in range(BASELINE, VIEWS):
                withhold(state.windows, view, k, int(withheld_since[k]) - LENGTH[view], tick)
        state.counts[Count.WITHHELD, k] = withheld_since[k] >= 0
        if shift_over[k]:
            _undo_shift(state, k, before[k])
        for view in NOISES:
            if noise_over[k] or shift_over[k] > 1:
                state.means[Mean.VALUE, view, k], state.verdicts[Verdict.DEVIATION, view, k] = (
                    state.verdicts[Verdict.EXPECTED, view, k],
                    0.0,
                )


@inlined_kernel
def _contribute(state: Views, reading: Floats, forecast: Floats, k: int) -> None:
    """Set what a channel adds to the means of departures: its own, or for a gap what the others imply."""
    means, counts, verdicts = state.means, state.counts, state.verdicts
    expected, value = verdicts[Verdict.EXPECTED, BASELINE, k], forecast[Prediction.SETTLED, k]
    moved, before = expected - means[Mean.IMPLIED, LEVELS[0], k], means[Mean.VALUE, LEVELS[0], k]
    # A spike counts as what it should have read. Of a step that hides only the first few rows.
    if verdicts[Verdict.PROBABILITY, RECENT, k] > 0.5 and not math.isnan(value):
        turns = value - forecast[Prediction.DEPARTURE, k] if reading[Reading.CIRCLE, k] else 0.0
        value = verdicts[Verdict.EXPECTED, RECENT, k] + turns
    if math.isnan(value) or reading[Reading.ASIDE, k]:
        counts[Count.GIVEN, k] = before + counts[Count.FOLLOWS, k] * moved
        counts[Count.IDLE, k] += 1
        counts[Count.ROWS, k] += counts[Count.ROWS, k] > 0
        return
    if (
        counts[Count.ROWS, k]
        and verdicts[Verdict.STATE, BASELINE, k] == CLEAN
        and abs(verdicts[Verdict.DEVIATION, STEPS[0], k]) < _FAR
    ):
        counts[Count.TOGETHER, k] += (moved * (value - before) - counts[Count.TOGETHER, k]) / _FOLLOWING
        counts[Count.MOVED, k] += (moved * moved - counts[Count.MOVED, k]) / _FOLLOWING
        counts[Count.FOLLOWS, k] = min(max(counts[Count.TOGETHER, k] / (counts[Count.MOVED, k] + 1e-300), 0.0), 1.0)
    counts[Count.GIVEN, k], counts[Count.IDLE, k] = clip(value, _LARGEST), 0.0
    counts[Count.ROWS, k] += 1


@vector_kernel
def _follow(mean: Floats, reference: Floats, values: Floats, least: Floats, weight: float) -> None:
    """Until a mean has its length of rows it is a plain one, and until then its reference keeps closer to it."""
    for k in range(len(mean)):
        mean[k] += max(weight, least[k]) * (values[k] - mean[k])
        reference[k] += min(max(weight * TRAILING, 2 * least[k]), 1.0) * (mean[k] - reference[k])


@vector_kernel
def _follow_noise(mean: Floats, sizes: Floats, counts: Floats, weight: float) -> None:
    for k in range(len(mean)):
        change = sizes[k] - mean[k]
        change = clip(change, _LOUDEST) if counts[k] > 8 else change
        mean[k] += max(weight, 1 / counts[k]) * change if change == change else 0.0


@inlined_kernel
def _average(state: Views, reading: Floats, forecast: Floats) -> None:
    means, counts, spare = state.means, state.counts, state.counts[Count.SPARE]
    for k in state.models.members:
        _contribute(state, reading, forecast, k)
    for k in range(len(spare)):
        spare[k] = 1 / max(counts[Count.ROWS, k], 1.0)
    for i in range(len(LEVELS)):
        level, step, weight = LEVELS[i], STEPS[i], 2 / (LENGTH[LEVELS[i]] + 1)
        _follow(means[Mean.VALUE, level], means[Mean.VALUE, step], counts[Count.GIVEN], spare, weight)
        _follow(
            means[Mean.IMPLIED, level],
            means[Mean.IMPLIED, step],
            state.verdicts[Verdict.EXPECTED, BASELINE],
            spare,
            weight,
        )
    for k in range(len(spare)):
        # The small term keeps the logarithm of a step that happens to be near 0 from swamping the mean.
        least = 0.3 * max(math.sqrt(forecast[Prediction.USUAL_VARIANCE, k]), forecast[Prediction.FLOOR, k], 1e-30)
        jitter = forecast[Prediction.JITTER, k]
        spare[k] = rough_log(jitter + least) if jitter < math.inf else math.nan
    for k in range(len(spare)):
        counts[Count.JITTERS, k] += 1.0 if spare[k] == spare[k] else 0.0
        counts[Count.QUIET, k] = 0.0 if spare[k] == spare[k] else counts[Count.QUIET, k] + 1
    for view in NOISES:
        _follow_noise(means[Mean.VALUE, view], spare, counts[Count.JITTERS], 2 / (LENGTH[view] + 1))


@inlined_kernel
def _against_habit(state: Views, view: int, k: int, tick: int) -> None:
    """Shrink a deviation by how far the channel has gone before, in rows that were not withheld."""
    means, deviation = state.means, state.verdicts[Verdict.DEVIATION, view, k]
    means[Mean.PEAK, view, k] = max(means[Mean.PEAK, view, k], min(abs(deviation), _LARGEST_HABIT))
    if state.counts[Count.WITHHELD, k]:
        means[Mean.PEAK, view, k] = means[Mean.LAST_PEAK, view, k] = 0.0
    if (tick + 1) % _EPOCH == 0:
        means[Mean.HABIT, view, k] = max(means[Mean.HABIT, view, k] * _HABIT_LEFT, means[Mean.LAST_PEAK, view, k])
        means[Mean.LAST_PEAK, view, k], means[Mean.PEAK, view, k] = means[Mean.PEAK, view, k], 0.0
    if means[Mean.HABIT, view, k] > _FAR:
        state.verdicts[Verdict.DEVIATION, view, k] = deviation * (_FAR / means[Mean.HABIT, view, k]) ** _HABIT_POWER


@kernel
def _judge_slowly(state: Views, engine: Engine, view: int, tick: int) -> None:
    means, given, verdicts, length = state.means, state.given[view], state.verdicts, LENGTH[view]
    noise, step = view >= NOISES[0], STEPS[0] <= view < NOISES[0]
    level = view - len(LEVELS) if step else view
    for k in state.models.members:
        rows, idle = (
            state.counts[Count.JITTERS if noise else Count.ROWS, k],
            state.counts[Count.QUIET if noise else Count.IDLE, k],
        )
        value = means[Mean.VALUE, level, k] - (means[Mean.VALUE, view, k] if step else 0.0)
        given[0, k] = value if rows > length and idle < max(length, 20) else math.nan
    judge(state.models, engine, view, given, verdicts)
    for k in state.models.members:
        known = abs(verdicts[Verdict.DEVIATION, view, k]) > 0
        means[Mean.OFFSET, view, k] = given[0, k] - verdicts[Verdict.EXPECTED, view, k] if known else 0.0
        apart = means[Mean.VALUE, level, k] - state.counts[Count.FOLLOWS, k] * means[Mean.IMPLIED, level, k]
        means[Mean.BIAS, view, k] = apart - means[Mean.OFFSET, view, k]
        if not known:
            verdicts[Verdict.DEVIATION, view, k] = 0.0
        _against_habit(state, view, k, tick)
    _keep(state, view, tick)


@inlined_kernel
def add_up(state: Views, engine: Engine, reading: Floats, forecast: Floats, tick: int) -> None:
    """Add a learned row to the running means, and give the verdicts of the slow views that are due."""
    _average(state, reading, forecast)
    for view in range(BASELINE + 1, VIEWS):
        if (tick + 1) % EVERY[view] == 0:
            _judge_slowly(state, engine, view, tick)


def least_variances(reading: Floats, forecast: Floats, view: int) -> Floats:
    """No level is known much better than a channel's next reading allows, nor than the step on which it lingers."""
    if view == RECENT or view in NOISES:
        return np.full(reading.shape[1], 0.5 if view == RECENT else 0.1 / LENGTH[view])
    rounding = forecast[Prediction.FLOOR] ** 2 * np.maximum(reading[Reading.LINGERING] ** 2, 0.5 / LENGTH[view])
    return np.asarray(np.maximum(0.25 * forecast[Prediction.USUAL_VARIANCE] / LENGTH[view], rounding))
