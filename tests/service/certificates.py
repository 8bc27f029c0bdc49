"""An authority, and a server's and a client's certificates, made for one run."""

import ssl
import subprocess

from tests.programs import needs

KEY_PASSWORD = "staple-of-the-key"


def make_certificates(folder):
    def certificate(name, *more):
        key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-keyout", f"{name}.key"]
        command = [needs("openssl"), "req", "-x509", "-subj", f"/CN={name}", *key, "-out", f"{name}.pem", *more]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)

    signed = ["-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "basicConstraints=critical,CA:FALSE"]
    certificate("ca", "-nodes", "-addext", "keyUsage=keyCertSign")
    certificate("broker", "-nodes", *signed, "-addext", "subjectAltName=IP:127.0.0.1")
    certificate("client", *signed, "-passout", f"pass:{KEY_PASSWORD}")
    (folder / "keystore.pem").write_text((folder / "broker.key").read_text() + (folder / "broker.pem").read_text())


def server_tls(folder):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(folder / "keystore.pem")
    context.load_verify_locations(folder / "ca.pem")
    return context
