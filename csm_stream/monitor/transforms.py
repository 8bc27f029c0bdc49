"""From readings to the values that are modelled, and from expected values back to the input's units."""

from __future__ import annotations

import math

from csm_stream.model.compiling import Array, kernel
from csm_stream.monitor.options import TRANSFORMS

NONE, LOG_RETURN, DIFFERENCE, LOG, RATE = (TRANSFORMS.index(name) for name in TRANSFORMS)


@kernel
def is_change(channel: Array) -> bool:
    return bool(channel["transform"] != NONE and channel["transform"] != LOG)


@kernel
def _is_logged(channel: Array) -> bool:
    return bool(channel["transform"] == LOG or channel["transform"] == LOG_RETURN)


@kernel
def forward(channel: Array, reading: float, duration: float) -> float:
    """The value to model: infinite for a reading that cannot be right, and NaN where there is nothing to compare."""
    level = reading
    if _is_logged(channel) and not math.isnan(reading):
        level = math.log(reading) if reading > 0 else -math.inf
    if not is_change(channel):
        return level
    channel["elapsed"] += duration if channel["transform"] == RATE else 1.0
    channel["base"], channel["span"] = channel["previous"], channel["elapsed"]
    if not math.isfinite(level):
        return level
    # After an outlier the change is taken from what it should have read, if that fits better: a spike has no echo.
    target = level - channel["usual"] * channel["span"]
    if abs(target - channel["fallback"]) < abs(target - channel["previous"]):
        channel["base"] = channel["fallback"]
    change = (level - channel["base"]) / channel["span"]
    channel["previous"], channel["fallback"], channel["elapsed"] = level, math.nan, 0.0
    if channel["transform"] == RATE and change < 0:
        channel["fallback"] = channel["base"] + channel["usual"] * channel["span"]
        return math.nan
    return float(change)


@kernel
def backward(channel: Array, value: float) -> float:
    level = channel["base"] + value * channel["span"] if is_change(channel) else value
    return math.exp(level) if _is_logged(channel) else float(level)


@kernel
def slope(channel: Array, reading: float) -> float:
    """How far the reading moves with the modelled value."""
    return float((channel["span"] if is_change(channel) else 1.0) * (reading if _is_logged(channel) else 1.0))


@kernel
def note_expected(channel: Array, value: float, outlier: bool) -> None:
    channel["usual"] = value
    if outlier and is_change(channel) and channel["elapsed"] == 0:
        channel["fallback"] = channel["base"] + value * channel["span"]
