"""A cluster of three brokers, of which one is killed and one frozen."""

import signal
import socket
import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

from csm_stream.service.options import KafkaOptions, ServiceOptions
from csm_stream.service.sources.kafka.connection import Connection
from csm_stream.service.sources.kafka.failures import Outage
from csm_stream.service.sources.kafka.producer import Producer
from csm_stream.service.sources.kafka.topic_setup import prepare_topics
from csm_stream.service.sources.kafka.topics import Topics
from deploy.broker import three_brokers
from tests.programs import needs
from tests.service.cluster import Cluster, wait_for
from tests.service.pipeline import Pipeline, interleaved

pytestmark = pytest.mark.server
PROMISED_SECONDS = 60
USUAL_SESSION = ("--kafka-option", "session_timeout_ms=10000")


@pytest.fixture
def silent():
    """An address that takes connections and never answers, as a hung broker does."""
    with socket.create_server(("127.0.0.1", 0), backlog=200) as server:
        yield f"127.0.0.1:{server.getsockname()[1]}"


def test_a_silent_address_among_the_brokers_holds_up_no_client(cluster, silent):
    topic = cluster.topic("any")
    # Shorter than one try at the silent address, so waiting for it even once would fail.
    connection = Connection(KafkaOptions(f"{silent},{cluster.brokers}", connect_timeout=4.9))
    for _ in range(12):
        with Topics(connection) as topics:
            assert topics.describe(topic).partitions == 1


def test_silence_is_not_blamed_on_the_login(silent):
    with pytest.raises(Outage, match=f"^cannot connect to Kafka at {silent}: no answer in 0.5 s$"):
        Topics(Connection(KafkaOptions(silent, connect_timeout=0.5)))


def coordinator_of(pipeline):
    admin = pipeline.cluster.admin
    return admin._manager.run(admin._find_coordinator_id, pipeline.group)


def start_transactions(brokers, topics):
    Producer(Connection(KafkaOptions(brokers)), topics, uuid.uuid4().hex).close()


def in_sync(cluster):
    """The sets of brokers that hold a whole copy, over all partitions."""
    return {frozenset(p["isr_nodes"]) for topic in cluster.admin.describe_topics() for p in topic["partitions"]}


def test_workers_go_on_within_a_minute_of_a_frozen_broker_and_of_a_killed_one(tmp_path):
    needs("java", "mvn")
    with three_brokers(tmp_path) as nodes, Cluster(",".join(node.address for node in nodes), tmp_path) as cluster:
        pipelines = {False: Pipeline(cluster, 3, USUAL_SESSION), True: Pipeline(cluster, 3, USUAL_SESSION)}
        everyone = ("--brokers", cluster.brokers)
        workers = {once: p.start(*everyone, *["--exactly-once"] * once) for once, p in pipelines.items()}
        pool = ThreadPoolExecutor(6)
        rows = interleaved(streams=9, count=1000)

        def send_and_see_committed(seconds):
            deadline = time.monotonic() + seconds
            for pipeline in pipelines.values():
                pipeline.send(rows[len(pipeline.sent) :][:450])
            for once, pipeline in pipelines.items():
                ends = pipeline.ends()
                assert all(ends.values())
                while pipeline.commits() != ends:
                    assert time.monotonic() < deadline, workers[once].log
                    time.sleep(0.2)

        def lose(number, how):
            """Take a broker away from workers in mid-flow. The test's own clients keep clear of it."""
            others = {1, 2, 3} - {number}
            for pipeline in pipelines.values():
                pipeline.send(rows[len(pipeline.sent) :][:900])
            nodes[number - 1].process.send_signal(how)
            lost_at = time.monotonic()
            # Of those that start now, a third are told at first that the lost broker is their coordinator.
            newcomers = [pool.submit(start_transactions, everyone[1], made) for _ in range(6)]

            def is_dropped():
                with Topics(Connection(KafkaOptions(nodes[min(others) - 1].address))) as topics:
                    return {broker.node_id for broker in topics._admin._manager.cluster.brokers()} == others

            wait_for(lambda: time.sleep(0.5) or is_dropped())
            cluster.brokers = ",".join(nodes[other - 1].address for other in others)
            cluster.reconnect()
            send_and_see_committed(lost_at + PROMISED_SECONDS - time.monotonic())
            for newcomer in newcomers:
                newcomer.result(max(lost_at + PROMISED_SECONDS - time.monotonic(), 0))
            print(f"{how.name} to broker {number}: new rows committed after {time.monotonic() - lost_at:.0f} s")

        send_and_see_committed(240)
        strict = cluster.topic("strict", min_insync_replicas=3)
        options = ServiceOptions(input=strict, output=f"{strict}-out", create_topics=True)
        made = prepare_topics(Connection(KafkaOptions(cluster.brokers)), options).values()
        assert [(topic.replicas, topic.config["min.insync.replicas"]) for topic in made] == [(3, "3")] * 3

        frozen = coordinator_of(pipelines[False])
        lose(frozen, signal.SIGSTOP)
        nodes[frozen - 1].process.send_signal(signal.SIGCONT)
        wait_for(lambda: in_sync(cluster) == {frozenset({1, 2, 3})})
        cluster.reconnect()
        lose(coordinator_of(pipelines[True]), signal.SIGKILL)
        for once, pipeline in pipelines.items():
            assert workers[once].metric("csm_state_losses_total") == 0
            assert workers[once].stop() == 0
            assert "password" not in workers[once].log
            pipeline.check(once)
