"""Two workers on three brokers under a steady flow, killed over and over; then every record against a file replay.

    python -m benchmarks.soak [--rows N] [--streams N] [--kills N] [--broker-kills N] [--rate N] [RUN OPTION ...]

One worker lives through the whole run, so that its memory can be followed. Some of the other's kills take a broker
with them, which comes back once both workers serve again. The status is 1 if a row was lost or changed, or repeated
under --exactly-once.
"""

import argparse
import json
import random
import re
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from pathlib import Path

import numpy as np
from kafka import KafkaProducer

from csm_stream.service.sources.kafka.consumer import SESSION_TIMEOUT_MS
from deploy.broker import three_brokers
from tests.service.cluster import Cluster, wait_for
from tests.service.pipeline import Pipeline, place_of, readings

PARTITIONS = 8
ORIGIN = re.compile(rb',"partition":\d+,"offset":\d+')


def make_messages(streams, count):
    columns = [
        [json.dumps({"unit": name, **row}).encode() for row in readings(name, count, channels=12, spike_every=997)]
        for name in (f"pump-{number}" for number in range(streams))
    ]
    return [(b"pump-%d" % number, value) for turn in zip(*columns, strict=True) for number, value in enumerate(turn)]


def feed(pipeline, messages, rate):
    config = {"metrics_enabled": False, "linger_ms": 20, "reconnect_backoff_max_ms": 1000}
    with KafkaProducer(bootstrap_servers=pipeline.cluster.brokers, **config) as producer:
        started = time.monotonic()
        for number, (key, value) in enumerate(messages):
            if number % 100 == 0:
                time.sleep(max(started + number / rate - time.monotonic(), 0))
            producer.send(pipeline.input, value, key)


def serving(workers):
    """Whether all are ready and each has its share of the partitions."""
    time.sleep(0.2)
    ready = all(worker.get("/readyz")[0] == 200 and "goes on from" in worker.log for worker in workers)
    return ready and all(len(worker.samples("csm_consumer_lag_records")) == PARTITIONS // 2 for worker in workers)


def disturb(pipeline, nodes, messages, kills, broker_kills, rate):
    """Returns the seconds from each kill until both workers served again, by whether a broker was killed too."""
    survivor, victim = pipeline.start(), pipeline.start()
    wait_for(lambda: serving([survivor, victim]))
    feeder = threading.Thread(target=feed, args=(pipeline, messages, rate), daemon=True)
    feeder.start()
    started, period, moments, recoveries = (
        time.monotonic(),
        len(messages) / rate / (kills + 1),
        random.Random(0),
        {False: [], True: []},
    )
    doomed = {(number + 1) * kills // (broker_kills + 1) + 1: nodes[number % 3] for number in range(broker_kills)}
    print("kill   at (s)   rows a stream   recovery (s)   survivor's memory (MB)   its streams   rows flowing   broker")
    for kill in range(1, kills + 1):
        time.sleep(max(started + kill * period - time.monotonic(), 0) + moments.uniform(0, 2))
        memory, streams = survivor.metric("process_resident_memory_bytes") / 1e6, survivor.metric("csm_streams")
        seen, flowing = (
            (time.monotonic() - started) * rate / len({key for key, _ in messages[:10_000]}),
            feeder.is_alive(),
        )
        victim.stop(signal.SIGKILL)
        if node := doomed.get(kill):
            node.stop(gently=False)
        killed = time.monotonic()
        victim = pipeline.start()
        survivor.wait_for(lambda victim=victim: serving([survivor, victim]))
        seconds = time.monotonic() - killed
        recoveries[bool(node)].append(seconds)
        print(
            f"{kill:4} {killed - started:8.0f} {seen:15.0f} {seconds:14.1f} {memory:24.0f} {streams:13.0f}"
            f"   {'yes' if flowing else 'no':12}   {'killed' if node else ''}",
            flush=True,
        )
        if node:
            node.start()
    feeder.join()
    pipeline.cluster.reconnect()
    assert sum(pipeline.ends().values()) == len(messages), "the feeder itself lost or repeated rows"
    pipeline.drain(survivor)
    losses = survivor.metric("csm_state_losses_total") + victim.metric("csm_state_losses_total")
    print(f"state losses {losses:.0f}, survivor's reconnects {survivor.metric('csm_reconnects_total'):.0f}")
    for worker in (victim, survivor):
        worker.stop()
    return recoveries


def replay(messages, folder, shape):
    """A hash of each row's record from `csm-stream score`, and the number of alert events."""
    source, hashes, alerts = folder / "rows.jsonl", np.zeros(shape, np.int64), 0
    source.write_bytes(b"\n".join(value for _, value in messages))
    command = [sys.executable, "-m", "csm_stream", "score", str(source), "--stream-column", "unit", "--format", "jsonl"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        for line in process.stdout:
            hashes[place_of(line)] = hash(line.rstrip())
            alerts += line.count(b'"opened_at"')
    assert process.returncode == 0
    assert hashes.all()
    return hashes, alerts


def compare(pipeline, expected, alerts):
    copies, changed = np.zeros(expected.shape, int), np.zeros(expected.shape, bool)
    for messages, at_end in pipeline.cluster.follow(pipeline.output):
        for message in messages:
            place = place_of(message.value)
            copies[place] += 1
            changed[place] |= hash(ORIGIN.sub(b"", message.value)) != expected[place]
        if at_end:
            break
    events = Counter(message.value for message in pipeline.cluster.read(pipeline.alerts))
    # A file has no silences. Those after a stream's last row are right, and any other is a false alarm.
    silences = [json.loads(event) for event in events if b'"kind":"silent"' in event]
    return {
        "rows lost": int((copies == 0).sum()),
        "rows changed": int(changed.sum()),
        "alert events lost or added": abs(len(events) - len(silences) - alerts),
        "false silences": sum(event["opened_at"] < expected.shape[1] for event in silences),
        "records repeated": int((copies - 1).clip(0).sum()),
        "alert events repeated": events.total() - len(events),
    }


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--streams", type=int, default=200)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--broker-kills", type=int, default=3, help="how many of the kills take a broker too")
    parser.add_argument("--rate", type=int, default=2000, help="rows a second")
    arguments, options = parser.parse_known_args()
    shape = arguments.streams, arguments.rows // arguments.streams
    messages = make_messages(*shape)
    with (
        tempfile.TemporaryDirectory(prefix="csm-") as folder,
        three_brokers(Path(folder)) as nodes,
        Cluster(",".join(node.address for node in nodes), Path(folder)) as cluster,
    ):
        usual_group = ("--kafka-option", f"session_timeout_ms={SESSION_TIMEOUT_MS},heartbeat_interval_ms=1000")
        pipeline = Pipeline(cluster, PARTITIONS, (*usual_group, *options), model=())
        recoveries = disturb(pipeline, nodes, messages, arguments.kills, arguments.broker_kills, arguments.rate)
        expected, alerts = replay(messages, cluster.folder, shape)
        found = compare(pipeline, expected, alerts)
    print(f"{len(messages)} rows, {arguments.streams} streams, {alerts} alert events, {arguments.kills} kills")
    for with_broker, seconds in recoveries.items():
        if seconds:
            what = f"{len(seconds)} kills of a worker{' and a broker' * with_broker}"
            print(f"recovery from {what}: median {np.median(seconds):.1f} s, longest {max(seconds):.1f} s")
    print(*(f"{name}: {count}" for name, count in found.items()), sep="\n")
    return any(count for name, count in found.items() if "repeated" not in name or "--exactly-once" in options)


if __name__ == "__main__":
    sys.exit(main())
