"""Avro, by fastavro. Each message is read with the schema that it was written with."""

from __future__ import annotations

import io
from collections.abc import Mapping
from typing import Any

import fastavro
import orjson

from csm_stream.reading.messages.schemas.framing import Schema
from csm_stream.reading.messages.schemas.plain import plain
from csm_stream.reading.readings import MessageError


def compiled(text: str, references: Mapping[str, str]) -> Schema:
    """Raises `ValueError` for a text that is no schema."""
    named: dict[str, Any] = {}
    try:
        for other in references.values():
            fastavro.parse_schema(orjson.loads(other), named)
        schema = fastavro.parse_schema(orjson.loads(text), named)
    except Exception as error:  # fastavro's own have no common base.
        raise ValueError(f"{error!r:.200}") from None

    def read(payload: bytes) -> bytes:
        source = io.BytesIO(payload)
        try:
            document = fastavro.schemaless_reader(source, schema, None)
        except Exception as error:
            raise MessageError("malformed", f"the message does not fit its Avro schema: {error!r:.200}") from None
        if source.read(1):
            raise MessageError("malformed", "the message is longer than its Avro schema says")
        return orjson.dumps(plain(document))

    return read
