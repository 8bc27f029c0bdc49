import json
import socket
import subprocess
import sys

import pytest

from csm_stream.cli.main import main
from deploy.broker import free_port
from tests.programs import needs
from tests.service.loopback import forwarding
from tests.service.pipeline import Pipeline, interleaved


def test_rows_through_kafka_get_the_records_that_score_gives(cluster):
    pipeline = Pipeline(cluster, partitions=3, model=())
    rows = interleaved(streams=4, count=900)
    pipeline.send(rows[:1700])
    worker = pipeline.start().wait_ready()
    pipeline.send(rows[1700:])
    pipeline.drain(worker)

    by_place = {(m.partition, m.offset): m for m in cluster.read(pipeline.input)}
    for (stream, index), record in pipeline.records()[0].items():
        source = by_place[record["partition"], record["offset"]]
        assert (source.key.decode(), json.loads(source.value)["time"]) == (stream, 1_700_000_000 + index)
    records = pipeline.check(once=True)
    assert records["pump-2", 387]["probability"]["c1"] > 0.9

    assert worker.get("/healthz") == worker.get("/readyz") == (200, "ok\n")
    assert worker.get("/other")[0] == 404
    assert worker.metric("csm_rows_total", stream="pump-2", status="warming_up") == 300
    assert worker.metric("csm_rows_total", stream="pump-2", status="scored") == 600
    assert worker.metric("csm_outlier_cells_total", stream="pump-2", channel="c1") >= 6
    assert worker.metric("csm_value", stream="pump-3", channel="c0") == rows[-1][1]["c0"]
    assert worker.metric("csm_processing_latency_seconds_count") == len(rows)
    assert worker.metric("csm_refit_duration_seconds_count") > 0
    worker.wait_for(lambda: [sample.value for sample in worker.samples("csm_consumer_lag_records")] == [0, 0, 0])
    text = worker.get("/metrics")[1]
    assert worker.stop() == 0
    assert "warning" not in worker.log
    subprocess.run([needs("promtool"), "check", "metrics"], input=text, text=True, check=True)


def test_sigterm_in_mid_flow_commits_and_the_next_worker_replays_nothing(cluster):
    pipeline = Pipeline(cluster, partitions=2)
    with pipeline.trickling(interleaved(streams=5, count=1200)):
        first = pipeline.start()
        first.wait_for(lambda: first.metric("csm_rows_total", status="scored") > 50)
        assert first.stop() == 0
    assert pipeline.work()("csm_replayed_messages_total") == 0
    pipeline.check(once=True)


def test_from_latest_skips_what_is_there_and_create_topics_makes_the_rest(cluster):
    source = cluster.topic("rows", 2, retention_ms=600_000)
    cluster.produce(source, [(b"a", b'{"x": 1}')])
    worker = cluster.worker("--input", source, "--output", f"{source}-out", "--create-topics", "--from", "latest")
    worker.wait_ready()
    cluster.produce(source, [(b"a", b'{"x": 2}')])
    [record] = cluster.read(f"{source}-out", 1)
    assert (json.loads(record.value)["offset"], json.loads(record.value)["index"]) == (1, 0)
    assert cluster.partitions(f"{source}-out") == 2
    assert worker.log.count("keeps rows for only 600 s") == 1


def failure(*arguments):
    command = [sys.executable, "-m", "csm_stream", "run", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.stdout == ""
    [line] = done.stderr.splitlines()
    return done.returncode, line


def test_an_unreachable_broker_gets_one_line_and_in_json_if_asked():
    address = f"127.0.0.1:{free_port()}"
    arguments = ["--brokers", address, "--input", "a", "--output", "b", "--connect-timeout", "1s"]
    status, line = failure(*arguments, "--log-format", "json")
    assert status == 1
    assert json.loads(line)["message"] == f"cannot connect to Kafka at {address}: connection refused"


def test_a_worker_that_waits_for_its_brokers_serves_its_probes_meanwhile(cluster):
    pipeline, port = Pipeline(cluster), free_port()
    worker = pipeline.start("--brokers", f"127.0.0.1:{port}", "--connect-timeout", "1s", "--wait-for-brokers")
    worker.wait_for(lambda: worker.log.count("connection refused; the worker waits") >= 2)
    assert (worker.get("/healthz"), worker.get("/readyz")) == ((200, "ok\n"), (503, "connecting to Kafka\n"))
    with forwarding(port, cluster.brokers):
        worker.wait_ready()


def test_a_missing_or_unfit_topic_gets_one_line(cluster):
    there, other = cluster.topic("there"), cluster.topic("other")
    for arguments, cause in [
        (["--input", "absent", "--output", there], "topic absent does not exist"),
        (["--input", there, "--output", "absent"], "topic absent does not exist"),
        (["--input", there, "--output", other, "--state-topic", cluster.topic("plain")], "cleanup.policy=delete"),
    ]:
        status, line = failure("--brokers", cluster.brokers, *arguments)
        assert (status, cause in line) == (1, True), line


def test_a_port_in_use_is_named(cluster):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        topics = ["--input", cluster.topic("a"), "--output", cluster.topic("b")]
        status, line = failure("--brokers", cluster.brokers, *topics, "--listen", address, "--log-level", "error")
    assert status == 1
    assert f"cannot listen on {address}" in line


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--output", "b"], "needs --input"),
        (["--input", "a", "--output", "a"], "read what it writes"),
        (["--input", "a", "--output", "b", "--state-topic", "b"], "topic of its own"),
        (["--input", "a b", "--output", "b"], "expected a topic name"),
        (["--input", "a", "--output", "b", "--listen", "9464"], "expected HOST:PORT"),
        (["--input", "a", "--output", "b", "--from", "now"], "from: expected one of earliest, latest"),
    ],
)
def test_wrong_usage_is_status_2(arguments, cause, capsys):
    assert main(["run", *arguments]) == 2
    assert cause in capsys.readouterr().err
