"""From a Kafka message to the readings of named streams."""

from __future__ import annotations

import logging

from csm_stream.reading.messages.decoder import Decoder
from csm_stream.reading.messages.keys import literal_name, stream_name
from csm_stream.reading.messages.schemas.framing import opened
from csm_stream.reading.messages.schemas.registry import RegistryDown, UnusableSchema
from csm_stream.reading.readings import MessageError
from csm_stream.service.scoring import Step
from csm_stream.service.sources.kafka.clients import KafkaContext
from csm_stream.service.sources.kafka.consumer import Message
from csm_stream.service.sources.kafka.fetching import Damaged
from csm_stream.service.sources.kafka.schemas import Schemas
from csm_stream.settings import SettingError

log = logging.getLogger(__name__)

_MOST_EXPLAINED = 20


class Unreadable(OSError):
    """Input that may well hold good rows, and that the worker cannot read."""


class Messages:
    def __init__(self, context: KafkaContext) -> None:
        self._options, self._metrics = context.options, context.metrics
        self._decoder = Decoder(context.input, context.by_stream.for_reading)
        self._unmatched = context.by_stream.general.unmatched
        self._explained: set[tuple[str, ...]] = set()
        self._unexplained = True
        self._schemas = Schemas(context.registry) if context.registry else None
        self.waiting_for: str | None = None
        """Why the last message could not be taken, if it is worth trying again."""

    def take(self, step: Step, message: Message) -> int:
        self.waiting_for = None
        if message.value is None and step.work and self._options.tombstones == "forget":
            return 0
        try:
            return self._take(step, message) or 1
        except RegistryDown as error:
            self.waiting_for = str(error)
            return 0
        except (Unreadable, UnusableSchema) as error:
            if self._options.unreadable_input == "skip":
                step.reject(message, MessageError("unreadable", str(error)))
            elif step.taken:
                return 0  # What came before it is scored first.
            else:
                place = f"partition {step.partition} of {self._options.input} at offset {message.offset}"
                raise Unreadable(f"cannot read {place}: {error}; --unreadable-input skip goes past it") from None
        except MessageError as error:
            step.reject(message, error)
        except (OSError, SettingError):
            raise  # The registry's refusal, which is no fault of the message.
        except Exception as error:
            step.reject(message, MessageError("malformed", f"the message broke the decoder: {error!r:.200}"))
        return 1

    def _take(self, step: Step, message: Message) -> int:
        """Add a message's readings to the step, and count them. A wait leaves the step as it was."""
        if isinstance(message, Damaged):
            raise Unreadable(f"offsets {message.first} to {message.offset} are damaged ({message.cause})")
        if message.value is None:
            self._tombstone(step, message)
            return 0
        value = message.value
        if self._schemas:
            value = opened(value, message.headers, self._schemas.finder(step.streams, message, step.replay))
        readings, by_key, known = self._decoder.decode(value), "", len(step.streams.known)
        for reading in readings:
            if not reading.stream:
                by_key = self._name(step, message, value)
                break
        for reading in readings:
            step.add(reading.stream or by_key, reading, message)
        if self._unexplained or (len(step.streams.known) > known and len(self._explained) < _MOST_EXPLAINED):
            self._explain(value)
        return len(readings)

    def _name(self, step: Step, message: Message, value: bytes | None) -> str:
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

    def _tombstone(self, step: Step, message: Message) -> None:
        if not step.replay:
            self._metrics.events.labels("tombstone").inc()
        if self._options.tombstones == "forget" and message.key:
            name = self._name(step, message, None)
            if name in step.streams.known and message.offset >= step.streams.through(name):
                log.info("stream %r is forgotten, by the tombstone at offset %d", name, message.offset)
                step.streams.forget(name, message.offset + 1)
