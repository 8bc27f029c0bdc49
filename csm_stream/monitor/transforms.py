"""From readings to the values that are modelled, and from expected values back to the input's units."""

from __future__ import annotations

import math

from csm_stream.model.compiling import Record, kernel
from csm_stream.monitor.options import TRANSFORMS
from csm_stream.monitor.state import RECENT

NONE, LOG_RETURN, DIFFERENCE, LOG, RATE = (TRANSFORMS.index(name) for name in TRANSFORMS)


@kernel
def in_units(channel: Record, cell: Record) -> float:
    """A cell's transformed value in its channel's own units, which the views work in."""
    return float((cell["value"] - channel["centre"]) / channel["unit"])


@kernel
def is_change(channel: Record) -> bool:
    return bool(channel["transform"] != NONE and channel["transform"] != LOG)


@kernel
def _is_logged(channel: Record) -> bool:
    return bool(channel["transform"] == LOG or channel["transform"] == LOG_RETURN)


@kernel
def forward(channel: Record, reading: float, rows: float, duration: float) -> float:
    """The value to model: infinite for a reading that cannot be right, and NaN where there is nothing to compare."""
    level = reading
    if _is_logged(channel) and not math.isnan(reading):
        level = math.log(reading) if reading > 0 else -math.inf
    if not is_change(channel):
        return level
    channel["elapsed"] += duration if channel["transform"] == RATE else rows
    # Over a gap a price strays as a random walk does, where a total grows with the time.
    span = math.sqrt(channel["elapsed"]) if channel["transform"] == LOG_RETURN else channel["elapsed"]
    channel["base"], channel["span"] = channel["previous"], span
    if not math.isfinite(level):
        return level
    # After an outlier the change is taken from what it should have read, if that fits better: a spike has no echo.
    target = level - channel["usual"] * channel["span"]
    if abs(target - channel["fallback"]) < abs(target - channel["previous"]):
        channel["base"] = channel["fallback"]
    change = (level - channel["base"]) / channel["span"]
    # One fall of a counter is a reset, and a run of them is a fault.
    falling = channel["last"] < 0 or (channel["previous"] < channel["fallback"] and level < channel["previous"])
    channel["previous"], channel["fallback"], channel["elapsed"] = level, math.nan, 0.0
    if channel["transform"] == RATE and change < 0 and not falling:
        channel["fallback"] = channel["base"] + channel["usual"] * channel["span"]
        return math.nan
    return float(change)


@kernel
def _backward(channel: Record, value: float) -> float:
    level = channel["base"] + value * channel["span"] if is_change(channel) else value
    return math.exp(level) if _is_logged(channel) else float(level)


@kernel
def to_input_units(channel: Record) -> None:
    """Turn a judged row's expected values and spread into the input's units."""
    channel["usual"] = channel["centre"] + channel["unit"] * channel["expected"][RECENT]
    if channel["probability"][RECENT] > 0.5 and is_change(channel) and channel["elapsed"] == 0:
        channel["fallback"] = channel["base"] + channel["usual"] * channel["span"]
    for view in range(2):
        channel["expected"][view] = _backward(channel, channel["centre"] + channel["unit"] * channel["expected"][view])
    channel["spread"] *= channel["unit"] * (channel["span"] if is_change(channel) else 1.0)
    if _is_logged(channel):
        channel["spread"] *= channel["expected"][RECENT]
