"""The real loop on a toy Kafka: many more orders of crashes, pauses and compactions than a broker has time for."""

import base64
import json
import random
from contextlib import suppress
from dataclasses import replace

import pytest

from csm_stream.monitor.snapshot import SnapshotError
from csm_stream.service.sources.kafka.consumer import Commit
from csm_stream.service.sources.kafka.failures import KafkaFailure
from csm_stream.service.state import manifest
from csm_stream.streams.stream import Stream
from tests.service import make_fixture
from tests.service.pipeline import as_messages, interleaved
from tests.service.toy_kafka import Service


@pytest.mark.parametrize("once", [False, True], ids=["at_least_once", "exactly_once"])
@pytest.mark.parametrize("seed", range(10))
@pytest.mark.server
def test_no_order_of_failures_changes_a_record_or_loses_state(monkeypatch, seed, once):
    chance = random.Random(seed)
    messages = as_messages(interleaved(streams=4, count=70, channels=2, spike_every=31))
    for odd in [(b"pump-1", None), (b"pump-2", b"{"), (b"pump-3", None), (b"rare", b'{"x": 1}')]:
        messages.insert(chance.randrange(len(messages)), odd)
    calm = Service(monkeypatch, tombstones="forget")
    calm.send(messages)
    calm.work()

    sizes = {"checkpoint_rows": chance.choice([2, 10]), "streams_in_memory": chance.choice([3, 9])}
    rough = Service(monkeypatch, seed, tombstones="forget", exactly_once=once, **sizes)
    kafka, depth = rough.kafka, 0

    def trouble():
        nonlocal depth
        draw = chance.random()
        if draw < 0.005:
            raise KafkaFailure("crash")
        if draw < 0.015 and depth < 2:
            # The worker is paused here, while another takes over and works for a while.
            depth += 1
            with suppress(KafkaFailure):
                rough.work(turns=chance.randint(1, 8))
            depth -= 1
        if draw < 0.03:
            kafka.compact()

    kafka.before_request = trouble
    for start in range(0, len(messages), 25):
        rough.send(messages[start : start + 25])
        with suppress(KafkaFailure):
            rough.work(turns=chance.randint(2, 12))
        if not once and chance.random() < 0.15:
            kafka.commit = None
    kafka.before_request = lambda: None
    rough.work()

    for topic in ("out", "dead"):
        written = rough.written(topic)
        assert sorted(written if once else set(written)) == sorted(calm.written(topic))
    assert rough.losses("damaged") == 0
    kafka.compact()
    assert sorted(blob[:1] for blob in {m.key.split(b"/")[1] for m in kafka.logs["state"]}) == [b"m"] + [b"s"] * 5


def test_a_stream_that_fails_starts_afresh_and_the_others_go_on(monkeypatch):
    feed = Stream.feed

    def fragile(self, readings):
        if any(666 in reading.values for reading in readings):
            raise ZeroDivisionError
        return feed(self, readings)

    monkeypatch.setattr(Stream, "feed", fragile)
    service, messages = Service(monkeypatch), as_messages(interleaved(streams=2, count=60))
    for part in (messages[:80], [(b"pump-0", b'{"c0": 666}')], messages[80:]):
        service.send(part)
        service.work()
    assert service.indexes(b"pump-0") == [*range(40), *range(20)]
    assert service.indexes(b"pump-1") == list(range(60))
    [(key, _, reason, *_)] = service.written("dead")
    assert (key, reason, service.losses("stream_failed")) == (b"pump-0", ("csm.reason", b"stream_failed"), 1)


def test_a_damaged_snapshot_costs_only_its_own_stream(monkeypatch):
    service, messages = Service(monkeypatch), as_messages(interleaved(streams=2, count=40))
    service.send(messages[:60])
    service.work()
    service.kafka.compact()
    chunk = next(message for message in service.kafka.logs["state"] if b"/s" in message.key)
    chunk.value = chunk.value[:-20] + bytes(20)
    service.send(messages[60:])
    service.work()
    assert sorted(service.indexes(name)[-1] for name in (b"pump-0", b"pump-1")) == [9, 39]
    assert service.losses("damaged") == 1


def test_streams_go_on_in_an_input_topic_that_was_made_anew(monkeypatch):
    service, messages = Service(monkeypatch), as_messages(interleaved(streams=1, count=90))
    service.send(messages[:30])
    service.work()
    service.kafka.logs["in"], service.kafka.ends["in"], service.kafka.commit = [], 0, None
    service.kafka.input_id = "second"
    service.send(messages[30:])
    service.work()
    assert service.indexes(b"pump-0") == list(range(90))
    assert service.losses("retention") == 1


@pytest.mark.parametrize(("rule", "indexes"), [("ignore", [0, 1, 2]), ("forget", [0, 1, 0])])
def test_tombstones(monkeypatch, rule, indexes):
    service, row = Service(monkeypatch, tombstones=rule), (b"a", b'{"x": 1}')
    service.send([row, row, (b"a", None), (b"never seen", None), row])
    service.work()
    assert (service.indexes(b"a"), service.written("dead")) == (indexes, [])


def test_rows_before_a_streams_first_number_are_answered(monkeypatch):
    service = Service(monkeypatch)
    service.send([(b"a", b'{"x": null}')] * 2)
    service.work()
    service.send([(b"a", b'{"x": 1}')])
    service.work()
    assert service.indexes(b"a") == [0, 1, 2]


def test_keys_name_streams_and_odd_times_are_scored_in_arrival_order(monkeypatch):
    service = Service(monkeypatch)
    service.send([(key, b'{"x": 1}') for key in (None, b"", "Kühler".encode(), b"\x00\x00\x00\x07", b"\xff")])
    service.send([(b"t", b'{"time": %d, "x": 1}' % (1_700_000_000 + second)) for second in (5, 5, 3, 6)])
    service.work()
    names = [key.decode() for key, _ in service.written("out")]
    assert names == ["default", "default", "Kühler", "0x00000007", "0xff", "t", "t", "t", "t"]
    for event in ("repeated_time", "out_of_order"):
        assert service.metrics.registry.get_sample_value("csm_input_events_total", {"event": event}) == 1


@pytest.mark.parametrize("with_offsets", [True, False])
@pytest.mark.parametrize("path", sorted(make_fixture.FOLDER.iterdir()), ids=lambda path: path.stem)
def test_state_of_every_format_still_opens(monkeypatch, with_offsets, path):
    stored = json.loads(path.read_text())
    service = Service(monkeypatch)
    for offset, key, value in stored["state"]:
        service.kafka.append("state", key.encode(), base64.b64decode(value)).offset = offset
    service.kafka.ends["state"] = stored["end"]
    service.kafka.commit = Commit(*stored["commit"]) if with_offsets else None
    service.send(as_messages(make_fixture.ROWS))
    service.work()
    assert service.indexes(b"pump-0") == service.indexes(b"pump-1") == list(range(30, 45))
    assert {json.loads(value)["status"] for _, value in service.written("out")} == {"scored"}


def test_state_of_a_newer_release_is_left_alone_unless_it_may_go(monkeypatch):
    service = Service(monkeypatch)
    service.send([(b"a", b'{"x": 1}')])
    with monkeypatch.context() as later:
        later.setattr(manifest, "VERSION", manifest.VERSION + 1)
        service.work()
    before = service.written("state")
    with pytest.raises(SnapshotError, match="newer release"):
        service.work()
    assert service.written("state") == before
    service.options = replace(service.options, unusable_state="discard")
    service.send([(b"a", b'{"x": 1}')])
    service.work()
    assert (service.indexes(b"a"), service.losses("discarded")) == ([0, 0], 1)
