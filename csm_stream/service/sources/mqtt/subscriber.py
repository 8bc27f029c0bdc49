"""A subscription at QoS 1, whose messages are acknowledged only once they are in the state file."""

from __future__ import annotations

import logging
import queue
import secrets
import ssl
import threading
import time
import zlib
from collections import deque
from contextlib import suppress
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from csm_stream.reading.messages.schemas.registry import RegistryDown
from csm_stream.reading.readings import MessageError, Reading
from csm_stream.service.sources.mqtt.options import PORTS, MqttOptions
from csm_stream.service.sources.mqtt.topics import Topics, subscription
from csm_stream.service.sources.source import WAIT_SECONDS, Delivery, Source
from csm_stream.service.sources.tls import client_context
from csm_stream.settings import SettingError, secret_of

log = logging.getLogger(__name__)

NOTE = "mqtt"
KEEPALIVE_SECONDS = 10
_UNNOTICED_SECONDS = 2 * KEEPALIVE_SECONDS + 2
"""For so long a connection can be dead before the client says so."""
_FEWEST_IN_FLIGHT = 10
"""A broker with a backlog sends at least so many messages at once."""
_CONNECT_SECONDS = 15.0
_MOST_WAITING = 10_000
_MOST_TAKEN = 500
_REMEMBERED = 2 * _MOST_TAKEN


class _Arrival(NamedTuple):
    message: Any
    time: int
    connection: int


def _mark(message: Any) -> int:
    return int(message.mid) << 32 | zlib.crc32(message.payload)


class Subscriber(Source):
    name = NOTE

    def __init__(self, options: MqttOptions, topics: Topics, place: Any, lasting: bool) -> None:
        """The broker keeps a `lasting` session, and its messages, while the subscriber is away."""
        try:
            from paho.mqtt.client import CallbackAPIVersion, Client
        except ImportError:
            raise SettingError("--mqtt needs paho-mqtt: pip install 'csm-stream[mqtt]'") from None
        self._options, self._topics, self._lasting = options, topics, lasting
        place = place or {"client": f"csm{secrets.token_hex(10)}", "stored": [], "subscribed": False}
        self._id, self._has_worked = options.mqtt_client_id or place["client"], place["subscribed"]
        self._stored: deque[int] = deque(place["stored"], _REMEMBERED)
        """Marks of the last messages in the state file, whose acknowledgements may not have reached the broker."""
        self._waiting: queue.Queue[_Arrival] = queue.Queue(_MOST_WAITING)
        self._unread: deque[_Arrival] = deque()
        self._waiting_for: str | None = None
        self._taken: list[_Arrival] = []
        self._connection = 0
        self._failure: OSError | None = None
        self._settled, self._closed = threading.Event(), False
        self._retained_said = False
        self._cut_off: str | None = "connecting to MQTT"
        self.place = self._place()
        client = self._client = Client(CallbackAPIVersion.VERSION2, self._id, not lasting, manual_ack=True)
        if options.uses_tls:
            client.tls_set_context(client_context("mqtt", options.mqtt_ca, options.mqtt_cert))
        client.reconnect_delay_set(1, 15)
        client.on_connect, client.on_subscribe, client.on_message = self._connected, self._subscribed, self._arrived
        client.on_pre_connect, client.on_disconnect = self._log_in, self._disconnected
        client.on_connect_fail = lambda *_: log.warning("cannot reach %s; trying again", options.mqtt)

    @property
    def trouble(self) -> str | None:
        return self._cut_off or self._waiting_for

    def _place(self) -> Any:
        return {"client": self._id, "stored": list(self._stored), "subscribed": self._has_worked}

    def start(self) -> None:
        url, parts = self._options.mqtt, urlsplit(str(self._options.mqtt))
        address = str(parts.hostname), parts.port or PORTS[parts.scheme], KEEPALIVE_SECONDS
        if not self._lasting:
            log.warning("without --state, the broker keeps no messages while this subscriber is away")
        if self._has_worked:
            self._client.connect_async(*address)
            self._client.loop_start()
            return
        try:
            self._client.connect(*address)
        except ssl.SSLCertVerificationError as error:
            raise OSError(f"cannot trust {url}: {error.verify_message}; see --mqtt-ca") from None
        except OSError as error:
            raise OSError(f"cannot reach {url}: {error.strerror or error}") from None
        self._client.loop_start()
        if not self._settled.wait(_CONNECT_SECONDS):
            raise OSError(f"{url} does not answer as an MQTT broker")

    def _log_in(self, client: Any, *_: Any) -> None:
        try:
            if self._options.mqtt_username:
                client.username_pw_set(self._options.mqtt_username, secret_of(self._options, "mqtt_password"))
        except SettingError as error:
            self._fail(str(error))

    def _fail(self, cause: str) -> None:
        self._failure = self._failure or OSError(cause)
        self._settled.set()

    def _connected(self, client: Any, _: Any, flags: Any, reason: Any, *__: Any) -> None:
        if reason == "Server unavailable" and self._has_worked:
            return
        if reason.is_failure:
            self._fail(f"{self._options.mqtt} refused the connection: {str(reason).lower()}; see --mqtt-username")
            return
        if self._lasting and self._has_worked and not flags.session_present:
            log.error("the broker has lost this subscriber's session, and with it the messages that were waiting")
        client.subscribe([(subscription(pattern), 1) for pattern in self._options.topic])

    def _subscribed(self, _: Any, __: Any, ___: int, reasons: list[Any], *____: Any) -> None:
        for pattern, reason in zip(self._options.topic, reasons, strict=False):
            if reason.is_failure:
                self._fail(f"{self._options.mqtt} refused the subscription to {pattern!r}")
                return
            if reason.value == 0:
                log.warning("the broker grants %r only QoS 0, at which messages can be lost", pattern)
        log.info("subscribed to %s at %s", ", ".join(self._options.topic), self._options.mqtt)
        self._cut_off, self._has_worked = None, True
        self._settled.set()

    def _disconnected(self, *_: Any) -> None:
        self._connection += 1
        if not self._has_worked:
            self._fail(f"{self._options.mqtt} closed the connection; does it want TLS (mqtts://), or --mqtt-cert?")
        elif not (self._closed or self._failure):
            log.warning("the connection to %s is lost; trying again", self._options.mqtt)
        self._cut_off = "the MQTT broker does not answer"

    def _arrived(self, _: Any, __: Any, message: Any) -> None:
        arrival = _Arrival(message, round(1000 * time.time()), self._connection)
        while not self._closed:
            with suppress(queue.Full):
                return self._waiting.put(arrival, timeout=WAIT_SECONDS)

    def take(self) -> Delivery:
        if self._failure:
            raise self._failure
        if self._unread:
            time.sleep(WAIT_SECONDS)
        else:
            with suppress(queue.Empty):
                self._unread.append(self._waiting.get(timeout=WAIT_SECONDS))
                while len(self._unread) < _MOST_TAKEN:
                    self._unread.append(self._waiting.get_nowait())
        arrivals: list[tuple[int, Reading]] = []
        refused, self._waiting_for = [], None
        while self._unread:
            message, arrival, _ = self._unread[0]
            try:
                if self._is_new(message):
                    arrivals += [(arrival, r) for r in self._topics.readings(message.topic, message.payload, arrival)]
            except RegistryDown as error:
                self._waiting_for = str(error)
                break
            except MessageError as error:
                refused.append((f"a message on {message.topic!r}", error))
            except UnicodeError:
                refused.append(("a message", MessageError("bad_name", "its topic is not text in UTF-8")))
            self._taken.append(self._unread.popleft())
            if message.qos:
                self._stored.append(_mark(message))
        place = self._place() if self._taken or self._has_worked != self.place["subscribed"] else None
        self.place = place or self.place
        return Delivery(arrivals, place, self._complete_until(), refused)

    def _complete_until(self) -> float | None:
        """A message shows that the connection lives, and otherwise only the lack of a complaint does, and late."""
        if self.trouble or len(self._taken) >= _FEWEST_IN_FLIGHT:
            return None
        return self._taken[-1].time / 1000 if self._taken else time.time() - _UNNOTICED_SECONDS

    def _is_new(self, message: Any) -> bool:
        if message.retain and not self._retained_said:
            log.info("retained messages, such as that of %r, are of unknown age and are left out", message.topic)
            self._retained_said = True
        return not (message.retain or (message.dup and _mark(message) in self._stored))

    def acknowledge(self) -> None:
        taken, self._taken = self._taken, []
        for message, _, connection in taken:
            # On a later connection the number may be another message's; this one comes again if the broker has it.
            if connection == self._connection:
                self._client.ack(message.mid, message.qos)

    def close(self) -> None:
        self._closed = True
        self._client.disconnect()
        self._client.loop_stop()
