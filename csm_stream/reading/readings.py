"""What every decoder gives, and the limits that all of them keep."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

from csm_stream.monitor.options import MAX_CHANNELS

DEFAULT_STREAM = "default"
MAX_MESSAGE_BYTES = 4 * 2**20
MAX_DEPTH = 16
MAX_FIELDS = 10 * MAX_CHANNELS
MAX_NAME_LENGTH = 256
MAX_ROWS_IN_MESSAGE = 10_000

REASONS = (
    "too_large",
    "too_deep",
    "too_many_channels",
    "bad_name",
    "malformed",
    "no_values",
    "missing_field",
    "ambiguous_number",
    "bad_time",
    "no_time",
    "late",
)


class MessageError(ValueError):
    """A message or reading that cannot be used. `reason` is one of `REASONS`, fit for a metric's label."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


class Reading(NamedTuple):
    """Values that arrived together."""

    stream: str | None
    time: int | None
    """Microseconds since 1970 in UTC."""
    names: tuple[str, ...]
    """Distinct, in any order."""
    values: Sequence[float]
    """One for each name; NaN is no reading."""
    words: tuple[str, ...] = ()
    """Fields that held text. Only the stream knows which of them are channels, where the text is a stray word."""
    label: bool = False


def checked_name(name: str, what: str = "channel") -> str:
    if len(name) > MAX_NAME_LENGTH:
        raise MessageError("bad_name", f"the {what} name {quoted(name)} is longer than {MAX_NAME_LENGTH} characters")
    if not name.isascii() and re.search("[\ud800-\udfff]", name):
        raise MessageError("bad_name", f"the {what} name {quoted(name)} is not valid Unicode")
    return name


def check_width(channels: int) -> None:
    if channels > MAX_CHANNELS:
        raise MessageError(
            "too_many_channels", f"{channels} channels are more than {MAX_CHANNELS}; choose some with --columns"
        )


def quoted(value: object) -> str:
    """A user's value for a message: short, and with control characters escaped."""
    shown = repr(value)
    return shown if len(shown) <= 70 else shown[:66] + "..." + shown[-1]


def natural_order(name: str) -> tuple[list[str], str]:
    """A sort key that puts x2 before x10."""
    return [part.zfill(20) if i % 2 else part for i, part in enumerate(re.split("([0-9]+)", name))], name
