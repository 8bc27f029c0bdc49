"""Apache Kafka set up as managed clusters are: logins by token, ACLs, and a policy for new topics."""

import base64
import contextlib
import hashlib
import hmac
import json
import subprocess
import time
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import parse_qsl, quote, unquote_plus, urlencode, urlsplit

from joserfc import jwt
from joserfc.jwk import RSAKey

from deploy.broker import Broker, free_port
from deploy.broker.node import class_path
from tests.programs import needs
from tests.service.certificates import make_certificates, server_tls
from tests.service.cluster import Cluster
from tests.service.loopback import answering

CLIENT, SECRET = "monitor", "s3cret: with+odd%signs"
AWS = {
    "AWS_ACCESS_KEY_ID": "made-up-key-id",
    "AWS_SECRET_ACCESS_KEY": "made-up-secret",
    "AWS_REGION": "eu-north-1",
    "AWS_EC2_METADATA_DISABLED": "true",
}
_BEARER = "org.apache.kafka.common.security.oauthbearer"


class Issuer:
    """A token endpoint for client credentials. Kafka checks its tokens by their signature."""

    def __init__(self):
        self.key = RSAKey.generate_key(2048, {"kid": "only", "use": "sig", "alg": "RS256"})
        self.lifetime, self.trouble, self.issued = 3600, None, []

    def __call__(self, path, headers, body):
        login = base64.b64decode(headers["Authorization"].removeprefix("Basic ")).decode().split(":")
        form = dict(parse_qsl(body.decode()))
        if self.trouble:
            return self.trouble
        if list(map(unquote_plus, login)) != [CLIENT, SECRET] or form["grant_type"] != "client_credentials":
            return 401, {"error": "invalid_client", "error_description": f"not {unquote_plus(login[1])}"}
        now = int(time.time())
        claims = {"sub": CLIENT, "aud": form.get("scope", "elsewhere"), "iat": now, "exp": now + self.lifetime}
        self.issued.append(jwt.encode({"alg": "RS256", "kid": "only"}, claims, self.key))
        return 200, {"access_token": self.issued[-1], "token_type": "Bearer", "expires_in": self.lifetime}


def judge_msk_token(path, *_):
    """A token is a URL for connecting to the cluster, signed by AWS's Signature Version 4."""
    url = urlsplit(base64.urlsafe_b64decode(path[1:] + "==").decode())
    query = dict(parse_qsl(url.query))
    signed = sorted(item for item in query.items() if item[0] not in ("X-Amz-Signature", "User-Agent"))
    request = [
        "GET",
        "/",
        urlencode(signed, quote_via=quote),
        f"host:{url.netloc}\n",
        "host",
        hashlib.sha256().hexdigest(),
    ]
    scope = [query["X-Amz-Date"][:8], AWS["AWS_REGION"], "kafka-cluster", "aws4_request"]
    digest = hashlib.sha256("\n".join(request).encode()).hexdigest()
    key = f"AWS4{AWS['AWS_SECRET_ACCESS_KEY']}".encode()
    for part in (*scope, "\n".join(["AWS4-HMAC-SHA256", query["X-Amz-Date"], "/".join(scope), digest])):
        key = hmac.digest(key, part.encode(), "sha256")
    return 200 if (query["Action"], query["X-Amz-Signature"]) == ("kafka-cluster:Connect", key.hex()) else 403, b""


@contextlib.contextmanager
def managed_cluster(folder):
    sources = Path(__file__).with_name("plugins").glob("*.java")
    subprocess.run(
        [needs("javac", "java", "mvn"), "-proc:none", "-cp", class_path(), "-d", folder, *sources], check=True
    )
    make_certificates(folder)
    issuer, ports, keys = Issuer(), {"OAUTH": free_port(), "IAM": free_port()}, folder / "keys.json"
    keys.write_text(json.dumps({"keys": [issuer.key.as_dict(private=False)]}))
    with answering(issuer, server_tls(folder)) as token_url, answering(judge_msk_token) as judge:
        oauth, iam = (f"listener.name.{name}.oauthbearer" for name in ("oauth", "iam"))
        module = f'{_BEARER}.OAuthBearerLoginModule required unsecuredLoginStringClaim_sub="broker"'
        settings = {
            "listener.security.protocol.map": "CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT,OAUTH:SASL_SSL,IAM:SASL_SSL",
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": folder / "keystore.pem",
            "sasl.enabled.mechanisms": "OAUTHBEARER",
            f"{oauth}.sasl.jaas.config": f"{module};",
            f"{oauth}.sasl.server.callback.handler.class": f"{_BEARER}.OAuthBearerValidatorCallbackHandler",
            f"{oauth}.connections.max.reauth.ms": 3_600_000,
            "sasl.oauthbearer.jwks.endpoint.url": keys.as_uri(),
            "sasl.oauthbearer.expected.audience": "kafka",
            f"{iam}.sasl.jaas.config": f'{module} judge="{judge}";',
            f"{iam}.sasl.server.callback.handler.class": "AskingValidator",
            "create.topic.policy.class.name": "FixedSegments",
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users": "User:ANONYMOUS;User:role",
        }
        broker = Broker(folder / "kafka", listeners=ports, settings=settings, classes=folder)
        broker.java_flags.append(f"-Dorg.apache.kafka.sasl.oauthbearer.allowed.urls={keys.as_uri()}")
        with broker, Cluster(broker.address, folder) as cluster:
            trust = {"tls_ca": str(folder / "ca.pem")}
            login = {"sasl_mechanism": "OAUTHBEARER", "sasl_username": CLIENT, "oauth_scope": "kafka"}
            yield SimpleNamespace(
                cluster=cluster,
                issuer=issuer,
                oauth={
                    "brokers": f"127.0.0.1:{ports['OAUTH']}",
                    "oauth_token_url": f"{token_url}/token",
                    **login,
                    **trust,
                },
                iam={"brokers": f"127.0.0.1:{ports['IAM']}", "sasl_mechanism": "AWS_MSK_IAM", **trust},
            )
