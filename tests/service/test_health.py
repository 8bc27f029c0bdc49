"""Probes, and the worker's place in its group while it is busy."""

import signal

from tests.service.pipeline import SAME_MEMBER, Pipeline, interleaved

HANGS_ON_ITS_FIRST_ROW = """
import sys, threading
from csm_stream.cli.main import main
from csm_stream.streams.stream import Stream
Stream.feed = lambda *_: threading.Event().wait()
sys.exit(main(sys.argv[1:]))
"""
SLOW_AT_FIRST = """
import sys, time
from csm_stream.cli.main import main
from csm_stream.streams.stream import Stream
feed = Stream.feed
Stream.feed = lambda self, rows: time.sleep(0 if self.monitor else 0.1) or feed(self, rows)
sys.exit(main(sys.argv[1:]))
"""


def test_healthz_fails_when_the_loop_hangs(cluster):
    pipeline = Pipeline(cluster)
    worker = pipeline.start("--stall-timeout", "2s", program=("-c", HANGS_ON_ITS_FIRST_ROW)).wait_ready()
    worker.wait_for(lambda: worker.get("/healthz")[0] == 200)
    pipeline.send(interleaved(streams=1, count=1))
    worker.wait_for(lambda: worker.get("/healthz")[0] == 503 and worker.metric("csm_consumer_lag_records") == 1)
    assert "no progress" in worker.get("/readyz")[1]
    assert worker.metric("csm_ready") == 0


def test_a_replay_with_a_step_longer_than_the_poll_interval_keeps_the_worker_in_its_group(cluster):
    pipeline = Pipeline(cluster, options=("--kafka-option", "max_poll_interval_ms=3000", *SAME_MEMBER))
    rows = interleaved(streams=50, count=25)
    pipeline.send(rows[:1000])
    pipeline.drain(pipeline.start()).stop(signal.SIGKILL)
    pipeline.send(rows[1000:])
    slow = pipeline.start(program=("-c", SLOW_AT_FIRST))
    slow.wait_for(lambda: slow.get("/readyz") == (503, "recovering state\n"))
    pipeline.drain(slow)
    assert (slow.metric("csm_replayed_messages_total"), slow.metric("csm_reconnects_total")) == (1000, 0)
    assert slow.metric("csm_rows_total") == 250
    pipeline.check(once=True)
