"""InfluxDB's line protocol: `measurement,tag=a field=1.5,count=3i 1700000000000000000`."""

from __future__ import annotations

import re
from typing import Any

from csm_stream.reading.messages.names import shortened
from csm_stream.reading.readings import MessageError, quoted

# The quantifiers are possessive, so that a line takes time in proportion to its length whatever it holds.
_NAME = r"(?:[^\\ ,=]++|\\.)++"
_TAG_VALUE = r"(?:[^\\ ,]++|\\.)++"
_VALUE = r'"(?:[^\\"]++|\\.)*+"|[^ ,"]++'
_LINE = re.compile(
    r"(?![^ ,=]++=[-+.0-9]++[ ,])"  # A serial logger's `T=21.5 H=40` would make a stream of each temperature.
    rf"({_TAG_VALUE})((?:,{_NAME}={_TAG_VALUE})*+) ++"
    rf"({_NAME}=(?:{_VALUE})(?:,{_NAME}=(?:{_VALUE}))*+)(?: ++(-?[0-9]{{1,19}}))?"
)
_TAGS = re.compile(rf",({_NAME})=({_TAG_VALUE})")
_FIELDS = re.compile(rf"({_NAME})=({_VALUE})")
_NUMBER = re.compile(r"[-+]?(?:[0-9]++[iu]|(?:[0-9]++(?:\.[0-9]*+)?|\.[0-9]++)(?:[eE][-+]?[0-9]++)?)")
_TRUTH = {"t": True, "true": True, "f": False, "false": False}


def is_line(line: str) -> bool:
    try:
        parse_line(line)
    except MessageError:
        return False
    return True


def parse_line(line: str) -> dict[str, Any]:
    """A line in the shape of Telegraf's JSON: name, tags, fields and timestamp."""
    found = _LINE.fullmatch(line.strip())
    if not found:
        raise MessageError("malformed", f"neither JSON nor Influx line protocol: {quoted(line[:100])}")
    return {
        "name": _unescaped(found[1]),
        "tags": {_unescaped(key): _unescaped(value) for key, value in _TAGS.findall(found[2])},
        "fields": {_unescaped(key): _value(value) for key, value in _FIELDS.findall(found[3])},
        "timestamp": int(found[4]) if found[4] else None,
    }


def series_name(measurement: str, tags: dict[str, Any]) -> str:
    """The measurement and its tags in sorted order, escaped as on a line so that no two series share a name."""
    pairs = (f"{_escaped(key)}={_escaped(str(tags[key]))}" for key in sorted(tags))
    return shortened(",".join([_escaped(measurement), *pairs]))


def _escaped(name: str) -> str:
    return name.replace(",", "\\,").replace("=", "\\=")


def _unescaped(name: str) -> str:
    return re.sub(r"\\([ ,=\\])", r"\1", name) if "\\" in name else name


def _value(value: str) -> float | bool | str:
    if _NUMBER.fullmatch(value):
        return float(value.rstrip("iu"))
    if value.startswith('"'):
        return re.sub(r'\\(["\\])', r"\1", value[1:-1])
    if value.lower() in _TRUTH:
        return _TRUTH[value.lower()]
    if value.lower().lstrip("+-") in ("nan", "inf"):
        return float(value[-4:])
    raise MessageError("malformed", f"{quoted(value)} is no value in Influx line protocol")
