"""An Avro container file as JSON Lines, which are then read as any others."""

from __future__ import annotations

from collections.abc import Iterator
from typing import IO

import orjson

from csm_stream.reading.messages.schemas.plain import plain

MARK = b"Obj\x01"


class JsonLines:
    """Reads as a file does, in whole lines. Damage is an `OSError`, raised after the lines before it."""

    def __init__(self, file: IO[bytes]) -> None:
        self._lines = _lines(file)
        self._failure: Exception | None = None

    def read(self, size: int) -> bytes:
        block = bytearray()
        try:
            while len(block) < size and (line := next(self._lines, None)):
                block += line
        except Exception as error:  # fastavro has many ways to fail on a damaged file.
            self._failure = error
        if self._failure and not block:
            raise OSError(f"{self._failure!s:.200}" or "it ends in the middle of a block")
        return bytes(block)


def _lines(file: IO[bytes]) -> Iterator[bytes]:
    import fastavro

    for record in fastavro.reader(file):
        yield orjson.dumps(plain(record if isinstance(record, dict | list) else {"value": record})) + b"\n"
