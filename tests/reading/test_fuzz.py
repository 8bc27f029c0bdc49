"""Seeded fuzzing: whatever the input, there is a result or a refusal that names its cause, and never a crash.

CSM_FUZZ_ROUNDS=100 runs a hundred times as many cases.
"""

import contextlib
import json
import math
import os
import random

import orjson
import pytest

from csm_stream.monitor.options import Options
from csm_stream.reading.files.opening import InputError
from csm_stream.reading.messages.decoder import Decoder
from csm_stream.reading.numbers import Numbers, parse_number
from csm_stream.reading.options import InputOptions
from csm_stream.reading.readings import REASONS, MessageError
from csm_stream.reading.times import Times, iso
from csm_stream.settings import SettingError
from tests.reading.samples import read
from tests.reading.test_files import FORMS
from tests.reading.test_tables import LAYOUTS

ROUNDS = int(os.environ.get("CSM_FUZZ_ROUNDS", "1"))
PIECES = [*',;\t "\\\n\r#=:.-+/eTZ0199[]{}%²٣', "", "NA", "inf", "nan", "1e999", "PM", "Mar", "\0", "time", "9" * 25]
KEYS = ["time", "date", "a", "b", "", "a.b", "fields", "name", "tags", "op", "after", "schema", "payload", "metrics"]
OPTIONS = [{}, {}, {"values": "a"}, {"stream_column": "b"}, {"long": "a,b", "interval": 1}, {"time_column": "a,b"}]


def mutated(rng, text):
    for _ in range(rng.randint(1, 5)):
        start = rng.randrange(len(text) + 1)
        piece = rng.choice(PIECES) if rng.random() < 0.8 else text[rng.randrange(len(text) + 1) :][:20]
        text = text[:start] + piece + text[start + rng.choice([0, 0, 1, 2, 9]) :]
    return text


def document(rng, depth=0):
    kind = rng.random() * (1 + depth / 2)
    if kind < 0.7:
        return {rng.choice(KEYS): document(rng, depth + 1) for _ in range(rng.randint(0, 4))}
    if kind < 1:
        return [document(rng, depth + 1) for _ in range(rng.randint(0, 3))]
    return rng.choice([1, 2.5, 1e300, 2**70, math.nan, None, True, "7", "x", "", "10:00", "2024-01-01", "\ud800"])


def outcome(decoder, data):
    try:
        readings = decoder.decode(data)
    except MessageError as error:
        return error.reason
    for reading in readings:
        assert len(set(reading.names)) == len(reading.names) == len([float(value) for value in reading.values])
        orjson.dumps([reading.names, reading.stream, reading.time and iso(reading.time)])
    assert (decoder.explain(data) is not None) >= bool(readings)
    return repr(readings)


@pytest.mark.parametrize("options", OPTIONS[1:], ids=str)
def test_messages_decode_alike_whatever_came_before(options):
    rng, used, read_well = random.Random(0), Decoder(InputOptions(**options), Options()), 0
    for _ in range(2000 * ROUNDS):
        text = rng.choice([json.dumps(document(rng)), r'm\ 1,b=x a=1.5,c="s\"",b=2i 17', '{"a":{"b":1},"b":2}'])
        text = rng.choice([text, text, '{"a":"2024-01-01","b":"10:00","c":1}'])
        data = (mutated(rng, text) if rng.random() < 0.5 else text).encode()
        result = outcome(used, data)
        assert result == outcome(Decoder(InputOptions(**options), Options()), data), data
        assert result in REASONS or result.startswith("[")
        read_well += result.startswith("[Reading")
    assert read_well > 50


def test_times():
    rng = random.Random(0)
    seeds = [
        "2024-03-21T14:05:09.5+01:00",
        "3/21/24 2:05 PM EST",
        "21 Mar 2024 14:05 +0100",
        "1711029909.5",
        "30:00:01",
    ]
    for _ in range(10_000 * ROUNDS):
        times = Times(rng.choice([None, None, "day-first", "ms", "excel", "%Y"]), rng.choice(["UTC", "Asia/Tokyo"]))
        with contextlib.suppress(MessageError):
            assert iso(times.read(mutated(rng, rng.choice(seeds)), [0, 1])).endswith("Z")


def test_numbers():
    rng = random.Random(0)
    for _ in range(5000 * ROUNDS):
        value = round(rng.gauss(0, 10 ** rng.randint(0, 9)), rng.randint(0, 4))
        point = f"{value:,}".replace(",", rng.choice([",", " ", "'", "\u202f", ""]))
        assert parse_number(point, "point") == value
        assert parse_number(point.translate(str.maketrans(",.", ".,")), "comma") == value
        assert isinstance(Numbers((), rng.choice(["point", "comma"]), True).read(mutated(rng, point)), float | None)


@pytest.mark.server
def test_files(tmp_path):
    rng, read_well = random.Random(0), 0
    seeds = [*LAYOUTS.values(), *(content for form in FORMS.values() if isinstance(content := form(), str))]
    for _ in range(1000 * ROUNDS):
        text = mutated(rng, rng.choice(seeds)[: rng.choice([20, 80, 200, 1200])])
        options = rng.choice(OPTIONS + [{}] * 6 + [{"header_line": rng.randint(0, 3)}])
        with contextlib.suppress(InputError, SettingError):
            found = read(
                tmp_path, text.encode(rng.choice(["utf-8", "utf-8", "cp1252", "utf-16"]), "replace"), **options
            )
            assert found.values.shape == (len(found.times), len(set(found.names)))
            read_well += 1
    assert read_well > 200
