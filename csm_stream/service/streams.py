"""The streams of a partition, in memory or stored, and their checkpoints."""

from __future__ import annotations

import logging
import math
import time
from collections import OrderedDict
from functools import partial
from typing import NamedTuple

from csm_stream.service.context import Context
from csm_stream.service.interfaces import Store
from csm_stream.service.loading import loaded, look_at
from csm_stream.service.memory import Memory, Resident
from csm_stream.service.options import LoopOptions
from csm_stream.service.state.manifest import Entry, Manifest, Notice
from csm_stream.streams.silence import SHORTEST_SECONDS
from csm_stream.streams.stream import Batch, Stream

log = logging.getLogger(__name__)

MANIFEST_SECONDS = 1.0
"""The least time between two manifests of a partition; more where listing its streams takes long."""


class _Unsaved(NamedTuple):
    """Where and when a stream first got ahead of its snapshot."""

    offset: int
    time: float


class Streams:
    def __init__(self, context: Context[LoopOptions], store: Store, manifest: Manifest, memory: Memory) -> None:
        self._context, self._store, self._manifest, self._memory = context, store, manifest, memory
        self.known = {name for name, entry in manifest.streams.items() if entry.snapshot}
        self.resident: dict[str, Resident] = {}
        self.silent = {name for name in self.known if manifest.streams[name].silent}
        self.due: dict[str, float] = {}
        """For each stream that can fall silent, a time before which it does not."""
        for name in self.known:
            entry = manifest.streams[name]
            self._expect(name, entry.last_row_at, entry.allowance)
            context.board.put_away(name, entry.last_row_at, entry.silent)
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
        self._hasten()

    def _hasten(self) -> None:
        """For a change that a replay could not work out again, and that the next commit must therefore carry."""
        self._changed, self._next_manifest = True, -math.inf

    def get(self, name: str, replay: bool = False) -> Resident:
        """The stream, loaded or made if need be, for which another may have to leave."""
        resident = self.resident.get(name)
        if resident is None:
            resident = self.resident[name] = self._load(name, replay)
            self.known.add(name)
            self._memory.use(resident, time.monotonic())
        return resident

    def _load(self, name: str, replay: bool) -> Resident:
        context = self._context
        entry = self._manifest.streams.get(name) or Entry(0, None, time.time())
        # A stream that starts from the initial state is in the next commit, so one that a replay makes did not.
        initial = context.initial.snapshot(name) if context.initial and not (entry.snapshot or replay) else None
        if initial:
            entry = self._record(name, entry, initial)
            self._hasten()
        stream = loaded(context, name, partial(self._store.read, entry.snapshot)) if entry.snapshot else None
        if stream is None:
            stream = Stream(name, context.input, context.by_stream.monitor(name))
            if entry.snapshot:
                self.forget(name, entry.through)
        elif initial:
            log.info("stream %r starts from the initial state, at row %d", name, stream.rows_seen)
        stream.on_refit = partial(context.metrics.refit, name)
        series = context.metrics.add(name, entry.last_row_at)
        resident = Resident(stream, series, entry.through, partial(self.evict, name))
        look_at(context, resident, None, news=False)
        return resident

    def preload(self) -> bool:
        """Load one stream that the former owner held, so that its alerts show before its next row."""
        while self._to_preload and self._memory.has_room:
            name = self._to_preload.pop()
            if name in self.known and name not in self.resident:
                self.get(name)
                return True
        self._to_preload.clear()
        return False

    def fed(self, name: str, offsets: range, batch: Batch, replayed: bool) -> None:
        resident = self.resident[name]
        resident.through, resident.series.last_row_at = offsets.stop, time.time()
        if name not in self._unsaved:
            # Rows that had to be replayed have waited for a snapshot already, for who knows how long.
            self._unsaved[name] = _Unsaved(offsets.start, -math.inf if replayed else time.monotonic())
        self.silent.discard(name)
        self._expect(name, resident.series.last_row_at, SHORTEST_SECONDS)
        look_at(self._context, resident, batch, news=not replayed)
        self._memory.use(resident, time.monotonic())

    def _expect(self, name: str, last_row_at: float, allowance: float | None) -> None:
        self.due[name] = last_row_at + (self._context.by_stream.silent_after(name) or allowance or math.inf)

    def changed(self, name: str | None, notices: list[Notice]) -> None:
        """Store what was done to a stream between its rows, and send the notices once that is committed."""
        if name is not None:
            self._save(name)
            if resident := self.resident.get(name):
                look_at(self._context, resident, None, news=True)
        self._manifest.unsent += notices
        self._hasten()

    def take_notices(self) -> list[Notice]:
        """Those of the manifest that has just been committed."""
        notices, self._manifest.unsent = self._manifest.unsent, []
        if notices:
            self._hasten()
        return notices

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
            self.keep(name, data)

    def keep(self, name: str, snapshot: bytes) -> None:
        resident = self.resident[name]
        silence, last_row_at = resident.stream.silence, resident.series.last_row_at
        allowance, silent = silence.allowance(None), silence.opened_at is not None
        entry = Entry(resident.through, None, last_row_at, allowance if allowance < math.inf else None, silent)
        self._record(name, entry, snapshot)
        self._expect(name, last_row_at, allowance)
        (self.silent.add if silent else self.silent.discard)(name)

    def _record(self, name: str, entry: Entry, snapshot: bytes | None) -> Entry:
        if before := self._manifest.streams.get(name):
            self._store.discard(before.snapshot)
        entry = self._manifest.streams[name] = entry._replace(
            snapshot=self._store.write(name, snapshot) if snapshot else None
        )
        self._unsaved.pop(name, None)
        self._changed = True
        return entry

    def evict(self, name: str) -> None:
        if name in self._unsaved:
            self._save(name)
        self._release(name)
        self._context.metrics.evictions.inc()

    def forget(self, name: str, through: int) -> None:
        """End a stream; a later message of its name starts a new one."""
        self._record(name, Entry(through, None, time.time()), None)
        self._release(name)
        self._drop(name)
        self._hasten()

    def _drop(self, name: str) -> None:
        self.known.discard(name)
        self.silent.discard(name)
        self.due.pop(name, None)
        self._context.board.remove(name)

    def fail(self, name: str, through: int) -> None:
        """Call while handling an error that may have left the stream half changed."""
        log.exception("stream %r failed, and warms up afresh", name)
        self._context.metrics.state_losses.labels("stream_failed").inc()
        self.forget(name, through)

    def _release(self, name: str) -> None:
        if resident := self.resident.pop(name, None):
            self._memory.release(resident)
            self._context.metrics.remove(resident.series)

    def release_all(self) -> None:
        for name in list(self.known):
            self._release(name)
            self._drop(name)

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
