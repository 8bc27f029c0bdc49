"""Apicurio Registry on loopback, with its schemas in memory."""

import contextlib
import subprocess
import tarfile
import tempfile
from pathlib import Path

from deploy.broker.node import JVM_FLAGS, cache_folder
from tests.programs import needs
from tests.service.cluster import wait_for
from tests.service.servers import Server

VERSION = "2.3.1.Final"
API = "/apis/ccompat/v6"


def _program():
    folder = cache_folder() / f"apicurio-{VERSION}"
    if not folder.is_dir():
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            artifact = f"-Dartifact=io.apicurio:apicurio-registry-app:{VERSION}:tar.gz:all"
            fetch = [needs("mvn"), "-B", "-q", "dependency:copy", artifact, f"-DoutputDirectory={scratch}"]
            subprocess.run(fetch, cwd=scratch, check=True)
            with tarfile.open(next(Path(scratch).glob("*.tar.gz"))) as archive:
                archive.extractall(Path(scratch) / "whole", filter="data")
            if not folder.is_dir():
                (Path(scratch) / "whole").rename(folder)
    return next(folder.glob("*-runner.jar"))


@contextlib.contextmanager
def apicurio(folder):
    """Gives the URL of its Confluent API."""

    def command(address):
        host, port = address.split(":")
        listen = [f"-Dquarkus.http.host={host}", f"-Dquarkus.http.port={port}"]
        return [needs("java"), *JVM_FLAGS, *listen, "-jar", str(_program())]

    with Server(folder, command) as server:
        wait_for(lambda: server.ask(f"{API}/subjects"), "Apicurio")
        yield server.url + API
