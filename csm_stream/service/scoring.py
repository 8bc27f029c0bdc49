"""From a run of one partition's messages to records, alerts, dead letters and metrics."""

from __future__ import annotations

import logging
import time
from collections import deque
from dataclasses import dataclass, field

from csm_stream.reading.messages.decoder import Decoder
from csm_stream.reading.messages.keys import literal_name, stream_name
from csm_stream.reading.messages.schemas.framing import opened
from csm_stream.reading.messages.schemas.registry import RegistryDown, UnusableSchema
from csm_stream.reading.readings import MessageError, Reading
from csm_stream.service.context import Clients, Context
from csm_stream.service.schemas import Schemas
from csm_stream.service.sources.kafka.consumer import Message
from csm_stream.service.sources.kafka.fetching import Damaged
from csm_stream.service.streams import Streams
from csm_stream.settings import SettingError
from csm_stream.streams.stream import Batch
from csm_stream.writing.records import Encoder, alert_events

log = logging.getLogger(__name__)

MAX_LOADS = 128
"""Streams that one step may load or create."""
_MOST_EXPLAINED = 20


@dataclass(slots=True)
class _Work:
    """One stream's readings, each with its message."""

    through: int
    readings: list[Reading] = field(default_factory=list)
    messages: list[Message] = field(default_factory=list)


class Unreadable(OSError):
    """Input that may well hold good rows, and that the worker cannot read."""


class Scorer:
    """Replayed messages pass through the same code as new ones, but leave no trace outside their streams."""

    def __init__(self, context: Context, clients: Clients) -> None:
        self._options, self._metrics, self._health = context.options, context.metrics, context.health
        self._outbox, self._member = clients.outbox, clients.member
        self._decoder, self._encoder = Decoder(context.input, context.monitor), Encoder(context.records)
        self._unmatched = context.monitor.unmatched
        self._explained: set[tuple[str, ...]] = set()
        self._unexplained = True
        self._schemas = Schemas(context.registry) if context.registry else None
        self.partitions: dict[int, Streams] = {}
        self.waiting_for: str | None = None
        """Why the last step could not go on, if it is worth trying again."""

    def score(self, partition: int, backlog: deque[Message], limit: int, replay_until: int | None) -> int:
        """Take about `limit` rows from the backlog, which is not empty, and return the offset after them."""
        step = _Step(partition, self.partitions[partition], replay_until is not None)
        first = backlog[0].first if isinstance(backlog[0], Damaged) else backlog[0].offset
        self.waiting_for = None
        taken = self._gather(step, backlog, limit, replay_until)
        if not taken:
            return first
        offsets = range(first, taken[-1].offset + 1)
        # Those in memory come first, so that none is evicted just before its turn.
        for name in sorted(step.work, key=lambda name: name not in step.streams.resident):
            self._feed(step, name, offsets)
            # A step can take far longer than planned, as when many streams reach their first fit together.
            self._health.beat()
            self._member.keep_alive()
        if step.replay:
            self._metrics.replayed.inc(len(taken))
        else:
            for offset in sorted(step.rejects):
                self._reject(partition, *step.rejects[offset])
            self._metrics.latency([message.timestamp for message in taken])
        return offsets.stop

    def _gather(self, step: _Step, backlog: deque[Message], limit: int, until: int | None) -> list[Message]:
        taken: list[Message] = []
        rows = 0
        while backlog and rows < limit and step.loads < MAX_LOADS and (until is None or backlog[0].offset < until):
            message = backlog[0]
            if message.value is None and step.work and self._options.tombstones == "forget":
                break
            try:
                rows += self._take(step, message)
            except RegistryDown as error:
                self.waiting_for = str(error)
                break
            except (Unreadable, UnusableSchema) as error:
                if self._options.unreadable_input == "skip":
                    step.reject(message, MessageError("unreadable", str(error)))
                elif taken:
                    break  # What came before it is scored first.
                else:
                    place = f"partition {step.partition} of {self._options.input} at offset {message.offset}"
                    raise Unreadable(f"cannot read {place}: {error}; --unreadable-input skip goes past it") from None
            except MessageError as error:
                step.reject(message, error)
            except (OSError, SettingError):
                raise  # The registry's refusal, which is no fault of the message.
            except Exception as error:
                step.reject(message, MessageError("malformed", f"the message broke the decoder: {error!r:.200}"))
            taken.append(backlog.popleft())
            rows += 1
        return taken

    def _take(self, step: _Step, message: Message) -> int:
        """Add a message's readings to the work, and count those after the first. A wait leaves the work as it was."""
        if isinstance(message, Damaged):
            raise Unreadable(f"offsets {message.first} to {message.offset} are damaged ({message.cause})")
        if message.value is None:
            self._tombstone(step, message)
            return 0
        value = message.value
        if self._schemas:
            value = opened(value, message.headers, self._schemas.finder(step.streams, message, step.replay))
        readings, by_key = self._decoder.decode(value), ""
        for reading in readings:
            if not reading.stream:
                by_key = self._name(step, message, value)
                break
        for reading in readings:
            name = reading.stream or by_key
            work = step.work.get(name) or self._admit(step, name, message)
            if work and message.offset >= work.through:
                work.readings.append(reading)
                work.messages.append(message)
        if self._unexplained:
            self._explain(value)
        return max(len(readings) - 1, 0)

    def _name(self, step: _Step, message: Message, value: bytes | None) -> str:
        """The stream that the key names. One that an earlier release named by the key as it stands keeps that name."""
        literal = literal_name(message.key)
        if literal in step.streams.known:
            return literal
        find = self._schemas.finder(step.streams, message, step.replay) if self._schemas else None
        return stream_name(message.key, message.headers, value, find)

    def _explain(self, value: bytes) -> None:
        """Say what is made of a stream's first message, unless that has been said of another stream."""
        if understood := self._decoder.explain(value):
            self._unexplained, lines = False, tuple(understood.lines())
            if lines not in self._explained:
                self._explained.add(lines)
                for line in lines:
                    log.info("%s", line)
                for complaint in () if understood.named_by else self._unmatched(understood.channels):
                    log.warning("in that message, --%s", complaint)

    def _admit(self, step: _Step, name: str, message: Message) -> _Work | None:
        streams, through = step.streams, step.streams.through(name)
        if message.offset < through:
            return None
        if name not in streams.known:
            if len(streams.known) >= self._options.max_streams:
                cause = f"stream {name!r} is one more than the partition's {self._options.max_streams} (--max-streams)"
                step.reject(message, MessageError("too_many_streams", cause))
                return None
            if any(name in other.known for other in self.partitions.values()):
                log.warning("stream %r is in several partitions, each scored apart; give its messages one key", name)
            streams.known.add(name)
            self._unexplained = len(self._explained) < _MOST_EXPLAINED
        step.loads += name not in streams.resident
        step.work[name] = _Work(through)
        return step.work[name]

    def _tombstone(self, step: _Step, message: Message) -> None:
        if not step.replay:
            self._metrics.events.labels("tombstone").inc()
        if self._options.tombstones == "forget" and message.key:
            name = self._name(step, message, None)
            if name in step.streams.known and message.offset >= step.streams.through(name):
                log.info("stream %r is forgotten, by the tombstone at offset %d", name, message.offset)
                step.streams.forget(name, message.offset + 1)

    def _feed(self, step: _Step, name: str, offsets: range) -> None:
        work, resident = step.work[name], step.streams.get(name)
        stream = resident.stream
        try:
            batch = stream.feed(work.readings)
            origins = [(step.partition, message.offset) for message in work.messages]
            records = [] if step.replay else self._encoder.records(batch, origins)
            alerts = alert_events(batch) if self._options.alerts and not step.replay else []
        except Exception as error:
            step.streams.fail(name, offsets.stop)
            for message in work.messages:
                step.reject(message, MessageError("stream_failed", f"stream {name!r} failed: {error!r:.200}"))
            return
        step.streams.fed(name, offsets, step.replay)
        for position, refusal in batch.refused:
            step.reject(work.messages[position], refusal)
        self._metrics.observe(resident.series, stream.monitor, None if step.replay else batch)
        if step.replay:
            resident.series.last_row_at = time.time()
        else:
            for event, count in stream.counts.items():
                self._metrics.events.labels(event).inc(count)
            self._send(step, batch, self._options.output, records, None)
            if self._options.alerts and alerts:
                self._send(
                    step, batch, self._options.alerts, [event for _, event in alerts], [row for row, _ in alerts]
                )
        stream.counts.clear()

    def _send(self, step: _Step, batch: Batch, topic: str, values: list[bytes], rows: list[int] | None) -> None:
        key = batch.stream.encode()
        room = self._outbox.room(topic) - len(key)
        if max(map(len, values), default=0) > room:
            for row, value in zip(rows or range(len(values)), values, strict=True):
                if len(value) > room:
                    cause = f"its result has {len(value)} bytes, more than {topic} takes; see --fields"
                    message = step.work[batch.stream].messages[batch.sources[row]]
                    step.reject(message, MessageError("record_too_large", cause))
            values = [value for value in values if len(value) <= room]
        if values:
            self._outbox.send(topic, key, values)

    def _reject(self, partition: int, message: Message, reason: str, cause: str) -> None:
        self._metrics.rejected.labels(reason).inc()
        log.warning(
            "rejected offset %d of partition %d (%s): %s",
            *(message.offset, partition, reason, cause),
            extra={"kind": reason},
        )
        if topic := self._options.dead_letters:
            origin = {"topic": self._options.input, "partition": partition, "offset": message.offset}
            notes = {"reason": reason, "error": cause[:500], **origin}
            ours = [(f"csm.{name}", str(note).encode(errors="replace")) for name, note in notes.items()]
            headers = [*message.headers, *ours]
            key, value = message.key, message.value or b""
            size = (
                len(key or b"") + len(value) + sum(len(name.encode()) + len(note or b"") + 10 for name, note in headers)
            )
            if size > self._outbox.room(topic):
                key, value, headers = None, b"", [*ours, ("csm.omitted", b"too large for this topic")]
            self._outbox.send(topic, key, [value], headers)


@dataclass(slots=True)
class _Step:
    partition: int
    streams: Streams
    replay: bool
    work: dict[str, _Work] = field(default_factory=dict)
    rejects: dict[int, tuple[Message, str, str]] = field(default_factory=dict)
    loads: int = 0

    def reject(self, message: Message, error: MessageError) -> None:
        """A message is rejected once, however many of its readings were refused."""
        self.rejects.setdefault(message.offset, (message, error.reason, str(error)))
