"""A client of Confluent's schema registry API, which Apicurio, Karapace and Redpanda offer too."""

from __future__ import annotations

import logging
import math
import ssl
import time
from importlib.util import find_spec
from typing import Any
from urllib.parse import quote

from csm_stream.reading.messages.schemas.framing import Schema
from csm_stream.reading.messages.schemas.options import RegistryOptions
from csm_stream.reading.messages.schemas.web import NoAnswer, Untrusted, ask
from csm_stream.settings import SettingError, secret_of

log = logging.getLogger(__name__)

RETRY_SECONDS = 1.0
"""The least time between two tries of a registry that is down, or of a schema that it did not have."""
_NOT_FOUND = (40401, 40402, 40403)
"""The API's codes for no such subject, version and schema. Any other 404 may come from a proxy or a wrong path."""
_MOST_KEPT = 1000


class RegistryDown(Exception):
    """The registry gave no usable answer, so nothing is known of the message yet."""


class UnusableSchema(Exception):
    """The message may be sound, but its schema cannot be had or understood."""


class Registry:
    def __init__(self, options: RegistryOptions) -> None:
        if not all(map(find_spec, ("fastavro", "grpc_tools"))):
            raise SettingError("--schema-registry needs more packages: install csm-stream with its extra [schemas]")
        self._options, self._url = options, (options.schema_registry or "").rstrip("/")
        self._tls = _tls_context(options)
        self._login()
        self._known: dict[str, Schema | UnusableSchema] = {}
        self._lacking: dict[str, float] = {}
        self._outage: str | None = None
        self._retry_at = -math.inf

    def schema(self, name: str) -> Schema | None:
        """The schema of this number or UUID, or None if the registry says that it has none.

        Raises `RegistryDown`, `UnusableSchema`, or `OSError` if the registry will not let this client in.
        """
        found = self._known.get(name)
        if found is None:
            if time.monotonic() < self._lacking.get(name, -math.inf) + RETRY_SECONDS:
                return None
            for cache in (self._known, self._lacking):
                if len(cache) >= _MOST_KEPT:
                    del cache[next(iter(cache))]
            document = self._get(f"/schemas/{'ids' if name.isdigit() else 'guids'}/{name}")
            if document is None:
                self._lacking[name] = time.monotonic()
                return None
            found = self._known[name] = self._compile(name, document)
        if isinstance(found, UnusableSchema):
            raise found.with_traceback(None)
        return found

    def _compile(self, name: str, document: dict[str, Any]) -> Schema | UnusableSchema:
        from csm_stream.reading.messages.schemas import avro, protobuf

        # Some registries leave out the kind, whatever it is.
        text = document["schema"]
        kind = document.get("schemaType") or ("AVRO" if text.lstrip()[:1] in '{["' else "PROTOBUF")
        if kind == "JSON":
            return bytes
        try:
            if kind not in ("AVRO", "PROTOBUF"):
                raise ValueError("only Avro, Protobuf and JSON Schema are read")
            return (avro if kind == "AVRO" else protobuf).compiled(text, self._references(document, {}))
        except ValueError as error:
            return UnusableSchema(f"schema {name} ({kind}) cannot be used: {error}")

    def _references(self, document: dict[str, Any], found: dict[str, str]) -> dict[str, str]:
        """The texts that a schema builds on by their names, each after those that it builds on itself."""
        for reference in document.get("references") or ():
            name, subject, version = (str(reference.get(part)) for part in ("name", "subject", "version"))
            if name not in found:
                found[name] = ""  # Ends a cycle.
                other = self._get(f"/subjects/{quote(subject, safe='')}/versions/{quote(version)}?deleted=true")
                if other is None:
                    raise ValueError(f"it refers to version {version} of {subject}, which the registry does not have")
                self._references(other, found)
                del found[name]
                found[name] = other["schema"]
        return found

    def _login(self) -> tuple[str, str] | None:
        user, password = self._options.schema_registry_username, secret_of(self._options, "schema_registry_password")
        if bool(user) != bool(password):
            raise SettingError(
                "the registry's login needs --schema-registry-username, and CSM_SCHEMA_REGISTRY_PASSWORD or "
                "--schema-registry-password-file"
            )
        return (user, password) if user and password else None

    def _ask(self, path: str) -> tuple[int, Any]:
        try:
            return ask(self._url + path, self._login(), self._tls)
        except Untrusted as error:
            raise OSError(f"cannot connect to the schema registry at {self._url}: {error}") from None
        except NoAnswer as error:
            raise self._down(f"does not answer: {error}") from None

    def _get(self, path: str) -> dict[str, Any] | None:
        if self._outage and time.monotonic() < self._retry_at:
            raise RegistryDown(self._outage)
        status, body = self._ask(path)
        document = body if isinstance(body, dict) else {}
        if status in (401, 403):
            raise OSError(f"the schema registry at {self._url} refuses {path} with HTTP {status}; check the login")
        lacking = status == 404 and document.get("error_code") in _NOT_FOUND
        if not lacking and (status != 200 or not isinstance(document.get("schema"), str)):
            raise self._down(f"answers {path} with HTTP {status} and no schema")
        if lacking and self._ask("/subjects?limit=1") == (200, []):
            raise self._down("has no schemas at all, so it is the wrong one or has yet to be restored")
        if self._outage:
            log.info("the schema registry answers again")
        self._outage = None
        return None if lacking else document

    def _down(self, cause: str) -> RegistryDown:
        outage = f"the schema registry at {self._url} {cause}"
        if outage != self._outage:
            log.warning("%s; the worker waits for it", outage)
        self._outage, self._retry_at = outage, time.monotonic() + RETRY_SECONDS
        return RegistryDown(outage)


def _tls_context(options: RegistryOptions) -> ssl.SSLContext:
    name, path = "schema_registry_ca", options.schema_registry_ca
    try:
        context = ssl.create_default_context(cafile=path)
        name, path = "schema_registry_cert", options.schema_registry_cert
        if path:
            context.load_cert_chain(path, password="")
    except OSError as error:
        raise SettingError(f"{name}: cannot load {path}: {error.strerror}") from None
    return context
