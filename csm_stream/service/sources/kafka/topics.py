"""Describing, creating and growing topics."""

from __future__ import annotations

import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

from kafka import errors
from kafka.admin import ConfigResource, ConfigResourceType

from csm_stream.service.sources.kafka.connection import Connection, KafkaFailure, Refused, close_quietly

DEFAULT_MESSAGE_BYTES = 1 << 20


@dataclass(frozen=True)
class Topic:
    name: str
    id: str
    """Changes when the topic is deleted and made again."""
    partitions: int
    config: Mapping[str, str]
    """Empty where the user may not describe it."""
    replicas: int = -1

    @property
    def message_bytes(self) -> int:
        """The most that one message's key, value and headers may hold, less room for Kafka's framing."""
        return int(self.config.get("max.message.bytes", DEFAULT_MESSAGE_BYTES)) - 256


class Topics:
    def __init__(self, connection: Connection) -> None:
        self._call = connection.call
        self._admin = connection.client("admin", {})

    def describe(self, name: str) -> Topic | None:
        return self._call(f"describe topic {name}", lambda: self._describe(name))

    def _describe(self, name: str) -> Topic | None:
        [found] = self._admin.describe_topics([name])
        error = errors.for_code(found["error_code"])
        if error is errors.UnknownTopicOrPartitionError:
            return None
        if error is not errors.NoError:
            raise error()
        config = {}
        with suppress(errors.AuthorizationError):
            answer = self._admin.describe_configs([ConfigResource(ConfigResourceType.TOPIC, name)], config_filter="all")
            config = {key: item["value"] for key, item in answer.get("topic", {}).get(name, {}).items()}
        replicas = min((len(partition["replica_nodes"]) for partition in found["partitions"]), default=-1)
        return Topic(name, str(found.get("topic_id") or ""), len(found["partitions"]), config, replicas)

    def ensure(self, name: str, like: Topic | None = None, config: Mapping[str, str] | None = None) -> Topic:
        """The topic, created if it is missing, with the partitions and replicas of `like` or the broker's defaults."""
        if found := self.describe(name):
            return found
        shape: dict[str, object] = (
            {"num_partitions": like.partitions, "replication_factor": like.replicas} if like else {}
        )

        def create() -> None:
            try:
                self._admin.create_topics({name: shape | {"configs": dict(config or {})}})
            except errors.TopicAlreadyExistsError:
                pass
            except (errors.PolicyViolationError, errors.InvalidReplicationFactorError) as error:
                raise Refused(f"cannot create topic {name}: {type(error).__name__}") from error

        self._call(f"create topic {name}", create)
        return self._await(name, 1)

    def grow(self, name: str, partitions: int) -> Topic:
        def add() -> None:
            # Another worker may have done it first.
            with suppress(errors.InvalidPartitionsError):
                self._admin.create_partitions({name: partitions})

        self._call(f"give topic {name} {partitions} partitions", add)
        return self._await(name, partitions)

    def _await(self, name: str, partitions: int) -> Topic:
        for _ in range(300):
            found = self.describe(name)
            if found and found.partitions >= partitions:
                return found
            time.sleep(0.1)
        raise KafkaFailure(f"topic {name} did not appear with {partitions} partitions")

    def __enter__(self) -> Topics:
        return self

    def __exit__(self, *_: object) -> None:
        close_quietly(self._admin.close)
