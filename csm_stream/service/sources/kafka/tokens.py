"""Tokens for OAUTHBEARER: from an OAuth server by client credentials, or signed with AWS credentials for MSK."""

from __future__ import annotations

import logging
import os
import re
import ssl
import threading
import time
from abc import abstractmethod
from collections.abc import Sequence
from urllib.parse import quote_plus, urlencode

from kafka.net.sasl.oauth import AbstractTokenProvider

from csm_stream.reading.messages.schemas.web import NoAnswer, Untrusted, ask
from csm_stream.service.options import KafkaOptions
from csm_stream.service.sources.kafka.failures import KafkaFailure, Outage, Refused
from csm_stream.settings import SettingError

log = logging.getLogger(__name__)

_RETRY_SECONDS = 2.0
_UNSTATED_LIFETIME = 60.0


class _Tokens(AbstractTokenProvider):
    """One token for all of a worker's connections, renewed halfway through its life."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._token = ""
        self._failure: KafkaFailure | None = None
        self._renew_at = self._expires_at = 0.0

    @abstractmethod
    def _fetch(self) -> tuple[str, float]:
        """A new token, and the seconds for which it holds."""

    def token(self) -> str:
        with self._lock:
            if (now := time.monotonic()) >= self._renew_at:
                try:
                    self._token, lifetime = self._fetch()
                    self._failure, self._renew_at, self._expires_at = None, now + lifetime / 2, now + lifetime
                except KafkaFailure as error:
                    self._failure, self._renew_at = error, time.monotonic() + _RETRY_SECONDS
                    if self._token:
                        log.warning("cannot renew the token: %s", error)
            if self._failure and time.monotonic() >= self._expires_at:
                raise self._failure.with_traceback(None)
            return self._token


class ClientCredentials(_Tokens):
    def __init__(self, options: KafkaOptions) -> None:
        super().__init__()
        self._options = options
        self._tls = ssl.create_default_context()
        if options.tls_ca:
            self._tls.load_verify_locations(options.tls_ca)

    def extensions(self) -> dict[str, str]:
        return {name: str(value) for name, value in self._options.oauth_extension}

    def _fetch(self) -> tuple[str, float]:
        options = self._options
        url, secret = options.oauth_token_url or "", options.secret("sasl_password") or ""
        form = {"grant_type": "client_credentials"} | ({"scope": options.oauth_scope} if options.oauth_scope else {})
        login = quote_plus(options.sasl_username or ""), quote_plus(secret)
        try:
            status, answer = ask(url, login, self._tls, urlencode(form).encode())
        except Untrusted as error:
            raise Refused(f"the token endpoint {url} is not trusted: {error}") from None
        except NoAnswer as error:
            raise Outage(f"the token endpoint {url} does not answer: {error}") from None
        answer = answer if isinstance(answer, dict) else {}
        token = answer.get("access_token")
        if status == 200 and isinstance(token, str) and token:
            lifetime = str(answer.get("expires_in"))
            return token, float(lifetime) if re.fullmatch(r"[0-9]+(\.[0-9]+)?", lifetime) else _UNSTATED_LIFETIME
        # Only the standard's own code is shown, since a server's free text may repeat the secret.
        code = str(answer.get("error"))
        cause = code if re.fullmatch("[a-z]+(_[a-z]+)+", code) and secret not in code else "no token"
        kind = Outage if status >= 500 or status in (408, 429) else Refused
        raise kind(f"the token endpoint {url} answers with HTTP {status}: {cause}")


class MskIam(_Tokens):
    """The credentials are wherever AWS's own tools would find them."""

    def __init__(self, brokers: Sequence[str]) -> None:
        super().__init__()
        try:
            from aws_msk_iam_sasl_signer import MSKAuthTokenProvider
        except ImportError:
            raise SettingError("AWS_MSK_IAM needs more packages: install csm-stream with its extra [msk]") from None
        self._sign = MSKAuthTokenProvider.generate_auth_token
        named = re.search(r"\.kafka(?:-serverless)?\.([a-z0-9-]+)\.amazonaws\.com", brokers[0])
        self.region = named[1] if named else os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
        if not self.region:
            raise SettingError("AWS_MSK_IAM needs the variable AWS_REGION, since the brokers' names do not tell it")

    def _fetch(self) -> tuple[str, float]:
        try:
            token, expires_ms = self._sign(self.region)
        except AttributeError:  # The signer goes on with None for credentials.
            raise Refused("no AWS credentials were found") from None
        except Exception as error:
            raise Outage(f"cannot get AWS credentials: {error}") from None
        # A role's credentials may run out before the signature does, and signing again is cheap.
        return token, min(expires_ms / 1000 - time.time(), _UNSTATED_LIFETIME)
