"""Whole tables in one JSON object, as pandas writes them and as many web services answer."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from itertools import repeat
from typing import Any

from csm_stream.reading.readings import MessageError
from csm_stream.reading.roles import time_rank

_TIME = re.compile(r"\d{9,19}|\d{4}-\d\d-\d\d(?:[T ][\d:.]+(?:Z|[-+][\d:]+)?)?")
_FEWEST_NUMBERED = 20
"""Fewer numbered parts than this, with no times, are taken for the axes or cells of one device."""


def frame_rows(message: dict[str, Any]) -> Iterator[dict[str, Any]] | None:
    """The rows of an object that is a table: split into lists, under a schema, by index or by columns."""
    names, data = message.get("columns"), message.get("data", message.get("values"))
    if isinstance(names, list) and isinstance(data, list) and all(isinstance(name, str | int) for name in names):
        labels, columns = message.get("index"), [str(name) for name in names]
        if len(set(columns)) < len(columns):
            raise MessageError("bad_name", "two of the 'columns' have the same name")
        if not all(isinstance(row, list) and len(row) == len(columns) for row in data):
            raise MessageError("malformed", "a row is not as long as the list of 'columns'")
        labels = labels if isinstance(labels, list) and len(labels) == len(data) else repeat(None)
        return (_row(label, dict(zip(columns, row, strict=True))) for label, row in zip(labels, data, strict=False))
    if message.keys() == {"schema", "data"} and isinstance(data, list) and all(isinstance(row, dict) for row in data):
        return (_row(row.get("index"), {name: row[name] for name in row if name != "index"}) for row in data)
    if not message or not all(isinstance(part, dict) for part in message.values()):
        return None
    first = next(iter(message.values()))
    if _are_labels(message, first):
        return (_row(label, row) for label, row in message.items())
    if _are_labels(first, message) and all(part.keys() == first.keys() for part in message.values()):
        return (_row(label, {name: part[label] for name, part in message.items()}) for label in first)
    return None


def _are_labels(keys: Collection[str], names: Collection[str]) -> bool:
    """Whether `keys` name rows, by their times or their numbers, where `names` would name the columns."""
    if len(keys) < 2:
        return False
    if all(map(_TIME.fullmatch, keys)):
        return True
    return all(key.isdigit() for key in keys) and (len(keys) >= _FEWEST_NUMBERED or _has_time(names))


def _has_time(names: Collection[str]) -> bool:
    return any(time_rank(name[:100]) is not None for name in names)


def _row(label: Any, cells: dict[str, Any]) -> dict[str, Any]:
    return {"time": label} | cells if _TIME.fullmatch(str(label)[:100]) and not _has_time(cells) else cells
