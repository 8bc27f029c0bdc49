"""Typed values as those that JSON has."""

from __future__ import annotations

import math
from datetime import date, time
from decimal import Decimal
from typing import Any

from csm_stream.reading.readings import MAX_DEPTH, MessageError


def plain(value: Any, depth: int = 0) -> Any:
    """Times become ISO text, and decimals numbers. Bytes become text that no one would take for a number."""
    if isinstance(value, float | Decimal):
        number = float(value)
        return str(number) if math.isinf(number) else number
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, dict | list | tuple):
        if depth > MAX_DEPTH:
            raise MessageError("too_deep", f"the message is nested more than {MAX_DEPTH} deep")
        if isinstance(value, dict):
            return {str(name): plain(item, depth + 1) for name, item in value.items()}
        return [plain(item, depth + 1) for item in value]
    if isinstance(value, date | time):
        return value.isoformat()
    return "0x" + value.hex() if isinstance(value, bytes) else str(value)
