"""The streams of a partition, in memory or in the state topic, and their checkpoints."""

from __future__ import annotations

import logging
import math
import time
from collections import OrderedDict
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from csm_stream.monitor.snapshot import SnapshotError
from csm_stream.service.context import Context
from csm_stream.service.state.manifest import Blob, Entry, Manifest
from csm_stream.service.state.topic import Store
from csm_stream.service.web.series import StreamSeries
from csm_stream.settings import SettingError
from csm_stream.streams.stream import Stream

log = logging.getLogger(__name__)

MANIFEST_SECONDS = 1.0
"""The least time between two manifests of a partition; more where listing its streams takes long."""


@dataclass(slots=True)
class Resident:
    stream: Stream
    series: StreamSeries
    through: int
    """It has been fed all its messages before this offset, and none from there on."""
    used_at: float


class _Unsaved(NamedTuple):
    """Where and when a stream first got ahead of its snapshot."""

    offset: int
    time: float


class Memory:
    """The streams that a worker holds, over all its partitions, with the least recently used first."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self.order: OrderedDict[tuple[Streams, str], Resident] = OrderedDict()

    @property
    def full(self) -> bool:
        return len(self.order) >= self._capacity

    def evict_oldest(self, unused_since: float = math.inf) -> bool:
        for (streams, name), resident in self.order.items():
            if resident.used_at < unused_since:
                streams.evict(name)
                return True
            break
        return False


class Streams:
    def __init__(self, context: Context, store: Store, manifest: Manifest, memory: Memory) -> None:
        self._context, self._store, self._manifest, self._memory = context, store, manifest, memory
        self.known = {name for name, entry in manifest.streams.items() if entry.snapshot}
        self.resident: dict[str, Resident] = {}
        self._unsaved: OrderedDict[str, _Unsaved] = OrderedDict()
        recent = time.time() - context.options.idle_after
        self._to_preload = [name for name in self.known if manifest.streams[name].last_row_at > recent]
        # A new owner's first commit carries a manifest of its own.
        self._changed, self._published_at, self._next_manifest = True, -math.inf, -math.inf

    def through(self, name: str) -> int:
        """The offset before which a replay must skip this stream's messages."""
        entry = self._manifest.streams.get(name)
        return entry.through if entry else 0

    def lacked_schema(self, schema: str, offset: int) -> bool:
        """Whether the registry did not have this schema when the message at this offset was first read."""
        first, last = self._manifest.unknown_schemas.get(schema, (0, -1))
        return first <= offset <= last

    def note_lacking_schema(self, schema: str, offset: int) -> None:
        self._manifest.unknown_schemas.setdefault(schema, [offset, offset])[1] = offset
        self._changed, self._next_manifest = True, -math.inf

    def get(self, name: str) -> Resident:
        """The stream, loaded or made if need be, for which another may have to leave."""
        resident = self.resident.get(name)
        if resident is None:
            while self._memory.full:
                self._memory.evict_oldest()
            resident = self.resident[name] = self._memory.order[self, name] = self._load(name)
            self.known.add(name)
        self._memory.order.move_to_end((self, name))
        resident.used_at = time.monotonic()
        return resident

    def _load(self, name: str) -> Resident:
        context = self._context
        entry = self._manifest.streams.get(name) or Entry(0, None, time.time())
        stream = Stream(name, context.input, context.monitor)
        if entry.snapshot:
            try:
                stream = Stream.restore(self._store.read(entry.snapshot), context.input, context.monitor)
            except (SnapshotError, SettingError) as error:
                log.error("the snapshot of stream %r cannot be used, so it warms up afresh: %s", name, error)
                context.metrics.state_losses.labels("damaged").inc()
                self.forget(name, entry.through)
        stream.on_refit = partial(context.metrics.refit, name)
        series = context.metrics.add(name, entry.last_row_at)
        context.metrics.observe(series, stream.monitor)
        return Resident(stream, series, entry.through, 0.0)

    def preload(self) -> bool:
        """Load one stream that the former owner held, so that its alerts and its silence show before its next row."""
        while self._to_preload and not self._memory.full:
            name = self._to_preload.pop()
            if name in self.known and name not in self.resident:
                self.get(name)
                return True
        self._to_preload.clear()
        return False

    def fed(self, name: str, offsets: range, replayed: bool) -> None:
        self.resident[name].through = offsets.stop
        if name not in self._unsaved:
            # Rows that had to be replayed have waited for a snapshot already, for who knows how long.
            self._unsaved[name] = _Unsaved(offsets.start, -math.inf if replayed else time.monotonic())

    def save_oldest(self, position: int, replaying: bool, regardless: bool = False) -> bool:
        """Take one snapshot, of the stream that holds recovery furthest back, if it is due."""
        if not self._unsaved:
            return False
        options, (name, since) = self._context.options, next(iter(self._unsaved.items()))
        far = position - since.offset >= options.checkpoint_rows * len(self.resident)
        old = not replaying and time.monotonic() - since.time >= options.checkpoint_interval
        if far or old or regardless:
            self._save(name)
        return far or old or regardless

    def _save(self, name: str) -> None:
        resident = self.resident[name]
        try:
            data = resident.stream.snapshot()
        except Exception:
            self.fail(name, resident.through)
        else:
            self._record(name, resident.through, self._store.write(data), resident.series.last_row_at)

    def _record(self, name: str, through: int, snapshot: Blob | None, last_row_at: float) -> None:
        if before := self._manifest.streams.get(name):
            self._store.discard(before.snapshot)
        self._manifest.streams[name] = Entry(through, snapshot, last_row_at)
        self._unsaved.pop(name, None)
        self._changed = True

    def evict(self, name: str) -> None:
        if name in self._unsaved:
            self._save(name)
        self._release(name)
        self._context.metrics.evictions.inc()

    def forget(self, name: str, through: int) -> None:
        """End a stream; a later message of its name starts a new one."""
        self._record(name, through, None, time.time())
        self._release(name)
        self.known.discard(name)
        # A replay could not work this out again, so the next commit must carry it.
        self._next_manifest = -math.inf

    def fail(self, name: str, through: int) -> None:
        """Call while handling an error that may have left the stream half changed."""
        log.exception("stream %r failed, and warms up afresh", name)
        self._context.metrics.state_losses.labels("stream_failed").inc()
        self.forget(name, through)

    def _release(self, name: str) -> None:
        if resident := self.resident.pop(name, None):
            del self._memory.order[self, name]
            self._context.metrics.remove(resident.series)

    def release_all(self) -> None:
        for name in list(self.resident):
            self._release(name)

    def _floor(self, position: int) -> int:
        return next((since.offset for since in self._unsaved.values()), position)

    def manifest_due(self, position: int, at_once: bool) -> bool:
        now = time.monotonic()
        moved = self._floor(position) != self._manifest.floor
        if at_once:
            return self._changed or moved
        stale = moved and now - self._published_at >= self._context.options.checkpoint_interval
        return (self._changed or stale) and now >= self._next_manifest

    def publish(self, position: int, delivered: int) -> None:
        """Write the manifest. The records and snapshots that it stands for must have been acknowledged."""
        manifest, started = self._manifest, time.monotonic()
        manifest.floor, manifest.delivered = self._floor(position), delivered
        manifest.streams = {n: e for n, e in manifest.streams.items() if e.snapshot or e.through > manifest.floor}
        manifest.unknown_schemas = {s: at for s, at in manifest.unknown_schemas.items() if at[1] >= manifest.floor}
        self._store.publish(manifest)
        self._changed, self._published_at = False, time.monotonic()
        self._next_manifest = self._published_at + max(MANIFEST_SECONDS, 50 * (self._published_at - started))
