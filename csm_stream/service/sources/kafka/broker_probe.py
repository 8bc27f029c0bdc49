"""Whether the brokers answer, and where the input ends. An idle poll looks the same with the brokers up or down."""

from __future__ import annotations

import logging
import threading
import time

from csm_stream.service.sources.kafka.connection import Connection
from csm_stream.service.sources.kafka.consumer import Reader

log = logging.getLogger(__name__)

PERIOD_SECONDS = 1.0
ANSWER_SECONDS = 3.0


class Watch:
    def __init__(self, connection: Connection, topic: str) -> None:
        self._reader, self._topic = Reader(connection, committed_only=True), topic
        self._answered_at = time.monotonic()
        self._closed = threading.Event()
        self.partitions: list[int] = []
        self.ends: dict[int, int] = {}
        self.connected = True
        threading.Thread(target=self._run, name="csm-watch", daemon=True).start()

    @property
    def silence(self) -> float:
        """Seconds for which questions have gone unanswered."""
        return 0.0 if self.connected else time.monotonic() - self._answered_at

    def _run(self) -> None:
        while not self._closed.wait(PERIOD_SECONDS):
            try:
                self.ends = self._reader.ends(self._topic, self.partitions or [0], ANSWER_SECONDS)
            except Exception as error:
                if self.connected and not self._closed.is_set():
                    log.warning("Kafka does not answer, and the worker waits for it: %s", error)
                self.connected = False
            else:
                if not self.connected:
                    log.info("Kafka answers again, after %.0f s", self.silence)
                self.connected, self._answered_at = True, time.monotonic()

    def close(self) -> None:
        self._closed.set()
        self._reader.close()
