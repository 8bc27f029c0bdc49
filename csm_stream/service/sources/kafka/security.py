"""TLS and SASL, as kafka-python's settings."""

from __future__ import annotations

import ssl
from typing import Any

from csm_stream.service.options import KafkaOptions
from csm_stream.service.sources.kafka.tokens import ClientCredentials, MskIam
from csm_stream.settings import SettingError


def security_settings(options: KafkaOptions, check_hostname: bool) -> dict[str, Any]:
    config: dict[str, Any] = {"security_protocol": "PLAINTEXT"}
    if options.tls or options.tls_ca or options.tls_cert or options.tls_key or options.sasl_mechanism == "AWS_MSK_IAM":
        config = {"security_protocol": "SSL", "ssl_context": _tls_context(options, check_hostname)}
    if login := _login(options):
        config |= login | {"security_protocol": f"SASL_{config['security_protocol']}"}
    return config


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


def _login(options: KafkaOptions) -> dict[str, Any]:
    mechanism, password = options.sasl_mechanism, options.secret("sasl_password")
    if (mechanism == "OAUTHBEARER") != bool(options.oauth_token_url):
        raise SettingError("--sasl-mechanism OAUTHBEARER and --oauth-token-url need each other")
    if mechanism == "AWS_MSK_IAM":
        return {"sasl_mechanism": "OAUTHBEARER", "sasl_oauth_token_provider": MskIam(options.brokers)}
    if not (mechanism or options.sasl_username):
        return {}
    if not (mechanism and options.sasl_username and password):
        raise SettingError(
            "SASL needs --sasl-mechanism, --sasl-username, and CSM_SASL_PASSWORD or --sasl-password-file"
        )
    if mechanism == "OAUTHBEARER":
        return {"sasl_mechanism": mechanism, "sasl_oauth_token_provider": ClientCredentials(options)}
    return {"sasl_mechanism": mechanism, "sasl_plain_username": options.sasl_username, "sasl_plain_password": password}
