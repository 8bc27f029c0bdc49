"""Score rows from a Kafka topic, with state in Kafka and metrics for Prometheus.

Each message key is a stream of its own. Workers with the same --group share the input's partitions.
"""

from __future__ import annotations

import argparse
from contextlib import ExitStack

from csm_stream.cli.configuration import load
from csm_stream.cli.serving import SHARED, logged, new_context
from csm_stream.service.options import KafkaOptions, ServiceOptions

SETTINGS = (ServiceOptions, KafkaOptions, *SHARED)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s --brokers HOST:PORT --input TOPIC --output TOPIC [OPTION ...]"


def run(arguments: argparse.Namespace) -> int:
    service, kafka = load(ServiceOptions, arguments), load(KafkaOptions, arguments)
    service.check()

    def work() -> None:
        from csm_stream.service.worker import serve

        with ExitStack() as stack:
            serve(new_context(arguments, service, stack), kafka)

    return logged(service, work)
