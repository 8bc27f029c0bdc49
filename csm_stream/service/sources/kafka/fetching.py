"""kafka-python's fetcher, changed for topics that are remade, compacted to nothing, or damaged."""

from __future__ import annotations

import time
import uuid
from collections.abc import Iterator
from typing import Any, NamedTuple

from kafka.consumer.fetcher import Fetcher as _Fetcher

_BY_TOPIC_ID = 13
"""The first version of a fetch that names topics by id, and so never gives a remade topic's messages."""


class Damaged(NamedTuple):
    """Stands among the messages for those from `first` to `offset`, which the client cannot take apart."""

    first: int
    offset: int
    cause: str
    timestamp: int = -1
    key: None = None
    value: bytes = b""
    headers: tuple[()] = ()


class Void(NamedTuple):
    """The broker has had nothing to give from `offset` on, though it says that the partition ends at `end`."""

    offset: int
    end: int
    since: float
    answers: int


class _Batches:
    """Notes the batch that was taken last."""

    def __init__(self, records: Any) -> None:
        self._records = records
        self.current: Any = None

    def next_batch(self) -> Any:
        self.current = None
        self.current = self._records.next_batch()
        return self.current


class Fetcher(_Fetcher):
    def __init__(self, client: Any, ids: dict[str, str]) -> None:
        """Take the place of a consumer's own. The topics of `ids` are read only while they have those ids."""
        super().__init__(client._client, client._subscription, **client.config)
        client._fetcher = self
        self._ids = {name: uuid.UUID(known) for name, known in ids.items() if known}
        self._names = {known: name for name, known in self._ids.items()}
        self.void: Void | None = None

    def _create_fetch_requests(self) -> Any:
        requests = super()._create_fetch_requests()
        for request, _ in requests.values() if self._ids else ():
            request._max_version = _BY_TOPIC_ID
            for topic in (*request.topics, *(request.forgotten_topics_data or ())):
                topic.topic_id = self._ids[topic.topic]
        return requests

    def _handle_fetch_response(self, node_id: Any, offsets: Any, sent_at: float, response: Any) -> None:
        for topic in response.responses if response.API_VERSION >= _BY_TOPIC_ID else ():
            topic.topic = self._names[topic.topic_id]
        super()._handle_fetch_response(node_id, offsets, sent_at, response)

    def _parse_fetched_data(self, fetch: Any) -> Any:
        data, offset = fetch.partition_data, fetch.fetched_offset
        end = data.last_stable_offset if self._isolation_level else data.high_watermark
        if data.error_code or data.records or end <= offset or data.preferred_read_replica not in (None, -1):
            self.void = None
        elif self.void and self.void.offset == offset:
            self.void = self.void._replace(answers=self.void.answers + 1)
        else:
            self.void = Void(offset, end, time.monotonic(), 1)
        return super()._parse_fetched_data(fetch)

    class PartitionRecords(_Fetcher.PartitionRecords):
        next_fetch_offset: int

        def _contains_abort_marker(self, batch: Any) -> bool:
            # Compaction takes the marker out of a control batch, and may keep the empty batch.
            marker = next(iter(batch), None) if batch.is_control_batch else None
            return bool(marker and marker.abort)

        def _unpack_records(self, partition: Any, records: Any, *deserializers: Any) -> Iterator[Any]:
            batches = _Batches(records)
            while True:
                try:
                    yield from super()._unpack_records(partition, batches, *deserializers)
                    return
                except Exception as error:
                    batch = batches.current
                    if batch is None or batch.magic < 2:
                        raise
                    first = max(self.next_fetch_offset, self.fetch_offset, batch.base_offset)
                    self.next_fetch_offset = batch.next_offset
                    if first <= batch.last_offset:
                        yield Damaged(first, batch.last_offset, str(error)[:200])
