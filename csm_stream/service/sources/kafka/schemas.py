"""Schemas for the service, which must read a message in a replay as it did the first time."""

from __future__ import annotations

import time
from functools import partial

from csm_stream.reading.messages.schemas.framing import Finder, Schema
from csm_stream.reading.messages.schemas.registry import Registry, RegistryDown, UnusableSchema
from csm_stream.service.sources.kafka.consumer import Message
from csm_stream.service.streams import Streams

SPREAD_SECONDS = 5.0
"""A schema is registered just before its first message, and may take a moment to reach all of a registry's nodes."""


class Schemas:
    def __init__(self, registry: Registry) -> None:
        self._registry = registry

    def finder(self, streams: Streams, message: Message, replay: bool) -> Finder:
        return partial(self._find, streams, message, replay)

    def _find(self, streams: Streams, message: Message, replay: bool, name: str) -> Schema | None:
        if streams.lacked_schema(name, message.offset):
            return None
        if schema := self._registry.schema(name):
            return schema
        if replay:
            raise UnusableSchema(f"the registry does not have schema {name}, which this replay needs")
        if 0 <= time.time() - message.timestamp / 1000 < SPREAD_SECONDS:
            raise RegistryDown(f"the schema registry does not have schema {name} yet")
        streams.note_lacking_schema(name, message.offset)
        return None
