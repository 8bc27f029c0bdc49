"""Score rows from a Kafka topic, with state in Kafka and metrics for Prometheus.

Each message key is a stream of its own. Workers with the same --group share the input's partitions.
"""

from __future__ import annotations

import argparse
import logging

from csm_stream.cli.configuration import load
from csm_stream.monitor.options import Options
from csm_stream.reading.messages.schemas.options import RegistryOptions
from csm_stream.reading.options import InputOptions, RecordOptions
from csm_stream.service.options import KafkaOptions, ServiceOptions
from csm_stream.settings import SettingError

SETTINGS = (ServiceOptions, KafkaOptions, Options, InputOptions, RecordOptions, RegistryOptions)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s --brokers HOST:PORT --input TOPIC --output TOPIC [OPTION ...]"


def run(arguments: argparse.Namespace) -> int:
    service, kafka = load(ServiceOptions, arguments), load(KafkaOptions, arguments)
    scoring = load(Options, arguments), load(InputOptions, arguments), load(RecordOptions, arguments)
    registry = load(RegistryOptions, arguments)
    service.check()

    from csm_stream.service.logs import start_logging
    from csm_stream.service.worker import serve

    start_logging(service.log_format, service.log_level)
    try:
        serve(kafka, service, *scoring, registry)
    except Exception as error:
        if service.log_format == "plain":
            raise
        # Whoever reads JSON lines must get the last one, which matters most, as JSON too.
        logging.getLogger(__name__).error("%s", error, exc_info=not isinstance(error, OSError | ValueError))
        return 2 if isinstance(error, SettingError) else 1
    return 0
