"""Forecast a row, and later learn from it."""

from __future__ import annotations

import math
from enum import auto
from typing import NamedTuple

import numpy as np

from csm_stream.model.compiling import Array, Field, Floats, entry, inlined_kernel, kernel
from csm_stream.monitor.forecast import curves, lags, seasons
from csm_stream.monitor.forecast.curves import Curves
from csm_stream.monitor.forecast.lags import Lags, Track
from csm_stream.monitor.forecast.modes import Modes, new_modes, vote
from csm_stream.monitor.forecast.seasons import Seasons, Visit
from csm_stream.monitor.forecast.state import Prediction
from csm_stream.monitor.readings.state import Reading
from csm_stream.monitor.readings.transforms import wrapped
from csm_stream.monitor.tables import clip, move_into, new_table

_LARGEST = 1e100
"""A value further out than this, in its channel's units, is never learned."""
_DOUBTFUL = 4.0
"""With more doubt about its context than this, over its scale squared, a cell is kept from the baseline."""
_SEAM = 0.47
"""An angle further than this share of a circle from its centre could be on either side."""
_NEW_MODE = 1000.0
"""A switch of mode makes a channel's past count as if it were so many rows ago."""


class Origin(Field):
    CENTRE = auto()
    UNIT = auto()
    LAST = auto()  # the last departure
    LAST_SEASONAL = auto()


class Forecast(NamedTuple):
    origins: Floats
    curves: Curves
    modes: Modes
    seasons: Seasons
    lags: Lags
    row: Floats
    scratch: Floats


def new_forecast(channels: int, most_lags: int, layout: Floats, modes: Modes, fitted: Curves) -> Forecast:
    context = (
        curves.new_curves(fitted.channels.copy(), channels, fitted.knots.shape[1]),
        new_modes(len(modes.means), channels),
    )
    move_into(context[0], fitted)
    move_into(context[1], modes)
    return Forecast(
        new_table(Origin, channels, UNIT=1, LAST=math.nan),
        *context,
        seasons.new_seasons(layout, channels),
        lags.new_lags(most_lags, channels),
        new_table(Prediction, channels, JITTER=math.nan),
        np.zeros((2, channels)),
    )


@inlined_kernel
def _context(state: Forecast, values: Floats) -> None:
    """Set `ORIGIN`, `UNIT` and `DOUBT` from the covariates and the mode."""
    out, modes = state.row, state.modes
    for field in (
        Prediction.ORIGIN,
        Prediction.DOUBT,
        Prediction.SEASONAL,
        Prediction.BREAK,
        Prediction.LAG_FIX,
        Prediction.RETURN,
    ):
        for k in range(len(values)):
            out[field, k] = 0.0
    for k in range(len(values)):
        out[Prediction.UNIT, k], out[Prediction.LOUDNESS, k] = state.origins[Origin.UNIT, k], 1.0
    if len(state.curves.channels):
        curves.explain(state.curves, values, out)
    if len(modes.means) > 1:
        for k in range(len(values)):
            state.scratch[0, k] = values[k] - out[Prediction.ORIGIN, k]
        mode = modes.now[1] = vote(modes, state.scratch[0])
        for k in range(len(values)):
            out[Prediction.ORIGIN, k] += modes.means[mode, k]
            out[Prediction.UNIT, k] *= modes.scales[mode, k]


@entry()
def departures(state: Forecast, values: Floats) -> None:
    """Turn modelled values into what the covariates and the mode leave of them."""
    for i in range(len(values)):
        _context(state, values[i])
        curves.learn(state.curves)
        state.modes.now[0] = state.modes.now[1]
        for k in range(values.shape[1]):
            origin = state.row[Prediction.ORIGIN, k] + state.origins[Origin.CENTRE, k]
            values[i, k] = (values[i, k] - origin) / state.row[Prediction.UNIT, k]


@kernel
def _give_way(state: Forecast, k: int) -> None:
    out = state.row
    for j in range(state.seasons.layout.shape[1] - 1, -1, -1):
        if state.seasons.visits[Visit.KNOWN, j, k]:
            error = out[Prediction.DEPARTURE, k] - out[Prediction.MEAN, k]
            change = seasons.give_way(state.seasons, j, k, error, out[Prediction.SCALE, k])
            out[Prediction.SEASONAL, k] += change
            out[Prediction.DEPARTURE, k] -= change
            out[Prediction.ORIGIN, k] += change * out[Prediction.UNIT, k]
            return


@inlined_kernel
def predict(state: Forecast, reading: Floats, when: Floats, members: Array) -> None:
    """Fill in `state.row`. Nothing that is remembered changes."""
    out, tracks, values, seasonal = (
        state.row,
        state.lags.tracks,
        reading[Reading.VALUE],
        state.seasons.layout.shape[1] > 0,
    )
    _context(state, values)
    for k in range(len(values) if len(state.curves.channels) else 0):
        out[Prediction.DOUBT, k] /= out[Prediction.UNIT, k] ** 2
    if seasonal:
        seasons.look_up(state.seasons, when, out)
    for k in range(len(values)):
        origin = out[Prediction.ORIGIN, k] + state.origins[Origin.CENTRE, k]
        inverse = 1 / out[Prediction.UNIT, k]
        out[Prediction.DEPARTURE, k] = (values[k] - origin) * inverse - out[Prediction.SEASONAL, k]
        out[Prediction.ORIGIN, k] = origin + out[Prediction.SEASONAL, k] * out[Prediction.UNIT, k]
        out[Prediction.FLOOR, k] = max(reading[Reading.RESOLUTION, k], 1e-13 * abs(origin)) * inverse
    lags.predict(state.lags, reading, out)
    curves.doubt_drivers(state.curves, out)
    switched = state.modes.now[0] != state.modes.now[1]
    for k in members:
        scale, gap, streak = out[Prediction.SCALE, k], reading[Reading.GAP, k], tracks[Track.STREAK, k]
        if seasonal and abs(out[Prediction.DEPARTURE, k] - out[Prediction.MEAN, k]) > 4 * scale:
            _give_way(state, k)
        if tracks[Track.SURPRISE, k] or tracks[Track.AWAY, k]:
            lags.reconsider(state.lags, out, k)
        value, doubt, circle = out[Prediction.DEPARTURE, k], out[Prediction.DOUBT, k], reading[Reading.CIRCLE, k]
        settled = value if doubt < _DOUBTFUL * scale**2 else math.nan
        if circle:
            settled = wrapped(settled, circle / out[Prediction.UNIT, k])
            settled = settled if abs(settled) * out[Prediction.UNIT, k] < _SEAM * circle else math.nan
        if gap > 1 or switched:
            doubt += lags.gap_variance(
                state.lags, k, _NEW_MODE if switched else gap, scale, reading[Reading.CHANGE, k] > 0
            )
        extra = 1e6 if out[Prediction.BREAK, k] else doubt / scale**2 if doubt else 0.0
        back = reading[Reading.NEWS, k] < 1 and value == tracks[Track.BELIEVED, k]
        held = (reading[Reading.HELD, k] > 0 and not streak) or back
        step = value - state.origins[Origin.LAST, k]
        # Against the season a dead probe would seem to move, and without it a job's start would seem to be noise.
        step = min(abs(step), abs(step + out[Prediction.SEASONAL, k] - state.origins[Origin.LAST_SEASONAL, k]))
        telling = (
            extra < 1
            and reading[Reading.REPEAT, k] <= 3
            and not (reading[Reading.HELD, k] or reading[Reading.ASIDE, k])
        )
        out[Prediction.JITTER, k] = step / out[Prediction.LOUDNESS, k] if telling else math.nan
        out[Prediction.EXTRA, k], out[Prediction.SETTLED, k], out[Prediction.HELD, k] = extra, settled, held
        out[Prediction.BELIEVED, k] = math.nan if streak else tracks[Track.BELIEVED, k]


@inlined_kernel
def learn(
    state: Forecast,
    reading: Floats,
    when: Floats,
    members: Array,
    expected: Floats,
    spread: Floats,
    doubt: Floats,
    faulty: Floats,
    ended: Floats,
) -> None:
    """`expected`, `spread` and `doubt` are the recent view's verdict, and the last two are the alerts' say.

    `faulty` has the rows that each lasting fault has lasted, and `ended` marks the channels that have just come back.
    """
    out, values, squares = state.row, state.scratch[0], state.scratch[1]
    for k in range(len(values)):
        values[k] = squares[k] = math.nan
    for k in members:
        value, known = out[Prediction.DEPARTURE, k], out[Prediction.DOUBT, k] < 100 * out[Prediction.SCALE, k] ** 2
        usable = abs(value) < _LARGEST and not reading[Reading.ASIDE, k]
        if usable:
            values[k] = value + out[Prediction.SEASONAL, k]
            state.origins[Origin.LAST, k], state.origins[Origin.LAST_SEASONAL, k] = value, out[Prediction.SEASONAL, k]
        if not (usable and known):
            lags.bridge(state.lags, out, k, expected[k], spread[k])
        elif out[Prediction.HELD, k]:
            state.lags.tracks[Track.SURPRISE, k] = state.lags.tracks[Track.STREAK, k] = 0.0
        else:
            if out[Prediction.EXTRA, k] < 1:
                squares[k] = clip(value - out[Prediction.MEAN, k], 4 * out[Prediction.SCALE, k]) ** 2
            lags.learn(state.lags, reading, out, k, expected[k], spread[k], doubt[k] > 0.5, faulty[k] > 0)
        if ended[k]:
            lags.come_back(state.lags, k)
    lags.add_terms(state.lags)
    if state.seasons.layout.shape[1]:
        seasons.learn(state.seasons, when, values, squares, faulty)
    curves.learn(state.curves)
    state.modes.now[0] = state.modes.now[1]
