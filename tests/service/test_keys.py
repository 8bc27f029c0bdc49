"""Which stream a message belongs to, for the keys and envelopes of other people's producers."""

import json

import pytest

from csm_stream.monitor.options import Options
from csm_stream.reading.messages.decoder import Decoder
from csm_stream.reading.options import InputOptions
from csm_stream.service.sources.kafka import intake
from tests.service.toy_kafka import Service

ROW = b'{"x": 1}'
SOURCE = {"connector": "postgresql", "db": "plant", "schema": "public", "table": "readings", "lsn": 5}


def connect(payload):
    return json.dumps({"schema": {"type": "struct", "name": "a.long.name" * 40}, "payload": payload}).encode()


def change(op, after, wrap=connect):
    return wrap({"before": None, "after": after, "source": SOURCE, "op": op, "ts_ms": 1_700_000_000_000})


def bare(payload):
    return json.dumps(payload).encode()


def framed(payload):
    return b"\0\0\0\0\x7b" + bare(payload)


def streams_of(monkeypatch, messages, **options):
    service = Service(monkeypatch, **options)
    service.send(messages)
    service.work()
    assert service.written("dead") == []
    return [(key.decode(), json.loads(value)["index"]) for key, value in service.written("out")]


@pytest.mark.parametrize(
    ("key", "name"),
    [
        (connect("pump-1"), "pump-1"),
        (connect(7), "7"),
        (connect({"site": "north", "unit": {"id": 7}, "spare": None}), "north/7"),
        (connect(None), "default"),
        (framed("pump-1"), "pump-1"),
        (framed({"unit": "pump-1"}), "pump-1"),
        (b"\1" + bytes(range(16)) + b'"pump-1"', "pump-1"),
        (b'{"unit": 1}', '{"unit": 1}'),
        (b"{not json", "{not json"),
        (b"\0\0\0\0\x00123", "0x0000000000313233"),
    ],
)
def test_a_key_is_taken_out_of_its_envelope(monkeypatch, key, name):
    assert streams_of(monkeypatch, [(key, ROW), (key, framed({"x": 2}))]) == [(name, 0), (name, 1)]


@pytest.mark.parametrize("wrap", [connect, bare, framed])
def test_debezium_inserts_are_the_tables_stream_and_updates_the_rows(monkeypatch, wrap):
    events = [(1, "r"), (2, "c"), (2, "u"), (3, "c"), (2, "u")]
    messages = [(wrap({"id": number}), change(op, {"id": number, "x": 1.5}, wrap)) for number, op in events]
    messages += [(wrap({"id": 2}), change("d", None, wrap)), (wrap({"id": 2}), None), messages[2]]
    messages.append((b"pump-1", change("c", {"x": 1.5}, wrap)))
    table = "plant.public.readings"
    found = streams_of(monkeypatch, messages, tombstones="forget")
    assert sorted(found) == [("2", 0), ("2", 0), ("2", 1), (table, 0), (table, 1), (table, 2), ("pump-1", 0)]


def test_a_change_event_gives_only_its_row(monkeypatch):
    service = Service(monkeypatch)
    truncation = bare({"source": SOURCE, "op": "t", "ts_ms": 1})
    service.send([(b"a", value) for value in (truncation, change("c", '{"x": 1.5}'), change("c", "AAEC"))])
    service.work()
    assert service.indexes(b"a") == [0]
    assert [letter[2] for letter in service.written("dead")] == [("csm.reason", b"malformed")]
    for value in (truncation, change("c", '{"x": 1.5}')):
        assert {reading.names for reading in Decoder(InputOptions(), Options()).decode(value)} <= {("x",)}


def test_names_that_many_tags_make_too_long_are_cut_and_stay_apart(monkeypatch):
    tags = ",".join(f"app_kubernetes_io_label_{number}=a-rather-long-value" for number in range(8))
    lines = [f"kubernetes_pod,{tags},zone={zone} cpu=0.5".encode() for zone in "aba"]
    first, again, other = streams_of(monkeypatch, [(None, line) for line in lines])
    assert (first[0], again[1], other[1]) == (again[0], 1, 0)
    assert first[0] != other[0]
    assert (len(first[0]), first[0].startswith("kubernetes_pod,app_kubernetes_io_label_0=")) == (256, True)


def test_a_stream_that_was_named_by_a_whole_envelope_goes_on_under_that_name(monkeypatch):
    old, new = (bare({"schema": {"type": "string"}, "payload": name}) for name in "ab")
    service = Service(monkeypatch)
    with monkeypatch.context() as earlier:
        earlier.setattr(intake, "stream_name", lambda key, *_: key.decode())
        service.send([(old, ROW)])
        service.work()
    service.send([(old, ROW), (new, ROW)])
    service.work()
    assert (service.indexes(old), service.indexes(b"b")) == ([0, 1], [0])
