import json
import logging

from csm_stream.service.logs import BURST, Formatter, RateLimit


def record(template, *arguments, at=0.0, level=logging.WARNING, **extra):
    fields = {"msg": template, "args": arguments, "levelno": level, "levelname": logging.getLevelName(level)}
    return logging.makeLogRecord(fields | {"created": at, **extra})


def test_repeats_are_limited_by_kind_and_counted():
    limit = RateLimit()
    assert sum(limit.filter(record("bad %d", n, at=n / 10, kind="a")) for n in range(100)) == BURST
    assert limit.filter(record("bad %d", 0, at=20, kind="b"))
    assert all(limit.filter(record("news", level=logging.INFO)) for _ in range(100))
    later = record("bad %d", 7, at=61, kind="a")
    assert limit.filter(later)
    assert Formatter(False).format(later) == "1970-01-01T00:01:01.000Z warning bad 7 (95 more like this were left out)"
    assert json.loads(Formatter(True).format(later)) == {
        "time": "1970-01-01T00:01:01.000Z",
        "level": "warning",
        "message": "bad 7",
        "suppressed": 95,
    }


def test_a_users_text_cannot_forge_a_line_or_steer_a_terminal():
    forged = record("stream %s", "a\n2026 error \x1b[2J\x9b")
    assert all(Formatter(as_json).format(forged).isprintable() for as_json in (False, True))
