"""The process: start-up, signals, and a new session after each failure of Kafka."""

from __future__ import annotations

import gc
import logging
import os
import random
import signal
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack

import numpy as np
import prometheus_client

from csm_stream.model.compiling import on_compile
from csm_stream.monitor.monitor import Monitor
from csm_stream.monitor.options import Options
from csm_stream.reading.messages.schemas.options import RegistryOptions
from csm_stream.reading.messages.schemas.registry import Registry
from csm_stream.reading.options import InputOptions, RecordOptions
from csm_stream.service.context import Context
from csm_stream.service.options import KafkaOptions, ServiceOptions
from csm_stream.service.sources.kafka.connection import Connection
from csm_stream.service.sources.kafka.failures import KafkaFailure, Outage
from csm_stream.service.sources.kafka.restarts import Restarts
from csm_stream.service.sources.kafka.session import Session
from csm_stream.service.sources.kafka.topic_setup import prepare_topics, warn_of_risks
from csm_stream.service.sources.kafka.topics import Topic
from csm_stream.service.web.health import Abandoned, Health
from csm_stream.service.web.metrics import Metrics
from csm_stream.service.web.server import serving

log = logging.getLogger(__name__)

HEALTHY_SECONDS = 60.0
"""A session that has lasted this long, and repeats nothing, did not fail for the same cause as the one before."""


def serve(
    kafka: KafkaOptions,
    options: ServiceOptions,
    monitor: Options,
    input: InputOptions,
    records: RecordOptions,
    registry: RegistryOptions,
) -> None:
    """Run until SIGTERM or SIGINT. What is wrong at the start is raised, and so is what starting over does not cure."""
    prometheus_client.disable_created_metrics()
    health, metrics = Health(options.stall_timeout), Metrics(options.metric_streams, options.metric_channels)
    metrics.ready.set_function(lambda: health.unreadiness() is None)
    context = Context(
        options, monitor, input, records, metrics, health, Registry(registry) if registry.schema_registry else None
    )
    # Until the worker joins its group there is nothing to finish, and a compilation cannot be interrupted.
    _on_signal(lambda: os._exit(0))
    with serving(options.listen, metrics.registry, health) as url:
        topics = _first_contact(context, kafka)
        warn_of_risks(options, topics)
        log.info("metrics are at %s/metrics", url)
        _warm_up()
        _on_signal(health.stop)
        try:
            _work(context, kafka, topics[options.input].partitions)
        except Abandoned:
            log.warning("stopped without Kafka's answer; the next owner goes on from the last commit")
        else:
            log.info("stopped")


def _first_contact(context: Context, kafka: KafkaOptions) -> dict[str, Topic]:
    context.health.waiting_for = "connecting to Kafka"
    while True:
        try:
            return prepare_topics(Connection(kafka), context.options)
        except Outage as error:
            if not context.options.wait_for_brokers:
                raise
            log.warning("%s; the worker waits for it", error)
            time.sleep(1)


def _on_signal(action: Callable[[], None]) -> None:
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: action())


def _warm_up() -> None:
    """Have the engine compiled or loaded before the worker holds partitions that others could serve."""
    on_compile(lambda: log.info("compiling the engine; this is done once, and can take a minute or more"))
    rows = np.random.default_rng(0).normal(size=(120, 3))
    rows[70, 0], rows[80, 1] = 50, np.nan
    monitor = Monitor(["a", "b", "c"], warmup=50, window=60, refit_every=20)
    monitor.update(rows)
    Monitor.restore(monitor.snapshot()).update(rows[0])
    # Full collections would otherwise walk numba's objects over and over, in pauses of many milliseconds.
    gc.collect()
    gc.freeze()
    gc.set_threshold(20_000, 10, 10)
    # Each message crosses several threads, and at the default each crossing can wait 5 ms behind a scrape.
    sys.setswitchinterval(0.001)


def _work(context: Context, kafka: KafkaOptions, partitions: int) -> None:
    health, restarts = context.health, Restarts()
    while not health.stopping:
        session, started = None, time.monotonic()
        try:
            with ExitStack() as resources:
                session = Session(context, Connection(kafka, health.wait), resources, partitions)
                session.run()
        except KafkaFailure as error:
            if health.stopping:
                log.warning("%s; the next owner scores the last rows again", error)
                return
            repeats = bool(session and session.repeats_output)
            if session and session.has_committed:
                restarts.has_worked = True
                if session.has_advanced or (not repeats and time.monotonic() - started > HEALTHY_SECONDS):
                    restarts.progress()
            pause = restarts.pause_after(error, repeats)
            log.warning("%s; starting over from the last commit in %.1f s", error, pause)
            context.metrics.reconnects.inc()
            until = time.monotonic() + pause * random.uniform(0.8, 1.2)
            while time.monotonic() < until:
                health.wait()
                time.sleep(0.05)
