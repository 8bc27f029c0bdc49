"""Where a message says which schema it has: in a prefix, or in a header."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Sequence

from csm_stream.reading.messages.parsing import framed_json
from csm_stream.reading.readings import MAX_MESSAGE_BYTES, MessageError

Schema = Callable[[bytes], bytes]
"""From what follows the schema's id to JSON. Raises `MessageError`."""
Finder = Callable[[str], Schema | None]
"""From a schema's number or UUID to the schema; None if the registry has no such schema."""
Headers = Sequence[tuple[str, bytes | None]]


def _split(data: bytes, headers: Headers, header: str) -> tuple[str, bytes] | None:
    """The schema's id and what follows it. A header holds what would otherwise be the prefix."""
    for name, prefix in reversed(headers):
        if name == header and prefix and prefix[0] <= 1:
            data = prefix + data
            break
    if data[:1] == b"\0" and len(data) >= 5:
        return str(int.from_bytes(data[1:5])), data[5:]
    if data[:1] == b"\1" and len(data) >= 17:
        return str(uuid.UUID(bytes=data[1:17])), data[17:]
    return None


def opened(value: bytes, headers: Headers, find: Finder) -> bytes:
    """The value as JSON if it names a schema, and otherwise as it is."""
    frame = _split(value, headers, "__value_schema_id")
    if frame is None or len(value) > MAX_MESSAGE_BYTES:
        return value
    name, payload = frame
    if schema := find(name):
        return schema(payload)
    if text := framed_json(bytes(5) + payload):
        return text
    raise MessageError("unknown_schema", f"the registry has no schema {name}")


def opened_key(key: bytes, headers: Headers, find: Finder) -> bytes | None:
    """The key as JSON, or None if it has no schema. A serialised integer starts with zeros too."""
    frame = _split(key, headers, "__key_schema_id")
    if frame is None or not frame[1] or frame[0] == "0" or not (schema := find(frame[0])):
        return None
    try:
        return schema(frame[1])
    except MessageError:
        return None
