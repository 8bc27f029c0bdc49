"""Fetch Kafka's jars, format a KRaft node and run it."""

from __future__ import annotations

import base64
import hashlib
import os
import shutil
import socket
import subprocess
import tempfile
import time
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path

POM = Path(__file__).with_name("pom.xml")
START_TIMEOUT = 180
# The quick compiler and the serial collector leave the most of a small machine to the program under test.
JVM_FLAGS = ("-Xmx512m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-XX:-UsePerfData")
ONE_SMALL_NODE = {
    "process.roles": "broker,controller",
    "node.id": 1,
    "controller.listener.names": "CONTROLLER",
    "inter.broker.listener.name": "PLAINTEXT",
    "offsets.topic.replication.factor": 1,
    "offsets.topic.num.partitions": 1,
    "transaction.state.log.replication.factor": 1,
    "transaction.state.log.min.isr": 1,
    "transaction.state.log.num.partitions": 1,
    "share.coordinator.state.topic.replication.factor": 1,
    "share.coordinator.state.topic.min.isr": 1,
    "group.initial.rebalance.delay.ms": 0,
    "group.min.session.timeout.ms": 1000,
    "transaction.abort.timed.out.transaction.cleanup.interval.ms": 1000,
    "num.network.threads": 1,
    "num.io.threads": 2,
    "background.threads": 2,
    "log.cleaner.dedupe.buffer.size": 16 << 20,
    "log.cleaner.backoff.ms": 1000,
    "log.index.size.max.bytes": 1 << 20,
}


class BrokerError(RuntimeError):
    """The node could not be fetched or started."""


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def _program(name: str) -> str:
    path = shutil.which(name)
    if path is None:
        raise BrokerError(f"the local broker needs Java 17 or later and Maven, and {name} is not on the PATH")
    return path


def _run(command: Sequence[str], purpose: str) -> None:
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    if done.returncode:
        raise BrokerError(f"could not {purpose}:\n{done.stdout[-3000:]}")


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "csm-stream"


def _jars() -> Path:
    cache = cache_folder()
    folder = cache / f"kafka-{hashlib.sha256(POM.read_bytes()).hexdigest()[:12]}"
    if not folder.is_dir():
        cache.mkdir(parents=True, exist_ok=True)
        # Renamed when whole, so that an interrupted download is never taken for a finished one.
        with tempfile.TemporaryDirectory(dir=cache) as scratch:
            partial = Path(scratch) / "jars"
            goal = ["dependency:copy-dependencies", f"-DoutputDirectory={partial}"]
            _run([_program("mvn"), "-B", "-q", "-f", str(POM), *goal], "fetch Kafka's jars with Maven")
            if not folder.is_dir():
                partial.rename(folder)
    return folder


def class_path() -> str:
    return str(_jars() / "*")


def java_tool(main_class: str, *arguments: str, log_level: str = "error") -> list[str]:
    """The command that runs one of Kafka's own programs, such as `org.apache.kafka.tools.ConsoleProducer`."""
    logging = f"-Dorg.slf4j.simpleLogger.defaultLogLevel={log_level}"
    return [_program("java"), *JVM_FLAGS, logging, "-cp", class_path(), main_class, *arguments]


class Broker:
    """A node that keeps its data in `folder`, so that it can be stopped and started again.

    `listeners` adds ports by security protocol, such as `{"SASL_SSL": 9093}`; `settings` adds server properties, and
    `classes` is a folder of plug-ins that they name.
    """

    def __init__(
        self,
        folder: Path,
        port: int | None = None,
        listeners: Mapping[str, int] | None = None,
        settings: Mapping[str, object] | None = None,
        classes: Path | None = None,
    ) -> None:
        self.folder, self._classes = folder, classes
        self.cluster_id = base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")
        self.port = port or free_port()
        self.address = f"127.0.0.1:{self.port}"
        self.process: subprocess.Popen[bytes] | None = None
        ports = {"PLAINTEXT": self.port, **(listeners or {})}
        advertised = ",".join(f"{name}://127.0.0.1:{number}" for name, number in ports.items())
        controller = f"127.0.0.1:{free_port()}"
        self.controller = controller
        self.java_flags = ["-Dorg.slf4j.simpleLogger.log.kafka.server.KafkaRaftServer=info"]
        self.properties = {
            **ONE_SMALL_NODE,
            "log.dirs": (folder / "data").as_posix(),
            "controller.quorum.voters": f"1@{controller}",
            "listeners": f"{advertised},CONTROLLER://{controller}",
            "advertised.listeners": advertised,
            "listener.security.protocol.map": ",".join(["CONTROLLER:PLAINTEXT", *(f"{n}:{n}" for n in ports)]),
            **(settings or {}),
        }

    def start(self) -> None:
        """Return once the node serves clients."""
        with socket.socket() as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            try:
                probe.bind(("127.0.0.1", self.port))
            except (OSError, OverflowError) as error:
                raise BrokerError(f"cannot listen on {self.address}: {error}") from None
        self.folder.mkdir(parents=True, exist_ok=True)
        properties, log = self.folder / "server.properties", self.folder / "server.log"
        properties.write_text("".join(f"{key}={value}\n" for key, value in self.properties.items()))
        if not (self.folder / "data" / "meta.properties").exists():
            arguments = ["format", f"--cluster-id={self.cluster_id}", "--config", str(properties)]
            _run(self._java("kafka.tools.StorageTool", *arguments), "format the broker's storage")
        command = self._java("kafka.Kafka", str(properties))
        with log.open("wb") as sink:
            self.process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=sink, stderr=sink)
        deadline = time.monotonic() + START_TIMEOUT
        while b"Kafka Server started" not in log.read_bytes():
            if self.process.poll() is not None or time.monotonic() > deadline:
                self.stop(gently=False)
                raise BrokerError(f"the broker did not start:\n{log.read_text(errors='replace')[-3000:]}")
            time.sleep(0.1)

    def _java(self, main_class: str, *arguments: str) -> list[str]:
        command = java_tool(main_class, *arguments, log_level="warn")
        if self._classes:
            command[command.index("-cp") + 1] += f"{os.pathsep}{self._classes}"
        return [command[0], *self.java_flags, *command[1:]]

    def stop(self, gently: bool = True) -> None:
        if self.process is None:
            return
        if gently:
            self.process.terminate()
        try:
            self.process.wait(30 if gently else 0)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()
        self.process = None

    def __enter__(self) -> Broker:
        try:
            self.start()
        except BaseException:
            self.stop(gently=False)
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.stop(gently=False)
