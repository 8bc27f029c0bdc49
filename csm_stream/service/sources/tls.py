"""TLS for the sources that are not Kafka."""

from __future__ import annotations

import ssl

from csm_stream.settings import SettingError


def client_context(source: str, authorities: str | None, certificate: str | None) -> ssl.SSLContext:
    """Checks the server's certificate and name. An error names the flag, which starts with `source`."""
    flag, path = "ca", authorities
    try:
        context = ssl.create_default_context(cafile=authorities)
        if certificate:
            flag, path = "cert", certificate
            context.load_cert_chain(certificate, password="")  # With none, OpenSSL would ask at the terminal.
    except ssl.SSLError:
        wanted = "certificates" if flag == "ca" else "a certificate and its unencrypted key"
        raise SettingError(f"--{source}-{flag}: {path} does not hold {wanted} in PEM") from None
    except OSError as error:
        raise SettingError(f"--{source}-{flag}: cannot read {path}: {error.strerror}") from None
    return context
