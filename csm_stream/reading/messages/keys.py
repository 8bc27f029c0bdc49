"""From a message's key to the name of its stream."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import orjson

from csm_stream.reading.messages.debezium import is_change_event, table_of_new_row
from csm_stream.reading.messages.names import shortened
from csm_stream.reading.messages.parsing import framed_json
from csm_stream.reading.messages.schemas.framing import Finder, Headers, opened_key
from csm_stream.reading.readings import DEFAULT_STREAM, MAX_NAME_LENGTH, checked_name

_NOT_JSON = object()


def literal_name(key: bytes | None) -> str:
    """The key as it stands, perhaps too long. One that is not text, such as a serialised integer, is in hexadecimal."""
    # Cut first, so that the cache holds no huge keys; what is cut was too long in any case.
    return _as_text(key[: 4 * MAX_NAME_LENGTH + 4]) if key else DEFAULT_STREAM


@lru_cache(maxsize=1 << 14)
def _as_text(key: bytes) -> str:
    try:
        name = key.decode()
    except UnicodeDecodeError:
        name = "\0"
    return "0x" + key.hex() if "\0" in name else name


def stream_name(key: bytes | None, headers: Headers, value: bytes | None, find: Finder | None) -> str:
    """The name for the readings of a message whose `value`, as JSON, names no stream itself."""
    if not key:
        return DEFAULT_STREAM
    inner = (opened_key(key, headers, find) if find else None) or framed_json(key)
    document = _parsed(inner or key) if inner or key[:1] == b"{" else _NOT_JSON
    content = _payload(document)
    is_wrapped = bool(inner) or content is not document
    if isinstance(content, dict):
        event = _payload(_parsed(framed_json(value) or value)) if value else None
        if isinstance(event, dict) and is_change_event(event):
            # A table's key is new with each insert, so a stream of that name would never have a second row.
            if table := table_of_new_row(event):
                return shortened(table)
            is_wrapped = True
        is_wrapped |= value is None  # The tombstone that follows a deletion.
    if document is _NOT_JSON or not is_wrapped:
        return checked_name(literal_name(key), "stream")
    return shortened("/".join(_parts(content))) or DEFAULT_STREAM


def _parsed(data: bytes) -> Any:
    try:
        return orjson.loads(data)
    except orjson.JSONDecodeError:
        return _NOT_JSON


def _payload(document: Any) -> Any:
    """What is inside the envelope of Kafka Connect's JSON converter."""
    return document["payload"] if isinstance(document, dict) and document.keys() == {"schema", "payload"} else document


def _parts(content: Any) -> Iterator[str]:
    if isinstance(content, dict | list):
        for item in content.values() if isinstance(content, dict) else content:
            yield from _parts(item)
    elif content is not None:
        yield str(content)
