"""Kills, pauses, rebalances and outages on Apache Kafka, each compared with a file replay of the same rows."""

import random
import signal
import time

import pytest

from deploy.broker import Broker
from tests.programs import needs
from tests.service import interrupted
from tests.service.cluster import Cluster, wait_for
from tests.service.pipeline import IMPATIENT, PATIENT, SAME_MEMBER, Pipeline, interleaved

OFTEN = ("--checkpoint-rows", "10")
both_deliveries = pytest.mark.parametrize("once", [False, True], ids=["at_least_once", "exactly_once"])


def options(once, *more):
    # A short transaction timeout, because each dead worker's transaction must run out.
    return (*more, "--exactly-once", "--kafka-option", "transaction_timeout_ms=4000") if once else more


def assert_only_the_checkpoint_is_kept(pipeline, streams, partitions):
    blobs = {message.key.split(b"/")[1] for message in pipeline.live_state()}
    assert sorted(blob[:1] for blob in blobs) == [b"m"] * partitions + [b"s"] * streams


@both_deliveries
def test_sigkill_at_each_step_of_a_checkpoint(cluster, once):
    pipeline = Pipeline(cluster, options=options(once, *OFTEN, *SAME_MEMBER))
    steps = [step for step in interrupted.STEPS if step not in ("scored", "offsets_in_transaction")]
    rows = interleaved(streams=3, count=5000)
    for step in ("half_a_snapshot", "offsets_in_transaction", "committed") if once else steps:
        worker = pipeline.start(program=interrupted.at(step, signal.SIGKILL))
        pipeline.feed_until(rows, lambda worker=worker: worker.process.poll() is not None)
        assert f"interrupted at {step}" in worker.log
    pipeline.work()
    pipeline.check(once)
    assert_only_the_checkpoint_is_kept(pipeline, streams=3, partitions=1)


def test_sigkill_at_random_moments_with_streams_coming_and_going(cluster):
    pipeline = Pipeline(
        cluster, partitions=2, options=("--checkpoint-rows", "60", "--streams-in-memory", "6", *IMPATIENT)
    )
    moments = random.Random(5)
    with pipeline.trickling(interleaved(streams=8, count=500), each=2):
        for _ in range(3):
            worker = pipeline.start().wait_ready()
            time.sleep(moments.uniform(1, 2.5))
            worker.stop(signal.SIGKILL)
    pipeline.work(*PATIENT)
    pipeline.check()


@both_deliveries
def test_a_second_worker_joins_and_leaves(cluster, once):
    pipeline = Pipeline(cluster, partitions=4, options=options(once))
    rows = interleaved(streams=12, count=2000)
    first = pipeline.start()
    pipeline.feed_until(rows, lambda: first.metric("csm_rows_total", status="scored") > 0)
    second = pipeline.start()
    pipeline.feed_until(rows, lambda: second.metric("csm_rows_total", status="scored") > 100)
    shown = [{sample.labels["stream"] for sample in worker.samples("csm_rows_total")} for worker in (first, second)]
    assert shown[0]
    assert not shown[0] & shown[1]
    assert first.metric("csm_replayed_messages_total") == 0
    assert second.stop() == 0
    pipeline.feed_until(rows, lambda: first.metric("csm_streams") == 12)
    pipeline.drain(first)
    assert first.metric("csm_reconnects_total") == 0
    pipeline.check(once=True)


@pytest.mark.parametrize(
    ("once", "step"),
    [(False, "half_a_snapshot"), (True, "scored"), (True, "offsets_in_transaction")],
)
def test_a_worker_paused_past_its_session_is_fenced(cluster, once, step):
    pipeline = Pipeline(cluster, options=options(once, *OFTEN))
    rows = interleaved(streams=3, count=5000)
    zombie = pipeline.start(*IMPATIENT, program=interrupted.at(step, signal.SIGSTOP))
    pipeline.feed_until(rows, lambda: "interrupted at" in zombie.log)
    heir = pipeline.start()
    pipeline.feed_until(rows, lambda: heir.metric("csm_checkpoints_total") >= 3)
    zombie.process.send_signal(signal.SIGCONT)
    pipeline.feed_until(rows, lambda: "starting over" in zombie.log)

    # The former zombie now has only the state topic to go on, with its own stale writes in it.
    assert heir.stop() == 0
    pipeline.feed_until(rows, lambda: zombie.metric("csm_streams") == 3)
    pipeline.drain(zombie)
    assert zombie.metric("csm_state_losses_total") == 0
    assert zombie.stop() == 0
    pipeline.check(once)
    assert_only_the_checkpoint_is_kept(pipeline, streams=3, partitions=1)


@pytest.mark.server
def test_workers_wait_out_a_broker_restart(tmp_path):
    needs("java", "mvn")
    with Broker(tmp_path / "kafka") as broker, Cluster(broker.address, tmp_path) as cluster:
        pipelines = {once: Pipeline(cluster, 2, options(once, *SAME_MEMBER)) for once in (False, True)}
        workers = {once: pipeline.start() for once, pipeline in pipelines.items()}
        leaving = Pipeline(cluster).start()
        for worker in (*workers.values(), leaving):
            worker.wait_ready()
        rows = interleaved(streams=4, count=1000)
        with pipelines[False].trickling(rows), pipelines[True].trickling(rows):
            wait_for(lambda: all(worker.metric("csm_rows_total", status="scored") for worker in workers.values()))
            broker.stop()
            for worker in (*workers.values(), leaving):
                worker.wait_for(lambda worker=worker: worker.get("/readyz")[0] == 503)
                assert worker.get("/healthz")[0] == 200
            assert leaving.stop() == 0
            broker.start()
            for worker in workers.values():
                worker.wait_ready()
        cluster.reconnect()
        for once, pipeline in pipelines.items():
            pipeline.drain(workers[once])
            pipeline.check(once)
