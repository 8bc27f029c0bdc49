"""Kafka to Kafka at 12 channels: the rate beside a bare copy loop, the rate of two workers, and the latency.

    python -m benchmarks.kafka_rate [--rows N] [--streams N] [--seconds N] [--only rate|latency] [RUN OPTION ...]

The broker, the workers and this program share the machine. Set CSM_TEST_BROKERS to use another cluster.
"""

import argparse
import gc
import multiprocessing
import signal
import threading
import time

import numpy as np
from kafka import KafkaConsumer, KafkaProducer, TopicPartition

from csm_stream.service.sources.kafka.producer import BATCH_BYTES
from tests.service.cluster import PATIENCE, local_cluster, wait_for
from tests.service.pipeline import Pipeline, as_messages, interleaved, place_of

SHAPE = {"channels": 12, "spike_every": 997}
PARTITIONS = 4
WARMUP = 300
RATE = 1000
BURST = 10
"""Rows sent together. One by one, this program's own producer would take most of a core."""


def service_rate(cluster, messages, count, options):
    """Rows a CPU second and rows a second, for `count` workers that face a backlog."""
    pipeline = Pipeline(cluster, PARTITIONS, options, model=())
    workers = [pipeline.start() for _ in range(count)]
    for worker in workers:
        worker.wait_for(lambda w=worker: len(w.samples("csm_consumer_lag_records")) == PARTITIONS // count)
        worker.wait_ready()
    cpu = -sum(worker.metric("process_cpu_seconds_total") for worker in workers)
    for worker in workers:
        worker.process.send_signal(signal.SIGSTOP)
    cluster.produce(pipeline.input, messages)
    started = time.perf_counter()
    for worker in workers:
        worker.process.send_signal(signal.SIGCONT)
    pipeline.drain(workers[0])
    seconds = time.perf_counter() - started
    cpu += sum(worker.metric("process_cpu_seconds_total") for worker in workers)
    assert sum(worker.metric("csm_rows_total") for worker in workers) == len(messages)
    for worker in workers:
        worker.stop()
    return pipeline, len(messages) / cpu, len(messages) / seconds


def copy_rate(cluster, source, rows, size, tuned):
    """Messages a CPU second of a loop that reads each row and writes `size` bytes, flushing before each commit."""
    target, value = cluster.topic("copies", PARTITIONS), b"x" * size
    reading = {"max_poll_records": 20_000, "metrics_enabled": False} if tuned else {}
    writing = {"batch_size": BATCH_BYTES, "metrics_enabled": False} if tuned else {}
    group = {"group_id": target, "auto_offset_reset": "earliest", "enable_auto_commit": False}
    with (
        KafkaConsumer(bootstrap_servers=cluster.brokers, **group, **reading) as consumer,
        KafkaProducer(bootstrap_servers=cluster.brokers, **writing) as producer,
    ):
        # Joining a group with such short polls can spin for ever in this client.
        consumer.assign([TopicPartition(source, number) for number in range(PARTITIONS)])
        copied, started = 0, time.process_time()
        while copied < rows:
            for partition, messages in consumer.poll(100).items():
                for message in messages:
                    producer.send(target, value, message.key, partition=partition.partition if tuned else None)
                copied += len(messages)
            producer.flush()
            consumer.commit()
        return copied / (time.process_time() - started)


def rates(cluster, rows, streams, options):
    # Streams are dealt to the partitions in turn, so that two workers get equal shares.
    plain = as_messages(interleaved(streams, rows // streams, **SHAPE))
    messages = [(key, value, [], number % streams % PARTITIONS) for number, (key, value) in enumerate(plain)]
    pipeline, ours, one = service_rate(cluster, messages, 1, options)
    sizes = []
    for found, at_end in cluster.follow(pipeline.output):
        sizes += [len(message.value) for message in found]
        if at_end:
            break
    size = round(np.mean(sizes))
    print(f"{len(messages)} rows of {np.mean([len(m[1]) for m in messages]):.0f} bytes in {streams} streams, ", end="")
    print(f"and records of {size} bytes\n  csm-stream run              {ours:8.0f} a CPU second")
    for name, tuned in (("as it comes", False), ("tuned alike", True)):
        bare = copy_rate(cluster, pipeline.input, len(messages), size, tuned)
        print(f"  copy loop, {name}      {bare:8.0f} a CPU second; csm-stream reaches {ours / bare:.2f} of it")
    _, each, two = service_rate(cluster, messages, 2, options)
    print(f"  one worker                  {one:8.0f} a second")
    print(f"  two workers                 {two:8.0f} a second, {each:.0f} a CPU second")


def listen(brokers, topic, warm, total, caught_up):
    """The stream's number, the index and the time of arrival of each record after the first `warm`."""
    arrivals = []
    # At its default backoff, this client now and then sleeps for 100 ms with messages in hand.
    config = {"isolation_level": "read_committed", "metrics_enabled": False, "retry_backoff_ms": 1}
    with KafkaConsumer(bootstrap_servers=brokers, **config) as consumer:
        partitions = [TopicPartition(topic, number) for number in range(PARTITIONS)]
        consumer.assign(partitions)
        consumer.seek_to_beginning()
        while len(arrivals) < total:
            found, now = consumer.poll(100), time.monotonic()
            arrivals += [(message.value, now) for messages in found.values() for message in messages]
            if found and len(arrivals) == warm:
                caught_up.set()
    return [(*place_of(value), now) for value, now in arrivals[warm:]]


def latency(cluster, seconds, streams, options):
    """From just before a row is sent until another process has its record, with a scrape every five seconds."""
    pipeline = Pipeline(cluster, PARTITIONS, options, model=())
    warm = (WARMUP + 100) * streams
    messages = as_messages(interleaved(streams, (warm + seconds * RATE) // streams, **SHAPE))
    cluster.produce(pipeline.input, messages[:warm])
    worker = pipeline.drain(pipeline.start())
    before = {name: worker.metric(name) for name in ("csm_refit_duration_seconds_count", "process_cpu_seconds_total")}
    sent, spawn = np.zeros(len(messages)), multiprocessing.get_context("spawn")
    with (
        spawn.Manager() as manager,
        spawn.Pool(1) as pool,
        KafkaProducer(bootstrap_servers=cluster.brokers, metrics_enabled=False) as producer,
    ):
        caught_up = manager.Event()
        arrivals = pool.apply_async(listen, (cluster.brokers, pipeline.output, warm, len(messages), caught_up))
        wait_for(caught_up.is_set)
        producer.partitions_for(pipeline.input)
        # The rows made so far would otherwise cost this process long pauses of its own.
        gc.freeze()
        started = time.monotonic()
        for count, (key, value) in enumerate(messages[warm:]):
            if count % BURST == 0:
                time.sleep(max(started + count / RATE - time.monotonic(), 0))
            if count % (5 * RATE) == 0:
                threading.Thread(target=worker.get, args=("/metrics",)).start()
            sent[warm + count] = time.monotonic()
            producer.send(pipeline.input, value, key)
        waits = [1000 * (now - sent[index * streams + stream]) for stream, index, now in arrivals.get(PATIENCE)]
    refits, cpu = (worker.metric(name) - start for name, start in before.items())
    median, tail, worst = np.percentile(waits, [50, 99, 100])
    print(
        f"{RATE} rows a second in {streams} streams for {seconds} s: {refits:.0f} refits, {cpu / seconds:.0%} of a core"
    )
    print(f"  latency: median {median:.1f} ms, 99th percentile {tail:.1f} ms, longest {worst:.0f} ms")
    worker.stop()


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("--rows", type=int, default=400_000)
    parser.add_argument("--streams", type=int, default=8)
    parser.add_argument("--seconds", type=int, default=60)
    parser.add_argument("--only", choices=["rate", "latency"])
    arguments, options = parser.parse_known_args()
    with local_cluster() as cluster:
        if arguments.only != "latency":
            rates(cluster, arguments.rows, arguments.streams, options)
        if arguments.only != "rate":
            latency(cluster, arguments.seconds, arguments.streams, options)


if __name__ == "__main__":
    main()
