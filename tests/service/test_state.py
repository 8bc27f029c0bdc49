"""What becomes of stored state when the world around it changes."""

import json
import signal

import pytest
from kafka import OffsetAndMetadata, TopicPartition

from csm_stream import SnapshotError
from tests.service.cluster import wait_for
from tests.service.pipeline import MODEL, SAME_MEMBER, Pipeline, interleaved, readings


def stored(cluster, rows, **keywords):
    """A pipeline whose worker has taken the rows and stopped."""
    pipeline = Pipeline(cluster, **keywords)
    pipeline.send(rows)
    pipeline.work()
    return pipeline


def newest(pipeline, stream):
    records = [json.loads(m.value) for m in pipeline.cluster.read(pipeline.output) if m.key == stream.encode()]
    return records[-1]["index"], records[-1]["status"]


def test_split_snapshots_survive_compaction(cluster):
    eager = {"segment_ms": 100, "min_cleanable_dirty_ratio": 0.001, "delete_retention_ms": 0}
    state = cluster.topic("state", cleanup_policy="compact", max_message_bytes=10_000, **eager)
    pipeline = Pipeline(cluster, options=("--state-topic", state, "--checkpoint-rows", "10", *SAME_MEMBER))
    pipeline.state = state
    rows = interleaved(streams=2, count=5000, channels=12)
    worker = pipeline.start()

    def compacted():
        offsets = [message.offset for message in cluster.read(state)]
        return len(pipeline.sent) > 300 and offsets and len(offsets) < offsets[-1] / 2

    pipeline.feed_until(rows, compacted, each=40)
    worker.stop(signal.SIGKILL)
    assert any(b"/s" in message.key and not message.key.endswith(b"/1") for message in pipeline.live_state())
    pipeline.send(rows[len(pipeline.sent) :][:300])
    assert pipeline.work()("csm_replayed_messages_total") < len(pipeline.sent) / 2
    pipeline.check()


def test_streams_past_the_cap_and_idle_ones_wait_in_the_state_topic(cluster):
    pipeline = Pipeline(cluster, partitions=2, options=("--streams-in-memory", "5", "--idle-after", "2s"))
    rows = interleaved(streams=40, count=110)
    pipeline.send(rows[:2400])
    worker = pipeline.drain(pipeline.start())
    assert worker.metric("csm_streams") <= 5
    assert worker.metric("csm_known_streams") == 40
    worker.wait_for(lambda: not worker.samples("csm_rows_total"), "idle streams and their series to go")
    pipeline.send(rows[2400:])
    pipeline.drain(worker)
    assert worker.metric("csm_evictions_total") >= 75
    pipeline.check(once=True)


def test_changed_options_stop_the_worker_unless_state_can_follow_or_may_go(cluster):
    rows = interleaved(streams=1, count=200)
    pipeline = stored(cluster, rows[:60])

    refused = pipeline.start("--interval", "1s")
    assert refused.wait() == 2
    assert "was made with another --interval" in refused.log

    pipeline.send(rows[60:100])
    pipeline.work("--mute", "c1")
    assert newest(pipeline, "pump-0") == (99, "scored")
    assert all("c1" not in json.loads(message.value)["channels"] for message in cluster.read(pipeline.alerts))

    pipeline.send(rows[100:110])
    metric = pipeline.work("--interval", "1s", "--unusable-state", "discard")
    assert newest(pipeline, "pump-0") == (8, "warming_up")
    assert metric("csm_state_losses_total", cause="discarded") == 1


def test_state_outlives_the_groups_offsets(cluster, caplog):
    rows = interleaved(streams=3, count=200)
    pipeline = stored(cluster, rows[:200])

    cluster.admin.delete_groups([pipeline.group])
    assert not pipeline.commits()
    pipeline.send(rows[200:400])
    pipeline.work("--from", "latest")

    cluster.admin.alter_group_offsets(pipeline.group, {TopicPartition(pipeline.input, 0): OffsetAndMetadata(0)})
    pipeline.send(rows[400:])
    pipeline.work()
    assert "was set back to 0" in caplog.text
    pipeline.check(once=True)


def test_retention_that_passes_the_checkpoint_is_reported_and_the_model_kept(cluster, caplog):
    rows = interleaved(streams=1, count=200)
    pipeline = stored(cluster, rows[:100])
    pipeline.send(rows[100:])
    cluster.admin.delete_records({TopicPartition(pipeline.input, 0): 190})
    assert pipeline.work()("csm_state_losses_total", cause="retention") == 1
    assert "offsets 100 to 189 are gone, 90 of them never scored" in caplog.text
    assert newest(pipeline, "pump-0") == (109, "scored")


def test_a_deleted_state_topic_stops_the_worker(cluster):
    pipeline = stored(cluster, interleaved(streams=1, count=50))
    cluster.admin.delete_topics([pipeline.state])
    wait_for(lambda: pipeline.state not in cluster.admin.list_topics())
    with pytest.raises(SnapshotError, match="the state of partition 0 cannot be read"):
        pipeline.work()


def test_rows_under_construction_survive_a_restart_and_new_partitions_get_state(cluster):
    model = (*MODEL, "--long", "tag,value", "--interval", "1s")
    cells = [
        ("line", {"time": row["time"], "tag": name, "value": row[name]})
        for row in readings("line", 100)
        for name in ("c0", "c1", "c2")
    ]
    pipeline = stored(cluster, cells[:200], model=model)
    pipeline.send(cells[200:])
    cluster.admin.create_partitions({pipeline.input: 2})
    wait_for(lambda: cluster.partitions(pipeline.input) == 2)
    # A later reading closes the last row, as the end of a file does.
    cluster.produce(pipeline.input, [(b"line", b'{"time": 1800000000, "tag": "c0", "value": 0}', [], 0)])
    pipeline.work()
    assert cluster.partitions(pipeline.state) == 2
    assert len(pipeline.check(once=True)) == 100
