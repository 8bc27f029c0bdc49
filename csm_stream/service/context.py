"""What the parts of the service share."""

from __future__ import annotations

from dataclasses import dataclass

from csm_stream.monitor.options import Options
from csm_stream.reading.messages.schemas.registry import Registry
from csm_stream.reading.options import InputOptions, RecordOptions
from csm_stream.service.options import ServiceOptions
from csm_stream.service.sources.kafka.connection import Connection
from csm_stream.service.sources.kafka.consumer import Member, Reader
from csm_stream.service.sources.kafka.outbox import Outbox
from csm_stream.service.sources.kafka.topics import Topic
from csm_stream.service.web.health import Health
from csm_stream.service.web.metrics import Metrics


@dataclass(frozen=True)
class Context:
    """Lasts as long as the process."""

    options: ServiceOptions
    monitor: Options
    input: InputOptions
    records: RecordOptions
    metrics: Metrics
    health: Health
    registry: Registry | None = None


@dataclass(frozen=True)
class Clients:
    """Lasts until Kafka fails."""

    connection: Connection
    input: Topic
    member: Member
    outbox: Outbox
    reader: Reader
    first_partitions: int
    """How many the input had when the worker started."""
