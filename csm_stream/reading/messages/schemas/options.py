"""The settings of a schema registry, and what they share with other logins."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit

from csm_stream.settings import Settings, hidden, setting, text


def web_address(value: Any) -> str:
    """An error does not quote the value, which may hold a password."""
    if "@" in text(value).partition("?")[0]:
        raise ValueError("expected a URL with no user or password in it; those have options of their own")
    try:
        parts = urlsplit(value)
        sound = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0 and value.isascii()
    except ValueError:
        sound = False
    if not sound or any(letter <= " " for letter in value):
        raise ValueError("expected a URL such as https://HOST:PORT/PATH")
    return str(value)


@dataclass(frozen=True)
class RegistryOptions(Settings):
    TITLE = "schema registry"

    schema_registry: str | None = setting(None, web_address, "where the schemas of Avro and Protobuf are", "URL")
    schema_registry_username: str | None = setting(None, text, "the user, for basic authentication", "NAME")
    schema_registry_password: str | None = setting(None, hidden, "that user's password", secret=True)
    schema_registry_password_file: str | None = setting(
        None, text, "a file in place of CSM_SCHEMA_REGISTRY_PASSWORD", "FILE"
    )
    schema_registry_ca: str | None = setting(None, text, "PEM certificates to trust, in place of the system's", "FILE")
    schema_registry_cert: str | None = setting(None, text, "a PEM certificate and its key, for mutual TLS", "FILE")
