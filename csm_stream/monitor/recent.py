"""The recent view of one channel: a mean from its own past, seasons and covariates, and a running scale.

Every regressor is a distance from a slow level of its own, so the view follows a channel wherever it goes.
"""

from __future__ import annotations

import math

from csm_stream.model.compiling import Array, Floats, Record, inlined_kernel, kernel
from csm_stream.model.gibbs import CLEAN
from csm_stream.monitor.habits import activity, holds, noise_floor
from csm_stream.monitor.state import MEMORIES, RECENT, SHIFT
from csm_stream.monitor.transforms import is_change

_LEVEL_MEMORY = 64.0
_CLIP = 8.0
"""No reading counts for more than this many standard deviations in the scale."""
_FAR, _GROSS = 5.0, 30.0
_JUMP_AFTER = 3
"""Outliers in a row on one side, after which the channel is taken to have moved."""
_AWAY = 100
"""Readings after such a move during which a return to the old level is no surprise."""
_MISFITS = 8
_CODE_MEMORY = 200
_LONGEST_LEARNED_REPEAT = 8


@kernel
def _scale(channel: Record, level: float) -> float:
    total = 0.0
    for m in range(len(MEMORIES)):
        total += channel["variances"][m]
    rounding = 1e-13 * (abs(level) + abs(channel["centre"]) / channel["unit"])
    return max(math.sqrt(total / len(MEMORIES)) * activity(channel), noise_floor(channel), rounding, 1e-30)


@inlined_kernel
def _mean(filters: Floats, coefficients: Floats, outside: Floats, features: Array, scale: float) -> float:
    mean, width, inverse = filters[0, 0], filters.shape[1], 1 / scale
    for series in range(len(filters)):
        level, start = filters[series, 0], series * width
        for lag in range(width):
            x = filters[series, lag] - level if lag else outside[series - 1] - level if series else 1.0
            mean += coefficients[start + lag] * x
            features[start + lag] = min(max(x * inverse, -1e12), 1e12)
    return float(mean)


@kernel
def _jump(filters: Floats, mean: float, value: float) -> None:
    for lag in range(filters.shape[1]):
        filters[0, lag] = value + (filters[0, lag] - mean)


@kernel
def _gap_variance(channel: Record, gap: float, lags: Floats, scale: float) -> float:
    """What a gap of `gap` usual steps adds to the variance of the next reading."""
    if is_change(channel):
        return (1 - 1 / gap) * scale**2
    persistence = 0.0
    for coefficient in lags:
        persistence += coefficient
    persistence = min(max(persistence, 0.0), 0.9999)
    forgotten = persistence**2 * (1 - persistence ** (2 * gap - 2)) / (1 - persistence**2)
    extra = forgotten * scale**2 + channel["pace"] * (gap - 1) * min(gap - 1, 4 * _LEVEL_MEMORY)
    return float(min(extra, channel["doubt"] * max(persistence, 0.1) ** 2) if channel["bridged"] else extra)


@kernel
def _reconsider(channel: Record, filters: Floats, first_lag: float, mean: float, scale: float) -> bool:
    """Let a reading say that the last outlier was real, or that the channel is back from a jump; return whether."""
    value, surprise = channel["value"], channel["surprise"]
    miss = abs(value - mean)
    if 0 < abs(surprise) < _GROSS * scale and abs(value - mean - first_lag * surprise) < 0.7 * miss:
        filters[0, 1] += surprise
        return True
    if channel["away"] and miss > 4 * scale and abs(value - channel["home"]) < min(0.3 * miss, _FAR * scale):
        _jump(filters, mean, channel["home"])
        channel["away"] = 0
        return True
    return False


@inlined_kernel
def predict(
    channel: Record, cell: Record, filters: Floats, coefficients: Floats, outside: Floats, features: Array
) -> None:
    """Set the channel's mean, scale and extra variance for this row, and whether its reading is only a held one."""
    scale, lags = _scale(channel, filters[0, 0]), filters.shape[1] - 1
    repeat = (cell["repeat"] > 0 and not channel["streak"]) or channel["value"] == channel["reading"]
    channel["held"] = repeat and holds(channel) and not cell["frozen"]
    for again in range(2):
        mean = _mean(filters, coefficients, outside, features, scale)
        settled = again or (channel["surprise"] == 0 and not channel["away"])
        if settled or not _reconsider(channel, filters, coefficients[1] if lags else 0.0, mean, scale):
            break
    if cell["gap"] > 1:
        channel["extra"][RECENT] += _gap_variance(channel, float(cell["gap"]), coefficients[1 : lags + 1], scale)
    channel["mean"][RECENT], channel["scale"][RECENT] = mean, scale


@inlined_kernel
def _push(filters: Floats, value: float, outside: Floats) -> None:
    for series in range(len(filters)):
        x = outside[series - 1] if series else value
        for lag in range(filters.shape[1] - 1, 0, -1):
            filters[series, lag] = filters[series, lag - 1] if lag > 1 else x
        filters[series, 0] += (x - filters[series, 0]) / _LEVEL_MEMORY


@inlined_kernel
def _learn_square(channel: Record, square: float) -> None:
    """Under a shift alert only the two short memories learn, so that the fault is soon forgotten."""
    for m in range(2 if channel["incident"][SHIFT] >= 0 else len(MEMORIES)):
        channel["variances"][m] += (square - channel["variances"][m]) / MEMORIES[m]


@kernel
def _is_code(cells: Array, slot: int) -> bool:
    """Whether this very value has lately been an outlier, as a logger's -9999 is again and again."""
    for back in range(1, min(_CODE_MEMORY, len(cells))):
        earlier = cells[(slot - back) % len(cells)]
        if earlier["value"] == cells[slot]["value"] and earlier["state"][RECENT] != CLEAN:
            return True
    return False


@kernel
def _learn_scale(channel: Record, extra: float, clip: float) -> bool:
    """Update the running variances. After a run of readings that the scale does not fit at all, start it afresh."""
    value, scale, mean = channel["value"], channel["scale"][RECENT], channel["mean"][RECENT]
    # Clipping around what the other channels imply keeps an outlier from parting the scales of two copies.
    expected, reach = channel["expected"][RECENT], clip * channel["spread"]
    _learn_square(channel, (min(max(value, expected - reach), expected + reach) - mean) ** 2 / (1 + extra))
    step, miss = abs(value - channel["reading"]), abs(value - mean)
    if step == 0:
        return False
    if min(miss, step) < _FAR * scale and step > 0.02 * scale:
        channel["misfits"], channel["misfit_size"] = 0, 0.0
        return False
    channel["misfits"] += 1
    channel["misfit_size"] += math.log(step) / _MISFITS
    if channel["misfits"] < _MISFITS:
        return False
    for m in range(len(MEMORIES)):
        channel["variances"][m] = 2 * math.exp(2 * channel["misfit_size"])
    channel["misfits"], channel["misfit_size"], channel["drift"], channel["pace"] = 0, 0.0, 0.0, 0.0
    return True


@inlined_kernel
def learn(channel: Record, cells: Array, slot: int, filters: Floats, outside: Floats, outlier: bool) -> bool:
    """Take in a new reading, or for an outlier what it should have read; return whether it can teach a refit."""
    value, extra = channel["value"], channel["extra"][RECENT] / channel["scale"][RECENT] ** 2
    kept = channel["expected"][RECENT] if outlier else value
    teaches = extra < 1 and cells[slot]["repeat"] <= _LONGEST_LEARNED_REPEAT
    # A code says nothing about the noise, and a frequent one would blow the scale up.
    code = abs(channel["deviation"][RECENT]) > _GROSS and _is_code(cells, slot)
    afresh = teaches and _learn_scale(channel, extra, 1.0 if code else _CLIP)
    side = 0 if value == kept else 1 if value > kept else -1
    channel["streak"] = side + (channel["streak"] if channel["streak"] * side > 0 else 0)
    channel["away"], channel["bridged"], channel["waiting"] = max(channel["away"] - 1, 0), False, False
    resumed = cells[slot]["gap"] > _LEVEL_MEMORY and extra > 4 and not outlier
    if abs(channel["streak"]) >= _JUMP_AFTER or afresh or resumed:
        if outlier and not channel["away"]:
            channel["home"], channel["away"] = kept, _AWAY
        _jump(filters, kept if outlier else channel["mean"][RECENT], value)
        kept, channel["streak"] = value, 0
    for lag in range(filters.shape[1] if afresh else 0):
        filters[0, lag] = value
    channel["surprise"] = value - kept
    if value == kept:
        channel["reading"] = value
    channel["drift"] += ((kept - filters[0, 0]) / _LEVEL_MEMORY - channel["drift"]) / _LEVEL_MEMORY
    channel["pace"] += (channel["drift"] ** 2 - channel["pace"]) / (4 * _LEVEL_MEMORY)
    _push(filters, kept, outside)
    return bool(teaches and not afresh)


@kernel
def bridge(channel: Record, filters: Floats, outside: Floats) -> None:
    """Carry a channel over a missing reading, if the others say well enough what it was; else it just waits."""
    unknown, variance = channel["spread"] ** 2, channel["scale"][RECENT] ** 2
    doubt = unknown + (channel["doubt"] if channel["bridged"] else 0.0)
    channel["bridged"] = unknown < 0.25 * variance and doubt < 2 * variance and not channel["waiting"]
    channel["waiting"], channel["doubt"], channel["surprise"] = not channel["bridged"], doubt, 0.0
    if channel["bridged"]:
        _learn_square(channel, (channel["expected"][RECENT] - channel["mean"][RECENT]) ** 2 + unknown)
        _push(filters, channel["expected"][RECENT], outside)
