"""The recent view of one channel: a mean from its own past, seasons and covariates, and a running scale.

Every regressor is a distance from a slow level of its own, so the view follows a channel wherever it goes.
"""

from __future__ import annotations

import math

from csm_stream.model.compiling import Array, Floats, kernel
from csm_stream.monitor.habits import holds, noise_floor
from csm_stream.monitor.state import MEMORIES, RECENT
from csm_stream.monitor.transforms import is_change

_LEVEL_MEMORY = 64.0
_CLIP = 5.0
"""No reading counts for more than this many standard deviations in the scale."""
_JUMP_AFTER = 3
_AWAY = 100
_MISFITS = 8
_LONGEST_LEARNED_REPEAT = 8


@kernel
def _scale(channel: Array, level: float) -> float:
    total = 0.0
    for m in range(len(MEMORIES)):
        total += channel["variances"][m]
    rounding = 1e-13 * (abs(level) + abs(channel["centre"]) / channel["unit"])
    return max(math.sqrt(total / len(MEMORIES)), noise_floor(channel), rounding, 1e-30)


@kernel
def _mean(filters: Floats, coefficients: Floats, outside: Floats, features: Array, scale: float) -> float:
    mean, width, inverse = filters[0, 0], filters.shape[1], 1 / scale
    for series in range(len(filters)):
        for lag in range(width):
            if lag:
                x = filters[series, lag] - filters[series, 0]
            else:
                x = outside[series - 1] - filters[series, 0] if series else 1.0
            mean += coefficients[series * width + lag] * x
            features[series * width + lag] = min(max(x * inverse, -1e12), 1e12)
    return float(mean)


@kernel
def _jump(filters: Floats, mean: float, value: float) -> None:
    for lag in range(filters.shape[1]):
        filters[0, lag] = value + (filters[0, lag] - mean)


@kernel
def predict(
    channel: Array, cell: Array, filters: Floats, coefficients: Floats, outside: Floats, features: Array, value: float
) -> None:
    """Set the channel's mean, scale and extra variance for this row, and whether its reading is only a held one."""
    scale = _scale(channel, filters[0, 0])
    mean, lags = _mean(filters, coefficients, outside, features, scale), filters.shape[1] - 1
    repeat = (cell["repeat"] > 0 and not channel["streak"]) or value == channel["reading"]
    channel["held"] = repeat and holds(channel) and not cell["frozen"]
    miss = abs(value - mean)
    if lags and 0 < abs(channel["surprise"]) < 30 * scale:
        # The last reading was replaced as an outlier. If this one follows on from it, it was real.
        if abs(value - mean - coefficients[1] * channel["surprise"]) < 0.7 * miss:
            filters[0, 1] += channel["surprise"]
            mean = _mean(filters, coefficients, outside, features, scale)
    elif channel["away"] and miss > 4 * scale and abs(value - channel["home"]) < min(0.3 * miss, 5 * scale):
        _jump(filters, mean, channel["home"])
        mean, channel["away"] = _mean(filters, coefficients, outside, features, scale), 0
    persistence = 0.0
    for lag in range(1, lags + 1):
        persistence += coefficients[lag]
    gap = float(cell["gap"])
    extra = (min(max(persistence, 0.0), 1.0) ** 2 + 0.25 / _LEVEL_MEMORY) * (gap - 1)
    if is_change(channel):
        extra = 1 - 1 / gap
    if lags and gap > 1:
        extra += ((gap - 1) * min(max(persistence, 0.0), 1.0) * (mean - filters[0, 1]) / scale) ** 2
    channel["mean"][RECENT], channel["scale"][RECENT], channel["extra"] = mean, scale, max(extra, 0.0)


@kernel
def _push(filters: Floats, value: float, outside: Floats) -> None:
    for series in range(len(filters)):
        x = outside[series - 1] if series else value
        for lag in range(filters.shape[1] - 1, 0, -1):
            filters[series, lag] = filters[series, lag - 1] if lag > 1 else x
        filters[series, 0] += (x - filters[series, 0]) / _LEVEL_MEMORY


@kernel
def _learn_scale(channel: Array, error: float, step: float, clip: float) -> bool:
    """Update the running variances. After a run of readings that the scale does not fit at all, start it afresh."""
    scale = channel["scale"][RECENT]
    square = min(abs(error), clip * scale) ** 2
    for m in range(len(MEMORIES)):
        channel["variances"][m] += (square - channel["variances"][m]) / MEMORIES[m]
    if step == 0:
        return False
    if (
        0.02 * scale < min(abs(error), step)
        and min(abs(error), step) < _CLIP * scale
        or 0.02 * scale < max(abs(error), step) < _CLIP * scale
    ):
        channel["misfits"], channel["misfit_size"] = 0, 0.0
        return False
    channel["misfits"] += 1
    channel["misfit_size"] += math.log(step) / _MISFITS
    if channel["misfits"] < _MISFITS:
        return False
    for m in range(len(MEMORIES)):
        channel["variances"][m] = 2 * math.exp(2 * channel["misfit_size"])
    channel["misfits"], channel["misfit_size"] = 0, 0.0
    return True


@kernel
def learn(
    channel: Array, cell: Array, filters: Floats, outside: Floats, value: float, replacement: float, tune: Floats
) -> bool:
    """Take in a new reading; return whether it can teach a refit. `replacement` is the value itself if it is clean."""
    mean, step = channel["mean"][RECENT], abs(value - channel["reading"])
    surprise, teaches = value - replacement, channel["extra"] < 1 and cell["repeat"] <= _LONGEST_LEARNED_REPEAT
    afresh = teaches and _learn_scale(channel, (value - mean) / math.sqrt(1 + channel["extra"]), step, tune[0])
    side = 0 if surprise == 0 else 1 if surprise > 0 else -1
    channel["streak"] = side + (channel["streak"] if channel["streak"] * side > 0 else 0)
    channel["away"] = max(channel["away"] - 1, 0)
    if abs(channel["streak"]) >= _JUMP_AFTER or afresh or channel["extra"] > 16:
        if surprise != 0 and not channel["away"]:
            channel["home"], channel["away"] = replacement, _AWAY
        _jump(filters, replacement if surprise != 0 else mean, value)
        replacement, surprise, channel["streak"] = value, 0.0, 0
    if afresh:
        for lag in range(filters.shape[1]):
            filters[0, lag] = value
    channel["surprise"] = surprise
    if surprise == 0:
        channel["reading"] = value
    _push(filters, replacement, outside)
    return teaches and not afresh
