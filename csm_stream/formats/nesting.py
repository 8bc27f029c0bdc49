"""From a nested message to flat rows with dotted names."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

from csm_stream.formats.influx import series_name
from csm_stream.formats.readings import MAX_DEPTH, MAX_FIELDS, MAX_NAME_LENGTH, MessageError, checked_name, quoted
from csm_stream.formats.roles import time_rank


class Flat(NamedTuple):
    fields: dict[str, Any]
    prefix: str
    """What the names of the readings start with. Other fields are the envelope, which may hold a time or a name."""
    stream: str | None


def flat_rows(message: Any, path: str | None, long: bool) -> Iterator[Flat]:
    """The rows of one parsed message. `path` is `--values`; `long` makes each item of a list a reading."""
    if isinstance(message, dict):
        yield from _from_object(message, path, long)
    elif not isinstance(message, list):
        yield Flat({"value": message}, "", None)
    elif not any(isinstance(item, dict | list) for item in message):
        yield Flat(_flatten(_by_position(message)), "", None)
    else:
        for item in message:
            if not isinstance(item, dict | list):
                raise MessageError("malformed", "an array mixes rows with single values")
            yield from _from_object(item if isinstance(item, dict) else _by_position(item), path, long)


def _by_position(values: list[Any]) -> dict[str, Any]:
    return {f"x{i}": value for i, value in enumerate(values, 1)}


def _from_object(message: dict[str, Any], path: str | None, long: bool) -> Iterator[Flat]:
    if message.keys() == {"schema", "payload"}:  # Kafka Connect. A path may count from inside it or from outside.
        inner = None if path in (None, "payload") else str(path).removeprefix("payload.")
        payload = message["payload"]
        if isinstance(payload, dict):
            yield from _from_object(payload, inner, long) if "payload" not in payload else _rows(payload, inner, long)
        elif payload is not None:
            raise MessageError("malformed", "the payload of a Kafka Connect message is not an object")
    elif message.keys() == {"metrics"} and _is_rows(message["metrics"]) and _is_telegraf(message["metrics"][0]):
        for metric in message["metrics"]:
            yield from _rows(metric, path and path.removeprefix("metrics."), long)
    else:
        yield from _rows(message, path, long)


def _is_telegraf(message: dict[str, Any]) -> bool:
    return isinstance(message.get("fields"), dict) and isinstance(message.get("name"), str)


def _is_rows(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(item, dict) for item in value)


def _rows(message: dict[str, Any], path: str | None, long: bool) -> Iterator[Flat]:
    stream = None
    if _is_telegraf(message):
        tags = message.get("tags")
        path = path or "fields"
        stream = None if long else series_name(message["name"], _flatten(tags) if isinstance(tags, dict) else {})
    elif "op" in message and "after" in message:  # Debezium; a deletion has no row.
        if message["after"] is None:
            return
        path = path or "after"
    lists: list[tuple[str, list[dict[str, Any]]]] = []
    fields = _flatten(message, lists)
    where = f"{path}." if path else ""
    rows = [
        (name, items)
        for name, items in lists
        if where.startswith(name + ".")
        or (name.startswith(where) and (long or any(time_rank(key) is not None for key in items[0])))
    ]
    if len(rows) > 1:
        raise MessageError("malformed", f"{quoted(rows[0][0])} and {quoted(rows[1][0])} both hold rows; give --values")
    for name, items in lists:
        if not rows or name != rows[0][0]:
            _walk(items, name + ".", fields, None, name.count(".") + 2)
    if not rows:
        if where and not any(name.startswith(where) for name in fields):
            raise MessageError("missing_field", f"the message has no readings at {quoted(path)} (--values)")
        yield Flat(fields, where, stream)
        return
    name, items = rows[0]
    for item in items:
        row = dict(fields)
        _walk(item, name + ".", row, None, name.count(".") + 2)
        yield Flat(row, max(where, name + ".", key=len), stream)


def _flatten(message: dict[str, Any], lists: list[Any] | None = None) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    _walk(message, "", fields, lists, 1)
    return fields


def _walk(node: Any, prefix: str, fields: dict[str, Any], lists: list[Any] | None, depth: int) -> None:
    """Add a node's leaves to `fields`. Lists of objects, which may be rows, go to `lists` instead if it is given."""
    if depth > MAX_DEPTH:
        raise MessageError("too_deep", f"the message is nested more than {MAX_DEPTH} deep")
    if len(node) + len(fields) > MAX_FIELDS:
        raise MessageError("too_many_channels", f"the message has more than {MAX_FIELDS} fields in a row")
    if len(prefix) > MAX_NAME_LENGTH:
        checked_name(prefix)
    for key, value in node.items() if isinstance(node, dict) else enumerate(node):
        name = f"{prefix}{key}"
        if not isinstance(value, dict | list):
            if name in fields:
                raise MessageError("bad_name", f"two fields have the dotted name {quoted(name)}")
            fields[name] = value
        elif lists is not None and _is_rows(value):
            lists.append((name, value))
        else:
            _walk(value, name + ".", fields, lists, depth + 1)
