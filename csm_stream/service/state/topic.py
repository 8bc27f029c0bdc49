"""One partition of the state topic.

Nothing is overwritten, and a key is deleted only after the group has accepted a commit whose manifest does without
it. The group refuses a former owner's commit, so what such a worker writes is never used and it can destroy nothing.
"""

from __future__ import annotations

import itertools
import secrets
from collections.abc import Generator
from contextlib import closing
from typing import Any

from csm_stream.monitor.snapshot import SnapshotError
from csm_stream.service.sources.kafka.clients import Clients, KafkaContext
from csm_stream.service.sources.kafka.consumer import Reader
from csm_stream.service.sources.kafka.failures import KafkaFailure
from csm_stream.service.sources.kafka.producer import Producer
from csm_stream.service.state.manifest import MANIFEST, SNAPSHOT, Blob, Keys, Manifest, pointed_at, pointer_to

CHUNK_BYTES = 512 << 10
_KEY_ROOM = 100


class Store:
    def __init__(self, context: KafkaContext, clients: Clients, partition: int, pointer: str) -> None:
        options = context.options
        self._topic, self._partition = options.state, partition
        self._clients, self._metrics = clients, context.metrics
        self._transactional = options.exactly_once
        self._keys = Keys(options.group_id, options.input)
        writer = secrets.token_hex(8)
        self._names = (f"{writer}-{number}" for number in itertools.count())
        self.pointer = pointer
        """The metadata for the next commit."""
        self._manifest = pointed_at(pointer)
        self._span = range(0)
        """The offsets that have been read or written here."""
        self._garbage: list[str] = []
        self._condemned: list[str] = []
        self._receipts: list[tuple[Blob | None, list[list[Any]]]] = []
        self._unsettled: dict[str, bytes] = {}

    def find(self) -> Generator[None, None, Manifest | None]:
        """The last committed manifest, in short steps. Raises `SnapshotError` if it cannot be read."""
        self._span = self._clients.reader.span(self._topic, self._partition)
        if self._manifest:
            return Manifest.from_bytes(self.read(self._manifest))
        if not self._span:
            return None
        # The group's offsets have expired or were reset, and the pointer with them.
        with closing(Reader(self._clients.connection, committed_only=True)) as reader:
            live = yield from self._scan(reader, reader.span(self._topic, self._partition), {})
        found, failure = [], None
        for blob in self._keys.whole_manifests(live):
            try:
                manifest = Manifest.from_bytes(self.read(blob))
            except SnapshotError as error:
                failure = error
                continue
            whole = all(key in live for snapshot in manifest.snapshots for key in self._keys.of(snapshot))
            found.append(((whole, manifest.serial), blob, manifest))
        if not found:
            if failure:
                raise failure
            return None
        _, self._manifest, manifest = max(found, key=lambda item: item[0])
        manifest.swept = 0
        # In a copy of the topic, as on another cluster, the same keys have other offsets.
        for snapshot in manifest.snapshots:
            keys = self._keys.of(snapshot)
            snapshot.offsets = [live.get(key, offset) for key, offset in zip(keys, snapshot.offsets, strict=True)]
        return manifest

    def sweep(self, manifest: Manifest) -> Generator[None, None, None]:
        """Mark for deletion what earlier owners left behind, such as half of a snapshot."""
        unswept = range(max(manifest.swept, self._span.start), self._span.stop)
        live = yield from self._scan(self._clients.reader, unswept, dict.fromkeys(manifest.garbage, -1))
        for blob in filter(None, (self._manifest, *manifest.snapshots)):
            for key in self._keys.of(blob):
                live.pop(key, None)
        self._garbage += live

    def _scan(self, reader: Reader, offsets: range, live: dict[str, int]) -> Generator[None, None, dict[str, int]]:
        """Update `live`, the keys that are not deleted with their offsets. No value is kept."""
        position = offsets.start
        while position < offsets.stop:
            messages, position = reader.read(self._topic, self._partition, position)
            for message in messages:
                if message.offset < offsets.stop and (key := self._keys.own(message.key)):
                    if message.value is not None:
                        live[key] = message.offset
                    elif reader.committed_only:  # Otherwise the deletion may have been aborted.
                        live.pop(key, None)
            yield
        return live

    def read(self, blob: Blob) -> bytes:
        if blob.id in self._unsettled:
            return self._unsettled[blob.id]
        chunks = []
        for key, offset in zip(self._keys.of(blob), blob.offsets, strict=True):
            found = self._clients.reader.read(self._topic, self._partition, offset)[0] if offset in self._span else []
            if not found or found[0].key != key.encode() or found[0].value is None:
                self._check_ownership()
                raise SnapshotError(f"offset {offset} of {self._topic} no longer holds its part of the state")
            chunks.append(found[0].value)
        return b"".join(chunks)

    def _check_ownership(self) -> None:
        """State also goes missing when a later owner has replaced it, and that is no damage."""
        commit = self._clients.member.committed(self._partition)
        if commit and commit.metadata != self.pointer:
            raise KafkaFailure(f"another worker has taken partition {self._partition}")

    def write(self, stream: str, data: bytes) -> Blob:
        """The blob's offsets are known after the outbox has settled and `resolve` has run."""
        return self._write(data, SNAPSHOT)

    def _write(self, data: bytes, kind: str) -> Blob:
        outbox = self._clients.outbox
        size = min(CHUNK_BYTES, outbox.room(self._topic) - _KEY_ROOM)
        chunks = [data[start : start + size] for start in range(0, len(data), size)]
        blob = Blob(kind + next(self._names), [-1] * len(chunks))
        self._receipts.append((blob, self._send(dict(zip(self._keys.of(blob), chunks, strict=True)))))
        self._unsettled[blob.id] = data
        self._metrics.state_bytes.inc(len(data))
        return blob

    def _send(self, values: dict[str, Any]) -> list[list[Any]]:
        send = self._clients.outbox.send
        return [send(self._topic, key.encode(), [value], partition=self._partition) for key, value in values.items()]

    @property
    def unsettled_bytes(self) -> int:
        return sum(map(len, self._unsettled.values()))

    def discard(self, blob: Blob | None) -> None:
        if blob:
            self._garbage += self._keys.of(blob)

    def resolve(self) -> None:
        """Note where the acknowledged messages landed, and point at the newest manifest among them."""
        for blob, receipts in self._receipts:
            offsets = [Producer.offset_of(receipt) for [receipt] in receipts]
            for offset in offsets:
                self._pass(offset)
            if blob:
                blob.offsets = offsets
        self._receipts, self._unsettled = [], {}
        if self._manifest:
            self.pointer = pointer_to(self._manifest)

    def _pass(self, offset: int) -> None:
        if offset < 0:
            raise KafkaFailure(f"the broker did not say where in {self._topic} it wrote")
        # A gap between this worker's own messages holds a former owner's last words. With transactions it holds
        # markers and aborted messages instead, and compaction removes those.
        if offset > self._span.stop and not self._transactional:
            strays: dict[str, int] = {}
            for _ in self._scan(self._clients.reader, range(self._span.stop, offset), strays):
                pass
            self._garbage += strays
        self._span = range(self._span.start, offset + 1)

    def publish(self, manifest: Manifest) -> None:
        """Write a manifest whose snapshots have been resolved."""
        self.discard(self._manifest)
        manifest.serial += 1
        self._condemned += self._garbage
        manifest.swept, manifest.garbage, self._garbage = self._span.stop, self._condemned, []
        self._manifest = self._write(manifest.to_bytes(), MANIFEST)

    def collect(self) -> None:
        """Delete what the manifest does without, now that the group has accepted it."""
        if self._condemned:
            self._receipts.append((None, self._send(dict.fromkeys(self._condemned))))
            self._condemned = []
