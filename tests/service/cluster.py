"""Topics, messages and `csm-stream run` processes on a real broker, by kafka-python alone."""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import time
import urllib.error
import urllib.request
import uuid
from pathlib import Path

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition
from kafka.admin import ConfigResource, ConfigResourceType
from kafka.protocol.consumer import OffsetSpec
from prometheus_client.parser import text_string_to_metric_families

from deploy.broker import Broker, free_port

PATIENCE = 240
"""Seconds; enough for the engine's first compilation on a loaded machine."""


def wait_for(condition, what="the condition", seconds=PATIENCE):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return result


class Worker:
    """One `csm-stream run`, or another such `word`, on a port of its own. `program` replaces `-m csm_stream`."""

    def __init__(self, arguments, log_path, env=None, program=("-m", "csm_stream"), word="run", **streams):
        self.address = f"127.0.0.1:{free_port()}"
        self._log_path = log_path
        command = [sys.executable, *program, word, "--listen", self.address, *map(str, arguments)]
        with log_path.open("wb") as log:
            self.process = subprocess.Popen(command, stdout=log, stderr=log, env=os.environ | (env or {}), **streams)

    @property
    def log(self):
        return self._log_path.read_text()

    def get(self, path):
        """The status and body, or (None, "") while nothing listens."""
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with opener.open(f"http://{self.address}{path}", timeout=30) as answer:
                return answer.status, answer.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()
        except OSError:
            return None, ""

    def samples(self, name, **labels):
        return [
            sample
            for family in text_string_to_metric_families(self.get("/metrics")[1])
            for sample in family.samples
            if sample.name == name and labels.items() <= sample.labels.items()
        ]

    def metric(self, name, **labels):
        """The sum of the matching series."""
        return sum(sample.value for sample in self.samples(name, **labels))

    def wait_for(self, condition, what="the condition"):
        """Like `wait_for`, but a worker that has ended fails the test at once."""

        def checked():
            assert self.process.poll() is None, f"the worker ended with {self.process.returncode}:\n{self.log}"
            return condition()

        return wait_for(checked, what)

    def wait_ready(self):
        self.wait_for(lambda: self.get("/readyz")[0] == 200, "readiness")
        return self

    def wait(self):
        return self.process.wait(PATIENCE)

    def stop(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        return self.wait()


class Cluster:
    def __init__(self, brokers, folder):
        self.brokers = brokers
        self.folder = folder
        self.admin = KafkaAdminClient(bootstrap_servers=brokers)
        self.workers = []

    def reconnect(self):
        """After a broker's restart, when the old client may be in a long backoff."""
        self.admin.close()
        self.admin = KafkaAdminClient(bootstrap_servers=self.brokers)

    def topic(self, name, partitions=1, **config):
        """Create a topic whose name starts with `name`; `max_message_bytes=1` sets `max.message.bytes`."""
        return self.create(f"{name}-{uuid.uuid4().hex[:8]}", partitions, **config)

    def delete(self, name):
        self.admin.delete_topics([name])
        wait_for(lambda: name not in self.admin.list_topics())

    def create(self, name, partitions=1, **config):
        configs = {key.replace("_", "."): str(value) for key, value in config.items()}
        self.admin.create_topics({name: {"num_partitions": partitions, "configs": configs}})
        self.admin.wait_for_topics([name], timeout_ms=1000 * PATIENCE)
        return name

    def produce(self, topic, messages, **config):
        """Send (key, value) or (key, value, headers, partition) tuples of bytes, and wait for them."""
        config = {"batch_size": 1 << 16, "metrics_enabled": False} | config
        with KafkaProducer(bootstrap_servers=self.brokers, **config) as producer:
            for receipt in [producer.send(topic, value, key, *rest) for key, value, *rest in messages]:
                receipt.get(PATIENCE)

    def transact(self, topic, messages, commit):
        with KafkaProducer(bootstrap_servers=self.brokers, transactional_id=uuid.uuid4().hex) as producer:
            producer.init_transactions()
            producer.begin_transaction()
            for key, value in messages:
                producer.send(topic, value, key)
            producer.flush()
            (producer.commit_transaction if commit else producer.abort_transaction)()

    def follow(self, topic, isolation="read_committed"):
        """Yield, for ever, the next messages from the topic's start and whether its present end is reached."""
        config = {"isolation_level": isolation, "fetch_max_wait_ms": 50, "enable_auto_commit": False}
        with KafkaConsumer(bootstrap_servers=self.brokers, auto_offset_reset="earliest", **config) as consumer:
            partitions = [TopicPartition(topic, n) for n in range(self.partitions(topic))]
            consumer.assign(partitions)
            ends = consumer.end_offsets(partitions)
            while True:
                messages = [message for batch in consumer.poll(100, 20_000).values() for message in batch]
                yield messages, all(consumer.position(partition) >= end for partition, end in ends.items())

    def read(self, topic, count=0, isolation="read_committed"):
        """All that the topic holds now, and more until there are `count` messages."""
        found, deadline = [], time.monotonic() + PATIENCE
        for messages, at_end in self.follow(topic, isolation):
            found += messages
            if at_end and len(found) >= count:
                return found
            assert time.monotonic() < deadline, f"{topic} has {len(found)} messages of {count}"

    def partitions(self, topic):
        return len(self.admin.describe_topics([topic])[0]["partitions"])

    def config(self, topic):
        found = self.admin.describe_configs([ConfigResource(ConfigResourceType.TOPIC, topic)])
        return {name: item["value"] for name, item in found["topic"][topic].items()}

    def ends(self, partitions):
        return self.admin.list_partition_offsets(dict.fromkeys(partitions, OffsetSpec.LATEST))

    def worker(self, *arguments, **keywords):
        """Start `csm-stream run --brokers ... ARGUMENTS`, without waiting for it."""
        if "--brokers" not in arguments:
            arguments = ("--brokers", self.brokers, *arguments)
        self.workers.append(Worker(arguments, self.folder / f"worker-{len(self.workers)}.log", **keywords))
        return self.workers[-1]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for worker in self.workers:
            worker.stop(signal.SIGKILL)
        self.admin.close()


@contextlib.contextmanager
def local_cluster():
    """For benchmarks: CSM_TEST_BROKERS, or a broker that goes with its data when the block ends."""
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="csm-")))
        brokers = os.environ.get("CSM_TEST_BROKERS") or stack.enter_context(Broker(folder / "kafka")).address
        yield stack.enter_context(Cluster(brokers, folder))
