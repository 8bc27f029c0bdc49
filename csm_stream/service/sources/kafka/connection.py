"""From settings to kafka-python's clients, and from its errors to one line that names the cause."""

from __future__ import annotations

import logging
import os
import re
import ssl
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, errors

from csm_stream.service.options import KafkaOptions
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
_REFUSALS = (
    errors.AuthorizationError,
    errors.SaslAuthenticationFailedError,
    errors.KafkaConfigurationError,
    errors.InvalidSessionTimeoutError,
    errors.InvalidTransactionTimeoutError,
    errors.InconsistentGroupProtocolError,
    errors.UnsupportedVersionError,
)


class KafkaFailure(OSError):
    """An operation failed, and the clients that took part cannot be trusted again."""


class Refused(KafkaFailure):
    """The cluster said no, and trying again will not help until someone changes something."""


@contextmanager
def attempt(action: str) -> Iterator[None]:
    try:
        yield
    except (KafkaFailure, SettingError):
        raise
    except errors.KafkaError as error:
        raise (Refused if isinstance(error, _REFUSALS) else KafkaFailure)(f"cannot {action}: {error}") from error
    except Exception as error:
        raise KafkaFailure(f"cannot {action}: {error!r}") from error


class _ClientLog(logging.Handler):
    """kafka-python raises a bare timeout when it cannot connect, and only logs why."""

    def __init__(self) -> None:
        super().__init__()
        self.causes: deque[str] = deque(maxlen=20)

    def emit(self, record: logging.LogRecord) -> None:
        if str(record.msg).startswith(("Connection failed", "Bootstrap connection")):
            failures = [item for item in record.args or () if isinstance(item, Exception)]
            self.causes += [str(error).removeprefix("KafkaConnectionError: ") for error in failures]
        logging.getLogger("csm_stream.kafka").debug("kafka-python: %s", record.getMessage())

    def explain(self) -> str:
        """A broker that refuses a client hangs up, and the client does not always read its last words."""
        vague = re.compile("disconnected|reset|broken pipe|timed out|timeout", re.IGNORECASE)
        causes = list(self.causes)
        for cause in reversed(causes):
            if code := re.fullmatch(r"(\d+) E[A-Z]+", cause):
                cause = os.strerror(int(code[1])).lower()
            if "Invalid frame length" in cause:
                return "the answer is not plain Kafka; check the address, and the TLS and SASL options"
            if not vague.search(cause):
                return cause
        what = "the broker hung up" if any("disconnected" in cause for cause in causes) else "no answer"
        return f"{what}; check the address, the TLS and SASL options, and the password"


_client_log = _ClientLog()
# Never its debug level, which shows requests, and so passwords.
logging.getLogger("kafka").setLevel(logging.WARNING)
logging.getLogger("kafka").addHandler(_client_log)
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


def _tls_context(options: KafkaOptions, check_hostname: bool) -> ssl.SSLContext:
    if options.tls_key and not options.tls_cert:
        raise SettingError("--tls-key needs --tls-cert")
    try:
        context = ssl.create_default_context(cafile=options.tls_ca)
    except OSError as error:
        raise SettingError(f"tls_ca: cannot load {options.tls_ca}: {error.strerror}") from None
    context.check_hostname = check_hostname
    if options.tls_cert:
        try:
            # With no password at all, OpenSSL would ask for one on the terminal.
            context.load_cert_chain(options.tls_cert, options.tls_key, options.secret("tls_key_password") or "")
        except OSError as error:
            files = " with ".join(filter(None, (options.tls_cert, options.tls_key)))
            cause = "not PEM, no pair, or a wrong password" if isinstance(error, ssl.SSLError) else error.strerror
            raise SettingError(f"tls_cert: cannot load {files}: {cause}") from None
    return context


def _security(options: KafkaOptions, check_hostname: bool) -> dict[str, Any]:
    config: dict[str, Any] = {"security_protocol": "PLAINTEXT"}
    if options.tls or options.tls_ca or options.tls_cert or options.tls_key:
        config = {"security_protocol": "SSL", "ssl_context": _tls_context(options, check_hostname)}
    password = options.secret("sasl_password")
    if options.sasl_mechanism or options.sasl_username:
        if not (options.sasl_mechanism and options.sasl_username and password):
            raise SettingError(
                "SASL needs --sasl-mechanism, --sasl-username, and CSM_SASL_PASSWORD or --sasl-password-file"
            )
        config |= {
            "security_protocol": f"SASL_{config['security_protocol']}",
            "sasl_mechanism": options.sasl_mechanism,
            "sasl_plain_username": options.sasl_username,
            "sasl_plain_password": password,
        }
    return config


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
            **_security(options, self.passed["consumer"].get("ssl_check_hostname", True)),
        }
        files = [name for side in self.passed.values() for name in side if re.fullmatch("ssl_.*(file|ciphers)", name)]
        if files and "ssl_context" in self._common:
            raise SettingError(f"kafka_option: {files[0]} would be ignored, since a --tls option is given")

    def client(self, side: str, defaults: dict[str, Any], fixed: dict[str, Any] | None = None) -> Any:
        """A kafka-python client. The user's pass-through beats `defaults`, but not `fixed`."""
        config = self._common | defaults | self.passed[side] | (fixed or {})
        if side != "admin":
            config |= {"metrics_enabled": False, "allow_auto_create_topics": False}
        _client_log.causes.clear()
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
            cause = _client_log.explain() if isinstance(error, errors.KafkaTimeoutError) else error
            raise KafkaFailure(f"cannot connect to Kafka at {','.join(self.options.brokers)}: {cause}") from error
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
                raise KafkaFailure(f"cannot {action}: no answer in {patience:.0f} s")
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


def is_passing(error: KafkaFailure) -> bool:
    """Such as a refused connection, which the client lets through from the middle of its own retries."""
    return isinstance(error.__cause__, errors.RetriableError)


def close_quietly(close: Callable[[], object], seconds: float = 3) -> None:
    """Closing a client whose broker is gone may raise or hang, and neither matters any more."""

    def guarded() -> None:
        with suppress(Exception):
            close()

    thread = threading.Thread(target=guarded, name="csm-kafka-close", daemon=True)
    thread.start()
    thread.join(seconds)
