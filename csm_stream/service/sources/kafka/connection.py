"""From settings to kafka-python's clients, and calls to them that do not wait for ever."""

from __future__ import annotations

import logging
import re
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, errors

from csm_stream.service.options import KafkaOptions
from csm_stream.service.sources.kafka.failures import KafkaFailure, Outage, attempt, failure_to_connect, is_passing
from csm_stream.service.sources.kafka.network import METADATA_AGE_MS, Unreachable, network_client
from csm_stream.service.sources.kafka.security import security_settings
from csm_stream.settings import SettingError, switch

T = TypeVar("T")
PATIENCE = 150.0
"""Seconds for one operation: longer than the producer's own retries, which ride out a short outage."""

_TRY_MS = 30_000
_CLIENTS = {"consumer": KafkaConsumer, "producer": KafkaProducer, "admin": KafkaAdminClient}
_GUARDED = (
    *("bootstrap_servers", "group_id", "enable_auto_commit", "auto_offset_reset", "isolation_level"),
    *("acks", "enable_idempotence", "transactional_id", "retries", "compression_type", "allow_auto_create_topics"),
    *("max_request_size", "sasl_plain_password", "ssl_password"),
)


class _ClientLog(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        logging.getLogger("csm_stream.kafka").debug("kafka-python: %s", record.getMessage())


# Never its debug level, which shows requests, and so passwords.
logging.getLogger("kafka").setLevel(logging.WARNING)
logging.getLogger("kafka").addHandler(_ClientLog())
logging.getLogger("kafka").propagate = False


def _typed(name: str, value: Any, default: Any) -> Any:
    try:
        if isinstance(default, bool):
            return switch(value)
        if isinstance(default, int | float):
            return int(value)
        if name == "api_version":
            return tuple(int(part) for part in str(value).split("."))
    except (TypeError, ValueError):
        raise SettingError(f"kafka_option: {name} has a value of the wrong type") from None
    return int(value) if name.endswith("_bytes") and str(value).isdigit() else value


def _passed_through(options: KafkaOptions) -> dict[str, dict[str, Any]]:
    found: dict[str, dict[str, Any]] = {side: {} for side in _CLIENTS}
    for given, value in options.kafka_option:
        name = given.replace(".", "_").replace("-", "_")
        side, _, rest = name.partition("_")
        sides, name = ([side], rest) if side in _CLIENTS else (list(_CLIENTS), name)
        defaults = {s: _CLIENTS[s].DEFAULT_CONFIG[name] for s in sides if name in _CLIENTS[s].DEFAULT_CONFIG}
        if not defaults:
            raise SettingError(f"kafka_option: kafka-python has no setting {given!r}")
        plain = all(isinstance(default, str | int | float | None) for default in defaults.values())
        if name in _GUARDED or name.endswith(("serializer", "_context", "_provider")) or not plain:
            raise SettingError(f"kafka_option: {given} cannot be passed through; csm-stream sets it itself")
        for side, default in defaults.items():
            found[side][name] = _typed(name, value, default)
    return found


class Connection:
    """Makes clients, and waits for them. `waiting` is called during a long wait, and may raise to end it."""

    def __init__(self, options: KafkaOptions, waiting: Callable[[], None] = lambda: None) -> None:
        if not options.brokers:
            raise SettingError("give the brokers with --brokers HOST:PORT")
        self.options = options
        self.waiting = waiting
        self.passed = _passed_through(options)
        self._common = {
            "bootstrap_servers": list(options.brokers),
            "client_id": "csm-stream",
            "bootstrap_timeout_ms": 1000 * options.connect_timeout,
            "reconnect_backoff_max_ms": 2000,
            "metadata_max_age_ms": METADATA_AGE_MS,
            "kafka_client": network_client,
            **security_settings(options, self.passed["consumer"].get("ssl_check_hostname", True)),
        }
        files = [name for side in self.passed.values() for name in side if re.fullmatch("ssl_.*(file|ciphers)", name)]
        if files and "ssl_context" in self._common:
            raise SettingError(f"kafka_option: {files[0]} would be ignored, since a --tls option is given")

    def client(self, side: str, defaults: dict[str, Any], fixed: dict[str, Any] | None = None) -> Any:
        """A kafka-python client. The user's pass-through beats `defaults`, but not `fixed`."""
        config = self._common | defaults | self.passed[side] | (fixed or {})
        if side != "admin":
            config |= {"metrics_enabled": False, "allow_auto_create_topics": False}
        return self.call("connect to Kafka", lambda: self._open(side, config), PATIENCE + self.options.connect_timeout)

    def _open(self, side: str, config: dict[str, Any]) -> Any:
        # Made in two steps, since a client whose bootstrap fails leaves a thread and sockets with no owner.
        client = object.__new__(_CLIENTS[side])
        try:
            client.__init__(**config)
        except errors.KafkaError as error:
            with suppress(AttributeError):
                client._client.close()
            if isinstance(error, errors.KafkaConfigurationError):
                raise SettingError(f"kafka_option: {error}") from None
            causes = error.causes if isinstance(error, Unreachable) else [error]
            action = f"connect to Kafka at {','.join(self.options.brokers)}"
            raise failure_to_connect(action, causes, self.options.connect_timeout) from None
        return client

    def call(self, action: str, work: Callable[[], T], patience: float = PATIENCE) -> T:
        """Do `work` on a thread that can be left behind, because several client calls have no timeout."""
        results: list[T] = []
        failures: list[Exception] = []

        def guarded() -> None:
            try:
                with attempt(action):
                    results.append(work())
            except Exception as error:
                failures.append(error)

        thread = threading.Thread(target=guarded, name="csm-kafka-call", daemon=True)
        thread.start()
        deadline = time.monotonic() + patience
        thread.join(0.2)
        while thread.is_alive():
            if time.monotonic() > deadline:
                raise Outage(f"cannot {action}: no answer in {patience:.0f} s")
            self.waiting()
            thread.join(0.2)
        if failures:
            raise failures[0]
        return results[0]

    def insist(self, action: str, work: Callable[[float], T]) -> T:
        """`call` for work that can be repeated. It is given a timeout in milliseconds, and tried until it succeeds."""
        deadline = time.monotonic() + PATIENCE
        while True:
            try:
                return self.call(action, lambda: work(_TRY_MS))
            except KafkaFailure as error:
                if not is_passing(error) or time.monotonic() > deadline:
                    raise
            self.waiting()
            time.sleep(0.2)


def close_quietly(close: Callable[[], object], seconds: float = 3) -> None:
    """Closing a client whose broker is gone may raise or hang, and neither matters any more."""

    def guarded() -> None:
        with suppress(Exception):
            close()

    thread = threading.Thread(target=guarded, name="csm-kafka-close", daemon=True)
    thread.start()
    thread.join(seconds)
