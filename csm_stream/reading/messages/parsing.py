"""The slow way to parse a message, for all that the strict JSON parser refuses."""

from __future__ import annotations

import json
from typing import Any

from csm_stream.reading.messages import influx
from csm_stream.reading.readings import MAX_DEPTH, MAX_ROWS_IN_MESSAGE, MessageError, quoted

LOOSE_JSON = json.JSONDecoder(parse_int=lambda digits: int(digits) if len(digits) < 21 else float(digits), strict=False)
"""Takes NaN and Infinity, and gives no integer that is too large for a float."""
_PREFIX_BYTES = {b"\0": 5, b"\1": 17}
"""By its first byte, the length of what a registry's serializer puts first: that byte, and a number or a UUID."""


def framed_json(data: bytes) -> bytes | None:
    """The JSON behind a schema registry's prefix, which can be read without the schema."""
    payload = data[_PREFIX_BYTES.get(data[:1], len(data)) :]
    # JSON in UTF-16 or UTF-32 starts with a zero as well, but has more of them.
    return payload if payload.lstrip()[:1] in (b"{", b"[", b'"') and b"\0" not in payload else None


def _as_text(data: bytes) -> str:
    data = framed_json(data) or data
    try:
        text = data.decode(json.detect_encoding(data) if data[:1] else "utf-8").strip()
    except UnicodeDecodeError:
        hint = "; Avro and Protobuf need --schema-registry" if data[:1] in _PREFIX_BYTES else ""
        raise MessageError("malformed", f"the message is not text in UTF-8{hint}") from None
    if not text:
        raise MessageError("malformed", "the message is empty")
    return text


def _is_json(text: str) -> bool:
    return text[0] in '{["' or not (" " in text or "=" in text)


def is_influx(data: bytes) -> bool:
    return not _is_json(_as_text(data))


def parse_loosely(data: bytes) -> list[Any]:
    """Several documents in a row, or with NaN or a byte-order mark, or Influx lines."""
    text = _as_text(data)
    if not _is_json(text):
        lines = [line for line in map(str.strip, text.split("\n")) if line and not line.startswith("#")]
        return [influx.parse_line(line) for line in lines[: MAX_ROWS_IN_MESSAGE + 1]]
    documents: list[Any] = []
    position = 0
    try:
        while position < len(text) and len(documents) <= MAX_ROWS_IN_MESSAGE:
            document, position = LOOSE_JSON.raw_decode(text, position)
            if not isinstance(document, dict | list) and (documents or position < len(text)):
                raise ValueError("expected an object or an array")
            documents.append(document)
            while position < len(text) and text[position] in " \t\r\n,":
                position += 1
    except RecursionError:
        raise MessageError("too_deep", f"the message is nested more than {MAX_DEPTH} deep") from None
    except ValueError as error:
        cause = (
            f"{error.msg.removesuffix(' at')} at character {error.pos + 1}"
            if isinstance(error, json.JSONDecodeError)
            else error
        )
        raise MessageError("malformed", f"not JSON ({cause}): {quoted(text[:100])}") from None
    return documents
